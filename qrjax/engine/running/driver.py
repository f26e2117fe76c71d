"""The host loop: blocks of paths go to workers, and their summaries are added up in order."""

import math
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from queue import SimpleQueue
from typing import Any, NamedTuple

import jax

from qrjax._host.inputs import arguments
from qrjax._host.progress import Advance, progress_bar
from qrjax._host.workers import Threads, available_cores, dask_client, in_order
from qrjax.engine.running import cluster
from qrjax.engine.running.block import BlockRunner
from qrjax.engine.running.checkpoint import Checkpoint, Progress
from qrjax.engine.running.job import Job, RunOptions, Summary
from qrjax.engine.running.sizing import BlockSizes, Hardware, sizes
from qrjax.errors import QrjaxError, warn
from qrjax.kernel.backends import named_backend

_FIRST_STAGE = 64
"""The fewest paths from which an error is trusted."""

Results = Iterator[tuple[range, Any]]
"""The lanes of each task, with what `Job.summarise` made of them."""


class Precision(NamedTuple):
    """A run may stop once each of some means has a standard error of at most `stderr`."""

    stderr: float
    is_share: bool
    """Whether `stderr` is a share of each mean."""
    means: Callable[[Summary], Iterable[tuple[float, float]]]
    """Gives each mean and its standard error, from the paths so far."""

    def worst(self, summary: Summary) -> float:
        """Find the largest of the errors, in the terms of `stderr`."""
        means = self.means(summary)
        if self.is_share:
            return max(error / max(abs(mean), 1e-300) for mean, error in means)
        return max(error for _, error in means)

    def shortfall(self, summary: Summary) -> str:
        """Put the largest error beside the one that was asked for, in words."""
        worst = self.worst(summary)
        if self.is_share:
            return f"{100 * worst:.3g}% of the mean, not yet {100 * self.stderr:g}%"
        return f"{worst:.3g}, not yet {self.stderr:g}"


def _stages(paths: int) -> Iterator[int]:
    """Yield the numbers of paths at which the error is looked at. Each grows by half or more."""
    end = _FIRST_STAGE
    while end < paths:
        yield end
        if end == _FIRST_STAGE:
            end *= 2
        else:
            end += 128 * math.ceil(end / 256)
    yield paths


