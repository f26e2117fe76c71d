"""The agent that works a metaorder: market orders at times fixed in advance."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32
from numpy.typing import ArrayLike

from qrjax.engine.agent import Agent
from qrjax.engine.record import time_at
from qrjax.engine.step import Order, World
from qrjax.model.book import Edit
from qrjax.model.influences.feedback import root_increment
from qrjax.model.influences.protocol import OwnTrade
from qrjax.model.numerics import Flag, Int
from qrjax.model.numerics.pytree import as_array, lookup, padded, pytree
from qrjax.model.numerics.time import NEVER, Time
from qrjax.model.numerics.wide import Wide
from qrjax.model.parameters import Parameters


class ChildState(NamedTuple):
    """How far a schedule of children has come."""

    child: Int
    """The index of the child that is next, or under way."""
    filled: Int
    """The unsigned shares that this child has filled so far."""
    alarm: Time
    """The time of this child."""
    paid: Wide
    """The sum over all fills of signed shares times the price, in ticks."""


@pytree
class ChildOrders(Agent):
    """An agent that sends market orders of signed `shares` at `times`. Positive shares buy.

    A child that is larger than the best queue takes the next ones too, one a turn and all at the
    same instant, so that every share is executed. It counts as one trade in the impact state.
    """

    times: Time
    shares: Int32[Array, " children"]

    @classmethod
    def of(cls, seconds: ArrayLike, shares: ArrayLike, room: int = 0) -> "ChildOrders":
        """Make a schedule from times in seconds, which must not decrease, and signed sizes.

        It is filled up to `room` with children that never go, so that schedules of several lengths
        can run in one batch.
        """
        padding = (0, max(room - np.size(shares), 0))
        times = np.pad(np.asarray(seconds, float), padding, constant_values=2**30)
        return cls(Time.of(times), as_array(np.pad(shares, padding), np.int32))

    @property
    def acts_often(self) -> bool:
        return False

    def padded(self) -> "ChildOrders":
        seconds, nanoseconds = self.times
        never_seconds, never_nanoseconds = NEVER
        times = Time(padded(seconds, never_seconds), padded(nanoseconds, never_nanoseconds))
        return ChildOrders(times, padded(self.shares, 0))

    def init(self, params: Parameters, world: World) -> ChildState:
        zero = jnp.int32(0)
        return ChildState(
            child=zero, filled=zero, alarm=time_at(self.times, zero), paid=Wide.zero()
        )

    def alarm(self, state: ChildState) -> Time:
        return state.alarm

    def act(
        self, state: ChildState, params: Parameters, world: World, awake: Flag
    ) -> tuple[ChildState, Order]:
        shares = lookup(self.shares, jnp.minimum(state.child, len(self.shares) - 1))
        side = jnp.where(shares > 0, jnp.int32(1), -1)
        wanted = jnp.abs(shares)
        queue = world.book.queues(side)[0]
        price = world.book.price(side)
        size = jnp.where(awake, jnp.minimum(wanted - state.filled, queue), 0)
        order = Order(
            arrives=awake,
            time=state.alarm,
            edit=Edit.at(world.book, side, price, -size),
            own=OwnTrade(side * size, jnp.float32(1)),
            root=root_increment(side, state.filled, size, params.mes[0]),
        )

        filled = state.filled + size
        paid = state.paid.add_product(side * size, price)
        is_complete = awake & (filled == wanted)
        child = state.child + jnp.int32(is_complete)
        state = ChildState(
            child=child,
            filled=jnp.where(is_complete, 0, filled),
            alarm=time_at(self.times, child),
            paid=paid,
        )
        return state, order
