"""Does a metaorder's cost depend on what it should, and only on that?

Each check varies one thing about a standard order: its slicing, its size, its speed, or how long
the price is watched afterwards.
"""

import math
from collections.abc import Sequence
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qrjax.execution.impact.curve import ImpactCurve, law_curve, measure_curve
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.experiment.estimates import Estimate
from qrjax.experiment.experiment import Experiment
from qrjax.market.market import Market
from qrjax.model.events import MAX_SHARES
from qrjax.studies.audit.check import COSTS, SQUARE_ROOTS, WEAK_PULL, Check, make_check

_CHILD_SIZES = (1 / 30, 1 / 3, 2, 10)
_SLICINGS_IN_WORDS = (
    "10% of an hour's volume in 10 min, in children of 1/30, 1/3, 2 and 10 median event sizes"
)
_SIZES = (0.03, 0.1, 0.3)
_SIZES_IN_WORDS = "3%, 10% and 30% of an hour's volume"
_DURATIONS = (1800, 600, 120)
_DURATIONS_IN_WORDS = "30, 10 and 2 minutes, where temporary impact should make speed cost more"

_MOST_VARIATION = 0.3
"""Slicing may change the peak impact and the cost by this share of their mean."""
_LEAST_EXPONENT = 0.45
_MOST_EXPONENT = 0.7
"""Peak impact should grow with a power of the size between these two, under a square-root law."""
_MOST_CHILDREN = 65_536

_LINEAR = "Only the book resists an order, and it moves in proportion to the shares, at any speed."


class _Twap(NamedTuple):
    """An order at a steady pace, in the market's own units. The defaults are the standard order."""

    size: float = 0.1
    """Its shares, as a fraction of an hour's volume."""
    seconds: float = 600
    child_size: float = 2
    """The size of each child order, in median event sizes."""
    seconds_after: float = 0
    """How long the price is watched after the order has ended."""


def check_costs(experiment: Experiment) -> list[Check]:
    """Run the standard order and its variants, and check how their costs and impacts differ."""
    market = experiment.market
    measure = cache(partial(_measure, experiment))  # each series holds the standard order
    by_slicing = [measure(_Twap(child_size=child_size)) for child_size in _CHILD_SIZES]
    by_size = [measure(_Twap(size=size)) for size in _SIZES]
    by_speed = [measure(_Twap(seconds=seconds)) for seconds in _DURATIONS]
    checks = [
        _check_slicing(market, "slicing: peak", [curve.peak for curve in by_slicing]),
        _check_slicing(market, "slicing: cost", [curve.cost for curve in by_slicing]),
        _check_exponent(market, [curve.peak for curve in by_size]),
        _check_cost_rises(market, "size: cost rises", by_size, _SIZES_IN_WORDS),
        # Programs find a check by its name, so this one keeps its word for temporary impact.
        _check_cost_rises(market, "speed: cost rises", by_speed, _DURATIONS_IN_WORDS),
    ]
    if market.anchor:
        checks.append(_check_lasting_impact(market, measure(_Twap(seconds_after=3600))))
    return checks


def _measure(experiment: Experiment, twap: _Twap) -> ImpactCurve:
    market = experiment.market
    shares = max(round(twap.size * market.volume_per_hour), 1)
    smallest_child = math.ceil(shares / _MOST_CHILDREN)
    child_shares = max(round(twap.child_size * market.mes[0]), smallest_child)
    order = Metaorder.twap(
        market, shares=shares, child_shares=min(child_shares, MAX_SHARES), duration=twap.seconds
    )
    times = np.array([twap.seconds, twap.seconds + twap.seconds_after], float)
    return measure_curve(experiment, order, times)


def _check_slicing(market: Market, name: str, figures: Sequence[Estimate]) -> Check:
    """Check that the range of the figures is a small share of their mean size."""
    mean_size = float(np.mean([abs(figure.value) for figure in figures])) + 1e-12
    variation = (max(figures) - min(figures)) / mean_size
    return make_check(
        name,
        topic=COSTS,
        passed=variation.value < _MOST_VARIATION + 2 * variation.stderr,
        figure=variation,
        unit="of the mean",
        finding=f"{_show_all(figures)} ticks for {_SLICINGS_IN_WORDS}",
        cause=_cause_of_failure(market),
    )


def _check_exponent(market: Market, peaks: Sequence[Estimate]) -> Check:
    """Check the power of the size with which peak impact grows."""
    exponent = _exponent_between(peaks[0], peaks[-1], size_ratio=_SIZES[-1] / _SIZES[0])
    shift = market.law.exponent - 0.5 if market.anchor else 0.0
    least = _LEAST_EXPONENT + shift - 2 * exponent.stderr
    most = _MOST_EXPONENT + shift + 2 * exponent.stderr
    return make_check(
        "size: exponent",
        topic=COSTS,
        passed=least < exponent.value < most,
        figure=exponent,
        unit="",
        finding=f"{exponent:.2f}, from peaks of {_show_all(peaks)} ticks for {_SIZES_IN_WORDS}",
        cause=_cause_of_failure(market),
    )


def _exponent_between(small: Estimate, large: Estimate, *, size_ratio: float) -> Estimate:
    """Estimate the slope of log impact against log size, from the impacts of two orders."""
    if min(small.value, large.value) <= 0:
        return Estimate(np.nan, np.nan)
    rise = math.log(large.value / small.value)
    rise_stderr = math.hypot(small.stderr / small.value, large.stderr / large.value)
    return Estimate(rise, rise_stderr) / math.log(size_ratio)


def _check_cost_rises(
    market: Market, name: str, curves: Sequence[ImpactCurve], orders_in_words: str
) -> Check:
    """Check that the first order costs something, and that each later one costs more."""
    costs = [curve.cost for curve in curves]
    least_rise = min(later - earlier for earlier, later in pairwise(costs))
    return make_check(
        name,
        topic=COSTS,
        passed=costs[0].value > 0 and least_rise.value > 0,
        figure=least_rise,
        unit="ticks",
        finding=f"{_show_all(costs)} ticks a share for {orders_in_words}",
        cause=_cause_of_failure(market),
    )


def _check_lasting_impact(market: Market, curve: ImpactCurve) -> Check:
    """Check that the impact at the end of the curve is what the market's law says."""
    by_the_law = float(law_curve(market, curve.order, curve.times)[-1])
    measured = Estimate(float(curve.mean[-1]), float(curve.stderr[-1]))
    gap = measured - by_the_law
    return make_check(
        "an hour later",
        topic=COSTS,
        passed=abs(gap.value) < max(3 * gap.stderr, 0.05 * by_the_law),
        figure=gap,
        unit="ticks",
        finding=f"{measured:.2f} ticks, and by the impact law {by_the_law:.2f}",
        cause=_cause_of_failure(market),
    )


def _cause_of_failure(market: Market) -> str:
    if market.anchor:
        return WEAK_PULL
    if market.has_feedback:
        return SQUARE_ROOTS
    return _LINEAR


def _show_all(figures: Sequence[Estimate]) -> str:
    """Show the values with the largest of their errors, as in "1.98, 3.84 (± 0.01)"."""
    values = ", ".join(f"{figure.value:.2f}" for figure in figures)
    stderr = max(figure.stderr for figure in figures)
    decimals = 2 if stderr > 0.005 else 3
    return f"{values} (± {stderr:.{decimals}f})"
