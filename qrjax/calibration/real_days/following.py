"""Let an anchored market follow a real day: a backtest on real prices, in a book that reacts."""

import dataclasses
import math
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Float32, Int64

from qrjax._host.files import PathLike
from qrjax._host.inputs.zones import NEW_YORK
from qrjax.calibration.real_days.tables import TimeSeries, read_forecast, read_prices
from qrjax.calibration.real_days.timeline import Timeline
from qrjax.calibration.tuning.anchor_settings import anchor_of
from qrjax.calibration.tuning.pilot_runs import event_counts, run_paths
from qrjax.data import Dataset, Day
from qrjax.data.dataset import check_units, hours_of
from qrjax.data.hours import FIRST_DATE, SECOND, Hours, date_of
from qrjax.data.opening import open_for
from qrjax.data.options import ReadOptions
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, columns_of, micro_prices, trading_time
from qrjax.data.user_tables.small_tables import Values
from qrjax.engine.record import TimeGrid
from qrjax.engine.setup import Path, Setup
from qrjax.errors import QrjaxError, warn
from qrjax.experiment.checks import check_event_counter
from qrjax.market.changes import warn_of_price
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.real_day import RealDay, response_time
from qrjax.model.events import ASK
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.numerics.time import Time

_FEWEST_EVENTS = 128
_FEWEST_SECONDS = 10
_RESPONSES_A_KNOT = 8
"""The pace is steady over so many response times. The market makes its own shorter bursts."""
_MOST_VOLATILITY = 2.5
"""A day is refused if it has more than so many times the market's volatility."""

_BRIDGE_VARIANCE_A_STEP = 0.1
"""A bridge takes steps of this variance, in ticks²."""
_MOST_BRIDGE_STEPS = 1_000_000

_PILOT_PATHS = 64
_PILOT_SAMPLES = 4096
_MOST_CORRECTIONS = 4
_EVENTS_TOLERANCE = 0.02


class _Record(NamedTuple):
    day: RealDay
    market: Market
    """The market, set to start where the day does."""
    timeline: Timeline
    """The day's moments on the source's own clock."""


def follow(
    market: Market | PathLike,
    data: object = None,
    *,
    prices: object = None,
    forecast: object = None,
    day: object = None,
    **options: Unpack[ReadOptions],
) -> Market:
    """Make an anchored market's fair price that of a real day, on every path.

    Own orders move the price from there by the market's law. Time 0 is the first recorded moment.

        day = qrjax.follow("msft-2012-anchored", prices="mids.csv", forecast="alpha.csv")
        result = qrjax.trade(day, "signal", "30min")

    Args:
        market: An anchored market, a model file or a preset's name.
        data: Order book files or a dataset. They also give the first book and the day's pace.
            Breaks and halts are cut out.
        prices: In their place, a pandas Series of prices in currency, or a table of `time` and
            `price`. The pace then rises with the prices' variance.
        forecast: A Series, or a table of `time` and `forecast`, on the same clock or in seconds
            from the start. Strategies see each value as `view.signal`, from its time on.
        day: Which one, if the data has several: as in "2012-06-21".
        **options: Those of `qrjax.data.open_days`. With `prices`, only `tz` applies. Times without
            a zone are read in `tz`, which is by default that of `data`.

    Returns:
        A copy of the market that follows the day. Its paths last as long as the day at most.
    """
    market = load(market).drawn()
    chosen_zone = options.get("tz")
    hours = Hours.parse("all", chosen_zone or NEW_YORK)
    if market.anchor is None:
        raise QrjaxError(
            f"{market.name} is not anchored, so it has no fair price that could follow a day. Fit "
            "it with the anchored recipe, or give it a volatility with `qrjax anchor`."
        )
    if isinstance(data, pd.Series) and prices is None:
        prices = data
        data = None
    if (data is None) == (prices is None):
        raise QrjaxError("Give either order book files or prices to follow.")

    series = None
    if data is None:
        _refuse_options_of_files({**options, "day": day})
        near = market.price * market.tick
        series = read_prices(prices, hours.tz, near, has_forecast=forecast is not None)
        record = _from_prices(market, series, hours)
    else:
        if isinstance(data, Dataset):  # which has its own zone, so `tz` is the forecast's alone
            options.pop("tz", None)
        days = open_for(market, data, **options)
        record = _from_events(market, days, _choose_day(days, day))
        zone = hours_of(days).tz if chosen_zone is None else hours.tz
        hours = dataclasses.replace(hours_of(days), tz=zone)
    _check_volatility(market, record.day)

    real_day = record.day
    if forecast is not None:
        forecasts = read_forecast(forecast, hours.tz)
        if series is not None and chosen_zone is None:
            record.timeline.check_zones(series.times, forecasts.times)
        placed = record.timeline.place(forecasts.times, hours)
        real_day = dataclasses.replace(
            real_day,
            forecast_times=placed.seconds,
            forecasts=np.nan_to_num(forecasts.values[placed.rows]),  # a missing one is no forecast
        )
    return record.market.replace(day=_tune_day(record.market, real_day))


