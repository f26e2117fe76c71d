"""A metaorder's schedule from a user's table."""

from typing import Any

import numpy as np

from qrjax._host.inputs.arguments import MAX_SECONDS, doubt, show_duration
from qrjax.data.user_tables.headers import (
    DATE,
    PRICE_UNITS,
    SHARES,
    SIDE,
    STATUS,
    SYMBOL,
    TIME,
    Column,
)
from qrjax.data.user_tables.small_tables import SmallTable, Values
from qrjax.data.user_tables.table_times import TableTimes

_TYPE = Column("type", "type order_type ord_type kind")
_PRICE = Column("price", "limit_price limit_px limit price px", PRICE_UNITS)


def read_schedule(source: Any) -> tuple[Values, Values]:
    """Each child's time in seconds, and its signed shares."""
    table = SmallTable(
        source,
        [TIME, SHARES],
        [SIDE, SYMBOL, DATE, STATUS, _TYPE, _PRICE],
        harmless="(cum|cumulative|executed|remaining|left)(_shares)?",
        refused={"(duration|end|until|stop|repeat)(_.*)?": "Each row is one order, sent at once."},
    )
    table.require_one(SYMBOL, "A schedule is for one asset: keep its rows.")
    table.require_among(
        _TYPE,
        "market|mkt|buy|sell" if SIDE not in table else "market|mkt",
        "but children are market orders.",
    )
    table.require_among(_PRICE, "market|mkt", "but children are market orders. Remove the column.")
    table.require_among(STATUS, "new|open|active|planned|filled|done", "but every row is sent.")
    times, shares = times_from_start(table), table.shares(SHARES)
    sides = _TYPE if {"BUY", "SELL"} & set(table.labels(_TYPE)) else SIDE
    if sides in table:
        signs = table.sides(sides)
        if (shares < 0).any():
            table.require(SHARES, signs * shares >= 0, "whose sign is not that of its side.")
        shares = signs * np.abs(shares)
    if times.min() >= max(3600, 2 * np.ptp(times)):
        doubt(
            f"{table.label} sends its first order after {show_duration(times.min())}. Times "
            "count from the start of the study, not from midnight."
        )
    return times, shares


def times_from_start(table: SmallTable) -> Values:
    written = TableTimes.of(table)
    if not written.is_dated:
        table.require_one(DATE, "A schedule is for one day: keep its rows.")
    times = written.from_start()
    table.require(TIME, (times >= 0) & (times < MAX_SECONDS), "which is no time from the start.")
    return times
