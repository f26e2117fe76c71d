"""Several traders in one book, each with its own account, latency and places in the queues.

All resting orders stand in one line, by the time at which they arrived. A trader may fill a rival's
order, and the impact law sees only what they trade with the rest of the market. At one instant, all
who are due wake on the same book, and then send their orders in the order in which they are listed.
"""

import dataclasses
from functools import reduce
from itertools import islice
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qrjax.engine.agent import Agent
from qrjax.engine.step import Flag, Order, World
from qrjax.model.book import Event, Int
from qrjax.model.events import TRADE
from qrjax.model.influences.protocol import OwnTrade
from qrjax.model.numerics.pytree import pytree, select, static
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide
from qrjax.model.parameters import Parameters
from qrjax.trading.agents.trader import Desk, Trader, orders_after
from qrjax.trading.desk import resting
from qrjax.trading.desk.out_of_view import OutOfView
from qrjax.trading.desk.resting import Orders

_KEY_STEP = 0x9E3779B9


class Seat(NamedTuple):
    desk: Desk
    volume: Wide
    """Of the trades that the market and the rivals began."""
    paid: Wide
    """Σ own signed shares · the level of the fair price's walk when they traded."""


class Floor(NamedTuple):
    seats: tuple[Seat, ...]
    out_of_view: OutOfView | None

    @property
    def orders(self) -> Orders:
        return tuple(order for seat in self.seats for order in seat.desk.orders)

    def with_desks(self, desks: list[Desk]) -> "Floor":
        pairs = zip(self.seats, desks, strict=True)
        return self._replace(seats=tuple(seat._replace(desk=desk) for seat, desk in pairs))

    def rivals_of(self, index: int) -> Orders:
        return self._replace(seats=self.seats[:index] + self.seats[index + 1 :]).orders

    def shared_out(self, orders: Orders, side: Int) -> list[tuple[Desk, Int]]:
        """Each desk with its own of these `orders`, and the signed shares that they lost."""
        rest, result = iter(orders), []
        for desk, *_ in self.seats:
            own = tuple(islice(rest, len(desk.orders)))
            lost = sum(
                (a.size - b.size for a, b in zip(desk.orders, own, strict=True)), jnp.int32(0)
            )
            result.append((desk._replace(orders=own), -side * lost))
        return result


