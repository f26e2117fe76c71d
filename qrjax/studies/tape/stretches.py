"""An event table cut at its gaps, in the form in which a replay plays it to a strategy."""

import itertools
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int64

from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns, mid_prices
from qrjax.model.book import Book, Queues
from qrjax.model.events import ACTIVE_DEPTH, ASK, BID, DEPTH, MAX_SHARES
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.time import NS_PER_SECOND, Time

Forecast = Callable[[Columns], Float[np.ndarray, " events"]]
"""A function from the columns of a table to `view.signal` after each of its events."""


class TapeEvent(NamedTuple):
    """What one event of a tape tells a strategy."""

    side: Int
    traded: Int
    """The shares traded at all prices, which are 0 unless the event is a trade."""
    book: Book
    """The book after the event."""
    signal: Scalar


class Line(NamedTuple):
    """The next thing to play: an event, or the start of a run on the book that `event` left."""

    time: Time
    """The time since the start of the run that is under way."""
    is_start: Flag
    event: TapeEvent


class Stretch(NamedTuple):
    """Events with no gap between them. The last only ends it, since its effect is not known."""

    times: Int64[np.ndarray, " events"]
    """Each event's time, in nanoseconds."""
    mids: Float[np.ndarray, " events"]
    """The mid before each event, in ticks."""
    events: TapeEvent
    """All events but the last, with a NumPy array in each field."""

    @property
    def seconds(self) -> float:
        return float(self.times[-1] - self.times[0]) / NS_PER_SECOND

    def first_after(self, times: Int64[np.ndarray, " n"]) -> Int64[np.ndarray, " n"]:
        """Find the index of the first event after each of the times."""
        return np.searchsorted(self.times, times, side="right")

    def run_edges(self, duration: float) -> Int64[np.ndarray, " runs+1"]:
        """Give the start of each run of a strategy that lasts `duration`, and then the end."""
        end = self.times[-1]
        run_length = max(round(duration * NS_PER_SECOND), 1)
        return np.append(np.arange(self.times[0], end, run_length), end)

    def in_runs(self, duration: float) -> tuple[Line, Int64[np.ndarray, " lines"]]:
        """Merge the events with the starts of a strategy that starts anew every `duration`.

        A start follows the events of its instant. The last line is a start that only ends a run.

        Returns:
            The lines, and for each the time on the tape from which its own time is counted.
        """
        starts = self.run_edges(duration)

        # An event at the instant of a start needs no line, since the run starts on its book.
        played = np.flatnonzero(~np.isin(self.times, starts))
        last_before_start = np.minimum(self.first_after(starts), len(self.times) - 1) - 1

        times = np.append(self.times[played], starts)
        order = np.argsort(times, kind="stable")
        times = times[order]
        indices = np.append(played, last_before_start)[order]

        origins = starts[np.maximum(np.searchsorted(starts, times) - 1, 0)]
        seconds, nanoseconds = np.divmod(times - origins, NS_PER_SECOND)
        lines = Line(
            time=Time(_field(seconds), _field(nanoseconds)),
            is_start=_field(order >= len(played), bool),
            event=jax.tree.map(itemgetter(indices), self.events),
        )
        return lines, origins


def stretches(columns: Columns, forecast: Forecast | None = None) -> Iterator[Stretch]:
    """Yield the stretches of an event table that last any time. A new day is a gap too."""
    times = columns["time_ns"]
    mids = mid_prices(columns)
    signal = np.zeros(len(times)) if forecast is None else forecast(columns)
    # A row holds the book before its event, so the book after it comes from the next row.
    books = Book(
        bid_price=_field(columns["bid_price"][1:]),
        ask_price=_field(columns["ask_price"][1:]),
        bids=_queues_after(BID, columns["bid_price"], [columns[name] for name in BID_QUEUES]),
        asks=_queues_after(ASK, columns["ask_price"], [columns[name] for name in ASK_QUEUES]),
    )
    events = TapeEvent(
        side=_field(columns["side"]),
        traded=_shares_field(columns["filled"]),
        book=books,
        signal=_field(signal, np.float32),
    )

    is_new_day = np.diff(columns["day"]) != 0
    breaks = 1 + np.flatnonzero(columns["after_gap"][1:] | is_new_day)
    for first, stop in itertools.pairwise([0, *breaks, len(times)]):
        if stop > first and times[stop - 1] > times[first]:
            all_but_last = jax.tree.map(itemgetter(slice(first, stop - 1)), events)
            yield Stretch(times[first:stop], mids[first:stop], all_but_last)


def _queues_after(
    side: int, best: Int64[np.ndarray, " events"], queues: list[Int64[np.ndarray, " events"]]
) -> Queues:
    """Give one side's queues after each event but the last, without looking ahead.

    Changes to the deep levels are not events, so the next row also holds those that are yet to
    come. These levels are therefore read from the event's own row, if their price is in it.
    """
    before = np.stack(queues)[:, :-1]
    after = [queue[1:] for queue in queues]
    retreat = side * np.diff(best)
    for level in range(ACTIVE_DEPTH, DEPTH):
        old_level = level + retreat
        was_in_view = (old_level >= 0) & (old_level < DEPTH)
        old_shares = np.choose(old_level, before, mode="clip")
        after[level] = np.where(was_in_view, old_shares, after[level])
    return tuple(_shares_field(queue) for queue in after)


def _shares_field(shares: Int64[np.ndarray, " n"]) -> Int:
    return _field(np.minimum(shares, MAX_SHARES))


def _field(column: np.ndarray, dtype: type = np.int32) -> Any:
    """Narrow a column on the host, to stand in a field that compiled code sees as one number."""
    return column.astype(dtype)
