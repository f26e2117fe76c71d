"""The time of day on an anchored market, and how one day differs from the next.

The session is cut into equal *periods*. In each, the market behaves as a steady one with that
period's volume, volatility and depth. A path that outlasts the session goes on from the open.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Float32

from qrjax.model.book import Int
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.protocol import Influence, Scalar
from qrjax.model.numerics.pytree import as_array, lookup, pytree
from qrjax.model.numerics.random import Bits, Noise, Stream
from qrjax.model.numerics.time import Time

MOST_PERIODS = 1440
"""Every table has this length, so that all sessions share compiled code."""


class Period(NamedTuple):
    """Factors on the day's means, or logs of factors. As tables they have an axis of periods."""

    volume: Float32[Array, "*periods"]
    volatility: Float32[Array, "*periods"]
    size: Float32[Array, "*periods"]
    """Of every order and queue."""
    events: Float32[Array, "*periods"]
    """For each tick² of the fair price's variance."""
    trades: Float32[Array, "*periods"]
    """The log of the factor on their odds."""
    carry: Float32[Array, "*periods"]
    """The log of the factor on the impact law's states, from the first open until now."""

    def sized(self, shares: Int) -> Int:
        """So many shares at an average moment, in this period. Only 0 gives 0."""
        scaled = jnp.minimum(self.size * jnp.float32(shares) + 0.5, MAX_SHARES)
        return jnp.maximum(jnp.int32(scaled), jnp.minimum(shares, 1))


@pytree
class TimeOfDay(Influence):
    table: Period
    periods: Scalar
    per_second: Scalar
    """The periods that pass in a second."""
    start: Scalar
    """Seconds from the open to the start of a path."""
    daily_carry: Scalar
    day_deviation: Scalar
    """Of the log of a day's pace."""

    @classmethod
    def build(
        cls, table: Period, seconds: float, start: float, day_deviation: float
    ) -> "TimeOfDay":
        """For a session of so many `seconds`. Here `table.carry` is each period's own step."""
        periods, carry = len(table.carry), np.cumsum(table.carry)
        columns = (np.resize(x, MOST_PERIODS) for x in table._replace(carry=carry))  # type: ignore[arg-type]
        figures = periods, periods / seconds, start, carry[-1], day_deviation
        return cls(Period(*map(as_array, columns)), *map(as_array, figures))

    def at(self, seconds: ArrayLike) -> Period:
        """The period that holds so many whole `seconds` after a path's start."""
        passed = jnp.floor((jnp.float32(seconds) + self.start + 0.5) * self.per_second)
        days = jnp.floor((passed + 0.5) * (1 / self.periods))
        index = jnp.int32(jnp.clip(passed - days * self.periods, 0, MOST_PERIODS - 1))
        period = Period(*(lookup(column, index) for column in self.table))
        return period._replace(carry=period.carry + days * self.daily_carry)

    def day_pace(self, key: Bits) -> Scalar:
        """Of a path's day. It scales volume and variance alike, and its mean is 1."""
        normal = Noise(key, jnp.int32(0), Stream.ACTIVITY).normal(1)
        return jnp.exp(self.day_deviation * (normal - self.day_deviation / 2))

    def pace(self, state: tuple[()], time: Time) -> Scalar:
        return self.at(time.seconds).events


def carries(
    volume: Float[np.ndarray, " periods"],
    volatility: Float[np.ndarray, " periods"],
    exponent: float,
) -> Float[np.ndarray, " periods"]:
    """The log of the factor on the law's states x = J / (L v), as each period begins.

    With volume v and volatility s, the impact is s Σ a_i g(x_i). What a trader has paid and could
    get back is then s v L Σ a_i G(x_i), where G′ = g. If that never rises by itself, no round trip
    pays. G grows as a power between 1 + exponent and 2, which bounds the factor. Where the bound
    allows it, the shares J stay as they are.
    """
    log_volume, log_scale = np.log(volume), np.log(volume * volatility)
    kept, room = np.roll(log_volume, 1) - log_volume, np.roll(log_scale, 1) - log_scale
    return np.minimum(kept, np.minimum(room / 2, room / (1 + exponent)))
