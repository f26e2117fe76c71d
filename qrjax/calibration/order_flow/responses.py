"""Estimate how far trades foretell the price over hundreds of events.

The news that is fitted to single events has only what the best guess foresees, which is less. What
the simulated trades lack is added to their news, and the pull then brings it about.
"""

import dataclasses

import numpy as np
from jaxtyping import Float64

from qrjax.calibration.forecast_edge import moves_ahead
from qrjax.calibration.tuning.adjustments import with_trade_news
from qrjax.data.table import Columns
from qrjax.market.order_flow import OrderFlow
from qrjax.model.events import ASK, TRADE

ByClass = Float64[np.ndarray, "2"]
"""A figure for the trades that leave their queue standing, and one for those that empty it."""

_HORIZONS = (100, 300)
"""A trade's response is the mean of the mid's moves toward its side over so many events."""
_BLOCKS = 20
_LIKELY_MISS = 0.15
"""Before the data is seen, each response of the model is off by about this share of the deviation
of such moves. One that the data measures less well is followed only in part."""


@dataclasses.dataclass(frozen=True)
class Responses:
    """The responses of some trades in ticks, summed in blocks that are nearly independent."""

    totals: Float64[np.ndarray, "blocks 2"]
    counts: Float64[np.ndarray, "blocks 2"]
    squares: float

    @classmethod
    def of(cls, columns: Columns) -> "Responses":
        moves = np.mean([moves_ahead(columns, events) for events in _HORIZONS], axis=0)
        rows = np.flatnonzero((columns["kind"] == TRADE) & ~np.isnan(moves))
        side = columns["side"][rows]
        queue = np.where(side == ASK, columns["ask_1"][rows], columns["bid_1"][rows])
        empties = columns["filled"][rows] >= queue

        responses = side * moves[rows]
        cells = 2 * (rows * _BLOCKS // len(moves)) + empties
        return cls(
            totals=np.bincount(cells, responses, 2 * _BLOCKS).reshape(_BLOCKS, 2),
            counts=np.bincount(cells, None, 2 * _BLOCKS).reshape(_BLOCKS, 2),
            squares=float(responses @ responses),
        )

    @classmethod
    def joined(cls, parts: list["Responses"]) -> "Responses":
        return cls(
            totals=np.concatenate([part.totals for part in parts]),
            counts=np.concatenate([part.counts for part in parts]),
            squares=sum(part.squares for part in parts),
        )

    @property
    def means(self) -> ByClass:
        return self.totals.sum(0) / np.maximum(self.counts.sum(0), 1)

    @property
    def trust(self) -> ByClass:
        """The share of each mean's difference from the model's that is not noise."""
        counts = self.counts.sum(0)
        surprises = self.totals - self.means * self.counts
        noise = np.square(surprises).sum(0) / np.maximum(counts, 1) ** 2
        likely = _LIKELY_MISS**2 * self.squares / max(counts.sum(), 1)
        has_an_error = np.count_nonzero(self.counts, axis=0) >= _BLOCKS / 2
        return has_an_error * likely / (likely + noise + 1e-12)

    def with_more_news(self, flow: OrderFlow, more: ByClass) -> OrderFlow:
        """Make the trades of the `flow` that gave these responses foretell so many ticks `more`."""
        standing, emptying = more
        counts = self.counts.sum(0)
        on_average = float(more @ counts / max(counts.sum(), 1))
        return with_trade_news(flow, on_average, if_emptying=emptying - standing)
