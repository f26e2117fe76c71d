"""A desk's table of orders to price, each with a model or with stated figures."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qrjax._host.inputs import arguments
from qrjax._host.inputs.spelling import normalise
from qrjax._host.inputs.window import show_window
from qrjax._host.inputs.zones import time_zone
from qrjax.calibration.building.profiles import StatedDay
from qrjax.calibration.building.stated import FRACTIONAL_TICKS, StatedFigures
from qrjax.data.exchanges import US_STOCKS, Exchange, exchange_named
from qrjax.data.user_tables.columns import (
    AMOUNT,
    CURRENCY,
    DATE,
    DURATION,
    LABEL,
    NUMBER,
    ORDER_ID,
    ORDER_TYPE,
    PERCENT_UNITS,
    PRICE,
    RATIO,
    SHARES,
    SIDE,
    STATUS,
    SYMBOL,
    TICKS,
    VOLUME,
    ZONE,
    Column,
    Content,
    TableKind,
)
from qrjax.data.user_tables.currencies import CURRENCIES, DOLLAR, Currency
from qrjax.data.user_tables.small_tables import SmallTable, Values
from qrjax.errors import QrjaxError
from qrjax.execution.cost.orders import IN_DAYS, Days, order_duration
from qrjax.market.loading import load
from qrjax.market.session import Session
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.impact_law import HOUR

_NOTIONAL = Column("notional", "notional order_value value", AMOUNT)
_OF_ADV = Column(
    "pct_adv",
    "pct_adv %_adv percent_adv pct_of_adv %_of_adv percent_of_adv adv_pct adv_%",
    Content("a percentage", dict.fromkeys(PERCENT_UNITS, 1)),
)
_FIGURES = (
    Column("price", "price last_price px_last last px", PRICE),
    Column("tick", "tick tick_size", PRICE, FRACTIONAL_TICKS),
    Column("daily_volume", "daily_volume adv volume", VOLUME),
    Column("daily_volatility", "daily_volatility daily_vol volatility sigma", RATIO),
    Column("depth", "depth touch touch_size", VOLUME),
)
_SPREAD = Column("spread", "spread mean_spread avg_spread bid_ask_spread", TICKS)
_DURATION = Column("duration_s", "duration horizon", DURATION)
_DAYS = Column("days", "days trading_days duration_days horizon_days", NUMBER)
_LIMIT = Column("limit", "limit limit_price limit_px", PRICE, {"mkt": np.nan, "market": np.nan})
_MULTIPLIER = Column("multiplier", "multiplier contract_multiplier", NUMBER)
_MAJOR_CURRENCIES = [name for name, currency in CURRENCIES.items() if currency.per_major == 1]
_RATE = Column(
    "fx_rate",
    "fx_rate fx_rate_to fx fx_to rate_to exchange_rate",
    Content("a rate", dict.fromkeys(_MAJOR_CURRENCIES)),
)
_MODEL = Column("model", "model model_file market", LABEL)
_PROFILE = Column("profile", "profile", LABEL)
_HOURS = Column("hours", "hours session", LABEL)
_CLOSE_SHARE = Column("close_share", "close_share closing_share auction_share", RATIO)
_OVERNIGHT = Column("overnight", "overnight", RATIO)
_START = Column("start", "start start_time", LABEL)
_ALGORITHM = Column("algorithm", "algorithm algo strategy", LABEL)
_EXCHANGE = Column("exchange", "exchange exch mic primary_exchange", LABEL)
_TIME_IN_FORCE = Column("tif", "tif time_in_force", LABEL)

_SIZES = (SHARES, _NOTIONAL, _OF_ADV)
_OF_ORDER = (SYMBOL, SIDE, _DURATION, _DAYS, _START, _LIMIT, _ALGORITHM)
_OF_MARKET = (_MODEL, *_FIGURES, _SPREAD, _MULTIPLIER, CURRENCY, _RATE)
_OF_DAY = (_PROFILE, _HOURS, ZONE, _EXCHANGE, DATE, _CLOSE_SHARE, _OVERNIGHT)
_ONLY_CHECKED = (ORDER_TYPE, _TIME_IN_FORCE, STATUS, ORDER_ID)
_ORDERS = TableKind(
    required=(),
    any_of=_SIZES,
    optional=(*_OF_ORDER, *_OF_MARKET, *_OF_DAY, *_ONLY_CHECKED),
    harmless="settl(e|ement)?_date",
    refused={
        "limit_.*": "Give the limit as a price.",
        "end(_time)?": "Give the duration.",
        "(annual|yearly).*vol.*": "Give a day's.",
        "(filled|executed|cum|leaves|remaining)(_.*)?": "Give what is left to trade as shares.",
        "(max_)?(participation|pov)(_.*)?": "Give it in the algorithm, as in pov:10%.",
        "venue (ex_)?destination route": "Each order is priced on its market's one book.",
        "(commission|fee)s?(_.*)?": "Give the fees of all rows as a venue, or with --taker-fee.",
    },
)
_US_EXCHANGES = "us nyse.* nasdaq.* arca amex bats cboe iex xnys xnas xngs arcx xase un uw uq"
_MOST_DISAGREEMENT = 1.5
"""Two columns that give one order's size may differ by this factor, as prices and volumes age."""


