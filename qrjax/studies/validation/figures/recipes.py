"""The recipes' scorecards side by side."""

import textwrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from qrjax._host.figures import new_figure
from qrjax.studies.validation.comparison import Comparison

_SHADES = {"matches": "#dcf2e3", "close": "#fdf3cf", "differs": "#fadbd8"}
_ROW_INCHES, _LETTER_INCHES = 0.22, 0.072


def plot_comparison(comparison: Comparison, ax: Axes) -> Axes:
    """Draw a table of each recipe's value on each line, coloured by its verdict.

    It draws `comparison`, the result of `qrjax.compare`, on `ax`, and returns `ax`.
    """
    rows, widths = comparison._table(), _widths(comparison)
    table = ax.table(rows, colWidths=widths, cellLoc="left", bbox=Bbox.unit())
    table.auto_set_font_size(False)
    for (row, column), cell in table.get_celld().items():
        cell.set(edgecolor="white", facecolor="#f6f6f6")
        cell.PAD = 1 / widths[column]
        weight = "normal" if 0 < row < len(rows) - 2 else "bold"
        cell.set_text_props(fontsize=8.5, fontweight=weight, parse_math=False)
    for row, scores in enumerate(comparison._lines().values(), 1):
        for column, score in enumerate(scores.values(), 2):
            table[row, column].set_facecolor(_SHADES.get(score.verdict, "#ececec"))
    ax.set_axis_off()
    return ax


def comparison_figure(comparison: Comparison) -> Figure:
    figure, (ax,) = new_figure(comparison._title, [])
    plot_comparison(comparison, ax)
    letters = sum(_widths(comparison))
    notes = [
        x for key, text in comparison._notes() for x in textwrap.wrap(f"{key}: {text}", letters)
    ]
    figure.supxlabel("\n".join(notes), x=0.01, ha="left", fontsize=8.5, parse_math=False)
    rows = len(comparison._table()) + len(notes) + 2
    figure.set_size_inches(_LETTER_INCHES * letters, _ROW_INCHES * rows)
    return figure


def _widths(comparison: Comparison) -> list[int]:
    """In letters."""
    return [3 + max(map(len, column)) for column in zip(*comparison._table(), strict=True)]
