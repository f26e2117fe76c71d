"""A desk's table of past orders: how large, how long, and what each cost."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float64

from qrjax._host.user_tables import read_columns
from qrjax.errors import QrjaxError, QrjaxWarning
from qrjax.market.market import Market

_SIDES = {"buy": 1, "b": 1, "bought": 1, "sell": -1, "s": -1, "sold": -1, "sell short": -1}
_MEASURES = ("slippage_bps", "slippage_ticks", "fill_price")


class PastOrders(NamedTuple):
    shares: Float64[np.ndarray, " orders"]
    seconds: Float64[np.ndarray, " orders"]
    slippage: Float64[np.ndarray, " orders"]
    """In ticks a share against the mid at arrival. It is positive if the order did worse."""


def read_past_orders(table: Any, market: Market) -> PastOrders:
    optional = (*_MEASURES, "arrival_price", "slippage")
    columns = read_columns(table, ["side", "shares", "duration_s"], optional, _SIDES)
    side, shares, seconds = columns["side"], columns["shares"], columns["duration_s"]
    _require(np.abs(side) == 1, "has a side other than buy, sell, 1 or -1")
    _require(shares != 0, "has no shares")
    _require(shares == np.rint(shares), "has a fraction of a share: is that a mark of thousands?")
    _require((shares > 0) | (side < 0), "is a buy of a negative number of shares")
    _require(seconds >= 0, "has a negative duration")
    _require(columns.get("arrival_price", side**2) > 0, "has an arrival price of zero or less")
    if "arrival_price" in columns:
        _check_prices(columns["arrival_price"], market)
    slippage = _slippage(columns, market)
    _check_signs(slippage[side > 0], slippage[side < 0])
    return PastOrders(np.abs(shares), seconds, slippage)


def _slippage(columns: dict[str, np.ndarray], market: Market) -> np.ndarray:
    if "slippage" in columns:
        raise QrjaxError("The column slippage has no unit. Name it slippage_bps or slippage_ticks.")
    if "slippage_ticks" in columns and "slippage_bps" in columns:
        raise QrjaxError("The orders have both slippage_bps and slippage_ticks. Keep one.")
    if "slippage_ticks" in columns:
        return columns["slippage_ticks"]
    arrival = columns.get("arrival_price")
    if "slippage_bps" in columns:
        tick = market.basis_points if arrival is None else 1e4 * market.tick / arrival
        return columns["slippage_bps"] / tick
    if arrival is None or "fill_price" not in columns:
        raise QrjaxError(
            "The orders need a column slippage_bps or slippage_ticks, or both arrival_price and "
            "fill_price."
        )
    return columns["side"] * (columns["fill_price"] - arrival) / market.tick


def _check_prices(prices: np.ndarray, market: Market) -> None:
    own = market.price * market.tick
    if (far := (prices > 2 * own) | (prices < own / 2)).any():
        warnings.warn(
            f"{far.sum():,} orders arrived at prices such as {prices[far][0]:g}, and {market.name} "
            f"trades at {own:g}. The fit takes them to be in that asset, at its volatility and "
            "volume.",
            QrjaxWarning,
            stacklevel=4,
        )


def _check_signs(buys: np.ndarray, sales: np.ndarray) -> None:
    """A table with another convention for signs would give a law of no impact."""

    def gains(slippage: np.ndarray) -> bool:
        return len(slippage) > 9 and slippage.mean() < -3 * slippage.std() / len(slippage) ** 0.5

    if gains(buys) or gains(sales):
        which = "orders" if gains(buys) and gains(sales) else "buys" if gains(buys) else "sales"
        raise QrjaxError(
            f"The {which} have a negative mean slippage, beyond any noise. Slippage must be "
            "positive for a buy above the arrival price, and for a sale below it."
        )


def _require(holds: np.ndarray, problem: str) -> None:
    if not holds.all():
        raise QrjaxError(f"Order number {holds.argmin() + 1} {problem}.")
