"""Means with less noise, by a control variate: a quantity of each path whose mean is known to be 0.

On an anchored market the fair price gives one for impact, cost and P&L. The best multiple of it is
found on the even paths and taken off the odd ones, and the other way round. So no path chooses its
own multiple, the mean stays unbiased, and a control that does not help gets a multiple near zero.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float64

from qrjax.market.market import Market
from qrjax.model.events import DEPTH
from qrjax.model.influences.fair_price import Walk

Moments = dict[str, np.ndarray]
"""Sums over paths of columns and of their products. Those of two blocks of paths add up."""

_LARGEST_MULTIPLE = 1.5


class FairControl(NamedTuple):
    """A drawn fair price, less the first mid, is unit · level + offset. Both terms have mean 0."""

    unit: float
    """The ticks in one step of the fair price's walk."""
    mean_offset: float
    """It is 0 unless paths start from a given book, whose imbalance tells of the fair price."""

    @classmethod
    def of(cls, market: Market) -> Self | None:
        """A market has one only if its fair price is drawn."""
        if market.anchor is None or market.day:
            return None
        bid_queue = market.start_books[:, 1]
        ask_queue = market.start_books[:, 1 + DEPTH]
        imbalance = (bid_queue - ask_queue) / (bid_queue + ask_queue)
        offsets = np.add(market.anchor.start_gaps, imbalance / 2)
        return cls(market.anchor.unit, round(float(offsets.mean()), 9))

    def offset(self, walk: Walk) -> Float64[np.ndarray, " paths"]:
        """Give each path's first gap from the mid to the fair price, less its mean, in ticks."""
        return np.asarray(walk.offset, float) - self.mean_offset


class PathValues(NamedTuple):
    """One figure for each path, with its control variate if the market has one."""

    values: Float64[np.ndarray, " paths"]
    control: Float64[np.ndarray, " paths"] | None

    def controlled(self) -> Float64[np.ndarray, " paths"]:
        return controlled(self.values, self.control)

    def less_risk(self, aversion: float, mean: float) -> Self:
        """Lower the values' mean by `aversion` times their variance about `mean`."""
        return self._replace(values=self.values - aversion * (self.values - mean) ** 2)


def controlled(
    sample: Float64[np.ndarray, " paths"], control: Float64[np.ndarray, " paths"] | None
) -> Float64[np.ndarray, " paths"]:
    """Give values with the mean of `sample` and less scatter. They are no guide to risk."""
    if control is None:
        return sample
    result = np.array(sample, float)
    for half in (0, 1):
        other_values = sample[1 - half :: 2]
        other_control = control[1 - half :: 2]
        multiple = _best_multiple(
            paths=np.asarray(len(other_values)),
            values=other_values.sum(),
            controls=other_control.sum(),
            products=np.sum(other_values * other_control),
            squares=np.sum(other_control * other_control),
        )
        result[half::2] -= multiple * control[half::2]
    return result


def moments(sample: Float64[np.ndarray, "paths n"]) -> Moments:
    """Sum up a block of paths for `mean_and_covariance`."""
    # Not `@`, whose idle BLAS threads would spin on the cores that the paths need.
    second = np.einsum("pi,pj->ij", sample, sample)
    return {"paths": np.asarray(len(sample)), "first": sample.sum(0), "second": second}


def controlled_moments(
    sample: Float64[np.ndarray, "paths n"], controls: Float64[np.ndarray, "paths n"], first: int
) -> Moments:
    """Sum up a block whose paths are numbered from `first`, with a control for each column.

    The sums whose names begin with `half_` are those of the even and of the odd paths, and cover
    the columns followed by their controls.
    """
    both = np.hstack([sample, controls])
    even = moments(both[first % 2 :: 2])
    odd = moments(both[1 - first % 2 :: 2])
    halves = {f"half_{name}": np.stack([even[name], odd[name]]) for name in even}
    return moments(sample) | halves


def mean_and_covariance(
    sums: Moments, *, control: bool = True
) -> tuple[Float64[np.ndarray, " n"], Float64[np.ndarray, "n n"]]:
    """Give each column's mean and the covariance of those means, with any `control` taken off."""
    if control and "half_paths" in sums:
        sums = _with_controls_taken_off(sums)
    paths = int(sums["paths"])
    mean = sums["first"] / paths
    degrees_of_freedom = paths - 1 if paths > 1 else np.nan
    covariance = (sums["second"] / paths - np.outer(mean, mean)) / degrees_of_freedom
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0))
    return mean, covariance


def _with_controls_taken_off(sums: Moments) -> Moments:
    first = sums["half_first"]
    second = sums["half_second"]
    n = first.shape[1] // 2
    own_multiples = _best_multiple(
        paths=sums["half_paths"][:, None],
        values=first[:, :n],
        controls=first[:, n:],
        products=second[:, :n, n:].diagonal(axis1=1, axis2=2),
        squares=second[:, n:, n:].diagonal(axis1=1, axis2=2),
    )
    # Each half takes the other's multiples. Its matrix turns (values, controls) into the rest.
    subtract = np.stack([np.hstack([np.eye(n), -np.diag(x)]) for x in own_multiples[::-1]])
    return {
        "paths": sums["paths"],
        "first": (subtract @ first[..., None]).sum(0)[:, 0],
        "second": (subtract @ second @ subtract.mT).sum(0),
    }


def _best_multiple(
    *,
    paths: np.ndarray,
    values: np.ndarray,
    controls: np.ndarray,
    products: np.ndarray,
    squares: np.ndarray,
) -> np.ndarray:
    """Find the slope of the values on the control, from their sums over some paths."""
    paths = np.maximum(paths, 1)
    covariance = products - values * controls / paths
    variance = np.maximum(squares - controls * controls / paths, 1e-12)
    # On a few paths the slope can be wild, so it is bounded.
    return np.clip(covariance / variance, 0, _LARGEST_MULTIPLE)
