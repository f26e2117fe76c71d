"""Event tables that qrjax stored, or that a user built from another vendor's data."""

import datetime as dt
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qrjax._host.inputs.zones import time_zone
from qrjax.data.events.aggregate import DayEvents, Messages, SizeCounts, whole_days
from qrjax.data.events.feed import EMPTY
from qrjax.data.events.prices import Placeholders
from qrjax.data.files.cells import Cells, Sheet
from qrjax.data.hours import DAY, FIRST_DATE, SECOND, SILENCE, date_of, day_name
from qrjax.data.options import PRICE_UNIT, Options, parse_tick, tick_name
from qrjax.data.table import (
    ASK_QUEUES,
    BIASED,
    BIASES_KEY,
    BID_QUEUES,
    COLUMNS,
    FORMAT_KEY,
    FORMAT_VERSION,
    MES_COLUMNS,
    OPTIONAL_COLUMNS,
    Columns,
    completed,
)
from qrjax.data.tally import FIRST_BREAK, Drop, SourceLog, Unreadable
from qrjax.data.times import read_days
from qrjax.data.vendors import values
from qrjax.data.vendors.one_book import is_one_book, require_one_book, rows_of_book
from qrjax.errors import QrjaxError
from qrjax.model.events import ACTIVE_DEPTH, ASK, BID, CANCEL, CREATE, DEPTH, KINDS, TRADE

_KINDS = {text: code for code, kind in enumerate(KINDS) for text in (kind, str(code))}
_CONSTANTS = ("tick", "lot", *MES_COLUMNS)
_SYMBOLS = ("symbol", "ticker")
_QUOTES = ("bid_price", "ask_price")
_LONGEST_PATH = 1 << 59
"""The longest simulated path in nanoseconds, which is 18 years."""


class StoredRows(NamedTuple):
    """A batch of an event table's rows."""

    cells: Cells
    biases: list[str]
    """Why the rows that are marked as biased are so, if the file says."""


def stored_rows(sheet: Sheet) -> Iterator[StoredRows]:
    """Read an event table in batches, unless a newer qrjax wrote it."""
    version = sheet.metadata.get(FORMAT_KEY, b"1")
    if not version.isdigit() or int(version) > FORMAT_VERSION:
        raise Unreadable(
            f"is an event table of format {version.decode(errors='replace')}, newer than the "
            f"format {FORMAT_VERSION} that this qrjax reads. Upgrade qrjax."
        )
    biases = sheet.metadata.get(BIASES_KEY, b"").decode(errors="replace").splitlines()
    required = [name for name in COLUMNS if name not in OPTIONAL_COLUMNS]
    optional = [*OPTIONAL_COLUMNS, *_CONSTANTS, *_SYMBOLS, "tz", BIASED]
    for cells in sheet.select(required, optional, "an event table"):
        yield StoredRows(cells, biases)


def stored_days(
    batches: Iterable[StoredRows], options: Options, log: SourceLog
) -> Iterator[DayEvents]:
    """Check a table's events and cut them to the hours. They are not aggregated again."""
    reader = _TableReader(options, log)
    constants = reader.constants
    for day, columns, sizes in whole_days(reader.pieces(batches)):
        columns["after_gap"] = np.diff(columns.pop("stretch"), prepend=-1) != 0
        table = completed({"day": day, **columns})
        # A stated MES stands in for the sizes at its level, as if every event had that size.
        mes = [int(constants[name]) for name in MES_COLUMNS if name in constants]
        if mes:
            stated = [[[size, len(table["day"])]] for size in mes]
            sizes = SizeCounts([*stated, *sizes.levels[len(mes) :]])
        start = reader.hours.start_ns(day) if day >= FIRST_DATE else None
        yield DayEvents(table, sizes, start)

    log.lot = constants.get("lot")
    log.tick = parse_tick(constants["tick"]) if "tick" in constants else options.tick
    log.tick_is_inferred = False
    if log.tick and options.tick not in (None, log.tick):
        raise QrjaxError(
            f"The event table's prices are in ticks of {tick_name(log.tick)}, which --tick cannot "
            "change. Leave --tick out."
        )


