"""When exchanges trade continuously, by the calendars of `exchange_calendars`."""

import datetime as dt
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qrjax._host.inputs.zones import NEW_YORK

if TYPE_CHECKING:
    import pandas as pd
    from exchange_calendars import ExchangeCalendar

Edges = tuple[int, ...]
"""The start and the stop of each part of a day in turn, in seconds of the clock from the midnight
of the trading date. Below 0 is the evening before."""

_US_SESSION = (34_200, 57_600)  # 09:30 to 16:00
_KNOWN_YEAR = 2024
"""A year that every calendar covers."""

_MAIN_EXCHANGES = {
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


class _ClosingCall(NamedTuple):
    """An auction at the end of a day, which the calendar counts as part of the session."""

    minutes: int
    since: dt.date = dt.date.min


_CLOSING_CALLS = {
    "XCSE": _ClosingCall(5),
    "XHEL": _ClosingCall(5),
    "XJSE": _ClosingCall(10),
    "XKRX": _ClosingCall(10),
    "XSHG": _ClosingCall(3, since=dt.date(2018, 8, 20)),
    "XSTO": _ClosingCall(5),
    "XSWX": _ClosingCall(10),
    "XTAI": _ClosingCall(5),
    "XTKS": _ClosingCall(5, since=dt.date(2024, 11, 5)),
    "XWAR": _ClosingCall(10),
}


@dataclass(frozen=True)
class Exchange:
    """One calendar. It is slow to load, so that of US stocks is asked only near a half day."""

    name: str
    """Its name in `exchange_calendars`, which is mostly a MIC."""

    @property
    def tz(self) -> str:
        return NEW_YORK if self == US_STOCKS else str(_calendar(self.name, _KNOWN_YEAR).tz)

    def regular(self, date: dt.date = dt.date.max) -> Edges:
        """Give the continuous session of a full day at the time of `date`, or else the latest."""
        if self == US_STOCKS:
            return _US_SESSION
        calendar = _calendar(self.name, _KNOWN_YEAR)
        edges = [_time_in_force(calendar.open_times, date, days_later=calendar.open_offset)]
        if calendar.break_start_times:
            edges.append(_time_in_force(calendar.break_start_times, date))
            edges.append(_time_in_force(calendar.break_end_times, date))
        edges.append(_time_in_force(calendar.close_times, date, days_later=calendar.close_offset))
        return self._before_the_call(tuple(edge for edge in edges if edge is not None), date)

    def on(self, date: dt.date) -> Edges:
        """Give the continuous session of one date, which may be a half day."""
        regular = self.regular(date)
        if self == US_STOCKS and not may_close_early(date):
            return regular
        try:
            schedule = _calendar(self.name, date.year).schedule
        except ValueError:  # the calendar does not reach that year
            return regular
        import pandas as pd  # a study that reads no data imports this module, and needs no pandas

        midnight = pd.Timestamp(date)
        if midnight not in schedule.index:
            # Rows by day on a holiday are of a special session. A session over midnight has no
            # such days, but its exchange takes orders on the afternoon before it reopens.
            return (0, 0) if regular[0] < 0 else regular
        instants = schedule.loc[midnight, ["open", "break_start", "break_end", "close"]].dropna()
        local_times = [instant.tz_convert(self.tz).tz_localize(None) for instant in instants]
        edges = tuple(int((time - midnight).total_seconds()) for time in local_times)
        return self._before_the_call(edges, date)

    def closes_early(self, date: dt.date) -> bool:
        return self.on(date)[-1] < self.regular(date)[-1]

    def _before_the_call(self, edges: Edges, date: dt.date) -> Edges:
        close = edges[-1]
        call = _CLOSING_CALLS.get(self.name)
        if call and date >= call.since:
            close -= 60 * call.minutes
        return clip_edges(edges, edges[0], close)


US_STOCKS = Exchange("XNYS")


def exchange_of_zone(tz: str) -> Exchange | None:
    """Give the main exchange of a time zone, which data that names no venue may be from."""
    return Exchange(_MAIN_EXCHANGES[tz]) if tz in _MAIN_EXCHANGES else None


def exchange_named(name: str) -> Exchange | None:
    """Find an exchange by its MIC, or by a usual name such as LSE."""
    import exchange_calendars

    if name not in exchange_calendars.get_calendar_names():
        return None
    return Exchange(exchange_calendars.resolve_alias(name))


def clip_edges(edges: Edges, start: int, stop: int) -> Edges:
    """Keep what lies between `start` and `stop`. If nothing does, keep one part of no length.

    >>> clip_edges((9, 11, 13, 15), 10, 12)
    (10, 11)
    """
    parts = np.clip(edges, start, max(start, stop)).reshape(-1, 2)
    kept = parts[parts[:, 0] < parts[:, 1]]
    return tuple(kept.ravel().tolist()) if len(kept) else (start, start)


def may_close_early(date: dt.date) -> bool:
    """Tell whether `date` is near 4 July, Thanksgiving or Christmas, when US half days fall."""
    month_day = date.month * 100 + date.day
    return 702 <= month_day <= 705 or 1123 <= month_day <= 1129 or month_day >= 1223


@functools.cache
def _calendar(name: str, year: int) -> "ExchangeCalendar":
    import exchange_calendars

    return exchange_calendars.get_calendar(name, start=f"{year}-01-01", end=f"{year}-12-31")


def _time_in_force(
    history: "Sequence[tuple[pd.Timestamp | None, dt.time | None]]",
    date: dt.date,
    days_later: int = 0,
) -> int | None:
    """A calendar lists each time with the date from which it held. A break that ended has None."""
    times_so_far = [time for since, time in history if since is None or since.date() <= date]
    time = times_so_far[-1]
    if time is None:
        return None
    return 86_400 * days_later + 3600 * time.hour + 60 * time.minute
