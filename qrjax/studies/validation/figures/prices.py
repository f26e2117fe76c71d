"""Figures of prices, and of how a day unfolds over seconds to minutes, real against simulated."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qrjax._host.figures import BLUE, GREY, ORANGE, finish, leave_room_for_legend, set_log_ticks
from qrjax._host.inputs.arguments import show_duration
from qrjax.model.events import KINDS
from qrjax.studies.validation.dynamics import (
    ACTIVITY_LAGS,
    LOG_COUNTS,
    SIGNED_VOLUMES,
    VOLATILITY_LAGS,
    VOLUME_WINDOWS,
)
from qrjax.studies.validation.figures.overlays import (
    CURVE_COLOURS,
    Curve,
    draw_bars,
    draw_curve,
    draw_curves,
    draw_samples,
    over,
)
from qrjax.studies.validation.moments import Histogram, Values, shares_of
from qrjax.studies.validation.scorecard import FEWEST_OBSERVATIONS, Scorecard
from qrjax.studies.validation.statistics import variance_ratio
from qrjax.studies.validation.tallies import HORIZONS, RESPONSE_LAGS, RETURN_HORIZONS, RETURNS, Sums

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_volatility_by_horizon(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the deviation of the mid's change, in ticks for each √second, against the horizon.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """

    def volatility(sums: Sums, seconds: int) -> Values:
        return sums.prices.mid_changes[seconds].deviation / np.sqrt(seconds)

    draw_curve(validation, ax, HORIZONS, over(HORIZONS, volatility))
    _mark_steps(ax, HORIZONS, level=0)
    y_label = "std of mid change / √seconds (ticks)"
    return finish(ax, "Volatility by horizon", x="horizon (seconds)", y=y_label)


