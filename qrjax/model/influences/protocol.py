"""Influences: what bears on the next event, apart from the state of the book.

Feedback, a signal, the fair price, the impact law and activity all follow this one protocol. The
step adds up their biases, multiplies their paces, and knows nothing else about them.
"""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import PyTree

from qrjax.model.book import Book
from qrjax.model.influences.time_of_day import Period, TimeOfDay
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.random import Bits
from qrjax.model.numerics.time import Time

State = TypeVar("State")


class Start(NamedTuple):
    """How a path begins."""

    key: Bits
    number: Int
    """Which of the market's stationary books it starts from."""
    book: Book
    time_of_day: TimeOfDay | None


class OwnTrade(NamedTuple):
    """The signed shares that the agent traded, and the weight that they have as impact."""

    shares: Int
    weight: Scalar

    @classmethod
    def none(cls) -> "OwnTrade":
        return cls(jnp.int32(0), jnp.float32(0))


class Change(NamedTuple):
    """One change to the book. On a path that idles, no time has elapsed and nothing traded."""

    key: Bits
    time: Time
    elapsed: Scalar
    """The seconds since the change before."""
    book: Book
    """The book after the change."""
    root: Scalar
    """ε √V of what traded, whoever traded it."""
    own: OwnTrade
    is_event: Flag
    """Whether the change is an event of the market, and not an order of the agent."""
    events: Int
    """The number of the market's events so far."""
    wait: Scalar
    """The seconds since the market's event before."""
    period: Period | None
    """The period of the day at `time`, on a market with a time of day."""
    ahead: PyTree = None
    """What the influence that is told of the change has drawn with `Influence.ahead`."""


class Influence(Generic[State]):
    """A pytree of parameters that keeps a `State` on each path. Each overrides what it needs."""

    def init(self, start: Start) -> State:
        """Return the state at the start of a path."""
        raise NotImplementedError

    def update(self, state: State, change: Change) -> State:
        """Return the state after a change to the book."""
        return state

    def bias(self, state: State, book: Book) -> Scalar | None:
        """Return its term of the paper's bias b, or on an anchored market of the gap in ticks."""
        return None

    def pace(self, state: State, time: Time) -> Scalar | None:
        """Return its factor of the event rate."""
        return None

    def ahead(self, state: State, key: Bits, time_of_day: TimeOfDay | None) -> PyTree:
        """Draw what is costly and `update` seldom needs. It is drawn again only as it runs out."""
        return None

    def reaches(self, state: State, ahead: PyTree, time: Time) -> Flag:
        """Whether what was drawn `ahead` is enough for an event at `time`."""
        raise NotImplementedError("An influence that draws ahead must say how far that reaches.")
