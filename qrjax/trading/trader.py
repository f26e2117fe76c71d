"""The agent that runs a strategy: it wakes it, carries its orders to the market, keeps its books.

One batch of orders is in flight at a time. The strategy sleeps until the batch has arrived, and is
woken then if it missed an event or its timer.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import PyTree

from qrjax.engine.agent import Agent
from qrjax.engine.step import Order, World
from qrjax.kernel.branches import when
from qrjax.model.book import Book, Edit, Event
from qrjax.model.influences.feedback import root_increment
from qrjax.model.influences.protocol import OwnTrade
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.elementary import quick_exp
from qrjax.model.numerics.pytree import cast_like, pytree, select, strong, with_floats
from qrjax.model.numerics.random import Bits, Noise, Stream
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide
from qrjax.model.parameters import Parameters
from qrjax.trading import resting
from qrjax.trading.account import Fill, Tape, TradingAccount
from qrjax.trading.outbox import Outbox, in_wanted_slots, next_change
from qrjax.trading.races import Race, run_race
from qrjax.trading.resting import Orders, OutOfView, Resting
from qrjax.trading.strategy import Action, Quote, Strategy, Trades, View

SHORTEST_TIMER = 1e-3


class VisibleMarket(Protocol):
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
    """What a trader reads of a market's `Parameters` for that."""

    @property
    def mes(self) -> tuple[Int, ...]: ...


class Flight(NamedTuple):
    """The journey of the latest batch of orders."""

    sent: Time
    arrival: Time
    strength: Scalar
    """How strong the cue behind the order that takes was."""
    raced: Flag
    """Whether a market event has already beaten that order."""


class Unseen(NamedTuple):
    """What has happened since the strategy's last call."""

    wake: Time
    """When an event asked for the next call, or never if none has."""
    bought: Int
    sold: Int
    events: Int | None
    """The number of market events, which is kept only for a strategy with `events_a_wake`."""

    def fill(self, shares: Int) -> "Unseen":
        return self._replace(
            bought=self.bought + jnp.maximum(shares, 0), sold=self.sold - jnp.minimum(shares, 0)
        )


class Desk(NamedTuple):
    """A trader's state."""

    state: PyTree
    """The strategy's own state."""
    account: TradingAccount
    orders: Orders
    """The resting order in each slot."""
    out_of_view: OutOfView | None
    """What those orders have pushed out of view. It is None without slots, and in a `Crowd`."""
    outbox: Outbox
    flight: Flight
    unseen: Unseen
    timer: Time
    """When the strategy's timer rings, or never if it is not set."""
    alarm: Time
    """When the trader next does anything. `with_alarm` works it out from the fields above."""
    calls: Int
    """The number of calls to the strategy so far, which is the counter of its random numbers."""
    placed: Int
    """The number that the next resting order gets."""
    events_since_trade: Int
    traded: Int
    """The signed shares traded in the latest step."""
    tape: Tape | None
    """The others' trades, which are kept only if something reads them."""

    @property
    def has_work(self) -> Flag:
        """Whether orders are on their way, or have arrived and are not all executed."""
        return self.outbox.has_work(self.orders)

    @property
    def on_timer(self) -> Flag:
        """Whether the timer has rung by the time of the alarm."""
        return ~self.timer.is_after(self.alarm)


def with_alarm(desk: Desk) -> Desk:
    """Set the alarm to the arrival of the batch in flight, or else to the strategy's next call."""
    next_call = desk.unseen.wake.earliest(desk.timer)
    waits_for_arrival = desk.has_work | desk.flight.arrival.is_after(next_call)
    return desk._replace(alarm=select(waits_for_arrival, desk.flight.arrival, next_call))


class Decision(NamedTuple):
    """What comes of one call to a strategy."""

    state: PyTree
    """The strategy's next state."""
    outbox: Outbox
    """The orders that it sends."""
    orders: Orders | None
    """Its resting orders in their new slots, or None if none can have changed its slot."""
    strength: Scalar
    """How strong the cue behind the order that takes is."""
    timer: Time
    """When its timer rings next."""