def plot_realised_volatility(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the distribution of a day's 5-minute realised volatility, in ticks.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    volatilities = validation._measurements.daily_volatilities
    draw_samples(ax, volatilities, if_empty="under ten minutes of data")
    return finish(ax, "5-minute realised volatility of each day", x="ticks", y="density")


def plot_move_continuation(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the shares of price moves that repeat and that reverse the one before.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """

    def both_shares(sums: Sums) -> Values:
        repeats = sums.prices.move_repeats.value
        return np.stack([repeats, 1 - repeats], axis=-1)

    draw_bars(validation, ax, ["repeats", "reverses"], both_shares)
    leave_room_for_legend(ax, 0.2)
    return finish(ax, "A move against the one before", y="share of moves")


def plot_returns(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the distribution of 5-minute changes of the mid, in bins of whole ticks.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """

    def draw(sums: Sums, colour: str, label: str) -> None:
        counts = sums.prices.return_histogram[300]
        if not counts.any():
            return
        # A change that ends on half a tick counts half for the whole tick on either side.
        shares = np.convolve(shares_of(counts), [0.5, 1, 0.5], mode="same")[::2]
        ticks = RETURNS[::2]
        seen = _occupied(shares)
        ax.step(ticks[seen], shares[seen], where="mid", color=colour, label=label)

    draw(validation._measurements.real, BLUE, "real")
    draw(validation._measurements.replicas.pooled, ORANGE, "simulated")
    return finish(ax, "5-minute returns", x="mid change (ticks)", y="share")


def plot_returns_qq(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw real against simulated quantiles of the mid's change over 10 s, 1 min and 5 min.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """

    def quantiles(counts: Histogram) -> Values:
        levels = np.linspace(0.01, 0.99, 50)
        return RETURNS[np.searchsorted(shares_of(counts).cumsum(), levels)]

    measurements = validation._measurements
    for seconds, colour in zip(RETURN_HORIZONS, CURVE_COLOURS, strict=False):
        real = measurements.real.prices.return_histogram[seconds]
        simulated = measurements.replicas.pooled.prices.return_histogram[seconds]
        if real.any() and simulated.any():
            ax.plot(
                quantiles(simulated),
                quantiles(real),
                "o",
                markersize=3.5,
                alpha=0.7,
                color=colour,
                label=show_duration(seconds),
            )
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    return finish(ax, "Returns, quantile against quantile", x="simulated (ticks)", y="real (ticks)")


def plot_responses(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the mid's move in ticks after each kind of event, against the events since.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """

    def response_to(kind: str) -> Curve:
        return over(RESPONSE_LAGS, lambda sums, lag: sums.events.responses[kind][lag].value)

    draw_curves(validation, ax, RESPONSE_LAGS, {kind: response_to(kind) for kind in KINDS})
    _mark_steps(ax, RESPONSE_LAGS, level=0)
    leave_room_for_legend(ax, 0.3)
    y_label = "ticks toward the event's side"
    return finish(ax, "The mid's response at level 1", x="events later", y=y_label)


def plot_mid_variance_ratios(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the mid's variance a second against the horizon. It is flat for a random walk.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    draw_curve(validation, ax, HORIZONS, over(HORIZONS, variance_ratio))
    _mark_steps(ax, HORIZONS, level=1)
    return finish(ax, "Variance ratios", x="horizon (seconds)", y="variance a second, against 10 s")


def plot_volatility_clustering(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the autocorrelation of the size of 10 s mid changes, against the lag in seconds.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curve = over(VOLATILITY_LAGS, lambda sums, lag: sums.dynamics.volatility_pairs[lag].correlation)
    draw_curve(validation, ax, VOLATILITY_LAGS, curve)
    _mark_steps(ax, VOLATILITY_LAGS, level=0)
    y_label = "autocorrelation of |10 s mid change|"
    return finish(ax, "Volatility clustering", x="lag (seconds)", y=y_label)


def plot_activity_clustering(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the autocorrelation of log event counts in 30 s, against the lag in seconds.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curve = over(ACTIVITY_LAGS, lambda sums, lag: sums.dynamics.activity_pairs[lag].correlation)
    draw_curve(validation, ax, ACTIVITY_LAGS, curve)
    _mark_steps(ax, ACTIVITY_LAGS, level=0)
    y_label = "autocorrelation of log events in 30 s"
    return finish(ax, "Activity clustering", x="lag (seconds)", y=y_label)


def plot_event_counts(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the distribution of the number of events in 30 s, of all kinds and at any spread.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    measurements = validation._measurements
    both = measurements.real.plus(measurements.replicas.pooled)
    seen = _occupied(both.dynamics.activity_histogram)

    def share_of_windows(sums: Sums) -> Values:
        return shares_of(sums.dynamics.activity_histogram)[..., seen]

    draw_curve(validation, ax, LOG_COUNTS[seen] / np.log(10), share_of_windows)
    return finish(ax, "Events in 30 s", x="log10 (1 + events)", y="share of windows")


def plot_move_against_volume(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the mid's mean change in ticks against signed volume in MES, over 10 s.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """

    def mean_move(sums: Sums) -> Values:
        moves = sums.dynamics.move_by_volume
        return np.where(moves.n >= FEWEST_OBSERVATIONS, moves.value, np.nan)

    ax.set_xscale("symlog", linthresh=1, linscale=0.4)
    draw_curve(validation, ax, SIGNED_VOLUMES, mean_move)
    ax.xaxis.set_major_formatter("{x:g}")
    title = "The mid against signed volume over 10 s"
    return finish(ax, title, x="bought less sold (MES)", y="mean change (ticks)")


def plot_volume_slopes(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the slope of the mid on signed volume, in ticks a MES, against the window.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curve = over(VOLUME_WINDOWS, lambda sums, window: sums.dynamics.volume_pairs[window].slope)
    draw_curve(validation, ax, VOLUME_WINDOWS, curve)
    _mark_steps(ax, VOLUME_WINDOWS, level=0)
    return finish(ax, "Slope of the mid on signed volume", x="window (seconds)", y="ticks a MES")


def _mark_steps(ax: "Axes", steps: Sequence[int], level: float) -> None:
    """Put a tick at each lag or horizon, and a line at the level to judge the curves by."""
    ax.axhline(level, color=GREY, linewidth=0.8)
    set_log_ticks(ax, steps, map(str, steps))


def _occupied(counts: Histogram) -> slice:
    """Find the bins from the first that holds anything to the last, and one more on each side."""
    occupied = np.flatnonzero(counts)
    if len(occupied) == 0:
        return slice(None)
    return slice(max(occupied[0] - 1, 0), occupied[-1] + 2)
