"""A strategy that follows a list of moves, so that all round trips share one compilation."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.model.events import MAX_SHARES
from qrjax.model.numerics import Int
from qrjax.model.numerics.pytree import lookup
from qrjax.trading.strategy import Action, Quote, Strategy, View

MOST_MOVES = 8192
UNDER_THE_ASK = -(10**6)
"""As a `depth`: as far in front of the best bid as the spread allows."""


class Move(NamedTuple):
    """What to do now, and how many seconds to `wait` then."""

    wait: Any
    take: Any = 0
    """Signed shares."""
    unwind: Any = 0.0
    """The share of the position to trade away by market order."""
    bid: Any = 0
    """Shares to rest, `depth` ticks behind the best bid. Any other bid is pulled."""
    depth: Any = 0
    offer: Any = 0
    """1 to rest the whole position at the best ask."""


class Script(Strategy):
    moves: Move

    slots: ClassVar[int] = 2
    wakes_on_events: ClassVar[bool] = False

    @classmethod
    def of(cls, moves: list[Move]) -> "Script":
        rows = np.array([*moves, *[Move(np.inf)] * (MOST_MOVES - len(moves))], float)
        rows[:, 1:] = np.clip(rows[:, 1:], -MAX_SHARES, MAX_SHARES)
        return cls(moves=Move(*rows.T.astype(np.float32)))

    def init(self) -> int:
        return 0

    def update(self, state: Int, view: View) -> tuple[Int, Action]:
        move, book = jax.tree.map(lambda column: lookup(column, state), self.moves), view.book
        price = jnp.minimum(book.bid_price - jnp.int32(move.depth), book.ask_price - 1)
        offered = jnp.int32(move.offer) * jnp.maximum(view.position, 0)
        part = jnp.int32(move.unwind * jnp.float32(view.position))
        return state + 1, Action(
            take=jnp.int32(jnp.rint(move.take)) - jnp.where(move.unwind < 1, part, view.position),
            quotes=(Quote(price, move.bid), Quote(book.ask_price, -offered)),
            wake_in=move.wait,
        )
