"""A differentiable stand-in for the book: an impact law, a price of haste, and the price's risk."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float64

from qrjax.execution.algorithms import TWAP
from qrjax.execution.cost.orders import ParentOrder
from qrjax.execution.cost.pricing import worked
from qrjax.execution.working.strategies import SLICES
from qrjax.experiment.experiment import Experiment
from qrjax.market.session import Session
from qrjax.model.influences.impact_law import HOUR, ImpactLaw
from qrjax.model.influences.time_of_day import TimeOfDay

Weights = Float[Array, " slices"]
"""The share of the order in each equal part of its duration."""

_PROBES = ((1, 1), (1, 1 / 3), (1, 1 / 10), (1, 1 / 30), (1 / 3, 1), (1 / 3, 1 / 10))
"""TWAPs that measure the book: each one's share of the order, and of its duration."""
_LEAST_HASTE = 0.002
"""As a share of a TWAP's cost. Without any, the best schedule would begin and end with a block."""


class CostModel(NamedTuple):
    """For an order of `shares` over `duration` seconds. Costs are in ticks a share."""

    law: ImpactLaw
    haste: Any
    """η: what the book adds for each share a second."""
    spread: Any
    shares: Any
    duration: Any
    time_of_day: TimeOfDay | None = None
    volumes: Any = 1.0
    variances: Any = 1.0
    """Both are in each part of the duration, over the day's mean."""

    def cost(self, weights: Weights) -> Float[Array, ""]:
        step = self.duration / len(weights)
        times = step * (jnp.arange(len(weights), dtype=float) + 0.5)
        impact = self.law.cost(times, self.shares * weights, self.time_of_day) / self.shares
        return (
            self.spread
            + impact
            + self.haste * self.shares / step * jnp.sum(weights**2 / self.volumes)
        )

    def variance(self, weights: Weights) -> Float[Array, ""]:
        """∫ σ² (what is left)² dt, with what is left falling evenly within each part."""
        after = 1 - jnp.cumsum(weights)
        squares = after**2 + after * weights + weights**2 / 3
        return self.law.volatility**2 * self.duration / HOUR * (squares * self.variances).mean()

    def figures(self, weights: Float64[np.ndarray, " slices"]) -> tuple[float, float]:
        """The cost and the variance."""
        with jax.enable_x64(True):
            model, roots = self._in_float64(), np.sqrt(weights)
            cost, both = (float(_objective(roots, model, x)[0]) for x in (0.0, 1.0))
        return cost, both - cost

    def best(self, risk_aversion: float) -> Float64[np.ndarray, " slices"]:
        """The weights with the least cost + `risk_aversion` · variance. It never trades back."""
        from scipy.optimize import minimize

        with jax.enable_x64(True):
            model, even = self._in_float64(), np.ones(SLICES)
            scale = SLICES / float(_objective(even, model, risk_aversion)[0])

            def loss(roots: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = _objective(roots, model, risk_aversion)
                return scale * float(value), scale * np.asarray(gradient)

            options = {"ftol": 1e-13, "gtol": 1e-6, "maxiter": 150}
            roots = minimize(loss, even, jac=True, method="L-BFGS-B", options=options).x
        return roots**2 / np.sum(roots**2)

    def _in_float64(self) -> "CostModel":
        figures = jax.tree.map(np.float64, self._replace(time_of_day=None))
        return figures._replace(time_of_day=self.time_of_day)


@jax.jit
@jax.value_and_grad
def _objective(roots: Weights, model: CostModel, risk_aversion: float) -> Float[Array, ""]:
    weights = roots**2 / jnp.sum(roots**2)
    return model.cost(weights) + risk_aversion * model.variance(weights)


def measured_model(experiment: Experiment, shares: int, duration: float) -> CostModel:
    """Fit it to a few TWAPs in the book.

    They run at an average moment. At any other, haste is taken to cost less as more trades.
    """
    timed = experiment.market.drawn()
    market, day = timed.at_time("average"), timed.session or Session()
    orders = [ParentOrder(TWAP(), max(round(q * shares), 1), t * duration) for q, t in _PROBES]
    probes = worked(orders, replace(experiment, market=market))
    sizes, durations = np.array([(x.shares, x.duration) for x in orders]).T
    costs = np.array([x.ticks.value - x.paths["fees"].mean() for x in probes])
    design = np.column_stack([np.ones(len(orders)), sizes / durations])

    beyond_law = costs - np.asarray(jax.jit(ImpactLaw.steady_cost)(market.law, sizes, durations))
    weights = 1 / np.maximum(costs, 0.5)  # errors count in proportion to the cost
    from scipy.optimize import nnls  # here, since it takes half a second to import

    (spread, haste), _ = nnls(design * weights[:, None], beyond_law * weights)
    least = _LEAST_HASTE * max(costs[0], 0.5) * duration / shares
    shapes = (day.means(x, duration, SLICES) for x in (day.volume, np.square(day.volatility)))
    return CostModel(
        market.law, max(haste, least), spread, shares, duration, timed.time_of_day, *shapes
    )
