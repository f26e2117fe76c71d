"""Exchange time: trading dates, the window of hours, clock changes and half days."""

import datetime as dt
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from jaxtyping import Bool, Int

from qrjax._host.inputs.window import show_clock, window_parts
from qrjax._host.inputs.zones import NEW_YORK, time_zone
from qrjax.data.exchanges import Edges, Exchange, between, exchange_of_zone
from qrjax.errors import QrjaxError

SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
"""All in nanoseconds."""
FIRST_DATE = 19710101
"""A smaller `day` is no date: it counts simulated paths, or days whose date is not known."""
SILENCE = 600 * SECOND
"""A feed that is quiet for longer than this is taken to have been closed."""
GIVEN = "as given"
PAPER = "paper"

_HOUR, _DAY_SECONDS = 3600, 86400
WHOLE_DAY: Edges = (0, _DAY_SECONDS)
SHORTEST_SESSION = 7 * _HOUR // 2
"""In seconds, as of a half day. Anything shorter is only a stretch of a session."""
_PAPERS_MARGIN = _HOUR // 2
"""The paper reads 10:00 to 15:30, which leaves out this much at each end of its session."""
_EVENING = 18 * _HOUR
"""Only a part of the window that ends later than this may be followed by one on the next day."""


class TradingDate(NamedTuple):
    """One trading date, with its instants in UTC nanoseconds."""

    day: int
    midnight: int
    edges: tuple[int, ...]
    """The start and the stop of each part of the window in turn."""

    def part(self, times: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """Which part of the window each time is in, counted from 1, or 0 outside the window."""
        passed = np.searchsorted(self.edges, times, side="right")
        return passed % 2 * (passed + 1) // 2


@dataclass(frozen=True)
class Hours:
    """The part of each day that is read: a window that was given, or a session."""

    tz: str
    """The zone of times that name none, and of the midnight from which `time_ns` counts."""
    edges: Edges
    """Those of a full day. Between two parts lies a break."""
    exchange: Exchange | None = None
    """Its calendar gives a session's hours on each date, and a window's half days."""
    margin: int | None = None
    """The seconds that are left out at each end of a session. A window has None."""
    # The rest does not change which events are read, so it is no part of the cache's key.
    names_venue: bool = field(default=False, repr=False, compare=False)
    """Whether the data names the exchange, which is otherwise the main one of the zone."""
    basis: str = field(default=GIVEN, repr=False, compare=False)
    """Where the hours came from, in words."""

    @classmethod
    def parse(cls, hours: str, tz: str) -> "Hours":
        tz = time_zone(tz)
        edges = WHOLE_DAY
        if str(hours).strip().lower() != "all":
            edges = _in_one_day(window_parts(hours, day_sessions=tz == NEW_YORK), hours)
        return cls(tz, edges, exchange_of_zone(tz))

    @classmethod
    def of_exchange(cls, exchange: Exchange, tz: str, *, names_venue: bool) -> "Hours":
        why = "the data's venue" if names_venue else "which the data's times fit"
        basis = f"the session of {exchange.name}, {why}"
        return cls(tz, exchange.regular(), exchange, 0, names_venue, basis)

    def papers_window(self) -> "Hours":
        """This session without its first and its last half hour, if it has an open and a close."""
        if self.margin != 0 or self.edges[-1] - self.edges[0] < SHORTEST_SESSION:
            return self
        basis = f"the paper's window of {self.basis}"
        return replace(self, margin=_PAPERS_MARGIN, basis=basis)

    def as_of(self, date: dt.date) -> "Hours":
        """With the full day of that time, since exchanges change their hours."""
        calendar = self._calendar
        return replace(self, edges=calendar.regular(date)) if calendar else self

    @property
    def is_all(self) -> bool:
        return self.edges == WHOLE_DAY and self.margin is None

    @property
    def is_given(self) -> bool:
        return self.basis == GIVEN

    @property
    def window(self) -> Edges:
        """What is read of a full day."""
        return self._trimmed(self.edges)

    @property
    def clock(self) -> str:
        """The zone of `edges`. An exchange's session is on its own clock, whatever `tz` is."""
        return self._calendar.tz if self._calendar else self.tz

    @property
    def _calendar(self) -> Exchange | None:
        return None if self.margin is None else self.exchange

    def __str__(self) -> str:
        return f"{show_edges(self.window)} {self.clock}"

    def instant(self, date: dt.date, seconds: int) -> int:
        """UTC nanoseconds at which the wall clock reads `seconds` after the midnight of `date`."""
        return _instant(date, seconds, self.tz)

    def wall_clock(self, instant: int) -> dt.datetime:
        return dt.datetime.fromtimestamp(int(instant) // SECOND, ZoneInfo(self.tz))

    def clock_lead(self, day: int) -> int:
        """What to add to `time_ns` for the time on `clock`, which may have changed in the night."""
        date = date_of(day)
        return 12 * HOUR - (_instant(date, 12 * _HOUR, self.clock) - self.instant(date, 0))

    def session(self, date: dt.date) -> TradingDate:
        """What is read on `date`."""
        edges = self._trimmed(self._calendar.on(date) if self._calendar else self.edges)
        instants = tuple(_instant(date, edge, self.clock) for edge in edges)
        if self.exchange and self.margin is None and not self.is_all:
            instants = _on_a_half_day(instants, self.exchange, date)
        return TradingDate(day_of(date), self.instant(date, 0), instants)

    def start_ns(self, day: int) -> int | None:
        """When block 0 starts on `day`, on the scale of `time_ns`; or None for all hours.

        That is with the window. A session numbers its blocks as the paper's window of it does, so
        that the even blocks of the one are never the odd blocks of the other.
        """
        if self.is_all:
            return None
        session = self.session(date_of(day))
        later = 0 if self.margin is None else _PAPERS_MARGIN - self.margin
        return session.edges[0] - session.midnight + later * SECOND

    def _trimmed(self, edges: Edges) -> Edges:
        margin = self.margin or 0
        return between(edges, edges[0] + margin, edges[-1] - margin)

    def holds(self, times: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
        """Whether each of the UTC `times`, in any order, is inside the window."""
        distinct, index = np.unique(times, return_inverse=True)
        return self.locate(distinct)[1][index] > 0

    def locate(
        self, times: Int[np.ndarray, " n"]
    ) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """The trading date of each of the sorted UTC `times`, and its `TradingDate.part`."""
        days, parts = np.empty(len(times), np.int32), np.zeros(len(times), np.int32)
        rollover, done = min(self.edges[0], 0), 0
        while done < len(times):
            now = dt.datetime.fromtimestamp(int(times[done]) // SECOND, ZoneInfo(self.clock))
            date = (now - dt.timedelta(seconds=rollover)).date()
            session = self.session(date)
            end = int(np.searchsorted(times, _instant(date, _DAY_SECONDS + rollover, self.clock)))
            end = max(end, done + 1)  # a rollover may fall in an hour that the clocks repeat
            days[done:end] = session.day
            rows = np.searchsorted(times, session.edges).reshape(-1, 2)
            for part, (start, stop) in enumerate(rows, 1):
                parts[start:stop] = part
            done = end
        return days, parts


def is_paper(hours: object) -> bool:
    """Whether `hours` asks for the paper's window of the data's session."""
    return str(hours).strip().lower() == PAPER


def show_edges(edges: Edges) -> str:
    """As in 09:30-11:30,13:00-15:00."""
    times = ["24:00" if edge == _DAY_SECONDS else show_clock(edge) for edge in edges]
    return ",".join(map("-".join, zip(times[::2], times[1::2], strict=True)))


def _instant(date: dt.date, seconds: int, tz: str) -> int:
    midnight = dt.datetime.combine(date, dt.time(), ZoneInfo(tz))
    return int((midnight + dt.timedelta(seconds=seconds)).timestamp()) * SECOND


def _on_a_half_day(window: tuple[int, ...], exchange: Exchange, date: dt.date) -> tuple[int, ...]:
    """A window ends as far from an early close as from the usual one, up to half an hour.

    One that goes on for longer after the usual close is meant to hold extended hours.
    """
    if not exchange.closes_early(date):
        return window
    usual = _instant(date, exchange.regular(date)[-1], exchange.tz)
    early = _instant(date, exchange.on(date)[-1], exchange.tz)
    past_the_close = window[-1] - usual
    if past_the_close > _PAPERS_MARGIN * SECOND:
        return window
    return between(window, window[0], early + max(past_the_close, -_PAPERS_MARGIN * SECOND))


def _in_one_day(parts: list[tuple[int, int]], hours: str) -> tuple[int, ...]:
    """The edges of the parts, in seconds from the midnight of the date on which they end."""
    edges = list(parts[0])
    for start, stop in parts[1:]:
        overnight = start < edges[-1] and edges[-1] > _EVENING
        edges += [start + _DAY_SECONDS * overnight, stop + _DAY_SECONDS * overnight]
    if edges != sorted(edges) or edges[-1] - edges[0] > _DAY_SECONDS:
        raise QrjaxError(
            f"The parts of the hours {hours!r} overlap or are out of order. Give --hours them in "
            "the order in which they trade, as in 09:30-11:30,13:00-15:00."
        )
    shift = _DAY_SECONDS * (edges[-1] > _DAY_SECONDS)
    return tuple(edge - shift for edge in edges if edges.count(edge) == 1)


def day_of(date: dt.date) -> int:
    return date.year * 10_000 + date.month * 100 + date.day


def date_of(day: int) -> dt.date:
    return dt.date(day // 10_000, day // 100 % 100, day % 100)


def day_name(day: int) -> str:
    return str(date_of(day)) if day >= FIRST_DATE else f"path {day}"
