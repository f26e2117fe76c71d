"""The rows of a table that are of the chosen book, their times, and which of them count."""

import datetime as dt
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from qrjax._host.inputs.zones import split_zone, written_zone
from qrjax.data.custom.layout import Layout
from qrjax.data.custom.unused_columns import UnusedColumns
from qrjax.data.custom.vendor_layouts import Rule
from qrjax.data.events.feed import Form
from qrjax.data.files.cells import Cells, Sheet
from qrjax.data.options import Options
from qrjax.data.tally import Drop, SourceLog, Unreadable
from qrjax.data.times import NO_DATE, TimeReader, date_in
from qrjax.data.vendors.one_book import enter_other_days, is_one_book, rows_of_book


class ChosenRows(NamedTuple):
    cells: Cells
    time: Int[np.ndarray, " n"]
    """UTC nanoseconds."""
    excluded: Int[np.ndarray, " n"]
    """The `Drop` of a row that is not continuous trading on the book, and otherwise 0."""


def choose_rows(
    sheet: Sheet, layout: Layout, name: str, options: Options, log: SourceLog
) -> Iterator[ChosenRows]:
    """Yield the chosen book's rows in batches. `name` is the table's, and may hold its date.

    If the options do not choose one book, it reads on without yielding, so that `log` lists all.
    """
    columns = layout.columns
    # The venues of a consolidated market are all read, unless one is asked for.
    has_all_venues = layout.vendor.is_by_venue or layout.form == Form.TRADES
    venue = None if has_all_venues and options.publisher is None else columns.get("venue")
    unused = UnusedColumns(layout.unused)
    clock = _Clock(layout, name, options)

    for cells in sheet.select(layout.wanted, [], "a table of market data"):
        log.rows += len(cells)
        if "symbol" in columns and "suffix" in columns:
            cells = _with_suffixes(cells, columns["symbol"], columns["suffix"])
        chosen = rows_of_book(cells, columns.get("symbol"), venue, options, log)
        if not chosen.all():
            with suppress(Unreadable):  # a fault in another book's rows does not matter
                enter_other_days(clock.read_others(cells, ~chosen), options, log)
        log.drop(Drop.OTHER_BOOK, np.count_nonzero(~chosen))
        cells = cells.only(chosen)
        if not len(cells) or not is_one_book(log, options):
            continue

        excluded = _apply_rules(cells, layout.rules)
        is_ours = excluded != Drop.OTHER_BOOK
        log.drop(Drop.OTHER_BOOK, np.count_nonzero(~is_ours))
        if not is_ours.any():
            continue
        cells = cells.only(is_ours)
        excluded = excluded[is_ours]
        if not excluded.all():
            unused.check(cells.only(excluded == 0))
        yield ChosenRows(cells, clock.read(cells, log), excluded)
    clock.report(log)


class _Clock:
    """Reads a table's times from the columns of its layout, batch after batch."""

    def __init__(self, layout: Layout, name: str, options: Options) -> None:
        self._columns = layout.columns
        self._vendor = layout.vendor
        self._hours = options.hours
        self._day = date_in(name) or NO_DATE
        self._zone: dt.tzinfo | None = ZoneInfo(layout.vendor.zone) if layout.vendor.zone else None
        self._reader: TimeReader | None = None
        """The reader of the chosen book's times, which remembers the last of them."""

    def read(self, cells: Cells, log: SourceLog) -> Int[np.ndarray, " n"]:
        zones = []
        if "zone" in self._columns:
            _, texts = cells.labels(self._columns["zone"])
            zones = sorted(set(texts) - {""})
        if self._reader is None:
            if zones and not split_zone(self._columns["time"]).zone:
                self._zone = written_zone(zones[0], self._hours.tz)
            self._reader = self._new_reader()

        if self._vendor.has_untimed_rows:
            time = _fill_untimed(self._reader, cells)
        else:
            time = self._reader.read(cells)
        log.is_zoned |= self._reader.is_zoned
        for zone in zones:
            disagreement = self._reader.disagreement(zone)
            if disagreement:
                raise Unreadable(disagreement)
        if "nanos" in self._columns:
            time = time + cells.integers(self._columns["nanos"], missing=0)
        return time

    def read_others(self, cells: Cells, others: Bool[np.ndarray, " n"]) -> Int[np.ndarray, " m"]:
        """Read enough of the other books' times to know their days."""
        if self._vendor.zone and "symbol" in self._columns:
            # Its times of day start again with each symbol, which would read as midnight.
            symbol, _ = cells.labels(self._columns["symbol"])
            others = others & (symbol == symbol[others.argmax()])
        return self._new_reader().read(cells.only(others))

    def report(self, log: SourceLog) -> None:
        if self._reader and self._reader.repeated_hour:
            log.notes.append(f"{self._reader.repeated_hour} They are taken as the first.")

    def _new_reader(self) -> TimeReader:
        return TimeReader(
            time=self._columns["time"],
            date=self._columns.get("date"),
            hours=self._hours,
            day=self._day,
            zone=self._zone,
        )


def _fill_untimed(reader: TimeReader, cells: Cells) -> Int[np.ndarray, " n"]:
    """A row whose time is 0 takes that of the row before, or of the first that has one."""
    is_timed = cells.floats(reader.column.name) != 0
    if not is_timed.any():
        return reader.read(cells)
    last_timed = np.maximum(np.cumsum(is_timed) - 1, 0)
    return reader.read(cells.only(is_timed))[last_timed]


def _with_suffixes(cells: Cells, symbol: str, suffix: str) -> Cells:
    """BRK and A become BRK.A, since each class of shares has a book of its own."""
    parts = []
    for name in (symbol, suffix):
        index, texts = cells.labels(name)
        parts.append(pa.array(texts).take(index))
    joined = pc.utf8_rtrim(pc.binary_join_element_wise(*parts, "."), ".")
    place = cells.table.column_names.index(symbol)
    return replace(cells, table=cells.table.set_column(place, symbol, joined))


def _apply_rules(cells: Cells, rules: tuple[Rule, ...]) -> Int[np.ndarray, " n"]:
    """Give each row the reason of the first rule that holds for it, or 0."""
    reasons = np.zeros(len(cells), np.int8)
    for rule in rules:
        holds = reasons == 0
        for name in rule.columns.split():
            index, texts = cells.labels(name)
            fits = [bool(re.fullmatch(rule.pattern, text, re.I)) for text in texts]
            holds &= np.array(fits)[index]
        reasons[holds] = rule.reason
    return reasons