class Money(NamedTuple):
    """How a row's prices become the currency of the total."""

    quoted_in: Currency | None = None
    """The currency of the row's prices, if the table names it."""
    rate: float = 1.0
    """What one major unit of that is worth in the total's currency."""
    total_in: str | None = None
    """The code of the total's currency."""

    @property
    def code(self) -> str | None:
        """The code of the row's own currency."""
        return self.quoted_in.code if self.quoted_in else None

    @property
    def factor(self) -> float:
        """What a price of 1, as the row writes it, is worth in the total's currency."""
        return self.rate / self.per_major

    @property
    def per_major(self) -> int:
        """The row's units in a major one, as there are 100 pence in a pound."""
        return self.quoted_in.per_major if self.quoted_in else 1


class OrderRow(NamedTuple):
    """One row of the table. What it leaves empty is None, and its prices are as it wrote them."""

    where: str
    """The name of the table and of the row, for messages."""
    symbol: str | None
    shares: int
    """The order's size, which is positive for a buy."""
    duration: float | Days | None
    limit: float | None
    multiplier: float | None
    money: Money
    stated: StatedFigures | None
    """The figures from which its market is built. A row has either these or a `model`."""
    model: str | None
    day: StatedDay
    zone: str | None
    date: str
    """The table's date as it is written, which is empty if it has none."""
    start: str | None
    algorithm: str | None


@contextmanager
def at_row(where: str) -> Iterator[None]:
    """Put the name of a row in front of any error that arises within."""
    try:
        yield
    except QrjaxError as error:
        raise QrjaxError(f"{where}: {error}") from error


def read_orders(source: object) -> list[OrderRow]:
    """Read a file or a frame of orders. Files that a file names are looked for beside it first."""
    table = SmallTable(source, _ORDERS)
    _check_terms(table)
    moneys = _read_moneys(table)
    figures = {column.name: _numbers(table, column) for column in (*_FIGURES, _SPREAD)}
    durations = _read_durations(table)
    limits = _numbers(table, _LIMIT)
    multipliers = _numbers(table, _MULTIPLIER)
    symbols = _texts(table, SYMBOL)
    models = _texts(table, _MODEL)
    profiles = _texts(table, _PROFILE)
    hours = _texts(table, _HOURS)
    exchanges = _read_exchanges(table)
    zones = _texts(table, ZONE)
    date = max(table.texts(DATE))
    close_shares = _numbers(table, _CLOSE_SHARE)
    overnights = _numbers(table, _OVERNIGHT)
    starts = _texts(table, _START)
    algorithms = _texts(table, _ALGORITHM)

    rows = []
    for n in range(len(table)):
        where = f"{table.label}, {table.where(n)}"
        with at_row(where):
            stated = _stated(models[n], {name: column[n] for name, column in figures.items()})
            zone = time_zone(zones[n]) if zones[n] else None
            if multipliers[n] is not None:
                arguments.positive("multiplier", multipliers[n])
        exchange = exchanges[n]
        if exchange and stated:  # a model has its own hours
            hours[n] = hours[n] or show_window(exchange.regular())
        if exchange and hours[n]:
            zone = zone or exchange.tz
        day = StatedDay(
            profile=_beside(source, profiles[n]),
            hours=hours[n],
            close_share=close_shares[n],
            overnight=overnights[n],
        )
        row = OrderRow(
            where=where,
            symbol=symbols[n],
            shares=0,  # for now, since a notional needs the rest of the row
            duration=durations[n],
            limit=limits[n],
            multiplier=multipliers[n],
            money=moneys[n],
            stated=stated,
            model=_beside(source, models[n]),
            day=day,
            zone=zone,
            date=date,
            start=starts[n],
            algorithm=algorithms[n],
        )
        rows.append(row)
    sizes = _read_shares(table, rows)
    return [row._replace(shares=int(shares)) for row, shares in zip(rows, sizes, strict=True)]


