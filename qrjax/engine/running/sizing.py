"""How many paths a worker takes at a time, and how many go to one call. It decides speed alone."""

import math
from typing import Any, NamedTuple

from qrjax.engine.record import Log
from qrjax.engine.running.batch import Batch
from qrjax.kernel.compiled import lanes_for

_A_CALL_ON_A_CPU = 256
_A_TASK_ON_A_CPU = 4096
_ON_AN_ACCELERATOR = 65_536
_BYTES_A_PATH = 16_000
"""A generous bound on a path's state, with the copies that XLA makes of it."""
_BYTES_A_ROW = 128

_ROWS_ON_A_CPU, _ROWS_ON_AN_ACCELERATOR = 2_000_000, 16_000_000
"""The host holds all the rows of a worker's paths until the last of them ends."""


class Hardware(NamedTuple):
    """What matters of a device. Unlike the device, it can be sent from a cluster's worker."""

    is_cpu: bool
    memory: int

    @classmethod
    def of(cls, device: Any) -> "Hardware":
        memory = (device.memory_stats() or {}).get("bytes_limit", 4 << 30)
        return cls(device.platform == "cpu", memory)


class Work(NamedTuple):
    """What one worker has to do."""

    lanes: int
    rows_a_path: float = 0
    """That a log is expected to keep."""


class BlockSizes(NamedTuple):
    block: int
    """The most lanes that go to one call."""
    task: int
    """Lanes that a worker is given at a time."""


def sizes(batch: Batch, work: Work, hardware: Hardware) -> BlockSizes:
    parts = batch.first.recorder.parts
    # A log of unknown length is taken to fill its page.
    rows = sum(work.rows_a_path or x.capacity if isinstance(x, Log) else x.capacity for x in parts)
    if hardware.is_cpu:
        most = min(_A_TASK_ON_A_CPU, _ROWS_ON_A_CPU / max(rows, 1))
    else:
        path_bytes = _BYTES_A_PATH + _BYTES_A_ROW * sum(x.capacity for x in parts)
        most = min(_ON_AN_ACCELERATOR, _ROWS_ON_AN_ACCELERATOR / max(rows, 1))
        most = min(most, hardware.memory / 2 / path_bytes)
    fitting = max(int(most), 1)
    task = math.ceil(work.lanes / math.ceil(work.lanes / fitting))
    if hardware.is_cpu:  # a vector takes as long half empty as full
        width = lanes_for(task)
        task = min(math.ceil(task / width) * width, max(task, fitting))
    # The plain back end compiles for each size, so there are few.
    block = 1 << (task - 1).bit_length()
    return BlockSizes(min(block, _A_CALL_ON_A_CPU) if hardware.is_cpu else block, task)
