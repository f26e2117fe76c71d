"""Run a loop from inside a user's own `jit`, `vmap` and `scan`.

JAX sees a callback for one path. Under `vmap` it is called once, with the buffers of all paths, and
runs the kernel on them with a thread on each core. The kernel calls no JAX, so it cannot deadlock.
"""

import math
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, Bool

from qrjax._host.workers import available_cores
from qrjax.kernel import plain
from qrjax.kernel.arguments import Argument, Arguments
from qrjax.kernel.backends import takes_kernel
from qrjax.kernel.compiled import Kernel, lanes_for
from qrjax.kernel.loop import Log, Loop, Stepped
from qrjax.kernel.rows import Rows, packed, unpacked, words_of


def run_out(
    loop: Loop,
    arguments: Any,
    row: Rows,
    rooms: Sequence[int] = (),
    *,
    where: Bool[Array, ""] | bool = True,
    backend: str | None = None,
) -> tuple[Rows, tuple[Log, ...]]:
    """One path's row once it has ended, and its logs. Unless `where` holds, it stays as it is.

    It has no derivative.
    """
    if not takes_kernel(loop, backend, jax.default_backend()):
        state = unpacked(row, loop.state)
        finished = plain.run_out(loop, arguments, state, rooms, has_ended=~jnp.bool_(where))
        return packed(finished.state, xp=jnp), finished.logs

    loop, leaves = _without_tracers(loop, jax.tree.leaves(arguments))
    logs = tuple(
        Log(_shape((room, words_of(like)), np.uint32), _shape((), np.int32))
        for room, like in zip(rooms, loop.traced.rows, strict=True)
    )
    call = buffer_callback(
        _Host(loop, leaves), (_shape(row.shape, np.uint32), logs), vmap_method="expand_dims"
    )
    pairs = zip(leaves, jax.tree.leaves(loop.arguments), strict=True)
    traced = [jnp.asarray(x, like.dtype) for x, like in pairs if _is_traced(x)]
    return call(*jax.lax.stop_gradient((row, jnp.bool_(where), traced)))


def _shape(shape: tuple[int, ...], dtype: Any) -> Any:
    return jax.ShapeDtypeStruct(shape, dtype)


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _without_tracers(loop: Loop, leaves: list[Any]) -> tuple[Loop, list[Any]]:
    """A user's function may have closed over a traced value. That then becomes an argument."""
    jaxpr = loop.traced.jaxpr
    closed = [x for x in jaxpr.consts if _is_traced(x)]
    if not closed:
        return loop, leaves

    def step(arguments: tuple[list[Any], list[Any]], state: Any) -> Stepped:
        leaves, given = arguments
        values = iter(given)
        consts = [next(values) if _is_traced(x) else x for x in jaxpr.consts]
        return plain.stepped(loop, leaves, state, consts)

    return Loop(step, (leaves, closed), loop.state), [*leaves, *closed]


class _Host:
    """The callback. It holds the arguments that are constants, so that XLA need not pass them."""

    def __init__(self, loop: Loop, leaves: list[Any]) -> None:
        self._loop = loop
        likes = jax.tree.leaves(loop.arguments)
        self._traced = {i: likes[i] for i, x in enumerate(leaves) if _is_traced(x)}
        constants = [
            Argument(np.asarray(0 if _is_traced(x) else x, like.dtype))
            for x, like in zip(leaves, likes, strict=True)
        ]
        self._constants = Arguments.of(constants, 1)
        self._kernels: dict[tuple[tuple[bool, ...], int], Kernel] = {}

    def __call__(self, context: Any, results: Any, row: Any, where: Any, traced: list[Any]) -> None:
        rows, logs = jax.tree.map(np.asarray, results)
        batch = rows.shape[:-1]
        paths = math.prod(batch)
        rows[...] = np.asarray(row)
        for buffer in jax.tree.leaves(logs):
            buffer[...] = 0
        chosen = np.flatnonzero(np.broadcast_to(np.asarray(where), batch))
        if not len(chosen):
            return

        arguments = self._arguments(traced, batch)
        key = (arguments.varies, lanes_for(paths))
        if key not in self._kernels:
            self._kernels[key] = Kernel.of(self._loop, *key)
        kernel = self._kernels[key]
        flat = jax.tree.map(lambda x: x.reshape(paths, *x.shape[len(batch) :]), (rows, logs))

        def run(numbers: np.ndarray) -> None:
            is_whole = len(chosen) == paths  # then a slice gives views, and nothing is copied
            part = slice(numbers[0], numbers[-1] + 1) if is_whole else numbers
            own_rows, own_logs = own = jax.tree.map(lambda x: x[part], flat)
            kernel.run(arguments.only(part), own_rows, own_logs, budget=sys.maxsize)
            if not is_whole:
                jax.tree.map(lambda whole, x: whole.__setitem__(part, x), flat, own)

        threads = min(available_cores(), math.ceil(len(chosen) / key[1]))
        first, *others = np.array_split(chosen, threads)
        running = [_pool().submit(run, numbers) for numbers in others]
        try:
            run(first)
        finally:  # the buffers are XLA's again once this returns
            for future in running:
                future.result()

    def _arguments(self, traced: list[Any], batch: tuple[int, ...]) -> Arguments:
        """A buffer has an axis for each `vmap`, of length 1 where it is not batched."""
        leaves = {}
        for (place, like), buffer in zip(self._traced.items(), traced, strict=True):
            values = np.asarray(buffer)
            own = values.shape[: values.ndim - like.ndim]
            count = math.prod(own)
            if count == 1:
                leaves[place] = Argument(values.reshape(like.shape))
            else:
                choices = np.broadcast_to(np.arange(count).reshape(own), batch).ravel()
                leaves[place] = Argument(values.reshape(count, *like.shape), choices)
        return self._constants.with_leaves(leaves, math.prod(batch))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(available_cores(), "qrjax")