def _refuse_options_of_files(options: dict[str, object]) -> None:
    for name in sorted(options):
        if options[name] is not None and name not in ("tz", "progress"):
            raise QrjaxError(f"{name} applies to order book files. Cut the prices yourself.")


def _check_volatility(market: Market, day: RealDay) -> None:
    anchor = anchor_of(market)
    step = max(10 * response_time(anchor), 60)
    moves = np.diff(day.price_at(np.arange(0, day.duration, step)))
    if len(moves) <= 4:  # too few to tell
        return
    volatility = np.sqrt(np.mean(moves**2) * HOUR / step)
    if volatility > _MOST_VOLATILITY * anchor.volatility:
        raise QrjaxError(
            f"The day's volatility is {volatility:.3g} ticks an hour, and {market.name} was fitted "
            f"at {anchor.volatility:.3g}. Its book would trail such prices, and its impact would "
            "be too small. Remove any bad print. Or else follow the day with `qrjax.stress(market, "
            f"volatility={volatility / anchor.volatility:.2g})`, and give that the day's volume "
            "too."
        )


def _pace_knots(market: Market, times: Values) -> Values:
    """Return evenly spaced times, between which the pace is steady."""
    span = max(_RESPONSES_A_KNOT * response_time(anchor_of(market)), np.median(np.diff(times)))
    return np.linspace(0, times[-1], int(times[-1] / span) + 2)


# A day from order book data.


def _choose_day(days: Dataset, wanted: object) -> Day:
    if wanted is None and len(days.days) == 1:
        return days.days[0]
    names = [str(day.day) for day in days.days]
    name = str(wanted)[:10].replace("-", "")  # the date of text, a date or a timestamp
    if name not in names:
        listed = ", ".join(names if len(names) <= 6 else [*names[:6], "..."])
        raise QrjaxError(f"A market follows one day. Choose it with day or --day, from {listed}.")
    return days.days[names.index(name)]


def _from_events(market: Market, days: Dataset, day: Day) -> _Record:
    check_units(days, market.tick, market.lot)
    columns = columns_of(day.load())
    times = trading_time(columns) / SECOND
    if len(times) < _FEWEST_EVENTS:
        raise QrjaxError(f"The day has only {len(times)} events, which is too few to follow.")

    # A row holds the book before its event, so the book after an event is in the next row.
    before = micro_prices(columns)
    after = np.append(before[1:], before[-1])
    knots = _pace_knots(market, times)
    is_trade = columns["filled"] > 0
    touch = np.where(columns["side"] == ASK, columns["ask_price"], columns["bid_price"])
    real_day = RealDay(
        times=times,
        prices=after.round(3),
        knots=knots,
        progress=np.searchsorted(times, knots) * HOUR / market.events_per_hour,
        trade_times=times[is_trade],
        trade_prices=touch[is_trade],
        trade_shares=columns["filled"][is_trade],
        usual_books=market.start_books,
    )

    bids = {}
    asks = {}
    for level in range(1 if days.top_only else len(BID_QUEUES)):
        bids[market.tick * (columns["bid_price"][1] - level)] = columns[BID_QUEUES[level]][1]
        asks[market.tick * (columns["ask_price"][1] + level)] = columns[ASK_QUEUES[level]][1]

    if day.day >= FIRST_DATE:
        hours = hours_of(days)
        timeline = Timeline(hours.instant(date_of(day.day), 0) + columns["time_ns"], times, hours)
    else:
        timeline = Timeline(columns["time_ns"], times, hours=None)
    return _Record(real_day, market.starting_at(bids, asks), timeline)


# A day from a series of prices.


