"""Measure in the data what an anchored fit aims at: its moments and its volatility."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from qrjax._host.workers import Scheduler
from qrjax.calibration.tuning.pilot_runs import HORIZONS, Moments, trend_of
from qrjax.data import Dataset, Day
from qrjax.data.table import (
    ASK_QUEUES,
    BID_QUEUES,
    Seconds,
    columns_of,
    micro_prices,
    mid_prices,
)
from qrjax.data.tally import FIRST_BREAK, REASONS, Drop
from qrjax.errors import QrjaxError
from qrjax.estimation.days import over_days
from qrjax.experiment.estimates import Estimate
from qrjax.market.anchor import ENOUGH_WINDOWS, Variance
from qrjax.market.session import Session
from qrjax.model.events import ACTIVE_DEPTH, CREATE, KINDS, TRADE
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.numerics.time import NS_PER_SECOND

_HARMLESS_TREND = 1.05
_MOST_TREND = 1.15
"""A few hours of data can trend by chance. A market that always did so would pay its followers."""
_BIN_SECONDS = 10
_MOST_BINS = 16_384
"""Beyond this, neighbouring bins are merged, so that memory does not grow with the days."""

Binned = Float64[np.ndarray, "bins horizons"]


class Targets(NamedTuple):
    moments: Moments
    """They hold no variances, since a fitted market's follow from the rest."""
    variances: tuple[Variance, ...]
    """The mid's variance at each horizon of which the data has enough windows."""
    volatility: Estimate
    """The deviation of the micro-price over an hour, in ticks."""


def measure_targets(
    days: Dataset,
    scheduler: Scheduler = None,
    progress: bool = False,
    session: Session | None = None,
) -> Targets:
    """Measure the data, a few days at a time. The `session` is its intraday profile, if any."""
    sums = reduce(_Sums.plus, over_days("Measuring", _day_sums, days, scheduler, progress))
    changes = sums.changes

    separate_windows = changes.windows.sum(0) / HORIZONS
    usable = np.flatnonzero(separate_windows >= ENOUGH_WINDOWS).tolist()
    has_windows = len(usable) >= 2
    if not has_windows or not changes.mid_squares[:, usable[-1]].any():
        raise QrjaxError(
            f"{_why_no_volatility(days, sums.seconds, has_windows)}, or fit the paper's recipe and "
            "state a volatility with `qrjax anchor`."
        )

    variances = []
    for column in usable:
        rate, stderr = changes.variance_rate(changes.mid_squares, [column])
        variances.append(Variance(HORIZONS[column], rate, stderr, float(separate_windows[column])))

    # The fair price gets the variance of the micro-price, which lacks the mid's jumps of a whole
    # tick, over the three longest horizons above a second.
    longest = usable[1:][-3:]
    rate, stderr = changes.variance_rate(changes.micro_squares / _coverage(session), longest)
    volatility = (rate * HOUR) ** 0.5

    trend = trend_of({int(x.seconds): x.rate for x in variances})
    hours = sums.seconds / HOUR
    moments = Moments(
        events_per_hour=sums.counts.sum() / hours,
        kind_shares=sums.counts / sums.counts.sum(),
        volume_per_hour=sums.volume / hours,
        queues=sums.queue_seconds / sums.seconds,
        variances={},
        spread=sums.spread_seconds / sums.seconds,
        most_trend=float(np.clip(trend, _HARMLESS_TREND, _MOST_TREND)),
    )
    return Targets(moments, tuple(variances), Estimate(volatility, volatility * stderr / rate / 2))


