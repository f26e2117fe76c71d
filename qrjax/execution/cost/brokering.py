"""Hand orders to the agent that works them.

A `Broker` works one order within a session. A `Programme` works several, or one that meets a close.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qrjax.engine.setup import Setup
from qrjax.errors import QrjaxError
from qrjax.execution.cost.orders import ParentOrder, venue_for
from qrjax.execution.working.broker import Broker
from qrjax.execution.working.programme import MOST_DAYS, Closes, Programme, Terms
from qrjax.execution.working.strategies import Finished, Limited, Taking, Timed, WorkedOrder
from qrjax.experiment.checks import check_event_counter
from qrjax.market.market import Market
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.numerics.pytree import as_array
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters
from qrjax.trading.check import check_strategy
from qrjax.trading.crowd import Crowd
from qrjax.trading.outbox import FARTHEST_PRICE
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue

_GRACE = 1.1
"""An order is open this many times its deadline, for late children to be sent again."""
_LAST_CALL = 1.0
"""The seconds before the close at which an order of the user's own is finished, at the latest."""
_MOMENT = 1e-6
"""An order stays open for so many seconds more, so that rounding does not end it before a close."""


class Brokered(NamedTuple):
    """The parts of a `Setup` that orders decide."""

    horizon: Time
    agent: Broker | Programme

    def setup(self, params: Parameters) -> Setup:
        return Setup(params, self.horizon, self.agent)


def brokered(
    orders: Sequence[ParentOrder], market: Market, venue: Venue, *, is_checked: bool = False
) -> Brokered:
    """Make the agent for orders that share a book. `is_checked` says that their strategies are."""
    first = orders[0]
    if len(orders) == 1 and not first.start and not _is_changed_by_closes(first, market):
        worked = _worked(first, market, venue, is_checked)
        trader = worked.venue.trader(worked.strategy, market)
        return Brokered(Time.of(worked.seconds), Broker(trader, as_array(first.shares, np.int32)))

    traders = []
    terms = []
    ends = []
    for order in orders:
        worked = _worked(order, market, venue, is_checked, may_drop_slot=True)
        timed = Timed(
            inner=worked.strategy,
            shares=order.shares_for_the_book(market),
            start=float(order.start),
            seconds=float(worked.seconds),
        )
        ends.append(order.start + worked.seconds + _MOMENT)
        traders.append(worked.venue.trader(timed, market))
        terms.append(_terms(order, market, end=ends[-1]))
    meets_a_close = any(_is_changed_by_closes(order, market) for order in orders)
    closes = _closes(market, horizon=max(ends)) if meets_a_close else None
    return Brokered(Time.of(max(ends)), Programme(Crowd(tuple(traders)), tuple(terms), closes))


def _is_changed_by_closes(order: ParentOrder, market: Market) -> bool:
    """Whether the order goes to an auction, or on to another day."""
    return bool(order.shares_at_closes(market).any()) or order.last_day(market) > 0


class _Worked(NamedTuple):
    """An order's part in the book."""

    strategy: Strategy
    """It keeps to that part's size, and to the order's deadline and limit."""
    venue: Venue
    seconds: float
    """How long the order is open."""


def _worked(
    order: ParentOrder, market: Market, venue: Venue, is_checked: bool, may_drop_slot: bool = False
) -> _Worked:
    if venue.max_position < abs(order.shares):
        raise QrjaxError(
            f"An order of {abs(order.shares):,} shares cannot be done within the venue's "
            f"max_position of {venue.max_position:,}. Raise that, or leave it out."
        )
    shares = order.shares_for_the_book(market)
    close = order.last_close(market) - order.start
    deadline = min(order.algorithm.deadline(order.at_its_start(market), order.duration), close)
    check_event_counter(market, order.start + deadline)

    strategy = order.strategy(market)
    venue = replace(venue_for(strategy, venue), max_position=max(abs(shares), 1))
    if not isinstance(strategy, WorkedOrder):  # which finishes by itself
        if not is_checked:
            check_strategy(strategy)
        last_call = min(deadline, close - _LAST_CALL)
        strategy = Finished(inner=strategy, shares=shares, deadline=last_call)
    elif may_drop_slot and not strategy.shown:
        strategy = Taking(inner=strategy)

    if order.limit is None:
        return _Worked(strategy, venue, seconds=min(_GRACE * deadline + 1, close))
    # What the limit has held back expires at the deadline, or in the auction that follows that.
    limited = Limited(inner=strategy, side=order.side, price=order.limit)
    return _Worked(limited, venue, seconds=close if close < deadline + 1 else deadline)


def _terms(order: ParentOrder, market: Market, end: float) -> Terms:
    by_day = order.shares_at_closes(market)
    limit = order.side * FARTHEST_PRICE if order.limit is None else order.limit
    return Terms(
        shares=as_array(order.shares, np.int32),
        start=Time.of(order.start),
        end=Time.of(end),
        limit=as_array(limit, np.int32),
        due_at_close=as_array(np.pad(by_day, (0, MOST_DAYS - len(by_day))).cumsum(), np.int32),
    )


def _closes(market: Market, horizon: float) -> Closes:
    session = market.session
    assert session is not None
    first = market.seconds_to_close
    last_volume_an_hour = market.volume_per_hour * session.volume[-1]
    return Closes(
        first=Time.of(first),
        day=as_array(session.seconds, np.int32),
        auction_volume=as_array(market.closing_volume),
        auction_seconds=as_array(HOUR * market.closing_volume / last_volume_an_hour),
        nights=as_array(np.ceil((horizon - first - 1) / session.seconds), np.int32),
        night_seconds=as_array(session.night_seconds),
    )
