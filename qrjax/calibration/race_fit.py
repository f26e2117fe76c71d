"""Fit the race model to a log of one's own filled and missed orders."""

from typing import Any

import numpy as np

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
    from sklearn.linear_model import LogisticRegression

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
    # The weak penalty only keeps the slopes finite when fills and misses do not overlap.
    model = LogisticRegression(C=100, tol=1e-8).fit((features - centre) / scale, won)
    slopes = model.coef_[0] / scale
    return LogisticRace(
        intercept=float(model.intercept_[0] - slopes @ centre),
        per_log_wait=float(slopes[0]),
        per_strength=float(slopes[1]),
        fractions=as_array(np.quantile(fraction[won], _QUANTILES, method="inverted_cdf")),
    )
