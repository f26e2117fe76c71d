"""The book from single orders (MBO), without a Python step for each row.

Sorting by order gives what each row adds to a price level or takes from it. Sorting those by
level gives every level's size through time. Only the rows that open or close a level are then
walked, to know which prices are the best.
"""

import bisect
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data import limits
from qrjax.data.events.feed import EMPTY, LEVELS, SIDES, BookSeries, queue_sizes
from qrjax.data.tally import Unreadable
from qrjax.data.vendors.databento import records
from qrjax.data.vendors.databento.records import Records


class _Orders(NamedTuple):
    """Orders, or changes to them, at outward prices. Row 0 stands for the time before a batch."""

    id: Int[np.ndarray, " n"]
    row: Int[np.ndarray, " n"]
    side: Int[np.ndarray, " n"]
    price: Int[np.ndarray, " n"]
    size: Int[np.ndarray, " n"]

    def take(self, index: np.ndarray) -> "_Orders":
        return _Orders(*(column[index] for column in self))

    def plus(self, other: "_Orders") -> "_Orders":
        return _Orders(*map(np.concatenate, zip(self, other, strict=True)))


_NO_ORDERS = _Orders(*np.zeros((5, 0), np.int64))


class OrderBook:
    """The resting orders of one instrument, carried from batch to batch."""

    def __init__(self) -> None:
        self._resting = _NO_ORDERS
        self._instrument = -1

    def apply(self, batch: Records) -> tuple[BookSeries, Bool[np.ndarray, " n"]]:
        """The book after each record, and which records cancel an order that is not in it."""
        n = len(batch.time)
        book = BookSeries(np.empty((2, LEVELS, n), np.int64), np.empty((2, LEVELS, n), np.int32))
        unknown = np.zeros(n, bool)
        rolls = np.diff(batch.instrument, prepend=self._instrument) != 0
        clears = rolls | (batch.action == records.CLEAR)
        self._instrument = batch.instrument[-1]
        for start, stop in itertools.pairwise(sorted({0, *np.flatnonzero(clears).tolist(), n})):
            if clears[start]:
                self._resting = _NO_ORDERS
            flows, unknown_rows = self._flows(batch, slice(start, stop))
            unknown[start + unknown_rows - 1] = True
            for at, side in enumerate(SIDES):
                top = _best_levels(flows.take(np.flatnonzero(flows.side == side)), stop - start)
                book.prices[at, :, start:stop], book.sizes[at, :, start:stop] = top
        if len(self._resting.id) > limits.RESTING_ORDERS:
            raise Unreadable(
                f"has over {limits.RESTING_ORDERS:,} orders resting at once, which is the limit. "
                "If its cancels were filtered out, use the vendor's original."
            )
        return book, unknown

    def sizes(self) -> dict[int, int]:
        """Of the resting orders, by id."""
        return dict(zip(self._resting.id.tolist(), self._resting.size.tolist(), strict=True))

    def _flows(self, batch: Records, rows: slice) -> tuple[_Orders, Int[np.ndarray, " unknown"]]:
        """Signed changes of size, the resting orders among them, and the rows of stray cancels.

        An add or a modify states the whole order. A cancel takes its size off what was stated.
        """
        assert batch.order_id is not None
        action, side, price = batch.action[rows], batch.side[rows], batch.price[rows]
        states = (action == records.ADD) | (action == records.MODIFY)
        states &= (side != 0) & (price != EMPTY)
        used = np.flatnonzero(states | (action == records.CANCEL))
        every = _Orders(
            batch.order_id[rows], np.arange(len(side)) + 1, side, side * price, batch.size[rows]
        )
        orders = self._resting.plus(every.take(used))
        by_order = np.argsort(orders.id, kind="stable")
        states = np.append(np.ones(len(self._resting.id), bool), states[used])[by_order]
        orders = orders.take(by_order)

        first = np.ones(len(states), bool)
        first[1:] = orders.id[1:] != orders.id[:-1]
        stated = np.maximum.accumulate(np.where(states | first, np.arange(len(states)), 0))
        cancelled = np.cumsum(np.where(states, 0, orders.size))
        size = (orders.size * states)[stated] - (cancelled - cancelled[stated])
        after = orders._replace(
            side=orders.side[stated], price=orders.price[stated], size=np.maximum(size, 0)
        )
        size_before = np.where(first, 0, np.roll(after.size, 1))

        replaced = np.flatnonzero(states & (size_before > 0))
        removals = after.take(replaced - 1)._replace(
            row=orders.row[replaced], size=-size_before[replaced]
        )
        flows = after._replace(size=after.size - size_before * ~states).plus(removals)
        resting = after.take(np.flatnonzero(np.roll(first, -1) & (after.size > 0)))
        self._resting = resting._replace(row=np.zeros_like(resting.row))
        return flows.take(np.flatnonzero(flows.size)), orders.row[~states & (size_before == 0)]


def _best_levels(flows: _Orders, n: int) -> BookSeries:
    """One side's best levels after each of rows 1 to n."""
    prices, level = np.unique(np.append(flows.price, EMPTY), return_inverse=True)
    nothing = len(prices) - 1

    # One entry for each level and row that changes it, with the size it is left with.
    keys = level * (n + 1) + np.append(flows.row, 0)
    order = np.argsort(keys)
    keys, total = keys[order], np.cumsum(np.append(flows.size, 0)[order])
    last = np.append(keys[1:] != keys[:-1], True)
    keys, total = keys[last], total[last]
    level, row = np.divmod(keys, n + 1)
    first = np.append(True, level[1:] != level[:-1])
    size = total - np.append(0, total)[np.flatnonzero(first)][level]

    toggles = np.flatnonzero((size > 0) != (~first & (np.roll(size, 1) > 0)))
    toggles = toggles[np.argsort(row[toggles], kind="stable")]
    since, rankings = _rankings(row[toggles].tolist(), level[toggles].tolist(), nothing)

    touched = np.zeros(n + 1, bool)
    touched[0] = touched[row] = True
    rows = np.flatnonzero(touched)
    best = rankings.take(np.searchsorted(since, rows, side="right") - 1, axis=1)
    sizes = size[np.searchsorted(keys, best * (n + 1) + rows, side="right") - 1]
    return BookSeries(prices[best], queue_sizes(sizes)).take(np.cumsum(touched)[1:] - 1)


def _rankings(
    rows: list[int], levels: list[int], nothing: int
) -> tuple[Int[np.ndarray, " k"], Int[np.ndarray, "levels k"]]:
    """Open or close each level in turn. Give the rows at which the best ones change, and those."""
    occupied = [nothing] * LEVELS
    since, rankings = [0], occupied.copy()
    for row, level in zip(rows, levels, strict=True):
        rank = bisect.bisect_left(occupied, level)
        if occupied[rank] == level:
            del occupied[rank]
        else:
            occupied.insert(rank, level)
        if rank < LEVELS:
            since.append(row)
            rankings += occupied[:LEVELS]
    return np.array(since), np.array(rankings).reshape(-1, LEVELS).T.copy()
