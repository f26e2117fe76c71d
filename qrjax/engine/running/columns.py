"""Books and events on their way to the columns of an event table."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32, PyTree

from qrjax.engine.record import EveryEvent, Transition
from qrjax.model.book import Book, Event
from qrjax.model.events import ASK, DEPTH, TRADE
from qrjax.model.numerics import Flag
from qrjax.model.numerics.pytree import pytree
from qrjax.model.numerics.time import NS_PER_SECOND, Time

_QUEUES = tuple(f"{side}_{level}" for side in ("bid", "ask") for level in range(1, DEPTH + 1))
_WORD_NAMES = (*Time._fields, *Event._fields, "bid_price", "ask_price", *_QUEUES)

Words = Int32[np.ndarray, "events 16"]
"""The numbers of an `EventRow`, side by side."""


@pytree
class PackedEvents(EveryEvent):
    """A log of events as `Words`. A row is then copied at once, where columns take 16 moves."""

    _checkpoint_label = "packed events"

    def row(self, transition: Transition) -> tuple[Flag, Int32[Array, "16"]]:
        keep, row = super().row(transition)
        return keep, jnp.stack(jax.tree.leaves(row))


def event_columns(paths: Sequence[Words]) -> dict[str, np.ndarray]:
    """Turn the events of some paths into columns, with one path after another.

    Trades of one instant are one order that swept several prices: one event, as in real data.
    """
    words = np.concatenate(paths)
    columns = _named(words)
    ns = columns["seconds"].astype(np.int64) * NS_PER_SECOND + columns["nanoseconds"]
    size = columns["size"].astype(np.int64)

    trades = np.flatnonzero(columns["kind"] == TRADE)
    of_trades = _named(words[trades])
    best_queue = np.where(of_trades["side"] == ASK, of_trades["ask_1"], of_trades["bid_1"])
    filled = np.zeros(len(words), np.int64)
    filled[trades] = np.minimum(of_trades["size"], best_queue)

    begins_a_path = np.zeros(len(words) + 1, bool)
    begins_a_path[np.cumsum([0, *map(len, paths)])] = True
    sequels = trades[~begins_a_path[trades] & (ns[trades] == ns[trades - 1])]
    if len(sequels):
        kept = np.delete(np.arange(len(words)), sequels)
        # Among the rows that are kept, this is the one before each sequel.
        first_parts = sequels - np.arange(len(sequels)) - 1

        def joined(shares: np.ndarray) -> np.ndarray:
            totals = shares[kept]
            np.add.at(totals, first_parts, shares[sequels])
            return totals

        size = joined(size)
        filled = joined(filled)
        ns = ns[kept]
        columns = _named(words.take(kept, axis=0))

    del columns["seconds"], columns["nanoseconds"]
    return {"time_ns": ns, **columns, "size": size, "filled": filled}


def book_columns(book: Book) -> dict[str, PyTree]:
    """Name the prices and the queues of some books as the event table does."""
    queues = dict(zip(_QUEUES, (*book.bids, *book.asks), strict=True))
    return {"bid_price": book.bid_price, "ask_price": book.ask_price, **queues}


def _named(words: Words) -> dict[str, np.ndarray]:
    return dict(zip(_WORD_NAMES, words.T, strict=True))
