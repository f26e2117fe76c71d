"""Figures of events, trades, waiting times and queues, real against simulated."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qrjax._host.figures import BLUE, GREY, finish, set_log_scales
from qrjax.estimation.tables import COMPONENTS
from qrjax.estimation.waiting_times import CENTRES, fit_mixtures, mixture_histogram
from qrjax.model.events import KINDS
from qrjax.model.next_event.clocks import BINS_PER_DECADE, WAIT_BINS
from qrjax.paper.mixture_bic import total_bic
from qrjax.studies.validation.breakdowns import ONE_TICK
from qrjax.studies.validation.figures.overlays import (
    CURVE_COLOURS,
    draw_bars,
    draw_curve,
    draw_curves,
    draw_samples,
    over,
    with_clock_note,
)
from qrjax.studies.validation.moments import Histogram, Values, shares_of
from qrjax.studies.validation.scorecard import Scorecard
from qrjax.studies.validation.statistics import share_of_kind
from qrjax.studies.validation.tallies import (
    AT_BEST_BID,
    FLOWS,
    IMBALANCES,
    LEVELS,
    QUEUES,
    SIGN_LAGS,
    SMALL_QUEUE,
    SPREADS,
    Sums,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ONE_TICK_KINDS = ("add", "cancel", "trade")
"""A create needs a wide spread."""

_WAIT_LABEL = "log10 Δt (ns)"
_WAIT_LIMITS = (1.5, 10.5)
_BIC_CELLS = 16
_BIC_COMPONENTS = range(1, 9)


def plot_event_mix(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the share of each kind of event.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    draw_bars(validation, ax, KINDS, over(KINDS, share_of_kind))
    set_log_scales(ax, "y")
    return finish(ax, "Event mix", y="share of events")


def plot_hourly_volume(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the distribution of an hour's traded volume, in MES.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    draw_samples(ax, validation._measurements.hourly_volumes, if_empty="no whole hour of data")
    return finish(ax, "Traded volume in each hour", x="MES", y="density")


def plot_imbalance_before_trades(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the share of trades at each imbalance.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    draw_curve(validation, ax, IMBALANCES, lambda sums: shares_of(sums.events.imbalance_at_trades))
    return finish(ax, "Imbalance before trades", x="imbalance", y="share of trades")


def plot_spread_at_trades(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the share of trades at each spread, in ticks.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    labels = [str(spread) for spread in SPREADS]
    labels[-1] += "+"
    draw_bars(validation, ax, labels, lambda sums: shares_of(sums.trades.spread_histogram))
    return finish(ax, "Spread at trades", x="spread (ticks)", y="share of trades")


def plot_trade_sign_correlation(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the autocorrelation of trades' signs, against the lag in trades.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curve = over(SIGN_LAGS, lambda sums, lag: sums.trades.sign_products[lag].value)
    draw_curve(validation, ax, SIGN_LAGS, curve)
    set_log_scales(ax, "x")
    return finish(ax, "Trade sign autocorrelation", x="lag (trades)", y="mean product of signs")


def plot_order_flow_imbalance(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the distribution of the order flow imbalance over 10 s, in MES.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    ax.set_xscale("symlog", linthresh=3)
    draw_curve(validation, ax, FLOWS, lambda sums: shares_of(sums.prices.flow_histogram))
    ticks = [-1000, -100, -10, 0, 10, 100, 1000]
    ax.set_xticks(ticks, map(str, ticks))
    return finish(ax, "Order flow imbalance over 10 s", x="MES", y="share of windows")


def plot_waiting_times(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the density of waiting times, in log10 nanoseconds.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    draw_curve(validation, ax, CENTRES, _wait_density, marker="")
    ax.set_xlim(_WAIT_LIMITS)
    return finish(ax, with_clock_note(validation, "Waiting times"), x=_WAIT_LABEL, y="density")


def plot_latency_mode(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the density of log waiting times around the latency δ.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """

    def log_ns(seconds: float) -> float:
        return np.log10(seconds) + 9

    if validation._measurements.clock_step:
        title = "Waits near δ"
        label = "the market's δ"
    else:
        title = "The latency mode"
        label = "fitted δ, 70% band"
    latency = validation.market.latency
    low = log_ns(latency.low)
    high = log_ns(latency.high)
    ax.axvspan(low, high, color=GREY, alpha=0.15, linewidth=0, label=label)
    near = np.abs(CENTRES - log_ns(latency.mode)) < 0.8
    draw_curve(validation, ax, CENTRES[near], lambda sums: _wait_density(sums)[..., near])
    return finish(ax, with_clock_note(validation, title), x=_WAIT_LABEL, y="density")


def _wait_density(sums: Sums) -> Values:
    return _density(shares_of(sums.events.wait_histogram))


def _density(shares: Histogram) -> Values:
    """Turn the shares of the bins of waits into a density. The first bin, of no wait, has none."""
    return shares[..., 1:] * BINS_PER_DECADE


