"""What all figures share: their frame and footnote, their colours, and how errors are drawn.

Importing this module does not import matplotlib, and nothing here changes its global settings.
"""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from qrjax._host.display import Lines, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE = "#1f63a8"
ORANGE = "#d9701a"
GREEN = "#2a8a5b"
PURPLE = "#8a4fa3"
RED = "#b8323c"
GREY = "#6b6b6b"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED, "#8c6d31", "#17a2b0", "#d95fa5")

Z_95 = 1.96
"""A 95% interval reaches this many standard errors to either side."""
PATHS_SHOWN = 12
"""A figure of single paths draws only this many."""

_FOOTNOTE_POINTS = 8
_FOOTNOTE_CHARACTERS_AN_INCH = 15.8
_TITLE_CHARACTERS_AN_INCH = 10.5
_LONGEST_NOTE = 300
_MOST_FOOTNOTE_LINES = 12


class Style(TypedDict, total=False):
    """The properties of a matplotlib line that our figures set."""

    color: str
    label: str
    linestyle: str
    linewidth: float
    marker: str
    markersize: float
    markerfacecolor: str


class Uncertain(Protocol):
    """A number with a standard error, such as an `Estimate`."""

    @property
    def value(self) -> float: ...

    @property
    def stderr(self) -> float: ...


class TimeUnit(NamedTuple):
    seconds: float
    name: str


def time_unit(longest: float) -> TimeUnit:
    """Choose the unit for a time axis that ends at `longest` seconds."""
    if longest > 5 * 3600:
        return TimeUnit(3600, "hours")
    if longest > 5 * 60:
        return TimeUnit(60, "minutes")
    return TimeUnit(1, "seconds")


def new_figure(
    title: str,
    footnote: Lines,
    *,
    panels: int = 1,
    columns: int = 3,
    panel_width: float = 5.4,
    panel_height: float = 3.9,
) -> tuple["Figure", list["Axes"]]:
    """Make a figure with empty panels between a title and a footnote.

    Args:
        title: It may hold users' text, so it is never read as mathematics. Nor is the footnote.
        footnote: What the result assumes, as pairs of a label and a text.
        panels: How many axes to make.
        columns: The most panels in a row.
        panel_width: The width of each panel in inches.
        panel_height: The height of each panel in inches.

    Returns:
        The figure, and its axes row by row.
    """
    import matplotlib.pyplot as plt

    columns = min(columns, panels)
    rows = math.ceil(panels / columns)
    width = panel_width * columns + 0.8
    footnote_lines = _wrap_footnote(footnote, width)
    footnote_height = len(footnote_lines) * 1.2 * _FOOTNOTE_POINTS / 72
    height = panel_height * rows + 0.3 + footnote_height

    figure = plt.figure(figsize=(width, height), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[i]) for i in range(panels)]
    characters = int(width * _TITLE_CHARACTERS_AN_INCH)
    title_lines = [textwrap.fill(printable(line), characters) for line in title.split("\n")]
    figure.suptitle("\n".join(title_lines), fontsize=11, parse_math=False)
    # A figure's x label is the one text at its foot for which the layout leaves room.
    figure.supxlabel(
        "\n".join(footnote_lines),
        x=0.01,
        ha="left",
        size=_FOOTNOTE_POINTS,
        color="#444444",
        parse_math=False,
    )
    return figure, axes


def _wrap_footnote(footnote: Lines, inches: float) -> list[str]:
    sentences = []
    for label, text in footnote:
        shortened = textwrap.shorten(text, _LONGEST_NOTE).rstrip(".")
        sentences.append(f"{label.capitalize()}: {shortened}.")
    characters = int(inches * _FOOTNOTE_CHARACTERS_AN_INCH)
    return textwrap.wrap(printable(" ".join(sentences)), characters, max_lines=_MOST_FOOTNOTE_LINES)


def finish(
    ax: "Axes", title: str = "", *, x: str = "", y: str = "", legend_in_one_row: bool = False
) -> "Axes":
    """Give a panel its title, the labels of its axes, a grid, and a legend if it needs one."""
    ax.set_title(title, fontsize=10, parse_math=False)
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.set_axisbelow(True)
    _, labels = ax.get_legend_handles_labels()
    if labels:
        columns = 2 if len(labels) > 4 else 1
        if legend_in_one_row:
            columns = len(labels)
        legend = ax.legend(fontsize=8.5, ncols=columns, edgecolor="none", framealpha=0.7)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return ax


def draw_band(ax: "Axes", x: ArrayLike, low: ArrayLike, high: ArrayLike, color: str) -> None:
    ax.fill_between(x, low, high, color=color, alpha=0.2, linewidth=0)


def draw_line_with_band(
    ax: "Axes", x: ArrayLike, mean: ArrayLike, stderr: ArrayLike, **style: Unpack[Style]
) -> None:
    """Draw a line inside its 95% band."""
    mean = np.asarray(mean)
    reach = Z_95 * np.asarray(stderr)
    ax.plot(x, mean, **style)
    draw_band(ax, x, mean - reach, mean + reach, style["color"])


def draw_estimates(
    ax: "Axes", x: ArrayLike, estimates: Sequence[Uncertain], **style: Unpack[Style]
) -> None:
    """Draw a dot for each estimate, with its 95% bar. A `linestyle` joins the dots."""
    values = [estimate.value for estimate in estimates]
    reaches = [Z_95 * estimate.stderr for estimate in estimates]
    dots = Style(marker="o", markersize=4, linestyle="none")
    # A legend that looks for a free place sees a bar's caps, but not the bar.
    ax.errorbar(x, values, yerr=reaches, capsize=2, **(dots | style))


def add_to_legend(ax: "Axes", **style: Unpack[Style]) -> None:
    """Explain a marker or a kind of line that is drawn in several colours."""
    ax.plot([], [], **(Style(color=GREY) | style))


def leave_room_for_legend(ax: "Axes", share: float) -> None:
    """Extend the vertical axis upward by that share of its length."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + share * (top - bottom))


def write_in_middle(ax: "Axes", text: str) -> None:
    """Say why a panel is empty."""
    ax.text(0.5, 0.5, text, color=GREY, ha="center", transform=ax.transAxes)


def set_log_ticks(ax: "Axes", ticks: Sequence[float], labels: Iterable[str]) -> None:
    """Make the horizontal axis logarithmic, with those ticks and no others."""
    ax.set_xscale("log")
    ax.set_xticks(ticks, labels)
    ax.set_xticks([], minor=True)


def set_log_scales(ax: "Axes", which: str = "xy") -> None:
    """Make those axes logarithmic, with plain numbers as labels. Call it after drawing."""
    from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

    for name in which:
        ax.set(**{f"{name}scale": "log"})
        axis = ax.xaxis if name == "x" else ax.yaxis
        low, high = axis.get_view_interval()
        # Powers of ten alone could leave a short axis with one label, or with none.
        if high < 4 * low:
            axis.set_major_locator(MaxNLocator(5))
        elif high < 300 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(EngFormatter(sep="") if low > 1 else "{x:,g}")
        axis.set_minor_formatter(NullFormatter())


def ordered_colours(count: int) -> list[str]:
    """Choose colours from dark to light, for lines that have an order."""
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    return [to_hex(colormaps["viridis"](place)) for place in np.linspace(0, 0.85, count)]
