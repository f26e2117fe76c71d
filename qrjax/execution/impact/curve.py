"""The mean path of the mid price around a metaorder, and what is read off it."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float64, PyTree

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

# A path's cost a share and its controls are rounded to so many ticks. Every sum over paths is then
# one of whole numbers, exact in float64, and so the same however the paths are grouped.
_COST_STEP = 2.0**-12
_CONTROL_STEP = 2.0**-8

_UNKNOWN = Estimate(np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class ImpactCurve:
    """The mean change of the mid, in ticks, counted in the direction of the order."""

    order: Metaorder
    """The metaorder that was executed."""
    times: Times
    """The times at which the mid was read, in seconds from the order's start."""
    mean: Times
    """The mean change at each time."""
    covariance: Float64[np.ndarray, "times times"]
    """The covariance of those means."""
    cost: Estimate
    """What a share paid over the mid at the start, in ticks, the half spread included."""
    paths: int
    """How many paths were run."""
    events: int
    """The number of market events on all paths together."""
    seconds: float
    """The wall time of the run, without compilation."""
    cost_deviation: float = np.nan
    """The standard deviation of one path's cost, in ticks a share: the order's risk."""

    @property
    def stderr(self) -> Times:
        """The standard error of the mean at each time, in ticks."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def peak(self) -> Estimate:
        """The impact when execution ends. The largest value would be biased upward by noise."""
        return Estimate(float(self.mean[self._end]), float(self.stderr[self._end]))

    @property
    def left(self) -> Estimate:
        """The share of the peak that is left at the last time; NaN if the peak is not clear."""
        if not self.has_clear_peak:
            return _UNKNOWN
        share = self.mean[-1] / self.peak.value
        gradient = np.zeros(len(self.times))
        gradient[-1] += 1 / self.peak.value
        gradient[self._end] -= share / self.peak.value
        return Estimate(float(share), self._delta_stderr(gradient))

    @property
    def exponent(self) -> Estimate:
        """γ in impact = a · (executed volume)^γ during execution, by least squares.

        The fit is made in ticks, since logs would let the noisy first points decide it. It is NaN
        if the peak is not clear of the noise, or the order has no single side.
        """
        from scipy.optimize import minimize_scalar

        executed = self.order.executed(self.times) / self.order.gross_shares
        used = (executed > 0) & (np.arange(len(executed)) <= self._end)
        volume = executed[used]
        impact = self.mean[used]
        if not (self.has_clear_peak and self.order.is_one_sided and len(set(volume)) > 2):
            return _UNKNOWN

        def best_scale(exponent: float) -> float:
            return float(volume**exponent @ impact / np.sum(volume ** (2 * exponent)))

        def squared_error(exponent: float) -> float:
            return np.sum((best_scale(exponent) * volume**exponent - impact) ** 2)

        exponent = minimize_scalar(squared_error, bounds=(-1, 4)).x
        by_scale = volume**exponent
        by_exponent = best_scale(exponent) * volume**exponent * np.log(volume)
        # The second row of the Jacobian's pseudo-inverse tells how the exponent moves with a mean.
        gradient = np.zeros(len(self.times))
        gradient[used] = np.linalg.pinv(np.column_stack([by_scale, by_exponent]))[1]
        return Estimate(float(exponent), self._delta_stderr(gradient))

    @property
    def has_clear_peak(self) -> bool:
        """Whether the peak is over three standard errors above zero."""
        return self.peak.value > 3 * self.peak.stderr

    @property
    def changes_sign(self) -> bool:
        """Whether an order on one side moves the price the other way, beyond any noise."""
        if self.paths < 30 or not self.order.is_one_sided:
            return False
        return bool((self.mean < -4 * self.stderr).any())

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

    def _delta_stderr(self, gradient: Times) -> float:
        """Give the standard error of a function of the means, from its gradient in them."""
        return float(np.sqrt(max(gradient @ self.covariance @ gradient, 0)))


_law_curve = jax.jit(ImpactLaw.curve)


def observation_times(order: Metaorder, observe: float) -> Times:
    """Choose 120 steps over the whole observation, and at least 20 over the execution."""
    throughout = np.linspace(0, observe, 121)
    during = np.linspace(0, order.duration, 21 if order.duration < observe / 6 else 2)
    return np.unique(np.round(np.concatenate([throughout, during]), 9))


def end_of_execution(order: Metaorder, times: Times) -> int:
    """Find the index of the time at which the order's peak is read."""
    return int(np.abs(times - order.duration).argmin())


