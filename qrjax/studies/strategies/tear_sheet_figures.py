"""The figure of a strategy's tear sheet, with any second strategy in another colour."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Real

from qrjax._host.display import Lines
from qrjax._host.figures import (
    BLUE,
    ORANGE,
    Style,
    add_to_legend,
    draw_band,
    draw_estimates,
    finish,
    new_figure,
    time_unit,
)
from qrjax.experiment.estimates import Estimate
from qrjax.studies.strategies.trading import Difference
from qrjax.studies.tape.figures import draw_tapes, finish_markouts, roles_to_draw, scale_to_markouts
from qrjax.studies.tape.markouts import Finding
from qrjax.trading.strategy import Strategy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Performance(NamedTuple):
    """What the figure shows of one strategy. Money is in currency."""

    strategy: Strategy
    statistics: Mapping[str, Estimate]
    """These are `TearSheet.statistics`."""
    pnl: Float[np.ndarray, "paths times"]
    """The P&L is marked to the mid, at even steps from a path's start to its end."""
    position: Real[np.ndarray, "paths times"]
    final_pnl: Float[np.ndarray, " paths"]
    drawdown: Float[np.ndarray, " paths"]
    markouts: Mapping[str, Sequence[Estimate]]
    """Each role of a fill has a markout for each horizon."""
    findings: Sequence[Finding] | None
    """What the replay on real data found, if any data was given."""


class _TableRow(NamedTuple):
    label: str
    statistic: str
    """Its key in `Performance.statistics`."""
    number_format: str


_TABLE = (
    _TableRow("P&L a path", "pnl", ",.2f"),
    _TableRow("Sharpe ratio, a year", "sharpe", ".1f"),
    _TableRow("Loss of the worst 5%", "expected_shortfall", ",.0f"),
    _TableRow("Drawdown", "drawdown", ",.1f"),
    _TableRow("Inventory (shares)", "inventory", ",.0f"),
    _TableRow("Volume (shares)", "volume", ",.0f"),
    _TableRow("Fill rate", "fill_rate", ".1%"),
)
_LONGEST_HEADING = 22
_ROLE_STYLES = {
    "passive": Style(marker="o", markersize=4, linestyle="-"),
    "aggressive": Style(marker="s", markersize=4, linestyle="--"),
}


def tear_sheet_figure(
    performances: Sequence[Performance],
    difference: Difference | None,
    *,
    duration: float,
    horizons: Sequence[float],
    title: str,
    footnote: Lines,
) -> "Figure":
    """Draw one strategy, or two and their `difference`, on paths of `duration` seconds."""
    by_colour = dict(zip((BLUE, ORANGE), performances, strict=False))
    findings = {colour: x.findings for colour, x in by_colour.items() if x.findings is not None}
    has_markouts = any(own.markouts for own in performances)
    panels = 5 + has_markouts + len(roles_to_draw(findings))
    figure, axes = new_figure(title, footnote, panels=panels, columns=4 if panels == 8 else 3)
    table_ax, pnl_ax, final_ax, drawdown_ax, position_ax, *markout_axes = axes

    _write_table(table_ax, by_colour, difference)

    unit = time_unit(duration)
    for colour, own in by_colour.items():
        _draw_fan(pnl_ax, own.pnl, duration / unit.seconds, colour)
        _draw_fan(position_ax, own.position, duration / unit.seconds, colour)
    time_label = f"time ({unit.name})"
    finish(pnl_ax, "P&L over time: the median, and 90% of paths", x=time_label, y="currency")
    finish(
        position_ax, "Position over time: the median, and 90% of paths", x=time_label, y="shares"
    )

    _draw_histograms(final_ax, {colour: own.final_pnl for colour, own in by_colour.items()})
    finish(final_ax, "P&L at the end of each path", x="currency", y="paths")
    _draw_histograms(drawdown_ax, {colour: own.drawdown for colour, own in by_colour.items()})
    finish(drawdown_ax, "Largest fall of the P&L on each path", x="currency", y="paths")

    if has_markouts:
        markouts_ax = markout_axes.pop(0)
        in_view: list[Estimate] = []
        for colour, own in by_colour.items():
            draw_markouts(markouts_ax, horizons, own.markouts, colour)
            for markouts in own.markouts.values():
                in_view += markouts
        scale_to_markouts(markouts_ax, in_view)
    draw_tapes(markout_axes, findings)
    return figure


