"""Activity that varies by time of day and from day to day. It scales waits and nothing else."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32

from qrjax.model.influences.protocol import Change, Influence, Start
from qrjax.model.influences.time_of_day import TimeOfDay
from qrjax.model.numerics import Int, Scalar
from qrjax.model.numerics.pytree import lookup, pytree
from qrjax.model.numerics.random import Noise, Stream
from qrjax.model.numerics.time import Time

PERIOD_SECONDS = 1800
_MOST_PERIODS = 1 << 15
"""So many half hours outlast the longest path."""


class DayDraw(NamedTuple):
    """What a path draws of its day as it starts."""

    start: Int
    """The seconds from the open to the start of the path."""
    level: Scalar
    """The factor on the event rate of the whole day."""


@pytree
class Activity(Influence[DayDraw]):
    """The pace of a market without an anchor.

    A path is one day: it draws its level once, starts at a random moment of the session, and wraps
    around at its end. Profile and level both average 1, so paths of any length have the mean rate.
    """

    profile: Float32[Array | np.ndarray, " periods"]
    """The relative event rate in each half hour of the session."""
    day_deviation: Scalar
    """The standard deviation of the log of a day's level."""

    def init(self, start: Start) -> DayDraw:
        noise = Noise(start.key, jnp.int32(0), Stream.ACTIVITY)
        return DayDraw(
            start=jnp.int32(noise.uniform() * (PERIOD_SECONDS * self._session_periods)),
            level=jnp.exp(self.day_deviation * (noise.normal() - self.day_deviation / 2)),
        )

    def pace(self, state: DayDraw, time: Time) -> Scalar:
        period = (state.start + time.seconds) // PERIOD_SECONDS % len(self.profile)
        return state.level * lookup(self.profile, period)

    def padded(self) -> "Activity":
        """The same activity in a shape that sessions of any length share."""
        return _RepeatedActivity(
            profile=np.resize(self.profile, _MOST_PERIODS),
            day_deviation=self.day_deviation,
            periods=np.int32(len(self.profile)),
        )

    @property
    def _session_periods(self) -> Int | np.int32 | int:
        return len(self.profile)


@pytree
class _RepeatedActivity(Activity):
    """An activity whose profile is a session of so many `periods`, over and over."""

    periods: Int | np.int32

    @property
    def _session_periods(self) -> Int | np.int32:
        return self.periods


@pytree
class IntradayPace(Influence[Scalar]):
    """The factor by which the time of day speeds up the events of an anchored market."""

    time_of_day: TimeOfDay

    def init(self, start: Start) -> Scalar:
        return self.time_of_day.at(jnp.int32(0)).events

    def update(self, state: Scalar, change: Change) -> Scalar:
        return state if change.period is None else change.period.events

    def pace(self, state: Scalar, time: Time) -> Scalar:
        return state
