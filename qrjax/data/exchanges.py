"""When exchanges trade continuously, by the calendars of `exchange_calendars`."""

import datetime as dt
import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qrjax._host.inputs.zones import NEW_YORK

if TYPE_CHECKING:
    from exchange_calendars import ExchangeCalendar

Edges = tuple[int, ...]
"""The start and the stop of each part of a day in turn, in seconds of the clock from the midnight
of the trading date. Below 0 is the evening before."""

_DAY = 86_400
_US_SESSION = (34_200, 57_600)
_KNOWN_YEAR = 2024
"""Every calendar covers it."""

_OF_ZONE = {
    NEW_YORK: "XNYS",
    "Africa/Johannesburg": "XJSE",
    "America/Chicago": "CMES",
    "America/Mexico_City": "XMEX",
    "America/Toronto": "XTSE",
    "Asia/Hong_Kong": "XHKG",
    "Asia/Kolkata": "XBOM",
    "Asia/Seoul": "XKRX",
    "Asia/Shanghai": "XSHG",
    "Asia/Singapore": "XSES",
    "Asia/Taipei": "XTAI",
    "Asia/Tokyo": "XTKS",
    "Australia/Sydney": "XASX",
    "Europe/Amsterdam": "XAMS",
    "Europe/Berlin": "XETR",
    "Europe/Brussels": "XBRU",
    "Europe/Copenhagen": "XCSE",
    "Europe/Helsinki": "XHEL",
    "Europe/Lisbon": "XLIS",
    "Europe/London": "XLON",
    "Europe/Madrid": "XMAD",
    "Europe/Oslo": "XOSL",
    "Europe/Paris": "XPAR",
    "Europe/Rome": "XMIL",
    "Europe/Stockholm": "XSTO",
    "Europe/Vienna": "XWBO",
    "Europe/Warsaw": "XWAR",
    "Europe/Zurich": "XSWX",
}

_CLOSING_CALLS = {
    "XCSE": (5, dt.date.min),
    "XHEL": (5, dt.date.min),
    "XJSE": (10, dt.date.min),
    "XKRX": (10, dt.date.min),
    "XSHG": (3, dt.date(2018, 8, 20)),
    "XSTO": (5, dt.date.min),
    "XSWX": (10, dt.date.min),
    "XTAI": (5, dt.date.min),
    "XTKS": (5, dt.date(2024, 11, 5)),
    "XWAR": (10, dt.date.min),
}
"""The calendar's session of these ends with a call auction: its minutes, and its first date."""


@dataclass(frozen=True)
class Exchange:
    """One calendar. It is slow to load, so that of US stocks is asked only near a half day."""

    name: str
    """In `exchange_calendars`, where it is mostly a MIC."""

    @property
    def tz(self) -> str:
        return NEW_YORK if self == US_STOCKS else str(_calendar(self.name, _KNOWN_YEAR).tz)

    def regular(self, date: dt.date | None = None) -> Edges:
        """The continuous session of a full day at the time of `date`, or else of today."""
        if self == US_STOCKS:
            return _US_SESSION
        date = date or dt.date.max
        calendar = _calendar(self.name, _KNOWN_YEAR)
        edges = [_in_force(calendar.open_times, date, calendar.open_offset)]
        if calendar.break_start_times:
            edges.append(_in_force(calendar.break_start_times, date))
            edges.append(_in_force(calendar.break_end_times, date))
        edges.append(_in_force(calendar.close_times, date, calendar.close_offset))
        return self._before_the_call([edge for edge in edges if edge is not None], date)

    def on(self, date: dt.date) -> Edges:
        """The continuous session of one date, which may be a half day."""
        regular = self.regular(date)
        if self == US_STOCKS and not may_close_early(date):
            return regular
        try:
            schedule = _calendar(self.name, date.year).schedule
        except ValueError:  # the calendar does not reach that year
            return regular
        midnight = pd.Timestamp(date)
        if midnight not in schedule.index:
            # Rows by day on a holiday are of a special session. A session over midnight has no
            # such days, but its exchange takes orders on the afternoon before it reopens.
            return (0, 0) if regular[0] < 0 else regular
        times = schedule.loc[midnight, ["open", "break_start", "break_end", "close"]].dropna()
        clocks = [time.tz_convert(self.tz).tz_localize(None) for time in times]
        edges = [int((clock - midnight).total_seconds()) for clock in clocks]
        return self._before_the_call(edges, date)

    def closes_early(self, date: dt.date) -> bool:
        return self.on(date)[-1] < self.regular(date)[-1]

    def _before_the_call(self, edges: list[int], date: dt.date) -> Edges:
        minutes, since = _CLOSING_CALLS.get(self.name, (0, dt.date.min))
        close = edges[-1] - 60 * minutes if date >= since else edges[-1]
        return between(tuple(edges), edges[0], close)


US_STOCKS = Exchange("XNYS")


def exchange_of_zone(tz: str) -> Exchange | None:
    """The main exchange of a time zone, which data that names no venue may be from."""
    return Exchange(_OF_ZONE[tz]) if tz in _OF_ZONE else None


def between(edges: Edges, start: int, stop: int) -> Edges:
    """What is left of the parts from `start` to `stop`. If nothing is, one part of no length."""
    parts = np.clip(edges, start, max(start, stop)).reshape(-1, 2)
    left = parts[parts[:, 0] < parts[:, 1]]
    return tuple(left.ravel().tolist()) or (start, start)


def may_close_early(date: dt.date) -> bool:
    """Whether `date` is near 4 July, Thanksgiving or Christmas, when US stocks have half days."""
    month_day = date.month * 100 + date.day
    return 702 <= month_day <= 705 or 1123 <= month_day <= 1129 or month_day >= 1223


@functools.cache
def _calendar(name: str, year: int) -> "ExchangeCalendar":
    import exchange_calendars

    return exchange_calendars.get_calendar(name, start=f"{year}-01-01", end=f"{year}-12-31")


def _in_force(
    history: tuple[tuple[pd.Timestamp | None, dt.time | None], ...], date: dt.date, days: int = 0
) -> int | None:
    """From a calendar's times, each with the date from which it held. `days` are added to it."""
    time = [time for since, time in history if since is None or since.date() <= date][-1]
    return None if time is None else days * _DAY + 3600 * time.hour + 60 * time.minute
