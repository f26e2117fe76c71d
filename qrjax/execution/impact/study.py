"""`impact`: one metaorder, beside the impact law or beside a market without feedback."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Unpack

import numpy as np

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import (
    BLUE,
    GREY,
    ORANGE,
    Z_95,
    Style,
    draw_line_with_band,
    finish,
    new_figure,
    set_log_scales,
    time_unit,
)
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax._host.json_values import Fields, json_object
from qrjax.errors import QrjaxError, warn
from qrjax.execution.impact.curve import (
    ImpactCurve,
    Times,
    feedback_label,
    law_curve,
    measure_curve,
    observation_times,
)
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.execution.uncertainty import UNKNOWN, Range, cost_range, range_lines
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_event_counter, check_feedback, check_participation
from qrjax.experiment.estimates import Estimate, with_stderr
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.market import Market
from qrjax.market.requirements import require_open
from qrjax.paper.order_sizes import child_fault, typical_child

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

IMPACT_LABEL = "mid change, the order's way (ticks)"
_LAW_STYLE = Style(color="black", linestyle="--", linewidth=1, label="the impact law alone")


@dataclass(frozen=True, repr=False)
class ImpactStudy(Displayed):
    """The result of `impact`: the market's own `curve`, and its `baseline` without feedback."""

    market: Market
    """The market that it ran on."""
    curve: ImpactCurve
    """The impact and the cost on that market."""
    baseline: ImpactCurve | None
    """The curve without feedback, if the market has any and that curve was asked for."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    @property
    def curves(self) -> dict[str, ImpactCurve]:
        """The curve and any baseline, under the names that figures give them."""
        name = "in the book" if self.market.anchor else feedback_label(self.market)
        curves = {name: self.curve}
        if self.baseline:
            curves["without feedback"] = self.baseline
        return curves

    @property
    def law(self) -> Times | None:
        """The law's own impact in ticks at the curve's times, if the market is anchored."""
        if self.market.anchor is None:
            return None
        return law_curve(self.market, self.curve.order, self.curve.times)

    @property
    def cost_bps(self) -> Estimate:
        """The mean cost against the mid at arrival, in basis points of it."""
        return self.curve.cost * self.market.basis_points

    @property
    def cost_currency(self) -> Estimate:
        """The mean cost of the whole order, in currency."""
        return self.curve.cost * (self.market.tick_value * self.curve.order.gross_shares)

    @property
    def range_bps(self) -> Range:
        """Where `cost_bps` may lie, since Y and the market are uncertain. It needs an anchor."""
        anchor = self.market.anchor
        if anchor is None:
            return UNKNOWN
        order = self.curve.order
        cost = self.curve.cost.value
        at_children = order.side * law_curve(self.market, order, order.times, y=1.0)
        law_per_y = float(at_children @ order.shares / order.gross_shares)
        # On a real day the rest of the cost holds the day's own move, and is not the book's.
        book = 0.0 if self.market.day else cost - anchor.y * law_per_y
        ticks = cost_range(self.market, cost=cost, law_per_y=law_per_y, book=book)
        return ticks * self.market.basis_points

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax impact --json` prints."""
        fields = {
            "market": self.market.label,
            "order": repr(self.curve.order),
            **self.curve.to_dict(),
            **with_stderr(cost_bps=self.cost_bps, cost_currency=self.cost_currency),
            "assumptions": self.assumptions,
        }
        if self.baseline:
            fields["without_feedback"] = self.baseline.to_dict()
        if self.market.anchor:
            fields["law_ticks"] = self.law
            fields["size_of_impact"] = self.market.anchor.caveat
            fields["low_bps"] = self.range_bps.low
            fields["high_bps"] = self.range_bps.high
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with a row for each time."""
        import pandas as pd

        curve = self.curve
        columns = {
            "time_s": curve.times,
            "executed_shares": curve.order.executed(curve.times),
            "impact_ticks": curve.mean,
            "stderr_ticks": curve.stderr,
        }
        if self.baseline:
            columns["baseline_ticks"] = self.baseline.mean
            columns["baseline_stderr_ticks"] = self.baseline.stderr
        law = self.law
        if law is not None:
            columns["law_ticks"] = law
            columns["y"] = np.full(len(law), self.market.law.y)
        return self.assumptions.label(pd.DataFrame(columns))

    def plot(self) -> "Figure":
        """Draw impact against time, and against executed volume."""
        market = self.market.label
        if self.market.anchor:
            market += f" at Y = {self.market.anchor.y:.3g}"
        title = f"{market}: {self.curve.order}"
        # The shape and the exponent mean something only if the peak stands clear of the noise.
        has_shape = all(curve.has_clear_peak for curve in self.curves.values())
        figure, axes = new_figure(title, self.assumptions.footnote(), panels=3 if has_shape else 1)
        plot_impact_path(self, axes[0])
        if has_shape:
            plot_impact_path(self, axes[1], normalised=True)
            plot_impact_against_volume(self, axes[2])
        return figure

    def _display(self) -> tuple[str, Lines]:
        lines = []
        if self.market.anchor:
            lines.append(("range of the cost", f"{self.range_bps:.1f} bps"))
        for name, curve in self.curves.items():
            lines += self._curve_lines(name, curve)
        law = self.law
        if law is not None:
            peak = np.interp(self.curve.order.duration, self.curve.times, law)
            lines.append(("the impact law alone", f"peak {peak:.2f} ticks"))
            lines += range_lines(self.market)
        if self.market.day:
            lines.append(("the real day", "its own move is in the cost, and not in the impact"))
        return f"Metaorder on {self.market.label}: {self.curve.order}", lines

    def _curve_lines(self, name: str, curve: ImpactCurve) -> Lines:
        def if_measurable(estimate: Estimate, meaning: str) -> str:
            if np.isnan(estimate.value):
                return "not measurable: it needs a peak clear of the noise"
            return f"{estimate:.2f}{meaning}"

        end = show_duration(curve.times[-1])
        lines = [
            (name, f"{curve.paths:,} paths; {curve.events:,} events in {curve.seconds:.1f} s"),
            ("  peak impact", f"{curve.peak:.2f} ticks"),
            (f"  left at {end}", if_measurable(curve.left, " of the peak")),
            ("  cost a share", f"{curve.cost:.2f} ticks over the arrival mid"),
        ]
        if curve is self.curve:
            lines += [
                ("  that is", f"{self.cost_bps:.2f} bps, or {self.cost_currency:,.0f} in currency"),
                ("  risk", f"a standard deviation of {curve.cost_deviation:.2f} ticks a share"),
            ]
        exponent = if_measurable(curve.exponent, ", of impact against the shares traded")
        return [*lines, ("  exponent", exponent)]


def plot_impact_path(study: ImpactStudy, ax: "Axes", *, normalised: bool = False) -> "Axes":
    """Draw the mean impact against time, with its 95% band.

    Args:
        study: The result of `qrjax.impact`.
        ax: The axes to draw on.
        normalised: Draw shares of the peak in place of ticks.

    Returns:
        `ax`.
    """

    def scale(curve: ImpactCurve) -> float:
        return curve.peak.value if normalised else 1.0

    unit = time_unit(study.curve.times[-1])
    order_end = study.curve.order.duration / unit.seconds
    ax.axvspan(0, order_end, color=GREY, alpha=0.1, linewidth=0, label="execution")
    for name, curve in study.curves.items():
        draw_line_with_band(
            ax,
            curve.times / unit.seconds,
            curve.mean / scale(curve),
            curve.stderr / abs(scale(curve)),
            color=BLUE if curve is study.curve else ORANGE,
            label=f"{name}, {curve.paths:,} paths",
        )
    law = study.law
    if law is not None:
        ax.plot(study.curve.times / unit.seconds, law / scale(study.curve), **_LAW_STYLE)
    ax.axhline(0, color=GREY, linewidth=0.6)
    time_label = f"time ({unit.name})"
    if normalised:
        return finish(ax, "Shape", x=time_label, y="impact / peak")
    return finish(ax, "Mean impact, with 95% bands", x=time_label, y=IMPACT_LABEL)


def plot_impact_against_volume(study: ImpactStudy, ax: "Axes") -> "Axes":
    """Draw impact in ticks during execution against executed shares, on log scales.

    It draws `study`, the result of `qrjax.impact`, on `ax`, and returns `ax`.
    """
    law = study.law
    for name, curve in study.curves.items():
        executed = curve.order.executed(curve.times)
        shown = (curve.times <= curve.order.duration) & (executed > 0) & (curve.mean > 0)
        mean = curve.mean[shown]
        above = Z_95 * curve.stderr[shown]
        below = np.minimum(above, 0.9 * mean)  # a log scale has no room for a bar down to zero
        label = name
        if not np.isnan(curve.exponent.value):
            label += f": exponent {curve.exponent:.2f}"
        ax.errorbar(
            executed[shown],
            mean,
            yerr=[below, above],
            fmt="o-",
            markersize=3,
            linewidth=1,
            color=BLUE if curve is study.curve else ORANGE,
            label=label,
        )
        if law is not None:
            ax.plot(executed[shown], law[shown], **_LAW_STYLE)
    set_log_scales(ax)
    return finish(ax, "Impact during execution", x="executed (shares)", y=IMPACT_LABEL)


@takes_options("until_stderr", *USUAL)
def impact(
    market: Market | PathLike,
    order: Metaorder | None = None,
    paths: int = 10_000,
    *,
    observe: Duration | None = None,
    baseline: bool = True,
    **options: Unpack[Options],
) -> ImpactStudy:
    """Measure the mean impact and cost of a metaorder. Memory does not grow with `paths`.

    On an anchored market the fair price is a control variate, so a few hundred paths are enough.
    `until_stderr` applies at every time, and as a share it is one of the peak.

        order = qrjax.Metaorder.twap(market, shares=50_000, duration="10min")
        qrjax.impact(market, order, paths=512).plot()

    Args:
        market: A market, a model file or a preset's name.
        order: The order to execute. By default it is the paper's, `Metaorder.twap(market)`.
        paths: How many times to execute it.
        observe: How long to watch, from the start; by default six times the order's duration.
        baseline: If the market has feedback, also run it without. That impact is several times
            as large, so beyond 2,048 paths it gets a quarter of them.

    Returns:
        The mean impact at each time and the order's cost, with their errors.
    """
    # The feedback is checked after the run, since more can be said once the curve is known.
    experiment = Experiment.of(market, paths, options, checks_feedback=False)
    order, observe = order_and_horizon(experiment.market, order, observe)
    times = observation_times(order, observe)
    market = experiment.market.for_run(order.duration)
    require_open(market, order.duration)
    if market.anchor and order.is_one_sided:
        check_participation(market, order.gross_shares, order.duration)

    curve = measure_curve(replace(experiment, market=market), order, times)
    _warn_of_faults(market, curve)

    baseline_curve = None
    if baseline and market.has_feedback:
        without_feedback = replace(
            experiment,
            market=market.with_impact(0),
            paths=max(curve.paths // 4, min(curve.paths, 2048)),
            until_stderr=None,
        )
        baseline_curve = measure_curve(without_feedback, order, times)
    assumptions = Assumptions.of(market, clock=experiment.clock)
    return ImpactStudy(market, curve, baseline_curve, assumptions)


def _warn_of_faults(market: Market, curve: ImpactCurve) -> None:
    """Give at most one warning, which is the most telling one."""
    of_children = child_fault(market, typical_child(curve.order.shares))
    if curve.changes_sign and market.has_feedback:
        cause = of_children or (
            f"The feedback (m = {market.m_plus:g}) is too strong for this order on this market. "
            "Lower m, or use an anchored market, whose impact has the order's sign at any size."
        )
        warn(f"The impact changes sign: the order moves the price against itself. {cause}")
    elif of_children:
        warn(of_children)
    else:
        check_feedback(market)


def order_and_horizon(
    market: Market, order: Metaorder | None, observe: Duration | None
) -> tuple[Metaorder, float]:
    """Check a study's order and the seconds for which it is observed, or give their defaults."""
    order = Metaorder.twap(market) if order is None else order
    if not isinstance(order, Metaorder):
        raise QrjaxError(f"order must be a qrjax.Metaorder, not {order!r:.60}.")
    default = max(6 * order.duration, 60.0)
    if market.day:
        default = max(min(default, market.day.duration), order.duration)
    seconds = arguments.seconds("observe", default if observe is None else observe)
    if seconds < order.duration:
        raise QrjaxError(
            f"observe ({show_duration(seconds)}) ends before the order does "
            f"({show_duration(order.duration)}). Observe for longer, or shorten the order."
        )
    check_event_counter(market, seconds)
    return order, seconds
