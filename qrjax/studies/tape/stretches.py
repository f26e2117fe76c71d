"""An event table in unbroken stretches, each event with the book that it left."""

import itertools
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int64

from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns, mid_prices
from qrjax.model.book import Book
from qrjax.model.events import ACTIVE_DEPTH, ASK, BID, DEPTH, MAX_SHARES
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.time import NS_PER_SECOND, Time

Forecast = Callable[[Columns], Float[np.ndarray, " events"]]
"""From the columns of a table to `view.signal` after each of its events."""


class TapeRow(NamedTuple):
    """What one event tells a strategy."""

    side: Int
    traded: Int
    """Shares, at all prices. It is 0 unless the event is a trade."""
    book: Book
    """After the event."""
    signal: Scalar


class Line(NamedTuple):
    """An event, or the start of a run on the book of `row`, timed within the run under way."""

    time: Time
    is_start: Flag
    row: TapeRow


class Stretch(NamedTuple):
    """Events with no gap between them. The last only ends it, since its effect is not known."""

    times: Int64[np.ndarray, " events"]
    mids: Float[np.ndarray, " events"]
    """In ticks, before each event."""
    rows: TapeRow
    """Of NumPy arrays, for all events but the last."""

    @property
    def seconds(self) -> float:
        return float(self.times[-1] - self.times[0]) / NS_PER_SECOND

    def following(self, time: Int64[np.ndarray, " n"]) -> Int64[np.ndarray, " n"]:
        """The first event after each `time`."""
        return np.searchsorted(self.times, time, side="right")

    def in_runs(self, duration: float) -> tuple[Line, Int64[np.ndarray, " lines"]]:
        """What to play to a strategy that starts anew so often, and each line's time zero.

        A start follows the events of its instant. The last line is a start that only ends a run.
        """
        first, last = self.times[[0, -1]]
        starts = np.append(np.arange(first, last, max(round(duration * NS_PER_SECOND), 1)), last)
        events = np.flatnonzero(~np.isin(self.times, starts))
        latest = np.minimum(self.following(starts), len(self.times) - 1) - 1
        times, rows = np.append(self.times[events], starts), np.append(events, latest)
        order = np.argsort(times, kind="stable")
        times, rows = times[order], rows[order]
        origins = starts[np.maximum(np.searchsorted(starts, times) - 1, 0)]
        since = Time(*map(_narrow, np.divmod(times - origins, NS_PER_SECOND)))
        is_start = _narrow(order >= len(events), bool)
        return Line(since, is_start, jax.tree.map(itemgetter(rows), self.rows)), origins


def stretches(columns: Columns, forecast: Forecast | None = None) -> Iterator[Stretch]:
    """Those of an event table that last any time. A new day is a gap too."""
    time, day, mids = columns["time_ns"], columns["day"], mid_prices(columns)
    signal = np.zeros(len(time)) if forecast is None else forecast(columns)
    rows = TapeRow(
        side=_narrow(columns["side"]),
        traded=_shares(columns["filled"]),
        book=Book(
            _narrow(columns["bid_price"][1:]),
            _narrow(columns["ask_price"][1:]),
            _queues_after(BID, columns["bid_price"], [columns[x] for x in BID_QUEUES]),
            _queues_after(ASK, columns["ask_price"], [columns[x] for x in ASK_QUEUES]),
        ),
        signal=_narrow(signal, np.float32),
    )
    breaks = 1 + np.flatnonzero(columns["after_gap"][1:] | (np.diff(day) != 0))
    for first, stop in itertools.pairwise([0, *breaks, len(time)]):
        if stop > first and time[stop - 1] > time[first]:
            own = jax.tree.map(itemgetter(slice(first, stop - 1)), rows)
            yield Stretch(time[first:stop], mids[first:stop], own)


def _queues_after(
    side: int, best: Int64[np.ndarray, " events"], queues: list[Int64[np.ndarray, " events"]]
) -> tuple[Int, ...]:
    """One side after each event but the last, which is what the next row holds.

    Changes to the deep levels are not events, so the next row also holds those that are yet to
    come. These levels are therefore read from the event's own row, if their price is in it.
    """
    before, retreat = np.stack(queues)[:, :-1], side * np.diff(best)
    after = [x[1:] for x in queues]
    for level in range(ACTIVE_DEPTH, DEPTH):
        was = level + retreat
        known = np.take_along_axis(before, np.clip(was, 0, DEPTH - 1)[None], axis=0)[0]
        after[level] = np.where((was >= 0) & (was < DEPTH), known, after[level])
    return tuple(map(_shares, after))


def _shares(values: Int64[np.ndarray, " n"]) -> Int:
    return _narrow(np.minimum(values, MAX_SHARES))


def _narrow(values: np.ndarray, dtype: type = np.int32) -> Any:
    """Stays on the host, for a field that holds one number on the device."""
    return values.astype(dtype)
