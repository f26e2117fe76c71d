"""Does a metaorder's cost depend on what it should, and only on that?"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from qrjax.execution.impact.curve import ImpactCurve, law_curve, measure_curve
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.experiment.estimates import Estimate
from qrjax.model.events import MAX_SHARES
from qrjax.studies.audit.check import COSTS, SQUARE_ROOTS, WEAK_PULL, Check, Trial

CHILDREN, SIZES, DURATIONS = (1 / 30, 1 / 3, 2, 10), (0.03, 0.1, 0.3), (1800, 600, 120)
"""In MES, in shares of an hour's volume, and in seconds."""
MOST_VARIATION, EXPONENTS = 0.3, (0.45, 0.7)

_MOST_CHILDREN = 1 << 16
_LINEAR = "Only the book resists an order, and it moves in proportion to the shares, at any speed."


def cost_checks(trial: Trial) -> Iterator[Check]:
    market = trial.market
    cause = WEAK_PULL if market.anchor else SQUARE_ROOTS if market.has_feedback else _LINEAR

    @cache
    def run(size: float, seconds: float, child: float, observe: float = 0) -> ImpactCurve:
        shares = max(round(size * market.volume_per_hour), 1)
        child = min(max(round(child * market.mes[0]), -(-shares // _MOST_CHILDREN)), MAX_SHARES)
        order = Metaorder.twap(market, shares=shares, child_shares=child, duration=seconds)
        times = np.array([seconds, max(observe, seconds)], float)
        return measure_curve(trial, order, times)

    def check(name: str, passed: bool, figure: Estimate, unit: str, finding: str) -> Check:
        return Check(name, COSTS, bool(passed), *figure, unit, finding, "" if passed else cause)

    sliced = [run(0.1, 600, child) for child in CHILDREN]
    for what in ("peak", "cost"):
        figures = [getattr(curve, what) for curve in sliced]
        variation = _variation(figures)
        yield check(
            f"slicing: {what}",
            variation.value < MOST_VARIATION + 2 * variation.stderr,
            variation,
            "of the mean",
            f"{_listed(figures)} ticks for 10% of an hour's volume in 10 min, in children of "
            "1/30, 1/3, 2 and 10 median event sizes",
        )

    sized = [run(size, 600, 2) for size in SIZES]
    exponent = _exponent(sized)
    low, high = EXPONENTS if not market.anchor else np.add(EXPONENTS, market.law.exponent - 0.5)
    yield check(
        "size: exponent",
        low - 2 * exponent.stderr < exponent.value < high + 2 * exponent.stderr,
        exponent,
        "",
        f"{exponent:.2f}, from peaks of {_listed([x.peak for x in sized])} ticks for 3%, 10% and "
        "30% of an hour's volume",
    )

    hasty = [run(0.1, seconds, 2) for seconds in DURATIONS]
    for name, curves, what in (
        ("size: cost rises", sized, "3%, 10% and 30% of an hour's volume"),
        ("haste: cost rises", hasty, "30, 10 and 2 minutes"),
    ):
        costs = [curve.cost for curve in curves]
        least = min(_difference(*pair) for pair in pairwise(costs))
        passed = least.value > 0 and costs[0].value > 0
        yield check(name, passed, least, "ticks", f"{_listed(costs)} ticks a share for {what}")

    if market.anchor:
        curve = run(0.1, 600, 2, 4200)
        law = law_curve(market, curve.order, curve.times)[-1]
        left = Estimate(float(curve.mean[-1]), float(curve.stderr[-1]))
        gap = Estimate(left.value - law, left.stderr)
        passed = abs(gap.value) < max(3 * gap.stderr, 0.05 * law)
        yield check(
            "an hour later",
            passed,
            gap,
            "ticks",
            f"{left:.2f} ticks, and by the impact law {law:.2f}",
        )


def _listed(figures: Sequence[Estimate]) -> str:
    error = max(x.stderr for x in figures)
    return (
        ", ".join(f"{x.value:.2f}" for x in figures) + f" (± {error:.{2 if error > 0.005 else 3}f})"
    )


def _difference(first: Estimate, second: Estimate) -> Estimate:
    return Estimate(second.value - first.value, float(np.hypot(first.stderr, second.stderr)))


def _variation(figures: Sequence[Estimate]) -> Estimate:
    """The range over the mean size."""
    scale = float(np.mean([abs(x.value) for x in figures])) + 1e-12
    return Estimate(*(x / scale for x in _difference(min(figures), max(figures))))


def _exponent(curves: Sequence[ImpactCurve]) -> Estimate:
    """Of the peak against the size, between the smallest and the largest order."""
    (low, low_error), (high, high_error) = curves[0].peak, curves[-1].peak
    if min(low, high) <= 0:
        return Estimate(np.nan, np.nan)
    span = np.log(SIZES[-1] / SIZES[0])
    error = np.hypot(low_error / low, high_error / high)
    return Estimate(float(np.log(high / low) / span), float(error / span))
