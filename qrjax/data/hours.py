"""Exchange time: trading dates, the window of hours, clock changes and half days."""

import datetime as dt
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from jaxtyping import Bool, Int

from qrjax._host.inputs.window import read_window, show_window
from qrjax._host.inputs.zones import time_zone
from qrjax.data.exchanges import Edges, Exchange, clip_edges, exchange_of_zone

# In nanoseconds, as instants are.
SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
SILENCE = 10 * MINUTE
"""A feed that is quiet for longer than this is taken to have been closed."""

# In seconds, as `Edges` are.
_NOON = 12 * 3600
_MIDNIGHT = 24 * 3600
WHOLE_DAY: Edges = (0, _MIDNIGHT)
SHORTEST_SESSION = 210 * 60
"""The length of a half day. Anything shorter is only a stretch of a session."""
_PAPERS_MARGIN = 30 * 60
"""The paper reads 10:00 to 15:30, which leaves out this much at each end of its session."""

DAY_MINUTES = 24 * 60
BREAK_MINUTES = 30
"""So many minutes without a row divide a day into parts."""

FIRST_DATE = 19710101
"""A smaller `day` is no date: it counts simulated paths, or days whose date is not known."""
PAPER = "paper"
"""As `hours`, this asks for the paper's window of the data's session."""
_GIVEN = "as given"


