"""How many paths a worker takes at a time, and how many go to one call. It decides speed alone."""

import math
from typing import NamedTuple

import jax

from qrjax.engine.record import Log, TimeGrid
from qrjax.engine.running.batch import Batch
from qrjax.kernel.compiled import lanes_for

_PATHS_A_CALL_ON_A_CPU = 256
_PATHS_A_TASK_ON_A_CPU = 4096
_PATHS_ON_AN_ACCELERATOR = 65_536

_STEPS_OF_A_LONG_PATH = 400_000
"""Narrow vectors take a seventh less time a step. On so long a path that repays compiling them."""

# The host holds all the recorded rows of a task until the last of its paths ends.
_ROWS_A_TASK_ON_A_CPU = 2_000_000
_ROWS_ON_AN_ACCELERATOR = 16_000_000
_GRID_ROWS_A_TASK_ON_A_CPU = 250_000
"""Every path fills its grid, which the host then holds several times over while it sums it up."""

# These are generous bounds, with the copies that XLA makes.
_BYTES_A_PATH = 16_000
_BYTES_A_ROW = 128


class Hardware(NamedTuple):
    """What matters of a device. Unlike the device, it can be sent from a cluster's worker."""

    is_cpu: bool
    memory: int

    @classmethod
    def of(cls, device: jax.Device) -> "Hardware":
        statistics = device.memory_stats() or {}
        return cls(is_cpu=device.platform == "cpu", memory=statistics.get("bytes_limit", 4 << 30))


class BlockSizes(NamedTuple):
    block: int
    """The most lanes that go to one call."""
    task: int
    """The lanes that a worker is given at a time."""


def sizes(batch: Batch, lanes: int, hardware: Hardware, rows_a_path: float = 0) -> BlockSizes:
    """Cut the `lanes` that one worker has to run into even tasks that fit its hardware."""
    most = _most_paths_a_task(batch, hardware, rows_a_path)
    tasks = math.ceil(lanes / most)
    task = math.ceil(lanes / tasks)
    if hardware.is_cpu:  # a vector takes as long half empty as full
        is_worth_narrowing = task == 1 or batch.steps > _STEPS_OF_A_LONG_PATH
        width = lanes_for(task if is_worth_narrowing else _PATHS_A_CALL_ON_A_CPU)
        task = min(math.ceil(task / width) * width, most)
    # The plain back end compiles for each size of block, so they are powers of two.
    block = 1 << (task - 1).bit_length()
    if hardware.is_cpu:
        block = min(block, _PATHS_A_CALL_ON_A_CPU)
    return BlockSizes(block, task)


def _most_paths_a_task(batch: Batch, hardware: Hardware, rows_a_path: float) -> int:
    parts = batch.first.recorder.parts
    rows = 0.0
    for part in parts:
        # A log of unknown length is taken to fill its page.
        rows += rows_a_path if rows_a_path and isinstance(part, Log) else part.capacity
    rows = max(rows, 1)
    if hardware.is_cpu:
        most = min(_PATHS_A_TASK_ON_A_CPU, _ROWS_A_TASK_ON_A_CPU / rows)
        for part in parts:
            if isinstance(part, TimeGrid):
                most = min(most, _paths_in_whole_vectors(part))
    else:
        path_bytes = _BYTES_A_PATH + _BYTES_A_ROW * sum(part.capacity for part in parts)
        fitting = hardware.memory / 2 / path_bytes
        most = min(_PATHS_ON_AN_ACCELERATOR, _ROWS_ON_AN_ACCELERATOR / rows, fitting)
    return max(int(most), 1)


def _paths_in_whole_vectors(grid: TimeGrid) -> int:
    """Count the paths whose grids a task on a CPU may hold. They fill one vector at least."""
    width = lanes_for(_PATHS_A_CALL_ON_A_CPU)
    vectors = _GRID_ROWS_A_TASK_ON_A_CPU // max(grid.capacity, 1) // width
    return max(vectors, 1) * width
