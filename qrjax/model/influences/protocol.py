"""Influences: what bears on the next event, apart from the state of the book.

Feedback, a signal, the fair price, the impact law and activity all follow this one protocol. The
step adds up their biases, multiplies their paces, and knows nothing else about them.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float32

from qrjax.model.book import Book, Int
from qrjax.model.numerics.random import Bits
from qrjax.model.numerics.time import Time

if TYPE_CHECKING:
    from qrjax.model.influences.time_of_day import TimeOfDay

Scalar = Float32[Array, ""]


class Start(NamedTuple):
    """How a path begins: with the market's stationary book of this `number`."""

    key: Bits
    number: Int
    book: Book
    time_of_day: "TimeOfDay | None" = None


class OwnTrade(NamedTuple):
    """The signed shares that the agent traded, and the weight that they have as impact."""

    shares: Int
    weight: Scalar

    @classmethod
    def none(cls) -> "OwnTrade":
        return cls(jnp.int32(0), jnp.float32(0))


class Occurrence(NamedTuple):
    """A market event, if it `fired`: its number on the path, and the seconds since the last."""

    fired: Bool[Array, ""]
    number: Int
    wait: Scalar


class Change(NamedTuple):
    """One change to the book. On a path that idles, no time has elapsed and nothing traded."""

    key: Bits
    time: Time
    elapsed: Scalar
    """Seconds since the change before."""
    book: Book
    """After the change."""
    root: Scalar
    """ε √V of what traded, whoever traded it."""
    own: OwnTrade
    event: Occurrence
    time_of_day: "TimeOfDay | None" = None
    ahead: Any = None
    """What the influence that is told of it has drawn `ahead`."""


class Influence:
    """A pytree of parameters with a state of its own. Each overrides what it needs."""

    def init(self, start: Start) -> Any:
        return ()

    def update(self, state: Any, change: Change) -> Any:
        return state

    def ahead(self, state: Any, key: Bits, time_of_day: "TimeOfDay | None") -> Any:
        """What `update` seldom needs, and is costly. It is drawn only when it runs out."""
        return None

    def reaches(self, state: Any, ahead: Any, time: Time) -> Bool[Array, ""]:
        """Whether that is enough for an event at `time`. If not, it is drawn again first."""
        raise NotImplementedError("An influence that draws ahead must say how far that reaches.")

    def bias(self, state: Any, book: Book) -> Scalar | None:
        """Its term of the paper's bias b, or on an anchored market of the gap, in ticks."""
        return None

    def pace(self, state: Any, time: Time) -> Scalar | None:
        """Its factor of the event rate."""
        return None
