"""Days of events that are loaded one at a time, and the hours and the period that they cover."""

import datetime as dt
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qrjax._host.files import PathLike
from qrjax._host.inputs.zones import NEW_YORK
from qrjax._host.json_values import Fields, json_object
from qrjax.data.closing_auction import Auction
from qrjax.data.events.day_files import EXTRA, Halves, digest, load_day_file
from qrjax.data.exchanges import Edges
from qrjax.data.files.sources import Source
from qrjax.data.hours import (
    DAY,
    DAY_MINUTES,
    FIRST_DATE,
    MINUTE,
    SECOND,
    SHORTEST_SESSION,
    SILENCE,
    Hours,
    busy_runs,
    date_of,
    edges_of_runs,
)
from qrjax.data.options import Options
from qrjax.data.table import BIASED, HALVES, Half, event_table, other_half, with_units
from qrjax.data.tally import REASONS, Account, Drop
from qrjax.data.writing import write_events
from qrjax.errors import QrjaxError

_NEAR_THE_SESSION = 1800
"""Data that stays within so many seconds of an exchange's session may be of that exchange."""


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
    _keep_alive: object = field(default=None, repr=False, compare=False)
    """Keeps a temporary cache folder alive, and the user's cache from being trimmed of this day."""
    _half: Half | None = field(default=None, repr=False)
    """The blocks that are kept of the files, if not all."""

    @property
    def key(self) -> str:
        """A name for the day, which changes whenever its events would."""
        words = [file.name for file in self._files]
        if self._half:
            words += [str(self._half.start), str(self._half.parity)]
        return f"{self.day}-{digest(' '.join(words).encode())}"

    def load(self) -> pd.DataFrame:
        """Read the day's event table from the cache."""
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
    """The blocks to which the sources were cut before."""
    notes: list[str]
    """The warnings that finding the sources gave."""
    biases: list[str]
    """The biases of the datasets among the sources."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """The events of one book over any number of days, as `open_days` gives them.

    Every function that takes market data also takes a dataset, so files are read only once:

        days = qrjax.data.open_days("data/", symbol="PFE")
        market = qrjax.fit(days)
        busiest = max(days.days, key=lambda day: day.events).load()
    """

    days: tuple[Day, ...]
    """The days, in order."""
    tick: float
    """The tick size, in the currency of the prices."""
    mes: tuple[int, ...]
    """The median event size in shares at levels 1 to 4, over all days."""
    symbol: str | None
    """The symbol, or None if the data names none."""
    sources: tuple[str, ...]
    """The names of the files that gave events."""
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
    closing_auctions: Mapping[int, Auction] = field(default_factory=dict)
    """The shares and the price of the closing auction, for each day whose data shows one."""

    def to_frame(self) -> pd.DataFrame:
        """Load every day into one event table, with the columns `tick` and `mes_1` to `mes_4`.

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


def _load(days: Sequence[Day]) -> pd.DataFrame:
    pieces = []
    for day in days:
        for file in day._files:
            piece = load_day_file(file)
            del piece[EXTRA]
            pieces.append(day._half.cut(piece) if day._half else piece)
    columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    numbers = np.repeat([day.day for day in days], [day.events for day in days])
    return event_table(day=numbers, **columns)


def in_blocks(whole: Dataset, blocks: str | None) -> Dataset:
    """Keep the even or the odd blocks. Both are cut from the same cached days as they load."""
    if blocks is None or blocks == whole.blocks:
        return whole
    if whole.blocks:
        raise QrjaxError(
            f"This dataset holds only the {whole.blocks} blocks, so it has no {blocks} ones. "
            "Open the data without blocks, and choose them from that."
        )
    parity = HALVES.index(blocks)
    counts = [day._halves.counts[parity] for day in whole.days]
    days = tuple(
        replace(day, events=count.events, _half=Half(day._halves.start, parity))
        for day, count in zip(whole.days, counts, strict=True)
        if count.events
    )
    if not days:
        raise QrjaxError(
            f"There are no events in the {blocks} 10-minute blocks: all {whole.account.events:,} "
            "are in the others. To hold half of the data out, give days or paths of 20 minutes or "
            "more, or a wider window with --hours."
        )

    events = sum(count.events for count in counts)
    extra = sum(count.extra for count in counts)
    left_out = Counter({REASONS[Drop.OTHER_BLOCKS]: whole.account.kept - (events - extra)})
    dropped = Counter(whole.account.dropped) + left_out
    account = replace(
        whole.account,
        events=events,
        trades=sum(count.trades for count in counts),
        dropped=dict(dropped.most_common()),
        extra=extra,
    )
    return replace(whole, days=days, account=account, blocks=blocks)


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


