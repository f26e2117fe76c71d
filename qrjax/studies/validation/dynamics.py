"""Sums for how a day unfolds: the clustering of volatility and activity, and what volume moves.

They use all events. Each unbroken stretch is measured by itself, so nothing reaches across a gap.
"""

import itertools

import numpy as np
from jaxtyping import Float, Int

from qrjax.data.table import Columns, each_second, mid_prices

VOLATILITY_WINDOW, VOLATILITY_LAGS = 10, (10, 20, 30, 60, 120, 300)
ACTIVITY_WINDOW, ACTIVITY_LAGS = 30, (30, 60, 90, 120, 180, 300)
VOLUME_WINDOWS = (1, 3, 10, 30, 60, 120)
"""All in seconds."""
LOG_COUNTS = np.arange(48) / 3
"""The centres of the bins of log(1 + events in 30 s)."""
SIGNED_VOLUMES = np.sinh(np.arange(-10, 11))
"""In MES: those of the bins of shares bought less shares sold in 10 s."""

Series = Float[np.ndarray, " windows"]


def dynamics(columns: Columns, mes: int) -> dict[str, np.ndarray]:
    time, mid = columns["time_ns"], mid_prices(columns)
    signed = columns["side"] * columns["filled"]
    bought = (np.cumsum(signed) - signed) / mes
    edges = [0, *(1 + np.flatnonzero(columns["after_gap"][1:])), len(time)]
    stretches = [start + each_second(time[start:stop]) for start, stop in itertools.pairwise(edges)]
    # One too short for any window adds nothing. The first stays, to give the sums their shapes.
    stretches = [stretches[0], *(at for at in stretches[1:] if len(at) > 1)]
    sums = [_volatility(mid[at]) | _activity(at) | _volume(bought[at], mid[at]) for at in stretches]
    return {name: np.sum([x[name] for x in sums], axis=0, dtype=float) for name in sums[0]}


def _volatility(mid: Series) -> dict[str, np.ndarray]:
    size = np.abs(_changes(mid, VOLATILITY_WINDOW))
    return {"volatility_pairs": np.array([_lagged(size, lag) for lag in VOLATILITY_LAGS])}


def _activity(events: Int[np.ndarray, " seconds"]) -> dict[str, np.ndarray]:
    logs = np.log1p(np.diff(events[::ACTIVITY_WINDOW]))
    bins = np.minimum(np.rint(3 * logs).astype(int), len(LOG_COUNTS) - 1)
    return {
        "activity": _moments(logs, logs),
        "activity_pairs": np.array([_lagged(logs, x // ACTIVITY_WINDOW) for x in ACTIVITY_LAGS]),
        "log_counts": np.bincount(bins, minlength=len(LOG_COUNTS)),
    }


def _volume(bought: Series, mid: Series) -> dict[str, np.ndarray]:
    pairs = {s: (_changes(bought, s), _changes(mid, s)) for s in VOLUME_WINDOWS}
    volume, move = pairs[10]
    size = len(SIGNED_VOLUMES)
    bins = np.clip(np.rint(np.arcsinh(volume)).astype(int) + size // 2, 0, size - 1)
    return {
        "volume_pairs": np.array([_moments(*pair) for pair in pairs.values()]),
        "moves_by_volume": np.array([np.bincount(bins, x, size) for x in (None, move)]),
    }


def _changes(values: Series, seconds: int) -> Series:
    return values[seconds:] - values[:-seconds]


def _lagged(values: Series, lag: int) -> Float[np.ndarray, "6"]:
    return _moments(values[:-lag], values[lag:])


def _moments(x: Series, y: Series) -> Float[np.ndarray, "6"]:
    return np.array([len(x), x.sum(), y.sum(), x @ x, y @ y, x @ y])


def covariances(moments: Float[np.ndarray, "*a 6"]) -> Float[np.ndarray, "3 *a"]:
    """The variance of x, that of y, and their covariance. A constant has exactly none."""
    n, *sums = np.moveaxis(moments, -1, 0)
    x, y, xx, yy, xy = (total / n for total in sums)
    raw, centred = np.array([xx, yy, xy]), np.array([xx - x * x, yy - y * y, xy - x * y])
    return np.where(np.abs(centred) < 1e-12 * np.abs(raw), 0, centred)


def correlation(moments: Float[np.ndarray, "*a 6"]) -> Float[np.ndarray, "*a"]:
    x, y, both = covariances(moments)
    return both / np.sqrt(x * y)


def slope(moments: Float[np.ndarray, "*a 6"]) -> Float[np.ndarray, "*a"]:
    """Of y on x, by least squares."""
    x, _, both = covariances(moments)
    return both / x
