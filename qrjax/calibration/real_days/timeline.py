"""Where a forecast falls on a recorded day. Times that can be read in two ways are refused."""

import datetime as dt
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qrjax.data.hours import DAY, HOUR, SECOND, Hours
from qrjax.data.instants import NO_DATE
from qrjax.data.time_forms import Kind, Nanoseconds
from qrjax.data.user_tables.small_tables import Values
from qrjax.data.user_tables.table_times import TableTimes
from qrjax.errors import QrjaxError

_SPREADSHEET_1970 = 25_569
_SPREADSHEET_DAYS = (30_000, 60_000)
"""1982 to 2064, as a spreadsheet counts days."""


class Placed(NamedTuple):
    """The rows of a forecast in order, up to the end of a path. Those before its start are at 0."""

    seconds: Values
    rows: Int[np.ndarray, " n"]


class Timeline(NamedTuple):
    """The moments of a record in order, on its own clock and on that of a path."""

    moments: Nanoseconds
    seconds: Values
    """From the start of a path, on which breaks and halts take no time."""
    hours: Hours | None
    """Whose clock it is, or None if `moments` are no instants but count from some start."""
    undated: Callable[[dt.date], Nanoseconds] | None = None
    """For times of day without a date: their `moments` if they begin on a given one."""

    @classmethod
    def of(cls, times: TableTimes, kept: np.ndarray, hours: Hours) -> tuple["Timeline", np.ndarray]:
        """Of the `kept` rows of a series of prices, and those rows in order."""
        is_count = times.kind == Kind.COUNT
        moments = _within_a_day(times, times.written if is_count else times.instants(hours))
        rows = np.flatnonzero(kept)[np.argsort(moments[kept], kind="stable")]
        undated = None if is_count or times.is_dated else lambda x: times.instants(hours, x)[rows]
        seconds = (moments[rows] - moments[rows[:1]]) / SECOND
        return cls(moments[rows], seconds, None if is_count else hours, undated), rows

    def check_zones(self, prices: TableTimes, times: TableTimes) -> None:
        """With no zone chosen, refuse if only the `prices` or a forecast's `times` have one."""
        hours = self.hours
        clocked = times.from_midnight() if times.kind == Kind.COUNT else times
        if not (hours and clocked) or (not clocked.is_dated and clocked.begins_at_zero):
            return
        of_prices = prices.own_zone(hours.tz)
        of_forecast = times.own_zone(hours.tz)
        if bool(of_prices) == bool(of_forecast):
            return
        start = hours.wall_clock(self.moments[0])
        if start.astimezone(of_prices or of_forecast).utcoffset() == start.utcoffset():
            return
        if of_forecast:
            raise QrjaxError(
                f"The prices' times have no zone, and the forecast's are in {of_forecast}. Give "
                "`tz`, the prices' zone: a wrong one would show the forecast hours early or late."
            )
        if self._by_the_clock(clocked.in_zone(of_prices), hours):
            raise QrjaxError(
                f"The forecast's times have no zone, and may be in {hours.tz} or in the prices' "
                f"{of_prices}. Give `tz`, their zone."
            )

    def place(self, times: TableTimes, hours: Hours) -> Placed:
        """Times without a zone are on the clock of `hours`."""
        if times.kind == Kind.COUNT and self._are_a_spreadsheets(times.written / SECOND):
            raise QrjaxError(
                f"The forecast has times such as {times.written[0] / SECOND:.4f}, which look like "
                "a spreadsheet's dates. Write them as in 2024-03-04 10:00:00."
            )
        if times.kind == Kind.COUNT and not times.has_unit and self._reads_as_hhmm(times.written):
            raise QrjaxError(
                f"The forecast's times, such as {times.written[0] // SECOND}, may be seconds from "
                "the start or hours and minutes. Name the column time_s, or write 09:30:00."
            )
        may_count = times.kind == Kind.COUNT or (not times.is_dated and times.begins_at_zero)
        if self.hours is None and not may_count:
            raise QrjaxError("The forecast has times of day and the prices do not. Use one clock.")
        clocked = times.from_midnight() if times.kind == Kind.COUNT else times
        readings = self._by_the_clock(clocked, hours) if self.hours and clocked else []
        if len(readings) > 1:
            raise QrjaxError(
                "The forecast's times of day fit the prices on either of two dates. Give both "
                "their dates."
            )
        if may_count and not (readings and self.undated and clocked is times):
            own = self._since_start if self.hours else self.moments
            readings += self._fitting(own, _within_a_day(times, times.written))
        if not readings and times.kind == Kind.COUNT:
            raise QrjaxError(
                "No forecast falls within the prices' times. Its times are plain numbers, so "
                "seconds from the start or from midnight. Write them as in 2024-03-04 10:00:00."
            )
        if not readings:
            raise QrjaxError(
                "No forecast falls within the prices' times. Check its date, and its time zone: "
                f"times without one are read in {hours.tz}, which `tz` sets."
            )
        if not np.array_equal(readings[0].seconds, readings[-1].seconds):
            raise QrjaxError(
                "The forecast's times may be times of day or count from the start. Give both the "
                "prices and the forecast their dates."
            )
        is_fraction = times.kind == Kind.COUNT and not times.has_unit
        if is_fraction and 0 < times.written.min() < times.written.max() < SECOND:
            raise QrjaxError(
                "The forecast's times all lie between 0 and 1, as a spreadsheet's times of day do. "
                "Write them as in 10:00:00, or if they are seconds, name the column time_s."
            )
        return readings[0]

    def _reads_as_hhmm(self, written: Nanoseconds) -> bool:
        """Whether numbers are all hours and minutes, and most of them within the record."""
        hour, minute = np.divmod(written / SECOND, 100)
        if not self.hours or ((written % SECOND != 0) | (hour > 23) | (minute > 59)).any():
            return False
        start = self.hours.wall_clock(self.moments[0])
        after = (60 * (hour - start.hour) + minute - start.minute) % 1440
        return bool(hour.any() and np.mean(after * 60 * SECOND <= np.ptp(self.moments)) > 0.5)

    def _are_a_spreadsheets(self, numbers: Values) -> bool:
        """As seconds from midnight, a day of such dates would all come in one moment."""
        first, last = _SPREADSHEET_DAYS
        if not (self.hours and first < numbers.min() < last and (numbers % 1).any()):
            return False
        today = self.moments[0] / DAY + _SPREADSHEET_1970
        return bool(0 < np.ptp(numbers) < 1 or np.abs(numbers - today).max() < 2)

    @property
    def _since_start(self) -> Nanoseconds:
        return np.rint(self.seconds * SECOND).astype(np.int64)

    def _by_the_clock(self, times: TableTimes, hours: Hours) -> list[Placed]:
        """Whichever of the two lacks a date is tried on those around the other's."""

        def read(day: dt.date = NO_DATE) -> Nanoseconds:
            return _within_a_day(times, times.instants(hours, day, guess=False))

        def around(instants: Nanoseconds) -> list[dt.date]:
            first = hours.wall_clock(instants.min()).date()
            return [first + dt.timedelta(days) for days in (-1, 0, 1)]

        if not times.is_dated:
            pairs = [(self.moments, read(day)) for day in around(self.moments)]
        elif self.undated:
            pairs = [(self.undated(day), read()) for day in around(read())]
        else:
            pairs = [(self.moments, read())]
        fits = [(own, placed) for own, other in pairs for placed in self._fitting(own, other)]
        if any(np.ptp(own) != np.ptp(self.moments) for own, _ in fits):
            raise QrjaxError(
                "The clocks change during the prices, which have no date. Give both their dates."
            )
        return [placed for _, placed in fits]

    def _fitting(self, own: Nanoseconds, other: Nanoseconds) -> list[Placed]:
        """`other` on the clock of a path, unless it lies wholly before or after `own`."""
        if other.min() >= own[-1] or other.max() < own[0]:
            return []
        rows = np.argsort(other, kind="stable")[: np.sum(other <= own[-1])]
        return [Placed(np.interp(other[rows] - own[0], own - own[0], self.seconds), rows)]


def _within_a_day(times: TableTimes, ns: Nanoseconds) -> Nanoseconds:
    if np.ptp(ns) > DAY + HOUR * times.is_dated:  # the day on which the clocks go back is longer
        raise QrjaxError(
            f"{times.label} spans {np.ptp(ns) / HOUR:,.0f} hours. Give one day, with times as "
            "timestamps or in seconds."
        )
    return ns
