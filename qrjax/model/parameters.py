"""A market as JAX sees it, and the draws that it defines."""

import dataclasses

import numpy as np
from jaxtyping import Array, Float, Float32, Int32

from qrjax.model.book import Book, Int, Queues
from qrjax.model.events import DEPTH
from qrjax.model.influences.activity import Activity
from qrjax.model.influences.fair_price import FairPrice
from qrjax.model.influences.feedback import Feedback, Impact
from qrjax.model.influences.impact_law import OwnImpact
from qrjax.model.influences.protocol import Influence, Scalar
from qrjax.model.influences.recorded_day import RecordedPrice
from qrjax.model.influences.signal import DRIFT_SECONDS, Signal, SignalBias, SignalDrift
from qrjax.model.influences.time_of_day import TimeOfDay
from qrjax.model.next_event.clocks import Clock
from qrjax.model.next_event.protocol import NextEvent
from qrjax.model.numerics.pytree import as_array, lookup, pytree, static
from qrjax.model.numerics.random import AliasTable, Bits, Stream, random_bits
from qrjax.model.numerics.time import Time
from qrjax.model.projection import Projection


@pytree
class QueueSizes:
    """The distribution of the shares at each level, from which revealed queues are drawn."""

    levels: AliasTable
    shares: Int32[Array, " support"]

    @classmethod
    def build(
        cls, shares: Int32[np.ndarray, "levels n"], probabilities: Float[np.ndarray, "levels n"]
    ) -> "QueueSizes":
        # Tables of one shape let markets share compiled code.
        levels = AliasTable.build(
            np.pad(probabilities, [(0, 0), (0, max(2048 - shares.shape[1], 0))])
        )
        shares = np.pad(shares, [(0, 0), (0, (1 << levels.bits) - shares.shape[1])])
        return cls(levels, as_array(shares.ravel(), np.int32))

    def draw(self, key: Bits, counter: Int) -> Queues:
        streams = (Stream.REVEAL_NEAR, Stream.REVEAL_FAR)
        words = [word for stream in streams for word in random_bits(key, counter, stream)]
        return tuple(
            lookup(self.shares, (i << self.levels.bits) + self.levels.draw(i, words[i]))
            for i in range(DEPTH)
        )


@pytree
class Parameters:
    """Everything that a path needs of a market. Get it from `Market.parameters`.

    It is an argument of compiled code, so new values do not recompile and can be batched. A part
    that is `None` costs nothing.
    """

    events: NextEvent
    clock: Clock
    mean_wait: Float32[Array, " states"]
    queues: QueueSizes
    starts: Book
    mes: tuple[Int, ...]
    mean_trade: Scalar
    """In shares. Features weigh own trades against it."""
    impact: Impact | None = None
    scored: Impact | None = None
    """If given, a path keeps its log-probability under this model, which has `impact`'s rates."""
    signal: Signal | None = None
    activity: Activity | None = None
    fair_price: FairPrice | RecordedPrice | None = None
    law: OwnImpact | None = None
    projection: Projection = static(Projection())
    time_of_day: TimeOfDay | None = None

    @property
    def influences(self) -> dict[str, Influence]:
        """Those that are switched on, under the names that a world keeps their states by."""
        parts = {
            "feedback": Feedback(self.impact) if self.impact else None,
            "signal": self._signal_influence(self.signal) if self.signal else None,
            "fair_price" if isinstance(self.fair_price, FairPrice) else "day": self.fair_price,
            "law": self.law,
            "activity": self.activity,
            "time_of_day": self.time_of_day,
        }
        return {name: part for name, part in parts.items() if part is not None}

    def at(self, time: Time) -> "Parameters":
        """With the order flow and the sizes of that time of day."""
        if self.time_of_day is None:
            return self
        period = self.time_of_day.at(time.seconds)
        mes = tuple(map(period.sized, self.mes))
        return dataclasses.replace(self, events=self.events.during(period), mes=mes)

    def sized(self, queues: Queues, time: Time) -> Queues:
        """Queues of an average moment, as deep as they are at that time of day."""
        if self.time_of_day is None:
            return queues
        return tuple(map(self.time_of_day.at(time.seconds).sized, queues))

    def without_agent(self) -> "Parameters":
        """The same market for runs in which nobody trades, which need not work out the law."""
        return dataclasses.replace(self, law=None)

    def padded(self) -> "Parameters":
        """The same in a shape that other markets share, so that they share compiled code."""
        return dataclasses.replace(self, activity=self.activity and self.activity.padded())

    def _signal_influence(self, signal: Signal) -> Influence:
        if (fair := self.fair_price) is None:
            return SignalBias(signal)
        return SignalDrift(signal, fair.deviation / DRIFT_SECONDS**0.5)
