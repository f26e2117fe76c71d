"""Figures of orders' costs: against size and duration, in parts, and with their risk."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qrjax._host.display import Lines
from qrjax._host.figures import (
    BLUE,
    COLOURS,
    GREY,
    RED,
    add_to_legend,
    draw_estimates,
    finish,
    leave_room_for_legend,
    new_figure,
    set_log_ticks,
)
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import show_duration
from qrjax.execution.cost.result import Cost
from qrjax.execution.cost.shortfall import PARTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COST_LABEL = "cost against arrival (bps)"
_DASHES = ("-", "--", ":", "-.")


class _Dimension(NamedTuple):
    """One of the two ways in which the orders of a study can differ, besides their algorithm."""

    name: str
    read: Callable[[Cost], float]
    show: Callable[[float], str]

    def values(self, costs: Iterable[Cost]) -> list[float]:
        return sorted(set(map(self.read, costs)))


def _show_shares(shares: float) -> str:
    from matplotlib.ticker import EngFormatter

    return EngFormatter(sep="")(shares)


_SIZE = _Dimension("size", read=lambda cost: abs(cost.shares), show=_show_shares)
_DURATION = _Dimension("duration", read=lambda cost: cost.duration, show=show_duration)
_DIMENSIONS = {"shares": _SIZE, "duration": _DURATION}


def costs_figure(costs: Sequence[Cost], title: str, footnote: Lines) -> "Figure":
    """Draw cost against size and duration where they vary, and the largest order in detail."""
    varied = [key for key, dimension in _DIMENSIONS.items() if len(dimension.values(costs)) > 1]
    columns = 2 if len(varied) == 2 else 3
    figure, axes = new_figure(title, footnote, panels=len(varied) + 2, columns=columns)
    *curve_axes, parts_ax, risk_ax = axes
    for key, ax in zip(varied, curve_axes, strict=True):
        plot_costs(costs, ax, key)

    largest = max(costs, key=lambda cost: (abs(cost.shares), cost.duration))
    by_algorithm = [
        cost
        for cost in costs
        if cost.shares == largest.shares and cost.duration == largest.duration
    ]
    _draw_parts(by_algorithm, parts_ax)
    _draw_risks(by_algorithm, risk_ax)
    return figure


def plot_costs(costs: Iterable[Cost], ax: "Axes", key: str = "shares") -> "Axes":
    """Draw the mean cost in bps against size or duration, with 95% bars.

    Each algorithm has a colour, and each value of the other key has a kind of line.

    Args:
        costs: The result of `qrjax.costs`.
        ax: The axes to draw on.
        key: "shares" or "duration".

    Returns:
        `ax`.
    """
    key = arguments.choice("key", key, _DIMENSIONS)
    along = _DIMENSIONS[key]
    across = _DURATION if along is _SIZE else _SIZE
    algorithms = dict.fromkeys(cost.algorithm for cost in costs)
    dashes = dict(zip(across.values(costs), itertools.cycle(_DASHES)))

    for algorithm, colour in zip(algorithms, itertools.cycle(COLOURS)):
        own = sorted((cost for cost in costs if cost.algorithm == algorithm), key=along.read)
        for value, dash in dashes.items():
            line = [cost for cost in own if across.read(cost) == value]
            x = [along.read(cost) for cost in line]
            draw_estimates(ax, x, [cost.bps for cost in line], color=colour, linestyle=dash)
        add_to_legend(ax, color=colour, marker="o", markersize=4, label=algorithm)
    if len(dashes) > 1:
        for value, dash in dashes.items():
            add_to_legend(ax, linestyle=dash, label=across.show(value))

    ticks = along.values(costs)
    set_log_ticks(ax, ticks, map(along.show, ticks))
    leave_room_for_legend(ax, 0.35)
    return finish(ax, f"Against {along.name}", x=key, y=COST_LABEL)


def _draw_parts(costs: Sequence[Cost], ax: "Axes") -> None:
    places = np.arange(len(costs))
    # Parts that cost are stacked upward from zero, and parts that earn downward.
    top = np.zeros(len(costs))
    bottom = np.zeros(len(costs))
    for name, colour in zip(PARTS, COLOURS, strict=False):
        part = np.array([cost.parts_bps[name].value for cost in costs])
        start = np.where(part > 0, top, bottom)
        ax.bar(places, part, width=0.6, bottom=start, color=colour, alpha=0.75, label=name)
        top += np.maximum(part, 0)
        bottom += np.minimum(part, 0)

    lows = [cost.range_bps.low for cost in costs]
    highs = [cost.range_bps.high for cost in costs]
    ax.vlines(places + 0.38, lows, highs, color=GREY, linewidth=3, label="range of the total")
    draw_estimates(ax, places, [cost.bps for cost in costs], color="black", label="total")
    ax.use_sticky_edges = False  # or the foot of a stacked bar could pin the axis
    leave_room_for_legend(ax, 0.35)
    _name_algorithms(costs, ax)
    order, _, _ = costs[0].label.rpartition(" by ")
    finish(ax, f"Parts: {order}", y=COST_LABEL)


def _draw_risks(costs: Sequence[Cost], ax: "Axes") -> None:
    def quantiles(level: float) -> np.ndarray:
        return np.array([cost.quantile_bps(level).value for cost in costs])

    places = np.arange(len(costs))
    ax.vlines(places, quantiles(0.05), quantiles(0.95), color=BLUE, label="5% to 95%")
    ax.bar(
        places,
        quantiles(0.75) - quantiles(0.25),
        width=0.4,
        bottom=quantiles(0.25),
        color=BLUE,
        alpha=0.35,
        label="the middle half",
    )
    ax.hlines(quantiles(0.5), places - 0.2, places + 0.2, color=BLUE)
    shortfalls = [cost.shortfall_bps().value for cost in costs]
    ax.plot(places, shortfalls, "v", color=RED, label="mean of the worst 5%")
    leave_room_for_legend(ax, 0.3)
    _name_algorithms(costs, ax)
    finish(ax, "Its risk", y=COST_LABEL)


def _name_algorithms(costs: Sequence[Cost], ax: "Axes") -> None:
    names = [cost.algorithm.replace("-", "-\n").replace(":", ":\n") for cost in costs]
    ax.set_xticks(range(len(costs)), names, parse_math=False, fontsize=8)
    ax.set_xlim(-0.7, len(costs) - 0.3)
