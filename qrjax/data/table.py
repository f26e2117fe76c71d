"""The event table, which every reader and the simulator write, and the usual views of it."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from qrjax._host.inputs.zones import NEW_YORK
from qrjax.data.hours import MINUTE, SECOND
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

FORMAT_VERSION = 1
FORMAT_KEY = b"qrjax.events.format"
"""Where a parquet file's metadata gives the version of this schema."""

BIASED = "biased"
"""A column that is 1 in the events of data that a fit refuses, so that a fit refuses them too."""
BIASES_KEY = b"qrjax.events.biases"
"""Where a parquet file's metadata gives the causes of that refusal, one to a line."""

BLOCK = 10 * MINUTE
HALVES = ("even", "odd")
"""A day is cut into blocks, so that every other one can be held out from a fit."""

Columns = dict[str, np.ndarray]
"""An event table as plain arrays, with `kind` as integer codes."""

_KIND = pd.CategoricalDtype(KINDS)


def event_table(**columns: ArrayLike) -> pd.DataFrame:
    """Build an event table from one array per name in `COLUMNS`, with `kind` as integer codes.

    A scalar stands for a constant column. Without `filled`, trades fill in full. Without
    `after_gap`, the first event of each day is the only one that follows a gap.
    """
    arrays = completed(typed(columns))
    kind = pd.Categorical.from_codes(arrays["kind"], dtype=_KIND)
    return pd.DataFrame(arrays | {"kind": kind}, copy=False)


def typed(columns: Mapping[str, ArrayLike]) -> Columns:
    """Give each column its type in the table."""
    return {name: np.asarray(values, DTYPES[name]) for name, values in columns.items()}


def completed(columns: Mapping[str, ArrayLike]) -> Columns:
    """Put the columns in the table's order, with scalars spread out and defaults filled in."""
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
    """Undo `event_table`. Columns stay as they are, in a new dictionary."""
    if isinstance(table, dict):
        return dict(table)
    return {
        name: (table[name].cat.codes if name == "kind" else table[name]).to_numpy()
        for name in COLUMNS
    }


def trading_time(columns: Columns) -> Int[np.ndarray, " events"]:
    """Count the nanoseconds from the first event to each, without the gaps."""
    time = columns["time_ns"]
    return np.cumsum(np.diff(time, prepend=time[0]) * ~columns["after_gap"])


def trading_waits(columns: Columns) -> Float[np.ndarray, " events"]:
    """Give the seconds before each event, or 0 where a gap lies before it."""
    return np.diff(trading_time(columns), prepend=0) / SECOND


def each_second(time: Int[np.ndarray, " events"]) -> Int[np.ndarray, " seconds"]:
    """Find the next event at each second from the first. Its row holds the book until then."""
    return np.searchsorted(time, np.arange(time[0], time[-1], SECOND), side="right")


class Seconds(NamedTuple):
    """A day, looked at once a second."""

    rows: Int[np.ndarray, " seconds"]
    """The row that holds the book at each."""
    stretch: Float[np.ndarray, " seconds"]
    """The number of the unbroken stretch that each is in, or NaN in a gap."""

    @classmethod
    def of(cls, columns: Columns) -> "Seconds":
        rows = each_second(columns["time_ns"])
        after_gap = columns["after_gap"]
        stretch = np.where(after_gap[rows], np.nan, np.cumsum(after_gap)[rows])
        return cls(rows, stretch)

    def windows(self, length: int) -> Int[np.ndarray, " windows"]:
        """Find the seconds at which a window of this length begins that spans no gap."""
        return np.flatnonzero(self.stretch[length:] == self.stretch[:-length])

    def changes(self, values: np.ndarray, length: int) -> np.ndarray:
        """Give the change over each of the `windows` in a value that each row has."""
        first = self.windows(length)
        return values[self.rows[first + length]] - values[self.rows[first]]


def mid_prices(columns: Columns) -> Float[np.ndarray, " events"]:
    """Give the mid price before each event, in ticks."""
    return (columns["bid_price"] + columns["ask_price"]) / 2


def micro_prices(columns: Columns) -> Float[np.ndarray, " events"]:
    """Give the mid, moved by up to half a tick toward the smaller best queue."""
    imbalance = (columns["bid_1"] - columns["ask_1"]) / (columns["bid_1"] + columns["ask_1"])
    return (columns["bid_price"] + columns["ask_price"] + imbalance) / 2


def top_of(columns: Columns) -> Columns:
    """Keep what a feed of best quotes would show of the events."""
    at_top = columns["level"] < 2
    stretch = np.cumsum(columns["after_gap"])
    shown = {name: column[at_top] for name, column in columns.items()}
    shown["after_gap"] = np.diff(stretch[at_top], prepend=-1) != 0
    return shown | {name: np.zeros_like(shown[name]) for name in DEEPER_QUEUES}


class Half(NamedTuple):
    """Every other block of a day."""

    start: int
    """The `time_ns` at which block 0 begins."""
    parity: int
    """It is 0 for the even blocks, and 1 for the odd ones."""

    def holds(self, time: Int[np.ndarray, "*n"]) -> Bool[np.ndarray, "*n"]:
        return (time - self.start) // BLOCK % 2 == self.parity

    def cut(self, columns: Columns) -> Columns:
        """Keep one day's events in these blocks. The first of each block follows a gap."""
        time = columns["time_ns"].astype(np.int64)
        inside = self.holds(time)
        kept = {name: column[inside] for name, column in columns.items()}
        block = (time[inside] - self.start) // BLOCK
        starts_a_block = np.diff(block, prepend=block[:1] - 1) > 0
        return kept | {"after_gap": kept["after_gap"] | starts_a_block}


def other_half(blocks: str) -> str:
    return HALVES[1 - HALVES.index(blocks)]


def split_days(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield each run of rows that share a day."""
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
    """Give the value of each constant column that is known and is not the default."""
    units: dict[str, float | str] = {}
    if tick is not None:
        units["tick"] = float(tick)
    if mes is not None:
        units |= {name: int(size) for name, size in zip(MES_COLUMNS, mes, strict=True)}
    if lot != 1:
        units["lot"] = lot
    if tz != NEW_YORK:
        units["tz"] = tz
    return units
