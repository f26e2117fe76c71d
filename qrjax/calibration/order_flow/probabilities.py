"""The probabilities that an order flow gives to events, on the ground that tables are judged on.

That is the events which the paper's recipe keeps: a create given that it is one, and a size rounded
up to whole MES and capped. A sweep counts with its whole size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float32, Float64, Int, Int64
from scipy.special import logit, softmax

from qrjax.calibration.order_flow.sample import Sample, describe_events
from qrjax.data.table import micro_prices
from qrjax.estimation.observations import CHUNK, is_kept
from qrjax.market.market import Market
from qrjax.market.order_flow import REMOVES, OrderFlow
from qrjax.model.book import Book
from qrjax.model.events import ASK, ASK_CREATE, BID_CREATE, MAX_SIZE, N_EVENTS, TRADE
from qrjax.model.next_event.history import EVEN, ODD, Inputs
from qrjax.model.next_event.order_flow import (
    COLUMNS,
    REST,
    SWEEP,
    WHOLE,
    FromOrderFlow,
    queue_met,
    size_row,
)
from qrjax.model.next_event.pull import Pull
from qrjax.model.next_event.reactions import ReactionNoise
from qrjax.model.numerics import Scalar
from qrjax.model.numerics.pytree import as_array

ByEvent = Float64[np.ndarray, " events"]

_NODES, _WEIGHTS = np.array(np.polynomial.hermite_e.hermegauss(9), np.float32)
"""Gauss-Hermite quadrature, for means over a Gaussian."""
_QUICK_NOISES = logit((np.arange(5, dtype=np.float32) + 0.5) / 5)
"""Evenly spaced quantiles, for means over a logistic noise."""


class EventProbabilities(NamedTuple):
    """The probability of what happened at each event, given the events before it."""

    type: ByEvent
    size: ByEvent
    """This is given the type."""


def event_probabilities(day: pd.DataFrame, market: Market) -> EventProbabilities:
    """Score a day's events under a market that has an order flow."""
    flow = market.order_flow
    assert flow is not None
    sample = describe_events(day, market.mes, flow.scale, flow.wait_limits[0])
    types = sample.observed.type
    events = np.arange(len(types))

    # After a trade that took a whole queue, the next event may be its remainder.
    remainder_comes = _remainder_probability(sample, flow, market.mes[0])
    remainder_type = np.where(np.roll(sample.events.side, 1) == ASK, BID_CREATE, ASK_CREATE)
    as_remainder = remainder_comes[:, None] * np.eye(N_EVENTS)[remainder_type]
    by_type = (1 - remainder_comes[:, None]) * _freely_drawn_types(sample, market) + as_remainder
    of_type = by_type[events, types]
    was_remainder = as_remainder[events, types] / np.maximum(of_type, 1e-300)
    of_any_create = np.maximum(by_type[:, BID_CREATE:].sum(1), 1e-300)
    of_type = np.where(types >= BID_CREATE, of_type / of_any_create, of_type)

    # Each event needs a whole row of sizes, so only so many are scored at once.
    of_size = np.zeros(len(events))
    for start in range(0, len(events), CHUNK):
        rows = slice(start, start + CHUNK)
        of_size[rows] = _size_probability(sample, flow, market.mes, rows, was_remainder[rows])

    is_scored = is_kept(sample.observed.columns, wide_spread_events=False)
    return EventProbabilities(type=of_type[is_scored], size=of_size[is_scored])


def _size_distributions(
    flow: OrderFlow,
    types: Int64[np.ndarray, " events"],
    queue: Int[np.ndarray, " events"],
    mes: int,
    *,
    is_sequel: bool,
) -> Float64[np.ndarray, "events columns"]:
    rows = np.asarray(size_row(types, int(is_sequel), queue, mes))
    return flow.sizes.reshape(-1, COLUMNS)[rows]


def _remainder_probability(sample: Sample, flow: OrderFlow, mes: int) -> ByEvent:
    """Give the probability, before each event, that the one before it left a remainder to post."""
    takes_all = np.asarray(sample.books.depleted_by(sample.events))
    clearing = np.flatnonzero(takes_all & (sample.events.kind == TRADE))
    queue = np.asarray(queue_met(sample.books, sample.events))[clearing]
    sizes = _size_distributions(flow, sample.observed.type[clearing], queue, mes, is_sequel=False)
    probability = np.zeros(len(takes_all) + 1)
    probability[clearing + 1] = sizes[:, REST] / (sizes[:, WHOLE] + sizes[:, REST] + 1e-30)
    has_room = (sample.books.spread > 1) & ~np.isnan(sample.observed.wait)
    return np.where(has_room, probability[:-1], 0)


