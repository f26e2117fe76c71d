"""Search a strategy's parameters, and judge the result on seeds that the search never met."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import (
    BLUE,
    GREY,
    ORANGE,
    draw_line_with_band,
    finish,
    leave_room_for_legend,
    new_figure,
)
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax._host.json_values import Fields, json_object
from qrjax._host.progress import progress_bar
from qrjax.engine.running.batch import Batch
from qrjax.errors import QrjaxError, warn
from qrjax.experiment.accounts import (
    Columns,
    account_notes,
    path_pnl,
)
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_rows
from qrjax.experiment.control_variates import PathValues
from qrjax.experiment.estimates import Estimate, mean_of, with_stderr
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.options import USUAL, DataOptions, takes_options
from qrjax.market.market import Market, money_fields
from qrjax.paper.order_sizes import check_order_sizes
from qrjax.studies.audit.check import Check
from qrjax.studies.audit.round_trips import check_round_trips
from qrjax.studies.strategies.evolution import evolved
from qrjax.studies.strategies.free_parameters import FreeParameters
from qrjax.studies.strategies.judging import checked_horizons, open_tape
from qrjax.studies.traders import Gain, TraderRun, checked_gain, gains_of, run_variants
from qrjax.trading.built_in import strategy_of
from qrjax.trading.strategy import Strategy

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from qrjax.studies.tape.check import TapeCheck

_AUDIT_PATHS = 256


@dataclass(frozen=True, repr=False)
class Optimisation(Displayed):
    """The result of `optimise`. All but `history` is from seeds that the search did not use."""

    market: Market
    """The market that it ran on."""
    start: Strategy
    """The strategy that was given."""
    strategy: Strategy
    """The best that it found."""
    duration: float
    """Of each path, in seconds."""
    before: Estimate
    """The objective of `start`, in currency a path."""
    after: Estimate
    """That of `strategy`."""
    gain: Estimate
    """The objective's rise from `start`, with the paired error."""
    final: Columns
    """Each unseen path's account under `strategy`."""
    history: np.ndarray
    """For each generation, its candidates' mean objective on that generation's own seeds."""
    exploits: tuple[Check, ...] | None
    """The audit's round trips that pay in this market; None if they were not tried."""
    tape: "TapeCheck | None" = None
    """Whether the cues of `strategy` paid on real data, if any was given."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax optimise --json` prints."""
        exploits = None if self.exploits is None else [check.name for check in self.exploits]
        fields = {
            **money_fields(self.market),
            "parameters": dataclasses.asdict(self.strategy),
            **with_stderr(before=self.before, after=self.after, gain=self.gain),
            "exploits": exploits,
            "assumptions": self.assumptions,
        }
        if self.tape:
            fields["tape"] = self.tape.to_dict()
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each generation."""
        import pandas as pd

        columns = {"generation": np.arange(len(self.history)), "objective": self.history}
        return self.assumptions.label(pd.DataFrame(columns))

    def plot(self) -> "Figure":
        """Draw the search's progress beside the results on unseen seeds."""
        title = f"Optimising {type(self.start).__name__} on {self.market.label}"
        figure, (ax,) = new_figure(title, self.assumptions.footnote())
        label = "candidates, on training seeds"
        ax.plot(self.history, "o-", color=GREY, markersize=3, linewidth=0.8, label=label)

        def draw_level(level: Estimate, colour: str, label: str) -> None:
            ends = [-0.5, len(self.history) - 0.5]
            draw_line_with_band(
                ax, ends, [level.value] * 2, level.stderr, color=colour, label=label
            )

        draw_level(self.before, ORANGE, "start, on unseen seeds")
        draw_level(self.after, BLUE, "result, on unseen seeds")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        leave_room_for_legend(ax, 0.3)
        finish(ax, f"Gain: {self.gain:,.2f}", x="generation", y="objective (currency a path)")
        return figure

    def _display(self) -> tuple[str, Lines]:
        clear = "" if abs(self.gain.value) > 3 * self.gain.stderr else ": within the noise"
        if self.gain.value < -3 * self.gain.stderr:
            clear = ": worse than the start. Give the search more paths and generations"
        audit = (
            "not run"
            if self.exploits is None
            else _exploited(self.exploits) or "no round trip pays"
        )
        paths = f"{len(self.final['pnl']):,} unseen paths of {show_duration(self.duration)}"
        return f"Optimised {type(self.strategy).__name__} on {self.market.label}: {paths}", [
            ("from", f"{self.start}: {self.before:,.2f}"),
            ("to", f"{self.strategy}: {self.after:,.2f}"),
            ("gain", f"{self.gain:,.2f}{clear}"),
            ("audit", audit),
            *account_notes(self.market, self.final),
            *(self.tape._section() + self.tape._shared_lines() if self.tape else ()),
        ]


def closed_pnl(accounts: Columns) -> np.ndarray:
    """P&L as if the last position were closed: that of `trade`, less half the spread."""
    return path_pnl(accounts) - accounts["closing_spread"]


