"""Means with less noise, by a control variate: a quantity of each path whose mean is known to be 0.

On an anchored market the fair price gives one for impact, cost and P&L. The best multiple of it is
found on the even paths and taken off the odd ones, and the other way round. So no path chooses its
own multiple, the mean stays unbiased, and a control that does not help gets a multiple near zero.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float64

from qrjax.market.market import Market
from qrjax.model.events import DEPTH
from qrjax.model.influences.fair_price import Walk

Sums = dict[str, Any]

_LARGEST_MULTIPLE = 1.5


class FairControl(NamedTuple):
    """A drawn fair price, less the first mid, is unit · level + offset. Both terms have mean 0."""

    unit: float
    mean_offset: float
    """It is 0 unless paths start from a given book, whose imbalance tells of the fair price."""

    @classmethod
    def of(cls, market: Market) -> "FairControl | None":
        if market.anchor is None or market.day:
            return None
        bid, ask = market.start_books[:, [1, 1 + DEPTH]].T
        offsets = np.add(market.anchor.start_gaps, (bid - ask) / (bid + ask) / 2)
        return cls(market.anchor.unit, round(float(offsets.mean()), 9))

    def offset(self, walk: Walk) -> Float64[np.ndarray, " paths"]:
        return np.asarray(walk.offset, float) - self.mean_offset


def controlled(
    sample: Float64[np.ndarray, " paths"], control: Float64[np.ndarray, " paths"]
) -> Float64[np.ndarray, " paths"]:
    """Values with the mean of `sample` and less scatter. They are no guide to risk."""
    result = np.array(sample, float)
    for half in (0, 1):
        y, c = sample[1 - half :: 2], control[1 - half :: 2]
        sums = (len(y), y.sum(), c.sum(), np.sum(y * c), np.sum(c * c))
        result[half::2] -= _multiple(*sums) * control[half::2]
    return result


def moments(sample: Float64[np.ndarray, "paths n"]) -> Sums:
    """Sums over paths from which `mean_and_covariance` works. Those of two blocks add up."""
    # Not `@`, whose idle BLAS threads would spin on the cores that the paths need.
    second = np.einsum("pi,pj->ij", sample, sample)
    return {"paths": len(sample), "first": sample.sum(0), "second": second}


def controlled_moments(
    sample: Float64[np.ndarray, "paths n"], controls: Float64[np.ndarray, "paths n"], first: int
) -> Sums:
    """The same with a control for each column, for paths that are numbered from `first`."""
    both = np.hstack([sample, controls])
    halves = [moments(both[(half - first) % 2 :: 2]) for half in (0, 1)]
    return moments(sample) | {
        f"half_{name}": np.stack([half[name] for half in halves]) for name in halves[0]
    }


def mean_and_covariance(
    sums: Sums, *, control: bool = True
) -> tuple[Float64[np.ndarray, " n"], Float64[np.ndarray, "n n"]]:
    """Each column's mean, and the covariance of those means."""
    paths, first, second = (sums[name] for name in ("paths", "first", "second"))
    if control and "half_paths" in sums:
        first, second = _controlled_sums(
            sums["half_paths"], sums["half_first"], sums["half_second"]
        )
    mean = first / paths
    covariance = (second / paths - np.outer(mean, mean)) / (paths - 1 or np.nan)
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0))
    return mean, covariance


def _controlled_sums(
    paths: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n = first.shape[1] // 2
    products, squares = second.diagonal(n, 1, 2), second.diagonal(0, 1, 2)[:, n:]
    multiples = _multiple(paths[:, None], first[:, :n], first[:, n:], products, squares)[::-1]
    mix = np.stack([np.hstack([np.eye(n), -np.diag(multiple)]) for multiple in multiples])
    return (mix @ first[..., None]).sum(0)[:, 0], (mix @ second @ mix.mT).sum(0)


def _multiple(n: Any, y: Any, c: Any, yc: Any, cc: Any) -> Any:
    """The slope of y on c, from their sums over n paths. The bounds tame it on a few paths."""
    n = np.maximum(n, 1)
    return np.clip((yc - y * c / n) / np.maximum(cc - c * c / n, 1e-12), 0, _LARGEST_MULTIPLE)
