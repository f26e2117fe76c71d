"""Snapshots among price-level updates: where each begins, and those in a file of their own."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from qrjax.data.custom.rows import Rows, joined, take
from qrjax.data.hours import SECOND, SILENCE
from qrjax.model.events import ASK, BID, DEPTH

_BUFFERED = 10 * SECOND
"""Updates that come this soon before a feed's first snapshot were received while it was awaited."""


class Snapshots:
    """Carried from batch to batch. Each snapshot replaces the book."""

    def __init__(self) -> None:
        self._time, self._message, self._is_within = -SILENCE, 0, False
        self._levels: set[tuple[int, int]] = set()
        self._best: dict[int, int] = {}

    def find(self, rows: Rows) -> tuple[Bool[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """The rows that belong to a snapshot, and the first of each."""
        time, flagged = rows["time"], rows["snapshot"]
        waits = np.diff(time, prepend=self._time)
        snapshot = flagged | _openings(rows, waits)
        begins = snapshot & (~np.append(self._is_within, snapshot[:-1]) | (waits > SECOND))
        first = flagged.argmax()
        if self._time < 0 and not snapshot[0] and time[first] - time[0] < _BUFFERED:
            snapshot[:first] = True
        pauses = np.abs(waits) + (np.diff(rows["message"], prepend=self._message) != 0)
        self._part(rows, np.flatnonzero(flagged), pauses, begins)
        self._time, self._message, self._is_within = time[-1], rows["message"][-1], snapshot[-1]
        return snapshot, begins

    def _part(
        self,
        rows: Rows,
        flagged: Int[np.ndarray, " k"],
        pauses: Int[np.ndarray, " n"],
        begins: Bool[np.ndarray, " n"],
    ) -> None:
        """Mark in `begins` each snapshot that follows another at once.

        It shows by a level that comes again, or by a later one that crosses the book so far, and it
        began at the longest pause before that.
        """
        sides, prices = rows["side"].tolist(), rows["price"].tolist()
        start = longest = 0

        def enter(first: int, last: int) -> None:
            for side, price in zip(sides[first : last + 1], prices[first : last + 1], strict=True):
                self._levels.add((side, price))
                self._best[side] = min(self._best.get(side, side * price), side * price)

        for row in flagged.tolist():
            side, price, first = sides[row], prices[row], row
            if not begins[row]:
                if pauses[row] > longest:
                    start, longest = row, pauses[row]
                crosses = side * price + self._best.get(-side, np.inf) <= 0
                if (side, price) in self._levels or (crosses and longest):
                    first = start if longest else row
                    begins[first] = True
            if begins[first]:
                self._levels, self._best, longest = set(), {}, 0
            enter(first, row)


def _openings(rows: Rows, waits: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Rows that state a whole book at one instant, at the start or after a silence."""
    opening = np.zeros(len(waits), bool)
    moments = np.append(np.flatnonzero(waits), len(waits))
    for start in np.flatnonzero(waits > SILENCE):
        stop = moments[np.searchsorted(moments, start, "right")]
        side, price, size = (rows[name][start:stop] for name in ("side", "price", "size"))
        # It ends where a level comes again or goes, which is the first update.
        updates = pd.Index(2 * price + (side == ASK)).duplicated() | (size <= 0)
        count = int(np.append(updates, True).argmax())
        if all(np.count_nonzero(side[:count] == each) >= DEPTH for each in (BID, ASK)):
            opening[start : start + count] = not rows["snapshot"][start]
    return opening


def with_snapshots(updates: Iterator[Rows], snapshots: Iterator[Rows]) -> Iterator[Rows]:
    """One feed from two tables. A snapshot follows the last update that it already holds."""
    waiting = next(snapshots, None)
    for batch in updates:
        while waiting is not None:
            key = "sequence" if batch["sequence"].all() and waiting["sequence"].all() else "time"
            so_far, keys = (np.maximum.accumulate(rows[key]) for rows in (batch, waiting))
            due = int(np.searchsorted(keys, so_far[-1]))
            order = np.argsort(np.append(so_far, keys[:due]), kind="stable")
            batch = take(joined(batch, take(waiting, slice(due))), order)
            if due < len(keys):
                waiting = take(waiting, slice(due, None))
                break
            waiting = next(snapshots, None)
        yield batch
    if waiting is not None:
        yield waiting
        yield from snapshots