@takes_options("venue", "signal", *USUAL, reads_data=True)
def optimise(
    market: Market | PathLike,
    strategy: Strategy | str,
    duration: Duration = "10min",
    paths: int = 2048,
    *,
    free: Any = None,
    objective: Gain | None = None,
    risk_aversion: float = 0.0,
    generations: int = 30,
    population: int = 16,
    training_paths: int = 32,
    audit: bool = True,
    data: Any = None,
    horizons: Any = None,
    **options: Unpack[DataOptions],
) -> Optimisation:
    """Find the parameters, arrays of weights included, at which a strategy does best.

    Each generation tries `population` candidates on the same `training_paths`, which are new each
    time. The result is then run beside the start on `paths` paths of another seed.

    Args:
        market: A market, a model file or a preset's name.
        strategy: A `Strategy`, or "signal", "imbalance" or "market-maker".
        duration: The length of each path: seconds, or text such as "10min".
        paths: On which the result is judged.
        free: The fields to search, or a dict of each one's (low, high). By default all that hold
            floats. Without bounds a field is first tried within about half of its size.
        objective: Turns the columns of `Trading.final` into each path's gain in currency. By
            default it is the P&L as if the last position were closed.
        risk_aversion: So many times the objective's variance is taken off, in 1 / currency.
        generations: Steps of the search.
        population: Candidates in each generation.
        training_paths: Paths for each candidate.
        audit: Try the audit's round trips first, and warn if the market can be gamed.
        data: Real order book files or a dataset, as `qrjax.fit` takes them. The result is then
            replayed on them and on simulated tapes, to see whether its cues paid. The search never
            sees them.
        horizons: Of the markouts on `data`, as in `judge`.
        **options: With `data`: `hours` and the rest of `qrjax.data.open_days`.

    Returns:
        The best strategy found, and its gain over the start on unseen paths.
    """
    start: Strategy = strategy_of(strategy)
    experiment = Experiment.of(market, paths, options, least_paths=2)
    experiment = experiment.lasting(duration).for_strategies(start)
    market = experiment.market
    parameters = FreeParameters(start, free)
    generations = arguments.count("generations", generations, most=100_000)
    population = arguments.count("population", population, 4, 100_000)
    training_paths = arguments.count("training_paths", training_paths, 2)
    risk_aversion = arguments.not_negative("risk_aversion", risk_aversion)
    check_rows(max(2 * experiment.paths, population * training_paths), "accounts")
    if data is None and horizons is not None:
        raise QrjaxError("horizons are those of the markouts on real data, and none was given.")
    horizons = checked_horizons(horizons, experiment.duration)
    tape = open_tape(data, market, horizons[0], options)

    rng = np.random.default_rng(experiment.seed)
    unseen, *seeds = rng.choice(2**32, 1 + generations, replace=False).tolist()
    judged = partial(_gains, checked_gain("objective", objective, closed_pnl), risk_aversion)
    quiet = dataclasses.replace(experiment, progress=False)
    exploits = _audited(market, options) if audit else None
    trader = experiment.venue.trader(start, market)
    setup = experiment.setup(trader)
    history = []

    def run(strategies: Iterable[Strategy], paths: int, seed: int) -> TraderRun:
        traders = [dataclasses.replace(trader, strategy=x) for x in strategies]
        batch = Batch.of([setup._replace(agent=x) for x in traders], agents_vary=True)
        venues = [experiment.venue] * len(traders)
        return run_variants(dataclasses.replace(quiet, paths=paths, seed=seed), batch, venues)

    with progress_bar("Optimising", generations, show=experiment.progress) as advance:

        def score(candidates: np.ndarray) -> np.ndarray:
            tried = run(map(parameters.strategy, candidates), training_paths, seeds.pop())
            scores = [_training_score(judged(accounts)) for accounts in tried.accounts]
            history.append(np.mean(scores))
            advance(1)
            return np.array(scores)

        best = parameters.strategy(evolved(score, parameters.space, generations, population, rng))

    held_out = run([start, best], experiment.paths, unseen)
    check_order_sizes(market, held_out.summary)
    first, last = (judged(accounts).controlled() for accounts in held_out.accounts)
    replaying = dataclasses.replace(experiment, seed=unseen)
    check = tape.check(replaying, best, horizons) if tape else None
    return Optimisation(
        market,
        start=start,
        strategy=best,
        duration=experiment.duration,
        before=mean_of(first),
        after=mean_of(last),
        gain=mean_of(last - first),
        final=held_out.accounts[1],
        history=np.array(history),
        exploits=exploits,
        tape=check,
        assumptions=experiment.assumptions(start),
    )


def _gains(objective: Gain, risk_aversion: float, accounts: Columns) -> PathValues:
    gains = gains_of(objective, accounts)
    return gains.less_risk(risk_aversion, gains.values.mean())


def _training_score(gains: PathValues) -> float:
    """Training has too few paths to find the best multiple of the control, so all is taken off."""
    return np.mean(gains.values if gains.control is None else gains.values - gains.control)


def _audited(market: Market, options: Options) -> tuple[Check, ...]:
    own: Options = {"venue": None, "signal": None, "seed": 0, "progress": False}
    audit = Experiment.of(market.drawn(), _AUDIT_PATHS, options | own, checks_feedback=False)
    exploits = tuple(check for check in check_round_trips(audit) if not check.passed)
    if exploits:
        warn(_exploited(exploits))
    return exploits


def _exploited(checks: tuple[Check, ...]) -> str:
    if not checks:
        return ""
    names = "; ".join(f"{x.name} ({x.value:+.2f} {x.unit})" for x in checks)
    return (
        f"This market can be gamed, so the search may find that and not an edge. These round trips "
        f"pay in it: {names}. {checks[0].cause}"
    )
