"""An event table in unbroken stretches, each event with the book that it left."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int64

from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns, mid_prices
from qrjax.model.book import Book, Int
from qrjax.model.events import ACTIVE_DEPTH, ASK, BID, DEPTH, MAX_SHARES
from qrjax.model.influences.protocol import Scalar
from qrjax.model.numerics.time import NS_PER_SECOND, Time

Forecast = Callable[[Columns], Float[np.ndarray, " events"]]
"""From the columns of a table to `view.signal` after each of its events."""


class Row(NamedTuple):
    """What one event tells a strategy."""

    side: Int
    traded: Int
    """Shares, at all prices. It is 0 unless the event is a trade."""
    book: Book
    """After the event."""
    signal: Scalar


class Stretch(NamedTuple):
    """Events with no gap between them. The last only ends it, since its effect is not known."""

    day: int
    times: Int64[np.ndarray, " events"]
    mids: Float[np.ndarray, " events"]
    """In ticks, before each event."""
    rows: Row
    """Of NumPy arrays, for all events but the last."""

    def runs(self, duration: float) -> Iterator[tuple[int, int]]:
        """The first and last nanosecond of each run of a strategy that starts anew so often."""
        first, last = self.times[[0, -1]].tolist()
        step = max(round(duration * NS_PER_SECOND), 1)
        return ((start, min(start + step, last)) for start in range(first, last, step))

    def following(self, time: int | Int64[np.ndarray, "*n"]) -> Int64[np.ndarray, "*n"]:
        """The first event after `time`."""
        return np.searchsorted(self.times, time, side="right")

    def page(self, first: int, length: int, start: int, end: int) -> tuple[Time, Row]:
        """So many events, with their times from `start`. Those from `end` on are timed at it."""
        which = np.arange(first, first + length)
        since = np.minimum(self.times.take(which, mode="clip"), end) - start
        times = Time(*(x.astype(np.int32) for x in np.divmod(since, NS_PER_SECOND)))
        return times, jax.tree.map(lambda x: x.take(which, mode="clip"), self.rows)


def stretches(columns: Columns, forecast: Forecast | None = None) -> Iterator[Stretch]:
    """Those of an event table that last any time. A new day is a gap too."""
    time, day, mids = columns["time_ns"], columns["day"], mid_prices(columns)
    signal = np.zeros(len(time)) if forecast is None else forecast(columns)
    rows = Row(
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
            own = jax.tree.map(lambda x, a=first, b=stop: x[a : b - 1], rows)
            yield Stretch(int(day[first]), time[first:stop], mids[first:stop], own)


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