class _TableReader:
    """What is carried from one batch of a table to the next."""

    def __init__(self, options: Options, log: SourceLog) -> None:
        self._options = options
        self._log = log
        self.hours = options.hours
        """The hours of the options, in the zone that the table states."""
        self.constants: dict[str, float] = {}
        """The value of each constant column that was met."""
        self._quotes_are_in_currency: bool | None = None
        self._placeholders = Placeholders()
        self._days_begun: set[int] = set()
        self._last_day = -1
        self._last_time = 0
        self._last_part = 0
        """The part of the window that the last row was in."""
        self._last_stretch = 0
        """The number of the last row's stretch, which rises at each gap."""

    def pieces(self, batches: Iterable[StoredRows]) -> Iterator[Messages]:
        """Yield the rows that are kept, a day's share of a batch at a time."""
        for batch in batches:
            self._log.rows += len(batch.cells)
            cells = self._choose_symbol(batch.cells)
            if len(cells) and is_one_book(self._log, self._options):
                self._note_biases(cells, batch.biases)
                self._read_constants(cells)
                yield from self._split_by_day(cells)
        require_one_book("The table holds", self._log.chosen, (), self._options)

    def _choose_symbol(self, cells: Cells) -> Cells:
        column = next((name for name in _SYMBOLS if name in cells), None)
        if column is None:
            return cells
        log = self._log
        chosen = rows_of_book(cells, column, None, self._options, log)
        log.drop(Drop.OTHER_BOOK, np.count_nonzero(~chosen))
        other_days = np.unique(_days(cells)[~chosen]).tolist()
        log.other_days = sorted({*log.other_days, *filter(_is_date, other_days)})
        return cells.only(chosen)

    def _note_biases(self, cells: Cells, causes: list[str]) -> None:
        if BIASED not in cells or not cells.integers(BIASED, missing=0).any():
            return
        found = f"comes from data that a fit refuses, as its column {BIASED} says"
        if causes:
            notes = [f"{found}. Mend that data, and save it again: {cause}" for cause in causes]
        else:
            notes = [f"{found}. Read that data again for the cause and its cure."]
        self._log.biases += [note for note in notes if note not in self._log.biases]

    def _read_constants(self, cells: Cells) -> None:
        for name in _CONSTANTS:
            if name in cells:
                column = cells.counts(name) if name in MES_COLUMNS else cells.floats(name)
                cells.require(name, (column > 0) & (column < 1e15), "a positive number")
                value = self.constants.setdefault(name, float(column[0]))
                cells.require(name, column == value, "the same value on every row")
        if "tz" in cells:
            zone = str(cells.table["tz"][0]).strip()
            self._log.tz = self._log.tz or time_zone(zone)
            cells.choices("tz", {zone.lower(): 0}, "one time zone")
            self.hours = replace(self.hours, tz=self._log.tz)

    def _quotes_in_ticks(self, cells: Cells) -> Columns:
        """If the quotes of the first rows have decimals, those of all rows are in currency."""
        if self._quotes_are_in_currency is None:
            quotes = np.nan_to_num([cells.floats(name) for name in _QUOTES])
            self._quotes_are_in_currency = bool((quotes % 1).any())
        if not self._quotes_are_in_currency:
            return {name: cells.integers(name) for name in _QUOTES}

        prices = {name: values.prices(cells, name) for name in _QUOTES}
        for name in _QUOTES:
            cells.require(name, prices[name] != EMPTY, "a price")
        if "tick" not in self.constants:
            common_step = max(int(np.gcd.reduce(list(prices.values()), axis=None)), 1)
            self.constants["tick"] = (self._options.tick or common_step) / PRICE_UNIT
        tick = parse_tick(self.constants["tick"])
        ticks = {name: np.rint(prices[name] / tick).astype(np.int64) for name in _QUOTES}
        for name in _QUOTES:
            is_on_grid = np.abs(prices[name] - ticks[name] * tick) <= tick / 10
            cells.require(name, is_on_grid, f"a multiple of the tick {tick_name(tick)}")
        return ticks

    def _split_by_day(self, cells: Cells) -> Iterator[Messages]:
        columns = _checked_columns(cells) | self._quotes_in_ticks(cells)
        days = columns.pop("day")
        time = columns["time_ns"]
        is_new_day = np.diff(days, prepend=self._last_day) != 0
        waits = np.diff(time, prepend=self._last_time)
        cells.require("time_ns", is_new_day | (waits >= 0), "a time no earlier than the row before")
        self._last_day = days[-1]
        self._last_time = time[-1]
        if "after_gap" not in cells:
            columns["after_gap"] = (waits > SILENCE) & (days >= FIRST_DATE)
        waits = np.where(is_new_day | columns["after_gap"], 0, np.minimum(waits, SILENCE))

        edges = sorted({0, *np.flatnonzero(is_new_day), len(days)})
        for start, stop in itertools.pairwise(edges):
            day = int(days[start])
            if is_new_day[start] and day in self._days_begun:
                cells.refuse("day", start, "a day that already ended", "Sort by day and time_ns.")
            if day >= FIRST_DATE and not _is_date(day):
                cells.refuse("day", start, "where a date as YYYYMMDD is expected")
            self._days_begun.add(day)
            piece = {name: column[start:stop] for name, column in columns.items()}
            yield self._keep_events(day, piece, waits[start:stop])

    def _keep_events(self, day: int, piece: Columns, waits: Int[np.ndarray, " n"]) -> Messages:
        """Drop the rows that give no event, and number the unbroken stretches of the others."""
        parts = self._window_parts(day, piece["time_ns"])
        reasons = self._reasons(day, piece, parts)
        self._log.drop_each(day, reasons, waits)

        breaks = piece.pop("after_gap") | (reasons >= FIRST_BREAK)
        breaks |= np.diff(parts, prepend=self._last_part) != 0
        piece["stretch"] = self._last_stretch + np.cumsum(breaks)
        self._last_stretch = piece["stretch"][-1]
        self._last_part = parts[-1]

        counts_for_mes = reasons < FIRST_BREAK  # as the deep rows do, which are then dropped
        sizes = SizeCounts.of(piece["level"][counts_for_mes], piece["size"][counts_for_mes])
        kept = reasons == 0
        return Messages(day, {name: column[kept] for name, column in piece.items()}, sizes)

    def _window_parts(self, day: int, time: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """Which part of the window each time is in, counted from 1, or 0 outside the window."""
        if day >= FIRST_DATE:
            self._log.count_minutes(time + self.hours.instant(date_of(day), 0))
        if day < FIRST_DATE or self.hours.is_all:
            return np.ones(len(time), int)
        self._log.extend_span(_moment_name(day, time[0]), _moment_name(day, time[-1]))
        session = self.hours.session(date_of(day))
        return session.part(time + session.midnight)

    def _reasons(
        self, day: int, piece: Columns, parts: Int[np.ndarray, " n"]
    ) -> Int[np.ndarray, " n"]:
        """Give each row its `Drop`, or 0 if it is kept."""
        is_two_sided = (piece["bid_1"] > 0) & (piece["ask_1"] > 0)
        stubs = self._placeholders.judge(
            piece["bid_price"], piece["ask_price"], is_two_sided, np.full(len(parts), day)
        )
        reasons = {
            Drop.OUTSIDE: parts == 0,
            Drop.ONE_SIDED: ~is_two_sided,
            Drop.CROSSED: piece["ask_price"] <= piece["bid_price"],
            Drop.PLACEHOLDER: stubs.is_placeholder,
            Drop.DEEP: (piece["level"] > ACTIVE_DEPTH) | (piece["size"] == 0),
        }
        return np.select(list(reasons.values()), list(reasons))


def _checked_columns(cells: Cells) -> Columns:
    """Read every column of the table but the two quotes."""
    day = _days(cells)
    time = cells.integers("time_ns")
    side = _sides(cells)
    size = cells.counts("size")
    queues = {name: cells.counts(name) for name in (*BID_QUEUES, *ASK_QUEUES)}
    kind = cells.choices("kind", _KINDS, "add, cancel, trade or create")
    level = np.select([kind == CREATE, kind == TRADE], [0, 1], cells.integers("level"))
    traded = np.where(kind == TRADE, size, 0)
    filled = cells.counts("filled") if "filled" in cells else traded
    after_gap = cells.booleans("after_gap") if "after_gap" in cells else np.zeros(len(cells), bool)

    cells.require("day", (day >= 0) & (day < 22_000_000), "a date as YYYYMMDD or a path's index")
    longest = np.where(day >= FIRST_DATE, 2 * DAY, _LONGEST_PATH)
    cells.require("time_ns", np.abs(time) < longest, "nanoseconds since the day's midnight")
    cells.require("level", (level >= 1) | (kind == CREATE), "a level of 1 or more")
    # A simulated cancel has no shares if its queue is empty, or holds only a strategy's own orders.
    cells.require("size", (size > 0) | (kind == CANCEL), "a positive number of shares")
    cells.require("filled", filled <= traded, "at most the size of a trade")
    return {
        "day": day,
        "time_ns": time,
        "kind": kind,
        "side": side,
        "level": np.minimum(level, DEPTH + 1).astype(np.int8),
        "size": size,
        "filled": filled,
        "after_gap": after_gap,
        **queues,
    }


def _days(cells: Cells) -> Int[np.ndarray, " n"]:
    first = str(cells.table["day"][0]).strip()
    is_written_as_date = re.match(r"\d+([-/]|\.\d+\.)", first)
    return read_days(cells, "day") if is_written_as_date else cells.integers("day")


def _sides(cells: Cells) -> Int[np.ndarray, " n"]:
    expected = "-1 (bid) or 1 (ask)"
    if str(cells.table["side"][0]).strip().isalpha():
        return cells.choices("side", {"bid": BID, "ask": ASK}, f"the resting queue, {expected},")
    sides = cells.integers("side")
    cells.require("side", np.abs(sides) == 1, expected)
    return sides


def _is_date(day: int) -> bool:
    try:
        date_of(day)
    except ValueError:
        return False
    return True


def _moment_name(day: int, time_ns: int) -> str:
    return f"{day_name(day)} {dt.timedelta(seconds=int(time_ns) // SECOND)}"
