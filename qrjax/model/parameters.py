"""A market as JAX sees it: one pytree of all that a path needs."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float, Float32, Int32, PyTree

from qrjax.model.book import Book, Queues
from qrjax.model.events import DEPTH
from qrjax.model.influences.activity import Activity, IntradayPace
from qrjax.model.influences.fair_price import FairPrice
from qrjax.model.influences.feedback import Feedback, Impact
from qrjax.model.influences.impact_law import OwnImpact
from qrjax.model.influences.protocol import Influence
from qrjax.model.influences.recorded_day import RecordedPrice
from qrjax.model.influences.signal import DRIFT_SECONDS, Signal, SignalBias, SignalDrift
from qrjax.model.influences.time_of_day import Period, TimeOfDay
from qrjax.model.next_event.clocks import Clock
from qrjax.model.next_event.protocol import NextEvent
from qrjax.model.numerics import Int, Scalar
from qrjax.model.numerics.pytree import as_array, lookup, pytree, static
from qrjax.model.numerics.random import AliasTable, Bits, Stream, random_bits
from qrjax.model.projection import Projection

_FEWEST_QUEUE_SIZES = 2048
"""Shorter tables are padded to this, since tables of one shape let markets share compiled code."""


@pytree
class QueueSizes:
    """The distribution of the shares at each level, from which revealed queues are drawn."""

    levels: AliasTable
    """It has a row for each level."""
    shares: Int32[Array, " support"]
    """The shares that each column of each row stands for."""

    @classmethod
    def build(
        cls, shares: Int32[np.ndarray, "levels n"], probabilities: Float[np.ndarray, "levels n"]
    ) -> "QueueSizes":
        support = shares.shape[1]
        missing = max(_FEWEST_QUEUE_SIZES - support, 0)
        levels = AliasTable.build(np.pad(probabilities, [(0, 0), (0, missing)]))
        shares = np.pad(shares, [(0, 0), (0, (1 << levels.bits) - support)])
        return cls(levels, as_array(shares.ravel(), np.int32))

    def draw(self, key: Bits, counter: Int) -> Queues:
        """Draw a queue for each level."""
        near = random_bits(key, counter, Stream.REVEAL_NEAR)
        far = random_bits(key, counter, Stream.REVEAL_FAR)
        queues = []
        for level, word in zip(range(DEPTH), near + far, strict=True):
            column = self.levels.draw(level, word)
            queues.append(lookup(self.shares, (level << self.levels.bits) + column))
        return tuple(queues)


@pytree
class Parameters:
    """Everything that a path needs of a market.

    It is an argument of compiled code, so new values do not recompile and can be batched. A part
    that is `None` costs nothing. Get it from a market:

        params = qrjax.load("msft-2012-anchored").parameters()
    """

    events: NextEvent
    """The model that draws the next event's type and size."""
    clock: Clock
    """The model that draws the wait before it."""
    mean_wait: Float32[Array, " states"]
    """The mean wait in each state, in seconds."""
    queues: QueueSizes
    """The distribution of the queues that come into view."""
    starts: Book
    """The stationary books, along one axis, of which a path starts from one."""
    mes: tuple[Int, ...]
    """The median event size of each level, in shares."""
    mean_trade: Scalar
    """The shares of the market's mean trade. Features weigh own trades against it."""
    impact: Impact | None = None
    """The paper's feedback."""
    scored: Callable[[Callable[[Impact], Scalar]], PyTree] | None = None
    """If given, a path adds up what this pytree returns for each draw. It is passed the draw's
    log-probability, over that without any bias, as a function of a model with `impact`'s rates."""
    signal: Signal | None = None
    """A forecast that strategies see, and that moves the market."""
    activity: Activity | None = None
    """How the event rate of a market without an anchor varies within and between days."""
    fair_price: FairPrice | RecordedPrice | None = None
    """The price that an anchored market follows."""
    law: OwnImpact | None = None
    """How own trades move an anchored market."""
    projection: Projection = static(Projection())
    """How a book and its history give a state."""
    time_of_day: TimeOfDay | None = None
    """How an anchored market varies within and between days."""

    @property
    def influences(self) -> dict[str, Influence]:
        """The influences that are switched on, under the names that a world keeps their states by.

        Their order is that in which their terms are added, and so it decides the rounding.
        """
        influences: dict[str, Influence] = {}
        if self.impact is not None:
            influences["feedback"] = Feedback(self.impact)
        if self.signal is not None:
            influences["signal"] = self._signal_influence(self.signal)
        if isinstance(self.fair_price, FairPrice):
            influences["fair_price"] = self.fair_price
        elif self.fair_price is not None:
            influences["day"] = self.fair_price
        if self.law is not None:
            influences["law"] = self.law
        if self.activity is not None:
            influences["activity"] = self.activity
        if self.time_of_day is not None:
            influences["time_of_day"] = IntradayPace(self.time_of_day)
        return influences

    def during(self, period: Period | None) -> "Parameters":
        """The same market, with the order flow and the sizes that it has in a period of its day."""
        if period is None:
            return self
        mes = tuple(period.sized(size) for size in self.mes)
        return dataclasses.replace(self, events=self.events.during(period), mes=mes)

    def without_agent(self) -> "Parameters":
        """The same market for runs in which nobody trades, which need not work out the law."""
        return dataclasses.replace(self, law=None)

    def padded(self) -> "Parameters":
        """The same market in a shape that others share, so that they share compiled code."""
        if self.activity is None:
            return self
        return dataclasses.replace(self, activity=self.activity.padded())

    def _signal_influence(self, signal: Signal) -> Influence:
        if self.fair_price is None:
            return SignalBias(signal)
        return SignalDrift(signal, speed=self.fair_price.deviation / DRIFT_SECONDS**0.5)
