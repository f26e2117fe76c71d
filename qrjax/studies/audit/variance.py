"""Is the price a random walk? Its variance a second should be the same over every horizon."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qrjax._host.inputs.arguments import show_duration
from qrjax.engine.record import TimeGrid
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.engine.step import World
from qrjax.experiment.estimates import Estimate, ratio_of
from qrjax.model.numerics import Int, Scalar
from qrjax.studies.audit.check import VARIANCE, Check, Trial

HORIZONS = (10, 30, 60, 300, 1800)
TOLERANCE = 0.2
_SECONDS = 4 * 3600

_REVERTS = "The price reverts, so long horizons look too safe and fading its moves earns money."
_TRENDS = "The price trends, so following its moves earns money."


def variance_checks(trial: Trial) -> Iterator[Check]:
    """Each horizon's variance a second, over that of the shortest.

    The mid's should be near 1, or near the data's. In a market that seldom moves a whole tick,
    rounding alone makes the mid revert; there it is enough that the micro-price does not.
    """
    market, times = trial.market, np.arange(0.0, _SECONDS + 1, HORIZONS[0])
    setup = replace(trial, duration=_SECONDS).setup(recorder=TimeGrid.at(times, _prices))
    mid, micro = (x.T for x in trial.run("Auditing", setup, _variances).summary.columns().values())
    observed = {x.seconds: x.rate for x in market.anchor.observed} if market.anchor else {}

    for i, seconds in enumerate(HORIZONS[1:], 1):
        ratio = ratio_of(mid[i], mid[0])
        finding = f"{ratio:.2f} times the variance a second over {HORIZONS[0]} s"
        passed = _is_near(ratio, 1)
        if seconds in observed:
            real = observed[seconds] / observed[HORIZONS[0]]
            passed, finding = passed or _is_near(ratio, real), f"{finding}; {real:.2f} in the data"
        if not passed and ratio.value < 1:
            unrounded = ratio_of(micro[i], micro[0])
            passed = _is_near(unrounded, 1)
            finding += f"; {unrounded:.2f} for the micro-price"
        cause = "" if passed else _TRENDS if ratio.value > 1 else _REVERTS
        name = f"variance over {show_duration(seconds)}"
        yield Check(name, VARIANCE, passed, *ratio, "ratio", finding, cause)


def _is_near(ratio: Estimate, reference: float) -> bool:
    return bool(abs(ratio.value - reference) < TOLERANCE * reference + ratio.stderr)


def _prices(world: World, agent: Any) -> tuple[Int, Scalar]:
    return world.book.bid_price + world.book.ask_price, world.book.imbalance


def _variances(paths: Path, lanes: range) -> Summary:
    def rates(twice: np.ndarray) -> list[np.ndarray]:
        lags = [seconds // HORIZONS[0] for seconds in HORIZONS]
        squares = [np.mean((twice[:, n:] - twice[:, :-n]) ** 2, axis=1) / n for n in lags]
        return [np.column_stack(squares)]

    twice_mid, imbalance = paths.record.values
    return Summary(
        rows={"mid": rates(twice_mid), "micro": rates(twice_mid + imbalance.astype(float))}
    )
