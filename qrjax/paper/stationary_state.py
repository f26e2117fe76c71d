"""What the paper's tables imply but do not state: the stationary books, and the hourly rates."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Int64

from qrjax.engine.running.batch import Batch
from qrjax.engine.running.driver import total
from qrjax.engine.running.job import Job, Summary
from qrjax.engine.setup import Path, Setup
from qrjax.estimation.start_books import book_rows, with_mirror_images
from qrjax.market.market import Market
from qrjax.model.numerics.time import Time

_PATHS = 1024
_EVENTS = 20_000
"""Each path runs for about so many events: a hundred price moves or more in the markets tried."""


def settled_market(**fields: Any) -> Market:
    """Make a market from all its fields but `start_books` and the hourly rates, and settle it."""
    # The one-tick book only lets the market pass its checks, until `settle` replaces it.
    any_book = np.ones((1, 9), np.int64)
    return settle(Market(**fields, start_books=any_book, events_per_hour=0.0, volume_per_hour=0.0))


def settle(market: Market) -> Market:
    """Give a market the start books and the hourly rates that go with its tables, by simulation.

    Queues drawn from the data's distributions are not stationary for the model, whose best queues
    find a size of their own. So paths start from books that the model itself has reached, and from
    their mirror images. A limit of the feedback that was measured with other tables is dropped.
    """
    waits_at_one_tick = market.state_waits[: market.projection.size // 2]
    seconds = _EVENTS * float(np.median(waits_at_one_tick))

    market = dataclasses.replace(market, start_books=_draw_books(market), feedback_limit=None)
    reached = _simulate(market, seconds, seed=0).columns()["books"]
    market = dataclasses.replace(market, start_books=with_mirror_images(reached))

    sums = _simulate(market, seconds, seed=1).sums
    hours = _PATHS * seconds / 3600
    return dataclasses.replace(
        market,
        events_per_hour=float(sums["events"] / hours),
        volume_per_hour=float(sums["volume"] / hours),
    )


def _draw_books(market: Market) -> Int64[np.ndarray, "books 9"]:
    """Draw books with a spread of one tick, whose queues are independent."""
    rng = np.random.default_rng(0)
    levels = zip(market.mes, market.queue_sizes, market.queue_probabilities, strict=True)
    queues = [mes * rng.choice(sizes, (2, _PATHS), p=p) for mes, sizes, p in levels]
    bids, asks = np.stack(queues, axis=-1)
    spread = np.ones(_PATHS, np.int64)
    return with_mirror_images(np.column_stack([spread, bids, asks]))


def _simulate(market: Market, seconds: float, seed: int) -> Summary:
    """Run paths without feedback, at the mean pace."""
    params = market.with_impact(0).parameters("exponential")
    setup = Setup(dataclasses.replace(params, activity=None), Time.of(seconds))
    summary, _ = total(Job("Settling", Batch.of([setup]), _PATHS, seed, _summarise), {})
    return summary


def _summarise(paths: Path, lanes: range) -> Summary:
    return Summary(
        sums={
            "events": np.sum(paths.counts, dtype=np.int64),
            "volume": paths.volume.to_int().sum(),
        },
        rows={"books": [book_rows(paths.book)]},
    )
