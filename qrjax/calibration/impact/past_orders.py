"""Read a desk's table of past orders: how large and how long each was, and what it cost."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int64

from qrjax.calibration.impact import executions
from qrjax.calibration.impact.executions import Traded, keep_what_traded
from qrjax.data.user_tables.columns import (
    BASIS_POINTS,
    CURRENCY,
    DATE,
    DURATION,
    NUMBER,
    PRICE,
    SIDE,
    SYMBOL,
    TICKS,
    Column,
    TableKind,
)
from qrjax.data.user_tables.small_tables import SmallTable, Values
from qrjax.errors import QrjaxError, warn
from qrjax.experiment.assumptions import COLUMNS as ASSUMPTION_COLUMNS
from qrjax.market.market import Market

_DURATION = Column("duration_s", "duration", DURATION)
_IN_TICKS = Column("slippage_ticks", "slippage", TICKS)
_IN_BPS = Column("slippage_bps", "slippage", BASIS_POINTS)
_ARRIVAL = Column("arrival_price", "arrival_price arrival_px arrival_mid arrival", PRICE)
_LIMIT = Column("price", "price px", PRICE)
"""Beside the other two prices, this can only be the order's limit, as it is in FIX."""
_TIMES = "((start|end|arrival|order|fill|exec|transact|sending)_)?time(stamp)?(_utc)? start end"
_OF_A_REVIEW = "fills noted_fill (vwap|spread|impact|timing|expected|deviation|low|high)_bps"
_PERCENTILE = Column("percentile", "percentile", NUMBER)
"""The table of a review has it, and leaves it empty for an order that was not scored."""
_PAST_ORDERS = TableKind(
    required=(SIDE, _DURATION),
    any_of=executions.SIZES,
    optional=(
        _IN_TICKS,
        _IN_BPS,
        _ARRIVAL,
        _LIMIT,
        SYMBOL,
        CURRENCY,
        _PERCENTILE,
        *executions.COLUMNS,
    ),
    harmless=" ".join([executions.HARMLESS, _TIMES, _OF_A_REVIEW, *ASSUMPTION_COLUMNS]),
    refused={
        "adv daily_volume (daily_)?vol(atility)?": "The fit takes the market's volume and "
        "volatility. Remove the column, and keep the orders from days like the market's."
    },
)
_FEW_TICKS = 50
"""Two prices within so many ticks are near each other, however large their ratio."""


class PastOrders(NamedTuple):
    shares: Float64[np.ndarray, " orders"]
    seconds: Float64[np.ndarray, " orders"]
    slippage: Float64[np.ndarray, " orders"]
    """The cost in ticks a share against the mid at arrival. It is positive if the order paid."""


def read_past_orders(source: object, market: Market) -> PastOrders:
    """Read a table whose rows are orders, fills or execution reports in a market's asset."""
    table = SmallTable(source, _PAST_ORDERS)
    if _PERCENTILE in table:
        is_scored = ~np.isnan(table.numbers(_PERCENTILE, blank=np.nan))
        if not is_scored.all():
            warn(f"{np.sum(~is_scored):,} orders were not scored, and are left out of the fit.")
        table.keep(is_scored)
    _keep_own_symbol(table, market)
    traded = keep_what_traded(table)
    if _PERCENTILE in table:  # each row of a review is an order, whatever its id
        traded = traded._replace(ids=[table.where(row) for row in range(len(table))])
    shares = table.signed(traded.size, table.numbers(traded.size))
    sides = np.sign(shares)
    seconds = table.numbers(_DURATION)
    table.require(_DURATION, seconds >= 0, "which is a negative duration.")
    arrival = _arrival_prices(table, market)
    from_prices = _slippage_from_prices(table, sides, arrival, traded.price, market)
    slippage = _slippage(table, from_prices, arrival, market)
    _check_signs(buys=slippage[sides > 0], sales=slippage[sides < 0])

    # Each fill would pass for a small, dear order, so those of one order are added up.
    terms = pd.DataFrame({"side": sides, "duration": seconds})
    if arrival is not None:
        terms["arrival"] = arrival
    order = _number_orders(table, traded, terms)
    _, first_rows = np.unique(order, return_index=True)
    if len(first_rows) < len(order):
        warn(f"The {len(order):,} rows are taken as fills of {len(first_rows):,} orders.")
    sizes = np.bincount(order, np.abs(shares))
    paid = np.bincount(order, np.abs(shares) * slippage)
    return PastOrders(shares=sizes, seconds=seconds[first_rows], slippage=paid / sizes)


def _keep_own_symbol(table: SmallTable, market: Market) -> None:
    """Drop the orders in other assets, which have another volume, volatility and tick."""
    labels = np.array(table.labels(SYMBOL))
    symbols = sorted(set(labels) - {""})
    if market.name.upper() in symbols:
        own = [market.name.upper()]
    else:
        own = [symbol for symbol in symbols if _root(symbol) == _root(market.name)]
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


def _root(name: str) -> str:
    """Return the first word of a name, so that "MSFT US" matches "msft-2012"."""
    return re.split(r"[\s_.-]", name.upper())[0]


