"""An event table as the model sees it: for each event that it keeps, the state, type and wait."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float32, Float64, Int32, Int64

from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns, columns_of
from qrjax.engine.setup import is_user_class
from qrjax.kernel.fingerprint import Code
from qrjax.model.book import Book, Event
from qrjax.model.events import CREATE, MAX_SHARES, MAX_SIZE
from qrjax.model.numerics.pytree import cast_like, select, strong
from qrjax.model.projection import Memory, Projection

CHUNK = 1 << 15
"""Events projected a call. A fixed length means one compilation for days of any length."""


@dataclass(frozen=True)
class Observations:
    """One day's kept events. A wait is NaN where no waiting time leads to the event."""

    columns: Columns
    state: Int64[np.ndarray, " events"]
    type: Int64[np.ndarray, " events"]
    size: Int64[np.ndarray, " events"]
    """In MES of the event's level, rounded up and capped."""
    wait: Float64[np.ndarray, " events"]

    def where(self, mask: Bool[np.ndarray, " events"]) -> "Observations":
        columns = {name: values[mask] for name, values in self.columns.items()}
        return Observations(
            columns, *(x[mask] for x in (self.state, self.type, self.size, self.wait))
        )


DECIDE_KEEPING = ("bid_price", "ask_price", "kind")
"""The columns that `kept` reads."""


def kept(columns: Columns, wide_spread_events: bool) -> Bool[np.ndarray, " rows"]:
    """The events that the model describes. In the paper only creates happen at a wide spread."""
    bid, ask, kind = (columns[name] for name in DECIDE_KEEPING)
    wide, create = ask - bid > 1, kind == CREATE
    return (wide == create) | (wide & wide_spread_events)


def observe(
    day: pd.DataFrame | Columns,
    projection: Projection,
    mes: tuple[int, ...],
    wide_spread_events: bool,
) -> Observations:
    """Project a day. The wait before a dropped event goes to the next kept one."""
    columns = columns_of(day)
    keep = kept(columns, wide_spread_events)
    stretch = np.cumsum(columns["after_gap"])[keep]
    if not keep.all():
        columns = {name: values[keep] for name, values in columns.items()}
    first = np.diff(stretch, prepend=-1) != 0
    wait = np.diff(columns["time_ns"], prepend=0) * 1e-9
    wait[first] = np.nan

    books, events = books_and_events(columns)
    rows = (books, events, np.nan_to_num(wait).astype(np.float32), first)

    states, memory = [np.zeros(0, np.int32)], strong(projection.init())
    sizes, code = tuple(map(np.int32, mes)), ""
    if len(wait) and any(is_user_class(type(feature)) for feature in projection.features):
        anew = partial(_project.__wrapped__, projection, code)  # type: ignore[attr-defined]
        code = Code.of(anew, sizes, memory, chunk(rows, 0)).fingerprint
    for start in range(0, len(wait), CHUNK):
        memory, state = _project(projection, code, sizes, memory, chunk(rows, start))
        states.append(np.asarray(state))
    state = np.concatenate(states)[: len(wait)].astype(np.int64)
    size = np.clip(
        -(-columns["size"] // np.where(columns["level"] == 2, mes[1], mes[0])), 1, MAX_SIZE
    )
    return Observations(columns, state, np.asarray(events.type, np.int64), size, wait)


def books_and_events(columns: Columns) -> tuple[Book, Event]:
    def shares(name: str) -> Any:
        return np.minimum(columns[name], MAX_SHARES).astype(np.int32)

    def small(name: str) -> Any:
        return columns[name].astype(np.int32)

    queues = (tuple(map(shares, names)) for names in (BID_QUEUES, ASK_QUEUES))
    books = Book(small("bid_price"), small("ask_price"), *queues)
    return books, Event(small("kind"), small("side"), small("level"), shares("size"))


def chunk(rows: Any, start: int) -> Any:
    """`CHUNK` rows of every column, with the last one repeated where they run out."""

    def part(values: np.ndarray) -> np.ndarray:
        values = values[start : start + CHUNK]
        return np.concatenate([values, values[-1:].repeat(CHUNK - len(values), axis=0)])

    return jax.tree.map(part, rows)


@partial(jax.jit, static_argnums=(0, 1))
def _project(
    projection: Projection, fingerprint: str, mes: Any, memory: Memory, rows: Any
) -> tuple[Memory, Int32[Array, " events"]]:
    def remember(
        memory: Memory, row: tuple[Book, Event, Float32[Array, ""], Any]
    ) -> tuple[Memory, Memory]:
        book, event, wait, first = row
        memory = select(first, strong(projection.init()), memory)
        return cast_like(projection.update(memory, book, event, wait), memory), memory

    memory, memories = jax.lax.scan(remember, memory, rows)
    return memory, jax.vmap(projection.state, (0, 0, None))(memories, rows[0], mes)