@pytree
class Trader(Agent[Desk]):
    """A strategy at a venue, as an agent of the engine. `Venue.trader` makes one."""

    strategy: Strategy
    race: Race
    latency: Scalar
    """The median of a log-normal latency, in seconds."""
    latency_spread: Scalar
    """The standard deviation of that latency's log."""
    self_impact: Scalar
    """The weight of its trades in the market's impact, which is 1 or 0."""
    max_position: Int

    # These three only turn the P&L that the strategy sees into currency.
    tick_value: ArrayLike = 1.0
    maker_fee: ArrayLike = 0.0
    taker_fee: ArrayLike = 0.0

    _checkpoint_ignores = ("tick_value", "maker_fee", "taker_fee")

    @property
    def acts_often(self) -> bool:
        return self.strategy.wakes_on_events

    def padded(self) -> "Trader":
        return dataclasses.replace(self, strategy=with_floats(self.strategy))

    def init(self, params: HasSizes, world: VisibleMarket) -> Desk:
        zero = jnp.int32(0)
        now = world.time
        slots = self.strategy.slots
        desk = Desk(
            state=strong(self.strategy.init()),
            account=TradingAccount.open(world.book),
            orders=(Resting.free(),) * slots,
            out_of_view=OutOfView.nothing() if slots else None,
            outbox=Outbox.empty(slots),
            flight=Flight(sent=now, arrival=now, strength=jnp.float32(0), raced=jnp.bool_(False)),
            unseen=self._nothing_unseen(wake=now),
            timer=Time.never(),
            alarm=now,
            calls=zero,
            placed=zero,
            events_since_trade=zero,
            traded=zero,
            tape=Tape.blank(world.book),
        )
        return desk if self.keeps_tape(desk, params, world) else desk._replace(tape=None)

    def keeps_tape(self, desk: Desk, params: HasSizes, world: VisibleMarket) -> bool:
        """Return whether the others' trades must be totalled, which slows every step a little."""
        return _reads_tape(self.strategy, desk.state, self.view(desk, params, world))

    def alarm(self, state: Desk) -> Time:
        return state.alarm

    def rest(self, state: Desk) -> Desk:
        return state._replace(traded=jnp.int32(0))

    def admit(self, state: Desk, world: World, event: Event) -> Event:
        if not state.orders:
            return event
        return resting.limit_cancel(state.orders, world.book, event)

    def filled_by(self, state: Desk, world: World, event: Event) -> OwnTrade:
        filled = resting.filled_shares(state.orders, world.book, event)
        return OwnTrade(-event.side * filled, self.self_impact)

    def view(self, desk: Desk, params: HasSizes, world: VisibleMarket) -> View:
        """Return what the strategy sees if it is called at the desk's alarm."""
        account = desk.account
        pnl = account.pnl(world.book)
        fees = self.maker_fee * account.made.to_float() + self.taker_fee * account.taken.to_float()
        tape = Tape.blank(world.book) if desk.tape is None else desk.tape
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
            on_timer=desk.on_timer,
            mes=params.mes[0],
            noise=Noise(world.key, desk.calls, Stream.STRATEGY),
            market=tape.trades(world.volume),
            net_pnl=jnp.float32(self.tick_value * pnl - fees),
        )

    def decide(self, desk: Desk, view: View, awake: Flag) -> Decision:
        """Ask the strategy what to do. Where it is not `awake`, the answer means nothing."""
        return call_strategy(self.strategy, desk, view, awake)

    def wake(self, state: Desk, params: HasSizes, world: VisibleMarket, awake: Flag) -> Desk:
        """Call the strategy and send its orders, unless the alarm is for a batch's arrival."""
        now = state.alarm
        awake &= ~state.has_work
        decision = self.decide(state, self.view(state, params, world), awake)
        outbox = decision.outbox
        orders = decision.orders or state.orders

        noise = Noise(world.key, state.calls, Stream.LATENCY)
        delay = self.latency * quick_exp(self.latency_spread * noise.normal())
        flight = Flight(
            sent=now,
            arrival=select(outbox.has_work(orders), now.after(jnp.float32(delay)), now),
            strength=decision.strength,
            raced=jnp.bool_(False),
        )
        decided = state._replace(
            state=decision.state,
            account=state.account.count_sent(outbox.new),
            orders=orders,
            outbox=outbox,
            flight=flight,
            unseen=self._nothing_unseen(wake=Time.never()),
            timer=decision.timer,
            calls=state.calls + 1,
            tape=None if state.tape is None else state.tape.mark_seen(),
        )
        return with_alarm(select(awake, decided, state))

    def act(
        self, state: Desk, params: Parameters, world: World, awake: Flag, rivals: Orders = ()
    ) -> tuple[Desk, Order]:
        """Make the next change of the batch that has arrived. `rivals` rest in the same book."""
        change, outbox, orders = next_change(
            state.outbox,
            state.orders,
            world.book,
            position=state.account.position,
            max_position=self.max_position,
            number=state.placed,
            active=awake,
            rivals=rivals,
        )
        edit = Edit.at(world.book, change.side, change.price, change.shares)
        root = self.self_impact * root_increment(
            change.side, state.outbox.filled, jnp.abs(change.taken), params.mes[0]
        )
        order = Order(
            arrives=change.shares != 0,
            time=state.alarm,
            edit=edit,
            own=OwnTrade(change.taken, self.self_impact),
            root=root,
        )

        out_of_view = state.out_of_view
        if out_of_view is not None:
            out_of_view = out_of_view.push(orders, world.book, edit)
        account = state.account._replace(
            roots=state.account.roots + jnp.abs(root),
            largest_quote=jnp.maximum(state.account.largest_quote, change.shares),
        )
        desk = state._replace(
            account=account,
            orders=orders,
            out_of_view=out_of_view,
            outbox=outbox,
            placed=state.placed + jnp.int32(change.shares > 0),
            events_since_trade=jnp.where(change.taken != 0, 0, state.events_since_trade),
            traded=change.taken,
        )
        return desk, order

    def observe(
        self,
        state: Desk,
        params: Parameters,
        before: World,
        after: World,
        event: Event,
        fired: Flag,
    ) -> tuple[Desk, World]:
        if state.out_of_view is not None:
            met = resting.meet_step(state.orders, state.out_of_view, before, after, event, fired)
            traded = state.traded - event.side * met.filled
            state = state._replace(orders=met.orders, out_of_view=met.out_of_view, traded=traded)
            after = met.world
        return self.book_step(state, before, after, event, fired), after

    def book_step(self, desk: Desk, before: World, after: World, event: Event, fired: Flag) -> Desk:
        """Enter a step in the trader's books, once its resting orders have met that step."""
        desk = self._settle_race(desk, after, fired)
        fill = Fill.of(after.time, before.book, desk.traded, fired)
        passive = fired if desk.orders else False  # a constant keeps that case out of the code

        def book_fill() -> TradingAccount:
            return desk.account.fill(fill.shares, fill.price, passive)

        booked = desk._replace(
            account=when(fill.shares != 0, book_fill, desk.account),
            unseen=self.count_event(desk.unseen.fill(fill.shares), fired, after.time),
            events_since_trade=desk.events_since_trade + jnp.int32(fired),
            tape=None if desk.tape is None else desk.tape.after(before.book, event),
        )
        return with_alarm(booked)

    def count_event(self, unseen: Unseen, fired: Flag | bool, time: Time) -> Unseen:
        """Note a market event, if it `fired`, and ask for a call if the strategy wakes on it."""
        if self.strategy.wakes_on_events:
            return unseen._replace(wake=select(fired, time, unseen.wake))
        if unseen.events is None or self.strategy.events_a_wake is None:
            return unseen
        events = unseen.events + jnp.int32(fired)
        is_due = fired & (events >= self.strategy.events_a_wake)
        return unseen._replace(wake=select(is_due, time, unseen.wake), events=events)

    def _nothing_unseen(self, wake: Time) -> Unseen:
        zero = jnp.int32(0)
        events = zero if self.strategy.events_a_wake else None
        return Unseen(wake=wake, bought=zero, sold=zero, events=events)

    def _settle_race(self, desk: Desk, world: World, fired: Flag) -> Desk:
        """Let the first event that beats an order which takes decide how much gets through."""
        take, *quotes = desk.outbox.new
        flight = desk.flight
        is_beaten = fired & (take.shares != 0) & ~flight.raced

        def race() -> Int:
            wait = world.time.since(flight.sent)
            noise = Noise(world.key, desk.calls, Stream.RACE)
            return run_race(self.race, take.shares, wait, flight.strength, noise)

        # `when` may run the race for a path that is not in one, so its result is chosen again.
        shares = jnp.where(is_beaten, when(is_beaten, race, take.shares), take.shares)
        account = desk.account._replace(
            races=desk.account.races + jnp.int32(is_beaten),
            races_lost=desk.account.races_lost + jnp.int32(is_beaten & (shares == 0)),
        )
        return desk._replace(
            account=account,
            outbox=desk.outbox._replace(new=(Quote(take.price, shares), *quotes)),
            flight=flight._replace(raced=flight.raced | is_beaten),
        )


