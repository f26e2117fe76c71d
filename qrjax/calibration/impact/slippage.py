"""Measure what each of a desk's orders paid, against the market data of its days."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int64

from qrjax._host.display import listing
from qrjax.calibration.impact.fills import Fills
from qrjax.calibration.impact.past_orders import PastOrders
from qrjax.calibration.impact.quotes import Flags, Seen, Values
from qrjax.data import Dataset
from qrjax.data.dataset import check_units, hours_of, trading_day
from qrjax.data.options import ReadOptions
from qrjax.errors import QrjaxError, warn
from qrjax.market.market import Market
from qrjax.market.session import Session
from qrjax.model.events import DEPTH

_AUCTION_REACH = 0.05
"""Where the data does not show an auction's price, that lies within this share of the last mid."""
_LACKS_A_DAY = "the data lacks a day of it"
_FEWEST_TO_REFUSE = 4
"""From so many orders on, a table that mostly misses the data is taken to be misread."""
_SESSION_SLACK = 60.0
"""A fill within so many seconds of the model's session counts as inside it."""


Rows = Int64[np.ndarray, " fills"]


class Measured(NamedTuple):
    """One order of a desk. Prices are in ticks, and a cost is positive if the order paid."""

    id: str
    rows: list[int]
    """The rows of its fills in the table."""
    arrival: int
    """In UTC nanoseconds."""
    shares: int
    """The signed shares that it filled."""
    price: float
    """Their mean price."""
    note: str
    """What a reader should know of it. If it is not scored, this is the reason."""
    noted_fill: str
    """The price and the time of the first fill to which the note applies."""
    is_scored: bool

    # The rest has a meaning only if it is scored.
    arrival_mid: float
    spread: float
    """The mean distance of its fills from the mid just before each."""
    vwap: float
    """The mean price of the market's trades from its arrival to its last fill, or NaN."""
    start: float
    """The seconds of trading from the open to its arrival."""
    fill_seconds: Float64[np.ndarray, " fills"]
    """The seconds of trading from its arrival to each fill."""
    fill_shares: Float64[np.ndarray, " fills"]
    """The unsigned shares of each fill, which are 0 for those in an auction."""

    @property
    def side(self) -> int:
        return 1 if self.shares > 0 else -1

    @property
    def slippage(self) -> float:
        return self.side * (self.price - self.arrival_mid)

    @property
    def duration(self) -> float:
        return float(self.fill_seconds[-1])


def session_for(market: Market, days: Dataset) -> Session:
    """Give the market's session, or if it has none a flat one with the data's hours."""
    return market.session or Session(hours=trading_day(days) or hours_of(days).window)


def measure_orders(fills: Fills, symbol: str, days: Dataset, market: Market) -> list[Measured]:
    """Measure the orders in one symbol. Those that cannot be scored get a warning."""
    check_units(days, market.tick, market.lot)
    table = fills.frame(symbol, days, near=market.price * market.tick)
    table["price"] /= market.tick
    count = len(table)
    seen = Seen.at(days, np.append(table["arrival"], table["time"]))
    at_arrival = seen.take(np.arange(count))
    at_fill = seen.take(count + np.arange(count))

    session = session_for(market, days)
    in_auction = at_fill.is_in_auction & (market.closing_volume > 0)
    is_early = at_arrival.is_before_first & ~at_arrival.is_quoted
    is_late = at_arrival.is_in_auction & in_auction
    reach = DEPTH + at_fill.highest_ask - at_fill.lowest_bid
    auction = _auctions(days, at_fill, market)
    auction_reach = reach + _AUCTION_REACH * np.abs(at_fill.mid)
    beyond = np.maximum(at_fill.lowest_bid - table["price"], table["price"] - at_fill.highest_ask)
    off_auction = np.abs(table["price"] - auction.price)
    problems = {
        _LACKS_A_DAY: np.isnan(at_arrival.day + at_fill.day),
        "a fill comes before its arrival": table["time"] < table["arrival"],
        "a fill lies outside the data's hours": ~(at_fill.is_quoted | in_auction),
        "it arrived outside the data's hours": ~(at_arrival.is_quoted | is_early | is_late),
        "a fill lies outside the model's session": ~(_is_open(session, at_fill) | in_auction),
        "a fill lies far from the quotes": (beyond > reach) & ~in_auction,
        "a fill after the close lacks the auction's price": in_auction & (off_auction > 0.5),
        "an auction's fill lies far from the last quotes": beyond > auction_reach,
    }
    remarks = {
        "it arrived before the data's first quote, and is measured from that": is_early,
        "some of it traded in the closing auction": in_auction,
    }

    start = _since_open(session, at_arrival)
    seconds = _since_open(session, at_fill) - start
    seconds += (at_fill.day - at_arrival.day) * session.seconds
    sizes = np.abs(table["shares"].to_numpy())
    prices = table["price"].to_numpy()
    spreads = np.where(in_auction, 0, np.sign(table["shares"]) * (prices - at_fill.mid))
    # An order that reaches the auction meets all its volume, at the price that the order got.
    auction_volume = in_auction * auction.shares
    volume = at_fill.volume_until - at_arrival.volume_before + auction_volume
    value = at_fill.value_until - at_arrival.value_before + auction_volume * prices
    vwaps = value / np.where(volume > 0, volume, np.nan)

    problem_of = _first_that_holds(problems, table["order"])
    remark_of = _first_that_holds(remarks, table["order"])
    cases = problems | remarks
    orders = []
    for number, rows in table.groupby("order").indices.items():
        first = rows[0]
        note = problem_of[number] or remark_of[number]
        order = Measured(
            id=table["id"].iat[first],
            rows=table["row"].to_numpy()[rows].tolist(),
            arrival=int(table["arrival"].iat[first]),
            shares=int(np.sign(table["shares"].iat[first]) * sizes[rows].sum()),
            price=float(np.average(prices[rows], weights=sizes[rows])),
            note=note,
            noted_fill=_first_noted(table, rows, cases[note], days) if note else "",
            is_scored=not problem_of[number],
            arrival_mid=float(at_arrival.mid[first]),
            spread=float(np.average(spreads[rows], weights=sizes[rows])),
            vwap=float(vwaps[rows[-1]]),
            start=float(start[first]),
            fill_seconds=seconds[rows],
            fill_shares=np.where(in_auction[rows], 0, sizes[rows]),
        )
        orders.append(order)
    _report_unscored(orders, symbol, days)
    return orders


