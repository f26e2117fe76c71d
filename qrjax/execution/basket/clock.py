"""The one clock of a basket, and each symbol's exposure to its price on that clock."""

import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from qrjax._host.display import listing
from qrjax._host.inputs.zones import NEW_YORK
from qrjax.data.times import date_of_cell
from qrjax.errors import QrjaxError
from qrjax.execution.algorithms import EVEN
from qrjax.execution.basket.order_table import OrderRow
from qrjax.execution.basket.plan import Symbol
from qrjax.execution.cost.orders import ParentOrder
from qrjax.execution.cost.result import Cost
from qrjax.execution.exposure import Exposures, Pieces
from qrjax.execution.working.strategies import WorkedOrder
from qrjax.market.market import Market
from qrjax.market.session import US_HOURS, Session

_DAY = 86_400
_PIECES_AN_ORDER = 32


class Clock(NamedTuple):
    leads: list[float]
    """The seconds by which each symbol's own clock is ahead of the basket's."""
    words: str

    @classmethod
    def of(cls, symbols: Sequence[Symbol]) -> "Clock":
        """Settle each symbol's zone, and how far apart the zones are on the table's date."""
        zones = [symbol.session.zone for symbol in symbols]
        sessions = {symbol.session.hours for symbol in symbols}
        currencies = {symbol.first.money.code for symbol in symbols}
        if not any(zones) and (len(sessions) == 1 or len(currencies) == 1):
            return cls([0.0] * len(symbols), "all starts and hours are on one clock")

        known = [_zone_of(symbol) for symbol in symbols]
        if len(set(known)) == 1:
            return cls([0.0] * len(symbols), f"starts and hours are in {known[0]}")
        date = _date_of(symbols[0].first)
        noon = dt.datetime.combine(date, dt.time(12))
        leads = [
            noon.replace(tzinfo=ZoneInfo(zone)).utcoffset() or dt.timedelta() for zone in known
        ]
        words = f"each symbol keeps its own hours, in {listing(set(known))}, as on {date}"
        return cls([lead.total_seconds() for lead in leads], words)


def _date_of(row: OrderRow) -> dt.date:
    date = date_of_cell(row.date) if row.date else dt.date.today()
    if date is None:
        raise QrjaxError(
            f"{row.where}: the date {row.date!r} cannot be read, and decides how far apart the "
            "time zones are. Write it as in 2024-03-04."
        )
    return date


def _zone_of(symbol: Symbol) -> str:
    if symbol.session.zone:
        return symbol.session.zone
    if symbol.session.hours == US_HOURS:
        return NEW_YORK
    raise QrjaxError(
        f"{symbol.first.where}: the time zone of {symbol.name} is not known, and decides when it "
        "shares risk with the others. Add a column tz, with names such as Europe/London."
    )


def exposure_of(
    number: int, orders: Sequence[ParentOrder], costs: Sequence[Cost], market: Market, lead: float
) -> Exposures:
    """Work out the exposure of one symbol's orders, from the start of the first of them.

    Args:
        number: The symbol's number in the basket.
        orders: Its orders, of which there may be none.
        costs: What each cost, which tells how long it took.
        market: The market that they ran in.
        lead: The seconds by which its clock is ahead of the basket's.
    """
    session = market.session or Session()
    first = session.start or 0.0
    taken = [max(cost.paths["seconds"].mean(), 1.0) for cost in costs]
    knots = [
        x.start + np.linspace(0, t, _PIECES_AN_ORDER + 1)
        for x, t in zip(orders, taken, strict=True)
    ]
    ends = np.concatenate([[0.0], *knots])

    # Times are seconds of trading since the first open. No piece spans a break or two periods.
    days = np.arange((first + ends.max()) // session.seconds + 1)
    part_ends = np.cumsum(np.diff(session.hours)[::2])
    period_ends = np.linspace(0, session.seconds, len(session.volatility) + 1)
    edges = np.add.outer(days * session.seconds, np.append(part_ends, period_ends)).ravel()
    edges = np.union1d(first + ends, np.clip(edges, first, first + ends.max()))

    def shares_left(times: Pieces) -> Pieces:
        each = [_left(x, t, market, times - first) for x, t in zip(orders, taken, strict=True)]
        return sum(each, np.zeros(len(times)))

    middles = (edges[:-1] + edges[1:]) / 2
    volatility = np.ones(len(middles))
    if session.start is not None:
        periods = (middles % session.seconds * len(session.volatility) // session.seconds).astype(
            int
        )
        volatility = np.take(session.volatility, periods)
    start = session.from_midnight(middles) - np.diff(edges) / 2

    night = max(_DAY - (session.hours[-1] - session.hours[0]), 1)
    closes = (days + 1) * session.seconds
    risk_at_night = shares_left(closes + 0.5) * np.sqrt(session.night_seconds / night)
    return Exposures(
        order=np.full(len(middles) + len(days), number),
        start=np.append(start, days * _DAY + session.hours[-1]) - lead,
        seconds=np.append(np.diff(edges), np.full(len(days), night)),
        risk=np.append(shares_left(middles) * volatility, risk_at_night),
    )


def _left(order: ParentOrder, seconds_taken: float, market: Market, times: Pieces) -> Pieces:
    """Give the signed shares that an order has left, so many seconds after a path's start."""
    strategy = order.strategy(market)
    plan = strategy.plan if isinstance(strategy, WorkedOrder) else EVEN
    done = np.interp(times - order.start, EVEN * seconds_taken, plan)
    left = order.shares_for_the_book(market) * (1 - done)
    for day, shares in enumerate(order.shares_at_closes(market)):
        assert market.session is not None
        left += shares * (times < market.seconds_to_close + day * market.session.seconds)
    return left
