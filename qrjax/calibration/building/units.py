"""An anchored market in another unit of size or of time. Neither changes its fragility.

The exception is a book of a few shares or contracts, since no order is smaller than one.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Float64, Int64

from qrjax.calibration.anchoring.anchor import first_pull, step_interval
from qrjax.market.market import Market
from qrjax.market.order_flow import OrderFlow
from qrjax.model.events import EVENT_TYPES, MAX_SHARES, MAX_SIZE
from qrjax.model.next_event.order_flow import BUCKETS, WHOLE


def in_other_time(market: Market, pace: float, busier: float, volatility: float) -> Market:
    """With every wait divided by `pace`, and a fair price of that `volatility`.

    Its paths are expected to have `busier` times the events that the pace alone would give.
    """
    assert market.anchor is not None
    old = market.anchor
    flow = market.order_flow
    rate = market.events_per_hour * pace * busier
    has_news = flow is not None and flow.has_news
    usual_pull = first_pull(volatility, rate, has_news)
    old_usual_pull = first_pull(old.volatility, market.events_per_hour, has_news)
    spells = old.spells and dataclasses.replace(
        old.spells, half_lives=tuple(x / pace for x in old.spells.half_lives)
    )
    anchor = dataclasses.replace(
        old,
        volatility=volatility,
        interval=step_interval(rate),
        pull=old.pull * usual_pull / old_usual_pull,
        spells=spells,
    )
    return dataclasses.replace(
        market,
        mean_waits=market.mean_waits / pace,
        events_per_hour=rate,
        anchor=anchor,
        order_flow=flow and dataclasses.replace(flow, wait_limits=flow.wait_limits / pace),
    )


def in_other_sizes(market: Market, factor: float) -> Market:
    """With every order and queue so many times as large on average, and none under one share."""
    exact = factor * np.array(market.mes)
    mes = np.clip(np.rint(exact), 1, MAX_SHARES // MAX_SIZE).astype(int)
    # Tables count in MES, so they take up what its rounding leaves of the factor.
    rest = exact / mes
    queues = whole_shares(market.queue_sizes * rest[:, None])
    multiples = np.arange(1, MAX_SIZE + 1)
    sizes = [
        market.sizes[:, event] @ _weights(multiples * rest[max(level - 1, 0)], multiples)
        for event, (_, level, _) in enumerate(EVENT_TYPES)
    ]
    return dataclasses.replace(
        market,
        mes=tuple(mes.tolist()),
        sizes=np.stack(sizes, axis=1),
        queue_sizes=np.minimum(queues, MAX_SHARES // mes[:, None]),
        order_flow=market.order_flow and _resized_flow(market.order_flow, factor, rest[0]),
    )


def whole_shares(sizes: Float[np.ndarray, "*shape"]) -> Int64[np.ndarray, "*shape"]:
    """Rounded up or down so that their mean stays, and above zero where they were."""
    chances = np.random.default_rng(0).random(sizes.shape)
    return np.clip(np.floor(sizes + chances), sizes > 0, MAX_SHARES).astype(np.int64)


def _resized_flow(flow: OrderFlow, factor: float, rest: float) -> OrderFlow:
    exact = factor * flow.shares
    shares = np.clip(np.rint(exact), 1, MAX_SHARES).astype(np.int64)

    # A bucket is half an octave of the queue in MES, and must hold the same queues as before.
    buckets = np.arange(BUCKETS)
    sizes = _weights(buckets - 2 * np.log2(rest), buckets) @ flow.sizes

    # An order of 1.3 shares is one of 1 or of 2. Plain rounding would make the market's figures
    # jump as the factor changes, since most orders have one of a few sizes.
    for pair, table in enumerate(sizes):
        weights = _weights(exact[pair, :WHOLE], shares[pair, :WHOLE])
        table[..., :WHOLE] = table[..., :WHOLE] @ weights

    return dataclasses.replace(
        flow,
        typical_queues=np.minimum(factor * flow.typical_queues, MAX_SHARES),
        top_queues=np.minimum(factor * flow.top_queues, MAX_SHARES),
        shares=shares,
        sizes=sizes.astype(flow.sizes.dtype),
    )


def _weights(
    values: Float[np.ndarray, " values"], grid: Int64[np.ndarray, " grid"]
) -> Float64[np.ndarray, "values grid"]:
    """Each value as a mixture of the two points of the grid around it, or as the grid's end."""
    points, columns = np.unique(grid, return_index=True)
    places = np.interp(values, points, np.arange(len(points)))
    weights = np.zeros((len(values), len(grid)))
    weights[:, columns] = np.maximum(1 - np.abs(places[:, None] - np.arange(len(points))), 0)
    return weights
