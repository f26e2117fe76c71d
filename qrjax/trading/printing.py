"""Strategies that print.

Paths step together, so `update` is worked out at every step and dropped where the strategy sleeps.
A `jax.debug.print` in it would show all of those. Such a strategy is really skipped instead.
"""

from typing import Any

import jax
import jax.numpy as jnp

from qrjax.engine.step import Flag
from qrjax.trading.strategy import Action, Strategy, View


def prints(strategy: Strategy, state: Any, view: View) -> bool:
    return bool(jax.make_jaxpr(lambda *xs: _update(*xs))(strategy, state, view).effects)


def update_if(awake: Flag, strategy: Strategy, state: Any, view: View) -> tuple[Any, Action]:
    """What `update` returns. Where the strategy is not `awake`, the result means nothing."""
    if not prints(strategy, state, view):
        return strategy.update(state, view)

    @jax.custom_batching.sequential_vmap
    def one_path(awake: Flag, *arguments: Any) -> tuple[Any, Action]:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(_update, *arguments))
        return jax.lax.cond(awake, lambda: _update(*arguments), lambda: nothing)

    return one_path(awake, strategy, state, view)


def _update(strategy: Strategy, state: Any, view: View) -> tuple[Any, Action]:
    return strategy.update(state, view)
