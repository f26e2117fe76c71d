"""What traded, from rows that may be whole orders, single fills, or FIX's execution reports."""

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
from qrjax.data.user_tables.small_tables import Rows, SmallTable
from qrjax.errors import warn

_SHARES = Column("shares", "shares signed_shares quantity qty size", QUANTITY)
"""A whole order's or one fill's, unless one of the next four tells more."""
_ORDERED = Column("order_qty", "order_qty order_quantity order_size order_shares", QUANTITY)
_FILLED = Column(
    "filled_shares", "filled filled_qty filled_quantity executed executed_qty", QUANTITY
)
"""Of a whole order."""
_LAST_QTY = Column(
    "last_qty", "last_qty last_shares fill_qty fill_quantity fill_size exec_qty", QUANTITY
)
"""Of one fill."""
_CUM_QTY = Column("cum_qty", "cum_qty cum_shares cumulative_qty", QUANTITY)
"""Of an order so far."""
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
    *(_FILL_PRICE, _MEAN_PRICE, _LAST_PRICE, _LEAVES, STATUS, DATE, _PARENT_ID, _ORDER_ID),
    *(_REPLACED_ID, _TRADE_ID, _EXEC_ID, _EXEC_REF_ID, _EXEC_TYPE, _EXEC_TRANS_TYPE),
)

# FIX's codes of ExecType and OrdStatus, and their names.
_DONE = "2 (fully_)?fill(ed)? done completed? executed closed"
_TRADED = f"{_DONE} 1 f trade partial(ly)?(_fill(ed)?)? part_filled"
_NOT_TRADED = (
    "[03-9a-ei] new open working done_for_day cancell?ed replaced? pending_.* stopped rejected "
    "suspended calculated expired restated order_status"
)
_BUST = "h trade_cancel bust(ed)?"
_CORRECTION = "g trade_correct correct(ed|ion)?"


class Traded(NamedTuple):
    """Which of a table's columns say what each row traded."""

    size: Column
    price: Column | None
    id: Column
    """The table may lack it."""
    ids: list[str]
    """Of each row's order, or of its parent. It is empty for a row with none."""


def keep_what_traded(table: SmallTable) -> Traded:
    """Leave in the table rows whose sizes add up to the shares that traded, each counted once."""
    _check_codes(table)
    rows = _reports(table)
    size = _size_column(table, is_amended=rows["amends"].any())
    rows["shares"] = np.abs(table.numbers(size, blank=0))
    if size is _CUM_QTY:
        counts = rows.index.isin(rows.groupby("order")["shares"].idxmax())
    else:
        counts = _standing(table, rows, size)
    if size in (_SHARES, _ORDERED):
        table.require(size, ~counts | (rows["shares"] > 0), "so that order has no shares.")
    rows["counts"] = counts & (rows["shares"] > 0)
    if not rows["counts"].any():
        table.fail("has no order that traded.")
    _check_totals(table, rows, size)
    price = _price_column(table, rows, size)

    idle = (~rows.groupby("order")["counts"].any()).sum()
    if idle:
        warn(f"{idle:,} orders traded nothing, and are left out of the fit.")
    table.keep(rows["counts"].to_numpy())
    kept = rows[rows["counts"]]
    _check_each_row_traded(table, size)
    table.require_distinct(_TRADE_ID, "Name it order_id for an order's, or exec_id for a fill's.")
    ids = kept["parent"].where(kept["parent"] != "", kept["id"])
    return Traded(size, price, _PARENT_ID if _PARENT_ID in table else _ORDER_ID, ids.tolist())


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
        is_whole = [not re.fullmatch(r"\d[.,]\d+E\+\d+", x) for x in table.labels(column)]
        table.require(
            column, np.array(is_whole), "which has lost its last digits. Save it as text."
        )


def _reports(table: SmallTable) -> pd.DataFrame:
    """Each row's ids, and what it reports."""
    # FIX 4.2 tells busts and corrections in ExecTransType, and later versions in ExecType.
    busts = table.is_any(_EXEC_TYPE, _BUST) | table.is_any(_EXEC_TRANS_TYPE, "1 cancel")
    corrects = table.is_any(_EXEC_TYPE, _CORRECTION) | table.is_any(_EXEC_TRANS_TYPE, "2 correct")
    is_news = table.is_any(_EXEC_TYPE, _NOT_TRADED) | table.is_any(_EXEC_TRANS_TYPE, "3 status")
    rows = pd.DataFrame(
        {
            "date": table.labels(DATE),
            "parent": table.labels(_PARENT_ID),
            "id": _first_ids(table),
            "execution": table.labels(_EXEC_ID),
            "reference": table.labels(_EXEC_REF_ID),
            "amends": busts | corrects,
            "trades": corrects | ~(is_news | busts),
        }
    )
    # Ids may begin anew each day. A row with none is an order of its own.
    order = rows.groupby(["date", "parent", "id"]).ngroup()
    has_id = (rows["parent"] != "") | (rows["id"] != "")
    return rows.assign(order=order.where(has_id, -1 - rows.index.to_numpy()))


