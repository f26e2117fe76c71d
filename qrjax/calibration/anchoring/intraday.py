"""Estimate the data's intraday profile, how its days differ, and its closing auction.

The log of a rate in each half hour is a term for the day, plus one for the time, plus noise: a
two-way analysis of variance. A few days leave much noise, so the profile is shrunk toward a smooth
curve by as much as that noise explains.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int64
from scipy.stats import f as f_distribution

from qrjax._host.workers import Scheduler
from qrjax.calibration.tuning.anchor_settings import with_anchor
from qrjax.data import Dataset, Day
from qrjax.data.dataset import hours_of, is_half_day, traded_hours, trading_day
from qrjax.data.exchanges import Edges
from qrjax.data.hours import DAY, FIRST_DATE, SECOND, Hours
from qrjax.data.table import Seconds, columns_of, micro_prices, split_days
from qrjax.estimation.days import over_days
from qrjax.market.market import Market
from qrjax.market.session import US_HOURS, Session, normalised
from qrjax.model.influences.activity import PERIOD_SECONDS
from qrjax.model.influences.impact_law import HOUR

_FEWEST_DAYS = 3
_WINDOW = 60
"""A period's variance is that of the price's changes over so many seconds."""
_SIGNIFICANCE = 0.01
"""An effect is kept if noise would give as strong a one less often than this."""
_AFTER_THE_CLOSE = 1 / 6
"""Under this share of its usual events for two periods, a day's session is taken to be over."""
_SMALLEST_AUCTION = 0.005
"""A print after the close with a smaller share of the day's volume is an ordinary trade."""

ByDayAndPeriod = Float64[np.ndarray, "days periods"]


