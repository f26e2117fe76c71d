"""A market as JAX sees it, and the draws that it defines."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Int32

from qrjax.model.activity import Activity
from qrjax.model.book import Book, Event, Int, Queues
from qrjax.model.clocks import Clock
from qrjax.model.events import ASK, ASK_TRADE, BID_TRADE, DEPTH, MAX_SIZE, N_EVENTS, TRADE
from qrjax.model.fusion import materialise
from qrjax.model.impact import Impact, Scalar, excess_weight, favoured_side, log_tilt
from qrjax.model.projection import Projection
from qrjax.model.pytree import as_array, lookup, pytree, static
from qrjax.model.random import AliasTable, Bits, Stream, random_bits, uniform
from qrjax.model.signal import Signal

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
        sizes = np.pad(sizes, [(0, 0), (0, 0), (0, (1 << _SIZE_BITS) - MAX_SIZE)])
        joint = (types[..., None] * sizes[:, None]).reshape(3 * len(types), -1)
        trades = probabilities[:, [BID_TRADE, ASK_TRADE]].ravel()
        return cls(AliasTable.build(joint), as_array(trades))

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

    events: EventLaw
    clock: Clock
    mean_wait: Float32[Array, " states"]
    queues: QueueLaw
    starts: Book
    mes: tuple[Int, ...]
    impact: Impact | None = None
    scored: Impact | None = None
    """If given, a path keeps its log-probability under this model, which has `impact`'s rates."""
    signal: Signal | None = None
    activity: Activity | None = None
    projection: Projection = static(Projection())

    def event(self, outcome: Int) -> Event:
        """The event, in shares, that an outcome of `EventLaw` stands for."""
        event = Event.of_type(event_type(outcome), (outcome & (1 << _SIZE_BITS) - 1) + 1)
        unit = jnp.where(event.level == 2, self.mes[1], self.mes[0])
        return event._replace(size=event.size * unit)


def event_type(outcome: Int) -> Int:
    return outcome >> _SIZE_BITS
