"""Place a forecast's times on a recorded day.

A forecast that is shown early lets a strategy see the future. So every way to read its times is
tried, and they are refused if two ways fit the day differently.
"""

import datetime as dt
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.hours import DAY, HOUR, SECOND, Hours
from qrjax.data.times import NO_DATE, Kind, Nanoseconds
from qrjax.data.user_tables.small_tables import Values
from qrjax.data.user_tables.table_times import TableTimes
from qrjax.errors import QrjaxError

# A spreadsheet counts days from the end of 1899.
_SPREADSHEET_1970 = 25_569
_SPREADSHEET_1982 = 30_000
_SPREADSHEET_2064 = 60_000

RowNumbers = Int[np.ndarray, " n"]


class Placed(NamedTuple):
    """The rows of a forecast in order of time, up to the end of a path."""

    seconds: Values
    """The time of each from the path's start. Rows from before the start are at 0."""
    rows: RowNumbers


class Timeline(NamedTuple):
    """The moments of a record in order, on its own clock and on that of a path."""

    moments: Nanoseconds
    seconds: Values
    """The same moments from the start of a path, on which breaks and halts take no time."""
    hours: Hours | None
    """Whose clock it is, or None if `moments` are no instants but count from some start."""
    on_date: Callable[[dt.date], Nanoseconds] | None = None
    """If the record has times of day but no date, this gives its `moments` on any date."""

    @classmethod
    def of_prices(
        cls, times: TableTimes, is_kept: Bool[np.ndarray, " rows"], hours: Hours
    ) -> tuple["Timeline", RowNumbers]:
        """Return the timeline of the kept rows of a series, and those rows in order of time."""
        is_count = times.kind == Kind.COUNT
        moments = times.written if is_count else times.instants(hours)
        _check_one_day(times, moments)
        rows = np.flatnonzero(is_kept)[np.argsort(moments[is_kept], kind="stable")]
        moments = moments[rows]
        seconds = (moments - moments[:1]) / SECOND
        if is_count:
            return cls(moments, seconds, hours=None), rows
        if times.is_dated:
            return cls(moments, seconds, hours), rows
        return cls(moments, seconds, hours, lambda date: times.instants(hours, date)[rows]), rows

    def check_zones(self, prices: TableTimes, forecast: TableTimes) -> None:
        """With no zone chosen, refuse if only one of the two series has a zone and that matters."""
        hours = self.hours
        clock_times = _as_clock_times(forecast)
        if hours is None or clock_times is None or _may_count_from_start(clock_times):
            return
        price_zone = prices.own_zone(hours.tz)
        forecast_zone = forecast.own_zone(hours.tz)
        if (price_zone is None) == (forecast_zone is None):
            return
        start = hours.wall_clock(self.moments[0])
        if start.astimezone(price_zone or forecast_zone).utcoffset() == start.utcoffset():
            return  # the one zone that is given agrees with the default
        if forecast_zone:
            raise QrjaxError(
                f"The prices' times have no zone, and the forecast's are in {forecast_zone}. Give "
                "`tz`, the prices' zone: a wrong one would show the forecast hours early or late."
            )
        if self._readings_by_the_clock(clock_times.in_zone(price_zone), hours):
            raise QrjaxError(
                f"The forecast's times have no zone, and may be in {hours.tz} or in the prices' "
                f"{price_zone}. Give `tz`, their zone."
            )

    def place(self, times: TableTimes, hours: Hours) -> Placed:
        """Place a forecast's times. Those without a zone are on the clock of `hours`."""
        is_count = times.kind == Kind.COUNT
        is_bare_number = is_count and not times.has_unit
        if is_count and self._look_like_spreadsheet_dates(times.written / SECOND):
            raise QrjaxError(
                f"The forecast has times such as {times.written[0] / SECOND:.4f}, which look like "
                "a spreadsheet's dates. Write them as in 2024-03-04 10:00:00."
            )
        if is_bare_number and self._look_like_hhmm(times.written):
            raise QrjaxError(
                f"The forecast's times, such as {times.written[0] // SECOND}, may be seconds from "
                "the start or hours and minutes. Name the column time_s, or write 09:30:00."
            )

        readings = self._readings(times, hours)
        if not readings and is_count:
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
        if is_bare_number and 0 < times.written.min() < times.written.max() < SECOND:
            raise QrjaxError(
                "The forecast's times all lie between 0 and 1, as a spreadsheet's times of day do. "
                "Write them as in 10:00:00, or if they are seconds, name the column time_s."
            )
        return readings[0]

    def _readings(self, times: TableTimes, hours: Hours) -> list[Placed]:
        """Read times by the clock and as a count from the start, and return the ways that fit."""
        may_count = _may_count_from_start(times)
        if self.hours is None and not may_count:
            raise QrjaxError("The forecast has times of day and the prices do not. Use one clock.")

        readings = []
        clock_times = _as_clock_times(times)
        if self.hours is not None and clock_times is not None:
            readings = self._readings_by_the_clock(clock_times, hours)
        if len(readings) > 1:
            raise QrjaxError(
                "The forecast's times of day fit the prices on either of two dates. Give both "
                "their dates."
            )

        # If both series are written as times of day without a date, they are on one clock.
        shares_the_clock = bool(readings) and self.on_date is not None and times.kind != Kind.COUNT
        if may_count and not shares_the_clock:
            _check_one_day(times, times.written)
            since_start = np.rint(self.seconds * SECOND).astype(np.int64)
            placed = self._fit(since_start if self.hours else self.moments, times.written)
            if placed is not None:
                readings.append(placed)
        return readings

    def _readings_by_the_clock(self, times: TableTimes, hours: Hours) -> list[Placed]:
        """Whichever of the two series lacks a date is tried on those around the other's."""

        def forecast_on(date: dt.date) -> Nanoseconds:
            instants = times.instants(hours, date, guess=False)
            _check_one_day(times, instants)
            return instants

        def dates_around(instants: Nanoseconds) -> list[dt.date]:
            first = hours.wall_clock(instants.min()).date()
            return [first + dt.timedelta(days) for days in (-1, 0, 1)]

        if not times.is_dated:
            pairs = [(self.moments, forecast_on(date)) for date in dates_around(self.moments)]
        elif self.on_date:
            dated = forecast_on(NO_DATE)
            pairs = [(self.on_date(date), dated) for date in dates_around(dated)]
        else:
            pairs = [(self.moments, forecast_on(NO_DATE))]

        readings = []
        for record, forecast in pairs:
            placed = self._fit(record, forecast)
            if placed is None:
                continue
            if np.ptp(record) != np.ptp(self.moments):
                raise QrjaxError(
                    "The clocks change during the prices, which have no date. Give both their "
                    "dates."
                )
            readings.append(placed)
        return readings

    def _fit(self, record: Nanoseconds, forecast: Nanoseconds) -> Placed | None:
        """Put a forecast on a path's clock, unless it lies wholly before or after the record."""
        if forecast.min() >= record[-1] or forecast.max() < record[0]:
            return None
        rows = np.argsort(forecast, kind="stable")
        rows = rows[forecast[rows] <= record[-1]]
        # Instants since 1970 are too large for a float to hold their nanoseconds.
        seconds = np.interp(forecast[rows] - record[0], record - record[0], self.seconds)
        return Placed(seconds, rows)

    def _look_like_hhmm(self, written: Nanoseconds) -> bool:
        """Return whether numbers are all hours and minutes, and mostly within the record."""
        hour, minute = np.divmod(written / SECOND, 100)
        is_valid = (written % SECOND == 0) & (hour <= 23) & (minute <= 59)
        if self.hours is None or not is_valid.all() or not hour.any():
            return False
        start = self.hours.wall_clock(self.moments[0])
        minutes_after_start = (60 * (hour - start.hour) + minute - start.minute) % 1440
        is_within = minutes_after_start * 60 * SECOND <= np.ptp(self.moments)
        return bool(is_within.mean() > 0.5)

    def _look_like_spreadsheet_dates(self, numbers: Values) -> bool:
        """Read as seconds from midnight, a day of such dates would all come in one moment."""
        is_in_range = _SPREADSHEET_1982 < numbers.min() < _SPREADSHEET_2064
        if self.hours is None or not is_in_range or not (numbers % 1).any():
            return False
        today = self.moments[0] / DAY + _SPREADSHEET_1970
        return bool(0 < np.ptp(numbers) < 1 or np.abs(numbers - today).max() < 2)


def _as_clock_times(times: TableTimes) -> TableTimes | None:
    """Plain numbers become seconds from midnight, or None if they cannot be that."""
    return times.from_midnight() if times.kind == Kind.COUNT else times


def _may_count_from_start(times: TableTimes) -> bool:
    return times.kind == Kind.COUNT or (not times.is_dated and times.begins_at_zero)


def _check_one_day(times: TableTimes, moments: Nanoseconds) -> None:
    longest = DAY + HOUR if times.is_dated else DAY  # on one day a year the clocks go back
    if np.ptp(moments) > longest:
        raise QrjaxError(
            f"{times.label} spans {np.ptp(moments) / HOUR:,.0f} hours. Give one day, with times as "
            "timestamps or in seconds."
        )
