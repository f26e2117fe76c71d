"""The next event from tables by state: under the paper's bias, or under an anchor's pull."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32

from qrjax.model.book import Event, Int
from qrjax.model.events import ASK, ASK_TRADE, BID_TRADE, MAX_SIZE, N_EVENTS, PUSHES_UP, TRADE
from qrjax.model.influences.feedback import excess_weight, favoured_side, log_tilt
from qrjax.model.influences.protocol import Scalar
from qrjax.model.next_event.protocol import SIZE_BITS, NextEvent, event_type
from qrjax.model.numerics.pytree import as_array, lookup, pytree
from qrjax.model.numerics.random import AliasTable, Bits, uniform


@pytree
class FromTables(NextEvent):
    """The paper's: the joint distribution of an event's type and size in each state.

    A state has three rows: its own distribution, a bid trade for certain, and an ask trade for
    certain.
    """

    outcomes: AliasTable
    trade_probability: Float32[Array, " 2*states"]

    @classmethod
    def build(
        cls,
        probabilities: Float[np.ndarray, "states events"],
        sizes: Float[np.ndarray, "states events sizes"],
    ) -> "FromTables":
        types = np.zeros((len(probabilities), 3, N_EVENTS))
        types[:, 0], types[:, 1, BID_TRADE], types[:, 2, ASK_TRADE] = probabilities, 1, 1
        trades = probabilities[:, [BID_TRADE, ASK_TRADE]].ravel()
        return cls(_outcome_table(types, sizes), as_array(trades))

    def favoured(self, state: Int, bias: Scalar) -> Scalar:
        """The unbiased probability of the trade that `bias` favours."""
        return lookup(self.trade_probability, 2 * state + jnp.int32(favoured_side(bias) == ASK))

    def draw(self, seen: Int, bias: Scalar | None, bits: Bits) -> Int:
        """Draw an outcome under the paper's single-sided bias, without renormalising any table.

        The bias adds weight x to one trade and leaves the rest alone. That is the same as forcing
        the trade with probability x / (1 + x), and otherwise drawing from the unbiased
        distribution.
        """
        row = 3 * seen
        if bias is not None:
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
class FromPulledTables(NextEvent):
    """Tables by state on an anchored market, where the bias is the gap to the target price.

    A state has three rows: its own distribution, and two that give each mirrored pair's whole
    probability to the member that pushes the price down, or up. So a state keeps its mix of kinds.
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
        pairs, up = probabilities + probabilities[:, np.arange(N_EVENTS) ^ 1], np.array(PUSHES_UP)
        types = np.stack([probabilities, pairs * ~up, pairs * up], axis=1)
        return cls(_outcome_table(types, sizes), as_array(pull))

    def draw(self, seen: Int, bias: Scalar | None, bits: Bits) -> Int:
        row = 3 * seen
        if bias is not None:
            pulled = uniform(bits[1]) < self.pull * jnp.abs(bias)
            row = row + jnp.int32(pulled) * (1 + jnp.int32(bias > 0))
        return self.outcomes.draw(row, bits[0])


def _outcome_table(
    types: Float[np.ndarray, "states 3 events"], sizes: Float[np.ndarray, "states events sizes"]
) -> AliasTable:
    sizes = np.pad(sizes, [(0, 0), (0, 0), (0, (1 << SIZE_BITS) - MAX_SIZE)])
    return AliasTable.build((types[..., None] * sizes[:, None]).reshape(3 * len(types), -1))
