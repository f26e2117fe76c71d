"""One strategy on many paths."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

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
from qrjax.studies.strategies.difference import Difference
from qrjax.studies.strategies.records import WhatToKeep
from qrjax.studies.strategies.tracing import Trace, traced
from qrjax.studies.traders import TraderRun, run_crowd, run_trader
from qrjax.trading.built_in import strategy_of
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Participant, seat_traders

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Trading(Displayed):
    """The result of `trade`. Money is in the currency of the prices, and sizes are in shares."""

    market: Market
    """The market that it ran on."""
    strategy: Strategy
    """The one that traded."""
    duration: float
    """Of each path, in seconds."""
    seconds: float
    """Wall time, without compilation."""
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
    """That of the run."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""
    _experiment: Experiment | None = None
    """What `trace` replays a path of. One of several traders has none."""

    @property
    def pnl(self) -> Estimate:
        """The mean P&L of a path after fees.

        The last position is valued at the fair price, or without an anchor at the last mid.
        """
        return mean_of(controlled_pnl(self.final))

    @property
    def statistics(self) -> dict[str, Estimate]:
        """Means for a path, by name: P&L, fees, volume, races lost and the fill rate."""
        return account_statistics(self.final)

    def versus(self, other: "Trading") -> Difference:
        """How much more this made than another run on the same seed, with the paired error."""
        if not isinstance(other, Trading):
            raise QrjaxError(f"versus needs another result of trade, not {other!r:.60}.")
        runs = [(x.seed, len(x.final["pnl"]), "luck" in x.final) for x in (self, other)]
        if runs[0] != runs[1]:
            raise QrjaxError("To be paired, runs need the same seed, paths and kind of market.")
        names = (str(self.strategy), str(other.strategy))
        return Difference.of(names, self.final, other.final, [self.assumptions, other.assumptions])

    def trace(self, path: int) -> Trace:
        """Replay its path number `path`, with a log of all that happened."""
        if self._experiment is None:
            raise QrjaxError(
                "Only a result of trade for one strategy can be replayed. Use qrjax.trace."
            )
        path = arguments.count("path", path, 0, len(self.final["pnl"]) - 1)
        return traced(self._experiment, self.strategy, path, self.final)

    def to_frame(self, what: str | None = None) -> "pd.DataFrame":
        """A row for each path and time ("grid"), for each fill ("fills"), or each path ("final").

        By default it is the first of those that was kept.
        """
        import pandas as pd

        kept = {
            "grid": None if self.recorded is self.fills else self.recorded,
            "fills": self.fills,
            "final": {"path": np.arange(len(self.final["pnl"])), **self.final},
        }
        tables = {name: x for name, x in kept.items() if x is not None}
        name = next(iter(tables)) if what is None else arguments.choice("what", what, tables)
        return self.assumptions.label(pd.DataFrame(tables[name]))

    def plot(self) -> "Figure":
        """Draw the distribution of the P&L, and its first paths if a time grid was recorded."""
        has_grid = self.recorded is not None and "pnl" in self.recorded
        title = f"{self.strategy} on {self.market.label}"
        figure, axes = new_figure(title, self.assumptions.footnote(), panels=2 if has_grid else 1)
        if has_grid:
            self._draw_paths(axes[0])
        axes[-1].hist(path_pnl(self.final), bins=40, color=BLUE, alpha=0.8)
        title = f"Final P&L: a mean of {self.pnl:,.2f}"
        finish(axes[-1], title, x="P&L a path (currency)", y="paths")
        return figure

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
        statistics, paths = self.statistics, len(self.final["pnl"])
        rate, sent = statistics["fill_rate"], self.final["shares_sent"].any()
        unrealised = mean_of(controlled_pnl(self.final) - without_luck(self.final, "realised"))
        lines = [
            ("run", f"{paths:,} paths of {show_duration(self.duration)} in {self.seconds:.1f} s"),
            ("P&L a path", f"{statistics['pnl']:,.2f} in currency"),
            ("  realised", f"{statistics['realised']:,.2f}, {fee_words(statistics['fees'])}"),
            ("  unrealised", f"{unrealised:,.2f}"),
            ("volume a path", f"{statistics['volume']:,.0f} shares"),
            ("fill rate", f"{rate:.1%} of the shares sent" if sent else "none"),
            ("races lost a path", f"{statistics['races_lost']:,.1f}"),
        ]
        lines += account_notes(self.market, self.final)
        return f"{self.strategy} on {self.market.label}", lines


@takes_options("venue", "signal", "until_stderr", *USUAL)
def trade(
    market: Market | PathLike,
    strategy: Strategy | str | Sequence[Participant],
    duration: Duration = "1h",
    paths: int = 1000,
    *,
    record: Duration | Sequence[Duration] = "final",
    **options: Unpack[Options],
) -> Any:
    """Run a strategy in a market that reacts to it, or several in one book.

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
    if isinstance(strategy, Sequence) and not isinstance(strategy, str):
        if record != "final":
            raise QrjaxError("Several traders keep final accounts only. Leave out record.")
        return _together(experiment, strategy)

    chosen: Strategy = strategy_of(strategy)
    experiment = experiment.for_strategies(chosen)
    market = experiment.market
    kept = WhatToKeep.asked(record, experiment.duration, experiment.paths)
    setup = experiment.setup(experiment.venue.trader(chosen, market), kept.recorder)
    records = partial(kept.rows, all_paths=experiment.paths)
    run = run_trader(experiment, "Trading", setup, records=records)
    check_order_sizes(market, run.summary)
    fills, grid = kept.tables(run.summary, market, experiment.venue)
    result = _result(experiment, chosen, run)
    return replace(result, recorded=grid or fills, fills=fills, _experiment=experiment.for_replay())


def _together(experiment: Experiment, entries: Sequence[Participant]) -> tuple[Trading, ...]:
    """Each entry is a strategy, or a pair of a strategy and its own venue."""
    market = experiment.market
    pairs = []
    for entry in entries:
        if isinstance(entry, tuple) and len(entry) == 2:
            pairs.append((entry[0], checked_venue(entry[1], market)))
        else:
            pairs.append((entry, experiment.venue))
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
