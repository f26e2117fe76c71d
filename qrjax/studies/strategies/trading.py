"""Run a strategy, or several in one book, on many paths, and compare two runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar, Unpack, overload

import numpy as np

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import BLUE, GREY, PATHS_SHOWN, finish, new_figure, time_unit
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax.errors import QrjaxError
from qrjax.experiment.accounts import (
    Columns,
    account_notes,
    account_statistics,
    controlled_pnl,
    fee_words,
    path_pnl,
    without_luck,
)
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import checked_venue
from qrjax.experiment.estimates import Estimate, mean_of
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.market import Market
from qrjax.paper.order_sizes import check_order_sizes
from qrjax.studies.strategies.records import WhatToKeep
from qrjax.studies.strategies.tracing import Trace, require_same_account, trace_path
from qrjax.studies.traders import TraderRun, run_crowd, run_trader
from qrjax.trading.built_in import strategy_of
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Participant, seat_traders

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

AnyParticipant = TypeVar("AnyParticipant", bound=Participant)


@dataclass(frozen=True, repr=False)
class Difference(Displayed):
    """One strategy's mean P&L less another's on the same paths, in currency.

    It is what `first.versus(second)` returns for two results of `trade`.
    """

    first: str
    """The first strategy's name."""
    second: str
    """The second strategy's name."""
    pnl: Estimate
    """The difference of their mean P&Ls, with the error of the difference on each path."""
    unpaired_stderr: float
    """What the error would be if the two had run on separate seeds."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    @classmethod
    def of(
        cls,
        names: tuple[str, str],
        first: Columns,
        second: Columns,
        assumptions: Sequence[Assumptions] = (),
    ) -> "Difference":
        """Compare two strategies path by path.

        Args:
            names: The names of the two.
            first: The first one's accounts, as in `Trading.final`.
            second: The second one's accounts on the same paths.
            assumptions: What each of the runs rests on.
        """
        first_pnl = controlled_pnl(first)
        second_pnl = controlled_pnl(second)
        unpaired = mean_of(first_pnl) - mean_of(second_pnl)
        return cls(
            first=names[0],
            second=names[1],
            pnl=mean_of(first_pnl - second_pnl),
            unpaired_stderr=unpaired.stderr,
            assumptions=Assumptions.shared(assumptions),
        )

    @property
    def is_clear(self) -> bool:
        """Whether the difference is over three standard errors from zero."""
        return abs(self.pnl.value) > 3 * self.pnl.stderr

    @property
    def verdict(self) -> str:
        """Which strategy is better, in words."""
        if not self.is_clear:
            return "no clear difference: it is within three standard errors"
        return "the first is better" if self.pnl.value > 0 else "the second is better"

    def _display(self) -> tuple[str, Lines]:
        return f"{self.first} against {self.second}", self._lines()

    def _lines(self) -> Lines:
        return [
            ("difference in P&L", f"{self.pnl:,.2f} (if unpaired: ± {self.unpaired_stderr:,.2f})"),
            ("verdict", self.verdict),
        ]


@dataclass(frozen=True, repr=False)
class Trading(Displayed):
    """The result of `trade`. Money is in the currency of the prices, and sizes are in shares."""

    market: Market
    """The market that it ran on."""
    strategy: Strategy
    """The strategy that traded."""
    duration: float
    """The length of each path, in seconds."""
    seconds: float
    """The run's wall time, without compilation."""
    final: Columns
    """Each path's account at the end, with all its noise. `pnl` is marked to the last mid. An
    anchored market adds `fair_pnl`, which values the last position at the fair price instead;
    `luck`, the part that came from the fair price's moves; and `own_mark`, the open position times
    the strategy's own impact."""
    recorded: Columns | None = None
    """The time grid or else the fills, if either was kept."""
    fills: Columns | None = None
    """A row for each fill, with its price in ticks, if they were kept."""
    seed: int = 0
    """The seed of the run."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""
    _experiment: Experiment | None = None
    """The experiment of which `trace` replays a path. One of several traders has none."""

    @property
    def pnl(self) -> Estimate:
        """The mean P&L of a path after fees.

        The last position is valued at the fair price, or without an anchor at the last mid.
        """
        return mean_of(controlled_pnl(self.final))

    @property
    def statistics(self) -> dict[str, Estimate]:
        """The means for a path, by name: P&L, fees, volume, races lost and the fill rate."""
        return account_statistics(self.final)

    def versus(self, other: "Trading") -> Difference:
        """Tell how much more this run made than an `other` on the same seed and paths.

        The two are compared path by path, so the noise that they share is not in the error.
        """
        if not isinstance(other, Trading):
            raise QrjaxError(f"versus needs another result of trade, not {other!r:.60}.")
        same_paths = self.seed == other.seed and self._paths == other._paths
        same_kind_of_market = ("luck" in self.final) == ("luck" in other.final)
        if not (same_paths and same_kind_of_market):
            raise QrjaxError("To be paired, runs need the same seed, paths and kind of market.")
        names = (str(self.strategy), str(other.strategy))
        return Difference.of(names, self.final, other.final, [self.assumptions, other.assumptions])

    def trace(self, path: int) -> Trace:
        """Replay the path with the number `path`, from 0, and log all that happens on it."""
        if self._experiment is None:
            raise QrjaxError(
                "Only a result of trade for one strategy can be replayed. Use qrjax.trace."
            )
        path = arguments.count("path", path, least=0, most=self._paths - 1)
        trace = trace_path(self._experiment, self.strategy, path)
        require_same_account(trace, self.final)
        return trace

    def to_frame(self, what: str | None = None) -> "pd.DataFrame":
        """Make a table of what was kept.

        Args:
            what: "grid" has a row for each path and time, "fills" one for each fill, and "final"
                one for each path. By default it is the first of those that was kept.
        """
        import pandas as pd

        tables = {}
        if self._grid is not None:
            tables["grid"] = self._grid
        if self.fills is not None:
            tables["fills"] = self.fills
        tables["final"] = {"path": np.arange(self._paths), **self.final}
        name = next(iter(tables)) if what is None else arguments.choice("what", what, tables)
        return self.assumptions.label(pd.DataFrame(tables[name]))

    def plot(self) -> "Figure":
        """Draw the distribution of the P&L, and its first paths if a time grid was recorded."""
        has_grid = self._grid is not None
        title = f"{self.strategy} on {self.market.label}"
        figure, axes = new_figure(title, self.assumptions.footnote(), panels=2 if has_grid else 1)
        if has_grid:
            self._draw_paths(axes[0])
        axes[-1].hist(path_pnl(self.final), bins=40, color=BLUE, alpha=0.8)
        title = f"Final P&L: a mean of {self.pnl:,.2f}"
        finish(axes[-1], title, x="P&L a path (currency)", y="paths")
        return figure

    @property
    def _paths(self) -> int:
        return len(self.final["pnl"])

    @property
    def _grid(self) -> Columns | None:
        is_grid = self.recorded is not None and "time_s" in self.recorded
        return self.recorded if is_grid else None

    def _draw_paths(self, ax: "Axes") -> None:
        grid = self.to_frame("grid")
        unit = time_unit(self.duration)
        grid["time"] = grid["time_s"] / unit.seconds
        for _, path in grid[grid["path"] < PATHS_SHOWN].groupby("path"):
            ax.plot(path["time"], path["pnl"], color=GREY, linewidth=0.6, alpha=0.6)
        median = grid.groupby("time")["pnl"].median()
        ax.plot(median.index, median, color=BLUE, linewidth=2, label="median of all paths")
        title = "The first paths, marked to the mid"
        finish(ax, title, x=f"time ({unit.name})", y="P&L a path (currency)")

    def _display(self) -> tuple[str, Lines]:
        statistics = self.statistics
        run = f"{self._paths:,} paths of {show_duration(self.duration)} in {self.seconds:.1f} s"
        unrealised = mean_of(controlled_pnl(self.final) - without_luck(self.final, "realised"))
        fill_rate = "none"
        if self.final["shares_sent"].any():
            fill_rate = f"{statistics['fill_rate']:.1%} of the shares sent"
        lines = [
            ("run", run),
            ("P&L a path", f"{statistics['pnl']:,.2f} in currency"),
            ("  realised", f"{statistics['realised']:,.2f}, {fee_words(statistics['fees'])}"),
            ("  unrealised", f"{unrealised:,.2f}"),
            ("volume a path", f"{statistics['volume']:,.0f} shares"),
            ("fill rate", fill_rate),
            ("races lost a path", f"{statistics['races_lost']:,.1f}"),
        ]
        lines += account_notes(self.market, self.final)
        return f"{self.strategy} on {self.market.label}", lines


@overload
def trade(
    market: Market | PathLike,
    strategy: Strategy | str,
    duration: Duration = ...,
    paths: int = ...,
    *,
    record: Duration | Sequence[Duration] = ...,
    **options: Unpack[Options],
) -> Trading: ...
@overload
def trade(
    market: Market | PathLike,
    strategy: list[AnyParticipant] | tuple[Participant, ...],
    duration: Duration = ...,
    paths: int = ...,
    **options: Unpack[Options],
) -> tuple[Trading, ...]: ...
@takes_options("venue", "signal", "until_stderr", *USUAL)
def trade(
    market: Market | PathLike,
    strategy: Strategy | str | Sequence[Participant],
    duration: Duration = "1h",
    paths: int = 1000,
    *,
    record: Duration | Sequence[Duration] = "final",
    **options: Unpack[Options],
) -> Trading | tuple[Trading, ...]:
    """Run a strategy in a market that reacts to it, or several in one book.

        run = qrjax.trade("msft-2012-anchored", "market-maker", "10min", record="fills")
        maker, taker = qrjax.trade("msft-2012-anchored", ["market-maker", "imbalance"], "10min")

    Args:
        market: A market, a model file or a preset's name.
        strategy: A `Strategy`, or "signal", "imbalance" or "market-maker". A list of them trade
            in one book, each alone or as a pair with a `Venue` of its own.
        duration: The length of each path: seconds, or text such as "10min".
        paths: How many independent paths to run.
        record: "final" accounts, all "fills", or position, P&L and mid on a time grid, given by its
            step, as in "10s"; or both, as in ["fills", "10s"].

    Returns:
        Each path's final account, and whatever `record` asked for. For a list of strategies, a
        tuple with one such `Trading` for each.
    """
    experiment = Experiment.of(market, paths, options).lasting(duration)
    if isinstance(strategy, str) or not isinstance(strategy, Sequence):
        return _trade_alone(experiment, strategy_of(strategy), record)
    if record != "final":
        raise QrjaxError("Several traders keep final accounts only. Leave out record.")
    return _trade_together(experiment, strategy)


def _trade_alone(experiment: Experiment, strategy: Strategy, record: object) -> Trading:
    experiment = experiment.for_strategies(strategy)
    market = experiment.market
    kept = WhatToKeep.of(record, experiment.duration, experiment.paths)
    setup = experiment.setup(experiment.venue.trader(strategy, market), kept.recorder)
    summarise = partial(kept.summarise, all_paths=experiment.paths)
    run = run_trader(experiment, "Trading", setup, records=summarise)
    check_order_sizes(market, run.summary)

    fills, grid = kept.tables(run.summary, market, experiment.venue)
    return replace(
        _result(experiment, strategy, run),
        recorded=fills if grid is None else grid,
        fills=fills,
        _experiment=experiment.for_replay(),
    )


def _trade_together(
    experiment: Experiment, participants: Sequence[Participant]
) -> tuple[Trading, ...]:
    market = experiment.market
    pairs = []
    for participant in participants:
        if isinstance(participant, tuple) and len(participant) == 2:
            strategy, venue = participant
            pairs.append((strategy, checked_venue(venue, market)))
        else:
            pairs.append((participant, experiment.venue))
    crowd, signal = seat_traders(market, pairs, experiment.signal)
    experiment = replace(experiment, signal=signal)
    venues = [venue for _, venue in pairs]

    results = []
    runs = run_crowd(experiment, crowd, venues)
    for trader, venue, run in zip(crowd.traders, venues, runs, strict=True):
        check_order_sizes(market, run.summary)
        results.append(_result(replace(experiment, venue=venue), trader.strategy, run))
    return tuple(results)


def _result(experiment: Experiment, strategy: Strategy, run: TraderRun) -> Trading:
    return Trading(
        market=experiment.market,
        strategy=strategy,
        duration=experiment.duration,
        seconds=run.seconds,
        final=run.accounts[0],
        seed=experiment.seed,
        assumptions=experiment.assumptions(strategy),
    )
