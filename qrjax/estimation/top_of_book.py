"""What stands in for the queues that a feed of best quotes does not show.

Such a feed has no events behind the best quotes, so the model has none either. It does show each
queue that becomes the best one, and all deeper queues are drawn from the distribution of those.
"""

import numpy as np
import pandas as pd
from jaxtyping import Int64

from qrjax.data import Dataset
from qrjax.data.table import columns_of
from qrjax.estimation.bounded_sample import sample_table
from qrjax.estimation.counts import Counts, queue_histogram
from qrjax.model.events import ASK, BID, MAX_SHARES

BORROWED = (
    "the data shows only the best quotes. Each queue behind them is drawn from the sizes of those "
    "that came into view, and has no adds or cancels until it is the best"
)
_SAMPLE_EVENTS, _FEWEST = 1_000_000, 20
_FLICKER = 20
"""A quote that comes back within so many events was never out of view."""

Shares = Int64[np.ndarray, " queues"]


def revealed_queues(days: Dataset) -> Shares:
    """The shares one tick behind each best queue that went: 0 where the price fell further."""
    table = sample_table(days, _SAMPLE_EVENTS)
    found = np.concatenate([_revealed(table, side) for side in (BID, ASK)])
    if np.count_nonzero(found) < _FEWEST:  # then a best queue is the nearest thing known
        found = table[["bid_1", "ask_1"]].to_numpy().ravel()
    return np.minimum(found, MAX_SHARES // 2)


def with_queues(counts: Counts, revealed: Shares, mes: tuple[int, ...]) -> Counts:
    deeper = [queue_histogram(-(-revealed // unit)) for unit in mes[1:]]
    return counts._replace(queues=np.array([counts.queues[0], *deeper]))


def _revealed(table: pd.DataFrame, side: int) -> Shares:
    columns, name = columns_of(table), "ask" if side == ASK else "bid"
    retreats = side * np.diff(columns[f"{name}_price"]) * ~columns["after_gap"][1:]
    moves = np.flatnonzero(retreats)
    returns = np.append(False, (retreats[moves[:-1]] < 0) & (np.diff(moves) < _FLICKER))
    moves = moves[(retreats[moves] > 0) & ~returns]
    return columns[f"{name}_1"][moves + 1] * (retreats[moves] == 1)
