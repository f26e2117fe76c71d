"""From counts to distributions. A cell with enough observations keeps its own, as in the paper.

A thin one is topped up with pseudo-observations from a coarser cell: the same spread and event at
every imbalance, which in turn borrows from all events together. Each feature then splits the
states further, and the parts are shrunk toward the state that they were split from.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64, Int64

from qrjax.estimation.counts import MIRRORED_EVENTS, QUEUE_SIZES, Counts
from qrjax.model.events import BID_CREATE, N_EVENTS
from qrjax.model.projection import BASE_STATES, IMBALANCE_BINS, Feature, Projection

ByCell = Float64[np.ndarray, "states events"]
ByState = Float64[np.ndarray, "states ..."]

ENOUGH = 50
"""A cell is thin if it has fewer observations than this, with those of its mirror image."""

_WAIT_STRENGTH = 300.0
"""The shrinkage of mean waits. Waits are so heavy-tailed that a mean needs hundreds of them."""
_EFFECT_PRIOR = 10.0
"""So many pseudo-counts hold a feature's overall effect near none."""


class Shrinkage(NamedTuple):
    """How many observations of its own a cell needs to weigh as much as its prior.

    Infinity leaves that distribution as it is without the feature.
    """

    events: float = 300.0
    sizes: float = 900.0


class Conditioning(NamedTuple):
    """What a fit's tables depend on, and which events they describe."""

    projection: Projection = Projection()
    wide_spread_events: bool = False
    shrinkage: tuple[Shrinkage, ...] = ()
    """There is one for each feature of the projection."""

    def with_feature(self, feature: Feature, shrinkage: Shrinkage | None = None) -> "Conditioning":
        return self._replace(
            projection=Projection((*self.projection.features, feature)),
            shrinkage=(*self.shrinkage, shrinkage or Shrinkage()),
        )

    def without_feature(self, feature: Feature) -> "Conditioning":
        rest = Conditioning(wide_spread_events=self.wide_spread_events)
        for other, shrinkage in zip(self.projection.features, self.shrinkage, strict=True):
            if other != feature:
                rest = rest.with_feature(other, shrinkage)
        return rest


class EventDistributions(NamedTuple):
    probabilities: ByCell
    sizes: Float64[np.ndarray, "states events 50"]


class QueueDistributions(NamedTuple):
    """The sizes in MES that occur at each level, and their probabilities. Short rows end in 0."""

    sizes: Int64[np.ndarray, "levels support"]
    probabilities: Float64[np.ndarray, "levels support"]


def possible_events(wide_spread_events: bool) -> Bool[np.ndarray, "42 events"]:
    """Mark the types of event that can happen in each of the paper's states."""
    is_wide = (np.arange(BASE_STATES) >= IMBALANCE_BINS)[:, None]
    is_create = np.arange(N_EVENTS) >= BID_CREATE
    if wide_spread_events:
        return is_wide | ~is_create
    return is_wide == is_create


