"""The options that every function which reads market data passes on to `open_days`."""

from collections.abc import Mapping
from typing import Any, TypedDict

from qrjax._host.files import PathLike
from qrjax._host.workers import Scheduler


class ReadOptions(TypedDict, total=False):
    symbol: str | None
    publisher: int | str | None
    tick: float | str | None
    tz: str | None
    hours: str | None
    skip_damaged: bool
    cache: bool | PathLike
    scheduler: Scheduler
    progress: bool
    blocks: str | None
    trades: Any
    columns: Mapping[str, str | None] | str | None
    lot: float | str | None
