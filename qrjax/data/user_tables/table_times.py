"""The times of a whole table, which unlike a feed's may come in any order."""

import copy
import datetime as dt
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from qrjax._host.inputs.zones import split_zone, written_zone
from qrjax.data.files.cells import Cells
from qrjax.data.hours import DAY, HOUR, SECOND, Hours
from qrjax.data.instants import NO_DATE, TimeReader
from qrjax.data.tally import Unreadable
from qrjax.data.time_forms import Kind, Nanoseconds, TimeColumn, Written, date_in, dates
from qrjax.data.user_tables.columns import DATE, TIME, ZONE, Column, TableKind
from qrjax.data.user_tables.small_tables import SmallTable, Values
from qrjax.errors import QrjaxError, warn

_CLOCK = re.compile(r"(?!.*day).*\d:\d\d.*")
_LONG_NUMBER = re.compile(r"\d{4,}([.,]\d+)?")
_ROUNDED = re.compile(r"\d[.,]\d{1,8}[eE]\+?(0?9|1\d)")
_OFFSET = re.compile(r".*\d:\d\d.*?(Z|UTC|GMT|[-+]\d\d?(:?\d\d)?)", re.I)
_ANY_ZONE = Hours.parse("all", "UTC")


class TableTimes:
    """A column of times, with any dates beside it. Messages begin with `label`."""

    def __init__(self, label: str, cells: Cells, unit: int | None = None) -> None:
        self.label, self._cells = label, cells
        self.day: dt.date | None = None
        self._zone: dt.tzinfo | None = None
        self.has_unit = unit is not None
        self._name: str = cells.table.column_names[0]
        self._date: str | None = [*cells.table.column_names, None][1]
        with self._named():
            self.written, kind = (column := TimeColumn(self._name, unit))(cells)
        if column.is_guessed:
            warn(
                f"{label} has times such as {cells.table[0][0]}, which are read as HHMMSS. If "
                "they are not, name their unit, as in time_ms."
            )
        self.kind = (
            Kind.TIME_OF_DAY if self._date and kind == Kind.COUNT and self._is_of_a_day else kind
        )
        self.is_dated = kind in (Kind.INSTANT, Kind.LOCAL) or bool(
            self._date and self.kind != Kind.COUNT
        )

    @classmethod
    def of(
        cls, table: SmallTable, column: Column = TIME, date: Column | None = DATE
    ) -> "TableTimes":
        texts = table.texts(column)
        name = table.header(column)
        seconds = table.factor(column)
        unit = None
        is_timed = date_in(texts[0]) or all(":" in text for text in texts if text)
        if _CLOCK.fullmatch(texts[0]) and is_timed:
            values = pa.array(texts)
        elif all(map(_LONG_NUMBER.fullmatch, texts)) and (seconds or 1) <= 1:
            values = pa.array(texts)
            unit = round(seconds * SECOND) if seconds else None
        else:  # with units in its cells, or with marks that the other columns must explain
            values = pa.array(table.numbers(column))
            rounded = np.array([bool(_ROUNDED.fullmatch(text)) for text in texts])
            table.require(
                column, ~rounded, "which has lost its last digits. Save the times in full."
            )
            unit = SECOND if seconds or not re.fullmatch(r"[\d.,e+]*", "".join(texts)) else None
        columns = {name: values}
        if date and date in table and table.header(date) != name:
            days = Cells(pa.table({table.header(date).lower(): table.texts(date)}), table.where)
            with suppress(Unreadable):
                dates(days, days.table.column_names[0])
                columns |= {days.table.column_names[0]: days.table[0]}
        return cls(table.label, Cells(pa.table(columns), table.where), unit)

    @classmethod
    def of_index(cls, label: str, index: pd.Index) -> "TableTimes":
        name = str(index.name)
        match = TIME.match(name)
        has_unit = match and match.unit and TIME.knows(match.unit)
        if index.dtype.kind not in "Mmiuf" or (index.dtype.kind in "iuf" and has_unit):
            bare = f"time {split_zone(name)[1]}".strip()
            texts = {name if has_unit else bare: [str(x) for x in index]}
            return cls.of(SmallTable(texts, TableKind((TIME,)), label))
        cells = Cells(
            pa.table({str(index.name or "time"): pa.array(index, from_pandas=True)}),
            "row {}".format,
        )
        return cls(label, cells)

    def on(self, day: dt.date | None) -> "TableTimes":
        """Times of day on that date, unless they have their own."""
        if self.kind == Kind.TIME_OF_DAY and not self.is_dated and day:
            self.day, self.is_dated = day, True
        return self

    def in_zone(self, zone: dt.tzinfo | None) -> "TableTimes":
        """With that zone for the times that have none."""
        times = copy.copy(self)
        times._zone = zone
        return times

    def in_zone_of(self, table: SmallTable, usual: str) -> "TableTimes":
        """With the zone that a column of their table names, if it has one."""
        if not any(table.labels(ZONE)) or self.kind == Kind.INSTANT:
            return self
        table.require_one(ZONE, "Write the times in one zone, or with their offsets.")
        row = next(n for n, text in enumerate(table.texts(ZONE)) if text)
        if not (zone := written_zone(table.texts(ZONE)[row], usual)):
            table.refuse(ZONE, row, "where a time zone such as America/Chicago is expected.")
        return self.in_zone(zone)

    def own_zone(self, usual: str) -> dt.tzinfo | None:
        """The zone in which they are written, if they tell it. Numbers since 1970 are in UTC."""
        if self.kind != Kind.INSTANT:
            named = split_zone(self._name)[1] or split_zone(self._date or "")[1]
            return self._zone or (written_zone(named, usual) if named else None)
        offset = _OFFSET.fullmatch(str(self._cells.table[0][0]).strip())
        return (written_zone(f"UTC{offset[1]}", usual) if offset else None) or dt.UTC

    def from_midnight(self) -> "TableTimes | None":
        """Plain numbers as times of day, if they can be."""
        if self.kind != Kind.COUNT or not self._is_of_a_day:
            return None
        times = copy.copy(self)
        times.kind = Kind.TIME_OF_DAY
        return times

    @property
    def begins_at_zero(self) -> bool:
        """Whether times of day begin in the first hour, as those that count from a start do."""
        ns = self.instants(_ANY_ZONE)
        return bool(self.written[ns.argmin()] < HOUR)

    @property
    def _is_of_a_day(self) -> bool:
        return bool(self.written.min() >= HOUR and self.written.max() <= DAY)

    def instants(self, hours: Hours, day: dt.date = NO_DATE, *, guess: bool = True) -> Nanoseconds:
        """Times without a date begin on `day`. An unclear one needs leave to `guess`."""
        steps, day = np.diff(self.written), self.day or day
        if self.kind == Kind.TIME_OF_DAY:
            steps = (steps + DAY // 2) % DAY - DAY // 2
        order = np.arange(len(self.written))[:: -1 if np.sum(steps < 0) > np.sum(steps > 0) else 1]
        backs = np.flatnonzero(np.diff(self.written[order]) < 0)
        if len(backs) > 1 and self.kind == Kind.TIME_OF_DAY and not self._date:
            order = np.argsort(self.written, kind="stable")  # so no step can be a midnight
        cells = self._cells.take(order)
        clock = TimeReader(self._name, self._date, hours, day, self._zone)
        with self._named():
            found = clock(cells, Written(self.written[order], self.kind))
            if self.kind == Kind.TIME_OF_DAY and len(backs) == 1:
                row, has_date = int(backs[0]) + 1, self.is_dated or day != NO_DATE
                self._check_step(
                    cells, row, found[row - 1] - found[row], self.written[order[row]], has_date
                )
            if clock.unclear and not guess:
                raise Unreadable(clock.repeated_hour)
        if clock.unclear:
            warn(f"{self.label} {clock.repeated_hour} They are taken as the first.")
        return found[np.argsort(order)]

    def _check_step(self, cells: Cells, row: int, back: int, to: int, has_date: bool) -> None:
        """Times that are in order but for one step `back` have a fault that sorting would hide."""
        if back > 4 * HOUR:
            fix = "Write times of day on the 24-hour clock, or with their dates."
            cells.refuse(self._name, row, "hours before the row above", fix)
        if not has_date and HOUR // 60 < back <= HOUR and (to + HOUR) % DAY < 5 * HOUR:
            problem = "which steps back, as where the clocks repeat an hour"
            cells.refuse(self._name, row, problem, "Write the times with their dates.")

    def from_start(self) -> Values:
        """In seconds. Timestamps count from the earliest, and so do times of day after 01:00."""
        if self.kind == Kind.COUNT:
            return self.written / SECOND
        ns = self.instants(_ANY_ZONE)
        first, is_of_day = int(ns.argmin()), self.kind == Kind.TIME_OF_DAY
        if is_of_day and self.begins_at_zero:
            return (ns - ns[first] + self.written[first]) / SECOND
        if is_of_day:
            warn(f"{self.label} has times of day. They count from {self._cells.table[0][first]}.")
        with self._named():
            if (late := ns - ns[first] >= DAY).any():
                problem = "a day or more after the first"
                self._cells.refuse(self._name, int(late.argmax()), problem, "Keep to one day.")
        return (ns - ns[first]) / SECOND

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except Unreadable as error:
            raise QrjaxError(f"{self.label} {error}") from None


def seconds_from_first(label: str, stamps: np.ndarray) -> Values:
    instants = TableTimes.of_index(label, pd.Index(stamps.ravel(), dtype=object)).instants(
        _ANY_ZONE
    )
    return ((instants - instants.min()) / SECOND).reshape(stamps.shape)
