"""Estimate how activity clusters, from the time that successive blocks of events take.

Lengths are in *runs*. The model's pace changes once a run, which is `STEPS_PER_RUN` steps of the
fair price. Here a run is the number of events that take as long on average.
"""

import dataclasses

import numpy as np
from jaxtyping import Float64, Int64
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize_scalar, nnls

from qrjax.market.anchor import Spells
from qrjax.model.influences.fair_price import STEPS_PER_RUN, TERMS
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.next_event.order_flow import stretch_wait

Events = Float64[np.ndarray, " events"]

_RUNS_A_BLOCK = 4
_LAGS = np.unique(np.geomspace(_RUNS_A_BLOCK, 4096, 40).astype(int))
"""Covariances are measured at these lags, in runs. Even at the first, blocks do not overlap."""
_SHORTEST_HALF_LIFE = 2.0
"""This is in runs. The longest half-life is an hour."""
_LIMIT_QUANTILES = (0.02, 1.0)
"""The simulated log pace stays between these quantiles of the data's."""
_LARGEST_DEVIATION = 1.0
_WIDEST_LIMIT = 10.0
_SIZING_RUNS = 32
"""The scatter of blocks of so many runs sizes the spells. A simulated path holds about a dozen."""

_NEIGHBOURS = 256
"""The pace around an event is that of so many events."""
_FASTEST_PACE = 8.0
_AGITATION_EVENTS = 384
"""The price's changes are measured over blocks of so many events."""


def fit_spells(waits: Events, prices: Events, interval: float, steady: Events) -> Spells | None:
    """Fit the busy and quiet spells of the data, or return None if it is too short.

    A block's log pace is the log of activity, plus the clock's own noise. Blocks that do not
    overlap share only the first, so the terms' variances are fitted to the covariances of those.
    It needs no more than one day.

    Args:
        waits: The seconds before each event of the data, with NaN after a gap.
        prices: The price at each event.
        interval: The seconds between the steps of the fair price.
        steady: The waits of a simulation without spells. What the order flow adds there by its own
            bursts is taken off.
    """
    agitation = _fit_agitation(waits, prices)
    waits = waits[~np.isnan(waits)]
    events_a_run = _events_a_run(interval, waits)
    runs = min(len(waits), len(steady)) // events_a_run - _RUNS_A_BLOCK
    lags = _LAGS[runs / 3 > _LAGS]
    if len(lags) < TERMS:
        return None
    excess = _covariances(waits, events_a_run, lags) - _covariances(steady, events_a_run, lags)

    run_seconds = STEPS_PER_RUN * interval
    longest = max(HOUR / run_seconds, 8 * _SHORTEST_HALF_LIFE)
    half_lives = np.geomspace(_SHORTEST_HALF_LIFE, longest, TERMS)
    # A term's covariance between two blocks is its mean over all pairs of their runs.
    offsets = np.subtract.outer(range(_RUNS_A_BLOCK), range(_RUNS_A_BLOCK)).ravel()
    distances = np.add.outer(lags, offsets)
    design = (0.5 ** (distances[..., None] / half_lives)).mean(1)
    variances, _ = nnls(design, excess)
    deviations = np.minimum(np.sqrt(variances), _LARGEST_DEVIATION)

    # The pace of a single block owes too much to the clock's noise to set the limits.
    over_four_blocks = _log_paces(waits, events_a_run, 4 * _RUNS_A_BLOCK)
    low, high = np.quantile(over_four_blocks, _LIMIT_QUANTILES).tolist()
    return Spells(
        half_lives=tuple((half_lives * run_seconds).tolist()),
        deviations=tuple(deviations.tolist()),
        limits=(low, high),
        agitation=agitation,
    )


def rescale_spells(
    spells: Spells, interval: float, waits: Events, simulated: Events, steady: Events
) -> Spells:
    """Size the spells so that they add to a `steady` market as much scatter as the data has.

    `simulated` holds the waits of a simulation with the spells as they are. The other arguments are
    those of `fit_spells`.
    """
    waits = waits[~np.isnan(waits)]
    events_a_run = _events_a_run(interval, waits)
    runs = min(_SIZING_RUNS, len(waits) // events_a_run // 4)
    baseline = _log_paces(steady, events_a_run, runs).var()
    wanted = _log_paces(waits, events_a_run, runs).var() - baseline
    reached = _log_paces(simulated, events_a_run, runs).var() - baseline
    if not (wanted > 0 and reached > 0):
        return spells
    factor = np.clip(wanted / reached, 0.5, 2) ** 0.5
    deviations = np.minimum(factor * np.array(spells.deviations), _LARGEST_DEVIATION)
    low, high = np.clip(factor * np.array(spells.limits), -_WIDEST_LIMIT, _WIDEST_LIMIT).tolist()
    return dataclasses.replace(spells, deviations=tuple(deviations.tolist()), limits=(low, high))


def at_mean_pace(waits: Events, prompt: float) -> Events:
    """Take the pace of the events around them out of waits. As in the model, prompt ones stay."""
    local_mean = uniform_filter1d(np.nan_to_num(waits), _NEIGHBOURS)
    pace = 1 / np.maximum(local_mean / np.nanmean(waits), 1 / _FASTEST_PACE)
    return stretch_wait(waits, pace, prompt)


def _events_a_run(interval: float, waits: Events) -> int:
    return max(round(STEPS_PER_RUN * interval / waits.mean()), 1)


def _covariances(
    waits: Events, events_a_run: int, lags: Int64[np.ndarray, " lags"]
) -> Float64[np.ndarray, " lags"]:
    logs = _log_paces(waits, events_a_run, _RUNS_A_BLOCK)
    return np.array([np.mean(logs[lag:] * logs[:-lag]) for lag in lags])


def _log_paces(waits: Events, events_a_run: int, runs: int) -> Float64[np.ndarray, " blocks"]:
    """Give the log pace, about its mean, of the block of so many `runs` that starts at each run."""
    starts = np.cumsum(waits)[::events_a_run]
    # Without a floor, one burst of simultaneous events would outweigh all the other blocks.
    floor = 0.02 * _RUNS_A_BLOCK * events_a_run * waits.mean()
    logs = -np.log(starts[runs:] - starts[:-runs] + floor)
    return logs - logs.mean()


def _fit_agitation(waits: Events, prices: Events) -> float:
    """Find the power of the pace with which a block's squared price change grows.

    It is a Gamma regression, on the pace of the block with its neighbours, which is less noisy.
    """
    block = _AGITATION_EVENTS
    starts = np.arange(block, len(waits) - 2 * block, block // 8)
    if len(starts) < 64:
        return 0.0
    times = np.cumsum(np.nan_to_num(waits))
    moves = np.diff(prices, prepend=prices[0])
    gapless_prices = np.cumsum(np.where(np.isnan(waits), 0, moves))
    squares = (gapless_prices[starts + block] - gapless_prices[starts]) ** 2 + 1e-9
    log_paces = -np.log(times[starts + 2 * block] - times[starts - block] + 1e-9)
    log_paces -= log_paces.mean()

    def loss(power: float) -> float:
        return np.mean(squares * np.exp(-power * log_paces))

    return round(float(minimize_scalar(loss, bounds=(0, 1)).x), 3)
