"""Calibrate a market to a metaorder's impact curve."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
from jaxtyping import Array, Float, Float64, Int64

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import BLUE, draw_line_with_band, finish, new_figure, time_unit
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax._host.json_values import Fields, json_object
from qrjax.calibration.impact.least_squares import (
    Optimum,
    free_parameters,
    intervals_of,
    least_squares,
)
from qrjax.errors import QrjaxError
from qrjax.execution.impact.curve import (
    ImpactCurve,
    Times,
    end_of_execution,
    law_curve,
    measure_curve,
)
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.execution.impact.study import IMPACT_LABEL
from qrjax.execution.impact.target import Target, target_of
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.market import Market
from qrjax.model.influences.impact_law import BOUNDS, ImpactLaw
from qrjax.model.influences.time_of_day import TimeOfDay
from qrjax.paper.feedback.matching import match_feedback
from qrjax.paper.order_sizes import typical_child

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_LAW_ROUNDS = 2
_PATHS_MULTIPLE = 256
"""The search for a feedback rounds each run's paths up to a multiple of this."""


@dataclass(frozen=True, repr=False, eq=False)
class ImpactMatch(Displayed):
    """The result of `match_impact`."""

    market: Market
    """The calibrated market."""
    intervals: dict[str, tuple[float, float]]
    """95% intervals for the Monte Carlo noise in each parameter that was searched."""
    curve: ImpactCurve
    """The curve of a fresh run of the calibrated market."""
    target: Times
    """The target at the curve's times: in ticks if `absolute`, and else as a share of the peak."""
    absolute: bool
    """Whether ticks were matched, and not the shape."""
    problems: tuple[str, ...]
    """Why the match may be poor, in words."""
    assumptions: Assumptions
    """The model and the clock, and what the market borrowed."""

    @property
    def m(self) -> float:
        """The feedback's multiplier; 0 on an anchored market."""
        return self.market.m_plus

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters of the market's law if it is anchored, and else those of its feedback."""
        if self.market.anchor:
            return {name: getattr(self.market.law, name) for name in BOUNDS}
        return {"m": self.m, "tau": self.market.kernel.tau, "beta": self.market.kernel.beta}

    @property
    def scale(self) -> float:
        """What the curve is divided by before it is compared: its peak, or 1."""
        return 1.0 if self.absolute else self.curve.peak.value

    @property
    def mse(self) -> float:
        """The mean squared distance from the target, Monte Carlo noise included."""
        return float(np.mean((self.curve.mean / self.scale - self.target) ** 2))

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax match-impact --json` prints."""
        fields = {
            "market": self.market.label,
            "m": self.m,
            "tau": self.market.kernel.tau,
            "beta": self.market.kernel.beta,
            **self.parameters,
            "mse": self.mse,
            "intervals": self.intervals,
            "problems": self.problems,
            "assumptions": self.assumptions,
        }
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """Return the simulated curve beside the target, in the target's unit."""
        import pandas as pd

        columns = {
            "time_s": self.curve.times,
            "target": self.target,
            "simulated": self.curve.mean / self.scale,
            "stderr": self.curve.stderr / abs(self.scale),
        }
        return self.assumptions.label(pd.DataFrame(columns))

    def plot(self) -> "Figure":
        """Draw the simulated curve beside the target."""
        title = f"{self.market.label}: {self.curve.order}"
        figure, (ax,) = new_figure(title, self.assumptions.footnote())
        frame = self.to_frame()
        unit = time_unit(self.curve.times[-1])
        times = frame["time_s"] / unit.seconds
        searched = [f"{name} = {self.parameters[name]:.3g}" for name in self.intervals]
        label = ", ".join(["simulated", *searched])
        draw_line_with_band(ax, times, frame["simulated"], frame["stderr"], color=BLUE, label=label)
        ax.plot(times, frame["target"], "--", color="black", linewidth=1, label="target")
        y_label = IMPACT_LABEL if self.absolute else "impact / peak"
        finish(ax, f"Distance {self.mse**0.5:.3f}, rms", x=f"time ({unit.name})", y=y_label)
        return figure

    def _display(self) -> tuple[str, Lines]:
        lines = [
            (name, f"{self.parameters[name]:.4g} (95% interval {low:.4g} to {high:.4g})")
            for name, (low, high) in self.intervals.items()
        ]
        noise = np.sqrt(np.mean(self.curve.stderr**2)) / abs(self.scale)
        unit = "ticks" if self.absolute else "of the peak"
        lines += [
            ("distance", f"{self.mse**0.5:.3f} {unit}, rms; noise alone gives about {noise:.3f}"),
            ("peak impact", f"{self.curve.peak:.2f} ticks"),
            ("left at the end", f"{self.curve.left:.2f} of the peak"),
        ]
        lines += [("caution", text) for text in self.problems]
        return f"Impact match for {self.market.label}: {self.curve.order}", lines


@takes_options(*USUAL)
def match_impact(
    market: Market | PathLike,
    order: Metaorder | None = None,
    paths: int = 16_384,
    *,
    target: object = None,
    absolute: bool = False,
    free: Collection[str] = ("m",),
    observe: Duration | None = None,
    **options: Unpack[Options],
) -> ImpactMatch:
    """Calibrate a market to a metaorder's impact curve: its law if it is anchored, or else m.

        order = qrjax.Metaorder.twap(market, shares=50_000, duration="10min")
        market = qrjax.match_impact(market, order, target="curve.csv", absolute=True).market

    Args:
        market: A market, a model file or a preset's name.
        order: The order that the target describes; by default the paper's.
        paths: Of the final check. The search takes about twice as many again.
        target: A csv or a frame of `time_s` and `impact_ticks`, positive in the order's direction;
            by default the paper's square-root curve.
        absolute: Match your curve in ticks. By default both are divided by their peaks.
        free: "m", with "tau" and "beta" if those should be searched too. On an anchored market, any
            of "y", "exponent" and "decay": by default all, without Y if the target is a shape.
        observe: For the paper's target, how long to watch; by default six times the execution.

    Returns:
        The calibrated market, with intervals and its curve beside the target.
    """
    experiment = Experiment.of(market, paths, options, least_paths=256, checks_feedback=False)
    market = experiment.market
    paths = experiment.paths
    seed = experiment.seed
    names = arguments.names("free", free)
    goal = target_of(market, order, observe, target, absolute)
    seeds = iter(np.random.SeedSequence(seed).generate_state(1000))

    def measure(market: Market, paths: int) -> ImpactCurve:
        trial = replace(experiment, market=market, paths=paths, seed=int(next(seeds)))
        return measure_curve(trial, goal.order, goal.times)

    if market.anchor:
        found = _match_law(market, goal, names, measure, paths)
    else:
        found = _match_feedback(market, goal, names, measure, paths, seed)
    return ImpactMatch(
        market=found.market,
        intervals=found.intervals,
        curve=found.curve,
        target=goal.wanted,
        absolute=absolute,
        problems=found.problems,
        assumptions=Assumptions.of(found.market, clock=experiment.clock).without("fees", "money"),
    )


_Measure = Callable[[Market, int], ImpactCurve]
"""Runs the target's order on so many paths of a market, with a new seed each time."""


class _Found(NamedTuple):
    market: Market
    intervals: dict[str, tuple[float, float]]
    curve: ImpactCurve
    problems: tuple[str, ...]


def _match_feedback(
    market: Market, target: Target, free: list[str], measure: _Measure, paths: int, seed: int
) -> _Found:
    def measure_at_least(market: Market, paths: float) -> ImpactCurve:
        return measure(market, _PATHS_MULTIPLE * math.ceil(paths / _PATHS_MULTIPLE))

    order = target.order
    best = match_feedback(
        market,
        target.wanted,
        measure_at_least,
        peak_index=None if target.absolute else end_of_execution(order, target.times),
        free=free,
        paths=paths,
        seed=seed,
    )
    curve = target.require_peak(measure_at_least(best.market, paths))
    problems = list(best.problems)
    if curve.changes_sign:
        problems.append("With this m the impact changes sign.")

    low, high = best.intervals["m"]
    provenance = {
        **market.provenance,
        "impact": f"matched to {target.name} (95% interval for m: {low:.4g} to {high:.4g})",
        "matched_child_shares": round(typical_child(order.shares)),
    }
    limit = market.feedback_limit
    # An order that trades both ways may end near zero under any feedback.
    if best.feedback_limit is not None and order.is_one_sided:
        limit = best.feedback_limit
    matched = best.market.replace(feedback_limit=limit, provenance=provenance)
    return _Found(matched, best.intervals, curve, tuple(problems))


def _match_law(
    market: Market, target: Target, free: list[str], measure: _Measure, paths: int
) -> _Found:
    """Fit the law's own curve by gradient.

    The book adds a little to that curve, so each round simulates the order and allows for the
    excess in the next fit.
    """
    free = _free_in_law(free, absolute=target.absolute)
    order = target.order
    basis = f"matched to {target.name}" if "y" in free else None

    def refit(market: Market, excess: Times) -> tuple[Market, Optimum]:
        problem = _LawProblem(
            child_times=order.times.round(9),
            child_shares=order.side * order.shares,
            times=target.times.round(9),
            time_of_day=market.time_of_day,
            excess=excess,
            wanted=target.wanted,
            peak_index=None if target.absolute else end_of_execution(order, target.times),
        )
        optimum = least_squares(_law_residuals, problem, market.law, free)
        return market.with_law(**optimum.estimates, basis=basis), optimum

    market, optimum = refit(market, excess=np.zeros(len(target.times)))
    for _ in range(_LAW_ROUNDS):
        curve = target.require_peak(measure(market, paths))
        market, optimum = refit(market, curve.mean - law_curve(market, order, target.times))

    # The noise of the last run is what the estimates inherit.
    sensitivity = optimum.sensitivity
    if not target.absolute:
        sensitivity = sensitivity / curve.peak.value
    errors = np.sqrt(np.diag(sensitivity @ curve.covariance @ sensitivity.T))
    return _Found(
        market=market,
        intervals=intervals_of(optimum.estimates, dict(zip(free, errors.tolist(), strict=True))),
        curve=target.require_peak(measure(market, paths)),
        problems=tuple(optimum.at_bounds()),
    )


def _free_in_law(free: list[str], *, absolute: bool) -> list[str]:
    """Check `free` for an anchored market. The default, "m", means all that the target tells."""
    if [name.strip().lower() for name in free] == ["m"]:
        return [name for name in BOUNDS if absolute or name != "y"]
    free = free_parameters(free)
    if "y" in free and not absolute:
        raise QrjaxError("A shape says nothing of Y. Match ticks (absolute), or leave y out.")
    return free


class _LawProblem(NamedTuple):
    child_times: Float64[np.ndarray, " children"]
    child_shares: Int64[np.ndarray, " children"]
    """These are positive in the direction of the order."""
    times: Times
    time_of_day: TimeOfDay | None
    excess: Times
    """What the book adds to the law's curve, in ticks."""
    wanted: Times
    peak_index: int | None
    """The curve is divided by its value here, unless ticks are matched."""


def _law_residuals(law: ImpactLaw, problem: _LawProblem) -> Float[Array, " times"]:
    curve = law.curve(problem.child_times, problem.child_shares, problem.times, problem.time_of_day)
    curve += problem.excess
    if problem.peak_index is not None:
        curve /= curve[problem.peak_index]
    return curve - problem.wanted
