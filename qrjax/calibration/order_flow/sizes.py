"""Distributions of sizes, by the queue that an event meets. None is capped or rounded up.

Each pair of types has its own columns. A *plain* column is a bin of sizes, and the last three take
the whole queue, whatever its size. A row is a bucket of queues, for an order or for a sequel.
"""

from typing import NamedTuple, TypedDict

import numpy as np
from jaxtyping import Bool, Float32, Float64, Int64

from qrjax.calibration.order_flow.sample import Sample
from qrjax.market.order_flow import REMOVES
from qrjax.model.events import (
    ASK,
    ASK_CREATE,
    BID_CREATE,
    BID_TRADE,
    DEPTH,
    EVENT_TYPES,
    MAX_SHARES,
    MAX_SIZE,
    PAIRS,
    TRADE,
)
from qrjax.model.next_event.order_flow import (
    BUCKETS,
    COLUMNS,
    LEAP_SPREADS,
    REST,
    SWEEP,
    WHOLE,
    bucket_edges,
    queue_met,
    size_row,
)

ByRow = Float64[np.ndarray, "2 buckets columns"]
ColumnShares = Int64[np.ndarray, " columns"]
Shares = Int64[np.ndarray, " parts"]

PLAIN = -1
_IS_PLAIN = np.arange(COLUMNS) < WHOLE
_COMMON_SIZES = 140
_LARGE_SIZES = 60

_FROM_NEIGHBOURS = 300.0
"""A row gets so many pseudo-observations from the rows for queues of about its size."""
_FROM_ALL_ROWS = 100.0
"""Those neighbours get up to so many from all the rows of their pair."""
_FROM_UNSEEN = 30.0
"""All the rows together get up to so many of sizes that never occurred, below the largest."""
_CLASS_WIDTH = 4
"""The queue decides the odds of each class of sizes, which spans this factor, but not within it."""

_USUAL_LEAPS = 0.1
_FROM_NARROWER = 20.0
"""The chance of a leap gets so many pseudo-observations from the next narrower spread."""


class SizeTables(TypedDict):
    """The fields of an `OrderFlow` that decide an event's size."""

    sizes: Float32[np.ndarray, "pairs 2 buckets columns"]
    shares: Int64[np.ndarray, "pairs columns"]


class Parts(NamedTuple):
    """Events, with a trade that swept several prices cut into one part for each."""

    type: Int64[np.ndarray, " parts"]
    is_sequel: Bool[np.ndarray, " parts"]
    queue: Shares
    """The queue that the part met."""
    shares: Shares
    column: Int64[np.ndarray, " parts"]
    """`WHOLE`, `SWEEP` or `REST` if the part took the whole queue, and else `PLAIN`."""

    def where(self, mask: Bool[np.ndarray, " parts"]) -> "Parts":
        return Parts(*(field[mask] for field in self))


def fit_sizes(sample: Sample, mes: tuple[int, ...]) -> SizeTables:
    parts = _cut_into_parts(sample)
    rows = np.asarray(size_row(parts.type, parts.is_sequel, parts.queue, np.int32(mes[0])))
    distributions = np.zeros((PAIRS, 2, BUCKETS, COLUMNS), np.float32)
    shares = np.ones((PAIRS, COLUMNS), np.int64)
    for pair in range(PAIRS):
        in_pair = parts.type // 2 == pair
        is_plain = in_pair & (parts.column == PLAIN)
        plain_shares = parts.shares[is_plain]
        _, level, _ = EVENT_TYPES[2 * pair]
        edges = _bin_edges(plain_shares, mes[1] if level == 2 else mes[0])
        columns = parts.column.copy()
        columns[is_plain] = np.searchsorted(edges, plain_shares)

        # A bin stands for the mean of its sizes, so that no volume is gained or lost.
        in_bin = np.bincount(columns[is_plain], minlength=len(edges))
        totals = np.bincount(columns[is_plain], plain_shares, minlength=len(edges))
        means = np.rint(totals / np.maximum(in_bin, 1))
        shares[pair, : len(edges)] = np.where(in_bin > 0, means, edges)
        shares[pair, WHOLE:] = parts.shares[in_pair].max(initial=mes[0])

        counts = np.zeros((PAIRS * 2 * BUCKETS, COLUMNS))
        np.add.at(counts, (rows[in_pair], columns[in_pair]), 1)
        own_counts = counts.reshape(PAIRS, 2, BUCKETS, COLUMNS)[pair]
        distributions[pair] = _smooth(own_counts, shares[pair], REMOVES[pair], mes[0])
    return SizeTables(sizes=distributions, shares=np.minimum(shares, MAX_SHARES))


def fit_leaps(sample: Sample) -> Float64[np.ndarray, " spreads"]:
    """Estimate the chance at each spread that a create betters the best price by over a tick."""
    spreads = np.asarray(sample.books.spread)
    is_free_create = (sample.observed.type >= BID_CREATE) & ~sample.is_remainder
    has_next = ~np.isnan(sample.observed.wait[1:])
    rows = np.flatnonzero(is_free_create[:-1] & has_next)
    bins = np.minimum(spreads[rows], LEAP_SPREADS - 1)
    creates = np.bincount(bins, minlength=LEAP_SPREADS)
    leaps = np.bincount(bins, spreads[rows] - spreads[rows + 1] > 1, LEAP_SPREADS)

    # A spread of two ticks has no room for a leap. Each wider one borrows from the one before.
    chances = np.zeros(LEAP_SPREADS)
    prior = _USUAL_LEAPS
    for spread in range(3, LEAP_SPREADS):
        borrowed = _FROM_NARROWER * prior
        chances[spread] = (leaps[spread] + borrowed) / (creates[spread] + _FROM_NARROWER)
        prior = chances[spread]
    return chances


