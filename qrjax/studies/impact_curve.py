"""The mean path of the mid price around a metaorder, and what is read off it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float64

from qrjax.engine.block import Batch
from qrjax.engine.driver import Precision, total
from qrjax.engine.job import Job, RunOptions, Summary
from qrjax.engine.path import Path, Setup
from qrjax.engine.record import TimeGrid
from qrjax.engine.step import World
from qrjax.market.market import Market
from qrjax.model.book import Int
from qrjax.model.clocks import Clock
from qrjax.model.time import Time
from qrjax.studies.metaorder import Metaorder
from qrjax.studies.statistics import Estimate
from qrjax.trading.children import ChildOrders

Times = Float64[np.ndarray, " times"]

_COST_STEP = 2.0**-12
"""A path's cost a share is rounded to this many ticks. Every sum over paths is then one of whole
numbers, exact in float64, and so the same however the paths are grouped."""


@dataclass(frozen=True, eq=False)
class ImpactCurve:
    """The mean change of the mid, in ticks, counted in the direction of the order."""

    order: Metaorder
    times: Times
    mean: Times
    covariance: Float64[np.ndarray, "times times"]
    """Of the mean."""
    cost: Estimate
    """Paid a share over the mid at the start, in ticks, the half spread included."""
    paths: int
    events: int
    seconds: float

    @property
    def stderr(self) -> Times:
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
        return self.peak.value > 3 * self.peak.stderr

    @property
    def changes_sign(self) -> bool:
        """Whether an order on one side moves the price the other way, beyond any noise."""
        enough = self.paths >= 30 and self.order.is_one_sided
        return enough and bool((self.mean < -4 * self.stderr).any())

    @property
    def _end(self) -> int:
        return int(np.abs(self.times - self.order.duration).argmin())

    def _error(self, gradient: Times) -> float:
        return float(np.sqrt(max(gradient @ self.covariance @ gradient, 0)))


def observation_times(order: Metaorder, observe: float) -> Times:
    """120 steps over the whole observation, and at least 20 over the execution."""
    during = np.linspace(0, order.duration, 21 if order.duration < observe / 6 else 2)
    return np.unique(np.round(np.concatenate([np.linspace(0, observe, 121), during]), 9))


def metaorder_setup(market: Market, order: Metaorder, times: Times, clock: str | Clock) -> Setup:
    agent = ChildOrders.of(order.times, order.shares)
    return Setup(
        market.parameters(clock), Time.of(times[-1]), agent, TimeGrid.at(times, _twice_mid)
    )


def measure_curve(
    market: Market,
    order: Metaorder,
    times: Times,
    paths: int,
    clock: str | Clock,
    seed: int,
    options: RunOptions,
    until_stderr: float | None = None,
) -> ImpactCurve:
    """Run the order on `paths` paths. Only sums over paths are kept."""
    label = "Metaorders with feedback" if market.has_feedback else "Metaorders without feedback"
    batch = Batch.of([metaorder_setup(market, order, times, clock)])
    precision = Precision.of(
        until_stderr, lambda summary: _curve(order, times, summary, 0).stderr.max()
    )
    summary, seconds = total(
        Job(label, batch, paths, seed, partial(_moments, order)), options, precision
    )
    return _curve(order, times, summary, seconds)


def _twice_mid(world: World, agent: Any) -> Int:
    return world.book.bid_price + world.book.ask_price


def _moments(order: Metaorder, paths: Path, lanes: range) -> Summary:
    first = np.asarray(paths.first_book.bid_price + paths.first_book.ask_price, np.int64)
    moves = order.side * (paths.record.values - first[:, None]) / 2
    cost = (paths.agent.paid.to_int() - order.shares.sum() * first / 2) / np.abs(order.shares).sum()
    sample = np.column_stack([moves, np.rint(cost / _COST_STEP) * _COST_STEP])
    return Summary(
        sums={
            "paths": len(sample),
            "events": np.sum(paths.counts, dtype=np.int64),
            "first": sample.sum(0),
            # Not `@`, whose idle BLAS threads would spin on the cores that the paths need.
            "second": np.einsum("pi,pj->ij", sample, sample),
        }
    )


def _curve(order: Metaorder, times: Times, summary: Summary, seconds: float) -> ImpactCurve:
    sums, n = summary.sums, int(summary.sums["paths"])
    mean = sums["first"] / n
    covariance = (sums["second"] / n - np.outer(mean, mean)) / (n - 1 or np.nan)
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0))
    cost = Estimate(float(mean[-1]), float(np.sqrt(covariance[-1, -1])))
    return ImpactCurve(
        order, times, mean[:-1], covariance[:-1, :-1], cost, n, int(sums["events"]), seconds
    )
