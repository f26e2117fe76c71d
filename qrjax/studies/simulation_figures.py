"""Figures of simulated paths."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrjax._host.drawing import figure_of
from qrjax._host.figures import BLUE, finish, new_figure, time_unit
from qrjax.errors import QrjaxError
from qrjax.studies.simulation import Simulation

_SHOWN = 12


@figure_of.register
def simulation_figure(simulation: Simulation) -> Figure:
    title = f"{simulation.paths:,} paths of {simulation.market.label}"
    figure, axes = new_figure(title, 1 if simulation.recorded is None else 2)
    if simulation.recorded is not None:
        plot_mid_paths(simulation, axes[0])
    plot_mid_changes(simulation, axes[-1])
    return figure


def plot_mid_paths(simulation: Simulation, ax: Axes) -> Axes:
    """Draw the mid of the first dozen paths in ticks, from a time grid or recorded events.

    It draws `simulation`, the result of `qrjax.simulate`, on `ax`, and returns `ax`.
    """
    if simulation.recorded is None:
        raise QrjaxError('No paths were recorded. Simulate with record="1s" or record="events".')
    frame = simulation.to_frame()
    if "day" in frame:
        frame = frame.assign(path=frame["day"], time_s=frame["time_ns"] * 1e-9)
    unit, name = time_unit(simulation.duration)
    for _, path in frame[frame["path"] < _SHOWN].groupby("path"):
        mid = (path["bid_price"] + path["ask_price"]).to_numpy() / 2
        ax.step(path["time_s"] / unit, mid - mid[0], linewidth=0.9)
    return finish(ax, "The first paths", f"time ({name})", "mid change (ticks)")


def plot_mid_changes(simulation: Simulation, ax: Axes) -> Axes:
    """Draw the histogram of the mid's change over a whole path, in ticks.

    It draws `simulation`, the result of `qrjax.simulate`, on `ax`, and returns `ax`.
    """
    change = simulation.final["mid_change"]
    width = max(1, round(np.ptp(change) / 40))
    edges = np.arange(np.floor(change.min()) - 0.75, change.max() + width, width)
    ax.hist(change, edges.tolist(), color=BLUE, alpha=0.8)
    title = f"Final mid change: std {simulation.mid_change_std:.2f} ticks"
    return finish(ax, title, "mid change (ticks)", "paths")
