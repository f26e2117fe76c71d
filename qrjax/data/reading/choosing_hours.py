"""Which hours to read: those given, the session of the venue, or that which the data shows."""

import datetime as dt
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from qrjax._host.inputs.window import show_window
from qrjax._host.inputs.zones import NEW_YORK, time_zone
from qrjax.data.events.feed import Form
from qrjax.data.exchanges import Edges, Exchange, exchange_of_zone
from qrjax.data.files.sources import Source
from qrjax.data.hours import (
    BREAK_MINUTES,
    DAY_MINUTES,
    MINUTE,
    SHORTEST_SESSION,
    WHOLE_DAY,
    Hours,
    busy_runs,
    date_of,
    edges_of_runs,
    is_paper,
)
from qrjax.data.reading.cache import Reading
from qrjax.data.reading.first_look import venue_of
from qrjax.data.tally import SourceLog
from qrjax.errors import QrjaxError

_MOST_OF_THE_ROWS = 0.75
_STRAY_SHARE = 0.01
_TELLING_ROWS = 20
_THIN = 0.2
"""Trading outside a session has less than this share of the session's rows a minute."""

_EDGE_MINUTES = 15
"""So many minutes on each side of an open or a close are compared."""
_BURST_MINUTES = 2
"""So near to an open or a close, auctions and mass cancels fill any feed."""
_EXTENDED_MINUTES = 330
"""US stocks trade from 04:00, which is as far from a session as extended hours go."""

# In seconds, as `Edges` are.
_LATEST_OPEN = 9 * 3600 + 35 * 60
"""Markets that break for lunch open by then. A day that starts later has lost rows."""
_LUNCH_TIME = 12 * 3600 + 15 * 60
_LUNCH_LENGTHS = range(55 * 60, 3 * 3600 + 1)


@dataclass(frozen=True)
class WantedHours:
    """What the user said of the hours and the zone. None leaves it to the data."""

    hours: str | None
    tz: str | None

    @classmethod
    def parse(cls, hours: str | None, tz: str | None) -> "WantedHours":
        return cls(hours, None if tz is None else time_zone(tz))

    @property
    def is_window(self) -> bool:
        return self.hours is not None and not is_paper(self.hours)

    def within(self, session: Hours) -> Hours:
        """Give the hours to read, if that is the data's session and zone."""
        if self.hours is None:
            return session
        if is_paper(self.hours):
            return session.papers_window()
        window = Hours.parse(self.hours, session.tz)
        return replace(window, exchange=session.exchange, names_venue=session.names_venue)


def read_in_hours(
    sources: list[Source], wanted: WantedHours, read: Callable[[Hours], list[Reading]]
) -> tuple[list[Reading], Hours]:
    """Give the readings, and the hours to which they are cut.

    Data that names no venue is read as that of its zone's main exchange. That also shows when it
    has rows, and it is read a second time only if they contradict that guess.
    """
    venues = {venue for venue in map(venue_of, sources) if venue}
    if len(venues) == 1:
        exchange = Exchange(venues.pop())
        hours = wanted.within(
            Hours.of_exchange(exchange, wanted.tz or exchange.tz, names_venue=True)
        )
        return read(hours), hours

    guess = _usual_session(wanted.tz or NEW_YORK)
    hours = wanted.within(guess)
    readings = read(hours)
    stated_zone = _stated_zone(readings, wanted)
    if stated_zone and stated_zone != guess.tz:
        guess = _usual_session(stated_zone)
        hours = wanted.within(guess)
        readings = read(hours)

    logs = [reading.log for reading in readings]
    activity = _Activity.of(logs, guess.tz)
    if not activity.rows.any():  # simulated paths, which are never cut, or nothing at all
        return readings, Hours(guess.tz, WHOLE_DAY, basis="the events have no time of day")
    knows_zone = bool(wanted.tz or stated_zone)
    knows_clock = knows_zone or not any(map(_has_instants, logs))
    if wanted.is_window:
        if not knows_clock:
            _require_zone(activity, guess, hours)
        return readings, hours

    session = _shown_session(activity, guess, knows_clock)
    if session and knows_zone and _surrounds(session, guess):
        session = None
    is_stored = all(log.form == Form.EVENTS for log in logs)
    if is_stored and (session is None or session.edges[0] < 0):
        session = Hours(guess.tz, WHOLE_DAY, basis="the event table as it was stored")
    if session is None:
        raise _unclear(activity, knows_clock)
    chosen = wanted.within(session)
    if chosen != hours:
        readings = read(chosen)
    return readings, chosen


