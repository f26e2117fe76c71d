"""Sum up scored orders, and tell whether a group of them differs from the rest by more than luck.

Means are weighted by value. Their errors come from the model's risk of each order, scaled to what
the orders show. Orders that were open together met the same moves, and the errors allow for that.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy import stats

from qrjax.execution.exposure import Exposures, Orders
from qrjax.experiment.estimates import Estimate

SIGNIFICANCE = 0.05
"""Among groups that are all alike, some group is singled out about this often."""

_PIECES = 8
_OWN_SHARE = 0.1
"""This share of an order's variance is its own, such as the luck of its fills."""
_CORRELATION = 0.3
"""The correlation of the returns of any two symbols."""
_PRIOR_ORDERS = 5
"""The model's risk counts as so many orders, beside those that show the real risk."""
_SYMBOLS_APART = 1e10
"""Each symbol's orders are put so many seconds later, for them to share no time with the others."""

Members = Bool[np.ndarray, " orders"]


class Contrast(NamedTuple):
    """A group's cost beyond what was expected, less that of all other orders, in bps."""

    difference: Estimate
    p_value: float
    """How often luck alone would give a difference so large, of either sign."""


class Scored:
    """The orders of a review that were scored, as the rows of its table."""

    def __init__(self, orders: pd.DataFrame, arrivals: Orders) -> None:
        """`arrivals` are in seconds on one clock."""
        self.orders = orders
        self._values = orders["value"].to_numpy()
        self._excess = (orders["slippage_bps"] - orders["expected_bps"]).to_numpy()
        self._deviations = np.maximum(orders["deviation_bps"].to_numpy(), 1e-3)

        # Each order is taken to have traded evenly.
        seconds = np.maximum(orders["duration_s"].to_numpy(), 1.0) / _PIECES
        pieces = np.arange(_PIECES)
        sides = np.where(orders["side"] == "buy", 1.0, -1.0)
        self._on_one_price = Exposures(
            order=np.repeat(np.arange(len(orders)), _PIECES),
            start=(arrivals[:, None] - arrivals.min() + np.outer(seconds, pieces)).ravel(),
            seconds=np.repeat(seconds, _PIECES),
            risk=np.outer(sides, _PIECES - 0.5 - pieces).ravel(),
        )
        symbols = np.repeat(pd.factorize(orders["symbol"])[0], _PIECES)
        apart = self._on_one_price.start + _SYMBOLS_APART * symbols
        self._by_symbol = self._on_one_price._replace(start=apart)

    @property
    def everyone(self) -> Members:
        return np.ones(len(self.orders), bool)

    def mean(self, column: str, members: Members) -> float:
        """Average a column over those of the `members` that have it."""
        figures = self.orders[column].to_numpy()
        known = members & ~np.isnan(figures)
        if not known.any():
            return np.nan
        return float(np.average(figures[known], weights=self._values[known]))

    def excess(self, members: Members) -> Estimate:
        """Estimate the members' slippage less what was expected. The error is the slippage's."""
        mean = float(self._weights(members) @ self._excess)
        return Estimate(mean, self._stderr(self._risks(members, around=0.0)))

    def contrast(self, members: Members) -> Contrast:
        """Compare the `members` with all other orders."""
        if members.all():
            return Contrast(Estimate(np.nan, np.nan), np.nan)
        # What all orders have in common, such as a model that is too cheap, is no luck.
        common = float(self._weights(self.everyone) @ self._excess)
        difference = float((self._weights(members) - self._weights(~members)) @ self._excess)
        stderr = self._stderr(self._risks(members, common) - self._risks(~members, common))
        freedom = min(members.sum(), (~members).sum()) + _PRIOR_ORDERS
        p_value = 2 * float(stats.t.sf(abs(difference) / stderr, freedom))
        return Contrast(Estimate(difference, stderr), p_value)

    def _weights(self, members: Members) -> Orders:
        return self._values * members / self._values[members].sum()

    def _risks(self, members: Members, around: float) -> Orders:
        """Give the standard deviation that each order adds to the members' mean."""
        surprises = (self._excess[members] - around) / self._deviations[members]
        variance = (surprises @ surprises + _PRIOR_ORDERS) / (len(surprises) + _PRIOR_ORDERS)
        return self._weights(members) * self._deviations * np.sqrt(variance)

    def _stderr(self, risks: Orders) -> float:
        shared = _CORRELATION * self._on_one_price.shared(risks)
        shared += (1 - _CORRELATION) * self._by_symbol.shared(risks)
        return float(np.sqrt(risks @ (_OWN_SHARE * risks + (1 - _OWN_SHARE) * shared)))
