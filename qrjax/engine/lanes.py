"""Paths under a user's own `vmap` and `grad`. A *lane* is one path's place in a batch.

Left to itself, `vmap` would make one loop over all lanes, in which each waits for the busiest and
the state outgrows the cache. On a CPU it is given small blocks instead, one after another.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int32

from qrjax._host.compiled_code import has_wide_vectors
from qrjax._host.inputs.arguments import doubt
from qrjax.engine.leg import Each
from qrjax.engine.setup import Setup, has_own_parts
from qrjax.fusion import BLOCK, fewest_lanes, hinted, hints_for

T = TypeVar("T")

Chosen = Int32[Array, " block"]
"""The numbers of some lanes. Those that are `put` hold none twice."""


def block_for(setup: Setup) -> int:
    """Under a user's `jit`, which may have asked for wide vectors without our knowing."""
    return fewest_lanes(is_own=has_own_parts(setup, setup.params), is_wide=has_wide_vectors())


class Lanes(NamedTuple):
    """A batch of setups: the leaves that differ from lane to lane, and None for the others."""

    setup: Setup
    own: list[Any]

    def each(self, function: Callable[..., Any], *xs: Any) -> Any:
        """`function(setup, *xs)` for every lane."""
        shared, structure = jax.tree.flatten(self.setup)

        def lane(own: list[Any], xs: Any) -> Any:
            leaves = (x if y is None else y for x, y in zip(shared, own, strict=True))
            return function(jax.tree.unflatten(structure, leaves), *xs)

        return jax.vmap(lane)(self.own, xs)

    def run(self, function: Callable[[Setup, Each, T], T], state: T) -> T:
        return function(self.setup, self.each, state)

    def only(self, chosen: Chosen) -> "Lanes":
        return self._replace(own=taken(self.own, chosen))


def taken(tree: T, chosen: Chosen) -> T:
    return jax.tree.map(lambda x: x.at[chosen].get(mode="promise_in_bounds"), tree)


def put(tree: T, chosen: Chosen, new: T) -> T:
    def one(x: Array, rows: Array) -> Array:
        return x.at[chosen].set(rows, mode="promise_in_bounds", unique_indices=True)

    return jax.tree.map(one, tree, new)


def alone(setup: Setup) -> Each:
    return lambda function, *xs: function(setup, *xs)


def in_blocks(
    run: Callable[[Setup, Each, T], T],
    setup: Setup,
    state: T,
    run_many: Callable[[Lanes, T], T] | None = None,
) -> T:
    """`run(setup, each, state)` for one path. It may read only the structure of its `setup`.

    Under `vmap` on a CPU, a block of lanes or more go to `run_many`, or else to `run` by blocks.
    Fewer are filled up to a block if they hold a user's own code.
    """
    hints, block = hints_for(backend := jax.default_backend()), block_for(setup)

    @cache  # JAX asks several times while it batches a loop around this
    def batched(varies: tuple[bool, ...], count: int) -> Callable[[Setup, T], T]:
        def over_lanes(function: Callable[[Lanes, T], T]) -> Callable[[Setup, T], T]:
            @jax.jit
            def whole(setup: Setup, state: T) -> T:
                pairs = zip(jax.tree.leaves(setup), varies, strict=True)
                with hinted(hints):
                    return function(Lanes(setup, [x if y else None for x, y in pairs]), state)

            return whole

        def plain(lanes: Lanes, state: T) -> T:
            return lanes.run(run, state)

        def filled(lanes: Lanes, state: T) -> T:
            chosen = jnp.minimum(jnp.arange(block, dtype=jnp.int32), count - 1)
            full = plain(lanes.only(chosen), taken(state, chosen))
            return jax.tree.map(lambda x: x[:count], full)

        if backend == "cpu" and count >= block:
            # A further `vmap`, around a large one, runs its batches one after another.
            whole = over_lanes(run_many or partial(in_groups, plain, 4 * BLOCK))
            return jax.custom_batching.sequential_vmap(whole)
        if backend == "cpu" and count > 1 and has_own_parts(setup, setup.params):
            return _unless_batched(over_lanes(filled), over_lanes(plain))
        return over_lanes(plain)

    def many(count: int, has_lanes: Any, setup: Setup, state: T) -> tuple[T, Any]:
        whole = batched(tuple(jax.tree.leaves(has_lanes[0])), count)
        result = whole(setup, jax.tree.map(partial(_with_lanes, count), state, has_lanes[1]))
        return result, jax.tree.map(lambda _: True, result)

    with hinted(hints):
        one = jax.jit(lambda setup, state: run(setup, alone(setup), state))
        code = jax.make_jaxpr(one)(setup, state)
        # A rule for `vmap` cannot follow a traced value that a user's function has closed over.
        if code.effects or any(isinstance(x, jax.core.Tracer) for x in code.consts):
            return one(setup, state)
        ruled = jax.custom_batching.custom_vmap(lambda setup, state: one(setup, state))
        ruled.def_vmap(many)
        return ruled(setup, state)


def in_groups(run: Callable[[Lanes, T], T], most: int, lanes: Lanes, state: T) -> T:
    """Run groups of at most so many lanes in turn. Copies of the last lane fill the last group."""
    count = len(jax.tree.leaves(state)[0])
    if (groups := math.ceil(count / most)) == 1:
        return run(lanes, state)
    size = BLOCK * math.ceil(count / groups / BLOCK)

    def cut(x: Any) -> Any:
        spare = jnp.broadcast_to(x[-1], (groups * size - count, *x.shape[1:]))
        return jnp.concatenate([x, spare]).reshape(groups, size, *x.shape[1:])

    parts = jax.tree.map(cut, (lanes.own, state))
    results = jax.lax.map(lambda x: run(lanes._replace(own=x[0]), x[1]), parts)
    return jax.tree.map(lambda x: x.reshape(groups * size, *x.shape[2:])[:count], results)


def _unless_batched(function: Callable[..., T], otherwise: Callable[..., T]) -> Callable[..., T]:
    def rule(_: int, has_lanes: list[Any], *xs: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda x: 0 if x else None, tuple(has_lanes))
        result = jax.vmap(otherwise, axes)(*xs)
        return result, jax.tree.map(lambda _: True, result)

    ruled = jax.custom_batching.custom_vmap(lambda *xs: function(*xs))
    ruled.def_vmap(rule)
    return ruled


def _with_lanes(count: int, x: Any, has_them: bool) -> Any:
    return x if has_them else jnp.broadcast_to(x, (count, *jnp.shape(x)))


def without_derivative(inputs: T) -> T:
    """What decides a path, with a warning if it is being differentiated."""

    def cut(x: Any) -> Any:
        is_live = isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating)
        return jax.lax.stop_gradient(_watched(x)) if is_live else x

    return jax.tree.map(cut, inputs)


@jax.custom_jvp
def _watched(x: Any) -> Any:
    return x


@_watched.defjvp
def _warn(primals: Any, tangents: Any) -> Any:
    doubt(
        "A single path has no derivative: it is a chain of discrete events, so JAX is given zeros "
        "for it. The mean over paths has one. Use qrjax.objective for a P&L or a cost, or "
        "qrjax.Expectation for any statistic of a path."
    )
    return primals[0], tangents[0]
