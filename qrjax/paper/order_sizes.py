"""The sizes of order for which the paper's model holds, and warnings of orders outside them.

Its feedback grows with the square root of a trade's size, while the book moves with the size
itself. So one m suits only market orders of about one size. Its price is tied to no fair value, so
a large resting order moves it for good.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float64, Int64

from qrjax.engine.running.job import Summary
from qrjax.errors import warn
from qrjax.market.market import Market
from qrjax.trading.account import TradingAccount

_BINS_PER_DOUBLING = 8
_SIZES = 2 ** (np.arange(28 * _BINS_PER_DOUBLING) / _BINS_PER_DOUBLING)
"""In shares: the centres of the bins in which the sizes of strategies' orders are counted."""

_NOTABLE = 0.1
"""A change in the feedback's push that is worth a warning, as a share of the impact without any."""
_FEW_PATHS = 0.05
"""The share of the paths that may have orders outside the range without a warning."""
_REMEDY = "an anchored market, such as msft-2012-anchored, which has no such limit"

Counts = Int64[np.ndarray, " sizes"]
"""How many paths have orders of each of `_SIZES`."""


class SizeCounter(NamedTuple):
    """Counts the sizes of a trader's orders. Unlike a market, it is quick to send to a worker."""

    mes: int
    """The median event size of the first level, in shares."""
    matched_child: float
    """The size of market order that the market's m goes with, in shares."""

    @classmethod
    def of(cls, market: Market) -> Self:
        return cls(market.mes[0], _matched_child(market))

    def summarise(self, account: TradingAccount) -> Summary:
        """Count a block's paths by their usual market order, and by their largest quote."""
        children = _counts(self._market_order_sizes(account))
        quotes = _counts(np.asarray(account.largest_quote))
        return Summary(sums={"children": children, "quotes": quotes})

    def _market_order_sizes(self, account: TradingAccount) -> Float64[np.ndarray, " paths"]:
        """Give each path's `typical_child` among its orders that took liquidity, or 0.

        An order that was only partly filled is not a small one. So a size below the matched one
        counts only as far as the mean order that was sent is that small too.
        """
        roots = np.where(account.roots > 0, account.roots, np.inf)
        filled = (account.taken.to_int() / roots) ** 2 / self.mes
        sent = account.sent.to_int() / np.maximum(account.orders, 1)
        sizes = np.maximum(filled, np.minimum(sent, self.matched_child))
        return np.where(filled > 0, sizes, 0)


def check_order_sizes(market: Market, summary: Summary) -> None:
    """Warn of a strategy whose orders, as a `SizeCounter` counted them, lie outside the range."""
    if market.anchor or "children" not in summary.sums:  # a stored checkpoint may lack the counts
        return

    # The feedback sees only the volume that took liquidity. A market maker has a little of that,
    # from quotes that cross the spread when they arrive late, and it is too little to matter.
    taken = sum(part.sum() for part in summary.rows["taker_volume"])
    made = sum(part.sum() for part in summary.rows["maker_volume"])
    taker_share = float(taken / max(taken + made, 1))
    child = _commonest(summary.sums["children"], _is_outside(market, _SIZES, taker_share))
    if child is not None:
        message = child_fault(market, child)
        if taker_share < 0.5:
            message += " A quote that crosses the spread on arrival counts as a market order."
        warn(message)

    queue = market.start_books[:, 1].mean()
    quote = _commonest(summary.sums["quotes"], queue < _SIZES)
    if quote is not None:
        warn(
            f"Resting orders of about {quote:,.0f} shares lie outside the range in which this "
            f"market holds: its best queue averages {queue:,.0f}. Its price follows the book's "
            "imbalance and is tied to no fair value, so a large quote moves it for good and can "
            "earn money that no real market would pay. Quote less than that queue, or use "
            f"{_REMEDY}."
        )


def typical_child(shares: Int64[np.ndarray, " children"]) -> float:
    """Find the one size of child that would give the feedback as much for the same shares."""
    sizes = np.abs(shares)
    return float((sizes.sum() / np.sqrt(sizes).sum()) ** 2)


def child_fault(market: Market, child: float) -> str:
    """Say why the feedback does not hold for market orders of this size, or nothing if it does."""
    if not _is_outside(market, child):
        return ""
    matched = _matched_child(market)
    if child < matched:
        effect = "too hard: costs come out too low or negative, and the price can move against "
        effect += "the order"
    else:
        effect = "too little: costs come out too high"
    return (
        f"These market orders, of about {child:,.0f} shares, lie outside the range in which the "
        "paper's feedback holds. It grows with the square root of each order's size, and the book "
        f"moves with the size itself, so m = {market.m_plus:.3g} suits only orders of about "
        f"{matched:,.0f} shares. Here it pushes back {effect}. No m suits every size. Send orders "
        f"of about that size, or use {_REMEDY}."
    )


def _matched_child(market: Market) -> float:
    return float(market.provenance.get("matched_child_shares", 2 * market.mes[0]))


def _counts(shares: Float64[np.ndarray, " paths"]) -> Counts:
    """Paths without any such order have zero shares, and are left out."""
    doublings = np.log2(np.maximum(shares[shares > 0], 1))
    bins = np.rint(_BINS_PER_DOUBLING * doublings).astype(int)
    return np.bincount(np.minimum(bins, len(_SIZES) - 1), minlength=len(_SIZES))


def _is_outside(
    market: Market, child: Float64[np.ndarray, " sizes"] | float, taker_share: float = 1
) -> Bool[np.ndarray, "*sizes"]:
    strength = max(abs(market.m_plus), abs(market.m_minus)) / market.critical_m
    mismatch = np.abs(np.sqrt(_matched_child(market) / child) - 1)
    return taker_share * strength * mismatch > _NOTABLE


def _commonest(counts: Counts, is_outside: Bool[np.ndarray, " sizes"]) -> float | None:
    """Find the commonest size outside the range, unless hardly any path has one there."""
    outside = np.where(is_outside, counts, 0)
    if outside.sum() <= _FEW_PATHS * counts.sum():
        return None
    return float(_SIZES[outside.argmax()])
