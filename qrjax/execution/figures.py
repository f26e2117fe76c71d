"""Figures of costs and schedules."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullLocator

from qrjax._host.drawing import figure_of
from qrjax._host.figures import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    RED,
    finish,
    new_figure,
    time_unit,
)
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import show_duration
from qrjax.execution.algorithms import EVEN, plan_of
from qrjax.execution.basket.result import Basket
from qrjax.execution.cost import PARTS, Cost
from qrjax.execution.costs import Costs
from qrjax.execution.scheduling import Schedule

_BPS, _RISK = "cost against arrival (bps)", "standard deviation of the cost (bps)"
_MANY = (*COLOURS, "#8c6d31", "#17a2b0", "#d95fa5")
_DASHES = ("-", "--", ":", "-.")


@figure_of.register
def costs_figure(costs: Costs) -> Figure:
    """Cost against size and duration where they vary, and the largest, slowest order in detail."""
    keys = [key for key in ("shares", "duration") if len({getattr(x, key) for x in costs}) > 1]
    detailed = max(costs, key=lambda x: (abs(x.shares), x.duration))
    alike = [x for x in costs if (x.shares, x.duration) == (detailed.shares, detailed.duration)]
    grid = (2, 2) if len(keys) == 2 else (len(keys) + 2, 1)
    figure, axes = new_figure(f"Costs on {costs.market.label}", *grid)
    for key, ax in zip(keys, axes, strict=False):
        plot_costs(costs, ax, key)
    _parts(alike, axes[-2])
    _risks(alike, axes[-1])
    return figure


def plot_costs(costs: Costs, ax: Axes, key: str = "shares") -> Axes:
    """Draw the mean cost in bps against size or duration, with 95% bars.

    Args:
        costs: The result of `qrjax.costs`.
        ax: The axes to draw on.
        key: "shares" or "duration".

    Returns:
        `ax`.
    """
    shown: dict[str, Callable[[float], str]] = {
        "shares": EngFormatter(sep=""),
        "duration": show_duration,
    }
    (other,) = set(shown) - {key := arguments.choice("key", key, shown)}
    names = list(dict.fromkeys(x.algorithm for x in costs))
    values, at = (sorted({abs(getattr(x, name)) for x in costs}) for name in (other, key))
    for i, name in enumerate(names):
        for j, value in enumerate(values):
            line = [x for x in costs if x.algorithm == name and abs(getattr(x, other)) == value]
            x, mean, stderr = np.array(sorted((abs(getattr(c, key)), *c.bps) for c in line)).T
            style: dict[str, Any] = {
                "color": _MANY[i % len(_MANY)],
                "ls": _DASHES[j % len(_DASHES)],
            }
            ax.errorbar(
                x, mean, 1.96 * stderr, marker="o", ms=3, label=None if j else name, **style
            )
    for j, value in enumerate(values if len(values) > 1 else ()):
        ax.plot([], [], color=GREY, ls=_DASHES[j % len(_DASHES)], label=shown[other](value))
    ax.set_xscale("log")
    ax.set_xticks(at, list(map(shown[key], at)))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_ylim(top=ax.get_ylim()[1] + 0.35 * np.ptp(ax.get_ylim()))
    return finish(ax, f"Against {'size' if key == 'shares' else key}", key, _BPS)


def _parts(orders: Sequence[Cost], ax: Axes) -> None:
    at, ends = np.arange(len(orders)), np.zeros((2, len(orders)))
    for name, colour in zip(PARTS, COLOURS, strict=False):
        part = np.array([x.parts_bps[name].value for x in orders])
        ax.bar(
            at, part, 0.6, bottom=np.where(part > 0, *ends), color=colour, alpha=0.75, label=name
        )
        ends += [np.maximum(part, 0), np.minimum(part, 0)]
    mean, stderr = np.array([x.bps for x in orders]).T
    low, high = np.array([x.range_bps for x in orders]).T
    ax.vlines(at + 0.38, low, high, color=GREY, lw=3, label="its range")
    ends = np.array([np.maximum(ends[0], high), np.minimum(ends[1], low)])
    ax.errorbar(at, mean, 1.96 * stderr, fmt="o", color="black", ms=4, label="total")
    ax.set_ylim(1.2 * ends[1].min(), 1.4 * ends[0].max() + 1e-9)
    _name_algorithms(orders, ax)
    finish(ax, f"Parts: {orders[0].label.rpartition(' by ')[0]}", "", _BPS)


def _risks(orders: Sequence[Cost], ax: Axes) -> None:
    at = np.arange(len(orders))
    levels = (0.05, 0.25, 0.5, 0.75, 0.95)
    q = np.array([[x.quantile_bps(level).value for x in orders] for level in levels])
    ax.vlines(at, q[0], q[4], color=BLUE, label="5% to 95%")
    ax.bar(at, q[3] - q[1], 0.4, bottom=q[1], color=BLUE, alpha=0.35, label="the middle half")
    ax.hlines(q[2], at - 0.2, at + 0.2, color=BLUE)
    ax.plot(
        at, [x.shortfall_bps().value for x in orders], "v", color=RED, label="mean of the worst 5%"
    )
    ax.set_ylim(top=ax.get_ylim()[1] + 0.3 * np.ptp(ax.get_ylim()))
    _name_algorithms(orders, ax)
    finish(ax, "Its risk", "", _BPS)


def _name_algorithms(orders: Sequence[Cost], ax: Axes) -> None:
    names = [x.algorithm.replace("-", "-\n").replace(":", ":\n") for x in orders]
    ax.set_xticks(range(len(orders)), names, parse_math=False, fontsize=8)
    ax.set_xlim(-0.7, len(orders) - 0.3)


@figure_of.register
def basket_figure(basket: Basket) -> Figure:
    figure, (ax,) = new_figure(f"Costs of {len(basket):,} orders", 1)
    at, (low, high) = np.arange(len(basket)), np.array([x.range_bps for x in basket]).T
    ax.bar(at, high - low, 0.6, bottom=low, color=BLUE, alpha=0.35, label="range")
    mean, stderr = np.array([x.bps for x in basket]).T
    ax.errorbar(at, mean, 1.96 * stderr, fmt="o", color="black", ms=4, label="best estimate")
    ax.set_xticks(at, basket.symbols, parse_math=False, fontsize=8, rotation=90)
    ax.set_ylim(min(ax.get_ylim()[0], 0), 1.2 * ax.get_ylim()[1])
    finish(ax, "", "", _BPS)
    return figure


@figure_of.register
def schedule_figure(schedule: Schedule) -> Figure:
    figure, (left, right) = new_figure(
        f"Best schedule on {schedule.market.label}: {schedule.order}", 2
    )
    unit, name = time_unit(duration := schedule.order.duration)
    for point in schedule.frontier:
        chosen = point.risk_aversion == schedule.risk_aversion
        style = (
            {"color": BLUE, "lw": 2, "label": f"risk aversion {point.risk_aversion:g}"}
            if chosen
            else {"color": GREY, "lw": 0.7}
        )
        left.plot(EVEN * duration / unit, 100 * plan_of(point.algorithm.weights), **style)  # type: ignore[arg-type]
    left.plot([0, duration / unit], [0, 100], color=ORANGE, ls="--", label="TWAP")
    finish(left, "Grey: the rest of the frontier", f"time ({name})", "done (%)")
    plot_frontier(schedule, right)
    return figure


def plot_frontier(schedule: Schedule, ax: Axes) -> Axes:
    """Draw cost against risk in bps, by the law and in the book, with 95% bars.

    It draws `schedule`, the result of `qrjax.schedule`, on `ax`, and returns `ax`.
    """

    def mark(costs: Sequence[Cost], colour: str, label: str) -> None:
        (x, x_error), (y, y_error) = (
            np.array([getattr(c, k) for c in costs]).T for k in ("deviation_bps", "bps")
        )
        ax.errorbar(x, y, 1.96 * y_error, 1.96 * x_error, "o", ms=4, color=colour, label=label)

    fees = schedule.twap.parts_bps["fees"].value
    law = np.array([(x.law_deviation_bps, x.law_cost_bps + fees) for x in schedule.frontier])
    ax.plot(*law.T, color=GREY, label="by the impact law")
    mark([x.cost for x in schedule.frontier], BLUE, "simulated")
    mark([schedule.cost], RED, "chosen")
    mark([schedule.twap], ORANGE, "TWAP")
    return finish(ax, "The efficient frontier", _RISK, _BPS)
