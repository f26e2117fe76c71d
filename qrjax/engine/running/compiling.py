"""Compile a batch's kernels, once for all batches that differ only in their values."""

import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from qrjax._host.inputs.arguments import doubt
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.fingerprint import own_code
from qrjax.engine.running.kept import kept
from qrjax.engine.running.kernels import Kernels, block_kernels
from qrjax.engine.running.sizing import Forgone
from qrjax.fusion import NO_HINTS, Hints, hints_for
from qrjax.fusion.self_test import forced_hints

_one_at_a_time = threading.Lock()


class Program:
    """A batch in the shape in which it is compiled. `recorder` is the one that it was given."""

    def __init__(self, batch: Batch) -> None:
        self.recorder = batch.first.recorder
        self.batch = batch = batch.with_room()
        pairs = zip(batch.leaves, batch.varies, strict=True)
        self._shapes = tuple(jax.ShapeDtypeStruct(x.shape[flag:], x.dtype) for x, flag in pairs)
        self._code = own_code(batch.structure.unflatten(self._shapes))
        self._form = (batch.structure, batch.varies, self._shapes)
        precision = jax.dtypes.canonicalize_dtype(float)
        self._compiled, self.forgone = _shared(self._form, precision, self._code, forced_hints())

    def compiled_sizes(self, device: Any) -> list[int]:
        return [size for size, where in list(self._compiled) if where == device]

    def kernels(self, size: int, device: Any) -> Kernels:
        with _one_at_a_time:
            if (size, device) not in self._compiled:
                hints = hints_for(device.platform)
                try:
                    self._compiled[size, device] = self._obtain(size, device, hints)
                except jax.errors.JaxRuntimeError as error:
                    if hints == NO_HINTS:
                        raise
                    self._compiled[size, device] = self._compile(size, device, NO_HINTS)
                    doubt(f"This run is slower, for want of CPU hints: {error!s:.200}")
            return self._compiled[size, device]

    def _obtain(self, size: int, device: Any, hints: Hints) -> Kernels:
        anew = partial(self._compile, size, device, hints)
        return anew() if self._code else kept(anew, device, self._form, size, hints)

    def _compile(self, size: int, device: Any, hints: Hints, suffix: str = "") -> Kernels:
        batch, here = self.batch, jax.device_put(0, device).sharding
        is_cpu = device.platform == "cpu"
        kernels = block_kernels(batch.structure, batch.varies, hints=hints, on_cpu=is_cpu)
        for function in kernels:
            function.__name__ += suffix
        leaves = [
            jax.ShapeDtypeStruct((size, *x.shape) if varies else x.shape, x.dtype)
            for x, varies in zip(self._shapes, batch.varies, strict=True)
        ]
        options = hints.compiler_options
        start = jax.jit(kernels.start, in_shardings=here, out_shardings=here).lower(
            leaves, np.uint32(0), np.zeros(size, np.uint32)
        )
        with ThreadPoolExecutor(1) as beside:
            starting = beside.submit(start.compile, options)
            advance = jax.jit(kernels.advance, in_shardings=here, donate_argnums=1).lower(
                leaves, start.out_info, np.int32(0)
            )
            advancing = advance.compile(options)
            return Kernels(starting.result(), advancing)


@lru_cache(maxsize=64)
def _shared(*all_that_shapes_the_code: Any) -> tuple[dict[tuple[int, Any], Kernels], Forgone]:
    """Kernels by their size and device, and what others would have saved. Programs fill both in."""
    return {}, defaultdict(float)
