"""Real against simulated. Each function draws a `Validation` on an axis.

The shaded band holds 95% of simulated samples of the real data's size.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qrjax._host.figures import COLOURS, GREY, finish
from qrjax.estimation.waiting_times import CENTRES
from qrjax.model.events import KINDS
from qrjax.model.next_event.clocks import BINS_PER_DECADE
from qrjax.studies.validation import scorecard
from qrjax.studies.validation.figures.drawing import (
    IMBALANCES,
    REAL,
    SIMULATED,
    bars,
    both_sums,
    curves,
    pair,
    samples,
    with_clock_note,
)
from qrjax.studies.validation.study import Validation
from qrjax.studies.validation.tallies import (
    FLOWS,
    HORIZONS,
    QUEUES,
    RESPONSE_LAGS,
    RETURNS,
    SIGN_LAGS,
    SMALL_QUEUE,
    SPREADS,
)


def plot_event_mix(validation: Validation, ax: Axes) -> Axes:
    """Draw the share of each kind of event.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    bars(validation, ax, list(KINDS), scorecard.kind_shares)
    ax.set_yscale("log")
    return finish(ax, "Event mix", x="", y="share of events")


def plot_imbalance_before_trades(validation: Validation, ax: Axes) -> Axes:
    """Draw the share of trades at each imbalance.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curves(validation, ax, IMBALANCES, lambda s: _distribution(s["imbalance_at_trades"][..., 0, :]))
    return finish(ax, "Imbalance before trades", x="imbalance", y="share of trades")


def plot_fast_and_slow_trades(validation: Validation, ax: Axes) -> Axes:
    """Draw the imbalance before trades that come at the latency δ, and before slower ones.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    for row, name in ((1, "Δt ≈ δ"), (2, "Δt > δ")):
        pair(
            validation,
            ax,
            IMBALANCES,
            lambda s, row=row: _distribution(s["imbalance_at_trades"][row]),
            name,
            row,
        )
    title = with_clock_note(validation, "Imbalance before fast and slow trades")
    return finish(ax, title, x="imbalance", y="share of trades")


def plot_spread_at_trades(validation: Validation, ax: Axes) -> Axes:
    """Draw the share of trades at each spread, in ticks.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    labels = [*map(str, range(1, SPREADS)), f"{SPREADS}+"]
    bars(validation, ax, labels, lambda s: _distribution(s["spread_at_trades"]))
    return finish(ax, "Spread at trades", x="spread (ticks)", y="share of trades")


def plot_hourly_volume(validation: Validation, ax: Axes) -> Axes:
    """Draw the distribution of an hour's traded volume, in MES.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    samples(ax, validation._data.hourly_volumes, "no whole hour of data")
    return finish(ax, "Traded volume in each hour", x="MES", y="density")


def plot_realised_volatility(validation: Validation, ax: Axes) -> Axes:
    """Draw the distribution of a day's 5-minute realised volatility, in ticks.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    samples(ax, validation._data.volatilities, "under ten minutes of data")
    return finish(ax, "5-minute realised volatility of each day", x="ticks", y="density")


def plot_volatility_by_horizon(validation: Validation, ax: Axes) -> Axes:
    """Draw the deviation of the mid's change, in ticks for each √second, against the horizon.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    roots = np.sqrt(HORIZONS)
    curves(validation, ax, HORIZONS, lambda s: scorecard.mid_deviations(s) / roots)
    ax.set(xscale="log", ylim=(0, None))
    return finish(
        ax, "Volatility by horizon", x="horizon (seconds)", y="std of mid change / √seconds (ticks)"
    )


def plot_returns(validation: Validation, ax: Axes) -> Axes:
    """Draw the distribution of 5-minute changes of the mid, in bins of whole ticks.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    evidence = validation._data
    for sums, style in ((evidence.real, REAL), (evidence.replicas.pooled, SIMULATED)):
        if (counts := sums["returns"][2]).any():
            whole = np.convolve(counts, [0.5, 1, 0.5], "same")[::2] / counts.sum()
            used = slice(*np.flatnonzero(whole)[[0, -1]] + [0, 1])
            ax.step(RETURNS[::2][used], whole[used], where="mid", **style)
    return finish(ax, "5-minute returns", x="mid change (ticks)", y="share")


def plot_returns_qq(validation: Validation, ax: Axes) -> Axes:
    """Draw real against simulated quantiles of the mid's change over 10 s, 1 min and 5 min.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    evidence, levels = validation._data, np.linspace(0.01, 0.99, 50)
    for row, name in enumerate(("10 s", "1 min", "5 min")):
        both = [sums["returns"][row] for sums in (evidence.replicas.pooled, evidence.real)]
        if all(counts.any() for counts in both):
            x, y = (
                RETURNS[np.searchsorted(_distribution(counts).cumsum(), levels)] for counts in both
            )
            ax.plot(x, y, "o", ms=3.5, alpha=0.7, color=COLOURS[2 + row], label=name)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    return finish(ax, "Returns, quantile against quantile", x="simulated (ticks)", y="real (ticks)")