def _first_ids(table: SmallTable) -> list[str]:
    """Replacing an order gives it a new ClOrdID, and OrigClOrdID tells the one before."""
    ids = table.labels(_ORDER_ID)
    if _ORDER_ID not in table or not table.header(_ORDER_ID).lower().startswith("cl"):
        return ids
    earlier = {new: old for new, old in zip(ids, table.labels(_REPLACED_ID), strict=True) if old}

    def first(label: str) -> str:
        seen = {""}
        while label in earlier and label not in seen:
            seen.add(label)
            label = earlier[label]
        return label

    return list(map(first, ids))


def _size_column(table: SmallTable, is_amended: bool) -> Column:
    """CumQty and AvgPx need no complete list of fills, but a bust leaves them in doubt."""
    if _CUM_QTY in table and _MEAN_PRICE in table and not is_amended:
        return _CUM_QTY
    return next(x for x in (_LAST_QTY, _CUM_QTY, _FILLED, _SHARES, _ORDERED) if x in table)


def _standing(table: SmallTable, rows: pd.DataFrame, size: Column) -> Rows:
    """The trades that were not busted or corrected. One that was sent twice counts once."""
    execution = ["date", "order", "execution"]
    has_id = rows["execution"] != ""
    is_copy = has_id & rows.duplicated(execution)
    is_alike = rows["shares"] == rows.groupby(execution)["shares"].transform("first")
    table.require(_EXEC_ID, ~is_copy | is_alike, "as an earlier row of another size does.")
    table.require(
        _EXEC_REF_ID,
        rows["amends"] | (rows["reference"] == ""),
        "but nothing says whether it busts or corrects that fill. Give ExecType.",
    )
    own = pd.MultiIndex.from_frame(rows[["order", "execution"]])
    named = pd.MultiIndex.from_frame(rows[["order", "reference"]])
    amends = rows["amends"] & ~is_copy
    is_traced = named.isin(own[has_id]) & ~named.duplicated()
    table.require(
        _EXEC_TRANS_TYPE if _EXEC_TRANS_TYPE in table else _EXEC_TYPE,
        ~amends | is_traced,
        "which busts or corrects a fill that cannot be found. Give LastQty, ExecID and ExecRefID, "
        "or only the fills that stand.",
    )
    # A row with an order's total may report that what was left of it is cancelled.
    trades = rows["trades"] | (size is _FILLED)
    return (trades & ~is_copy & ~own.isin(named[amends])).to_numpy()


def _check_totals(table: SmallTable, rows: pd.DataFrame, size: Column) -> None:
    """Each order's shares against the other columns of sizes."""
    header = table.header(size)
    if size not in (_LAST_QTY, _SHARES):
        table.require(
            _EXEC_TRANS_TYPE if _EXEC_TRANS_TYPE in table else _EXEC_TYPE,
            ~rows["amends"],
            f"which leaves {header} in doubt. Give LastQty, LastPx, ExecID and ExecRefID.",
        )
        table.require(
            _ORDER_ID if _ORDER_ID in table else _PARENT_ID,
            ~(rows["counts"] & rows.duplicated(["order", "counts"])),
            f"as an earlier row does, so {header} would be counted twice. Give each order one row, "
            "or give each fill's size as LastQty.",
        )
    if size is _LAST_QTY and _ORDER_ID not in table and _PARENT_ID not in table:
        table.fail(f"has single fills in {header}. Add a column order_id.")

    def largest(column: Column, blank: float) -> pd.Series:
        stated = pd.Series(np.abs(table.numbers(column, blank)))
        return stated.groupby(rows["order"]).transform("max")

    traded = (rows["shares"] * rows["counts"]).groupby(rows["order"]).transform("sum")
    whole = _SHARES if size is _FILLED and _ORDERED not in table else _ORDERED
    fits = traded <= largest(whole, np.inf)
    table.require(whole, fits, f"which is less than that order's {header}.")
    is_amended = rows.groupby("order")["amends"].transform("any")
    for total in (_CUM_QTY, _FILLED):
        if total in table and size is _LAST_QTY:
            problem = f"which is not the sum of that order's {header}. Give every fill."
            table.require(total, is_amended | (traded == largest(total, 0)), problem)


def _price_column(table: SmallTable, rows: pd.DataFrame, size: Column) -> Column | None:
    """A fill's price goes with a fill's size, and an order's mean price with its total."""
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
    prices = pd.Series(table.labels(price)).where(rows["shares"] > 0)
    table.require(price, prices.groupby(rows["order"]).transform("nunique") <= 1, problem)
    return price


def _check_each_row_traded(table: SmallTable, size: Column) -> None:
    if size is _ORDERED or (size is _SHARES and _EXEC_TYPE not in table):
        problem = "so its size may not have traded. Add filled_shares."
        table.require_among(STATUS, _DONE, problem)
        table.require_among(_EXEC_TYPE, f"{_DONE} f trade", problem)
        table.require(_LEAVES, table.numbers(_LEAVES, blank=0) == 0, problem)
    elif size is _LAST_QTY and _EXEC_TYPE not in table:
        table.require_among(STATUS, _TRADED, "so that fill may not stand. Give ExecType.")
