"""What a real day gives a market in place of draws: its fair price and pace, and a forecast."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Float64

from qrjax.model.book import Book, Int
from qrjax.model.influences.protocol import Change, Influence, Scalar, Start
from qrjax.model.influences.signal import Signal
from qrjax.model.numerics.pytree import as_array, lookup, pytree
from qrjax.model.numerics.random import Noise
from qrjax.model.numerics.time import NS_PER_SECOND, Time

CELLS = 1 << 19
"""In every track, so that all days share compiled code. An hour has 128 cells a second."""

Values = Float64[np.ndarray, " n"]


@pytree
class Track:
    """A function of time that is constant within each cell of an even grid."""

    values: Float32[Array, " cells"]
    per_second: Int

    @staticmethod
    def grid(duration: float) -> Values:
        """When each cell begins."""
        return np.arange(CELLS) / 2.0 ** np.clip(np.log2(CELLS / (duration + 1)) // 1, 0, 10)

    @classmethod
    def on(cls, grid: Values, values: Values) -> "Track":
        return cls(as_array(values), as_array(1 / grid[1], np.int32))

    def at(self, time: Time) -> Scalar:
        within = jnp.int32(jnp.float32(time.nanoseconds) * 1e-9 * jnp.float32(self.per_second))
        # Rounding may reach the next cell early. The rest is exact, though its terms overflow.
        rest = time.nanoseconds * self.per_second - within * NS_PER_SECOND
        within += jnp.int32(rest >= NS_PER_SECOND) - jnp.int32(rest < 0)
        cell = jnp.minimum(time.seconds, CELLS) * self.per_second + within
        return lookup(self.values, jnp.minimum(cell, CELLS - 1))


def last_known(times: Values, values: Values, at: Values, before: float) -> Values:
    """At each of `at`, the last value that was known by then."""
    return np.append(before, values)[np.searchsorted(times, at, side="right")]


class Followed(NamedTuple):
    """The fair price in ticks from `origin`, the first bid, and the pace."""

    price: Scalar
    pace: Scalar
    origin: Int


@pytree
class RecordedPrice(Influence):
    """S, read from a track and not drawn."""

    prices: Track
    paces: Track
    mids: Track
    """The mean mid of paths on which nobody trades. `prices` run ahead of it."""
    deviation: Scalar
    """Of the fair price that would have been drawn, over a second."""

    def init(self, start: Start) -> Followed:
        return Followed(self.prices.values[0], self.paces.values[0], start.book.bid_price)

    def update(self, state: Followed, change: Change) -> Followed:
        return Followed(self.prices.at(change.time), self.paces.at(change.time), state.origin)

    def bias(self, state: Followed, book: Book) -> Scalar:
        return state.price - book.micro_price(state.origin)

    def pace(self, state: Followed, time: Time) -> Scalar:
        return state.pace


class RecordedSignal(Signal):
    """A forecast that was made on a real day. The day's prices already hold what it foresaw."""

    track: Track
    strength: float = 0.0

    def init(self, noise: Noise) -> Time:
        return Time(jnp.int32(0), jnp.int32(0))

    def update(self, state: Time, wait: Scalar, book: Book, noise: Noise) -> Time:
        return state.after(wait)

    def value(self, state: Time) -> Scalar:
        return self.track.at(state)
