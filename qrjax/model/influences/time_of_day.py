"""The time of day on an anchored market, and how one day differs from the next.

The session is cut into equal *periods*. In each, the market behaves as a steady one with that
period's volume, volatility and depth. A path that outlasts the session goes on from the open.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Float32

from qrjax.model.events import MAX_SHARES
from qrjax.model.numerics import Int, Scalar
from qrjax.model.numerics.pytree import as_array, lookup, pytree
from qrjax.model.numerics.random import Bits, Noise, Stream

MOST_PERIODS = 1440
"""Every table has this length, so that all sessions share compiled code."""


class Period(NamedTuple):
    """How a period differs from the day's mean. As a table, each field has an axis of periods."""

    volume: Float32[Array, "*periods"]
    """The factor on the shares that trade."""
    volatility: Float32[Array, "*periods"]
    """The factor on the fair price's deviation."""
    size: Float32[Array, "*periods"]
    """The factor on every order and queue."""
    events: Float32[Array, "*periods"]
    """The factor on the number of events for each tick² of the fair price's variance."""
    trades: Float32[Array, "*periods"]
    """The log of the factor on the odds of a trade."""
    carry: Float32[Array, "*periods"]
    """The log of the factor on the impact law's states, from the first open until now."""

    def sized(self, shares: Int, rounding: Scalar | float = 0.5) -> Int:
        """Scale the `shares` of an average moment to this period. Only 0 gives 0.

        The `rounding` is added before the fraction is cut off. A uniform one keeps the mean.
        """
        scaled = jnp.minimum(self.size * jnp.float32(shares) + rounding, MAX_SHARES)
        return jnp.maximum(jnp.int32(scaled), jnp.minimum(shares, 1))


@pytree
class TimeOfDay:
    """A session as the step reads it. Get it from `market.time_of_day`."""

    table: Period
    periods: Scalar
    """The number of periods in a session."""
    per_second: Scalar
    """The periods that pass in a second."""
    start: Scalar
    """The seconds from the open to the start of a path."""
    daily_carry: Scalar
    """What a whole session adds to `Period.carry`."""
    day_deviation: Scalar
    """The standard deviation of the log of a day's pace."""

    @classmethod
    def build(
        cls, table: Period, seconds: float, start: float, day_deviation: float
    ) -> "TimeOfDay":
        """Tabulate a session of so many `seconds`. Here `table.carry` is each period's own step."""
        periods = len(table.carry)
        carry = np.cumsum(table.carry)
        columns = table._asdict() | {"carry": carry}
        repeated = {name: np.resize(column, MOST_PERIODS) for name, column in columns.items()}
        return cls(
            table=Period(**{name: as_array(column) for name, column in repeated.items()}),
            periods=as_array(periods),
            per_second=as_array(periods / seconds),
            start=as_array(start),
            daily_carry=as_array(carry[-1]),
            day_deviation=as_array(day_deviation),
        )

    def at(self, seconds: ArrayLike) -> Period:
        """The period that a path is in, so many whole `seconds` after its start."""
        passed = self.periods_passed(seconds)
        days = jnp.floor((passed + 0.5) * (1 / self.periods))
        index = jnp.int32(jnp.clip(passed - days * self.periods, 0, MOST_PERIODS - 1))
        period = Period._make(lookup(column, index) for column in self.table)
        return period._replace(carry=period.carry + days * self.daily_carry)

    def periods_passed(self, seconds: ArrayLike) -> Scalar:
        """Count the whole periods from the first open until so many `seconds` after the start."""
        # The halves keep a rounded product from falling just short of a whole number.
        return jnp.floor((jnp.float32(seconds) + self.start + 0.5) * self.per_second)

    def day_pace(self, key: Bits) -> Scalar:
        """Draw the pace of a path's day. It scales volume and variance alike, and its mean is 1."""
        normal = Noise(key, jnp.int32(0), Stream.ACTIVITY).normal(1)
        return jnp.exp(self.day_deviation * (normal - self.day_deviation / 2))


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
    log_volume = np.log(volume)
    log_scale = np.log(volume * volatility)
    keeping_the_shares = np.roll(log_volume, 1) - log_volume
    fall_of_scale = np.roll(log_scale, 1) - log_scale
    bound = np.minimum(fall_of_scale / 2, fall_of_scale / (1 + exponent))
    return np.minimum(keeping_the_shares, bound)
