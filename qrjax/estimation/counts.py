"""The sufficient statistics of the model. Those of two days add up to those of both.

So each day's counts are computed once, in parallel, and kept on disk.
"""

import hashlib
import inspect
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int64

from qrjax._host.files import atomic_path
from qrjax._host.workers import Scheduler
from qrjax.data import Dataset, Day
from qrjax.data.table import ASK_QUEUES, BID_QUEUES
from qrjax.errors import QrjaxError
from qrjax.estimation.days import over_days
from qrjax.estimation.observations import Observations, in_units, observe
from qrjax.model.events import ASK_TRADE, BID_TRADE, MAX_SHARES, MAX_SIZE, N_EVENTS
from qrjax.model.influences.activity import PERIOD_SECONDS
from qrjax.model.next_event.clocks import BINS_PER_DECADE, SHORTEST_WAIT, WAIT_BINS
from qrjax.model.numerics.time import NS_PER_SECOND
from qrjax.model.projection import BASE_STATES, Projection

_EXACT_QUEUES = 1024
QUEUE_SIZES = np.union1d(
    np.arange(_EXACT_QUEUES), np.rint(np.geomspace(_EXACT_QUEUES, MAX_SHARES, 1200))
).astype(np.int64)
"""The bins of queues in MES. They are exact up to 1,024 and 1% wide beyond, so no tail is cut."""

MIRRORED_EVENTS = np.arange(N_EVENTS) ^ 1
"""For each type of event, the same event on the other side."""

_PERIODS = 96
"""The half hours from the midnight before the trading date to the one after it."""

_FEWEST_EVENTS = 1000
_FEWEST_TRADES = 10
_UNREADABLE = (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error)


class Counts(NamedTuple):
    sizes: Float64[np.ndarray, "states events 50"]
    """How many events of each type and size came in each state."""
    timed: Float64[np.ndarray, "states events"]
    """How many of them have a wait."""
    seconds: Float64[np.ndarray, "states events"]
    """The sum of those waits."""
    waits: Float64[np.ndarray, "42 events bins"]
    """The histograms of those waits, by the paper's states alone."""
    queues: Float64[np.ndarray, "levels sizes"]
    """The histogram of each level's queues, over `QUEUE_SIZES`."""
    total_volume: Float64[np.ndarray, " sizes"]
    """The histogram of the two best queues together."""
    timed_by_period: Float64[np.ndarray, " periods"]
    """How many events have a wait, in each half hour."""
    seconds_by_period: Float64[np.ndarray, " periods"]
    """The sum of their waits."""
    bid_sum: Float64[np.ndarray, ""]
    """The sum over events of the bid, in ticks."""
    traded: Float64[np.ndarray, ""]
    """The shares that were traded."""

    @property
    def events(self) -> Float64[np.ndarray, "states events"]:
        return self.sizes.sum(-1)

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*(own + others for own, others in zip(self, other, strict=True)))

    def pooled_with_mirror(self, projection: Projection) -> "Counts":
        """Count every event on both sides, which makes the fitted market symmetric."""
        return self._replace(
            sizes=plus_mirror_image(self.sizes, projection),
            timed=plus_mirror_image(self.timed, projection),
            seconds=plus_mirror_image(self.seconds, projection),
            waits=plus_mirror_image(self.waits, Projection()),
        )


def plus_mirror_image(
    table: Float64[np.ndarray, "states events ..."], projection: Projection
) -> Float64[np.ndarray, "states events ..."]:
    """Add to each cell the one in which bid and ask change places. No cell is its own image."""
    return table + table[np.ix_(projection.mirror, MIRRORED_EVENTS)]