def _since_open(session: Session, seen: Seen) -> Values:
    opens, closes = np.reshape(session.hours, (-1, 2)).T
    return np.clip(seen.clock[:, None] - opens, 0, closes - opens).sum(1)


def _is_open(session: Session, seen: Seen) -> Flags:
    opens, closes = np.reshape(session.hours, (-1, 2)).T
    clock = seen.clock[:, None]
    return ((opens - _SESSION_SLACK <= clock) & (clock <= closes + _SESSION_SLACK)).any(1)


class _Auctions(NamedTuple):
    """The auction on each instant's day. One that the data does not show has the usual shares."""

    shares: Values
    price: Values
    """In ticks, or NaN."""


def _auctions(days: Dataset, seen: Seen, market: Market) -> _Auctions:
    usual = (market.closing_volume, np.nan)
    by_day = np.array([days.closing_auctions.get(day.day, usual) for day in days.days])
    shares, price = by_day[np.nan_to_num(seen.day).astype(int)].T
    return _Auctions(shares, price / market.tick)


def _first_noted(table: pd.DataFrame, rows: Rows, applies: Flags, days: Dataset) -> str:
    row = rows[np.argmax(np.asarray(applies)[rows])]
    time = pd.Timestamp(table["time"].iat[row], tz=days.tz)
    return f"{table['price'].iat[row] * days.tick:.10g} at {time:%Y-%m-%d %H:%M:%S}"


def _first_that_holds(cases: dict[str, Flags], order: pd.Series) -> list[str]:
    """Give each order the first of the texts that holds for any of its fills, or nothing."""
    holds = [np.bincount(order, flags) > 0 for flags in cases.values()]
    return np.select(holds, list(cases), default="").tolist()


def _report_unscored(orders: list[Measured], symbol: str, days: Dataset) -> None:
    """Warn of orders that are not scored. If most miss the data, the rest fit it only by chance."""
    unscored = [order for order in orders if not order.is_scored]
    if not unscored:
        return
    names_by_reason: dict[str, list[str]] = {}
    for order in unscored:
        names_by_reason.setdefault(order.note, []).append(f"{order.id} ({order.noted_fill})")
    reasons = "; ".join(f"{why}: {listing(names)}" for why, names in names_by_reason.items())
    of_symbol = f" in {symbol}" if symbol else ""
    message = f"{len(unscored):,} of {len(orders):,} orders{of_symbol} cannot be scored: {reasons}."

    scored = len(orders) - len(unscored)
    misses = sum(order.note != _LACKS_A_DAY for order in unscored)
    if not scored or (misses > scored and misses >= _FEWEST_TO_REFUSE):
        raise QrjaxError(
            f"{message} Check that the fills and the data are of one asset and the same days, and "
            f"that prices have one unit. Times that name no zone are read in {days.tz}: for "
            "another, add a column tz, or name it in the headers, as in time (UTC)."
        )
    warn(message)


def measure_past_orders(
    source: object, data: object, market: Market, reading: ReadOptions
) -> PastOrders:
    """Measure a table of fills in one market, for `fit_law`."""
    fills = Fills(source)
    symbol, *others = fills.chosen_symbols(reading.get("symbol"))
    if others:
        raise QrjaxError(
            f"A law is for one asset, and the fills are in {listing([symbol, *others])}. Give "
            "--symbol."
        )
    days = fills.open_data(data, symbol, **reading)
    orders = [order for order in measure_orders(fills, symbol, days, market) if order.is_scored]
    return PastOrders(
        shares=np.array([abs(order.shares) for order in orders], float),
        seconds=np.array([order.duration for order in orders]),
        slippage=np.array([order.slippage for order in orders]),
    )
