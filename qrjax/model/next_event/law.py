"""Laws of the next event: what the step asks of one, and the two that are tables by state."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32

from qrjax.model.book import Book, Event, Int
from qrjax.model.events import ASK, ASK_TRADE, BID_TRADE, MAX_SIZE, N_EVENTS, PUSHES_UP, TRADE
from qrjax.model.influences.feedback import excess_weight, favoured_side, log_tilt
from qrjax.model.influences.protocol import Scalar
from qrjax.model.influences.time_of_day import Period
from qrjax.model.next_event.clocks import SHORTEST_WAIT
from qrjax.model.numerics.pytree import as_array, lookup, pytree
from qrjax.model.numerics.random import AliasTable, Bits, uniform

SIZE_BITS = 6


class Law:
    """A law draws an event's type and size as one number, its *outcome*.

    By default it sees the projected state and has no memory, and an outcome is a type and a size in
    MES.
    """

    def init(self) -> Any:
        return ()

    def during(self, period: Period) -> "Law":
        """The law at a time of day. Sizes that are counted in MES follow those of the period."""
        return self

    def see(self, state: Int, book: Book, mes: tuple[Int, ...], recall: Any) -> Any:
        """What `draw` and `wait` need of the market. `recall` is the law's own memory."""
        return state

    def draw(self, seen: Any, lean: Scalar | None, bits: Bits) -> Int:
        raise NotImplementedError

    def event(self, outcome: Int, book: Book, mes: tuple[Int, ...]) -> Event:
        """The event, in shares, that an outcome stands for when it meets `book`."""
        event = Event.of_type(event_type(outcome), (outcome & (1 << SIZE_BITS) - 1) + 1)
        return event._replace(size=event.size * jnp.where(event.level == 2, mes[1], mes[0]))

    def continues(self, outcome: Int) -> Int:
        """Whether it is a further part of the trade before it, and so no event of its own."""
        return jnp.bool_(False)

    def remember(
        self, recall: Any, outcome: Int, book: Book, event: Event, after: Book, wait: Scalar
    ) -> Any:
        """The memory once `event` has turned `book` into `after`, `wait` seconds after the last."""
        return recall

    def wait(self, seen: Any, lean: Scalar | None, drawn: Scalar, pace: Scalar | None) -> Scalar:
        """The seconds until the event, from those that the clock has drawn."""
        return jnp.maximum(drawn if pace is None else drawn / pace, SHORTEST_WAIT)


def event_type(outcome: Int) -> Int:
    return outcome >> SIZE_BITS & 15


@pytree
class EventLaw(Law):
    """The paper's: the joint law of an event's type and size in each state.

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

    def draw(self, seen: Int, lean: Scalar | None, bits: Bits) -> Int:
        """Draw an outcome under the paper's single-sided bias, without renormalising any table.

        The bias adds weight x to one trade and leaves the rest alone. That is the same as forcing
        the trade with probability x / (1 + x), and otherwise drawing from the unbiased law.
        """
        row = 3 * seen
        if (bias := lean) is not None:
            excess = excess_weight(bias, self.favoured(seen, bias))
            forced = uniform(bits[1]) * (1 + excess) < excess
            row = row + jnp.int32(forced) * (1 + jnp.int32(favoured_side(bias) == ASK))
        return self.outcomes.draw(row, bits[0])

    def log_tilt(self, state: Int, bias: Scalar, outcome: Int) -> Scalar:
        """The log of an outcome's probability under `bias` over its probability without."""
        event = Event.of_type(event_type(outcome), jnp.int32(0))
        trade_side = jnp.where(event.kind == TRADE, event.side, 0)
        return log_tilt(bias, self.favoured(state, bias), trade_side)


@pytree
class PulledLaw(Law):
    """Tables by state on an anchored market, where the lean is the gap to the target price.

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

    def draw(self, seen: Int, lean: Scalar | None, bits: Bits) -> Int:
        row = 3 * seen
        if (gap := lean) is not None:
            pulled = uniform(bits[1]) < self.pull * jnp.abs(gap)
            row = row + jnp.int32(pulled) * (1 + jnp.int32(gap > 0))
        return self.outcomes.draw(row, bits[0])


def _outcome_table(
    types: Float[np.ndarray, "states 3 events"], sizes: Float[np.ndarray, "states events sizes"]
) -> AliasTable:
    sizes = np.pad(sizes, [(0, 0), (0, 0), (0, (1 << SIZE_BITS) - MAX_SIZE)])
    return AliasTable.build((types[..., None] * sizes[:, None]).reshape(3 * len(types), -1))
