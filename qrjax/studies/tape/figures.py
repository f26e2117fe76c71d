"""Markouts against the time since the fill, on real and on simulated tapes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qrjax._host.figures import (
    GREY,
    add_to_legend,
    draw_estimates,
    draw_line_with_band,
    finish,
    leave_room_for_legend,
    set_log_ticks,
    write_in_middle,
)
from qrjax._host.inputs.arguments import show_duration
from qrjax.experiment.estimates import Estimate
from qrjax.studies.tape.markouts import NET, TOO_FEW, Finding

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {
    "passive": "Real and simulated markouts of passive fills",
    "aggressive": "Real and simulated markouts of aggressive fills",
    NET: "Real and simulated markouts after fees",
}

# A markout is too noisy to scale an axis by if its error is over both of these.
_NOISY_MULTIPLE = 4  # times the lower quartile of the panel's errors
_NOISY_TICKS = 0.15


def roles_to_draw(by_colour: Mapping[str, Sequence[Finding]]) -> list[str]:
    """List the roles that have fills, and `NET` after them."""
    found = {finding.role for findings in by_colour.values() for finding in findings}
    return [role for role in _TITLES if role in found]


def draw_tapes(axes: Sequence["Axes"], by_colour: Mapping[str, Sequence[Finding]]) -> None:
    """Fill a panel for each of the `roles_to_draw`, with each strategy in its colour."""
    roles = roles_to_draw(by_colour)
    for ax, role in zip(axes, roles, strict=False):
        of_role = {}
        for colour, findings in by_colour.items():
            of_role[colour] = [finding for finding in findings if finding.role == role]
        _draw_findings(ax, _TITLES[role], of_role)
    for ax in axes[len(roles) :]:
        write_in_middle(ax, "No order would have filled")
        ax.set_axis_off()


def _draw_findings(ax: "Axes", title: str, by_colour: Mapping[str, Sequence[Finding]]) -> None:
    """Draw the real markouts with 95% bars, over the band of the simulated ones."""
    horizons = set()
    in_view = []
    for i, (colour, findings) in enumerate(by_colour.items()):
        draw_line_with_band(
            ax,
            [finding.horizon for finding in findings],
            [finding.simulated.value for finding in findings],
            [finding.simulated.stderr for finding in findings],
            color=colour,
            linestyle="--",
            marker="x",
        )
        for finding in findings:
            has_enough_fills = finding.outcome != TOO_FEW
            face = colour if has_enough_fills else "white"
            x = finding.horizon * 1.08**i  # so that two strategies' bars do not hide each other
            draw_estimates(
                ax, [x], [finding.real], color=colour, markersize=6, markerfacecolor=face
            )
            horizons.add(finding.horizon)
            in_view.append(finding.simulated)
            if has_enough_fills:
                in_view.append(finding.real)
    scale_to_markouts(ax, in_view)
    add_to_legend(ax, marker="x", linestyle="--", label="simulated events")
    add_to_legend(ax, marker="o", linestyle="none", label="real data (hollow: too few fills)")
    finish_markouts(ax, title, sorted(horizons))


def scale_to_markouts(ax: "Axes", markouts: Sequence[Estimate]) -> None:
    """Set the vertical axis by the better known markouts. One from a few fills may lie off it."""
    known = [x for x in markouts if np.isfinite(x.value) and np.isfinite(x.stderr)]
    if not known:
        return
    usual_error = float(np.quantile([x.stderr for x in known], 0.25))
    largest_error = max(_NOISY_MULTIPLE * usual_error, _NOISY_TICKS)
    precise = [x for x in known if x.stderr <= largest_error]
    low = min(0.0, *(x.value - 2 * x.stderr for x in precise))
    high = max(0.0, *(x.value + 2 * x.stderr for x in precise))
    margin = 0.15 * (high - low) if high > low else 0.1
    ax.set_ylim(low - margin, high + margin)
    leave_room_for_legend(ax, 0.15)


def finish_markouts(ax: "Axes", title: str, horizons: Sequence[float]) -> "Axes":
    """Label a panel of markouts, with a tick at each horizon."""
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_xlim(horizons[0] / 1.4, horizons[-1] * 1.4)
    set_log_ticks(ax, horizons, map(show_duration, horizons))
    return finish(ax, title, x="time after the fill", y="ticks a share")
