"""What every study of a strategy starts from: its arguments, checked."""

from collections.abc import Collection
from dataclasses import dataclass

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax.engine.record import Recorder
from qrjax.engine.running.driver import Precision, total
from qrjax.engine.running.job import Job, RunOptions, Summary
from qrjax.engine.setup import Setup
from qrjax.experiment.accounts import Terms
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import checked_venue
from qrjax.experiment.fair_value import FairValue
from qrjax.experiment.limits import check_event_counter
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.requirements import require_open
from qrjax.model.influences.signal import Signal
from qrjax.model.next_event.clocks import Clock
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters
from qrjax.trading.built_in import BUILT_IN, strategy_of
from qrjax.trading.check import check_and_detect_prints
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue


@dataclass(frozen=True)
class Backtest:
    market: Market
    strategy: Strategy
    duration: float
    venue: Venue
    signal: Signal | None
    clock: str | Clock
    prints: bool
    """Whether the strategy does."""

    @classmethod
    def of(
        cls,
        market: Market | PathLike,
        strategy: Strategy | str,
        duration: Duration,
        venue: Venue | None,
        signal: Signal | None,
        clock: str | Clock,
    ) -> "Backtest":
        """Without a signal it takes the forecast of the market's day, or the strategy's default."""
        market, duration = load(market), arguments.seconds("duration", duration)
        market = market.for_run(duration)
        require_open(market, duration)
        strategy = strategy_of(strategy)
        prints = type(strategy) not in BUILT_IN.values() and check_and_detect_prints(strategy)
        check_event_counter(market, duration)
        if signal is None:
            signal = market.forecast or strategy.default_signal
        return cls(market, strategy, duration, checked_venue(venue, market), signal, clock, prints)

    @property
    def params(self) -> Parameters:
        return self.market.parameters(self.clock, self.signal)

    @property
    def terms(self) -> Terms:
        return Terms.of(self.market, FairValue.of(self.market, self.duration, [self.signal]))

    def assumptions(self, swept: Collection[str] = ()) -> Assumptions:
        return Assumptions.of(
            self.market,
            self.venue,
            strategy=self.strategy,
            signal=self.signal,
            clock=self.clock,
            swept=swept,
        )

    def setup(self, recorder: Recorder | None = None) -> Setup:
        trader = self.venue.trader(self.strategy, self.market)
        return Setup(self.params, Time.of(self.duration), trader, recorder or Recorder())

    def run(
        self, job: Job, options: RunOptions, precision: Precision | None = None
    ) -> tuple[Summary, float]:
        """A strategy that prints runs one path after another, with no lanes of filler."""
        alone: RunOptions = {"block_size": 1, "threads": 1} if self.prints else {}
        return total(job, options | alone, precision)
