"""Figures of the real data alone, cut up by period and by resting volume."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from qrjax._host.figures import add_to_legend, finish, leave_room_for_legend, ordered_colours
from qrjax.studies.validation.breakdowns import Breakdown
from qrjax.studies.validation.scorecard import Scorecard
from qrjax.studies.validation.tallies import AT_BEST_BID, IMBALANCES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_EVENTS = 50
"""A state with fewer events is not drawn."""
_DASHES = {"add": "-", "cancel": "--", "trade": ":"}


def plot_probabilities_by_period(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the real probabilities of events at the best bid, in each quarter of the data.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    _draw_probabilities(ax, validation._measurements.by_period)
    return finish(ax, "Stability: events at the best bid", x="imbalance", y="probability")


def plot_waits_by_period(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the real mean wait in milliseconds against imbalance, in each quarter of the data.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    _draw_waits(ax, validation._measurements.by_period)
    return finish(ax, "Stability: mean wait", x="imbalance", y="milliseconds")


def plot_probabilities_by_volume(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the real probabilities of events at the best bid, by quintile of resting volume.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    _draw_probabilities(ax, validation._measurements.by_volume)
    return finish(ax, "By total volume: events at the best bid", x="imbalance", y="probability")


def plot_counts_by_volume(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the real events at each imbalance, for each quintile of resting volume.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    breakdown = validation._measurements.by_volume
    events = breakdown.counts.sum(-1) / 2  # each was counted again as its mirror image
    _draw_parts(ax, events)
    _name_parts(ax, breakdown)
    return finish(ax, "By total volume: events in each state", x="imbalance", y="events")


def plot_waits_by_volume(validation: Scorecard, ax: "Axes") -> "Axes":
    """Draw the real mean wait in milliseconds against imbalance, by quintile of resting volume.

    It draws `validation`, the result of `qrjax.validate`, on `ax`, and returns `ax`.
    """
    _draw_waits(ax, validation._measurements.by_volume)
    return finish(ax, "By total volume: mean wait", x="imbalance", y="milliseconds")


def _draw_probabilities(ax: "Axes", breakdown: Breakdown) -> None:
    events = _events_if_enough(breakdown)
    for kind, dash in _DASHES.items():
        _draw_parts(ax, breakdown.counts[..., AT_BEST_BID[kind]] / events, dash)
    ax.set_ylim(bottom=0)
    _name_parts(ax, breakdown)
    for kind, dash in _DASHES.items():
        add_to_legend(ax, color="black", linestyle=dash, label=kind)


def _draw_waits(ax: "Axes", breakdown: Breakdown) -> None:
    _draw_parts(ax, 1e3 * breakdown.seconds / _events_if_enough(breakdown))
    _name_parts(ax, breakdown)


def _events_if_enough(breakdown: Breakdown) -> Float[np.ndarray, "parts imbalances"]:
    events = breakdown.counts.sum(-1)
    return np.where(events >= _FEWEST_EVENTS, events, np.nan)


def _draw_parts(ax: "Axes", parts: Float[np.ndarray, "parts imbalances"], dash: str = "-") -> None:
    for values, colour in zip(parts, ordered_colours(len(parts)), strict=True):
        ax.plot(IMBALANCES, values, linestyle=dash, color=colour, linewidth=1.2)


def _name_parts(ax: "Axes", breakdown: Breakdown) -> None:
    colours = ordered_colours(len(breakdown.labels))
    for label, colour in zip(breakdown.labels, colours, strict=True):
        add_to_legend(ax, color=colour, label=label)
    leave_room_for_legend(ax, 0.4)
