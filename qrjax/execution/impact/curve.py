"""The mean path of the mid price around a metaorder, and what is read off it."""

import dataclasses
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float64

from qrjax._host.inputs.arguments import MAX_SECONDS
from qrjax._host.json_values import Fields, json_object
from qrjax.engine.record import TimeGrid
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.engine.step import World
from qrjax.execution.impact.children import ChildOrders
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.experiment.control_variates import (
    FairControl,
    controlled_moments,
    mean_and_covariance,
    moments,
)
from qrjax.experiment.estimates import Estimate, with_stderr
from qrjax.experiment.experiment import Experiment, Means
from qrjax.market.market import Market
from qrjax.model.influences.impact_law import ImpactLaw
from qrjax.model.numerics import Int
from qrjax.model.numerics.pytree import padded

Times = Float64[np.ndarray, " times"]

_COST_STEP, _CONTROL_STEP = 2.0**-12, 2.0**-8
"""A path's cost a share and its controls are rounded to so many ticks. Every sum over paths is then
one of whole numbers, exact in float64, and so the same however the paths are grouped."""


@dataclass(frozen=True, eq=False)
class ImpactCurve:
    """The mean change of the mid, in ticks, counted in the direction of the order."""

    order: Metaorder
    """The metaorder that was executed."""
    times: Times
    """In seconds from its start."""
    mean: Times
    """At each time."""
    covariance: Float64[np.ndarray, "times times"]
    """Of the mean."""
    cost: Estimate
    """Paid a share over the mid at the start, in ticks, the half spread included."""
    paths: int
    """How many were run."""
    events: int
    """On all of them."""
    seconds: float
    """Wall time, without compilation."""
    cost_deviation: float = np.nan
    """The standard deviation of one path's cost, in ticks a share: the order's risk."""

    @property
    def stderr(self) -> Times:
        """Of the mean at each time, in ticks."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def peak(self) -> Estimate:
        """The impact when execution ends. The largest value would be biased upward by noise."""
        return Estimate(float(self.mean[self._end]), float(self.stderr[self._end]))

    @property
    def left(self) -> Estimate:
        """The share of the peak that is left at the last time; NaN if the peak is not clear."""
        if not self.has_clear_peak:
            return Estimate(np.nan, np.nan)
        share = self.mean[-1] / self.peak.value
        gradient = np.zeros(len(self.times))
        gradient[-1] += 1 / self.peak.value
        gradient[self._end] -= share / self.peak.value
        return Estimate(float(share), self._error(gradient))

    @property
    def exponent(self) -> Estimate:
        """γ in impact = a · (executed volume)^γ during execution, by least squares.

        The fit is made in ticks, since logs would let the noisy first points decide it. It is NaN
        if the peak is not clear of the noise, or the order has no single side.
        """
        from scipy.optimize import minimize_scalar

        volume = self.order.executed(self.times) / np.abs(self.order.shares).sum()
        used = (volume > 0) & (np.arange(len(volume)) <= self._end)
        if not (self.has_clear_peak and self.order.is_one_sided and len(set(volume[used])) > 2):
            return Estimate(np.nan, np.nan)
        x, y = volume[used], self.mean[used]

        def scale(exponent: float) -> float:
            return float(x**exponent @ y / np.sum(x ** (2 * exponent)))

        best = minimize_scalar(lambda g: np.sum((scale(g) * x**g - y) ** 2), bounds=(-1, 4)).x
        gradient = np.zeros(len(self.times))
        jacobian = np.column_stack([x**best, scale(best) * x**best * np.log(x)])
        gradient[used] = np.linalg.pinv(jacobian)[1]
        return Estimate(float(best), self._error(gradient))

    @property
    def has_clear_peak(self) -> bool:
        """Whether the peak is over three standard errors above zero."""
        return self.peak.value > 3 * self.peak.stderr

    @property
    def changes_sign(self) -> bool:
        """Whether an order on one side moves the price the other way, beyond any noise."""
        enough = self.paths >= 30 and self.order.is_one_sided
        return enough and bool((self.mean < -4 * self.stderr).any())

    def to_dict(self) -> Fields:
        """Give the curve and its figures as plain values, for JSON."""
        fields = {
            "time_s": self.times,
            "impact_ticks": self.mean,
            "stderr_ticks": self.stderr,
            **with_stderr(peak_ticks=self.peak, share_left=self.left, exponent=self.exponent),
            **with_stderr(cost_ticks=self.cost),
            "cost_deviation_ticks": self.cost_deviation,
            "paths": self.paths,
            "events": self.events,
            "seconds": self.seconds,
        }
        return json_object(fields)

    @property
    def _end(self) -> int:
        return end_of_execution(self.order, self.times)

    def _error(self, gradient: Times) -> float:
        return float(np.sqrt(max(gradient @ self.covariance @ gradient, 0)))


_law_curve = jax.jit(ImpactLaw.curve)


def observation_times(order: Metaorder, observe: float) -> Times:
    """120 steps over the whole observation, and at least 20 over the execution."""
    during = np.linspace(0, order.duration, 21 if order.duration < observe / 6 else 2)
    return np.unique(np.round(np.concatenate([np.linspace(0, observe, 121), during]), 9))


def end_of_execution(order: Metaorder, times: Times) -> int:
    """The index of the time at which the order's peak is read."""
    return int(np.abs(times - order.duration).argmin())


