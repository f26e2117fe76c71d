"""One line of an audit, and what all checks share."""

from dataclasses import replace
from typing import NamedTuple

from qrjax.experiment.experiment import Experiment
from qrjax.market.market import Market

ROUND_TRIPS, BLOCKS, FORECASTS = "round trips", "blocks", "forecasts"
COSTS, VARIANCE = "costs", "variance"

FEWEST_PATHS = 64
TAKER_FEE = 0.3
"""In ticks a share: 0.3 cents at a tick of a cent, as US exchanges commonly charge."""


class Check(NamedTuple):
    """One line of an audit: what was tried, and what came of it."""

    name: str
    """What was tried."""
    topic: str
    """"round trips", "blocks", "forecasts", "costs" or "variance"."""
    passed: bool
    """Whether the market behaved as a real one would."""
    value: float
    """The figure that decided, in `unit`."""
    stderr: float
    """Of that figure."""
    unit: str
    """As in "ticks a share"."""
    finding: str
    """What was measured, in words."""
    cause: str
    """Why the market failed, in plain words; empty if it passed."""


class Trial(Experiment):
    """The experiment of an audit, with the scales by which its adversaries are sized and timed."""

    @property
    def queue(self) -> float:
        """The mean best queue in shares, by which round trips are sized."""
        return mean_queue(self.market)

    @property
    def wait(self) -> float:
        """The mean seconds between events, by which round trips are timed."""
        return 3600 / self.market.events_per_hour

    def with_long_paths(self) -> "Trial":
        """Fewer paths do for an adversary that trades many times on each."""
        return replace(self, paths=max(self.paths // 4, FEWEST_PATHS))


def mean_queue(market: Market) -> float:
    return float(market.start_books[:, 1].mean())


SQUARE_ROOTS = (
    "The paper's feedback grows with the square root of each trade's size, while the book moves "
    "with the size itself, so many small orders push the price further than their shares warrant."
)
NO_FAIR_VALUE = (
    "Nothing ties the price to a fair value, so whatever moves the book's state moves the price "
    "for good."
)
LAW_OUTRUNS_BOOK = (
    "The impact law moves the price further than it costs to trade through this book. Lower Y, or "
    "raise linear_below."
)
WEAK_PULL = "Order flow leans too weakly against these orders, so the price strays from fair value."
