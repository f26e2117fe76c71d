"""Call a strategy no more dearly than its code needs.

Paths step together, so `update` is worked out at every step and dropped where the strategy sleeps.
A `jax.debug.print` in it would show all of those. Such a strategy is really skipped instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from qrjax.engine.step import Flag
from qrjax.trading.desk.tape import Trades
from qrjax.trading.strategy import Action, Strategy, View


def reads_trades(strategy: Strategy, state: Any, view: View) -> bool:
    """Whether it reads more of `view.market` than the volume, which the world keeps anyway."""

    def update(*trades: Any) -> tuple[Any, Action]:
        return strategy.update(state, view._replace(market=Trades(view.market.volume, *trades)))

    return _reads(update, *view.market[1:])


def reads_signal(strategy: Strategy, state: Any, view: View) -> bool:
    return _reads(lambda signal: strategy.update(state, view._replace(signal=signal)), view.signal)


def _reads(function: Callable[..., Any], *arguments: Any) -> bool:
    code = jax.make_jaxpr(function)(*arguments).jaxpr
    read = [*code.outvars, *(x for equation in code.eqns for x in equation.invars)]
    return any(x is y for x in code.invars for y in read)


def update_if(awake: Flag, strategy: Strategy, state: Any, view: View) -> tuple[Any, Action]:
    """What `update` returns. Where the strategy is not `awake`, the result means nothing."""
    if not jax.make_jaxpr(lambda: _update(strategy, state, view))().effects:
        return strategy.update(state, view)

    @jax.custom_batching.sequential_vmap
    def one_path(awake: Flag, *arguments: Any) -> tuple[Any, Action]:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(_update, *arguments))
        return jax.lax.cond(awake, lambda: _update(*arguments), lambda: nothing)

    return one_path(awake, strategy, state, view)


def _update(strategy: Strategy, state: Any, view: View) -> tuple[Any, Action]:
    return strategy.update(state, view)
