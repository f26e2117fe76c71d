"""Validate a market against data."""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial, reduce
from typing import TYPE_CHECKING, NamedTuple, Unpack

import jax
import numpy as np

from qrjax._host.figures import new_figure
from qrjax._host.files import PathLike, atomic_path, writable
from qrjax._host.inputs import arguments
from qrjax._host.inputs.window import show_clock
from qrjax._host.progress import progress_bar
from qrjax._host.workers import Scheduler
from qrjax.calibration.likelihood import event_log_likelihood
from qrjax.data import Dataset
from qrjax.data.dataset import check_units, hours_of, is_in_sample, is_other_half, period_of
from qrjax.data.hours import FIRST_DATE
from qrjax.data.opening import open_for
from qrjax.data.table import BLOCK, Columns, Half, columns_of, other_half, top_of
from qrjax.errors import QrjaxError
from qrjax.estimation.counts import Counts, count_days
from qrjax.experiment.event_tables import EventTables
from qrjax.experiment.experiment import Experiment
from qrjax.experiment.options import USUAL, DataOptions, read_options, takes_options
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.next_event.clocks import Clock
from qrjax.model.numerics.time import NS_PER_SECOND
from qrjax.model.projection import Projection
from qrjax.paper.recipe import volume_quintiles
from qrjax.studies.audit.study import Audit
from qrjax.studies.audit.study import audit as run_audit
from qrjax.studies.validation.breakdowns import QuarterCounter, volume_breakdown
from qrjax.studies.validation.figures import events, prices
from qrjax.studies.validation.figures.page import report_page
from qrjax.studies.validation.forecast import (
    ForecastSums,
    LinearForecast,
    NormalEquations,
    normal_equations,
)
from qrjax.studies.validation.scorecard import (
    TOO_LITTLE_DATA,
    Measurements,
    RealAndSimulated,
    Replicas,
    Scorecard,
    ScorecardLine,
    measure_distance,
    score_statistic,
)
from qrjax.studies.validation.statistics import (
    DISTRIBUTIONS,
    STATISTICS,
    count_seconds,
    count_waits,
)
from qrjax.studies.validation.tallies import Sums, Tally, tally

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OPTIONS_OF_VALIDATION = tuple(name for name in USUAL if name != "checkpoint")
"""It records every event, and such a run cannot be resumed."""

# By default, the number of paths is chosen within these bounds to give about so many events.
_SIMULATED_EVENTS = 8_000_000
_FEWEST_PATHS = 40
_MOST_PATHS = 400
_MOST_EVENTS_A_PATH = 400_000
"""A real day with more events is represented by several shorter paths."""
_TRAINING_EVENTS = 2_000_000
"""The forecast is fitted to at most this many events."""
_FEWEST_TRAINING_EVENTS_A_PATH = 2000

_OVERVIEW = (
    events.plot_event_mix,
    events.plot_imbalance_before_trades,
    events.plot_waiting_times,
    prices.plot_volatility_by_horizon,
    events.plot_trade_sign_correlation,
    prices.plot_responses,
)


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Scorecard):
    """The result of `validate`.

    A verdict is "matches" inside the band; "close" outside it but within a tenth; else "differs";
    or "too little data".
    """

    def plot(self) -> "Figure":
        """Draw six of the figures. `qrjax.report` has them all, each for an axis of your own."""
        title = f"Validation of {self.market.label}\n{self.summary.capitalize()}"
        footnote = [
            ("data", self.description["data"]),
            ("bands", "95% of simulated samples of the data's size"),
            *self.assumptions.footnote(),
        ]
        figure, axes = new_figure(title, footnote, panels=len(_OVERVIEW))
        for plot, ax in zip(_OVERVIEW, axes, strict=True):
            plot(self, ax)
        return figure

    def save_report(self, path: PathLike, audit: Audit | bool = True) -> None:
        """Write the scorecard, the audit and every figure to one self-contained HTML file.

        Args:
            path: The file to write.
            audit: The market's audit; True to run it now on the same data, or False for none.
        """
        path = writable(path)
        if audit is True:
            audit = run_audit(self.market, data=self._measurements.days)
        page = report_page(self, audit if audit else None)
        with atomic_path(path) as scratch:
            scratch.write_text(page, encoding="utf-8", errors="replace")