class _Changes(NamedTuple):
    """Price changes over windows that begin each second, summed in bins by when they begin."""

    windows: Binned
    """The number of windows that span no gap."""
    mid_squares: Binned
    micro_squares: Binned
    bin_seconds: int

    def coarsened(self, factor: int) -> "_Changes":
        return _Changes(
            windows=_sums_of_runs(self.windows, factor),
            mid_squares=_sums_of_runs(self.mid_squares, factor),
            micro_squares=_sums_of_runs(self.micro_squares, factor),
            bin_seconds=factor * self.bin_seconds,
        )

    def followed_by(self, later: "_Changes") -> "_Changes":
        later = later.coarsened(self.bin_seconds // later.bin_seconds)
        joined = _Changes(
            windows=np.concatenate([self.windows, later.windows]),
            mid_squares=np.concatenate([self.mid_squares, later.mid_squares]),
            micro_squares=np.concatenate([self.micro_squares, later.micro_squares]),
            bin_seconds=self.bin_seconds,
        )
        return joined.coarsened(2) if len(joined.windows) > _MOST_BINS else joined

    def variance_rate(self, squares: Binned, columns: list[int]) -> Estimate:
        """Estimate the variance a second, as the mean over the horizons in `columns`.

        Windows overlap and volatility clusters, so the error comes from the scatter between blocks
        of twice the longest horizon, or of a twentieth of the data if that is longer.
        """
        horizons = np.array(HORIZONS)[columns]
        windows = self.windows[:, columns]
        squares = squares[:, columns] / horizons
        rates = squares.sum(0) / windows.sum(0)

        errors = ((squares - rates * windows) / windows.sum(0)).mean(1)
        errors = errors[windows.any(1)]
        bins_a_block = max(2 * horizons.max() // self.bin_seconds, len(errors) // 20, 1)
        blocks = _sums_of_runs(errors, bins_a_block)
        stderr = np.sqrt(blocks @ blocks * len(blocks) / (len(blocks) - 1))
        return Estimate(float(rates.mean()), float(stderr))


def _sums_of_runs(rows: np.ndarray, length: int) -> np.ndarray:
    return np.add.reduceat(rows, np.arange(0, len(rows), length))


class _Sums(NamedTuple):
    """What is kept of one day, or of several."""

    changes: _Changes
    counts: Float64[np.ndarray, " kinds"]
    volume: float
    seconds: float
    """The time outside gaps."""
    queue_seconds: Float64[np.ndarray, " levels"]
    """Each level's queue, as the mean of both sides, summed over those seconds."""
    spread_seconds: float
    """The spread in ticks, summed over them too."""

    def plus(self, later: "_Sums") -> "_Sums":
        return _Sums(
            changes=self.changes.followed_by(later.changes),
            counts=self.counts + later.counts,
            volume=self.volume + later.volume,
            seconds=self.seconds + later.seconds,
            queue_seconds=self.queue_seconds + later.queue_seconds,
            spread_seconds=self.spread_seconds + later.spread_seconds,
        )


def _day_sums(day: Day) -> _Sums:
    columns = columns_of(day.load())
    after_gap = columns["after_gap"]
    seconds = Seconds.of(columns)

    counts = np.bincount(columns["kind"], minlength=len(KINDS))
    # The paper's simulator writes a trade and what it leaves resting as one event.
    counts[CREATE] += np.sum((columns["kind"] == TRADE) & (columns["size"] > columns["filled"]))

    rows = seconds.rows[~after_gap[seconds.rows]]
    queue_seconds = np.zeros(ACTIVE_DEPTH)
    for level in range(ACTIVE_DEPTH):
        both_sides = columns[BID_QUEUES[level]][rows] + columns[ASK_QUEUES[level]][rows]
        queue_seconds[level] = both_sides.sum() / 2

    waits = np.diff(columns["time_ns"])[~after_gap[1:]]
    spreads = (columns["ask_price"] - columns["bid_price"])[1:][~after_gap[1:]]
    return _Sums(
        changes=_day_changes(seconds, mid_prices(columns), micro_prices(columns)),
        counts=counts,
        volume=float(columns["filled"].sum()),
        seconds=float(waits.sum() / NS_PER_SECOND),
        queue_seconds=queue_seconds,
        spread_seconds=float(spreads @ (waits / NS_PER_SECOND)),
    )


def _day_changes(
    seconds: Seconds, mids: Float64[np.ndarray, " events"], micros: Float64[np.ndarray, " events"]
) -> _Changes:
    count = len(seconds.rows) // _BIN_SECONDS + 1
    windows = np.zeros((count, len(HORIZONS)))
    mid_squares = np.zeros_like(windows)
    micro_squares = np.zeros_like(windows)
    for column, horizon in enumerate(HORIZONS):
        bins = seconds.windows(horizon) // _BIN_SECONDS
        windows[:, column] = np.bincount(bins, minlength=count)
        mid_squares[:, column] = np.bincount(bins, seconds.changes(mids, horizon) ** 2, count)
        micro_squares[:, column] = np.bincount(bins, seconds.changes(micros, horizon) ** 2, count)
    used = windows.any(1)
    return _Changes(windows[used], mid_squares[used], micro_squares[used], _BIN_SECONDS)


def _coverage(session: Session | None) -> Float64[np.ndarray, " horizons"]:
    """Return the share of the day's mean variance that the windows of each horizon see.

    It is mostly below 1, since few long windows hold the volatile open.
    """
    if session is None or not session.has_shape:
        return np.ones(len(HORIZONS))
    by_second = session.starting("open").means(
        np.square(session.volatility), session.seconds, session.seconds
    )
    so_far = np.append(0, np.cumsum(by_second))
    return np.array([np.mean(so_far[h:] - so_far[:-h]) / h for h in HORIZONS])


def _why_no_volatility(days: Dataset, seconds: float, has_windows: bool) -> str:
    needed = HORIZONS[1] * (ENOUGH_WINDOWS + 1)
    if seconds < needed:
        return (
            f"Too little data to estimate a volatility: {seconds:,.0f} s without a gap, where it "
            f"takes {needed} s in which the price moves. Give more data"
        )
    if has_windows:
        problem = "The price never moves between two gaps"
    else:
        problem = f"Gaps leave too few stretches of {HORIZONS[1]} s"
    sentences = [f"{problem}, so the {seconds:,.0f} s of data give no volatility"]

    # A reason that comes no more than once a day is not the cause.
    dropped = days.account.dropped
    gap_reasons = [REASONS[reason] for reason in Drop if FIRST_BREAK <= reason < Drop.OUTSIDE]
    commonest = max(gap_reasons, key=lambda reason: dropped.get(reason, 0))
    if dropped.get(commonest, 0) > len(days.days):
        sentences.append(f"The commonest gap is '{commonest}', on {dropped[commonest]:,} rows")
    if dropped.get(REASONS[Drop.ONE_SIDED], 0) > len(days.days):
        sentences.append("If levels 2 to 4 are empty, a side is too whenever its best queue goes")
    sentences.append("Give whole books whose price moves")
    return ". ".join(sentences)
