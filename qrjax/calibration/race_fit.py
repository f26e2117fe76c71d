"""Fit the race model to a log of one's own filled and missed orders."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from qrjax._host.user_tables import read_columns
from qrjax.errors import QrjaxError
from qrjax.model.pytree import as_array
from qrjax.trading.races import LogisticRace

FEWEST_OF_EACH = 10
_QUANTILES = (np.arange(256) + 0.5) / 256


def fit_race(orders: Any) -> LogisticRace:
    """Fit a `LogisticRace` by logistic regression.

    Args:
        orders: A csv file or a frame with a row for each order that was in a race: `wait_s`, from
            your decision to the next event on the feed; `filled`, in shares if there is a column
            `shares` of order sizes and else as a share from 0 to 1; and optionally `strength`.
    """
    table = read_columns(orders, ["wait_s", "filled"], ["shares", "strength"])
    sizes = np.abs(table.get("shares", np.ones(1)))
    if (table["wait_s"] < 0).any() or not sizes.all() or (np.abs(table["filled"]) > sizes).any():
        raise QrjaxError(
            "Waits cannot be negative, nor an order be empty or filled beyond its size. If "
            "`filled` is in shares, add the orders' sizes as a column `shares`."
        )
    fraction = np.abs(table["filled"]) / sizes
    won = fraction > 0
    if min(won.sum(), (~won).sum()) < FEWEST_OF_EACH:
        raise QrjaxError(
            f"Too few orders: {won.sum()} filled and {(~won).sum()} missed. The fit needs at least "
            f"{FEWEST_OF_EACH} of each."
        )
    log_wait = np.log10(np.maximum(table["wait_s"] * 1e9, 1))
    features = np.column_stack([log_wait, table.get("strength", np.zeros_like(log_wait))])
    centre, scale = features.mean(0), np.where(np.ptp(features, 0) > 0, features.std(0), 1)
    weights = _logistic_regression((features - centre) / scale, won)
    slopes = weights[1:] / scale
    return LogisticRace(
        intercept=float(weights[0] - slopes @ centre),
        per_log_wait=float(slopes[0]),
        per_strength=float(slopes[1]),
        fractions=as_array(np.quantile(fraction[won], _QUANTILES, method="inverted_cdf")),
    )


def _logistic_regression(
    features: Float[np.ndarray, "orders 2"], won: Bool[np.ndarray, " orders"]
) -> Float[np.ndarray, " 3"]:
    """The intercept and slopes. A weak penalty keeps them finite if fills and misses separate."""
    from scipy.optimize import minimize
    from scipy.special import expit

    design, penalty = np.column_stack([np.ones(len(won)), features]), np.array([0, 0.01, 0.01])

    def loss_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits = design @ weights
        loss = np.logaddexp(0, logits).sum() - logits @ won + penalty @ weights**2 / 2
        return loss, (expit(logits) - won) @ design + penalty * weights

    return minimize(loss_and_gradient, np.zeros(3), jac=True).x
