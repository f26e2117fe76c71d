"""Read a desk's table of fills: which order each belongs to, and when and where it traded."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from qrjax._host.display import listing
from qrjax.calibration.impact import executions
from qrjax.calibration.impact.executions import keep_what_traded
from qrjax.data import Dataset, open_days
from qrjax.data.dataset import hours_of
from qrjax.data.hours import FIRST_DATE, date_of
from qrjax.data.options import ReadOptions
from qrjax.data.times import Kind, Nanoseconds
from qrjax.data.user_tables.columns import (
    CURRENCY,
    DURATION,
    PRICE,
    SIDE,
    SYMBOL,
    ZONE,
    Column,
    TableKind,
    snake_case,
)
from qrjax.data.user_tables.small_tables import SmallTable
from qrjax.data.user_tables.table_times import TableTimes
from qrjax.errors import QrjaxError, warn

_ARRIVAL = Column(
    "arrival_time",
    "arrival_time arrival order_time start_time decision_time",
    DURATION,
    may_name_zone=True,
)
_TIME = Column(
    "time",
    "time fill_time exec_time execution_time transact_time trade_time timestamp datetime",
    DURATION,
    may_name_zone=True,
)
_PRICE = Column("price", "price px", PRICE)
"""Beside a fill's own price, such as FIX's LastPx, this is the order's limit."""
_FIX_TIMESTAMP = re.compile(r"\d{8}-\d\d:\d\d:\d\d")
"""FIX defines these to be in UTC."""
_FILLS = TableKind(
    required=(_ARRIVAL, _TIME, SIDE),
    any_of=executions.SIZES,
    optional=(_PRICE, SYMBOL, CURRENCY, ZONE, *executions.COLUMNS),
    # The arrival price is taken from the market's data, so that all orders have it by one rule.
    harmless=f"{executions.HARMLESS} arrival_(price|px|mid) (end|sending)_time",
)


class Fills:
    """A table of the fills that stand.

    Attributes:
        symbols: The symbol of each fill, which is empty if the table has none.
        labels: The cells of each column by which orders may be summed up, under its name.
    """

    def __init__(self, source: object, also_labels: Sequence[str] = ()) -> None:
        """`also_labels` names columns of the user's own, which are then not refused."""
        harmless = " ".join([_FILLS.harmless, *map(snake_case, also_labels)])
        table = SmallTable(source, _FILLS._replace(harmless=harmless))
        traded = keep_what_traded(table, by_fill=True)
        self._price = traded.price or _PRICE
        if self._price not in table:
            table.fail("lacks the column price, of each fill's price.")
        if traded.id not in table:
            table.fail("lacks the column order_id, which says which fills belong together.")
        as_written = {text.upper(): text for text in table.texts(traded.id)}
        self._ids = [as_written.get(label, label) for label in traded.ids]
        self._id_column = traded.id
        table.require(traded.id, np.array(traded.ids) != "", "so that fill's order is not known.")
        self._shares = table.signed(traded.size, table.numbers(traded.size))
        self._table = table

        self.symbols = np.array(table.labels(SYMBOL))
        if SYMBOL in table:
            table.require(SYMBOL, self.symbols != "", "so its asset is not known.")
        self.labels = {snake_case(name): texts for name, texts in table.other_columns().items()}

    @property
    def currency(self) -> str | None:
        """The code of the prices' currency, if the table names it."""
        return next((named.code for named in self._table.currencies() if named), None)

    def chosen_symbols(self, wanted: str | None) -> list[str]:
        """List the table's symbols, or only the one that is `wanted`."""
        symbols = list(dict.fromkeys(self.symbols.tolist()))
        if wanted is None or len(symbols) == 1:
            return symbols
        if wanted.upper() not in symbols:
            self._table.fail(f"has no fills in {wanted}, but in {listing(symbols)}.")
        others = np.sum(self.symbols != wanted.upper())
        warn(f"{others:,} fills that are not in {wanted} are left out.")
        return [wanted.upper()]

    def open_data(self, data: object, of_symbol: str, **options: Unpack[ReadOptions]) -> Dataset:
        """Open the market data of one of the table's symbols."""
        has_others = bool((self.symbols != of_symbol).any())
        if options.get("symbol") or not of_symbol:
            return open_days(data, **options)
        try:
            return open_days(data, **options | {"symbol": of_symbol})
        except QrjaxError as error:
            if has_others:
                raise
            try:
                days = open_days(data, **options)  # which may name no symbol, or spell it otherwise
            except QrjaxError as other:
                raise QrjaxError(f"The fills are in {of_symbol}. {error}") from other
        if days.symbol and not of_symbol.startswith(days.symbol.upper()):
            self._table.fail(
                f"has fills in {of_symbol}, and the data is of {days.symbol}. If those are one "
                f"asset, give --symbol {days.symbol}."
            )
        return days

    def frame(self, symbol: str, days: Dataset, near: float) -> pd.DataFrame:
        """Give one symbol's fills, in order of time within each order.

        The columns are the table's `row`, the `order`'s number from 0, its `id` and its `arrival`,
        and the fill's `time`, signed `shares` and `price`. Times are UTC nanoseconds, and prices
        are in the unit of a market that trades `near` a price.
        """
        table = self._table
        fills = pd.DataFrame(
            {
                "row": np.arange(len(table)),
                "symbol": self.symbols,
                "id": self._ids,
                "arrival": self._instants(_ARRIVAL, days),
                "time": self._instants(_TIME, days),
                "shares": self._shares,
                "price": table.prices(self._price, near),
            }
        )
        # Ids may begin anew each day.
        distinct, place = np.unique(fills["arrival"], return_inverse=True)
        dates = hours_of(days).locate(distinct).days[place]
        orders = fills.groupby(["symbol", "id", dates], sort=False)
        agrees = fills["arrival"] == orders["arrival"].transform("first")
        agrees &= fills["shares"] * orders["shares"].transform("first") > 0
        table.require(
            self._id_column,
            agrees,
            "as an earlier row does, but another side or arrival time. Give each fill those of its "
            "order.",
        )
        own = fills.assign(order=orders.ngroup())[self.symbols == symbol]
        own = own.assign(order=pd.factorize(own["order"])[0])
        return own.sort_values(["order", "time"], kind="stable", ignore_index=True)

    def _instants(self, column: Column, days: Dataset) -> Nanoseconds:
        """Read a column of times. Those that name no zone are in the data's."""
        if days.days[0].day < FIRST_DATE:
            raise QrjaxError("The market data has no dates, so fills cannot be placed in it.")
        table = self._table
        times = TableTimes.of(table, column)
        clock_times = times.from_midnight() if times.kind == Kind.COUNT else times
        if clock_times is None or not (clock_times.is_dated or len(days.days) == 1):
            table.refuse(column, 0, "whose date is not known. Write it as in 2024-03-04 10:00:00.")
        clock_times = clock_times.in_zone_of(table, days.tz)
        if clock_times.own_zone(days.tz) is None and self._is_a_fix_timestamp(column):
            clock_times = clock_times.in_zone(dt.UTC)
        return clock_times.on(date_of(days.days[0].day)).instants(hours_of(days))

    def _is_a_fix_timestamp(self, column: Column) -> bool:
        """Tell whether a column is written as FIX writes times, in a table of its reports."""
        has_reports = snake_case(self._table.header(_TIME)) == "transact_time"
        return has_reports and bool(_FIX_TIMESTAMP.match(self._table.texts(column)[0]))