class Run:
    """A job from lane `first` on. Iterating runs it, and gives each task's lanes and summary."""

    def __init__(
        self,
        job: Job,
        options: RunOptions,
        first: int = 0,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self._job = job
        self._options = options
        self._first = first
        self._checkpoint = checkpoint or Checkpoint(None, job, None)
        self.seconds = 0.0
        """The wall time so far, without compilation on this machine."""

    def __iter__(self) -> Generator[tuple[range, Any], None, None]:
        job = self._job
        options = self._options
        on_workers = self._on_devices if options.get("scheduler") is None else self._on_cluster
        with progress_bar(job.label, job.lanes, show=options.get("progress", False)) as advance:
            advance(self._first)
            with on_workers(advance) as results:
                started = time.perf_counter()
                try:
                    for result in results:
                        self.seconds = time.perf_counter() - started
                        yield result
                finally:
                    self.seconds = time.perf_counter() - started

    def _tasks(self, size: int) -> Iterator[range]:
        """Cut the lanes into tasks. Those that an earlier run left unfinished stay as they were."""
        lanes = self._job.lanes
        under_way = {
            task.start: task for task in self._checkpoint.under_way() if task.stop <= lanes
        }
        start = self._first
        while start < lanes:
            if start in under_way:
                task = under_way[start]
            else:
                later_starts = [first for first in under_way if first > start]
                task = range(start, min(start + size, lanes, *later_starts))
            yield task
            start = task.stop

    def _sizes(self, workers: int, hardware: Hardware) -> BlockSizes:
        job = self._job
        chosen = self._options.get("block_size")
        if chosen is not None:
            size = arguments.count("block_size", chosen, most=1 << 20)
            return BlockSizes(block=size, task=size)
        lanes = max(math.ceil((job.lanes - self._first) / workers), 1)
        return sizes(job.batch, lanes, hardware, job.rows_a_path)

    @contextmanager
    def _on_devices(self, advance: Advance) -> Iterator[Results]:
        job = self._job
        devices = _checked_devices(self._options.get("devices"))
        threads = self._options.get("threads")
        if threads is None:  # one call does not keep several cores busy, so each gets a thread
            cores = available_cores() if devices[0].platform == "cpu" else 1
            threads = max(len(devices), cores)
        threads = arguments.count("threads", threads, most=1024)
        size = self._sizes(threads, Hardware.of(devices[0]))
        tasks = math.ceil((job.lanes - self._first) / size.task)
        threads = max(min(threads, tasks), 1)

        backend = named_backend(self._options.get("backend"))
        runners = [
            BlockRunner(job.batch, job.seed, size.block, device, backend)
            for device in devices[:threads]
        ]
        idle: SimpleQueue[BlockRunner] = SimpleQueue()
        for thread in range(threads):
            idle.put(runners[thread % len(runners)])

        def work(lanes: range) -> tuple[range, Any]:
            runner = idle.get()
            try:
                paths = runner.run(lanes, advance, self._checkpoint.snapshot(lanes))
                return lanes, job.summarise(paths, lanes)
            finally:
                idle.put(runner)

        with (
            Threads(threads) as pool,
            closing(in_order(pool, work, self._tasks(size.task), ahead=2 * threads)) as results,
        ):
            yield results

    @contextmanager
    def _on_cluster(self, advance: Advance) -> Iterator[Results]:
        def reported(results: Results) -> Results:
            for lanes, summary in results:
                advance(len(lanes))
                yield lanes, summary

        with dask_client(self._options["scheduler"]) as client:
            threads = max(sum(client.nthreads().values()), 1)
            size = min(self._sizes(threads, hardware) for hardware in cluster.hardware(client))
            plan = cluster.Plan(self._job, size.block, named_backend(self._options.get("backend")))
            tasks = self._tasks(size.task)
            with closing(cluster.run_blocks(client, plan, tasks, threads)) as results:
                yield reported(results)


def _checked_devices(chosen: Sequence[jax.Device] | None) -> Sequence[jax.Device]:
    if chosen is None:
        return jax.local_devices()
    is_list = isinstance(chosen, list | tuple) and all(isinstance(x, jax.Device) for x in chosen)
    if not (is_list and len({x.platform for x in chosen}) == 1):
        raise QrjaxError(
            f"devices must be a list of JAX's devices of one kind, not {chosen!r:.60}."
        )
    return chosen


def total(
    job: Job, options: RunOptions, precision: Precision | None = None
) -> tuple[Summary, float]:
    """Run a job, from any checkpoint on, and return its summary and the seconds that it took.

    With a `precision` it stops at the first stage that meets it, and warns if none does.
    """
    points = job.batch.points
    stages = [job.paths] if precision is None else _stages(job.paths)
    ends = [paths * points for paths in stages]
    checkpoint = Checkpoint(options.get("checkpoint"), job, precision.stderr if precision else None)
    done, seconds, summary = checkpoint.load()

    def is_precise() -> bool:
        if precision is None or done not in ends:
            return False
        return precision.worst(summary) <= precision.stderr

    for end in ends:
        if done >= end:
            continue
        if is_precise():
            break
        run = Run(replace(job, paths=end // points), options, done, checkpoint)
        is_consistent = True
        try:
            with closing(iter(run)) as results:
                for lanes, part in results:
                    is_consistent = False  # Ctrl-C may come between any two lines
                    summary.add(part)
                    done = lanes.stop
                    is_consistent = True
                    checkpoint.counted(lanes)
                    if checkpoint.is_due:
                        checkpoint.save(Progress(done, seconds + run.seconds, summary))
        finally:
            seconds += run.seconds
            checkpoint.save_ended_tasks()
            if is_consistent:
                checkpoint.save(Progress(done, seconds, summary))
    checkpoint.drop_snapshots(before=job.lanes)  # a run that is precise early leaves some
    if precision and not is_precise():
        shown = precision.shortfall(summary)
        warn(f"After all {job.paths:,} paths the standard error is {shown}. Allow more paths.")
    return summary, seconds
