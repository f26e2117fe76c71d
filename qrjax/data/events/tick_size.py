"""The tick size, from the quotes. Trades do not count, since they may print between ticks."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.events.feed import EMPTY, STUB_RATIO, BookSeries
from qrjax.data.options import PRICE_UNIT

ON_GRID_SHARE = 0.75
"""A tick fits if at least this share of the best quotes are multiples of it."""

_TELLING_PRICES = 8
_TELLING_EVENTS = 1_000
"""A day this busy would have used every price of its grid."""
_TELLING_MOVES = 20
"""So would a part of a day in which the best quotes move this often."""
_USUAL_TICKS = sorted(
    {PRICE_UNIT >> n for n in range(9)} | {m * 10**n for m in (100, 250, 500) for n in range(7)}
)


class TickGrid(NamedTuple):
    """In price units. A tick of 0 is not known yet."""

    tick: int = 0
    rounding: int = 0
    """How far from the grid prices may lie that were saved with too few decimals."""

    def restored(self, prices: Int[np.ndarray, "*a"]) -> Int[np.ndarray, "*a"]:
        nearest = (prices + self.tick // 2) // self.tick * self.tick
        return np.where(
            (abs(prices - nearest) <= self.rounding) & (prices != EMPTY), nearest, prices
        )


class OtherGrid(Exception):
    """All the quotes give another grid than the first ones suggested: start again with this one."""

    def __init__(self, grid: TickGrid) -> None:
        self.grid = grid


class Quotes:
    """The prices that a feed has shown."""

    def __init__(self) -> None:
        self.sides: tuple[Counter[int], ...] = (Counter(), Counter())
        """How often each price came to a level."""
        self.best: Counter[int] = Counter()
        self.spreads: Counter[int] = Counter()
        """Like `best`, counted in books."""

    def add(self, books: BookSeries, counted: Bool[np.ndarray, " n"]) -> None:
        fresh = np.ones(books.prices.shape, bool)
        fresh[..., 1:] = (books.prices[..., 1:] != books.prices[..., :-1]) | ~counted[:-1]
        for seen, prices, new in zip(self.sides, books.prices, fresh & counted, strict=True):
            _count(seen, np.abs(prices[new]))
            del seen[EMPTY]
        tops = books.prices[:, 0, counted & (books.prices[:, 0] != EMPTY).all(axis=0)]
        _count(self.best, np.abs(tops).ravel())
        _count(self.spreads, tops.sum(axis=0))

    def grid(self, tick: int | None = None) -> TickGrid:
        """The largest step that divides the prices, unless the `tick` is given.

        Stub quotes are left out, since far from the market they may be off its grid.
        """
        seen = self.sides[0] + self.sides[1]
        if not seen:
            return TickGrid(tick or 0)
        prices, counts = np.transpose(sorted(seen.items()))
        usual = int(prices[np.searchsorted(counts.cumsum(), counts.sum() / 2)])
        prices = prices[(prices >= usual / 2) & (prices <= (STUB_RATIO * usual or np.inf))]
        finest = int(np.gcd.reduce(prices))
        for candidate in [tick] if tick else reversed(_USUAL_TICKS):
            if rounding := _rounding(prices, finest, candidate, given=bool(tick)):
                return TickGrid(candidate, rounding)
        return TickGrid(tick or self._usual_spread(finest) or finest)

    def _usual_spread(self, finest: int) -> int:
        """The commonest spread, if it is the tick and finer prices are strays or lie on one side.

        A stock at $1.04 has a tick of a cent, though bids below a dollar may have four decimals.
        """
        spread = max(self.spreads, key=lambda s: (self.spreads[s], -s), default=0)
        if spread <= finest or _share_on(spread, self.best) < ON_GRID_SHARE:
            return 0
        ladders = (side for side in self.sides if sum(p % spread == 0 for p in side) >= 4)
        return spread if any(_share_on(spread, side) >= 0.9 for side in ladders) else 0


def price_step(quotes: Int[np.ndarray, "events 2"]) -> int:
    """The largest number of ticks that divides every best bid and ask."""
    return int(np.gcd.reduce(_moves(quotes), axis=None))


def coarsest_step(quotes: Int[np.ndarray, "events 2"]) -> int:
    """The largest `price_step` of a day, its quarters and its eighths. A tick may go by price."""
    telling = [quotes] if len(quotes) >= _TELLING_EVENTS else []
    for part in np.array_split(quotes, 4) + np.array_split(quotes, 8):
        if len(part) >= _TELLING_EVENTS and len(_moves(part)) >= _TELLING_MOVES:
            telling.append(part)
    return max(map(price_step, telling), default=1)


def _moves(quotes: Int[np.ndarray, "events 2"]) -> Int[np.ndarray, "moves 2"]:
    return quotes[np.append(True, np.diff(quotes, axis=0).any(axis=1))]


def _count(counter: Counter[int], values: Int[np.ndarray, " n"]) -> None:
    starts = np.flatnonzero(np.diff(values, prepend=values[:1] - 1))
    distinct, index = np.unique(values[starts], return_inverse=True)
    counts = np.bincount(index, np.diff(starts, append=len(values))).astype(int)
    counter.update(dict(zip(distinct.tolist(), counts.tolist(), strict=True)))


def _share_on(tick: int, prices: Counter[int]) -> float:
    return sum(count for price, count in prices.items() if price % tick == 0) / prices.total()


def _rounding(prices: Int[np.ndarray, " n"], finest: int, tick: int, *, given: bool) -> int:
    """If the sorted `prices` are multiples of `tick` that lost decimals, the largest error."""
    last_decimal = 10 ** (len(str(finest)) - len(str(finest).rstrip("0")))
    if not finest or 1.5 * finest > tick or not (prices % tick).any():
        return 0
    rounding = min(int(prices[-1]) // 200_000, tick // 4)  # six digits, or single precision
    if tick % last_decimal:
        rounding = max(rounding, last_decimal // 2)
    ticks = (prices + tick // 2) // tick
    steps = np.diff(ticks)
    ladder = given or (len(prices) >= _TELLING_PRICES and np.mean(steps == 1) >= 0.75)
    return rounding * bool(
        ladder and steps.all() and (abs(prices - ticks * tick) <= rounding).all()
    )
