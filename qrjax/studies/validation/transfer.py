"""Sums for whether what is learned in a market holds on its data.

A linear forecast of the mid is fitted to simulated events, and then scored alike on real days and
on other simulated ones. Passive fills are marked to a later mid, by their place in the queue.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qrjax.calibration.forecast_edge import TRADED_SHARE, decayed_sums, moves_ahead, tradable_moves
from qrjax.data.table import Columns, mid_prices
from qrjax.model.events import ADD, CANCEL, TRADE

FORECAST_HORIZONS, FILL_HORIZON = (30, 300), 300
"""In events."""

_CUES, _BINS, _BINS_A_UNIT = 15, 160, 40

Equations = Float[np.ndarray, "horizons cues+1 cues+1"]
"""The cues' products with each other, then with the move, and in the corner the number of rows."""


class LinearForecast(NamedTuple):
    """Of the mid's change over each horizon, in ticks."""

    weights: Float[np.ndarray, "horizons cues"]
    typical: Float[np.ndarray, " horizons"]
    """Its root mean square where it was learned."""
    mes: int

    @classmethod
    def learned(cls, days: Iterable[Equations], mes: int) -> "LinearForecast":
        """By least squares, from each day's `normal_equations`."""
        total = sum(days, np.zeros((len(FORECAST_HORIZONS), _CUES + 1, _CUES + 1)))
        squares, products, rows = total[:, :-1, :-1], total[:, :-1, -1], total[:, -1, -1]
        weights = np.einsum("hij,hj->hi", np.linalg.pinv(squares, hermitian=True), products)
        return cls(weights, np.sqrt((weights * products).sum(1) / np.maximum(rows, 1)), mes)

    def sums(self, columns: Columns) -> dict[str, np.ndarray]:
        """For the slope, and a histogram by strength in which any sample finds its strongest."""
        forecasts, moments, gains = self.weights @ _cues(columns, self.mes), [], []
        for i, (known, moves) in enumerate(_known_moves(columns)):
            forecast = forecasts[i, known]
            strength = np.arcsinh(np.abs(forecast) / (self.typical[i] or 1))
            bins = np.minimum(_BINS_A_UNIT * strength, _BINS - 1).astype(int)
            moments.append([len(moves), forecast @ moves, forecast @ forecast])
            gains.append([np.bincount(bins, x, _BINS) for x in (None, np.sign(forecast) * moves)])
        return {"forecasts": np.array(moments), "gains_by_strength": np.array(gains, float)}


def normal_equations(columns: Columns, mes: int) -> Equations:
    cues, sums = _cues(columns, mes), np.zeros((len(FORECAST_HORIZONS), _CUES + 1, _CUES + 1))
    for own, (known, moves) in zip(sums, _known_moves(columns), strict=True):
        x = cues.compress(known, axis=1)
        own[:-1, :-1], own[:-1, -1], own[-1, -1] = x @ x.T, x @ moves, len(moves)
    return sums


def _cues(columns: Columns, mes: int) -> Float[np.ndarray, "cues events"]:
    """The book before each event, and the flow until then. All change sign with the side."""
    bid_1, ask_1, bid_2, ask_2 = (columns[x] for x in ("bid_1", "ask_1", "bid_2", "ask_2"))
    best, second = (bid_1 - ask_1) / (bid_1 + ask_1), (bid_2 - ask_2) / (bid_2 + ask_2 + 1)
    roots = columns["side"] * np.sqrt(columns["size"] / mes) * (columns["level"] <= 1)
    mid = mid_prices(columns)
    news = [roots * (columns["kind"] == kind) for kind in (TRADE, ADD, CANCEL)]
    news.append(np.diff(mid, append=mid[-1]))
    return np.vstack(
        [best, best * best * best, second, decayed_sums(np.array(news), columns["after_gap"])]
    )


def _known_moves(columns: Columns) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for horizon in FORECAST_HORIZONS:
        moves = tradable_moves(columns, horizon)
        known = ~np.isnan(moves)
        yield known, moves[known]


def edges(gains_by_strength: Float[np.ndarray, "*a 2 bins"]) -> Float[np.ndarray, "*a"]:
    """What the strongest forecasts earn after half the spread. The last bin used counts in part."""
    counts, gains = np.moveaxis(gains_by_strength[..., ::-1], -2, 0)
    wanted = TRADED_SHARE * counts.sum(-1, keepdims=True)
    used = np.clip(wanted - (counts.cumsum(-1) - counts), 0, counts)
    return (gains * used / np.maximum(counts, 1)).sum(-1) / wanted[..., 0] - 0.5


def passive_fills(columns: Columns) -> dict[str, np.ndarray]:
    """The number and the markouts of trades that leave their queue standing, and that empty it.

    The first kind fills only orders near the front, and only the second reaches the back.
    """
    moves = moves_ahead(columns, FILL_HORIZON)
    at = np.flatnonzero((columns["kind"] == TRADE) & ~np.isnan(moves))
    side, spread = columns["side"][at], columns["ask_price"][at] - columns["bid_price"][at]
    empties = columns["size"][at] >= np.where(side > 0, columns["ask_1"][at], columns["bid_1"][at])
    markouts = spread / 2 - side * moves[at]
    return {"fills": np.array([np.bincount(empties, x, 2) for x in (None, markouts)], float)}
