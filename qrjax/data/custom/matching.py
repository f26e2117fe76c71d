"""Finding each trade in the book: the row at which the queue at its price shrinks.

That gives the trade its side, whatever the vendor's convention, and tells hidden trades apart.
Throughout, row n has `times[n]` and leads from `books[n]` to `books[n + 1]`.
"""

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.events.changes import match_levels
from qrjax.data.events.feed import SIDES, BookSeries
from qrjax.data.hours import SECOND, Hours
from qrjax.data.tally import SourceLog

REACH = SECOND // 10
"""How far apart a trade and its change in the book may be, if they are on different clocks."""

_OVERTAKEN = SECOND // 1000
"""A feed may leave out a book that the next one overtakes within this time."""
_FEW = 5
_OTHER_UNIT = 2
"""Queues that typically fall by this many times what traded are in another unit."""
_OTHER_UNIT_AT_THE_TOP = 30
"""Best quotes move in round lots, and may fall by many times an odd lot that traded."""
_TELLING_SHARE = 0.75
"""A way of matching is the vendor's if it serves this share of the trades that any way does."""
_TELLING_SHARE_IF_LIT = 0.25
"""Many trades of a consolidated tape change no quote, and are only near another's change."""


class Trades(NamedTuple):
    time: Int[np.ndarray, " k"]
    price: Int[np.ndarray, " k"]
    size: Int[np.ndarray, " k"]
    place: Int[np.ndarray, " k"] | None
    """The row at or before which each stands, if their order among the rows is known. That alone
    can tell an execution from a cancel of its size, price and time."""


class Fills(NamedTuple):
    """The shares that trades took from the book. One trade may show in several rows."""

    trade: Int[np.ndarray, " n"]
    row: Int[np.ndarray, " n"]
    side: Int[np.ndarray, " n"]
    size: Int[np.ndarray, " n"]
    time: Int[np.ndarray, " n"]
    """The time of the row, unless the trade changed no row and came before it."""


class _Candidates(NamedTuple):
    """For each trade, the run of `_Falls` at its price that it may have caused."""

    start: Int[np.ndarray, " k"]
    stop: Int[np.ndarray, " k"]

    @property
    def exist(self) -> Bool[np.ndarray, " k"]:
        return self.stop > self.start

    @property
    def served(self) -> int:
        """How many trades have any."""
        return int(np.count_nonzero(self.exist))

    def within(self, bounds: "_Candidates") -> "_Candidates":
        return _Candidates(
            start=np.clip(self.start, bounds.start, bounds.stop),
            stop=np.clip(self.stop, bounds.start, bounds.stop),
        )

    def or_else(self, others: "_Candidates") -> "_Candidates":
        return _Candidates(
            start=np.where(self.exist, self.start, others.start),
            stop=np.where(self.exist, self.stop, others.stop),
        )


