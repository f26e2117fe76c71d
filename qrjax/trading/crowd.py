"""Several traders in one book, each with its own account, latency and places in the queues.

All resting orders stand in one line, by the time at which they arrived. A trader may fill a rival's
order, and the impact law sees only what they trade with the rest of the market. At one instant, all
who are due wake on the same book, and then send their orders in the order in which they are listed.
"""

import dataclasses
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qrjax.engine.agent import Agent
from qrjax.engine.step import Order, World
from qrjax.model.book import Event
from qrjax.model.events import TRADE
from qrjax.model.influences.protocol import OwnTrade
from qrjax.model.numerics import Flag, Int
from qrjax.model.numerics.pytree import pytree, select
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide
from qrjax.model.parameters import Parameters
from qrjax.trading import resting
from qrjax.trading.resting import Orders, OutOfView
from qrjax.trading.trader import Desk, Trader

_KEY_STEP = 0x9E3779B9
"""Each seat's key is this far from that of the seat before, so that it has its own noise."""


class Seat(NamedTuple):
    """One trader's desk, with the two sums that the world keeps for a trader who is alone."""

    desk: Desk
    volume: Wide
    """The shares of the trades that the market and the rivals began."""
    paid: Wide
    """Σ own signed shares · the level of the fair price's walk when they traded."""


class CrowdState(NamedTuple):
    seats: tuple[Seat, ...]
    out_of_view: OutOfView | None
    """What the quotes of all traders have pushed out of view, or None if none has a slot."""

    @property
    def desks(self) -> list[Desk]:
        return [seat.desk for seat in self.seats]

    @property
    def orders(self) -> Orders:
        """The resting orders of all traders, seat by seat."""
        return _orders_of(self.desks)

    def rivals_of(self, index: int) -> Orders:
        """Return the resting orders of all traders but one."""
        desks = self.desks
        del desks[index]
        return _orders_of(desks)

    def with_desks(self, desks: list[Desk]) -> "CrowdState":
        seats = [seat._replace(desk=desk) for seat, desk in zip(self.seats, desks, strict=True)]
        return self._replace(seats=tuple(seats))

    def hand_back(self, orders: Orders, side: Int) -> list[tuple[Desk, Int]]:
        """Give each desk its own of the `orders`, which have met a trade on one `side`.

        Each desk comes with the signed shares that the trade filled of its orders.
        """
        result = []
        for desk in self.desks:
            own = orders[: len(desk.orders)]
            orders = orders[len(own) :]
            filled = jnp.int32(0)
            for before, after in zip(desk.orders, own, strict=True):
                filled += before.size - after.size
            result.append((desk._replace(orders=own), -side * filled))
        return result

    def seen_from(self, index: int, world: World) -> tuple[Desk, World]:
        """Return a trader's desk and the world as it sees them, with its rivals among the others.

        Their orders may be ahead of its own, and their trades count in the volume.
        """
        seat = self.seats[index]
        orders = _with_shares_ahead(seat.desk.orders, self.rivals_of(index), sign=1)
        key = (world.key[0], world.key[1] + np.uint32(index * _KEY_STEP % 2**32))
        return seat.desk._replace(orders=orders), world._replace(key=key, volume=seat.volume)