def draw_markouts(
    ax: "Axes", horizons: Sequence[float], by_role: Mapping[str, Sequence[Estimate]], colour: str
) -> "Axes":
    """Draw one strategy's markouts, with a kind of line for each role of a fill."""
    _, in_legend = ax.get_legend_handles_labels()  # another strategy may be there already
    for role, markouts in by_role.items():
        style = _ROLE_STYLES[role]
        draw_estimates(ax, horizons, markouts, **(style | Style(color=colour)))
        if role not in in_legend:
            add_to_legend(ax, **(style | Style(label=role)))
    return finish_markouts(ax, "Markouts: what a fill has gained", horizons)


def _draw_fan(ax: "Axes", paths: Real[np.ndarray, "paths times"], end: float, colour: str) -> None:
    low, median, high = np.quantile(paths, [0.05, 0.5, 0.95], axis=0)
    times = np.linspace(0, end, len(median))
    ax.plot(times, median, color=colour)
    draw_band(ax, times, low, high, colour)


def _draw_histograms(ax: "Axes", by_colour: Mapping[str, np.ndarray]) -> None:
    """Draw samples on the same bins. The outermost paths count in the end bins."""
    pooled = np.concatenate(list(by_colour.values()))
    low, high = np.quantile(pooled, [0.005, 0.995])
    edges = np.histogram_bin_edges([low, high], bins=40).tolist()
    for colour, sample in by_colour.items():
        if sample.min() == sample.max():
            ax.axvline(sample[0], color=colour)
        else:
            ax.hist(sample.clip(low, high), edges, color=colour, alpha=0.55)


def _write_table(
    ax: "Axes", by_colour: Mapping[str, Performance], difference: Difference | None
) -> None:
    def write(text: str, x: float, line: float, align: str, colour: str = "black") -> None:
        y = 0.97 - line / 10
        ax.text(x, y, text, color=colour, ha=align, va="top", fontsize=9, parse_math=False)

    ax.set_axis_off()
    headings = _headings([own.strategy for own in by_colour.values()])
    for column, (colour, own) in enumerate(by_colour.items()):
        right_edge = 0.64 + 0.34 * column
        write(headings[column], x=right_edge, line=-0.7, align="right", colour=colour)
        for line, row in enumerate(_TABLE, start=1):
            estimate = own.statistics[row.statistic]
            text = "none" if np.isnan(estimate.value) else format(estimate, row.number_format)
            write(text, x=right_edge, line=line, align="right", colour=colour)
    for line, row in enumerate(_TABLE, start=1):
        write(row.label, x=0, line=line, align="left")
    if difference:
        text = f"Difference in P&L {difference.pnl:,.2f}, paired:\n{difference.verdict}"
        write(text, x=0, line=len(_TABLE) + 1.3, align="left")


def _headings(strategies: Sequence[Strategy]) -> list[str]:
    """Name each strategy by its class, and tell two of one class apart on a second line."""
    names = [_shorten(type(strategy).__name__) for strategy in strategies]
    if len(strategies) == 1 or type(strategies[0]) is not type(strategies[1]):
        return names
    details = _first_difference(*strategies)
    return [f"{name}\n{_shorten(detail)}" for name, detail in zip(names, details, strict=True)]


def _first_difference(first: Strategy, second: Strategy) -> tuple[str, str]:
    for name, value in vars(first).items():
        other = getattr(second, name)
        if np.isscalar(value) and value != other:
            return f"{name}={value!s}", f"{name}={other!s}"
    return "the first", "the second"


def _shorten(text: str) -> str:
    if len(text) <= _LONGEST_HEADING:
        return text
    return text[: _LONGEST_HEADING - 1] + "…"
