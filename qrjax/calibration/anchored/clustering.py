"""Estimate how activity clusters, from the time that successive blocks of events take."""

import numpy as np
from jaxtyping import Float64
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize_scalar, nnls

from qrjax.market.anchor import Spells
from qrjax.model.clustering import TERMS
from qrjax.model.fair_price import STEPS_PER_RUN
from qrjax.model.law import HOUR
from qrjax.model.order_flow import stretched

_RUNS_A_BLOCK = 4
_FASTEST = 2.0
"""The shortest half-life, in runs. The longest is an hour."""
_LAGS = np.unique(np.geomspace(_RUNS_A_BLOCK, 4096, 40).astype(int))
_NEIGHBOURS, _FASTEST_PACE = 256, 8.0
_BLOCK = 384
_RANGE = (0.02, 1.0)
"""Quantiles of the pace over four blocks. A single block's owes too much to the clock's noise."""
_LARGEST_DEVIATION = 1.0


def fit_spells(
    waits: Float64[np.ndarray, " events"], prices: Float64[np.ndarray, " events"], interval: float
) -> Spells | None:
    """For a fair price that takes a step every `interval` seconds; None if the data is too short.

    The log of a block's length is less the log of activity, plus the clock's own noise. Blocks
    that do not overlap share only the first, so the terms' variances are fitted to the covariances
    of those. It needs no more than one day.
    """
    agitation, waits = _agitation(waits, prices), waits[~np.isnan(waits)]
    events = max(round(STEPS_PER_RUN * interval / waits.mean()), 1)
    ends = np.cumsum(waits)[::events]
    lengths = ends[_RUNS_A_BLOCK:] - ends[:-_RUNS_A_BLOCK]
    if len(lags := _LAGS[len(lengths) / 3 > _LAGS]) < TERMS:
        return None
    logs = np.log(lengths + 0.02 * lengths.mean())
    logs -= logs.mean()
    covariances = np.array([np.mean(logs[lag:] * logs[:-lag]) for lag in lags])

    run = STEPS_PER_RUN * interval
    half_lives = np.geomspace(_FASTEST, max(HOUR / run, 8 * _FASTEST), TERMS)
    within = np.subtract.outer(range(_RUNS_A_BLOCK), range(_RUNS_A_BLOCK)).ravel()
    design = (0.5 ** (np.add.outer(lags, within)[..., None] / half_lives)).mean(1)
    variances = nnls(design, covariances)[0]
    deviations = np.minimum(np.sqrt(variances), _LARGEST_DEVIATION)
    paces = -np.log(ends[4 * _RUNS_A_BLOCK :] - ends[: -4 * _RUNS_A_BLOCK] + 0.02 * lengths.mean())
    low, high = np.quantile(paces - paces.mean(), _RANGE).tolist()
    return Spells(
        tuple((half_lives * run).tolist()), tuple(deviations.tolist()), (low, high), agitation
    )


def at_mean_pace(
    waits: Float64[np.ndarray, " events"], prompt: float
) -> Float64[np.ndarray, " events"]:
    """Waits without the pace of the events around them. As in the model, prompt ones stay."""
    around = uniform_filter1d(np.nan_to_num(waits), _NEIGHBOURS)
    return stretched(waits, 1 / np.maximum(around / np.nanmean(waits), 1 / _FASTEST_PACE), prompt)


def _agitation(
    waits: Float64[np.ndarray, " events"], prices: Float64[np.ndarray, " events"]
) -> float:
    """By a Gamma regression of blocks' squared price changes on their pace.

    The pace is that of the block with its neighbours, which is less noisy.
    """
    times = np.cumsum(np.nan_to_num(waits))
    prices = np.cumsum(np.where(np.isnan(waits), 0, np.diff(prices, prepend=prices[0])))
    first = np.arange(_BLOCK, len(times) - 2 * _BLOCK, _BLOCK // 8)
    if len(first) < 64:
        return 0.0
    squares = (prices[first + _BLOCK] - prices[first]) ** 2 + 1e-9
    logs = -np.log(times[first + 2 * _BLOCK] - times[first - _BLOCK] + 1e-9)
    logs -= logs.mean()
    best = minimize_scalar(lambda power: np.mean(squares * np.exp(-power * logs)), bounds=(0, 1))
    return round(float(best.x), 3)
