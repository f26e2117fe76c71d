"""Finding each trade in the book: the row at which the queue at its price shrinks.

That gives the trade its side, whatever the vendor's convention, and tells hidden trades apart.
"""

import itertools
from collections import Counter
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from qrjax.data.events.changes import matched_levels
from qrjax.data.events.feed import SIDES, BookSeries
from qrjax.data.hours import SECOND, Hours
from qrjax.data.tally import SourceLog

REACH = SECOND // 10
"""How far apart a trade and its change in the book may be, if they are on different clocks."""

_OVERTAKEN = SECOND // 1000
_FEW = 5
_OTHER_UNIT = 2
_OTHER_UNIT_AT_THE_TOP = 30
"""Best quotes move in round lots, and may fall by many times an odd lot that traded."""
_TELLING_SHARE = 0.75
"""A way of matching is the vendor's if it serves this share of the trades that any way does."""
_TELLING_SHARE_IF_LIT = 0.25
"""Many trades of a consolidated tape change no quote, and are only near another's change."""

Ranges: TypeAlias = Int[np.ndarray, "2 k"]
"""For each trade, the start and the stop of a run of `_Falls` at its price."""


class Fills(NamedTuple):
    """The shares that trades took from the book. One trade may show in several rows."""

    trade: Int[np.ndarray, " n"]
    row: Int[np.ndarray, " n"]
    side: Int[np.ndarray, " n"]
    size: Int[np.ndarray, " n"]
    time: Int[np.ndarray, " n"]
    """That of the row, unless the trade changed no row and came before it."""


