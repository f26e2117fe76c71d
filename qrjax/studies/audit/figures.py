"""Figures of an audit."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrjax._host.drawing import figure_of
from qrjax._host.figures import BLUE, GREY, ORANGE, RED, finish, new_figure
from qrjax.calibration.edge.record import recorded_edge
from qrjax.studies.audit.check import BLOCKS, FORECASTS, ROUND_TRIPS, TAKER_FEE, VARIANCE
from qrjax.studies.audit.study import Audit
from qrjax.studies.audit.variance import HORIZONS, TOLERANCE


@figure_of.register
def audit_figure(audit: Audit) -> Figure:
    outcome = "passed" if audit.passed else "failed"
    plots = audit_plots(audit)
    figure, axes = new_figure(f"Audit of {audit.market.label}: {outcome}", 2, (len(plots) + 1) // 2)
    for plot, ax in zip(plots, axes, strict=False):
        plot(audit, ax)
    return figure


def audit_plots(audit: Audit) -> list[Callable[[Audit, Axes], Axes]]:
    """Those for which it has checks."""
    plots = {
        ROUND_TRIPS: plot_round_trips,
        BLOCKS: plot_block_traders,
        FORECASTS: plot_edges,
        VARIANCE: plot_variance_ratios,
    }
    return [plot for topic, plot in plots.items() if any(x.topic == topic for x in audit.checks)]


def plot_round_trips(audit: Audit, ax: Axes) -> Axes:
    """Draw each round trip's P&L in ticks a share, ± two errors. Those that pay are red.

    It draws `audit`, the result of `qrjax.audit`, on `ax`, and returns `ax`.
    """
    _bars(audit, ROUND_TRIPS, ax)
    ax.set_xscale("symlog", linthresh=1)
    ax.xaxis.set_major_formatter("{x:g}")
    return finish(ax, "Round trips", "P&L (ticks a share traded)", "")


def plot_block_traders(audit: Audit, ax: Axes) -> Axes:
    """Draw each block trader's P&L after fees in ticks a share, ± two errors. Profits are red.

    It draws `audit`, the result of `qrjax.audit`, on `ax`, and returns `ax`.
    """
    _bars(audit, BLOCKS, ax)
    return finish(ax, "Block traders", f"ticks a share, after a fee of {TAKER_FEE}", "")


def plot_edges(audit: Audit, ax: Axes) -> Axes:
    """Draw what each forecaster earns, beside what the data pays. Unexplained edges are red.

    It draws `audit`, the result of `qrjax.audit`, on `ax`, and returns `ax`.
    """
    _bars(audit, FORECASTS, ax, height=0.3)
    for tape, colour, shift in (("simulated", ORANGE, 0.28), ("real", "black", 0.46)):
        marks = [
            (i - shift, *x)
            for i, edge in enumerate(audit.edges[::-1])
            if (x := getattr(edge, tape))
        ]
        if marks:
            rows, values, errors = np.transpose(marks)
            label = f"markout, {tape} tape"
            ax.errorbar(
                values, rows, xerr=2 * errors, fmt="o", ms=3, lw=1, color=colour, label=label
            )
    if not any(edge.real for edge in audit.edges) and (noted := recorded_edge(audit.market)):
        low, high = noted.value - 2 * noted.stderr, noted.value + 2 * noted.stderr
        ax.axvspan(
            low, high, color=GREY, alpha=0.15, lw=0, zorder=0, label="a forecast in the data"
        )
    ax.set_ylim(bottom=-1.6)  # room for the legend
    return finish(ax, "Forecasters", "ticks a share, without fees or earned spread", "")


def _bars(audit: Audit, topic: str, ax: Axes, height: float = 0.8) -> None:
    checks = [check for check in reversed(audit.checks) if check.topic == topic]
    ax.barh(
        [check.name.replace(", with", ",\nwith") for check in checks],
        np.nan_to_num([check.value for check in checks]),
        height,
        xerr=[2 * check.stderr for check in checks],
        color=[BLUE if check.passed else RED for check in checks],
    )
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.tick_params(axis="y", labelsize=8)


def plot_variance_ratios(audit: Audit, ax: Axes) -> Axes:
    """Draw the variance a second over each horizon, against that over the shortest.

    It draws `audit`, the result of `qrjax.audit`, on `ax`, and returns `ax`.
    """
    checks = [check for check in audit.checks if check.topic == VARIANCE]
    ratios, errors = np.array([(1, 0), *((x.value, 1.96 * x.stderr) for x in checks)]).T
    ax.axhspan(1 - TOLERANCE, 1 + TOLERANCE, color=GREY, alpha=0.12, lw=0, label="a random walk")
    ax.errorbar(HORIZONS, ratios, errors, fmt="o-", ms=4, color=BLUE, label="simulated")
    observed = {x.seconds: x.rate for x in getattr(audit.market.anchor, "observed", ())}
    if shown := [seconds for seconds in HORIZONS if seconds in observed]:
        real = [observed[seconds] / observed[HORIZONS[0]] for seconds in shown]
        ax.plot(shown, real, "x", color="black", label="the data")
    ax.set(xscale="log", ylim=(0, None))
    return finish(ax, "Variance ratios", "horizon (seconds)", f"ratio to {HORIZONS[0]} s")
