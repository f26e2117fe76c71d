"""How many paths step together, and how many a worker takes at a time. It decides speed alone."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

import jax

from qrjax._host.compiled_code import has_wide_vectors
from qrjax.engine.path import path_shapes
from qrjax.engine.record import Log
from qrjax.engine.running.batch import Batch
from qrjax.engine.setup import has_own_parts
from qrjax.fusion import fewest_lanes

_STEP_TIMES = {1: 0.1, 64: 0.4, 128: 0.6, 256: 1.0, 512: 1.8}
"""The sizes of a block on a CPU, with the time of one step. Each of its loops takes some time to
start, and below 64 the compiler unrolls them in place of vectorising them."""
_TIME_TO_COMPILE = 500_000
"""In the same unit. Both grow with the step, so their ratio holds for any market and agent."""
_BRIEF, _COMPACT_LOSS = 100_000, 0.3
"""A run that takes less than this starts with compact code, which loses at most this share."""
_UNEVEN = 190
"""Where activity clusters, the longest of a task's paths has about 1 + this / √steps times the
steps of the mean one."""
_FEWEST_IN_TURN, _MOST_IN_TURN, _STEPS_A_TASK = 4, 32, 50_000_000
"""Blocks whose paths take turns. The more, the less a task waits for its longest path, but the
longer the host waits for its result."""

_LARGEST_BLOCK = 1 << 16
_MOST_MISFIT = 16
"""An accelerator keeps to a size that is compiled already, if the best is within this factor."""

_LOGGED_ROWS_ON_A_CPU, _LOGGED_ROWS_ON_AN_ACCELERATOR = 2_000_000, 16_000_000
"""The host holds all the rows of a worker's paths until the last of them ends."""


class Hardware(NamedTuple):
    """What matters of a device. Unlike the device, it can be sent from a cluster's worker."""

    is_cpu: bool
    memory: int
    has_wide_vectors: bool = False

    @classmethod
    def of(cls, device: Any) -> "Hardware":
        memory = (device.memory_stats() or {}).get("bytes_limit", 4 << 30)
        return cls(device.platform == "cpu", memory, has_wide_vectors())


class Work(NamedTuple):
    """What one worker has to do."""

    lanes: int
    most_at_once: int
    rows_a_path: float = 0
    """That a log is expected to keep."""


class BlockSizes(NamedTuple):
    block: int
    """Lanes that step together."""
    task: int
    """Lanes that a worker is given at a time."""


Forgone = defaultdict[int, float]
"""The time that each size of block would have saved in the runs so far."""


def sizes(
    batch: Batch,
    work: Work,
    hardware: Hardware,
    compiled: Collection[int] = (),
    forgone: Forgone | None = None,
) -> BlockSizes:
    """`compiled` are the sizes of block that need no compiling. This run is added to `forgone`."""
    rows = _LOGGED_ROWS_ON_A_CPU if hardware.is_cpu else _LOGGED_ROWS_ON_AN_ACCELERATOR
    allowed = max(min(work.most_at_once, int(rows / max(work.rows_a_path, 1))), 1)
    at_once = min(work.lanes, allowed)
    if not hardware.is_cpu:
        block = _on_an_accelerator(batch, at_once, hardware.memory, compiled)
        return BlockSizes(block, min(block, at_once))

    times = {n: run_time(batch, work.lanes, n, at_once) for n in _suited(batch, hardware)}
    # Most runs suit a block of many paths, so at first one of those is as good as compiled. With
    # wide vectors, one of 64 takes longer to compile, which a brief run does not make up for.
    least = 128 if hardware.has_wide_vectors and min(times.values()) < _BRIEF else 64
    ready = compiled or [n for n in times if n >= least]
    block = _on_a_cpu(times, ready, defaultdict(float) if forgone is None else forgone)
    in_turn = min(max(_STEPS_A_TASK // (block * (batch.steps + 1)), _FEWEST_IN_TURN), _MOST_IN_TURN)
    is_held = isinstance(batch.first.recorder, Log) and not work.rows_a_path  # of unknown length
    most = block * (1 if is_held else int(in_turn))
    even = -(-at_once // -(-at_once // most))
    return BlockSizes(block, max(even, min(block, allowed)))


def run_time(batch: Batch, lanes: int, block: int, at_once: int) -> float:
    """Of one worker, in the unit of `_STEP_TIMES`. No block ends before its longest path."""
    steps = batch.steps
    longest = 1 + batch.first.has_long_step * _UNEVEN / (steps + _UNEVEN) ** 0.5
    blocks = max(lanes / min(block, at_once), min(longest, lanes**0.5))
    return blocks * steps * _STEP_TIMES.get(block, block / 256)


def wants_compact(time: float, has_compact: bool) -> bool:
    """Whether a run of this `time` is better off with compact code: see `run_leg`."""
    return _COMPACT_LOSS * time < _TIME_TO_COMPILE if has_compact else time < _BRIEF


def _suited(batch: Batch, hardware: Hardware) -> list[int]:
    """A processor without wide vectors has a small cache too."""
    is_own, is_wide = has_own_parts(batch.first, batch.first.params), hardware.has_wide_vectors
    fewest, most = fewest_lanes(is_own=is_own, is_wide=is_wide), 512 if is_wide else 256
    return [n for n in _STEP_TIMES if n == 1 or fewest <= n <= most]


def _on_a_cpu(times: dict[int, float], ready: Collection[int], forgone: Forgone) -> int:
    """A new size is compiled once it would have paid for that, in this run or over several."""
    owed = {size: 0 if size in ready else _TIME_TO_COMPILE - forgone[size] for size in times}
    best = min(times, key=lambda size: times[size] + max(owed[size], 0))
    for size, time in times.items():
        forgone[size] += max(times[best] - time, 0)
    return best


def _on_an_accelerator(batch: Batch, lanes: int, memory: int, compiled: Collection[int]) -> int:
    path = path_shapes(batch.first)
    path_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(path))
    fitting = max(memory // (8 * path_bytes), 1)  # the rest is for copies and temporaries
    best = min(_LARGEST_BLOCK, 1 << (lanes - 1).bit_length(), 1 << (fitting.bit_length() - 1))
    near = [size for size in compiled if best / _MOST_MISFIT <= size <= best * _MOST_MISFIT]
    return min(near, key=lambda size: max(size / best, best / size), default=best)
