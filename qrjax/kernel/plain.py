"""The plain back end: `lax.scan` for one path, and `vmap` over many, compiled by XLA as it is."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Int32, PyTree

from qrjax._host.workers import awaited, in_background
from qrjax.kernel.arguments import Arguments
from qrjax.kernel.fingerprint import Code
from qrjax.kernel.loop import Entry, Log, Loop, Stepped
from qrjax.kernel.rows import HostRows, Rows, packed, unpacked, words_of

_STEPS_AT_ONCE = 32
"""The steps between two tests of whether to go on. An accelerator's host waits for each test."""
_MOST_KEPT = 64


class Finished(NamedTuple):
    """A path as far as it has run."""

    state: PyTree
    has_ended: Bool[Array, ""]
    logs: tuple[Log, ...]


BlockFunction = Callable[[list[PyTree], Rows, np.int32], Finished]
"""It takes the leaves of the arguments, the paths' rows and a budget of steps."""

_compiled: dict[Hashable, BlockFunction] = {}


def run_out(
    loop: Loop,
    arguments: PyTree,
    state: PyTree,
    rooms: Sequence[int] = (),
    budget: Int32[Array, ""] | np.int32 | None = None,
    has_ended: Bool[Array, ""] | bool = False,
) -> Finished:
    """Step one path until it ends, or for at least `budget` steps. It has forward derivatives."""

    def step(so_far: Finished) -> Finished:
        new = stepped(loop, arguments, so_far.state, loop.traced.jaxpr.consts)
        goes_on = ~so_far.has_ended
        logs = zip(so_far.logs, new.entries, strict=True)
        return Finished(
            state=jax.tree.map(partial(jnp.where, goes_on), new.state, so_far.state),
            has_ended=so_far.has_ended | new.has_ended,
            logs=tuple(_logged(goes_on, log, entry) for log, entry in logs),
        )

    def has_more(carry: tuple[Finished, Array]) -> Array:
        so_far, steps = carry
        if budget is None:
            return ~so_far.has_ended
        return ~so_far.has_ended & (steps < budget)

    def some_steps(carry: tuple[Finished, Array]) -> tuple[Finished, Array]:
        so_far, steps = carry
        so_far, _ = jax.lax.scan(lambda path, _: (step(path), None), so_far, length=_STEPS_AT_ONCE)
        return so_far, steps + _STEPS_AT_ONCE

    logs = tuple(
        Log(rows=jnp.zeros((room, words_of(row)), np.uint32), lengths=jnp.int32(0))
        for room, row in zip(rooms, loop.traced.rows, strict=True)
    )
    first = Finished(state, jnp.bool_(has_ended), logs)
    if loop.is_single:
        return step(first)
    last, _ = jax.lax.while_loop(has_more, some_steps, (first, jnp.int32(0)))
    return last


def stepped(loop: Loop, arguments: PyTree, state: PyTree, consts: Sequence[ArrayLike]) -> Stepped:
    """Take one step by its traced code, with `consts` for what that has closed over."""
    traced = loop.traced
    results = jax.core.eval_jaxpr(traced.jaxpr.jaxpr, consts, *jax.tree.leaves((arguments, state)))
    return jax.tree.unflatten(traced.results, results)


def _logged(goes_on: Bool[Array, ""], log: Log, entry: Entry) -> Log:
    keep = entry.keep & goes_on
    place = jnp.where(keep, log.lengths, len(log.rows))  # what goes beyond the end is dropped
    rows = jnp.asarray(log.rows).at[place].set(packed(entry.row, xp=jnp), mode="drop")
    return Log(rows, log.lengths + jnp.int32(keep))


class PlainRunner:
    """It does what a `Kernel` does, for blocks of so many `lanes` on any `device`."""

    def __init__(
        self,
        loop: Loop,
        varies: tuple[bool, ...],
        lanes: int,
        rooms: Sequence[int],
        device: jax.Device,
    ) -> None:
        self._lanes = lanes
        self._device = device
        name = loop.name or Code.of_traced(loop.traced.jaxpr).fingerprint
        key = (name, varies, lanes, tuple(rooms), device)
        if key not in _compiled:
            if len(_compiled) >= _MOST_KEPT:
                oldest = next(iter(_compiled))
                del _compiled[oldest]
            _compiled[key] = _compile(loop, varies, lanes, rooms, device)
        self._advance = _compiled[key]

    def run(
        self, arguments: Arguments, rows: HostRows, logs: Sequence[Log], budget: int
    ) -> Bool[np.ndarray, " paths"]:
        """Advance the paths in `rows`, in place, and say which have ended.

        Each path gets `budget` steps, rounded down. The logs must be empty.
        """
        ended = np.zeros(len(rows), bool)
        steps = np.int32(max(min(budget, 2**31 - 1) - _STEPS_AT_ONCE + 1, 1))
        for first in range(0, len(rows), self._lanes):
            block = slice(first, first + self._lanes)
            count = len(rows[block])
            # A short block is filled with copies of its last path.
            filled = first + np.minimum(np.arange(self._lanes), count - 1)
            finished = self._advance(self._leaves(arguments.only(filled)), rows[filled], steps)
            buffers = jax.tree.leaves((rows, ended, logs))
            for buffer, result in zip(buffers, jax.tree.leaves(finished), strict=True):
                buffer[block] = np.asarray(result)[:count]
        return ended

    def _leaves(self, arguments: Arguments) -> list[PyTree]:
        """The shared leaves, which go to the device only once, and the paths' own."""
        if self._device not in arguments.on_devices:
            shared = [leaf.values if leaf.choices is None else None for leaf in arguments.leaves]
            arguments.on_devices[self._device] = jax.device_put(shared, self._device)
        leaves: list[PyTree] = list(arguments.on_devices[self._device])
        for place, (values, choices) in enumerate(arguments.leaves):
            if choices is not None:
                leaves[place] = values[choices[arguments.paths]]
        return leaves


def block_function(loop: Loop, varies: tuple[bool, ...], rooms: Sequence[int]) -> BlockFunction:
    """Make the function that advances a block of paths, whose states it takes and gives as rows."""

    def one_path(leaves: list[PyTree], row: Rows, budget: np.int32) -> Finished:
        finished = run_out(loop, leaves, unpacked(row, loop.state), rooms, budget)
        return finished._replace(state=packed(finished.state, xp=jnp))

    leaf_axes = [0 if is_own else None for is_own in varies]
    return jax.vmap(one_path, in_axes=(leaf_axes, 0, None))


def block_shapes(loop: Loop, varies: tuple[bool, ...], lanes: int) -> PyTree:
    """The shapes and types of what that function takes."""
    pairs = zip(jax.tree.leaves(loop.arguments), varies, strict=True)
    leaves = [like.update(shape=(lanes, *like.shape)) if is_own else like for like, is_own in pairs]
    rows = jax.ShapeDtypeStruct((lanes, words_of(loop.state)), np.uint32)
    return leaves, rows, np.int32(0)


def _compile(
    loop: Loop, varies: tuple[bool, ...], lanes: int, rooms: Sequence[int], device: jax.Device
) -> BlockFunction:
    here = jax.sharding.SingleDeviceSharding(device)
    function = jax.jit(block_function(loop, varies, rooms), in_shardings=here, out_shardings=here)
    lowered = function.lower(*block_shapes(loop, varies, lanes))
    return awaited(in_background(lowered.compile))  # so that Ctrl-C is heard meanwhile
