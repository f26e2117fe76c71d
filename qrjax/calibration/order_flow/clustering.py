"""Estimate how activity clusters, from the number of events in successive windows of time.

The model's pace changes once a *run*, which is `STEPS_PER_RUN` steps of the fair price. The order
flow makes bursts of its own, and follows the pace only in part. So the spells are found by
simulation: each round adds to them what the simulated windows still lack.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int64
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import nnls

from qrjax.data.table import Columns, mid_prices, trading_waits
from qrjax.market.anchor import Spells
from qrjax.model.influences.fair_price import STEPS_PER_RUN, TERMS
from qrjax.model.influences.impact_law import HOUR

Events = Float64[np.ndarray, " events"]
Scatter = Float64[np.ndarray, " lags+blocks"]
"""The covariances of the log of the number of events, and then its variances."""

_RUNS_A_WINDOW = 2
_LAGS = np.unique(np.geomspace(3, 2048, 20).astype(int))
"""Covariances are measured at these lags, in windows. At shorter ones bursts would outweigh all."""
_BLOCKS = (4, 12)
"""The variance is measured over blocks of so many windows."""
_BLOCK_WEIGHT = 2.0
"""The blocks are few beside the lags, so each counts so many times."""
_MOST_WINDOWS = 1536
"""Longer data is cut into pieces of no more, so that simulated paths can be as long."""
_FEWEST_WINDOWS = 32
_SHORTEST_HALF_LIFE = 2.0
"""This is in runs. The longest half-life is an hour, or a sixth of a piece if that is less."""
_LIMIT_QUANTILES = (0.02, 1.0)
"""The simulated log pace stays between these quantiles of the data's."""
_EVENTS_FOR_LIMITS = 512

_LARGEST_DEVIATION = 1.0
_SLOPE = 2.0
"""A covariance of the counts' logs moves by about so much for a unit of that of the log pace."""

_MOVE_LAGS = 12
"""The sizes of the price's moves are compared up to so many windows apart."""
_FIRST_AGITATION = 0.5
_AGITATION_SLOPE = 0.4
"""A unit of agitation raises their correlation by about so many variances of the log pace."""
_LEAST_SLOPE = 0.04
"""Weak spells cannot carry the clustering of volatility, and are not made to."""


class Windows(NamedTuple):
    """How time is cut: into pieces of so many windows, each of so many seconds."""

    seconds: float
    number: int

    @property
    def duration(self) -> float:
        return self.seconds * self.number

    @property
    def lags(self) -> Int64[np.ndarray, " lags"]:
        return _LAGS[self.number / 4 > _LAGS]

    def scatter(self, times: Events, pieces: int) -> Scatter:
        """Measure the first `pieces` of some events, each about its own mean."""
        edges = np.searchsorted(times, self.seconds * np.arange(pieces * self.number + 1))
        counts = np.diff(edges).reshape(pieces, self.number)
        logs = np.log1p(counts)
        logs -= logs.mean(1, keepdims=True)
        covariances = [np.mean(logs[:, lag:] * logs[:, :-lag]) for lag in self.lags]
        blocks = [sliding_window_view(counts, length, axis=1).sum(-1) for length in _BLOCKS]
        return np.append(covariances, [np.log1p(block).var(1).mean() for block in blocks])

    def volatility_clustering(self, times: Events, columns: Columns, pieces: int) -> float:
        """Measure how the size of the mid's move in a window correlates with those before it."""
        edges = np.searchsorted(times, self.seconds * np.arange(pieces * self.number + 1))
        moves = np.where(columns["after_gap"][1:], 0, np.diff(mid_prices(columns)))
        mids = np.append(0, np.cumsum(moves)).take(edges, mode="clip")
        sizes = np.abs(np.diff(mids)).reshape(pieces, self.number)
        sizes -= sizes.mean(1, keepdims=True)
        lags = range(1, _MOVE_LAGS + 1)
        covariance = np.mean([np.mean(sizes[:, lag:] * sizes[:, :-lag]) for lag in lags])
        return float(covariance / max(np.mean(sizes**2), 1e-9))

    def scatter_of_terms(self, half_lives: tuple[float, ...]) -> Float64[np.ndarray, "n terms"]:
        """Work out the scatter of the log pace, for terms that each have a variance of 1."""
        distances = np.arange(self.number)
        fading = 0.5 ** (self.seconds * distances[:, None] / np.array(half_lives))

        def variance_of_mean(length: int) -> Float64[np.ndarray, " terms"]:
            pairs = np.where(distances[:length] > 0, 2, 1) * (length - distances[:length])
            return np.average(fading[:length], axis=0, weights=pairs)

        variances = [variance_of_mean(length) for length in _BLOCKS]
        return np.vstack([fading[self.lags], *variances]) - variance_of_mean(self.number)


