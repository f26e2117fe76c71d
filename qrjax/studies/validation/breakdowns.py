"""The real data cut up by period and by resting volume, as in the paper's appendices.

Only events at a spread of one tick are kept, and each is pooled with its mirror image.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qrjax.data.table import Columns, trading_time
from qrjax.estimation.counts import Counts, plus_mirror_image
from qrjax.estimation.observations import is_kept, observe
from qrjax.market.market import Market
from qrjax.model.events import N_EVENTS
from qrjax.model.projection import BASE_STATES, IMBALANCE_BINS, Projection

ONE_TICK = slice(IMBALANCE_BINS)
"""The states with a spread of one tick come first, in the order of their imbalance."""

_QUARTERS = 4


class Breakdown(NamedTuple):
    """Events and the time that they took, in each of several parts of the data."""

    labels: list[str]
    counts: Float[np.ndarray, "parts imbalances types"]
    seconds: Float[np.ndarray, "parts imbalances"]


class QuarterCounter:
    """Counts the events in each quarter of the data's period, one day at a time."""

    def __init__(self, market: Market, days: int) -> None:
        self._market = market
        self._days = days
        self._counts = np.zeros((_QUARTERS, BASE_STATES, N_EVENTS))
        self.seconds = np.zeros((_QUARTERS, BASE_STATES))

    def add(self, day_number: int, columns: Columns) -> None:
        market = self._market
        observed = observe(columns, Projection(), market.mes, market.wide_spread_events)
        # With enough days each goes whole into one quarter. Fewer are cut by their trading time.
        if self._days >= _QUARTERS:
            share_of_day = np.full(len(observed.state), 0.5)
        else:
            time = trading_time(columns)
            share_of_day = time[is_kept(columns, market.wide_spread_events)] / (time[-1] + 1)
        quarter = (_QUARTERS * (day_number + share_of_day) / self._days).astype(int)
        np.add.at(self._counts, (quarter, observed.state, observed.type), 1)
        np.add.at(self.seconds, (quarter, observed.state), np.nan_to_num(observed.wait))

    def breakdown(self) -> Breakdown:
        counts = np.array([plus_mirror_image(quarter, Projection()) for quarter in self._counts])
        seconds = self.seconds[:, ONE_TICK]
        return Breakdown(
            labels=[f"quarter {number}" for number in range(1, _QUARTERS + 1)],
            counts=counts[:, ONE_TICK],
            seconds=seconds + seconds[:, ::-1],
        )


def volume_breakdown(pooled: Counts, edges: tuple[int, ...]) -> Breakdown:
    """Split counts whose state holds the volume at the best quotes, in bins with those `edges`."""

    def by_volume(table: np.ndarray) -> Float[np.ndarray, "parts imbalances types"]:
        return table.reshape(BASE_STATES, -1, N_EVENTS)[ONE_TICK].swapaxes(0, 1)

    return Breakdown(
        labels=[*(f"under {edge} MES" for edge in edges), "more"],
        counts=by_volume(pooled.events),
        seconds=by_volume(pooled.seconds).sum(-1),
    )
