"""The two compiled kernels of a run: start a block of paths, and advance it some legs."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.engine.fingerprint import path_code
from qrjax.engine.path import Path, is_running, path_key, run_leg, share_left, start_path
from qrjax.model.book import Int
from qrjax.model.fusion import cpu_hints, hints_apply

_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
"""XLA stops at 256 bits by itself. A processor without wider registers ignores this."""

_one_at_a_time = threading.Lock()


class Kernels(NamedTuple):
    start: Any
    """(leaves, seed, path indices) -> paths"""
    advance: Any
    """(leaves, paths, legs) -> paths, and the share of its horizon that each has left"""


def block_kernels(structure: Any, varies: tuple[bool, ...], hints: bool) -> Kernels:
    """Kernels over the flat leaves of a `Setup`, of which those that vary have a lane axis."""
    axes = [0 if flag else None for flag in varies]

    def over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(lambda leaves, x: function(structure.unflatten(leaves), x), (axes, 0))

    def start(leaves: list[Any], seed: Any, index: Any) -> Path:
        return over_lanes(lambda setup, i: start_path(setup, path_key(seed, i)))(leaves, index)

    def advance(leaves: list[Any], paths: Path, legs: Int) -> tuple[Path, Any]:
        def running(paths: Path) -> Any:
            return over_lanes(is_running)(leaves, paths).any()

        with cpu_hints(hints):
            paths, _ = jax.lax.while_loop(
                lambda carry: (carry[1] < legs) & running(carry[0]),
                lambda carry: (over_lanes(run_leg)(leaves, carry[0]), carry[1] + 1),
                (paths, jnp.int32(0)),
            )
        return paths, over_lanes(share_left)(leaves, paths)

    return Kernels(start, advance)


def compiled_kernels(
    structure: Any, varies: tuple[bool, ...], leaves: list[Any], lanes: int, device: Any
) -> Kernels:
    """Kernels for one device. Setups that differ only in their values share them."""
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    one_lane = [
        jax.ShapeDtypeStruct(x.shape[flag:], x.dtype)
        for x, flag in zip(shapes, varies, strict=True)
    ]
    code = path_code(structure.unflatten(one_lane))
    context = (jax.dtypes.canonicalize_dtype(float), code and code.fingerprint)
    key = (structure, varies, shapes, lanes, device, context)
    with _one_at_a_time:
        if hints_apply(device.platform):
            with suppress(jax.errors.JaxRuntimeError):
                return _compile(*key, hints=True)
        return _compile(*key, hints=False)


@lru_cache(maxsize=64)
def _compile(
    structure: Any,
    varies: tuple[bool, ...],
    shapes: tuple[Any, ...],
    lanes: int,
    device: Any,
    context: Any,  # only part of the cache's key: the default float, and a user's own code
    hints: bool,
) -> Kernels:
    kernels, here = block_kernels(structure, varies, hints), jax.device_put(0, device).sharding
    start = jax.jit(kernels.start, in_shardings=here, out_shardings=here).lower(
        list(shapes), np.uint32(0), np.zeros(lanes, np.uint32)
    )
    advance = jax.jit(kernels.advance, in_shardings=here, donate_argnums=1).lower(
        list(shapes), start.out_info, np.int32(0)
    )
    return Kernels(start.compile(), advance.compile(_CPU_OPTIONS if hints else None))
