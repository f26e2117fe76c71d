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


class Execution(NamedTuple):
    """The child under way, the shares it has filled, its time, and Σ signed shares · price."""

    child: Int
    filled: Int
    alarm: Time
    paid: Wide


@pytree
class ChildOrders(Agent):
    """Child orders of signed `shares` (positive buys) at `times`.

    A child that is larger than the best queue takes the next ones too, one a turn and all at the
    same instant, so that every share is executed. It counts as one trade in the impact state.
    """

    times: Time
    shares: Int32[Array, " children"]

    @classmethod
    def of(cls, seconds: ArrayLike, shares: ArrayLike, room: int = 0) -> "ChildOrders":
        """A schedule from times, which must not decrease, and signed sizes.

        It is filled up to `room` with children that never go.
        """
        spare = (0, max(room - np.size(shares), 0))
        times = np.pad(np.asarray(seconds, float), spare, constant_values=2**30)
        return cls(Time.of(times), as_array(np.pad(shares, spare), np.int32))

    @property
    def acts_often(self) -> bool:
        return False

    def padded(self) -> "ChildOrders":
        return ChildOrders(Time(*map(padded, self.times, NEVER)), padded(self.shares, 0))

    def init(self, params: Parameters, world: World) -> Execution:
        zero = jnp.int32(0)
        return Execution(zero, zero, time_at(self.times, zero), Wide.zero())

    def alarm(self, state: Execution) -> Time:
        return state.alarm

    def act(
        self, state: Execution, params: Parameters, world: World, awake: Flag
    ) -> tuple[Execution, Order]:
        shares = lookup(self.shares, jnp.minimum(state.child, len(self.shares) - 1))
        side, wanted = jnp.where(shares > 0, jnp.int32(1), -1), jnp.abs(shares)
        queue, price = world.book.queues(side)[0], world.book.price(side)
        size = jnp.where(awake, jnp.minimum(wanted - state.filled, queue), 0)
        order = Order(
            arrives=awake,
            time=state.alarm,
            edit=Edit.at(world.book, side, price, -size),
            own=OwnTrade(side * size, jnp.float32(1)),
            root=root_increment(side, state.filled, size, params.mes[0]),
        )
        filled, paid = state.filled + size, state.paid.add_product(side * size, price)
        complete = awake & (filled == wanted)
        child = state.child + jnp.int32(complete)
        state = Execution(child, jnp.where(complete, 0, filled), time_at(self.times, child), paid)
        return state, order
