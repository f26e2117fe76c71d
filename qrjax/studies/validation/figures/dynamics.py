"""Real against simulated over seconds to minutes: clustering, and what volume moves."""

import numpy as np
from matplotlib.axes import Axes

from qrjax._host.figures import GREY, finish
from qrjax.studies.validation import scorecard
from qrjax.studies.validation.dynamics import (
    ACTIVITY_LAGS,
    LOG_COUNTS,
    SIGNED_VOLUMES,
    VOLATILITY_LAGS,
    VOLUME_WINDOWS,
)
from qrjax.studies.validation.figures.drawing import curves
from qrjax.studies.validation.study import Validation
from qrjax.studies.validation.tallies import HORIZONS, Sums

_FEWEST_WINDOWS = 20


def plot_mid_variance_ratios(validation: Validation, ax: Axes) -> Axes:
    """Draw the mid's variance a second against the horizon. It is flat for a random walk.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curves(validation, ax, HORIZONS, scorecard.variance_ratios)
    _seconds(ax, HORIZONS, level=1)
    return finish(ax, "Variance ratios", x="horizon (seconds)", y="variance a second, against 10 s")


def plot_volatility_clustering(validation: Validation, ax: Axes) -> Axes:
    """Draw the autocorrelation of the size of 10 s mid changes, against the lag in seconds.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curves(validation, ax, VOLATILITY_LAGS, scorecard.volatility_correlations)
    _seconds(ax, VOLATILITY_LAGS, level=0)
    return finish(
        ax, "Volatility clustering", x="lag (seconds)", y="autocorrelation of |10 s mid change|"
    )


def plot_activity_clustering(validation: Validation, ax: Axes) -> Axes:
    """Draw the autocorrelation of log event counts in 30 s, against the lag in seconds.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curves(validation, ax, ACTIVITY_LAGS, scorecard.activity_correlations)
    _seconds(ax, ACTIVITY_LAGS, level=0)
    return finish(
        ax, "Activity clustering", x="lag (seconds)", y="autocorrelation of log events in 30 s"
    )


def plot_event_counts(validation: Validation, ax: Axes) -> Axes:
    """Draw the distribution of the number of events in 30 s, of all kinds and at any spread.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    evidence = validation._data
    seen = np.flatnonzero(evidence.real["log_counts"] + evidence.replicas.pooled["log_counts"])
    used = slice(max(seen[0] - 1, 0), seen[-1] + 2) if len(seen) else slice(None)

    def distribution(s: Sums) -> np.ndarray:
        return s["log_counts"][..., used] / s["log_counts"].sum(-1, keepdims=True)

    curves(validation, ax, LOG_COUNTS[used] / np.log(10), distribution)
    return finish(ax, "Events in 30 s", x="log10 (1 + events)", y="share of windows")


def plot_move_against_volume(validation: Validation, ax: Axes) -> Axes:
    """Draw the mid's mean change in ticks against signed volume in MES, over 10 s.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """

    def mean_move(s: Sums) -> np.ndarray:
        windows, moves = np.moveaxis(s["moves_by_volume"], -2, 0)
        return np.where(windows >= _FEWEST_WINDOWS, moves / windows, np.nan)

    ax.set_xscale("symlog", linthresh=1, linscale=0.4)
    curves(validation, ax, SIGNED_VOLUMES, mean_move)
    ax.xaxis.set_major_formatter("{x:g}")
    return finish(
        ax,
        "The mid against signed volume over 10 s",
        x="bought less sold (MES)",
        y="mean change (ticks)",
    )


def plot_volume_slopes(validation: Validation, ax: Axes) -> Axes:
    """Draw the slope of the mid on signed volume, in ticks a MES, against the window.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curves(validation, ax, VOLUME_WINDOWS, scorecard.volume_slopes)
    _seconds(ax, VOLUME_WINDOWS, level=0)
    return finish(ax, "Slope of the mid on signed volume", x="window (seconds)", y="ticks a MES")


def _seconds(ax: Axes, ticks: tuple[int, ...], level: float) -> None:
    ax.axhline(level, color=GREY, linewidth=0.8)
    ax.set_xscale("log")
    ax.set_xticks(ticks, map(str, ticks))
    ax.minorticks_off()
