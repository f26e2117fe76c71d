"""The agent that runs a strategy: it wakes it, carries its orders to the market, keeps its books.

One batch of orders is in flight at a time. The strategy sleeps until the batch has arrived, and is
woken then if it missed an event or its timer.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from qrjax.engine.agent import Agent
from qrjax.engine.step import Flag, World, intervene
from qrjax.model.book import Event, Int
from qrjax.model.fusion import materialise
from qrjax.model.impact import Scalar, root_increment
from qrjax.model.influence import OwnTrade
from qrjax.model.parameters import Parameters
from qrjax.model.pytree import cast_like, pytree, select, strong
from qrjax.model.random import Noise, Stream
from qrjax.model.time import Time
from qrjax.trading import resting
from qrjax.trading.account import Account
from qrjax.trading.out_of_view import OutOfView
from qrjax.trading.outbox import Outbox, next_change
from qrjax.trading.printing import update_if
from qrjax.trading.races import Race
from qrjax.trading.resting import Orders, Resting
from qrjax.trading.strategy import Action, Quote, Strategy, View
from qrjax.trading.tape import Tape

SHORTEST_TIMER = 1e-3


class Fill(NamedTuple):
    """Signed shares traded in one step, 0 if none, with twice the mid just before."""

    time: Time
    price: Int
    shares: Int
    twice_mid: Int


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


class Desk(NamedTuple):
    """A trader's state. `state` is the strategy's own."""

    state: Any
    account: Account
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
    took: Fill
    made: Fill
    tape: Tape


@pytree
class Trader(Agent):
    """A strategy at a venue. Latency is log-normal: its median, and the deviation of its log."""

    strategy: Strategy
    race: Race
    latency: Scalar
    latency_spread: Scalar
    self_impact: Scalar
    max_position: Int

    @property
    def acts_often(self) -> bool:
        return self.strategy.wakes_on_events

    def init(self, params: Parameters, world: World) -> Desk:
        zero, now, slots = jnp.int32(0), world.time, self.strategy.slots
        nothing = Fill(now, zero, zero, zero)
        return Desk(
            state=strong(self.strategy.init()),
            account=Account.open(world.book),
            orders=(Resting.free(),) * slots,
            out_of_view=OutOfView.nothing() if slots else None,
            outbox=Outbox.empty(slots),
            flight=Flight(now, now, jnp.float32(0), jnp.bool_(False)),
            unseen=Unseen(now, zero, zero),
            timer=Time.never(),
            alarm=now,
            calls=zero,
            placed=zero,
            events_since_trade=zero,
            took=nothing,
            made=nothing,
            tape=Tape.blank(world.book),
        )

    def alarm(self, state: Desk) -> Time:
        return state.alarm

    def admit(self, state: Desk, world: World, event: Event) -> Event:
        if not state.orders:
            return event
        return event._replace(
            size=materialise(resting.shield(state.orders, world.book, event).size)
        )

    def filled_by(self, state: Desk, world: World, event: Event) -> OwnTrade:
        filled = sum(resting.fills(state.orders, world.book, event), jnp.int32(0))
        return OwnTrade(-event.side * filled, self.self_impact)

    def observe(
        self,
        state: Desk,
        params: Parameters,
        before: World,
        after: World,
        event: Event,
        fired: Flag,
    ) -> tuple[Desk, World]:
        desk = self._race(state, after, fired)._replace(tape=state.tape.after(before.book, event))
        if desk.out_of_view:
            orders, filled = resting.after_event(desk.orders, before.book, event)
            hidden = desk.out_of_view.refilled(fired, sum(after.counts, jnp.int32(0)))
            hidden, orders, book = hidden.revealed(orders, before.book, after.book)
            fill = _fill(after.time, before, event.side, -event.side * filled)
            desk = _booked(desk, fill, maker=True)
            desk = desk._replace(orders=orders, out_of_view=hidden, made=fill)
            after = after._replace(book=book)
        if self.strategy.wakes_on_events:
            wake = select(fired, after.time, desk.unseen.wake)
            desk = desk._replace(unseen=desk.unseen._replace(wake=wake))
        desk = desk._replace(events_since_trade=desk.events_since_trade + jnp.int32(fired))
        return _with_alarm(desk), after

    def act(self, state: Desk, params: Parameters, world: World, awake: Flag) -> tuple[Desk, World]:
        busy = materialise(state.outbox.has_work(state.orders))
        desk, world = self._execute(state, params, world, awake & busy & world.has_reserve)
        desk = self._decide(desk, params, world, materialise(awake & ~busy))
        return _with_alarm(desk), world

    def view(self, desk: Desk, params: Parameters, world: World) -> View:
        return View(
            time=desk.alarm.to_seconds(),
            book=world.book,
            signal=world.alpha,
            position=desk.account.position,
            pnl=desk.account.pnl(world.book),
            orders=tuple(Quote(order.price, -order.side * order.size) for order in desk.orders),
            ahead=tuple(jnp.where(order.size > 0, order.ahead, 0) for order in desk.orders),
            bought=desk.unseen.bought,
            sold=desk.unseen.sold,
            events_since_trade=desk.events_since_trade,
            on_timer=~desk.timer.is_after(desk.alarm),
            mes=params.mes[0],
            noise=Noise(world.key, desk.calls, Stream.STRATEGY),
            market=desk.tape.trades(world.volume),
        )

    def _decide(self, desk: Desk, params: Parameters, world: World, awake: Flag) -> Desk:
        now, view = desk.alarm, self.view(desk, params, world)
        state, action = update_if(awake, self.strategy, desk.state, view)
        outbox = materialise(Outbox.of(action, desk.orders))

        noise = Noise(world.key, desk.calls, Stream.LATENCY)
        delay = materialise(self.latency * jnp.exp(self.latency_spread * noise.normal()))
        arrival = select(outbox.has_work(desk.orders), now.after(jnp.float32(delay)), now)
        strength = jnp.abs(view.signal) if action.strength is None else action.strength
        decided = desk._replace(
            state=cast_like(state, desk.state),
            account=desk.account.sending(outbox.new),
            outbox=outbox,
            flight=Flight(now, arrival, jnp.float32(strength), jnp.bool_(False)),
            unseen=Unseen(Time.never(), jnp.int32(0), jnp.int32(0)),
            timer=_timer(desk.timer, view.on_timer, now, action),
            calls=desk.calls + 1,
            tape=desk.tape.seen(),
        )
        return select(awake, decided, desk)

    def _race(self, desk: Desk, world: World, fired: Flag) -> Desk:
        """The first event that beats an order which takes decides how much of it gets through."""
        take, flight = desk.outbox.new[0], desk.flight
        raced = materialise(fired & (take.shares != 0) & ~flight.raced)
        wait, noise = world.time.since(flight.sent), Noise(world.key, desk.calls, Stream.RACE)
        won = noise.uniform(0) < self.race.probability(wait, flight.strength)
        fraction = jnp.clip(self.race.fraction(wait, flight.strength, noise.uniform(1)), 0, 1)
        through = jnp.where(
            fraction < 1, jnp.int32(jnp.float32(take.shares) * fraction), take.shares
        )
        shares = materialise(jnp.where(raced, jnp.where(won, through, 0), take.shares))
        account = desk.account._replace(
            races=desk.account.races + jnp.int32(raced),
            races_lost=desk.account.races_lost + jnp.int32(raced & (shares == 0)),
        )
        outbox = desk.outbox._replace(new=(take._replace(shares=shares), *desk.outbox.new[1:]))
        return desk._replace(
            account=account, outbox=outbox, flight=flight._replace(raced=flight.raced | raced)
        )

    def _execute(
        self, desk: Desk, params: Parameters, world: World, active: Flag
    ) -> tuple[Desk, World]:
        now, before = desk.alarm, desk.outbox.filled
        change, outbox, orders = next_change(
            desk.outbox,
            desk.orders,
            world.book,
            desk.account.position,
            self.max_position,
            desk.placed,
            active,
        )
        root = self.self_impact * root_increment(
            change.side, before, jnp.abs(change.taken), params.mes[0]
        )
        book = world.book.with_change(
            change.side, change.price, change.shares, world.reserve.queues
        )
        book, hidden = materialise(book), desk.out_of_view
        if hidden:
            hidden = hidden.pushed(desk.orders, world.book, book)
            hidden, orders, book = hidden.revealed(orders, world.book, book)
        fill = _fill(now, world, change.side, change.taken)
        desk = _booked(desk, fill, maker=False)
        desk = desk._replace(
            account=desk.account._replace(
                roots=desk.account.roots + jnp.abs(root),
                largest_quote=jnp.maximum(desk.account.largest_quote, change.shares),
            ),
            orders=orders,
            out_of_view=hidden,
            outbox=outbox,
            placed=desk.placed + jnp.int32(change.shares > 0),
            events_since_trade=jnp.where(change.taken != 0, 0, desk.events_since_trade),
            took=fill,
        )
        own = OwnTrade(change.taken, self.self_impact)
        return desk, intervene(params, world, now, book, own, root, change.shares != 0)


def _fill(time: Time, world: World, side: Int, shares: Int) -> Fill:
    book = world.book
    return Fill(time, *materialise((book.price(side), shares)), book.bid_price + book.ask_price)


def _booked(desk: Desk, fill: Fill, *, maker: bool) -> Desk:
    wake, bought, sold = desk.unseen
    return desk._replace(
        account=desk.account.fill(fill.shares, fill.price, maker=maker),
        unseen=Unseen(
            wake, bought + jnp.maximum(fill.shares, 0), sold - jnp.minimum(fill.shares, 0)
        ),
    )


def _timer(timer: Time, rang: Flag, now: Time, action: Action) -> Time:
    timer = select(rang, Time.never(), timer)
    if action.wake_in is None:
        return timer
    wait = jnp.float32(action.wake_in)
    return timer.earliest(
        now.after(jnp.where(jnp.isnan(wait), jnp.inf, jnp.maximum(wait, SHORTEST_TIMER)))
    )


def _with_alarm(desk: Desk) -> Desk:
    """A batch is due at its arrival, and no call comes before that."""
    desk = materialise(desk)
    call, arrival = desk.unseen.wake.earliest(desk.timer), desk.flight.arrival
    waits = desk.outbox.has_work(desk.orders) | arrival.is_after(call)
    return desk._replace(alarm=materialise(select(materialise(waits), arrival, call)))
