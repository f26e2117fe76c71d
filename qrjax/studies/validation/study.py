"""Validate a market against data."""

import dataclasses
import math
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from qrjax._host.display import Displayed, Lines, table
from qrjax._host.files import PathLike, writable
from qrjax._host.inputs import arguments
from qrjax._host.inputs.window import show_clock
from qrjax._host.progress import progress_bar
from qrjax.calibration.likelihood import event_log_likelihood
from qrjax.data import Dataset
from qrjax.data.blocks import BLOCK, Half, other_half
from qrjax.data.dataset import check_units, hours_of
from qrjax.data.hours import FIRST_DATE
from qrjax.data.opening import open_for
from qrjax.data.period import is_in_sample, is_other_half, period_of
from qrjax.data.read_options import ReadOptions
from qrjax.data.table import Columns, columns_of, top_of, trading_time
from qrjax.engine.running.job import RunOptions, Summary
from qrjax.engine.setup import Setup
from qrjax.errors import QrjaxError
from qrjax.estimation.counts import Counts, volume_quintiles
from qrjax.estimation.day_counts import count_days
from qrjax.estimation.observations import kept, observe
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_feedback
from qrjax.experiment.event_tables import EventTables
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.events import N_EVENTS
from qrjax.model.next_event.clocks import Clock
from qrjax.model.numerics.time import NS_PER_SECOND, Time
from qrjax.model.parameters import Parameters
from qrjax.model.projection import BASE_STATES, Projection
from qrjax.studies.audit.study import Audit
from qrjax.studies.audit.study import audit as run_audit
from qrjax.studies.validation.scorecard import (
    DISTRIBUTIONS,
    STATISTICS,
    VERDICTS,
    Distance,
    Replicas,
    Score,
    distance,
    score,
    short,
    with_unit,
)
from qrjax.studies.validation.tallies import Sums, Tally, tally
from qrjax.studies.validation.transfer import Equations, LinearForecast, normal_equations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIMULATED_EVENTS, _EVENTS_PER_PATH, _FEWEST_PATHS, _MOST_PATHS = 8_000_000, 400_000, 40, 400
_WINDOWS = 4
_LESSON_EVENTS, _SHORTEST_LESSON = 2_000_000, 2000


@dataclass(frozen=True, repr=False, eq=False)
class FigureData:
    """What the figures are drawn from."""

    real: Sums
    replicas: Replicas
    hourly_volumes: dict[str, list[float]]
    volatilities: dict[str, list[float]]
    """Both have the keys "real" and "simulated"."""
    by_volume: Counts
    """Of the real data, with the total volume's quintile in the state, mirror images pooled."""
    volume_edges: tuple[int, ...]
    by_window: dict[str, np.ndarray]
    """The real data's `cells` and `seconds` in each quarter of its period."""
    days: Dataset
    """The real data, by which the report's audit judges the market."""
    clock_step: float = 0.0
    """In seconds, if the clock of the real data or of the market's is too coarse for latency."""


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Displayed):
    """The result of `validate`.

    A verdict is "matches" inside the band; "close" outside it but within a tenth; else "differs";
    or "too little data".
    """

    market: Market
    """The market that was validated."""
    statistics: dict[str, Score]
    """By name: the real value, the simulated one, its 95% band and a verdict."""
    distances: dict[str, Distance]
    """By name: how far a real distribution is from the simulated one, and a verdict."""
    log_likelihood: float
    """Of an event's type and size, on average: `qrjax.calibration.event_log_likelihood`."""
    description: dict[str, str]
    """What was compared, in words."""
    _data: FigureData
    assumptions: Assumptions = dataclasses.field(default_factory=Assumptions)
    """The model, and what the market borrowed or missed."""

    def to_frame(self) -> pd.DataFrame:
        """The scorecard."""
        frame = pd.DataFrame(self.statistics.values(), pd.Index(self.statistics, name="statistic"))
        return self.assumptions.label(frame.reset_index())

    def plot(self) -> "Figure":
        """Draw six of the figures. `qrjax.report` has them all, each for an axis of your own."""
        from qrjax.studies.validation.figures.page import overview_figure

        return overview_figure(self)

    def save_report(self, path: PathLike, audit: Audit | bool = True) -> None:
        """Write the scorecard, the audit and every figure to one self-contained HTML file.

        Args:
            path: The file to write.
            audit: The market's audit; True to run it now on the same data, or False for none.
        """
        path = writable(path)
        if audit is True:
            audit = run_audit(self.market, data=self._data.days)
        from qrjax.studies.validation.figures.page import write_report

        write_report(self, path, audit or None)

    @property
    def summary(self) -> str:
        """How many statistics have each verdict, in words."""
        counts = Counter(score.verdict for score in self.statistics.values())
        return ", ".join(f"{verdict}: {counts[verdict]}" for verdict in VERDICTS)

    def _display(self) -> tuple[str, Lines]:
        rows = (
            [
                with_unit(s.label, s.unit),
                *map(short, (s.real, s.simulated)),
                f"{short(s.low)} to {short(s.high)}",
                s.verdict,
            ]
            for s in self.statistics.values()
        )
        header = ["statistic", "real", "simulated", "95% band", "verdict"]
        lines = [*self.description.items(), *table(header, rows)]
        return f"Validation of {self.market.label}. {self.summary}", lines