def plot_waiting_times(validation: Validation, ax: Axes) -> Axes:
    """Draw the density of waiting times, in log10 nanoseconds.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curves(validation, ax, CENTRES, _wait_density, marker="")
    ax.set_xlim(1.5, 10.5)
    return finish(ax, with_clock_note(validation, "Waiting times"), x="log10 Δt (ns)", y="density")


def plot_latency_mode(validation: Validation, ax: Axes) -> Axes:
    """Draw the density of log waiting times around the latency δ.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    mode, low, high = np.log10(validation.market.latency) + 9
    near = np.abs(CENTRES - mode) < 0.8
    coarse = validation._data.clock_step
    band = "the market's δ" if coarse else "fitted δ, 70% band"
    ax.axvspan(low, high, color=GREY, alpha=0.15, lw=0, label=band)
    curves(validation, ax, CENTRES[near], lambda s: _wait_density(s)[..., near])
    title = with_clock_note(validation, "Waits near δ" if coarse else "The latency mode")
    return finish(ax, title, x="log10 Δt (ns)", y="density")


def plot_trade_sign_correlation(validation: Validation, ax: Axes) -> Axes:
    """Draw the autocorrelation of trades' signs, against the lag in trades.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curves(validation, ax, SIGN_LAGS, scorecard.sign_correlations)
    ax.set_xscale("log")
    return finish(ax, "Trade sign autocorrelation", x="lag (trades)", y="mean product of signs")


def plot_move_continuation(validation: Validation, ax: Axes) -> Axes:
    """Draw the shares of price moves that repeat and that reverse the one before.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    statistic = scorecard.STATISTICS["move_continuation"].value
    bars(
        validation,
        ax,
        ["repeats", "reverses"],
        lambda s: np.stack([statistic(s), 1 - statistic(s)], -1),
    )
    return finish(ax, "A move against the one before", x="", y="share of moves")


def plot_queue_survival(validation: Validation, ax: Axes) -> Axes:
    """Draw the mean seconds until a small best queue empties, against its size in MES.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    for row, name in enumerate(("never over twice as large", "worn down")):
        pair(
            validation, ax, np.arange(1, SMALL_QUEUE + 1),
            lambda s, row=row: s["survival"][1, row] / s["survival"][0, row], name, 1 + row,
        )  # fmt: skip
    return finish(ax, "Time until a small best queue empties", x="queue (MES)", y="mean seconds")


def plot_queue_sizes(validation: Validation, ax: Axes) -> Axes:
    """Draw the cumulative distribution of queue sizes at levels 1 and 2, in MES.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    used = slice(1 + max(np.flatnonzero(s["queues"].sum(0)).max() for s in both_sums(validation)))
    for row in range(2):
        pair(
            validation,
            ax,
            QUEUES[used],
            lambda s, row=row: _distribution(s["queues"][row]).cumsum()[used],
            f"level {row + 1}",
            1 + row,
        )
    ax.set_xscale("log")
    return finish(ax, "Queue sizes", x="queue (MES)", y="cumulative share")


def plot_order_flow_imbalance(validation: Validation, ax: Axes) -> Axes:
    """Draw the distribution of the order flow imbalance over 10 s, in MES.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curves(validation, ax, FLOWS, lambda s: _distribution(s["flow"]))
    ax.set_xscale("symlog", linthresh=3)
    ax.set_xticks(
        [-1000, -100, -10, 0, 10, 100, 1000], ["-1000", "-100", "-10", "0", "10", "100", "1000"]
    )
    return finish(ax, "Order flow imbalance over 10 s", x="MES", y="share of windows")


def plot_responses(validation: Validation, ax: Axes) -> Axes:
    """Draw the mid's move in ticks after each kind of event, against the events since.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    for colour, (kind, group) in enumerate(zip(KINDS, (0, 2, 4, 5), strict=True)):
        pair(
            validation,
            ax,
            RESPONSE_LAGS,
            lambda s, g=group: scorecard.responses(s)[:, g],
            kind,
            colour,
        )
    ax.set_xscale("log")
    return finish(
        ax, "The mid's response at level 1", x="events later", y="ticks toward the event's side"
    )


def plot_state_counts(validation: Validation, ax: Axes) -> Axes:
    """Draw the share of events at each imbalance, at a spread of one tick.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curves(validation, ax, IMBALANCES, lambda s: _distribution(s["cells"][..., :21, :].sum(-1)))
    return finish(ax, "Events in each state, spread 1", x="imbalance", y="share of events")


def plot_state_probabilities(validation: Validation, ax: Axes) -> Axes:
    """Draw the probabilities of events at the best bid, against imbalance.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    for colour, (kind, column) in enumerate(zip(KINDS, (0, 4, 8), strict=False)):
        pair(
            validation,
            ax,
            IMBALANCES,
            lambda s, c=column: _distribution(s["cells"][:21])[:, c],
            kind,
            colour,
        )
    return finish(ax, "Events at the best bid, spread 1", x="imbalance", y="probability")


def plot_state_waits(validation: Validation, ax: Axes) -> Axes:
    """Draw the mean wait in milliseconds against imbalance, at a spread of one tick.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    curves(validation, ax, IMBALANCES, lambda s: 1e3 * (s["seconds"] / s["timed"])[..., :21])
    return finish(ax, "Mean wait in each state, spread 1", x="imbalance", y="milliseconds")


def _distribution(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(-1, keepdims=True)


def _wait_density(sums: Any) -> np.ndarray:
    return _distribution(sums["waits"])[..., 1:] * BINS_PER_DECADE
