"""Exchange time: trading dates, the window of hours, clock changes and half days."""

import datetime as dt
import functools
import re
from dataclasses import dataclass
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from jaxtyping import Bool, Int

from qrjax.errors import QrjaxError

NEW_YORK = "America/New_York"
SECOND = 10**9
FIRST_DATE = 19710101
"""A smaller `day` is no date: it counts simulated paths, or days whose date is not known."""

_HOUR, _DAY = 3600, 86400
_US_CLOSE, _CLOSING_PERIOD = 16 * _HOUR, _HOUR // 2
_TIME = r"(\d{1,2}):([0-5]\d)(?::([0-5]\d))?"


class Session(NamedTuple):
    """One trading date, with its instants in UTC nanoseconds."""

    day: int
    midnight: int
    start: int
    stop: int


@dataclass(frozen=True)
class Hours:
    """A daily window in seconds of the exchange's clock. `start` < 0 is the evening before."""

    tz: str
    start: int
    stop: int

    @classmethod
    def parse(cls, hours: str, tz: str) -> "Hours":
        try:
            ZoneInfo(tz)
        except (KeyError, ValueError, TypeError, OSError):
            raise QrjaxError(
                f"Unknown time zone {tz!r}. Give --tz a name such as {NEW_YORK} or Europe/London."
            ) from None
        text = str(hours).strip().lower()
        if text == "all":
            return cls(tz, 0, _DAY)
        if match := re.fullmatch(rf"{_TIME}\s*[-–]\s*{_TIME}", text):
            start, stop = np.reshape([int(n or 0) for n in match.groups()], (2, 3)) @ (_HOUR, 60, 1)
            if start < _DAY and stop <= _DAY and start != stop:
                stop = stop or _DAY
                return cls(tz, int(start if start < stop else start - _DAY), int(stop))
        raise QrjaxError(
            f"Cannot read the hours {hours!r}. Give --hours two different times, as in 10:00-15:30 "
            "(or 18:00-17:00 for a session over midnight), or 'all'."
        )

    @property
    def is_all(self) -> bool:
        return (self.start, self.stop) == (0, _DAY)

    def __str__(self) -> str:
        start, stop = (f"{s // _HOUR:02}:{s // 60 % 60:02}" for s in (self.start % _DAY, self.stop))
        return f"{start}-{stop} {self.tz}"

    def instant(self, date: dt.date, seconds: int) -> int:
        """UTC nanoseconds at which the wall clock reads `seconds` after the midnight of `date`."""
        midnight = dt.datetime.combine(date, dt.time(), ZoneInfo(self.tz))
        return int((midnight + dt.timedelta(seconds=seconds)).timestamp()) * SECOND

    def wall_clock(self, instant: int) -> dt.datetime:
        return dt.datetime.fromtimestamp(int(instant) // SECOND, ZoneInfo(self.tz))

    def session(self, date: dt.date) -> Session:
        """The window on `date`. On a US half day it keeps clear of the early close."""
        stop = self.stop
        if self.tz == NEW_YORK and stop <= _US_CLOSE and (close := early_close(date)):
            stop = min(stop, close - min(_US_CLOSE - stop, _CLOSING_PERIOD))
        return Session(day_of(date), *(self.instant(date, s) for s in (0, self.start, stop)))

    def locate(
        self, times: Int[np.ndarray, " n"]
    ) -> tuple[Int[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """The trading date of each of the sorted UTC `times`, and whether it is in the window."""
        days, inside = np.empty(len(times), np.int32), np.zeros(len(times), bool)
        rollover, done = min(self.start, 0), 0
        while done < len(times):
            date = (self.wall_clock(times[done]) - dt.timedelta(seconds=rollover)).date()
            session = self.session(date)
            edges = (session.start, session.stop, self.instant(date, _DAY + rollover))
            start, stop, end = np.searchsorted(times, edges)
            end = max(end, done + 1)  # a rollover may fall in an hour that the clocks repeat
            days[done:end], inside[start:stop] = session.day, True
            done = end
        return days, inside


def day_of(date: dt.date) -> int:
    return date.year * 10_000 + date.month * 100 + date.day


def date_of(day: int) -> dt.date:
    return dt.date(day // 10_000, day // 100 % 100, day % 100)


def day_name(day: int) -> str:
    return str(date_of(day)) if day >= FIRST_DATE else f"path {day}"


def may_close_early(date: dt.date) -> bool:
    """Whether `date` is near 4 July, Thanksgiving or Christmas. It spares loading the calendar."""
    month_day = day_of(date) % 10_000
    return 702 <= month_day <= 705 or 1123 <= month_day <= 1129 or month_day >= 1223


@functools.cache
def early_close(date: dt.date) -> int | None:
    """Seconds after midnight at which US stock exchanges close, if `date` is a half day."""
    if not may_close_early(date):
        return None
    from exchange_calendars.exchange_calendar_xnys import XNYSExchangeCalendar

    week = dt.timedelta(days=7)
    calendar = XNYSExchangeCalendar(start=str(date - week), end=str(date + week))
    if str(date) not in calendar.early_closes:
        return None
    close = calendar.session_close(str(date)).tz_convert(NEW_YORK)
    return close.hour * _HOUR + close.minute * 60