def _size_probability(
    sample: Sample, flow: OrderFlow, mes: tuple[int, ...], rows: slice, was_remainder: ByEvent
) -> ByEvent:
    """Sum the probabilities of all the columns that give a size of as many MES as was seen."""
    books = jax.tree.map(lambda column: column[rows], sample.books)
    events = jax.tree.map(lambda column: column[rows], sample.events)
    types = sample.observed.type[rows]
    queue = np.asarray(queue_met(books, events), np.int64)
    size = sample.observed.size[rows, None]
    unit = np.where(events.level == 2, mes[1], mes[0])[:, None]
    too_few = (size - 1) * unit
    most = np.where(size < MAX_SIZE, size * unit, np.iinfo(np.int64).max)

    def matches(shares: Int64[np.ndarray, "events columns"]) -> Bool[np.ndarray, "events columns"]:
        return (shares > too_few) & (shares <= most)

    def expect(
        values: np.ndarray, queue: Int[np.ndarray, " events"], *, is_sequel: bool
    ) -> ByEvent:
        """Average values by column over the distribution of sizes at that queue."""
        sizes = _size_distributions(flow, types, queue, mes[0], is_sequel=is_sequel)
        return np.einsum("ij,ij->i", values, sizes)

    shares = flow.shares[types // 2]
    executed = np.where(REMOVES[types // 2, None], np.minimum(shares, queue[:, None]), shares)
    by_column = matches(executed).astype(float)
    # A sweep goes on to the next queue, and matches if both parts together do.
    behind = np.where(events.side == ASK, books.asks[1], books.bids[1])
    swept = queue[:, None] + np.minimum(shares, behind[:, None])
    by_column[:, SWEEP] = expect(matches(swept), behind, is_sequel=True)

    as_order = expect(by_column, queue, is_sequel=False)
    as_remainder = expect(by_column, queue, is_sequel=True)
    return (1 - was_remainder) * as_order + was_remainder * as_remainder


def _freely_drawn_types(sample: Sample, market: Market) -> Float64[np.ndarray, "events types"]:
    """Give the probability of each type, given the events before it but not the fair price."""
    flow = market.order_flow
    anchor = market.anchor
    assert flow is not None
    assert anchor is not None
    model = flow.next_event(anchor.pull, market.mes[0])
    inputs = sample.inputs._replace(
        even=sample.inputs.even[: len(EVEN)], odd=sample.inputs.odd[: len(ODD)]
    )
    if flow.has_reactions:
        return np.asarray(_over_hastes(model, sample.contexts, inputs, sample.books), float)
    by_type = jax.jit(FromOrderFlow.type_logs)(model, sample.contexts, inputs, sample.books, None)
    logs = np.column_stack(by_type)
    if flow.has_news:  # the pull then changes no probability, for those who cannot see it
        return softmax(logs.astype(float), axis=1)

    prices = micro_prices(sample.observed.columns)
    rows = _Row(
        logs=logs,
        move=np.diff(prices, prepend=prices[:1]).astype(np.float32),
        follows_gap=np.isnan(sample.observed.wait),
        type=sample.observed.type,
        is_remainder=sample.is_remainder,
    )
    stationary_variance = as_array(np.var(anchor.start_gaps))
    step_variance = as_array(anchor.volatility**2 / market.events_per_hour)
    return np.asarray(_filter_gap(model.pull, stationary_variance, step_variance, rows), float)


@jax.jit
def _over_hastes(
    model: FromOrderFlow, contexts: Int[Array, " events"], inputs: Inputs, books: Book
) -> Float32[Array, "events types"]:
    """Average the types' probabilities over the haste, of which tables by state know nothing."""
    reactions = model.reactions
    assert reactions is not None

    def types_given(noise: ReactionNoise) -> Float32[Array, "events types"]:
        haste = reactions.haste(contexts, inputs, noise)
        return jax.nn.softmax(jnp.stack(model.type_logs(contexts, inputs, books, haste), axis=1))

    certain = jnp.full(len(_QUICK_NOISES), 1e4, jnp.float32)
    in_a_reaction = jax.lax.map(types_given, ReactionNoise(certain, jnp.asarray(_QUICK_NOISES)))
    otherwise = types_given(ReactionNoise.of_no_reaction())
    of_a_reaction = jax.nn.sigmoid(reactions.prompt.log(contexts, inputs))[:, None]
    return of_a_reaction * in_a_reaction.mean(0) + (1 - of_a_reaction) * otherwise


class _Row(NamedTuple):
    logs: Float32[np.ndarray | Array, "*events types"]
    """The types' log weights without the pull."""
    move: Float32[np.ndarray | Array, "*events"]
    """How far the micro-price has moved since the event before."""
    follows_gap: Bool[np.ndarray | Array, "*events"]
    """Whether a break in the data comes before the event."""
    type: Int[np.ndarray | Array, "*events"]
    is_remainder: Bool[np.ndarray | Array, "*events"]


class _Belief(NamedTuple):
    """A Gaussian belief in the fair price less the micro-price."""

    mean: Scalar
    variance: Scalar


@jax.jit
def _filter_gap(
    pull: Pull, stationary_variance: Scalar, step_variance: Scalar, rows: _Row
) -> Float32[Array, "events types"]:
    """Average the types' probabilities over the hidden gap to the fair price.

    In an order flow without news, past events tell of that gap. From one event to the next, the
    fair price takes a step of `step_variance`.
    """
    stationary = _Belief(jnp.float32(0), stationary_variance)

    def update(belief: _Belief, row: _Row) -> tuple[_Belief, Float32[Array, " types"]]:
        mean = jnp.where(row.follows_gap, stationary.mean, belief.mean - row.move)
        variance = jnp.where(row.follows_gap, stationary.variance, belief.variance + step_variance)
        gaps = mean + jnp.sqrt(variance) * _NODES
        no_pushes = [jnp.float32(0)] * N_EVENTS
        logs = pull.tilted(list(row.logs), no_pushes, pull.of_gap(gaps))
        joint = _WEIGHTS * jax.nn.softmax(jnp.stack(logs), axis=0)

        # A remainder is forced, so it tells nothing.
        posterior = jnp.where(row.is_remainder, _WEIGHTS, joint[row.type] + 1e-30 * _WEIGHTS)
        mean = jnp.average(gaps, weights=posterior)
        variance = jnp.average((gaps - mean) ** 2, weights=posterior)
        return _Belief(mean, variance), joint.sum(1) / _WEIGHTS.sum()

    _, predicted = jax.lax.scan(update, stationary, rows)
    return predicted
