"""Sums for how a day unfolds: the clustering of volatility and activity, and what volume moves.

They use all events. Each unbroken stretch is measured by itself, so nothing reaches across a gap.
"""

import itertools
from typing import NamedTuple

import numpy as np

from qrjax.data.table import Columns, each_second, mid_prices
from qrjax.studies.validation.moments import Histogram, Mean, Moments, Series, histogram

# Windows and lags are in seconds.
VOLATILITY_WINDOW = 10
VOLATILITY_LAGS = (10, 20, 30, 60, 120, 300)
ACTIVITY_WINDOW = 30
ACTIVITY_LAGS = (30, 60, 90, 120, 180, 300)
VOLUME_WINDOWS = (1, 3, 10, 30, 60, 120)

_BINS_A_LOG_UNIT = 3
LOG_COUNTS = np.arange(48) / _BINS_A_LOG_UNIT
"""The centres of the bins of activity, which is log(1 + events) in a window of 30 s."""
SIGNED_VOLUMES = np.sinh(np.arange(-10, 11))
"""The centres of the bins of shares bought less shares sold in 10 s, in MES."""


class DynamicsSums(NamedTuple):
    volatility_pairs: dict[int, Moments]
    """For each lag, the absolute changes of the mid over two windows that lie so far apart."""
    activity: Moments
    """Each window's activity is paired with itself, which gives its variance."""
    activity_pairs: dict[int, Moments]
    """For each lag, the activity of two windows that lie so far apart."""
    activity_histogram: Histogram
    volume_pairs: dict[int, Moments]
    """For each length of window, x is the signed volume in MES and y the mid's change in ticks."""
    move_by_volume: Mean
    """The mid's change over 10 s, for each of the `SIGNED_VOLUMES`."""


def dynamics_sums(columns: Columns, mes: int) -> DynamicsSums:
    signed = columns["side"] * columns["filled"]
    bought_before = (np.cumsum(signed) - signed) / mes
    mid_before = mid_prices(columns)

    # Each of these lists has a series for each stretch.
    rows = _rows_each_second(columns)
    mids = [mid_before[at] for at in rows]
    bought = [bought_before[at] for at in rows]
    move_sizes = [np.abs(_changes(mid, VOLATILITY_WINDOW)) for mid in mids]
    activities = [np.log1p(np.diff(at[::ACTIVITY_WINDOW])) for at in rows]

    activity = np.concatenate(activities)
    volumes = {window: _joined_changes(bought, window) for window in VOLUME_WINDOWS}
    moves = {window: _joined_changes(mids, window) for window in VOLUME_WINDOWS}
    volume_bins = np.rint(np.arcsinh(volumes[10])) + len(SIGNED_VOLUMES) // 2
    return DynamicsSums(
        volatility_pairs={lag: _lagged(move_sizes, lag) for lag in VOLATILITY_LAGS},
        activity=Moments.of(activity, activity),
        activity_pairs={lag: _lagged(activities, lag // ACTIVITY_WINDOW) for lag in ACTIVITY_LAGS},
        activity_histogram=histogram(np.rint(_BINS_A_LOG_UNIT * activity), len(LOG_COUNTS)),
        volume_pairs={window: Moments.of(volumes[window], moves[window]) for window in moves},
        move_by_volume=Mean.by_bin(volume_bins, moves[10], len(SIGNED_VOLUMES)),
    )


def _rows_each_second(columns: Columns) -> list[Series]:
    """For each stretch, find the row that holds the book at each of its whole seconds."""
    time = columns["time_ns"]
    later_starts = 1 + np.flatnonzero(columns["after_gap"][1:])
    bounds = [0, *later_starts, len(time)]
    return [start + each_second(time[start:stop]) for start, stop in itertools.pairwise(bounds)]


def _changes(series: Series, steps: int) -> Series:
    return series[steps:] - series[:-steps]


def _joined_changes(stretches: list[Series], steps: int) -> Series:
    return np.concatenate([_changes(series, steps) for series in stretches])


def _lagged(stretches: list[Series], steps: int) -> Moments:
    earlier = np.concatenate([series[:-steps] for series in stretches])
    later = np.concatenate([series[steps:] for series in stretches])
    return Moments.of(earlier, later)