@pytree
class Crowd(Agent[CrowdState]):
    """Traders who share one book, as one agent of the engine."""

    traders: tuple[Trader, ...]

    @property
    def acts_often(self) -> bool:
        return any(trader.acts_often for trader in self.traders)

    def padded(self) -> "Crowd":
        return dataclasses.replace(self, traders=tuple(x.padded() for x in self.traders))

    def init(self, params: Parameters, world: World) -> CrowdState:
        desks = [trader.init(params, world)._replace(out_of_view=None) for trader in self.traders]
        return CrowdState(
            seats=tuple(Seat(desk, volume=Wide.zero(), paid=Wide.zero()) for desk in desks),
            out_of_view=OutOfView.nothing() if _orders_of(desks) else None,
        )

    def alarm(self, state: CrowdState) -> Time:
        return reduce(Time.earliest, [desk.alarm for desk in state.desks])

    def rest(self, state: CrowdState) -> CrowdState:
        pairs = zip(self.traders, state.desks, strict=True)
        return state.with_desks([trader.rest(desk) for trader, desk in pairs])

    def admit(self, state: CrowdState, world: World, event: Event) -> Event:
        if not state.orders:
            return event
        return resting.limit_cancel(state.orders, world.book, event)

    def filled_by(self, state: CrowdState, world: World, event: Event) -> OwnTrade:
        if not state.orders:
            return OwnTrade.none()
        filled = resting.filled_shares(state.orders, world.book, event)
        return OwnTrade(-event.side * filled, self.traders[0].self_impact)  # all have the same

    def wake(self, state: CrowdState, params: Parameters, world: World, awake: Flag) -> CrowdState:
        now = self.alarm(state)
        desks = []
        for index, trader in enumerate(self.traders):
            desk, seen = state.seen_from(index, world)
            is_due = ~desk.alarm.is_after(now)
            desk = trader.wake(desk, params, seen, awake & is_due)
            # The stored orders count no rival's shares as ahead of them.
            orders = _with_shares_ahead(desk.orders, state.rivals_of(index), sign=-1)
            desks.append(desk._replace(orders=orders))
        return state.with_desks(desks)

    def act(
        self, state: CrowdState, params: Parameters, world: World, awake: Flag
    ) -> tuple[CrowdState, Order]:
        """Let the first trader whose orders have arrived make one change."""
        now = self.alarm(state)
        next_number = reduce(jnp.maximum, [desk.placed for desk in state.desks])
        desks = []
        order = Order.none()
        for index, trader in enumerate(self.traders):
            desk = state.desks[index]._replace(placed=next_number)
            is_acting = awake & desk.has_work & ~desk.alarm.is_after(now)
            desk, own_order = trader.act(desk, params, world, is_acting, state.rivals_of(index))
            desks.append(desk)
            # If nobody acts, the first trader's order stands, which then has no shares.
            order = own_order if index == 0 else select(is_acting, own_order, order)
            awake &= ~is_acting

        state = state.with_desks(desks)
        if state.out_of_view is not None:
            out_of_view = state.out_of_view.push(state.orders, world.book, order.edit)
            state = state._replace(out_of_view=out_of_view)
        if len(self.traders) == 1:
            return state, order
        return _fill_rivals(state, world, order)

    def observe(
        self,
        state: CrowdState,
        params: Parameters,
        before: World,
        after: World,
        event: Event,
        fired: Flag,
    ) -> tuple[CrowdState, World]:
        if state.out_of_view is not None:
            met = resting.meet_step(state.orders, state.out_of_view, before, after, event, fired)
            desks = [
                desk._replace(traded=desk.traded + filled)
                for desk, filled in state.hand_back(met.orders, event.side)
            ]
            state = state.with_desks(desks)._replace(out_of_view=met.out_of_view)
            after = met.world

        seats = [
            Seat(
                desk=trader.book_step(seat.desk, before, after, event, fired),
                volume=seat.volume.add(before.book.filled(event)),
                paid=_add_at_fair_price(seat.paid, seat.desk.traded, before),
            )
            for trader, seat in zip(self.traders, state.seats, strict=True)
        ]
        return state._replace(seats=tuple(seats)), after


def _fill_rivals(state: CrowdState, world: World, order: Order) -> tuple[CrowdState, Order]:
    """Fill the rivals' orders that a trader's `order` takes. That much is no flow to the market."""
    side = order.edit.side
    size = jnp.abs(order.own.shares)
    trade = Event(kind=jnp.int32(TRADE), side=side, level=jnp.int32(1), size=size)
    orders, from_rivals = resting.meet_event(state.orders, world.book, trade)

    seats = []
    for seat, (desk, filled) in zip(state.seats, state.hand_back(orders, side), strict=True):
        # To all but the trader who sent it, this is a trade that another began.
        seen = trade._replace(size=jnp.where(desk.traded == 0, size, 0))
        desk = desk._replace(
            account=desk.account.fill(filled, world.book.price(side), passive=True),
            unseen=desk.unseen.fill(filled),
            tape=None if desk.tape is None else desk.tape.after(world.book, seen),
        )
        paid = _add_at_fair_price(seat.paid, filled, world)
        seats.append(Seat(desk, volume=seat.volume.add(seen.size), paid=paid))

    from_market = size - from_rivals
    order = order._replace(
        own=order.own._replace(shares=side * from_market),
        root=order.root * (jnp.float32(from_market) / jnp.float32(jnp.maximum(size, 1))),
    )
    return state._replace(seats=tuple(seats)), order


def _with_shares_ahead(orders: Orders, rivals: Orders, sign: int) -> Orders:
    """Add the `rivals`' shares to those ahead of each order, or at a `sign` of -1 subtract them."""
    return tuple(
        order._replace(ahead=order.ahead + sign * resting.own_shares_ahead(rivals, order))
        for order in orders
    )


def _orders_of(desks: list[Desk]) -> Orders:
    return tuple(order for desk in desks for order in desk.orders)


def _add_at_fair_price(paid: Wide, shares: Int, world: World) -> Wide:
    walk = world.influences.get("fair_price")
    return paid if walk is None else paid.add_product(shares, walk.level)
