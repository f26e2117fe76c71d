"""Monte Carlo studies of a market. These are the types of their results."""

from typing import TYPE_CHECKING

from qrjax._host.lazy import lazy_names

if TYPE_CHECKING:
    from qrjax.studies.audit.check import Check
    from qrjax.studies.audit.study import Audit
    from qrjax.studies.execution.cost import Cost
    from qrjax.studies.execution.scheduling import Schedule
    from qrjax.studies.execution.surface import Costs
    from qrjax.studies.expectation import Gradient, Reweighted
    from qrjax.studies.impact import ImpactStudy
    from qrjax.studies.impact_curve import ImpactCurve
    from qrjax.studies.matching import ImpactMatch, square_root_target
    from qrjax.studies.predictiveness import Predictiveness
    from qrjax.studies.simulation import Simulation
    from qrjax.studies.statistics import Estimate
    from qrjax.studies.strategies.difference import Difference
    from qrjax.studies.strategies.judging import TearSheet
    from qrjax.studies.strategies.optimising import Optimisation
    from qrjax.studies.strategies.tracing import Trace
    from qrjax.studies.sweeps import Sweep
    from qrjax.studies.trading import Trading
    from qrjax.studies.validation.comparison import Comparison
    from qrjax.studies.validation.study import Validation

__all__ = [
    "Audit",
    "Check",
    "Comparison",
    "Cost",
    "Costs",
    "Difference",
    "Estimate",
    "Gradient",
    "ImpactCurve",
    "ImpactMatch",
    "ImpactStudy",
    "Optimisation",
    "Predictiveness",
    "Reweighted",
    "Schedule",
    "Simulation",
    "Sweep",
    "TearSheet",
    "Trace",
    "Trading",
    "Validation",
    "square_root_target",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "strategies.difference": ["Difference"],
        "strategies.tracing": ["Trace"],
        "strategies.optimising": ["Optimisation"],
        "strategies.judging": ["TearSheet"],
        "execution.scheduling": ["Schedule"],
        "execution.cost": ["Cost"],
        "execution.surface": ["Costs"],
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
