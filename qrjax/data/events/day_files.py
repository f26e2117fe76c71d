"""One source's share of one day as a file, and what is known of it without loading it.

A file is named after the digest of its content, so a changed or truncated one is never believed.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from qrjax.data.events.aggregate import DayEvents, SizeCounts
from qrjax.data.hours import SECOND, SILENCE
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, BLOCK, Columns, Half
from qrjax.errors import QrjaxError
from qrjax.model.events import TRADE

EXTRA = "extra"
"""A further column of a day's file. Over the events of one time, it sums to `Account.extra`."""

_TELLING_EVENTS = 1_000
"""A day this busy would have used every price of its grid."""
_TELLING_MOVES = 20
"""So would a part of a day in which the best quotes move this often."""
_LONG_RUN = 0.05
"""A run of events with no trade is remembered from this share of the events on."""


class Counts(NamedTuple):
    """The part of an `Account` that is about events."""

    events: int
    trades: int
    extra: int


class Halves(NamedTuple):
    """How a day divides into even and odd blocks."""

    start: int
    """The `time_ns` at which block 0 begins."""
    counts: Sequence[Counts]
    """The first is for the even blocks, and the second for the odd ones."""

    @classmethod
    def of(cls, day: DayEvents) -> "Halves":
        time = day.columns["time_ns"]
        trade_times = time[day.columns["kind"] == TRADE]
        start = day.start
        if start is None:  # with no window, block 0 is the clock's first that has an event
            start = int(time[0]) // BLOCK * BLOCK
        counts = [
            Counts(
                events=int(half.holds(time).sum()),
                trades=int(half.holds(trade_times).sum()),
                extra=int(half.holds(day.extra).sum()),
            )
            for half in (Half(start, parity=0), Half(start, parity=1))
        ]
        return cls(start, counts)

    @classmethod
    def total(cls, pieces: Sequence["Halves"]) -> "Halves":
        """Add up the pieces of a day, in time order, with the blocks numbered as in the first."""
        start = pieces[0].start
        renumbered = [np.roll(x.counts, (x.start - start) // BLOCK, axis=0) for x in pieces]
        return cls(start, [Counts(*half) for half in np.sum(renumbered, axis=0).tolist()])


class Run(NamedTuple):
    """Consecutive events of one day."""

    events: int
    first_ns: int
    last_ns: int


@dataclass(frozen=True)
class DayPiece:
    """What is known of one source's share of one day without loading it."""

    day: int
    digest: str
    """That of the file's content, which is also its name."""
    events: int
    trades: int
    extra: int
    """The events beyond the first of their row."""
    first_ns: int
    last_ns: int
    open_ns: int
    """The time that the waits between events cover."""
    tight_ns: int
    """How much of that had a spread of one tick."""
    spread_ns: float
    """The spread in ticks, summed over that time."""
    price_step: int
    """The largest number of ticks that divides every best quote."""
    coarsest_step: int
    """The largest such number in any stretch that is busy enough to tell, or else 1."""
    time_step: int
    """The largest number of nanoseconds that divides a second and every time."""
    moments: int
    """How many different times there are."""
    pauses: list[list[int]]
    """The start and the end of each long stretch with no event."""
    first_bid: int
    last_bid: int
    typical_size: float
    """The geometric mean of the events' sizes."""
    occupied: list[int]
    """At each level, the events before which it held shares on either side."""
    without_trades: list[Run]
    """The long runs of events with no trade."""
    sizes: SizeCounts
    halves: Halves

    @classmethod
    def of(cls, day: DayEvents, digest: str) -> "DayPiece":
        columns = day.columns
        time = columns["time_ns"]
        bid = columns["bid_price"]
        ask = columns["ask_price"]
        quotes = np.column_stack([bid, ask])
        intervals = np.diff(time, prepend=time[0])
        waits = intervals * ~columns["after_gap"]
        trades = np.flatnonzero(columns["kind"] == TRADE)
        queues = zip(BID_QUEUES, ASK_QUEUES, strict=True)
        return cls(
            day=int(columns["day"][0]),
            digest=digest,
            events=len(time),
            trades=len(trades),
            extra=len(day.extra),
            first_ns=int(time[0]),
            last_ns=int(time[-1]),
            open_ns=int(waits.sum()),
            tight_ns=int(waits[ask - bid == 1].sum()),
            spread_ns=float((ask - bid) @ waits.astype(float)),
            price_step=_price_step(quotes),
            coarsest_step=_coarsest_step(quotes),
            time_step=int(np.gcd.reduce(time, initial=SECOND)),
            moments=1 + int(np.count_nonzero(intervals)),
            pauses=[time[n - 1 : n + 1].tolist() for n in np.flatnonzero(intervals > SILENCE)],
            first_bid=int(bid[0]),
            last_bid=int(bid[-1]),
            typical_size=float(np.exp(np.log(columns["size"]).mean())),
            occupied=[int(np.count_nonzero(columns[b] | columns[a])) for b, a in queues],
            without_trades=_runs_between(trades, time),
            sizes=day.sizes,
            halves=Halves.of(day),
        )

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "DayPiece":
        """Restore the named tuples, which JSON has turned into lists."""
        start, counts = fields["halves"]
        restored: dict[str, Any] = {
            "without_trades": [Run(*run) for run in fields["without_trades"]],
            "sizes": SizeCounts(*fields["sizes"]),
            "halves": Halves(start, [Counts(*half) for half in counts]),
        }
        return cls(**(fields | restored))


def digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def encode_day(day: DayEvents) -> memoryview:
    """Give the content of a day's file: `EXTRA`, and the event table's columns but `day`."""
    columns = {name: column for name, column in day.columns.items() if name != "day"}
    time = columns["time_ns"]
    columns[EXTRA] = np.bincount(np.searchsorted(time, day.extra), minlength=len(time))
    table = pa.table({name: _narrow(column) for name, column in columns.items()})
    sink = pa.BufferOutputStream()
    settings = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_file(sink, table.schema, options=settings) as writer:
        writer.write_table(table)
    return memoryview(sink.getvalue())


def load_day_file(path: Path) -> Columns:
    """Read what `encode_day` gave. Each column has the narrowest type that holds it."""
    try:
        data = path.read_bytes()
    except OSError:
        data = b""
    if digest(data) != path.stem:
        raise QrjaxError(f"The cached day {path} is gone or has changed. Open the files again.")
    table = pa.ipc.open_file(pa.BufferReader(data)).read_all()
    return {name: table[name].to_numpy() for name in table.column_names}


def _narrow(column: np.ndarray) -> np.ndarray:
    if column.dtype == bool:
        return column
    # A signed type holds n if it holds -n - 1, and only a negative number asks for a signed type.
    most_negative = min(int(column.min()), -int(column.max()) - 1, -1)
    return column.astype(np.min_scalar_type(most_negative))


def _runs_between(trades: Int[np.ndarray, " trades"], time: Int[np.ndarray, " n"]) -> list[Run]:
    ends = np.concatenate([[0], trades, [len(time) - 1]])
    lengths = np.diff(ends)
    return [
        Run(events=int(lengths[n]), first_ns=int(time[ends[n]]), last_ns=int(time[ends[n + 1]]))
        for n in np.flatnonzero(lengths >= _LONG_RUN * len(time))
    ]


def _price_step(quotes: Int[np.ndarray, "events 2"]) -> int:
    return int(np.gcd.reduce(_moves(quotes), axis=None))


def _coarsest_step(quotes: Int[np.ndarray, "events 2"]) -> int:
    """Look at a day, its quarters and its eighths, since a tick may change with the price."""
    telling = [quotes] if len(quotes) >= _TELLING_EVENTS else []
    for part in np.array_split(quotes, 4) + np.array_split(quotes, 8):
        if len(part) >= _TELLING_EVENTS and len(_moves(part)) >= _TELLING_MOVES:
            telling.append(part)
    return max(map(_price_step, telling), default=1)


def _moves(quotes: Int[np.ndarray, "events 2"]) -> Int[np.ndarray, "moves 2"]:
    return quotes[np.append(True, np.diff(quotes, axis=0).any(axis=1))]
