"""The times of a whole small table, which unlike a feed's may come in any order."""

import datetime as dt
import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Int

from qrjax._host.inputs.zones import split_zone, written_zone
from qrjax.data.files.cells import Cells
from qrjax.data.hours import DAY, HOUR, MINUTE, SECOND, Hours
from qrjax.data.tally import Unreadable
from qrjax.data.times import (
    NO_DATE,
    Kind,
    Nanoseconds,
    TimeColumn,
    TimeReader,
    Written,
    date_in,
    read_days,
    zone_in_headers,
)
from qrjax.data.user_tables.columns import DATE, TIME, ZONE, Column, TableKind
from qrjax.data.user_tables.small_tables import SmallTable, Values, naming
from qrjax.errors import warn

_CLOCK = re.compile(r"(?!.*day).*\d:\d\d.*")
"""Matches text with a time of day, but not pandas' duration 0 days 00:10:00."""
_LONG_NUMBER = re.compile(r"\d{4,}([.,]\d+)?")
_ROUNDED = re.compile(r"\d[.,]\d{1,8}[eE]\+?(0?9|1\d)")
"""Matches what a spreadsheet leaves of a time since 1970, as in 1.70956E+12."""
_OFFSET_AT_THE_END = re.compile(r"\d:\d\d.*?([-+]\d\d?(:?\d\d)?)$")
_SPREADSHEET_DATE = re.compile(r"[345]\d{4}([.,]\d+)?")
"""Matches a moment from 1982 to 2064 as a spreadsheet counts it, in days from the end of 1899."""
_STEADY_CLOCK = Hours.parse("all", "UTC")
"""A clock that never changes, for times of which only the differences count."""


