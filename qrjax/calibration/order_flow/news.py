"""Fit the market's best guess of the fair price, and the news that each event brings to it."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float64, Int64
from scipy.signal import lfilter

from qrjax.calibration.order_flow.sample import Sample
from qrjax.data.table import mid_prices
from qrjax.market.order_flow import MICRO_PRICE, REMOVES, TRADE_PAIR, size_terms
from qrjax.model.events import PAIRS
from qrjax.model.next_event.order_flow import REST, SWEEP, WHOLE, queue_met, size_row
from qrjax.model.next_event.pull import news_inputs, soft_clip

Events = Float64[np.ndarray, " events"]
Design = Float64[np.ndarray, "events inputs"]

_TRACE = 30
"""The half-life, in events, of the price's moves that the forecast must foresee."""
_DOUBT = 10.0
"""The forecast is drawn toward the micro-price as if by so many traces of events."""
_TRUST, _LEVEL = 0.8, 2.2
"""The best guess takes this share of the forecast, and levels off at so many of its deviations. A
fitted forecast overstates what real prices go on to do, and most where it is strongest."""
_PRIOR_EVENTS, _SIZE_PRIOR = 10.0, 0.5


def fit_news(sample: Sample, mes: int, typical: float) -> dict[str, Any]:
    """The forecast and the news of an `OrderFlow`, whose typical best queue is so many shares."""
    inputs, mid = np.array(sample.inputs.odd, float).T, mid_prices(sample.observed.columns)
    goes_on = np.append(~np.isnan(sample.observed.wait[1:]), False)
    fitted = forecast_weights(inputs, mid, goes_on)
    weights, limit = _TRUST * fitted, _LEVEL * np.std(inputs @ fitted)
    cue = soft_clip(inputs @ weights / limit)
    news = _changes(mid + limit * np.asarray(cue, float), goes_on)

    side, is_free = np.asarray(sample.events.side), goes_on & ~sample.is_remainder
    even, odd = (
        np.array(np.broadcast_arrays(*x), float).T
        for x in news_inputs(sample.inputs, sample.books, cue)
    )
    design, toward_side = np.hstack([even, side[:, None] * odd]), side * news
    priors = np.append(_PRIOR_EVENTS / 100, np.full(design.shape[1] - 1, _PRIOR_EVENTS))
    terms, rows = _sizes(sample, mes, typical)
    by_type, by_size = [], []
    for pair in range(PAIRS):
        own = is_free & (sample.observed.type >> 1 == pair)
        by_type.append(_ridge(design[own], toward_side[own], priors))
        left = toward_side[own] - design[own] @ by_type[-1]
        by_size.append(_ridge(_within(rows[own], terms[own]), left, _SIZE_PRIOR))
    news_even, news_odd = np.hsplit(np.array(by_type), [even.shape[1]])
    return {
        "forecast": weights,
        "forecast_limit": limit,
        "news_even": news_even,
        "news_odd": news_odd,
        "size_news": np.array(by_size),
    }


def forecast_weights(
    inputs: Design, mid: Events, goes_on: Bool[np.ndarray, " events"]
) -> Float64[np.ndarray, " inputs"]:
    """Those under which the mid plus the forecast is a martingale.

    This is least-squares temporal-difference learning, LSTD(λ): the changes of that sum must be
    uncorrelated with a fading trace of the inputs before them.
    """
    traces = _faded(inputs, _TRACE)
    doubt = np.diag(1 + _DOUBT * _TRACE * np.mean(inputs**2, axis=0))
    matrix = doubt - traces.T @ _changes(inputs, goes_on)
    return np.linalg.solve(matrix, traces.T @ _changes(mid, goes_on) + doubt @ MICRO_PRICE)


def _sizes(sample: Sample, mes: int, typical: float) -> tuple[Design, Int64[np.ndarray, " events"]]:
    """Each event's `size_terms`, and the distribution of sizes that it was drawn from."""
    types, size = sample.observed.type, np.asarray(sample.events.size)
    queue = np.asarray(queue_met(sample.books, sample.events))
    rests, sweeps = np.append(sample.is_remainder[1:], False), size > queue
    column = np.select(
        [rests, sweeps & (types >> 1 == TRADE_PAIR), size >= queue], [REST, SWEEP, WHOLE]
    )
    terms = size_terms(size, queue, REMOVES[types >> 1], column, typical)
    return terms, np.asarray(size_row(types, 0, queue, mes))


def _changes(values: np.ndarray, goes_on: Bool[np.ndarray, " events"]) -> np.ndarray:
    """With each event, or 0 where a gap follows it."""
    return (np.diff(values, axis=0, append=values[-1:]).T * goes_on).T


def _faded(values: np.ndarray, half_life: float) -> np.ndarray:
    return lfilter([1], [1, -(0.5 ** (1 / half_life))], values, axis=0)


def _within(groups: Int64[np.ndarray, " events"], design: Design) -> Design:
    """Less each group's mean."""
    counts = np.maximum(np.bincount(groups), 1)
    return design - np.array([(np.bincount(groups, x) / counts)[groups] for x in design.T]).T


def _ridge(design: Design, values: Events, priors: Any) -> Float64[np.ndarray, " inputs"]:
    precision = design.T @ design + priors * np.eye(design.shape[1])
    return np.linalg.solve(precision, design.T @ values)
