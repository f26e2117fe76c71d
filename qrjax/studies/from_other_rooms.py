"""The types of other rooms' results, which the manual shows under `qrjax.studies`."""

from qrjax.execution.basket.result import Basket as Basket
from qrjax.execution.cost.result import Cost as Cost
from qrjax.execution.cost.study import Costs as Costs
from qrjax.execution.impact.curve import ImpactCurve as ImpactCurve
from qrjax.execution.impact.match import ImpactMatch as ImpactMatch
from qrjax.execution.impact.study import ImpactStudy as ImpactStudy
from qrjax.execution.impact.target import square_root_target as square_root_target
from qrjax.execution.review.result import Review as Review
from qrjax.execution.schedule.study import Schedule as Schedule
from qrjax.execution.uncertainty import Range as Range
from qrjax.experiment.assumptions import Assumptions as Assumptions
from qrjax.experiment.estimates import Estimate as Estimate
from qrjax.experiment.gradients import Gradient as Gradient
from qrjax.paper.predictiveness import Predictiveness as Predictiveness
from qrjax.paper.score_function import Reweighted as Reweighted
