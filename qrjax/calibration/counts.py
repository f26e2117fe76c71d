"""The sufficient statistics of the model. Those of two days add up to those of both."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int64

from qrjax.calibration.observations import Observations
from qrjax.data.table import ASK_QUEUES, BID_QUEUES
from qrjax.model.clocks import BINS_PER_DECADE, SHORTEST_WAIT, WAIT_BINS
from qrjax.model.events import DEPTH, MAX_SHARES, MAX_SIZE, N_EVENTS
from qrjax.model.projection import Projection

QUEUE_SIZES = np.unique(
    np.concatenate([np.arange(1024), np.rint(np.geomspace(1024, MAX_SHARES, 1200))])
).astype(np.int64)
"""In MES. Queues are counted exactly up to 1,024 and within 1% beyond, so no tail is cut off."""


class Counts(NamedTuple):
    sizes: Float64[np.ndarray, "states events 50"]
    waits: Float64[np.ndarray, "states events bins"]
    seconds: Float64[np.ndarray, "states events"]
    """The sum of the waits."""
    queues: Float64[np.ndarray, "levels sizes"]
    totals: Float64[np.ndarray, "2"]
    """The sum of the bid in ticks over events, and the shares traded."""

    @property
    def events(self) -> Float64[np.ndarray, "states events"]:
        return self.sizes.sum(-1)

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*(a + b for a, b in zip(self, other, strict=True)))

    def pooled_with_mirror(self, projection: Projection) -> "Counts":
        """Each cell together with its mirror image, in which bid and ask change places.

        A cell is never its own image, since the event's side changes.
        """
        image = np.ix_(projection.mirror, np.arange(N_EVENTS) ^ 1)
        sizes, waits, seconds = (table + table[image] for table in self[:3])
        return Counts(sizes, waits, seconds, self.queues, self.totals)


def count(day: Observations, projection: Projection, mes: tuple[int, ...]) -> Counts:
    columns = day.columns
    cells = (projection.size, N_EVENTS)
    cell = day.state * N_EVENTS + day.type
    unit = np.where(columns["level"] == 2, mes[1], mes[0])
    size = np.clip(-(-columns["size"] // unit), 1, MAX_SIZE)
    timed = ~np.isnan(day.wait)
    wait = np.maximum(day.wait[timed], SHORTEST_WAIT)

    queues = np.zeros((DEPTH, len(QUEUE_SIZES)))
    for names in (BID_QUEUES, ASK_QUEUES):
        for level, name in enumerate(names):
            units = -(-np.minimum(columns[name], MAX_SHARES // 2) // mes[level])
            large = units >= 1024
            units[large] = np.searchsorted(QUEUE_SIZES, units[large])
            queues[level] += np.bincount(units, minlength=len(QUEUE_SIZES))
    return Counts(
        sizes=_histogram(cell * MAX_SIZE + size - 1, (*cells, MAX_SIZE)),
        waits=_histogram(cell[timed] * WAIT_BINS + wait_bin(wait), (*cells, WAIT_BINS)),
        seconds=_histogram(cell[timed], cells, wait),
        queues=queues,
        totals=np.array([columns["bid_price"].sum(), columns["filled"].sum()], np.float64),
    )


def wait_bin(seconds: Float64[np.ndarray, " n"]) -> Int64[np.ndarray, " n"]:
    position = BINS_PER_DECADE * np.log10(np.maximum(seconds / SHORTEST_WAIT, 1))
    return np.minimum(np.ceil(position - 1e-9), WAIT_BINS - 1).astype(np.int64)


def _histogram(
    index: Int64[np.ndarray, " n"], shape: tuple[int, ...], weights: np.ndarray | None = None
) -> np.ndarray:
    return np.bincount(index, weights, math.prod(shape)).reshape(shape).astype(np.float64)
