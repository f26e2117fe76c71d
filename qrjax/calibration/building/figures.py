"""The three figures that describe a market of a given price and tick, and how paths show them."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float64, Int64

from qrjax.calibration.anchoring.behaviour import gaps_of, own_seconds
from qrjax.engine.record import TimeGrid
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.driver import total
from qrjax.engine.running.job import Job, Summary
from qrjax.engine.setup import Path, Setup
from qrjax.engine.step import World
from qrjax.estimation.stationary_state import book_rows
from qrjax.market.anchor import Anchor
from qrjax.market.market import Market
from qrjax.model.influences.fair_price import STEPS_PER_RUN
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.influences.time_of_day import TimeOfDay
from qrjax.model.numerics.time import Time

STEADIEST = 0.02
MOST_FRAGILE = 12.0
"""The fragilities that an order flow is taken to. Those of the donors are from 0.18 to 2.3."""

_LOOKS, _EVENTS_A_LOOK = 128, 48
_BLOCK = 64
_MOST_PATHS = 2560
_VOLUME_ERROR = 0.0125
_SHORT = (1, 2, 4)
"""In looks: the horizons at which the price should move as its fair price does."""
_LONGEST_SPELL = 16
"""A half-life, in runs of the fair price. A queue lasts a few."""


class Figures(NamedTuple):
    volatility: float
    """σ: the price's deviation over an hour, in ticks."""
    volume: float
    """V: the shares traded on the book in an hour."""
    depth: float
    """D: the mean best queue over time, in shares."""

    @classmethod
    def of(cls, market: Market) -> "Figures":
        """As an anchored market states them."""
        return cls(market.law.volatility, market.volume_per_hour, market.depth)

    @property
    def fragility(self) -> float:
        """σ² D / V: the variance, in ticks², while one best queue's worth of shares trades.

        Changing the unit of size or of time leaves it alone, so it tells markets apart.
        """
        return self.volatility**2 * self.depth / self.volume


class Measured(NamedTuple):
    """How a market's paths behaved at an average moment, and where they ended."""

    figures: Figures
    events_per_hour: float
    restlessness: float
    """The micro-price's variance over about a hundred events, over that of the fair price. Above 1
    the price reverts, and below it trends."""
    spread: float
    """Its mean, in ticks."""
    scatter: float
    """The deviation of one path's volume an hour, as a share of the mean."""
    books: Int64[np.ndarray, "paths 9"]
    gaps: Float64[np.ndarray, " paths"]

    @property
    def enough_paths(self) -> int:
        """To measure the volume well. Where it comes in rare large bursts, that takes many."""
        blocks = math.ceil((self.scatter / _VOLUME_ERROR) ** 2 / _BLOCK)
        return min(blocks * _BLOCK, _MOST_PATHS)


def measured(
    market: Market,
    paths: int,
    seed: int,
    time_of_day: TimeOfDay | None = None,
    seconds: float | None = None,
) -> Measured:
    """From paths of so many `seconds`, or else of some 6,000 events.

    Depth leaves out the first quarter, to let it settle.
    """
    assert market.anchor is not None
    anchor = market.anchor
    params = market.parameters().without_agent()
    params = dataclasses.replace(
        params, activity=None, time_of_day=time_of_day, fair_price=_brisk(anchor).fair_price()
    )
    if seconds is None:
        pace = float(time_of_day.table.volatility[0]) ** 2 if time_of_day else 1.0
        seconds = _LOOKS * _EVENTS_A_LOOK * HOUR / (pace * market.events_per_hour)
    times = np.linspace(0, seconds, _LOOKS + 1)

    def summarise(paths: Path, lanes: range) -> Summary:
        twice_mid, spread, bid, ask, level = (np.asarray(x, float) for x in paths.record.values)
        prices = (twice_mid + (bid - ask) / (bid + ask)) / 2, anchor.unit * level
        volumes = paths.volume.to_int()
        hours = own_seconds(market, paths) / HOUR
        sums: dict[str, Any] = {
            "events": np.sum(paths.counts, dtype=np.int64),
            "volume": volumes.sum(),
            "hours": hours.sum(),
            "squared rates": np.sum((volumes / hours) ** 2),
            "rates": np.sum(volumes / hours),
            "depth": (bid + ask)[:, _LOOKS // 4 :].mean(1).sum() / 2,
            "spread": spread.mean(1).sum(),
            "squares": np.array(
                [[np.sum((x[:, n:] - x[:, :-n]) ** 2) for n in _SHORT] for x in prices]
            ),
        }
        rows = {"books": [book_rows(paths.book)], "gaps": [gaps_of(params.fair_price, paths)]}
        return Summary(sums, rows)

    setup = Setup(params, Time.of(times[-1]), recorder=TimeGrid.at(times, _glance))
    summary, _ = total(Job("Measuring", Batch.of([setup]), paths, seed, summarise), {})
    sums = summary.sums
    volume, events = (float(sums[name] / sums["hours"]) for name in ("volume", "events"))
    figures = Figures(anchor.volatility, max(volume, 1e-9), float(sums["depth"] / paths))
    restlessness = float(np.exp(np.log(np.divide(*sums["squares"])).mean()))
    mean_rate = max(sums["rates"] / paths, 1e-9)
    scatter = float(max(sums["squared rates"] / paths / mean_rate**2 - 1, 0) ** 0.5)
    spread = float(sums["spread"] / paths)
    return Measured(figures, events, restlessness, spread, scatter, **summary.columns())


def _brisk(anchor: Anchor) -> Anchor:
    """With busy and quiet spells as strong, but short. Paths then differ less, and end together."""
    if anchor.spells is None:
        return anchor
    longest = _LONGEST_SPELL * STEPS_PER_RUN * anchor.interval
    half_lives = tuple(min(x, longest) for x in anchor.spells.half_lives)
    return dataclasses.replace(
        anchor, spells=dataclasses.replace(anchor.spells, half_lives=half_lives)
    )


def _glance(world: World, agent: Any) -> tuple[Any, ...]:
    book, walk = world.book, world.influences["fair_price"]
    return book.bid_price + book.ask_price, book.spread, book.bids[0], book.asks[0], walk.level
