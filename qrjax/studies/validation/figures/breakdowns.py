"""The real data cut up by period and by resting volume, and under the fitted mixtures."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from qrjax._host.figures import BLUE, COLOURS, finish
from qrjax.estimation.counts import with_mirror_image
from qrjax.estimation.waiting_times import CENTRES, mixture_histogram, total_bic
from qrjax.model.events import BID_TRADE, EVENT_TYPES, KINDS, N_EVENTS
from qrjax.model.next_event.clocks import BINS_PER_DECADE, WAIT_BINS
from qrjax.model.projection import Projection
from qrjax.studies.validation.figures.drawing import IMBALANCES, with_clock_note
from qrjax.studies.validation.study import Validation

_BIC_CELLS = 16


def plot_mixture_fits(validation: Validation, ax: Axes) -> Axes:
    """Draw the real waits of the busiest add, cancel and trade, under their mixtures.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    waits, fitted = (
        validation._data.by_volume.waits,
        mixture_histogram(validation.market.mixtures),
    )
    for colour, event in zip(COLOURS, (0, 4, BID_TRADE), strict=False):
        state = int(waits[:21, event].sum(-1).argmax())
        real = np.convolve(waits[state, event, 1:], np.ones(3) / 3, "same") / max(
            waits[state, event].sum(), 1
        )
        label = f"bid {KINDS[EVENT_TYPES[event][0]]} at imbalance {IMBALANCES[state]:.1f}"
        ax.fill_between(CENTRES, real * BINS_PER_DECADE, color=colour, alpha=0.25, linewidth=0)
        ax.plot(
            CENTRES, fitted[state, event, 1:] * BINS_PER_DECADE, "--", color=colour, label=label
        )
    ax.set_xlim(1.5, 10.5)
    title = with_clock_note(validation, "Real waits (shaded) and the fitted mixtures")
    return finish(ax, title, x="log10 Δt (ns)", y="density")


def plot_mixture_bic(validation: Validation, ax: Axes) -> Axes:
    """Draw ΔBIC against the number of components, over the busiest cells.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    cells = validation._data.by_volume.waits[:, ::2].reshape(-1, WAIT_BINS)
    cells = cells[np.argsort(-cells[:, 1:].sum(1))[:_BIC_CELLS]]
    bic = np.array([total_bic(cells[cells[:, 1:].any(1)], k) for k in range(1, 9)])
    ax.plot(range(1, 9), bic - bic[0], "o-", color=BLUE)
    return finish(
        ax, f"ΔBIC over the {_BIC_CELLS} busiest cells", x="components", y="BIC(k) − BIC(1)"
    )


def plot_probabilities_by_period(validation: Validation, ax: Axes) -> Axes:
    """Draw the real probabilities of events at the best bid, in each quarter of the data.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    _probabilities(ax, *_periods(validation)[::2])
    return finish(ax, "Stability: events at the best bid", x="imbalance", y="probability")


def plot_waits_by_period(validation: Validation, ax: Axes) -> Axes:
    """Draw the real mean wait in milliseconds against imbalance, in each quarter of the data.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    _waits(ax, *_periods(validation))
    return finish(ax, "Stability: mean wait", x="imbalance", y="milliseconds")


def plot_probabilities_by_volume(validation: Validation, ax: Axes) -> Axes:
    """Draw the real probabilities of events at the best bid, by quintile of resting volume.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    _probabilities(ax, *_volumes(validation)[::2])
    return finish(ax, "By total volume: events at the best bid", x="imbalance", y="probability")


def plot_counts_by_volume(validation: Validation, ax: Axes) -> Axes:
    """Draw the real events at each imbalance, for each quintile of resting volume.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    cells, _, labels = _volumes(validation)
    _lines(ax, cells.sum(-1) / 2, labels)
    return finish(ax, "By total volume: events in each state", x="imbalance", y="events")


def plot_waits_by_volume(validation: Validation, ax: Axes) -> Axes:
    """Draw the real mean wait in milliseconds against imbalance, by quintile of resting volume.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    _waits(ax, *_volumes(validation))
    return finish(ax, "By total volume: mean wait", x="imbalance", y="milliseconds")


def _periods(validation: Validation) -> tuple[np.ndarray, np.ndarray, list[str]]:
    windows = validation._data.by_window
    cells = np.array([with_mirror_image(x, Projection())[:21] for x in windows["cells"]])
    seconds = windows["seconds"][:, :21]
    return (
        cells,
        seconds + seconds[:, ::-1],
        [f"quarter {i + 1}" for i in range(len(cells))],
    )


def _volumes(validation: Validation) -> tuple[np.ndarray, np.ndarray, list[str]]:
    counts, edges = validation._data.by_volume, validation._data.volume_edges
    cells, seconds = (
        x.reshape(42, -1, N_EVENTS)[:21].swapaxes(0, 1) for x in (counts.events, counts.seconds)
    )
    return cells, seconds.sum(-1), [*(f"under {edge} MES" for edge in edges), "more"]


def _enough(cells: np.ndarray) -> np.ndarray:
    """Each state's count, or NaN where it is too small to show."""
    return np.where(cells.sum(-1) >= 50, cells.sum(-1), np.nan)


def _probabilities(ax: Axes, cells: np.ndarray, labels: list[str]) -> None:
    ax.set_ylim(
        0, 1.45 * np.nanmax(np.append(cells[..., :BID_TRADE] / _enough(cells)[..., None], 0.1))
    )
    for kind, column, style in zip(KINDS, (0, 4, BID_TRADE), ("-", "--", ":"), strict=False):
        _lines(ax, cells[..., column] / _enough(cells), labels if column == 0 else None, style)
        ax.plot([], [], style, color="black", label=kind)


def _waits(ax: Axes, cells: np.ndarray, seconds: np.ndarray, labels: list[str]) -> None:
    _lines(ax, 1e3 * seconds / _enough(cells), labels)


def _lines(ax: Axes, rows: np.ndarray, labels: list[str] | None, style: str = "-") -> None:
    for i, row in enumerate(rows):
        colour = colormaps["viridis"](0.85 * i / (len(rows) - 1))
        ax.plot(IMBALANCES, row, style, color=colour, linewidth=1.2, label=labels and labels[i])
