"""Monte Carlo studies of a market. These are the types of their results."""

from typing import TYPE_CHECKING

from qrjax._host.lazy import lazy_names

if TYPE_CHECKING:
    from qrjax.studies.audit.check import Check
    from qrjax.studies.audit.study import Audit
    from qrjax.studies.expectation import Gradient, Reweighted
    from qrjax.studies.impact import ImpactStudy
    from qrjax.studies.impact_curve import ImpactCurve
    from qrjax.studies.matching import ImpactMatch, square_root_target
    from qrjax.studies.predictiveness import Predictiveness
    from qrjax.studies.simulation import Simulation
    from qrjax.studies.statistics import Estimate
    from qrjax.studies.sweeps import Sweep
    from qrjax.studies.trading import Trading
    from qrjax.studies.validation.comparison import Comparison
    from qrjax.studies.validation.study import Validation

__all__ = [
    "Audit",
    "Check",
    "Comparison",
    "Estimate",
    "Gradient",
    "ImpactCurve",
    "ImpactMatch",
    "ImpactStudy",
    "Predictiveness",
    "Reweighted",
    "Simulation",
    "Sweep",
    "Trading",
    "Validation",
    "square_root_target",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "audit.check": ["Check"],
        "audit.study": ["Audit"],
        "expectation": ["Gradient", "Reweighted"],
        "impact": ["ImpactStudy"],
        "impact_curve": ["ImpactCurve"],
        "matching": ["ImpactMatch", "square_root_target"],
        "predictiveness": ["Predictiveness"],
        "simulation": ["Simulation"],
        "statistics": ["Estimate"],
        "sweeps": ["Sweep"],
        "trading": ["Trading"],
        "validation.comparison": ["Comparison"],
        "validation.study": ["Validation"],
    },
)
