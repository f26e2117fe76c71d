"""Run one block of paths on one device, from their start to their horizon."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Int64

from qrjax.engine.compiling import compiled_kernels
from qrjax.engine.path import STEPS_PER_ROUND, Path, Setup, path_key, start_path
from qrjax.engine.record import Log, Recording
from qrjax.errors import QrjaxError

_STEPS_PER_CALL = 1 << 22
"""Summed over paths. Between calls the host shows progress and hears an interrupt."""


_CPU_BLOCKS = (1, 64, 256)
"""Few sizes, so that runs share compiled code. The largest keeps a block's state in cache, and
below 64 the compiler unrolls the loops over paths in place of vectorising them."""
_LARGEST_BLOCK = 1 << 16


@dataclass(frozen=True)
class Batch:
    """Setups of one structure, its *points*. Only leaves that differ have an axis of points.

    Lane j of a run is path j // points of point j % points, so every point meets the same keys.
    """

    structure: Any
    leaves: tuple[np.ndarray, ...]
    varies: tuple[bool, ...]
    points: int

    @classmethod
    def of(cls, setups: Sequence[Setup]) -> "Batch":
        structure: Any = jax.tree.structure(setups[0])
        leaves, varies = [], []
        for first, *others in zip(*map(structure.flatten_up_to, setups), strict=True):
            differ = any(x is not first and not np.array_equal(x, first) for x in others)
            leaf = np.stack([first, *others]) if differ else np.asarray(first)
            leaves.append(leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False))
            if leaf.dtype.kind == "i" and (leaves[-1] != leaf).any():
                raise QrjaxError(
                    f"The parameter {abs(leaf).max():,} is over 2^31. Make it a float."
                )
            varies.append(differ)
        return cls(structure, tuple(leaves), tuple(varies), len(setups))

    @property
    def first(self) -> Setup:
        pairs = zip(self.leaves, self.varies, strict=True)
        return self.structure.unflatten([x[0] if varies else x for x, varies in pairs])


def block_size(batch: Batch, lanes: int, device: Any) -> int:
    """How many of a worker's `lanes` should step together on this device."""
    if device.platform == "cpu":
        return _CPU_BLOCKS[(lanes > 4) + (lanes > 192)]
    path = jax.eval_shape(lambda setup: start_path(setup, path_key(0, 0)), batch.first)
    path_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(path))
    memory = (device.memory_stats() or {}).get("bytes_limit", 4 << 30)
    fitting = max(memory // (8 * path_bytes), 1)  # the rest is for copies and temporaries
    return min(_LARGEST_BLOCK, 1 << (lanes - 1).bit_length(), 1 << (fitting.bit_length() - 1))


class BlockRunner:
    """Compiled code and tables on a device, for blocks of up to `size` lanes of a batch."""

    def __init__(self, batch: Batch, seed: int, size: int, device: Any) -> None:
        self._batch, self._seed, self._size, self._device = batch, np.uint32(seed), size, device
        self._leaves = [
            x if varies else jax.device_put(x, device)
            for x, varies in zip(batch.leaves, batch.varies, strict=True)
        ]
        example = self._arguments(np.zeros(size, np.int64))
        self._kernels = compiled_kernels(batch.structure, batch.varies, example, size, device)

    def run(self, lanes: range, report: Callable[[float], None] = lambda _: None) -> Path:
        """The finished paths of `lanes`, as NumPy arrays. `report` hears of paths' worth done.

        A `Log` recorder is emptied between calls, so its capacity limits nothing. The
        record is then a list with the rows of each path.
        """
        setup = self._batch.first
        log = setup.recorder if isinstance(setup.recorder, Log) else None
        steps = log.capacity // log.rows_per_step if log else _STEPS_PER_CALL // max(self._size, 16)
        legs = max(1, steps // (STEPS_PER_ROUND * setup.recorder.rounds_per_turn))
        horizon = float(setup.horizon.to_ns()) * 1e-9

        # A short block is filled with copies of its last lane, which finish when it does.
        index = np.minimum(np.arange(self._size) + lanes.start, lanes.stop - 1)
        leaves = self._arguments(index)
        numbers = (index // self._batch.points).astype(np.uint32)
        paths = self._kernels.start(leaves, self._seed, numbers)
        pages, reported, running = [], 0.0, True
        while running:
            paths, running, now = self._kernels.advance(leaves, paths, np.int32(legs))
            if log:
                pages.append(jax.tree.map(np.array, paths.record))
                emptied = jax.device_put(np.zeros_like(pages[-1].length), self._device)
                paths = paths._replace(record=paths.record._replace(length=emptied))
            done = len(lanes) * (min(float(now) / horizon, 1) if running else 1)
            report(done - reported)
            reported = done

        paths = jax.tree.map(lambda x: np.array(x)[: len(lanes)], paths)
        if log:
            return paths._replace(record=[_rows(pages, lane) for lane in range(len(lanes))])
        return paths

    def _arguments(self, index: Int64[np.ndarray, " lanes"]) -> list[Any]:
        point = index % self._batch.points
        return [
            jax.device_put(x[point], self._device) if varies else x
            for x, varies in zip(self._leaves, self._batch.varies, strict=True)
        ]


def _rows(pages: list[Recording], lane: int) -> Any:
    def join(*columns: np.ndarray) -> np.ndarray:
        pairs = zip(columns, pages, strict=True)
        return np.concatenate([column[lane, : page.length[lane]] for column, page in pairs])

    return jax.tree.map(join, *(page.values for page in pages))
