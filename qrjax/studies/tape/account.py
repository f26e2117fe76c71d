"""A replayed strategy's P&L and position, over all its runs."""

from typing import NamedTuple

import numpy as np

from qrjax._host.display import Lines
from qrjax.experiment.estimates import Estimate, mean_of, ratio_of, with_stderr
from qrjax.studies.tape.markouts import Replay


class ReplayAccount(NamedTuple):
    """Money is in currency and after fees, and each run's last position is marked to the mid."""

    total_pnl: float
    pnl: Estimate
    """The P&L of a whole run. One that was cut short counts by its length."""
    last_position: Estimate
    """The mean shares, long or short, with which a run ends."""
    largest_position: int
    """The most shares that it was ever long or short."""

    @classmethod
    def of(cls, tape: Replay, tick_value: float) -> "ReplayAccount":
        runs = tape.runs
        return cls(
            total_pnl=float(runs.pnl.sum() * tick_value),
            pnl=ratio_of(runs.pnl * tick_value, runs.seconds / tape.duration),
            last_position=mean_of(np.abs(runs.position)),
            largest_position=int(runs.largest_position.max()),
        )

    def to_dict(self) -> dict[str, float]:
        return {
            "total_pnl": self.total_pnl,
            **with_stderr(pnl=self.pnl, last_position=self.last_position),
            "largest_position": self.largest_position,
        }

    def lines(self) -> Lines:
        pnl = f"{self.pnl:,.2f} a run, and {self.total_pnl:,.2f} in all, at the mid and after fees"
        position = (
            f"{self.last_position:,.0f} shares long or short at the end of a run, and "
            f"{self.largest_position:,} at most"
        )
        return [("  P&L", pnl), ("  position", position)]
