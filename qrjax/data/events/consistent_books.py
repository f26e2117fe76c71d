"""Cutting a feed into steps, each of which leads from one consistent book to the next."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qrjax._host.workers import raise_if_stopped
from qrjax.data import limits
from qrjax.data.events.feed import EMPTY, BookSeries, Feed
from qrjax.data.hours import SECOND
from qrjax.data.tally import Drop, Unreadable

_JITTER = SECOND
"""A time that steps back by less than this is held at the latest one so far."""
_COUNTING = 20
"""In nanoseconds."""


class Steps(NamedTuple):
    """Step k takes `books[k]` to `books[k + 1]` through rows `edges[k]` up to `edges[k + 1]`."""

    feed: Feed
    books: BookSeries
    edges: Int[np.ndarray, " steps+1"]
    previous_time: int
    """When the first book was shown."""


def steps_of(feeds: Iterable[Feed]) -> Iterator[Steps]:
    """Every row comes out once, wherever the chunks were cut, and time never decreases."""
    held: Feed | None = None  # the row of the last consistent book, and the rows since
    for feed in feeds:
        raise_if_stopped()
        if not len(feed.time):
            continue
        if held is None:
            first = feed.rows(slice(1))
            held = first._replace(
                prices=np.full_like(first.prices, EMPTY), sizes=np.zeros_like(first.sizes)
            )
        feed = _instantaneous(held.followed_by(_in_time_order(feed, held.time[-1])))
        steps, held = _cut(feed, final=False)
        if len(steps.edges) > 1:
            yield steps
        if len(held.time) > limits.BURST_ROWS:
            raise Unreadable(
                f"has over {limits.BURST_ROWS:,} rows in one update of the book, which is the "
                "limit. Its times or flags were lost: use the vendor's original."
            )
    if held is not None:
        yield _cut(held, final=True)[0]


def _in_time_order(feed: Feed, latest: int) -> Feed:
    time = np.maximum(np.maximum.accumulate(feed.time), latest)
    stale = (time - feed.time > _JITTER) & (feed.drop < Drop.BACKWARDS)
    return feed._replace(time=time, drop=np.where(stale, np.int8(Drop.BACKWARDS), feed.drop))


def _instantaneous(feed: Feed) -> Feed:
    """Give the rows of one update one time, if their times only count them.

    ICE numbers its messages in the digits below a microsecond. No engine is that fast.
    """
    rows = np.flatnonzero(~feed.complete[:-1]) + 1
    rows = rows[feed.time[rows] - feed.time[rows - 1] <= _COUNTING]
    if (feed.time[rows] == feed.time[rows - 1]).all():
        return feed
    time = feed.time.copy()
    time[rows] = time[0]
    return feed._replace(time=np.maximum.accumulate(time))


def _cut(feed: Feed, *, final: bool) -> tuple[Steps, Feed]:
    """Split `feed`, whose first row holds a consistent book, into whole steps and the rest."""
    last_of_its_time = np.append(np.diff(feed.time) != 0, False)
    pending = feed.announces & (feed.drop != Drop.HIDDEN)
    # An execution with no book update of its own shows in the book of the next announcement.
    shown_next = pending & last_of_its_time & np.append(feed.announces[1:], False)
    settled = ((feed.complete | last_of_its_time) & ~pending) | shown_next
    settled[-1], settled[0] = final, True
    ends = np.flatnonzero(settled)
    books = BookSeries(feed.prices, feed.sizes).take(ends + shown_next[ends])
    steps = Steps(feed.rows(slice(1, ends[-1] + 1)), books, ends, int(feed.time[0]))
    return steps, feed.rows(slice(ends[-1], None))
