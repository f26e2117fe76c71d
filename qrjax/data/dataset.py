"""Days of events that are loaded one at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from qrjax._host.files import PathLike
from qrjax.data.account import Account
from qrjax.data.cache import digest, load_part
from qrjax.data.table import event_table, with_units
from qrjax.data.writing import write_events


@dataclass(frozen=True)
class Day:
    """One trading day or simulated path. It is small, so it can be sent to another process."""

    day: int
    """The date as YYYYMMDD, or the path's index."""
    events: int
    _files: tuple[Path, ...] = field(repr=False)
    _scratch: object = field(default=None, repr=False, compare=False)
    """Keeps a temporary cache folder alive."""

    @property
    def key(self) -> str:
        """Changes whenever the events would."""
        return f"{self.day}-{digest(' '.join(file.name for file in self._files).encode())}"

    def load(self) -> pd.DataFrame:
        """The day's event table."""
        return _load([self])


@dataclass(frozen=True, eq=False)
class Dataset:
    """The events of one book over any number of days, as `open_days` gives them."""

    days: tuple[Day, ...]
    tick: float
    mes: tuple[int, ...]
    """The median event size in shares at levels 1 to 4, over all days."""
    symbol: str | None
    sources: tuple[str, ...]
    """The names of the files read."""
    account: Account
    notes: tuple[str, ...]
    """The warnings that reading gave."""
    cache_folder: Path
    """A writable folder for whatever is computed from a day, to be named after `Day.key`."""
    clock_step: float = 0.0
    """The step of the feed's clock in seconds, or 0 if it is fine enough to measure latency."""

    def to_frame(self) -> pd.DataFrame:
        """Every day in one event table, with the columns `tick` and `mes_1` to `mes_4`."""
        return with_units(_load(self.days), self.tick, self.mes)

    def save(self, path: PathLike) -> None:
        """Write the event table as parquet or csv, by the suffix, a day at a time."""
        write_events((day.load() for day in self.days), path, tick=self.tick, mes=self.mes)

    def __repr__(self) -> str:
        return (
            f"Dataset(symbol={self.symbol!r}, days={len(self.days)}, "
            f"events={self.account.events}, tick={self.tick}, mes={self.mes})"
        )


def _load(days: Sequence[Day]) -> pd.DataFrame:
    parts = [load_part(file) for day in days for file in day._files]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    numbers = np.repeat([day.day for day in days], [day.events for day in days])
    return event_table(day=numbers, **columns)
