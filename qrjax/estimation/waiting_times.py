"""Waiting times in log10 nanoseconds: Gaussian mixtures by EM, their BIC, and the latency mode."""

import warnings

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
Mixture = Float64[np.ndarray, "components 3"]

EDGES = np.arange(WAIT_BINS) / BINS_PER_DECADE
"""The edges of the bins of positive waits, which are all but the first."""
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2

_EM_POINTS = 1000
_SLOWEST_LATENCY = 7.0  # 10 ms: a mode beyond it is the pace of a quiet market, not a round trip


def fit_mixtures(
    histograms: Float64[np.ndarray, "states events bins"], components: int
) -> Float64[np.ndarray, "states events components+1 3"]:
    """A mixture for each cell, with its histogram's mean wait. Equal cells get equal mixtures."""
    distinct, which = np.unique(histograms.reshape(-1, WAIT_BINS), axis=0, return_inverse=True)
    fitted = np.array([_keep_means(_em(h[1:], components), h) for h in distinct])
    return fitted[which].reshape(*histograms.shape[:2], components + 1, 3)


def mixture_histogram(mixtures: Float64[np.ndarray, "*cells components 3"]) -> np.ndarray:
    """The probability of each bin of waits, with the tails in the outermost bins."""
    below = _cumulative(mixtures, EDGES[:-1] + 1e-9).sum(-2)
    histogram = np.maximum(np.diff(below, prepend=0, append=mixtures[..., 0].sum(-1)[..., None]), 0)
    return histogram / histogram.sum(-1, keepdims=True)


def total_bic(counts: Float64[np.ndarray, "cells bins"], components: int) -> float:
    """BIC summed over cells, each fitted by itself on its positive waits."""
    bic = 0.0
    for cell in counts[:, 1:]:
        density = _bin_masses(_em(cell, components)).sum(0) * BINS_PER_DECADE
        bic += (3 * components - 1) * np.log(cell.sum()) - 2 * cell @ np.log(density)
    return float(bic)


def find_latency(histogram: Histogram) -> Latency:
    """The mode of the density of log waits under 10 ms, and where it falls to 70% of its peak."""
    fine = np.linspace(0, _SLOWEST_LATENCY, 1401)
    smooth = gaussian_filter1d(np.interp(fine, CENTRES, histogram[1:]), sigma=5)
    peak = int(smooth.argmax())
    outside = np.flatnonzero(smooth < 0.7 * smooth[peak])
    low = outside[outside < peak].max(initial=0)
    high = outside[outside > peak].min(initial=len(fine) - 1)
    return Latency(*(float(10 ** fine[i] * SHORTEST_WAIT) for i in (peak, low, high)))


def _em(histogram: Float64[np.ndarray, " bins-1"], components: int) -> Mixture:
    """Fit by scikit-learn's EM. It takes no weights, so it gets evenly spaced quantiles."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    cumulative = np.cumsum(np.concatenate([[0], histogram + 1e-15]))
    levels = (np.arange(_EM_POINTS) + 0.5) / _EM_POINTS
    points = np.interp(levels * cumulative[-1], cumulative, EDGES)
    slices = np.array_split(points, components)
    model = GaussianMixture(
        components,
        covariance_type="spherical",
        reg_covar=BINS_PER_DECADE**-2 / 12,
        tol=1e-4,
        max_iter=200,
        init_params="random_from_data",  # the cheapest, and overridden by the three below
        weights_init=np.full(components, 1 / components),
        means_init=[[part.mean()] for part in slices],
        precisions_init=[1 / (part.var() + 0.01) for part in slices],
        random_state=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(points[:, None])
    mixture = np.column_stack([model.weights_, model.means_[:, 0], np.sqrt(model.covariances_)])
    return mixture[np.argsort(mixture[:, 1])]


def _keep_means(mixture: Mixture, histogram: Histogram) -> Mixture:
    """Give each component the mean wait of the observations that it accounts for.

    EM matches the mean and variance of log time. The mean of time itself then depends on a tail
    that the data do not have. Setting the variance from the two means instead keeps the centre of
    each component, and so the latency mode. The waits of zero become one more component.
    """
    masses = _bin_masses(mixture)
    shares = masses / masses.sum(0) * (histogram[1:] + 1e-30)
    weight = shares.sum(1)
    log_mean = shares @ CENTRES / weight
    mean_ns = shares @ bin_means()[1:] / weight / SHORTEST_WAIT
    deviation = np.sqrt(2 * np.maximum(np.log(mean_ns) - LN_10 * log_mean, 0)) / LN_10
    return np.vstack([np.column_stack([weight, log_mean, deviation]), [histogram[0], 0, 0]])


def _bin_masses(mixture: Mixture) -> Float64[np.ndarray, "components bins-1"]:
    # The floor sends a far outlier to the nearest component, where the exact mass underflows.
    floor = 1e-30 * np.exp(-10 * np.abs(CENTRES - mixture[:, 1:2]))
    return np.maximum(np.diff(_cumulative(mixture, EDGES)), floor)


def _cumulative(mixtures: np.ndarray, at: np.ndarray) -> np.ndarray:
    weight, mean, deviation = np.moveaxis(mixtures, -1, 0)[..., None]
    return weight * ndtr((at - mean) / np.maximum(deviation, 1e-12))
