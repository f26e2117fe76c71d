"""A forecast of the mid: a linear one, and boosted trees for what that misses."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Int32

from qrjax.calibration.forecast_edge import Examples
from qrjax.model.numerics.pytree import as_array, lookup

if TYPE_CHECKING:
    from sklearn.ensemble import GradientBoostingRegressor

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
    inputs: Int32[Array, " trees*nodes"]
    """The input that each node splits on."""
    thresholds: Float32[Array, " trees*nodes"]
    leaves: Float32[Array, " trees*nodes"]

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
        offsets = _NODES * jnp.arange(_TREES, dtype=jnp.int32)
        nodes = jnp.ones(_TREES, jnp.int32)
        for _ in range(_LEVELS):
            values = lookup(seen, lookup(self.inputs, offsets + nodes))
            nodes = 2 * nodes + jnp.int32(values > lookup(self.thresholds, offsets + nodes))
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
