"""Run some paths on one device, from their start to their horizon."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float64

from qrjax._host.workers import Stopped, is_stopped, raise_if_stopped
from qrjax.engine.record import Log as LogRecorder
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.checkpoint import Snapshot
from qrjax.engine.running.collecting import Arrays, Collector
from qrjax.engine.running.program import Program
from qrjax.engine.setup import Path
from qrjax.kernel.arguments import Argument, Arguments
from qrjax.kernel.backends import runner_for
from qrjax.kernel.loop import Log
from qrjax.kernel.plain import PlainRunner
from qrjax.kernel.rows import HostRows, unpacked, words_of

_FEWEST_STEPS, _MOST_STEPS = 4096, 32_768
"""Of one call. Between calls the host shows progress, hears an interrupt, and chooses whose turn is
next. Fewer steps would not pay for that."""
_TURNS = 4
"""That a usual path should get."""
_FEW_PATHS = 64
"""While many more are waiting, no lane can run out of work, and calls may be longer."""

Report = Callable[[float], None]


class BlockRunner:
    """Compiled code on a device, for lanes of a batch of which a call is given up to `size`."""

    def __init__(
        self, batch: Batch, seed: int, size: int, device: Any, backend: str | None = None
    ) -> None:
        self._recorder = batch.first.recorder
        self._batch = batch.padded()
        self._seed = seed
        self._size = size
        self._program = program = Program.of(self._batch)

        # A step adds at most one row to a log, so a call cannot overflow its page.
        parts = self._recorder.parts
        pages = [part.capacity for part in parts if isinstance(part, LogRecorder)]
        self._budget = min([int(np.clip(batch.steps / _TURNS, _FEWEST_STEPS, _MOST_STEPS)), *pages])
        self._rooms = [min(part.capacity, self._budget) for part in parts]
        has_room = not pages and all(part.capacity <= self._budget for part in parts)
        self._most_budget = _MOST_STEPS if has_room else self._budget

        varies = self._batch.varies
        self._advance = runner_for(program.advance, varies, size, self._rooms, device, backend)
        if isinstance(self._advance, PlainRunner):  # which has said why, if it was not asked for
            backend = "plain"
        self._start = runner_for(program.start, (*varies, False, True), size, (), device, backend)

    def run(
        self, lanes: range, report: Report = lambda _: None, snapshot: Snapshot | None = None
    ) -> Path:
        """The finished paths of `lanes`, as NumPy arrays. `report` hears of paths' worth done.

        Paths differ in their number of events, so each call takes those that are furthest behind,
        and all end at about the same time. With a `snapshot`, they go on from where it has them,
        and are saved in it as they run.
        """
        raise_if_stopped()
        count = len(lanes)
        leaves = self._leaves(lanes)
        arguments = Arguments.of(leaves, count)
        rows = self._started(leaves, lanes)
        ended = np.zeros(count, bool)
        parts = zip(self._recorder.parts, self._program.rows, strict=True)
        collectors = [Collector(part, row, count) for part, row in parts]
        if snapshot and (stored := snapshot.load()):
            rows = stored["rows"]
            ended = stored["ended"]
            for number, collector in enumerate(collectors):
                collector.restore(f"record{number}", stored)

        def state() -> Arrays:
            held = [x.held(f"record{number}") for number, x in enumerate(collectors)]
            return {"rows": rows, "ended": ended} | {k: x for part in held for k, x in part.items()}

        pages = zip(self._rooms, self._program.rows, strict=True)
        logs = [Log.empty(min(self._size, count), room, row) for room, row in pages]
        share_done = _Progress(self._batch, self._program, lanes)
        done = np.zeros(count)
        while not ended.all():
            waiting = np.flatnonzero(~ended)
            turn = waiting[np.argsort(done[waiting], kind="stable")[: self._size]]
            own_rows = rows[turn]
            own_logs = [Log(log.rows[: len(turn)], log.lengths[: len(turn)]) for log in logs]
            budget = min(self._budget * max(len(waiting) // _FEW_PATHS, 1), self._most_budget)
            ended[turn] = self._advance.run(arguments.only(turn), own_rows, own_logs, budget)
            rows[turn] = own_rows
            for collector, log in zip(collectors, own_logs, strict=True):
                collector.take(log, turn)

            before = done.sum()
            done = np.where(ended, 1.0, share_done(rows))
            report(done.sum() - before)
            is_last_chance = is_stopped()
            if snapshot and (is_last_chance or snapshot.is_due):
                snapshot.save(state())
            if is_last_chance:
                raise Stopped

        # Copies, since a view of one column would keep all the rows in memory.
        paths = jax.tree.map(np.array, unpacked(rows, self._program.advance.state))
        return paths._replace(record=self._recorder.record([x.whole() for x in collectors]))

    def _leaves(self, lanes: range) -> list[Argument]:
        points = np.array(lanes) % self._batch.points
        pairs = zip(self._batch.leaves, self._batch.varies, strict=True)
        return [Argument(values, points if varies else None) for values, varies in pairs]

    def _started(self, leaves: list[Argument], lanes: range) -> HostRows:
        indices = (np.array(lanes) // self._batch.sharing).astype(np.uint32)
        keys = [Argument(np.array(self._seed, np.uint32)), Argument(indices, np.arange(len(lanes)))]
        rows = np.zeros((len(lanes), words_of(self._program.start.state)), np.uint32)
        self._start.run(Arguments.of([*leaves, *keys], len(lanes)), rows, (), budget=len(lanes))
        return rows


class _Progress:
    """Reads from paths' rows the share of its horizon that each has behind it."""

    def __init__(self, batch: Batch, program: Program, lanes: range) -> None:
        state = program.advance.state
        self._words = unpacked(np.arange(words_of(state), dtype=np.uint32), state).world.time
        horizons = batch.structure.unflatten(batch.leaves).horizon.to_ns()
        self._horizons = np.resize(horizons, batch.points)[np.array(lanes) % batch.points]

    def __call__(self, rows: HostRows) -> Float64[np.ndarray, " paths"]:
        time = self._words._make(rows[:, word] for word in self._words)
        return time.to_ns() / np.maximum(self._horizons, 1)
