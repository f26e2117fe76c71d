"""The market order with which an episode ends, for whatever its agent has left to trade.

It takes one queue after another, and meets the same hidden queues as it would in the engine's step.
Nothing follows it, so only its cost is worked out, which is far less to compile than the step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qrjax.engine.step import World
from qrjax.model.book import Int, Queues, reindex
from qrjax.model.events import ASK, BID
from qrjax.model.influences.protocol import Scalar
from qrjax.model.parameters import Parameters
from qrjax.trading.desk.resting import Orders, own_shares


class _Sweep(NamedTuple):
    left: Int
    """Shares still to take."""
    price: Int
    """Of the first of `queues`, in ticks beyond the best price at the start."""
    queues: Queues
    depletions: Int
    paid: Scalar
    """Beyond the best price, in ticks times shares."""


def sweep_cost(params: Parameters, world: World, own: Orders, shares: Int) -> Scalar:
    """What a market order of signed `shares` pays beyond the mid, in ticks times shares.

    It does not trade with the sender's `own` resting orders.
    """
    side = jnp.where(shares > 0, jnp.int32(ASK), BID)
    best = world.book.price(side)
    others = tuple(
        queue - own_shares(own, side, best + side * level)
        for level, queue in enumerate(world.book.queues(side))
    )
    zero = jnp.int32(0)

    def take_a_queue(sweep: _Sweep) -> _Sweep:
        taken = jnp.minimum(sweep.left, sweep.queues[0])
        hidden = params.sized(params.queues.draw(world.key, sweep.depletions), world.time)
        emptied = (zero, *sweep.queues[1:])
        price, queues = reindex(ASK, sweep.price, emptied, zero, zero, hidden)
        return _Sweep(
            left=sweep.left - taken,
            price=price,
            queues=queues,
            depletions=sweep.depletions + 1,
            paid=sweep.paid + jnp.float32(taken) * jnp.float32(sweep.price),
        )

    size = jnp.abs(shares)
    start = _Sweep(size, zero, others, world.depletions, jnp.float32(0))
    end = jax.lax.while_loop(lambda sweep: sweep.left > 0, take_a_queue, start)
    return end.paid + jnp.float32(size) * jnp.float32(world.book.spread) / 2
