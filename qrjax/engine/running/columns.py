"""Books and events on their way to the columns of an event table."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int32

from qrjax.engine.record import EveryEvent, Transition
from qrjax.engine.step import Flag
from qrjax.model.book import Book, Event
from qrjax.model.events import ASK, DEPTH, TRADE
from qrjax.model.numerics.pytree import pytree
from qrjax.model.numerics.time import Time

_NAMES = ("seconds", "nanoseconds", *Event._fields, "bid_price", "ask_price")
_QUEUES = tuple(f"{side}_{level}" for side in ("bid", "ask") for level in range(1, DEPTH + 1))

Words = Int32[np.ndarray, "events 16"]
"""The numbers of an `EventRow`, side by side."""


@pytree
class PackedEvents(EveryEvent):
    """Keeps `Words`. A row is then copied at once, where columns take sixteen moves."""

    def row(self, transition: Transition) -> tuple[Flag, Any]:
        keep, row = super().row(transition)
        return keep, jnp.stack(jax.tree.leaves(row))


def event_columns(paths: Sequence[Words]) -> dict[str, Any]:
    """The events of some paths, one path after another.

    Trades of one instant are one order that swept several prices: one event, as in real data.
    """

    def named(words: Words) -> dict[str, Any]:
        return dict(zip(_NAMES + _QUEUES, words.T, strict=True))

    x = named(words := np.concatenate(paths))
    is_first = np.zeros(len(words) + 1, bool)
    is_first[np.cumsum([0, *map(len, paths)])] = True
    ns = Time(x["seconds"], x["nanoseconds"]).to_ns()
    trades = named(words[rows := np.flatnonzero(x["kind"] == TRADE)])
    best = np.where(trades["side"] == ASK, trades["ask_1"], trades["bid_1"])
    sizes = {"size": x["size"].astype(np.int64), "filled": np.zeros(len(ns), np.int64)}
    sizes["filled"][rows] = np.minimum(trades["size"], best)
    if len(later := rows[~is_first[rows] & (ns[rows] == ns[rows - 1])]):
        kept, into = np.delete(np.arange(len(ns)), later), later - np.arange(len(later)) - 1
        for name, parts in sizes.items():
            sizes[name] = parts[kept]
            np.add.at(sizes[name], into, parts[later])
        x, ns = named(words.take(kept, axis=0)), ns[kept]
    del x["seconds"], x["nanoseconds"]
    return {"time_ns": ns, **x, **sizes}


def book_columns(book: Book) -> dict[str, Any]:
    queues = dict(zip(_QUEUES, (*book.bids, *book.asks), strict=True))
    return {"bid_price": book.bid_price, "ask_price": book.ask_price, **queues}
