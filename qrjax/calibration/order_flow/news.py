"""Fit the market's best guess of the fair price, and the news that each event brings to it.

`qrjax.model.next_event.pull` defines both.
"""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np
from jaxtyping import Bool, Float64, Int64
from numpy.typing import ArrayLike

from qrjax.calibration.order_flow.sample import Sample
from qrjax.data.table import mid_prices
from qrjax.market.order_flow import MICRO_PRICE, REMOVES, TRADE_PAIR, size_terms
from qrjax.model.events import PAIRS
from qrjax.model.next_event.history import ODD
from qrjax.model.next_event.order_flow import REST, SWEEP, WHOLE, queue_met, size_row
from qrjax.model.next_event.pull import news_inputs, soft_clip

Events = Float64[np.ndarray, " events"]
Design = Float64[np.ndarray, "events inputs"]

_TRACE_HALF_LIFE = 30
"""The forecast must foresee the price's moves over about so many events."""
_PRIOR_TRACES = 30.0
"""The forecast is drawn toward the micro-price as if by so many traces of events."""
_FORECAST_SHARE = 0.8
"""The best guess takes this share of the forecast, which overstates what real prices then do."""
_FORECAST_LIMIT = 2.2
"""It levels off at so many of the forecast's deviations, since strong ones overstate the most."""
_TYPE_RIDGE = 10.0
_SIZE_RIDGE = 0.5


class NewsTables(TypedDict):
    """The fields of an `OrderFlow` that hold its forecast and its news, in ticks."""

    forecast: Float64[np.ndarray, " odd"]
    forecast_limit: Float64[np.ndarray, ""]
    news_even: Float64[np.ndarray, "pairs news_even"]
    news_odd: Float64[np.ndarray, "pairs news_odd"]
    size_news: Float64[np.ndarray, "pairs size_terms"]


def fit_news(sample: Sample, mes: int, typical_queue: float) -> NewsTables:
    """Fit the best guess, and regress its change at each event on the event's type and size."""
    inputs = _as_design(sample.inputs.odd[: len(ODD)])
    mid = mid_prices(sample.observed.columns)
    has_next = np.append(~np.isnan(sample.observed.wait[1:]), False)
    # Signs last for longer than the trace, so their weights would be mostly noise, and large.
    inputs[:, [ODD.index("trade signs"), ODD.index("lasting trade signs")]] = 0
    fitted = forecast_weights(inputs, mid, has_next)
    forecast = _FORECAST_SHARE * fitted
    limit = _FORECAST_LIMIT * np.std(inputs @ fitted)
    cue = soft_clip(inputs @ forecast / limit)
    best_guess = mid + limit * np.asarray(cue, float)

    # News is counted toward the event's own side, so that both types of a pair share their weights.
    side = np.asarray(sample.events.side)
    news = side * _changes(best_guess, has_next)
    even, odd = news_inputs(sample.inputs, sample.books, cue)
    by_type = np.hstack([_as_design(even), side[:, None] * _as_design(odd)])
    type_ridge = np.full(by_type.shape[1], _TYPE_RIDGE)
    type_ridge[0] /= 100  # the constant is left nearly free

    queue = np.asarray(queue_met(sample.books, sample.events))
    by_size = _size_design(sample, queue, typical_queue)
    size_rows = np.asarray(size_row(sample.observed.type, 0, queue, mes))

    type_weights = np.zeros((PAIRS, by_type.shape[1]))
    size_weights = np.zeros((PAIRS, by_size.shape[1]))
    for pair in range(PAIRS):
        used = has_next & ~sample.is_remainder & (sample.observed.type // 2 == pair)
        type_weights[pair] = _ridge(by_type[used], news[used], type_ridge)
        unexplained = news[used] - by_type[used] @ type_weights[pair]
        # A size is news only in how it differs from the others that could have been drawn.
        surprises = _demean(by_size[used], size_rows[used])
        size_weights[pair] = _ridge(surprises, unexplained, _SIZE_RIDGE)
    return NewsTables(
        forecast=forecast,
        forecast_limit=np.array(limit),
        news_even=type_weights[:, : len(even)],
        news_odd=type_weights[:, len(even) :],
        size_news=size_weights,
    )


def forecast_weights(
    inputs: Design, mid: Events, has_next: Bool[np.ndarray, " events"]
) -> Float64[np.ndarray, " inputs"]:
    """Find the weights under which the mid plus the forecast is a martingale.

    This is least-squares temporal-difference learning, LSTD(λ): the changes of that sum must be
    uncorrelated with a fading trace of the inputs before them.
    """
    from scipy.signal import lfilter

    fading = 0.5 ** (1 / _TRACE_HALF_LIFE)
    traces = lfilter([1], [1, -fading], inputs, axis=0)
    prior = np.diag(1 + _PRIOR_TRACES * _TRACE_HALF_LIFE * np.mean(inputs**2, axis=0))
    matrix = prior - traces.T @ _changes(inputs, has_next)
    return np.linalg.solve(matrix, traces.T @ _changes(mid, has_next) + prior @ MICRO_PRICE)


def _size_design(
    sample: Sample, queue: Int64[np.ndarray, " events"], typical_queue: float
) -> Design:
    pair = sample.observed.type // 2
    size = np.asarray(sample.events.size)
    sweeps = (pair == TRADE_PAIR) & (size > queue)
    column = np.select([sample.leaves_remainder, sweeps, size >= queue], [REST, SWEEP, WHOLE])
    return size_terms(size, queue, REMOVES[pair], column, typical_queue)


def _as_design(inputs: Sequence[ArrayLike]) -> Design:
    return np.array(np.broadcast_arrays(*inputs), float).T


def _changes(
    values: Float64[np.ndarray, "events ..."], has_next: Bool[np.ndarray, " events"]
) -> Float64[np.ndarray, "events ..."]:
    """Give the change from each event to the next, or 0 where a gap lies between them."""
    changes = np.diff(values, axis=0, append=values[-1:])
    changes[~has_next] = 0
    return changes


def _demean(design: Design, groups: Int64[np.ndarray, " events"]) -> Design:
    """Subtract from each row the mean of its group."""
    counts = np.maximum(np.bincount(groups), 1)
    means = np.array([np.bincount(groups, column) / counts for column in design.T])
    return design - means.T[groups]


def _ridge(
    design: Design, values: Events, penalty: float | Float64[np.ndarray, " inputs"]
) -> Float64[np.ndarray, " inputs"]:
    precision = design.T @ design + penalty * np.eye(design.shape[1])
    return np.linalg.solve(precision, design.T @ values)
