"""A desk's table of orders to price, each with a model or with five figures."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qrjax.calibration.building.build import FRACTIONAL_TICKS, StatedFigures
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
    VOLUME,
    Column,
    Content,
    TableKind,
)
from qrjax.data.user_tables.currencies import CURRENCIES, DOLLAR, Currency
from qrjax.data.user_tables.small_tables import SmallTable, Values
from qrjax.errors import QrjaxError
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
_DURATION = Column("duration_s", "duration horizon", DURATION)
_LIMIT = Column("limit", "limit limit_price limit_px", PRICE, {"mkt": np.nan, "market": np.nan})
_MULTIPLIER = Column("multiplier", "multiplier contract_multiplier", NUMBER)
_RATE = Column(
    "fx_rate",
    "fx_rate fx_rate_to fx fx_to rate_to exchange_rate",
    Content("a rate", dict.fromkeys(name for name, x in CURRENCIES.items() if x.per_major == 1)),
)
_MODEL = Column("model", "model model_file market", LABEL)
_PROFILE = Column("profile", "profile", LABEL)
_HOURS = Column("hours", "hours session", LABEL)
_START = Column("start", "start start_time", LABEL)
_ALGORITHM = Column("algorithm", "algorithm algo strategy", LABEL)
_EXCHANGE = Column("exchange", "exchange exch mic primary_exchange", LABEL)
_TIME_IN_FORCE = Column("tif", "tif time_in_force", LABEL)
_ORDERS = TableKind(
    required=(),
    any_of=(SHARES, _NOTIONAL, _OF_ADV),
    optional=(
        *(SYMBOL, SIDE, _DURATION, _START, _LIMIT, _ALGORITHM, _MODEL, *_FIGURES, _PROFILE, _HOURS),
        *(_MULTIPLIER, CURRENCY, _RATE, _EXCHANGE, ORDER_TYPE, _TIME_IN_FORCE, STATUS, DATE),
        ORDER_ID,
    ),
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
"""Between two columns that give one order's size, as a factor. Prices and volumes age."""


class Money(NamedTuple):
    """How a row's prices become the currency of the total."""

    quoted_in: Currency | None = None
    rate: float = 1.0
    """What one major unit of that is worth in the total's currency."""
    total_in: str | None = None

    @property
    def factor(self) -> float:
        return self.rate / self.per_major

    @property
    def per_major(self) -> int:
        return self.quoted_in.per_major if self.quoted_in else 1


class OrderRow(NamedTuple):
    """What a row leaves empty is None. Its prices are as it wrote them."""

    where: str
    symbol: str | None
    shares: int
    """Signed."""
    duration: float | None
    limit: float | None
    multiplier: float | None
    money: Money
    stated: StatedFigures | None
    model: str | None
    profile: str | None
    hours: str | None
    start: str | None
    algorithm: str | None


@contextmanager
def at_row(where: str) -> Iterator[None]:
    try:
        yield
    except QrjaxError as error:
        raise QrjaxError(f"{where}: {error}") from error


def read_orders(source: object) -> list[OrderRow]:
    """Files that a file names are looked for beside it first."""
    table = SmallTable(source, _ORDERS)
    _check_terms(table)
    money = _money(table)
    numbers = {
        column.name: [None if math.isnan(x) else x for x in table.numbers(column, np.nan).tolist()]
        for column in (*_FIGURES, _DURATION, _LIMIT, _MULTIPLIER)
    }
    texts = {
        column.name: [text or None for text in table.texts(column)]
        for column in (SYMBOL, _MODEL, _PROFILE, _HOURS, _START, _ALGORITHM)
    }
    rows = []
    for n in range(len(table)):
        where = f"{table.label}, {table.where(n)}"
        with at_row(where):
            stated = _stated(texts["model"][n], {x.name: numbers[x.name][n] for x in _FIGURES})
        rows.append(
            OrderRow(
                where=where,
                symbol=texts["symbol"][n],
                shares=0,
                duration=numbers["duration_s"][n],
                limit=numbers["limit"][n],
                multiplier=numbers["multiplier"][n],
                money=money[n],
                stated=stated,
                model=_beside(source, texts["model"][n]),
                profile=_beside(source, texts["profile"][n]),
                hours=texts["hours"][n],
                start=texts["start"][n],
                algorithm=texts["algorithm"][n],
            )
        )
    shares = _shares(table, rows).astype(int).tolist()
    return [row._replace(shares=x) for row, x in zip(rows, shares, strict=True)]


def _check_terms(table: SmallTable) -> None:
    """The columns that change nothing as long as they say what is taken for granted."""
    table.require_one(DATE, "The orders are priced as one day's: price each date apart.")
    table.require_distinct(ORDER_ID, "Give each order one row.")
    table.require_among(
        STATUS, "0 new open active planned staged", "but every row is priced whole."
    )
    table.require_among(_TIME_IN_FORCE, "0 day", "but each order works for its whole duration.")
    is_limit = table.is_any(ORDER_TYPE, "2 limit lmt")
    table.require_among(
        ORDER_TYPE, "1 market mkt 2 limit lmt", "which is neither market nor limit."
    )
    has_type = np.array(table.labels(ORDER_TYPE)) != ""
    has_limit = ~np.isnan(table.numbers(_LIMIT, np.nan))
    table.require(ORDER_TYPE, ~has_type | (is_limit == has_limit), "and its limit says otherwise.")
    has_hours = [any(x) for x in zip(*map(table.texts, (_MODEL, _HOURS)), strict=True)]
    is_us = table.is_any(_EXCHANGE, _US_EXCHANGES) | (np.array(table.labels(_EXCHANGE)) == "")
    table.require(_EXCHANGE, is_us | has_hours, "whose session is not known. Add a column hours.")


