"""What the loop asks of anyone who sends orders: a metaorder, a strategy, or nobody."""

from typing import Generic, TypeVar

import jax.numpy as jnp

from qrjax.engine.step import Order, World
from qrjax.model.book import Event
from qrjax.model.influences.protocol import OwnTrade
from qrjax.model.numerics import Flag
from qrjax.model.numerics.pytree import pytree
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters

State = TypeVar("State")


@pytree
class Agent(Generic[State]):
    """A pytree of parameters that keeps a `State` on each path, and may change the book.

    This base does nothing, at no cost, and others override what they need. A step calls `wake` and
    `act`, or else `rest`, and then `admit`, `filled_by` and `observe`. It does so on every path, so
    each method must leave things as they are where its flag is false.
    """

    @property
    def acts_often(self) -> bool:
        """Whether most steps give it a turn, so that a branch around the turn would not pay."""
        return True

    def padded(self) -> "Agent[State]":
        """The same agent in a shape that others share, so that they share compiled code."""
        return self

    def init(self, params: Parameters, world: World) -> State | tuple[()]:
        """Return the state at the start of a path. An agent without one keeps an empty tuple."""
        return ()

    def alarm(self, state: State) -> Time:
        """When it next wants to act. The market runs no further until it has."""
        return Time.never()

    def is_done(self, state: State) -> Flag:
        """Whether the path is over before its horizon. The alarm must then hold the market."""
        return jnp.bool_(False)

    def wake(self, state: State, params: Parameters, world: World, awake: Flag) -> State:
        """Decide what to do, at the time of the alarm."""
        return state

    def act(
        self, state: State, params: Parameters, world: World, awake: Flag
    ) -> tuple[State, Order | None]:
        """Make one change to the book, at the time of the alarm.

        An agent that leaves its alarm as it is gets another turn at the same instant.
        """
        return state, None

    def rest(self, state: State) -> State:
        """Stand in for `wake` and `act` in a step in which it has no turn."""
        return state

    def admit(self, state: State, world: World, event: Event) -> Event:
        """Cut a market event down to what it may do to the agent's resting orders."""
        return event

    def filled_by(self, state: State, world: World, event: Event) -> OwnTrade:
        """Return what a market event fills of the agent's resting orders."""
        return OwnTrade.none()

    def observe(
        self,
        state: State,
        params: Parameters,
        before: World,
        after: World,
        event: Event,
        fired: Flag,
    ) -> tuple[State, World]:
        """See what the step did, and amend the world, before the next event is drawn."""
        return state, after
