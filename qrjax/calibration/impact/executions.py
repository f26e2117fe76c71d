"""Find what traded, in rows that may be whole orders, single fills, or FIX's execution reports."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from qrjax.data.user_tables.columns import (
    DATE,
    LABEL,
    ORDER_ID,
    PRICE,
    QUANTITY,
    STATUS,
    Column,
)
from qrjax.data.user_tables.small_tables import RowMask, SmallTable
from qrjax.errors import warn

_SHARES = Column("shares", "shares signed_shares quantity qty size", QUANTITY)
"""This may be the size of a whole order or of one fill. Each of the next four tells more."""
_ORDERED = Column("order_qty", "order_qty order_quantity order_size order_shares", QUANTITY)
_FILLED = Column(
    "filled_shares", "filled filled_qty filled_quantity executed executed_qty", QUANTITY
)
"""This is what a whole order filled."""
_LAST_QTY = Column(
    "last_qty", "last_qty last_shares fill_qty fill_quantity fill_size exec_qty", QUANTITY
)
"""This is the size of one fill."""
_CUM_QTY = Column("cum_qty", "cum_qty cum_shares cumulative_qty", QUANTITY)
"""This is what an order has filled so far."""
SIZES = (_SHARES, _ORDERED, _FILLED, _LAST_QTY, _CUM_QTY)

_FILL_PRICE = Column("fill_price", "fill_price fill_px exec_price exec_px", PRICE)
_MEAN_PRICE = Column("avg_price", "avg_price avg_px average_price avg_fill_price", PRICE)
_LAST_PRICE = Column("last_px", "last_px", PRICE)
_PARENT_ID = Column("parent_id", "parent_id parent_order_id parent_order parent", LABEL)
_LEAVES = Column("leaves_qty", "leaves_qty leaves remaining remaining_qty unfilled", QUANTITY)
_ORDER_ID = ORDER_ID._replace(synonyms=f"{ORDER_ID.synonyms} id")
_REPLACED_ID = Column("orig_cl_ord_id", "orig_cl_ord_id", LABEL)
_EXEC_ID = Column("exec_id", "exec_id execution_id fill_id", LABEL)
_TRADE_ID = Column("trade_id", "trade_id", LABEL)
"""Some desks mean an order by it, and others a fill."""
_EXEC_REF_ID = Column("exec_ref_id", "exec_ref_id", LABEL)
_EXEC_TYPE = Column("exec_type", "exec_type execution_type", LABEL)
_EXEC_TRANS_TYPE = Column("exec_trans_type", "exec_trans_type", LABEL)
COLUMNS = (
    _FILL_PRICE,
    _MEAN_PRICE,
    _LAST_PRICE,
    _LEAVES,
    STATUS,
    DATE,
    _PARENT_ID,
    _ORDER_ID,
    _REPLACED_ID,
    _TRADE_ID,
    _EXEC_ID,
    _EXEC_REF_ID,
    _EXEC_TYPE,
    _EXEC_TRANS_TYPE,
)

HARMLESS = (
    "algo(rithm)? strategy urgency participation(_rate)? venue exchange last_mkt ex_destination "
    "(ord(er)?_)?type tif time_in_force limit(_price|_px)? (last_)?capacity (last_)?liquidity "
    "msg_type poss_dup settl(e|ement)?_date notional value gross_trade_amt "
    "(commission|fee)s?(_bps)? (interval_)?vwap"
)
"""How an order came to trade, and what it paid besides its price, are no part of its slippage."""

# FIX's codes of ExecType and OrdStatus, and their names.
_DONE = "2 (fully_)?fill(ed)? done completed? executed closed"
_TRADED = f"{_DONE} 1 f trade partial(ly)?(_fill(ed)?)? part_filled"
_NOT_TRADED = (
    "[03-9a-ei] new open working done_for_day cancell?ed replaced? pending_.* stopped rejected "
    "suspended calculated expired restated order_status"
)
_BUST = "h trade_cancel bust(ed)?"
_CORRECTION = "g trade_correct correct(ed|ion)?"

_ROUNDED_ID = re.compile(r"\d[.,]\d+E\+\d+")
"""A spreadsheet writes a long number like this."""


class Traded(NamedTuple):
    """Which of a table's columns say what each row traded."""

    size: Column
    price: Column | None
    id: Column
    """The column that tells the orders apart, which the table may lack."""
    ids: list[str]
    """The id of each row's order, or of that order's parent. It is empty for a row with none."""


