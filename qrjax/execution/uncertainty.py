"""The range of a cost, for what nobody knows: the size of impact, and the market's own error.

A cost has a part that the impact law gives, which is proportional to Y and to the volatility, and
a part that the book gives. Each end of the range takes both at that end, so it is a cautious one.
"""

from typing import NamedTuple

from qrjax._host.display import Lines
from qrjax.market.market import Market

BOOK_ERRORS = {"fitted": 0.2, "borrowed": 0.4}
"""As a share of the book's part: the mean error of a fit, which is half the difference between fits
to two halves of its data, and of a market built from five figures. `benchmarks/built.py` has
both."""
_HALF_TICK = 0.5
"""The least on which that share is taken. A passive order's part is a difference of such sums."""


class Range(NamedTuple):
    """The ends of a cost's range."""

    low: float
    high: float

    def __mul__(self, factor: float) -> "Range":  # type: ignore[override]
        return Range(self.low * factor, self.high * factor)

    def __format__(self, spec: str) -> str:
        return f"{self.low:{spec}} to {self.high:{spec}}"


NOISE = ("±", "one standard error of the simulation's noise, which more paths would shrink")
UNKNOWN = Range(float("nan"), float("nan"))


def cost_range(market: Market, cost: float, law_per_y: float, book: float) -> Range:
    """In ticks a share, of a `cost` that holds the law's part at Y = 1, and the `book`'s part."""
    if (anchor := market.anchor) is None:
        return UNKNOWN
    (low, high), error = anchor.y_range, volatility_error(market)
    rest, reach = cost - anchor.y * law_per_y, book_error(market) * max(abs(book), _HALF_TICK)
    ends = [y * law_per_y for y in (low * max(1 - error, 0), high * (1 + error))]
    return Range(rest + min(ends) - reach, rest + max(ends) + reach)


def volatility_error(market: Market) -> float:
    """Half of the 95% interval of an estimated volatility, as a share of it."""
    assert market.anchor is not None
    return 1.96 * (market.anchor.volatility_stderr or 0.0) / market.anchor.volatility


def book_error(market: Market) -> float:
    is_own = market.provenance.get("recipe") == "anchored" and "stressed" not in market.provenance
    return BOOK_ERRORS["fitted" if is_own else "borrowed"]


def range_lines(market: Market) -> Lines:
    """What a range stands for, and what ± does."""
    if market.anchor is None:
        return [("no range", "this market has no impact law, so its own error is not known"), NOISE]
    error = volatility_error(market)
    doubts = [
        f"Y from {Range(*market.anchor.y_range):.2f}",
        *[f"an error of {error:.0%} in the volatility"] * bool(error),
    ]
    book = f"an error of {book_error(market):.0%} in costs other than impact"
    return [
        ("the range", f"allows for {', '.join(doubts)}, and {book}"),
        NOISE,
    ]
