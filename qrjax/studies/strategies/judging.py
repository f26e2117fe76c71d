"""A strategy's tear sheet: return, risk, inventory and markouts, alone or beside another's."""

import dataclasses
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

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
from qrjax.experiment.estimates import (
    Estimate,
    mean_of,
    quantile_of,
    ratio_of,
    shortfall_of,
)
from qrjax.experiment.experiment import Experiment
from qrjax.experiment.options import USUAL, DataOptions, read_options, takes_options
from qrjax.market.market import Market, money_fields
from qrjax.paper.order_sizes import check_order_sizes
from qrjax.studies.strategies.difference import Difference
from qrjax.studies.strategies.records import WhatToKeep, in_currency
from qrjax.studies.strategies.tear_sheet_figures import (
    Performance,
    draw_markouts,
    tear_sheet_figure,
)
from qrjax.studies.tape.markouts import ROLES
from qrjax.studies.traders import run_trader
from qrjax.trading.built_in import strategy_of
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from qrjax.studies.tape.check import TapeCheck
    from qrjax.studies.tape.real_tape import RealTape

TRADING_YEAR = 252 * 6.5 * 3600
PERIODS, SHOWN = 10, 60
"""A path is cut into so many periods for its Sharpe ratio, and so many steps for its figure."""
_MOST_LOOKS = 14_400


