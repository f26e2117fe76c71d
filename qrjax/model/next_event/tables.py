"""The next event from tables by state: under the paper's bias, or under an anchor's pull."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32

from qrjax.model.book import Book, Event
from qrjax.model.events import ASK, ASK_TRADE, BID_TRADE, MAX_SIZE, N_EVENTS, PUSHES_UP, TRADE
from qrjax.model.influences.feedback import excess_weight, favoured_side, log_tilt
from qrjax.model.influences.time_of_day import Period
from qrjax.model.next_event.clocks import SHORTEST_WAIT
from qrjax.model.next_event.protocol import SIZE_BITS, Happened, NextEvent, event_type
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.pytree import as_array, lookup, pytree
from qrjax.model.numerics.random import AliasTable, Bits, uniform

_ROWS_A_STATE = 3


class _ByState(NextEvent[Int, tuple[()]]):
    """A model that sees the projected state alone, and has no memory.

    An outcome is a type and a size in MES. Each state has three rows of outcomes: its own
    distribution, one that pushes the price down, and one that pushes it up.
    """

    def init(self) -> tuple[()]:
        return ()

    def during(self, period: Period) -> Self:
        return self  # its sizes are in MES, which follow the period

    def see(self, state: Int, book: Book, mes: tuple[Int, ...], recall: tuple[()]) -> Int:
        return state

    def wait(self, seen: Int, bias: Scalar | None, drawn: Scalar, pace: Scalar | None) -> Scalar:
        return jnp.maximum(drawn if pace is None else drawn / pace, SHORTEST_WAIT)

    def event(self, outcome: Int, book: Book, mes: tuple[Int, ...]) -> Event:
        size_in_mes = (outcome & ((1 << SIZE_BITS) - 1)) + 1
        event = Event.of_type(event_type(outcome), size_in_mes)
        return event._replace(size=size_in_mes * jnp.where(event.level == 2, mes[1], mes[0]))

    def continues(self, outcome: Int) -> Flag:
        return jnp.bool_(False)

    def remember(
        self, recall: tuple[()], outcome: Int, happened: Happened, bits: Bits
    ) -> tuple[()]:
        return recall


@pytree
class FromTables(_ByState):
    """The paper's model. A state's other two rows are a bid trade and an ask trade for certain."""

    outcomes: AliasTable
    trade_probability: Float32[Array, " 2*states"]
    """For each state, the unbiased probability of a trade at the bid and of one at the ask."""

    @classmethod
    def build(
        cls,
        probabilities: Float[np.ndarray, "states events"],
        sizes: Float[np.ndarray, "states events sizes"],
    ) -> "FromTables":
        types = np.zeros((len(probabilities), _ROWS_A_STATE, N_EVENTS))
        types[:, 0] = probabilities
        types[:, 1, BID_TRADE] = 1
        types[:, 2, ASK_TRADE] = 1
        trades = probabilities[:, [BID_TRADE, ASK_TRADE]].ravel()
        return cls(_outcome_table(types, sizes), as_array(trades))

    def draw(self, seen: Int, bias: Scalar | None, bits: Bits) -> Int:
        """Draw an outcome under the paper's single-sided bias, without renormalising any table.

        The bias adds weight x to one trade and leaves the rest alone. That is the same as forcing
        the trade with probability x / (1 + x), and otherwise drawing from the unbiased
        distribution.
        """
        row = _ROWS_A_STATE * seen
        if bias is not None:
            excess = excess_weight(bias, self._favoured_probability(seen, bias))
            is_forced = uniform(bits[1]) * (1 + excess) < excess
            row = row + jnp.int32(is_forced) * (1 + jnp.int32(favoured_side(bias) == ASK))
        return self.outcomes.draw(row, bits[0])

    def log_tilt(self, state: Int, bias: Scalar, outcome: Int) -> Scalar:
        """The log of an outcome's probability under `bias` over its probability without."""
        event = Event.of_type(event_type(outcome), jnp.int32(0))
        trade_side = jnp.where(event.kind == TRADE, event.side, 0)
        return log_tilt(bias, self._favoured_probability(state, bias), trade_side)

    def _favoured_probability(self, state: Int, bias: Scalar) -> Scalar:
        return lookup(self.trade_probability, 2 * state + jnp.int32(favoured_side(bias) == ASK))


@pytree
class FromPulledTables(_ByState):
    """The paper's tables on an anchored market, where the bias is the gap to the target price.

    A state's other two rows give each mirrored pair's whole probability to the member that pushes
    the price down, or up. So a state keeps its mix of kinds.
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
    ) -> "FromPulledTables":
        mirrored = probabilities[:, np.arange(N_EVENTS) ^ 1]
        of_pairs = probabilities + mirrored
        up = np.array(PUSHES_UP)
        types = np.stack([probabilities, of_pairs * ~up, of_pairs * up], axis=1)
        return cls(_outcome_table(types, sizes), as_array(pull))

    def draw(self, seen: Int, bias: Scalar | None, bits: Bits) -> Int:
        row = _ROWS_A_STATE * seen
        if bias is not None:
            is_pulled = uniform(bits[1]) < self.pull * jnp.abs(bias)
            row = row + jnp.int32(is_pulled) * (1 + jnp.int32(bias > 0))
        return self.outcomes.draw(row, bits[0])


def _outcome_table(
    types: Float[np.ndarray, "states 3 events"], sizes: Float[np.ndarray, "states events sizes"]
) -> AliasTable:
    """Tabulate type and size together, so that one load draws both."""
    sizes = np.pad(sizes, [(0, 0), (0, 0), (0, (1 << SIZE_BITS) - MAX_SIZE)])
    joint = types[..., None] * sizes[:, None]
    return AliasTable.build(joint.reshape(_ROWS_A_STATE * len(types), -1))