@takes_options(*OPTIONS_OF_VALIDATION, reads_data=True)
def validate(
    market: Market | PathLike,
    data: object,
    paths: int | None = None,
    **options: Unpack[DataOptions],
) -> Validation:
    """Compare a market with real data, which its fit need not have seen.

        validation = qrjax.validate("early.qrjax", "data/", hours="13:00-16:00")
        validation.save_report("report.html")

    Args:
        market: A market, a model file or a preset's name. Its feedback is left as it is.
        data: Files or frames, as `qrjax.fit` takes them. Days stream through.
        paths: How many days to simulate, each as long as a real one. By default there are 40 to
            400, by their size.
        **options: `hours`, `blocks` and the rest of `qrjax.data.open_days`.

    Returns:
        The scorecard: each real statistic beside the model's band, with a verdict.
    """
    paths = checked_paths(paths)
    # Unless they are given, the paths are settled once the data is known.
    experiment = Experiment.of(load(market).drawn(), paths or _FEWEST_PATHS, options)
    market = experiment.market
    days = dataclasses.replace(open_for(market, data, **read_options(options)), mes=market.mes)
    check_units(days, market.tick, market.lot)

    real = _measure_real_days(days, market, experiment.progress)
    plan = _plan_paths(market, days, real.seconds, paths)
    if plan.is_whole_day:
        experiment = dataclasses.replace(experiment, market=_at_time_of_data(market, days))

    def simulate(seconds: float, paths: int, seed: int) -> EventTables:
        return EventTables(
            dataclasses.replace(experiment, duration=seconds, paths=paths, seed=seed)
        )

    scored_paths = simulate(plan.simulated_seconds, plan.paths, experiment.seed)
    # The forecast learns from paths of its own, so that it is scored on ones it has not seen.
    training_paths = simulate(plan.training_seconds, plan.training_paths, experiment.seed ^ 1)
    forecast = _fit_forecast(training_paths, market, days)
    simulated = scored_paths.map(partial(_tally_path, market=market, forecast=forecast, days=days))
    if len(simulated) < 2:
        raise QrjaxError("The market makes no events in as little time as the data covers.")

    real_sums = real.sums._replace(forecasts=_score_forecast(forecast, days))
    replicas = Replicas([day.sums for day in simulated], real_days=real.seconds / plan.seconds)
    by_volume, volume_edges = _count_by_volume(days, market, experiment.scheduler)
    measurements = Measurements(
        days=days,
        real=real_sums,
        replicas=replicas,
        hourly_volumes=RealAndSimulated(
            real=real.hourly_volumes,
            simulated=[volume for day in simulated for volume in day.hourly_volumes],
        ),
        daily_volatilities=RealAndSimulated(
            real=real.volatilities, simulated=[day.volatility for day in simulated]
        ),
        by_period=real.quarters.breakdown(),
        by_volume=volume_breakdown(by_volume, volume_edges),
        wait_histograms=by_volume.waits,
        clock_step=max(days.clock_step, _fitted_clock_step(market)),
    )
    return Validation(
        market=market,
        statistics=_score_statistics(measurements),
        distances={
            name: measure_distance(distribution, real_sums, replicas)
            for name, distribution in DISTRIBUTIONS.items()
        },
        log_likelihood=event_log_likelihood(days, market),
        description={
            "data": _describe_data(days, market, real.seconds),
            "hours": days.account.hours,
            "simulation": _describe_simulation(plan, days, market, experiment.clock),
            **_describe_coarse_clock(days, market),
        },
        _measurements=measurements,
        assumptions=experiment.assumptions_without_orders(),
    )