def validate(
    market: Market | PathLike,
    data: Any,
    paths: int | None = None,
    *,
    clock: str | Clock = "mixture",
    seed: int = 0,
    threads: int | None = None,
    backend: str | None = None,
    **options: Unpack[ReadOptions],
) -> Validation:
    """Compare a market with real data, which its fit need not have seen.

    Args:
        market: A market, a model file or a preset's name. Its feedback is left as it is.
        data: Files or frames, as `qrjax.fit` takes them. Days stream through.
        paths: Simulated days, each as long as a real one; by default 40 to 400, by their size.
        clock: The model of waiting times: "exponential", "mixture", "empirical", or a clock of your
            own.
        seed: The same seed gives the same result.
        threads: That simulate; by default one for each core.
        backend: "kernel" or "plain"; by default a CPU takes the kernel.
        **options: `hours`, `blocks` and the rest of `qrjax.data.open_days`.

    Returns:
        The scorecard: each real statistic beside the model's band, with a verdict.
    """
    market, show = load(market).drawn(), options.get("progress", False)
    market.parameters(clock)  # a wrong clock is refused before the data is read
    paths = checked_paths(paths)
    days = dataclasses.replace(open_for(market, data, **options), mes=market.mes)
    check_units(days, market.tick, market.lot)
    check_feedback(market)
    real, by_window, lists = _tally_real(days, market, show)
    if (seconds := float(real["seconds"].sum())) < 10 or real["timed"].sum() < 100:
        raise QrjaxError(
            f"Too little data to compare: {real['timed'].sum():,.0f} usable events over "
            f"{seconds:,.0f} s. Give more days, or a wider window with --hours."
        )

    rate = market.events_per_hour / 3600
    length = min(seconds / len(days.days), _EVENTS_PER_PATH / rate)
    span = _with_left_out_blocks(length) if days.blocks else length
    paths = paths or int(np.clip(_SIMULATED_EVENTS / (rate * span), _FEWEST_PATHS, _MOST_PATHS))
    timed = _at_the_datas_time(market, days) if length >= seconds / len(days.days) else market
    params = timed.parameters(clock).without_agent()
    running = RunOptions(
        threads=threads, backend=backend, progress=show, scheduler=options.get("scheduler")
    )
    tables = EventTables(market, Setup(params, Time.of(span)), paths, seed, running)
    forecast = _learned(market, params, rate * length, paths, seed, running, days)
    real |= _scored(forecast, days)
    simulated = tables.map(partial(_tally_simulated, market, forecast, days))
    if len(simulated) < 2:
        raise QrjaxError("The market makes no events in as little time as the data covers.")
    replicas = Replicas([day.sums for day in simulated], seconds / length)

    def count(projection: Projection) -> Counts:
        return count_days(days, projection, market.wide_spread_events, options.get("scheduler"))[0]

    volume = Projection((quintiles := volume_quintiles(count(Projection())),))
    both = {"real": lists, "simulated": simulated}
    drawn_from = FigureData(
        real=real,
        replicas=replicas,
        hourly_volumes={
            key: [x for day in group for x in day.hourly_volumes] for key, group in both.items()
        },
        volatilities={key: [day.volatility for day in group] for key, group in both.items()},
        by_volume=count(volume).pooled_with_mirror(volume),
        volume_edges=quintiles.edges,
        by_window=by_window,
        days=days,
        clock_step=max(days.clock_step, _fitted_clock_step(market)),
    )
    return Validation(
        market,
        _scores(drawn_from),
        {name: distance(name, real, replicas) for name in DISTRIBUTIONS},
        event_log_likelihood(days, market),
        {
            "data": _describe(days, market, seconds),
            "hours": days.account.hours,
            "simulation": f"{paths:,} paths of {length / 60:,.1f} minutes"
            f"{' in alternate blocks' if span > length else ''}, "
            f"{clock if isinstance(clock, str) else 'a custom'} clock, "
            + ("their best quotes alone, " if days.top_only else "")
            + ("anchored" if market.anchor else f"m = {market.m_plus:.4g}"),
        }
        | _describe_clocks(days, market),
        drawn_from,
        Assumptions.without_orders(timed, clock),
    )


def checked_paths(paths: int | None) -> int | None:
    return None if paths is None else arguments.count("paths", paths, _FEWEST_PATHS, 10_000)


def _learned(
    market: Market,
    params: Parameters,
    events: float,
    paths: int,
    seed: int,
    options: RunOptions,
    days: Dataset,
) -> LinearForecast:
    """From other paths than those of so many `events` that will be scored, and shorter ones."""
    paths = min(paths, _MOST_PATHS)
    events = np.clip(events, _SHORTEST_LESSON, _LESSON_EVENTS / paths)
    setup = Setup(params, Time.of(3600 * events / market.events_per_hour))
    tables, mes = EventTables(market, setup, paths, seed ^ 1, options), market.mes[0]

    def equations(path: Columns) -> Equations | None:
        return normal_equations(shown, mes) if (shown := _as_shown(path, days)) else None

    return LinearForecast.learned(tables.map(equations), mes)


