"""The strategy that trades on a forecast, and those of it that the audit sends into a market."""

from collections.abc import Iterable
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.calibration.forecast_edge import (
    IMBALANCE,
    PREDICTORS,
    TRADED_SHARE,
    Examples,
    RunningPredictors,
    fit_linear,
)
from qrjax.data.table import Columns
from qrjax.studies.audit.boosted_forecast import BoostedForecast, fit_trees
from qrjax.trading.strategy import Action, Quote, Strategy, View

THIN_QUEUE = "taking the thin queue"

_LOPSIDED = 0.7
_MOMENTS = {"taker": TRADED_SHARE, "maker": 1 / 2}
"""The share at which each acts. Few trade against a strong forecast, so a maker needs more."""


class Forecaster(Strategy):
    """At a spread of one tick, it trades at the best quote in the direction of a strong forecast.

    A maker joins the queue, and stays while its price is the best and the forecast keeps its sign.
    """

    forecast: BoostedForecast
    threshold: float
    """In ticks."""
    most: int
    """The largest position, in shares."""
    queue: float
    """The market's mean best queue, in shares."""
    is_maker: bool = False

    slots: ClassVar[int] = 1

    def init(self) -> RunningPredictors:
        return RunningPredictors.blank()

    def update(self, state: RunningPredictors, view: View) -> tuple[RunningPredictors, Action]:
        memory, book, (order,) = state.after(view, self.queue), view.book, view.orders
        forecast = self.forecast(memory.values(self.queue))
        side = jnp.where(forecast > 0, jnp.int32(1), -1)
        room, price = self.most - side * view.position, book.price(-side)
        is_cue = (book.spread == 1) & (jnp.abs(forecast) > self.threshold)
        stays = (side * order.shares > 0) & (order.price == price)
        take = jnp.where(is_cue & ~self.is_maker, jnp.minimum(book.queues(side)[0], room), 0)
        rest = jnp.where((is_cue | stays) & self.is_maker, room, 0)
        return memory, Action(side * take, book.price(side), (Quote(price, side * rest),))


def forecasters(lessons: Iterable[Columns], queue: float, seed: int) -> dict[str, Forecaster]:
    """By name: one that follows the imbalance, and those that learn from these event tables."""
    sized = partial(Forecaster, most=max(round(queue / 8), 1), queue=queue)
    imbalance = BoostedForecast.linear(np.eye(PREDICTORS)[IMBALANCE])
    found = {
        THIN_QUEUE: sized(forecast=imbalance, threshold=_LOPSIDED, most=max(round(queue / 2), 1))
    }
    examples = Examples.of(lessons, queue)
    if examples.windows < 1:  # the spread is hardly ever one tick
        return found
    linear = BoostedForecast.linear(weights := fit_linear(examples.predictors, examples.moves))
    trees = linear.with_trees(fit_trees(examples, weights, seed))
    for kind, forecast in {"linear": linear, "tree": trees}.items():
        strengths = np.abs(_forecasts(forecast, np.float32(examples.predictors)))
        for role, share in _MOMENTS.items():
            threshold = float(np.quantile(strengths, 1 - share))
            found[f"{kind} forecast, as {role}"] = sized(
                forecast=forecast, threshold=threshold, is_maker=role == "maker"
            )
    return found


_forecasts = jax.jit(jax.vmap(BoostedForecast.__call__, (None, 0)))