def call_strategy(strategy: Strategy, desk: Desk, view: View, awake: Flag) -> Decision:
    """Call a strategy at the desk's alarm. Where it is not `awake`, the result means nothing."""
    state, action = _update_where(awake, strategy, desk.state, view)

    timer = select(view.on_timer, Time.never(), desk.timer)
    if action.wake_in is not None:
        wait = jnp.float32(action.wake_in)
        wait = jnp.where(jnp.isnan(wait), jnp.inf, jnp.maximum(wait, SHORTEST_TIMER))
        timer = timer.earliest(desk.alarm.after(wait))
    strength = jnp.abs(view.signal) if action.strength is None else action.strength
    orders = None
    if action.quotes is not None and len(desk.orders) > 1:
        orders = in_wanted_slots(desk.orders, action.quotes)
    return Decision(
        state=cast_like(state, desk.state),
        outbox=Outbox.of(action, orders or desk.orders),
        orders=orders,
        strength=jnp.float32(strength),
        timer=timer,
    )


def _update_where(
    awake: Flag, strategy: Strategy, state: PyTree, view: View
) -> tuple[PyTree, Action]:
    """Return what `update` does, with its side effects only where the strategy is `awake`.

    Paths step together, so `update` is worked out at every step and dropped where the strategy
    sleeps. A `jax.debug.print` in it would show all of those calls. Such a strategy is really
    skipped instead, one path at a time.
    """

    def update(strategy: Strategy, state: PyTree, view: View) -> tuple[PyTree, Action]:
        return strategy.update(state, view)

    has_effects = jax.make_jaxpr(lambda: update(strategy, state, view))().effects
    if not has_effects:
        return update(strategy, state, view)

    @jax.custom_batching.sequential_vmap
    def one_path(awake: Flag, *arguments: PyTree) -> tuple[PyTree, Action]:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(update, *arguments))
        return jax.lax.cond(awake, lambda: update(*arguments), lambda: nothing)

    return one_path(awake, strategy, state, view)


def reads_signal(strategy: Strategy, state: PyTree, view: View) -> bool:
    """Return whether a strategy reads `view.signal`."""

    def update(signal: Scalar) -> tuple[PyTree, Action]:
        return strategy.update(state, view._replace(signal=signal))

    return _reads_argument(update, view.signal)


def _reads_tape(strategy: Strategy, state: PyTree, view: View) -> bool:
    """Return whether a strategy reads more of `view.market` than the volume."""

    def update(trades: Trades) -> tuple[PyTree, Action]:
        trades = trades._replace(volume=view.market.volume)
        return strategy.update(state, view._replace(market=trades))

    return _reads_argument(update, view.market)


def _reads_argument(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Return whether the traced code of a function uses any leaf of its argument."""
    code = jax.make_jaxpr(function)(argument).jaxpr
    used = {id(variable) for variable in code.outvars}
    for equation in code.eqns:
        used.update(id(variable) for variable in equation.invars)
    return any(id(variable) in used for variable in code.invars)