def checked_paths(paths: int | None) -> int | None:
    return None if paths is None else arguments.count("paths", paths, _FEWEST_PATHS, 10_000)


class _RealDays(NamedTuple):
    """What one pass over the real data finds."""

    sums: Sums
    seconds: float
    hourly_volumes: list[float]
    volatilities: list[float]
    quarters: QuarterCounter


def _measure_real_days(days: Dataset, market: Market, show: bool) -> _RealDays:
    total: Sums | None = None
    hourly_volumes = []
    volatilities = []
    quarters = QuarterCounter(market, len(days.days))
    with progress_bar("Measuring", len(days.days), show=show) as advance:
        for number, day in enumerate(days.days):
            columns = columns_of(day.load())
            own = tally(columns, market)
            total = own.sums if total is None else total.plus(own.sums)
            hourly_volumes += own.hourly_volumes
            volatilities.append(own.volatility)
            quarters.add(number, columns)
            advance(1)
    assert total is not None  # a dataset has at least one day

    seconds = float(count_seconds(total))
    usable_events = float(count_waits(total))
    if seconds < 10 or usable_events < 100:
        raise QrjaxError(
            f"Too little data to compare: {usable_events:,.0f} usable events over "
            f"{seconds:,.0f} s. Give more days, or a wider window with --hours."
        )
    return _RealDays(total, seconds, hourly_volumes, volatilities, quarters)


class _Plan(NamedTuple):
    """How many paths to simulate, and how long."""

    paths: int
    seconds: float
    """How much of each path is measured."""
    simulated_seconds: float
    """A path is longer than that if it is cut into blocks as the data was."""
    is_whole_day: bool
    """Whether a path stands for a whole real day, and not for a piece of one."""
    training_paths: int
    training_seconds: float


def _plan_paths(market: Market, days: Dataset, real_seconds: float, paths: int | None) -> _Plan:
    events_a_second = market.events_per_hour / 3600
    day_seconds = real_seconds / len(days.days)
    seconds = min(day_seconds, _MOST_EVENTS_A_PATH / events_a_second)
    simulated_seconds = seconds
    if days.blocks:
        block = BLOCK / NS_PER_SECOND
        simulated_seconds += block * (math.ceil(seconds / block) - 1)
    if paths is None:
        affordable = _SIMULATED_EVENTS / (events_a_second * simulated_seconds)
        paths = int(np.clip(affordable, _FEWEST_PATHS, _MOST_PATHS))

    training_paths = min(paths, _MOST_PATHS)
    training_events = np.clip(
        events_a_second * seconds, _FEWEST_TRAINING_EVENTS_A_PATH, _TRAINING_EVENTS / training_paths
    )
    return _Plan(
        paths=paths,
        seconds=seconds,
        simulated_seconds=simulated_seconds,
        is_whole_day=seconds == day_seconds,
        training_paths=training_paths,
        training_seconds=3600 * training_events / market.events_per_hour,
    )