class _Periods(NamedTuple):
    """A day's trading time without its breaks, in equal periods of about half an hour."""

    edges: Edges
    hours: Hours
    """The data's hours, which say what its clock showed."""

    @property
    def seconds(self) -> int:
        return sum(self.edges[1::2]) - sum(self.edges[::2])

    @property
    def number(self) -> int:
        return max(round(self.seconds / PERIOD_SECONDS), 1)

    def locate(self, day: int, time_ns: Int64[np.ndarray, " n"]) -> Int64[np.ndarray, " n"]:
        """Return the period of each time of one day, or `number` for a time outside them all."""
        lead = self.hours.clock_lead(day) if day >= FIRST_DATE else 0
        clock = (time_ns + lead) // SECOND
        opens = np.array(self.edges[::2])
        closes = np.array(self.edges[1::2])
        since_open = np.clip(clock[:, None] - opens, 0, closes - opens).sum(1)
        is_open = np.searchsorted(self.edges, clock, side="right") % 2 == 1
        return np.where(is_open, since_open * self.number // self.seconds, self.number)


class IntradayProfile(NamedTuple):
    session: Session
    """Its factors on the order flow are still to be tuned."""
    periods: _Periods
    pace_by_period: Float64[np.ndarray, " periods"]
    """The event rate of each period, over the mean."""
    pace_by_day: dict[int, float]
    """The event rate of each day, over the mean. It is empty if the days do not differ."""

    def paces(self, table: pd.DataFrame) -> Float64[np.ndarray, " events"]:
        """Return the factor on the event rate that the profile explains, at each row."""
        pace_by_period = np.append(self.pace_by_period, 1.0)  # the last is for outside the hours
        paces = []
        for rows in split_days(table):
            day = int(rows["day"].iloc[0])
            periods = self.periods.locate(day, rows["time_ns"].to_numpy())
            paces.append(self.pace_by_day.get(day, 1.0) * pace_by_period[periods])
        return np.concatenate(paces)


def fit_profile(
    days: Dataset, scheduler: Scheduler = None, progress: bool = False
) -> IntradayProfile | None:
    """Fit a profile over the hours that most days cover, to the days that cover them fully.

    It returns None if those are too few, or if neither their periods nor they themselves differ.
    """
    dates = np.array([day.day for day in days.days])
    if np.sum(dates >= FIRST_DATE) < _FEWEST_DAYS:
        return None
    periods = _Periods(traded_hours(days), hours_of(days))
    if periods.number < 2 or periods.edges[-1] - periods.edges[0] > DAY // SECOND:
        return None

    by_day = over_days("Timing", partial(_day_sums, periods), days, scheduler, progress)
    sums = _Sums(*np.stack(list(by_day), axis=1))
    is_full = _are_full_days(days, dates, periods, sums)
    if is_full.sum() < _FEWEST_DAYS:
        return None
    sums = _Sums(*(table[is_full] for table in sums))
    event_rates = sums.events / sums.seconds
    volume_rates = sums.volume / sums.seconds

    shapes = {
        "volume": _fit_shape(volume_rates),
        "volatility": np.sqrt(_fit_shape(sums.squared_changes / sums.windows)),
        "depth": _fit_shape(sums.queue_seconds / sums.seconds),
    }
    day_deviation = _fit_day_deviation(volume_rates)
    is_flat = all(np.all(shape == 1) for shape in shapes.values())
    if is_flat and not day_deviation:
        return None

    pace_by_day = {}
    if day_deviation:
        paces = event_rates.mean(1) / event_rates.mean()
        pace_by_day = dict(zip(dates[is_full].tolist(), paces.tolist(), strict=True))
    session = normalised(
        shapes,
        hours=periods.edges,
        zone=periods.hours.clock,
        day_deviation=day_deviation,
        basis=f"as fitted to {is_full.sum()} days",
    )
    return IntradayProfile(session, periods, _fit_shape(event_rates), pace_by_day)


def flat_profile(days: Dataset) -> IntradayProfile | None:
    """Return the data's trading day with every moment alike.

    It returns None if that day is unknown, or is the one that a market assumes anyway.
    """
    edges = trading_day(days)
    if edges is None or edges == US_HOURS:
        return None
    periods = _Periods(edges, hours_of(days))
    return IntradayProfile(
        session=Session(hours=edges, zone=periods.hours.clock),
        periods=periods,
        pace_by_period=np.ones(periods.number),
        pace_by_day={},
    )


def with_close(market: Market, days: Dataset) -> Market:
    """Give a newly fitted market the closing auction of its data, if that shows one."""
    if not days.closing_auctions:
        return market
    session = market.session or Session(zone=hours_of(days).clock)
    auction = float(np.mean([each.shares for each in days.closing_auctions.values()]))
    on_the_book = market.volume_per_hour * session.seconds / HOUR
    share = auction / (auction + on_the_book)
    if share < _SMALLEST_AUCTION:
        return market
    return with_anchor(market, session=dataclasses.replace(session, close_share=round(share, 4)))


class _Sums(NamedTuple):
    """Totals for each period, of one day or of several."""

    seconds: Float64[np.ndarray, "*days periods"]
    """The time outside gaps."""
    events: Float64[np.ndarray, "*days periods"]
    volume: Float64[np.ndarray, "*days periods"]
    queue_seconds: Float64[np.ndarray, "*days periods"]
    """Both best queues, summed over the seconds."""
    windows: Float64[np.ndarray, "*days periods"]
    """The number of windows that begin in the period and span no gap."""
    squared_changes: Float64[np.ndarray, "*days periods"]
    """The squares of the micro-price's changes over those windows."""


def _day_sums(periods: _Periods, day: Day) -> _Sums:
    def by_period(period: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(period, values, periods.number + 1)[: periods.number].astype(float)

    columns = columns_of(day.load())
    seconds = Seconds.of(columns)
    second_times = columns["time_ns"][0] + SECOND * np.arange(len(seconds.rows))
    event_periods = periods.locate(day.day, columns["time_ns"])
    second_periods = periods.locate(day.day, second_times)
    window_periods = second_periods[seconds.windows(_WINDOW)]

    is_seen = ~np.isnan(seconds.stretch)
    best_queues = (columns["bid_1"] + columns["ask_1"])[seconds.rows]
    changes = seconds.changes(micro_prices(columns), _WINDOW)
    return _Sums(
        seconds=by_period(second_periods[is_seen]),
        events=by_period(event_periods),
        volume=by_period(event_periods, columns["filled"]),
        queue_seconds=by_period(second_periods[is_seen], best_queues[is_seen]),
        windows=by_period(window_periods),
        squared_changes=by_period(window_periods, changes**2),
    )


def _are_full_days(
    days: Dataset, dates: Int64[np.ndarray, " days"], periods: _Periods, sums: _Sums
) -> Bool[np.ndarray, " days"]:
    # A dataset of alternate blocks holds only a third of some periods.
    fewest_seconds = periods.seconds / periods.number / (6 if days.blocks else 2)
    is_covered = (sums.seconds > fewest_seconds) & (sums.windows > 0)
    is_full = is_covered.all(1) & (dates >= FIRST_DATE)
    for row in np.flatnonzero(is_full):
        is_full[row] = not is_half_day(days, int(dates[row]))
    if is_full.sum() >= _FEWEST_DAYS:
        event_rates = sums.events[is_full] / sums.seconds[is_full]
        is_full[is_full] = ~_ends_early(event_rates)
    return is_full


def _ends_early(event_rates: ByDayAndPeriod) -> Bool[np.ndarray, " days"]:
    """Find the half days that no calendar told of, which end in trading after the close."""
    ratios = event_rates / np.median(event_rates, axis=0)
    first_third = max(ratios.shape[1] // 3, 1)
    morning = np.median(ratios[:, :first_third], axis=1)
    return ratios[:, -2:].max(1) < _AFTER_THE_CLOSE * morning


def _fit_shape(rates: ByDayAndPeriod) -> Float64[np.ndarray, " periods"]:
    """Estimate each period's rate over the mean. The shape is flat unless the periods differ."""
    days, periods = rates.shape
    logs = _floored_logs(rates)
    noise, freedom = _residual_variance(logs)
    f_statistic = days * logs.mean(0).var(ddof=1) / noise
    if f_distribution.sf(f_statistic, periods - 1, freedom) > _SIGNIFICANCE:
        return np.ones(periods)

    relative_rates = rates / np.maximum(rates.mean(1, keepdims=True), 1e-30)
    log_shape = _floored_logs(relative_rates.mean(0))

    # The smooth curve is a parabola, with a peak at the open and another at the close.
    n = np.arange(periods)
    basis = np.column_stack([np.ones(periods), n, n**2, np.exp(-n), np.exp(n + 1 - periods)])
    spare_freedom = periods - basis.shape[1]
    if spare_freedom > 0:
        roughness = log_shape - basis @ np.linalg.lstsq(basis, log_shape)[0]
        share_of_noise = noise / days * spare_freedom / (roughness @ roughness + 1e-30)
        log_shape -= roughness * min(share_of_noise, 1)
    shape = np.exp(log_shape)
    return shape / shape.mean()


def _fit_day_deviation(volume_rates: ByDayAndPeriod) -> float:
    """Estimate the deviation of a day's log volume, beyond what its periods' noise gives."""
    days, periods = volume_rates.shape
    logs = _floored_logs(volume_rates)
    noise, freedom = _residual_variance(logs)
    between_days = logs.mean(1).var(ddof=1)
    if f_distribution.sf(periods * between_days / noise, days - 1, freedom) > _SIGNIFICANCE:
        return 0.0
    deviation = float(between_days - noise / periods) ** 0.5
    return round(min(deviation, 1.0), 3)


def _residual_variance(logs: ByDayAndPeriod) -> tuple[float, int]:
    """Return the variance that neither day nor time explains, and its degrees of freedom."""
    days, periods = logs.shape
    residuals = logs - logs.mean(0) - logs.mean(1, keepdims=True) + logs.mean()
    freedom = (days - 1) * (periods - 1)
    return float(np.sum(residuals**2)) / freedom + 1e-12, freedom


def _floored_logs(rates: np.ndarray) -> np.ndarray:
    """Take logs, counting a period with no trade or no move as a very quiet one."""
    return np.log(np.maximum(rates, rates.mean() / 30 + 1e-30))
