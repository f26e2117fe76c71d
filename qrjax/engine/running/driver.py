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
from qrjax.engine.running.sizing import BlockSizes, Hardware, Work, sizes
from qrjax.errors import QrjaxError, warn
from qrjax.kernel.backends import named_backend

_FIRST_STAGE = 64
"""The fewest paths from which an error is trusted."""

Results = Iterator[tuple[range, Any]]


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


def _stages(paths: int) -> Iterator[int]:
    """Yield the numbers of paths at which the error is looked at. Each grows by half or more."""
    end = _FIRST_STAGE
    while end < paths:
        yield end
        end += 128 * math.ceil(end / 256) if end > _FIRST_STAGE else _FIRST_STAGE
    yield paths


class Run:
    """A job under way. Iterating gives each block's lanes and summary, in order."""

    def __init__(
        self,
        job: Job,
        options: RunOptions,
        first: int = 0,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        """Start at lane `first`."""
        self._job = job
        self._options = options
        self._first = first
        self._checkpoint = checkpoint or Checkpoint(None, job, None)
        self.seconds = 0.0
        """Wall time so far, without compilation on this machine."""

    def __iter__(self) -> Generator[tuple[range, Any], None, None]:
        job, options = self._job, self._options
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

    def _blocks(self, size: int) -> Iterator[range]:
        """Tasks that an earlier run left unfinished keep their lanes, and the rest are cut anew."""
        lanes = self._job.lanes
        under_way = {x.start: x for x in self._checkpoint.under_way() if x.stop <= lanes}
        start = self._first
        while start < lanes:
            stop = min(start + size, lanes, *(x for x in under_way if x > start))
            block = under_way.get(start, range(start, stop))
            yield block
            start = block.stop

    def _sizes(self, workers: int, hardware: Hardware) -> BlockSizes:
        job = self._job
        chosen = self._options.get("block_size")
        if chosen is not None:
            size = arguments.count("block_size", chosen, most=1 << 20)
            return BlockSizes(size, size)
        lanes = max(math.ceil((job.lanes - self._first) / workers), 1)
        return sizes(job.batch, Work(lanes, job.rows_a_path), hardware)

    @contextmanager
    def _on_devices(self, advance: Advance) -> Iterator[Results]:
        """One host thread a core: a single call does not keep several busy."""
        job, threads = self._job, self._options.get("threads")
        devices = _checked_devices(self._options.get("devices"))
        if threads is None:
            threads = max(len(devices), available_cores() if devices[0].platform == "cpu" else 1)
        threads = arguments.count("threads", threads, most=1024)
        size, given = self._sizes(threads, Hardware.of(devices[0]))
        threads = max(min(threads, math.ceil((job.lanes - self._first) / given)), 1)
        backend = named_backend(self._options.get("backend"))
        runners = [BlockRunner(job.batch, job.seed, size, x, backend) for x in devices[:threads]]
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
            closing(in_order(pool, work, self._blocks(given), ahead=2 * threads)) as results,
        ):
            yield results

    @contextmanager
    def _on_cluster(self, advance: Advance) -> Iterator[Results]:
        def reported(results: Results) -> Results:
            for result in results:
                advance(len(result[0]))
                yield result

        with dask_client(self._options["scheduler"]) as client:
            threads = max(sum(client.nthreads().values()), 1)
            size, given = min(self._sizes(threads, x) for x in cluster.hardware(client))
            plan = cluster.Plan(self._job, size, named_backend(self._options.get("backend")))
            with closing(cluster.run_blocks(client, plan, self._blocks(given), threads)) as results:
                yield reported(results)


def _checked_devices(chosen: Any) -> Sequence[Any]:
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
    """The summary of a job's paths, and the seconds that they took."""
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
            with closing(iter(run)) as blocks:
                for lanes, part in blocks:
                    is_consistent = False  # Ctrl-C may come between any two lines
                    summary.add(part)
                    done = lanes.stop
                    is_consistent = True
                    if checkpoint.is_due:
                        checkpoint.save(Progress(done, seconds + run.seconds, summary))
        finally:
            seconds += run.seconds
            if is_consistent:
                checkpoint.save(Progress(done, seconds, summary))
    checkpoint.drop_snapshots(before=job.lanes)  # a run that is precise early leaves some
    if precision and not is_precise():
        got = precision.worst(summary)
        wanted = precision.stderr
        if precision.is_share:
            shown = f"{100 * got:.3g}% of the mean, not yet {100 * wanted:g}%"
        else:
            shown = f"{got:.3g}, not yet {wanted:g}"
        warn(f"After all {job.paths:,} paths the standard error is {shown}. Allow more paths.")
    return summary, seconds
