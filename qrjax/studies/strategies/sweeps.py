"""A strategy over a grid of parameters: one compilation, and the same seeds at every point."""

import dataclasses
import itertools
import math
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from qrjax._host.display import Displayed, Lines, table
from qrjax._host.figures import (
    BLUE,
    ORANGE,
    Z_95,
    finish,
    leave_room_for_legend,
    new_figure,
    ordered_colours,
)
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax._host.json_values import Fields, json_object
from qrjax.engine.running.batch import Batch
from qrjax.engine.setup import Setup
from qrjax.errors import QrjaxError
from qrjax.experiment.accounts import (
    Columns,
    account_notes,
    account_statistics,
)
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_feedback, check_rows, checked_venue
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.market import Market, money_fields
from qrjax.model.influences.feedback import Impact
from qrjax.model.influences.impact_law import BOUNDS
from qrjax.model.numerics.pytree import as_array
from qrjax.model.numerics.time import Time
from qrjax.paper.order_sizes import check_order_sizes
from qrjax.studies.traders import run_trader
from qrjax.trading.built_in import strategy_of
from qrjax.trading.strategy import Strategy

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_POINTS = 100_000
_FEEDBACK_KEYS = ("m", "m_plus", "m_minus", "tau", "beta")
_LAW_KEYS = tuple(BOUNDS)
_SIZE_KEYS = ("max_inventory", "order_size")
_VENUE_KEYS = ("self_impact", "latency", "maker_fee", "taker_fee", "max_position")


