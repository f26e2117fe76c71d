"""Let an anchored market follow a real day: a backtest on real prices, in a book that reacts."""

import dataclasses
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from qrjax._host.files import PathLike
from qrjax._host.inputs.zones import NEW_YORK
from qrjax.calibration.real_days.bars import bridged
from qrjax.calibration.real_days.timeline import Timeline
from qrjax.calibration.real_days.user_series import Series, read_forecast, read_prices
from qrjax.data import Dataset, Day
from qrjax.data.dataset import check_units, hours_of
from qrjax.data.hours import FIRST_DATE, SECOND, Hours, date_of
from qrjax.data.opening import open_for
from qrjax.data.read_options import ReadOptions
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, columns_of, micro_prices, trading_time
from qrjax.data.user_tables.small_tables import Values
from qrjax.errors import QrjaxError, warn
from qrjax.market.anchor import Anchor
from qrjax.market.given_book import warn_of_price
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.real_day import RealDay, response_time
from qrjax.model.events import ASK
from qrjax.model.influences.impact_law import HOUR
from qrjax.studies.simulation import Simulation, simulate

_FEWEST_EVENTS = 128
_RESPONSES_A_KNOT = 8
"""The pace is steady over so many response times. The market makes its own shorter bursts."""
_PATHS, _LOOKS = 64, 4096
_SHORTEST = 10
_STRAY = 2.5


class _Record(NamedTuple):
    """A day, the market that starts where it does, and its moments on the source's own clock."""

    market: Market
    day: RealDay
    timeline: Timeline


