"""What studies refuse or warn of: a market, a venue or orders that cannot be trusted together."""

from typing import Any

import numpy as np
from jaxtyping import Float64, Int64

from qrjax._host.inputs.arguments import show_duration
from qrjax.errors import QrjaxError, warn
from qrjax.market.market import Market
from qrjax.market.requirements import require_open
from qrjax.trading.account import TradingAccount
from qrjax.trading.venue import Venue

SIZES = 2 ** (np.arange(28 * 8) / 8)
"""In shares: the centres of the bins in which the sizes of strategies' orders are counted."""

_NOTABLE = 0.1
"""A change in the feedback's push, as a share of the impact without feedback."""
_FEW_PATHS = 0.05
_HASTY = 0.65
"""An order's shares over the market's own. That is 40% of all volume, well beyond the orders on
which impact has been measured."""
_REMEDY = "an anchored market, such as msft-2012-anchored, which has no such limit"


def check_feedback(market: Market) -> None:
    if (m := max(market.m_plus, market.m_minus)) > market.critical_m:
        warn(
            f"m = {m:g} is above about {market.critical_m:.2g}, where this market's impact changes "
            "sign: a buy order then leaves the price lower. Lower m, or find it with match-impact."
        )


def checked_venue(venue: Any, market: Market, default: Venue | None = None) -> Venue:
    if not isinstance(venue, Venue | None):
        raise QrjaxError(
            f"venue must be a qrjax.Venue, as in Venue(taker_fee=0.003), not {venue!r:.60}."
        )
    venue = venue or default or Venue()
    fee = max(abs(venue.maker_fee), abs(venue.taker_fee))
    if fee > 2 * market.tick_value and market.multiplier is None:
        warn(
            f"A fee of {fee:g} is {fee / market.tick:.3g} ticks, since {market.name} has no "
            "contract multiplier. Fees are in currency. For a future, give --multiplier or "
            "market.replace(multiplier=...), or its P&L is in points and its fees are not."
        )
    return venue


def check_participation(market: Market, shares: float, duration: float) -> None:
    """Refuse an order that goes on after the close, and warn of one too large for its time."""
    market = market.for_run(duration)
    require_open(market, duration)
    volume, order = (
        market.expected_volume(duration).sum(),
        f"{shares:,.0f} shares in {show_duration(duration)}",
    )
    if shares > 5 * (usual := volume + market.depth):
        warn(
            f"{order} are {shares / usual:.0f} times what {market.name} offers and trades in that "
            "time. No data reaches so far, so take the cost as a guess."
        )
    elif market.anchor and shares > _HASTY * volume + market.depth:
        warn(
            f"{order} are {shares / (shares + volume):.0%} of all that would trade in "
            f"{market.name} in "
            "that time. Impact laws were measured on orders of up to about 30%, so the cost may "
            "lie outside its range."
        )


def typical_child(shares: Int64[np.ndarray, " children"]) -> float:
    """The one size of child that would give the feedback as much for the same shares."""
    return float((np.abs(shares).sum() / np.sqrt(np.abs(shares)).sum()) ** 2)


def taking_sizes(
    account: TradingAccount, mes: int, matched: float
) -> Float64[np.ndarray, " paths"]:
    """Each path's `typical_child` among its orders that took liquidity, or 0.

    An order that was only partly filled is not a small one, so a size below the `matched` one
    counts only as far as the mean order that was sent is that small too.
    """
    roots = np.where(account.roots > 0, account.roots, np.inf)
    filled = (account.taken.to_int() / roots) ** 2 / mes
    sent = account.sent.to_int() / np.maximum(account.orders, 1)
    return np.maximum(filled, np.minimum(sent, matched)) * (filled > 0)


def size_counts(shares: Float64[np.ndarray, " paths"]) -> Int64[np.ndarray, " sizes"]:
    """How many paths have each of `SIZES`. Those with zero are left out."""
    bins = np.rint(8 * np.log2(np.maximum(shares[shares > 0], 1))).astype(int)
    return np.bincount(np.minimum(bins, len(SIZES) - 1), minlength=len(SIZES))


def matched_child(market: Market) -> float:
    """The size of child, in shares, that the market's m goes with."""
    return float(market.provenance.get("matched_child_shares", 2 * market.mes[0]))


def child_fault(market: Market, child: float) -> str:
    """Why the paper's feedback does not hold for market orders of this size; empty if it does."""
    if not _is_outside(market, child):
        return ""
    effect = (
        "too hard: costs come out too low or negative, and the price can move against the order"
        if child < matched_child(market)
        else "too little: costs come out too high"
    )
    return (
        f"These market orders, of about {child:,.0f} shares, lie outside the range in which the "
        "paper's feedback holds. It grows with the square root of each order's size, and the book "
        f"moves with the size itself, so m = {market.m_plus:.3g} suits only orders of about "
        f"{matched_child(market):,.0f} shares. Here it pushes back {effect}. No m suits every "
        f"size. Send orders of about that size, or use {_REMEDY}."
    )


def check_strategy_orders(
    market: Market,
    children: Int64[np.ndarray, " sizes"],
    quotes: Int64[np.ndarray, " sizes"],
    taker_share: float,
) -> None:
    """Warn, given the `size_counts` of paths' `taking_sizes` and of their largest quotes.

    The feedback sees only the `taker_share` of the volume. A market maker has a little of that,
    from quotes that cross the spread when they arrive late, and it is too little to matter.
    """
    if market.anchor:
        return
    if child := _commonest(children, _is_outside(market, SIZES, taker_share)):
        crossing = " A quote that crosses the spread on arrival counts as a market order."
        warn(child_fault(market, child) + crossing * (taker_share < 0.5))
    queue = market.start_books[:, 1].mean()
    if quote := _commonest(quotes, queue < SIZES):
        warn(
            f"Resting orders of about {quote:,.0f} shares lie outside the range in which this "
            f"market holds: its best queue averages {queue:,.0f}. Its price follows the book's "
            "imbalance and is tied to no fair value, so a large quote moves it for good and can "
            "earn money that no real market would pay. Quote less than that queue, or use "
            f"{_REMEDY}."
        )


def check_prices(account: TradingAccount, tick: float) -> None:
    """Refuse a block in which an order had a price far from the book that fits it as currency."""
    stray, price = np.asarray(account.stray_price), np.asarray(account.origin) * tick
    if (fits := (stray != 0) & (np.abs(stray - price) <= 0.2 * np.abs(price) + 1)).any():
        raise QrjaxError(
            f"The strategy sent an order at the price {stray[fits][0]}, which looks like currency. "
            f"Prices are in ticks of {tick:g}, as `view.book.bid_price` is: the bid of "
            f"{price[0]:g} is {account.origin[0]}."
        )


def _is_outside(market: Market, child: np.ndarray | float, taker_share: float = 1) -> np.ndarray:
    strength = max(abs(market.m_plus), abs(market.m_minus)) / market.critical_m
    return taker_share * strength * np.abs(np.sqrt(matched_child(market) / child) - 1) > _NOTABLE


def _commonest(counts: np.ndarray, outside: np.ndarray) -> float | None:
    """The commonest size outside the range, unless hardly any path has one there."""
    if (counts * outside).sum() <= _FEW_PATHS * counts.sum():
        return None
    return float(SIZES[(counts * outside).argmax()])
