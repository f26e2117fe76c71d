"""The metaorder study: one order, beside the impact law or beside a market without feedback."""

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
    """Impact and cost on that market."""
    baseline: ImpactCurve | None
    """The same without feedback, if the market has any and it was asked for."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    @property
    def curves(self) -> dict[str, ImpactCurve]:
        """Both, under the names that figures give them."""
        own = "in the book" if self.market.anchor else feedback_label(self.market)
        return {own: self.curve} | ({"without feedback": self.baseline} if self.baseline else {})

    @property
    def law(self) -> Times | None:
        """On an anchored market, the law's own impact in ticks at the curve's times."""
        curve = self.curve
        return law_curve(self.market, curve.order, curve.times) if self.market.anchor else None

    @property
    def cost_bps(self) -> Estimate:
        """Against the mid at arrival, in basis points of it."""
        return Estimate(*(x * self.market.basis_points for x in self.curve.cost))

    @property
    def cost_currency(self) -> Estimate:
        """Of the whole order."""
        scale = self.market.tick_value * float(np.abs(self.curve.order.shares).sum())
        return Estimate(*(x * scale for x in self.curve.cost))

    @property
    def range_bps(self) -> Range:
        """Where `cost_bps` may lie, since Y and the market are in doubt; NaN with no impact law."""
        if (anchor := self.market.anchor) is None:
            return UNKNOWN
        order, cost = self.curve.order, self.curve.cost.value
        met = order.side * law_curve(self.market, order, order.times, y=1.0)
        law = float(met @ order.shares / np.abs(order.shares).sum())
        book = 0.0 if self.market.day else cost - anchor.y * law  # a real day's own move is in it
        return cost_range(self.market, cost, law, book) * self.market.basis_points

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
            fields["low_bps"], fields["high_bps"] = self.range_bps
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each time."""
        import pandas as pd

        curve, baseline = self.curve, self.baseline
        columns = {
            "time_s": curve.times,
            "executed_shares": curve.order.executed(curve.times),
            "impact_ticks": curve.mean,
            "stderr_ticks": curve.stderr,
        }
        if baseline:
            columns |= {"baseline_ticks": baseline.mean, "baseline_stderr_ticks": baseline.stderr}
        if (law := self.law) is not None:
            columns |= {"law_ticks": law, "y": np.full(len(law), self.market.law.y)}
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

    def _cost_lines(self) -> Lines:
        return [
            ("  that is", f"{self.cost_bps:.2f} bps, or {self.cost_currency:,.0f} in currency"),
            ("  risk", f"a standard deviation of {self.curve.cost_deviation:.2f} ticks a share"),
        ]

    def _display(self) -> tuple[str, Lines]:
        lines = [("range of the cost", f"{self.range_bps:.1f} bps")] if self.market.anchor else []
        for name, curve in self.curves.items():
            run = f"{curve.paths:,} paths; {curve.events:,} events in {curve.seconds:.1f} s"
            lines += [
                (name, run),
                ("  peak impact", f"{curve.peak:.2f} ticks"),
                (f"  left at {show_duration(curve.times[-1])}", f"{curve.left:.2f} of the peak"),
                ("  cost a share", f"{curve.cost:.2f} ticks over the arrival mid"),
                *(self._cost_lines() if curve is self.curve else []),
                ("  exponent", f"{curve.exponent:.2f}, of impact against the shares traded"),
            ]
        if self.market.anchor and (law := self.law) is not None:
            peak = np.interp(self.curve.order.duration, self.curve.times, law)
            lines.append(("the impact law alone", f"peak {peak:.2f} ticks"))
            lines += range_lines(self.market)
        if self.market.day:
            lines.append(("the real day", "its own move is in the cost, and not in the impact"))
        unclear = "not measurable: it needs a peak clear of the noise"
        lines = [(label, unclear if text.startswith("nan") else text) for label, text in lines]
        return f"Metaorder on {self.market.label}: {self.curve.order}", lines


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

    Args:
        market: A market, a model file or a preset's name.
        order: By default the paper's, `Metaorder.twap(market)`.
        paths: How many times to execute it.
        observe: How long to watch, from the start; by default six times the order's duration.
        baseline: If the market has feedback, also run it without. That impact is several times
            as large, so beyond 2,048 paths it gets a quarter of them.

    Returns:
        The mean impact at each time and the order's cost, with their errors.
    """
    # `_warn` checks the feedback, since it can say more once it has seen the curve.
    experiment = Experiment.of(market, paths, options, checks_feedback=False)
    order, observe = order_and_horizon(experiment.market, order, observe)
    times = observation_times(order, observe)
    market = experiment.market.for_run(order.duration)
    require_open(market, order.duration)
    if market.anchor and order.is_one_sided:
        check_participation(market, float(np.abs(order.shares).sum()), order.duration)
    curve = measure_curve(replace(experiment, market=market), order, times)
    _warn(market, curve)
    assumed = Assumptions.of(market, clock=experiment.clock)
    if not (baseline and market.has_feedback):
        return ImpactStudy(market, curve, None, assumed)
    fewer = max(curve.paths // 4, min(curve.paths, 2048))
    without = replace(experiment, market=market.with_impact(0), paths=fewer, until_stderr=None)
    return ImpactStudy(market, curve, measure_curve(without, order, times), assumed)


def _warn(market: Market, curve: ImpactCurve) -> None:
    fault = child_fault(market, typical_child(curve.order.shares))
    if curve.changes_sign and market.has_feedback:
        cause = fault or (
            f"The feedback (m = {market.m_plus:g}) is too strong for this order on this market. "
            "Lower m, or use an anchored market, whose impact has the order's sign at any size."
        )
        fault = f"The impact changes sign: the order moves the price against itself. {cause}"
    if fault:
        warn(fault)
    else:
        check_feedback(market)


def order_and_horizon(
    market: Market, order: Metaorder | None, observe: Duration | None
) -> tuple[Metaorder, float]:
    """Fill in the defaults of a metaorder study, and check them."""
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
