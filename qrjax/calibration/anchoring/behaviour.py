"""The few figures that anchoring has to get right, and their values in a simulation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float32, Float64, Int64

from qrjax.engine.record import TimeGrid
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.driver import total
from qrjax.engine.running.job import Job, Summary
from qrjax.engine.setup import Path, Setup
from qrjax.engine.step import World
from qrjax.estimation.stationary_state import book_rows
from qrjax.market.market import Market
from qrjax.model.book import Book, Int
from qrjax.model.events import ACTIVE_DEPTH
from qrjax.model.influences.fair_price import STEPS_PER_RUN
from qrjax.model.influences.protocol import Influence
from qrjax.model.numerics.time import Time

HORIZONS = (1, 10, 30, 60, 120, 300, 600, 1800)
"""Seconds over which the price's variance is measured."""

_EVENTS, _FEWEST_A_LOOK = 8192, 4


class Behaviour(NamedTuple):
    events_per_hour: float
    kind_shares: Float64[np.ndarray, " kinds"]
    volume_per_hour: float
    queues: Float64[np.ndarray, " levels"]
    """The mean shares at each active level, over time."""
    variances: dict[float, float]
    """Of the mid's change over some of `HORIZONS`, in ticks² a second."""


class Outcome(NamedTuple):
    """How a market behaved, and where its paths ended."""

    behaviour: Behaviour
    books: Int64[np.ndarray, "paths 9"]
    gaps: Float64[np.ndarray, " paths"]


def simulated(
    market: Market, events_per_hour: float, paths: int, seed: int, *, steady: bool
) -> Outcome:
    """Run paths of some 8,000 events without feedback, given about how many come in an hour.

    They are `steady`, or at one pace, since changes of pace mostly bend time and would add noise.
    If they are not, the rates are counted against the fair price's steps, which follow the pace.
    """
    rate = events_per_hour / 3600
    step = next((h for h in HORIZONS if h * rate >= _FEWEST_A_LOOK), HORIZONS[-1])
    times = step * np.arange(16 * np.ceil(_EVENTS / (step * rate) / 16) + 1)
    params = market.parameters().without_agent()
    params = dataclasses.replace(params, impact=None, activity=None, time_of_day=None)
    if steady and market.anchor:
        fair_price = dataclasses.replace(market.anchor.fair_price(), clustering=None)
        params = dataclasses.replace(params, fair_price=fair_price)
    lags = {h: h // step for h in HORIZONS if h % step == 0 and h <= times[-1] / 3}

    def summarise(paths: Path, lanes: range) -> Summary:
        prices, queues = paths.record.values
        mid = prices / 2
        sums: dict[str, Any] = {
            "counts": np.sum(paths.counts, axis=1, dtype=np.int64),
            "volume": paths.volume.to_int().sum(),
            "seconds": len(lanes) * times[-1] if steady else own_seconds(market, paths).sum(),
            "queues": np.array([both.mean(1).sum() / 2 for both in queues]),
            "squares": np.array(
                [np.mean((mid[:, n:] - mid[:, :-n]) ** 2, 1).sum() for n in lags.values()]
            ),
        }
        rows = {"books": [book_rows(paths.book)]}
        return Summary(sums, rows | {"gaps": [gaps_of(params.fair_price, paths)]})

    setup = Setup(params, Time.of(times[-1]), recorder=TimeGrid.at(times, _both_sides))
    summary, _ = total(Job("Anchoring", Batch.of([setup]), paths, seed, summarise), {})
    sums, hours = summary.sums, summary.sums["seconds"] / 3600
    behaviour = Behaviour(
        float(sums["counts"].sum() / hours),
        sums["counts"] / sums["counts"].sum(),
        float(sums["volume"] / hours),
        sums["queues"] / paths,
        {h: x / paths / h for h, x in zip(lags, sums["squares"], strict=True)},
    )
    return Outcome(behaviour, **summary.columns())


def _both_sides(world: World, agent: Any) -> tuple[Int, list[Int]]:
    """The bid plus the ask, of the price and of each active queue."""
    book = world.book
    queues = [book.bids[level] + book.asks[level] for level in range(ACTIVE_DEPTH)]
    return book.bid_price + book.ask_price, queues


def own_seconds(market: Market, paths: Path) -> Float64[np.ndarray, " paths"]:
    """How long each path would have taken at the mean pace. The last run counts as half."""
    assert market.anchor is not None
    runs = paths.world.influences["fair_price"].run.number + 0.5
    return runs * STEPS_PER_RUN * market.anchor.interval


def gaps_of(fair_price: Influence | None, paths: Path) -> np.ndarray:
    if fair_price is None:
        return np.zeros(len(paths.book.spread))
    return np.asarray(_bias(fair_price, paths.world.influences["fair_price"], paths.book), float)


@jax.jit
def _bias(influence: Influence, state: Any, book: Book) -> Float32[Array, " paths"] | None:
    return influence.bias(state, book)