def keep_what_traded(table: SmallTable, *, by_fill: bool = False) -> Traded:
    """Leave in the table rows whose sizes add up to the shares that traded, each counted once.

    `by_fill` asks for each fill's own row, where an order's total would also do.
    """
    _check_codes(table)
    rows = _reports(table)
    size = _size_column(table, needs_fills=by_fill or rows["amends"].any())
    if by_fill and size not in (_LAST_QTY, _SHARES):
        table.fail(f"has only totals in {table.header(size)}. Give each fill's size as shares.")
    rows["shares"] = np.abs(table.numbers(size, blank=0))
    if size is _CUM_QTY:  # an order's largest running total is all that it traded
        stands = rows.index.isin(rows.groupby("order")["shares"].idxmax())
    else:
        stands = _standing_trades(table, rows, size)
    has_shares = rows["shares"] > 0
    if size in (_SHARES, _ORDERED):
        table.require(size, ~stands | has_shares, "so that order has no shares.")
    rows["is_counted"] = stands & has_shares
    if not rows["is_counted"].any():
        table.fail("has no order that traded.")
    _check_totals(table, rows, size)
    price = _price_column(table, rows, size)

    has_traded = rows.groupby("order")["is_counted"].any()
    if not has_traded.all():
        warn(f"{np.sum(~has_traded):,} orders traded nothing, and are left out.")
    table.keep(rows["is_counted"].to_numpy())
    kept = rows[rows["is_counted"]]
    _check_each_row_traded(table, size)
    table.require_distinct(_TRADE_ID, "Name it order_id for an order's, or exec_id for a fill's.")
    ids = kept["parent"].where(kept["parent"] != "", kept["id"])
    id_column = _PARENT_ID if _PARENT_ID in table else _ORDER_ID
    return Traded(size=size, price=price, id=id_column, ids=ids.tolist())


def _check_codes(table: SmallTable) -> None:
    table.require_among(
        STATUS,
        f"{_TRADED} {_NOT_TRADED}",
        "which is no state of an order. Keep only the fills that stand, or give FIX's ExecType, "
        "ExecID and ExecRefID.",
    )
    table.require_among(
        _EXEC_TYPE,
        f"{_TRADED} {_NOT_TRADED} {_BUST} {_CORRECTION}",
        "which is no ExecType that is known. Keep only the fills that stand.",
    )
    table.require_among(
        _EXEC_TRANS_TYPE, "[0-3] new cancel correct status", "where 0, 1, 2 or 3 is expected."
    )
    for column in (_PARENT_ID, _ORDER_ID, _EXEC_ID):
        is_rounded = np.array([bool(_ROUNDED_ID.fullmatch(x)) for x in table.labels(column)])
        table.require(column, ~is_rounded, "which has lost its last digits. Save it as text.")


def _reports(table: SmallTable) -> pd.DataFrame:
    """Return each row's ids, the number of its `order`, and what it reports.

    A row `amends` if it busts or corrects an earlier fill, and `trades` if it tells of a fill.
    """
    # FIX 4.2 tells busts and corrections in ExecTransType, and later versions in ExecType.
    busts = table.is_any(_EXEC_TYPE, _BUST) | table.is_any(_EXEC_TRANS_TYPE, "1 cancel")
    corrects = table.is_any(_EXEC_TYPE, _CORRECTION) | table.is_any(_EXEC_TRANS_TYPE, "2 correct")
    is_status = table.is_any(_EXEC_TYPE, _NOT_TRADED) | table.is_any(_EXEC_TRANS_TYPE, "3 status")
    rows = pd.DataFrame(
        {
            "date": table.labels(DATE),
            "parent": table.labels(_PARENT_ID),
            "id": _first_ids(table),
            "execution": table.labels(_EXEC_ID),
            "reference": table.labels(_EXEC_REF_ID),
            "amends": busts | corrects,
            "trades": corrects | ~(is_status | busts),
        }
    )
    # Ids may begin anew each day. A row with none is an order of its own.
    order = rows.groupby(["date", "parent", "id"]).ngroup()
    has_id = (rows["parent"] != "") | (rows["id"] != "")
    return rows.assign(order=order.where(has_id, -1 - rows.index.to_numpy()))


def _first_ids(table: SmallTable) -> list[str]:
    """Return the first id that each row's order had.

    Replacing an order gives it a new ClOrdID, and OrigClOrdID tells the one before.
    """
    ids = table.labels(_ORDER_ID)
    if _ORDER_ID not in table or not table.header(_ORDER_ID).lower().startswith("cl"):
        return ids
    replaced = table.labels(_REPLACED_ID)
    earlier = {new: old for new, old in zip(ids, replaced, strict=True) if new and old}

    def first(label: str) -> str:
        seen = set()  # ids may replace each other in a circle
        while label in earlier and label not in seen:
            seen.add(label)
            label = earlier[label]
        return label

    return [first(label) for label in ids]


def _size_column(table: SmallTable, needs_fills: bool) -> Column:
    """Choose the column that tells most surely what traded."""
    # CumQty and AvgPx need no complete list of fills, but after a bust they cannot be trusted.
    if _CUM_QTY in table and _MEAN_PRICE in table and not needs_fills:
        return _CUM_QTY
    return next(x for x in (_LAST_QTY, _CUM_QTY, _FILLED, _SHARES, _ORDERED) if x in table)


