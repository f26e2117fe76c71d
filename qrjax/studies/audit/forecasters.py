"""Forecasts of the mid that are learned from a market's events, and a strategy that trades on them.

One forecast is linear, and another adds boosted trees for what that one misses. scikit-learn fits
the trees, and they are then evaluated in JAX, inside the step.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Int32

from qrjax.calibration.forecast_edge import (
    IMBALANCE,
    PREDICTORS,
    TRADED_SHARE,
    Examples,
    RunningPredictors,
    fit_linear,
)
from qrjax.data.table import Columns
from qrjax.model.numerics.pytree import as_array, lookup
from qrjax.trading.strategy import Action, Quote, Strategy, View

if TYPE_CHECKING:
    from sklearn.ensemble import GradientBoostingRegressor

THIN_QUEUE = "taking the thin queue"
"""The name of the forecaster that learns nothing, and follows the imbalance."""

_THIN_QUEUE_IMBALANCE = 0.7
_ACTIVE_SHARES = {"taker": TRADED_SHARE, "maker": 1 / 2}
"""Each role acts on this share of its forecasts, the strongest. Few others trade against a strong
forecast, so a maker needs a larger share to be filled."""

_TREES = 16
_LEVELS = 3
_NODES = 2**_LEVELS
"""A tree has so many leaves, and as much room for splits: the root is 1, and 2i and 2i + 1 come
below i."""


class BoostedForecast(NamedTuple):
    """A forecast of the mid's change in ticks, from the predictors.

    The trees see the market from the side that the linear part favours, so that a mirrored market
    gets the opposite forecast. Their last input is that part itself.
    """

    weights: Float32[Array, " predictors"]
    """The weights of the linear part."""
    inputs: Int32[Array, " trees*nodes"]
    """The input that each node splits on."""
    thresholds: Float32[Array, " trees*nodes"]
    """An input above its node's threshold goes to the right."""
    leaves: Float32[Array, " trees*nodes"]
    """What each leaf adds to the forecast, in ticks."""

    @classmethod
    def linear(cls, weights: Float[np.ndarray, " predictors"]) -> "BoostedForecast":
        """Make a forecast with blank trees, which shares the compiled code of any other."""
        blank = np.zeros(_TREES * _NODES)
        return cls(
            weights=as_array(weights),
            inputs=as_array(blank, np.int32),
            thresholds=as_array(blank),
            leaves=as_array(blank),
        )

    def with_trees(self, boosted: "GradientBoostingRegressor") -> "BoostedForecast":
        """Take over fitted trees, each filled out to its full depth."""
        inputs = np.zeros((_TREES, _NODES))
        thresholds = np.zeros((_TREES, _NODES))
        leaves = np.zeros((_TREES, _NODES))
        for i, estimator in enumerate(boosted.estimators_[:, 0]):
            tree = estimator.tree_
            nodes = np.zeros(1, int)  # scikit-learn's numbers for the nodes of one level
            for level in range(_LEVELS):
                places = slice(2**level, 2 ** (level + 1))
                is_split = tree.children_left[nodes] >= 0
                inputs[i, places] = np.where(is_split, tree.feature[nodes], 0)
                thresholds[i, places] = tree.threshold[nodes]
                # A leaf above the last level stands for both of its children.
                left = np.where(is_split, tree.children_left[nodes], nodes)
                right = np.where(is_split, tree.children_right[nodes], nodes)
                nodes = np.column_stack([left, right]).ravel()
            leaves[i] = boosted.learning_rate * tree.value[nodes, 0, 0]
        return self._replace(
            inputs=as_array(inputs.ravel(), np.int32),
            thresholds=as_array(thresholds.ravel()),
            leaves=as_array(leaves.ravel()),
        )

    def __call__(self, predictors: Float32[Array, " predictors"]) -> Float32[Array, ""]:
        linear = jnp.sum(predictors * self.weights)
        side = jnp.sign(linear)
        seen = side * jnp.append(predictors, linear)

        # All trees are walked together, a level at a time.
        offsets = _NODES * jnp.arange(_TREES, dtype=jnp.int32)
        nodes = jnp.ones(_TREES, jnp.int32)
        for _ in range(_LEVELS):
            values = lookup(seen, lookup(self.inputs, offsets + nodes))
            goes_right = values > lookup(self.thresholds, offsets + nodes)
            nodes = 2 * nodes + jnp.int32(goes_right)
        return linear + side * jnp.sum(lookup(self.leaves, offsets + nodes - _NODES))


