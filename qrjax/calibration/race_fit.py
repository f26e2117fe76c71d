"""Fit the race model to a log of one's own filled and missed orders."""

import re
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from qrjax._host.inputs.arguments import show_duration
from qrjax.data.user_tables.columns import (
    DURATION,
    ORDER_ID,
    PERCENT_UNITS,
    QUANTITY,
    RATIO,
    SHARES,
    SYMBOL,
    VENUE,
    Column,
    Content,
    TableKind,
)
from qrjax.data.user_tables.small_tables import SmallTable, Values
from qrjax.errors import QrjaxError, warn
from qrjax.model.numerics.pytree import as_array
from qrjax.trading.races import LogisticRace

FEWEST_OF_EACH = 10
_QUANTILES = (np.arange(256) + 0.5) / 256
_WAIT = Column("wait_s", "wait wait_time", DURATION)
_OUTCOMES = {"true": 1, "yes": 1, "y": 1, "false": 0, "no": 0, "n": 0}
_FILLED = Column(
    "filled",
    "filled filled_qty fill",
    Content("a number", {**QUANTITY.units, **PERCENT_UNITS}),
    _OUTCOMES,
)
_STRENGTH = Column("strength", "strength", RATIO)
_RACE_LOG = TableKind(
    required=(_WAIT, _FILLED),
    optional=(SHARES, _STRENGTH, SYMBOL, VENUE, ORDER_ID),
    harmless="date day time timestamp side direction price currency ccy",
)
_PART = re.compile(r"0?[.,]0*[1-9]")


def fit_race(orders: Any) -> LogisticRace:
    """Fit the chance of winning a race to a log of your own orders, by logistic regression.

    Args:
        orders: A csv file or a frame with a row for each order that was in a race: `wait_s`, from
            your decision to the next event on the feed; `filled`, in shares if there is a column
            `shares` of order sizes and else as a share from 0 to 1; and optionally `strength`.

    Returns:
        A race for `qrjax.Venue(race=...)`.
    """
    wait, strength, fraction = _read_log(orders)
    won = fraction > 0
    if min(won.sum(), (~won).sum()) < FEWEST_OF_EACH:
        raise QrjaxError(
            f"Too few orders: {won.sum()} filled and {(~won).sum()} missed. The fit needs at least "
            f"{FEWEST_OF_EACH} of each."
        )
    log_wait = np.log10(np.maximum(wait * 1e9, 1))
    features = np.column_stack([log_wait, strength])
    centre, scale = features.mean(0), np.where(np.ptp(features, 0) > 0, features.std(0), 1)
    weights = _logistic_regression((features - centre) / scale, won)
    slopes = weights[1:] / scale
    return LogisticRace(
        intercept=float(weights[0] - slopes @ centre),
        per_log_wait=float(slopes[0]),
        per_strength=float(slopes[1]),
        fractions=as_array(np.quantile(fraction[won], _QUANTILES, method="inverted_cdf")),
    )


def _read_log(orders: object) -> tuple[Values, Values, Values]:
    """Each order's wait in seconds, its strength, and the share of it that was filled."""
    table = SmallTable(orders, _RACE_LOG)
    for column in (SYMBOL, VENUE):
        table.require_one(
            column, "Each has its own race: keep one, or drop the column to pool them."
        )
    table.require_distinct(ORDER_ID, "Give each order one row, with all that it filled.")
    wait = table.numbers(_WAIT)
    table.require(_WAIT, wait >= 0, "but a wait cannot be negative.")
    usual = float(np.median(wait))
    if usual >= 1 and not table.unit(_WAIT):
        table.fail(
            f"has a median wait of {show_duration(usual)}, and races take microseconds. Name the "
            "column with its unit, as in wait_us or wait_s."
        )
    strength = table.numbers(_STRENGTH) if _STRENGTH in table else np.zeros(len(table))
    return wait, strength, _filled_fractions(table)


def _filled_fractions(table: SmallTable) -> Values:
    texts = [text.lower() for text in table.texts(_FILLED)]
    is_fraction = np.array([text in _OUTCOMES or text.endswith("%") for text in texts])
    is_fraction |= table.unit(_FILLED) in PERCENT_UNITS
    are_shares = SHARES in table and not is_fraction.any() and not any(map(_PART.match, texts))
    filled = np.abs(table.numbers(_FILLED._replace(content=QUANTITY) if are_shares else _FILLED))
    sizes = np.abs(table.numbers(SHARES)) if SHARES in table else np.ones(len(table))
    table.require(SHARES, sizes > 0, "but an order cannot be empty.")
    if not is_fraction.any() and filled.max() <= 1 < sizes.min():
        warn(f"{table.label} has no `filled` above 1, so it is taken as a share of the order.")
        is_fraction[:] = True
    fractions = filled / np.where(is_fraction, 1, sizes)
    table.require(
        _FILLED,
        fractions <= 1,
        "which is more than the order. If it is in shares, give the sizes as a column `shares`.",
    )
    return fractions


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
