"""One strategy that is every built-in execution algorithm, so that all share compiled code."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Float

from qrjax.model.numerics import Int, Scalar
from qrjax.model.numerics.pytree import lookup
from qrjax.trading.strategy import Action, Quote, Strategy, View

SLICES = 120
"""A plan is linear within each of so many equal parts of the order's duration."""


class WorkedOrder(Strategy):
    """Trade signed `shares` along a plan, or along the market's volume.

    At each wake it crosses the spread for as much as it is behind by more than `slack`, and may
    rest an order at the best quote. From the `deadline` on it crosses for all that is left.
    """

    shares: int
    duration: float
    deadline: float
    interval: float
    """Seconds between wakes."""
    plan: Float[Any, " slices+1"]
    """The share of the order that is due, from 0 at the start to 1 after `duration`."""
    per_volume: float = 0.0
    """If above zero, each share that the market trades stands for this much of the plan."""
    paced: bool = True
    """Whether the rest of the order is spread over the rest of the plan, whatever the volume."""
    least: int = 1
    """The smallest market order before the deadline."""
    shown: int = 0
    slack: float = 0.0
    """How far it may be ahead of the plan or behind it, as a share of the order."""

    slots: ClassVar[int] = 1
    wakes_on_events: ClassVar[bool] = False
    default_latency: ClassVar[float | None] = 0.0

    def update(self, state: Any, view: View) -> tuple[Any, Action]:
        side, total = jnp.sign(self.shares), jnp.abs(self.shares)
        done, due = side * view.position, self._due(view)

        def short_of(share: Scalar) -> Int:
            return jnp.clip(jnp.int32(jnp.rint(share * jnp.float32(total))), done, total) - done

        # The slack narrows toward the end, or the deadline would find all of it still to do.
        take = short_of(due - jnp.minimum(self.slack, 1 - due))
        take = jnp.where(take >= jnp.minimum(self.least, total - done), take, 0)
        is_last = view.time + 1.5 * self.interval > self.deadline
        take = jnp.where(is_last, total - done, take)
        rest = jnp.clip(short_of(due + self.slack) - take, 0, self.shown)
        quote = Quote(view.book.price(-side), side * rest)
        return state, Action(take=side * take, quotes=(quote,), wake_in=self.interval)

    def _due(self, view: View) -> Scalar:
        """The share of the order that should be done by the next wake."""
        now, soon = self._planned(view.time), self._planned(view.time + self.interval)
        past = jnp.where(self.per_volume > 0, self.per_volume * view.market.volume, now)
        return jnp.where(self.paced, (past + soon - now) / jnp.maximum(past + 1 - now, 1e-9), past)

    def _planned(self, time: Scalar) -> Scalar:
        position = jnp.minimum(time / self.duration, 1) * SLICES
        index = jnp.minimum(jnp.int32(position), SLICES - 1)
        low, high = lookup(self.plan, index), lookup(self.plan, index + 1)
        return low + (position - jnp.float32(index)) * (high - low)
