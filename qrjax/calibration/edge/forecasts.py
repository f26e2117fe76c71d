"""What every forecast of the mid is made of. Nothing here reaches across a gap in the data."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.signal import lfilter

from qrjax.data.table import Columns, mid_prices

HALF_LIVES = (3, 20, 150)
"""In events."""
DECAYS = 0.5 ** (1 / np.array(HALF_LIVES))
STRONGEST = 1 / 20
"""The share of a forecaster's moments at which it trades."""


def faded(
    news: Float[np.ndarray, "kinds events"], after_gap: Bool[np.ndarray, " events"]
) -> Float[np.ndarray, "3*kinds events"]:
    """Before each event, the sum of earlier events' news under each half-life, kind by kind."""
    sums = np.zeros((len(news), len(DECAYS), len(after_gap)), news.dtype)
    starts = np.union1d(0, np.flatnonzero(after_gap))
    for start, stop in zip(starts, [*starts[1:], len(after_gap)], strict=True):
        for i, decay in enumerate(DECAYS):
            sums[:, i, start:stop] = lfilter([0, 1], [1, -decay], news[:, start:stop])
    return sums.reshape(-1, len(after_gap))


def moves_ahead(columns: Columns, events: int) -> Float[np.ndarray, " events"]:
    """The mid's change in ticks over so many events from each. NaN if a gap or the end is first."""
    mid, stretch = mid_prices(columns), np.cumsum(columns["after_gap"])
    moves, unbroken = np.full(len(mid), np.nan), stretch[events:] == stretch[:-events]
    moves[:-events] = np.where(unbroken, mid[events:] - mid[:-events], np.nan)
    return moves


def targets(columns: Columns, events: int) -> Float[np.ndarray, " events"]:
    """Those changes where the spread is one tick, so that taking costs half a tick; else NaN."""
    is_narrow = columns["ask_price"] - columns["bid_price"] == 1
    return np.where(is_narrow, moves_ahead(columns, events), np.nan)
