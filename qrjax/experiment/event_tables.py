"""Simulated paths in the columns of the event table."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int

from qrjax._host.workers import Threads, available_cores, in_order
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.columns import PackedEvents, Words, book_columns, event_columns
from qrjax.engine.running.driver import Run
from qrjax.engine.running.job import Job, Summary
from qrjax.engine.setup import Path
from qrjax.errors import QrjaxError
from qrjax.experiment.accounts import Columns
from qrjax.experiment.checks import check_recorded_events
from qrjax.experiment.experiment import Experiment
from qrjax.model.events import KINDS

if TYPE_CHECKING:
    import pandas as pd

_PAGE = 2048
"""The events of a path that wait on the device before the host collects them."""
_ROWS_AT_ONCE = 50_000
"""The events that are turned into columns together. More would not stay in the cache, and with
fewer the threads would mostly wait for Python's lock."""

T = TypeVar("T")


class _Block(NamedTuple):
    """What is kept of a block of paths."""

    final: Summary
    events: Sequence[Words]
    """For each path. They stay in the engine's pages until they are indexed."""


class _Group(NamedTuple):
    """Successive paths of one block, whose columns are made together."""

    numbers: range
    """The paths' numbers in the whole run."""
    counts: Int[np.ndarray, " paths"]
    """How many events each has."""
    block: _Block
    places: range
    """The paths' places in the block."""

    def columns(self) -> Columns:
        from qrjax.data.table import completed

        events = event_columns([self.block.events[place] for place in self.places])
        events["day"] = np.array(self.numbers, np.int32).repeat(self.counts)
        return completed(events)


class EventTables:
    """Runs an experiment's market alone, and yields each path's event table in turn.

    Few tables are in memory at a time.

    Args:
        experiment: The market, its paths and their duration.
        keeps_all: Whether the caller keeps every table anyway. More paths then run at a time.
    """

    final: Summary
    """The `final_states` of the paths that have been yielded so far."""

    def __init__(self, experiment: Experiment, *, keeps_all: bool = False) -> None:
        if experiment.checkpoint is not None:
            raise QrjaxError(
                "A run that records every event cannot be resumed. Leave out checkpoint."
            )
        per_path = experiment.market.events_per_hour * experiment.duration / 3600
        check_recorded_events(per_path, experiment.paths)
        job = Job(
            label="Simulating",
            batch=Batch.of([experiment.setup(recorder=PackedEvents(_PAGE))]),
            paths=experiment.paths,
            seed=experiment.seed,
            summarise=_keep_block,
            rows_a_path=per_path / 8 if keeps_all else per_path,
        )
        self._run = Run(job, experiment.run_options)
        self._threads = experiment.threads or available_cores()
        self.final = Summary()

    @property
    def seconds(self) -> float:
        """Wall time so far, without compilation."""
        return self._run.seconds

    def __iter__(self) -> Iterator["pd.DataFrame"]:
        from qrjax.data.table import event_table

        return (event_table(**group.columns()) for group in self._groups(rows=0))

    def map(self, function: Callable[[Columns], T | None]) -> list[T]:
        """Apply `function` to each path's columns, in threads. A result of None is left out."""
        from threadpoolctl import threadpool_limits

        from qrjax.data.table import typed

        def work(group: _Group) -> T | None:
            return function(typed(group.columns()))

        # The threads of BLAS would spin between its small products, on cores that these need.
        with threadpool_limits(1, "blas"), Threads(self._threads) as pool:
            results = in_order(pool, work, self._groups(rows=0), ahead=2 * self._threads)
            return [result for result in results if result is not None]

    def joined(
        self, units: Mapping[str, float | str], rows: float = math.inf
    ) -> Iterator["pd.DataFrame"]:
        """Yield tables of whole paths and about so many `rows`. `units` are constant columns."""
        waiting = deque[_Group]()
        count = 0
        for group in self._groups(_ROWS_AT_ONCE):
            waiting.append(group)
            count += group.counts.sum()
            if count >= rows:
                yield _drain_into_table(waiting, units, self._threads)
                count = 0
        if waiting:
            yield _drain_into_table(waiting, units, self._threads)

    def _groups(self, rows: int) -> Iterator[_Group]:
        """Yield the paths in order, as many together as have about so many `rows`, or else one."""
        for lanes, block in self._run:
            final = block.final.columns()
            counts = np.sum([final[kind] for kind in KINDS], axis=0)
            self.final.add(block.final)
            together = max(int(rows / (counts.mean() + 1)), 1)
            places = range(len(lanes))
            for first in places[::together]:
                part = slice(first, first + together)
                yield _Group(lanes[part], counts[part], block, places[part])


def _drain_into_table(
    waiting: deque[_Group], units: Mapping[str, float | str], threads: int
) -> "pd.DataFrame":
    """Join the groups that are `waiting` into one table, and leave none waiting.

    Fresh memory can cost more than the simulation. So the events are written straight to their
    places, and the pages are let go on the way, for later columns to take their memory.
    """
    import pandas as pd

    from qrjax.data.table import DTYPES, event_table

    lengths = [group.counts.sum() for group in waiting]
    stops = np.cumsum(lengths)
    starts = stops - lengths
    rows = stops[-1]
    events = {name: np.empty(rows, dtype) for name, dtype in DTYPES.items()}

    def write(group: _Group, start: int, stop: int) -> None:
        for name, column in group.columns().items():
            events[name][start:stop] = column

    with Threads(threads) as pool:
        groups = (waiting.popleft() for _ in lengths)
        list(pool.map(write, groups, starts, stops))
        constants = pool.map(partial(np.full, rows), units.values())
    columns = dict(event_table(**events).items())
    columns.update(zip(units, constants, strict=True))
    return pd.DataFrame(columns, copy=False)


def final_states(paths: Path, lanes: range) -> Summary:
    """Keep each path's counts of events, its volume, its change of the mid and its last book."""
    columns = {kind: np.asarray(count) for kind, count in zip(KINDS, paths.counts, strict=True)}
    columns["volume"] = paths.volume.to_int()
    columns["mid_change"] = np.asarray(paths.mid_change, np.float64)
    columns |= book_columns(paths.book)
    return Summary(rows={name: [column] for name, column in columns.items()})


def _keep_block(paths: Path, lanes: range) -> _Block:
    return _Block(final=final_states(paths, lanes), events=paths.record)
