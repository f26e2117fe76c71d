"""Figures of the metaorder study."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from qrjax._host.drawing import figure_of
from qrjax._host.figures import (
    BLUE,
    GREY,
    ORANGE,
    finish,
    line_with_band,
    new_figure,
    time_unit,
)
from qrjax.calibration.impact.law_fit import LawFit
from qrjax.execution.impact.match import ImpactMatch
from qrjax.execution.impact.study import ImpactStudy

_COLOURS = {"in the book": BLUE, "with feedback": BLUE, "without feedback": ORANGE}
_IMPACT = "mid change, the order's way (ticks)"
_LAW: dict[str, Any] = {"ls": "--", "color": "black", "lw": 1}


@figure_of.register
def impact_figure(study: ImpactStudy) -> Figure:
    normalisable = all(curve.has_clear_peak for curve in study.curves.values())
    anchor = study.market.anchor
    market = f"{study.market.label} at Y = {anchor.y:.3g}" if anchor else study.market.label
    figure, axes = new_figure(f"{market}: {study.curve.order}", 3 if normalisable else 1)
    plot_impact_path(study, axes[0])
    if normalisable:
        plot_impact_path(study, axes[1], normalised=True)
        plot_impact_against_volume(study, axes[2])
    return figure


def plot_impact_path(study: ImpactStudy, ax: Axes, *, normalised: bool = False) -> Axes:
    """Draw the mean impact against time, with its 95% band.

    Args:
        study: The result of `qrjax.impact`.
        ax: The axes to draw on.
        normalised: Draw shares of the peak in place of ticks.

    Returns:
        `ax`.
    """
    unit, name = time_unit(study.curve.times[-1])
    ax.axvspan(0, study.curve.order.duration / unit, color=GREY, alpha=0.1, lw=0, label="execution")
    for label, curve in study.curves.items():
        scale = curve.peak.value if normalised else 1
        line_with_band(
            ax,
            curve.times / unit,
            curve.mean / scale,
            curve.stderr / abs(scale),
            color=_COLOURS[label],
            label=f"{label}, {curve.paths:,} paths",
        )
    if (law := study.law) is not None:
        scale = study.curve.peak.value if normalised else 1
        ax.plot(study.curve.times / unit, law / scale, label="the impact law alone", **_LAW)
    ax.axhline(0, color=GREY, linewidth=0.6)
    if normalised:
        return finish(ax, "Shape", f"time ({name})", "impact / peak")
    return finish(ax, "Mean impact, with 95% bands", f"time ({name})", _IMPACT)


def plot_impact_against_volume(study: ImpactStudy, ax: Axes) -> Axes:
    """Draw impact in ticks during execution against executed shares, on log scales.

    It draws `study`, the result of `qrjax.impact`, on `ax`, and returns `ax`.
    """
    for label, curve in study.curves.items():
        volume = curve.order.executed(curve.times)
        shown = (curve.times <= curve.order.duration) & (volume > 0) & (curve.mean > 0)
        error = np.minimum(1.96 * curve.stderr, 0.9 * curve.mean)[shown]
        fitted = "" if np.isnan(curve.exponent.value) else f": exponent {curve.exponent:.2f}"
        ax.errorbar(
            volume[shown], curve.mean[shown], error,
            fmt="o-", ms=3, lw=1, color=_COLOURS[label], label=label + fitted,
        )  # fmt: skip
        if (law := study.law) is not None:
            ax.plot(volume[shown], law[shown], label="the impact law alone", **_LAW)
    ax.set(xscale="log", yscale="log")
    ax.yaxis.set_major_formatter("{x:g}")
    if np.divide(*ax.get_ylim()) > 0.1:
        ax.yaxis.set_minor_formatter("{x:g}")
    else:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_minor_formatter(NullFormatter())
    if np.divide(*ax.get_xlim()) > 0.01:  # there may be just one power of ten in view
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    return finish(ax, "Impact during execution", "executed (shares)", _IMPACT)


@figure_of.register
def match_figure(match: ImpactMatch) -> Figure:
    figure, (ax,) = new_figure(f"{match.market.label}: {match.curve.order}")
    frame, (unit, name) = match.to_frame(), time_unit(match.curve.times[-1])
    searched = ", ".join(f"{name} = {match.parameters[name]:.3g}" for name in match.intervals)
    times, label = frame["time_s"] / unit, f"simulated, {searched}"
    line_with_band(ax, times, frame["simulated"], frame["stderr"], color=BLUE, label=label)
    ax.plot(times, frame["target"], "--", color="black", linewidth=1, label="target")
    y = _IMPACT if match.absolute else "impact / peak"
    finish(ax, f"Distance {match.mse**0.5:.3f}, rms", f"time ({name})", y)
    return figure


@figure_of.register
def law_fit_figure(fit: LawFit) -> Figure:
    figure, (ax,) = new_figure(f"Past orders on {fit.market.label}")
    frame = fit.to_frame().sort_values("shares")
    groups = frame.groupby(np.arange(len(frame)) * min(10, len(frame) // 10) // len(frame))
    mean, error = groups.mean(), 1.96 * groups["slippage_ticks"].sem()
    ax.errorbar(
        mean["shares"], mean["slippage_ticks"], error, fmt="o", ms=4, color=BLUE, label="measured"
    )
    ax.plot(mean["shares"], mean["expected_ticks"], label="the impact law and the spread", **_LAW)
    ax.set_xscale("log")
    finish(ax, "Groups by size, with 95% bars", "order (shares)", "slippage (ticks a share)")
    return figure
