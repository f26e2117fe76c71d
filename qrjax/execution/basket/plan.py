"""Settle what a table leaves open, and gather its rows by symbol. Nothing is simulated here."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from qrjax.calibration.building.donors import LATENCY_DONOR
from qrjax.calibration.building.profiles import StatedDay
from qrjax.errors import QrjaxError
from qrjax.execution.algorithms import Algorithm, algorithm_of
from qrjax.execution.basket.order_table import OrderRow, at_row
from qrjax.execution.cost.orders import ParentOrder, limit_price, with_a_session
from qrjax.execution.working.programme import MOST_DAYS
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.requirements import require_anchor
from qrjax.market.session import Session

MOST_ORDERS_A_SYMBOL = 32
"""Each has its own code in the step, so more would take minutes to compile."""


class PlannedRow(NamedTuple):
    number: int
    """Its place in the table."""
    row: OrderRow
    order: ParentOrder
    """Its start counts from the open, and its limit is left to the market that is made later."""
    netted: int = 0
    """The shares that opposite rows take over."""

    @property
    def sent(self) -> int:
        """The signed shares that go to the market."""
        return self.order.shares - self.order.side * self.netted


class Symbol(NamedTuple):
    """The rows that trade in one market. That is made only when their turn comes."""

    name: str
    rows: list[PlannedRow]
    day: StatedDay
    """What the table changes of the market's day."""
    session: Session
    """The hours and the zone that the market will have."""

    @property
    def first(self) -> OrderRow:
        """The row that describes the market, as all others do."""
        return self.rows[0].row

    def alike(self) -> list[list[PlannedRow]]:
        """Gather the rows that differ only in size, and so are one order, if they send any."""
        groups: list[list[PlannedRow]] = []
        for row in self.rows:
            if not row.sent:
                continue
            same = [group for group in groups if _terms(group[0]) == _terms(row)]
            if same:
                same[0].append(row)
            else:
                groups.append([row])
        return groups


def _terms(planned: PlannedRow) -> tuple[ParentOrder, float | None]:
    return planned.order._replace(shares=planned.order.side), planned.row.limit


def plan(rows: list[OrderRow], algorithm: Algorithm, profile: object) -> list[Symbol]:
    """Check all that needs no simulation. `algorithm` and `profile` are the basket's defaults."""
    numbers_of: dict[object, list[int]] = {}
    for number, row in enumerate(rows):
        key = row.symbol.casefold() if row.symbol else row.model or number
        numbers_of.setdefault(key, []).append(number)
    symbols = [_symbol(rows, numbers, algorithm, profile) for numbers in numbers_of.values()]
    if profile is not None and not any(symbol.day.profile is profile for symbol in symbols):
        raise QrjaxError(
            "Every row has its own shape of the day, so the profile would change nothing. Leave it "
            "out, or name it in the table's column profile."
        )
    return symbols


def _symbol(
    rows: list[OrderRow], numbers: list[int], algorithm: Algorithm, profile: object
) -> Symbol:
    first = rows[numbers[0]]
    name = first.symbol or first.model or f"order {numbers[0] + 1}"
    with at_row(first.where):
        market = _stand_in(first, name)
        day = _stated_day(first, market, profile)
        session = day.session(market.session or Session())
        if not market.day:
            assert market.anchor
            market = replace(market, anchor=replace(market.anchor, session=session))

    planned = []
    for number in numbers:
        row = rows[number]
        with at_row(row.where):
            _require_same_market(row, first, name)
            planned.append(PlannedRow(number, row, _order(row, market, algorithm)))
    session = replace(session, zone=first.zone or session.zone)
    symbol = Symbol(name, _netted(planned, market), day, session)
    if len(symbol.alike()) > MOST_ORDERS_A_SYMBOL:
        raise QrjaxError(
            f"{name} has {len(symbol.alike())} orders of different terms, over the limit of "
            f"{MOST_ORDERS_A_SYMBOL} for one symbol. Join the slices of one order into one row."
        )
    return symbol


