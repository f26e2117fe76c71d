"""Whether a strategy's cues paid on the real tape, and whether the market told the same.

`RealTape.check` replays a strategy on real days, and on simulated tapes that are cut like them.
`TapeCheck` compares the two.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import BLUE, new_figure
from qrjax._host.inputs.arguments import show_duration
from qrjax._host.json_values import Fields, json_object
from qrjax._host.progress import progress_bar
from qrjax.data.dataset import Dataset, check_units, is_in_sample, period_of
from qrjax.data.table import Columns, columns_of, trading_time
from qrjax.errors import QrjaxError
from qrjax.experiment.assumptions import Assumptions, Value
from qrjax.experiment.estimates import Estimate, with_stderr
from qrjax.experiment.event_tables import EventTables
from qrjax.experiment.experiment import Experiment
from qrjax.market.market import Market
from qrjax.market.real_day import RealDay
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.influences.recorded_day import RecordedSignal, last_known
from qrjax.studies.tape.account import ReplayAccount
from qrjax.studies.tape.figures import draw_tapes, roles_to_draw
from qrjax.studies.tape.markouts import LEAST_SHARE_OF_VOLUME, NET, ROLES, TOO_FEW, Finding, Replay
from qrjax.studies.tape.replay import replay, uses_signal
from qrjax.studies.tape.stretches import Forecast, stretches
from qrjax.trading.races import NoRace
from qrjax.trading.strategy import Strategy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_EVENTS = 100
_FEWEST_BLOCKS = 10
"""With fewer blocks of time, an error is itself too uncertain to judge by."""

# A false "paid" costs money and a false warning does not, so it takes more standard errors.
_ERRORS_TO_CONFIRM = 3
_ERRORS_TO_WARN = 2

_SIMULATED_PER_REAL = 16
"""Up to so much more tape is simulated than is real, which makes its error a quarter as large."""
_ENOUGH_EVENTS = 2_000_000
_FEWEST_PATHS = 8
_MOST_PATHS = 2000

_OUTCOME_WORDS = {
    "paid": "paid",
    "lost": "lost",
    "unclear": "were not clear of zero",
    TOO_FEW: "span too little time to tell",
}
_GAP_WORDS = {
    "flatters": "simulated fills earn more than real ones",
    "understates": "simulated fills earn less than real ones",
    "unclear": "no gap shows",
    TOO_FEW: "the fills span too little time to compare",
}
_GAP_REMARKS = {
    "flatters": ": they differ",
    "understates": ": they differ",
    "unclear": "",
    TOO_FEW: ": too few to compare",
}
_IN_SAMPLE_WORDS = {
    True: "the market was fitted to this period, so agreement here is no test of other days",
    False: "held out: the market was not fitted to it",
    None: "it is not known whether the market was fitted to it",
}
_NO_SIGNAL = (
    "it reads view.signal, which a tape does not have, so that was 0 on both and its signal is not "
    "tested. To test one, follow this day with your forecast"
)
_BLIND_SPOTS = (
    "the strategy's own impact, and how others would react to its orders",
    "races: no order is lost to a faster trader who leaves no mark in the book",
    "hidden liquidity, and the book beyond four ticks",
    "a quote's exact place: it is taken to be last, with all cancels behind it",
    "other days than these",
)


@dataclass(frozen=True)
class RealTape:
    """Real days on which strategies can be checked."""

    days: Dataset
    lengths: Float[np.ndarray, " stretches"]
    """The seconds from each gap in the data to the next."""

    @classmethod
    def of(cls, days: Dataset, market: Market, horizon: float) -> "RealTape":
        """Refuse data on which nothing could be marked, even at the shortest `horizon`."""
        check_units(days, market.tick, market.lot)
        lengths = []
        for day in days.days:
            lengths += [stretch.seconds for stretch in stretches(columns_of(day.load()))]
        longest = max(lengths, default=0.0)
        events = days.account.events
        if events < _FEWEST_EVENTS or longest <= horizon:
            raise QrjaxError(
                f"Too little data to replay: {events:,} events, and at most {longest:,.1f} s "
                f"without a gap. It takes {_FEWEST_EVENTS} events, and longer than the shortest "
                f"horizon of {show_duration(horizon)}. Give more days, or a wider window with "
                "--hours."
            )
        return cls(days, np.array(lengths))

    def check(
        self, experiment: Experiment, strategy: Strategy, horizons: Sequence[float]
    ) -> "TapeCheck":
        """Replay the strategy on these days, and on paths of the market without it."""
        market = experiment.market
        duration = experiment.duration
        venue = experiment.venue
        reads_signal = uses_signal(venue.trader(strategy, market))
        day = self._day_with_forecast(experiment) if reads_signal else None

        play = partial(replay, strategy, market, venue, duration, horizons, seed=experiment.seed)
        real_tables = self._tables(progress=experiment.progress)
        real = play(real_tables, forecast=_forecast_of(day, trading_time))
        simulated_tables = self._simulated_tables(experiment, max(horizons), day)
        simulated = play(simulated_tables, forecast=_forecast_of(day, itemgetter("time_ns")))

        in_sample = is_in_sample(self.days, market.provenance)
        notes = {"data": self._describe_data(in_sample), "runs": self._describe_runs(duration)}
        if reads_signal:
            notes["signal"] = "the forecast recorded on this day" if day else _NO_SIGNAL

        # A tape has no races and no impact, so the result rests on no assumption about them.
        on_a_tape = replace(venue, race=NoRace(), self_impact=True)
        assumptions = Assumptions.of(market, on_a_tape, strategy=strategy, clock=experiment.clock)
        return TapeCheck(
            strategy=strategy,
            in_sample=in_sample,
            notes=notes,
            _real=real,
            _simulated=simulated,
            _tick_value=market.tick_value,
            assumptions=assumptions.without("size of impact", "start"),
        )

    def _tables(self, *, progress: bool) -> Iterator[pd.DataFrame]:
        with progress_bar("Replaying", len(self.days.days), show=progress) as advance:
            for day in self.days.days:
                yield day.load()
                advance(1)

    def _simulated_tables(
        self, experiment: Experiment, longest_horizon: float, day: RealDay | None
    ) -> EventTables:
        """Simulate the market alone, on paths that last about as long as the real stretches."""
        market = experiment.market
        usual_stretch = float(np.average(self.lengths, weights=self.lengths))
        hour_of_runs = experiment.duration * math.ceil(HOUR / experiment.duration)
        length = min(usual_stretch, hour_of_runs + longest_horizon)

        real_seconds = self.lengths.sum()
        enough_seconds = _ENOUGH_EVENTS * HOUR / market.events_per_hour
        seconds = np.clip(enough_seconds, real_seconds, _SIMULATED_PER_REAL * real_seconds)
        alone = replace(
            experiment,
            # A forecast means something only beside its own day's prices.
            market=market if day else market.drawn(),
            paths=int(np.clip(round(seconds / length), _FEWEST_PATHS, _MOST_PATHS)),
            duration=length,
            signal=None,
            checkpoint=None,
        )
        return EventTables(alone)

    def _day_with_forecast(self, experiment: Experiment) -> RealDay | None:
        """Give the day that the market follows, if it is this data and its forecast the signal."""
        day = experiment.market.day
        if day is None or len(self.days.days) > 1:
            return None
        if not isinstance(experiment.signal, RecordedSignal):
            return None
        times = trading_time(columns_of(self.days.days[0].load())) * 1e-9
        is_same = times.shape == day.times.shape and np.allclose(times, day.times, 0, atol=1e-6)
        return day if is_same else None

    def _describe_data(self, in_sample: bool | None) -> str:
        period = " to ".join(period_of(self.days))
        text = f"{self.days.account.events:,} events, {period}"
        if self.days.blocks:
            text += f", {self.days.blocks} 10-minute blocks"
        return f"{text}; {_IN_SAMPLE_WORDS[in_sample]}"

    def _describe_runs(self, duration: float) -> str:
        text = f"it starts anew and flat every {show_duration(duration)}, and after each gap"
        longest = self.lengths.max()
        if longest < 0.99 * duration:
            text += f"; no run is whole, since the data never lasts over {longest:,.0f} s"
        return text


def _forecast_of(day: RealDay | None, clock: Callable[[Columns], np.ndarray]) -> Forecast | None:
    """Give the day's forecast, for a table whose `clock` counts nanoseconds from its start."""
    if day is None:
        return None
    return lambda columns: last_known(day.forecast_times, day.forecasts, clock(columns) * 1e-9, 0)