class Matcher:
    def __init__(self, are_lit: bool, is_batched: bool, hours: Hours) -> None:
        """`are_lit` says that every trade is known to have been made on the book.

        Such trades count in full, and so do those of a feed that `is_batched`.
        """
        self._are_lit = are_lit
        self._count_in_full = are_lit or is_batched
        self._hours = hours
        self._has_depth = False
        self.counts: Counter[str] = Counter()
        self._ratios: Counter[float] = Counter()
        """How often a queue fell by each multiple of what traded there."""

    def match(
        self,
        books: BookSeries,
        times: Int[np.ndarray, " n"],
        trades: Int[np.ndarray, "3 k"],
        places: Int[np.ndarray, " k"] | None,
    ) -> Fills:
        """Row n leads from `books[n]` to `books[n + 1]`, and `trades` are times, prices and sizes.

        `places` are the rows at or before which the trades stand, if their order among the rows is
        known. That alone can tell an execution from a cancel of its size, price and time.
        """
        when, price, size = trades
        self._has_depth = books.prices.shape[1] > 1
        falls = _Falls(books, times, price)
        next_row = np.minimum(np.searchsorted(times, when), len(times) - 1)
        # A sampled book shows a trade at its next row. A trade that is known to be lit needs none.
        latest = when + REACH if self._are_lit else np.maximum(when + REACH, times[next_row])
        near = falls.during(when - REACH, latest)
        exact = falls.during(when, when)
        self.counts.update(exact=_found(exact), near=_found(near))
        self._ratios.update(falls.ratios(np.where(exact[1] > exact[0], exact, near), size))
        telling = _TELLING_SHARE_IF_LIT if self._are_lit else _TELLING_SHARE
        one_clock = self.counts["exact"] >= telling * self.counts["near"]
        if self.counts["near"] < _FEW:
            one_clock |= bool((times[next_row] == when).all())
        if places is not None:
            bounds = exact if one_clock else near
            beside = [
                np.clip(falls.in_rows(places + n, places + n + 1), *bounds) for n in (0, 1, -1)
            ]
            best = max(beside, key=lambda ranges: falls.alike(ranges, size))
            if falls.alike(best, size) >= _TELLING_SHARE * _found(bounds):
                return self._counted(falls.assign([best], when, size), books, times, trades)
        rounds = [exact] if one_clock else [exact, near]
        if one_clock and self._are_lit:  # a feed may leave out a book that the next one overtakes
            is_soon = times[next_row] - when < _OVERTAKEN
            rounds.append(falls.in_rows(next_row, next_row + is_soon))
        fills = falls.assign(rounds, when, size)
        if not one_clock and len(fills.row):  # the clocks may differ by a constant
            lags, counts = np.unique(times[fills.row] - when[fills.trade], return_counts=True)
            later = when + lags[counts.argmax()]
            if _found(shifted := falls.during(later, later)) >= _TELLING_SHARE * _found(near):
                fills = falls.assign([shifted], later, size)
        return self._counted(fills, books, times, trades)

    def _counted(
        self,
        fills: Fills,
        books: BookSeries,
        times: Int[np.ndarray, " n"],
        trades: Int[np.ndarray, "3 k"],
    ) -> Fills:
        when, price, size = trades
        if self._count_in_full or books.prices.shape[1] == 1:
            fills = _with_refilled(
                fills, books, times, trades, in_full=self._count_in_full, are_lit=self._are_lit
            )
        unseen = np.bincount(fills.trade, minlength=len(when)) == 0
        touch = SIDES[:, None] * books.prices[:, 0, np.searchsorted(times, when)]
        is_hidden = unseen & (touch[0] < price) & (price < touch[1])
        self.counts.update(
            shares=int(size[~is_hidden & self._hours.holds(when)].sum()),
            trades=len(when),
            unseen=int(unseen.sum()),
            astray=int((unseen & (touch == price).any(axis=0)).sum()),
            moved=len(np.unique(fills.trade[fills.time != when[fills.trade]])),
        )
        return fills

    def report(self, log: SourceLog) -> None:
        """Each text follows the source's name."""
        log.printed_shares = self.counts["shares"]
        trades = self.counts["trades"]
        moved = self.counts["moved"]
        unseen = self.counts["unseen"]
        if moved and not self._are_lit:
            log.notes.append(
                f"is on another clock than its trades: {moved:,} of {trades:,} were put down to "
                "the nearest fall of the queue at their price, and take its time."
            )
        if unseen >= _FEW and (unseen > 3 * trades / 4 or self.counts["astray"] > trades / 3):
            log.faults.append(
                f"does not show {unseen:,} of its {trades:,} trades: no queue at their price "
                "shrinks at their time. Check that trades and book share a venue, a clock and a "
                "currency, and that the book has a row for every change."
            )
        total = self._ratios.total()
        if total >= _FEW and self._ratios[1] < total / 4:
            usual = sorted(self._ratios.elements())[total // 2]
            unit = _OTHER_UNIT if self._has_depth else _OTHER_UNIT_AT_THE_TOP
            if not 1 / unit < usual < unit:
                log.faults.append(
                    f"does not fit the sizes of its trades: a queue typically falls by {usual:g} "
                    "times what traded there. Give trades and book in one unit: shares, lots, "
                    "contracts or currency."
                )


class _Falls:
    """Every fall in a queue, sorted by price and then by row, to be looked up for some trades."""

    def __init__(
        self, books: BookSeries, times: Int[np.ndarray, " n"], trade_prices: Int[np.ndarray, " k"]
    ) -> None:
        found = []
        for side, prices, sizes in zip(SIDES, *books, strict=True):
            rows = np.flatnonzero((np.diff(prices) | np.diff(sizes)).any(axis=0))
            old, new = (BookSeries(prices, sizes).take(rows + n) for n in (0, 1))
            net, _ = matched_levels(old, new)
            cells = np.nonzero(net < 0)
            row = rows[cells[1]]
            found.append([row, np.full_like(row, side), side * old.prices[cells], -net[cells]])
        row, side, price, shares = np.concatenate(found, axis=1)
        ranks = np.unique(np.append(price, trade_prices), return_inverse=True)[1] * (len(times) + 1)
        keys, self._trade_keys = ranks[: len(row)] + row, ranks[len(row) :]
        order = np.argsort(keys, kind="stable")
        self._keys, self._row, self._side, self._shares = (
            column[order] for column in (keys, row, side, shares)
        )
        self._times = times

    def in_rows(self, start: Int[np.ndarray, " k"], stop: Int[np.ndarray, " k"]) -> Ranges:
        rows = np.clip([start, stop], 0, len(self._times))
        return np.searchsorted(self._keys, self._trade_keys + rows)

    def during(self, first: Int[np.ndarray, " k"], last: Int[np.ndarray, " k"]) -> Ranges:
        times = self._times
        return self.in_rows(np.searchsorted(times, first), np.searchsorted(times, last, "right"))

    def alike(self, ranges: Ranges, size: Int[np.ndarray, " k"]) -> int:
        """How many trades have the size of the first fall in their range."""
        some = ranges[1] > ranges[0]
        return int(np.count_nonzero(self._shares[ranges[0, some]] == size[some]))

    def ratios(self, ranges: Ranges, size: Int[np.ndarray, " k"]) -> list[float]:
        """For the trades in each range: the fall, or sum of falls, nearest their size, over it."""
        some = (ranges[1] > ranges[0]) & (size > 0)
        groups, index = np.unique(ranges[:, some], axis=1, return_inverse=True)
        found = []
        for (start, stop), traded in zip(
            groups.T, np.bincount(index.ravel(), size[some]), strict=True
        ):
            falls = self._shares[start:stop]
            ratios = np.append(falls, falls.cumsum()) / traded
            found.append(float(f"{ratios[np.abs(np.log(ratios)).argmin()]:.2g}"))
        return found

    def assign(
        self, rounds: list[Ranges], when: Int[np.ndarray, " k"], size: Int[np.ndarray, " k"]
    ) -> Fills:
        """Each trade takes a fall of its own size if it can, else what is left: nearest first."""
        left, wanted, at = self._shares.tolist(), size.tolist(), self._times[self._row].tolist()
        found, last = [], -1
        for ranges, whole in itertools.product(rounds, (True, False)):
            waiting = np.flatnonzero((np.array(wanted) > 0) & (ranges[1] > ranges[0]))
            for trade, time, start, stop in np.c_[
                waiting, when[waiting], ranges.T[waiting]
            ].tolist():
                while want := wanted[trade]:
                    free = [
                        n for n in range(start, stop) if (left[n] == want if whole else left[n])
                    ]
                    if not free:
                        break
                    last = min((abs(at[n] - time), n < last, n) for n in free)[-1]
                    taken = min(left[last], want)
                    left[last] -= taken
                    wanted[trade] -= taken
                    found.append((trade, last, taken))
        trade, fall, taken = np.array(found, np.int64).reshape(-1, 3).T
        return Fills(trade, self._row[fall], self._side[fall], taken, self._times[self._row[fall]])


def _with_refilled(
    fills: Fills,
    books: BookSeries,
    times: Int[np.ndarray, " n"],
    trades: Int[np.ndarray, "3 k"],
    *,
    in_full: bool,
    are_lit: bool,
) -> Fills:
    """Also what traded at a quote with no fall to show for it.

    An iceberg refills its queue. In a batch, or among best quotes from several venues, an add hides
    a trade. Trades that count `in_full` may also lie behind the best quote. Unless the trades
    `are_lit`, a print larger than both that queue and a usual one is no such trade, but an auction
    or a block.
    """
    when, price, size = trades
    left = size - np.bincount(fills.trade, fills.size, len(size)).astype(int)
    row = np.minimum(np.searchsorted(times, when), len(times) - 1)
    if in_full:
        row[fills.trade[::-1]] = fills.row[::-1]  # that of its first fall
    outward = SIDES[:, None] * price
    at = books.prices[:, 0, row] == outward
    queue = (books.sizes[:, 0, row] * at).sum(axis=0)
    if in_full:  # or behind the best quote, in a sweep that reached it
        at |= (books.prices[:, 0, row] < outward) & (outward <= books.prices[:, 0, row + 1])
        at &= (books.prices[:, :, row] == outward[:, None]).any(axis=1)
    fits = are_lit | (left < np.maximum(queue, books.sizes[:, 0].mean()))
    refilled = (at.sum(axis=0) == 1) & (left > 0) & fits
    time = times[row]
    if in_full:
        matched, fill = np.unique(fills.trade, return_index=True)
        fills.size[fill] += (left * refilled)[matched]
        refilled[matched] = False
        time = np.minimum(time, when)
    trade = np.flatnonzero(refilled)
    side = SIDES[at[:, trade].argmax(axis=0)]
    more = Fills(trade, row[trade], side, left[trade], time[trade])
    return Fills(*map(np.append, fills, more))


def _found(ranges: Ranges) -> int:
    return int(np.count_nonzero(ranges[1] > ranges[0]))
