"""Agents that run a trader and keep notes on it: their base, and the one that a trace uses."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from qrjax.engine.agent import Agent
from qrjax.engine.record import Log, Transition
from qrjax.engine.step import Order, World
from qrjax.model.book import Book, Event
from qrjax.model.influences.protocol import OwnTrade
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.pytree import pytree
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters
from qrjax.trading.account import Fill
from qrjax.trading.resting import Orders
from qrjax.trading.strategy import Quote
from qrjax.trading.trader import Desk, Trader


@pytree
class Overseer(Agent[PyTree]):
    """An agent that passes every call on to its trader.

    A subclass writes `init`, whose state is a named tuple with the trader's state as its `desk`.
    """

    trader: Trader

    @property
    def acts_often(self) -> bool:
        return self.trader.acts_often

    def padded(self) -> "Overseer":
        return dataclasses.replace(self, trader=self.trader.padded())

    def alarm(self, state: PyTree) -> Time:
        return self.trader.alarm(state.desk)

    def admit(self, state: PyTree, world: World, event: Event) -> Event:
        return self.trader.admit(state.desk, world, event)

    def filled_by(self, state: PyTree, world: World, event: Event) -> OwnTrade:
        return self.trader.filled_by(state.desk, world, event)

    def wake(self, state: PyTree, params: Parameters, world: World, awake: Flag) -> PyTree:
        return state._replace(desk=self.trader.wake(state.desk, params, world, awake))

    def act(
        self, state: PyTree, params: Parameters, world: World, awake: Flag
    ) -> tuple[PyTree, Order]:
        desk, order = self.trader.act(state.desk, params, world, awake)
        return state._replace(desk=desk), order

    def rest(self, state: PyTree) -> PyTree:
        return state._replace(desk=self.trader.rest(state.desk))

    def observe(
        self,
        state: PyTree,
        params: Parameters,
        before: World,
        after: World,
        event: Event,
        fired: Flag,
    ) -> tuple[PyTree, World]:
        desk, after = self.trader.observe(state.desk, params, before, after, event, fired)
        return state._replace(desk=desk), after


class Turn(NamedTuple):
    """What a trader saw in its turn, and what it did."""

    taken: Flag
    """Whether the step gave it a turn."""
    time: Time
    book: Book
    signal: Scalar
    call: Int
    """The number of the call to the strategy, or 0 if there was none."""
    on_timer: Flag
    sent: tuple[Quote, ...]
    """The new orders in its outbox, of which the first only takes."""
    before: Orders
    """Its resting orders before any changed in the book, in the slots that it now gives them."""
    after: Orders
    """Its resting orders after the turn, and before any market event."""
    races: Int
    """The number of its races so far."""

    @classmethod
    def of(cls, taken: Flag, before: Desk, after: Desk, world: World) -> "Turn":
        return cls(
            taken=taken,
            time=before.alarm,
            book=world.book,
            signal=world.alpha,
            call=jnp.where(after.calls > before.calls, after.calls, 0),
            on_timer=before.on_timer,
            sent=after.outbox.new,
            before=after.orders,
            after=after.orders,
            races=after.account.races,
        )


class WatcherState(NamedTuple):
    desk: Desk
    turn: Turn


@pytree
class Watcher(Overseer):
    """An overseer that remembers its trader's latest turn, for `EveryStep` to record."""

    _checkpoint_label = "watcher"

    @property
    def acts_often(self) -> bool:
        return True  # so that `wake` renews the turn in every step

    def init(self, params: Parameters, world: World) -> WatcherState:
        desk = self.trader.init(params, world)
        return WatcherState(desk, Turn.of(jnp.bool_(False), desk, desk, world))

    def wake(
        self, state: WatcherState, params: Parameters, world: World, awake: Flag
    ) -> WatcherState:
        desk = self.trader.wake(state.desk, params, world, awake)
        return WatcherState(desk, Turn.of(awake, state.desk, desk, world))

    def act(
        self, state: WatcherState, params: Parameters, world: World, awake: Flag
    ) -> tuple[WatcherState, Order]:
        desk, order = self.trader.act(state.desk, params, world, awake)
        return WatcherState(desk, state.turn._replace(after=desk.orders)), order


class WatchedStep(NamedTuple):
    """One step of a watched trader: its turn, the market's event, and what that did to it."""

    turn: Turn
    fired: Flag
    """Whether the market's event happened."""
    time: Time
    book: Book
    """The book before the step."""
    event: Event
    raced: Flag
    """Whether the event beat an order that takes."""
    through: Int
    """The signed shares of that order that got through."""
    fill: Fill
    orders: Orders
    """The resting orders as the step left them."""


@pytree
class EveryStep(Log):
    """A recorder that keeps each step of a `Watcher` in which anything happened."""

    _checkpoint_label = "steps"

    def row(self, transition: Transition) -> tuple[Flag, WatchedStep]:
        desk, turn = transition.agent
        step = WatchedStep(
            turn=turn,
            fired=transition.fired,
            time=transition.after.time,
            book=transition.before.book,
            event=transition.event,
            raced=desk.account.races > turn.races,
            through=desk.outbox.new[0].shares,
            fill=Fill.of(
                transition.after.time, transition.before.book, desk.traded, transition.fired
            ),
            orders=desk.orders,
        )
        return transition.fired | turn.taken, step
