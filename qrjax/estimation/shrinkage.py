"""Distributions for states with features, each shrunk toward the state without its last feature."""

from typing import NamedTuple

import numpy as np

_EFFECT_PRIOR = 10.0
"""Pseudo-counts that hold a feature's overall effect near none."""


class Shrinkage(NamedTuple):
    """How many observations of its own a cell needs to weigh as much as its prior.

    Infinity leaves that distribution as it is without the feature.
    """

    events: float = 300.0
    sizes: float = 900.0


def refined(coarse: np.ndarray, counts: np.ndarray, strength: float) -> np.ndarray:
    """Distributions along the last axis, for each coarse state and each value of one more feature.

    The prior is the coarse state's distribution times the feature's effect at that spread: the
    ratio of the counts seen with its value to those that the coarse distributions expect. So a rare
    state gains from all the others that share the value.
    """
    if strength == np.inf:
        return np.repeat(coarse, len(counts) // len(coarse), axis=0)
    counts = counts.reshape(2, len(coarse) // 2, -1, *coarse.shape[1:])
    coarse = coarse.reshape(2, -1, 1, *coarse.shape[1:])
    n = counts.sum(-1, keepdims=True)
    seen, expected = (x.sum(1, keepdims=True) + _EFFECT_PRIOR for x in (counts, n * coarse))
    prior = coarse * seen / expected
    prior /= prior.sum(-1, keepdims=True)
    return ((counts + strength * prior) / (n + strength)).reshape(-1, *counts.shape[3:])


def refined_means(
    coarse: np.ndarray, seconds: np.ndarray, n: np.ndarray, strength: float
) -> np.ndarray:
    """Mean waits in the same way, scaled so that each coarse cell keeps its total time."""
    seconds, n = (x.reshape(2, len(coarse) // 2, -1, coarse.shape[1]) for x in (seconds, n))
    coarse = coarse.reshape(2, -1, 1, coarse.shape[1])
    effect = ((seconds / coarse).sum(1, keepdims=True) + strength) / (
        n.sum(1, keepdims=True) + strength
    )
    means = (seconds + strength * coarse * effect) / (n + strength)
    weights = n + 1e-6
    means *= coarse * weights.sum(2, keepdims=True) / (weights * means).sum(2, keepdims=True)
    return means.reshape(-1, coarse.shape[-1])