def _numbers(table: SmallTable, column: Column) -> list[float | None]:
    numbers = table.numbers(column, np.nan).tolist()
    return [None if math.isnan(number) else number for number in numbers]


def _texts(table: SmallTable, column: Column) -> list[str | None]:
    return [text or None for text in table.texts(column)]


def _check_terms(table: SmallTable) -> None:
    """Check the columns that change nothing, as long as they say what is taken for granted."""
    table.require_one(DATE, "The orders are priced as one day's: price each date apart.")
    table.require_distinct(ORDER_ID, "Give each order one row.")
    # The numbers are the codes of FIX.
    table.require_among(
        STATUS, "0 new open active planned staged", "but every row is priced whole."
    )
    table.require_among(_TIME_IN_FORCE, "0 day", "but each order works for its whole duration.")
    table.require_among(
        ORDER_TYPE,
        "1 market mkt 2 limit lmt",
        "which is neither market nor limit. For an order at the close, give the algorithm close.",
    )

    has_type = np.array(table.labels(ORDER_TYPE)) != ""
    is_limit = table.is_any(ORDER_TYPE, "2 limit lmt")
    has_limit = ~np.isnan(table.numbers(_LIMIT, np.nan))
    table.require(ORDER_TYPE, ~has_type | (is_limit == has_limit), "and its limit says otherwise.")


def _read_durations(table: SmallTable) -> list[float | Days | None]:
    """Read the column of durations, in which a cell may say 3d, and that of days."""
    texts = table.texts(_DURATION)
    in_days = {normalise(text): np.nan for text in texts if IN_DAYS.fullmatch(text)}
    seconds = _numbers(table, _DURATION._replace(words=in_days))
    days = _numbers(table, _DAYS)
    durations: list[float | Days | None] = []
    for row, text in enumerate(texts):
        given = text if normalise(text) in in_days else seconds[row]
        if days[row] is not None:
            if given is not None:
                table.refuse(_DAYS, row, "and a duration too. Leave one empty.")
            given = f"{days[row]:g}d"
        with at_row(f"{table.label}, {table.where(row)}"):
            durations.append(None if given is None else order_duration("duration", given))
    return durations


def _read_exchanges(table: SmallTable) -> list[Exchange | None]:
    """Find each row's calendar. One that is not known needs a model or hours in its place."""
    labels = table.labels(_EXCHANGE)
    is_us = table.is_any(_EXCHANGE, _US_EXCHANGES)
    exchanges = [
        US_STOCKS if us else exchange_named(label) if label else None
        for label, us in zip(labels, is_us, strict=True)
    ]
    has_none = np.array(labels) == ""
    has_model = np.array(table.texts(_MODEL)) != ""
    has_hours = np.array(table.texts(_HOURS)) != ""
    is_known = np.array([exchange is not None for exchange in exchanges])
    problem = "whose session is not known. Give its MIC, as in XLON, or add columns hours and tz."
    table.require(_EXCHANGE, has_none | is_known | has_model | has_hours, problem)
    return exchanges


def _read_moneys(table: SmallTable) -> list[Money]:
    currencies = _read_currencies(table)
    if _RATE not in table:
        codes = _codes(currencies)
        if len(codes) > 1:
            table.fail(
                f"has orders in both {codes[0]} and {codes[1]}, and the total is in one currency. "
                "Add a column fx_rate, of what one unit of each row's currency is worth in the "
                "total's. Or price each currency apart."
            )
        total_in = codes[0] if codes else None
        return [Money(currency, rate=1.0, total_in=total_in) for currency in currencies]

    rates = table.numbers(_RATE)
    table.require(_RATE, rates > 0, "which is not above zero.")
    # The total is in the currency that the header names, as fx_to_usd does, or whose rate is 1.
    in_header = CURRENCIES.get(table.unit(_RATE))
    rate_of = {in_header.code: 1.0} if in_header else {}
    for row, currency in enumerate(currencies):
        if currency is None:
            continue
        known = rate_of.setdefault(currency.code, rates[row])
        if known != rates[row]:
            problem = f"but one {currency.code} is worth {known:g} elsewhere."
            table.refuse(_RATE, row, f"{problem} Give the rate of the major unit, such as a pound.")
    total_in = next((code for code, rate in rate_of.items() if rate == 1), None)
    return [
        Money(currency, rate=rate, total_in=total_in)
        for currency, rate in zip(currencies, rates.tolist(), strict=True)
    ]


