"""Work on every day of a dataset, with few days in memory at once."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from qrjax._host.progress import progress_bar
from qrjax._host.workers import Scheduler, executor_for, in_order
from qrjax.data import Dataset, Day

T = TypeVar("T")
_MOST_THREADS, _AHEAD_ON_A_CLUSTER = 4, 32


def over_days(
    label: str, work: Callable[[Day], T], days: Dataset, scheduler: Scheduler, progress: bool
) -> Iterator[T]:
    """Each day's result in order, from a few threads or from the cluster."""
    ahead = 2 * _MOST_THREADS if scheduler is None else _AHEAD_ON_A_CLUSTER
    with (
        executor_for(scheduler, _MOST_THREADS) as pool,
        progress_bar(label, len(days.days), show=progress) as advance,
    ):
        for result in in_order(pool, work, days.days, ahead=ahead):
            yield result
            advance(1)
