"""A forecast of the mid from the cues: a linear one, and boosted trees for what that misses."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Int32

from qrjax.calibration.edge.cues import Examples
from qrjax.model.numerics.pytree import lookup

TREES, LEVELS = 16, 3
_NODES = 2**LEVELS
"""A tree's leaves, and its room for splits: the root is 1, and 2i and 2i + 1 come below i."""


class BoostedForecast(NamedTuple):
    """In ticks. The trees see the market from the side that the linear part favours, so that a
    mirrored market gets the opposite forecast. Their last input is that part itself."""

    weights: Float32[Array, " cues"]
    inputs: Int32[Array, " trees*nodes"]
    thresholds: Float32[Array, " trees*nodes"]
    leaves: Float32[Array, " trees*nodes"]

    @classmethod
    def linear(cls, weights: Float[np.ndarray, " cues"]) -> "BoostedForecast":
        """Its trees are blank, so that both kinds share compiled code."""
        blank = np.zeros(TREES * _NODES, np.float32)
        return cls(np.float32(weights), np.int32(blank), blank, blank)  # type: ignore[arg-type]

    def with_trees(self, boosted: Any) -> "BoostedForecast":
        """Those of a fitted `GradientBoostingRegressor`, each filled out to its full depth."""
        inputs, thresholds, leaves = np.zeros((3, TREES, _NODES))
        for i, tree in enumerate(x.tree_ for x in boosted.estimators_[:, 0]):
            at = np.zeros(1, int)
            for level in range(LEVELS):
                nodes, splits = slice(2**level, 2 ** (level + 1)), tree.children_left[at] >= 0
                inputs[i, nodes], thresholds[i, nodes] = (
                    splits * tree.feature[at],
                    tree.threshold[at],
                )
                below = [tree.children_left[at], tree.children_right[at]]
                at = np.where(splits, below, at).T.ravel()
            leaves[i] = boosted.learning_rate * tree.value[at, 0, 0]
        arrays = np.int32(inputs), np.float32(thresholds), np.float32(leaves)
        return BoostedForecast(self.weights, *(x.ravel() for x in arrays))  # type: ignore[arg-type]

    def __call__(self, cues: Float32[Array, " cues"]) -> Float32[Array, ""]:
        linear = jnp.sum(cues * self.weights)
        side = jnp.sign(linear)
        seen, first = side * jnp.append(cues, linear), _NODES * jnp.arange(TREES, dtype=jnp.int32)
        node = jnp.ones(TREES, jnp.int32)
        for _ in range(LEVELS):
            value = lookup(seen, lookup(self.inputs, first + node))
            node = 2 * node + jnp.int32(value > lookup(self.thresholds, first + node))
        return linear + side * jnp.sum(lookup(self.leaves, first + node - _NODES))


def least_squares(
    cues: Float[np.ndarray, "moments cues"], moves: Float[np.ndarray, " moments"]
) -> Float[np.ndarray, " cues"]:
    return np.linalg.lstsq(cues.T @ cues, cues.T @ moves, rcond=None)[0]


def boosted_trees(examples: Examples, weights: Float[np.ndarray, " cues"], seed: int) -> Any:
    """Fitted to what the linear forecast with these weights leaves."""
    from sklearn.ensemble import GradientBoostingRegressor

    linear = examples.cues @ weights
    side = np.sign(linear)
    return GradientBoostingRegressor(
        n_estimators=TREES,
        max_depth=LEVELS,
        learning_rate=0.3,
        min_samples_leaf=0.01,
        max_features=0.4,
        subsample=0.5,
        init="zero",
        random_state=seed,
    ).fit(
        side[:, None] * np.column_stack([examples.cues, linear]), side * (examples.moves - linear)
    )