def law_curve(market: Market, order: Metaorder, times: Times, y: float | None = None) -> Times:
    """The impact that an anchored market's law gives, counted in the direction of the order."""
    when, at = (padded(x.round(9), MAX_SECONDS) for x in (order.times, times))
    shares = padded(order.side * order.shares, 0)
    law = market.law if y is None else market.law._replace(y=y)
    with jax.enable_x64(True):  # float32 cannot tell a time from the nanosecond after it
        return np.asarray(_law_curve(law, when, shares, at, market.time_of_day))[: len(times)]


def measure_curve(experiment: Experiment, order: Metaorder, times: Times) -> ImpactCurve:
    """Run the order on the experiment's paths. Only sums over paths are kept."""
    market = experiment.market
    label = "Metaorders" if market.anchor else f"Metaorders {feedback_label(market)}"
    children = ChildOrders.of(order.times, order.shares)
    grid = TimeGrid.at(times, _prices)
    setup = dataclasses.replace(experiment, duration=times[-1]).setup(children, grid)
    summarise = partial(_moments, order, FairControl.of(market))

    @cache
    def without_order(paths: int) -> ImpactCurve:
        idle = setup._replace(agent=ChildOrders.of([], []))
        totals = dataclasses.replace(experiment, paths=paths).run(label, idle, summarise)
        return _curve(order, times, totals.summary, totals.seconds)

    def curve_of(summary: Summary, seconds: float = 0.0) -> ImpactCurve:
        curve = _curve(order, times, summary, seconds)
        if not market.day:
            return curve
        # The day moves the price whoever trades, so the same paths are run without the order.
        alone = without_order(curve.paths)
        return dataclasses.replace(
            curve, mean=curve.mean - alone.mean, covariance=curve.covariance + alone.covariance
        )

    def peak_with_largest_error(summary: Summary) -> list[Estimate]:
        curve = curve_of(summary)
        return [Estimate(curve.peak.value, curve.stderr.max())]

    totals = experiment.run(label, setup, summarise, means=Means("ticks", peak_with_largest_error))
    return curve_of(totals.summary, totals.seconds)


def feedback_label(market: Market) -> str:
    return "with feedback" if market.has_feedback else "without feedback"


def _prices(world: World, agent: Any) -> tuple[Int, Int | None]:
    """Twice the mid, and the level of the fair price's walk."""
    walk = world.influences.get("fair_price")
    return world.book.bid_price + world.book.ask_price, walk and walk.level


def _moments(order: Metaorder, fair: FairControl | None, paths: Path, lanes: range) -> Summary:
    twice_mids, levels = paths.record.values
    first = np.asarray(paths.first_book.bid_price + paths.first_book.ask_price, np.int64)
    net, gross = order.shares.sum(), np.abs(order.shares).sum()
    moves = order.side * (twice_mids - first[:, None]) / 2
    cost = (paths.agent.paid.to_int() - net * first / 2) / gross
    sample = np.column_stack([moves, np.rint(cost / _COST_STEP) * _COST_STEP])
    events = {"events": np.sum(paths.counts, dtype=np.int64)}
    if fair is None:
        return Summary(moments(sample) | events)

    # The same figures, had the order met the fair price and not the book.
    walk = paths.world.influences["fair_price"]
    unit, offset = fair.unit, fair.offset(walk)
    moves = order.side * (unit * levels + offset[:, None])
    cost = (unit * walk.paid.to_int() + net * offset) / gross
    controls = np.rint(np.column_stack([moves, cost]) / _CONTROL_STEP) * _CONTROL_STEP
    return Summary(controlled_moments(sample, controls, lanes.start) | events)


def _curve(order: Metaorder, times: Times, summary: Summary, seconds: float) -> ImpactCurve:
    paths, events = (int(summary.sums[name]) for name in ("paths", "events"))
    mean, covariance = mean_and_covariance(summary.sums)
    cost = Estimate(float(mean[-1]), float(np.sqrt(covariance[-1, -1])))
    risk = float(np.sqrt(paths * mean_and_covariance(summary.sums, control=False)[1][-1, -1]))
    return ImpactCurve(
        order, times, mean[:-1], covariance[:-1, :-1], cost, paths, events, seconds, risk
    )
