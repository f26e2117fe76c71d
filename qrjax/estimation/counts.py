"""The sufficient statistics of the model. Those of two days add up to those of both."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int64

from qrjax.data.table import ASK_QUEUES, BID_QUEUES
from qrjax.estimation.observations import Observations
from qrjax.model.events import MAX_SHARES, MAX_SIZE, N_EVENTS
from qrjax.model.features import TotalVolume
from qrjax.model.influences.activity import PERIOD_SECONDS
from qrjax.model.next_event.clocks import BINS_PER_DECADE, SHORTEST_WAIT, WAIT_BINS
from qrjax.model.numerics.time import NS_PER_SECOND
from qrjax.model.projection import BASE_STATES, Projection

QUEUE_SIZES = np.unique(
    np.concatenate([np.arange(1024), np.rint(np.geomspace(1024, MAX_SHARES, 1200))])
).astype(np.int64)
"""In MES. Queues are counted exactly up to 1,024 and within 1% beyond, so no tail is cut off."""


_PERIODS = 96
"""Half hours from the midnight before the trading date to the one after it."""


class Counts(NamedTuple):
    sizes: Float64[np.ndarray, "states events 50"]
    timed: Float64[np.ndarray, "states events"]
    """How many events have a wait."""
    seconds: Float64[np.ndarray, "states events"]
    """The sum of those waits."""
    waits: Float64[np.ndarray, "42 events bins"]
    """Their histograms, by the paper's states alone."""
    queues: Float64[np.ndarray, "levels sizes"]
    total_volume: Float64[np.ndarray, " sizes"]
    """The histogram of the two best queues together."""
    pace: Float64[np.ndarray, "periods 2"]
    """Events and seconds by half hour."""
    totals: Float64[np.ndarray, "2"]
    """The sum of the bid in ticks over events, and the shares traded."""

    @property
    def events(self) -> Float64[np.ndarray, "states events"]:
        return self.sizes.sum(-1)

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*(a + b for a, b in zip(self, other, strict=True)))

    def pooled_with_mirror(self, projection: Projection) -> "Counts":
        sizes, timed, seconds = (with_mirror_image(table, projection) for table in self[:3])
        waits = with_mirror_image(self.waits, Projection())
        return self._replace(sizes=sizes, timed=timed, seconds=seconds, waits=waits)


def with_mirror_image(table: np.ndarray, projection: Projection) -> np.ndarray:
    """Each cell plus the one in which bid and ask change places. No cell is its own image."""
    return table + table[np.ix_(projection.mirror, np.arange(N_EVENTS) ^ 1)]


def size_counts(
    day: Observations, projection: Projection
) -> Float64[np.ndarray, "states events 50"]:
    index = (day.state * N_EVENTS + day.type) * MAX_SIZE + day.size - 1
    return _histogram(index, (projection.size, N_EVENTS, MAX_SIZE))


def count(day: Observations, projection: Projection, mes: tuple[int, ...]) -> Counts:
    columns, timed = day.columns, ~np.isnan(day.wait)
    state, kind, wait = (
        day.state[timed],
        day.type[timed],
        np.maximum(day.wait[timed], SHORTEST_WAIT),
    )
    cells, cell = (projection.size, N_EVENTS), state * N_EVENTS + kind
    base_cell = state // (projection.size // BASE_STATES) * N_EVENTS + kind
    period = columns["time_ns"][timed] // (PERIOD_SECONDS * NS_PER_SECOND) + _PERIODS // 2
    bids, asks = (
        [
            -(-np.minimum(columns[name], MAX_SHARES // 2) // unit)
            for name, unit in zip(names, mes, strict=True)
        ]
        for names in (BID_QUEUES, ASK_QUEUES)
    )
    return Counts(
        sizes=size_counts(day, projection),
        timed=_histogram(cell, cells),
        seconds=_histogram(cell, cells, wait),
        waits=_histogram(
            base_cell * WAIT_BINS + wait_bin(wait), (BASE_STATES, N_EVENTS, WAIT_BINS)
        ),
        queues=np.array(
            [
                queue_histogram(bid) + queue_histogram(ask)
                for bid, ask in zip(bids, asks, strict=True)
            ]
        ),
        total_volume=queue_histogram(bids[0] + asks[0]),
        pace=np.column_stack([_histogram(period % _PERIODS, (_PERIODS,), x) for x in (None, wait)]),
        totals=np.array([columns["bid_price"].sum(), columns["filled"].sum()], np.float64),
    )


def queue_histogram(units: Int64[np.ndarray, " n"]) -> np.ndarray:
    index, large = units.copy(), units >= 1024
    index[large] = np.searchsorted(QUEUE_SIZES, units[large])
    return _histogram(index, QUEUE_SIZES.shape)


def volume_quintiles(counts: Counts) -> TotalVolume:
    below = np.cumsum(counts.total_volume) / counts.total_volume.sum()
    return TotalVolume(tuple(QUEUE_SIZES[np.searchsorted(below, [0.2, 0.4, 0.6, 0.8])].tolist()))


def wait_bin(seconds: Float64[np.ndarray, " n"]) -> Int64[np.ndarray, " n"]:
    position = BINS_PER_DECADE * np.log10(np.maximum(seconds / SHORTEST_WAIT, 1))
    return np.minimum(np.ceil(position - 1e-9), WAIT_BINS - 1).astype(np.int64)


def _histogram(
    index: Int64[np.ndarray, " n"], shape: tuple[int, ...], weights: np.ndarray | None = None
) -> np.ndarray:
    return np.bincount(index, weights, math.prod(shape)).reshape(shape).astype(np.float64)
