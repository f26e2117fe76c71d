"""Is the price a random walk? Its variance a second should be the same over every horizon."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qrjax._host.arguments import show_duration
from qrjax.engine.block import Batch
from qrjax.engine.driver import total
from qrjax.engine.job import Job, Summary
from qrjax.engine.path import Path, Setup
from qrjax.engine.record import TimeGrid
from qrjax.engine.step import World
from qrjax.model.book import Int
from qrjax.model.time import Time
from qrjax.studies.audit.check import VARIANCE, Check, Trial
from qrjax.studies.statistics import ratio_of

HORIZONS = (10, 30, 60, 300, 1800)
TOLERANCE = 0.2
_SECONDS = 4 * 3600

_REVERTS = (
    "The price reverts, so long horizons look too safe and fading its moves earns money. A mid "
    "that seldom moves a whole tick does that by itself."
)
_TRENDS = "The price trends, so following its moves earns money."


def variance_checks(trial: Trial) -> Iterator[Check]:
    """Each horizon's variance a second, over that of the shortest."""
    market, times = trial.market, np.arange(0.0, _SECONDS + 1, HORIZONS[0])
    params = market.parameters(trial.clock).without_agent()
    setup = Setup(params, Time.of(_SECONDS), recorder=TimeGrid.at(times, _twice_mid))
    job = Job("Auditing", Batch.of([setup]), trial.paths, trial.seed, _variances)
    shortest, *longer = total(job, trial.options)[0].columns()["variances"].T
    observed = {x.seconds: x.rate for x in market.anchor.observed} if market.anchor else {}

    for seconds, variances in zip(HORIZONS[1:], longer, strict=True):
        ratio, references = ratio_of(variances, shortest), [1.0]
        finding = f"{ratio:.2f} times the variance a second over {HORIZONS[0]} s"
        if seconds in observed:
            references.append(observed[seconds] / observed[HORIZONS[0]])
            finding += f"; {references[-1]:.2f} in the data"
        passed = any(abs(ratio.value - x) < TOLERANCE * x + ratio.stderr for x in references)
        cause = "" if passed else _TRENDS if ratio.value > 1 else _REVERTS
        name = f"variance over {show_duration(seconds)}"
        yield Check(name, VARIANCE, passed, *ratio, "ratio", finding, cause)


def _twice_mid(world: World, agent: Any) -> Int:
    return world.book.bid_price + world.book.ask_price


def _variances(paths: Path, lanes: range) -> Summary:
    mid, lags = paths.record.values / 2, [seconds // HORIZONS[0] for seconds in HORIZONS]
    rates = [np.mean((mid[:, lag:] - mid[:, :-lag]) ** 2, axis=1) / lag for lag in lags]
    return Summary(rows={"variances": [np.column_stack(rates)]})
