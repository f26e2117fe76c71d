"""Real days to hold a strategy against, and simulated tapes that are cut like them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np
import pandas as pd
from jaxtyping import Float

from qrjax._host.inputs.arguments import show_duration
from qrjax._host.progress import progress_bar
from qrjax.data.dataset import Dataset, check_units, is_in_sample, period_of
from qrjax.data.table import Columns, columns_of, trading_time
from qrjax.errors import QrjaxError
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.event_tables import EventTables
from qrjax.experiment.experiment import Experiment
from qrjax.market.market import Market
from qrjax.market.real_day import RealDay
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.influences.recorded_day import RecordedSignal, last_known
from qrjax.studies.tape.check import TapeCheck
from qrjax.studies.tape.playback import uses_signal
from qrjax.studies.tape.replay import replay
from qrjax.studies.tape.stretches import Forecast, stretches
from qrjax.trading.races import NoRace
from qrjax.trading.strategy import Strategy

_FEWEST_EVENTS = 100
_TIMES_AS_MUCH, _ENOUGH_EVENTS, _FEWEST_PATHS, _MOST_PATHS = 16, 2_000_000, 8, 2000
"""So much more tape is simulated than is real, which makes its error a quarter as large."""

_SAMPLES = {
    True: "the market was fitted to this period, so agreement here is no test of other days",
    False: "held out: the market was not fitted to it",
    None: "it is not known whether the market was fitted to it",
}
_NO_SIGNAL = (
    "it reads view.signal, which a tape does not have, so that was 0 on both and its signal is not "
    "tested. To test one, follow this day with your forecast"
)


@dataclass(frozen=True)
class RealTape:
    days: Dataset
    lengths: Float[np.ndarray, " stretches"]
    """Seconds from each gap to the next."""

    @classmethod
    def of(cls, days: Dataset, market: Market, horizon: float) -> "RealTape":
        """Refuse data on which nothing could be marked, even at the shortest `horizon`."""
        check_units(days, market.tick, market.lot)
        parts = (x for day in days.days for x in stretches(columns_of(day.load())))
        lengths = np.array([x.seconds for x in parts])
        longest, events = float(lengths.max(initial=0)), days.account.events
        if events < _FEWEST_EVENTS or longest <= horizon:
            raise QrjaxError(
                f"Too little data to replay: {events:,} events, and at most {longest:,.1f} s "
                f"without a gap. It takes {_FEWEST_EVENTS} events, and longer than the shortest "
                f"horizon of {show_duration(horizon)}. Give more days, or a wider window with "
                "--hours."
            )
        return cls(days, lengths)

    def check(
        self, experiment: Experiment, strategy: Strategy, horizons: Sequence[float]
    ) -> TapeCheck:
        """Replay the strategy on these days, and on paths of the market without it."""
        market = experiment.market
        duration = experiment.duration
        venue = experiment.venue
        reads = uses_signal(venue.trader(strategy, market))
        day = self._forecast_day(experiment) if reads else None
        play = partial(replay, strategy, market, venue, duration, horizons, seed=experiment.seed)

        tables = self._tables(show=experiment.progress)
        real = play(tables, forecast=_recorded(day, trading_time))

        usual = float(np.average(self.lengths, weights=self.lengths))
        length = min(usual, duration * math.ceil(HOUR / duration) + max(horizons))
        alone = replace(
            experiment,
            market=market if day else market.drawn(),
            paths=self._paths(market, length),
            duration=length,
            signal=None,
            checkpoint=None,
        )
        simulated = play(EventTables(alone), forecast=_recorded(day, itemgetter("time_ns")))

        in_sample = is_in_sample(self.days, market.provenance)
        notes = {"data": f"{self._period}; {_SAMPLES[in_sample]}", "runs": self._runs(duration)}
        if reads:
            notes["signal"] = "the forecast recorded on this day" if day else _NO_SIGNAL
        venue = replace(venue, race=NoRace(), self_impact=True)  # a tape has neither
        assumed = Assumptions.of(market, venue, strategy=strategy, clock=experiment.clock)
        assumed = assumed.without("size of impact", "start")
        return TapeCheck(strategy, in_sample, notes, real, simulated, assumed)

    def _tables(self, *, show: bool) -> Iterator[pd.DataFrame]:
        with progress_bar("Replaying", len(self.days.days), show=show) as advance:
            for day in self.days.days:
                yield day.load()
                advance(1)

    @property
    def _period(self) -> str:
        blocks = f", {self.days.blocks} 10-minute blocks" if self.days.blocks else ""
        return f"{self.days.account.events:,} events, {' to '.join(period_of(self.days))}{blocks}"

    def _runs(self, duration: float) -> str:
        text = f"it starts anew and flat every {show_duration(duration)}, and after each gap"
        if (longest := self.lengths.max()) < 0.99 * duration:
            text += f"; no run is whole, since the data never lasts over {longest:,.0f} s"
        return text

    def _paths(self, market: Market, length: float) -> int:
        real, enough = self.lengths.sum(), _ENOUGH_EVENTS * HOUR / market.events_per_hour
        seconds = np.clip(enough, real, _TIMES_AS_MUCH * real)
        return int(np.clip(round(seconds / length), _FEWEST_PATHS, _MOST_PATHS))

    def _forecast_day(self, experiment: Experiment) -> RealDay | None:
        """The day that the market follows, if it is this data and its forecast is the signal."""
        day, (first, *others) = experiment.market.day, self.days.days
        if day is None or others or not isinstance(experiment.signal, RecordedSignal):
            return None
        times = trading_time(columns_of(first.load())) * 1e-9
        is_same = times.shape == day.times.shape and np.allclose(times, day.times, 0, 1e-6)
        return day if is_same else None


def _recorded(day: RealDay | None, clock: Callable[[Columns], np.ndarray]) -> Forecast | None:
    """The day's forecast, given how a table counts nanoseconds from the day's start."""
    if day is None:
        return None
    return lambda columns: last_known(day.forecast_times, day.forecasts, clock(columns) * 1e-9, 0)
