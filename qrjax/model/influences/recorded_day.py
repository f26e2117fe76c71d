"""What a real day gives a market in place of draws: its fair price and pace, and a forecast."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Float64

from qrjax.model.book import Book
from qrjax.model.influences.protocol import Change, Influence, Start
from qrjax.model.influences.signal import Signal
from qrjax.model.numerics import Int, Scalar
from qrjax.model.numerics.pytree import as_array, lookup, pytree
from qrjax.model.numerics.random import Noise
from qrjax.model.numerics.time import NS_PER_SECOND, Time

CELLS = 1 << 19
"""Every track has this many, so that all days share compiled code. An hour gets 128 a second."""

Values = Float64[np.ndarray, " n"]


@pytree
class Track:
    """A function of time that is constant within each cell of an even grid."""

    values: Float32[Array, " cells"]
    per_second: Int
    """The number of cells in a second, which is a power of two."""

    @staticmethod
    def grid(duration: float) -> Values:
        """The second at which each cell begins, on the finest grid that covers `duration`."""
        halvings = np.floor(np.log2(CELLS / (duration + 1)))
        return np.arange(CELLS) / 2.0 ** np.clip(halvings, 0, 10)

    @classmethod
    def on(cls, grid: Values, values: Values) -> "Track":
        return cls(values=as_array(values), per_second=as_array(1 / grid[1], np.int32))

    def at(self, time: Time) -> Scalar:
        within = jnp.int32(jnp.float32(time.nanoseconds) * 1e-9 * jnp.float32(self.per_second))
        # Rounding may reach the next cell early. The rest is exact, though its terms overflow.
        rest = time.nanoseconds * self.per_second - within * NS_PER_SECOND
        within += jnp.int32(rest >= NS_PER_SECOND) - jnp.int32(rest < 0)
        cell = jnp.minimum(time.seconds, CELLS) * self.per_second + within
        return lookup(self.values, jnp.minimum(cell, CELLS - 1))


def last_known(times: Values, values: Values, at: Values, before: float) -> Values:
    """The last of `values` that was known at each time of `at`, or `before` if none was yet."""
    return np.append(before, values)[np.searchsorted(times, at, side="right")]


class Followed(NamedTuple):
    """The recorded day as the market last saw it."""

    price: Scalar
    """The fair price, in ticks from `origin`."""
    pace: Scalar
    origin: Int
    """The first bid."""


@pytree
class RecordedPrice(Influence[Followed]):
    """The fair price S, read from a track and not drawn. Prices are in ticks from the first bid."""

    prices: Track
    paces: Track
    mids: Track
    """The mean mid of paths on which nobody trades. `prices` run ahead of it."""
    deviation: Scalar
    """The standard deviation over a second of the fair price that would have been drawn."""

    def init(self, start: Start) -> Followed:
        return Followed(
            price=self.prices.values[0], pace=self.paces.values[0], origin=start.book.bid_price
        )

    def update(self, state: Followed, change: Change) -> Followed:
        return state._replace(price=self.prices.at(change.time), pace=self.paces.at(change.time))

    def bias(self, state: Followed, book: Book) -> Scalar:
        return state.price - book.micro_price(state.origin)

    def pace(self, state: Followed, time: Time) -> Scalar:
        return state.pace


class RecordedSignal(Signal):
    """A forecast that was made on a real day. The day's prices already hold what it foresaw."""

    track: Track
    strength: float = 0.0

    def init(self, noise: Noise) -> Time:
        return Time.zero()

    def update(self, state: Time, wait: Scalar, book: Book, noise: Noise) -> Time:
        return state.after(wait)

    def value(self, state: Time) -> Scalar:
        return self.track.at(state)
