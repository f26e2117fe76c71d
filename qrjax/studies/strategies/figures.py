"""Figures of strategies, sweeps and signals."""

import textwrap

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrjax._host.drawing import figure_of
from qrjax._host.figures import (
    BLUE,
    GREY,
    ORANGE,
    finish,
    line_with_band,
    new_figure,
    time_unit,
)
from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError
from qrjax.experiment.accounts import path_pnl
from qrjax.paper.predictiveness import Predictiveness
from qrjax.studies.strategies.optimising import Optimisation
from qrjax.studies.strategies.sweeps import Sweep
from qrjax.studies.strategies.trading import Trading

_FEEDBACK_KEYS = ("self_impact", "m", "y")
_SIZE_KEYS = ("max_inventory", "order_size")
_PNL = "P&L a path (currency)"


@figure_of.register
def trading_figure(trading: Trading) -> Figure:
    has_grid = "pnl" in (trading.recorded or {})
    figure, axes = new_figure(f"{trading.strategy} on {trading.market.label}", 1 + has_grid)
    if has_grid:
        frame, (unit, name) = trading.to_frame(), time_unit(trading.duration)
        for _, path in frame[frame["path"] < 12].groupby("path"):
            axes[0].plot(path["time_s"] / unit, path["pnl"], color=GREY, linewidth=0.6, alpha=0.6)
        median = frame.groupby("time_s")["pnl"].median()
        axes[0].plot(median.index / unit, median, color=BLUE, lw=2, label="median of all paths")
        finish(axes[0], "The first paths, marked to the mid", f"time ({name})", _PNL)
    axes[-1].hist(path_pnl(trading.final), 40, color=BLUE, alpha=0.8)
    finish(axes[-1], f"Final P&L: a mean of {trading.pnl:,.2f}", _PNL, "paths")
    return figure


@figure_of.register
def sweep_figure(sweep: Sweep) -> Figure:
    varied = _varied(sweep)
    if not varied:
        raise QrjaxError("The sweep has one point, so there is no curve to draw.")
    sizes = [key for key in _SIZE_KEYS if key in varied]
    keys = varied if len(varied) > 2 else sizes or varied[:1]
    columns = len(keys) if len(keys) <= 3 else 2
    title = f"{type(sweep.strategy).__name__} on {sweep.market.label}"
    figure, axes = new_figure(title, columns, -(-len(keys) // columns))
    for key, ax in zip(keys, axes, strict=False):
        plot_sweep(sweep, ax, key)
    for ax in axes[len(keys) :]:
        ax.remove()
    return figure


def plot_sweep(sweep: Sweep, ax: Axes, key: str) -> Axes:
    """Draw the mean P&L in currency against one grid key, with 95% bars.

    Each value of `self_impact`, `m`, `y` or else the last key gets a colour. Any further keys are
    held where the P&L is highest, as the title says, and their other values get faded lines. So
    every point is a strategy that was run.

    Args:
        sweep: The result of `qrjax.sweep`.
        ax: The axes to draw on.
        key: The grid key along the x axis.

    Returns:
        `ax`.
    """
    key = arguments.choice("key", key, list(sweep.points[0]))
    frame = sweep.to_frame().sort_values(key)
    others = [name for name in _varied(sweep) if name != key]
    colour_key = next(
        (name for name in _FEEDBACK_KEYS if name in others), others[-1] if others else None
    )
    best = sweep.points[frame["pnl_mean"].idxmax()]
    held = {name: best[name] for name in others if name != colour_key}
    groups = list(frame.groupby(colour_key)) if colour_key else [(None, frame)]
    colours = (
        [ORANGE, BLUE][-len(groups) :]
        if len(groups) < 3
        else colormaps["viridis"](np.linspace(0, 0.85, len(groups)))
    )
    for (value, group), colour in zip(groups, colours, strict=True):
        for values, line in group.groupby(list(held)) if held else [((), group)]:
            if values != tuple(held.values()):
                ax.plot(line[key], line["pnl_mean"], color=colour, alpha=0.25, linewidth=0.8)
                continue
            label = f"{colour_key} = {value:g}" if colour_key else None
            ax.errorbar(
                line[key], line["pnl_mean"], 1.96 * line["pnl_stderr"],
                fmt="o-", ms=3.5, lw=1.8, color=colour, label=label,
            )  # fmt: skip
    where = ", ".join(f"{name} = {value:g}" for name, value in held.items())
    title = textwrap.fill(f"Bold: {where}, as at the best point. Faded: other values", 64)
    unit = " (MES)" if key in _SIZE_KEYS else ""
    return finish(ax, title if held else "", key + unit, _PNL)


@figure_of.register
def optimisation_figure(result: Optimisation) -> Figure:
    figure, (ax,) = new_figure(f"Optimising {type(result.start).__name__} on {result.market.label}")
    ax.plot(result.history, "o-", color=GREY, ms=3, lw=0.8, label="candidates, on training seeds")
    for x, colour, label in ((result.before, ORANGE, "start"), (result.after, BLUE, "result")):
        ends = [0, len(result.history) - 1]
        line_with_band(
            ax, ends, [x.value] * 2, x.stderr, color=colour, label=f"{label}, on unseen seeds"
        )
    finish(ax, f"Gain: {result.gain:,.2f}", "generation", "objective (currency a path)")
    return figure


@figure_of.register
def predictiveness_figure(result: Predictiveness) -> Figure:
    figure, (ax,) = new_figure(f"Signal predictiveness on {result.market.label}")
    plot_predictiveness(result, ax)
    return figure


def plot_predictiveness(result: Predictiveness, ax: Axes) -> Axes:
    """Draw E[α · ΔP(h)] in ticks against the horizon, with 95% bootstrap bands.

    It draws `result`, the result of `qrjax.predictiveness`, on `ax`, and returns `ax`.
    """
    frame = result.to_frame()
    unit, name = time_unit(frame["horizon_s"].max())
    for feedback, rows in frame.groupby("feedback"):
        colour = BLUE if feedback or result.market.anchor else ORANGE
        label = result._name(feedback=bool(feedback))
        x = rows["horizon_s"] / unit
        ax.plot(x, rows["mean_ticks"], color=colour, label=label)
        ax.fill_between(x, rows["low_ticks"], rows["high_ticks"], color=colour, alpha=0.2, lw=0)
    return finish(ax, "With 95% bootstrap bands", f"horizon ({name})", "E[α · ΔP] (ticks)")


def _varied(sweep: Sweep) -> list[str]:
    return [key for key in sweep.points[0] if len({point[key] for point in sweep.points}) > 1]
