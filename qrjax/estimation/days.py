"""Two ways through a dataset that may not fit in memory: day by day, or by a sample of it."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import pandas as pd

from qrjax._host.progress import progress_bar
from qrjax._host.workers import Scheduler, executor_for, in_order
from qrjax.data import Dataset, Day

T = TypeVar("T")

_MOST_THREADS = 4
_DAYS_AHEAD_ON_A_CLUSTER = 32
_FEWEST_SAMPLED_DAYS = 24


def over_days(
    label: str, work: Callable[[Day], T], days: Dataset, scheduler: Scheduler, progress: bool
) -> Iterator[T]:
    """Yield `work(day)` for each day in order, from a few threads or from the cluster."""
    ahead = 2 * _MOST_THREADS if scheduler is None else _DAYS_AHEAD_ON_A_CLUSTER
    with (
        executor_for(scheduler, _MOST_THREADS) as pool,
        progress_bar(label, len(days.days), show=progress) as advance,
    ):
        for result in in_order(pool, work, days.days, ahead=ahead):
            yield result
            advance(1)


def sample_table(days: Dataset, events: int) -> pd.DataFrame:
    """Take at most so many `events`, as unbroken runs from days that are spread over the data."""
    total_days = len(days.days)
    wanted_days = max(_FEWEST_SAMPLED_DAYS, events * total_days // days.account.events)
    spread = np.linspace(0, total_days - 1, min(wanted_days, total_days))
    chosen = np.unique(spread.round().astype(int))
    run_length = events // len(chosen)

    # The runs move from the open of the first day to the close of the last, to cover all hours.
    runs = []
    for place_in_day, index in zip(np.linspace(0, 1, len(chosen)), chosen, strict=True):
        table = days.days[index].load()
        start = int(place_in_day * max(len(table) - run_length, 0))
        run = table.iloc[start : start + run_length].copy()
        run.iloc[0, table.columns.get_loc("after_gap")] = True
        runs.append(run)
    return pd.concat(runs, ignore_index=True)
