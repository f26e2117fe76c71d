"""One strategy on many paths."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from qrjax._host import arguments
from qrjax._host.arguments import Duration, show_duration
from qrjax._host.display import Displayed, Lines
from qrjax._host.files import PathLike
from qrjax.engine.block import Batch
from qrjax.engine.driver import total
from qrjax.engine.job import Job, RunOptions, Summary
from qrjax.engine.path import Path, Setup
from qrjax.engine.record import Recorder, TimeGrid
from qrjax.engine.step import World
from qrjax.market.file import load
from qrjax.market.market import Market
from qrjax.model.clocks import Clock
from qrjax.model.signal import Signal
from qrjax.model.time import Time
from qrjax.studies.accounts import (
    Columns,
    account_statistics,
    by_point,
    check_orders,
    pnl_precision,
    summarise_accounts,
    without_luck,
)
from qrjax.studies.limits import check_event_counter, check_feedback, check_rows, grid_times
from qrjax.studies.statistics import Estimate, mean_of
from qrjax.trading.check import check_strategy
from qrjax.trading.fills import EveryFill
from qrjax.trading.strategies import BUILT_IN
from qrjax.trading.strategy import Strategy
from qrjax.trading.trader import Desk
from qrjax.trading.venue import Venue

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Trading(Displayed):
    """The result of `trade`. Money is in the currency of the prices, and sizes are in shares."""

    market: Market
    strategy: Strategy
    duration: float
    seconds: float
    """Wall time, without compilation."""
    final: Columns
    """Each path's account at the end, with all its noise. An anchored market adds `luck`, the
    part of the P&L that came from the fair price's moves, and `own_mark`, the open position times
    the strategy's own impact."""
    recorded: Columns | None = None
    """The fills or the time grid, if either was kept."""

    @property
    def pnl(self) -> Estimate:
        """The mean P&L of a path after fees, marked to the last mid."""
        return mean_of(without_luck(self.final))

    @property
    def statistics(self) -> dict[str, Estimate]:
        return account_statistics(self.final)

    def to_frame(self) -> "pd.DataFrame":
        """What was recorded: a row for each fill, for each path and time, or for each path."""
        import pandas as pd

        return pd.DataFrame(
            self.recorded or {"path": np.arange(len(self.final["pnl"])), **self.final}
        )

    def plot(self) -> "Figure":
        """Draw the law of the P&L, and its first paths if a time grid was recorded."""
        from qrjax.report.trading import trading_figure

        return trading_figure(self)

    def _display(self) -> tuple[str, Lines]:
        statistics, paths = self.statistics, len(self.final["pnl"])
        lines = [
            ("run", f"{paths:,} paths of {show_duration(self.duration)} in {self.seconds:.1f} s"),
            ("P&L a path", f"{statistics['pnl']:,.2f} in currency, marked to the mid, after fees"),
            ("  realised", f"{statistics['realised']:,.2f}"),
            ("  fees", f"{statistics['fees']:,.2f}"),
            ("volume a path", f"{statistics['volume']:,.0f} shares"),
            ("fill rate", f"{statistics['fill_rate']:.1%} of the shares sent"),
            ("races lost a path", f"{statistics['races_lost']:,.1f}"),
        ]
        if anchor := self.market.anchor:
            mark = f"{statistics['own_mark']:,.2f}: selling the position would give that back"
            lines.insert(4, ("  own impact in the mark", mark))
            lines.append(("size of impact", anchor.caveat))
        return f"{self.strategy} on {self.market.label}", lines


def trade(
    market: Market | PathLike,
    strategy: Strategy | str,
    duration: Duration = "1h",
    paths: int = 1000,
    *,
    venue: Venue | None = None,
    signal: Signal | None = None,
    record: Duration = "final",
    until_stderr: float | None = None,
    clock: str | Clock = "mixture",
    seed: int = 0,
    **options: Unpack[RunOptions],
) -> Trading:
    """Run a strategy in a market that reacts to it.

    Args:
        market: A market, a model file or a preset's name.
        strategy: Your own, or "signal", "imbalance" or "market-maker".
        duration: The length of each path.
        paths: How many.
        venue: Latency, races, fees and self-impact.
        signal: By default the strategy's `default_signal`.
        record: "final" accounts, all "fills", or position, P&L and mid on a time grid, given by
            its step, as in "10s".
        until_stderr: Stop before `paths` once the mean P&L has this standard error, in currency.
    """
    market, duration = load(market), arguments.seconds("duration", duration)
    paths, strategy = arguments.count("paths", paths), checked_strategy(strategy, market)
    venue = venue or Venue()
    check_event_counter(market, duration)
    check_feedback(market)
    recorder, accounts = Recorder(), partial(summarise_accounts, market.mes[0])
    summarise = accounts
    if record == "fills":
        recorder, summarise = EveryFill(4096), partial(_with_fills, accounts, paths)
    elif record != "final":
        times = grid_times(record, duration, paths, 'record (if not "final" or "fills")')
        recorder, summarise = TimeGrid.at(times, _snapshot), partial(_with_grid, accounts, times)

    params = market.parameters(clock, signal or strategy.default_signal)
    setup = Setup(params, Time.of(duration), venue.trader(strategy, market), recorder)
    job = Job("Trading", Batch.of([setup]), paths, seed, summarise)
    summary, seconds = total(job, options, pnl_precision(until_stderr, market, [venue]))
    check_orders(market, summary)
    recorded = {name[7:]: x for name, x in summary.columns().items() if name.startswith("record_")}
    if "pnl" in recorded:
        fees = venue.maker_fee * recorded.pop("made") + venue.taker_fee * recorded.pop("taken")
        recorded["pnl"] = recorded["pnl"] * market.tick - fees
    return Trading(
        market, strategy, duration, seconds, by_point(summary, market, [venue])[0], recorded or None
    )


def checked_strategy(strategy: Strategy | str, market: Market) -> Strategy:
    if isinstance(strategy, str):
        return BUILT_IN[arguments.choice("strategy", strategy, BUILT_IN)]()
    if type(strategy) not in BUILT_IN.values():
        check_strategy(strategy, market)
    return strategy


def _with_fills(accounts: Any, all_paths: int, paths: Path, lanes: range) -> Summary:
    summary = accounts(paths, lanes)
    check_rows(all_paths * np.mean([len(passive) for _, passive in paths.record]), "fills")
    for index, (fill, passive) in zip(lanes, paths.record, strict=True):
        columns = {
            "path": np.full(len(passive), index),
            "time_ns": fill.time.to_ns(),
            "price": fill.price,
            "shares": fill.shares,
            "passive": passive,
            "mid_before": fill.twice_mid / 2,
        }
        summary.add(Summary(rows={f"record_{name}": [x] for name, x in columns.items()}))
    return summary


def _snapshot(world: World, desk: Desk) -> dict[str, Any]:
    account, book = desk.account, world.book
    volumes = {"made": account.made.to_float(), "taken": account.taken.to_float()}
    return {"mid": book.mid, "position": account.position, "pnl": account.pnl(book), **volumes}


def _with_grid(accounts: Any, times: np.ndarray, paths: Path, lanes: range) -> Summary:
    summary = accounts(paths, lanes)
    columns = {"path": np.repeat(lanes, len(times)), "time_s": np.tile(times, len(lanes))}
    summary.rows |= {
        f"record_{name}": [x.ravel()] for name, x in (columns | paths.record.values).items()
    }
    return summary