def _money(table: SmallTable) -> list[Money]:
    currencies = table.currencies()
    codes = sorted({currency.code for currency in currencies if currency})
    if codes == [DOLLAR.code, "USD"]:
        currencies = [Currency("USD") if x == DOLLAR else x for x in currencies]
        codes = ["USD"]
    # A row in pence beside one that does not say may be 100 times as large, or not.
    if codes and None in currencies and (CURRENCY in table or set(currencies) != {None, DOLLAR}):
        where = table.where(currencies.index(None))
        table.fail(f"names no currency on {where}, and other rows do. Give each row's currency.")
    if _RATE not in table:
        if len(codes) > 1:
            table.fail(
                f"has orders in both {codes[0]} and {codes[1]}, and the total is in one currency. "
                f"Add a column fx_rate, of what one unit of each row's currency is worth in the "
                "total's. Or price each currency apart."
            )
        return [Money(currency, 1.0, codes[0] if codes else None) for currency in currencies]

    rates = table.numbers(_RATE)
    table.require(_RATE, rates > 0, "which is not above zero.")
    named = CURRENCIES.get(table.unit(_RATE))
    rate_of = {named.code: 1.0} if named else {}
    for row, currency in enumerate(currencies):
        if currency and rate_of.setdefault(currency.code, rates[row]) != rates[row]:
            problem = f"but one {currency.code} is worth {rate_of[currency.code]:g} elsewhere."
            table.refuse(_RATE, row, f"{problem} Give the rate of the major unit, such as a pound.")
    total = next((code for code, rate in rate_of.items() if rate == 1), None)
    return [Money(x, rate, total) for x, rate in zip(currencies, rates.tolist(), strict=True)]


def _shares(table: SmallTable, rows: list[OrderRow]) -> Values:
    """Signed. A row has shares, a notional or a percentage of daily volume. They must agree."""
    shares = np.full(len(table), np.nan)
    given = [column for column in (SHARES, _NOTIONAL, _OF_ADV) if column in table]
    for column in given:
        sizes = table.numbers(column, np.nan)
        if column is _OF_ADV and np.nanmax(abs(sizes)) < 1:
            has_sign = np.array(["%" in text or not text for text in table.texts(column)])
            table.require(column, has_sign, "which may be a fraction. Write it as in 0.5%.")
        if column is not SHARES:
            sizes = sizes * [_shares_in_one(column, row) for row in rows]
        # Beside the shares, a notional or a percentage need not repeat their sign.
        is_apart = abs(np.log(abs(sizes / shares) + 1e-300)) > np.log(_MOST_DISAGREEMENT)
        problem = f"which is not the size in {table.header(given[0])}. Keep the right one."
        table.require(column, ~is_apart, problem)
        is_first = np.isnan(shares) & ~np.isnan(sizes)
        sizes = np.where(is_first, np.rint(sizes), np.nan)
        table.require(column, sizes != 0, "so that order has no shares.")
        table.require(column, ~(abs(sizes) > MAX_SHARES), f"which is over {MAX_SHARES:,} shares.")
        shares = np.where(is_first, table.signed(column, sizes), shares)
    table.require(given[0], ~np.isnan(shares), "so that order has no size.")
    return shares


def _shares_in_one(column: Column, row: OrderRow) -> float:
    """In one unit of a notional, or in one percent of the daily volume."""
    if row.stated:
        value = row.stated.price * (row.multiplier or 1)
        daily_volume = row.stated.daily_volume
    else:
        with at_row(row.where):
            market = load(str(row.model))
        multiplier = row.multiplier or market.multiplier or 1
        value = abs(market.price + 0.5) * market.tick * market.lot * multiplier
        daily_volume = market.volume_per_hour * (market.session or Session()).seconds / HOUR
    return row.money.per_major / value if column is _NOTIONAL else daily_volume / 100


def _stated(model: str | None, figures: dict[str, float | None]) -> StatedFigures | None:
    given = [name for name, figure in figures.items() if figure is not None]
    lacking = [name for name in figures if name not in given]
    if model and given:
        raise QrjaxError(f"it has both a model and a {given[0]}. Leave one empty.")
    if lacking and not model:
        raise QrjaxError(f"it needs a model, or all five figures. It lacks {', '.join(lacking)}.")
    return None if model else StatedFigures.of(*figures.values())


def _beside(source: object, name: str | None) -> str | None:
    if not (name and isinstance(source, str | Path)):
        return name
    path = Path(source).expanduser().parent / name
    return str(path) if path.is_file() else name
