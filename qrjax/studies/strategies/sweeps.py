"""Run a strategy over a grid of parameters, with one compilation and the same seeds throughout."""

import itertools
import math
import textwrap
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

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
from qrjax.experiment.accounts import Columns, account_notes, account_statistics
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_feedback, check_rows, checked_venue
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.market import Market, money_fields
from qrjax.model.influences.feedback import Impact
from qrjax.model.influences.impact_law import BOUNDS
from qrjax.model.influences.signal import Signal
from qrjax.model.numerics.pytree import as_array
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters
from qrjax.paper.order_sizes import check_order_sizes
from qrjax.studies.traders import run_trader
from qrjax.trading.built_in import strategy_of
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Point = dict[str, float]
"""The value of each of the grid's keys at one of its points."""

_MOST_POINTS = 100_000
_MOST_POINTS_SHOWN = 200

_FEEDBACK_KEYS = ("m", "m_plus", "m_minus", "tau", "beta")
_LAW_KEYS = tuple(BOUNDS)
_SIZE_KEYS = ("max_inventory", "order_size")
_VENUE_KEYS = ("self_impact", "latency", "maker_fee", "taker_fee", "max_position")
_AMOUNT_KEYS = ("maker_fee", "taker_fee", "max_position", *_SIZE_KEYS)
"""These are money or shares. Any other value may be written as a share, as in "5%"."""