@pytree
class Crowd(Agent):
    traders: tuple[Trader, ...]
    is_steered: bool = static(False)
    """If so, the first trader is never woken, and all wait while it is due: see `decided`."""

    @property
    def acts_often(self) -> bool:
        return any(trader.acts_often for trader in self.traders)

    def padded(self) -> "Crowd":
        return dataclasses.replace(self, traders=tuple(x.padded() for x in self.traders))

    def init(self, params: Parameters, world: World) -> Floor:
        desks = [trader.init(params, world)._replace(out_of_view=None) for trader in self.traders]
        floor = Floor(tuple(Seat(desk, Wide.zero(), Wide.zero()) for desk in desks), None)
        return floor._replace(out_of_view=OutOfView.nothing() if floor.orders else None)

    def alarm(self, state: Floor) -> Time:
        return reduce(Time.earliest, (seat.desk.alarm for seat in state.seats))

    def rest(self, state: Floor) -> Floor:
        return state.with_desks([x.rest(seat.desk) for x, seat in self._seated(state)])

    def admit(self, state: Floor, world: World, event: Event) -> Event:
        return resting.shield(state.orders, world.book, event) if state.orders else event

    def filled_by(self, state: Floor, world: World, event: Event) -> OwnTrade:
        if not state.orders:
            return OwnTrade.none()
        filled = sum(resting.fills(state.orders, world.book, event), jnp.int32(0))
        return OwnTrade(-event.side * filled, self.traders[0].self_impact)

    def awaits_first(self, state: Floor) -> Flag:
        """Whether the next thing that any trader does is a decision of the first."""
        desk = state.seats[0].desk
        return ~desk.outbox.has_work(desk.orders) & ~desk.alarm.is_after(self.alarm(state))

    def sight(self, state: Floor, world: World, index: int) -> tuple[Desk, World]:
        """What a trader sees. Rivals' orders may be ahead of its own, and their trades count."""
        (desk, volume, _), rivals = state.seats[index], state.rivals_of(index)
        orders = tuple(x._replace(ahead=x.ahead + resting.earlier(rivals, x)) for x in desk.orders)
        key = world.key[0], world.key[1] + np.uint32(index * _KEY_STEP % 2**32)
        return desk._replace(orders=orders), world._replace(key=key, volume=volume)

    def woken(
        self, state: Floor, params: Parameters, world: World, index: int, awake: Flag
    ) -> Floor:
        desks, (desk, seen) = [seat.desk for seat in state.seats], self.sight(state, world, index)
        desk = self.traders[index].wake(desk, params, seen, awake)
        desks[index] = desk._replace(orders=desks[index].orders)
        return state.with_desks(desks)

    def wake(self, state: Floor, params: Parameters, world: World, awake: Flag) -> Floor:
        now, awake = self.alarm(state), self._unless_held(state, awake)
        for index in range(self.is_steered, len(self.traders)):
            is_due = ~state.seats[index].desk.alarm.is_after(now)
            state = self.woken(state, params, world, index, awake & is_due)
        return state

    def act(
        self, state: Floor, params: Parameters, world: World, awake: Flag
    ) -> tuple[Floor, Order]:
        now, awake = self.alarm(state), self._unless_held(state, awake)
        placed = reduce(jnp.maximum, (seat.desk.placed for seat in state.seats))
        desks, order = [], None
        for index, (trader, (desk, *_)) in enumerate(self._seated(state)):
            mine = awake & desk.outbox.has_work(desk.orders) & ~desk.alarm.is_after(now)
            desk, own = trader.act(
                desk._replace(placed=placed), params, world, mine, state.rivals_of(index)
            )
            desks.append(desk)
            order, awake = own if order is None else select(mine, own, order), awake & ~mine
        assert order is not None
        state = state.with_desks(desks)
        hidden = state.out_of_view and state.out_of_view.pushed(
            state.orders, world.book, order.edit
        )
        state = state._replace(out_of_view=hidden)
        return self._crossed(state, world, order) if len(desks) > 1 else (state, order)

    def observe(
        self,
        state: Floor,
        params: Parameters,
        before: World,
        after: World,
        event: Event,
        fired: Flag,
    ) -> tuple[Floor, World]:
        desks, hidden = [seat.desk for seat in state.seats], state.out_of_view
        if hidden:
            hidden, orders, _, after = orders_after(
                hidden, state.orders, before, after, event, fired
            )
            desks = [
                x._replace(traded=x.traded + got) for x, got in state.shared_out(orders, event.side)
            ]
        seats = (
            Seat(
                trader.noted(desk, before, after, event, fired),
                seat.volume.add(before.book.filled(event)),
                _paid(seat.paid, desk.traded, before),
            )
            for (trader, seat), desk in zip(self._seated(state), desks, strict=True)
        )
        return Floor(tuple(seats), hidden), after

    def _crossed(self, state: Floor, world: World, order: Order) -> tuple[Floor, Order]:
        """What an order takes may be a rival's. That much is no flow to the market."""
        book, side, size = world.book, order.edit.side, jnp.abs(order.own.shares)
        trade = Event(jnp.int32(TRADE), side, jnp.int32(1), size)
        orders, inside = resting.after_event(state.orders, book, trade)
        seats = []
        for seat, (desk, got) in zip(state.seats, state.shared_out(orders, side), strict=True):
            seen = trade._replace(size=jnp.where(desk.traded == 0, size, 0))
            desk = desk._replace(
                account=desk.account.fill(got, book.price(side), True),
                unseen=desk.unseen.fill(got),
                tape=desk.tape and desk.tape.after(book, seen),
            )
            seats.append(Seat(desk, seat.volume.add(seen.size), _paid(seat.paid, got, world)))
        own = order.own._replace(shares=side * (size - inside))
        root = order.root * (jnp.float32(size - inside) / jnp.float32(jnp.maximum(size, 1)))
        return state._replace(seats=tuple(seats)), order._replace(own=own, root=root)

    def _unless_held(self, state: Floor, awake: Flag) -> Flag:
        return awake & ~self.awaits_first(state) if self.is_steered else awake

    def _seated(self, state: Floor) -> list[tuple[Trader, Seat]]:
        return list(zip(self.traders, state.seats, strict=True))


def _paid(paid: Wide, shares: Int, world: World) -> Wide:
    walk = world.influences.get("fair_price")
    return paid.add_product(shares, walk.level) if walk else paid