def count(observed: Observations, projection: Projection, mes: tuple[int, ...]) -> Counts:
    columns = observed.columns
    is_timed = ~np.isnan(observed.wait)
    state = observed.state[is_timed]
    event_type = observed.type[is_timed]
    wait = np.maximum(observed.wait[is_timed], SHORTEST_WAIT)

    cell = state * N_EVENTS + event_type
    base_state = state // (projection.size // BASE_STATES)
    wait_cell = (base_state * N_EVENTS + event_type) * WAIT_BINS + wait_bin(wait)
    half_hours = columns["time_ns"][is_timed] // (PERIOD_SECONDS * NS_PER_SECOND)
    period = (half_hours + _PERIODS // 2) % _PERIODS

    def queue(name: str, level: int) -> Int64[np.ndarray, " events"]:
        # Under this cap, two queues together still have a bin.
        return in_units(np.minimum(columns[name], MAX_SHARES // 2), mes[level])

    bids = [queue(name, level) for level, name in enumerate(BID_QUEUES)]
    asks = [queue(name, level) for level, name in enumerate(ASK_QUEUES)]
    by_level = zip(bids, asks, strict=True)
    return Counts(
        sizes=count_sizes(observed, projection),
        timed=_histogram(cell, (projection.size, N_EVENTS)),
        seconds=_histogram(cell, (projection.size, N_EVENTS), weights=wait),
        waits=_histogram(wait_cell, (BASE_STATES, N_EVENTS, WAIT_BINS)),
        queues=np.array([queue_histogram(bid) + queue_histogram(ask) for bid, ask in by_level]),
        total_volume=queue_histogram(bids[0] + asks[0]),
        timed_by_period=_histogram(period, (_PERIODS,)),
        seconds_by_period=_histogram(period, (_PERIODS,), weights=wait),
        bid_sum=np.array(columns["bid_price"].sum(), np.float64),
        traded=np.array(columns["filled"].sum(), np.float64),
    )


def count_sizes(
    observed: Observations, projection: Projection
) -> Float64[np.ndarray, "states events 50"]:
    index = (observed.state * N_EVENTS + observed.type) * MAX_SIZE + observed.size - 1
    return _histogram(index, (projection.size, N_EVENTS, MAX_SIZE))


def queue_histogram(queues: Int64[np.ndarray, " n"]) -> Float64[np.ndarray, " sizes"]:
    """Count queues, which are given in MES, in the bins of `QUEUE_SIZES`."""
    index = queues.copy()
    is_large = queues >= _EXACT_QUEUES
    index[is_large] = np.searchsorted(QUEUE_SIZES, queues[is_large])
    return _histogram(index, QUEUE_SIZES.shape)


def wait_bin(seconds: Float64[np.ndarray, " n"]) -> Int64[np.ndarray, " n"]:
    """Find the bin of each wait. The first holds the waits of zero, and each holds its top edge."""
    position = BINS_PER_DECADE * np.log10(np.maximum(seconds / SHORTEST_WAIT, 1))
    return np.minimum(np.ceil(position - 1e-9), WAIT_BINS - 1).astype(np.int64)


def _histogram(
    index: Int64[np.ndarray, " n"],
    shape: tuple[int, ...],
    weights: Float64[np.ndarray, " n"] | None = None,
) -> Float64[np.ndarray, "*shape"]:
    return np.bincount(index, weights, math.prod(shape)).reshape(shape).astype(np.float64)


def count_days(
    days: Dataset,
    projection: Projection,
    wide_spread_events: bool,
    scheduler: Scheduler = None,
    progress: bool = False,
) -> Counts:
    """Add up the counts of all the days, of which few are in memory at once."""
    by_day = count_each_day(days, projection, wide_spread_events, scheduler, progress)
    return reduce(Counts.plus, by_day)


def count_each_day(
    days: Dataset,
    projection: Projection,
    wide_spread_events: bool,
    scheduler: Scheduler = None,
    progress: bool = False,
) -> Iterator[Counts]:
    work = partial(
        _count_day, projection=projection, mes=days.mes, wide_spread_events=wide_spread_events
    )
    # A user's feature may be edited between fits without changing its name, so it is not cached.
    if all(type(feature).__module__.startswith("qrjax.") for feature in projection.features):
        settings = repr((projection, days.mes, wide_spread_events, _code_version()))
        suffix = hashlib.sha256(settings.encode()).hexdigest()[:16]
        work = partial(_cached, count_day=work, folder=days.cache_folder / "counts", suffix=suffix)
    return over_days("Counting", work, days, scheduler, progress)


def require_enough(counts: Counts, days: Dataset) -> None:
    events = int(counts.events.sum())
    trades = int(counts.events[:, [BID_TRADE, ASK_TRADE]].sum())
    seconds = counts.seconds.sum()
    if events < _FEWEST_EVENTS or trades < _FEWEST_TRADES or seconds == 0:
        raise QrjaxError(
            f"Too little data to fit: the model can use {events:,} events, {trades:,} of them "
            f"trades, over {seconds:,.0f} s ({days.account.events:,} were read; it "
            "keeps creates and events at a one-tick spread). It needs at least "
            f"{_FEWEST_EVENTS:,} events and {_FEWEST_TRADES} trades. Give more days, or a wider "
            "window with --hours."
        )


def _count_day(
    day: Day, projection: Projection, mes: tuple[int, ...], wide_spread_events: bool
) -> Counts:
    return count(observe(day.load(), projection, mes, wide_spread_events), projection, mes)


def _cached(day: Day, count_day: Callable[[Day], Counts], folder: Path, suffix: str) -> Counts:
    path = folder / f"{day.key}-{suffix}.npz"
    with suppress(*_UNREADABLE), np.load(path) as stored:
        return Counts(**stored)
    counts = count_day(day)
    with suppress(QrjaxError), atomic_path(path) as scratch:  # a full cache only costs time
        np.savez_compressed(scratch, **counts._asdict())
    return counts


@cache
def _code_version() -> str:
    """Hash the source of the model and of counting, since a change makes stored counts stale."""
    model = Path(inspect.getfile(Projection)).parent
    files = [Path(__file__), Path(inspect.getfile(observe)), *sorted(model.rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