def _cut_into_parts(sample: Sample) -> Parts:
    columns = sample.observed.columns
    types = sample.observed.type
    is_trade = columns["kind"] == TRADE
    first_queue = np.asarray(queue_met(sample.books, sample.events), np.int64)
    size = np.where(is_trade, columns["filled"], columns["size"])
    # The paper's simulator writes a trade and what it leaves resting as one event.
    unfilled = columns["size"] - size
    last_column = np.where(sample.leaves_remainder | (unfilled > 0), REST, WHOLE)
    sequels = np.ones(len(types), bool)

    def meet(queue: Shares, left: Shares, is_sequel: Bool[np.ndarray, " events"]) -> Parts:
        """Give each event's part at a queue, when so many of its shares are `left`."""
        takes_all = REMOVES[types // 2] & (left >= queue)
        column = np.where(is_trade & (left > queue), SWEEP, last_column)
        return Parts(
            type=types,
            is_sequel=is_sequel,
            queue=queue,
            shares=np.where(takes_all, queue, left),
            column=np.where(takes_all, column, PLAIN),
        )

    parts = [meet(first_queue, size, sample.is_remainder).where(size > 0)]
    left = np.where(is_trade, size - first_queue, 0)
    for level in range(1, DEPTH):
        queue = np.where(columns["side"] == ASK, sample.books.asks[level], sample.books.bids[level])
        parts.append(meet(queue, left, sequels).where((left > 0) & (queue > 0)))
        left = left - queue
    # What lay out of view counts as one queue.
    parts.append(meet(left, left, sequels).where(left > 0))

    remainders = Parts(
        type=np.where(types == BID_TRADE, ASK_CREATE, BID_CREATE),
        is_sequel=sequels,
        queue=first_queue,
        shares=unfilled,
        column=np.full_like(size, PLAIN),
    )
    parts.append(remainders.where(unfilled > 0))
    return Parts(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def _bin_edges(sizes: Shares, mes: int) -> Int64[np.ndarray, " edges"]:
    """Choose the bins' tops: multiples of the MES, the commonest sizes, and some large ones."""
    multiples = mes * np.arange(1, MAX_SIZE + 1)
    values, counts = np.unique(sizes, return_counts=True)
    common = values[np.argsort(-counts, kind="stable")[:_COMMON_SIZES]]
    large = np.geomspace(multiples[-1], sizes.max(initial=multiples[-1]), _LARGE_SIZES)
    return np.unique(np.concatenate([multiples, common, np.ceil(large)])).astype(np.int64)


def _smooth(counts: ByRow, shares: ColumnShares, removes: bool, mes: int) -> ByRow:
    """Turn a pair's counts into distributions. A thin row borrows from its neighbours."""
    is_possible = _possible_columns(shares, removes, mes)
    pooled = _pooled_counts(counts, shares, removes, mes)

    def shrink(counts: ByRow, prior: np.ndarray, strength: float | np.ndarray) -> ByRow:
        prior = prior * is_possible
        weights = counts * is_possible + strength * prior / prior.sum(-1, keepdims=True)
        return weights / weights.sum(-1, keepdims=True)

    buckets = np.arange(BUCKETS)
    closeness = 0.7 ** np.abs(np.subtract.outer(buckets, buckets))
    # Orders and sequels also tell a little of each other.
    nearby = closeness @ (counts + 0.02 * counts[::-1])
    strength = np.minimum(_FROM_ALL_ROWS, 0.2 * nearby.sum(-1, keepdims=True) + 1e-30)
    distributions = shrink(counts, shrink(nearby, pooled, strength), _FROM_NEIGHBOURS)

    # A row keeps the probability of each class, and spreads it as all the rows together do.
    plain_classes = np.log2(shares / mes) // np.log2(_CLASS_WIDTH)
    classes = np.where(_IS_PLAIN, plain_classes, np.arange(COLUMNS))
    same_class = np.equal.outer(classes, classes).astype(float)
    shape = np.where(_IS_PLAIN, pooled, pooled + 1) * is_possible
    return (distributions @ same_class) * shape / np.maximum(shape @ same_class, 1e-300)


def _possible_columns(
    shares: ColumnShares, removes: bool, mes: int
) -> Bool[np.ndarray, "buckets columns"]:
    edges = mes * bucket_edges()[1:-1]  # the first bucket starts at 0, and the last has no end
    is_possible = np.ones((BUCKETS, COLUMNS), bool)
    if removes:
        is_possible[:-1] = shares < edges[:, None]
    # Nobody takes all of a queue that is larger than any order in the data.
    is_possible[:, WHOLE:] = np.append(0, edges)[:, None] <= shares[WHOLE]
    return is_possible


def _pooled_counts(
    counts: ByRow, shares: ColumnShares, removes: bool, mes: int
) -> Float64[np.ndarray, " columns"]:
    """Count the plain sizes of all rows together, with a little for those that never occurred.

    Whether an order takes the whole queue depends so much on the queue that only neighbours tell.
    """
    pooled = np.where(_IS_PLAIN, counts.sum((0, 1)), 0)
    largest_seen = shares[pooled > 0].max(initial=1)
    is_bin = _IS_PLAIN & (np.diff(shares, prepend=0) > 0)  # the spare columns hold one share
    unseen = np.where(is_bin & (shares <= largest_seen), 1 / np.maximum(shares, mes), 0)
    pooled += min(_FROM_UNSEEN, 0.01 * pooled.sum()) * unseen / max(unseen.sum(), 1e-30)
    # Every row needs something that it can draw, however small its queue.
    pooled[0] += 1e-3
    if removes:
        pooled[WHOLE] += 1e-3
    return pooled
