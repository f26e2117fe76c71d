"""What the times of a feed's rows tell of its session, where it names no venue."""

import datetime as dt
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from qrjax.data.exchanges import Edges
from qrjax.data.hours import MINUTE, Hours, date_of
from qrjax.data.tally import SourceLog

DAY_MINUTES = 1440

_BREAK = 30
"""So many minutes without a row divide a day into parts."""
_EDGE = 15
"""The minutes on each side of an open or a close that are compared."""
_BURST = 2
"""The minutes next to an open or a close, in which auctions and mass cancels fill any feed."""
_TELLING_ROWS = 20
_EXTENDED_MINUTES = 330
"""US stocks trade from 04:00, which is as far from a session as extended hours go."""
_STRAY_SHARE = 0.01
_THIN = 0.2
"""Trading outside a session has less than this share of the session's rows a minute."""
_LATEST_OPEN = 9 * 3600 + 35 * 60
"""Markets that break for lunch open by then. A day that starts later has lost rows."""
_LUNCH_TIME = 12 * 3600 + 15 * 60
_LUNCH_SECONDS = range(55 * 60, 3 * 3600 + 1)


@dataclass(frozen=True)
class Activity:
    """How many rows a feed has in each minute that has any, whatever hours were read."""

    minutes: Int[np.ndarray, " n"]
    """Since 1970 in UTC, in order."""
    rows: Int[np.ndarray, " n"]
    tz: str

    @classmethod
    def of(cls, logs: Iterable[SourceLog], tz: str) -> "Activity":
        counts = np.array([pair for log in logs for pair in log.minutes], int).reshape(-1, 2)
        minutes, index = np.unique(counts[:, 0], return_inverse=True)
        return cls(minutes, np.bincount(index, counts[:, 1]).astype(int), tz)

    def share_in(self, hours: Hours) -> float:
        return float(self.rows[hours.holds(self.minutes * MINUTE)].sum() / self.rows.sum())

    def keeps_to(self, session: Hours) -> bool:
        """Whether this is trading in that session, with at most thin extended hours around it."""
        days, parts = session.locate(self.minutes * MINUTE)
        inside = Counter[tuple[int, int]]()
        outside = Counter[tuple[int, int]]()
        full_day = (session.edges[-1] - session.edges[0]) // 60
        at_night = 0
        for day in np.unique(days).tolist():
            date = session.session(date_of(day))
            edges = np.array(date.edges) // MINUTE
            for n, edge in enumerate(edges.tolist()):
                before = self._rows_between(edge - _EDGE, edge - _BURST)
                after = self._rows_between(edge + _BURST, edge + _EDGE)
                # Days are pooled by the time of the edge, so a half day's close is judged alone.
                which = (n, edge - date.midnight // MINUTE)
                inside[which] += before if n % 2 else after
                outside[which] += after if n % 2 else before
            today = slice(*np.searchsorted(days, [day, day + 1]))
            since_open = self.minutes[today] - edges[0]
            distance = np.maximum(-since_open, since_open - full_day)
            at_night += self.rows[today][distance > _EXTENDED_MINUTES].sum()

        total = self.rows.sum()
        runs_on = any(outside[edge] > max(inside[edge] / 2, _TELLING_ROWS) for edge in outside)
        if runs_on or at_night > _STRAY_SHARE * total:
            return False
        opens_sharply = any(
            0 < outside[edge] < _THIN * inside[edge] for edge in outside if edge[0] == 0
        )
        return opens_sharply or bool(self.rows[parts > 0].sum() >= 2 / 3 * total)

    def span(self) -> Edges:
        """The times of day that have rows, but for stray ones, from the longest silence on."""
        rows = np.bincount(self._clock() % DAY_MINUTES, self.rows, DAY_MINUTES)
        for start, stop in _parts(rows > 0):
            part = np.arange(start, stop) % DAY_MINUTES
            if rows[part].sum() < _STRAY_SHARE * self.rows.sum():
                rows[part] = 0
        return edges_of(_parts(rows > 0) or [(0, DAY_MINUTES)])

    def breaks_for_lunch(self) -> bool:
        span = self.span()
        if len(span) != 4 or not span[1] <= _LUNCH_TIME < span[2]:
            return False
        if span[0] > _LATEST_OPEN:
            return False
        is_busy = len(self.minutes) >= 3 * _BREAK  # or else the silence may be chance
        return is_busy and span[2] - span[1] in _LUNCH_SECONDS

    def fills(self, span: Edges) -> bool:
        """Whether it is busy from end to end of a span, so that no extended hours are in it."""
        rates = self._rates()[np.arange(span[0] // 60, span[-1] // 60) % DAY_MINUTES]
        if len(rates) < 2 * _BREAK:
            return True
        # The rate that the typical row meets, which long thin hours do not lower.
        stretches = np.convolve(rates, np.ones(_BREAK) / _BREAK, "valid")
        ordered = np.sort(stretches)
        typical = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]
        return bool(min(stretches[0], stretches[-1]) >= _THIN * typical)

    def _rows_between(self, start: int, stop: int) -> int:
        return int(self.rows[slice(*np.searchsorted(self.minutes, [start, stop]))].sum())

    def _clock(self) -> Int[np.ndarray, " n"]:
        """The minutes since 1970 on the clock of `tz`."""
        times = pd.to_datetime(self.minutes, unit="m", utc=True).tz_convert(self.tz)
        since_1970 = times.tz_localize(None) - pd.Timestamp(0)
        return np.asarray(since_1970 // dt.timedelta(minutes=1))

    def _rates(self) -> Float[np.ndarray, " 1440"]:
        """The rows in each minute of the day, in the mean over the dates that reach it."""
        dates, times = np.divmod(self._clock(), DAY_MINUTES)
        reached = np.zeros(DAY_MINUTES)
        for date in np.unique(dates):
            own = times[dates == date]
            reached[own.min() : own.max() + 1] += 1
        return np.bincount(times, self.rows, DAY_MINUTES) / np.maximum(reached, 1)


def runs_of(active: Bool[np.ndarray, " minutes"]) -> list[tuple[int, int]]:
    """The first minute of each stretch without a break, and the minute after its last."""
    minutes = np.flatnonzero(active)
    stretches = np.split(minutes, np.flatnonzero(np.diff(minutes) > _BREAK) + 1)
    return [(int(x[0]), int(x[-1]) + 1) for x in stretches if len(x)]


def edges_of(parts: list[tuple[int, int]]) -> Edges:
    """From minutes. A row that trails a close on the five-minute mark does not move the close."""
    edges = []
    for start, stop in parts:
        trails = stop % 5 == 1 and stop - start > _BREAK
        edges += [60 * start, 60 * (stop - trails)]
    return tuple(edges)


def _parts(active: Bool[np.ndarray, " 1440"]) -> list[tuple[int, int]]:
    """`runs_of` a day that begins after its longest silence, which may be the evening before."""
    minutes = np.flatnonzero(active)
    if not len(minutes):
        return []
    silences = np.diff(minutes, prepend=minutes[-1] - DAY_MINUTES)
    if silences.max() <= _BREAK:
        return [(0, DAY_MINUTES)]
    first = int(minutes[silences.argmax()])
    offset = first if first == minutes[0] else first - DAY_MINUTES
    return [(start + offset, stop + offset) for start, stop in runs_of(np.roll(active, -first))]
