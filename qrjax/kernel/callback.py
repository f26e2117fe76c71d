"""Run a loop from inside a user's own `jit`, `vmap` and `scan`.

JAX sees a callback for one path. Under `vmap` it is called once, with the buffers of all paths, and
runs the kernel on them with a thread on each core. The kernel calls no JAX, so it cannot deadlock.
"""

import math
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import Buffer, buffer_callback
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PyTree

from qrjax._host.workers import available_cores
from qrjax.kernel import plain
from qrjax.kernel.arguments import Argument, Arguments, Numbers
from qrjax.kernel.backends import takes_kernel
from qrjax.kernel.compiled import Kernel, lanes_for
from qrjax.kernel.loop import Log, Loop, Stepped
from qrjax.kernel.rows import Rows, packed, unpacked, words_of


def run_out(
    loop: Loop,
    arguments: PyTree,
    row: Rows,
    rooms: Sequence[int] = (),
    *,
    where: Bool[Array, ""] | bool = True,
    backend: str | None = None,
) -> tuple[Rows, tuple[Log, ...]]:
    """Step one path until it ends. This has no derivative.

    Args:
        loop: The step.
        arguments: The values of the step's arguments.
        row: The path's state, packed.
        rooms: The number of rows that each log has room for.
        where: Unless this holds, the path stays as it is.
        backend: "kernel" or "plain", or None for whichever suits.

    Returns:
        The path's row at its end, and its logs.
    """
    if not takes_kernel(loop, backend, jax.default_backend()):
        state = unpacked(row, loop.state)
        finished = plain.run_out(loop, arguments, state, rooms, has_ended=~jnp.bool_(where))
        return packed(finished.state, xp=jnp), finished.logs

    loop, leaves = _without_closed_tracers(loop, jax.tree.leaves(arguments))
    logs = [
        Log(rows=_result((room, words_of(like)), np.uint32), lengths=_result((), np.int32))
        for room, like in zip(rooms, loop.traced.rows, strict=True)
    ]
    results = (_result(row.shape, np.uint32), tuple(logs))
    call = buffer_callback(_Host(loop, leaves), results, vmap_method="expand_dims")
    pairs = zip(leaves, jax.tree.leaves(loop.arguments), strict=True)
    traced = [jnp.asarray(leaf, like.dtype) for leaf, like in pairs if _is_traced(leaf)]
    return call(*jax.lax.stop_gradient((row, jnp.bool_(where), traced)))


def _result(shape: tuple[int, ...], dtype: type) -> PyTree:
    return jax.ShapeDtypeStruct(shape, dtype)


def _is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def _without_closed_tracers(loop: Loop, leaves: list[ArrayLike]) -> tuple[Loop, list[ArrayLike]]:
    """Turn each traced value that a user's function has closed over into one more argument."""
    constants = loop.traced.jaxpr.consts
    closed = [constant for constant in constants if _is_traced(constant)]
    if not closed:
        return loop, leaves

    def step(arguments: tuple[list[Array], list[Array]], state: PyTree) -> Stepped:
        own_leaves, closed_values = arguments
        values = iter(closed_values)
        filled_in = [next(values) if _is_traced(constant) else constant for constant in constants]
        return plain.stepped(loop, own_leaves, state, filled_in)

    return Loop(step, (leaves, closed), loop.state), leaves + closed


class _Host:
    """The callback. It holds the arguments that are constants, so that XLA need not pass them."""

    def __init__(self, loop: Loop, leaves: list[ArrayLike]) -> None:
        self._loop = loop
        self._traced: dict[int, jax.ShapeDtypeStruct] = {}
        constants = []
        types = jax.tree.leaves(loop.arguments)
        for place, (leaf, like) in enumerate(zip(leaves, types, strict=True)):
            if _is_traced(leaf):
                self._traced[place] = like
                leaf = 0  # each call puts its own value here
            constants.append(Argument(np.asarray(leaf, like.dtype)))
        self._constants = Arguments.of(constants, paths=1)
        self._kernels: dict[tuple[tuple[bool, ...], int], Kernel] = {}

    def __call__(
        self, context: object, results: PyTree, row: Buffer, where: Buffer, traced: list[Buffer]
    ) -> None:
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
        lanes = lanes_for(paths)
        kernel = self._kernel(arguments.varies, lanes)
        buffers = jax.tree.map(lambda x: x.reshape(paths, *x.shape[len(batch) :]), (rows, logs))
        runs_all = len(chosen) == paths

        def run(numbers: Numbers) -> None:
            # A slice gives views. A list of numbers gives copies, which must be written back.
            part = slice(numbers[0], numbers[-1] + 1) if runs_all else numbers
            own_rows, own_logs = jax.tree.map(lambda buffer: buffer[part], buffers)
            kernel.run(arguments.only(part), own_rows, own_logs, budget=sys.maxsize)
            if not runs_all:
                copies = jax.tree.leaves((own_rows, own_logs))
                for buffer, copy in zip(jax.tree.leaves(buffers), copies, strict=True):
                    buffer[part] = copy

        threads = min(available_cores(), math.ceil(len(chosen) / lanes))
        first, *others = np.array_split(chosen, threads)
        running = [_pool().submit(run, numbers) for numbers in others]
        try:
            run(first)
        finally:  # the buffers are XLA's again once this returns
            for future in running:
                future.result()

    def _kernel(self, varies: tuple[bool, ...], lanes: int) -> Kernel:
        key = (varies, lanes)
        if key not in self._kernels:
            self._kernels[key] = Kernel.of(self._loop, varies, lanes)
        return self._kernels[key]

    def _arguments(self, traced: list[Buffer], batch: tuple[int, ...]) -> Arguments:
        leaves = {}
        for (place, like), buffer in zip(self._traced.items(), traced, strict=True):
            # A buffer has an axis for each `vmap`, of length 1 where it is not batched.
            values = np.asarray(buffer)
            own_batch = values.shape[: values.ndim - like.ndim]
            count = math.prod(own_batch)
            if count == 1:
                leaves[place] = Argument(values.reshape(like.shape))
            else:
                choices = np.broadcast_to(np.arange(count).reshape(own_batch), batch).ravel()
                leaves[place] = Argument(values.reshape(count, *like.shape), choices)
        return self._constants.with_leaves(leaves, math.prod(batch))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(available_cores(), "qrjax")
