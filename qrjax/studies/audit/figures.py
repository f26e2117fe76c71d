"""The panels of an audit's figure. Each draws the checks of one topic."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qrjax._host.figures import BLUE, GREY, ORANGE, RED, draw_estimates, finish, set_log_ticks
from qrjax.calibration.forecast_edge import recorded_edge
from qrjax.experiment.estimates import Estimate
from qrjax.market.market import Market
from qrjax.studies.audit.check import BLOCKS, FORECASTS, ROUND_TRIPS, TAKER_FEE, VARIANCE, Check
from qrjax.studies.audit.edges import Edge
from qrjax.studies.audit.variance import HORIZONS, TOLERANCE, observed_ratios

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ERRORS = 2
"""Bars reach as many standard errors as a check allows before it fails."""


def draw_round_trips(ax: "Axes", checks: Sequence[Check]) -> "Axes":
    ax.set_xscale("symlog", linthresh=1)
    _draw_bars(ax, checks, ROUND_TRIPS)
    ax.xaxis.set_major_formatter("{x:g}")
    return finish(ax, "Round trips", x="P&L (ticks a share traded)")


def draw_block_traders(ax: "Axes", checks: Sequence[Check]) -> "Axes":
    _draw_bars(ax, checks, BLOCKS)
    return finish(ax, "Block traders", x=f"ticks a share, after a fee of {TAKER_FEE}")


def draw_edges(
    ax: "Axes", checks: Sequence[Check], edges: Sequence[Edge], market: Market
) -> "Axes":
    _draw_bars(ax, checks, FORECASTS, height=0.3)
    # Each forecaster's two markouts stand under its bar.
    simulated = {row + 0.28: edge.simulated for row, edge in enumerate(edges) if edge.simulated}
    real = {row + 0.46: edge.real for row, edge in enumerate(edges) if edge.real}
    _draw_markouts(ax, simulated, ORANGE, "markout, simulated tape")
    _draw_markouts(ax, real, "black", "markout, real tape")

    recorded = recorded_edge(market)
    if recorded and not real:
        ax.axvspan(
            recorded.value - _ERRORS * recorded.stderr,
            recorded.value + _ERRORS * recorded.stderr,
            color=GREY,
            alpha=0.15,
            linewidth=0,
            zorder=0,
            label="a forecast in the data",
        )
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom + 1, top)  # one more row, for the legend
    return finish(ax, "Forecasters", x="ticks a share,\nwithout fees or earned spread")


def draw_variance_ratios(ax: "Axes", checks: Sequence[Check], market: Market) -> "Axes":
    shortest = HORIZONS[0]
    ratios = [Estimate(1.0, 0.0)]  # the shortest horizon has no check: it is what others divide by
    ratios += [Estimate(check.value, check.stderr) for check in checks if check.topic == VARIANCE]
    ax.axhspan(
        1 - TOLERANCE, 1 + TOLERANCE, color=GREY, alpha=0.12, linewidth=0, label="a random walk"
    )
    draw_estimates(ax, HORIZONS, ratios, color=BLUE, linestyle="-", label="simulated")

    real = observed_ratios(market)
    if real:
        ax.plot(list(real), list(real.values()), "x", color="black", label="the data")
    set_log_ticks(ax, HORIZONS, map(str, HORIZONS))
    ax.set_ylim(bottom=0)
    return finish(ax, "Variance ratios", x="horizon (seconds)", y=f"ratio to {shortest} s")


def _draw_bars(ax: "Axes", checks: Sequence[Check], topic: str, height: float = 0.8) -> None:
    """Draw the checks of one topic in rows 0, 1, ... from the top. One that failed is red."""
    checks = [check for check in checks if check.topic == topic]
    rows = range(len(checks))
    ax.use_sticky_edges = False  # or zero would be the edge of the panel
    ax.barh(
        rows,
        np.nan_to_num([check.value for check in checks]),
        height=height,
        xerr=[_ERRORS * check.stderr for check in checks],
        color=[BLUE if check.passed else RED for check in checks],
    )
    names = [check.name.replace(", with", ",\nwith") for check in checks]
    ax.set_yticks(rows, names, fontsize=8, parse_math=False)
    ax.yaxis.set_inverted(True)
    ax.axvline(0, color=GREY, linewidth=0.8)


def _draw_markouts(ax: "Axes", by_row: dict[float, Estimate], colour: str, label: str) -> None:
    if not by_row:
        return
    ax.errorbar(
        x=[markout.value for markout in by_row.values()],
        y=list(by_row),
        xerr=[_ERRORS * markout.stderr for markout in by_row.values()],
        fmt="o",
        markersize=3,
        linewidth=1,
        color=colour,
        label=label,
    )
