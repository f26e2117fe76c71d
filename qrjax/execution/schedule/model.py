"""A differentiable stand-in for the book: the impact law, temporary impact and the price's risk."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float64

from qrjax.execution.algorithms import TWAP
from qrjax.execution.cost.orders import ParentOrder
from qrjax.execution.cost.pricing import price_orders
from qrjax.execution.working.strategies import SLICES
from qrjax.experiment.experiment import Experiment
from qrjax.market.session import Session
from qrjax.model.influences.impact_law import HOUR, ImpactLaw
from qrjax.model.influences.time_of_day import TimeOfDay

Weights = Float64[np.ndarray, " slices"]
"""The share of the order that trades in each equal part of its duration."""


class _Probe(NamedTuple):
    """A TWAP that measures the book, given by its shares of the order's size and duration."""

    size: float
    duration: float


_PROBES = (
    _Probe(size=1, duration=1),
    _Probe(size=1, duration=1 / 3),
    _Probe(size=1, duration=1 / 10),
    _Probe(size=1, duration=1 / 30),
    _Probe(size=1 / 3, duration=1),
    _Probe(size=1 / 3, duration=1 / 10),
)
_HALF_TICK = 0.5
_LEAST_TEMPORARY_IMPACT = 0.002
"""A share of a TWAP's cost. Without any, the best schedule would begin and end in a block."""


class CostAndVariance(NamedTuple):
    """The mean of a schedule's cost in ticks a share, and its variance."""

    cost: float
    variance: float


class CostModel(NamedTuple):
    """What an order of `shares` over `duration` seconds costs on any schedule, in ticks a share."""

    law: ImpactLaw
    temporary_impact: float
    """η: the ticks that the book adds for each share a second."""
    spread: float
    """The ticks that a share pays at any pace."""
    shares: float
    duration: float
    time_of_day: TimeOfDay | None = None
    volumes: Float64[np.ndarray, " slices"] | float = 1.0
    """The market's volume in each part of the duration, over the day's mean."""
    variances: Float64[np.ndarray, " slices"] | float = 1.0
    """The price's variance in each part of the duration, over the day's mean."""

    def cost(self, weights: Float[Array, " slices"]) -> Float[Array, ""]:
        step = self.duration / len(weights)
        times = step * (jnp.arange(len(weights), dtype=float) + 0.5)
        by_law = self.law.cost(times, self.shares * weights, self.time_of_day) / self.shares
        concentration = jnp.sum(weights**2 / self.volumes)
        temporary = self.temporary_impact * self.shares / step * concentration
        return self.spread + by_law + temporary

    def variance(self, weights: Float[Array, " slices"]) -> Float[Array, ""]:
        """Compute ∫ σ² (what is left)² dt, where what is left falls evenly within each part."""
        left_after = 1 - jnp.cumsum(weights)
        mean_squares = left_after**2 + left_after * weights + weights**2 / 3
        price_variance = self.law.volatility**2 * self.duration / HOUR
        return price_variance * (mean_squares * self.variances).mean()

    def evaluate(self, weights: Weights) -> CostAndVariance:
        """Evaluate a schedule through the search's objective, so that nothing more is compiled."""
        roots = np.sqrt(weights)
        with jax.enable_x64(True):
            model = self._in_float64()
            cost, _ = _objective_and_gradient(roots, model, 0.0)
            cost_and_variance, _ = _objective_and_gradient(roots, model, 1.0)
        return CostAndVariance(float(cost), variance=float(cost_and_variance) - float(cost))

    def best(self, risk_aversion: float) -> Weights:
        """Find the weights with the least cost + `risk_aversion` · variance."""
        from scipy.optimize import minimize

        even = np.ones(SLICES)
        with jax.enable_x64(True):
            model = self._in_float64()
            of_twap, _ = _objective_and_gradient(even, model, risk_aversion)
            scale = SLICES / float(of_twap)  # so that one tolerance suits every order

            def loss(roots: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = _objective_and_gradient(roots, model, risk_aversion)
                return scale * float(value), scale * np.asarray(gradient)

            options = {"ftol": 1e-13, "gtol": 1e-6, "maxiter": 150}
            roots = minimize(loss, even, jac=True, method="L-BFGS-B", options=options).x
        return roots**2 / np.sum(roots**2)

    def _in_float64(self) -> "CostModel":
        numbers = jax.tree.map(np.float64, self._replace(time_of_day=None))
        return numbers._replace(time_of_day=self.time_of_day)


@jax.jit
@jax.value_and_grad
def _objective_and_gradient(
    roots: Float[Array, " slices"], model: CostModel, risk_aversion: float
) -> Float[Array, ""]:
    # Any roots give weights that add up to 1 and never trade back, so the search needs no bounds.
    weights = roots**2 / jnp.sum(roots**2)
    return model.cost(weights) + risk_aversion * model.variance(weights)


def measure_model(experiment: Experiment, shares: int, duration: float) -> CostModel:
    """Fit the spread and the temporary impact to a few TWAPs in the book.

    They run at an average moment. At any other, temporary impact is taken to fall as volume rises.
    """
    from scipy.optimize import nnls

    market = experiment.market.drawn()
    average = market.at_time("average")
    orders = [
        ParentOrder(TWAP(), max(round(probe.size * shares), 1), probe.duration * duration)
        for probe in _PROBES
    ]
    priced = price_orders(orders, replace(experiment, market=average))
    costs = np.array([cost.ticks.value - cost.paths["fees"].mean() for cost in priced])
    sizes = np.array([order.shares for order in orders], float)
    durations = np.array([order.duration for order in orders])

    by_law = np.asarray(jax.jit(ImpactLaw.steady_cost)(average.law, sizes, durations))
    design = np.column_stack([np.ones(len(orders)), sizes / durations])
    precision = 1 / np.maximum(costs, _HALF_TICK)  # errors count in proportion to the cost
    coefficients, _ = nnls(design * precision[:, None], (costs - by_law) * precision)
    spread, temporary_impact = coefficients
    least = _LEAST_TEMPORARY_IMPACT * max(costs[0], _HALF_TICK) * duration / shares

    session = market.session or Session()
    return CostModel(
        law=average.law,
        temporary_impact=max(temporary_impact, least),
        spread=spread,
        shares=shares,
        duration=duration,
        time_of_day=market.time_of_day,
        volumes=session.means(session.volume, duration, SLICES),
        variances=session.means(np.square(session.volatility), duration, SLICES),
    )
