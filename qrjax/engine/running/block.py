"""Run some paths on one device, from their start to their horizon."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int64

from qrjax._host.workers import Stopped, is_stopped, raise_if_stopped
from qrjax.engine.running.checkpoint import Snapshot
from qrjax.engine.running.collecting import Arrays, Collector, collector, listed, numbered
from qrjax.engine.running.compiling import Program
from qrjax.engine.running.kernels import PackedPaths
from qrjax.engine.setup import Path

_STEPS_PER_CALL = 1 << 22
"""Summed over paths. Between calls the host shows progress and hears an interrupt."""
_FEWEST_STEPS_A_TURN = 1024
"""Of each path. Fewer would not pay for moving the paths in and out."""

Lanes = Int64[np.ndarray, " lanes"]
Report = Callable[[float], None]


class BlockRunner:
    """Compiled code and tables on a device, for lanes of a batch of which `size` step together."""

    def __init__(self, program: Program, seed: int, size: int, device: Any) -> None:
        self._program, self._seed, self._size, self._device = program, np.uint32(seed), size, device
        self._batch = batch = program.batch
        self._leaves = [
            x if varies else jax.device_put(x, device)
            for x, varies in zip(batch.leaves, batch.varies, strict=True)
        ]
        self._most_steps = _STEPS_PER_CALL // max(size, 16)
        self._kernels = program.kernels(size, device)

    def run(
        self, lanes: range, report: Report = lambda _: None, snapshot: Snapshot | None = None
    ) -> Path:
        """The finished paths of `lanes`, as NumPy arrays. `report` hears of paths' worth done.

        There may be more lanes than step together. A `Log` is emptied between calls, so its
        capacity limits nothing, and its record is a list with the rows of each path.

        With a `snapshot`, the paths go on from where it has them, and are saved in it as they run.
        """
        raise_if_stopped()
        records = collector(self._program.recorder, len(lanes))
        if len(lanes) <= self._size and snapshot is None:
            paths = self._together(np.array(lanes), records, report)
        else:
            paths = self._in_turns(np.array(lanes), records, report, snapshot)
        paths = paths._replace(record=None) if records.empties else paths
        paths = jax.tree.map(lambda x: np.array(x)[: len(lanes)], paths)
        return paths._replace(record=records.whole(paths.record))

    def _together(self, lanes: Lanes, records: Collector, report: Report) -> Path:
        (leaves, first), left = self._started(lanes), np.ones(len(lanes))
        block = _packed(first)
        while left.any():
            block, now_left, _ = self._kernels.advance(leaves, block, np.int32(self._most_steps))
            block = block._replace(record=records.take(block.record, np.arange(len(lanes))))
            before, left = left, np.asarray(now_left, float)[: len(lanes)]
            report(np.sum(before - left))
            raise_if_stopped()
        return block._replace(rows=jax.device_get(block.rows)).paths(first)

    def _in_turns(
        self, lanes: Lanes, records: Collector, report: Report, snapshot: Snapshot | None
    ) -> Path:
        """Paths differ in their number of events, and a block would wait for its longest.

        So those that seem to have the most steps left take the next turn, for half of those steps,
        and all end at about the same time.
        """
        firsts = range(0, len(lanes), self._size)
        starts, spare = [], None
        for i in firsts:
            block = _packed(first := self._started(lanes[i : i + self._size])[1])
            if records.empties:
                block, spare = block._replace(record=None), block.record
            starts.append(block)
        pool, tree = jax.tree.flatten(jax.tree.map(lambda *x: np.concatenate(x), *starts))
        if snapshot and (stored := snapshot.load()):
            records.restore(stored)
            for kept, x in zip(pool, listed("paths", stored), strict=True):
                kept[: len(lanes)] = x

        def state() -> Arrays:
            return numbered("paths", (x[: len(lanes)] for x in pool)) | records.held()

        # Each path's first turn tells how far it has come, also after a snapshot.
        left, steps = np.ones(len(lanes)), np.zeros(len(lanes))
        while left.any():
            needed = _steps_needed(steps, left)
            turn = np.argsort(-needed, kind="stable")[: self._size]
            half = needed[turn][left[turn] > 0].min() / 2 if steps[turn].all() else 0
            filled = self._filled(turn)
            block = jax.tree.unflatten(tree, [x[filled] for x in pool])
            block, now_left, taken = self._kernels.advance(
                self._arguments(lanes[filled]),
                block._replace(record=spare) if records.empties else block,
                np.int32(min(max(half, _FEWEST_STEPS_A_TURN), self._most_steps)),
            )
            spare = records.take(block.record, turn)
            block = block._replace(record=None if records.empties else spare)
            for kept, x in zip(pool, jax.tree.leaves(block), strict=True):
                kept[filled] = x
            now_left = np.asarray(now_left)[: len(turn)]
            report(np.sum(left[turn] - now_left))
            left[turn] = now_left
            steps[turn] += int(taken)
            is_last_chance = is_stopped()
            if snapshot and (is_last_chance or snapshot.is_due):
                snapshot.save(state())
            if is_last_chance:
                raise Stopped
        return jax.tree.unflatten(tree, pool).paths(first)

    def _filled(self, lanes: Lanes) -> Lanes:
        """A short block is filled with copies of its last lane, which finish when it does."""
        return np.pad(lanes, (0, self._size - len(lanes)), mode="edge")

    def _started(self, lanes: Lanes) -> tuple[list[Any], Path]:
        lanes = self._filled(lanes)
        leaves, numbers = self._arguments(lanes), (lanes // self._batch.sharing).astype(np.uint32)
        return leaves, self._kernels.start(leaves, self._seed, numbers)

    def _arguments(self, lanes: Lanes) -> list[Any]:
        point = lanes % self._batch.points
        return [
            jax.device_put(x[point], self._device) if varies else x
            for x, varies in zip(self._leaves, self._batch.varies, strict=True)
        ]


def _packed(paths: Path) -> PackedPaths:
    """By the host, which has nothing to compile for it."""
    state = jax.tree.map(np.asarray, paths._replace(record=None))
    return PackedPaths.of(state._replace(record=paths.record), np.concatenate)


def _steps_needed(
    steps: Float[np.ndarray, " lanes"], left: Float[np.ndarray, " lanes"]
) -> Float[np.ndarray, " lanes"]:
    """A guess from the `steps` so far and the share of the horizon that is `left`.

    No path is taken to be quieter than they are together. One that began with a lull would wait for
    its next turn until the others were done, and then run alone.
    """
    done = 1 - left + 1e-9
    return left * np.maximum((steps + 1) / done, steps.sum() / done.sum())
