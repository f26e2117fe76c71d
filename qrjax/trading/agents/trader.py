"""The agent that runs a strategy: it wakes it, carries its orders to the market, keeps its books.

One batch of orders is in flight at a time. The strategy sleeps until the batch has arrived, and is
woken then if it missed an event or its timer.
"""

import dataclasses
import operator
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax.typing import ArrayLike

from qrjax.engine.agent import Agent
from qrjax.engine.step import Flag, Order, World
from qrjax.kernel.branches import when
from qrjax.model.book import Book, Edit, Event, Int
from qrjax.model.influences.feedback import Scalar, root_increment
from qrjax.model.influences.protocol import OwnTrade
from qrjax.model.numerics.elementary import quick_exp
from qrjax.model.numerics.pytree import cast_like, pytree, select, strong, with_floats
from qrjax.model.numerics.random import Bits, Noise, Stream
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide
from qrjax.model.parameters import Parameters
from qrjax.trading.agents.calling import reads_trades, update_if
from qrjax.trading.desk import resting
from qrjax.trading.desk.account import TradingAccount
from qrjax.trading.desk.fills import Fill
from qrjax.trading.desk.out_of_view import OutOfView
from qrjax.trading.desk.outbox import Outbox, next_change
from qrjax.trading.desk.resting import Orders, Resting
from qrjax.trading.desk.tape import Tape
from qrjax.trading.races import Race, through
from qrjax.trading.strategy import Action, Quote, Strategy, View

SHORTEST_TIMER = 1e-3


class Sight(Protocol):
    """What a trader looks at to wake its strategy: a simulated `World`, or a tape in a replay."""

    @property
    def key(self) -> Bits: ...
    @property
    def time(self) -> Time: ...
    @property
    def book(self) -> Book: ...
    @property
    def alpha(self) -> Scalar: ...
    @property
    def volume(self) -> Wide: ...


class HasSizes(Protocol):
    @property
    def mes(self) -> tuple[Int, ...]: ...


class Flight(NamedTuple):
    """When a batch was sent and arrives, its cue's strength, and whether an event has beaten it."""

    sent: Time
    arrival: Time
    strength: Scalar
    raced: Flag


class Unseen(NamedTuple):
    """What has happened since the strategy's last call, and when it is called for that."""

    wake: Time
    bought: Int
    sold: Int
    events: Int | None = None
    """Counted only for a strategy that wakes after so many."""

    def fill(self, shares: Int) -> "Unseen":
        bought, sold = jnp.maximum(shares, 0), -jnp.minimum(shares, 0)
        return self._replace(bought=self.bought + bought, sold=self.sold + sold)


class Desk(NamedTuple):
    """A trader's state. `state` is the strategy's own."""

    state: Any
    account: TradingAccount
    orders: Orders
    out_of_view: OutOfView | None
    outbox: Outbox
    flight: Flight
    unseen: Unseen
    timer: Time
    alarm: Time
    calls: Int
    placed: Int
    events_since_trade: Int
    traded: Int
    """Signed shares, in the latest step."""
    tape: Tape | None
    """Kept only if it is read."""


