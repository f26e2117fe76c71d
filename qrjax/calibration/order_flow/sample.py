"""An event table as the order flow sees it: each event with its book, its inputs and its wait."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float32, Float64, Int64

from qrjax.estimation.observations import (
    CHUNK,
    Observations,
    books_and_events,
    chunk,
    observe,
)
from qrjax.model.book import Book, Event
from qrjax.model.events import CREATE, TRADE
from qrjax.model.next_event.history import History, Inputs, QueueScale
from qrjax.model.next_event.order_flow import unfitted_logs
from qrjax.model.numerics.pytree import select
from qrjax.model.projection import Projection


class Sample(NamedTuple):
    observed: Observations
    books: Book
    events: Event
    contexts: Int64[np.ndarray, " events"]
    inputs: Inputs
    limits: Float32[np.ndarray, "types events"]
    """The terms of the log weights that are not fitted."""
    is_remainder: Bool[np.ndarray, " events"]
    """A create of what the trade before it left unfilled. It is a sequel, and not drawn freely."""


def sample_of(
    table: pd.DataFrame, mes: tuple[int, ...], scale: QueueScale, prompt: float
) -> Sample:
    """Waits under `prompt` seconds count as reactions."""
    observed = observe(table, Projection(), mes, wide_spread_events=True)
    books, events = books_and_events(observed.columns)
    twice_mid, count = books.bid_price + books.ask_price, len(observed.wait)
    moves = np.diff(twice_mid, append=twice_mid[-1:])
    rows = (books, events, np.isnan(observed.wait), observed.wait < prompt, moves)
    history, parts = History.empty(), []
    for start in range(0, max(count, 1), CHUNK):
        history, part = _inputs(scale, history, chunk(rows, start))
        parts.append(part)
    contexts, inputs, fixed = jax.tree.map(lambda *x: np.hstack(x)[..., :count], *parts)
    is_remainder = remainders(books, events, observed.wait)
    return Sample(observed, books, events, contexts, inputs, fixed, is_remainder)


def remainders(
    books: Book, events: Event, wait: Float64[np.ndarray, " events"]
) -> Bool[np.ndarray, " events"]:
    kind, side = np.asarray(events.kind), np.asarray(events.side)
    clears = (kind == TRADE) & (events.size >= np.where(side > 0, books.asks[0], books.bids[0]))
    follows = clears[:-1] & (side[1:] != side[:-1]) & (wait[1:] == 0)
    return np.append(False, follows & (kind[1:] == CREATE))


@jax.jit
def _inputs(scale: QueueScale, history: History, rows: Any) -> tuple[History, Any]:
    def remember(history: History, row: Any) -> tuple[History, History]:
        book, event, follows_gap, is_prompt, move = row
        history = select(follows_gap, History.empty(), history)
        return history.after(book, event, is_prompt, scale.typical[0]).moved(move), history

    history, histories = jax.lax.scan(remember, history, rows)
    books = rows[0]
    inputs = scale.inputs(histories, books)
    fixed = jnp.stack(jnp.broadcast_arrays(*unfitted_logs(inputs, books)))
    return history, (histories.context(books), inputs, fixed)
