"""A market as JAX sees it, and the draws that it defines."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Int32

from qrjax.model.activity import Activity
from qrjax.model.book import Book, Event, Int, Queues
from qrjax.model.clocks import Clock
from qrjax.model.events import (
    ASK,
    ASK_TRADE,
    BID_TRADE,
    DEPTH,
    MAX_SIZE,
    N_EVENTS,
    PUSHES_UP,
    TRADE,
)
from qrjax.model.fair_price import FairPrice
from qrjax.model.fusion import materialise
from qrjax.model.impact import Feedback, Impact, excess_weight, favoured_side, log_tilt
from qrjax.model.influence import Influence, Scalar
from qrjax.model.law import OwnImpact
from qrjax.model.projection import Projection
from qrjax.model.pytree import as_array, lookup, pytree, static
from qrjax.model.random import AliasTable, Bits, Stream, random_bits, uniform
from qrjax.model.signal import DRIFT_SECONDS, Signal, SignalBias, SignalDrift

_SIZE_BITS = 6


@pytree
class EventLaw:
    """The joint law of an event's type and size in each state, drawn as one *outcome*.

    A state has three rows: its own law, a bid trade for certain, and an ask trade for certain.
    """

    outcomes: AliasTable
    trade_probability: Float32[Array, " 2*states"]

    @classmethod
    def build(
        cls,
        probabilities: Float[np.ndarray, "states events"],
        sizes: Float[np.ndarray, "states events sizes"],
    ) -> "EventLaw":
        types = np.zeros((len(probabilities), 3, N_EVENTS))
        types[:, 0], types[:, 1, BID_TRADE], types[:, 2, ASK_TRADE] = probabilities, 1, 1
        trades = probabilities[:, [BID_TRADE, ASK_TRADE]].ravel()
        return cls(_outcome_table(types, sizes), as_array(trades))

    def favoured(self, state: Int, bias: Scalar) -> Scalar:
        """The unbiased probability of the trade that `bias` favours."""
        return lookup(self.trade_probability, 2 * state + jnp.int32(favoured_side(bias) == ASK))

    def draw(self, state: Int, bias: Scalar | None, bits: Bits) -> Int:
        """Draw an outcome under the paper's single-sided bias, without renormalising any table.

        The bias adds weight x to one trade and leaves the rest alone. That is the same as forcing
        the trade with probability x / (1 + x), and otherwise drawing from the unbiased law.
        """
        row = 3 * state
        if bias is not None:
            excess = excess_weight(bias, materialise(self.favoured(state, bias)))
            forced = uniform(bits[1]) * (1 + excess) < excess
            row = materialise(row + jnp.int32(forced) * (1 + jnp.int32(favoured_side(bias) == ASK)))
        return self.outcomes.draw(row, bits[0])

    def log_tilt(self, state: Int, bias: Scalar, outcome: Int) -> Scalar:
        """The log of an outcome's probability under `bias` over its probability without."""
        event = Event.of_type(event_type(outcome), jnp.int32(0))
        trade_side = jnp.where(event.kind == TRADE, event.side, 0)
        return log_tilt(bias, self.favoured(state, bias), trade_side)


@pytree
class PulledLaw:
    """The law of outcomes on an anchored market, whose order flow leans toward a target price.

    A state has three rows: its own law, and two that give each mirrored pair's whole probability to
    the member that pushes the price down, or up. So a state keeps its mix of kinds.
    """

    outcomes: AliasTable
    pull: Scalar
    """k: the chance, for each tick of the gap, that an event is drawn so as to close it."""

    @classmethod
    def build(
        cls,
        probabilities: Float[np.ndarray, "states events"],
        sizes: Float[np.ndarray, "states events sizes"],
        pull: float,
    ) -> "PulledLaw":
        pairs, up = probabilities + probabilities[:, np.arange(N_EVENTS) ^ 1], np.array(PUSHES_UP)
        types = np.stack([probabilities, pairs * ~up, pairs * up], axis=1)
        return cls(_outcome_table(types, sizes), as_array(pull))

    def draw(self, state: Int, gap: Scalar | None, bits: Bits) -> Int:
        row = 3 * state
        if gap is not None:
            pulled = uniform(bits[1]) < self.pull * jnp.abs(gap)
            row = materialise(row + jnp.int32(pulled) * (1 + jnp.int32(gap > 0)))
        return self.outcomes.draw(row, bits[0])


def _outcome_table(
    types: Float[np.ndarray, "states 3 events"], sizes: Float[np.ndarray, "states events sizes"]
) -> AliasTable:
    sizes = np.pad(sizes, [(0, 0), (0, 0), (0, (1 << _SIZE_BITS) - MAX_SIZE)])
    return AliasTable.build((types[..., None] * sizes[:, None]).reshape(3 * len(types), -1))


@pytree
class QueueLaw:
    """The stationary law of the shares at each level, from which revealed queues are drawn."""

    levels: AliasTable
    shares: Int32[Array, " support"]

    @classmethod
    def build(
        cls, shares: Int32[np.ndarray, "levels n"], probabilities: Float[np.ndarray, "levels n"]
    ) -> "QueueLaw":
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

    events: EventLaw | PulledLaw
    clock: Clock
    mean_wait: Float32[Array, " states"]
    queues: QueueLaw
    starts: Book
    mes: tuple[Int, ...]
    mean_trade: Scalar
    """In shares. Features weigh own trades against it."""
    impact: Impact | None = None
    scored: Impact | None = None
    """If given, a path keeps its log-probability under this model, which has `impact`'s rates."""
    signal: Signal | None = None
    activity: Activity | None = None
    fair_price: FairPrice | None = None
    law: OwnImpact | None = None
    projection: Projection = static(Projection())

    @property
    def influences(self) -> dict[str, Influence]:
        """Those that are switched on, under the names that a world keeps their states by."""
        parts = {
            "feedback": Feedback(self.impact) if self.impact else None,
            "signal": self._signal_influence(self.signal) if self.signal else None,
            "fair_price": self.fair_price,
            "law": self.law,
            "activity": self.activity,
        }
        return {name: part for name, part in parts.items() if part is not None}

    def without_agent(self) -> "Parameters":
        """The same market for runs in which nobody trades, which need not work out the law."""
        return dataclasses.replace(self, law=None)

    def _signal_influence(self, signal: Signal) -> Influence:
        if (fair := self.fair_price) is None:
            return SignalBias(signal)
        return SignalDrift(signal, fair.step / jnp.sqrt(fair.interval * DRIFT_SECONDS))

    def event(self, outcome: Int) -> Event:
        """The event, in shares, that an outcome of `EventLaw` stands for."""
        event = Event.of_type(event_type(outcome), (outcome & (1 << _SIZE_BITS) - 1) + 1)
        unit = jnp.where(event.level == 2, self.mes[1], self.mes[0])
        return event._replace(size=event.size * unit)


def event_type(outcome: Int) -> Int:
    return outcome >> _SIZE_BITS