@dataclass(frozen=True, eq=False)
class TableTimes:
    """A column of times, with any dates beside it."""

    label: str
    """The table's name, with which messages begin."""
    cells: Cells
    """The column of times, and then that of dates if there is one."""
    written: Nanoseconds
    """The times as their cells give them, counted as `kind` says."""
    kind: Kind
    has_unit: bool
    """Whether the header or the cells name the unit of the numbers."""
    day: dt.date | None = None
    """The date of times of day that have no column of dates."""
    zone: dt.tzinfo | None = None
    """The zone of times that name none."""

    @classmethod
    def of(cls, table: SmallTable, column: Column = TIME) -> "TableTimes":
        """Read a column of a table, with its dates if those can be read."""
        texts = table.texts(column)
        factor = table.factor(column)
        is_clock = date_in(texts[0]) or all(":" in text for text in texts if text)
        if _CLOCK.fullmatch(texts[0]) and is_clock:
            values = pa.array(texts)
            unit = None
        elif all(map(_LONG_NUMBER.fullmatch, texts)) and (factor or 1) <= 1:
            values = pa.array(texts)  # as text, they keep every digit and any zero in front
            unit = round(factor * SECOND) if factor else None
        else:  # with units in its cells, or with marks that the other columns must explain
            values = pa.array(table.numbers(column))
            is_rounded = np.array([bool(_ROUNDED.fullmatch(text)) for text in texts])
            problem = "which has lost its last digits. Save the times in full."
            table.require(column, ~is_rounded, problem)
            are_bare = re.fullmatch(r"[\d.,e+]*", "".join(texts))
            unit = None if are_bare and not factor else SECOND

        columns = {table.header(column): values}
        if DATE in table and table.header(DATE) != table.header(column):
            name = table.header(DATE).lower()
            dates = pa.array(table.texts(DATE))
            with suppress(Unreadable):  # a caller that needs them sees that `is_dated` is false
                read_days(Cells(pa.table({name: dates}), table.where), name)
                columns[name] = dates
        return cls._read(table.label, Cells(pa.table(columns), table.where), unit)

    @classmethod
    def of_index(cls, label: str, index: pd.Index) -> "TableTimes":
        """Read the index of a Series, whose name may hold a unit or a zone."""
        name = str(index.name)
        match = TIME.match(name)
        has_unit = match and match.unit and TIME.knows(match.unit)
        is_of_times = index.dtype.kind in "Mm"
        is_of_bare_numbers = index.dtype.kind in "iuf" and not has_unit
        if is_of_times or is_of_bare_numbers:
            column = {str(index.name or "time"): pa.array(index, from_pandas=True)}
            return cls._read(label, Cells(pa.table(column), "row {}".format), unit=None)
        header = name if has_unit else f"time {split_zone(name).zone}".strip()
        texts = [str(time) for time in index]
        return cls.of(SmallTable({header: texts}, TableKind(required=(TIME,)), label))

    @classmethod
    def _read(cls, label: str, cells: Cells, unit: int | None) -> "TableTimes":
        column = TimeColumn(cells.table.column_names[0], unit)
        with naming(label):
            written = column.read(cells)
            if column.may_be_a_count:
                fix = "Write times of day as in 09:30:00, or name the unit, as in time_ms."
                cells.refuse(column.name, 0, "which may be HHMMSS or a count", fix)
        times = cls(label, cells, written.ns, written.kind, has_unit=unit is not None)
        if times._date_column:  # beside a date, numbers count from its midnight
            return times.from_midnight() or times
        return times

    @property
    def is_dated(self) -> bool:
        if self.kind == Kind.TIME_OF_DAY:
            return bool(self._date_column or self.day)
        return self.kind != Kind.COUNT

    @property
    def begins_at_zero(self) -> bool:
        """Whether times of day begin in the first hour, as those that count from a start do."""
        first = self.instants(_STEADY_CLOCK).argmin()
        return bool(self.written[first] < HOUR)

    def on(self, day: dt.date | None) -> "TableTimes":
        """Put times of day on that date, unless they have their own."""
        if self.kind == Kind.TIME_OF_DAY and not self.is_dated:
            return replace(self, day=day)
        return self

    def in_zone(self, zone: dt.tzinfo | None) -> "TableTimes":
        """Read the times that name no zone in this one."""
        return replace(self, zone=zone)

    def in_zone_of(self, table: SmallTable, usual: str) -> "TableTimes":
        """Read them in the zone that a column of their table names, if it has one."""
        if not any(table.labels(ZONE)) or self.kind == Kind.INSTANT:
            return self
        table.require_one(ZONE, "Write the times in one zone, or with their offsets.")
        names = table.texts(ZONE)
        row = next(row for row, name in enumerate(names) if name)
        zone = written_zone(names[row], usual)
        if not zone:
            table.refuse(ZONE, row, "where a time zone such as America/Chicago is expected.")
        return self.in_zone(zone)

    def own_zone(self, usual: str) -> dt.tzinfo | None:
        """Give the zone in which they are written, if they tell it. Numbers since 1970 are UTC."""
        if self.kind == Kind.INSTANT:
            offset = _OFFSET_AT_THE_END.search(str(self.cells.table[0][0]).strip())
            zone = written_zone(f"UTC{offset[1]}", usual) if offset else None
            return zone or dt.UTC
        if self.zone:
            return self.zone
        named = zone_in_headers(self._time_column, self._date_column)
        return written_zone(named, usual) if named else None

    def from_midnight(self) -> "TableTimes | None":
        """Take plain numbers for times of day, or give None if they cannot be."""
        if self.kind == Kind.COUNT and self.written.min() >= HOUR and self.written.max() <= DAY:
            return replace(self, kind=Kind.TIME_OF_DAY)
        return None

    def instants(self, hours: Hours, day: dt.date = NO_DATE, *, guess: bool = True) -> Nanoseconds:
        """Give each row's UTC nanoseconds. Times without a date begin on `day`.

        A time in an hour that the clocks repeat may be unclear. With `guess` it is taken as the
        first, with a warning, and without it is refused.
        """
        day = self.day or day
        order = self._forward_order()
        steps_back = np.flatnonzero(np.diff(self.written[order]) < 0)
        is_time_of_day = self.kind == Kind.TIME_OF_DAY
        if is_time_of_day and len(steps_back) > 1 and not self._date_column:
            order = np.argsort(self.written, kind="stable")  # no step of such rows is a midnight

        cells = self.cells.take(order)
        written = self.written[order]
        reader = TimeReader(self._time_column, self._date_column, hours, day, self.zone)
        with naming(self.label):
            instants = reader.settle(cells, Written(written, self.kind))
            if is_time_of_day and len(steps_back) == 1:
                row = int(steps_back[0]) + 1
                self._check_step_back(
                    cells,
                    row,
                    length=instants[row - 1] - instants[row],
                    lands_at=written[row],
                    has_date=self.is_dated or day != NO_DATE,
                )
            if reader.repeated_hour and not guess:
                raise Unreadable(reader.repeated_hour)
        if reader.repeated_hour:
            warn(f"{self.label} {reader.repeated_hour} They are taken as the first.")
        return instants[np.argsort(order)]

    def from_start(self) -> Values:
        """Give seconds. Timestamps count from the earliest, and so do times of day after 01:00."""
        self._refuse_spreadsheet_days()
        if self.kind == Kind.COUNT:
            return self.written / SECOND
        instants = self.instants(_STEADY_CLOCK)
        first = int(instants.argmin())
        elapsed = instants - instants[first]
        if self.kind == Kind.TIME_OF_DAY:
            if self.begins_at_zero:
                return (elapsed + self.written[first]) / SECOND
            warn(f"{self.label} has times of day. They count from {self.cells.table[0][first]}.")
        is_late = elapsed >= DAY
        if is_late.any():
            row = int(is_late.argmax())
            problem = "a day or more after the first"
            with naming(self.label):
                self.cells.refuse(self._time_column, row, problem, "Keep to one day.")
        return elapsed / SECOND

    @property
    def _time_column(self) -> str:
        return self.cells.table.column_names[0]

    @property
    def _date_column(self) -> str | None:
        names = self.cells.table.column_names
        return names[1] if len(names) > 1 else None

    def _refuse_spreadsheet_days(self) -> None:
        """A spreadsheet counts in days. Read as seconds, its times would all come in one moment."""
        numbers = self.written / SECOND
        is_a_date = _SPREADSHEET_DATE.fullmatch(str(self.cells.table[0][0]))
        is_a_moment = np.ptp(numbers) < 7 and (numbers % 1).any()  # as days, they span a week
        are_stated_seconds = self.has_unit and self.kind == Kind.TIME_OF_DAY  # beside a date
        is_bare_count = self.kind == Kind.COUNT and not self.has_unit
        if is_a_date and is_a_moment and not are_stated_seconds:
            problem = "which looks like a spreadsheet's date"
            fix = "Write the times as in 2024-03-04 10:00:00, or in seconds from the start."
        elif is_bare_count and 0 < numbers.min() < numbers.max() < 1:
            problem = "which may be a spreadsheet's time of day"
            fix = "Write the times as in 10:00:00, or if they are seconds, name the column time_s."
        else:
            return
        with naming(self.label):
            self.cells.refuse(self._time_column, 0, problem, fix)

    def _forward_order(self) -> Int[np.ndarray, " rows"]:
        """The rows as they stand, or in reverse if the table has its latest row first."""
        steps = np.diff(self.written)
        if self.kind == Kind.TIME_OF_DAY:  # from 23:59 to 00:01 is a step forward
            steps = (steps + DAY // 2) % DAY - DAY // 2
        rows = np.arange(len(self.written))
        return rows[::-1] if np.sum(steps < 0) > np.sum(steps > 0) else rows

    def _check_step_back(
        self, cells: Cells, row: int, *, length: int, lands_at: int, has_date: bool
    ) -> None:
        """Times of day that are in order but for one step have a fault that sorting would hide."""
        if length > 4 * HOUR:
            fix = "Write times of day on the 24-hour clock, or with their dates."
            cells.refuse(self._time_column, row, "hours before the row above", fix)
        is_at_night = (lands_at + HOUR) % DAY < 5 * HOUR  # clocks change from 23:00 to 04:00
        if MINUTE < length <= HOUR and is_at_night and not has_date:
            problem = "which steps back, as where the clocks repeat an hour"
            cells.refuse(self._time_column, row, problem, "Write the times with their dates.")


def seconds_from_first(label: str, stamps: np.ndarray) -> Values:
    """Count an array of timestamps in seconds from the earliest."""
    times = TableTimes.of_index(label, pd.Index(stamps.ravel(), dtype=object))
    instants = times.instants(_STEADY_CLOCK)
    return ((instants - instants.min()) / SECOND).reshape(stamps.shape)
