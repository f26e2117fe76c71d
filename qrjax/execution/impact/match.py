"""Calibrate a market to a metaorder's impact curve."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import BLUE, draw_line_with_band, finish, new_figure, time_unit
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax.execution.impact.curve import ImpactCurve, Times, measure_curve
from qrjax.execution.impact.match_law import match_law
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.execution.impact.study import IMPACT_LABEL
from qrjax.execution.impact.target import target_of
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.market import Market
from qrjax.model.influences.impact_law import BOUNDS
from qrjax.paper.feedback.matching import match_feedback

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class ImpactMatch(Displayed):
    """The result of `match_impact`."""

    market: Market
    """The calibrated market."""
    intervals: dict[str, tuple[float, float]]
    """95% intervals for the Monte Carlo noise in each parameter that was searched."""
    curve: ImpactCurve
    """From a fresh run of the calibrated market."""
    target: Times
    """At the curve's times: in ticks if `absolute`, and else as a share of the peak."""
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
        """Those of the market's law if it is anchored, and else of its feedback."""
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

    def to_frame(self) -> "pd.DataFrame":
        """The simulated curve beside the target, in the target's unit."""
        import pandas as pd

        curve = self.curve
        columns = {"simulated": curve.mean / self.scale, "stderr": curve.stderr / abs(self.scale)}
        frame = pd.DataFrame({"time_s": curve.times, "target": self.target, **columns})
        return self.assumptions.label(frame)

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
            *(("caution", text) for text in self.problems),
        ]
        return f"Impact match for {self.market.label}: {self.curve.order}", lines


@takes_options(*USUAL)
def match_impact(
    market: Market | PathLike,
    order: Metaorder | None = None,
    paths: int = 16_384,
    *,
    target: Any = None,
    absolute: bool = False,
    free: Collection[str] = ("m",),
    observe: Duration | None = None,
    **options: Unpack[Options],
) -> ImpactMatch:
    """Calibrate a market to a metaorder's impact curve: its law if it is anchored, or else m.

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
        found = match_law(market, goal, names, measure, paths)
    else:
        found = match_feedback(market, goal, names, measure, paths, seed)
    return ImpactMatch(
        market=found.market,
        intervals=found.intervals,
        curve=found.check,
        target=goal.wanted,
        absolute=absolute,
        problems=found.problems,
        assumptions=Assumptions.of(found.market, clock=experiment.clock).without("fees", "money"),
    )
