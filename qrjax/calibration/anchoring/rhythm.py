"""The shape of the day in the data, and how its days differ.

A figure's log in each half hour is a term for the day, plus one for the time, plus noise. A few
days leave much noise, so the shape is drawn toward a smooth curve by as much as it explains.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int64
from scipy.stats import f as f_distribution

from qrjax._host.workers import Scheduler
from qrjax.data import Dataset, Day
from qrjax.data.dataset import hours_of
from qrjax.data.exchanges import Edges
from qrjax.data.hours import DAY, FIRST_DATE, SECOND, Hours
from qrjax.data.period import is_half_day, traded_hours, trading_day
from qrjax.data.table import Seconds, columns_of, micro_prices, split_days
from qrjax.estimation.over_days import over_days
from qrjax.market.session import US_HOURS, Session, normalised
from qrjax.model.influences.activity import PERIOD_SECONDS

FEWEST_DAYS = 3
_WINDOW = 60
"""The seconds over which the price's change gives a period's variance."""
_CHANCE = 0.01
"""A shape is kept if noise would give as strong a one less often than this."""
_CLOSED = 1 / 6
"""Under this share of its usual events for two periods, a day's session is taken to be over."""

Table = Float64[np.ndarray, "days periods"]


class Periods(NamedTuple):
    """A day's trading time without its breaks, in equal periods of about half an hour."""

    edges: Edges
    hours: Hours
    """Those of the data, which say what its clock showed."""

    @property
    def seconds(self) -> int:
        return sum(self.edges[1::2]) - sum(self.edges[::2])

    @property
    def number(self) -> int:
        return max(round(self.seconds / PERIOD_SECONDS), 1)

    def of(self, day: int, time_ns: Int64[np.ndarray, " n"]) -> Int64[np.ndarray, " n"]:
        """The period of each time of one day, or `number` for a time outside them."""
        lead = self.hours.clock_lead(day) if day >= FIRST_DATE else 0
        clock = (time_ns + lead) // SECOND
        passed = np.searchsorted(self.edges, clock, side="right")
        opens, closes = np.reshape(self.edges, (-1, 2)).T
        since_open = np.clip(clock[:, None] - opens, 0, closes - opens).sum(1)
        return np.where(passed % 2, since_open * self.number // self.seconds, self.number)


class Rhythm(NamedTuple):
    session: Session
    """Without its factors on the order flow."""
    periods: Periods
    by_period: Float64[np.ndarray, " periods"]
    by_day: dict[int, float]
    """Both are event rates over the mean."""

    def paces(self, table: pd.DataFrame) -> Float64[np.ndarray, " events"]:
        """What the session explains of the event rate at each row."""
        by_period = np.append(self.by_period, 1.0)
        paces = []
        for rows in split_days(table):
            day = int(rows["day"].iloc[0])
            periods = self.periods.of(day, rows["time_ns"].to_numpy())
            paces.append(self.by_day.get(day, 1.0) * by_period[periods])
        return np.concatenate(paces)


def rhythm_of(days: Dataset, scheduler: Scheduler = None, progress: bool = False) -> Rhythm | None:
    """From the hours that most days cover, on the full days among them; or None."""
    dates = np.array([day.day for day in days.days])
    if np.sum(dates >= FIRST_DATE) < FEWEST_DAYS:
        return None
    periods = Periods(traded_hours(days), hours_of(days))
    if periods.number < 2 or periods.edges[-1] - periods.edges[0] > DAY // SECOND:
        return None
    work = partial(_day_sums, periods)
    sums = np.array([*over_days("Timing", work, days, scheduler, progress)])
    # A dataset of alternate blocks holds a third of some periods.
    least = periods.seconds / periods.number / (6 if days.blocks else 2)
    whole = ((sums[:, 0] > least) & (sums[:, 1] > 0)).all(1) & (dates >= FIRST_DATE)
    whole[whole] = [not is_half_day(days, date) for date in dates[whole].tolist()]
    if whole.sum() >= FEWEST_DAYS:
        whole[whole] = ~_ends_early(sums[whole, 2] / sums[whole, 0])
    if whole.sum() < FEWEST_DAYS:
        return None
    seconds, windows, events, volume, depth, squares = sums[whole].swapaxes(0, 1)
    events, volume = events / seconds, volume / seconds

    shapes = [_shape(x) for x in (volume, squares / windows, depth / seconds)]
    day_deviation = _day_deviation(volume)
    if not (day_deviation or np.ptp(shapes)):
        return None
    levels = events.mean(1) / events.mean()
    by_day = dict(zip(dates[whole].tolist(), levels.tolist(), strict=True)) if day_deviation else {}
    session = normalised(
        {"volume": shapes[0], "volatility": np.sqrt(shapes[1]), "depth": shapes[2]},
        hours=periods.edges,
        day_deviation=day_deviation,
        basis=f"as fitted to {whole.sum()} days",
    )
    return Rhythm(session, periods, _shape(events), by_day)


def flat_rhythm(days: Dataset) -> Rhythm | None:
    """The data's trading day with every moment alike; or None for that which a market assumes."""
    edges = trading_day(days)
    if edges is None or edges == US_HOURS:
        return None
    periods = Periods(edges, hours_of(days))
    return Rhythm(Session(hours=edges), periods, np.ones(periods.number), {})


def _ends_early(events: Table) -> Bool[np.ndarray, " days"]:
    """Half days that no calendar told of, whose last periods hold only trading after the close."""
    ratios = events / np.median(events, axis=0)
    level = np.median(ratios[:, : max(ratios.shape[1] // 3, 1)], axis=1)
    return ratios[:, -2:].max(1) < _CLOSED * level


def _shape(rates: Table) -> Float64[np.ndarray, " periods"]:
    """Its mean is 1. The smooth curve is a parabola, with a rush at the open and the close."""
    logs, (days, count) = _logs(rates), rates.shape
    noise, freedom = _noise(logs)
    if f_distribution.sf(days * logs.mean(0).var(ddof=1) / noise, count - 1, freedom) > _CHANCE:
        return np.ones(count)
    means, n = (
        _logs((rates / np.maximum(rates.mean(1, keepdims=True), 1e-30)).mean(0)),
        np.arange(count),
    )
    basis = np.column_stack([n**0, n, n**2, np.exp(-n), np.exp(n + 1 - count)])
    if spare := max(count - basis.shape[1], 0):
        rough = means - basis @ np.linalg.lstsq(basis, means)[0]
        means -= rough * min(noise / days * spare / (rough @ rough + 1e-30), 1)
    return np.exp(means) / np.exp(means).mean()


def _day_deviation(volume: Table) -> float:
    """Of the log of a day's volume, beyond what the noise of its half hours gives."""
    logs, (days, count) = _logs(volume), volume.shape
    (noise, freedom), between = _noise(logs), logs.mean(1).var(ddof=1)
    if f_distribution.sf(count * between / noise, days - 1, freedom) > _CHANCE:
        return 0.0
    return round(min(float(between - noise / count) ** 0.5, 1.0), 3)


def _noise(logs: Table) -> tuple[float, int]:
    """The variance that neither the day nor the time explains, and its degrees of freedom."""
    rest = logs - logs.mean(0) - logs.mean(1, keepdims=True) + logs.mean()
    freedom = (len(logs) - 1) * (logs.shape[1] - 1)
    return float(np.sum(rest**2)) / freedom + 1e-12, freedom


def _logs(rates: np.ndarray) -> np.ndarray:
    """A half hour with no trade or no move counts as a very quiet one."""
    return np.log(np.maximum(rates, rates.mean() / 30 + 1e-30))


def _day_sums(periods: Periods, day: Day) -> Float64[np.ndarray, "6 periods"]:
    """By period: seconds, windows, events, shares traded, best queues and squared changes."""
    columns = columns_of(day.load())
    looks = Seconds.of(columns)
    of_events = periods.of(day.day, columns["time_ns"])
    of_seconds = periods.of(day.day, columns["time_ns"][0] + SECOND * np.arange(len(looks.rows)))
    is_seen, of_windows = ~np.isnan(looks.stretch), of_seconds[looks.windows(_WINDOW)]
    terms = (
        (of_seconds, is_seen),
        (of_windows, None),
        (of_events, None),
        (of_events, columns["filled"]),
        (of_seconds, is_seen * (columns["bid_1"] + columns["ask_1"])[looks.rows]),
        (of_windows, looks.changes(micro_prices(columns), _WINDOW) ** 2),
    )
    sums = [np.bincount(period, x, periods.number + 1) for period, x in terms]
    return np.array(sums, float)[:, : periods.number]
