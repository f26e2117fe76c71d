"""The one reader of the times of books, trades, prices, forecasts and schedules.

Zones, clock changes, midnight and trading dates are settled here, once, into UTC nanoseconds.
"""

import datetime as dt
import re
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from jaxtyping import Bool

from qrjax._host.inputs.spelling import UNITS
from qrjax._host.inputs.zones import split_zone, written_zone
from qrjax.data.files.cells import Cells
from qrjax.data.hours import DAY, HOUR, SECOND, Hours, day_of
from qrjax.data.time_forms import A_TIME, Kind, Nanoseconds, TimeColumn, Written, dates, midnights

NO_DATE = dt.date(1970, 1, 5)
"""Stands in where none is known."""

_MINUTE = 60 * SECOND
_QUARTER_HOUR = 15 * _MINUTE
_EVENING = 18 * HOUR
_TRADING_DATE = re.compile("trad|session|business")


class TimeReader:
    """Reads one table's times, batch after batch.

    A time without a zone is on the clock of `hours`, unless its header or `zone` names another.
    A time of day is on its row's date, or else on `day`.
    """

    def __init__(
        self,
        time: str,
        date: str | None,
        hours: Hours,
        day: dt.date = NO_DATE,
        zone: dt.tzinfo | None = None,
    ) -> None:
        words = re.findall(r"[^\W_]+", time.lower())
        units = [round(UNITS[word] * SECOND) for word in words if word in UNITS and word != "m"]
        self.column = TimeColumn(time, units[-1] if units and units[-1] <= SECOND else None)
        self._date, self._hours, self._day = date, hours, day_of(day)
        named = split_zone(time)[1] or split_zone(date or "")[1]
        self._zone = zone or (written_zone(named, hours.tz) if named else ZoneInfo(hours.tz))
        self._calendar = _Calendar(hours, date)
        self._last: int | None = None
        self._is_second_pass = False
        self.is_zoned = bool(zone or named)
        """Whether the times name their zone, and so need not be on the exchange's clock."""
        self.unclear = ""
        """A row in the hour that the clocks repeat, if the order does not tell which pass it is."""

    def __call__(self, cells: Cells, written: Written | None = None) -> Nanoseconds:
        """`written` is what `column` gives for these cells, if that is at hand."""
        ns, kind = written or self.column(cells)
        if kind == Kind.INSTANT:
            self.is_zoned = True
            return ns
        if kind != Kind.LOCAL:
            if (beyond := (ns < 0) | (ns > 2 * DAY)).any():
                fix = "If it counts a finer unit than seconds, name the column as in time_ms."
                cells.refuse(
                    self.column.name, int(beyond.argmax()), f"where {A_TIME} is expected", fix
                )
            days = dates(cells, self._date) if self._date else np.full(len(ns), self._day)
            ns = self._calendar.placed(cells, midnights(days), ns)
        return self._in_utc(cells, ns)

    def _in_utc(self, cells: Cells, local: Nanoseconds) -> Nanoseconds:
        if self._zone is None:
            fix = "Name it in full, as in time (Asia/Shanghai) or time (UTC+8)."
            cells.refuse(self.column.name, 0, "whose time zone cannot be told from that name", fix)
        first, second, skipped = _passes(local, self._zone)
        if skipped.any() and (skipped := skipped & self._hours.holds(first)).any():
            cells.refuse(
                self.column.name,
                int(skipped.argmax()),
                f"which does not exist in {self._zone}: the clocks go forward over it",
                "Give --tz the zone of these times.",
            )
        is_start, twice = self._last is None, first != second
        steps = np.diff(local, prepend=local[0] if self._last is None else self._last)
        self._last = int(local[-1])
        if not twice.any():
            self._is_second_pass = False
            return first
        # The second pass begins where the times step back, and lasts until the hour is over.
        backs = np.cumsum(twice & (steps < -_MINUTE)) + self._is_second_pass
        passed = backs - np.maximum.accumulate(np.where(twice, 0, backs))
        if is_start and twice[0] and not twice.all() and not passed.any():
            passed[: twice.argmin()] = 1  # it runs on into the next hour, so it was the second
        self._is_second_pass = bool(passed[-1])
        is_clear = passed.max() == 1 or not (doubtful := twice & self._hours.holds(first)).any()
        self.unclear = "" if is_clear else cells.where(int(doubtful.argmax()))
        return np.where(passed > 0, second, first)

    def disagreement(self, name: str) -> str:
        """What to say, after the table's name, if the times read so far were not in this zone."""
        if self._last is None or not (self._zone and (zone := written_zone(name, self._hours.tz))):
            return ""
        shown = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=self._last // SECOND)
        if zone.utcoffset(shown) == self._zone.utcoffset(shown):
            return ""
        return (
            f"has a column that says {name}, and its times are read in {self._zone}. Give --tz "
            f"their zone, or name it in their header, as in time ({name})."
        )

    @property
    def repeated_hour(self) -> str:
        """What to say of an `unclear` row, after the table's name."""
        return (
            f"has times in the hour that the clocks of {self._zone} repeat, from {self.unclear}, "
            "and their order does not tell which of the two is meant. Write them in UTC or with "
            "their offsets."
        )


