"""Simulated paths in the columns of the event table."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int

from qrjax._host.inputs import arguments
from qrjax._host.workers import Threads, available_cores, in_order
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.columns import PackedEvents, book_columns, event_columns
from qrjax.engine.running.driver import Run
from qrjax.engine.running.job import Job, RunOptions, Summary
from qrjax.engine.setup import Path, Setup
from qrjax.errors import QrjaxError
from qrjax.experiment.limits import check_recorded_events
from qrjax.market.market import Market
from qrjax.model.events import KINDS

if TYPE_CHECKING:
    import pandas as pd

_PAGE = 2048
"""Events of a path that wait on the device before the host collects them."""
_ROWS_AT_ONCE = 50_000
"""That are turned into columns. More would not stay in the cache, and with fewer the threads would
mostly wait for Python's lock."""

T = TypeVar("T")
Columns = dict[str, Any]


class _Logs(NamedTuple):
    """Successive paths, whose events stay in their pages until their columns are wanted."""

    numbers: range
    counts: Int[np.ndarray, " paths"]
    pages: Sequence[Any]
    slots: range

    def columns(self) -> Columns:
        from qrjax.data.table import completed

        events = event_columns([self.pages[slot] for slot in self.slots])
        events["day"] = np.array(self.numbers, np.int32).repeat(self.counts)
        return completed(events)


class EventTables:
    """Each path's event table in turn, with few in memory. `final` fills up on the way."""

    def __init__(
        self,
        market: Market,
        setup: Setup,
        paths: int,
        seed: int,
        options: RunOptions,
        *,
        keeps_all: bool = False,
    ) -> None:
        """If the caller `keeps_all`, more paths run at a time."""
        if options.get("checkpoint") is not None:
            raise QrjaxError(
                "A run that records every event cannot be resumed. Leave out checkpoint."
            )
        per_path = market.events_per_hour * float(setup.horizon.to_ns()) / 3600e9
        check_recorded_events(per_path, paths)
        batch = Batch.of([setup._replace(recorder=PackedEvents(_PAGE))])
        rows = per_path / (8 if keeps_all else 1)
        job = Job("Simulating", batch, paths, seed, _with_events, rows_a_path=rows)
        self._run = Run(job, options)
        threads = options.get("threads")
        self._threads = arguments.count(
            "threads", available_cores() if threads is None else threads
        )
        self.final = Summary()

    @property
    def seconds(self) -> float:
        return self._run.seconds

    def __iter__(self) -> Iterator["pd.DataFrame"]:
        from qrjax.data.table import event_table

        return (event_table(**logs.columns()) for logs in self._logs(rows=0))

    def map(self, function: Callable[[Columns], T | None]) -> list[T]:
        """What `function` makes of each path's columns, in threads. None is left out."""
        from threadpoolctl import threadpool_limits

        from qrjax.data.table import typed

        def work(logs: _Logs) -> T | None:
            return function(typed(logs.columns()))

        # The threads of BLAS would spin between its small products, on cores that these need.
        with threadpool_limits(1, "blas"), Threads(self._threads) as pool:
            made = in_order(pool, work, self._logs(rows=0), ahead=2 * self._threads)
            return [x for x in made if x is not None]

    def joined(self, units: Columns, rows: float = math.inf) -> Iterator["pd.DataFrame"]:
        """Tables of whole paths and about so many `rows`, with `units` as constant columns."""
        waiting, count = deque[_Logs](), 0
        for logs in self._logs(_ROWS_AT_ONCE):
            waiting.append(logs)
            if (count := count + logs.counts.sum()) >= rows:
                yield _table(waiting, units, self._threads)
                count = 0
        if waiting:
            yield _table(waiting, units, self._threads)

    def _logs(self, rows: int) -> Iterator[_Logs]:
        """The paths in order, as many together as have about so many `rows`, or else one."""
        for lanes, (final, pages) in self._run:
            counts = np.sum([final.columns()[kind] for kind in KINDS], axis=0)
            self.final.add(final)
            together = max(int(rows / (counts.mean() + 1)), 1)
            for first in range(0, len(lanes), together):
                part = slice(first, first + together)
                yield _Logs(lanes[part], counts[part], pages, range(len(lanes))[part])


def _table(waiting: deque[_Logs], units: Columns, threads: int) -> "pd.DataFrame":
    """Empties `waiting`.

    Fresh memory can cost more than the simulation. So the events are written straight to their
    places, and the pages are let go on the way, for later columns to take their memory.
    """
    import pandas as pd

    from qrjax.data.table import DTYPES, event_table

    ends = np.cumsum([0, *(logs.counts.sum() for logs in waiting)])
    events = {name: np.empty(ends[-1], dtype) for name, dtype in DTYPES.items()}

    def write(logs: _Logs, start: int, stop: int) -> None:
        for name, column in logs.columns().items():
            events[name][start:stop] = column

    with Threads(threads) as pool:
        list(pool.map(write, (waiting.popleft() for _ in ends[1:]), ends, ends[1:]))
        filled = pool.map(partial(np.full, ends[-1]), units.values())
    constants = dict(zip(units, filled, strict=True))
    return pd.DataFrame(dict(event_table(**events).items()) | constants, copy=False)


def final_states(paths: Path, lanes: range) -> Summary:
    columns: dict[str, Any] = dict(zip(KINDS, paths.counts, strict=True)) | {
        "volume": paths.volume.to_int(),
        "mid_change": np.asarray(paths.mid_change, np.float64),
    }
    return Summary(rows={name: [x] for name, x in (columns | book_columns(paths.book)).items()})


def _with_events(paths: Path, lanes: range) -> tuple[Summary, Sequence[Any]]:
    return final_states(paths, lanes), paths.record
