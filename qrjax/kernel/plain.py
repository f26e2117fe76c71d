"""The plain back end: `lax.scan` for one path, and `vmap` over many, compiled by XLA as it is."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32

from qrjax._host.workers import awaited, in_background
from qrjax.kernel.arguments import Arguments
from qrjax.kernel.fingerprint import Code
from qrjax.kernel.loop import Entry, Log, Loop, Stepped
from qrjax.kernel.rows import HostRows, Rows, packed, unpacked, words_of

_STEPS_AT_ONCE = 32
"""Between two tests of whether to go on. On an accelerator the host must wait for each test."""
_MOST_KEPT = 64

_compiled: dict[Any, Callable[..., Any]] = {}


class Finished(NamedTuple):
    state: Any
    has_ended: Bool[Array, ""]
    logs: tuple[Log, ...]


def run_out(
    loop: Loop,
    arguments: Any,
    state: Any,
    rooms: Sequence[int] = (),
    budget: Int32[Array, ""] | None = None,
    has_ended: Bool[Array, ""] | bool = False,
) -> Finished:
    """Step one path until it ends, or for at least `budget` steps. It has forward derivatives."""

    def step(so_far: Finished, _: None = None) -> tuple[Finished, None]:
        new = stepped(loop, arguments, so_far.state, loop.traced.jaxpr.consts)
        goes_on = ~so_far.has_ended
        return Finished(
            state=jax.tree.map(partial(jnp.where, goes_on), new.state, so_far.state),
            has_ended=so_far.has_ended | new.has_ended,
            logs=tuple(map(partial(_logged, goes_on), so_far.logs, new.entries)),
        ), None

    def goes_on(carry: tuple[Finished, Array]) -> Array:
        so_far, steps = carry
        return ~so_far.has_ended if budget is None else ~so_far.has_ended & (steps < budget)

    def some_steps(carry: tuple[Finished, Array]) -> tuple[Finished, Array]:
        so_far, steps = carry
        return jax.lax.scan(step, so_far, length=_STEPS_AT_ONCE)[0], steps + _STEPS_AT_ONCE

    logs = tuple(
        Log(jnp.zeros((room, words_of(row)), np.uint32), jnp.int32(0))
        for room, row in zip(rooms, loop.traced.rows, strict=True)
    )
    first = Finished(state, jnp.bool_(has_ended), logs)
    if loop.is_single:
        return step(first)[0]
    return jax.lax.while_loop(goes_on, some_steps, (first, jnp.int32(0)))[0]


def stepped(loop: Loop, arguments: Any, state: Any, consts: Sequence[Any]) -> Stepped:
    """One step by its traced code, with `consts` for what that has closed over."""
    jaxpr, _, rows = loop.traced
    results = jax.core.eval_jaxpr(jaxpr.jaxpr, consts, *jax.tree.leaves((arguments, state)))
    like = Stepped(loop.state, 0, tuple(Entry(0, row) for row in rows))  # type: ignore[arg-type]
    return jax.tree.unflatten(jax.tree.structure(like), results)


def _logged(goes_on: Bool[Array, ""], log: Log, entry: Entry) -> Log:
    keep = entry.keep & goes_on
    place = jnp.where(keep, log.lengths, len(log.rows))
    rows = jnp.asarray(log.rows).at[place].set(packed(entry.row, xp=jnp), mode="drop")
    return Log(rows, log.lengths + jnp.int32(keep))


class PlainRunner:
    """What a `Kernel` does, for blocks of so many `lanes` on any `device`."""

    def __init__(
        self, loop: Loop, varies: tuple[bool, ...], lanes: int, rooms: Sequence[int], device: Any
    ) -> None:
        self._lanes = lanes
        self._device = device
        key = (
            loop.name or Code.of_traced(loop.traced.jaxpr).fingerprint,
            varies,
            lanes,
            tuple(rooms),
            device,
        )
        if key not in _compiled:
            if len(_compiled) >= _MOST_KEPT:
                del _compiled[next(iter(_compiled))]
            _compiled[key] = _compile(loop, varies, lanes, rooms, device)
        self._advance = _compiled[key]

    def run(
        self, arguments: Arguments, rows: HostRows, logs: Sequence[Log], budget: int
    ) -> Bool[np.ndarray, " paths"]:
        """Each path gets `budget` steps, rounded down. The logs must be empty."""
        ended = np.zeros(len(rows), bool)
        steps = np.int32(max(min(budget, 2**31 - 1) - _STEPS_AT_ONCE + 1, 1))
        for first in range(0, len(rows), self._lanes):
            block = slice(first, first + self._lanes)
            count = len(rows[block])
            # A short block is filled with copies of its last path.
            filled = first + np.minimum(np.arange(self._lanes), count - 1)
            results = self._advance(self._leaves(arguments.only(filled)), rows[filled], steps)
            places = jax.tree.leaves((rows, ended, logs))
            for place, result in zip(places, jax.tree.leaves(results), strict=True):
                place[block] = np.asarray(result)[:count]
        return ended

    def _leaves(self, arguments: Arguments) -> list[Any]:
        if self._device not in arguments.on_devices:
            shared = [x.values if x.choices is None else None for x in arguments.leaves]
            arguments.on_devices[self._device] = jax.device_put(shared, self._device)
        return [
            shared if x.choices is None else x.values[x.choices[arguments.paths]]
            for x, shared in zip(arguments.leaves, arguments.on_devices[self._device], strict=True)
        ]


def block_function(
    loop: Loop, varies: tuple[bool, ...], rooms: Sequence[int]
) -> Callable[..., Any]:
    """From the leaves of the arguments, the rows and a budget: the rows, the ends and the logs."""

    def one_path(leaves: list[Any], row: Rows, budget: Array) -> tuple[Rows, Array, Any]:
        finished = run_out(loop, leaves, unpacked(row, loop.state), rooms, budget)
        return packed(finished.state, xp=jnp), finished.has_ended, finished.logs

    return jax.vmap(one_path, ([0 if flag else None for flag in varies], 0, None))


def block_shapes(loop: Loop, varies: tuple[bool, ...], lanes: int) -> tuple[Any, ...]:
    """Of what that function takes."""
    pairs = zip(jax.tree.leaves(loop.arguments), varies, strict=True)
    leaves = [x.update(shape=(lanes, *x.shape)) if flag else x for x, flag in pairs]
    rows = jax.ShapeDtypeStruct((lanes, words_of(loop.state)), np.uint32)
    return leaves, rows, np.int32(0)


def _compile(
    loop: Loop, varies: tuple[bool, ...], lanes: int, rooms: Sequence[int], device: Any
) -> Callable[..., Any]:
    here = jax.sharding.SingleDeviceSharding(device)
    function = jax.jit(block_function(loop, varies, rooms), in_shardings=here, out_shardings=here)
    return awaited(in_background(function.lower(*block_shapes(loop, varies, lanes)).compile))