class Matcher:
    """Matches batch after batch, and learns on the way whether trades and book share a clock."""

    def __init__(self, hours: Hours, *, are_lit: bool, is_batched: bool) -> None:
        """`are_lit` says that every trade is known to have been made on the book.

        Such trades count in full, and so do those of a feed that `is_batched`.
        """
        self._hours = hours
        self._are_lit = are_lit
        self._count_in_full = are_lit or is_batched
        self._has_depth = False
        self._trades = 0
        self._printed_shares = 0
        self._exact = 0
        """The trades with a fall at their very time."""
        self._near = 0
        """The trades with a fall within `REACH`."""
        self._moved = 0
        """The trades that took the time of their fall."""
        self._unseen = 0
        """The trades that took no shares from the book."""
        self._unseen_at_best = 0
        self._ratios = Counter[float]()
        """How often a queue fell by each multiple of what traded there."""

    def match(self, books: BookSeries, times: Int[np.ndarray, " n"], trades: Trades) -> Fills:
        self._has_depth = books.levels > 1
        fills = self._match_falls(_Falls(books, times, trades), times, trades)
        if self._count_in_full or not self._has_depth:
            fills = self._add_refilled(fills, books, times, trades)
        self._count(fills, books, times, trades)
        return fills

    def _match_falls(self, falls: "_Falls", times: Int[np.ndarray, " n"], trades: Trades) -> Fills:
        next_row = _next_rows(times, trades)
        latest = trades.time + REACH
        if not self._are_lit:  # a sampled book shows a trade at its next row, however late
            latest = np.maximum(latest, times[next_row])
        near = falls.during(trades.time - REACH, latest)
        exact = falls.during(trades.time, trades.time)
        self._exact += exact.served
        self._near += near.served
        self._ratios.update(falls.ratios(exact.or_else(near)))

        telling = _TELLING_SHARE_IF_LIT if self._are_lit else _TELLING_SHARE
        is_one_clock = self._exact >= telling * self._near
        if self._near < _FEW and (times[next_row] == trades.time).all():
            is_one_clock = True

        # A vendor that keeps trades in order puts them all before, or all after, their rows.
        if trades.place is not None:
            bounds = exact if is_one_clock else near
            rows = [trades.place + offset for offset in (0, 1, -1)]
            beside = [falls.in_rows(row, row + 1).within(bounds) for row in rows]
            best = max(beside, key=falls.count_equal_sizes)
            if falls.count_equal_sizes(best) >= _TELLING_SHARE * bounds.served:
                return falls.assign([best], trades.time)

        if is_one_clock and self._are_lit:
            is_soon = times[next_row] - trades.time < _OVERTAKEN
            return falls.assign([exact, falls.in_rows(next_row, next_row + is_soon)], trades.time)
        if is_one_clock:
            return falls.assign([exact], trades.time)

        fills = falls.assign([exact, near], trades.time)
        if len(fills.row):  # the clocks may differ by a constant
            lags, counts = np.unique(fills.time - trades.time[fills.trade], return_counts=True)
            shifted = trades.time + lags[counts.argmax()]
            at_that_lag = falls.during(shifted, shifted)
            if at_that_lag.served >= _TELLING_SHARE * near.served:
                return falls.assign([at_that_lag], shifted)
        return fills

    def _add_refilled(
        self, fills: Fills, books: BookSeries, times: Int[np.ndarray, " n"], trades: Trades
    ) -> Fills:
        """Add what traded at a quote with no fall to show for it.

        An iceberg refills its queue. In a batch, or among best quotes from several venues, an add
        hides a trade. Unless the trades are known to be lit, a print larger than both that queue
        and a usual one is no such trade, but an auction or a block.
        """
        left = trades.size - np.bincount(fills.trade, fills.size, len(trades.size)).astype(int)
        row = _next_rows(times, trades)
        if self._count_in_full:
            row[fills.trade[::-1]] = fills.row[::-1]  # that of its first fall, which is set last
        outward = SIDES[:, None] * trades.price
        best = books.prices[:, 0]
        is_on_side = best[:, row] == outward
        queue = (books.sizes[:, 0, row] * is_on_side).sum(axis=0)
        if self._count_in_full:  # it may also lie behind the best quote, in a sweep that reached it
            is_on_side |= (best[:, row] < outward) & (outward <= best[:, row + 1])
            is_on_side &= (books.prices[:, :, row] == outward[:, None]).any(axis=1)
        is_refilled = (is_on_side.sum(axis=0) == 1) & (left > 0)
        if not self._are_lit:
            is_refilled &= left < np.maximum(queue, books.sizes[:, 0].mean())

        time = times[row]
        if self._count_in_full:  # a trade that has a fill keeps it, and it grows by the rest
            matched, first_fill = np.unique(fills.trade, return_index=True)
            fills.size[first_fill] += (left * is_refilled)[matched]
            is_refilled[matched] = False
            time = np.minimum(time, trades.time)
        added = np.flatnonzero(is_refilled)
        return Fills(
            trade=np.append(fills.trade, added),
            row=np.append(fills.row, row[added]),
            side=np.append(fills.side, SIDES[is_on_side[:, added].argmax(axis=0)]),
            size=np.append(fills.size, left[added]),
            time=np.append(fills.time, time[added]),
        )

    def _count(
        self, fills: Fills, books: BookSeries, times: Int[np.ndarray, " n"], trades: Trades
    ) -> None:
        is_unseen = np.bincount(fills.trade, minlength=len(trades.time)) == 0
        bid, ask = SIDES[:, None] * books.prices[:, 0, np.searchsorted(times, trades.time)]
        is_hidden = is_unseen & (bid < trades.price) & (trades.price < ask)
        is_at_best = (trades.price == bid) | (trades.price == ask)
        self._trades += len(trades.time)
        self._printed_shares += int(trades.size[~is_hidden & self._hours.holds(trades.time)].sum())
        self._unseen += int(is_unseen.sum())
        self._unseen_at_best += int((is_unseen & is_at_best).sum())
        self._moved += len(np.unique(fills.trade[fills.time != trades.time[fills.trade]]))

    def report(self, log: SourceLog) -> None:
        log.printed_shares = self._printed_shares
        if self._moved and not self._are_lit:
            log.notes.append(
                f"is on another clock than its trades: {self._moved:,} of {self._trades:,} were "
                "put down to the nearest fall of the queue at their price, and take its time."
            )
        misses_many = self._unseen > 3 * self._trades / 4 or self._unseen_at_best > self._trades / 3
        if self._unseen >= _FEW and misses_many:
            log.faults.append(
                f"does not show {self._unseen:,} of its {self._trades:,} trades: no queue at their "
                "price shrinks at their time. Check that trades and book share a venue, a clock "
                "and a currency, and that the book has a row for every change."
            )
        total = self._ratios.total()
        if total >= _FEW and self._ratios[1] < total / 4:
            median = sorted(self._ratios.elements())[total // 2]
            limit = _OTHER_UNIT if self._has_depth else _OTHER_UNIT_AT_THE_TOP
            if not 1 / limit < median < limit:
                log.faults.append(
                    f"does not fit the sizes of its trades: a queue typically falls by {median:g} "
                    "times what traded there. Give trades and book in one unit: shares, lots, "
                    "contracts or currency."
                )


def _next_rows(times: Int[np.ndarray, " n"], trades: Trades) -> Int[np.ndarray, " k"]:
    """Give the first row at or after each trade, or else the last row."""
    return np.minimum(np.searchsorted(times, trades.time), len(times) - 1)


class _Falls:
    """Every fall in a queue, sorted by price and then by row, to be looked up for some trades."""

    def __init__(self, books: BookSeries, times: Int[np.ndarray, " n"], trades: Trades) -> None:
        found = []
        for index, side in enumerate(SIDES):
            own = books.side(index)
            changed = np.flatnonzero((np.diff(own.prices) | np.diff(own.sizes)).any(axis=0))
            before = own.take(changed)
            net = match_levels(before, own.take(changed + 1)).net
            level, book = np.nonzero(net < 0)
            sides = np.full_like(book, side)
            found.append(
                [changed[book], sides, side * before.prices[level, book], -net[level, book]]
            )
        row, side, price, shares = np.concatenate(found, axis=1)

        # One number sorts by price and row at once: the price's rank, with room for every row.
        _, rank = np.unique(np.append(price, trades.price), return_inverse=True)
        price_keys = rank * (len(times) + 1)
        keys = price_keys[: len(row)] + row
        order = np.argsort(keys, kind="stable")
        self._keys = keys[order]
        self._row = row[order]
        self._side = side[order]
        self._shares = shares[order]
        self._times = times
        self._trade_keys = price_keys[len(row) :]
        self._trade_sizes = trades.size

    def in_rows(self, start: Int[np.ndarray, " k"], stop: Int[np.ndarray, " k"]) -> _Candidates:
        """Find the falls at each trade's price from one row up to another."""
        keys = self._trade_keys + np.clip([start, stop], 0, len(self._times))
        return _Candidates(*np.searchsorted(self._keys, keys))

    def during(self, first: Int[np.ndarray, " k"], last: Int[np.ndarray, " k"]) -> _Candidates:
        """Find the falls at each trade's price between two times, both included."""
        start = np.searchsorted(self._times, first)
        return self.in_rows(start, np.searchsorted(self._times, last, "right"))

    def count_equal_sizes(self, candidates: _Candidates) -> int:
        """Count the trades that have the size of their first candidate."""
        exist = candidates.exist
        first = self._shares[candidates.start[exist]]
        return int(np.count_nonzero(first == self._trade_sizes[exist]))

    def ratios(self, candidates: _Candidates) -> list[float]:
        """Compare what traded with the fall, or the sum of falls, that is nearest to it in size.

        Trades with the same candidates are summed, and give one ratio to two digits.
        """
        chosen = candidates.exist & (self._trade_sizes > 0)
        runs, run = np.unique(np.array(candidates)[:, chosen], axis=1, return_inverse=True)
        traded = np.bincount(run.ravel(), self._trade_sizes[chosen])
        nearest = []
        for (start, stop), shares in zip(runs.T, traded, strict=True):
            falls = self._shares[start:stop]
            ratios = np.append(falls, falls.cumsum()) / shares
            ratio = ratios[np.abs(np.log(ratios)).argmin()]
            nearest.append(float(f"{ratio:.2g}"))
        return nearest

    def assign(self, rounds: list[_Candidates], trade_times: Int[np.ndarray, " k"]) -> Fills:
        """Share out the falls among the trades, with each round's candidates in turn.

        A trade takes a fall of its own size if it can, and else what is left: the nearest first.
        """
        left = self._shares.tolist()
        wanted = self._trade_sizes.tolist()
        fall_times = self._times[self._row].tolist()
        found = []
        last = -1
        for candidates, must_equal in itertools.product(rounds, (True, False)):
            waiting = np.flatnonzero((np.array(wanted) > 0) & candidates.exist)
            columns = [waiting, trade_times[waiting], *(edge[waiting] for edge in candidates)]
            for trade, time, start, stop in np.column_stack(columns).tolist():
                while wanted[trade]:
                    if must_equal:
                        free = [n for n in range(start, stop) if left[n] == wanted[trade]]
                    else:
                        free = [n for n in range(start, stop) if left[n]]
                    if not free:
                        break
                    # Among falls that are equally near, it goes on from the last one taken.
                    _, _, last = min((abs(fall_times[n] - time), n < last, n) for n in free)
                    shares = min(left[last], wanted[trade])
                    left[last] -= shares
                    wanted[trade] -= shares
                    found.append((trade, last, shares))
        trades, falls, sizes = np.array(found, np.int64).reshape(-1, 3).T
        rows = self._row[falls]
        return Fills(
            trade=trades, row=rows, side=self._side[falls], size=sizes, time=self._times[rows]
        )
