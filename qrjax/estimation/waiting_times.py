"""Waiting times in log10 nanoseconds: Gaussian mixtures by EM, and the latency mode."""

import numpy as np
from jaxtyping import Float64
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from qrjax.market.tables import Latency
from qrjax.model.next_event.clocks import (
    BINS_PER_DECADE,
    LN_10,
    SHORTEST_WAIT,
    WAIT_BINS,
    bin_means,
)

Histogram = Float64[np.ndarray, " bins"]
"""Its first bin holds the waits of zero."""
Mixture = Float64[np.ndarray, "*cells components 3"]
WEIGHT, MEAN, DEVIATION = range(3)
"""The last axis of a `Mixture`."""

EDGES = np.arange(WAIT_BINS) / BINS_PER_DECADE
"""The edges of the bins of positive waits, which are all but the first."""
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2

_EM_POINTS = 1000
_EM_STEPS = 200
_EM_TOLERANCE = 1e-4
"""EM stops when a step changes the log-likelihood of a point by less than this, on average."""
_BIN_VARIANCE = BINS_PER_DECADE**-2 / 12
"""The variance within one bin. Adding it keeps a component from collapsing onto a point."""
_SLOWEST_LATENCY = 7.0
"""This is 10 ms. A mode beyond it is the pace of a quiet market, and not a round trip."""


def fit_mixtures(
    histograms: Float64[np.ndarray, "states events bins"], components: int
) -> Float64[np.ndarray, "states events components+1 3"]:
    """Fit a mixture to each cell, with its histogram's mean wait. Equal cells get equal ones."""
    distinct, which = np.unique(histograms.reshape(-1, WAIT_BINS), axis=0, return_inverse=True)
    mixtures = np.array([_keep_mean_waits(fit_by_em(cell, components), cell) for cell in distinct])
    return mixtures[which].reshape(*histograms.shape[:2], components + 1, 3)


def fit_by_em(histogram: Histogram, components: int) -> Mixture:
    """Fit Gaussians, in the order of their means, to evenly spaced quantiles of the positive waits.

    These are the steps of scikit-learn's `GaussianMixture`, which on so small a problem takes
    several times as long, and a fit has hundreds of them.
    """
    points = _quantiles(histogram)
    groups = np.array_split(points, components)
    weights = np.full(components, 1 / components)
    means = np.array([group.mean() for group in groups])
    variances = np.array([group.var() + 0.01 for group in groups])

    previous = -np.inf
    for _ in range(_EM_STEPS):
        log_peaks = np.log(weights / np.sqrt(2 * np.pi * variances))
        logs = log_peaks[:, None] - (points - means[:, None]) ** 2 / (2 * variances[:, None])
        largest = logs.max(0)
        densities = np.exp(logs - largest)
        total = densities.sum(0)
        responsibilities = densities / total

        counts = responsibilities.sum(1) + 10 * np.finfo(float).eps
        weights = counts / counts.sum()
        means = responsibilities @ points / counts
        variances = responsibilities @ points**2 / counts - means**2 + _BIN_VARIANCE

        log_likelihood = np.mean(np.log(total) + largest)
        if abs(log_likelihood - previous) < _EM_TOLERANCE:
            break
        previous = log_likelihood
    return np.column_stack([weights, means, np.sqrt(variances)])[np.argsort(means)]


def mixture_histogram(mixtures: Mixture) -> Float64[np.ndarray, "*cells bins"]:
    """Give the probability of each bin of waits, with the tails in the outermost bins."""
    below = _cumulative(mixtures, EDGES[:-1] + 1e-9).sum(-2)
    total = mixtures[..., WEIGHT].sum(-1, keepdims=True)
    histogram = np.maximum(np.diff(below, prepend=0, append=total), 0)
    return histogram / histogram.sum(-1, keepdims=True)


def bin_masses(mixture: Mixture) -> Float64[np.ndarray, "components bins-1"]:
    """Give the probability that a wait comes from each component and lies in each positive bin."""
    # The floor sends a far outlier to the nearest component, where the exact mass underflows.
    floor = 1e-30 * np.exp(-10 * np.abs(CENTRES - mixture[:, MEAN, None]))
    return np.maximum(np.diff(_cumulative(mixture, EDGES)), floor)


def find_latency(histogram: Histogram) -> Latency:
    """Find the mode of the density of log waits under 10 ms, and where it falls to 70% of that."""
    grid = np.linspace(0, _SLOWEST_LATENCY, 1401)
    density = gaussian_filter1d(np.interp(grid, CENTRES, histogram[1:]), sigma=5)
    peak = int(density.argmax())
    outside = np.flatnonzero(density < 0.7 * density[peak])
    low = outside[outside < peak].max(initial=0)
    high = outside[outside > peak].min(initial=len(grid) - 1)

    def seconds(index: int) -> float:
        return float(10 ** grid[index] * SHORTEST_WAIT)

    return Latency(mode=seconds(peak), low=seconds(low), high=seconds(high))


def _quantiles(histogram: Histogram) -> Float64[np.ndarray, " points"]:
    # Interpolation needs a cumulative sum that rises in empty bins too.
    cumulative = np.cumsum(np.concatenate([[0], histogram[1:] + 1e-15]))
    levels = (np.arange(_EM_POINTS) + 0.5) / _EM_POINTS
    return np.interp(levels * cumulative[-1], cumulative, EDGES)


def _keep_mean_waits(mixture: Mixture, histogram: Histogram) -> Mixture:
    """Give each component the mean wait of the observations that it accounts for.

    EM matches the mean and variance of log time. The mean of time itself then depends on a tail
    that the data do not have. Setting the variance from the two means instead keeps the centre of
    each component, and so the latency mode. The waits of zero become one more component.
    """
    masses = bin_masses(mixture)
    accounted = masses / masses.sum(0) * (histogram[1:] + 1e-30)
    weight = accounted.sum(1)
    mean_log = accounted @ CENTRES / weight
    mean_ns = accounted @ bin_means()[1:] / weight / SHORTEST_WAIT
    # The log of a log-normal's mean exceeds the mean of its log by half the variance.
    half_variance = np.maximum(np.log(mean_ns) - LN_10 * mean_log, 0)
    deviation = np.sqrt(2 * half_variance) / LN_10
    zero_waits = [histogram[0], 0, 0]
    return np.vstack([np.column_stack([weight, mean_log, deviation]), zero_waits])


def _cumulative(
    mixtures: Mixture, edges: Float64[np.ndarray, " edges"]
) -> Float64[np.ndarray, "*cells components edges"]:
    deviations = np.maximum(mixtures[..., DEVIATION, None], 1e-12)
    return mixtures[..., WEIGHT, None] * ndtr((edges - mixtures[..., MEAN, None]) / deviations)
