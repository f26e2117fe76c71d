"""Best quotes that are no prices: stubs such as 0.01 or 199999, and books far off the market."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from qrjax.data.events.feed import STUB_RATIO

_FAR_SPREADS = 50
_FAR_SHARE = 0.05
"""A quote is off the market beyond this share of the price, if that is also `_FAR_SPREADS`."""
_NEAR_SPREADS = 10
_WHOLE_SHARE = 0.9
"""In a cheap or thin book, so is one that is nearly the whole price and `_NEAR_SPREADS` away."""
_NEIGHBOURS = 101
"""The market's price is the median over this many books, which follows a true jump at once."""


class Verdict(NamedTuple):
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
    ) -> Verdict:
        """Prices may be in any unit, and negative."""
        verdict = Verdict(np.zeros(len(bid), bool), np.full(len(bid), np.inf))
        is_open = is_two_sided & (ask > bid)
        for day in np.unique(days[np.diff(days, prepend=-1) != 0]).tolist():
            today = days == day
            rows = np.flatnonzero(today & is_open)
            if day != self._day:
                self._day = day
                self._recent = np.zeros((2, 0))
            if len(rows):
                quotes = np.concatenate([self._recent, [bid[rows], ask[rows]]], axis=1)
                widest = _widest_spread(quotes[0], quotes[1])
                is_sound = _is_sound(quotes[0], quotes[1], widest)
                self._recent = quotes[:, np.flatnonzero(is_sound)[-_NEIGHBOURS:]]
                verdict.is_placeholder[rows] = ~is_sound[-len(rows) :]
                verdict.widest[today] = widest
        return verdict


def _widest_spread(bid: Float[np.ndarray, " n"], ask: Float[np.ndarray, " n"]) -> float:
    low = np.minimum(np.abs(bid), np.abs(ask))
    high = np.maximum(np.abs(bid), np.abs(ask))
    telling = high <= STUB_RATIO * low
    if not telling.any():
        telling = bid <= 0  # as for a calendar spread that is quoted around zero
    if not telling.any():
        return 0.0
    spread = float(np.quantile((ask - bid)[telling], 0.5, method="lower"))
    price = float(np.median(high[telling]))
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
        market = pd.Series(mid).rolling(_NEIGHBOURS, center=True, min_periods=1)
        is_sound[is_sound] = np.abs(mid - market.median().to_numpy()) <= widest
    return is_sound
