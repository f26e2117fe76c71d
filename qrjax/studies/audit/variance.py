"""Is the price a random walk? Its variance a second should be the same over every horizon."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, PyTree, Real

from qrjax._host.inputs.arguments import show_duration
from qrjax.engine.record import TimeGrid
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.engine.step import World
from qrjax.experiment.estimates import Estimate, ratio_of
from qrjax.experiment.experiment import Experiment
from qrjax.market.market import Market
from qrjax.model.numerics import Int, Scalar
from qrjax.studies.audit.check import VARIANCE, Check, make_check

HORIZONS = (10, 30, 60, 300, 1800)
"""The horizons in seconds. The variance a second over each is divided by that over the first."""
TOLERANCE = 0.2
"""Such a ratio may miss its reference by this share, and by one standard error more."""

_PATH_SECONDS = 4 * 3600

_REVERTS = "The price reverts, so long horizons look too safe and fading its moves earns money."
_TRENDS = "The price trends, so following its moves earns money."


class _Prices(NamedTuple):
    """What is recorded of the book at each time of the grid."""

    twice_mid: Int
    imbalance: Scalar


def check_variance(experiment: Experiment) -> list[Check]:
    """Check the variance ratio of each horizon but the shortest."""
    grid = TimeGrid.at(np.arange(0.0, _PATH_SECONDS + 1, HORIZONS[0]), _prices)
    setup = replace(experiment, duration=_PATH_SECONDS).setup(recorder=grid)
    rates = experiment.run("Auditing", setup, _summarise_rates).summary.columns()
    observed = observed_ratios(experiment.market)

    checks = []
    real = None
    for column, seconds in enumerate(HORIZONS[1:], start=1):
        mid = ratio_of(rates["mid"][:, column], rates["mid"][:, 0])
        micro = ratio_of(rates["micro"][:, column], rates["micro"][:, 0])
        # Beyond the data's longest horizon the price is a random walk, which keeps that ratio.
        real = observed.get(seconds, real)
        checks.append(_judge_ratio(seconds, mid=mid, micro=micro, real=real))
    return checks


def observed_ratios(market: Market) -> dict[int, float]:
    """Give the variance ratios of the data of the fit, at those horizons for which it has one."""
    observed = market.anchor.observed if market.anchor else ()
    rates = {variance.seconds: variance.rate for variance in observed}
    shortest = rates.get(HORIZONS[0])
    if not shortest:
        return {}
    return {seconds: rates[seconds] / shortest for seconds in HORIZONS if seconds in rates}


def _judge_ratio(seconds: int, *, mid: Estimate, micro: Estimate, real: float | None) -> Check:
    """Check that the mid's variance ratio is near 1, or near the `real` one of the data."""
    passed = _is_near(mid, 1)
    finding = f"{mid:.2f} times the variance a second over {HORIZONS[0]} s"
    if real is not None:
        passed = passed or _is_near(mid, real)
        finding += f"; {real:.2f} in the data"
    if not passed and mid.value < 1:
        # In a market that seldom moves a whole tick, rounding alone makes the mid revert. There it
        # is enough that the micro-price does not.
        passed = _is_near(micro, 1)
        finding += f"; {micro:.2f} for the micro-price"
    return make_check(
        f"variance over {show_duration(seconds)}",
        topic=VARIANCE,
        passed=passed,
        figure=mid,
        unit="ratio",
        finding=finding,
        cause=_TRENDS if mid.value > 1 else _REVERTS,
    )


def _is_near(ratio: Estimate, reference: float) -> bool:
    return bool(abs(ratio.value - reference) < TOLERANCE * reference + ratio.stderr)


def _prices(world: World, agent: PyTree) -> _Prices:
    book = world.book
    return _Prices(twice_mid=book.bid_price + book.ask_price, imbalance=book.imbalance)


def _summarise_rates(paths: Path, lanes: range) -> Summary:
    recorded = paths.record.values
    twice_micro = recorded.twice_mid + recorded.imbalance.astype(float)
    return Summary(rows={"mid": [_rates(recorded.twice_mid)], "micro": [_rates(twice_micro)]})


def _rates(prices: Real[np.ndarray, "paths times"]) -> Float64[np.ndarray, "paths horizons"]:
    """Give the mean squared change over each horizon, divided by its steps of the grid."""
    rates = []
    for seconds in HORIZONS:
        steps = seconds // HORIZONS[0]
        changes = prices[:, steps:] - prices[:, :-steps]
        rates.append(np.mean(changes**2, axis=1) / steps)
    return np.column_stack(rates)
