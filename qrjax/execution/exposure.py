"""How far the costs of orders share their risk, by when each still has shares to trade.

An order's cost gains its remaining shares times each move of the price. So on one price, the
covariance of two costs is the integral over time of the product of their *exposures*.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int64

Pieces = Float64[np.ndarray, " pieces"]
Orders = Float64[np.ndarray, " orders"]


class Exposures(NamedTuple):
    """Pieces of time on one clock, over each of which one order's exposure is constant."""

    order: Int64[np.ndarray, " pieces"]
    """The number of the order, from 0 on."""
    start: Pieces
    seconds: Pieces
    risk: Pieces
    """The signed shares that are left, times the volatility. Each order may have its own unit."""

    def shared(self, deviations: Orders) -> Orders:
        """Give Σ_j ρ_ij σ_j for each order i, where ρ is their correlation on one price.

        The variance of the total is the product of this with the `deviations` σ.
        """
        count = len(deviations)
        lengths = np.sqrt(np.bincount(self.order, self.risk**2 * self.seconds, count))
        unit_risk = self.risk / np.where(lengths > 0, lengths, 1)[self.order]

        # The exposure of all orders together is a step function, which is integrated once.
        end = self.start + self.seconds
        times, place = np.unique(np.append(self.start, end), return_inverse=True)
        steps = unit_risk * deviations[self.order]
        together = np.cumsum(np.bincount(place, np.append(steps, -steps)))
        integral = np.append(0, np.cumsum(together[:-1] * np.diff(times)))
        at_start, at_end = integral[place].reshape(2, -1)
        shared = np.bincount(self.order, unit_risk * (at_end - at_start), count)
        return np.where(lengths > 0, shared, deviations)
