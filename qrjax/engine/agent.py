"""What the loop asks of anyone who sends orders: a metaorder, a strategy, or nobody."""

from typing import Any

import jax.numpy as jnp

from qrjax.engine.step import Flag, World
from qrjax.model.book import Event
from qrjax.model.influence import OwnTrade
from qrjax.model.parameters import Parameters
from qrjax.model.pytree import pytree
from qrjax.model.time import Time


@pytree
class Agent:
    """An agent that does nothing, at no cost. Others override what they need.

    Every method runs at every step on every path, so each must leave things as they are where its
    flag is false.
    """

    @property
    def acts_often(self) -> bool:
        """Whether it should get a turn after every step. This is a matter of speed alone."""
        return False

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

    def observe(
        self, state: Any, params: Parameters, before: World, after: World, event: Event, fired: Flag
    ) -> tuple[Any, World]:
        """See a market event, before the next one is drawn."""
        return state, after

    def act(self, state: Any, params: Parameters, world: World, awake: Flag) -> tuple[Any, World]:
        """Take a turn at the time of the alarm.

        A turn may empty one best queue, and only if the world `has_reserve`. An agent that leaves
        its alarm as it is gets another turn at the same instant.
        """
        return state, world
