"""Express an anchored market in another unit of size or of time. Neither changes its fragility.

The exception is a book of a few shares or contracts, since no order is smaller than one.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Float64, Int64

from qrjax.calibration.tuning.anchor_settings import anchor_of, step_interval, usual_pull
from qrjax.market.market import Market
from qrjax.market.order_flow import OrderFlow
from qrjax.model.events import EVENT_TYPES, MAX_SHARES, MAX_SIZE
from qrjax.model.next_event.order_flow import BUCKETS, WHOLE


def scale_time(market: Market, *, pace: float, volatility: float, excess_events: float) -> Market:
    """Divide every wait by `pace`, and give the fair price that `volatility`.

    The paths are expected to have `excess_events` times the events that the pace alone would give.
    """
    old = anchor_of(market)
    events_per_hour = market.events_per_hour * pace * excess_events

    flow = market.order_flow
    if flow is not None:
        flow = dataclasses.replace(flow, wait_limits=flow.wait_limits / pace)
        if flow.has_reactions:  # which keep their waits, as far as those are still prompt
            prompt, _ = flow.wait_limits
            flow = dataclasses.replace(flow, reaction_unit=np.minimum(flow.reaction_unit, prompt))
    spells = old.spells
    if spells is not None:
        half_lives = tuple(seconds / pace for seconds in spells.half_lives)
        spells = dataclasses.replace(spells, half_lives=half_lives)

    # The pull keeps its ratio to the usual one.
    has_news = flow is not None and flow.has_news
    usual_before = usual_pull(old.volatility, market.events_per_hour, has_news=has_news)
    usual_after = usual_pull(volatility, events_per_hour, has_news=has_news)
    anchor = dataclasses.replace(
        old,
        volatility=volatility,
        interval=step_interval(events_per_hour),
        pull=old.pull * usual_after / usual_before,
        spells=spells,
    )
    return dataclasses.replace(
        market,
        mean_waits=market.mean_waits / pace,
        events_per_hour=events_per_hour,
        anchor=anchor,
        order_flow=flow,
    )


def scale_sizes(market: Market, factor: float) -> Market:
    """Make every order and queue so many times as large on average, and none under one share."""
    exact_mes = factor * np.array(market.mes)
    mes = np.clip(np.rint(exact_mes), 1, MAX_SHARES // MAX_SIZE).astype(int)
    # Tables count in MES, so they take up what its rounding leaves of the factor.
    leftover = exact_mes / mes

    multiples = np.arange(1, MAX_SIZE + 1)
    sizes = []
    for event, (_, level, _) in enumerate(EVENT_TYPES):
        scaled = multiples * leftover[max(level - 1, 0)]  # a create counts in the MES of level 1
        sizes.append(market.sizes[:, event] @ _interpolation_weights(scaled, multiples))
    queue_sizes = round_at_random(market.queue_sizes * leftover[:, None])

    flow = market.order_flow
    if flow is not None:
        flow = _scale_flow(flow, factor, leftover[0])
    return dataclasses.replace(
        market,
        mes=tuple(mes.tolist()),
        sizes=np.stack(sizes, axis=1),
        queue_sizes=np.minimum(queue_sizes, MAX_SHARES // mes[:, None]),
        order_flow=flow,
    )


def round_at_random(sizes: Float[np.ndarray, "*shape"]) -> Int64[np.ndarray, "*shape"]:
    """Round sizes up or down so that their mean stays. Only 0 becomes 0."""
    rounded = np.floor(sizes + np.random.default_rng(0).random(sizes.shape))
    return np.clip(rounded, np.where(sizes > 0, 1, 0), MAX_SHARES).astype(np.int64)


def _scale_flow(flow: OrderFlow, factor: float, leftover: float) -> OrderFlow:
    exact_shares = factor * flow.shares
    shares = np.clip(np.rint(exact_shares), 1, MAX_SHARES).astype(np.int64)

    # A bucket is half an octave of the queue in MES, and must hold the same queues as before.
    buckets = np.arange(BUCKETS)
    sizes = _interpolation_weights(buckets - 2 * np.log2(leftover), buckets) @ flow.sizes

    # An order of 1.3 shares is one of 1 or of 2. Plain rounding would make the market's figures
    # jump as the factor changes, since most orders have one of a few sizes.
    for pair, table in enumerate(sizes):
        weights = _interpolation_weights(exact_shares[pair, :WHOLE], shares[pair, :WHOLE])
        table[..., :WHOLE] = table[..., :WHOLE] @ weights

    return dataclasses.replace(
        flow,
        typical_queues=np.minimum(factor * flow.typical_queues, MAX_SHARES),
        top_queues=np.minimum(factor * flow.top_queues, MAX_SHARES),
        shares=shares,
        sizes=sizes.astype(flow.sizes.dtype),
    )


def _interpolation_weights(
    values: Float[np.ndarray, " values"], grid: Int64[np.ndarray, " grid"]
) -> Float64[np.ndarray, "values grid"]:
    """Write each value as a mixture of the two points of the grid around it, or as the grid's end.

    The grid may be in any order. Of equal points, the first gets the weight.
    """
    points, columns = np.unique(grid, return_index=True)
    ranks = np.arange(len(points))
    places = np.interp(values, points, ranks)
    weights = np.zeros((len(values), len(grid)))
    weights[:, columns] = np.maximum(1 - np.abs(places[:, None] - ranks), 0)
    return weights
