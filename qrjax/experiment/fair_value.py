"""The price at which a trader's last position is valued on an anchored market.

The last mid would not do: it holds the trader's own impact, so buying and holding would pay, and so
would sweeping the book in the last second.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float64

from qrjax.engine.setup import Path
from qrjax.market.market import Market
from qrjax.model.influences.signal import Signal, SignalDrift


class FairValue(NamedTuple):
    """Where the market would be at the end if nobody had traded: `outside_move`, on the host."""

    unit: float
    """Of the level of the fair price's walk, in ticks."""
    drifts: tuple[float, ...]
    """For each point of a batch: the ticks that its signal adds in a second, at α = 1."""
    real_mid: float | None
    """On a real day: the mean last mid of paths on which nobody trades, in ticks."""

    @classmethod
    def of(
        cls, market: Market, duration: float, signals: Sequence[Signal | None]
    ) -> "FairValue | None":
        """With a signal for each point, or one for all. A market without an anchor has none."""
        if market.anchor is None:
            return None
        drift = market.parameters(signal=signals[0]).influences.get("signal")
        speed = float(cast(SignalDrift, drift).speed) if drift else 0.0
        drifts = tuple(speed * float(x.strength) if x else 0.0 for x in signals)
        return cls(market.anchor.unit, drifts, _real_mid(market, duration))

    def prices(self, paths: Path, lanes: range) -> Float64[np.ndarray, " paths"]:
        """In ticks."""
        states = paths.world.influences
        if self.real_mid is None:
            walk = states["fair_price"]
            moved = self.unit * np.asarray(walk.level, float) + walk.offset + walk.first_mid
            prices = moved + walk.origin
        else:
            prices = np.full(len(lanes), self.real_mid)
        if "signal" not in states:
            return prices
        drifts = np.take(self.drifts, np.array(lanes) % len(self.drifts))
        return prices + drifts * states["signal"].integral


def _real_mid(market: Market, seconds: float) -> float | None:
    day = market.day
    if day is None:
        return None
    if not day.mids.any():  # a stored day may lack them
        return float(day.price_at(np.array([seconds]))[0])
    return float(np.interp(seconds, np.linspace(0, day.duration, len(day.mids)), day.mids))