@dataclass(frozen=True, repr=False)
class TearSheet(Displayed):
    """The result of `judge`. Money is in currency, after fees, and for one path."""

    market: Market
    """The market that it ran on."""
    strategy: Strategy
    """The one that was judged."""
    duration: float
    """Of each path, in seconds."""
    horizons: tuple[float, ...]
    """Of the markouts, in seconds."""
    final: Columns
    """Each path's account, as in `Trading`."""
    paths: Columns
    """Each path's other figures."""
    other: "TearSheet | None" = None
    """The sheet of the strategy that it was judged against, if any."""
    tape: "TapeCheck | None" = None
    """Whether its cues paid on real data, if any was given."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the sheet rests on, with those of `other`."""
    _latency: Value = None
    """Its own, which that of `other` need not equal."""

    @property
    def pnl(self) -> Estimate:
        """The mean P&L of a path, as in `Trading`."""
        return mean_of(controlled_pnl(self.final))

    @property
    def sharpe(self) -> Estimate:
        """The mean P&L of a tenth of a path over its deviation, for a year of 252 days of 6.5 h."""
        mean = controlled_pnl(self.final) / PERIODS
        gains = np.diff(self.paths["pnl"][:, :: SHOWN // PERIODS])
        squares = np.mean((gains - gains.mean()) ** 2, axis=1)
        if not (variance := squares.mean()):
            return Estimate(np.nan, np.nan)
        ratio = mean - mean.mean() * (squares / variance - 1) / 2  # linearised, for its error
        return mean_of(ratio) * (TRADING_YEAR * PERIODS / self.duration / variance) ** 0.5

    @property
    def statistics(self) -> dict[str, Estimate]:
        """Every figure but the markouts, by name. Volume and inventory are in shares."""
        return account_statistics(self.final) | {
            "sharpe": self.sharpe,
            "pnl_q05": quantile_of(path_pnl(self.final), 0.05),
            "expected_shortfall": shortfall_of(-path_pnl(self.final), 0.95),
            "drawdown": mean_of(self.paths["drawdown"]),
            "drawdown_q95": quantile_of(self.paths["drawdown"], 0.95),
            "inventory": mean_of(self.paths["inventory"]),
            "largest_inventory": mean_of(self.paths["largest_inventory"]),
        }

    @property
    def markouts(self) -> dict[str, list[Estimate]]:
        """For each of `horizons`: the mid that long after a fill, against its price.

        They are in ticks a share, before fees, and positive if the fill did well. A kind of fill
        with under a hundredth of the volume is left out.
        """
        return {
            role: list(map(ratio_of, self.paths[role].T, self.paths[f"{role}_shares"].T))
            for role in ROLES
            if self.paths[f"{role}_shares"][:, 0].sum() > 0.01 * self.final["volume"].sum()
        }

    @property
    def difference(self) -> Difference | None:
        """From the other strategy, if one was given."""
        if (other := self.other) is None:
            return None
        names = (str(self.strategy), str(other.strategy))
        return Difference.of(names, self.final, other.final, [self.assumptions])

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax judge --json` prints."""
        fields = {**money_fields(self.market), "rows": self.rows, "assumptions": self.assumptions}
        if self.tape:
            fields["tape"] = self.tape.to_dict()
        if self.other and self.other.tape:
            fields["tape_against"] = self.other.tape.to_dict()
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each strategy and figure."""
        import pandas as pd

        return self.assumptions.label(pd.DataFrame(self.rows))

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The `value` and `stderr` of each `strategy` and `figure`, and that strategy's latency."""
        figures = self.statistics | {
            f"markout_{role}_{horizon:g}s": x
            for role, markouts in self.markouts.items()
            for horizon, x in zip(self.horizons, markouts, strict=True)
        }
        figures |= {"pnl_difference": self.difference.pnl} if self.difference else {}
        figures |= {
            f"tape_{name}_{finding.role}_{finding.horizon:g}s": x
            for finding in (self.tape.findings if self.tape else ())
            for name, x in finding.estimates.items()
        }
        own = [
            {"strategy": str(self.strategy), "figure": k, **x._asdict(), "latency_s": self._latency}
            for k, x in figures.items()
        ]
        return own + (self.other.rows if self.other else [])

    def plot(self) -> "Figure":
        """Draw P&L, its distribution, drawdowns, inventory and markouts on one sheet."""
        sheets = [self] if self.other is None else [self, self.other]
        names = " against ".join(str(sheet.strategy) for sheet in sheets)
        return tear_sheet_figure(
            [sheet._performance() for sheet in sheets],
            self.difference,
            duration=self.duration,
            horizons=self.horizons,
            title=f"{names} on {self.market.label}",
            footnote=self.assumptions.footnote(),
        )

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

    def _own_lines(self) -> Lines:
        s, horizons = self.statistics, [f"after {show_duration(x)}" for x in self.horizons]
        markouts = [
            [f"  {role} fills", *(f"{x:.2f}" for x in xs)] for role, xs in self.markouts.items()
        ]
        sent = self.final["shares_sent"].any()
        filled = f"{s['fill_rate']:.1%} of the shares sent" if sent else "it sent no order"
        return [
            ("P&L a path", f"{s['pnl']:,.2f}, {fee_words(s['fees'])}"),
            ("  worst 5%", f"lose {s['expected_shortfall']:,.2f} on average"),
            ("Sharpe ratio", f"{s['sharpe']:.1f} a year" if s["volume"].value else "none"),
            ("drawdown", f"{s['drawdown']:,.2f} on average"),
            ("  95% quantile", f"{s['drawdown_q95']:,.2f}"),
            ("inventory", f"{s['inventory']:,.0f} shares on average"),
            ("  largest", f"{s['largest_inventory']:,.0f} shares"),
            ("volume a path", f"{s['volume']:,.0f} shares"),
            ("fill rate", filled),
            *(table(["markouts (ticks a share)", *horizons], markouts) if markouts else ()),
        ]

    def _tape_lines(self, label: str) -> Lines:
        """With a warning if its fills earn more where the market reacts to them."""
        assert self.tape is not None
        lines, markouts = self.tape._section(label), self.markouts
        step = self.duration / _looks(self.duration, self.horizons)
        for x in self.tape.findings:
            # The sheet's markouts are read from a grid, which matters at horizons of a few steps.
            if x.role in markouts and x.horizon >= 10 * step:
                excess = markouts[x.role][self.horizons.index(x.horizon)] - x.simulated
                if excess.value > 3 * excess.stderr:
                    text = (
                        f"at {show_duration(x.horizon)} its {x.role} fills earn {excess:.2f} "
                        "ticks a share more in the market than on the market's own tapes. That "
                        "part rests on what a tape cannot see"
                    )
                    return [*lines, ("  not tested", text)]
        return lines

    def _display(self) -> tuple[str, Lines]:
        lines = self._own_lines()
        if self.other and self.difference:
            lines.append(("against", str(self.other.strategy)))
            lines += [(f"  {label}", text) for label, text in self.other._own_lines()]
            lines += self.difference._display()[1]
        run = f"{len(self.final['pnl']):,} paths of {show_duration(self.duration)}"
        title = f"{self.strategy} on {self.market.label}: {run}"
        lines += account_notes(self.market, self.final)
        if self.tape:
            lines += self._tape_lines("on real data")
            lines += self.other._tape_lines("the other on real data") if self.other else []
            lines += self.tape._shared_lines()
        return title, lines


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
    data: Any = None,
    horizons: Any = None,
    **options: Unpack[DataOptions],
) -> TearSheet:
    """Run a strategy as `trade` does, and make its tear sheet.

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
        horizons: Of the markouts, in seconds or as text; by default those of 1 s, 10 s, 1 min and 5
            min that fit.
        **options: With `data`: `hours` and the rest of `qrjax.data.open_days`.

    Returns:
        The tear sheet: P&L, risk, inventory and markouts, with standard errors.
    """
    given = [strategy] if against is None else [strategy, against]
    strategies = list(map(strategy_of, given))
    experiment = Experiment.of(market, paths, options, least_paths=2).lasting(duration)
    experiment = experiment.for_strategies(*strategies)
    check_rows(experiment.paths * SHOWN, "rows")
    horizons = checked_horizons(horizons, experiment.duration)
    tape = open_tape(data, experiment.market, horizons[0], options)

    def sheet(experiment: Experiment, strategy: Strategy) -> TearSheet:
        judged = _judged(experiment, strategy, horizons)
        check = tape.check(experiment, strategy, horizons) if tape else None
        return dataclasses.replace(judged, tape=check)

    first = sheet(experiment, strategies[0])
    if against is None:
        return first
    same_paths = dataclasses.replace(experiment, paths=len(first.final["pnl"]), until_stderr=None)
    other = sheet(same_paths, strategies[1])
    both = Assumptions.shared([first.assumptions, other.assumptions])
    return dataclasses.replace(first, other=other, assumptions=both)


def open_tape(data: Any, market: Market, horizon: float, options: DataOptions) -> "RealTape | None":
    """Open the real data on which a strategy is to be replayed, if any is given."""
    reading = read_options(options, has_data=data is not None)
    if data is None:
        return None

    # Both need pandas, which a study without data does not wait for.
    from qrjax.data.opening import open_for
    from qrjax.studies.tape.real_tape import RealTape

    return RealTape.of(open_for(market, data, **reading), market, horizon)


def checked_horizons(given: Any, duration: float) -> tuple[float, ...]:
    if given is None:
        return tuple(x for x in (1.0, 10.0, 60.0, 300.0) if x <= duration / 2) or (duration / 10,)
    horizons = tuple(sorted(set(arguments.listed("horizons", given, arguments.seconds))))
    if not duration / _MOST_LOOKS <= horizons[0] <= horizons[-1] < duration:
        raise QrjaxError(
            f"Horizons must be at least {show_duration(duration / _MOST_LOOKS)}, and shorter than "
            f"the path's {show_duration(duration)}."
        )
    return horizons


def _looks(duration: float, horizons: tuple[float, ...]) -> int:
    """Steps of the grid."""
    return SHOWN * int(np.ceil(min(duration / min(horizons[0], 1), _MOST_LOOKS) / SHOWN))


def _judged(experiment: Experiment, strategy: Strategy, horizons: tuple[float, ...]) -> TearSheet:
    market = experiment.market
    duration = experiment.duration
    venue = experiment.venue
    kept = WhatToKeep(fills=True, times=np.linspace(0, duration, _looks(duration, horizons) + 1))
    run = run_trader(
        experiment,
        "Judging",
        experiment.setup(venue.trader(strategy, market), kept.recorder),
        records=partial(_summarise, market, venue, kept, horizons),
        settings=(venue.maker_fee, venue.taker_fee, market.tick_value, horizons),
    )
    check_order_sizes(market, run.summary)
    own = pop_prefixed(run.summary.columns(), RECORD)
    assumed = experiment.assumptions(strategy)
    sheet = TearSheet(market, strategy, duration, horizons, run.accounts[0], own)
    return dataclasses.replace(sheet, assumptions=assumed, _latency=assumed["latency_s"])


def _summarise(
    market: Market,
    venue: Venue,
    records: WhatToKeep,
    horizons: tuple[float, ...],
    paths: Path,
    lanes: range,
) -> Summary:
    fills, grid = records.of(paths, lanes)
    assert fills is not None
    assert grid is not None
    times = records.times
    assert times is not None
    grid = in_currency(grid, market, venue)
    pnl, held, every = grid["pnl"], np.abs(grid["position"]), (len(times) - 1) // SHOWN
    columns = {
        "pnl": pnl[:, ::every].astype(float),
        "position": grid["position"][:, ::every].copy(),
        "drawdown": (np.maximum.accumulate(pnl, axis=1) - pnl).max(1).astype(float),
        "inventory": held.mean(1),
        "largest_inventory": held.max(1),
    }
    lane = fills["path"] - lanes.start
    later = np.searchsorted(times, np.add.outer(horizons, fills["time_ns"] * 1e-9))
    edges = grid["mid"][lane, np.minimum(later, len(times) - 1)].astype(float) - fills["price"]
    for role, passive in ROLES.items():
        shares = fills["shares"] * ((fills["passive"] == passive) & (later < len(times)))
        for name, parts in ((role, shares * edges), (f"{role}_shares", np.abs(shares))):
            columns[name] = np.column_stack([np.bincount(lane, x, len(lanes)) for x in parts])
    return Summary(rows={RECORD + name: [x] for name, x in columns.items()})