def _at_the_datas_time(market: Market, days: Dataset) -> Market:
    """A market with a daily shape starts when the data's days do, unless it has a start."""
    day, first = market.session, days.days[len(days.days) // 2]
    if not (day and day.has_shape and day.start is None and first.day >= FIRST_DATE):
        return market
    time = int(first.load()["time_ns"].iloc[0]) + hours_of(days).clock_lead(first.day)
    clock = time // NS_PER_SECOND
    return market if day.since_open(clock) is None else market.at_time(show_clock(clock))


def _as_shown(path: Columns, days: Dataset) -> Columns | None:
    """A simulated path with no more in it than the data's feed shows, if that is anything."""
    shown = top_of(path) if days.top_only else path
    return shown if len(shown["time_ns"]) else None


def _scored(forecast: LinearForecast, days: Dataset) -> Sums:
    total = Summary()
    for day in days.days:
        total.add(Summary(forecast.sums(columns_of(day.load()))))
    return total.sums


def _tally_simulated(
    market: Market, forecast: LinearForecast, days: Dataset, path: Columns
) -> Tally | None:
    """The path is cut as the real days were, so that long windows are as few in both."""
    if not (shown := _as_shown(Half(start=0, parity=0).cut(path) if days.blocks else path, days)):
        return None
    own = tally(shown, market)
    return own._replace(sums=own.sums | forecast.sums(shown))


def _with_left_out_blocks(seconds: float) -> float:
    """How long a path must be for its even blocks to last `seconds`."""
    block = BLOCK / NS_PER_SECOND
    return seconds + block * (math.ceil(seconds / block) - 1)


def _scores(drawn_from: FigureData) -> dict[str, Score]:
    scores = {
        name: score(x, drawn_from.real, drawn_from.replicas) for name, x in STATISTICS.items()
    }
    if drawn_from.clock_step:
        line = scores["waits_below_latency"]
        scores["waits_below_latency"] = line._replace(label=f"{line.label} (latency not measured)")
    if drawn_from.days.top_only:
        unseen = dict.fromkeys(("real", "simulated", "low", "high"), math.nan)
        scores["queue_2_mean"] = scores["queue_2_mean"]._replace(**unseen, verdict=VERDICTS[-1])  # type: ignore[arg-type]
    return scores


def _fitted_clock_step(market: Market) -> float:
    return arguments.number("clock_step_s", market.provenance.get("clock_step_s", 0.0))


def _describe_clocks(days: Dataset, market: Market) -> dict[str, str]:
    if days.clock_step:
        whose, step = "the data", days.clock_step
    elif step := _fitted_clock_step(market):
        whose = "the data that the market was fitted to"
    else:
        return {}
    return {
        "latency": f"cannot be measured, since the clock of {whose} has steps of "
        f"{arguments.show_duration(step)}; waits that short show the clock and not the exchange"
    }


def _tally_real(
    days: Dataset, market: Market, show: bool
) -> tuple[Sums, dict[str, np.ndarray], list[Tally]]:
    """The sums over all days, those by window, and each day's own figures."""
    total, lists = Summary(), []
    cells, seconds = np.zeros((_WINDOWS, BASE_STATES, N_EVENTS)), np.zeros((_WINDOWS, BASE_STATES))
    with progress_bar("Measuring", len(days.days), show=show) as advance:
        for seen, day in enumerate(days.days):
            columns = columns_of(day.load())
            own = tally(columns, market)
            total.add(Summary(own.sums))
            lists.append(own._replace(sums={}))
            observed = observe(columns, Projection(), market.mes, market.wide_spread_events)
            traded = trading_time(columns)
            time = traded[kept(columns, market.wide_spread_events)]
            within = 0.5 if len(days.days) >= _WINDOWS else time / (traded[-1] + 1)
            window = np.asarray(_WINDOWS * (seen + within) / len(days.days), int)
            np.add.at(cells, (window, observed.state, observed.type), 1)
            np.add.at(seconds, (window, observed.state), np.nan_to_num(observed.wait))
            advance(1)
    return total.sums, {"cells": cells, "seconds": seconds}, lists


def _describe(days: Dataset, market: Market, seconds: float) -> str:
    first, last = period_of(days)
    text = f"{days.account.events:,} events in {seconds / 3600:,.2f} hours, {first} to {last}"
    text += f", {days.blocks} 10-minute blocks" if days.blocks else ""
    if days.blocks and is_other_half(days, market.provenance):
        return f"{text}; held out, since the market was fitted to {other_half(days.blocks)} blocks"
    if (overlaps := is_in_sample(days, market.provenance)) is None:
        return text
    fitted = market.provenance["period"]
    text += f"; {'in' if overlaps else 'outside'} the period that the market was fitted to"
    return text if [first, last] == list(fitted) else f"{text}, which is {fitted[0]} to {fitted[1]}"
