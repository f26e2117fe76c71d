"""A series of prices or forecasts from a user's table or pandas Series."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from qrjax.data.time_forms import Kind, date_in
from qrjax.data.user_tables.columns import (
    CURRENCY,
    DATE,
    NUMBER,
    PRICE,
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


class Series(NamedTuple):
    """In the order of its rows. A missing value is NaN."""

    times: TableTimes
    values: Values


def read_prices(source: object, tz: str, near: float, *, has_forecast: bool = False) -> Series:
    """Of a market that trades `near` a price, in that price's unit. `tz` is the usual zone."""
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
    return Series(_times(table, tz), table.prices(_PRICE, near, blank=np.nan))


def read_forecast(source: object, tz: str) -> Series:
    """`tz` is the usual zone."""
    if isinstance(source, pd.Series):
        return _from_pandas(source, "The forecast series")
    table = SmallTable(source, _FORECASTS)
    values = table.numbers(_FORECAST, blank=np.nan)
    if np.isnan(values).all():
        table.fail(f"has no number in {table.header(_FORECAST)}.")
    return Series(_times(table, tz), values)


def _from_pandas(series: pd.Series, label: str) -> Series:
    if series.empty:
        raise QrjaxError(f"{label} is empty.")
    if isinstance(series.index, pd.RangeIndex) and series.index.name is None:
        raise QrjaxError(
            f"{label} has no times. Index it by its times, or if its rows are a second apart, name "
            'its index with .rename_axis("time_s").'
        )
    values = pd.to_numeric(series, errors="coerce").to_numpy(float)
    if (~np.isfinite(values) & series.notna().to_numpy()).any():
        raise QrjaxError(f"{label} must hold finite numbers.")
    return Series(TableTimes.of_index(label, series.index), values)


def _times(table: SmallTable, tz: str) -> TableTimes:
    table.require_one(SYMBOL, "A series is of one asset: keep its rows.")
    times = TableTimes.of(table, _TIME).in_zone_of(table, tz)
    if DATE not in table:
        return times.on(date_in(Path(table.label).name))
    if not times.is_dated:
        why = "its times count from the start" if times.kind == Kind.COUNT else "of its form"
        table.fail(
            f"has the column {table.header(DATE)}, which cannot be used because {why}. Write dates "
            "as in 2024-03-04 and times as in 10:00:00. If it is the right day, remove the column."
        )
    return times