@dataclass(frozen=True, repr=False)
class TapeCheck(Displayed):
    """A strategy's would-be fills on real data and on simulated tapes, neither of which reacts.

    It is the `tape` of what `judge` and `optimise` return when they are given data:

        qrjax.judge(market, strategy, data=files).tape.verdict
    """

    strategy: Strategy
    """The strategy that was replayed."""
    in_sample: bool | None
    """Whether the market was fitted to any of the data's period; None if that is not known."""
    notes: dict[str, str]
    """What was replayed, in words."""
    _real: Replay
    _simulated: Replay
    _tick_value: float
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    @property
    def findings(self) -> list[Finding]:
        """The markouts of "passive" and "aggressive" fills, and of all after fees, called "net".

        A role with under a hundredth of the volume on both tapes is left out.
        """
        findings = []
        for role in (*ROLES, NET):
            if _has_volume(self._real, role) or _has_volume(self._simulated, role):
                findings += [self._finding(role, horizon) for horizon in self._real.horizons]
        return findings

    @property
    def paid(self) -> bool | None:
        """Whether the real fills paid after fees; None if the data cannot tell.

        They did if they paid at the longest horizon at which they are clear of zero. They did not
        if they lost at the longest that has enough fills, since a cue may need time to pay.
        """
        judged = [finding.outcome for finding in self._net if finding.outcome != TOO_FEW]
        clear = [outcome for outcome in judged if outcome != "unclear"]
        if clear and clear[-1] == "paid":
            return True
        if judged and judged[-1] == "lost":
            return False
        return None

    @property
    def verdict(self) -> str:
        """Whether its cues paid on the real tape, in words."""
        orders = self._real.orders
        if orders == 0:
            return "cannot tell: it sent no order on the real tape"
        if self._real.shares(NET) == 0:
            return f"cannot tell: no order would have filled on the real tape, of {orders:,} sent"
        answer = {True: "yes", False: "no", None: "cannot tell"}[self.paid]
        outcomes = {finding.horizon: _OUTCOME_WORDS[finding.outcome] for finding in self._net}
        return f"{answer}: after fees, its real fills {_join_by_horizon(outcomes)}"

    @property
    def agreement(self) -> str:
        """Whether real and simulated fills differ beyond their errors, in words."""
        findings = self._net
        if not findings:
            return _GAP_WORDS[TOO_FEW]
        text = _join_by_horizon({finding.horizon: _GAP_WORDS[finding.gap] for finding in findings})
        compared = [finding for finding in findings if finding.gap != TOO_FEW]
        if compared and all(finding.gap == "unclear" for finding in compared):
            error = max(finding.estimates["difference"].stderr for finding in compared)
            text += f". A gap under {_ERRORS_TO_WARN * error:.2f} ticks a share could be missed"
        return text

    @property
    def accounts(self) -> dict[str, ReplayAccount]:
        """The P&L and the position on the "real" and on the "simulated" tapes."""
        return {
            "real": ReplayAccount.of(self._real, self._tick_value),
            "simulated": ReplayAccount.of(self._simulated, self._tick_value),
        }

    @property
    def cannot_see(self) -> tuple[str, ...]:
        """What no replay shows."""
        return _BLIND_SPOTS

    @property
    def rows(self) -> list[dict[str, Value]]:
        """A row for each of `findings`, with `real`, `simulated`, `difference` and their errors."""
        return [
            {
                "role": finding.role,
                "horizon_s": finding.horizon,
                **with_stderr(**finding.estimates),
                "outcome": finding.outcome,
                "gap": finding.gap,
            }
            for finding in self.findings
        ]

    def to_dict(self) -> Fields:
        """Give the findings as the plain values that `--json` prints under `tape`."""
        fields = {
            "paid": self.paid,
            "verdict": self.verdict,
            "agreement": self.agreement,
            "in_sample": self.in_sample,
            "notes": self.notes,
            "accounts": {tape: account.to_dict() for tape, account in self.accounts.items()},
            "cannot_see": self.cannot_see,
            "rows": self.rows,
        }
        return json_object(fields)

    def to_frame(self) -> pd.DataFrame:
        """Make a table with a row for each role and horizon."""
        return self.assumptions.label(pd.DataFrame(self.rows))

    def plot(self) -> "Figure":
        """Draw the real markouts beside the simulated ones."""
        name = type(self.strategy).__name__
        title = f"Was {name} profitable on real data?\n{self.verdict.capitalize()}"
        findings = {BLUE: self.findings}
        panels = max(len(roles_to_draw(findings)), 1)
        figure, axes = new_figure(title, self.assumptions.footnote(), panels=panels)
        draw_tapes(axes, findings)
        return figure

    @property
    def _net(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.role == NET]

    def _finding(self, role: str, horizon: float) -> Finding:
        real = self._real.blocks_of(role, horizon)
        simulated = self._simulated.blocks_of(role, horizon)
        outcome = TOO_FEW
        gap = TOO_FEW
        if real.effective_count >= _FEWEST_BLOCKS:
            outcome = _outcome_of(real.markout)
            if simulated.effective_count >= _FEWEST_BLOCKS:
                gap = _gap_of(simulated.markout - real.markout)
        return Finding(
            role=role,
            horizon=horizon,
            real=real.markout,
            simulated=simulated.markout,
            outcome=outcome,
            gap=gap,
        )

    def _display(self) -> tuple[str, Lines]:
        title = f"{self.strategy} replayed on events that do not react to it"
        return title, self._strategy_lines() + self._data_lines()

    def _section(self, label: str) -> Lines:
        """Give the strategy's lines under a heading, as a part of another result's summary."""
        lines = [(label, "replayed on real and simulated events that do not react")]
        return lines + [(f"  {name}", text) for name, text in self._strategy_lines()]

    def _strategy_lines(self) -> Lines:
        lines = [
            ("profitable?", self.verdict),
            ("simulator agrees?", self.agreement),
            ("real data", _describe_activity(self._real)),
            *self.accounts["real"].lines(),
            ("simulated", _describe_activity(self._simulated)),
            *self.accounts["simulated"].lines(),
        ]
        findings = self.findings
        roles = {finding.role for finding in findings} - {NET}
        for finding in findings:
            # With one role, the net markouts would only repeat its own less the fee.
            if finding.role != NET or len(roles) > 1:
                lines.append(_finding_line(finding))

        fees = []
        for role, fee in self._real.fees.items():
            if fee != 0 and role in roles:
                fees.append(f"{fee:.2f} if {role}")
        if fees:
            lines.append(("fees in ticks", " and ".join(fees)))
        if "signal" in self.notes:
            lines.append(("signal", self.notes["signal"]))
        return lines

    def _data_lines(self) -> Lines:
        """Give the lines that hold for any strategy on this data."""
        lines = [(name, text) for name, text in self.notes.items() if name != "signal"]
        lines.append(("cannot see", _BLIND_SPOTS[0]))
        return lines + [("", text) for text in _BLIND_SPOTS[1:]]