@pytree
class Trader(Agent):
    """A strategy at a venue. Latency is log-normal: its median, and the deviation of its log."""

    strategy: Strategy
    race: Race
    latency: Scalar
    latency_spread: Scalar
    self_impact: Scalar
    max_position: Int
    tick_value: ArrayLike = 1.0
    maker_fee: ArrayLike = 0.0
    taker_fee: ArrayLike = 0.0
    """These three only turn the P&L that a strategy sees into currency."""

    @property
    def acts_often(self) -> bool:
        return self.strategy.wakes_on_events

    def padded(self) -> "Trader":
        return dataclasses.replace(self, strategy=with_floats(self.strategy))

    def init(self, params: HasSizes, world: Sight) -> Desk:
        zero, now, slots = jnp.int32(0), world.time, self.strategy.slots
        desk = Desk(
            state=strong(self.strategy.init()),
            account=TradingAccount.open(world.book),
            orders=(Resting.free(),) * slots,
            out_of_view=OutOfView.nothing() if slots else None,
            outbox=Outbox.empty(slots),
            flight=Flight(now, now, jnp.float32(0), jnp.bool_(False)),
            unseen=self._nothing_unseen(now),
            timer=Time.never(),
            alarm=now,
            calls=zero,
            placed=zero,
            events_since_trade=zero,
            traded=zero,
            tape=Tape.blank(world.book),
        )
        is_read = reads_trades(self.strategy, desk.state, self.view(desk, params, world))
        return desk if is_read else desk._replace(tape=None)

    def alarm(self, state: Desk) -> Time:
        return state.alarm

    def rest(self, state: Desk) -> Desk:
        return state._replace(traded=jnp.int32(0))

    def admit(self, state: Desk, world: World, event: Event) -> Event:
        if not state.orders:
            return event
        return resting.shield(state.orders, world.book, event)

    def filled_by(self, state: Desk, world: World, event: Event) -> OwnTrade:
        filled = sum(resting.fills(state.orders, world.book, event), jnp.int32(0))
        return OwnTrade(-event.side * filled, self.self_impact)

    def wake(self, state: Desk, params: HasSizes, world: Sight, awake: Flag) -> Desk:
        now, view = state.alarm, self.view(state, params, world)
        awake &= ~state.outbox.has_work(state.orders)
        own, action = update_if(awake, self.strategy, state.state, view)
        outbox = Outbox.of(action, state.orders)

        noise = Noise(world.key, state.calls, Stream.LATENCY)
        delay = self.latency * quick_exp(self.latency_spread * noise.normal())
        arrival = select(outbox.has_work(state.orders), now.after(jnp.float32(delay)), now)
        strength = jnp.abs(view.signal) if action.strength is None else action.strength
        decided = state._replace(
            state=cast_like(own, state.state),
            account=state.account.sending(outbox.new),
            outbox=outbox,
            flight=Flight(now, arrival, jnp.float32(strength), jnp.bool_(False)),
            unseen=self._nothing_unseen(Time.never()),
            timer=_timer(state.timer, view.on_timer, now, action),
            calls=state.calls + 1,
            tape=state.tape and state.tape.seen(),
        )
        return with_alarm(select(awake, decided, state))

    def act(
        self, state: Desk, params: Parameters, world: World, awake: Flag, rivals: Orders = ()
    ) -> tuple[Desk, Order]:
        change, outbox, orders = next_change(
            state.outbox,
            state.orders,
            world.book,
            state.account.position,
            self.max_position,
            state.placed,
            awake,
            rivals,
        )
        edit = Edit.at(world.book, change.side, change.price, change.shares)
        root = self.self_impact * root_increment(
            change.side, state.outbox.filled, jnp.abs(change.taken), params.mes[0]
        )
        desk = state._replace(
            account=state.account._replace(
                roots=state.account.roots + jnp.abs(root),
                largest_quote=jnp.maximum(state.account.largest_quote, change.shares),
            ),
            orders=orders,
            out_of_view=state.out_of_view and state.out_of_view.pushed(orders, world.book, edit),
            outbox=outbox,
            placed=state.placed + jnp.int32(change.shares > 0),
            events_since_trade=jnp.where(change.taken != 0, 0, state.events_since_trade),
            traded=change.taken,
        )
        own = OwnTrade(change.taken, self.self_impact)
        return desk, Order(change.shares != 0, state.alarm, edit, own, root)

    def observe(
        self,
        state: Desk,
        params: Parameters,
        before: World,
        after: World,
        event: Event,
        fired: Flag,
    ) -> tuple[Desk, World]:
        if hidden := state.out_of_view:
            hidden, orders, filled, after = orders_after(
                hidden, state.orders, before, after, event, fired
            )
            traded = state.traded - event.side * filled
            state = state._replace(orders=orders, out_of_view=hidden, traded=traded)
        return self.noted(state, before, after, event, fired), after

    def noted(self, desk: Desk, before: World, after: World, event: Event, fired: Flag) -> Desk:
        """With a step in its books, once its orders have met that step."""
        desk = self._race(desk, after, fired)
        fill = Fill.of(after.time, before.book, desk.traded, fired)
        booked = partial(desk.account.fill, fill.shares, fill.price, bool(desk.orders) and fired)
        desk = desk._replace(
            account=when(fill.shares != 0, booked, desk.account),
            unseen=self.heard(desk.unseen.fill(fill.shares), fired, after.time),
            events_since_trade=desk.events_since_trade + jnp.int32(fired),
            tape=desk.tape and desk.tape.after(before.book, event),
        )
        return with_alarm(desk)

    def view(self, desk: Desk, params: HasSizes, world: Sight) -> View:
        account, pnl = desk.account, desk.account.pnl(world.book)
        fees = self.maker_fee * account.made.to_float() + self.taker_fee * account.taken.to_float()
        return View(
            time=desk.alarm.to_seconds(),
            book=world.book,
            signal=world.alpha,
            position=account.position,
            pnl=pnl,
            orders=tuple(Quote(order.price, -order.side * order.size) for order in desk.orders),
            ahead=tuple(jnp.where(order.size > 0, order.ahead, 0) for order in desk.orders),
            bought=desk.unseen.bought,
            sold=desk.unseen.sold,
            events_since_trade=desk.events_since_trade,
            on_timer=~desk.timer.is_after(desk.alarm),
            mes=params.mes[0],
            noise=Noise(world.key, desk.calls, Stream.STRATEGY),
            market=(desk.tape or Tape.blank(world.book)).trades(world.volume),
            net_pnl=jnp.float32(self.tick_value * pnl - fees),
        )

    def heard(self, unseen: Unseen, fired: Flag | bool, time: Time) -> Unseen:
        """After a market event, if it `fired`."""
        if unseen.events is None:
            return unseen._replace(
                wake=select(self.strategy.wakes_on_events and fired, time, unseen.wake)
            )
        events = unseen.events + jnp.int32(fired)
        is_due = fired & (events >= (1 if self.acts_often else self.strategy.events_a_wake))
        return unseen._replace(wake=select(is_due, time, unseen.wake), events=events)

    def _nothing_unseen(self, wake: Time) -> Unseen:
        zero = jnp.int32(0)
        return Unseen(wake, zero, zero, zero if self.strategy.events_a_wake else None)

    def _race(self, desk: Desk, world: World, fired: Flag) -> Desk:
        """The first event that beats an order which takes decides how much of it gets through."""
        take, flight = desk.outbox.new[0], desk.flight
        raced = fired & (take.shares != 0) & ~flight.raced

        def got_through() -> Int:
            wait = world.time.since(flight.sent)
            noise = Noise(world.key, desk.calls, Stream.RACE)
            return through(self.race, take.shares, wait, flight.strength, noise)

        shares = jnp.where(raced, when(raced, got_through, take.shares), take.shares)
        account = desk.account._replace(
            races=desk.account.races + jnp.int32(raced),
            races_lost=desk.account.races_lost + jnp.int32(raced & (shares == 0)),
        )
        outbox = desk.outbox._replace(new=(take._replace(shares=shares), *desk.outbox.new[1:]))
        return desk._replace(
            account=account, outbox=outbox, flight=flight._replace(raced=flight.raced | raced)
        )


