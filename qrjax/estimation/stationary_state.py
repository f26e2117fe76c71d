"""What a market's tables imply but do not state: its stationary books, and its activity."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Int

from qrjax.engine.running.batch import Batch
from qrjax.engine.running.driver import total
from qrjax.engine.running.job import Job, Summary
from qrjax.engine.setup import Path, Setup
from qrjax.market.market import Market
from qrjax.model.book import Book
from qrjax.model.events import DEPTH, MAX_SHARES
from qrjax.model.numerics.time import Time

_PATHS = 1024
_EVENTS = 20_000
"""About how long each path runs: a hundred price moves or more in the markets tried."""


def settled(**fields: Any) -> Market:
    """A market from all its fields but `start_books` and the hourly rates, which are simulated.

    Queues drawn from the data's distributions are not stationary for the model, whose best queues
    find a size of their own. So paths start from books that the model itself has reached, and from
    their mirror images.
    """
    rng = np.random.default_rng(0)
    distributions = zip(
        fields["queue_sizes"], fields["queue_probabilities"], fields["mes"], strict=True
    )
    sides = np.stack(
        [mes * rng.choice(sizes, (2, _PATHS), p=p) for sizes, p, mes in distributions], -1
    )
    books = with_mirror_images(np.column_stack([np.ones(_PATHS, np.int64), *sides]))
    market = Market(**fields, start_books=books, events_per_hour=0.0, volume_per_hour=0.0)
    seconds = _EVENTS * float(np.median(market.state_waits[: market.projection.size // 2]))

    def run(market: Market, seed: int) -> Summary:
        params = market.with_impact(0).parameters("exponential")
        setup = Setup(dataclasses.replace(params, activity=None), Time.of(seconds))
        return total(Job("Settling", Batch.of([setup]), _PATHS, seed, _summarise), {})[0]

    market = dataclasses.replace(
        market, start_books=with_mirror_images(run(market, 0).columns()["books"])
    )
    hours, sums = _PATHS * seconds / 3600, run(market, 1).sums
    return dataclasses.replace(
        market,
        events_per_hour=float(sums["events"] / hours),
        volume_per_hour=float(sums["volume"] / hours),
    )


def _summarise(paths: Path, lanes: range) -> Summary:
    return Summary(
        sums={
            "events": np.sum(paths.counts, dtype=np.int64),
            "volume": paths.volume.to_int().sum(),
        },
        rows={"books": [book_rows(paths.book)]},
    )


def book_rows(books: Book) -> Int[np.ndarray, "books 9"]:
    """In the layout of `Market.start_books`."""
    return np.column_stack([books.spread, *books.bids, *books.asks])


def with_mirror_images(books: np.ndarray) -> np.ndarray:
    books = np.minimum(books, MAX_SHARES).astype(np.int64)
    spread, bids, asks = np.split(books, [1, 1 + DEPTH], axis=1)
    return np.vstack([books, np.hstack([spread, asks, bids])])


def resettled(market: Market, **changes: Any) -> Market:
    """A copy of a market with other tables, and the books and rates that go with them."""
    implied = ("start_books", "events_per_hour", "volume_per_hour", "feedback_limit")
    kept = {
        f.name: getattr(market, f.name) for f in dataclasses.fields(market) if f.name not in implied
    }
    return settled(**kept | changes)
