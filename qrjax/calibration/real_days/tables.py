"""Read what users give of a real day: a series of prices, a forecast, or a book to start from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from qrjax.data.times import Kind, date_in
from qrjax.data.user_tables.columns import (
    CURRENCY,
    DATE,
    NUMBER,
    PRICE,
    SHARES,
    SIDE,
    SYMBOL,
    TIME,
    VENUE,
    ZONE,
    Column,
    TableKind,
)
from qrjax.data.user_tables.small_tables import SmallTable, Values
from qrjax.data.user_tables.table_times import TableTimes
from qrjax.errors import QrjaxError

_TIME = TIME._replace(synonyms=f"{TIME.synonyms} ts date")
_PRICE = Column("price", "price mid mid_price micro_price px last close", PRICE)
_FORECAST = Column("forecast", "forecast signal alpha prediction value", NUMBER)
_OPEN = Column("open", "open", PRICE)
_BAR = "open high low last close vwap volume size shares qty trades count (bid|ask)(_.*)? spread"
_PRICES = TableKind(
    required=(_TIME, _PRICE),
    optional=(SYMBOL, VENUE, DATE, ZONE, CURRENCY, _OPEN),
    harmless=f"{_BAR} forecast signal alpha prediction",
)
_FORECASTS = TableKind(
    required=(_TIME, _FORECAST),
    optional=(SYMBOL, DATE, ZONE),
    harmless=f"{_BAR} price mid mid_price micro_price px currency ccy",
)

_LEVEL_PRICE = Column("price", "price px", PRICE)
_LEVEL_SIZE = SHARES._replace(synonyms=f"{SHARES.synonyms} amount volume sz")
_BOOK = TableKind(
    required=(SIDE, _LEVEL_PRICE, _LEVEL_SIZE),
    optional=(SYMBOL, VENUE, DATE, TIME, CURRENCY),
    harmless="level (num_)?orders (order_)?count ct (cum|cumulative|total)(_.*)?",
)


class TimeSeries(NamedTuple):
    """Values in the order of their rows, which need not be that of their times."""

    times: TableTimes
    values: Values
    """A missing value is NaN."""


def read_prices(source: object, tz: str, near: float, *, has_forecast: bool = False) -> TimeSeries:
    """Read prices in the unit of a market that trades `near` a price. `tz` is the usual zone."""
    if isinstance(source, pd.Series):
        return _from_pandas(source, "The price series")
    table = SmallTable(source, _PRICES)
    table.require_one(VENUE, "The prices must be of one book: keep its rows.")
    if has_forecast and _OPEN in table:
        table.fail(
            "holds bars, and their times could be their starts or their ends, which would shift "
            "the prices against the forecast. Keep only the column of prices that stood at those "
            "times, and name it price."
        )
    return TimeSeries(_read_times(table, tz), table.prices(_PRICE, near, blank=np.nan))


def read_forecast(source: object, tz: str) -> TimeSeries:
    """Read a forecast. `tz` is the usual zone."""
    if isinstance(source, pd.Series):
        return _from_pandas(source, "The forecast series")
    table = SmallTable(source, _FORECASTS)
    values = table.numbers(_FORECAST, blank=np.nan)
    if np.isnan(values).all():
        table.fail(f"has no number in {table.header(_FORECAST)}.")
    return TimeSeries(_read_times(table, tz), values)


def _from_pandas(series: pd.Series, label: str) -> TimeSeries:
    if series.empty:
        raise QrjaxError(f"{label} is empty.")
    if isinstance(series.index, pd.RangeIndex) and series.index.name is None:
        raise QrjaxError(
            f"{label} has no times. Index it by its times, or if its rows are a second apart, name "
            'its index with .rename_axis("time_s").'
        )
    values = pd.to_numeric(series, errors="coerce").to_numpy(float)
    is_given = series.notna().to_numpy()
    if not np.isfinite(values[is_given]).all():
        raise QrjaxError(f"{label} must hold finite numbers.")
    return TimeSeries(TableTimes.of_index(label, series.index), values)


def _read_times(table: SmallTable, tz: str) -> TableTimes:
    table.require_one(SYMBOL, "A series is of one asset: keep its rows.")
    times = TableTimes.of(table, _TIME).in_zone_of(table, tz)
    if DATE not in table:  # the file's name may hold the date
        return times.on(date_in(Path(table.label).name))
    if not times.is_dated:
        why = "its times count from the start" if times.kind == Kind.COUNT else "of its form"
        table.fail(
            f"has the column {table.header(DATE)}, which cannot be used because {why}. Write dates "
            "as in 2024-03-04 and times as in 10:00:00. If it is the right day, remove the column."
        )
    return times


class BookLevels(NamedTuple):
    """The price and the shares of each level, as `Market.starting_at` takes them."""

    bids: list[tuple[float, int]]
    asks: list[tuple[float, int]]


def read_book(source: object, near: float = np.inf) -> BookLevels:
    """Read a book, with its prices in the unit of a market that trades `near` a price."""
    table = SmallTable(source, _BOOK)
    for column in (SYMBOL, VENUE, DATE, TIME):
        table.require_one(column, "A book is of one asset and venue at one moment: keep its rows.")
    is_bid = table.is_any(SIDE, "bids? buy b")
    is_ask = table.is_any(SIDE, "asks? offers? sell a s")
    table.require(SIDE, is_bid | is_ask, "which is neither bid nor ask.")
    levels = np.column_stack([table.prices(_LEVEL_PRICE, near), table.numbers(_LEVEL_SIZE)])
    return BookLevels(bids=levels[is_bid].tolist(), asks=levels[is_ask].tolist())
