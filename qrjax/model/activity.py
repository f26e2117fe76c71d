"""Activity that varies by time of day and from day to day. It scales waits and nothing else."""

import jax.numpy as jnp
from jaxtyping import Array, Float32

from qrjax.model.book import Int
from qrjax.model.influence import Influence, Scalar, Start
from qrjax.model.pytree import lookup, pytree
from qrjax.model.random import Noise, Stream
from qrjax.model.time import Time

PERIOD_SECONDS = 1800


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
        moment = jnp.int32(noise.uniform() * (PERIOD_SECONDS * len(self.profile)))
        return moment, jnp.exp(self.day_deviation * (noise.normal() - self.day_deviation / 2))

    def pace(self, state: tuple[Int, Scalar], time: Time) -> Scalar:
        moment, level = state
        return level * lookup(
            self.profile, (moment + time.seconds) // PERIOD_SECONDS % len(self.profile)
        )