@dataclass(frozen=True)
class _Activity:
    """How many rows a feed has in each minute that has any, whatever hours were read."""

    minutes: Int[np.ndarray, " n"]
    """The minutes since 1970 in UTC, in order."""
    rows: Int[np.ndarray, " n"]
    tz: str

    @classmethod
    def of(cls, logs: Iterable[SourceLog], tz: str) -> "_Activity":
        pairs = [pair for log in logs for pair in log.minutes]
        minutes, rows = np.array(pairs, int).reshape(-1, 2).T
        distinct, index = np.unique(minutes, return_inverse=True)
        return cls(minutes=distinct, rows=np.bincount(index, rows).astype(int), tz=tz)

    def share_in(self, hours: Hours) -> float:
        return float(self.rows[hours.holds(self.minutes * MINUTE)].sum() / self.rows.sum())

    def keeps_to(self, session: Hours) -> bool:
        """Whether this is trading in that session, with at most thin extended hours around it."""
        days, parts = session.locate(self.minutes * MINUTE)
        full_day = (session.edges[-1] - session.edges[0]) // 60
        # The rows just inside and just outside each open and close. Days are pooled by the edge's
        # number and its time of day, so a half day's close is judged alone.
        inside = Counter[tuple[int, int]]()
        outside = Counter[tuple[int, int]]()
        at_night = 0
        for day in np.unique(days).tolist():
            date = session.session(date_of(day))
            edges = [edge // MINUTE for edge in date.edges]
            for number, edge in enumerate(edges):
                before = self._rows_between(edge - _EDGE_MINUTES, edge - _BURST_MINUTES)
                after = self._rows_between(edge + _BURST_MINUTES, edge + _EDGE_MINUTES)
                key = (number, edge - date.midnight // MINUTE)
                is_close = number % 2 == 1
                inside[key] += before if is_close else after
                outside[key] += after if is_close else before
            start, stop = np.searchsorted(days, [day, day + 1])
            since_open = self.minutes[start:stop] - edges[0]
            from_session = np.maximum(-since_open, since_open - full_day)
            at_night += self.rows[start:stop][from_session > _EXTENDED_MINUTES].sum()

        total = self.rows.sum()
        runs_on = any(outside[key] > max(inside[key] / 2, _TELLING_ROWS) for key in outside)
        if runs_on or at_night > _STRAY_SHARE * total:
            return False
        opens = [(number, time) for number, time in outside if number == 0]
        opens_sharply = any(0 < outside[key] < _THIN * inside[key] for key in opens)
        return opens_sharply or bool(self.rows[parts > 0].sum() >= 2 / 3 * total)

    def span(self) -> Edges:
        """Find the times of day that have rows, except stray ones, from the longest silence on."""
        rows = np.bincount(self._local_minutes() % DAY_MINUTES, self.rows, DAY_MINUTES)
        for start, stop in _runs_around_the_clock(rows > 0):
            run = np.arange(start, stop) % DAY_MINUTES
            if rows[run].sum() < _STRAY_SHARE * self.rows.sum():
                rows[run] = 0
        runs = _runs_around_the_clock(rows > 0)
        return edges_of_runs(runs) if runs else WHOLE_DAY

    def breaks_for_lunch(self) -> bool:
        span = self.span()
        if len(span) != 4:
            return False
        opens, pauses, resumes, _ = span
        is_busy = len(self.minutes) >= 3 * BREAK_MINUTES  # or else the silence may be chance
        is_lunch = pauses <= _LUNCH_TIME < resumes and resumes - pauses in _LUNCH_LENGTHS
        return is_busy and is_lunch and opens <= _LATEST_OPEN

    def fills(self, span: Edges) -> bool:
        """Whether it is busy from end to end of a span, so that no extended hours are in it."""
        minutes = np.arange(span[0] // 60, span[-1] // 60) % DAY_MINUTES
        if len(minutes) < 2 * BREAK_MINUTES:
            return True
        rates = np.convolve(self._rates()[minutes], np.ones(BREAK_MINUTES) / BREAK_MINUTES, "valid")
        # The rate that the typical row meets, which long thin hours do not lower.
        ordered = np.sort(rates)
        typical = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]
        return bool(min(rates[0], rates[-1]) >= _THIN * typical)

    def _rows_between(self, first_minute: int, end_minute: int) -> int:
        start, stop = np.searchsorted(self.minutes, [first_minute, end_minute])
        return int(self.rows[start:stop].sum())

    def _local_minutes(self) -> Int[np.ndarray, " n"]:
        """Count the minutes since 1970 on the clock of `tz`."""
        times = pd.to_datetime(self.minutes, unit="m", utc=True).tz_convert(self.tz)
        since_1970 = times.tz_localize(None) - pd.Timestamp(0)
        return np.asarray(since_1970 // dt.timedelta(minutes=1))

    def _rates(self) -> Float[np.ndarray, " 1440"]:
        """Average the rows in each minute of the day over the dates that reach it."""
        dates, times = np.divmod(self._local_minutes(), DAY_MINUTES)
        reached = np.zeros(DAY_MINUTES)
        for date in np.unique(dates):
            own = times[dates == date]
            reached[own.min() : own.max() + 1] += 1
        return np.bincount(times, self.rows, DAY_MINUTES) / np.maximum(reached, 1)


def _runs_around_the_clock(is_busy: Bool[np.ndarray, " 1440"]) -> list[tuple[int, int]]:
    """Give the `busy_runs` of a day that begins after its longest silence, maybe the eve before."""
    minutes = np.flatnonzero(is_busy)
    if not len(minutes):
        return []
    silences = np.diff(minutes, prepend=minutes[-1] - DAY_MINUTES)
    if silences.max() <= BREAK_MINUTES:
        return [(0, DAY_MINUTES)]
    first = int(minutes[silences.argmax()])
    offset = first if first == minutes[0] else first - DAY_MINUTES
    return [(start + offset, stop + offset) for start, stop in busy_runs(np.roll(is_busy, -first))]


def _usual_session(tz: str) -> Hours:
    exchange = exchange_of_zone(tz)
    if exchange is None:
        return Hours(tz, WHOLE_DAY)
    return Hours.of_exchange(exchange, tz, names_venue=False)


def _has_instants(log: SourceLog) -> bool:
    return log.is_zoned or log.form in (Form.ORDERS, Form.PRICES)


def _stated_zone(readings: list[Reading], wanted: WantedHours) -> str | None:
    """Give the zone of event tables, if all state the same."""
    zones = {reading.log.tz for reading in readings}
    stated = zones.pop() if len(zones) == 1 else None
    if stated and wanted.tz not in (None, stated):
        raise QrjaxError(
            f"The event table's times are on the clock of {stated}, which --tz cannot change. "
            "Leave --tz out."
        )
    return stated


def _shown_session(activity: _Activity, guess: Hours, knows_clock: bool) -> Hours | None:
    """Find the session that the rows plainly keep to, if there is one."""
    has_lunch = knows_clock and activity.breaks_for_lunch()
    guess_lacks_lunch = has_lunch and len(guess.edges) == 2
    if guess.exchange and activity.keeps_to(guess) and not guess_lacks_lunch:
        return guess
    span = activity.span()
    if not activity.fills(span):
        return None
    if span == WHOLE_DAY:
        tz = guess.tz if knows_clock else "UTC"
        return Hours(tz, WHOLE_DAY, basis="the data trades around the clock")
    # A short stretch beside the usual session is more likely to be its extended hours.
    is_beside = guess.exchange is not None and span[-1] - span[0] < SHORTEST_SESSION
    has_other_break = len(span) > 2 and not has_lunch
    if not knows_clock or is_beside or has_other_break:
        return None
    basis = "the span in which the data trades"
    if guess.tz == NEW_YORK:
        basis += "; that zone stands in for its own unless --tz names it"
    return Hours(guess.tz, span, margin=0, basis=basis)


def _surrounds(shown: Hours, usual: Hours) -> bool:
    """Whether a span is the session of its zone's exchange, with what may be extended hours."""
    if shown == usual or shown.is_all or usual.exchange is None:
        return False
    return shown.edges[0] <= usual.edges[0] and usual.edges[-1] <= shown.edges[-1]


def _require_zone(activity: _Activity, guess: Hours, window: Hours) -> None:
    """Refuse a window that is about as long as the data's day, and in New York misses it."""
    if activity.share_in(window) >= _MOST_OF_THE_ROWS or activity.keeps_to(guess):
        return
    span = activity.span()
    if window.edges[-1] - window.edges[0] >= _MOST_OF_THE_ROWS * (span[-1] - span[0]):
        raise QrjaxError(
            f"The data names no venue, and its rows run {show_window(span)} in {activity.tz}, "
            f"which is not the {show_window(window.edges)} of --hours. Give --tz the exchange's "
            "time zone, as in --tz Europe/London."
        )


def _unclear(activity: _Activity, knows_clock: bool) -> QrjaxError:
    if knows_clock:
        cure = (
            "Give --hours the continuous session on that clock, as in 09:00-17:30, or --hours all."
        )
    else:
        cure = "Give --tz the exchange's time zone, as in --tz Europe/London, or give --hours."
    clock = "as written" if knows_clock and activity.tz == NEW_YORK else f"in {activity.tz}"
    return QrjaxError(
        "The hours of continuous trading cannot be told: the data names no venue, and its rows "
        f"run {show_window(activity.span())} {clock}. {cure}"
    )
