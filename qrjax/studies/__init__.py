"""Monte Carlo studies of a market. These are the types of their results."""

from typing import TYPE_CHECKING

from qrjax._host.lazy import lazy_names

if TYPE_CHECKING:
    from qrjax.calibration.impact.match import ImpactMatch
    from qrjax.calibration.impact.target import square_root_target
    from qrjax.studies.assumptions import Assumptions
    from qrjax.studies.audit.check import Check
    from qrjax.studies.audit.study import Audit
    from qrjax.studies.devices import DeviceCheck
    from qrjax.studies.doctor import Checkup
    from qrjax.studies.execution.basket import Basket
    from qrjax.studies.execution.cost import Cost
    from qrjax.studies.execution.scheduling import Schedule
    from qrjax.studies.execution.surface import Costs
    from qrjax.studies.gradients.means import Gradient
    from qrjax.studies.gradients.objective import Objective
    from qrjax.studies.impact.curve import ImpactCurve
    from qrjax.studies.impact.expectation import Reweighted
    from qrjax.studies.impact.study import ImpactStudy
    from qrjax.studies.simulation import Simulation
    from qrjax.studies.statistics.cost_range import Range
    from qrjax.studies.statistics.estimates import Estimate
    from qrjax.studies.strategies.difference import Difference
    from qrjax.studies.strategies.judging import TearSheet
    from qrjax.studies.strategies.optimising import Optimisation
    from qrjax.studies.strategies.predictiveness import Predictiveness
    from qrjax.studies.strategies.sweeps import Sweep
    from qrjax.studies.strategies.tracing import Trace
    from qrjax.studies.strategies.trading import Trading
    from qrjax.studies.tape.check import TapeCheck
    from qrjax.validation.comparison import Comparison
    from qrjax.validation.study import Validation

__all__ = [
    "Assumptions",
    "Audit",
    "Basket",
    "Check",
    "Checkup",
    "Comparison",
    "Cost",
    "Costs",
    "DeviceCheck",
    "Difference",
    "Estimate",
    "Gradient",
    "ImpactCurve",
    "ImpactMatch",
    "ImpactStudy",
    "Objective",
    "Optimisation",
    "Predictiveness",
    "Range",
    "Reweighted",
    "Schedule",
    "Simulation",
    "Sweep",
    "TapeCheck",
    "TearSheet",
    "Trace",
    "Trading",
    "Validation",
    "square_root_target",
]

__getattr__, __dir__ = lazy_names(__name__)
