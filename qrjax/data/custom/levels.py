"""The book from updates of its price levels, and the snapshots that restate it among them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from qrjax.data.custom.rows import Rows, UpdateRows
from qrjax.data.events.feed import BookSeries
from qrjax.data.hours import SECOND, SILENCE
from qrjax.data.tally import SourceLog, Unreadable
from qrjax.data.vendors.databento import records
from qrjax.data.vendors.databento.orders import OrderBook
from qrjax.model.events import ASK, BID, DEPTH

_TELLING_MOMENTS = 20
_TELLING_SHORTFALLS = 3
_BUFFERED = 10 * SECOND
"""Updates that come this soon before a feed's first snapshot were received while it was awaited."""


class LevelBook:
    """A book in which each price level is one order, carried from batch to batch."""

    def __init__(self) -> None:
        self._orders = OrderBook()
        self._snapshots = _SnapshotFinder()
        self._snapshots_begun = 0
        self._starts_whole: bool | None = None
        self._shortfalls = 0
        """The changes that took more shares from a level than it was known to hold."""

    def apply(self, rows: UpdateRows) -> tuple[BookSeries, Bool[np.ndarray, " n"]]:
        """Give the book after each row, and the rows that belong to a snapshot.

        A batch must hold all the rows of its last instant.
        """
        in_snapshot, begins = self._snapshots.find(rows)
        book_number = self._snapshots_begun + np.cumsum(begins)
        self._snapshots_begun = book_number[-1]
        size = self._totals(rows, begins) if rows.is_change.any() else rows.size
        if self._starts_whole is None:
            self._starts_whole = bool(in_snapshot[0])
            _refuse_stacked_books(rows)

        nothing = np.zeros(len(rows), np.int8)
        batch = records.Records(
            time=rows.time,
            received=rows.time,
            sequence=nothing,
            publisher=nothing,
            instrument=book_number,  # a new instrument starts with an empty book
            symbol=nothing,
            action=np.full(len(rows), records.MODIFY),
            side=rows.side,
            price=rows.price,
            size=size,
            flags=nothing,
            symbols=[],
            order_id=_level_ids(rows),
        )
        return self._orders.apply(batch).after, in_snapshot

    def report(self, log: SourceLog) -> None:
        if self._starts_whole is None or self._starts_whole:
            return
        if self._shortfalls >= _TELLING_SHORTFALLS:
            log.biases.append(
                "starts without the whole book and gives changes of size, so its queues lack the "
                f"shares that were there before: {self._shortfalls:,} changes take more than a "
                "level holds. Begin the table with a row for every level, or give total sizes."
            )
        else:
            log.notes.append(
                "starts without the whole book. Each level joins the book at its first update, "
                "which is read as an add."
            )

    def _totals(self, rows: UpdateRows, begins: Bool[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """Sum up changes. A level that was never seen whole cannot fall below nothing."""
        held = self._orders.sizes()
        totals = []
        for level, size, is_change, clears in zip(
            _level_ids(rows).tolist(),
            rows.size.tolist(),
            rows.is_change.tolist(),
            begins.tolist(),
            strict=True,
        ):
            if clears:
                held.clear()
            total = held.get(level, 0) + size if is_change else size
            if total < 0:
                self._shortfalls += 1
                total = 0
            held[level] = total
            totals.append(total)
        return np.array(totals)


def _level_ids(rows: UpdateRows) -> Int[np.ndarray, " n"]:
    """Give each price on each side a number of its own."""
    return 2 * rows.price + (rows.side == ASK)


def _refuse_stacked_books(rows: UpdateRows) -> None:
    moments = 1 + np.count_nonzero(np.diff(rows.time))
    if moments >= _TELLING_MOMENTS and len(rows) >= 2 * DEPTH * moments and rows.size.min() > 0:
        raise Unreadable(
            "states many levels at each time and never removes one, so it holds snapshots with a "
            "row for each level. Pivot it to a row for each snapshot: time, bid_price_1, "
            "bid_size_1 and so on."
        )


class _SnapshotFinder:
    """Finds where each snapshot begins, batch after batch. Each one replaces the book."""

    def __init__(self) -> None:
        self._last_time = -SILENCE
        self._last_message = 0
        self._was_in_snapshot = False
        self._levels: set[tuple[int, int]] = set()
        """The sides and prices in the latest snapshot so far."""
        self._best: dict[int, int] = {}
        """Its best outward price on each side."""

    def find(self, rows: UpdateRows) -> tuple[Bool[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """Give the rows that belong to a snapshot, and the first row of each."""
        waits = np.diff(rows.time, prepend=self._last_time)
        in_snapshot = rows.in_snapshot | _unmarked_snapshots(rows, waits)
        follows_one = np.append(self._was_in_snapshot, in_snapshot[:-1])
        begins = in_snapshot & (~follows_one | (waits > SECOND))

        is_first_batch = self._last_time < 0
        first = rows.in_snapshot.argmax()
        if is_first_batch and not in_snapshot[0] and rows.time[first] - rows.time[0] < _BUFFERED:
            in_snapshot[:first] = True

        # A new message at the same time counts as a pause of one nanosecond.
        pauses = np.abs(waits) + (np.diff(rows.message, prepend=self._last_message) != 0)
        self._separate(rows, pauses, begins)
        self._last_time = rows.time[-1]
        self._last_message = rows.message[-1]
        self._was_in_snapshot = in_snapshot[-1]
        return in_snapshot, begins

    def _separate(
        self, rows: UpdateRows, pauses: Int[np.ndarray, " n"], begins: Bool[np.ndarray, " n"]
    ) -> None:
        """Mark in `begins` each snapshot that follows another at once.

        It shows by a level that comes again, or by a later one that crosses the book so far, and it
        began at the longest pause before that.
        """
        sides = rows.side.tolist()
        prices = rows.price.tolist()
        longest_pause = 0
        after_that_pause = 0
        for row in np.flatnonzero(rows.in_snapshot).tolist():
            first = row
            if not begins[row]:
                if pauses[row] > longest_pause:
                    longest_pause = pauses[row]
                    after_that_pause = row
                repeats = (sides[row], prices[row]) in self._levels
                crosses = sides[row] * prices[row] + self._best.get(-sides[row], np.inf) <= 0
                if repeats or (crosses and longest_pause):
                    first = after_that_pause if longest_pause else row
                    begins[first] = True
            if begins[first]:
                self._levels.clear()
                self._best.clear()
                longest_pause = 0
            for n in range(first, row + 1):
                self._enter(sides[n], prices[n])

    def _enter(self, side: int, price: int) -> None:
        self._levels.add((side, price))
        outward = side * price
        self._best[side] = min(self._best.get(side, outward), outward)


def _unmarked_snapshots(rows: UpdateRows, waits: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Find the rows that state a whole book at one instant, at the start or after a silence."""
    found = np.zeros(len(rows), bool)
    instants = np.append(np.flatnonzero(waits), len(rows))
    for start in np.flatnonzero((waits > SILENCE) & ~rows.in_snapshot):
        stop = instants[np.searchsorted(instants, start, "right")]
        instant = rows.take(slice(start, stop))
        # It ends where a level comes again or goes, which is the first update.
        is_update = pd.Index(_level_ids(instant)).duplicated() | (instant.size <= 0)
        length = int(np.append(is_update, True).argmax())
        sides = instant.side[:length]
        if min(np.count_nonzero(sides == BID), np.count_nonzero(sides == ASK)) >= DEPTH:
            found[start : start + length] = True
    return found


def with_snapshots(updates: Iterator[Rows], snapshots: Iterator[Rows]) -> Iterator[Rows]:
    """Merge two tables into one feed. A snapshot follows the last update that it already holds."""
    waiting = next(snapshots, None)
    for batch in updates:
        while waiting is not None:
            are_numbered = batch.sequence.all() and waiting.sequence.all()
            batch_keys = np.maximum.accumulate(batch.sequence if are_numbered else batch.time)
            waiting_keys = np.maximum.accumulate(waiting.sequence if are_numbered else waiting.time)
            due = int(np.searchsorted(waiting_keys, batch_keys[-1]))
            order = np.argsort(np.append(batch_keys, waiting_keys[:due]), kind="stable")
            batch = batch.followed_by(waiting.take(slice(due))).take(order)
            if due < len(waiting):
                waiting = waiting.take(slice(due, None))
                break
            waiting = next(snapshots, None)
        yield batch
    if waiting is not None:
        yield waiting
        yield from snapshots
