"""Estimate how activity clusters, from the time that successive blocks of events take."""

import dataclasses

import numpy as np
from jaxtyping import Float64
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize_scalar, nnls

from qrjax.market.anchor import Spells
from qrjax.model.influences.fair_price import STEPS_PER_RUN, TERMS
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.next_event.order_flow import stretch_wait

_RUNS_A_BLOCK = 4
_FASTEST = 2.0
"""The shortest half-life, in runs. The longest is an hour."""
_LAGS = np.unique(np.geomspace(_RUNS_A_BLOCK, 4096, 40).astype(int))
_NEIGHBOURS, _FASTEST_PACE = 256, 8.0
_BLOCK = 384
_RANGE = (0.02, 1.0)
"""Quantiles of the pace over four blocks. A single block's owes too much to the clock's noise."""
_LARGEST_DEVIATION, _WIDEST = 1.0, 10.0
_SIZING_RUNS = 32
"""The length of the blocks whose scatter sizes the spells. Simulated paths hold about a dozen."""

Events = Float64[np.ndarray, " events"]


def fit_spells(waits: Events, prices: Events, interval: float, steady: Events) -> Spells | None:
    """For a fair price that takes a step every `interval` seconds; None if the data is too short.

    The log of a block's length is less the log of activity, plus the clock's own noise. Blocks
    that do not overlap share only the first, so the terms' variances are fitted to the covariances
    of those. It needs no more than one day. What the order flow adds by its own bursts is taken
    off, as measured on the waits of a `steady` simulation.
    """
    agitation, waits = _agitation(waits, prices), waits[~np.isnan(waits)]
    events = _events_a_run(interval, waits)
    runs = min(len(waits), len(steady)) // events - _RUNS_A_BLOCK
    if len(lags := _LAGS[runs / 3 > _LAGS]) < TERMS:
        return None
    real, own = (_covariances(x, events, lags) for x in (waits, steady))

    run = STEPS_PER_RUN * interval
    half_lives = np.geomspace(_FASTEST, max(HOUR / run, 8 * _FASTEST), TERMS)
    within = np.subtract.outer(range(_RUNS_A_BLOCK), range(_RUNS_A_BLOCK)).ravel()
    design = (0.5 ** (np.add.outer(lags, within)[..., None] / half_lives)).mean(1)
    variances = nnls(design, real - own)[0]
    deviations = np.minimum(np.sqrt(variances), _LARGEST_DEVIATION)
    low, high = np.quantile(_log_paces(waits, events, 4 * _RUNS_A_BLOCK), _RANGE).tolist()
    return Spells(
        tuple((half_lives * run).tolist()), tuple(deviations.tolist()), (low, high), agitation
    )


def rescaled(spells: Spells, interval: float, waits: Events, own: Events, steady: Events) -> Spells:
    """Spells of the same shape, sized so that they add to a `steady` market what the data has.

    `own` are the waits of a simulation with them as they are.
    """
    waits = waits[~np.isnan(waits)]
    events = _events_a_run(interval, waits)
    runs = min(_SIZING_RUNS, len(waits) // events // 4)
    real, found, none = (_log_paces(x, events, runs).var() for x in (waits, own, steady))
    if not min(real, found) > none:
        return spells
    factor = np.clip((real - none) / (found - none), 0.5, 2) ** 0.5
    deviations = np.minimum(factor * np.array(spells.deviations), _LARGEST_DEVIATION)
    limits = np.clip(factor * np.array(spells.limits), -_WIDEST, _WIDEST).tolist()
    return dataclasses.replace(spells, deviations=tuple(deviations.tolist()), limits=tuple(limits))


def _events_a_run(interval: float, waits: Events) -> int:
    return max(round(STEPS_PER_RUN * interval / waits.mean()), 1)


def _covariances(waits: Events, events: int, lags: np.ndarray) -> Float64[np.ndarray, " lags"]:
    logs = _log_paces(waits, events, _RUNS_A_BLOCK)
    return np.array([np.mean(logs[lag:] * logs[:-lag]) for lag in lags])


def _log_paces(waits: Events, events: int, runs: int) -> Float64[np.ndarray, " blocks"]:
    """About their mean, of overlapping blocks of so many `runs` of so many `events`."""
    ends = np.cumsum(waits)[::events]
    logs = -np.log(ends[runs:] - ends[:-runs] + 0.02 * _RUNS_A_BLOCK * events * waits.mean())
    return logs - logs.mean()


def at_mean_pace(waits: Events, prompt: float) -> Events:
    """Waits without the pace of the events around them. As in the model, prompt ones stay."""
    around = uniform_filter1d(np.nan_to_num(waits), _NEIGHBOURS)
    return stretch_wait(
        waits, 1 / np.maximum(around / np.nanmean(waits), 1 / _FASTEST_PACE), prompt
    )


def _agitation(waits: Events, prices: Events) -> float:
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
