"""What all figures share. No global matplotlib setting is changed."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrjax._host.drawing import footnote_of
from qrjax.experiment.assumptions import Assumptions

BLUE, ORANGE, GREEN, RED, GREY = "#1f63a8", "#d9701a", "#2a8a5b", "#b8323c", "#6b6b6b"
COLOURS = (BLUE, ORANGE, GREEN, "#8a4fa3", RED)

_FOOTNOTE_POINTS = 8
_CHARACTERS_AN_INCH = 15.8
_LONGEST_NOTE, _MOST_FOOTNOTE_LINES = 300, 12


def new_figure(title: str, columns: int = 1, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """Axes under a title, which may hold users' text and is never read as mathematics."""
    import matplotlib.pyplot as plt

    size = (5.4 * columns + 0.8, 3.9 * rows + 0.3)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    figure.suptitle(textwrap.fill(title, 64 * columns), fontsize=11, parse_math=False)
    return figure, list(axes.flat)


@footnote_of.register
def add_footnote(assumptions: Assumptions, figure: Figure) -> None:
    """Write what a result assumes under its figure, which grows by the room that this takes."""
    lines = assumptions.lines()
    if assumptions.get("multiplier") is None and assumptions.get("lot") == 1:
        lines = assumptions.without("money").lines()
    notes = [
        f"{label.capitalize()}: {textwrap.shorten(text, _LONGEST_NOTE).rstrip('.')}."
        for label, text in lines
    ]
    width, height = figure.get_size_inches()
    text = "".join(c if c.isprintable() else "?" for c in " ".join(notes))
    rows = textwrap.wrap(text, int(width * _CHARACTERS_AN_INCH), max_lines=_MOST_FOOTNOTE_LINES)
    figure.set_size_inches(width, height + len(rows) * 1.2 * _FOOTNOTE_POINTS / 72)
    # A figure's x label is the one text at its foot for which the layout leaves room.
    figure.supxlabel(
        "\n".join(rows), x=0.01, ha="left", size=_FOOTNOTE_POINTS, color="#444444", parse_math=False
    )


def finish(ax: Axes, title: str, x: str, y: str) -> Axes:
    ax.set_title(title, fontsize=10, parse_math=False)
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.set_axisbelow(True)
    if entries := len(ax.get_legend_handles_labels()[0]):
        for text in ax.legend(frameon=False, fontsize=8.5, ncols=1 + (entries > 4)).get_texts():
            text.set_parse_math(False)
    return ax


def line_with_band(ax: Axes, x: Any, y: Any, stderr: Any, **style: Any) -> None:
    """A line inside its 95% band."""
    (line,) = ax.plot(x, y, **style)
    y, half = np.asarray(y), 1.96 * np.asarray(stderr)
    ax.fill_between(x, y - half, y + half, color=line.get_color(), alpha=0.2, linewidth=0)


def time_unit(longest: float) -> tuple[float, str]:
    """A unit for a time axis: its length in seconds, and its name."""
    return (
        (3600, "hours")
        if longest > 18_000
        else (60, "minutes")
        if longest > 300
        else (1, "seconds")
    )
