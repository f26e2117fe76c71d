"""An event table as the model sees it: for each event that it keeps, the state, type and wait."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float32, Float64, Int32, Int64
from numpy.typing import ArrayLike

from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns, columns_of
from qrjax.engine.setup import is_user_class
from qrjax.kernel.fingerprint import Code
from qrjax.model.book import Book, Event
from qrjax.model.events import CREATE, MAX_SHARES, MAX_SIZE
from qrjax.model.numerics import Int
from qrjax.model.numerics.pytree import cast_like, select, strong
from qrjax.model.projection import Memory, Projection

Carry = TypeVar("Carry")
Rows = TypeVar("Rows")
Output = TypeVar("Output")

CHUNK = 1 << 15
"""Compiled code takes so many events a call, so one compilation serves days of any length."""


@dataclass(frozen=True)
class Observations:
    """The events of one day that the model keeps."""

    columns: Columns
    """Their rows of the event table."""
    state: Int64[np.ndarray, " events"]
    """The state of the book that each event met."""
    type: Int64[np.ndarray, " events"]
    """Each event's index in `EVENT_TYPES`."""
    size: Int64[np.ndarray, " events"]
    """Each event's size in MES of its level, rounded up and capped."""
    wait: Float64[np.ndarray, " events"]
    """The seconds since the kept event before, or NaN after a gap."""

    def where(self, mask: Bool[np.ndarray, " events"]) -> "Observations":
        return Observations(
            columns={name: values[mask] for name, values in self.columns.items()},
            state=self.state[mask],
            type=self.type[mask],
            size=self.size[mask],
            wait=self.wait[mask],
        )


def is_kept(columns: Columns, wide_spread_events: bool) -> Bool[np.ndarray, " rows"]:
    """Mark the events that the model describes. In the paper a wide spread has only creates."""
    is_wide = columns["ask_price"] - columns["bid_price"] > 1
    is_create = columns["kind"] == CREATE
    if wide_spread_events:
        return is_wide | ~is_create
    return is_wide == is_create


def observe(
    day: pd.DataFrame | Columns,
    projection: Projection,
    mes: tuple[int, ...],
    wide_spread_events: bool,
) -> Observations:
    """Project a day's events onto states. The wait before a dropped event goes to the next one."""
    columns = columns_of(day)
    keep = is_kept(columns, wide_spread_events)
    # A gap before a dropped event is also a gap before the next one that is kept.
    gaps_so_far = np.cumsum(columns["after_gap"])[keep]
    follows_gap = np.diff(gaps_so_far, prepend=-1) != 0
    if not keep.all():
        columns = {name: values[keep] for name, values in columns.items()}
    wait = np.diff(columns["time_ns"], prepend=0) * 1e-9
    wait[follows_gap] = np.nan

    books, events = books_and_events(columns)
    rows = _Row(books, events, np.nan_to_num(wait).astype(np.float32), follows_gap)
    unit = np.where(columns["level"] == 2, mes[1], mes[0])
    return Observations(
        columns=columns,
        state=_states(projection, mes, rows),
        type=np.asarray(events.type, np.int64),
        size=np.clip(in_units(columns["size"], unit), 1, MAX_SIZE),
        wait=wait,
    )


def in_units(shares: Int64[np.ndarray, "*shape"], unit: ArrayLike) -> Int64[np.ndarray, "*shape"]:
    """Count shares in whole units, rounding up."""
    return -(-shares // np.asarray(unit))


def books_and_events(columns: Columns) -> tuple[Book, Event]:
    """Give each row's book and event in the model's own types, with a NumPy column as each leaf."""
    narrow: dict[str, Any] = {}  # those types are annotated with JAX's arrays
    for name in ("bid_price", "ask_price", "kind", "side", "level"):
        narrow[name] = columns[name].astype(np.int32)
    for name in ("size", *BID_QUEUES, *ASK_QUEUES):
        narrow[name] = np.minimum(columns[name], MAX_SHARES).astype(np.int32)
    books = Book(
        bid_price=narrow["bid_price"],
        ask_price=narrow["ask_price"],
        bids=tuple(narrow[name] for name in BID_QUEUES),
        asks=tuple(narrow[name] for name in ASK_QUEUES),
    )
    events = Event(
        kind=narrow["kind"], side=narrow["side"], level=narrow["level"], size=narrow["size"]
    )
    return books, events


def scan_in_chunks(
    scan: Callable[[Carry, Rows], tuple[Carry, Output]], carry: Carry, rows: Rows
) -> Output:
    """Call a compiled `scan` on `CHUNK` rows at a time, and join its outputs on their last axis."""
    length = len(jax.tree.leaves(rows)[0])
    outputs = []
    for start in range(0, max(length, 1), CHUNK):
        carry, output = scan(carry, _chunk(rows, start))
        outputs.append(output)
    return jax.tree.map(lambda *parts: np.hstack(parts)[..., :length], *outputs)


def _chunk(rows: Rows, start: int) -> Rows:
    """Cut `CHUNK` rows from every column, and repeat the last one where they run out."""

    def cut(column: np.ndarray) -> np.ndarray:
        part = column[start : start + CHUNK]
        return np.concatenate([part, part[-1:].repeat(CHUNK - len(part), axis=0)])

    return jax.tree.map(cut, rows)


class _Row(NamedTuple):
    """What a feature is shown of an event."""

    book: Book
    event: Event
    wait: Float32[np.ndarray | Array, "*events"]
    follows_gap: Bool[np.ndarray | Array, "*events"]


def _states(
    projection: Projection, mes: tuple[int, ...], rows: _Row
) -> Int64[np.ndarray, " events"]:
    if not len(rows.wait):
        return np.zeros(0, np.int64)
    memory = strong(projection.init())
    units = tuple(np.int32(size) for size in mes)
    fingerprint = ""
    if any(is_user_class(type(feature)) for feature in projection.features):
        # A user may have edited a feature since its last use, which `jit` would not notice.
        uncompiled = partial(_project, projection, "")
        fingerprint = Code.of(uncompiled, units, memory, _chunk(rows, 0)).fingerprint
    project = partial(_compiled_project, projection, fingerprint, units)
    return scan_in_chunks(project, memory, rows).astype(np.int64)


def _project(
    projection: Projection, fingerprint: str, mes: tuple[Int, ...], memory: Memory, rows: _Row
) -> tuple[Memory, Int32[Array, " events"]]:
    del fingerprint  # it only tells compiled versions apart

    def remember(memory: Memory, row: _Row) -> tuple[Memory, Memory]:
        before = select(jnp.asarray(row.follows_gap), strong(projection.init()), memory)
        after = projection.update(before, row.book, row.event, jnp.asarray(row.wait))
        return cast_like(after, before), before

    memory, memories = jax.lax.scan(remember, memory, rows)
    return memory, jax.vmap(projection.state, (0, 0, None))(memories, rows.book, mes)


_compiled_project = jax.jit(_project, static_argnames=("projection", "fingerprint"))
