"""Activity that varies by time of day and from day to day. It scales waits and nothing else."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32

from qrjax.model.book import Int
from qrjax.model.influences.protocol import Influence, Scalar, Start
from qrjax.model.numerics.pytree import lookup, pytree
from qrjax.model.numerics.random import Noise, Stream
from qrjax.model.numerics.time import Time

PERIOD_SECONDS = 1800
_MOST_PERIODS = 1 << 15
"""They outlast the longest path."""


@pytree
class Activity(Influence):
    """The event rate in each half hour of the session, and the deviation of a day's log rate.

    Both average to 1. A path is one day: it draws its level once, starts at a random moment of the
    session, and wraps around at its end. So paths of any length have the market's mean rate.
    """

    profile: Float32[Array, " periods"]
    day_deviation: Scalar

    def init(self, start: Start) -> tuple[Int, Scalar]:
        noise = Noise(start.key, jnp.int32(0), Stream.ACTIVITY)
        moment = jnp.int32(noise.uniform() * (PERIOD_SECONDS * self._periods))
        return moment, jnp.exp(self.day_deviation * (noise.normal() - self.day_deviation / 2))

    def pace(self, state: tuple[Int, Scalar], time: Time) -> Scalar:
        moment, level = state
        return level * lookup(
            self.profile, (moment + time.seconds) // PERIOD_SECONDS % len(self.profile)
        )

    def padded(self) -> "Activity":
        """The same in a shape that sessions of any length share."""
        days = np.resize(self.profile, _MOST_PERIODS)
        return _Repeated(days, self.day_deviation, np.int32(len(self.profile)))  # type: ignore[arg-type]

    @property
    def _periods(self) -> Int | int:
        return len(self.profile)


@pytree
class _Repeated(Activity):
    """Its profile is a session of so many `periods`, over and over."""

    periods: Int

    @property
    def _periods(self) -> Int:
        return self.periods
