"""Match an anchored market's impact law to a curve.

The law's own curve is fitted by gradient. The book adds a little to it, so each round simulates the
order and takes that excess off the target of the next.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from qrjax.calibration.impact.least_squares import free_parameters, intervals_of, least_squares
from qrjax.errors import QrjaxError
from qrjax.execution.impact.curve import end_of_execution, law_curve
from qrjax.execution.impact.target import Matched, Measure, Target
from qrjax.market.market import Market
from qrjax.model.influences.impact_law import BOUNDS, ImpactLaw

_ROUNDS = 2


def match_law(
    market: Market, target: Target, free: list[str], measure: Measure, paths: int
) -> Matched:
    """Fit the `free` parameters. "m" alone, the default, stands for all that the target tells."""
    order, times, wanted, absolute, _ = target
    is_default = [name.strip().lower() for name in free] == ["m"]
    free = list(BOUNDS)[not absolute :] if is_default else free_parameters(free)
    if "y" in free and not absolute:
        raise QrjaxError("A shape says nothing of Y. Match ticks (absolute), or leave y out.")
    end = end_of_execution(order, times)
    schedule = (order.times.round(9), order.side * order.shares, times.round(9))
    residuals = _in_ticks if absolute else _in_shape

    excess = np.zeros(len(times))
    for number in range(_ROUNDS + 1):
        fitted = least_squares(residuals, (schedule, excess, wanted, end), market.law, free)
        basis = f"matched to {target.name}" if "y" in free else None
        market = market.with_law(**fitted.estimates, basis=basis)
        if number < _ROUNDS:
            curve = target.require_peak(measure(market, paths))
            excess = curve.mean - law_curve(market, order, times)

    moves = fitted.sensitivity / (1 if absolute else curve.peak.value)
    errors = np.sqrt(np.diag(moves @ curve.covariance @ moves.T)).tolist()
    intervals = intervals_of(fitted.estimates, dict(zip(free, errors, strict=True)))
    check = target.require_peak(measure(market, paths))
    return Matched(market, intervals, check, tuple(fitted.at_bounds()))


def _in_ticks(law: ImpactLaw, data: Any) -> Float[Array, " times"]:
    schedule, excess, wanted, _ = data
    return law.curve(*schedule) + excess - wanted


def _in_shape(law: ImpactLaw, data: Any) -> Float[Array, " times"]:
    schedule, excess, wanted, end = data
    curve = law.curve(*schedule) + excess
    return curve / curve[end] - wanted
