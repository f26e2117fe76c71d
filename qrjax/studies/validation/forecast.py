"""Whether a forecast that is learned in a market holds on its data.

A linear forecast of the mid is fitted to simulated events, and then scored alike on real days and
on other simulated ones.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from qrjax.calibration.forecast_edge import TRADED_SHARE, decayed_sums, tradable_moves
from qrjax.data.table import Columns, mid_prices
from qrjax.model.events import ADD, CANCEL, TRADE
from qrjax.studies.validation.moments import Mean, Moments, Values

FORECAST_HORIZONS = (30, 300)
"""The mid's change is forecast over this many events."""

_PREDICTORS = 15
_STRENGTH_BINS = 160
_BINS_A_UNIT = 40


class NormalEquations(NamedTuple):
    """What least squares needs of the predictors x and the mid's change y."""

    rows: int
    xx: Float[np.ndarray, "predictors predictors"]
    xy: Float[np.ndarray, " predictors"]


class ForecastSums(NamedTuple):
    """How a forecast over one horizon did."""

    pairs: Moments
    """Here x is the forecast and y the mid's change, both in ticks."""
    gains: Mean
    """The mid's change in the forecast's direction, in bins from the weakest forecasts upward.

    Bins add up over days, so a sample of any size can find its own strongest forecasts.
    """

    @property
    def slope(self) -> Values:
        """This is the slope of the mid's change on the forecast, through the origin."""
        return self.pairs.xy / self.pairs.xx

    @property
    def edge(self) -> Values:
        return edge_of_strongest(self.gains)


def edge_of_strongest(gains: Mean) -> Values:
    """Find what the strongest forecasts earn, in ticks a share after half the spread."""
    counts = gains.n[..., ::-1]
    totals = gains.total[..., ::-1]
    wanted = TRADED_SHARE * counts.sum(-1)
    in_stronger_bins = counts.cumsum(-1) - counts
    # The last bin that is needed counts in part.
    taken = np.clip(wanted[..., None] - in_stronger_bins, 0, counts)
    earned = (totals * taken / np.maximum(counts, 1)).sum(-1)
    return earned / wanted - 0.5


class LinearForecast(NamedTuple):
    """A forecast of the mid's change in ticks, over each of the `FORECAST_HORIZONS`."""

    weights: dict[int, Float[np.ndarray, " predictors"]]
    typical_size: dict[int, float]
    """The forecast's root mean square on the days that it was fitted to."""
    mes: int

    @classmethod
    def fit(cls, days: Sequence[dict[int, NormalEquations]], mes: int) -> Self:
        """Fit it by least squares to each day's `normal_equations`."""
        weights = {}
        typical_size = {}
        for horizon in FORECAST_HORIZONS:
            rows = 0
            xx = np.zeros((_PREDICTORS, _PREDICTORS))
            xy = np.zeros(_PREDICTORS)
            for day in days:
                rows += day[horizon].rows
                xx += day[horizon].xx
                xy += day[horizon].xy
            weights[horizon] = np.linalg.pinv(xx, hermitian=True) @ xy
            typical_size[horizon] = float(np.sqrt(weights[horizon] @ xy / max(rows, 1)))
        return cls(weights, typical_size, mes)

    def sums(self, columns: Columns) -> dict[int, ForecastSums]:
        """Score it on one day, for each horizon."""
        predictors = _predictors(columns, self.mes)
        sums = {}
        for horizon in FORECAST_HORIZONS:
            moves = tradable_moves(columns, horizon)
            is_known = ~np.isnan(moves)
            moves = moves[is_known]
            forecasts = (self.weights[horizon] @ predictors)[is_known]
            unit = self.typical_size[horizon] if self.typical_size[horizon] else 1.0
            bins = np.floor(_BINS_A_UNIT * np.arcsinh(np.abs(forecasts) / unit))
            sums[horizon] = ForecastSums(
                pairs=Moments.of(forecasts, moves),
                gains=Mean.by_bin(bins, np.sign(forecasts) * moves, _STRENGTH_BINS),
            )
        return sums


def normal_equations(columns: Columns, mes: int) -> dict[int, NormalEquations]:
    """Sum up one day for `LinearForecast.fit`, for each horizon."""
    predictors = _predictors(columns, mes)
    equations = {}
    for horizon in FORECAST_HORIZONS:
        moves = tradable_moves(columns, horizon)
        is_known = ~np.isnan(moves)
        x = predictors.compress(is_known, axis=1)
        y = moves[is_known]
        equations[horizon] = NormalEquations(rows=len(y), xx=x @ x.T, xy=x @ y)
    return equations


def _predictors(columns: Columns, mes: int) -> Float[np.ndarray, "predictors events"]:
    """Describe the book before each event, and the flow until then. All change sign with sides."""
    best = (columns["bid_1"] - columns["ask_1"]) / (columns["bid_1"] + columns["ask_1"])
    second = (columns["bid_2"] - columns["ask_2"]) / (columns["bid_2"] + columns["ask_2"] + 1)
    signed_roots = columns["side"] * np.sqrt(columns["size"] / mes) * (columns["level"] <= 1)
    flows = [signed_roots * (columns["kind"] == kind) for kind in (TRADE, ADD, CANCEL)]
    mid = mid_prices(columns)
    mid_moves = np.diff(mid, append=mid[-1])
    recent = decayed_sums(np.array([*flows, mid_moves]), columns["after_gap"])
    return np.vstack([best, best * best * best, second, recent])
