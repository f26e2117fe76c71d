"""A recorded price path for an anchored market to follow, with any forecast made on that day."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from jaxtyping import Int64

from qrjax._host.display import Lines
from qrjax._host.inputs.arguments import show_duration
from qrjax.errors import QrjaxError
from qrjax.market.anchor import Anchor
from qrjax.market.component import Component
from qrjax.market.tables import Tables
from qrjax.market.validity import require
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
"""In units of `response_time`. The book trails its target, so the target runs ahead of the record:
far enough that a recorded move leaves less than the spread to trade on."""

_PACES = (0.1, 50.0)


def response_time(anchor: Anchor) -> float:
    """About the seconds, at the mean pace, in which the book closes a gap to its target."""
    return max(float(np.var(anchor.start_gaps)) * HOUR / anchor.volatility**2, anchor.interval)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RealDay(Component):
    """`market.day`. Make one with `qrjax.follow`. Times are seconds from the start of a path."""

    times: Values
    prices: Values
    """In ticks. Each holds until the next."""
    knots: Values
    progress: Values
    """At each of the times `knots`: the activity so far, in seconds of the market's mean pace."""
    mids: Values = field(default_factory=lambda: np.zeros(2))
    """At even steps from the start to the end: the mean mid of paths on which nobody trades."""
    forecast_times: Values = field(default_factory=lambda: np.zeros(0))
    forecasts: Values = field(default_factory=lambda: np.zeros(0))
    trade_times: Values = field(default_factory=lambda: np.zeros(0))
    trade_prices: Values = field(default_factory=lambda: np.zeros(0))
    """In ticks."""
    trade_shares: Values = field(default_factory=lambda: np.zeros(0))
    """These three are the day's own trades, if its record has them."""
    usual_books: Int64[np.ndarray, "books 9"] | None = None
    """The market's own `start_books`, if the day's first book has taken their place."""

    made_by: ClassVar[str] = "qrjax.follow"

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            if values is not None:
                kind = np.int64 if name == "usual_books" else float
                vars(self)[name] = array = np.array(values, kind)
                array.flags.writeable = False
        for x, y, least in (
            (self.times, self.prices, 2),
            (self.knots, self.progress, 2),
            (np.arange(self.mids.size), self.mids, 2),
            (self.forecast_times, self.forecasts, 0),
            (self.trade_times, self.trade_prices, 0),
            (self.trade_times, self.trade_shares, 0),
        ):
            is_series = x.ndim == 1 and x.shape == y.shape and len(x) >= least
            if not (is_series and np.isfinite([x, y]).all() and (np.diff(x) >= 0).all()):
                raise QrjaxError("A real day needs a finite value for each of its times, in order.")
        if not 0 < self.duration < CELLS:
            raise QrjaxError(f"A real day must last over 0 s and under {CELLS // 3600} hours.")

    def check(self, tables: Tables) -> None:
        require(
            abs(self.prices[0] - tables.price) <= 1 + tables.start_books[:, 0].max(),
            "paths must start at the first price of the day that it follows",
        )

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    def price_at(self, seconds: Values) -> Values:
        """The recorded price in ticks."""
        return last_known(self.times, self.prices, np.asarray(seconds, float), self.prices[0])

    def vwap(self, seconds: Values) -> Values:
        """The day's own, in ticks, from its start until each of so many seconds."""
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
        if self.trade_times.size:
            return "is that of the day's own trades, which your order did not move"
        return "is the mean of the day's prices, weighted by activity: its record has no trades"

    def fair_price(self, anchor: Anchor, first_bid: int) -> RecordedPrice:
        grid = Track.grid(self.duration)
        now = np.interp(grid, self.knots, self.progress)
        ahead = np.interp(now + LEAD * response_time(anchor), self.progress, self.knots)
        paces = np.diff(self.progress) / np.maximum(np.diff(self.knots), 1e-9)
        steps = np.linspace(0, self.duration, len(self.mids))
        return RecordedPrice(
            prices=Track.on(grid, self.price_at(np.maximum(ahead, grid)) - first_bid),
            paces=Track.on(grid, np.clip(last_known(self.knots[:-1], paces, grid, 1), *_PACES)),
            mids=Track.on(grid, np.interp(grid, steps, self.mids) - first_bid),
            deviation=as_array(anchor.volatility / HOUR**0.5),
        )

    def signal(self) -> RecordedSignal | None:
        if not len(self.forecasts):
            return None
        grid = Track.grid(self.duration)
        values = last_known(self.forecast_times, self.forecasts, grid, 0)
        return RecordedSignal(track=Track.on(grid, values))

    def lines(self, tables: Tables) -> Lines:
        first, last = self.prices[[0, -1]] * tables.tick
        text = f"{show_duration(round(self.duration))} of prices, from {first:.6g} to {last:.6g}"
        forecast = f", and {len(self.forecasts):,} forecasts" if len(self.forecasts) else ""
        usual = "that day has its own event rate and volatility, in place of those above"
        return [("follows", text + forecast), ("", usual)]