def _at_time_of_data(market: Market, days: Dataset) -> Market:
    """Start a market with a daily shape when the data's days do, unless it has a start."""
    session = market.session
    if session is None or not session.has_shape or session.start is not None:
        return market
    middle_day = days.days[len(days.days) // 2]
    if middle_day.day < FIRST_DATE:  # a simulated day has a number in place of a date
        return market
    first_event = int(middle_day.load()["time_ns"].iloc[0])
    time_of_day = (first_event + hours_of(days).clock_lead(middle_day.day)) // NS_PER_SECOND
    if session.since_open(time_of_day) is None:
        return market
    return market.at_time(show_clock(time_of_day))


def _as_the_feed_shows(path: Columns, days: Dataset) -> Columns | None:
    """Keep no more of a simulated path than the data's feed shows. That may be nothing."""
    shown = top_of(path) if days.top_only else path
    return shown if len(shown["time_ns"]) else None


def _fit_forecast(paths: EventTables, market: Market, days: Dataset) -> LinearForecast:
    mes = market.mes[0]

    def equations(path: Columns) -> dict[int, NormalEquations] | None:
        shown = _as_the_feed_shows(path, days)
        return None if shown is None else normal_equations(shown, mes)

    return LinearForecast.fit(paths.map(equations), mes)


def _score_forecast(forecast: LinearForecast, days: Dataset) -> dict[int, ForecastSums]:
    each_day = (forecast.sums(columns_of(day.load())) for day in days.days)
    return reduce(partial(jax.tree.map, np.add), each_day)


def _tally_path(
    path: Columns, *, market: Market, forecast: LinearForecast, days: Dataset
) -> Tally | None:
    if days.blocks:
        # The path is cut as the real days were, so that long windows are as few in both.
        path = Half(start=0, parity=0).cut(path)
    shown = _as_the_feed_shows(path, days)
    return None if shown is None else tally(shown, market, forecast)


def _count_by_volume(
    days: Dataset, market: Market, scheduler: Scheduler
) -> tuple[Counts, tuple[int, ...]]:
    """Count the real events by quintile of resting volume, and give the quintiles' edges too."""
    plain = count_days(days, Projection(), market.wide_spread_events, scheduler)
    quintiles = volume_quintiles(plain)
    projection = Projection((quintiles,))
    counts = count_days(days, projection, market.wide_spread_events, scheduler)
    return counts.pooled_with_mirror(projection), quintiles.edges


def _score_statistics(measurements: Measurements) -> dict[str, ScorecardLine]:
    lines = {
        name: score_statistic(statistic, measurements.real, measurements.replicas)
        for name, statistic in STATISTICS.items()
    }
    if measurements.clock_step:
        line = lines["waits_below_latency"]
        lines["waits_below_latency"] = line._replace(label=f"{line.label} (latency not measured)")
    if measurements.days.top_only:
        lines["queue_2_mean"] = lines["queue_2_mean"]._replace(
            real=math.nan, simulated=math.nan, low=math.nan, high=math.nan, verdict=TOO_LITTLE_DATA
        )
    return lines


def _fitted_clock_step(market: Market) -> float:
    return arguments.number("clock_step_s", market.provenance.get("clock_step_s", 0.0))


def _describe_data(days: Dataset, market: Market, seconds: float) -> str:
    first, last = period_of(days)
    text = f"{days.account.events:,} events in {seconds / 3600:,.2f} hours, {first} to {last}"
    if days.blocks:
        text += f", {days.blocks} 10-minute blocks"
        if is_other_half(days, market.provenance):
            fitted_blocks = other_half(days.blocks)
            return f"{text}; held out, since the market was fitted to {fitted_blocks} blocks"

    overlaps = is_in_sample(days, market.provenance)
    if overlaps is None:
        return text
    text += f"; {'in' if overlaps else 'outside'} the period that the market was fitted to"
    fitted_first, fitted_last = market.provenance["period"]
    if (first, last) != (fitted_first, fitted_last):
        text += f", which is {fitted_first} to {fitted_last}"
    return text


def _describe_simulation(plan: _Plan, days: Dataset, market: Market, clock: str | Clock) -> str:
    paths = f"{plan.paths:,} paths of {plan.seconds / 60:,.1f} minutes"
    if plan.simulated_seconds > plan.seconds:
        paths += " in alternate blocks"
    parts = [paths, f"{clock} clock" if isinstance(clock, str) else "a custom clock"]
    if days.top_only:
        parts.append("their best quotes alone")
    parts.append("anchored" if market.anchor else f"m = {market.m_plus:.4g}")
    return ", ".join(parts)


def _describe_coarse_clock(days: Dataset, market: Market) -> dict[str, str]:
    if days.clock_step:
        whose = "the data"
        step = days.clock_step
    else:
        whose = "the data that the market was fitted to"
        step = _fitted_clock_step(market)
    if not step:
        return {}
    return {
        "latency": f"cannot be measured, since the clock of {whose} has steps of "
        f"{arguments.show_duration(step)}; waits that short show the clock and not the exchange"
    }
