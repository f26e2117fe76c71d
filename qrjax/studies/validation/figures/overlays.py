"""The ways in which a real statistic is drawn over the simulated one.

Each takes a function of the sums, which gives a value for each point along its last axis. A
shaded band or an error bar holds 95% of simulated samples of the real data's size.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qrjax._host.figures import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    RED,
    add_to_legend,
    draw_band,
    write_in_middle,
)
from qrjax._host.inputs.arguments import show_duration
from qrjax.studies.validation.moments import Values
from qrjax.studies.validation.scorecard import RealAndSimulated, Scorecard
from qrjax.studies.validation.tallies import Sums

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Key = TypeVar("Key")
Curve = Callable[[Sums], Values]

CURVE_COLOURS = (GREEN, PURPLE, RED, "black")
"""Blue and orange are left out, since elsewhere they mean real and simulated."""
_FEWEST_FOR_A_HISTOGRAM = 10


def over(keys: Sequence[Key], function: Callable[[Sums, Key], Values]) -> Curve:
    """Make a curve with a point for each key, such as each lag."""
    return lambda sums: np.stack([function(sums, key) for key in keys], axis=-1)


@np.errstate(all="ignore")
def draw_curve(
    validation: Scorecard, ax: "Axes", x: ArrayLike, curve: Curve, marker: str = "o"
) -> None:
    """Draw the real curve over the simulated one and its band."""
    real = curve(validation._measurements.real)
    band = validation._measurements.replicas.band(curve)
    ax.plot(x, real, color=BLUE, marker=marker, markersize=3, linewidth=1.2, zorder=3, label="real")
    ax.plot(x, band.mean, color=ORANGE, label="simulated")
    draw_band(ax, x, band.low, band.high, ORANGE)


@np.errstate(all="ignore")
def draw_curves(
    validation: Scorecard, ax: "Axes", x: ArrayLike, curves: Mapping[str, Curve]
) -> None:
    """Draw several named curves, with dots for the real data and a line for the simulated."""
    measurements = validation._measurements
    for (name, curve), colour in zip(curves.items(), CURVE_COLOURS, strict=False):
        ax.plot(x, curve(measurements.real), "o", markersize=3.5, color=colour)
        ax.plot(x, curve(measurements.replicas.pooled), color=colour, label=name)
    add_to_legend(ax, marker="o", markersize=3.5, linestyle="none", label="real")
    add_to_legend(ax, label="simulated")


@np.errstate(all="ignore")
def draw_bars(validation: Scorecard, ax: "Axes", labels: Sequence[str], curve: Curve) -> None:
    """Draw a real bar and a simulated one over each label."""
    real = curve(validation._measurements.real)
    band = validation._measurements.replicas.band(curve)
    below = np.fmax(band.mean - band.low, 0)
    above = np.fmax(band.high - band.mean, 0)
    places = np.arange(len(labels))
    ax.bar(places - 0.2, real, width=0.38, color=BLUE, label="real")
    ax.bar(
        places + 0.2, band.mean, width=0.38, yerr=[below, above], color=ORANGE, label="simulated"
    )
    ax.set_xticks(places, labels)


def draw_samples(ax: "Axes", samples: RealAndSimulated, if_empty: str) -> None:
    """Draw the histograms of two samples. A handful of real values are drawn as lines."""
    real = [value for value in samples.real if np.isfinite(value)]
    simulated = [value for value in samples.simulated if np.isfinite(value)]
    if not real or not simulated:
        write_in_middle(ax, f"Too little data: {if_empty}")
        return
    edges = np.histogram_bin_edges(real + simulated, bins=30).tolist()
    if len(real) < _FEWEST_FOR_A_HISTOGRAM:
        whole_height = ax.get_xaxis_transform()
        ax.vlines(real, 0, 1, transform=whole_height, color=BLUE, zorder=3, label="real")
    else:
        ax.hist(real, edges, density=True, alpha=0.6, color=BLUE, label="real")
    ax.hist(simulated, edges, density=True, alpha=0.6, color=ORANGE, label="simulated")


def with_clock_note(validation: Scorecard, title: str) -> str:
    """Add a caution to the title of a figure of short waits, if a coarse clock distorts them."""
    step = validation._measurements.clock_step
    if not step:
        return title
    return f"{title}\nLatency not measured: the clock has steps of {show_duration(step)}"