def law_curve(market: Market, order: Metaorder, times: Times, y: float | None = None) -> Times:
    """Compute the impact of an anchored market's law, in the direction of the order."""
    child_times = padded(order.times.round(9), MAX_SECONDS)
    child_shares = padded(order.side * order.shares, 0)
    read_at = padded(times.round(9), MAX_SECONDS)
    law = market.law if y is None else market.law._replace(y=y)
    with jax.enable_x64(True):  # float32 cannot tell a time from the nanosecond after it
        curve = _law_curve(law, child_times, child_shares, read_at, market.time_of_day)
    return np.asarray(curve)[: len(times)]


def measure_curve(experiment: Experiment, order: Metaorder, times: Times) -> ImpactCurve:
    """Run the order on the experiment's paths. Only sums over paths are kept."""
    market = experiment.market
    label = "Metaorders" if market.anchor else f"Metaorders {feedback_label(market)}"
    children = ChildOrders.of(order.times, order.shares)
    grid = TimeGrid.at(times, _prices)
    setup = replace(experiment, duration=times[-1]).setup(children, grid)
    summarise = partial(_summarise, order=order, fair=FairControl.of(market))

    @cache
    def without_order(paths: int) -> ImpactCurve:
        idle = setup._replace(agent=ChildOrders.of([], []))
        totals = replace(experiment, paths=paths).run(label, idle, summarise)
        return _curve_from_sums(order, times, totals.summary, totals.seconds)

    def curve_of(summary: Summary, seconds: float = 0.0) -> ImpactCurve:
        curve = _curve_from_sums(order, times, summary, seconds)
        if not market.day:
            return curve
        # The day moves the price whoever trades, so the same paths are run without the order.
        alone = without_order(curve.paths)
        return replace(
            curve, mean=curve.mean - alone.mean, covariance=curve.covariance + alone.covariance
        )

    def peak_with_largest_error(summary: Summary) -> list[Estimate]:
        curve = curve_of(summary)
        return [Estimate(curve.peak.value, curve.stderr.max())]

    totals = experiment.run(label, setup, summarise, means=Means("ticks", peak_with_largest_error))
    return curve_of(totals.summary, totals.seconds)


def feedback_label(market: Market) -> str:
    return "with feedback" if market.has_feedback else "without feedback"


class _Prices(NamedTuple):
    twice_mid: Int
    fair_level: Int | None
    """The level of the fair price's walk, if the market has one."""


def _prices(world: World, agent: PyTree) -> _Prices:
    walk = world.influences.get("fair_price")
    twice_mid = world.book.bid_price + world.book.ask_price
    return _Prices(twice_mid, fair_level=None if walk is None else walk.level)


def _summarise(paths: Path, lanes: range, *, order: Metaorder, fair: FairControl | None) -> Summary:
    """Sum up a block of paths. A path's columns are its move at each time, and then its cost."""
    prices = paths.record.values
    twice_arrival = np.asarray(paths.first_book.bid_price + paths.first_book.ask_price, np.int64)
    net_shares = order.shares.sum()
    moves = order.side * (prices.twice_mid - twice_arrival[:, None]) / 2
    cost = (paths.agent.paid.to_int() - net_shares * twice_arrival / 2) / order.gross_shares
    sample = np.column_stack([moves, _rounded(cost, _COST_STEP)])
    events = {"events": np.sum(paths.counts, dtype=np.int64)}
    if fair is None:
        return Summary(moments(sample) | events)

    # The controls are the same figures, had the order met the fair price and not the book.
    walk = paths.world.influences["fair_price"]
    offset = fair.offset(walk)
    fair_moves = order.side * (fair.unit * prices.fair_level + offset[:, None])
    fair_cost = (fair.unit * walk.paid.to_int() + net_shares * offset) / order.gross_shares
    controls = _rounded(np.column_stack([fair_moves, fair_cost]), _CONTROL_STEP)
    return Summary(controlled_moments(sample, controls, lanes.start) | events)


def _rounded(values: np.ndarray, step: float) -> np.ndarray:
    return np.rint(values / step) * step


def _curve_from_sums(
    order: Metaorder, times: Times, summary: Summary, seconds: float
) -> ImpactCurve:
    paths = int(summary.sums["paths"])
    mean, covariance = mean_and_covariance(summary.sums)
    # The fair price's moves are noise to a mean, but they are a part of the order's risk.
    _, raw_covariance = mean_and_covariance(summary.sums, control=False)
    return ImpactCurve(
        order=order,
        times=times,
        mean=mean[:-1],
        covariance=covariance[:-1, :-1],
        cost=Estimate(float(mean[-1]), float(np.sqrt(covariance[-1, -1]))),
        paths=paths,
        events=int(summary.sums["events"]),
        seconds=seconds,
        cost_deviation=float(np.sqrt(paths * raw_covariance[-1, -1])),
    )