def follow(
    market: Market | PathLike,
    data: Any = None,
    *,
    prices: Any = None,
    forecast: Any = None,
    day: Any = None,
    **options: Unpack[ReadOptions],
) -> Market:
    """Make an anchored market's fair price that of a real day, on every path.

    Own orders move the price from there by the market's law. Time 0 is the first recorded moment.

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
    market, hours = load(market), Hours.parse("all", options.get("tz") or NEW_YORK)
    if (anchor := market.anchor) is None:
        raise QrjaxError(
            f"{market.name} is not anchored, so it has no fair price that could follow a day. Fit "
            "it with the anchored recipe, or give it a volatility with `qrjax anchor`."
        )
    if isinstance(data, pd.Series) and prices is None:
        data, prices = None, data
    if (data is None) == (prices is None):
        raise QrjaxError("Give either order book files or prices to follow.")
    chosen = {name for name, x in {**options, "day": day}.items() if x is not None}
    if data is None and (unused := sorted(chosen - {"tz", "progress"})):
        raise QrjaxError(f"{unused[0]} applies to order book files. Cut the prices yourself.")
    market = market.drawn()
    series = None
    if data is None:
        near = market.price * market.tick
        series = read_prices(prices, hours.tz, near, has_forecast=forecast is not None)
        market, real, timeline = _from_prices(market, anchor, series, hours)
    else:
        if isinstance(data, Dataset):  # `tz` is then the forecast's alone
            options.pop("tz", None)
        days = open_for(market, data, **options)
        market, real, timeline = _from_events(market, anchor, days, day)
        own = hours_of(days)
        hours = dataclasses.replace(own, tz=hours.tz) if "tz" in chosen else own
    _check_volatility(market, anchor, real)
    if forecast is not None:
        times, values = read_forecast(forecast, hours.tz)
        if series and "tz" not in chosen:
            timeline.check_zones(series.times, times)
        real = _with_forecast(real, timeline, Series(times, values), hours)
    return market.replace(day=_rehearsed(market, real))


def _from_events(market: Market, anchor: Anchor, days: Dataset, wanted: Any) -> _Record:
    check_units(days, market.tick, market.lot)
    day = _chosen(days, wanted)
    columns = columns_of(day.load())
    times = trading_time(columns) / SECOND
    if len(times) < _FEWEST_EVENTS:
        raise QrjaxError(f"The day has only {len(times)} events, which is too few to follow.")
    knots = _knots(anchor, times)
    prices = micro_prices(columns)  # of the book before each event
    is_trade = columns["filled"] > 0
    touch = np.where(columns["side"] == ASK, columns["ask_price"], columns["bid_price"])
    real = RealDay(
        times=times,
        prices=np.append(prices[1:], prices[-1]).round(3),
        knots=knots,
        progress=np.searchsorted(times, knots) * HOUR / market.events_per_hour,
        trade_times=times[is_trade],
        trade_prices=touch[is_trade],
        trade_shares=columns["filled"][is_trade],
        usual_books=market.start_books,
    )
    known = 1 if days.top_only else len(BID_QUEUES)
    bids, asks = (
        {market.tick * (columns[price][1] + side * i): columns[queues[i]][1] for i in range(known)}
        for side, price, queues in ((-1, "bid_price", BID_QUEUES), (1, "ask_price", ASK_QUEUES))
    )
    hours = hours_of(days) if day.day >= FIRST_DATE else None
    midnight = hours.instant(date_of(day.day), 0) if hours else 0
    timeline = Timeline(midnight + columns["time_ns"], times, hours)
    return _Record(market.starting_at(bids, asks), real, timeline)


def _chosen(days: Dataset, wanted: Any) -> Day:
    names = [str(day.day) for day in days.days]
    name = names[0] if wanted is None and len(names) == 1 else str(wanted)[:10].replace("-", "")
    if name not in names:
        listed = ", ".join(names[:6]) + ", ..." * (len(names) > 6)
        raise QrjaxError(f"A market follows one day. Choose it with day or --day, from {listed}.")
    return days.days[names.index(name)]


def _from_prices(market: Market, anchor: Anchor, series: Series, hours: Hours) -> _Record:
    known = ~np.isnan(series.values)
    if not known.all():
        warn(f"{np.sum(~known):,} prices are missing. The price before each stands in for it.")
    timeline, rows = Timeline.of(series.times, known, hours)
    if not (len(rows) > 1 and timeline.seconds[-1] >= _SHORTEST):
        raise QrjaxError(
            f"Give prices at two times or more, over at least {_SHORTEST} s. Times that are plain "
            "numbers count as seconds, so write a spreadsheet's dates as 2024-03-04 10:00:00."
        )
    times, prices = timeline.seconds, series.values[rows] / market.tick
    _check_jumps(market, anchor, times, prices)
    warn_of_price(market, prices[0])
    knots = _knots(anchor, times)
    if np.median(np.diff(times)) * (anchor.volatility**2 / HOUR) > 1:
        times, prices = bridged(times, prices)
    squares = np.diff(np.interp(knots, times, prices)) ** 2 + 1e-12
    progress = np.append(0, np.cumsum(np.diff(knots) * (1 + squares / squares.mean()) / 2))
    real = RealDay(times=times, prices=prices, knots=knots, progress=progress)
    return _Record(dataclasses.replace(market, price=int(prices[0] // 1)), real, timeline)


def _knots(anchor: Anchor, times: Values) -> Values:
    span = max(_RESPONSES_A_KNOT * response_time(anchor), np.median(np.diff(times)))
    return np.linspace(0, times[-1], int(times[-1] / span) + 2)


def _rehearsed(market: Market, day: RealDay) -> RealDay:
    """With its pace set by one trial, and its mean mid by another.

    Real prices stir the book less than a random walk does, which would leave too few events.
    """

    def trial(day: RealDay) -> Simulation:
        return simulate(market.replace(day=day), day.duration, _PATHS, record=day.duration / _LOOKS)

    wanted = day.progress[-1] * market.events_per_hour / HOUR
    factor = np.clip(wanted * _PATHS / max(trial(day).events, 1), 0.5, 2)
    day = dataclasses.replace(day, progress=day.progress * factor)
    return dataclasses.replace(
        day, mids=trial(day).recorded["mid"].reshape(_PATHS, -1).mean(0, float)
    )


def _check_jumps(market: Market, anchor: Anchor, times: Values, prices: Values) -> None:
    jumps = np.abs(np.diff(prices))
    usual = anchor.volatility * np.sqrt(np.maximum(np.diff(times), 1) / HOUR)
    if jumps[at := (jumps / (10 + 10 * usual)).argmax()] > 10 + 10 * usual[at]:
        before, after = prices[at : at + 2] * market.tick
        text = f"The price jumps from {before:g} to {after:g} after {times[at + 1]:g} s."
        if jumps[at] > 0.2 * np.abs(prices[at : at + 2]).min():
            raise QrjaxError(f"{text} Remove bad prints, and adjust for any split.")
        warn(f"{text} If that is a bad print, remove it: the book will chase it.")


def _check_volatility(market: Market, anchor: Anchor, day: RealDay) -> None:
    step = max(10 * response_time(anchor), 60)
    moves = np.diff(day.price_at(np.arange(0, day.duration, step)))
    own = np.sqrt(np.mean(moves**2) * HOUR / step) if len(moves) > 4 else 0
    if own > _STRAY * anchor.volatility:
        raise QrjaxError(
            f"The day's volatility is {own:.3g} ticks an hour, and {market.name} was fitted at "
            f"{anchor.volatility:.3g}. Its book would trail such prices, and its impact would be "
            "too small. Remove any bad print. Or else follow the day with `qrjax.stress(market, "
            f"volatility={own / anchor.volatility:.2g})`, and give that the day's volume too."
        )


def _with_forecast(day: RealDay, timeline: Timeline, forecast: Series, hours: Hours) -> RealDay:
    times, rows = timeline.place(forecast.times, hours)
    values = np.nan_to_num(forecast.values[rows])  # a missing forecast is no forecast
    return dataclasses.replace(day, forecast_times=times, forecasts=values)
