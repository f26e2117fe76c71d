"""Run some paths on one device, from their start to their horizon, and gather their records."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float64, Int, PyTree

from qrjax._host.workers import Stopped, is_stopped, raise_if_stopped
from qrjax.engine.record import Log, Recording, TimeGrid
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.checkpoint import Arrays, Snapshot
from qrjax.engine.running.program import Program
from qrjax.engine.setup import Path
from qrjax.kernel import loop
from qrjax.kernel.arguments import Argument, Arguments
from qrjax.kernel.backends import runner_for
from qrjax.kernel.compiled import Kernel
from qrjax.kernel.plain import PlainRunner
from qrjax.kernel.rows import HostRows, Rows, unpacked, words_of
from qrjax.model.numerics.time import Time

# The budget of one call of a back end. Between calls the host shows progress, hears an interrupt,
# and chooses whose turn is next. Fewer steps would not pay for that.
_FEWEST_STEPS = 4096
_MOST_STEPS = 32_768

_TURNS = 4
"""A usual path should take this many calls."""
_FEW_PATHS = 64
"""While many more are waiting, no lane can run out of work, and calls may be longer."""

Report = Callable[[float], None]


class BlockRunner:
    """Compiled code on a device, for lanes of a batch of which a call is given up to `size`."""

    def __init__(
        self, batch: Batch, seed: int, size: int, device: jax.Device, backend: str | None = None
    ) -> None:
        self._recorder = batch.first.recorder
        self._batch = batch.padded()
        self._seed = seed
        self._size = size
        self._program = Program.of(self._batch)

        # A step adds at most one row to a log, so a call cannot overflow a page as long as itself.
        parts = self._recorder.parts
        pages = [part.capacity for part in parts if isinstance(part, Log)]
        usual_budget = int(np.clip(batch.steps / _TURNS, _FEWEST_STEPS, _MOST_STEPS))
        self._budget = min([usual_budget, *pages])
        self._rooms = [min(part.capacity, self._budget) for part in parts]
        cannot_overflow = not pages and all(part.capacity <= self._budget for part in parts)
        self._most_budget = _MOST_STEPS if cannot_overflow else self._budget

        varies = self._batch.varies
        with_seed_and_index = (*varies, False, True)
        # The start comes first, since it is compiled while the longer step is being traced.
        self._start = runner_for(
            self._program.start, with_seed_and_index, size, (), device, backend
        )
        if isinstance(self._start, PlainRunner):  # which has said why, if it was not asked for
            backend = "plain"
        self._advance = runner_for(
            self._program.advance, varies, size, self._rooms, device, backend
        )
        for runner in (self._start, self._advance):
            if isinstance(runner, Kernel):
                runner.wait_until_compiled()  # so that a run's time does not count it

    def run(
        self, lanes: range, report: Report = lambda _: None, snapshot: Snapshot | None = None
    ) -> Path:
        """Run the paths of `lanes` to their ends, and return them as NumPy arrays.

        Paths differ in their number of events, so each call takes those that are furthest behind,
        and all end at about the same time.

        Args:
            lanes: Which lanes of the batch to run.
            report: It is told after each call how many paths' worth of work that did.
            snapshot: The paths go on from where it has them, and are saved in it as they run.
        """
        raise_if_stopped()
        count = len(lanes)
        points = np.array(lanes) % self._batch.points
        pairs = zip(self._batch.leaves, self._batch.varies, strict=True)
        leaves = [Argument(values, points if varies else None) for values, varies in pairs]
        arguments = Arguments.of(leaves, count)
        horizons = np.resize(self._batch.stacked.horizon.to_ns(), self._batch.points)[points]
        parts = zip(self._recorder.parts, self._program.rows, strict=True)
        collectors = [_Collector(part, row, count) for part, row in parts]

        stored = snapshot.load() if snapshot else {}
        if stored:
            task = _Task.restored(stored, collectors)
        else:
            task = _Task(self._started(leaves, lanes), np.zeros(count, bool), collectors)

        rooms = zip(self._rooms, self._program.rows, strict=True)
        pages = [loop.Log.empty(min(self._size, count), room, row) for room, row in rooms]
        time_words = self._time_words()
        share_done: Float64[np.ndarray, " paths"] = np.zeros(count)
        while not task.ended.all():
            self._advance_slowest(task, share_done, arguments, pages)

            paths_done_before = share_done.sum()
            now = Time._make(task.rows[:, word] for word in time_words)
            share_done = np.where(task.ended, 1.0, now.to_ns() / np.maximum(horizons, 1))
            report(share_done.sum() - paths_done_before)

            is_interrupted = is_stopped()
            if snapshot and (is_interrupted or snapshot.is_due):
                snapshot.save(task.as_arrays())
            if is_interrupted:
                raise Stopped
        if snapshot:
            snapshot.final_state = task.as_arrays

        # These are copies, since a view of one column would keep all the rows in memory.
        paths = jax.tree.map(np.array, unpacked(task.rows, self._program.advance.state))
        recordings = [collector.whole() for collector in collectors]
        return paths._replace(record=self._recorder.record(recordings))

    def _advance_slowest(
        self,
        task: "_Task",
        share_done: Float64[np.ndarray, " paths"],
        arguments: Arguments,
        pages: list[loop.Log],
    ) -> None:
        """Call the back end once, on the paths that are furthest behind, and take their records."""
        waiting = np.flatnonzero(~task.ended)
        chosen = waiting[np.argsort(share_done[waiting], kind="stable")[: self._size]]
        budget = min(self._budget * max(len(waiting) // _FEW_PATHS, 1), self._most_budget)
        rows = task.rows[chosen]
        logs = [loop.Log(page.rows[: len(chosen)], page.lengths[: len(chosen)]) for page in pages]

        task.ended[chosen] = self._advance.run(arguments.only(chosen), rows, logs, budget)
        task.rows[chosen] = rows
        for collector, log in zip(task.collectors, logs, strict=True):
            collector.take(log, chosen)

    def _started(self, leaves: list[Argument], lanes: range) -> HostRows:
        count = len(lanes)
        seed = Argument(np.array(self._seed, np.uint32))
        indices = (np.array(lanes) // self._batch.sharing).astype(np.uint32)
        arguments = Arguments.of([*leaves, seed, Argument(indices, np.arange(count))], count)
        rows = np.zeros((count, words_of(self._program.start.state)), np.uint32)
        self._start.run(arguments, rows, (), budget=count)
        return rows

    def _time_words(self) -> Time:
        """Find where a row holds its path's time, by unpacking a row of the words' own numbers."""
        state = self._program.advance.state
        return unpacked(np.arange(words_of(state), dtype=np.uint32), state).world.time


class _Collector:
    """The rows that one part of a recorder has kept of each of some paths.

    It empties the back end's log after every call. So the back end holds one page for each path of
    a call, whatever the length of the record.
    """

    def __init__(self, part: Log | TimeGrid, row: PyTree, paths: int) -> None:
        self._part = part
        self._row = row
        self._no_rows = np.zeros((0, words_of(row)), np.uint32)
        self._pages: list[list[Rows]] = [[self._no_rows] for _ in range(paths)]

    def take(self, log: loop.Log, paths: Int[np.ndarray, " paths"]) -> None:
        """Empty a log that holds the rows of these paths."""
        places = np.flatnonzero(log.lengths)
        counts = np.asarray(log.lengths)[places]
        # One large copy for all paths: fresh memory is far cheaper in large pieces.
        pages = [log.rows[place, :count] for place, count in zip(places, counts, strict=True)]
        self._share_out(np.concatenate([self._no_rows, *pages]), paths[places], counts)
        log.lengths[:] = 0

    def whole(self) -> Sequence[PyTree] | Recording:
        """Return a log as the rows of each path, and a grid as one `Recording` of all paths."""
        if isinstance(self._part, Log):
            return _JoinedPages(self._pages, self._row)
        grid = np.zeros((len(self._pages), self._part.capacity, words_of(self._row)), np.uint32)
        counts = self.counts()
        for path, pages in enumerate(self._pages):
            np.concatenate(pages, out=grid[path, : counts[path]])
        return Recording(jax.tree.map(np.ascontiguousarray, unpacked(grid, self._row)), counts)

    def counts(self) -> Int[np.ndarray, " paths"]:
        """The number of rows of each path."""
        return np.array([sum(map(len, pages)) for pages in self._pages], np.int32)

    def rows(self) -> HostRows:
        """All rows so far, those of one path after those of another."""
        return np.concatenate([page for pages in self._pages for page in pages])

    def restore(self, rows: HostRows, counts: Int[np.ndarray, " paths"]) -> None:
        """Take back what `rows` and `counts` once gave."""
        self._share_out(rows, np.arange(len(self._pages)), counts)

    def _share_out(
        self, rows: HostRows, paths: Int[np.ndarray, " n"], counts: Int[np.ndarray, " n"]
    ) -> None:
        ends = counts.cumsum()
        for path, count, end in zip(paths.tolist(), counts.tolist(), ends.tolist(), strict=True):
            self._pages[path].append(rows[end - count : end])


class _JoinedPages(Sequence[PyTree]):
    """Each path's log. Its pages are joined when it is asked for, so that few are held twice."""

    def __init__(self, pages: list[list[Rows]], row: PyTree) -> None:
        self._pages = pages
        self._row = row

    def __len__(self) -> int:
        return len(self._pages)

    def __getitem__(self, path: int | slice) -> PyTree:
        return unpacked(np.concatenate(self._pages[path]), self._row)


class _Task(NamedTuple):
    """Paths that are under way. Its arrays change in place as they run."""

    rows: HostRows
    """The state of each path, as a row of words."""
    ended: Bool[np.ndarray, " paths"]
    collectors: list[_Collector]
    """There is one for each part of the recorder."""

    @classmethod
    def restored(cls, stored: Arrays, collectors: list[_Collector]) -> "_Task":
        """Go on from what `as_arrays` once gave. The collectors must be empty."""
        for number, collector in enumerate(collectors):
            collector.restore(stored[f"record{number}"], stored[f"counts{number}"])
        return cls(stored["rows"], stored["ended"], collectors)

    def as_arrays(self) -> Arrays:
        """Gather all that a snapshot must hold."""
        arrays = {"rows": self.rows, "ended": self.ended}
        for number, collector in enumerate(self.collectors):
            arrays[f"record{number}"] = collector.rows()
            arrays[f"counts{number}"] = collector.counts()
        return arrays