class Clustering(NamedTuple):
    """The busy and quiet spells of some data."""

    windows: Windows
    scatter: Scatter
    volatility_clustering: float
    calm: Spells
    """The spells from which the rounds start, which have no deviations yet."""

    @classmethod
    def of(cls, columns: Columns, paces: Events | float, interval: float) -> "Clustering | None":
        """Measure the data, or return None if it is too short.

        Args:
            columns: Its events.
            paces: What an intraday profile explains of the rate at each, which is no clustering.
            interval: The seconds between the steps of the fair price.
        """
        times = np.cumsum(trading_waits(columns) * paces)
        run_seconds = STEPS_PER_RUN * interval
        number = int(times[-1] / (_RUNS_A_WINDOW * run_seconds))
        if number < _FEWEST_WINDOWS or len(times) < 2 * _EVENTS_FOR_LIMITS:
            return None
        pieces = int(np.ceil(number / _MOST_WINDOWS))
        windows = Windows(seconds=_RUNS_A_WINDOW * run_seconds, number=number // pieces)

        shortest = _SHORTEST_HALF_LIFE * run_seconds
        longest = max(min(HOUR, windows.duration / 6), 8 * shortest)
        calm = Spells(
            half_lives=tuple(np.geomspace(shortest, longest, TERMS).tolist()),
            deviations=(0.0,) * TERMS,
            limits=_limits(times),
            agitation=_FIRST_AGITATION,
        )
        of_volatility = windows.volatility_clustering(times, columns, pieces)
        return cls(windows, windows.scatter(times, pieces), of_volatility, calm)

    def corrected(self, spells: Spells, simulated: Scatter, gain: float) -> Spells:
        """Add to some `spells` a share of what the scatter `simulated` with them lacks."""
        design = self.windows.scatter_of_terms(spells.half_lives)
        lacking = gain * (self.scatter - simulated) / _SLOPE
        wanted = design @ np.square(spells.deviations) + lacking
        weights = np.append(np.ones(len(self.windows.lags)), [_BLOCK_WEIGHT] * len(_BLOCKS))
        variances, _ = nnls(weights[:, None] * design, weights * wanted)
        deviations = np.minimum(np.sqrt(variances), _LARGEST_DEVIATION)
        return dataclasses.replace(spells, deviations=tuple(deviations.tolist()))

    def agitated(self, spells: Spells, simulated: float, gain: float) -> Spells:
        """Make the variance follow the pace more or less, for what the `simulated` lacks."""
        variance = float(np.sum(np.square(spells.deviations)))
        if variance == 0:
            return spells
        slope = max(_AGITATION_SLOPE * variance, _LEAST_SLOPE)
        agitation = spells.agitation + gain * (self.volatility_clustering - simulated) / slope
        return dataclasses.replace(spells, agitation=round(float(np.clip(agitation, 0, 1)), 3))


def _limits(times: Events) -> tuple[float, float]:
    """Find the range of the log pace. That of a short block would owe too much to noise."""
    seconds = times[_EVENTS_FOR_LIMITS:] - times[:-_EVENTS_FOR_LIMITS]
    # Without a floor, one burst of simultaneous events would have a pace without bound.
    logs = -np.log(seconds + 0.005 * seconds.mean())
    low, high = np.quantile(logs - logs.mean(), _LIMIT_QUANTILES).tolist()
    return low, high
