"""Read back what a figure shows, to compare it with the result's own numbers."""

from typing import NamedTuple

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.container import BarContainer, ErrorbarContainer


def figure_of(result, *arguments):
    """Plot a result, and check that its assumptions are there and that nothing is cut off."""
    figure = result.plot(*arguments)
    figure.draw_without_rendering()
    for _, text in result.assumptions.footnote():
        assert text.rstrip(".")[:40] in footnote(figure)
    drawn = figure.get_tightbbox()
    assert figure.bbox_inches.contains(*drawn.min)
    assert figure.bbox_inches.contains(*drawn.max)
    return figure


def footnote(figure):
    return " ".join(figure.get_supxlabel().split())


def panel(figure, title):
    (ax,) = [ax for ax in figure.axes if title in ax.get_title()]
    return ax


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def tick_labels(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def lines(ax):
    """List the lines that hold data, without those that are only in the legend."""
    return [line for line in ax.lines if len(line.get_xdata())]


def line(ax, label):
    (found,) = [line for line in lines(ax) if label in line.get_label()]
    return found


def assert_line(line, x, y):
    np.testing.assert_allclose(line.get_xydata(), np.column_stack([x, y]), rtol=1e-6, atol=1e-12)


class Band(NamedTuple):
    x: np.ndarray
    low: np.ndarray
    high: np.ndarray


def bands(ax):
    found = []
    for shading in ax.collections:
        if isinstance(shading, PolyCollection):
            x, y = np.concatenate([path.vertices for path in shading.get_paths()]).T
            places = np.unique(x)
            low = [y[x == place].min() for place in places]
            high = [y[x == place].max() for place in places]
            found.append(Band(places, np.array(low), np.array(high)))
    return found


def assert_band(band, mean, stderr):
    reach = 1.96 * np.asarray(stderr)
    np.testing.assert_allclose([band.low, band.high], [mean - reach, mean + reach], atol=1e-6)


class ErrorBars(NamedTuple):
    """Dots, and the ends of their vertical bars, or else of their horizontal ones."""

    x: np.ndarray
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    label: str
    dots: object


def error_bars(ax):
    found = []
    for container in ax.containers:
        if isinstance(container, ErrorbarContainer) and container.lines[0] is not None:
            dots, _, bars = container.lines
            ends = np.array(bars[-1].get_segments())[:, :, 1 if container.has_yerr else 0]
            found.append(ErrorBars(*dots.get_xydata().T, *ends.T, container.get_label(), dots))
    return found


def assert_estimates(bars, x, estimates):
    value, stderr = np.transpose(estimates)
    expected = [x, value, value - 1.96 * stderr, value + 1.96 * stderr]
    np.testing.assert_allclose([bars.x, bars.y, bars.low, bars.high], expected, atol=1e-9)


def bars(ax, label=""):
    (found,) = [x for x in ax.containers if isinstance(x, BarContainer) and label in x.get_label()]
    return found


def heights(rectangles):
    return [rectangle.get_height() for rectangle in rectangles]


def spans(rectangles):
    """Give the foot and the top of each bar."""
    return np.array([(bar.get_y(), bar.get_y() + bar.get_height()) for bar in rectangles])


def assert_histogram(rectangles, sample):
    """Each bar counts the values under it, and no value is left out."""
    inner_edges = [bar.get_x() for bar in rectangles][1:]
    bins = np.searchsorted(inner_edges, sample, side="right")
    assert heights(rectangles) == np.bincount(bins, minlength=len(rectangles)).tolist()
