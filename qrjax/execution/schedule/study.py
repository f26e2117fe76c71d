"""`schedule`: find the best schedule for an order, and run it beside a TWAP."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from qrjax._host.display import Displayed, Lines, table
from qrjax._host.figures import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    Z_95,
    add_to_legend,
    finish,
    new_figure,
    time_unit,
)
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax._host.json_values import Fields, json_object
from qrjax.execution.algorithms import EVEN, TWAP, Scheduled, plan_of
from qrjax.execution.cost.figures import COST_LABEL
from qrjax.execution.cost.orders import ParentOrder, order_experiment, order_size
from qrjax.execution.cost.pricing import price_orders
from qrjax.execution.cost.result import Cost
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.execution.schedule.model import CostModel, Weights, measure_model
from qrjax.execution.working.strategies import SLICES
from qrjax.experiment.accounts import PerPath
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_participation
from qrjax.experiment.estimates import Estimate, mean_of, with_stderr
from qrjax.experiment.experiment import Options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.loading import load
from qrjax.market.market import Market, money_fields

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FRONTIER = (0.0, 0.1, 0.3, 1.0, 3.0, 10.0)
"""The frontier's risk aversions, as multiples of the one at which a TWAP's risk weighs as much as
its cost."""
_MOST_PROBE_PATHS = 256


class FrontierPoint(NamedTuple):
    """The best schedule at one risk aversion."""

    risk_aversion: float
    algorithm: Scheduled
    law_cost_bps: float
    """The mean cost that the impact law expects of it, before fees."""
    law_deviation_bps: float
    """The standard deviation of that cost."""
    cost: Cost
    """What it cost in the book."""


@dataclass(frozen=True, repr=False)
class Schedule(Displayed):
    """The result of `schedule`. Its objective is cost + risk aversion · variance, in bps."""

    market: Market
    """The market that it ran on."""
    risk_aversion: float
    """The bps of cost that one bps² of variance is worth."""
    order: Metaorder
    """The schedule's children, which `qrjax.impact` takes."""
    frontier: tuple[FrontierPoint, ...]
    """The best schedule at each of several risk aversions, the given one among them."""
    twap: Cost
    """What a TWAP cost on the same paths."""

    @property
    def cost(self) -> Cost:
        """What the schedule cost in the book."""
        return self._chosen.cost

    @property
    def assumptions(self) -> Assumptions:
        """The model, Y, fees and latency, and what the market borrowed."""
        return self.cost.assumptions

    @property
    def algorithm(self) -> Scheduled:
        """The schedule as an algorithm for `qrjax.costs`."""
        return self._chosen.algorithm

    @property
    def gain_bps(self) -> Estimate:
        """By how much its objective is below the TWAP's in the book, with the paired error."""
        return mean_of(self._objective(self.twap) - self._objective(self.cost))

    @property
    def is_confirmed(self) -> bool:
        """Whether that gain is over three standard errors."""
        return self.gain_bps.value > 3 * self.gain_bps.stderr

    @property
    def frontier_rows(self) -> list[dict[str, float]]:
        """The cost and deviation in bps of each point of the frontier, in the book and by law."""
        return [
            {
                "risk_aversion": point.risk_aversion,
                "cost_bps": point.cost.bps.value,
                "stderr_bps": point.cost.bps.stderr,
                "deviation_bps": point.cost.deviation_bps.value,
                "deviation_bps_stderr": point.cost.deviation_bps.stderr,
                "law_cost_bps": point.law_cost_bps,
                "law_deviation_bps": point.law_deviation_bps,
            }
            for point in self.frontier
        ]

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax schedule --json` prints."""
        fields = {
            **money_fields(self.market),
            **self.cost.row,
            "risk_aversion": self.risk_aversion,
            "twap_cost_bps": self.twap.bps.value,
            "twap_stderr_bps": self.twap.bps.stderr,
            "twap_deviation_bps": self.twap.deviation_bps.value,
            **with_stderr(gain_bps=self.gain_bps),
            "confirmed": self.is_confirmed,
            "frontier": self.frontier_rows,
            "assumptions": self.assumptions,
        }
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each child. As a csv, it is a file for `qrjax impact --schedule`."""
        import pandas as pd

        frame = pd.DataFrame({"time_s": self.order.times.round(9), "shares": self.order.shares})
        return self.assumptions.label(frame)

    def plot(self) -> "Figure":
        """Draw the schedules, and the frontier of cost against risk."""
        title = f"Best schedule on {self.market.label}: {self.order}"
        figure, axes = new_figure(title, self.assumptions.footnote(), panels=2)
        _plot_progress(self, axes[0])
        plot_frontier(self, axes[1])
        return figure

    @property
    def _chosen(self) -> FrontierPoint:
        return next(point for point in self.frontier if point.risk_aversion == self.risk_aversion)

    @property
    def _verdict(self) -> str:
        if self.is_confirmed:
            return "confirmed by simulation"
        if self.gain_bps.value < -3 * self.gain_bps.stderr:
            return "the simulation does not follow the impact law here, so use the TWAP"
        return "within the noise"

    def _objective(self, cost: Cost) -> PerPath:
        """Give each path's term of the objective, so that two schedules compare path by path."""
        total = cost.paths["total"] * self.market.basis_points
        noise = cost.paths["noise"] * self.market.basis_points
        return total - noise + self.risk_aversion * (total - total.mean()) ** 2

    def _display(self) -> tuple[str, Lines]:
        def described(cost: Cost) -> str:
            return f"{cost.bps:.2f} bps, with a standard deviation of {cost.deviation_bps:.1f}"

        times = self.order.duration * np.array([0.1, 0.5, 0.9])
        done = self.order.executed(times) / abs(self.cost.shares)
        progress = [
            f"{share:.0%} by {show_duration(time)}" for share, time in zip(done, times, strict=True)
        ]
        own = mean_of(self._objective(self.cost))
        of_twap = mean_of(self._objective(self.twap))
        objective = f"{own:.2f} bps of cost plus risk aversion × variance; a TWAP has {of_twap:.2f}"
        frontier = [
            (
                f"  risk aversion {point.risk_aversion:g}",
                f"{point.cost.bps:.2f}",
                f"{point.cost.deviation_bps:.1f}",
            )
            for point in self.frontier
        ]
        lines = [
            ("range", f"{self.cost.range_bps:.1f} bps"),
            ("risk aversion", f"{self.risk_aversion:g} for each bps² of variance"),
            ("share traded", ", ".join(progress)),
            ("cost", described(self.cost)),
            ("cost of a TWAP", described(self.twap)),
            ("objective", objective),
            ("gain over a TWAP", f"{self.gain_bps:.3f} bps of that objective: {self._verdict}"),
            *table(["efficient frontier", "cost (bps)", "std. dev. (bps)"], frontier),
            *self.cost.notes,
        ]
        return f"Best schedule on {self.market.label}: {self.order}", lines


def plot_frontier(schedule: Schedule, ax: "Axes") -> "Axes":
    """Draw cost against risk in bps, by the impact law and in the book, with 95% bars.

    It draws `schedule`, the result of `qrjax.schedule`, on `ax`, and returns `ax`.
    """

    def mark(costs: list[Cost], colour: str, label: str) -> None:
        ax.errorbar(
            x=[cost.deviation_bps.value for cost in costs],
            y=[cost.bps.value for cost in costs],
            xerr=[Z_95 * cost.deviation_bps.stderr for cost in costs],
            yerr=[Z_95 * cost.bps.stderr for cost in costs],
            fmt="o",
            markersize=4,
            color=colour,
            label=label,
        )

    fees = schedule.twap.parts_bps["fees"].value  # which the law's figures leave out
    law_risks = [point.law_deviation_bps for point in schedule.frontier]
    law_costs = [point.law_cost_bps + fees for point in schedule.frontier]
    ax.plot(law_risks, law_costs, color=GREY, label="by the impact law")
    mark([point.cost for point in schedule.frontier], BLUE, "simulated")
    mark([schedule.cost], RED, "chosen")
    mark([schedule.twap], ORANGE, "TWAP")
    risk_label = "standard deviation of the cost (bps)"
    return finish(ax, "The efficient frontier", x=risk_label, y=COST_LABEL)


def _plot_progress(schedule: Schedule, ax: "Axes") -> None:
    unit = time_unit(schedule.order.duration)
    end = schedule.order.duration / unit.seconds
    for point in schedule.frontier:
        ax.plot(EVEN * end, 100 * plan_of(point.algorithm.weights), color=GREY, linewidth=0.7)
    chosen = 100 * plan_of(schedule.algorithm.weights)
    label = f"chosen, at risk aversion {schedule.risk_aversion:g}"
    ax.plot(EVEN * end, chosen, color=RED, linewidth=2, label=label)
    add_to_legend(ax, linewidth=0.7, label="the rest of the frontier")
    ax.plot([0, end], [0, 100], color=ORANGE, linestyle="--", label="TWAP")
    finish(ax, "The schedules", x=f"time ({unit.name})", y="done (%)")


@takes_options("venue", "until_stderr", *USUAL)
def schedule(
    market: Market | PathLike,
    shares: int,
    duration: Duration = "10min",
    risk_aversion: float = 0.0,
    paths: int = 1024,
    *,
    side: str = "buy",
    **options: Unpack[Options],
) -> Schedule:
    """Find the schedule of market orders with the least cost + `risk_aversion` · variance.

    A few TWAPs in the book measure the temporary impact beyond the impact law. L-BFGS then finds
    the schedule, and others along the frontier. All are run beside a TWAP on another seed. The fair
    price is drawn, also if the market follows a real day, since one day's prices hold no risk.

        best = qrjax.schedule(market, 60_000, "5min", risk_aversion=0.01)
        best.to_frame().to_csv("children.csv", index=False)

    Args:
        market: An anchored market, a model file or a preset's name.
        shares: The order's size, above zero.
        duration: How long it may take, in seconds or as in "10min".
        risk_aversion: The bps of cost that one bps² of variance is worth.
        paths: On how many paths each schedule is run in the book.
        side: "buy" or "sell".

    Returns:
        The schedule, its cost beside a TWAP's, and the frontier of cost against risk.
    """
    size = order_size("shares", shares)
    risk_aversion = arguments.not_negative("risk_aversion", risk_aversion)
    experiment = order_experiment(load(market).drawn(), paths, options).lasting(duration)
    market = experiment.market
    duration = experiment.duration
    twap = ParentOrder(TWAP(), arguments.direction(side) * size, duration)
    check_participation(market, size, duration)

    # The model is measured on other paths than those that judge its schedules.
    probing = replace(
        experiment,
        paths=min(experiment.paths, _MOST_PROBE_PATHS),
        seed=(experiment.seed + 1) % 2**32,
        until_stderr=None,
    )
    model = measure_model(probing, size, duration)
    aversions = sorted({risk_aversion, *_frontier_aversions(model, market)})
    schedules = [model.best(aversion * market.basis_points) for aversion in aversions]
    orders = [twap._replace(algorithm=Scheduled(weights)) for weights in schedules]
    twap_cost, *costs = price_orders([twap, *orders], experiment)

    frontier = {}
    for aversion, weights, cost in zip(aversions, schedules, costs, strict=True):
        law_cost, law_deviation = _cost_and_deviation_bps(model, weights, market)
        frontier[aversion] = FrontierPoint(
            risk_aversion=aversion,
            algorithm=Scheduled(weights),
            law_cost_bps=law_cost,
            law_deviation_bps=law_deviation,
            cost=cost,
        )
    return Schedule(
        market=market,
        risk_aversion=risk_aversion,
        order=frontier[risk_aversion].algorithm.order(market, twap.shares, duration),
        frontier=tuple(frontier.values()),
        twap=twap_cost,
    )


def _frontier_aversions(model: CostModel, market: Market) -> list[float]:
    """Choose risk aversions that span this order's frontier, rounded to two digits."""
    cost, deviation = _cost_and_deviation_bps(model, np.full(SLICES, 1 / SLICES), market)
    return [float(f"{multiple * cost / deviation**2:.2g}") for multiple in _FRONTIER]


def _cost_and_deviation_bps(
    model: CostModel, weights: Weights, market: Market
) -> tuple[float, float]:
    cost, variance = model.evaluate(weights)
    deviation = max(variance, 1e-12) ** 0.5
    return cost * market.basis_points, deviation * market.basis_points
