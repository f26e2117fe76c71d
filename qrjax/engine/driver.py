"""The host loop: blocks of paths go to workers, and their summaries are added up in order."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any, TypedDict

import jax
import numpy as np

from qrjax._host import arguments
from qrjax._host.progress import progress_bar
from qrjax._host.workers import available_cores, in_order
from qrjax.engine.block import Batch, BlockRunner
from qrjax.engine.path import Path
from qrjax.errors import QrjaxError

MAX_PATHS = 100_000_000

_CPU_LANES = (1, 64, 256)
"""Few sizes, so that runs share compiled code. The largest keeps a block's state in cache.
Below 64, the compiler unrolls the loops over paths and does not vectorise them."""


class RunOptions(TypedDict, total=False):
    """How a study runs. None of these changes its result."""

    progress: bool
    """Show a progress bar."""
    threads: int | None
    """Host threads; by default one a core, or one a device on accelerators."""
    block_size: int | None
    """Paths that step together."""


@dataclass
class Summary:
    """What is kept of some paths: `sums` add up, and `rows` hold one entry a path."""

    sums: dict[str, Any] = field(default_factory=dict)
    rows: dict[str, list[np.ndarray]] = field(default_factory=dict)

    def add(self, other: "Summary") -> None:
        for name, value in other.sums.items():
            self.sums[name] = self.sums.get(name, 0) + value
        for name, parts in other.rows.items():
            self.rows.setdefault(name, []).extend(parts)

    def columns(self) -> dict[str, np.ndarray]:
        return {name: np.concatenate(parts) for name, parts in self.rows.items()}


@dataclass(frozen=True)
class Job:
    """`paths` paths of each setup in a batch. `summarise` gets a finished block and its lanes."""

    label: str
    batch: Batch
    paths: int
    seed: int
    summarise: Callable[[Path, range], Any]

    def __post_init__(self) -> None:
        object.__setattr__(self, "paths", arguments.count("paths", self.paths, most=MAX_PATHS))
        object.__setattr__(self, "seed", arguments.count("seed", self.seed, 0, 2**32 - 1))
        if self.lanes > MAX_PATHS:
            raise QrjaxError(
                f"{self.batch.points:,} points of {self.paths:,} paths are over the limit of "
                f"{MAX_PATHS:,} paths a run. Use fewer of either."
            )

    @property
    def lanes(self) -> int:
        return self.paths * self.batch.points


@dataclass
class Run:
    """A job under way. Iterating gives each block's lanes and summary, in order."""

    job: Job
    options: RunOptions
    seconds: float = 0.0
    """Wall time so far, without compilation."""

    def __post_init__(self) -> None:
        if unknown := set(self.options) - set(RunOptions.__annotations__):
            raise TypeError(f"Unexpected keyword argument {unknown.pop()!r}.")

    def __iter__(self) -> Iterator[tuple[range, Any]]:
        job = self.job
        devices = _worker_devices(self.options.get("threads"))
        size = _block_size(self.options.get("block_size"), job.lanes, devices)
        blocks = (range(i, min(i + size, job.lanes)) for i in range(0, job.lanes, size))
        devices = devices[: -(-job.lanes // size)]
        runners = {d: BlockRunner(job.batch, job.seed, size, d) for d in dict.fromkeys(devices)}
        idle: SimpleQueue[BlockRunner] = SimpleQueue()
        for device in devices:
            idle.put(runners[device])
        stopped = threading.Event()

        def work(lanes: range) -> tuple[range, Any]:
            runner = idle.get()
            try:
                return lanes, job.summarise(runner.run(lanes, report), lanes)
            finally:
                idle.put(runner)

        def report(paths: float) -> None:
            if stopped.is_set():
                raise InterruptedError
            advance(paths)

        show = self.options.get("progress", False)
        started = time.perf_counter()
        with (
            progress_bar(job.label, job.lanes, show=show) as advance,
            ThreadPoolExecutor(len(devices)) as pool,
        ):
            try:
                for result in in_order(pool, work, blocks, ahead=2 * len(devices)):
                    self.seconds = time.perf_counter() - started
                    yield result
            finally:
                stopped.set()


def total(job: Job, options: RunOptions) -> tuple[Summary, float]:
    """The summary of all of a job's paths, and the seconds that they took."""
    run, result = Run(job, options), Summary()
    for _, summary in run:
        result.add(summary)
    return result, run.seconds


def _worker_devices(threads: int | None) -> list[Any]:
    """The device of each host thread. One call does not keep several cores busy, but several do."""
    devices = jax.local_devices()
    if threads is None:
        threads = max(len(devices), available_cores() if devices[0].platform == "cpu" else 1)
    return [
        devices[i % len(devices)] for i in range(arguments.count("threads", threads, most=1024))
    ]


def _block_size(chosen: int | None, lanes: int, devices: list[Any]) -> int:
    if chosen is not None:
        return arguments.count("block_size", chosen, most=1 << 20)
    share = -(-lanes // len(devices))
    if devices[0].platform == "cpu":
        return _CPU_LANES[(share > 4) + (share > 192)]
    return min(1 << 16, 1 << (share - 1).bit_length())
