"""A strategy's tear sheet: return, risk, inventory and markouts, alone or beside another's."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Unpack

import numpy as np
from jaxtyping import Float, Float64

from qrjax._host.display import Displayed, Lines, table
from qrjax._host.figures import BLUE
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax._host.json_values import Fields, json_object
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.errors import QrjaxError
from qrjax.experiment.accounts import (
    RECORD,
    Columns,
    account_notes,
    account_statistics,
    controlled_pnl,
    fee_words,
    path_pnl,
    pop_prefixed,
)
from qrjax.experiment.assumptions import Assumptions, Value
from qrjax.experiment.checks import check_rows
from qrjax.experiment.estimates import Estimate, mean_of, quantile_of, ratio_of, shortfall_of
from qrjax.experiment.experiment import Experiment
from qrjax.experiment.options import USUAL, DataOptions, read_options, takes_options
from qrjax.market.market import Market, money_fields
from qrjax.paper.order_sizes import check_order_sizes
from qrjax.studies.strategies.records import WhatToKeep, fill_columns, grid_in_currency
from qrjax.studies.strategies.tear_sheet_figures import (
    Performance,
    draw_markouts,
    tear_sheet_figure,
)
from qrjax.studies.strategies.trading import Difference
from qrjax.studies.tape.markouts import LEAST_SHARE_OF_VOLUME, ROLES
from qrjax.studies.traders import run_trader
from qrjax.trading.built_in import strategy_of
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from qrjax.studies.tape.check import RealTape, TapeCheck

_TRADING_YEAR = 252 * 6.5 * 3600
_USUAL_HORIZONS = (1.0, 10.0, 60.0, 300.0)

# A path is read on a fine grid. Its P&L and position are kept at a few of those times, for the
# figure, and still fewer of them bound the periods of the Sharpe ratio.
_MOST_GRID_STEPS = 14_400
_KEPT_STEPS = 60
_SHARPE_PERIODS = 10


@dataclass(frozen=True, repr=False)
class TearSheet(Displayed):
    """The result of `judge`. Money is in currency, after fees, and for one path."""

    market: Market
    """The market that it ran on."""
    strategy: Strategy
    """The strategy that was judged."""
    duration: float
    """The length of each path, in seconds."""
    horizons: tuple[float, ...]
    """The horizons of the markouts, in seconds."""
    final: Columns
    """Each path's account, as in `Trading`."""
    paths: Columns
    """Each path's `pnl` and `position` over time, its `drawdown`, its mean and largest inventory,
    and the sums behind the markouts."""
    other: "TearSheet | None" = None
    """The sheet of the strategy that it was judged against, if any."""
    tape: "TapeCheck | None" = None
    """Whether its cues paid on real data, if any was given."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else this sheet and `other` rest on."""
    _latency: Value = None
    """This strategy's own latency, which that of `other` need not equal."""

    @property
    def pnl(self) -> Estimate:
        """The mean P&L of a path, as in `Trading`."""
        return mean_of(controlled_pnl(self.final))

    @property
    def sharpe(self) -> Estimate:
        """The mean P&L of a tenth of a path over its deviation, for a year of 252 days of 6.5 h."""
        period_gains = np.diff(self.paths["pnl"][:, :: _KEPT_STEPS // _SHARPE_PERIODS])
        path_variances = np.mean((period_gains - period_gains.mean()) ** 2, axis=1)
        variance = path_variances.mean()
        if variance == 0:
            return Estimate(np.nan, np.nan)

        # By the delta method: the correction has mean 0, and adds the noise of the deviation.
        path_means = controlled_pnl(self.final) / _SHARPE_PERIODS
        correction = path_means.mean() * (path_variances / variance - 1) / 2
        periods_a_year = _TRADING_YEAR * _SHARPE_PERIODS / self.duration
        return mean_of(path_means - correction) * (periods_a_year / variance) ** 0.5

    @property
    def statistics(self) -> dict[str, Estimate]:
        """Every figure but the markouts, by name. Volume and inventory are in shares."""
        pnl = path_pnl(self.final)
        return account_statistics(self.final) | {
            "sharpe": self.sharpe,
            "pnl_q05": quantile_of(pnl, 0.05),
            "expected_shortfall": shortfall_of(-pnl, 0.95),
            "drawdown": mean_of(self.paths["drawdown"]),
            "drawdown_q95": quantile_of(self.paths["drawdown"], 0.95),
            "inventory": mean_of(self.paths["inventory"]),
            "largest_inventory": mean_of(self.paths["largest_inventory"]),
        }

    @property
    def markouts(self) -> dict[str, list[Estimate]]:
        """The mid at each of `horizons` after a "passive" or "aggressive" fill, against its price.

        They are in ticks a share, before fees, and positive if the fill did well. A kind of fill
        with under a hundredth of the volume is left out.
        """
        markouts = {}
        for role in ROLES:
            gains = self.paths[role]
            shares = self.paths[f"{role}_shares"]
            if shares[:, 0].sum() > LEAST_SHARE_OF_VOLUME * self.final["volume"].sum():
                markouts[role] = [
                    ratio_of(gains[:, i], shares[:, i]) for i in range(len(self.horizons))
                ]
        return markouts

    @property
    def difference(self) -> Difference | None:
        """This strategy's mean P&L less that of the one it was judged against, if any."""
        if self.other is None:
            return None
        names = (str(self.strategy), str(self.other.strategy))
        return Difference.of(names, self.final, self.other.final, [self.assumptions])

    @property
    def rows(self) -> list[dict[str, Value]]:
        """The `value` and `stderr` of each `strategy` and `figure`, and that strategy's latency."""
        rows: list[dict[str, Value]] = [
            {
                "strategy": str(self.strategy),
                "figure": name,
                "value": estimate.value,
                "stderr": estimate.stderr,
                "latency_s": self._latency,
            }
            for name, estimate in self._figures().items()
        ]
        if self.other:
            rows += self.other.rows
        return rows

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax judge --json` prints."""
        fields = {**money_fields(self.market), "rows": self.rows, "assumptions": self.assumptions}
        if self.tape:
            fields["tape"] = self.tape.to_dict()
        if self.other and self.other.tape:
            fields["tape_against"] = self.other.tape.to_dict()
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """Make a table with a row for each strategy and figure."""
        import pandas as pd

        return self.assumptions.label(pd.DataFrame(self.rows))

    def plot(self) -> "Figure":
        """Draw P&L, its distribution, drawdowns, inventory and markouts on one sheet."""
        sheets = [self] if self.other is None else [self, self.other]
        names = " against ".join(dict.fromkeys(type(sheet.strategy).__name__ for sheet in sheets))
        settings = [("strategy", str(sheet.strategy)) for sheet in sheets]
        return tear_sheet_figure(
            [sheet._performance() for sheet in sheets],
            self.difference,
            duration=self.duration,
            horizons=self.horizons,
            title=f"Tear sheet of {names} on {self.market.label}",
            footnote=settings + self.assumptions.footnote(),
        )

    def _figures(self) -> dict[str, Estimate]:
        figures = self.statistics
        for role, markouts in self.markouts.items():
            for horizon, markout in zip(self.horizons, markouts, strict=True):
                figures[f"markout_{role}_{horizon:g}s"] = markout
        if self.difference:
            figures["pnl_difference"] = self.difference.pnl
        if self.tape:
            for finding in self.tape.findings:
                for name, estimate in finding.estimates.items():
                    figures[f"tape_{name}_{finding.role}_{finding.horizon:g}s"] = estimate
        return figures

    def _performance(self) -> Performance:
        return Performance(
            strategy=self.strategy,
            statistics=self.statistics,
            pnl=self.paths["pnl"],
            position=self.paths["position"],
            final_pnl=path_pnl(self.final),
            drawdown=self.paths["drawdown"],
            markouts=self.markouts,
            findings=self.tape.findings if self.tape else None,
        )

    def _display(self) -> tuple[str, Lines]:
        lines = self._strategy_lines()
        if self.other and self.difference:
            lines.append(("against", str(self.other.strategy)))
            lines += [(f"  {label}", text) for label, text in self.other._strategy_lines()]
            lines += self.difference._lines()
        lines += account_notes(self.market, self.final)

        lines += self._tape_lines("on real data")
        if self.other:
            lines += self.other._tape_lines("the other on real data")
        if self.tape:
            lines += self.tape._data_lines()

        run = f"{len(self.final['pnl']):,} paths of {show_duration(self.duration)}"
        return f"{self.strategy} on {self.market.label}: {run}", lines

    def _strategy_lines(self) -> Lines:
        statistics = self.statistics
        sharpe = "none"
        if self.final["volume"].any():
            sharpe = f"{statistics['sharpe']:.1f} a year"
        fill_rate = "it sent no order"
        if self.final["shares_sent"].any():
            fill_rate = f"{statistics['fill_rate']:.1%} of the shares sent"
        lines = [
            ("P&L a path", f"{statistics['pnl']:,.2f}, {fee_words(statistics['fees'])}"),
            ("  worst 5%", f"lose {statistics['expected_shortfall']:,.2f} on average"),
            ("Sharpe ratio", sharpe),
            ("drawdown", f"{statistics['drawdown']:,.2f} on average"),
            ("  95% quantile", f"{statistics['drawdown_q95']:,.2f}"),
            ("inventory", f"{statistics['inventory']:,.0f} shares on average"),
            ("  largest", f"{statistics['largest_inventory']:,.0f} shares"),
            ("volume a path", f"{statistics['volume']:,.0f} shares"),
            ("fill rate", fill_rate),
        ]

        rows = []
        for role, markouts in self.markouts.items():
            rows.append([f"  {role} fills", *(f"{markout:.2f}" for markout in markouts)])
        if rows:
            headings = [f"after {show_duration(horizon)}" for horizon in self.horizons]
            lines += table(["markouts (ticks a share)", *headings], rows)
        return lines

    def _tape_lines(self, label: str) -> Lines:
        """Show the check on real data, and warn if fills earn more where the market reacts."""
        if self.tape is None:
            return []
        lines = self.tape._section(label)
        markouts = self.markouts
        grid_step = self.duration / _grid_steps(self.duration, self.horizons)
        for finding in self.tape.findings:
            # The sheet's markouts are read from a grid, which matters at horizons of a few steps.
            if finding.role not in markouts or finding.horizon < 10 * grid_step:
                continue
            in_the_market = markouts[finding.role][self.horizons.index(finding.horizon)]
            excess = in_the_market - finding.simulated
            if excess.value > 3 * excess.stderr:
                text = (
                    f"at {show_duration(finding.horizon)} its {finding.role} fills earn "
                    f"{excess:.2f} ticks a share more in the market than on the market's own "
                    "tapes. That part rests on what a tape cannot see"
                )
                lines.append(("  not tested", text))
                break
        return lines


def plot_markouts(sheet: TearSheet, ax: "Axes", colour: str = BLUE) -> "Axes":
    """Draw the mid after a fill against its price, in ticks a share, with 95% bars.

    Args:
        sheet: The result of `qrjax.judge`.
        ax: The axes to draw on.
        colour: The colour of the lines.

    Returns:
        `ax`.
    """
    return draw_markouts(ax, sheet.horizons, sheet.markouts, colour)


@takes_options("venue", "signal", "until_stderr", *USUAL, reads_data=True)
def judge(
    market: Market | PathLike,
    strategy: Strategy | str,
    duration: Duration = "1h",
    paths: int = 1000,
    *,
    against: Strategy | str | None = None,
    data: object = None,
    horizons: Duration | Iterable[Duration] | None = None,
    **options: Unpack[DataOptions],
) -> TearSheet:
    """Run a strategy as `trade` does, and make its tear sheet.

        qrjax.judge("msft-2012-anchored", "market-maker", "10min", against="imbalance").plot()

    Drawdown, inventory and markouts are read from a grid with steps of about a second, or of the
    shortest horizon. A markout uses the first grid time after its horizon.

    Args:
        market: A market, a model file or a preset's name.
        strategy: A `Strategy`, or "signal", "imbalance" or "market-maker".
        duration: The length of each path: seconds, or text such as "10min".
        paths: How many independent paths to run.
        against: A second strategy, which meets the same signal and the same paths. So
            `until_stderr` applies to the first alone.
        data: Real order book files or a dataset, as `qrjax.fit` takes them. Each strategy is then
            replayed on them and on simulated tapes, to see whether its cues paid.
        horizons: The horizons of the markouts, in seconds or as text. By default they are those of
            1 s, 10 s, 1 min and 5 min that fit.
        **options: With `data`: `hours` and the rest of `qrjax.data.open_days`.

    Returns:
        The tear sheet: P&L, risk, inventory and markouts, with standard errors.
    """
    strategies = [strategy_of(strategy)]
    if against is not None:
        strategies.append(strategy_of(against))
    experiment = Experiment.of(market, paths, options, least_paths=2).lasting(duration)
    experiment = experiment.for_strategies(*strategies)
    check_rows(experiment.paths * _KEPT_STEPS, "rows")
    horizons = checked_horizons(horizons, experiment.duration)
    tape = open_tape(data, experiment.market, horizons[0], options)

    sheet = _tear_sheet(experiment, strategies[0], horizons, tape)
    if against is None:
        return sheet
    same_paths = replace(experiment, paths=len(sheet.final["pnl"]), until_stderr=None)
    other = _tear_sheet(same_paths, strategies[1], horizons, tape)
    assumptions = Assumptions.shared([sheet.assumptions, other.assumptions])
    return replace(sheet, other=other, assumptions=assumptions)


def checked_horizons(given: object, duration: float) -> tuple[float, ...]:
    """Read the horizons of markouts on paths of that duration, and put them in order."""
    if given is None:
        fitting = tuple(horizon for horizon in _USUAL_HORIZONS if horizon <= duration / 2)
        return fitting if fitting else (duration / 10,)
    horizons = sorted(set(arguments.listed("horizons", given, arguments.seconds)))
    shortest = duration / _MOST_GRID_STEPS
    if horizons[0] < shortest or horizons[-1] >= duration:
        raise QrjaxError(
            f"Horizons must be at least {show_duration(shortest)}, and shorter than the path's "
            f"{show_duration(duration)}."
        )
    return tuple(horizons)


def open_tape(
    data: object, market: Market, shortest_horizon: float, options: DataOptions
) -> "RealTape | None":
    """Open the real data on which a strategy is to be replayed, if any is given."""
    reading = read_options(options, has_data=data is not None)
    if data is None:
        return None

    # Both need pandas, which a study without data does not wait for.
    from qrjax.data.opening import open_for
    from qrjax.studies.tape.check import RealTape

    return RealTape.of(open_for(market, data, **reading), market, shortest_horizon)


def _grid_steps(duration: float, horizons: tuple[float, ...]) -> int:
    """Count the steps of the grid on which a path is read. Each kept time is one of its times."""
    step = min(horizons[0], 1)
    steps = min(duration / step, _MOST_GRID_STEPS)
    return _KEPT_STEPS * math.ceil(steps / _KEPT_STEPS)


def _tear_sheet(
    experiment: Experiment, strategy: Strategy, horizons: tuple[float, ...], tape: "RealTape | None"
) -> TearSheet:
    market = experiment.market
    duration = experiment.duration
    venue = experiment.venue
    times = np.linspace(0, duration, _grid_steps(duration, horizons) + 1)
    recorder = WhatToKeep(fills=True, times=times).recorder
    run = run_trader(
        experiment,
        "Judging",
        experiment.setup(venue.trader(strategy, market), recorder),
        records=partial(_summarise, market=market, venue=venue, times=times, horizons=horizons),
        settings=(venue.maker_fee, venue.taker_fee, market.tick_value, horizons),
    )
    check_order_sizes(market, run.summary)

    assumptions = experiment.assumptions(strategy)
    return TearSheet(
        market=market,
        strategy=strategy,
        duration=duration,
        horizons=horizons,
        final=run.accounts[0],
        paths=pop_prefixed(run.summary.columns(), RECORD),
        tape=tape.check(experiment, strategy, horizons) if tape else None,
        assumptions=assumptions,
        _latency=assumptions["latency_s"],
    )


def _summarise(
    paths: Path,
    lanes: range,
    *,
    market: Market,
    venue: Venue,
    times: Float64[np.ndarray, " times"],
    horizons: tuple[float, ...],
) -> Summary:
    """Reduce a block's fills and grid to the columns of `TearSheet.paths`."""
    fill_logs, recording = paths.record
    grid = grid_in_currency(recording.values, market, venue)
    pnl = grid["pnl"]
    below_peak = np.maximum.accumulate(pnl, axis=1) - pnl
    inventory = np.abs(grid["position"])
    stride = (len(times) - 1) // _KEPT_STEPS
    # Slices are copied, since a view would keep the whole grid in memory.
    columns = {
        "pnl": pnl[:, ::stride].astype(float),
        "position": grid["position"][:, ::stride].copy(),
        "drawdown": below_peak.max(axis=1).astype(float),
        "inventory": inventory.mean(axis=1),
        "largest_inventory": inventory.max(axis=1),
    }
    fills = fill_columns(fill_logs, range(len(lanes)))
    columns |= _markout_sums(fills, grid["mid"], times, horizons)
    return Summary(rows={RECORD + name: [column] for name, column in columns.items()})


def _markout_sums(
    fills: Columns,
    mids: Float[np.ndarray, "paths times"],
    times: Float64[np.ndarray, " times"],
    horizons: tuple[float, ...],
) -> Columns:
    """Total each role's gains and shares, in arrays of paths by horizons.

    A fill counts at a horizon only if its path lasts that much longer.
    """
    later = np.searchsorted(times, np.add.outer(horizons, fills["time_ns"] * 1e-9))
    is_known = later < len(times)
    later_mids = mids[fills["path"], np.minimum(later, len(times) - 1)].astype(float)
    moves = later_mids - fills["price"]

    def by_path(values: Float[np.ndarray, "horizons fills"]) -> Float[np.ndarray, "paths horizons"]:
        sums = [np.bincount(fills["path"], row, minlength=len(mids)) for row in values]
        return np.column_stack(sums)

    columns = {}
    for role, passive in ROLES.items():
        shares = np.where(is_known & (fills["passive"] == passive), fills["shares"], 0)
        columns[role] = by_path(shares * moves)
        columns[f"{role}_shares"] = by_path(np.abs(shares))
    return columns
