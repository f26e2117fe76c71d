"""A desk's table of past orders: how large, how long, and what each cost."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float64

from qrjax.calibration.impact import executions
from qrjax.calibration.impact.executions import Traded, keep_what_traded
from qrjax.data.user_tables.columns import (
    CURRENCY,
    DATE,
    DURATION,
    PRICE,
    SIDE,
    SYMBOL,
    Column,
    Content,
    TableKind,
)
from qrjax.data.user_tables.small_tables import SmallTable, Values
from qrjax.errors import QrjaxError, warn
from qrjax.market.market import Market

_TICKS = Content("a number of ticks", {"tick": 1, "ticks": 1})
_BPS = Content("a number of basis points", {"bp": 1, "bps": 1, "%": 100, "pct": 100})
_DURATION = Column("duration_s", "duration", DURATION)
_IN_TICKS = Column("slippage_ticks", "slippage", _TICKS)
_IN_BPS = Column("slippage_bps", "slippage", _BPS)
_ARRIVAL = Column("arrival_price", "arrival_price arrival_px arrival_mid arrival", PRICE)
_LIMIT = Column("price", "price px", PRICE)
"""Beside the other two prices, this can only be the order's limit, as it is in FIX."""
_PAST_ORDERS = TableKind(
    required=(SIDE, _DURATION),
    any_of=executions.SIZES,
    optional=(_IN_TICKS, _IN_BPS, _ARRIVAL, _LIMIT, SYMBOL, CURRENCY, *executions.COLUMNS),
    # How an order came to trade, and what it paid besides its price, do not enter the law.
    harmless=(
        "((start|end|arrival|order|fill|exec|transact|sending)_)?time(stamp)?(_utc)? start end "
        "algo(rithm)? strategy urgency participation(_rate)? venue exchange last_mkt "
        "ex_destination (ord(er)?_)?type tif time_in_force limit(_price|_px)? (last_)?capacity "
        "(last_)?liquidity msg_type poss_dup settl(e|ement)?_date notional value gross_trade_amt "
        "(commission|fee)s?(_bps)? (interval_)?vwap"
    ),
    refused={
        "adv daily_volume (daily_)?vol(atility)?": "The fit takes the market's volume and "
        "volatility. Remove the column, and keep the orders from days like the market's."
    },
)
_FEW_TICKS = 50


class PastOrders(NamedTuple):
    shares: Float64[np.ndarray, " orders"]
    seconds: Float64[np.ndarray, " orders"]
    slippage: Float64[np.ndarray, " orders"]
    """In ticks a share against the mid at arrival. It is positive if the order did worse."""


def read_past_orders(source: object, market: Market) -> PastOrders:
    table = SmallTable(source, _PAST_ORDERS)
    _keep_own_symbol(table, market)
    traded = keep_what_traded(table)
    shares = table.signed(traded.size, table.numbers(traded.size))
    seconds = table.numbers(_DURATION)
    table.require(_DURATION, seconds >= 0, "which is a negative duration.")
    arrival = _arrival_prices(table, market)
    slippage = _slippage(table, np.sign(shares), arrival, traded.price, market)
    _check_signs(slippage[shares > 0], slippage[shares < 0])

    # Each fill would pass for a small, dear order, so those of one order are added up.
    terms = pd.DataFrame({"side": np.sign(shares), "duration": seconds})
    order = _orders(table, traded, terms if arrival is None else terms.assign(arrival=arrival))
    first_rows = np.unique(order, return_index=True)[1]
    if len(first_rows) < len(order):
        warn(f"The {len(order):,} rows are taken as fills of {len(first_rows):,} orders.")
    sizes = np.bincount(order, np.abs(shares))
    paid = np.bincount(order, np.abs(shares) * slippage)
    return PastOrders(sizes, seconds[first_rows], paid / sizes)


def _orders(table: SmallTable, traded: Traded, terms: pd.DataFrame) -> np.ndarray:
    """Each row's order, numbered as they first appear. An order's rows have the same `terms`."""
    rows = terms.assign(id=traded.ids, date=table.labels(DATE))
    has_id = rows["id"] != ""
    is_later = has_id & rows.duplicated(["id", "date"])
    table.require(
        traded.id,
        is_later == (has_id & rows.duplicated()),
        "as an earlier row does, but another side, duration or arrival price. Give each order one "
        "row, or each fill its order's whole duration and arrival price. If ids begin anew each "
        "day, add a column date.",
    )
    if "arrival" in terms:
        table.require(
            traded.id,
            is_later == (has_id & rows.duplicated(["id", *terms])),
            "as an earlier row on another date does. Give all fills of one order its first date.",
        )
    has_a_twin = rows.duplicated(["date", *terms], keep=False)
    if is_later.any():
        problem = "and may be a fill of another row's order. Give it its order's id."
        table.require(traded.id, has_id | ~has_a_twin, problem)
    elif "arrival" in terms and _look_like_fills(rows[~has_id]):
        table.fail(
            "has many rows with one side, duration and arrival price, as fills of one order have. "
            "To say which rows belong together, add a column order_id."
        )
    alone = np.where(has_id, -1, rows.index)
    return rows.assign(alone=alone).groupby(["id", "date", "alone"], sort=False).ngroup().to_numpy()


