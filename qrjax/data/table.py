"""The event table: the one schema that every reader and the simulator write."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from qrjax.data.hours import NEW_YORK, SECOND
from qrjax.model.events import DEPTH, KINDS, TRADE

BID_QUEUES = tuple(f"bid_{level}" for level in range(1, DEPTH + 1))
ASK_QUEUES = tuple(f"ask_{level}" for level in range(1, DEPTH + 1))
DEEPER_QUEUES = BID_QUEUES[1:] + ASK_QUEUES[1:]

DTYPES: dict[str, type] = {
    "day": np.int32,
    "time_ns": np.int64,
    "kind": np.int8,
    "side": np.int8,
    "level": np.int8,
    "size": np.int64,
    "filled": np.int64,
    "after_gap": np.bool_,
    **dict.fromkeys(("bid_price", "ask_price", *BID_QUEUES, *ASK_QUEUES), np.int64),
}
COLUMNS = tuple(DTYPES)
OPTIONAL_COLUMNS = ("filled", "after_gap")
MES_COLUMNS = tuple(f"mes_{level}" for level in range(1, DEPTH + 1))

FORMAT_KEY, FORMAT_VERSION = b"qrjax.events.format", 1
"""Where a parquet file's metadata gives the version of this schema, and the current one."""

BIASED = "biased"
"""A column that is 1 in the events of data that a fit refuses, so that a fit refuses them too."""
BIASES_KEY = b"qrjax.events.biases"
"""Where a parquet file's metadata gives the causes of that refusal, one to a line."""


Columns = dict[str, np.ndarray]

_KIND = pd.CategoricalDtype(KINDS)


def event_table(**columns: ArrayLike) -> pd.DataFrame:
    """Build an event table from one array per name in `COLUMNS`, with `kind` as integer codes.

    A scalar stands for a constant column. Without `filled`, trades fill in full. Without
    `after_gap`, the first event of each day is the only one that follows a gap.
    """
    arrays = completed(typed(columns))
    return pd.DataFrame(
        arrays | {"kind": pd.Categorical.from_codes(arrays["kind"], dtype=_KIND)}, copy=False
    )


def typed(columns: Mapping[str, ArrayLike]) -> Columns:
    return {name: np.asarray(values, DTYPES[name]) for name, values in columns.items()}


def completed(columns: Mapping[str, ArrayLike]) -> Columns:
    """Every column of the table in its order, with scalars spread out and defaults filled in."""
    shape = np.shape(columns["time_ns"])
    arrays = {
        name: np.asarray(values) if np.ndim(values) else np.full(shape, values)
        for name, values in columns.items()
    }
    if "filled" not in arrays:
        arrays["filled"] = np.where(arrays["kind"] == TRADE, arrays["size"], 0)
    if "after_gap" not in arrays:
        arrays["after_gap"] = np.diff(arrays["day"], prepend=arrays["day"][:1] - 1) != 0
    return {name: arrays[name] for name in COLUMNS}


def columns_of(table: pd.DataFrame | Columns) -> Columns:
    """The inverse of `event_table`. Columns stay as they are, in a new dictionary."""
    if isinstance(table, dict):
        return dict(table)
    return {
        name: (table[name].cat.codes if name == "kind" else table[name]).to_numpy()
        for name in COLUMNS
    }


def trading_time(columns: Columns) -> Int[np.ndarray, " events"]:
    """Nanoseconds from the first event to each, without the gaps."""
    time = columns["time_ns"]
    return np.cumsum(np.diff(time, prepend=time[0]) * ~columns["after_gap"])


def each_second(time: Int[np.ndarray, " events"]) -> Int[np.ndarray, " seconds"]:
    """The next event at each whole second from the first, whose row holds the book until then."""
    return np.searchsorted(time, np.arange(time[0], time[-1], SECOND), side="right")


class Seconds(NamedTuple):
    """A day, looked at once a second."""

    rows: Int[np.ndarray, " seconds"]
    """The row that holds the book at each."""
    stretch: Float[np.ndarray, " seconds"]
    """The number of the unbroken stretch that each is in, or NaN in a gap."""

    @classmethod
    def of(cls, columns: Columns) -> "Seconds":
        rows, after_gap = each_second(columns["time_ns"]), columns["after_gap"]
        return cls(rows, np.where(after_gap[rows], np.nan, np.cumsum(after_gap)[rows]))

    def windows(self, length: int) -> Int[np.ndarray, " windows"]:
        """The seconds at which a window of this length begins that spans no gap."""
        return np.flatnonzero(self.stretch[length:] == self.stretch[:-length])

    def changes(self, values: np.ndarray, length: int) -> np.ndarray:
        """Of a value that each row has, over each of those windows."""
        first = self.windows(length)
        return values[self.rows[first + length]] - values[self.rows[first]]


def mid_prices(columns: Columns) -> Float[np.ndarray, " events"]:
    """In ticks, before each event."""
    return (columns["bid_price"] + columns["ask_price"]) / 2


def micro_prices(columns: Columns) -> Float[np.ndarray, " events"]:
    """The mid, moved by up to half a tick toward the smaller best queue."""
    bid, ask = columns["bid_1"], columns["ask_1"]
    return (columns["bid_price"] + columns["ask_price"] + (bid - ask) / (bid + ask)) / 2


def top_of(columns: Columns) -> Columns:
    """What a feed of best quotes would show of the events."""
    at_top, stretch = columns["level"] < 2, np.cumsum(columns["after_gap"])
    shown = {name: x[at_top] for name, x in columns.items()}
    shown["after_gap"] = np.diff(stretch[at_top], prepend=-1) != 0
    return shown | {name: np.zeros_like(shown[name]) for name in DEEPER_QUEUES}


def split_days(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Each run of rows that share a day."""
    edges = [0, *(np.flatnonzero(np.diff(table["day"].to_numpy())) + 1), len(table)]
    for start, stop in itertools.pairwise(edges):
        if stop > start:
            yield table.iloc[start:stop]


def with_units(
    table: pd.DataFrame,
    tick: float | None,
    mes: Sequence[int] | None,
    lot: float = 1.0,
    tz: str = NEW_YORK,
) -> pd.DataFrame:
    """Add the constant columns that let a stored table stand on its own."""
    return table.assign(**unit_columns(tick, mes, lot, tz))


def unit_columns(
    tick: float | None, mes: Sequence[int] | None, lot: float = 1.0, tz: str = NEW_YORK
) -> dict[str, float | str]:
    units: dict[str, float | str] = {} if tick is None else {"tick": float(tick)}
    if mes is not None:
        units |= {name: int(size) for name, size in zip(MES_COLUMNS, mes, strict=True)}
    if lot != 1:
        units["lot"] = lot
    if tz != NEW_YORK:
        units["tz"] = tz
    return units
