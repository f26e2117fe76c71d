"""The range of a cost, for what more paths cannot tell: the size of impact, and the market's error.

A cost has a part that the impact law gives, which is proportional to Y and to the volatility, and
a part that the book gives. Each end of the range takes both at that end, so it is a cautious one.
"""

import math
from typing import NamedTuple

from qrjax._host.display import Lines
from qrjax.market.anchor import Anchor
from qrjax.market.market import Market
from qrjax.market.tables import ESTIMATED_SPREAD, SPREAD_FACTOR, WIDE_SPREAD

BOOK_ERRORS = {"fitted": 0.2, "borrowed": 0.4}
"""The mean error of the book's part, as a share of it, in a fitted market and in one that is built
from stated figures. That of a fit is half the difference between fits to two halves of its data.
`benchmarks/built.py` and `benchmarks/panel.py` measure them."""

_LEAST_BOOK_PART = 0.5
"""The error is taken on at least so many ticks. A passive order's part may be near zero, but it is
a difference of sums of that size."""

NOISE_LINE = ("±", "one standard error of the simulation's noise, which more paths would shrink")


class Range(NamedTuple):
    """The ends of the range in which a cost may lie.

    >>> f"{Range(1.5, 4.0) * 2:.1f} bps"
    '3.0 to 8.0 bps'
    """

    low: float
    high: float

    def __mul__(self, factor: float) -> "Range":  # type: ignore[override]
        return Range(self.low * factor, self.high * factor)

    def __format__(self, spec: str) -> str:
        return f"{self.low:{spec}} to {self.high:{spec}}"


UNKNOWN = Range(math.nan, math.nan)


def cost_range(
    market: Market, *, cost: float, law_per_y: float, book: float, passive: float = 0.0
) -> Range:
    """Work out the range of a cost. All figures are in ticks a share.

    Args:
        market: The market on which the cost was simulated.
        cost: The simulated mean.
        law_per_y: What the impact law adds to it for each unit of Y.
        book: The part of it that the book gives, such as the spread and temporary impact.
        passive: The share of the order that was filled passively.
    """
    anchor = market.anchor
    if anchor is None:
        return UNKNOWN
    low_y, high_y = anchor.y_range
    volatility_error = _volatility_error(anchor)
    law_ends = [
        low_y * max(1 - volatility_error, 0) * law_per_y,
        high_y * (1 + volatility_error) * law_per_y,
    ]
    without_law = cost - anchor.y * law_per_y
    book_margin = _book_error(market) * max(abs(book), _LEAST_BOOK_PART)
    spreads = _spreads(market)
    low = without_law + min(law_ends) - book_margin + (spreads.low - market.spread) / 2
    high = without_law + max(law_ends) + book_margin + (spreads.high - market.spread) / 2
    if WIDE_SPREAD in market.provenance:  # whatever keeps it so wide may keep resting from paying
        high += passive * (market.spread - 1)
    return Range(low, high)


def range_lines(market: Market) -> Lines:
    """Say what a range stands for, and what ± does."""
    if market.anchor is None:
        reason = "this market has no impact law, so its own error is not known"
        return [("no range", reason), NOISE_LINE]
    law = f"Y from {Range(*market.anchor.y_range):.2f}"
    volatility_error = _volatility_error(market.anchor)
    if volatility_error:
        law += f", an error of {volatility_error:.0%} in the volatility"
    if ESTIMATED_SPREAD in market.provenance:
        law += f", a spread from {_spreads(market):.1f} ticks"
    if WIDE_SPREAD in market.provenance:
        law += ", passive fills that gain nothing from the wide spread"
    book = f"an error of {_book_error(market):.0%} in costs other than impact"
    return [("the range", f"allows for {law}, and {book}"), NOISE_LINE]


def _spreads(market: Market) -> Range:
    """Return the mean spreads that the asset may have, in ticks."""
    factor = SPREAD_FACTOR if ESTIMATED_SPREAD in market.provenance else 1.0
    return Range(low=max(market.spread / factor, 1.0), high=market.spread * factor)


def _volatility_error(anchor: Anchor) -> float:
    """Return half of the 95% interval of an estimated volatility, as a share of it."""
    return 1.96 * (anchor.volatility_stderr or 0.0) / anchor.volatility


def _book_error(market: Market) -> float:
    provenance = market.provenance
    is_fitted = provenance.get("recipe") == "anchored" and "stressed" not in provenance
    return BOOK_ERRORS["fitted" if is_fitted else "borrowed"]