def _standing_trades(table: SmallTable, rows: pd.DataFrame, size: Column) -> RowMask:
    """Mark the trades that were not busted or corrected. One that was sent twice counts once."""
    execution = ["date", "order", "execution"]
    has_id = rows["execution"] != ""
    is_copy = has_id & rows.duplicated(execution)
    has_first_size = rows["shares"] == rows.groupby(execution)["shares"].transform("first")
    table.require(_EXEC_ID, ~is_copy | has_first_size, "as an earlier row of another size does.")
    table.require(
        _EXEC_REF_ID,
        rows["amends"] | (rows["reference"] == ""),
        "but nothing says whether it busts or corrects that fill. Give ExecType.",
    )
    executions = pd.MultiIndex.from_frame(rows[["order", "execution"]])
    references = pd.MultiIndex.from_frame(rows[["order", "reference"]])
    amends = rows["amends"] & ~is_copy
    is_traced = references.isin(executions[has_id]) & ~references.duplicated()
    table.require(
        _amendment_column(table),
        ~amends | is_traced,
        "which busts or corrects a fill that cannot be found. Give LastQty, ExecID and ExecRefID, "
        "or only the fills that stand.",
    )
    # A row with an order's total may report that what was left of it is cancelled.
    trades = rows["trades"] | (size is _FILLED)
    was_amended = executions.isin(references[amends])
    return (trades & ~is_copy & ~was_amended).to_numpy()


def _amendment_column(table: SmallTable) -> Column:
    return _EXEC_TRANS_TYPE if _EXEC_TRANS_TYPE in table else _EXEC_TYPE


def _check_totals(table: SmallTable, rows: pd.DataFrame, size: Column) -> None:
    """Check each order's shares against the other columns of sizes."""
    header = table.header(size)
    if size not in (_LAST_QTY, _SHARES):  # so it is an order's total
        table.require(
            _amendment_column(table),
            ~rows["amends"],
            f"which leaves {header} in doubt. Give LastQty, LastPx, ExecID and ExecRefID.",
        )
        table.require(
            _ORDER_ID if _ORDER_ID in table else _PARENT_ID,
            ~(rows["is_counted"] & rows.duplicated(["order", "is_counted"])),
            f"as an earlier row does, so {header} would be counted twice. Give each order one row, "
            "or give each fill's size as LastQty.",
        )
    if size is _LAST_QTY and _ORDER_ID not in table and _PARENT_ID not in table:
        table.fail(f"has single fills in {header}. Add a column order_id.")

    def largest_of_order(column: Column, blank: float) -> pd.Series:
        stated = pd.Series(np.abs(table.numbers(column, blank)))
        return stated.groupby(rows["order"]).transform("max")

    counted = rows["shares"].where(rows["is_counted"], 0)
    traded = counted.groupby(rows["order"]).transform("sum")
    ordered = _SHARES if size is _FILLED and _ORDERED not in table else _ORDERED
    fits = traded <= largest_of_order(ordered, blank=np.inf)
    table.require(ordered, fits, f"which is less than that order's {header}.")

    is_amended = rows.groupby("order")["amends"].transform("any")
    for total in (_CUM_QTY, _FILLED):
        if total in table and size is _LAST_QTY:
            problem = f"which is not the sum of that order's {header}. Give every fill."
            adds_up = traded == largest_of_order(total, blank=0)
            table.require(total, is_amended | adds_up, problem)


def _price_column(table: SmallTable, rows: pd.DataFrame, size: Column) -> Column | None:
    """Choose a fill's price for a fill's size, and an order's mean price for its total."""
    is_by_fill = size is _LAST_QTY or (size is _SHARES and _EXEC_ID in table)
    if is_by_fill:
        choices = [_LAST_PRICE, _FILL_PRICE, _MEAN_PRICE]
    elif size is _SHARES and rows.duplicated("order").any():
        choices = [_FILL_PRICE, _LAST_PRICE, _MEAN_PRICE]
    else:
        choices = [_MEAN_PRICE, _FILL_PRICE]
    price = next((column for column in choices if column in table), None)
    if price is _MEAN_PRICE and is_by_fill:
        problem = "which is the mean so far. Give each fill's price as LastPx."
    elif price is _FILL_PRICE and size is _CUM_QTY:
        problem = "which is one fill's. Give its size as LastQty, or the mean so far as AvgPx."
    else:
        return price
    # The wrong kind of price is still right for an order that traded at one price.
    prices = pd.Series(table.labels(price)).where(rows["shares"] > 0)
    distinct_prices = prices.groupby(rows["order"]).transform("nunique")
    table.require(price, distinct_prices <= 1, problem)
    return price


def _check_each_row_traded(table: SmallTable, size: Column) -> None:
    """Refuse a row whose size counts as traded although its other columns say otherwise."""
    if size is _ORDERED or (size is _SHARES and _EXEC_TYPE not in table):
        problem = "so its size may not have traded. Add filled_shares."
        table.require_among(STATUS, _DONE, problem)
        table.require_among(_EXEC_TYPE, f"{_DONE} f trade", problem)
        table.require(_LEAVES, table.numbers(_LEAVES, blank=0) == 0, problem)
    elif size is _LAST_QTY and _EXEC_TYPE not in table:
        table.require_among(STATUS, _TRADED, "so that fill may not stand. Give ExecType.")
