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
_FEWEST_STEPS_A_TURN = 2048
"""Of each path. Fewer would not pay for moving the paths in and out."""

_CPU_BLOCKS = (1, 64, 256)
"""Few sizes, so that runs share compiled code. The largest keeps a block's state in cache, and
below 64 the compiler unrolls the loops over paths in place of vectorising them."""
_LARGEST_BLOCK = 1 << 16
_BLOCKS_IN_TURN = 4

Lanes = Int64[np.ndarray, " lanes"]
Report = Callable[[float], None]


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
    def of(cls, setups: Sequence[Setup], *, agents_vary: bool = False) -> "Batch":
        """With `agents_vary`, agents and horizons get the axis anyway, so that it compiles once."""
        structure: Any = jax.tree.structure(setups[0])
        marked = [
            agents_vary and name in ("horizon", "agent")
            for name, part in setups[0]._asdict().items()
            for _ in jax.tree.leaves(part)
        ]
        leaves, varies = [], []
        for mark, first, *others in zip(marked, *map(structure.flatten_up_to, setups), strict=True):
            differ = mark or any(x is not first and not np.array_equal(x, first) for x in others)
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

    @property
    def log(self) -> Log | None:
        recorder = self.first.recorder
        return recorder if isinstance(recorder, Log) else None


def block_size(batch: Batch, lanes: int, device: Any) -> int:
    """How many of a worker's `lanes` should step together on this device."""
    if device.platform == "cpu":
        return _CPU_BLOCKS[(lanes > 4) + (lanes > 192)]
    path = jax.eval_shape(lambda setup: start_path(setup, path_key(0, 0)), batch.first)
    path_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(path))
    memory = (device.memory_stats() or {}).get("bytes_limit", 4 << 30)
    fitting = max(memory // (8 * path_bytes), 1)  # the rest is for copies and temporaries
    return min(_LARGEST_BLOCK, 1 << (lanes - 1).bit_length(), 1 << (fitting.bit_length() - 1))


def lanes_a_call(batch: Batch, lanes: int, size: int, device: Any) -> int:
    """How many of a worker's `lanes` to run at a time, if `size` of them step together."""
    if device.platform != "cpu" or batch.log or lanes <= size:
        return size
    return -(-lanes // -(-lanes // (_BLOCKS_IN_TURN * size)))


class BlockRunner:
    """Compiled code and tables on a device, for lanes of a batch of which `size` step together."""

    def __init__(self, batch: Batch, seed: int, size: int, device: Any) -> None:
        self._batch, self._seed, self._size, self._device = batch, np.uint32(seed), size, device
        self._leaves = [
            x if varies else jax.device_put(x, device)
            for x, varies in zip(batch.leaves, batch.varies, strict=True)
        ]
        self._most_steps = _STEPS_PER_CALL // max(size, 16)
        self._steps_a_leg = STEPS_PER_ROUND * batch.first.recorder.rounds_per_turn
        example = self._arguments(np.zeros(size, np.int64))
        self._kernels = compiled_kernels(batch.structure, batch.varies, example, size, device)

    def run(self, lanes: range, report: Report = lambda _: None) -> Path:
        """The finished paths of `lanes`, as NumPy arrays. `report` hears of paths' worth done.

        There may be more lanes than step together, unless the recorder is a `Log`. That one is
        emptied between calls, so its capacity limits nothing, and the record is then a list with
        the rows of each path.
        """
        run = self._together if len(lanes) <= self._size else self._in_turns
        return run(np.array(lanes), report)

    def _together(self, lanes: Lanes, report: Report) -> Path:
        log = self._batch.log
        legs = self._legs(log.capacity // log.rows_per_step if log else self._most_steps)
        leaves, paths = self._started(lanes)
        pages, left = [], np.ones(len(lanes))
        while left.any():
            paths, now_left = self._kernels.advance(leaves, paths, legs)
            if log:
                pages.append(jax.tree.map(np.array, page := log.page(paths.record)))
                page = page._replace(length=jax.device_put(0 * pages[-1].length, self._device))
                paths = paths._replace(record=log.with_page(paths.record, page))
            before, left = left, np.asarray(now_left, float)[: len(lanes)]
            report(np.sum(before - left))

        paths = jax.tree.map(lambda x: np.array(x)[: len(lanes)], paths)
        if log:
            rows = [_rows(pages, lane) for lane in range(len(lanes))]
            return paths._replace(record=log.with_page(paths.record, rows))
        return paths

    def _in_turns(self, lanes: Lanes, report: Report) -> Path:
        """Paths differ in their number of events, and a block would wait for its longest.

        So those that seem to have the most steps left take the next turn, for half of those steps,
        and all end at about the same time.
        """
        firsts = range(0, len(lanes), self._size)
        starts = [self._started(lanes[i : i + self._size])[1] for i in firsts]
        pool, tree = jax.tree.flatten(jax.tree.map(lambda *x: np.concatenate(x), *starts))
        fewest = max(_FEWEST_STEPS_A_TURN, sum(x[0].nbytes for x in pool) // 8)
        left, steps = np.ones(len(lanes)), np.zeros(len(lanes))
        while left.any():
            needed = (steps + 1) * left / (1 - left + 1e-9)
            turn = np.argsort(-needed, kind="stable")[: self._size]
            half = needed[turn][left[turn] > 0].min() / 2 if steps[turn].all() else 0
            length = min(max(half, fewest), self._most_steps)
            paths, now_left = self._kernels.advance(
                self._arguments(lanes[turn]),
                jax.tree.unflatten(tree, [x[turn] for x in pool]),
                self._legs(length),
            )
            for kept, x in zip(pool, jax.tree.leaves(paths), strict=True):
                kept[turn] = x
            report(np.sum(left[turn] - np.asarray(now_left)))
            left[turn], steps[turn] = now_left, steps[turn] + length
        return jax.tree.unflatten(tree, [x[: len(lanes)] for x in pool])

    def _started(self, lanes: Lanes) -> tuple[list[Any], Path]:
        """A short block is filled with copies of its last lane, which finish when it does."""
        lanes = np.pad(lanes, (0, self._size - len(lanes)), mode="edge")
        leaves, numbers = self._arguments(lanes), (lanes // self._batch.points).astype(np.uint32)
        return leaves, self._kernels.start(leaves, self._seed, numbers)

    def _legs(self, steps: float) -> np.int32:
        return np.int32(max(1, steps // self._steps_a_leg))

    def _arguments(self, lanes: Lanes) -> list[Any]:
        point = lanes % self._batch.points
        return [
            jax.device_put(x[point], self._device) if varies else x
            for x, varies in zip(self._leaves, self._batch.varies, strict=True)
        ]


def _rows(pages: list[Recording], lane: int) -> Any:
    def join(*columns: np.ndarray) -> np.ndarray:
        pairs = zip(columns, pages, strict=True)
        return np.concatenate([column[lane, : page.length[lane]] for column, page in pairs])

    return jax.tree.map(join, *(page.values for page in pages))
