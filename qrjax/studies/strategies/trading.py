"""One strategy on many paths."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack, cast

import numpy as np

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import BLUE, GREY, PATHS_SHOWN, finish, new_figure, time_unit
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.driver import total
from qrjax.engine.running.job import Job, RunOptions, Summary
from qrjax.engine.setup import Path, Setup
from qrjax.errors import QrjaxError
from qrjax.experiment.accounts import (
    Columns,
    Terms,
    account_notes,
    account_statistics,
    by_point,
    check_orders,
    fee_words,
    path_pnl,
    pnl_precision,
    steady_pnl,
    summarise_accounts,
    without_luck,
)
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_feedback, checked_venue
from qrjax.experiment.estimates import Estimate, mean_of
from qrjax.experiment.fair_value import FairValue
from qrjax.experiment.limits import check_event_counter
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.requirements import require_open
from qrjax.model.influences.signal import Signal
from qrjax.model.next_event.clocks import Clock
from qrjax.model.numerics.time import Time
from qrjax.studies.strategies.backtest import Backtest
from qrjax.studies.strategies.difference import Difference
from qrjax.studies.strategies.records import WhatToKeep
from qrjax.studies.strategies.together import of_seat, summarise_seats
from qrjax.studies.strategies.tracing import Trace, traced
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue, seat_traders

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
    _backtest: Backtest | None = None

    @property
    def pnl(self) -> Estimate:
        """The mean P&L of a path after fees.

        The last position is valued at the fair price, or without an anchor at the last mid.
        """
        return mean_of(steady_pnl(self.final))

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
        if self._backtest is None:
            raise QrjaxError(
                "Only a result of trade for one strategy can be replayed. Use qrjax.trace."
            )
        path = arguments.count("path", path, 0, len(self.final["pnl"]) - 1)
        return traced(self._backtest, path, self.seed, self.final)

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
        unrealised = mean_of(steady_pnl(self.final) - without_luck(self.final, "realised"))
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


def trade(
    market: Market | PathLike,
    strategy: Strategy | str | Sequence[Any],
    duration: Duration = "1h",
    paths: int = 1000,
    *,
    venue: Venue | None = None,
    signal: Signal | None = None,
    record: Duration | Sequence[Duration] = "final",
    until_stderr: float | str | None = None,
    clock: str | Clock = "mixture",
    seed: int = 0,
    **options: Unpack[RunOptions],
) -> Any:
    """Run a strategy in a market that reacts to it, or several in one book.

    Args:
        market: A market, a model file or a preset's name.
        strategy: A `Strategy`, or "signal", "imbalance" or "market-maker". A list of them trade
            in one book, each alone or as a pair with a `Venue` of its own.
        duration: The length of each path: seconds, or text such as "10min".
        paths: How many independent paths to run.
        venue: Latency, races, fees and self-impact; by default `Venue()`.
        signal: By default the forecast of the market's day, or the strategy's `default_signal`.
        record: "final" accounts, all "fills", or position, P&L and mid on a time grid, given by its
            step, as in "10s"; or both, as in ["fills", "10s"].
        until_stderr: Stop before `paths` once the mean P&L has this standard error: in currency,
            or as a share of it, as in "5%".
        clock: The model of waiting times: "exponential", "mixture", "empirical", or a clock of your
            own.
        seed: The same seed gives the same result.
        **options: `progress`, `threads`, `block_size`, `scheduler` and `checkpoint`. None changes
            the result.

    Returns:
        Each path's final account, and whatever `record` asked for. For a list of strategies, a
        tuple with one such `Trading` for each.
    """
    if isinstance(strategy, list | tuple):
        if record != "final" or until_stderr is not None:
            raise QrjaxError("Several traders keep final accounts only, and take no until_stderr.")
        return _together(
            load(market), strategy, duration, paths, venue, signal, clock, seed, options
        )
    backtest = Backtest.of(market, cast(Strategy, strategy), duration, venue, signal, clock)
    market, venue, paths = backtest.market, backtest.venue, arguments.count("paths", paths)
    check_feedback(market)
    records = WhatToKeep.asked(record, backtest.duration, paths)
    summarise = partial(_summarise, backtest.terms, records, paths)
    job = Job("Trading", Batch.of([backtest.setup(records.recorder)]), paths, seed, summarise)
    precision = pnl_precision(until_stderr, market, [venue])
    summary, seconds = backtest.run(job, options, precision)
    check_orders(market, summary)
    (final,) = by_point(summary, market, [venue])
    fills, grid = records.tables(summary, market, venue)
    return Trading(
        market,
        backtest.strategy,
        backtest.duration,
        seconds,
        final,
        grid or fills,
        fills,
        job.seed,
        backtest.assumptions(),
        backtest,
    )


def _together(
    market: Market,
    entries: Sequence[Any],
    duration: Duration,
    paths: int,
    venue: Venue | None,
    signal: Signal | None,
    clock: str | Clock,
    seed: int,
    options: RunOptions,
) -> tuple[Trading, ...]:
    check_event_counter(market, duration := arguments.seconds("duration", duration))
    market = market.for_run(duration)
    require_open(market, duration)
    check_feedback(market)
    given = [x if isinstance(x, tuple) and len(x) == 2 else (x, venue) for x in entries]
    pairs = [(strategy, checked_venue(own, market)) for strategy, own in given]
    crowd, signal = seat_traders(market, pairs, signal)
    batch = Batch.of([Setup(market.parameters(clock, signal), Time.of(duration), crowd)])
    terms = Terms.of(market, FairValue.of(market, duration, [signal]))
    job = Job("Trading", batch, paths, seed, partial(summarise_seats, terms))
    summary, seconds = total(job, options)
    results = []
    for index, (trader, (_, own)) in enumerate(zip(crowd.traders, pairs, strict=True)):
        check_orders(market, accounts := of_seat(summary, index))
        (final,) = by_point(accounts, market, [own])
        strategy = trader.strategy
        assumed = Assumptions.of(market, own, strategy=strategy, signal=signal, clock=clock)
        results.append(
            Trading(market, strategy, duration, seconds, final, seed=job.seed, assumptions=assumed)
        )
    return tuple(results)


def _summarise(
    terms: Terms, records: WhatToKeep, all_paths: int, paths: Path, lanes: range
) -> Summary:
    summary = summarise_accounts(terms, paths, lanes)
    summary.add(records.rows(paths, lanes, all_paths))
    return summary
