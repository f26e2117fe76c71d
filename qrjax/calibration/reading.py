"""The options that every function which reads market data hands on to `open_days`."""

from concurrent.futures import Executor
from typing import TypedDict

from qrjax._host.files import PathLike


class ReadOptions(TypedDict, total=False):
    symbol: str | None
    publisher: int | str | None
    tick: float | str | None
    tz: str
    hours: str
    skip_damaged: bool
    cache: bool | PathLike
    executor: Executor | None
    progress: bool
