"""How a real figure is drawn beside the simulated one."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qrjax._host.figures import BLUE, COLOURS, GREY, ORANGE
from qrjax._host.inputs.arguments import show_duration
from qrjax.studies.validation.study import Validation

IMBALANCES = np.linspace(-1, 1, 21)
REAL: dict[str, Any] = {"color": BLUE, "label": "real"}
SIMULATED: dict[str, Any] = {"color": ORANGE, "label": "simulated"}


def with_clock_note(validation: Validation, title: str) -> str:
    """The title of a figure of short waits, which a coarse clock distorts."""
    if step := validation._data.clock_step:
        return f"{title}\nLatency not measured: the clock has steps of {show_duration(step)}"
    return title


def both_sums(validation: Validation) -> tuple[Any, Any]:
    return validation._data.real, validation._data.replicas.pooled


@np.errstate(all="ignore")
def curves(validation: Validation, ax: Axes, x: Any, function: Any, marker: str = "o") -> None:
    centre, low, high = validation._data.replicas.band(function)
    ax.plot(x, function(validation._data.real), marker=marker, ms=3, lw=1.2, zorder=3, **REAL)
    ax.plot(x, centre, **SIMULATED)
    ax.fill_between(x, low, high, color=ORANGE, alpha=0.2, linewidth=0)


@np.errstate(all="ignore")
def pair(validation: Validation, ax: Axes, x: Any, function: Any, name: str, colour: int) -> None:
    """One of several curves: dots are real, and the line is simulated."""
    real, simulated = map(function, both_sums(validation))
    if not ax.get_lines():
        ax.plot([], [], "o", ms=3.5, color=GREY, label="real")
        ax.plot([], [], color=GREY, label="simulated")
    ax.plot(x, real, "o", ms=3.5, color=COLOURS[colour + 1])
    ax.plot(x, simulated, color=COLOURS[colour + 1], label=name)


@np.errstate(all="ignore")
def bars(validation: Validation, ax: Axes, labels: list[str], function: Any) -> None:
    centre, low, high = validation._data.replicas.band(function)
    x, errors = np.arange(len(labels)), np.maximum([centre - low, high - centre], 0)
    ax.bar(x - 0.2, function(validation._data.real), 0.38, **REAL)
    ax.bar(x + 0.2, centre, 0.38, yerr=np.nan_to_num(errors), **SIMULATED)
    ax.set_xticks(x, labels)


def samples(ax: Axes, samples: dict[str, list[float]], if_none: str) -> None:
    """Histograms; a handful of real values are drawn as lines."""
    real, simulated = (
        np.array(samples[key])[np.isfinite(samples[key])] for key in ("real", "simulated")
    )
    if not len(real) or not len(simulated):
        ax.text(0.5, 0.5, f"Too little data: {if_none}", ha="center", transform=ax.transAxes)
        return
    edges = np.histogram_bin_edges(np.concatenate([real, simulated]), 30).tolist()
    if len(real) < 10:
        ax.vlines(real, 0, 1, transform=ax.get_xaxis_transform(), zorder=3, **REAL)
    else:
        ax.hist(real, edges, density=True, alpha=0.6, **REAL)
    ax.hist(simulated, edges, density=True, alpha=0.6, **SIMULATED)