def _has_volume(tape: Replay, role: str) -> bool:
    return tape.shares(role) > LEAST_SHARE_OF_VOLUME * tape.shares(NET)


def _outcome_of(markout: Estimate) -> str:
    if markout.value > _ERRORS_TO_CONFIRM * markout.stderr:
        return "paid"
    if markout.value < -_ERRORS_TO_WARN * markout.stderr:
        return "lost"
    return "unclear"


def _gap_of(simulated_less_real: Estimate) -> str:
    if abs(simulated_less_real.value) > _ERRORS_TO_WARN * simulated_less_real.stderr:
        return "flatters" if simulated_less_real.value > 0 else "understates"
    return "unclear"


def _join_by_horizon(phrases: dict[float, str]) -> str:
    """Say each phrase once with all its horizons, as in "lost at 1 s; paid at 10 s, 1 min"."""
    horizons_of: dict[str, list[str]] = {}
    for horizon, phrase in phrases.items():
        horizons_of.setdefault(phrase, []).append(show_duration(horizon))
    return "; ".join(f"{phrase} at {', '.join(shown)}" for phrase, shown in horizons_of.items())


def _finding_line(finding: Finding) -> tuple[str, str]:
    horizon = show_duration(finding.horizon)
    text = f"real {_show(finding.real)}, simulated {_show(finding.simulated)} ticks a share"
    remark = _GAP_REMARKS[finding.gap]
    if finding.role == NET:
        return f"both, after fees, at {horizon}", f"{text}{remark}"
    return f"{finding.role} at {horizon}", f"{text} before fees{remark}"


def _describe_activity(tape: Replay) -> str:
    fills = f"{sum(tape.fills.values()):,} fills of {tape.shares(NET):,} shares"
    return f"{tape.orders:,} orders and {fills} in {tape.seconds / HOUR:,.2f} hours"


def _show(markout: Estimate) -> str:
    if np.isnan(markout.value):
        return "none"
    if np.isnan(markout.stderr):
        return f"{markout.value:.2f} (no error yet)"
    return f"{markout:.2f}"