def _read_currencies(table: SmallTable) -> list[Currency | None]:
    currencies = table.currencies()
    if _codes(currencies) == [DOLLAR.code, "USD"]:  # beside US dollars alone, a $ means those
        currencies = [Currency("USD") if each == DOLLAR else each for each in currencies]
    # A row in pence beside one that does not say may be 100 times as large, or not. A $ in front of
    # only some prices is harmless.
    some_lack_one = None in currencies and any(currencies)
    has_only_stray_signs = CURRENCY not in table and set(currencies) == {None, DOLLAR}
    if some_lack_one and not has_only_stray_signs:
        where = table.where(currencies.index(None))
        table.fail(f"names no currency on {where}, and other rows do. Give each row's currency.")
    return currencies


def _codes(currencies: list[Currency | None]) -> list[str]:
    return sorted({currency.code for currency in currencies if currency})


def _read_shares(table: SmallTable, rows: list[OrderRow]) -> Values:
    """Give each row's signed shares, from the first of its sizes. Any others must agree."""
    shares = np.full(len(table), np.nan)
    given = [column for column in _SIZES if column in table]
    for column in given:
        sizes = _in_shares(table, column, rows)
        # Beside the shares, a notional or a percentage need not repeat their sign.
        ratios = abs(sizes / shares)
        disagrees = (ratios > _MOST_DISAGREEMENT) | (ratios < 1 / _MOST_DISAGREEMENT)
        problem = f"which is not the size in {table.header(given[0])}. Keep the right one."
        table.require(column, ~disagrees, problem)

        is_first = np.isnan(shares) & ~np.isnan(sizes)
        sizes = np.where(is_first, np.rint(sizes), np.nan)
        table.require(column, sizes != 0, "so that order has no shares.")
        table.require(column, ~(abs(sizes) > MAX_SHARES), f"which is over {MAX_SHARES:,} shares.")
        shares = np.where(is_first, table.signed(column, sizes), shares)
    table.require(given[0], ~np.isnan(shares), "so that order has no size.")
    return shares


def _in_shares(table: SmallTable, column: Column, rows: list[OrderRow]) -> Values:
    """Turn a column of sizes into shares, with NaN where it is empty."""
    sizes = table.numbers(column, np.nan)
    if column is SHARES:
        return sizes
    if column is _OF_ADV and np.nanmax(abs(sizes)) < 1:
        is_clear = np.array(["%" in text or not text for text in table.texts(column)])
        table.require(column, is_clear, "which may be a fraction. Write it as in 0.5%.")
    return sizes * [_shares_in_one(column, row) for row in rows]


def _shares_in_one(column: Column, row: OrderRow) -> float:
    """Give the shares in one unit of a notional, or in one percent of the daily volume."""
    if row.stated:
        share_value = row.stated.price * (row.multiplier or 1)
        daily_volume = row.stated.daily_volume
    else:
        with at_row(row.where):
            market = load(str(row.model))
        multiplier = row.multiplier or market.multiplier or 1
        share_value = abs(market.price + 0.5) * market.tick * market.lot * multiplier
        daily_volume = market.volume_per_hour * (market.session or Session()).seconds / HOUR
    if column is _NOTIONAL:
        return row.money.per_major / share_value
    return daily_volume / 100


def _stated(model: str | None, figures: dict[str, float | None]) -> StatedFigures | None:
    given = [name for name, figure in figures.items() if figure is not None]
    lacking = [column.name for column in _FIGURES if column.name not in given]
    if model and given:
        raise QrjaxError(f"it has both a model and a {given[0]}. Leave one empty.")
    if lacking and not model:
        raise QrjaxError(f"it needs a model, or all five figures. It lacks {', '.join(lacking)}.")
    return None if model else StatedFigures.of(**figures)


def _beside(source: object, name: str | None) -> str | None:
    """Give the path of the file `name` if it lies beside the table, and else the name as it is."""
    if not (name and isinstance(source, str | Path)):
        return name
    path = Path(source).expanduser().parent / name
    return str(path) if path.is_file() else name
