"""The log of a trader's fills."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from qrjax.engine.record import Log, Transition
from qrjax.engine.step import Flag
from qrjax.model.pytree import pytree


@pytree
class EveryFill(Log):
    """Keeps each `Fill`, with whether it was passive. Orders filled by one trade are one fill."""

    rows_per_step: ClassVar[int] = 2

    def row(self, transition: Transition) -> tuple[Flag, Any]:
        desk = transition.agent
        fills = jax.tree.map(lambda *pair: jnp.stack(pair), desk.took, desk.made)
        is_new = jnp.stack([transition.after_turn, transition.fired])
        return is_new & (fills.shares != 0), (fills, jnp.array([False, True]))
