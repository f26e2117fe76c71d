"""From counts to distributions. A cell with enough observations keeps its own, as in the paper.

A thin one is topped up with pseudo-observations from a coarser cell: the same spread and event at
every imbalance, which in turn borrows from all events together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64, Int64

from qrjax.estimation.counts import QUEUE_SIZES, Counts
from qrjax.estimation.shrinkage import Shrinkage, refined, refined_means
from qrjax.model.events import BID_CREATE, N_EVENTS
from qrjax.model.projection import BASE_STATES, IMBALANCE_BINS, Projection

ENOUGH = 50
"""Observations, a cell's and its mirror image's together, below which a cell is thin."""

_WAIT_STRENGTH = 300.0
"""Waits are so heavy-tailed that a mean needs hundreds of them."""


class EstimatedTables(NamedTuple):
    probabilities: Float64[np.ndarray, "states events"]
    sizes: Float64[np.ndarray, "states events 50"]
    mean_waits: Float64[np.ndarray, "states events"]
    wait_histograms: Float64[np.ndarray, "42 events bins"]


def possible_events(wide_spread_events: bool) -> Bool[np.ndarray, "42 events"]:
    wide = (np.arange(BASE_STATES) >= IMBALANCE_BINS)[:, None]
    return (wide == (np.arange(N_EVENTS) >= BID_CREATE)) | (wide & wide_spread_events)


def estimate_tables(
    counts: Counts, projection: Projection, wide_spread_events: bool, shrinkage: Sequence[Shrinkage]
) -> EstimatedTables:
    """The distributions of every state, from counts that were pooled with their mirror image."""
    timed = _summed(counts.timed, BASE_STATES)[..., None]
    means = _cell_distributions(_summed(counts.seconds, BASE_STATES)[..., None], timed)[..., 0]
    for states in _refinements(projection):
        seconds, n = _summed(counts.seconds, states), _summed(counts.timed, states)
        means = refined_means(means, seconds, n, _WAIT_STRENGTH)
    distributions = event_distributions(counts.sizes, projection, wide_spread_events, shrinkage)
    return EstimatedTables(*distributions, means, _cell_distributions(counts.waits, timed))


def event_distributions(
    counts: Float64[np.ndarray, "states events 50"],
    projection: Projection,
    wide_spread_events: bool,
    shrinkage: Sequence[Shrinkage],
) -> tuple[Float64[np.ndarray, "states events"], Float64[np.ndarray, "states events 50"]]:
    """Of types and of sizes: for the paper's states, then refined by each feature."""
    base, possible = _summed(counts, BASE_STATES), possible_events(wide_spread_events)
    events, any_event = base.sum(-1), possible / possible.sum(1, keepdims=True)
    probabilities = _top_up(events, events.sum(1, keepdims=True), _by_spread(events, any_event))
    sizes = _cell_distributions(base, events[..., None])
    for states, strength in zip(_refinements(projection), shrinkage, strict=True):
        finer = _summed(counts, states)
        probabilities = refined(probabilities, finer.sum(-1), strength.events)
        sizes = refined(sizes, finer, strength.sizes)
    return probabilities, sizes


def thin_cells(counts: Counts, wide_spread_events: bool) -> tuple[int, int]:
    """How many of the paper's cells borrowed, out of how many, at imbalances of 0 or more."""
    listed = possible_events(wide_spread_events)
    listed[np.arange(BASE_STATES) % IMBALANCE_BINS < IMBALANCE_BINS // 2] = False
    return int((_summed(counts.events, BASE_STATES)[listed] < ENOUGH).sum()), int(listed.sum())


def queue_distributions(
    counts: Counts,
) -> tuple[Int64[np.ndarray, "levels n"], Float64[np.ndarray, "levels n"]]:
    """The sizes that occur at each level, and their probabilities. Short rows end in zeros."""
    width = (counts.queues > 0).sum(1).max()
    order = np.argsort(counts.queues == 0, axis=1, kind="stable")[:, :width]
    weights = np.take_along_axis(counts.queues, order, 1)
    return np.where(weights > 0, QUEUE_SIZES[order], 0), weights / weights.sum(1, keepdims=True)


def _refinements(projection: Projection) -> list[int]:
    """The number of states with one feature, with two, and so on."""
    return np.cumprod(projection.shape)[2:].tolist()


def _summed(table: np.ndarray, states: int) -> np.ndarray:
    """Counts without the last features, so that `states` states remain."""
    return table.reshape(states, -1, *table.shape[1:]).sum(1)


def _cell_distributions(sums: np.ndarray, n: np.ndarray) -> np.ndarray:
    overall = sums.sum((0, 1)) / n.sum()
    return _top_up(sums, n, _top_up(_over_imbalance(sums), _over_imbalance(n), overall))


def _top_up(sums: np.ndarray, n: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    borrowed = np.maximum(ENOUGH - n, 0)
    return (sums + borrowed * coarser) / (n + borrowed)


def _over_imbalance(table: np.ndarray) -> np.ndarray:
    """For each state, the sum over its spread: to the last bit the same for mirror images."""
    sums = table.reshape(2, IMBALANCE_BINS, *table.shape[1:]).sum(1)
    sums = (sums + sums[:, np.arange(N_EVENTS) ^ 1]) / 2
    return np.repeat(sums, IMBALANCE_BINS, axis=0)


def _by_spread(events: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    pooled = _over_imbalance(events)
    return _top_up(pooled, pooled.sum(1, keepdims=True), fallback)