@dataclass(frozen=True, repr=False)
class Sweep(Displayed):
    """The result of `sweep`. Money is in the currency of the prices, for one path, after fees."""

    market: Market
    """The market that it ran on."""
    strategy: Strategy
    """The strategy as it was given, before the grid's values were set."""
    duration: float
    """The length of each path, in seconds."""
    seconds: float
    """The run's wall time, without compilation."""
    points: list[Point]
    """The grid's values at each point."""
    accounts: list[Columns]
    """For each point, every path's final account. Path i has the same key at every point."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    @property
    def events(self) -> int:
        """The number of market events on all paths of all points."""
        return int(sum(accounts["events"].sum() for accounts in self.accounts))

    @property
    def rows(self) -> list[dict[str, float]]:
        """A row for each point, with its grid keys and each figure's mean and standard error."""
        rows = []
        for point, accounts in zip(self.points, self.accounts, strict=True):
            row = dict(point)
            for name, estimate in account_statistics(accounts).items():
                row[f"{name}_mean"] = estimate.value
                row[f"{name}_stderr"] = estimate.stderr
            rows.append(row)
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
        if "y" in self.points[0] and "y" not in vars(self.strategy):
            # It speaks of the market's Y, which the grid has replaced.
            fields.pop("size_of_impact", None)
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """Make a table of the `rows`."""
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
        rows = []
        for point, accounts in zip(self.points[:_MOST_POINTS_SHOWN], self.accounts, strict=False):
            statistics = account_statistics(accounts)
            row = [
                " ".join(f"{key}={value:g}" for key, value in point.items()),
                f"{statistics['pnl']:,.2f}",
                f"{statistics['volume']:,.0f}",
                f"{statistics['fill_rate']:.1%}",
            ]
            rows.append(row)
        lines = table(["parameters", "P&L a path", "shares traded a path", "fill rate"], rows)
        if len(self.points) > len(rows):
            lines.append(("...", f"{len(self.points) - len(rows):,} more points in the table"))

        # The note that nothing traded should come only if that is so at every point.
        busiest = max(self.accounts, key=lambda accounts: accounts["volume"].sum())
        lines += account_notes(self.market, busiest)
        run = f"{len(busiest['pnl']):,} paths of {show_duration(self.duration)} at each point"
        return f"{type(self.strategy).__name__} on {self.market.label}: {run}", lines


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

        grid = {"threshold": [0.5, 0.7, 0.9], "latency": ["100us", "1ms"]}
        qrjax.sweep("msft-2012-anchored", "imbalance", grid, "10min").plot()

    Args:
        market: A market, a model file or a preset's name.
        strategy: A `Strategy`, or "signal", "imbalance" or "market-maker".
        grid: The values of each key. A key is a parameter of the strategy; or else `self_impact`,
            `latency` (seconds), `maker_fee`, `taker_fee` (currency a share) or `max_position`
            (shares) of the venue; `m`, `m_plus`, `m_minus`, `tau` (seconds) or `beta` of the
            market, or `y`, `exponent` or `decay` if it is anchored; or a parameter of the signal
            after `signal_`, as in `signal_strength`.
        duration: The length of each path: seconds, or text such as "10min".
        paths: How many independent paths to run at each point.

    Returns:
        The accounts and their means at each point.
    """
    strategy = strategy_of(strategy)
    # The grid may set the feedback, so that is checked once the points are known.
    experiment = Experiment.of(market, paths, options, checks_feedback=False)
    experiment = experiment.lasting(duration).for_strategies(strategy)
    market = experiment.market
    owners = _owners_of_keys(experiment, strategy)
    points = _grid_points(grid, owners)
    check_rows(len(points) * experiment.paths, "accounts")

    variants = _variants(experiment, strategy, points, owners)
    venues = [variant.venue for variant in variants]
    if "maker_fee" in points[0] or "taker_fee" in points[0]:
        dearest = max(venues, key=lambda venue: abs(venue.maker_fee) + abs(venue.taker_fee))
        checked_venue(dearest, market)
    markets = list(dict.fromkeys(variant.market for variant in variants))
    strongest = max(markets, key=lambda own: max(own.m_plus, own.m_minus) / own.critical_m)
    check_feedback(strongest)

    parameters = _parameters_by_market(experiment.parameters(), markets)
    horizon = Time.of(experiment.duration)
    setups = []
    for variant in variants:
        params = replace(parameters[variant.market], signal=variant.signal)
        setups.append(Setup(params, horizon, variant.venue.trader(variant.strategy, market)))
    signals = [variant.signal for variant in variants]
    run = run_trader(experiment, "Sweeping", Batch.of(setups), venues=venues, signals=signals)
    check_order_sizes(strongest, run.summary)

    swept = [key for key in points[0] if owners[key] != "strategy"]
    return Sweep(
        market=market,
        strategy=strategy,
        duration=experiment.duration,
        seconds=run.seconds,
        points=points,
        accounts=run.accounts,
        assumptions=experiment.assumptions(strategy, swept),
    )


def _owners_of_keys(experiment: Experiment, strategy: Strategy) -> dict[str, str]:
    """List the keys that a grid may have, each with the field of `_Variant` that it changes."""
    owners = dict.fromkeys(vars(strategy), "strategy")  # whose names come before any others
    for key in _VENUE_KEYS:
        owners.setdefault(key, "venue")
    for key in _LAW_KEYS if experiment.market.anchor else _FEEDBACK_KEYS:
        owners.setdefault(key, "market")
    if experiment.signal is not None:
        for name in vars(experiment.signal):
            owners.setdefault(f"signal_{name}", "signal")
    return owners


def _grid_points(grid: Mapping[str, Iterable[float]], keys: Collection[str]) -> list[Point]:
    """Check the grid, and list every combination of its values."""
    if not isinstance(grid, Mapping):
        raise QrjaxError('grid must map each key to its values, as in {"threshold": [0.5, 0.6]}.')
    axes = {}
    for given_key, given in grid.items():
        key = arguments.choice("A grid key", given_key, keys)
        is_one_value = isinstance(given, str) or not np.iterable(given)
        values = [given] if is_one_value else list(given)
        if not values:
            raise QrjaxError(f"The grid gives no value for {key}.")
        axes[key] = [_read_value(key, value) for value in values]

    count = math.prod(len(axis) for axis in axes.values())
    if count > _MOST_POINTS:
        raise QrjaxError(f"The grid has {count:,} points, over the limit of {_MOST_POINTS:,}.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _read_value(key: str, value: object) -> float:
    is_spelt_time = key in ("tau", "signal_half_life") and not isinstance(value, int | float)
    if key == "latency" or is_spelt_time:
        return arguments.seconds(key, value, allow_zero=True)
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if key in _AMOUNT_KEYS:
        return arguments.number(f"A value of {key}", value)
    return arguments.ratio(f"A value of {key}", value)


class _Variant(NamedTuple):
    """What runs at one point of the grid."""

    strategy: Strategy
    venue: Venue
    market: Market
    signal: Signal | None


def _variants(
    experiment: Experiment, strategy: Strategy, points: list[Point], owners: dict[str, str]
) -> list[_Variant]:
    market = experiment.market
    # Points with the same impact share one market, since making one may fit a kernel.
    market_with = cache(market.with_law if market.anchor else market.with_impact)
    variants = []
    for point in points:
        changes: dict[str, dict[str, Any]] = {owner: {} for owner in _Variant._fields}
        for key, value in point.items():
            owner = owners[key]
            name = key.removeprefix("signal_") if owner == "signal" else key
            changes[owner][name] = value
        signal = experiment.signal
        variant = _Variant(
            strategy=replace(strategy, **changes["strategy"]),
            venue=replace(experiment.venue, **changes["venue"]),
            market=market_with(**changes["market"]),
            signal=None if signal is None else replace(signal, **changes["signal"]),
        )
        variants.append(variant)
    return variants


def _parameters_by_market(shared: Parameters, markets: list[Market]) -> dict[Market, Parameters]:
    """Put each market's law or feedback into the `shared` parameters, all in one shape."""
    if any(market.has_feedback for market in markets):
        terms = max(len(market.kernel.weights) for market in markets)
        return {own: replace(shared, impact=_with_terms(own.impact(), terms)) for own in markets}

    parameters = {}
    for market in markets:
        law = market.anchor.own_impact(market.volume_per_hour) if market.anchor else None
        # The time of day comes along, since it depends on the law's exponent.
        parameters[market] = replace(shared, law=law, time_of_day=market.time_of_day, impact=None)
    return parameters


def _with_terms(impact: Impact, terms: int) -> Impact:
    """Lengthen a feedback's kernel to so many terms, with ones of weight zero."""
    padding = (0, terms - len(impact.rates))
    rates = np.pad(np.asarray(impact.rates), padding)
    weights = np.pad(np.asarray(impact.weights), padding)
    return replace(impact, rates=as_array(rates), weights=as_array(weights))
