"""Fit the race model to a log of one's own filled and missed orders."""

import re
from typing import NamedTuple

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

_FEWEST_OF_EACH = 10
_QUANTILES = (np.arange(256) + 0.5) / 256
"""The shares of their size that winning orders filled are kept at these quantiles."""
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
_FRACTION = re.compile(r"0?[.,]0*[1-9]")
"""A number that begins like this lies between 0 and 1."""


def fit_race(orders: object) -> LogisticRace:
    """Fit the chance of winning a race to a log of your own orders, by logistic regression.

        venue = qrjax.Venue(race=qrjax.calibration.fit_race("races.csv"))

    Args:
        orders: A csv file or a frame with a row for each order that was in a race: `wait_s`, from
            your decision to the next event on the feed; `filled`, in shares if there is a column
            `shares` of order sizes and else as a share from 0 to 1; and optionally `strength`.

    Returns:
        A race for `qrjax.Venue(race=...)`.
    """
    log = _read_log(orders)
    won = log.filled > 0
    wins = won.sum()
    losses = len(won) - wins
    if min(wins, losses) < _FEWEST_OF_EACH:
        raise QrjaxError(
            f"Too few orders: {wins} filled and {losses} missed. The fit needs at least "
            f"{_FEWEST_OF_EACH} of each."
        )
    log_nanoseconds = np.log10(np.maximum(log.wait * 1e9, 1))
    features = np.column_stack([log_nanoseconds, log.strength])
    centre = features.mean(0)
    scale = np.where(np.ptp(features, 0) > 0, features.std(0), 1)
    weights = _logistic_regression((features - centre) / scale, won)
    slopes = weights[1:] / scale
    return LogisticRace(
        intercept=float(weights[0] - slopes @ centre),
        per_log_wait=float(slopes[0]),
        per_strength=float(slopes[1]),
        fractions=as_array(np.quantile(log.filled[won], _QUANTILES, method="inverted_cdf")),
    )


class _RaceLog(NamedTuple):
    wait: Values
    """Each order's wait, in seconds."""
    strength: Values
    filled: Values
    """The share of each order that was filled, from 0 to 1."""


def _read_log(orders: object) -> _RaceLog:
    table = SmallTable(orders, _RACE_LOG)
    for column in (SYMBOL, VENUE):
        table.require_one(
            column, "Each has its own race: keep one, or drop the column to pool them."
        )
    table.require_distinct(ORDER_ID, "Give each order one row, with all that it filled.")
    wait = table.numbers(_WAIT)
    table.require(_WAIT, wait >= 0, "but a wait cannot be negative.")
    median_wait = float(np.median(wait))
    if median_wait >= 1 and not table.unit(_WAIT):
        table.fail(
            f"has a median wait of {show_duration(median_wait)}, and races take microseconds. Name "
            "the column with its unit, as in wait_us or wait_s."
        )
    strength = table.numbers(_STRENGTH) if _STRENGTH in table else np.zeros(len(table))
    return _RaceLog(wait=wait, strength=strength, filled=_filled_fractions(table))


def _filled_fractions(table: SmallTable) -> Values:
    """Read the column `filled`, whose cells may be shares, fractions, percentages or words."""
    texts = [text.lower() for text in table.texts(_FILLED)]
    is_fraction = np.array([text in _OUTCOMES or text.endswith("%") for text in texts])
    is_fraction |= table.unit(_FILLED) in PERCENT_UNITS

    # A number of shares must be whole, which also tells what the marks in it mean.
    has_fractions = is_fraction.any() or any(_FRACTION.match(text) for text in texts)
    is_in_shares = SHARES in table and not has_fractions
    column = _FILLED._replace(content=QUANTITY) if is_in_shares else _FILLED
    filled = np.abs(table.numbers(column))

    sizes = np.abs(table.numbers(SHARES)) if SHARES in table else np.ones(len(table))
    table.require(SHARES, sizes > 0, "but an order cannot be empty.")
    if not is_fraction.any() and filled.max() <= 1 < sizes.min():
        warn(f"{table.label} has no `filled` above 1, so it is taken as a share of the order.")
        is_fraction[:] = True
    fractions = np.where(is_fraction, filled, filled / sizes)
    table.require(
        _FILLED,
        fractions <= 1,
        "which is more than the order. If it is in shares, give the sizes as a column `shares`.",
    )
    return fractions


def _logistic_regression(
    features: Float[np.ndarray, "orders 2"], won: Bool[np.ndarray, " orders"]
) -> Float[np.ndarray, " 3"]:
    """Return the intercept and the slopes.

    A weak penalty on the slopes keeps them finite if fills and misses can be told apart exactly.
    """
    from scipy.optimize import minimize
    from scipy.special import expit

    design = np.column_stack([np.ones(len(won)), features])
    penalty = np.array([0, 0.01, 0.01])

    def loss_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits = design @ weights
        loss = np.logaddexp(0, logits).sum() - logits @ won + penalty @ weights**2 / 2
        gradient = (expit(logits) - won) @ design + penalty * weights
        return loss, gradient

    return minimize(loss_and_gradient, np.zeros(3), jac=True).x