@dataclass(frozen=True, repr=False)
class Sweep(Displayed):
    """The result of `sweep`. Money is in the currency of the prices, for one path, after fees."""

    market: Market
    """The market that it ran on."""
    strategy: Strategy
    """Before the grid's values were set."""
    duration: float
    """Of each path, in seconds."""
    seconds: float
    """Wall time, without compilation."""
    points: list[dict[str, float]]
    """The grid's values at each point."""
    accounts: list[Columns]
    """For each point, every path's final account. Path i has the same key at every point."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    @property
    def events(self) -> int:
        """On all paths of all points."""
        return int(sum(accounts["events"].sum() for accounts in self.accounts))

    @property
    def rows(self) -> list[dict[str, float]]:
        """For each point its grid keys, then each figure's mean and standard error."""
        rows = [dict(point) for point in self.points]
        for row, accounts in zip(rows, self.accounts, strict=True):
            for name, (mean, stderr) in account_statistics(accounts).items():
                row |= {f"{name}_mean": mean, f"{name}_stderr": stderr}
        return rows

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax sweep --json` prints."""
        fields = {
            **money_fields(self.market),
            "pnl_unit": "currency a path, after fees",
            "rows": self.rows,
            "events": self.events,
            "seconds": self.seconds,
            "assumptions": self.assumptions,
        }
        if "y" in self.points[0]:
            fields.pop(
                "size_of_impact", None
            )  # it speaks of the market's Y, which the grid replaces
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """The `rows` as a table."""
        import pandas as pd

        return self.assumptions.label(pd.DataFrame(self.rows))

    def plot(self) -> "Figure":
        """Draw P&L against the grid's keys. Each point of a line is a strategy that was run."""
        keys = self._varied_keys
        if not keys:
            raise QrjaxError("The sweep has one point, so there is no curve to draw.")
        if len(keys) <= 2:
            # One panel can show two keys, by giving the second colours. Sizes go along its axis.
            sizes = [key for key in _SIZE_KEYS if key in keys]
            keys = sizes if sizes else keys[:1]
        title = f"{type(self.strategy).__name__} on {self.market.label}"
        columns = 3 if len(keys) <= 3 else 2
        figure, axes = new_figure(
            title, self.assumptions.footnote(), panels=len(keys), columns=columns
        )
        for key, ax in zip(keys, axes, strict=True):
            plot_sweep(self, ax, key)
        return figure

    @property
    def _varied_keys(self) -> list[str]:
        first = self.points[0]
        return [key for key in first if any(point[key] != first[key] for point in self.points)]

    def _display(self) -> tuple[str, Lines]:
        paths, rows = len(self.accounts[0]["pnl"]), []
        for point, accounts in zip(self.points[:200], self.accounts, strict=False):
            s, name = account_statistics(accounts), " ".join(f"{k}={x:g}" for k, x in point.items())
            rows.append([name, f"{s['pnl']:,.2f}", f"{s['volume']:,.0f}", f"{s['fill_rate']:.1%}"])
        lines = table(["parameters", "P&L a path", "shares traded a path", "fill rate"], rows)
        if len(self.points) > len(rows):
            lines.append(("...", f"{len(self.points) - len(rows):,} more points in the table"))
        busiest = max(self.accounts, key=lambda accounts: accounts["volume"].sum())
        lines += account_notes(self.market, busiest)
        return (
            f"{type(self.strategy).__name__} on {self.market.label}: {paths:,} paths of "
            f"{show_duration(self.duration)} at each point"
        ), lines


def plot_sweep(sweep: Sweep, ax: "Axes", key: str) -> "Axes":
    """Draw the mean P&L in currency against one grid key, with 95% bars.

    Each value of `self_impact`, `m`, `y` or else the last key gets a colour. Any further keys are
    held where the P&L is highest, as the title says, and their other values get faded lines. So
    every point is a strategy that was run.

    Args:
        sweep: The result of `qrjax.sweep`.
        ax: The axes to draw on.
        key: The grid key along the x axis.

    Returns:
        `ax`.
    """
    key = arguments.choice("key", key, list(sweep.points[0]))
    others = [name for name in sweep._varied_keys if name != key]
    colour_key = _colour_key(others)
    rows = sorted(sweep.rows, key=lambda row: row[key])
    best = max(sweep.rows, key=lambda row: row["pnl_mean"])
    held = {name: best[name] for name in others if name != colour_key}

    # A line joins the points that differ only in `key`.
    lines: dict[tuple[float, ...], list[dict[str, float]]] = {}
    for row in rows:
        lines.setdefault(tuple(row[name] for name in others), []).append(row)

    levels = sorted({row[colour_key] for row in rows}) if colour_key else []
    palette = [ORANGE, BLUE] if len(levels) == 2 else ordered_colours(len(levels))
    for _, line in sorted(lines.items()):
        point = line[0]
        colour = BLUE
        label = None
        if colour_key:
            colour = palette[levels.index(point[colour_key])]
            label = f"{colour_key} = {point[colour_key]:g}"
        x = [row[key] for row in line]
        pnl = [row["pnl_mean"] for row in line]
        if all(point[name] == value for name, value in held.items()):
            reach = [Z_95 * row["pnl_stderr"] for row in line]
            ax.errorbar(x, pnl, yerr=reach, fmt="o-", markersize=3.5, color=colour, label=label)
        else:
            ax.plot(x, pnl, color=colour, alpha=0.25, linewidth=0.8)

    title = ""
    if held:
        values = ", ".join(f"{name} = {value:g}" for name, value in held.items())
        title = textwrap.fill(f"Bold: {values}, as at the best point", 64) + "\nFaded: other values"
    if colour_key:
        leave_room_for_legend(ax, 0.2)
    x_label = f"{key} (MES)" if key in _SIZE_KEYS else key
    return finish(ax, title, x=x_label, y="P&L a path (currency)")


def _colour_key(keys: list[str]) -> str | None:
    """Choose the key whose values get colours: one that sets the impact, or else the last."""
    for key in ("self_impact", "m", "y"):
        if key in keys:
            return key
    return keys[-1] if keys else None


@takes_options("venue", "signal", "until_stderr", *USUAL)
def sweep(
    market: Market | PathLike,
    strategy: Strategy | str,
    grid: Mapping[str, Iterable[float]],
    duration: Duration = "1h",
    paths: int = 1000,
    **options: Unpack[Options],
) -> Sweep:
    """Run a strategy at every combination of the grid's values, on the same seeds.

    Args:
        market: A market, a model file or a preset's name.
        strategy: A `Strategy`, or "signal", "imbalance" or "market-maker".
        grid: The values of each key. A key is a parameter of the strategy; or else `self_impact`,
            `latency` (seconds), `maker_fee`, `taker_fee` (currency a share) or `max_position`
            (shares) of the venue; `m`, `m_plus`, `m_minus`, `tau` (seconds) or `beta` of the
            market, or `y`, `exponent` or `decay` if it is anchored; or a parameter of the signal
            after `signal_`, as in `signal_strength`.
        duration: The length of each path: seconds, or text such as "10min".
        paths: For each point.

    Returns:
        The accounts and their means at each point.
    """
    base: Strategy = strategy_of(strategy)
    # The grid may set the feedback, so that is checked once the points are known.
    experiment = Experiment.of(market, paths, options, checks_feedback=False)
    experiment = experiment.lasting(duration).for_strategies(base)
    market = experiment.market
    duration = experiment.duration
    venue = experiment.venue
    signal = experiment.signal
    owners = dict.fromkeys(vars(base), "strategy")
    signal_keys = [f"signal_{name}" for name in (vars(signal) if signal else ())]
    market_keys = _LAW_KEYS if market.anchor else _FEEDBACK_KEYS
    for owner, keys in (("venue", _VENUE_KEYS), ("market", market_keys), ("signal", signal_keys)):
        owners |= {key: owner for key in keys if key not in owners}
    points = _points(grid, owners)
    check_rows(len(points) * experiment.paths, "accounts")

    def of(owner: str, point: dict[str, float]) -> dict[str, Any]:
        prefix = "signal_" if owner == "signal" else ""
        return {key.removeprefix(prefix): x for key, x in point.items() if owners[key] == owner}

    with_impact = cache(market.with_law if market.anchor else market.with_impact)
    markets = [with_impact(**of("market", point)) for point in points]
    venues = [dataclasses.replace(venue, **of("venue", point)) for point in points]
    if any("fee" in key for key in points[0]):
        checked_venue(max(venues, key=lambda x: abs(x.maker_fee) + abs(x.taker_fee)), market)
    strongest = max(set(markets), key=lambda x: max(x.m_plus, x.m_minus) / x.critical_m)
    check_feedback(strongest)
    params, horizon, impacts = experiment.parameters(), Time.of(duration), _impacts(markets)
    signals = [signal and dataclasses.replace(signal, **of("signal", x)) for x in points]
    setups = [
        Setup(
            dataclasses.replace(params, **impacts[own_market], signal=own_signal),
            horizon,
            own_venue.trader(dataclasses.replace(base, **of("strategy", point)), market),
        )
        for point, own_market, own_venue, own_signal in zip(
            points, markets, venues, signals, strict=True
        )
    ]
    run = run_trader(experiment, "Sweeping", Batch.of(setups), venues=venues, signals=signals)
    check_order_sizes(strongest, run.summary)
    swept = [key for key in points[0] if owners[key] != "strategy"]
    assumed = experiment.assumptions(base, swept)
    return Sweep(market, base, duration, run.seconds, points, run.accounts, assumed)


def _points(grid: Mapping[str, Iterable[float]], owners: dict[str, str]) -> list[dict[str, float]]:
    if not isinstance(grid, Mapping):
        raise QrjaxError('grid must map each key to its values, as in {"threshold": [0.5, 0.6]}.')
    axes = {}
    for key, given in grid.items():
        key = arguments.choice("A grid key", key, owners)
        values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        axes[key] = [_number(key, value) for value in values]
        if not values:
            raise QrjaxError(f"The grid gives no value for {key}.")
    if (size := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise QrjaxError(f"The grid has {size:,} points, over the limit of {MAX_POINTS:,}.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _number(key: str, value: Any) -> float:
    if key == "latency" or (
        key in ("tau", "signal_half_life") and not isinstance(value, int | float)
    ):
        return arguments.seconds(key, value, allow_zero=True)
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    amount = key in ("maker_fee", "taker_fee", "max_position", "max_inventory", "order_size")
    return (arguments.number if amount else arguments.ratio)(f"A value of {key}", value)


def _impacts(markets: list[Market]) -> dict[Market, dict[str, Any]]:
    """Each market's law or feedback, in one shape: shorter kernels get terms of weight zero."""
    if not any(market.has_feedback for market in markets):
        return {
            x: {
                "law": x.anchor and x.anchor.own_impact(x.volume_per_hour),
                "time_of_day": x.time_of_day,  # which depends on the law's exponent
                "impact": None,
            }
            for x in set(markets)
        }
    terms = max(len(market.kernel.weights) for market in markets)

    def filled(impact: Impact) -> Impact:
        rates, weights = (
            as_array(np.pad(x, (0, terms - len(x))))
            for x in map(np.asarray, (impact.rates, impact.weights))
        )
        return dataclasses.replace(impact, rates=rates, weights=weights)

    return {market: {"impact": filled(market.impact())} for market in set(markets)}
