"""The probabilities that an order flow gives to events, on the ground that tables are judged on.

That is the events which the paper's recipe keeps: a create given that it is one, and a size rounded
up to whole MES and capped. A sweep counts with its whole size.
"""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float64
from scipy.special import softmax

from qrjax.calibration.order_flow.hidden_gap import predicted_types
from qrjax.calibration.order_flow.sample import Sample, sample_of
from qrjax.estimation.observations import CHUNK, kept
from qrjax.market.market import Market
from qrjax.market.order_flow import REMOVES, OrderFlow
from qrjax.model.events import ASK, BID_CREATE, MAX_SIZE, N_EVENTS, TRADE
from qrjax.model.next_event.order_flow import (
    COLUMNS,
    REST,
    SWEEP,
    WHOLE,
    FromOrderFlow,
    queue_met,
    size_row,
)

Chances = Float64[np.ndarray, " events"]


def chances(day: pd.DataFrame, market: Market) -> tuple[Chances, Chances]:
    """Of each kept event's type, and of its size."""
    flow, anchor, mes = market.order_flow, market.anchor, market.mes
    assert flow is not None
    assert anchor is not None
    model = flow.next_event(anchor.pull, mes[0])
    sample = sample_of(day, mes, model.scale, flow.wait_limits[0])
    types, events = sample.observed.type, np.arange(len(sample.contexts))
    logs = jax.jit(FromOrderFlow.type_logs)(model, sample.contexts, sample.inputs, sample.books)
    logs = np.column_stack(logs).astype(float)
    if flow.has_news:  # the pull then leaves the chances as they are, to those who cannot see it
        free = softmax(logs, axis=1)
    else:
        free = predicted_types(logs, sample, model.pull, anchor, market.events_per_hour)

    # After a trade that took a whole queue, the next event may be its remainder.
    resting = _resting(sample, flow, mes[0])
    remainder = np.eye(N_EVENTS)[BID_CREATE + (np.roll(sample.events.side, 1) != ASK)]
    both = (1 - resting[:, None]) * free + resting[:, None] * remainder
    chance = both[events, types]
    as_sequel = resting * remainder[events, types] / np.maximum(chance, 1e-300)
    creates = np.maximum(both[:, BID_CREATE:].sum(1), 1e-300)
    chance = np.where(types >= BID_CREATE, chance / creates, chance)

    parts = np.array_split(events, len(events) // CHUNK + 1)
    own, sequel = np.hstack([_of_size(sample, flow, mes, x) for x in parts])
    common = kept(sample.observed.columns, wide_spread_events=False)
    return chance[common], ((1 - as_sequel) * own + as_sequel * sequel)[common]


def _size_chances(
    flow: OrderFlow, types: np.ndarray, is_sequel: int, queue: np.ndarray, mes: int
) -> np.ndarray:
    return flow.sizes.reshape(-1, COLUMNS)[np.asarray(size_row(types, is_sequel, queue, mes))]


def _resting(sample: Sample, flow: OrderFlow, mes: int) -> Chances:
    books, events = sample.books, sample.events
    cleared = np.flatnonzero((events.kind == TRADE) & np.asarray(books.depleted_by(events)))
    queue = np.asarray(queue_met(books, events))[cleared]
    chances = _size_chances(flow, sample.observed.type[cleared], 0, queue, mes)
    after = np.zeros(len(sample.contexts) + 1)
    after[cleared + 1] = chances[:, REST] / (chances[:, WHOLE] + chances[:, REST] + 1e-30)
    return after[:-1] * (sample.books.spread > 1) * ~np.isnan(sample.observed.wait)


def _of_size(
    sample: Sample, flow: OrderFlow, mes: tuple[int, ...], rows: np.ndarray
) -> Float64[np.ndarray, "2 events"]:
    """If the event stands by itself, and if it is the remainder of a trade."""
    books, events = jax.tree.map(lambda x: x[rows], (sample.books, sample.events))
    types, queue = sample.observed.type[rows], np.asarray(queue_met(books, events), np.int64)
    unit, shares = np.where(events.level == 2, mes[1], mes[0])[:, None], flow.shares[types >> 1]
    size = sample.observed.size[rows, None]
    above, most = (size - 1) * unit, np.where(size < MAX_SIZE, size * unit, np.iinfo(np.int64).max)

    def matches(shares: np.ndarray) -> np.ndarray:
        return (shares > above) & (shares <= most)

    def summed(hits: np.ndarray, is_sequel: int, queue: np.ndarray) -> Chances:
        return np.einsum("ij,ij->i", hits, _size_chances(flow, types, is_sequel, queue, mes[0]))

    removes = REMOVES[types >> 1, None]
    hits = matches(np.where(removes, np.minimum(shares, queue[:, None]), shares)).astype(float)
    behind = np.where(events.side == ASK, books.asks[1], books.bids[1])
    further = matches(queue[:, None] + np.minimum(shares, behind[:, None]))
    hits[:, SWEEP] = summed(further, 1, behind)
    return np.array([summed(hits, is_sequel, queue) for is_sequel in (0, 1)])
