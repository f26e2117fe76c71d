"""An event table as the order flow sees it: each event with its book, its inputs and its wait."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float32, Float64, Int32

from qrjax.estimation.observations import Observations, books_and_events, observe, scan_in_chunks
from qrjax.model.book import Book, Event
from qrjax.model.events import ASK, CREATE, TRADE
from qrjax.model.next_event.clocks import SHORTEST_WAIT
from qrjax.model.next_event.history import MOST_HASTE, History, Inputs, QueueScale
from qrjax.model.next_event.order_flow import unfitted_logs
from qrjax.model.next_event.reactions import LEAST_HASTE
from qrjax.model.numerics.pytree import select
from qrjax.model.projection import Projection


class Sample(NamedTuple):
    """Every leaf is a NumPy array whose last axis is the events."""

    observed: Observations
    books: Book
    """The book that each event met."""
    events: Event
    contexts: Int32[np.ndarray, " events"]
    """The last event and the spread, as `History.context` numbers them."""
    hastes: Float32[np.ndarray, " events"]
    """Each event's haste, which is 0 after a gap."""
    inputs: Inputs
    """These are given the event's haste."""
    unfitted_logs: Float32[np.ndarray, "types events"]
    """The terms of the types' log weights that are not fitted."""
    is_remainder: Bool[np.ndarray, " events"]
    """A create of what the trade before it left unfilled is a sequel, and is not drawn freely."""

    @property
    def is_timed(self) -> Bool[np.ndarray, " events"]:
        """Mark the events whose wait is known and is drawn."""
        return ~self.is_remainder & ~np.isnan(self.observed.wait)

    @property
    def leaves_remainder(self) -> Bool[np.ndarray, " events"]:
        """Mark the trades whose remainder is the next event."""
        return np.append(self.is_remainder[1:], False)


def describe_events(
    table: pd.DataFrame, mes: tuple[int, ...], scale: QueueScale, prompt: float
) -> Sample:
    """Compute the model's inputs at each event. A wait under `prompt` seconds is a reaction."""
    observed = observe(table, Projection(), mes, wide_spread_events=True)
    books, events = books_and_events(observed.columns)
    twice_mid = books.bid_price + books.ask_price
    haste = np.log(prompt / np.maximum(observed.wait, SHORTEST_WAIT))
    hastes = np.where(observed.wait < prompt, np.maximum(haste, LEAST_HASTE), 0).astype(np.float32)
    rows = _Row(
        book=books,
        event=events,
        follows_gap=np.isnan(observed.wait),
        haste=np.minimum(hastes, MOST_HASTE),
        half_ticks=np.diff(twice_mid, append=twice_mid[-1:]),
    )
    contexts, inputs, logs = scan_in_chunks(partial(_describe, scale), History.empty(), rows)
    return Sample(
        observed=observed,
        books=books,
        events=events,
        contexts=contexts,
        hastes=hastes,
        inputs=inputs,
        unfitted_logs=logs,
        is_remainder=_find_remainders(books, events, observed.wait),
    )


def _find_remainders(
    books: Book, events: Event, wait: Float64[np.ndarray, " events"]
) -> Bool[np.ndarray, " events"]:
    """Mark the creates that come at the instant at which a trade cleared the other side's best."""
    kind = np.asarray(events.kind)
    side = np.asarray(events.side)
    best_queue = np.where(side == ASK, books.asks[0], books.bids[0])
    clears = (kind == TRADE) & (events.size >= best_queue)
    is_instant_create = (kind == CREATE) & (wait == 0)
    return np.append(False, clears[:-1] & is_instant_create[1:] & (side[1:] != side[:-1]))


class _Row(NamedTuple):
    book: Book
    event: Event
    follows_gap: Bool[np.ndarray | Array, "*events"]
    haste: Float32[np.ndarray | Array, "*events"]
    half_ticks: Int32[np.ndarray | Array, "*events"]
    """How far the mid moved with the event."""


@jax.jit
def _describe(
    scale: QueueScale, history: History, rows: _Row
) -> tuple[History, tuple[Int32[Array, " events"], Inputs, Float32[Array, "types events"]]]:
    def remember(history: History, row: _Row) -> tuple[History, History]:
        before = select(jnp.asarray(row.follows_gap), History.empty(), history)
        after = before.after(row.book, row.event, jnp.asarray(row.haste), scale.typical[0])
        return after.moved(jnp.asarray(row.half_ticks), row.event.kind != CREATE), before

    history, histories = jax.lax.scan(remember, history, rows)
    inputs = scale.inputs(histories, rows.book).given(jnp.asarray(rows.haste))
    logs = jnp.stack(jnp.broadcast_arrays(*unfitted_logs(inputs, rows.book)))
    return history, (histories.context(rows.book), inputs, logs)
