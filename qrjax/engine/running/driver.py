"""The host loop: blocks of paths go to workers, and their summaries are added up in order."""

import math
import re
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

PATHS_PER_CHECK = 1024
"""A run that aims at a standard error looks at it this often, whatever the size of its blocks."""
_FIRST_STAGE = 64
"""The fewest paths from which an error is trusted."""

Results = Iterator[tuple[range, Any]]


class Precision(NamedTuple):
    """Stop once `measure` of the summary so far is at most `stderr`."""

    stderr: float
    measure: Callable[[Summary], float]
    by_stages: bool = False
    """Look at it after 64 paths, and then each time that they have grown by half or more."""
    is_share: bool = False

    @classmethod
    def of(cls, stderr: float | None, measure: Callable[[Summary], float]) -> "Precision | None":
        return None if stderr is None else cls(arguments.positive("until_stderr", stderr), measure)

    @classmethod
    def of_means(
        cls, stderr: float | str | None, means: Callable[[Summary], Iterable[tuple[float, float]]]
    ) -> "Precision | None":
        """For each of some means with their errors. Text such as "1%" is a share of the mean."""
        if stderr is None:
            return None
        is_share = isinstance(stderr, str) and stderr.strip().endswith("%")

        def worst(summary: Summary) -> float:
            return max(
                error / max(abs(mean), 1e-300) if is_share else error
                for mean, error in means(summary)
            )

        if isinstance(stderr, str) and not is_share:  # a cost's error is in bps as it is
            stderr = re.sub(r"\s*bps?\s*$", "", stderr, flags=re.I)
        read = arguments.ratio if is_share else arguments.number
        wanted = arguments.positive("until_stderr", stderr, read)
        return cls(wanted, worst, by_stages=True, is_share=is_share)


def _stages(paths: int) -> Iterator[int]:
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
        cut: int = 0,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        """Start at lane `first`. If `cut` is given, no block reaches across a multiple of it."""
        if unknown := set(options) - set(RunOptions.__annotations__):
            raise TypeError(f"Unexpected keyword argument {unknown.pop()!r}.")
        self._job, self._options, self._first, self._cut = job, options, first, cut or job.lanes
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
            at_cut = start - start % self._cut + self._cut
            stop = min(start + size, lanes, at_cut, *(x for x in under_way if x > start))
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
        is_shared = hardware.is_cpu and self._cut < job.lanes
        at_once = math.ceil(self._cut / workers) if is_shared else self._cut
        return sizes(job.batch, Work(lanes, at_once, job.rows_a_path), hardware)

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
    points, by_stages = job.batch.points, precision and precision.by_stages
    cut = PATHS_PER_CHECK * points if precision and not by_stages else 0
    ends = [x * points for x in _stages(job.paths)] if by_stages else [job.lanes]
    checkpoint = Checkpoint(options.get("checkpoint"), job, precision.stderr if precision else None)
    done, seconds, summary = checkpoint.load()

    def is_precise() -> bool:
        at_check = done in ends or (done > 0 and cut > 0 and done % cut == 0)
        return precision is not None and at_check and precision.measure(summary) <= precision.stderr

    for end in ends:
        run = Run(replace(job, paths=end // points), options, done, cut, checkpoint)
        if done >= end or is_precise():
            continue
        is_consistent = True
        try:
            with closing(iter(run)) as blocks:
                for lanes, part in blocks:
                    is_consistent = False  # Ctrl-C may come between any two lines
                    summary.add(part)
                    done = lanes.stop
                    is_consistent = True
                    if done < end and is_precise():
                        break
                    if checkpoint.is_due:
                        checkpoint.save(Progress(done, seconds + run.seconds, summary))
        finally:
            seconds += run.seconds
            if is_consistent:
                checkpoint.save(Progress(done, seconds, summary))
    checkpoint.drop_snapshots(before=job.lanes)  # a run that is precise early leaves some
    if precision and not is_precise():
        got, wanted = precision.measure(summary), precision.stderr
        if precision.is_share:
            shown = f"{100 * got:.3g}% of the mean, not yet {100 * wanted:g}%"
        else:
            shown = f"{got:.3g}, not yet {wanted:g}"
        warn(f"After all {job.paths:,} paths the standard error is {shown}. Allow more paths.")
    return summary, seconds