def _from_prices(market: Market, series: TimeSeries, hours: Hours) -> _Record:
    is_known = ~np.isnan(series.values)
    if not is_known.all():
        warn(f"{np.sum(~is_known):,} prices are missing. The price before each stands in for it.")
    timeline, rows = Timeline.of_prices(series.times, is_known, hours)
    if len(rows) < 2 or timeline.seconds[-1] < _FEWEST_SECONDS:
        raise QrjaxError(
            f"Give prices at two times or more, over at least {_FEWEST_SECONDS} s. Times that are "
            "plain numbers count as seconds, so write a spreadsheet's dates as 2024-03-04 10:00:00."
        )
    times = timeline.seconds
    prices = series.values[rows] / market.tick
    _check_jumps(market, times, prices)
    warn_of_price(market, prices[0])

    knots = _pace_knots(market, times)
    variance_a_step = np.median(np.diff(times)) * (anchor_of(market).volatility ** 2 / HOUR)
    if variance_a_step > 1:
        times, prices = brownian_bridge(times, prices)

    # Half of the pace is steady, and half follows the prices' variance.
    squares = np.diff(np.interp(knots, times, prices)) ** 2 + 1e-12
    activity = np.diff(knots) * (1 + squares / squares.mean()) / 2
    progress = np.append(0, np.cumsum(activity))
    real_day = RealDay(times=times, prices=prices, knots=knots, progress=progress)
    return _Record(real_day, dataclasses.replace(market, price=math.floor(prices[0])), timeline)


def _check_jumps(market: Market, times: Values, prices: Values) -> None:
    """Warn of a jump of over ten ticks plus ten deviations, and refuse a fifth of the price."""
    jumps = np.abs(np.diff(prices))
    deviations = anchor_of(market).volatility * np.sqrt(np.maximum(np.diff(times), 1) / HOUR)
    limits = 10 + 10 * deviations
    worst = np.argmax(jumps / limits)
    if jumps[worst] <= limits[worst]:
        return
    before = prices[worst]
    after = prices[worst + 1]
    text = (
        f"The price jumps from {before * market.tick:g} to {after * market.tick:g} after "
        f"{times[worst + 1]:g} s."
    )
    if jumps[worst] > 0.2 * min(abs(before), abs(after)):
        raise QrjaxError(f"{text} Remove bad prints, and adjust for any split.")
    warn(f"{text} If that is a bad print, remove it: the book will chase it.")


def brownian_bridge(times: Values, prices: Values) -> tuple[Values, Values]:
    """Fill the time between sparse prices in ticks, such as bars' closes, with a random walk.

    If each price were held until the next, the book would set out toward that one early, and a
    strategy could trade on it. The walk has the prices' own variance a second, meets each of them,
    and tells nothing of where it will go.
    """
    variance = np.sum(np.diff(prices) ** 2)
    steps = int(min(variance / _BRIDGE_VARIANCE_A_STEP, _MOST_BRIDGE_STEPS))
    fine_times = np.union1d(times, np.linspace(times[0], times[-1], steps))
    deviations = np.sqrt(variance * np.diff(fine_times) / (times[-1] - times[0]))
    walk = np.append(0, np.random.default_rng(0).normal(0, deviations).cumsum())
    misses = np.interp(times, fine_times, walk) - prices
    return fine_times, walk - np.interp(fine_times, times, misses)


# Pilot runs on the day.


class _PilotRun(NamedTuple):
    events: Int64[np.ndarray, " paths"]
    mids: Float32[np.ndarray, "paths samples"]


def _tune_day(market: Market, day: RealDay) -> RealDay:
    """Correct the day's pace by pilot runs, and record the mean mid of the last.

    Real prices stir the book less than a random walk does, which would leave too few events. Events
    grow less than in proportion to the pace, so one correction is not enough.
    """
    wanted_events = day.progress[-1] * market.events_per_hour / HOUR * _PILOT_PATHS
    factor = 1.0
    tuned = day
    pilot = _run_pilot(market, tuned)
    for _ in range(_MOST_CORRECTIONS):
        shortfall = wanted_events / max(pilot.events.sum(), 1)
        if abs(shortfall - 1) < _EVENTS_TOLERANCE:
            break
        factor = float(np.clip(factor * shortfall, 0.5, 2))
        tuned = dataclasses.replace(day, progress=day.progress * factor)
        pilot = _run_pilot(market, tuned)
    return dataclasses.replace(tuned, mids=pilot.mids.mean(0, dtype=float))


def _run_pilot(market: Market, day: RealDay) -> _PilotRun:
    def keep(block: Path) -> _PilotRun:
        events = event_counts(block).sum(1)
        return _PilotRun(events, mids=np.asarray(block.record.values.mid))

    market = market.replace(day=day)
    check_event_counter(market, day.duration)
    setup = Setup(
        params=market.parameters().without_agent(),
        horizon=Time.of(day.duration),
        recorder=TimeGrid.at(np.linspace(0, day.duration, _PILOT_SAMPLES + 1)),
    )
    return run_paths(setup, keep, paths=_PILOT_PATHS, seed=0)