def _passes(
    local: Nanoseconds, zone: dt.tzinfo
) -> tuple[Nanoseconds, Nanoseconds, Bool[np.ndarray, " n"]]:
    """The first and the last instant at which a clock shows each time, and whether it skips it."""
    quarters, index = np.unique(local // _QUARTER_HOUR, return_inverse=True)
    shown = pd.DatetimeIndex((quarters * _QUARTER_HOUR).view("M8[ns]"))
    readings = [
        shown.tz_localize(zone, ambiguous=np.full(len(shown), summer), nonexistent="shift_forward")
        for summer in (True, False)
    ]
    first, last = np.sort([x.asi8 for x in readings], axis=0)[:, index] + local % _QUARTER_HOUR
    return first, last, (readings[0].tz_localize(None) != shown)[index]


class _Calendar:
    """Puts times of day on calendar dates.

    Times that wrap around under one date have passed midnight. If it is a *trading date*, as that
    of a night session is, its evening was on the day before. Otherwise its morning is on the next.
    """

    def __init__(self, hours: Hours, column: str | None) -> None:
        self._column, self._is_overnight = column, hours.edges[0] < 0
        self._is_named = bool(column and _TRADING_DATE.search(column))
        closed = (hours.edges[0] + hours.edges[-1]) * SECOND // 2 + DAY // 2
        self._evening = closed if self._is_overnight else _EVENING
        self._is_trading_date: bool | None = None
        self._last: tuple[int, int, int] | None = None

    def placed(self, cells: Cells, days: Nanoseconds, times: Nanoseconds) -> Nanoseconds:
        """From each row's midnight and its time of day."""
        if self._last is None and not self._is_overnight and times[0] >= 16 * HOUR:
            self._evening = min(self._evening, int(times[0]) // HOUR * HOUR)
        day, time, turns = self._last or (days[0], times[0], 0)
        same_date, steps = np.diff(days, prepend=day) == 0, np.diff(times, prepend=time)
        dusk = np.diff((times >= self._evening).astype(int), prepend=int(time >= self._evening))
        dawn = (dusk < 0) & (steps < -4 * HOUR)
        wraps = same_date & (dawn | (steps < -DAY // 2))
        may_be = bool(self._column) and (self._is_named or self._is_overnight)
        if self._is_trading_date is None:
            is_calendar = (dawn & ~same_date).any() or ((dusk > 0) & same_date).any()
            seems = wraps.any() or (self._is_named and self._is_overnight)
            self._is_trading_date = bool(may_be and seems and not is_calendar)
        elif self._column and may_be and wraps.any() and not self._is_trading_date:
            cells.refuse(
                self._column,
                int(wraps.argmax()),
                "which stays the same over midnight",
                "If it is the trading date, name the column trading_day, and give --hours from "
                "the evening to the close, as in 21:00-15:00.",
            )
        total = turns + np.cumsum(wraps.astype(int) - (same_date & (steps > DAY - _MINUTE)))
        fresh = np.maximum.accumulate(np.where(same_date, -1, np.arange(len(days))))
        total -= np.where(fresh < 0, 0, total[fresh])
        self._last = days[-1], times[-1], total[-1]
        if self._is_trading_date:
            return days + times - DAY * (times >= self._evening)
        return days + times + DAY * total