def _look_like_fills(rows: pd.DataFrame) -> bool:
    """Whether rows are alike far more often than round durations and prices would make them."""
    if rows["arrival"].nunique() < 2:
        return False
    shuffled = rows.assign(arrival=np.random.default_rng(0).permutation(rows["arrival"]))
    are_in_runs = (rows == rows.shift()).all(axis=1).mean() >= 0.5
    return are_in_runs or rows.duplicated().mean() > shuffled.duplicated().mean() + 0.25


def _keep_own_symbol(table: SmallTable, market: Market) -> None:
    """Another asset has another volume, volatility and tick. "MSFT US" is of msft-2012."""

    def root(name: str) -> str:
        return re.split(r"[\s_.-]", name.upper())[0]

    labels = np.array(table.labels(SYMBOL))
    symbols = sorted(set(labels) - {""})
    own = [x for x in symbols if x == market.name.upper()]
    own = own or [x for x in symbols if root(x) == root(market.name)]
    if len(symbols) > 1 and len(own) == 1:
        table.require(SYMBOL, labels != "", "so its asset is not known.")
        others = np.sum(labels != own[0])
        warn(f"{others:,} orders that are not in {own[0]} are left out of the fit.")
        table.keep(labels == own[0])
    table.require_one(SYMBOL, f"A law is for one asset: keep the orders that fit {market.name}.")
    if symbols and not own:
        warn(
            f"The orders are in {symbols[0]}, and the market is {market.name}. The fit takes them "
            "to be in that asset, at its volatility and volume."
        )


def _arrival_prices(table: SmallTable, market: Market) -> Values | None:
    own = (market.price + 0.5) * market.tick
    prices = table.prices(_ARRIVAL, own, blank=None if _ARRIVAL in table else own)
    table.require(_ARRIVAL, prices * own > 0, f"which has not the sign of {market.name}'s price.")
    is_near = np.abs(np.log2(prices / own)) <= 1
    is_near |= np.abs(prices - own) <= _FEW_TICKS * market.tick
    table.require(
        _ARRIVAL,
        is_near,
        f"and {market.name} trades at {own:g}, so its volatility in ticks is not that order's. "
        "Keep the orders at such prices, in the market's unit, or use a market of their time.",
    )
    return prices if _ARRIVAL in table else None


def _slippage(
    table: SmallTable, side: Values, arrival: Values | None, fill: Column | None, market: Market
) -> Values:
    paid = None
    if arrival is not None and fill is not None:
        paid = side * (table.prices(fill, market.price * market.tick) - arrival) / market.tick
        is_near = np.abs(paid) <= np.maximum(np.abs(arrival) / market.tick / 2, _FEW_TICKS)
        table.require(fill, is_near, "which is too far from that order's arrival price.")
    elif _LIMIT in table:
        table.fail(f"has the column {table.header(_LIMIT)}. Name it arrival_price or fill_price.")
    stated = [column for column in (_IN_TICKS, _IN_BPS) if column in table]
    if not stated:
        if paid is None:
            table.fail(
                "needs slippage_bps or slippage_ticks, or both arrival_price and fill_price, which "
                "is the mean price of the row's shares."
            )
        return paid
    column = stated[0]
    if not table.unit(column):
        table.fail(
            "has a column slippage that has no unit. Name it slippage_bps or slippage_ticks."
        )
    if len(stated) > 1:
        table.fail("has both slippage_bps and slippage_ticks. Keep one.")
    ticks = table.numbers(column)
    if column is _IN_BPS:
        ticks /= market.basis_points if arrival is None else 1e4 * market.tick / abs(arrival)
    if paid is not None and np.median(np.abs(ticks - paid) - np.abs(paid) / 4) > 0.5:
        table.fail(f"has prices that do not give its {table.header(column)}. Keep what is right.")
    return ticks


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
