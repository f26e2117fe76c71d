"""Compile a batch's kernels, once for all batches that differ only in their values."""

import math
import threading
from collections import defaultdict
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from qrjax._host.inputs.arguments import doubt
from qrjax._host.workers import awaited, in_background, raise_if_stopped
from qrjax.engine.path import path_shapes
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.fingerprint import path_code, without_addresses
from qrjax.engine.running.kept import kept
from qrjax.engine.running.kernels import Kernels, PackedPaths, block_kernels, trees_of
from qrjax.engine.running.sizing import Forgone, wants_compact
from qrjax.fusion import NO_HINTS, Hints, hints_for
from qrjax.fusion.self_test import forced_hints

_one_at_a_time = threading.Lock()


class _Entry(NamedTuple):
    kernels: Kernels
    is_compact: bool


class Program:
    """A batch in the shape in which it is compiled. `recorder` is the one that it was given."""

    def __init__(self, batch: Batch) -> None:
        self.recorder = batch.first.recorder
        self.batch = batch = batch.with_room()
        pairs = zip(batch.leaves, batch.varies, strict=True)
        self._shapes = tuple(jax.ShapeDtypeStruct(x.shape[flag:], x.dtype) for x, flag in pairs)
        self._own = path_code(batch.structure.unflatten(self._shapes))
        self._form = (batch.structure, batch.varies, self._shapes)
        precision, code = jax.dtypes.canonicalize_dtype(float), self._own and self._own.fingerprint
        self._compiled, self.forgone = _shared(self._form, precision, code, forced_hints())
        self._time = math.inf

    def compiled_sizes(self, device: Any) -> list[int]:
        return [size for size, where in list(self._compiled) if where == device]

    def expect(self, time: float) -> None:
        """The `run_time` of the coming run. A brief one need not wait for the fastest code."""
        setup = self.batch.first
        self._time = time if setup.has_long_step and setup.agent.has_one_turn else math.inf

    def kernels(self, size: int, device: Any) -> Kernels:
        with _one_at_a_time:
            raise_if_stopped()
            entry = self._compiled.get((size, device))
            is_compact = wants_compact(self._time, entry is not None)
            if entry is None or (entry.is_compact and not is_compact):
                hints = hints_for(device.platform).for_block(size, self._own is not None)
                try:
                    kernels = self._obtain(size, device, is_compact, hints)
                except jax.errors.JaxRuntimeError as error:
                    if hints == NO_HINTS:
                        raise
                    kernels = self._compile(size, device, is_compact, NO_HINTS)
                    doubt(f"This run is slower, for want of CPU hints: {error!s:.200}")
                entry = self._compiled[size, device] = _Entry(kernels, is_compact)
            return entry.kernels

    def _obtain(self, size: int, device: Any, is_compact: bool, hints: Hints) -> Kernels:
        anew, own = partial(self._compile, size, device, is_compact, hints), self._own
        if own is None:
            return kept(anew, device, self._form, size, is_compact, hints)
        if own.opaque:
            return anew()
        # A user's classes are not stored. Their traced code stands for them, and gives the trees.
        structure, *rest = self._form
        shaping = (own.fingerprint, without_addresses(structure), *rest, size, is_compact, hints)
        return kept(anew, device, *shaping, trees=trees_of(len(self._shapes), own.result[0]))

    def _compile(
        self, size: int, device: Any, is_compact: bool, hints: Hints, suffix: str = ""
    ) -> Kernels:
        batch, here = self.batch, jax.device_put(0, device).sharding
        path = path_shapes(batch.structure.unflatten(self._shapes))
        paths = jax.tree.map(lambda x: x.update(shape=(size, *x.shape)), path)
        kernels = block_kernels(
            batch.structure,
            batch.varies,
            paths,
            hints=hints,
            on_cpu=device.platform == "cpu",
            is_compact=is_compact,
        )
        for function in kernels:
            function.__name__ += suffix
        leaves = [
            jax.ShapeDtypeStruct((size, *x.shape) if varies else x.shape, x.dtype)
            for x, varies in zip(self._shapes, batch.varies, strict=True)
        ]
        # The longer of the two compiles while the other is traced.
        block = jax.eval_shape(PackedPaths.of, paths)
        advance = jax.jit(kernels.advance, in_shardings=here, donate_argnums=1)
        options = hints.compiler_options
        advancing = in_background(advance.lower(leaves, block, np.int32(0)).compile, options)
        raise_if_stopped()
        start = jax.jit(kernels.start, in_shardings=here, out_shardings=here)
        lowered = start.lower(leaves, np.uint32(0), np.zeros(size, np.uint32))
        starting = in_background(lowered.compile, options)
        return Kernels(awaited(starting), awaited(advancing))


@lru_cache(maxsize=64)
def _shared(*all_that_shapes_the_code: Any) -> tuple[dict[tuple[int, Any], _Entry], Forgone]:
    """Kernels by their size and device, and what others would have saved. Programs fill both in."""
    return {}, defaultdict(float)
