"""Search a strategy's parameters, and judge the result on seeds that the search never met."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack, cast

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
from qrjax._host.progress import progress_bar
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.job import RunOptions, Summary
from qrjax.engine.setup import Setup
from qrjax.errors import QrjaxError, warn
from qrjax.experiment.accounts import (
    Columns,
    account_notes,
    check_orders,
    path_pnl,
    without_luck,
)
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_feedback
from qrjax.experiment.estimates import Estimate, mean_of
from qrjax.experiment.limits import check_rows
from qrjax.market.market import Market
from qrjax.model.influences.signal import Signal
from qrjax.model.next_event.clocks import Clock
from qrjax.studies.audit.check import Check, Trial
from qrjax.studies.audit.round_trips import round_trip_checks
from qrjax.studies.strategies.backtest import Backtest
from qrjax.studies.strategies.candidates import accounts_of, checked_score, scored, with_risk
from qrjax.studies.strategies.evolution import evolved
from qrjax.studies.strategies.free_parameters import FreeParameters
from qrjax.studies.strategies.judging import checked_horizons
from qrjax.studies.tape.options import TapeOptions, opened
from qrjax.trading.strategy import Strategy
from qrjax.trading.trader import Trader
from qrjax.trading.venue import Venue

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from qrjax.studies.tape.check import TapeCheck

Objective = Callable[[Columns], np.ndarray]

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


def optimise(
    market: Market | PathLike,
    strategy: Strategy | str,
    duration: Duration = "10min",
    paths: int = 2048,
    *,
    free: Any = None,
    objective: Objective | None = None,
    risk_aversion: float = 0.0,
    generations: int = 30,
    population: int = 16,
    training_paths: int = 32,
    audit: bool = True,
    data: Any = None,
    horizons: Any = None,
    venue: Venue | None = None,
    signal: Signal | None = None,
    clock: str | Clock = "mixture",
    seed: int = 0,
    **options: Unpack[TapeOptions],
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
        venue: Latency, races, fees and self-impact; by default `Venue()`.
        signal: By default the forecast of the market's day, or the strategy's `default_signal`.
        clock: The model of waiting times: "exponential", "mixture", "empirical", or a clock of your
            own.
        seed: The same seed gives the same result.
        **options: `progress`, `threads`, `block_size`, `scheduler` and `checkpoint`, none of which
            changes the result. With `data`, also `hours` and the rest of `qrjax.data.open_days`.

    Returns:
        The best strategy found, and its gain over the start on unseen paths.
    """
    backtest = Backtest.of(market, strategy, duration, venue, signal, clock)
    market, parameters = backtest.market, FreeParameters(backtest.strategy, free)
    paths = arguments.count("paths", paths, 2)
    generations = arguments.count("generations", generations, most=100_000)
    population = arguments.count("population", population, 4, 100_000)
    training_paths = arguments.count("training_paths", training_paths, 2)
    risk_aversion = arguments.not_negative("risk_aversion", risk_aversion)
    check_rows(max(2 * paths, population * training_paths), "accounts")
    check_feedback(market)
    if data is None and horizons is not None:
        raise QrjaxError("horizons are those of the markouts on real data, and none was given.")
    horizons = checked_horizons(horizons, backtest.duration)
    tape, running = opened(data, market, horizons[0], options)

    rng = np.random.default_rng(arguments.seed("seed", seed))
    unseen, *seeds = rng.choice(2**32, 1 + generations, replace=False).tolist()
    judged = partial(_scored, checked_score("objective", objective, closed_pnl), risk_aversion)
    quiet = running | {"progress": False}
    exploits = _audited(market, clock, quiet) if audit else None
    setup, history = backtest.setup(), []
    run = partial(_accounts, backtest, setup, quiet)

    with progress_bar("Optimising", generations, show=options.get("progress", False)) as advance:

        def score(candidates: np.ndarray) -> np.ndarray:
            accounts = run(map(parameters.strategy, candidates), training_paths, seeds.pop())[1]
            scores = [np.mean(x["score"] - x.get("luck", 0)) for x in map(judged, accounts)]
            history.append(np.mean(scores))
            advance(1)
            return np.array(scores)

        best = parameters.strategy(evolved(score, parameters.space, generations, population, rng))

    summary, accounts = run([backtest.strategy, best], paths, unseen)
    check_orders(market, summary)
    first, last = (without_luck(judged(x), "score") for x in accounts)
    found = dataclasses.replace(backtest, strategy=best)
    check = tape.check(found, horizons, unseen, running) if tape else None
    return Optimisation(
        market,
        start=backtest.strategy,
        strategy=best,
        duration=backtest.duration,
        before=mean_of(first),
        after=mean_of(last),
        gain=mean_of(last - first),
        final=accounts[1],
        history=np.array(history),
        exploits=exploits,
        tape=check,
        assumptions=backtest.assumptions(),
    )


def _accounts(
    backtest: Backtest,
    setup: Setup,
    options: RunOptions,
    strategies: Iterable[Strategy],
    paths: int,
    seed: int,
) -> tuple[Summary, list[Columns]]:
    """Of each strategy, on the same paths."""
    trader = cast(Trader, setup.agent)
    setups = [setup._replace(agent=dataclasses.replace(trader, strategy=x)) for x in strategies]
    batch, venues = Batch.of(setups, agents_vary=True), [backtest.venue] * len(setups)
    return accounts_of(backtest, batch, venues, paths, seed, options)


def _scored(objective: Objective, risk_aversion: float, accounts: Columns) -> Columns:
    return with_risk(scored(objective, accounts), risk_aversion)


def _audited(market: Market, clock: str | Clock, options: RunOptions) -> tuple[Check, ...]:
    trial = Trial(market.drawn(), _AUDIT_PATHS, clock, 0, options)
    exploits = tuple(check for check in round_trip_checks(trial) if not check.passed)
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