def plot_fast_and_slow_trades(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the imbalance before trades that come at the latency δ, and before slower ones.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curves = {
        "Δt ≈ δ": lambda sums: shares_of(sums.events.imbalance_at_fast_trades),
        "Δt > δ": lambda sums: shares_of(sums.events.imbalance_at_slow_trades),
    }
    draw_curves(validation, ax, IMBALANCES, curves)
    title = with_clock_note(validation, "Imbalance before fast and slow trades")
    return finish(ax, title, x="imbalance", y="share of trades")


def plot_mixture_fits(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the real waits of the busiest add, cancel and trade, under their mixtures.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    real = validation._measurements.wait_histograms
    flow = validation.market.order_flow
    # The mixtures of a market with reactions leave those out, so they would show nothing here.
    has_own_mixtures = flow is None or not flow.has_reactions
    for kind, colour in zip(ONE_TICK_KINDS, CURVE_COLOURS, strict=False):
        event_type = AT_BEST_BID[kind]
        busiest = real[ONE_TICK, event_type].sum(-1).argmax()
        counts = real[busiest, event_type]
        density = _density(counts / max(counts.sum(), 1))
        smoothed = np.convolve(density, np.ones(3) / 3, mode="same")
        ax.fill_between(CENTRES, smoothed, color=colour, alpha=0.25, linewidth=0)
        label = f"bid {kind} at imbalance {IMBALANCES[busiest]:.1f}"
        if has_own_mixtures:
            mixture = validation.market.mixtures[busiest, event_type]
        else:
            mixture = fit_mixtures(counts[None, None] / max(counts.sum(), 1), COMPONENTS)[0, 0]
        ax.plot(CENTRES, _density(mixture_histogram(mixture)), "--", color=colour, label=label)
    ax.set_xlim(_WAIT_LIMITS)
    mixtures = "the fitted mixtures" if has_own_mixtures else "mixtures fitted to them"
    title = with_clock_note(validation, f"Real waits (shaded) and {mixtures}")
    return finish(ax, title, x=_WAIT_LABEL, y="density")


def plot_mixture_bic(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw ΔBIC against the number of components, over the busiest cells.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    # A cell is a state and a type. The types at the ask would only repeat those at the bid.
    cells = validation._measurements.wait_histograms[:, ::2].reshape(-1, WAIT_BINS)
    positive_waits = cells[:, 1:].sum(1)
    busiest = np.argsort(-positive_waits)[:_BIC_CELLS]
    busiest = busiest[positive_waits[busiest] > 0]
    bic = np.array([total_bic(cells[busiest], components) for components in _BIC_COMPONENTS])
    ax.plot(_BIC_COMPONENTS, bic - bic[0], "o-", color=BLUE)
    title = f"ΔBIC over the {len(busiest)} busiest cells"
    return finish(ax, title, x="components", y="BIC(k) − BIC(1)")


def plot_queue_sizes(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the cumulative distribution of queue sizes at levels 1 and 2, in MES.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    measurements = validation._measurements
    both = measurements.real.plus(measurements.replicas.pooled)
    all_levels = sum(both.events.queue_histogram.values())
    shown = slice(np.flatnonzero(all_levels)[-1] + 1)

    def cumulative_share(sums: Sums, level: int) -> Values:
        return shares_of(sums.events.queue_histogram[level]).cumsum()[shown]

    curves = {f"level {level}": partial(cumulative_share, level=level) for level in LEVELS}
    upper_edges = QUEUES * np.sqrt(QUEUES[1] / QUEUES[0])  # a share counts the whole of a bin
    draw_curves(validation, ax, upper_edges[shown], curves)
    set_log_scales(ax, "x")
    return finish(ax, "Queue sizes", x="queue (MES)", y="cumulative share")


def plot_queue_survival(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the mean seconds until a small best queue empties, against its size in MES.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curves = {
        "never over twice as large": lambda sums: sums.queues.fresh_survival.value,
        "worn down": lambda sums: sums.queues.worn_survival.value,
    }
    draw_curves(validation, ax, np.arange(1, SMALL_QUEUE + 1), curves)
    return finish(ax, "Time until a small best queue empties", x="queue (MES)", y="mean seconds")


def plot_state_counts(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the share of events at each imbalance, at a spread of one tick.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """

    def share_of_events(sums: Sums) -> Values:
        by_state = sums.events.counts.sum(-1)
        return shares_of(by_state[..., ONE_TICK])

    draw_curve(validation, ax, IMBALANCES, share_of_events)
    return finish(ax, "Events in each state, spread 1", x="imbalance", y="share of events")


def plot_state_probabilities(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the probabilities of events at the best bid, against imbalance.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """

    def probability(sums: Sums, kind: str) -> Values:
        return shares_of(sums.events.counts)[ONE_TICK, AT_BEST_BID[kind]]

    curves = {kind: partial(probability, kind=kind) for kind in ONE_TICK_KINDS}
    draw_curves(validation, ax, IMBALANCES, curves)
    return finish(ax, "Events at the best bid, spread 1", x="imbalance", y="probability")


def plot_state_waits(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the mean wait in milliseconds against imbalance, at a spread of one tick.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """

    def milliseconds(sums: Sums) -> Values:
        return 1e3 * sums.events.wait_by_state.value[..., ONE_TICK]

    draw_curve(validation, ax, IMBALANCES, milliseconds)
    return finish(ax, "Mean wait in each state, spread 1", x="imbalance", y="milliseconds")
