"""A recorded price path for an anchored market to follow, with any forecast made on that day."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from jaxtyping import Int64

from qrjax._host.display import Lines
from qrjax._host.inputs.arguments import show_duration
from qrjax.errors import QrjaxError
from qrjax.market.anchor import Anchor
from qrjax.market.component import Component, refuse_ignored
from qrjax.market.tables import ACTIVITY_FIELDS, Tables, require
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.influences.recorded_day import (
    CELLS,
    RecordedPrice,
    RecordedSignal,
    Track,
    Values,
    last_known,
)
from qrjax.model.numerics.pytree import as_array

LEAD = 4.0
"""The book trails its target, so the target runs ahead of the record by this many `response_time`s:
far enough that a recorded move leaves less than the spread to trade on."""

_SLOWEST_PACE = 0.1
_FASTEST_PACE = 50.0


def response_time(anchor: Anchor) -> float:
    """About the seconds, at the mean pace, in which the book closes a gap to its target."""
    return max(float(np.var(anchor.start_gaps)) * HOUR / anchor.volatility**2, anchor.interval)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RealDay(Component):
    """`market.day`. Make one with `qrjax.follow`. Times are seconds from the start of a path."""

    times: Values
    """The times at which a price was recorded."""
    prices: Values
    """The price at each of `times`, in ticks. Each holds until the next."""
    knots: Values
    """The times between which the pace is constant."""
    progress: Values
    """At each of the times `knots`: the activity so far, in seconds of the market's mean pace."""
    mids: Values = field(default_factory=lambda: np.zeros(2))
    """At even steps from the start to the end: the mean mid of paths on which nobody trades."""
    forecast_times: Values = field(default_factory=lambda: np.zeros(0))
    forecasts: Values = field(default_factory=lambda: np.zeros(0))
    """The signal that strategies see from each of `forecast_times` on."""
    trade_times: Values = field(default_factory=lambda: np.zeros(0))
    """The times of the day's own trades, if its record has them."""
    trade_prices: Values = field(default_factory=lambda: np.zeros(0))
    """The price of each trade, in ticks."""
    trade_shares: Values = field(default_factory=lambda: np.zeros(0))
    """The shares of each trade."""
    usual_books: Int64[np.ndarray, "books 9"] | None = None
    """The market's own `start_books`, if the day's first book has taken their place."""

    made_by: ClassVar[str] = "qrjax.follow"

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            if values is not None:
                array = np.array(values, np.int64 if name == "usual_books" else float)
                array.flags.writeable = False
                vars(self)[name] = array
        _check_series(self.times, self.prices, fewest=2)
        _check_series(self.knots, self.progress, fewest=2)
        _check_series(np.arange(self.mids.size), self.mids, fewest=2)
        _check_series(self.forecast_times, self.forecasts)
        _check_series(self.trade_times, self.trade_prices)
        _check_series(self.trade_times, self.trade_shares)
        if not 0 < self.duration < CELLS:
            raise QrjaxError(f"A real day must last over 0 s and under {CELLS // 3600} hours.")

    def check(self, tables: Tables) -> None:
        require(
            abs(self.prices[0] - tables.price) <= 1 + tables.start_books[:, 0].max(),
            "paths must start at the first price of the day that it follows",
        )

    def check_changes(self, tables: Tables, changed: Sequence[str]) -> None:
        reason = "it keeps the pace of the day that it follows"
        refuse_ignored(tables, changed, ACTIVITY_FIELDS, reason)

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    def price_at(self, seconds: Values) -> Values:
        """The recorded price in ticks, at each of so many `seconds`."""
        return last_known(self.times, self.prices, np.asarray(seconds, float), self.prices[0])

    def vwap(self, seconds: Values) -> Values:
        """The day's own VWAP in ticks, from its start until each of so many `seconds`."""
        if self.trade_times.size:
            times = self.trade_times
            prices = self.trade_prices
            weights = self.trade_shares
        else:
            times = self.times[1:]
            prices = self.prices[:-1]
            weights = np.diff(np.interp(self.times, self.knots, self.progress))
        value = last_known(times, np.cumsum(weights * prices), seconds, 0.0)
        volume = last_known(times, np.cumsum(weights), seconds, 0.0)
        return np.divide(value, volume, out=self.price_at(seconds), where=volume > 0)

    @property
    def vwap_basis(self) -> str:
        """What the `vwap` is, as the end of a sentence."""
        if self.trade_times.size:
            return "is that of the day's own trades, which your order did not move"
        return "is the mean of the day's prices, weighted by activity: its record has no trades"

    def fair_price(self, anchor: Anchor, first_bid: int) -> RecordedPrice:
        """The day as the step runs it, with prices counted from `first_bid`."""
        grid = Track.grid(self.duration)
        # The lead is in the market's own time, so it is shorter while the day is busy.
        progress = np.interp(grid, self.knots, self.progress)
        ahead = np.interp(progress + LEAD * response_time(anchor), self.progress, self.knots)
        prices = self.price_at(np.maximum(ahead, grid))

        between_knots = np.diff(self.progress) / np.maximum(np.diff(self.knots), 1e-9)
        paces = last_known(self.knots[:-1], between_knots, grid, before=1)
        mids = np.interp(grid, np.linspace(0, self.duration, len(self.mids)), self.mids)
        return RecordedPrice(
            prices=Track.on(grid, prices - first_bid),
            paces=Track.on(grid, np.clip(paces, _SLOWEST_PACE, _FASTEST_PACE)),
            mids=Track.on(grid, mids - first_bid),
            deviation=as_array(anchor.volatility / HOUR**0.5),
        )

    def signal(self) -> RecordedSignal | None:
        """The day's forecasts as a signal, if it has any."""
        if not len(self.forecasts):
            return None
        grid = Track.grid(self.duration)
        values = last_known(self.forecast_times, self.forecasts, grid, before=0)
        return RecordedSignal(track=Track.on(grid, values))

    def lines(self, tables: Tables) -> Lines:
        first, last = self.prices[[0, -1]] * tables.tick
        text = f"{show_duration(round(self.duration))} of prices, from {first:.6g} to {last:.6g}"
        if len(self.forecasts):
            text += f", and {len(self.forecasts):,} forecasts"
        note = "that day has its own event rate and volatility, in place of those above"
        return [("follows", text), ("", note)]


def _check_series(times: Values, values: Values, fewest: int = 0) -> None:
    is_series = times.ndim == 1 and times.shape == values.shape and len(times) >= fewest
    if not (is_series and np.isfinite([times, values]).all() and (np.diff(times) >= 0).all()):
        raise QrjaxError("A real day needs a finite value for each of its times, in order.")