def hours_of(days: Dataset) -> Hours:
    """Give the hours that a dataset was cut to."""
    return days._options.hours


def traded_hours(days: Dataset) -> Edges:
    """Find the hours in which most of the dated days have events, without their breaks."""
    hours = hours_of(days)
    dated = [day for day in days.days if day.day >= FIRST_DATE]
    # A session may begin the evening before, so minutes count from the midnight before that.
    days_busy = np.zeros(3 * DAY_MINUTES, int)
    for day in dated:
        minutes = (np.array(day._busy) + hours.clock_lead(day.day)) // MINUTE + DAY_MINUTES
        for first, last in minutes.reshape(-1, 2):
            days_busy[first : last + 1] += 1
    runs = busy_runs(days_busy > len(dated) / 2)
    edges = edges_of_runs([(start - DAY_MINUTES, stop - DAY_MINUTES) for start, stop in runs])
    starts_and_stops = (hours.window[0::2], hours.window[1::2])
    return tuple(_snap(edge, starts_and_stops[n % 2]) for n, edge in enumerate(edges))


def _snap(edge: int, of_window: Edges) -> int:
    """A day's first event comes a little after its window opens, and its last a little before."""
    nearest = min(of_window, key=lambda other: abs(other - edge))
    return nearest if abs(nearest - edge) * SECOND <= SILENCE else edge


def trading_day(days: Dataset) -> Edges | None:
    """Find the whole session of which the data may be a stretch, if that can be told."""
    hours = hours_of(days)
    last = days.days[-1].day
    if last < FIRST_DATE:
        return None
    is_window = hours.margin is None
    own = traded_hours(days) if is_window else hours.edges
    if not own:
        return None
    if is_window and hours.exchange:
        regular = hours.exchange.regular(date_of(last))
        is_near = max(regular[0] - own[0], own[-1] - regular[-1]) <= _NEAR_THE_SESSION
        if hours.names_venue or (is_near and len(own) <= len(regular)):
            return regular
    return own if SHORTEST_SESSION <= own[-1] - own[0] <= 60 * DAY_MINUTES else None


def is_half_day(days: Dataset, day: int) -> bool:
    exchange = hours_of(days).exchange
    return exchange is not None and exchange.closes_early(date_of(day))


def period_of(days: Dataset) -> list[str]:
    """Give the first and the last moment of the data, as text that sorts in time."""
    return [_time_of_event(days.days[0], row=0), _time_of_event(days.days[-1], row=-1)]


def _time_of_event(day: Day, row: int) -> str:
    if day.day < FIRST_DATE:
        return f"path {day.day}"
    seconds = int(day.load()["time_ns"].iloc[row]) // SECOND
    return str(_midnight(day) + dt.timedelta(seconds=seconds))


def is_in_sample(days: Dataset, provenance: Mapping[str, Any]) -> bool | None:
    """Whether a market was fitted to any of this period. Without dates that is not known."""
    if is_other_half(days, provenance):
        return False
    first, last = period_of(days)
    fitted = provenance.get("period")
    if not fitted or first.startswith("path") or fitted[0].startswith("path"):
        return None
    return first < fitted[1] and fitted[0] < last


def is_other_half(days: Dataset, provenance: Mapping[str, Any]) -> bool:
    """Whether these are the blocks that a fit left out."""
    if not days.blocks or provenance.get("blocks") != other_half(days.blocks):
        return False
    # Under another window the blocks are numbered from elsewhere, and may be the same ones.
    period = provenance.get("period") or ()
    ends = [dt.datetime.fromisoformat(end) for end in period if not end.startswith("path")]
    dated = [day for day in days.days if day.day >= FIRST_DATE]
    return not any(_holds(day, end) for day in dated for end in ends)


def _holds(day: Day, moment: dt.datetime) -> bool:
    """Whether that moment is on this day and in its kept blocks."""
    time_ns = (moment - _midnight(day)) // dt.timedelta(seconds=1) * SECOND
    since_rollover = time_ns - min(day._halves.start, 0)
    if not 0 <= since_rollover < DAY:
        return False
    return day._half is None or bool(day._half.holds(np.asarray(time_ns)))


def _midnight(day: Day) -> dt.datetime:
    return dt.datetime.combine(date_of(day.day), dt.time())
