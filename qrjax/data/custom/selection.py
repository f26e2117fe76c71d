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
from jaxtyping import Int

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


class Batch(NamedTuple):
    cells: Cells
    time: Int[np.ndarray, " n"]
    excluded: Int[np.ndarray, " n"]
    """The `Drop` of a row that is not continuous trading on the book, and otherwise 0."""


def chosen_rows(
    sheet: Sheet, layout: Layout, name: str, options: Options, log: SourceLog
) -> Iterator[Batch]:
    """If the options do not choose one book, it reads on in silence, so that `log` lists all."""
    columns = layout.columns
    zone: dt.tzinfo | None = ZoneInfo(layout.vendor.zone) if layout.vendor.zone else None

    def clock() -> TimeReader:
        day = date_in(name) or NO_DATE
        return TimeReader(columns["time"], columns.get("date"), options.hours, day, zone)

    # The venues of a consolidated market are all read, unless one is asked for.
    takes_all_venues = layout.vendor.is_by_venue or layout.form == Form.TRADES
    venue = None if takes_all_venues and options.publisher is None else columns.get("venue")
    unused = UnusedColumns(layout.unused)
    own: TimeReader | None = None
    for cells in sheet.select(layout.wanted, [], "a table of market data"):
        log.rows += len(cells)
        if "symbol" in columns and "suffix" in columns:
            cells = _with_suffixes(cells, columns["symbol"], columns["suffix"])
        chosen = rows_of_book(cells, columns.get("symbol"), venue, options, log)
        if not chosen.all():
            others = ~chosen
            if layout.vendor.zone and "symbol" in columns:
                # Its times of day start again with each symbol, which would read as midnight.
                index = cells.labels(columns["symbol"])[0]
                others &= index == index[others.argmax()]
            with suppress(Unreadable):
                enter_other_days(clock().read(cells.only(others)), options, log)
        log.drop(Drop.OTHER_BOOK, np.count_nonzero(~chosen))
        cells = cells.only(chosen)
        if not len(cells) or not is_one_book(log, options):
            continue

        excluded = _excluded(cells, layout.rules)
        ours = excluded != Drop.OTHER_BOOK
        log.drop(Drop.OTHER_BOOK, np.count_nonzero(~ours))
        if not ours.any():
            continue
        cells = cells.only(ours)
        excluded = excluded[ours]
        if not excluded.all():
            unused.check(cells.only(excluded == 0))
        zones = set(cells.labels(columns["zone"])[1]) - {""} if "zone" in columns else set()
        if own is None:
            if zones and not split_zone(columns["time"]).zone:
                zone = written_zone(min(zones), options.hours.tz)
            own = clock()
        time = _filled_times(own, cells) if layout.vendor.has_untimed_rows else own.read(cells)
        log.is_zoned |= own.is_zoned
        for disagreement in filter(None, map(own.disagreement, sorted(zones))):
            raise Unreadable(disagreement)
        if "nanos" in columns:
            time = time + cells.integers(columns["nanos"], missing=0)
        yield Batch(cells, time, excluded)
    if own and own.repeated_hour:
        log.notes.append(f"{own.repeated_hour} They are taken as the first.")


def _filled_times(clock: TimeReader, cells: Cells) -> Int[np.ndarray, " n"]:
    """A row whose time is 0 takes that of the row before, or of the first that has one."""
    timed = cells.floats(clock.column.name) != 0
    if not timed.any():
        return clock.read(cells)
    return clock.read(cells.only(timed))[np.maximum(np.cumsum(timed) - 1, 0)]


def _with_suffixes(cells: Cells, symbol: str, suffix: str) -> Cells:
    """BRK and A become BRK.A, since each class of shares has a book of its own."""
    parts = []
    for name in (symbol, suffix):
        index, texts = cells.labels(name)
        parts.append(pa.array(texts).take(index))
    joined = pc.utf8_rtrim(pc.binary_join_element_wise(*parts, "."), ".")
    place = cells.table.column_names.index(symbol)
    return replace(cells, table=cells.table.set_column(place, symbol, joined))


def _excluded(cells: Cells, rules: tuple[Rule, ...]) -> Int[np.ndarray, " n"]:
    reasons = np.zeros(len(cells), np.int8)
    for rule in rules:
        holds = reasons == 0
        for name in rule.columns.split():
            index, texts = cells.labels(name)
            fits = [bool(re.fullmatch(rule.pattern, text, re.I)) for text in texts]
            holds &= np.array(fits)[index]
        reasons[holds] = rule.reason
    return reasons
