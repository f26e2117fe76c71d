"""What a feed's quotes tell of its prices: the tick, and which best quotes are no prices at all.

Trades do not count, since they may print between ticks.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from qrjax.data.events.feed import EMPTY, STUB_RATIO, BookSeries
from qrjax.data.options import PRICE_UNIT

ON_GRID_SHARE = 0.75
"""A tick fits if at least this share of the best quotes are multiples of it."""

_TELLING_PRICES = 8
_BINARY_TICKS = {PRICE_UNIT >> n for n in range(9)}
_DECIMAL_TICKS = {digits * 10**n for digits in (100, 250, 500) for n in range(7)}
_USUAL_TICKS = sorted(_BINARY_TICKS | _DECIMAL_TICKS, reverse=True)

_FAR_SPREADS = 50
_FAR_SHARE = 0.05
"""A quote is off the market beyond this share of the price, if that is also `_FAR_SPREADS`."""
_NEAR_SPREADS = 10
_WHOLE_SHARE = 0.9
"""In a cheap or thin book, so is one that is nearly the whole price and `_NEAR_SPREADS` away."""
_NEIGHBOURS = 101
"""The market's price is the median over this many books, which follows a true jump at once."""


class TickGrid(NamedTuple):
    """The grid that prices lie on, in price units. A tick of 0 is not known yet."""

    tick: int = 0
    rounding: int = 0
    """How far from the grid prices may lie that were saved with too few decimals."""

    def restore(self, prices: Int[np.ndarray, "*a"]) -> Int[np.ndarray, "*a"]:
        """Put back on the grid the prices that rounding has moved off it."""
        nearest = (prices + self.tick // 2) // self.tick * self.tick
        is_rounded = (abs(prices - nearest) <= self.rounding) & (prices != EMPTY)
        return np.where(is_rounded, nearest, prices)


class OtherGrid(Exception):
    """All the quotes give another grid than the first ones suggested: start again with this one."""

    def __init__(self, grid: TickGrid) -> None:
        self.grid = grid


class TickFinder:
    """Counts the prices that a feed shows, batch after batch, and infers their grid."""

    def __init__(self) -> None:
        self._arrivals = (Counter[int](), Counter[int]())
        """For the bids and for the asks, how often each price came to a level."""
        self._best = Counter[int]()
        self._spreads = Counter[int]()
        """With `_best`, how many books had each best quote and each spread."""

    def add(self, books: BookSeries, counted: Bool[np.ndarray, " n"]) -> None:
        arrives = np.ones(books.prices.shape, bool)
        arrives[..., 1:] = (books.prices[..., 1:] != books.prices[..., :-1]) | ~counted[:-1]
        arrives &= counted
        for side, arrivals in enumerate(self._arrivals):
            _count(arrivals, np.abs(books.prices[side][arrives[side]]))
            del arrivals[EMPTY]

        is_two_sided = (books.prices[:, 0] != EMPTY).all(axis=0)
        best = books.prices[:, 0, counted & is_two_sided]
        _count(self._best, np.abs(best).ravel())
        _count(self._spreads, best.sum(axis=0))

    def grid(self, tick: int | None = None) -> TickGrid:
        """Find the largest step that divides the prices, unless the `tick` is given."""
        bids, asks = self._arrivals
        seen = bids + asks
        if not seen:
            return TickGrid(tick or 0)

        # Stub quotes are left out, since far from the market they may be off its grid.
        prices, counts = np.transpose(sorted(seen.items()))
        median = int(prices[np.searchsorted(counts.cumsum(), counts.sum() / 2)])
        highest = STUB_RATIO * median if median else np.inf
        prices = prices[(prices >= median / 2) & (prices <= highest)]

        finest = int(np.gcd.reduce(prices))
        candidates = [tick] if tick else _USUAL_TICKS
        for candidate in candidates:
            rounding = _rounding(prices, finest, candidate, is_given=bool(tick))
            if rounding:
                return TickGrid(candidate, rounding)
        return TickGrid(tick or self._inferred_tick(finest))

    def _inferred_tick(self, finest: int) -> int:
        """Prefer the commonest spread to the `finest` step, if finer prices are few or one-sided.

        A stock at $1.04 has a tick of a cent, though bids below a dollar may have four decimals.
        """
        spread = max(sorted(self._spreads), key=self._spreads.__getitem__, default=0)
        if spread <= finest or _share_on(spread, self._best) < ON_GRID_SHARE:
            return finest
        for arrivals in self._arrivals:
            prices_on_grid = sum(price % spread == 0 for price in arrivals)
            if prices_on_grid >= 4 and _share_on(spread, arrivals) >= 0.9:
                return spread
        return finest


def _count(counter: Counter[int], values: Int[np.ndarray, " n"]) -> None:
    # Values come in long runs, so it is quicker to sort one value of each run.
    starts = np.flatnonzero(np.diff(values, prepend=values[:1] - 1))
    lengths = np.diff(starts, append=len(values))
    distinct, index = np.unique(values[starts], return_inverse=True)
    counts = np.bincount(index, lengths).astype(int)
    counter.update(dict(zip(distinct.tolist(), counts.tolist(), strict=True)))


def _share_on(tick: int, prices: Counter[int]) -> float:
    return sum(count for price, count in prices.items() if price % tick == 0) / prices.total()


def _rounding(prices: Int[np.ndarray, " n"], finest: int, tick: int, *, is_given: bool) -> int:
    """Bound the error of sorted `prices` that are multiples of `tick` and lost decimals.

    The result is 0 if they are exact multiples, or no multiples at all.
    """
    if not finest or 1.5 * finest > tick or not (prices % tick).any():
        return 0
    rounding = min(int(prices[-1]) // 200_000, tick // 4)  # six digits, or single precision
    trailing_zeros = len(str(finest)) - len(str(finest).rstrip("0"))
    last_decimal = 10**trailing_zeros
    if tick % last_decimal:
        rounding = max(rounding, last_decimal // 2)

    ticks = (prices + tick // 2) // tick
    steps = np.diff(ticks)
    is_ladder = len(prices) >= _TELLING_PRICES and np.mean(steps == 1) >= 0.75
    are_near = (abs(prices - ticks * tick) <= rounding).all()
    if (is_given or is_ladder) and steps.all() and are_near:
        return rounding
    return 0


class Stubs(NamedTuple):
    """Which books have a best quote such as 0.01 or 199999, or lie far off the market."""

    is_placeholder: Bool[np.ndarray, " n"]
    widest: Float[np.ndarray, " n"]
    """The widest spread that is still a market."""


class Placeholders:
    """Judges each day's books by that day's usual spread and price, batch after batch."""

    def __init__(self) -> None:
        self._day: int | None = None
        self._recent = np.zeros((2, 0))
        """The bids and asks of the day's last sound books."""

    def judge(
        self,
        bid: Int[np.ndarray, " n"],
        ask: Int[np.ndarray, " n"],
        is_two_sided: Bool[np.ndarray, " n"],
        days: Int[np.ndarray, " n"],
    ) -> Stubs:
        """Find the stubs among ordinary prices, which may be in any unit, and negative."""
        stubs = Stubs(np.zeros(len(bid), bool), np.full(len(bid), np.inf))
        is_open = is_two_sided & (ask > bid)
        starts_a_day = np.diff(days, prepend=-1) != 0
        for day in np.unique(days[starts_a_day]).tolist():
            if day != self._day:
                self._day = day
                self._recent = np.zeros((2, 0))
            today = days == day
            rows = np.flatnonzero(today & is_open)
            if not len(rows):
                continue
            quotes = np.concatenate([self._recent, [bid[rows], ask[rows]]], axis=1)
            widest = _widest_spread(quotes[0], quotes[1])
            is_sound = _is_sound(quotes[0], quotes[1], widest)
            self._recent = quotes[:, np.flatnonzero(is_sound)[-_NEIGHBOURS:]]
            stubs.is_placeholder[rows] = ~is_sound[-len(rows) :]
            stubs.widest[today] = widest
        return stubs


def _widest_spread(bid: Float[np.ndarray, " n"], ask: Float[np.ndarray, " n"]) -> float:
    low = np.minimum(np.abs(bid), np.abs(ask))
    high = np.maximum(np.abs(bid), np.abs(ask))
    is_plausible = high <= STUB_RATIO * low
    if not is_plausible.any():
        is_plausible = bid <= 0  # as for a calendar spread that is quoted around zero
    if not is_plausible.any():
        return 0.0
    spread = float(np.quantile((ask - bid)[is_plausible], 0.5, method="lower"))
    price = float(np.median(high[is_plausible]))
    widest = max(_FAR_SPREADS * spread, _FAR_SHARE * price)
    if _WHOLE_SHARE * price > _NEAR_SPREADS * spread:
        return min(widest, _WHOLE_SHARE * price)
    return widest


def _is_sound(
    bid: Float[np.ndarray, " n"], ask: Float[np.ndarray, " n"], widest: float
) -> Bool[np.ndarray, " n"]:
    is_sound = ask - bid <= widest
    mid = (bid + ask)[is_sound] / 2
    if len(mid) and np.ptp(mid) > widest:
        market = pd.Series(mid).rolling(_NEIGHBOURS, center=True, min_periods=1).median()
        is_sound[is_sound] = np.abs(mid - market.to_numpy()) <= widest
    return is_sound
