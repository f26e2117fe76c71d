"""Alternate 10-minute blocks of a day, so that one half can be held out from a fit to the other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.hours import SECOND
from qrjax.data.table import Columns

BLOCK = 600 * SECOND
HALVES = ("even", "odd")


class Half(NamedTuple):
    """Every other block. Block 0 begins at `start`, on the scale of `time_ns`."""

    start: int
    parity: int

    def holds(self, time: Int[np.ndarray, "*n"]) -> Bool[np.ndarray, "*n"]:
        return (time - self.start) // BLOCK % 2 == self.parity

    def cut(self, columns: Columns) -> Columns:
        """One day's events in these blocks. The first of each block follows a gap."""
        time = columns["time_ns"].astype(np.int64)
        inside = self.holds(time)
        kept = {name: column[inside] for name, column in columns.items()}
        block = (time[inside] - self.start) // BLOCK
        return kept | {"after_gap": kept["after_gap"] | (np.diff(block, prepend=block[:1] - 1) > 0)}


class Halves(NamedTuple):
    """How a day divides, which is known without loading it."""

    start: int
    counts: Sequence[Sequence[int]]
    """For the even blocks and for the odd: the events, the trades and `Account.extra`."""

    @classmethod
    def of(
        cls,
        start: int | None,
        events: Int[np.ndarray, " events"],
        trades: Int[np.ndarray, " trades"],
        extra: Int[np.ndarray, " extra"],
    ) -> "Halves":
        """From their times. With no window to start, block 0 is the clock's first with an event."""
        start = int(events[0]) // BLOCK * BLOCK if start is None else start
        both = (Half(start, parity) for parity in range(2))
        return cls(start, [[int(h.holds(x).sum()) for x in (events, trades, extra)] for h in both])

    @classmethod
    def total(cls, shares: Sequence["Halves"]) -> "Halves":
        """Of one day's shares in time order, numbered from the first."""
        start = shares[0].start
        counts = [np.roll(x.counts, (x.start - start) // BLOCK, axis=0) for x in shares]
        return cls(start, np.sum(counts, axis=0).tolist())


def other_half(blocks: str) -> str:
    return HALVES[1 - HALVES.index(blocks)]
