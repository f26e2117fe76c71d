"""What every function that reads market data shares: its options, and the period it covers."""

import datetime
from typing import TypedDict

from qrjax._host.files import PathLike
from qrjax._host.workers import Scheduler
from qrjax.data import Dataset


class ReadOptions(TypedDict, total=False):
    symbol: str | None
    publisher: int | str | None
    tick: float | str | None
    tz: str
    hours: str
    skip_damaged: bool
    cache: bool | PathLike
    scheduler: Scheduler
    progress: bool


def period_of(days: Dataset) -> list[str]:
    """The first and the last moment of the data, as text that sorts in time."""

    def moment(day: int, ns: int) -> str:
        if day < 10_000_101:
            return f"path {day}"
        midnight = datetime.datetime.strptime(str(day), "%Y%m%d")
        return f"{midnight + datetime.timedelta(seconds=ns // 10**9)}"

    ends = ((days.days[0], 0), (days.days[-1], -1))
    return [moment(day.day, int(day.load()["time_ns"].iloc[row])) for day, row in ends]
