"""What became of every row that was read."""

from collections import Counter
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qrjax.data.hours import MINUTE
from qrjax.errors import QrjaxError


class Unreadable(QrjaxError):
    """One file cannot be used, which `skip_damaged` forgives. The text follows the file's name."""


class Damaged(Unreadable):
    """The fault is in this copy of the file, and not in its kind or in the options."""


class Drop(IntEnum):
    """Why a row gave no event. Zero stands for no reason."""

    OTHER_BOOK = auto()
    HIDDEN = auto()
    SPECIAL = auto()
    CORRECTED = auto()
    NO_BOOK = auto()
    NOTICE = auto()
    UNKNOWN_ORDER = auto()
    DEEP = auto()
    SAME_UPDATE = auto()
    MERGED = auto()
    ABSORBED = auto()
    REPEATED_DAY = auto()
    OTHER_BLOCKS = auto()
    # No waiting time is measured across a row dropped for one of the reasons below.
    OFF_GRID = auto()
    CROSSED = auto()
    ONE_SIDED = auto()
    PLACEHOLDER = auto()
    NEW_DAY = auto()
    NOT_FIRM = auto()
    NOT_KEPT = auto()
    AUCTION = auto()
    BACKWARDS = auto()
    BAD_BOOK = auto()
    HALT = auto()
    SNAPSHOT = auto()
    OUTSIDE = auto()


FIRST_BREAK = Drop.OFF_GRID
"""A row that is dropped for this reason or a later one makes a gap."""

REASONS = {
    Drop.OTHER_BOOK: "other symbol or publisher",
    Drop.HIDDEN: "hidden or off-book trade",
    Drop.SPECIAL: "trade on special terms or reported late",
    Drop.CORRECTED: "cancelled or corrected trade",
    Drop.NO_BOOK: "trade outside the books' times",
    Drop.NOTICE: "fill or other notice",
    Drop.UNKNOWN_ORDER: "cancel of an unknown order",
    Drop.DEEP: "no change within level 2",
    Drop.SAME_UPDATE: "part of another row's event",
    Drop.MERGED: "merged into a trade",
    Drop.ABSORBED: "absorbed into a create",
    Drop.REPEATED_DAY: "day given twice",
    Drop.OTHER_BLOCKS: "in the blocks left out",
    Drop.OFF_GRID: "quote off the tick grid",
    Drop.CROSSED: "crossed or locked book",
    Drop.ONE_SIDED: "empty or unknown side of the book",
    Drop.PLACEHOLDER: "placeholder quote",
    Drop.NEW_DAY: "first row of a day",
    Drop.NOT_FIRM: "quote that is not firm",
    Drop.NOT_KEPT: "not among the values to keep",
    Drop.AUCTION: "auction cross",
    Drop.BACKWARDS: "time steps back",
    Drop.BAD_BOOK: "flagged as a bad book",
    Drop.HALT: "trading halt",
    Drop.SNAPSHOT: "snapshot or clear",
    Drop.OUTSIDE: "outside the hours",
}

ALL_ROWS = "all"

RESORTED = (
    'Sorting by time shuffles the rows of one instant unless it is given kind="stable", so keep '
    "the vendor's order"
)
"""The advice in every message about rows that are out of order."""


class EndRow(NamedTuple):
    """The first or the last row of a source, which tell whether one source continues another."""

    time: int
    """In UTC nanoseconds."""
    sides: list[list[int]]
    """The prices and sizes of the bids, and of the asks."""
    snapshot: bool = False
    """Whether the row is part of a snapshot."""