def listed_states() -> Int64[np.ndarray, " 22"]:
    """Return the states that the paper lists, whose imbalance is 0 or more. The rest are images."""
    return np.flatnonzero(np.arange(BASE_STATES) % IMBALANCE_BINS >= IMBALANCE_BINS // 2)


def event_distributions(
    size_counts: Float64[np.ndarray, "states events 50"], conditioning: Conditioning
) -> EventDistributions:
    """Estimate the types and the sizes in the paper's states, and then refine by each feature."""
    base_sizes = _coarsen(size_counts, BASE_STATES)
    base_events = base_sizes.sum(-1)
    possible = possible_events(conditioning.wide_spread_events)
    uniform = possible / possible.sum(1, keepdims=True)
    by_spread = _pool_imbalances(base_events)
    prior = _top_up(by_spread, by_spread.sum(1, keepdims=True), uniform)
    probabilities = _top_up(base_events, base_events.sum(1, keepdims=True), prior)
    sizes = _cell_means(base_sizes, base_events[..., None])

    refinements = _refinements(conditioning.projection)
    for states, shrinkage in zip(refinements, conditioning.shrinkage, strict=True):
        finer = _coarsen(size_counts, states)
        probabilities = refine(probabilities, finer.sum(-1), shrinkage.events)
        sizes = refine(sizes, finer, shrinkage.sizes)
    return EventDistributions(probabilities, sizes)


def mean_waits(counts: Counts, projection: Projection) -> ByCell:
    """Estimate the mean wait in seconds before each type of event in each state."""
    base_seconds = _coarsen(counts.seconds, BASE_STATES)
    base_timed = _coarsen(counts.timed, BASE_STATES)
    means = _cell_means(base_seconds[..., None], base_timed[..., None])[..., 0]
    for states in _refinements(projection):
        seconds = _coarsen(counts.seconds, states)
        timed = _coarsen(counts.timed, states)
        means = _refine_mean_waits(means, seconds, timed)
    return means


def wait_histograms(counts: Counts) -> Float64[np.ndarray, "42 events bins"]:
    """Estimate the shape of the waits, which depends on no feature."""
    return _cell_means(counts.waits, _coarsen(counts.timed, BASE_STATES)[..., None])


def queue_distributions(counts: Counts) -> QueueDistributions:
    longest_row = (counts.queues > 0).sum(1).max()
    seen_first = np.argsort(counts.queues == 0, axis=1, kind="stable")[:, :longest_row]
    weights = np.take_along_axis(counts.queues, seen_first, 1)
    return QueueDistributions(
        sizes=np.where(weights > 0, QUEUE_SIZES[seen_first], 0),
        probabilities=weights / weights.sum(1, keepdims=True),
    )


def describe_thin_cells(counts: Counts, wide_spread_events: bool) -> str:
    """Say how many of the cells that the paper lists had to borrow."""
    listed = listed_states()
    events = _coarsen(counts.events, BASE_STATES)[listed]
    is_thin = events[possible_events(wide_spread_events)[listed]] < ENOUGH
    return f"{is_thin.sum()} of {len(is_thin)} had under {ENOUGH} observations and borrowed"


def refine(
    coarse: Float64[np.ndarray, "coarse_states ..."], counts: ByState, strength: float
) -> ByState:
    """Estimate distributions along the last axis, for states with one more feature than `coarse`.

    The prior is the coarse state's distribution times the feature's effect at that spread: the
    ratio of the counts seen with its value to those that the coarse distributions expect. So a rare
    state gains from all the others that share the value.
    """
    if strength == np.inf:
        return np.repeat(coarse, len(counts) // len(coarse), axis=0)
    counts = _by_feature_value(counts, len(coarse))
    coarse = _by_feature_value(coarse, len(coarse))
    totals = counts.sum(-1, keepdims=True)
    seen = counts.sum(1, keepdims=True) + _EFFECT_PRIOR
    expected = (totals * coarse).sum(1, keepdims=True) + _EFFECT_PRIOR
    prior = coarse * seen / expected
    prior /= prior.sum(-1, keepdims=True)
    posterior = (counts + strength * prior) / (totals + strength)
    return posterior.reshape(-1, *posterior.shape[3:])


def _refine_mean_waits(
    coarse: Float64[np.ndarray, "coarse_states events"], seconds: ByCell, timed: ByCell
) -> ByCell:
    """Do for mean waits what `refine` does for distributions."""
    seconds = _by_feature_value(seconds, len(coarse))
    timed = _by_feature_value(timed, len(coarse))
    coarse = _by_feature_value(coarse, len(coarse))
    seen = (seconds / coarse).sum(1, keepdims=True) + _WAIT_STRENGTH
    expected = timed.sum(1, keepdims=True) + _WAIT_STRENGTH
    effect = seen / expected
    means = (seconds + _WAIT_STRENGTH * coarse * effect) / (timed + _WAIT_STRENGTH)
    # Each coarse cell keeps its total time, or the market would change its pace.
    weights = timed + 1e-6
    means *= coarse * weights.sum(2, keepdims=True) / (weights * means).sum(2, keepdims=True)
    return means.reshape(-1, N_EVENTS)


def _by_feature_value(
    table: ByState, coarse_states: int
) -> Float64[np.ndarray, "spreads coarse_states/2 values ..."]:
    """Split the axis of states into the spread, the rest of the coarse state, and a feature."""
    return table.reshape(2, coarse_states // 2, -1, *table.shape[1:])


def _refinements(projection: Projection) -> list[int]:
    """List the number of states with one feature, with two, and so on."""
    return np.cumprod(projection.shape)[2:].tolist()


def _coarsen(counts: ByState, states: int) -> ByState:
    """Sum over the last features, so that so many `states` remain."""
    return counts.reshape(states, -1, *counts.shape[1:]).sum(1)


def _cell_means(
    sums: Float64[np.ndarray, "42 events n"], observations: Float64[np.ndarray, "42 events 1"]
) -> Float64[np.ndarray, "42 events n"]:
    overall = sums.sum((0, 1)) / observations.sum()
    by_spread = _top_up(_pool_imbalances(sums), _pool_imbalances(observations), overall)
    return _top_up(sums, observations, by_spread)


def _top_up(sums: ByState, observations: ByState, coarser_means: np.ndarray) -> ByState:
    """Take means, after adding pseudo-observations at `coarser_means` until there are `ENOUGH`."""
    borrowed = np.maximum(ENOUGH - observations, 0)
    return (sums + borrowed * coarser_means) / (observations + borrowed)


def _pool_imbalances(counts: ByState) -> ByState:
    """Give each of the paper's states the sum over all those of its spread."""
    sums = counts.reshape(2, IMBALANCE_BINS, *counts.shape[1:]).sum(1)
    # Mirror images were summed in opposite orders. This makes them equal to the last bit.
    sums = (sums + sums[:, MIRRORED_EVENTS]) / 2
    return np.repeat(sums, IMBALANCE_BINS, axis=0)