class TradingDate(NamedTuple):
    """One trading date, with its instants in UTC nanoseconds."""

    day: int
    """The date as YYYYMMDD."""
    midnight: int
    edges: tuple[int, ...]
    """The start and the stop of each part of the window in turn."""

    def part(self, times: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """Give the part of the window that each time is in, counted from 1, or 0 outside it."""
        edges_passed = np.searchsorted(self.edges, times, side="right")
        return np.where(edges_passed % 2 == 1, (edges_passed + 1) // 2, 0)


class Located(NamedTuple):
    """Where some times fall."""

    days: Int[np.ndarray, " n"]
    """The trading date of each, as YYYYMMDD."""
    parts: Int[np.ndarray, " n"]
    """The part of that date's window, counted from 1, or 0 outside it."""


@dataclass(frozen=True)
class Hours:
    """The part of each day that is read: a window that was given, or an exchange's session."""

    tz: str
    """The zone of times that name none, and of the midnight from which `time_ns` counts."""
    edges: Edges
    """The parts of a full day. Between two of them lies a break."""
    exchange: Exchange | None = None
    """Its calendar gives a session's hours on each date, and a window's half days."""
    margin: int | None = None
    """The seconds that are left out at each end of a session. A window has None."""
    # The rest does not change which events are read, so it is no part of the cache's key.
    names_venue: bool = field(default=False, repr=False, compare=False)
    """Whether the data names the exchange, which is otherwise the main one of the zone."""
    basis: str = field(default=_GIVEN, repr=False, compare=False)
    """Where the hours came from, in words."""

    @classmethod
    def parse(cls, hours: str, tz: str) -> "Hours":
        """Read a window such as "10:00-15:30", or "all", on the clock of `tz`."""
        tz = time_zone(tz)
        is_all = str(hours).strip().lower() == "all"
        edges = WHOLE_DAY if is_all else read_window(hours)
        return cls(tz, edges, exchange_of_zone(tz))

    @classmethod
    def of_exchange(cls, exchange: Exchange, tz: str, *, names_venue: bool) -> "Hours":
        """Take an exchange's whole continuous session."""
        why = "the data's venue" if names_venue else "which the data's times fit"
        return cls(
            tz=tz,
            edges=exchange.regular(),
            exchange=exchange,
            margin=0,
            names_venue=names_venue,
            basis=f"the session of {exchange.name}, {why}",
        )

    def papers_window(self) -> "Hours":
        """Leave out the first and the last half hour, if these hours are a whole session."""
        if self.margin != 0 or self.edges[-1] - self.edges[0] < SHORTEST_SESSION:
            return self
        return replace(self, margin=_PAPERS_MARGIN, basis=f"the paper's window of {self.basis}")

    def as_of(self, date: dt.date) -> "Hours":
        """Take the full day that the exchange had at that time, since sessions change."""
        if self._session_of is None:
            return self
        return replace(self, edges=self._session_of.regular(date))

    def __str__(self) -> str:
        return f"{show_window(self.window)} {self.clock}"

    @property
    def is_all(self) -> bool:
        return self.edges == WHOLE_DAY and self.margin is None

    @property
    def is_given(self) -> bool:
        """Whether the user chose these hours, and not the data."""
        return self.basis == _GIVEN

    @property
    def window(self) -> Edges:
        """What is read of a full day."""
        return self._without_margins(self.edges)

    @property
    def clock(self) -> str:
        """The zone of `edges`. An exchange's session is on its own clock, whatever `tz` is."""
        return self._session_of.tz if self._session_of else self.tz

    def instant(self, date: dt.date, seconds: int) -> int:
        """Give the UTC nanoseconds at which the clock of `tz` shows `seconds` after midnight."""
        return _instant(date, seconds, self.tz)

    def wall_clock(self, instant: int) -> dt.datetime:
        """Give what the clock of `tz` shows at an instant, to the second."""
        return _wall_clock(instant, self.tz)

    def clock_lead(self, day: int) -> int:
        """Give what to add to `time_ns` for the time on `clock`, which may change in the night."""
        date = date_of(day)
        from_midnight_to_noon = _instant(date, _NOON, self.clock) - self.instant(date, 0)
        return _NOON * SECOND - from_midnight_to_noon

    def session(self, date: dt.date) -> TradingDate:
        """Give the instants that are read on `date`."""
        edges = self._session_of.on(date) if self._session_of else self.edges
        instants = tuple(_instant(date, edge, self.clock) for edge in self._without_margins(edges))
        is_window = self.margin is None and not self.is_all
        if is_window and self.exchange and self.exchange.closes_early(date):
            instants = _on_a_half_day(instants, self.exchange, date)
        return TradingDate(day=day_of(date), midnight=self.instant(date, 0), edges=instants)

    def close(self, date: dt.date) -> int | None:
        """Give the instant at which the exchange's session ends, unless it trades overnight."""
        if self.exchange is None or self.exchange.regular(date)[0] < 0:
            return None
        return _instant(date, self.exchange.on(date)[-1], self.exchange.tz)

    def start_ns(self, day: int) -> int | None:
        """Give the `time_ns` at which block 0 starts on `day`, or None for all hours.

        That is with the window. A session numbers its blocks as the paper's window of it does, so
        that the even blocks of the one are never the odd blocks of the other.
        """
        if self.is_all:
            return None
        session = self.session(date_of(day))
        later = 0 if self.margin is None else _PAPERS_MARGIN - self.margin
        return session.edges[0] - session.midnight + later * SECOND

    def holds(self, times: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
        """Tell whether each of the UTC `times`, in any order, is inside the window."""
        distinct, index = np.unique(times, return_inverse=True)
        return self.locate(distinct).parts[index] > 0

    def locate(self, times: Int[np.ndarray, " n"]) -> Located:
        """Find the trading date and the part of its window for each of the sorted UTC `times`."""
        days = np.empty(len(times), np.int32)
        parts = np.zeros(len(times), np.int32)
        rollover = min(self.edges[0], 0)  # a date begins at midnight, or with its evening session
        first = 0
        while first < len(times):
            date = (_wall_clock(times[first], self.clock) - dt.timedelta(seconds=rollover)).date()
            next_date_begins = _instant(date, _MIDNIGHT + rollover, self.clock)
            end = int(np.searchsorted(times, next_date_begins))
            end = max(end, first + 1)  # a rollover may fall in an hour that the clocks repeat
            session = self.session(date)
            days[first:end] = session.day
            rows_of_parts = np.searchsorted(times, session.edges).reshape(-1, 2)
            for part, (start, stop) in enumerate(rows_of_parts, 1):
                parts[start:stop] = part
            first = end
        return Located(days, parts)

    @property
    def _session_of(self) -> Exchange | None:
        """The exchange whose session these hours are. A window is that of none."""
        return None if self.margin is None else self.exchange

    def _without_margins(self, edges: Edges) -> Edges:
        margin = self.margin or 0
        return clip_edges(edges, edges[0] + margin, edges[-1] - margin)


def is_paper(hours: object) -> bool:
    """Tell whether `hours` asks for the paper's window of the data's session."""
    return str(hours).strip().lower() == PAPER


def day_of(date: dt.date) -> int:
    """Write a date as the number YYYYMMDD."""
    return date.year * 10_000 + date.month * 100 + date.day


def date_of(day: int) -> dt.date:
    """Read the number YYYYMMDD."""
    return dt.date(day // 10_000, day // 100 % 100, day % 100)


def day_name(day: int) -> str:
    """Name the `day` of an event table in a message."""
    return str(date_of(day)) if day >= FIRST_DATE else f"path {day}"


def busy_runs(is_busy: Bool[np.ndarray, " minutes"]) -> list[tuple[int, int]]:
    """Give the first minute of each stretch without a break, and the minute after its last."""
    minutes = np.flatnonzero(is_busy)
    runs = np.split(minutes, np.flatnonzero(np.diff(minutes) > BREAK_MINUTES) + 1)
    return [(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]


def edges_of_runs(runs: list[tuple[int, int]]) -> Edges:
    """Turn runs of minutes into seconds. A row that trails a close does not move the close."""
    edges = []
    for start, stop in runs:
        trails_a_close = stop % 5 == 1 and stop - start > BREAK_MINUTES
        if trails_a_close:
            stop -= 1
        edges += [60 * start, 60 * stop]
    return tuple(edges)


def _instant(date: dt.date, seconds: int, tz: str) -> int:
    midnight = dt.datetime.combine(date, dt.time(), ZoneInfo(tz))
    return int((midnight + dt.timedelta(seconds=seconds)).timestamp()) * SECOND


def _wall_clock(instant: int, tz: str) -> dt.datetime:
    return dt.datetime.fromtimestamp(int(instant) // SECOND, ZoneInfo(tz))


def _on_a_half_day(window: tuple[int, ...], exchange: Exchange, date: dt.date) -> tuple[int, ...]:
    """A window ends as far from an early close as from the usual one, up to half an hour."""
    usual_close = _instant(date, exchange.regular(date)[-1], exchange.tz)
    early_close = _instant(date, exchange.on(date)[-1], exchange.tz)
    half_an_hour = _PAPERS_MARGIN * SECOND
    past_the_close = window[-1] - usual_close
    if past_the_close > half_an_hour:  # it is meant to hold extended hours
        return window
    return clip_edges(window, window[0], early_close + max(past_the_close, -half_an_hour))