def _stand_in(row: OrderRow, name: str) -> Market:
    """Give the row's model, or a market with its price and tick. Building one takes simulations."""
    if row.stated is None:
        market = load(str(row.model))
        require_anchor(market)
        return with_a_session(market)
    price = round(row.stated.price / row.stated.tick)
    return with_a_session(
        replace(load(LATENCY_DONOR), name=name, tick=row.stated.tick, price=price)
    )


def _stated_day(row: OrderRow, market: Market, profile: object) -> StatedDay:
    if market.session is None:
        if row.day.is_given:
            raise QrjaxError(
                f"{row.model} follows a real day, which decides its start, profile, hours and "
                "close. Leave them empty."
            )
        return row.day
    if row.day.profile or market.session.has_shape:
        return row.day
    return replace(row.day, profile=profile)


def _require_same_market(row: OrderRow, first: OrderRow, name: str) -> None:
    subjects = {
        "model": "model",
        "stated": "figures",
        "day": "profile, hours or close",
        "zone": "time zone",
        "multiplier": "multiplier",
        "money": "currency",
    }
    for field, subject in subjects.items():
        if getattr(row, field) != getattr(first, field):
            raise QrjaxError(
                f"it differs from an earlier row of {name} in its {subject}. The rows of one "
                "symbol trade in one market, so describe it alike, or name another symbol."
            )


def _order(row: OrderRow, market: Market, algorithm: Algorithm) -> ParentOrder:
    if row.start:
        market = market.at_time(row.start)
    if row.algorithm:
        algorithm = algorithm_of("algorithm", row.algorithm)
    duration = market.seconds_to_close if row.duration is None else row.duration
    order = ParentOrder.of(algorithm, row.shares, duration, market)
    limit_price(market, order.side, row.limit)
    session = order.placed_in(market).session
    return order._replace(start=(session.start or 0.0) if session else 0.0)


def _netted(rows: list[PlannedRow], market: Market) -> list[PlannedRow]:
    """Cross the shares that buys and sales would trade at one time, if their limits allow the mid.

    Each order is taken to trade evenly in the book, and each auction is a time of its own.
    """
    mid = market.price + market.spread / 2
    orders = [planned.order for planned in rows]
    sides = np.array([order.side for order in orders])
    due = _shares_due(orders, market)
    for number, planned in enumerate(rows):
        limit = limit_price(market, planned.order.side, planned.row.limit)
        if limit is not None and planned.order.side * (limit - mid) < 0:
            due[number] = 0

    crossed = np.minimum(due[sides > 0].sum(0), due[sides < 0].sum(0))
    total = round(crossed.sum())
    netted = np.zeros(len(rows), int)
    for own in (sides > 0, sides < 0) if total else ():
        shares = due[own] @ (crossed / np.maximum(due[own].sum(0), 1e-9))
        # Rounding the running sum gives both sides the same whole number.
        so_far = np.rint(np.cumsum(shares) * total / shares.sum())
        netted[own] = np.diff(so_far, prepend=0)
    netted = np.minimum(netted, [abs(order.shares) for order in orders])
    return [row._replace(netted=int(shares)) for row, shares in zip(rows, netted, strict=True)]


def _shares_due(orders: list[ParentOrder], market: Market) -> Float64[np.ndarray, "orders times"]:
    """Give each order's shares between each two starts or ends, and then in each auction."""
    spans = np.array([(order.start, order.start + order.duration) for order in orders])
    edges = np.unique(spans)
    in_the_book = np.zeros((len(orders), len(edges) - 1))
    at_closes = np.zeros((len(orders), MOST_DAYS + 1))
    for number, order in enumerate(orders):
        done = np.interp(edges, spans[number], (0, abs(order.shares_for_the_book(market))))
        in_the_book[number] = np.diff(done)
        closing = np.abs(order.shares_at_closes(market))
        at_closes[number, : len(closing)] = closing
    return np.hstack([in_the_book, at_closes])