def _arrival_prices(table: SmallTable, market: Market) -> Values | None:
    """Read and check any arrival prices. The table's currencies are checked even without them."""
    own = (market.price + 0.5) * market.tick
    if _ARRIVAL not in table:
        table.prices(_ARRIVAL, own, blank=own)
        return None
    prices = table.prices(_ARRIVAL, own)
    table.require(_ARRIVAL, prices * own > 0, f"which has not the sign of {market.name}'s price.")
    is_within_a_factor_of_two = np.abs(np.log2(prices / own)) <= 1
    is_within_a_few_ticks = np.abs(prices - own) <= _FEW_TICKS * market.tick
    table.require(
        _ARRIVAL,
        is_within_a_factor_of_two | is_within_a_few_ticks,
        f"and {market.name} trades at {own:g}, so its volatility in ticks is not that order's. "
        "Keep the orders at such prices, in the market's unit, or use a market of their time.",
    )
    return prices


def _slippage_from_prices(
    table: SmallTable, sides: Values, arrival: Values | None, fill: Column | None, market: Market
) -> Values | None:
    """Return the ticks that each row paid, if the table has both an arrival and a fill price."""
    if arrival is None or fill is None:
        if _LIMIT in table:
            table.fail(
                f"has the column {table.header(_LIMIT)}. Name it arrival_price or fill_price."
            )
        return None
    ticks = sides * (table.prices(fill, market.price * market.tick) - arrival) / market.tick
    furthest = np.maximum(np.abs(arrival) / market.tick / 2, _FEW_TICKS)
    table.require(
        fill, np.abs(ticks) <= furthest, "which is too far from that order's arrival price."
    )
    return ticks


def _slippage(
    table: SmallTable, from_prices: Values | None, arrival: Values | None, market: Market
) -> Values:
    """Return each row's slippage in ticks: as the table states it, or else from its prices."""
    stated = [column for column in (_IN_TICKS, _IN_BPS) if column in table]
    if not stated:
        if from_prices is None:
            table.fail(
                "needs slippage_bps or slippage_ticks, or both arrival_price and fill_price, which "
                "is the mean price of the row's shares."
            )
        return from_prices
    column = stated[0]
    if not table.unit(column):
        table.fail(
            "has a column slippage that has no unit. Name it slippage_bps or slippage_ticks."
        )
    if len(stated) > 1:
        table.fail("has both slippage_bps and slippage_ticks. Keep one.")

    ticks = table.numbers(column)
    if column is _IN_BPS:
        bps_a_tick = market.basis_points if arrival is None else 1e4 * market.tick / abs(arrival)
        ticks = ticks / bps_a_tick
    if from_prices is not None:
        # Either may be rounded, so the two need agree only roughly.
        disagreement = np.abs(ticks - from_prices) - np.abs(from_prices) / 4
        if np.median(disagreement) > 0.5:
            table.fail(
                f"has prices that do not give its {table.header(column)}. Keep what is right."
            )
    return ticks


def _check_signs(*, buys: Values, sales: Values) -> None:
    """Refuse a table with another convention for signs, which would give a law of no impact."""
    if _clearly_gain(buys) and _clearly_gain(sales):
        which = "orders"
    elif _clearly_gain(buys):
        which = "buys"
    elif _clearly_gain(sales):
        which = "sales"
    else:
        return
    raise QrjaxError(
        f"The {which} have a negative mean slippage, beyond any noise. Slippage must be "
        "positive for a buy above the arrival price, and for a sale below it."
    )


def _clearly_gain(slippage: Values) -> bool:
    if len(slippage) < 10:
        return False
    stderr = slippage.std() / len(slippage) ** 0.5
    return slippage.mean() < -3 * stderr


def _number_orders(
    table: SmallTable, traded: Traded, terms: pd.DataFrame
) -> Int64[np.ndarray, " rows"]:
    """Give each row the number of its order, counted as the orders first appear.

    The `terms` are what all rows of an order share: side, duration and any arrival price.
    """
    rows = terms.assign(id=traded.ids, date=table.labels(DATE))
    has_id = rows["id"] != ""
    repeats_id = has_id & rows.duplicated(["id", "date"])
    repeats_row = has_id & rows.duplicated()
    table.require(
        traded.id,
        repeats_id == repeats_row,
        "as an earlier row does, but another side, duration or arrival price. Give each order one "
        "row, or each fill its order's whole duration and arrival price. If ids begin anew each "
        "day, add a column date.",
    )
    if "arrival" in terms:
        repeats_on_any_date = has_id & rows.duplicated(["id", *terms])
        table.require(
            traded.id,
            repeats_id == repeats_on_any_date,
            "as an earlier row on another date does. Give all fills of one order its first date.",
        )

    if repeats_id.any():  # so the rows are fills
        shares_its_terms = rows.duplicated(["date", *terms], keep=False)
        table.require(
            traded.id,
            has_id | ~shares_its_terms,
            "and may be a fill of another row's order. Give it its order's id.",
        )
    elif "arrival" in terms and _look_like_fills(rows[~has_id]):
        table.fail(
            "has many rows with one side, duration and arrival price, as fills of one order have. "
            "To say which rows belong together, add a column order_id."
        )

    rows["own_key"] = np.where(has_id, -1, rows.index)  # a row with no id is an order of its own
    return rows.groupby(["id", "date", "own_key"], sort=False).ngroup().to_numpy()


def _look_like_fills(rows: pd.DataFrame) -> bool:
    """Return whether rows are alike far more often than round durations and prices explain."""
    if rows["arrival"].nunique() < 2:
        return False
    repeats_the_row_above = (rows == rows.shift()).all(axis=1)
    if repeats_the_row_above.mean() >= 0.5:
        return True
    shuffled = rows.assign(arrival=np.random.default_rng(0).permutation(rows["arrival"]))
    return rows.duplicated().mean() > shuffled.duplicated().mean() + 0.25
