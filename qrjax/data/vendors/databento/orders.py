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
    """Orders, or changes to them."""

    id: Int[np.ndarray, " n"]
    row: Int[np.ndarray, " n"]
    """Rows count from 1, and 0 stands for the time before the first."""
    side: Int[np.ndarray, " n"]
    price: Int[np.ndarray, " n"]
    """It points outward, as in a `BookSeries`."""
    size: Int[np.ndarray, " n"]

    def take(self, index: Int[np.ndarray, " m"]) -> "_Orders":
        return _Orders(*(column[index] for column in self))

    def only(self, chosen: Bool[np.ndarray, " n"]) -> "_Orders":
        return self.take(np.flatnonzero(chosen))

    def followed_by(self, other: "_Orders") -> "_Orders":
        return _Orders(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


_NO_ORDERS = _Orders(*np.zeros((len(_Orders._fields), 0), np.int64))


class Books(NamedTuple):
    """What a batch of orders leads to."""

    after: BookSeries
    """The book after each record."""
    is_unknown: Bool[np.ndarray, " n"]
    """Which records cancel an order that is not in the book."""


class _Flows(NamedTuple):
    changes: _Orders
    """What each row adds to a level or takes from it. The resting orders are adds in row 0."""
    unknown_rows: Int[np.ndarray, " unknown"]
    """The rows that cancel an order that is not in the book."""
    resting: _Orders
    """The orders that are left after the last row."""


class OrderBook:
    """The resting orders of one instrument, carried from batch to batch."""

    def __init__(self) -> None:
        self._resting = _NO_ORDERS
        self._instrument = -1

    def apply(self, batch: Records) -> Books:
        """Carry out a batch of MBO records. A clear, or another instrument, empties the book."""
        n = len(batch.time)
        prices = np.empty((2, LEVELS, n), np.int64)
        sizes = np.empty((2, LEVELS, n), np.int32)
        is_unknown = np.zeros(n, bool)
        rolls = np.diff(batch.instrument, prepend=self._instrument) != 0
        clears = rolls | (batch.action == records.CLEAR)
        self._instrument = batch.instrument[-1]

        edges = sorted({0, *np.flatnonzero(clears).tolist(), n})
        for start, stop in itertools.pairwise(edges):
            resting = _NO_ORDERS if clears[start] else self._resting
            flows = _flows(resting, batch, slice(start, stop))
            self._resting = flows.resting
            is_unknown[start + flows.unknown_rows - 1] = True
            for at, side in enumerate(SIDES):
                best = _best_levels(flows.changes.only(flows.changes.side == side), stop - start)
                prices[at, :, start:stop] = best.prices
                sizes[at, :, start:stop] = best.sizes

        if len(self._resting.id) > limits.RESTING_ORDERS:
            raise Unreadable(
                f"has over {limits.RESTING_ORDERS:,} orders resting at once, which is the limit. "
                "If its cancels were filtered out, use the vendor's original."
            )
        return Books(BookSeries(prices, sizes), is_unknown)

    def sizes(self) -> dict[int, int]:
        """Give the size of each resting order, by its id."""
        return dict(zip(self._resting.id.tolist(), self._resting.size.tolist(), strict=True))


def _flows(resting: _Orders, batch: Records, rows: slice) -> _Flows:
    """An add or a modify states the whole order. A cancel takes its size off what was stated."""
    assert batch.order_id is not None
    action = batch.action[rows]
    side = batch.side[rows]
    price = batch.price[rows]
    states = (action == records.ADD) | (action == records.MODIFY)
    states &= (side != 0) & (price != EMPTY)
    used = np.flatnonzero(states | (action == records.CANCEL))
    new = _Orders(
        id=batch.order_id[rows],
        row=np.arange(len(side)) + 1,
        side=side,
        price=side * price,
        size=batch.size[rows],
    )

    # Put each order's history together, with the resting ones as if they were stated in row 0.
    orders = resting.followed_by(new.take(used))
    states = np.append(np.ones(len(resting.id), bool), states[used])
    by_order = np.argsort(orders.id, kind="stable")
    orders = orders.take(by_order)
    states = states[by_order]
    is_first = np.ones(len(states), bool)
    is_first[1:] = orders.id[1:] != orders.id[:-1]
    is_last = np.roll(is_first, -1)

    # After each row, an order is as it was last stated, less what has been cancelled since.
    last_stated = np.maximum.accumulate(np.where(states | is_first, np.arange(len(states)), 0))
    stated_size = np.where(states, orders.size, 0)[last_stated]
    cancelled = np.cumsum(np.where(states, 0, orders.size))
    after = orders._replace(
        side=orders.side[last_stated],
        price=orders.price[last_stated],
        size=np.maximum(stated_size - (cancelled - cancelled[last_stated]), 0),
    )
    size_before = np.where(is_first, 0, np.roll(after.size, 1))

    # An order that is stated again may have moved, so it leaves its old level whole.
    restated = np.flatnonzero(states & (size_before > 0))
    removals = after.take(restated - 1)._replace(
        row=orders.row[restated], size=-size_before[restated]
    )
    changes = after._replace(size=np.where(states, after.size, after.size - size_before))
    changes = changes.followed_by(removals)
    left = after.only(is_last & (after.size > 0))
    return _Flows(
        changes=changes.only(changes.size != 0),
        unknown_rows=orders.row[~states & (size_before == 0)],
        resting=left._replace(row=np.zeros_like(left.row)),
    )


def _best_levels(changes: _Orders, n: int) -> BookSeries:
    """Work out one side's best levels after each of rows 1 to n."""
    # Levels are numbered from the best price. The last is `EMPTY`, and never has shares.
    prices, level = np.unique(np.append(changes.price, EMPTY), return_inverse=True)
    no_level = len(prices) - 1

    # A key is a level and a row in one number, so that sorting puts each level's history together.
    keys = level * (n + 1) + np.append(changes.row, 0)
    order = np.argsort(keys)
    keys = keys[order]
    running_total = np.cumsum(np.append(changes.size, 0)[order])

    # Keep one entry for each key, with the size that its level is left with.
    is_last = np.append(keys[1:] != keys[:-1], True)
    keys = keys[is_last]
    running_total = running_total[is_last]
    level, row = np.divmod(keys, n + 1)
    starts_level = np.append(True, level[1:] != level[:-1])
    total_before_level = np.append(0, running_total)[np.flatnonzero(starts_level)]
    size = running_total - total_before_level[level]

    was_open = ~starts_level & (np.roll(size, 1) > 0)
    toggles = np.flatnonzero((size > 0) != was_open)
    toggles = toggles[np.argsort(row[toggles], kind="stable")]
    rankings = _rankings(row[toggles].tolist(), level[toggles].tolist(), no_level)

    # Look the book up only after the rows that touch this side, and repeat it for the others.
    is_touched = np.zeros(n + 1, bool)
    is_touched[0] = True
    is_touched[row] = True
    rows = np.flatnonzero(is_touched)
    best = rankings.best.take(np.searchsorted(rankings.since, rows, side="right") - 1, axis=1)
    sizes = size[np.searchsorted(keys, best * (n + 1) + rows, side="right") - 1]
    return BookSeries(prices[best], queue_sizes(sizes)).take(np.cumsum(is_touched)[1:] - 1)


class _Rankings(NamedTuple):
    since: Int[np.ndarray, " changes"]
    """The rows at which the best levels change."""
    best: Int[np.ndarray, "levels changes"]
    """The best levels from each of those rows on."""


def _rankings(rows: list[int], levels: list[int], no_level: int) -> _Rankings:
    """Open or close each of the `levels` in turn, at its row."""
    occupied = [no_level] * LEVELS
    since = [0]
    best = occupied.copy()
    for row, level in zip(rows, levels, strict=True):
        rank = bisect.bisect_left(occupied, level)
        if occupied[rank] == level:
            del occupied[rank]
        else:
            occupied.insert(rank, level)
        if rank < LEVELS:
            since.append(row)
            best += occupied[:LEVELS]
    return _Rankings(np.array(since), np.array(best).reshape(-1, LEVELS).T.copy())