def fit_trees(
    examples: Examples, weights: Float[np.ndarray, " predictors"], seed: int
) -> "GradientBoostingRegressor":
    """Fit boosted trees to what the linear forecast with these weights leaves."""
    from sklearn.ensemble import GradientBoostingRegressor

    linear = examples.predictors @ weights
    side = np.sign(linear)
    seen = side[:, None] * np.column_stack([examples.predictors, linear])
    regressor = GradientBoostingRegressor(
        n_estimators=_TREES,
        max_depth=_LEVELS,
        learning_rate=0.3,
        min_samples_leaf=0.01,
        max_features=0.4,
        subsample=0.5,
        init="zero",
        random_state=seed,
    )
    return regressor.fit(seen, side * (examples.moves - linear))


class Forecaster(Strategy):
    """At one narrow spread, it trades at the best quote in the direction of a strong forecast.

    A maker joins the queue, and stays while its price is the best and the forecast keeps its sign.
    """

    forecast: BoostedForecast
    threshold: float
    """A forecast is strong if it is further from zero than so many ticks."""
    most: int
    """The largest position, in shares."""
    queue: float
    """The market's mean best queue, in shares."""
    spread: int = 1
    """The spread at which it acts, in ticks."""
    is_maker: bool = False
    """Whether it rests an order on its own side of the book, rather than take from the other."""

    slots: ClassVar[int] = 1

    def init(self) -> RunningPredictors:
        return RunningPredictors.blank()

    def update(self, state: RunningPredictors, view: View) -> tuple[RunningPredictors, Action]:
        book = view.book
        predictors = state.after(view, self.queue)
        forecast = self.forecast(predictors.values(self.queue))
        side = jnp.where(forecast > 0, jnp.int32(1), -1)
        is_cue = (book.spread == self.spread) & (jnp.abs(forecast) > self.threshold)
        room = self.most - side * view.position

        takes = is_cue & jnp.logical_not(self.is_maker)
        taken = jnp.where(takes, jnp.minimum(book.queues(side)[0], room), 0)

        resting = view.orders[0]
        own_best_price = book.price(-side)
        stays = (side * resting.shares > 0) & (resting.price == own_best_price)
        quoted = jnp.where((is_cue | stays) & self.is_maker, room, 0)

        quote = Quote(own_best_price, side * quoted)
        return predictors, Action(take=side * taken, limit=book.price(side), quotes=(quote,))


def train_forecasters(
    tables: Iterable[Columns], queue: float, seed: int, spread: int = 1
) -> dict[str, Forecaster]:
    """Make the audit's forecasters, by name.

    Args:
        tables: The event tables from which they learn.
        queue: The market's mean best queue, in shares.
        seed: The seed with which the trees are fitted.
        spread: The spread at which they act, in ticks.
    """
    thin_queue = Forecaster(
        forecast=BoostedForecast.linear(np.eye(PREDICTORS)[IMBALANCE]),
        threshold=_THIN_QUEUE_IMBALANCE,
        most=max(round(queue / 2), 1),
        queue=queue,
        spread=spread,
    )
    forecasters = {THIN_QUEUE: thin_queue}
    examples = Examples.of(tables, queue, spread)
    if examples.windows < 1:  # the spread is hardly ever so narrow
        return forecasters

    weights = fit_linear(examples.predictors, examples.moves)
    linear = BoostedForecast.linear(weights)
    boosted = linear.with_trees(fit_trees(examples, weights, seed))
    for kind, forecast in {"linear": linear, "tree": boosted}.items():
        strengths = np.abs(_forecast_each(forecast, as_array(examples.predictors)))
        for role, share in _ACTIVE_SHARES.items():
            forecasters[f"{kind} forecast, as {role}"] = Forecaster(
                forecast=forecast,
                threshold=float(np.quantile(strengths, 1 - share)),
                most=max(round(queue / 8), 1),
                queue=queue,
                spread=spread,
                is_maker=role == "maker",
            )
    return forecasters


@jax.jit
def _forecast_each(
    forecast: BoostedForecast, predictors: Float32[Array, "moments predictors"]
) -> Float32[Array, " moments"]:
    return jax.vmap(BoostedForecast.__call__, in_axes=(None, 0))(forecast, predictors)
