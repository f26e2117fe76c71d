"""Days of events that are loaded one at a time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from qrjax._host.files import PathLike
from qrjax._host.json_values import Fields, json_object
from qrjax.data.blocks import HALVES, Half, Halves
from qrjax.data.files.sources import Source
from qrjax.data.hours import DAY, NEW_YORK, Hours
from qrjax.data.options import Options
from qrjax.data.reading.cache import EXTRA, load_part
from qrjax.data.reading.stamps import digest
from qrjax.data.table import BIASED, Columns, event_table, with_units
from qrjax.data.tally import REASONS, Account, Drop
from qrjax.data.writing import write_events
from qrjax.errors import QrjaxError


@dataclass(frozen=True)
class Day:
    """One trading day or simulated path. It is small, so it can be sent to another process."""

    day: int
    """The date as YYYYMMDD, or the path's index."""
    events: int
    """The rows of its event table."""
    _files: tuple[Path, ...] = field(repr=False)
    _halves: Halves = field(repr=False, compare=False)
    _busy: tuple[int, ...] = field(repr=False, compare=False)
    """The first and the last `time_ns` of each stretch without a long silence, in turn."""
    _scratch: object = field(default=None, repr=False, compare=False)
    """Keeps a temporary cache folder alive, and the user's cache from being trimmed of this day."""
    _half: Half | None = field(default=None, repr=False)
    """The blocks that are kept of the files, if not all."""

    @property
    def key(self) -> str:
        """Changes whenever the events would."""
        content = [*(file.name for file in self._files), *map(str, self._half or ())]
        return f"{self.day}-{digest(' '.join(content).encode())}"

    def load(self) -> pd.DataFrame:
        """The day's event table."""
        return _load([self])


@dataclass(frozen=True, eq=False)
class Origin:
    """What a dataset was opened from, and how, so that other hours can be read of it."""

    books: list[Source]
    trades: list[Source]
    options: Options
    tz: str | None
    skip_damaged: bool
    cache: bool | PathLike
    blocks: str | None
    """Those to which the sources were cut before."""
    notes: list[str]
    """The warnings that finding the sources gave."""
    biases: list[str]
    """Those of the datasets among the sources."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """The events of one book over any number of days, as `open_days` gives them."""

    days: tuple[Day, ...]
    """In order."""
    tick: float
    """In the currency of the prices."""
    mes: tuple[int, ...]
    """The median event size in shares at levels 1 to 4, over all days."""
    symbol: str | None
    """None if the data names none."""
    sources: tuple[str, ...]
    """The names of the files read."""
    account: Account
    """What became of every row that was read."""
    notes: tuple[str, ...]
    """The warnings that reading gave."""
    cache_folder: Path
    """A writable folder for whatever is computed from a day, to be named after `Day.key`."""
    clock_step: float = 0.0
    """The step of the feed's clock in seconds, or 0 if it is fine enough to measure latency."""
    blocks: str | None = None
    """Is "even" or "odd" if only those 10-minute blocks are kept. Tick and MES are still of all."""
    _options: Options = field(repr=False, kw_only=True)
    _origin: Origin = field(repr=False, kw_only=True)
    tz: str = NEW_YORK
    """The exchange's time zone, from whose midnight `time_ns` counts."""
    lot: float = 1.0
    """What one share of the table is in the vendor's own unit of size."""
    top_only: bool = False
    """Whether only the best quotes are known. The table's deeper queues are then 0."""
    biases: tuple[str, ...] = ()
    """Those of the `notes` for which `fit` refuses this data, since its market would be wrong."""

    def to_frame(self) -> pd.DataFrame:
        """Every day in one event table, with the columns `tick` and `mes_1` to `mes_4`.

        If there are `biases`, it also has the column `biased`, for which `fit` refuses it.
        """
        table = with_units(_load(self.days), self.tick, self.mes, self.lot, self.tz)
        return table.assign(**{BIASED: 1}) if self.biases else table

    def to_dict(self) -> Fields:
        """Account for the rows that were read, as `qrjax events --json` does."""
        return json_object({**vars(self.account), "mes": self.mes, "tick": self.tick})

    def save(self, path: PathLike) -> None:
        """Write the event table to `path`, as parquet or csv by its suffix, a day at a time."""
        tables = (with_units(day.load(), None, None, self.lot, self.tz) for day in self.days)
        write_events(tables, path, tick=self.tick, mes=self.mes, biases=self.biases)

    def __repr__(self) -> str:
        blocks = f", blocks={self.blocks!r}" if self.blocks else ""
        return (
            f"Dataset(symbol={self.symbol!r}, days={len(self.days)}, "
            f"events={self.account.events}, tick={self.tick}, mes={self.mes}{blocks})"
        )


def in_blocks(whole: Dataset, blocks: str | None) -> Dataset:
    """The even or the odd blocks. Both halves are cut from the same cached days as they load."""
    if blocks is None or blocks == whole.blocks:
        return whole
    if whole.blocks:
        raise QrjaxError(
            f"This dataset holds only the {whole.blocks} blocks, so it has no {blocks} ones. "
            "Open the data without blocks, and choose them from that."
        )
    parity = HALVES.index(blocks)
    days = tuple(
        replace(day, events=events, _half=Half(day._halves.start, parity))
        for day in whole.days
        if (events := day._halves.counts[parity][0])
    )
    if not days:
        raise QrjaxError(
            f"There are no events in the {blocks} 10-minute blocks: all {whole.account.events:,} "
            "are in the others. To hold half of the data out, give days or paths of 20 minutes or "
            "more, or a wider window with --hours."
        )
    events, trades, extra = np.sum([day._halves.counts[parity] for day in days], axis=0).tolist()
    left_out = Counter({REASONS[Drop.OTHER_BLOCKS]: whole.account.kept - (events - extra)})
    dropped = dict((Counter(whole.account.dropped) + left_out).most_common())
    account = replace(whole.account, events=events, trades=trades, dropped=dropped, extra=extra)
    return replace(whole, days=days, account=account, blocks=blocks)


def hours_of(days: Dataset) -> Hours:
    """The hours that it was cut to."""
    return days._options.hours


def check_units(days: Dataset, tick: float, lot: float) -> None:
    """Refuse data whose prices are not in a market's ticks, or whose sizes are not in its lots."""
    if days.lot != lot:
        cure = f"Give --lot {lot:g}."
        if lot == 1:
            cure = (
                "Leave --lot out, or if the market was fitted in such lots, say so with "
                f"market.replace(lot={days.lot:g})."
            )
        raise QrjaxError(
            f"The data has a lot of {days.lot:g} and the market one of {lot:g}. {cure}"
        )
    if not np.isclose(days.tick, tick, rtol=1e-6, atol=0):
        raise QrjaxError(
            f"The data has a tick of {days.tick:g} and the market one of {tick:g}. "
            "Use a market that was fitted to this asset, or give --tick."
        )


def holds_moment(day: Day, time_ns: int) -> bool:
    """Whether that moment is on this day and in its kept blocks."""
    since_rollover = time_ns - min(day._halves.start, 0)
    kept = day._half is None or bool(day._half.holds(np.asarray(time_ns)))
    return 0 <= since_rollover < DAY and kept


def _parts(day: Day) -> list[Columns]:
    parts = [load_part(file) for file in day._files]
    return [day._half.cut(part) for part in parts] if day._half else parts


def _joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _load(days: Sequence[Day]) -> pd.DataFrame:
    columns = _joined([part for day in days for part in _parts(day)])
    del columns[EXTRA]
    numbers = np.repeat([day.day for day in days], [day.events for day in days])
    return event_table(day=numbers, **columns)