def orders_after(
    hidden: OutOfView, orders: Orders, before: World, after: World, event: Event, fired: Flag
) -> tuple[OutOfView, Orders, Int, World]:
    """Resting orders after a step, their shares that it filled, and the world with them in view."""
    hidden = hidden.refilled(fired, sum(after.counts, jnp.int32(0)))
    has_orders = reduce(operator.or_, (order.size > 0 for order in orders))
    met = partial(resting.after_event, orders, before.book, event)
    orders, filled = when(has_orders, met, (orders, jnp.int32(0)))
    fell_back = (after.book.bid_price < before.book.bid_price) | (
        after.book.ask_price > before.book.ask_price
    )
    revealed = partial(hidden.revealed, orders, before.book, after.book)
    hidden, orders, book = when(fell_back, revealed, (hidden, orders, after.book))
    return hidden, orders, filled, after._replace(book=book)


def _timer(timer: Time, rang: Flag, now: Time, action: Action) -> Time:
    timer = select(rang, Time.never(), timer)
    if action.wake_in is None:
        return timer
    wait = jnp.float32(action.wake_in)
    return timer.earliest(
        now.after(jnp.where(jnp.isnan(wait), jnp.inf, jnp.maximum(wait, SHORTEST_TIMER)))
    )


def with_alarm(desk: Desk) -> Desk:
    """A batch is due at its arrival, and no call comes before that."""
    call, arrival = desk.unseen.wake.earliest(desk.timer), desk.flight.arrival
    waits = desk.outbox.has_work(desk.orders) | arrival.is_after(call)
    return desk._replace(alarm=select(waits, arrival, call))