@dataclass
class SourceLog:
    """What the readers learn about one source besides its events. The cache stores it as JSON."""

    form: str = ""
    """One of the kinds of source in `feed.Form`."""
    rows: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    """The rows that gave no event, by their text in `REASONS`."""
    days: dict[str, dict[str, list[int]]] = field(default_factory=dict)
    """For each day, and each reason that makes a gap or `ALL_ROWS`: the number of rows inside the
    window, and the nanoseconds that lead up to them."""
    other_days: list[int] = field(default_factory=list)
    """Days on which other books have rows inside the window."""
    notes: list[str] = field(default_factory=list)
    """Warnings. These, the faults and the biases each follow the source's name in a message."""
    faults: list[str] = field(default_factory=list)
    """Why its events are wrong. They refuse it, unless it proves to continue another source."""
    biases: list[str] = field(default_factory=list)
    """Why its events, which can be read, would give a wrong market. They refuse a fit."""
    symbols: list[str] = field(default_factory=list)
    """Every symbol met, chosen or not. A bare instrument id stands in for a missing symbol."""
    chosen: list[str] = field(default_factory=list)
    """The symbols of the chosen rows."""
    unnamed: list[int] = field(default_factory=list)
    """The instrument ids of the chosen rows that have no symbol."""
    publishers: list[int] = field(default_factory=list)
    """Every publisher of the chosen symbol."""
    venues: list[str] = field(default_factory=list)
    """Every venue in a table that names them."""
    tz: str | None = None
    """The time zone, if an event table states it."""
    lot: float | None = None
    """The lot, if an event table states it."""
    tick: int | None = None
    """The tick, in price units."""
    tick_is_inferred: bool = False
    rounding: int = 0
    """How far prices that were saved with too few decimals may lie from the grid."""
    span: list[str] = field(default_factory=list)
    """The first and the last time met, in words."""
    minutes: list[list[int]] = field(default_factory=list)
    """Minutes since 1970 in UTC, each with its rows of the chosen book, in or out of the hours."""
    is_zoned: bool = False
    """Whether times are instants, which do not tell what the exchange's clock showed."""
    edges: list[EndRow] = field(default_factory=list)
    """The first and the last row of the chosen book."""
    outside_trades: int = 0
    """How many of `rows` came from separate files of trades."""
    sign_of_batches: str = ""
    """What showed, in a first reading, that a row holds the net change of several orders."""
    printed_shares: int = 0
    """The shares in another vendor's trades within the hours, except those inside the spread."""
    closing_prints: dict[str, dict[str, int]] = field(default_factory=dict)
    """For each day, the shares of each group of prints that may be its closing auction."""

    def drop(self, reason: Drop, rows: int | np.integer) -> None:
        if rows:
            self.dropped[REASONS[reason]] = self.count(reason) + int(rows)

    def drop_all(self, reasons: Int[np.ndarray, " rows"]) -> None:
        """Enter each row that has a reason."""
        codes, counts = np.unique(reasons[reasons > 0], return_counts=True)
        for code, rows in zip(codes, counts, strict=True):
            self.drop(Drop(code), rows)

    def drop_each(
        self, day: int, reasons: Int[np.ndarray, " rows"], waits: Int[np.ndarray, " rows"]
    ) -> None:
        """Enter rows of one day, kept or not, with the time that leads up to each."""
        rows = np.bincount(reasons)
        times = np.bincount(reasons, waits)
        for code in np.flatnonzero(rows).tolist():
            if code:
                self.drop(Drop(code), rows[code])
            if code not in (Drop.OUTSIDE, Drop.SNAPSHOT):
                self._add_to_day(day, ALL_ROWS, int(rows[code]), int(times[code]))
                if code >= FIRST_BREAK:
                    self._add_to_day(day, REASONS[Drop(code)], int(rows[code]), int(times[code]))

    def _add_to_day(self, day: int, reason: str, rows: int, nanoseconds: int) -> None:
        totals = self.days.setdefault(str(day), {}).setdefault(reason, [0, 0])
        totals[0] += rows
        totals[1] += nanoseconds

    def count_minutes(self, times: Int[np.ndarray, " rows"]) -> None:
        """Enter rows by their times, which are in UTC and in order."""
        minutes = times // MINUTE
        firsts = np.flatnonzero(np.diff(minutes, prepend=-1))
        rows = np.diff(firsts, append=len(minutes))
        self.minutes += np.column_stack([minutes[firsts], rows]).tolist()

    def extend_edges(self, first: EndRow, last: EndRow) -> None:
        self.edges = [self.edges[0] if self.edges else first, last]

    def extend_span(self, first: str, last: str) -> None:
        self.span = [self.span[0] if self.span else first, last]

    @property
    def kept(self) -> int:
        """The rows so far that gave an event."""
        return self.rows - sum(self.dropped.values())

    def count(self, reason: Drop) -> int:
        return self.dropped.get(REASONS[reason], 0)


@dataclass(frozen=True)
class Account:
    """An account of the input: `rows - sum(dropped.values()) + extra == events`."""

    rows: int
    """Rows read."""
    events: int
    """Rows of the event table."""
    trades: int
    """Trades among the events, after aggregation."""
    dropped: dict[str, int]
    """Rows that gave no event, by reason."""
    extra: int = 0
    """Events beyond the first of their row: a replace is one row, but a cancel and an add."""
    hours: str = field(default="", compare=False)
    """The hours that were read, their zone, and where they came from."""

    @property
    def kept(self) -> int:
        """Rows that gave at least one event."""
        return self.rows - sum(self.dropped.values())

    def __str__(self) -> str:
        lines = [(self.rows, "rows read")]
        lines += [(-rows, reason) for reason, rows in Counter(self.dropped).most_common()]
        if self.extra:
            lines += [(self.kept, "rows kept"), (self.extra, "more events in those rows")]
        lines.append((self.events, f"events, of which {self.trades:,} trades"))
        width = max(len(f"{count:,}") for count, _ in lines)
        table = [f"{count:>{width},}  {label}" for count, label in lines]
        if self.hours:
            table.insert(0, f"Hours: {self.hours}")
        return "\n".join(table)
