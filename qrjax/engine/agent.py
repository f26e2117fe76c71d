"""What the loop asks of anyone who sends orders: a metaorder, a strategy, or nobody."""

from typing import Any

import jax.numpy as jnp

from qrjax.engine.step import Flag, Order, World
from qrjax.model.book import Event
from qrjax.model.influences.protocol import OwnTrade
from qrjax.model.numerics.pytree import pytree
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters


@pytree
class Agent:
    """An agent that does nothing, at no cost. Others override what they need.

    Every method runs at every step on every path, so each must leave things as they are where its
    flag is false.
    """

    @property
    def acts_often(self) -> bool:
        """Whether most steps give it a turn, so that a branch around that would not pay."""
        return True

    def padded(self) -> "Agent":
        """The same in a shape that others share, so that they share compiled code."""
        return self

    def init(self, params: Parameters, world: World) -> Any:
        return ()

    def alarm(self, state: Any) -> Time:
        """When it next wants to act. The market runs no further until it has."""
        return Time.never()

    def is_done(self, state: Any) -> Flag:
        """Whether the path is over before its horizon. The alarm must then hold the market."""
        return jnp.bool_(False)

    def admit(self, state: Any, world: World, event: Event) -> Event:
        """Cut a market event down to what it may do to the agent's resting orders."""
        return event

    def filled_by(self, state: Any, world: World, event: Event) -> OwnTrade:
        """What a market event fills of those orders."""
        return OwnTrade.none()

    def wake(self, state: Any, params: Parameters, world: World, awake: Flag) -> Any:
        """Make up its mind, at the time of the alarm."""
        return state

    def act(
        self, state: Any, params: Parameters, world: World, awake: Flag
    ) -> tuple[Any, Order | None]:
        """Make one change to the book, at the time of the alarm.

        An agent that leaves its alarm as it is gets another turn at the same instant.
        """
        return state, None

    def rest(self, state: Any) -> Any:
        """Stand in for `wake` and `act` in a step in which it has no turn."""
        return state

    def observe(
        self, state: Any, params: Parameters, before: World, after: World, event: Event, fired: Flag
    ) -> tuple[Any, World]:
        """See what the step did, before the next event is drawn."""
        return state, after
