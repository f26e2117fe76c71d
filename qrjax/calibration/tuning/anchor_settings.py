"""The settings of an anchor that no data tells, and the rules by which they are chosen."""

import dataclasses
import math
from bisect import bisect
from typing import Any

import numpy as np

from qrjax.market.anchor import ASSUMED, PUBLISHED_Y, Anchor
from qrjax.market.market import Market
from qrjax.market.order_flow import OrderFlow
from qrjax.model.influences.impact_law import HOUR, USUAL_DAY

_PULL_WITHOUT_NEWS = 0.08
"""k times the fair price's deviation over one mean wait, for a market whose events have no news."""
_GAP_STEPS = 4.0
"""With news, the gap's deviation is this many times that of the fair price over one mean wait. A
gap below an event's own news would distort the mix, and a larger one leaves more to forecast."""
_SMALLEST_GAP = 0.25
"""The gap's deviation is at least so many ticks."""

_NARROWEST_LINEAR_PART = 0.001
"""Measured impact is linear below this share of a day's volume."""
_WIDEST_LINEAR_PART = 0.003
"""If the law were linear beyond this share, orders of a usual size would lose the square root."""
_NEARLY_HIGHEST_Y = 0.93 * PUBLISHED_Y[1]


def anchor_of(market: Market) -> Anchor:
    """Return the anchor of a market that is known to have one."""
    assert market.anchor is not None
    return market.anchor


def flow_of(market: Market) -> OrderFlow:
    """Return the order flow of a market that is known to have one."""
    assert market.order_flow is not None
    return market.order_flow


def with_anchor(market: Market, **changes: Any) -> Market:
    """Copy an anchored market with other fields of its anchor."""
    return dataclasses.replace(market, anchor=dataclasses.replace(anchor_of(market), **changes))


def initial_anchor(
    *, volatility: float, events_per_hour: float, volume_per_hour: float, books: int, has_news: bool
) -> Anchor:
    """Return the anchor from which tuning starts, for a market with so many start `books`."""
    return Anchor(
        volatility=volatility,
        interval=step_interval(events_per_hour),
        pull=usual_pull(volatility, events_per_hour, has_news=has_news),
        start_gaps=(0.0,) * books,
        linear_below=max(_NARROWEST_LINEAR_PART * volume_per_hour * USUAL_DAY / HOUR, 1),
    )


def step_interval(events_per_hour: float) -> float:
    """Return the seconds between the fair price's steps: the power of 2 nearest the mean wait."""
    return 2.0 ** round(np.log2(HOUR / events_per_hour))


def step_at_an_event(volatility: float, events_per_hour: float) -> float:
    """Return the fair price's deviation over one mean wait, in ticks."""
    return volatility / events_per_hour**0.5


def usual_pull(volatility: float, events_per_hour: float, *, has_news: bool) -> float:
    step = step_at_an_event(volatility, events_per_hour)
    if has_news:
        return 1 / max(_GAP_STEPS * step, _SMALLEST_GAP)
    return _PULL_WITHOUT_NEWS / step


def with_supported_law(market: Market) -> Market:
    """Fit the assumed impact law of a new market to its book, so that no block is paid by it.

    Where even the widest linear part does not support the usual Y, Y is lowered.
    """
    market = _with_linear_part(market, _NEARLY_HIGHEST_Y)
    anchor = anchor_of(market)
    largest = math.floor(100 * anchor.largest_y(market)) / 100
    if anchor.y <= largest:
        return market
    basis = f"{ASSUMED}, lowered from {anchor.y:g} to the most that this book supports"
    return with_anchor(market, y=largest, basis=basis)


def widen_linear_part(market: Market, *, y: float, at_least: float) -> Market:
    """Keep a market's Y, with a warning if even the widest linear part does not support that."""
    widened = _with_linear_part(market, y, at_least)
    anchor_of(widened).warn_of_y(widened)
    return widened


def _with_linear_part(market: Market, y: float, at_least: float | None = None) -> Market:
    """Make the impact law linear just far enough for the book to support `y`, within a limit.

    It stays linear below `at_least` so many shares.
    """
    market = with_anchor(market, usual_depth=market.depth)
    anchor = anchor_of(market)
    daily_volume = market.volume_per_hour * anchor.day / HOUR
    narrowest = at_least or _NARROWEST_LINEAR_PART * daily_volume
    widest = max(narrowest, _WIDEST_LINEAR_PART * daily_volume)
    candidates = np.maximum(np.geomspace(narrowest, widest, 65), 1)

    def supports_y(shares: float) -> bool:
        return dataclasses.replace(anchor, linear_below=shares).largest_y(market) >= y

    # The last candidate is left out of the search, so it is the answer if no other will do.
    first = bisect(candidates[:-1], False, key=supports_y)
    return with_anchor(market, linear_below=candidates[first])
