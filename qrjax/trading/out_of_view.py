"""What an own quote has pushed out of view, so that pulling it summons no liquidity.

A book shows four prices a side, and draws afresh any queue that comes into view. A quote ahead of
the best would so turn an emptied stretch of prices into full queues. Instead, what it pushes out is
kept, and comes back as it was. Others refill the empty stretch, one tick at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from qrjax.engine.step import Flag
from qrjax.model.book import Book, Int, Queues
from qrjax.model.events import ASK, BID, DEPTH
from qrjax.model.fusion import materialise
from qrjax.trading.resting import Orders, own_shares, rejoin

EVENTS_TO_REFILL_A_TICK = 128
"""In about this many events, others add as much to one side as a deep queue holds."""

_UNKNOWN = -1


class Behind(NamedTuple):
    """Right behind a side's view lie `gap` empty prices, then others' `queues` as far as known."""

    gap: Int
    queues: Queues

    def pushed(self, others: Queues, ticks: Int) -> "Behind":
        """After the best has moved `ticks` ahead, from a view that held these shares of others."""
        first = jnp.int32(DEPTH)
        for level in reversed(range(DEPTH)):
            first = jnp.where(others[level] > 0, level, first)
        start = materialise(jnp.maximum(first, DEPTH - ticks))
        kept = _window((*others, *self.queues), start, _UNKNOWN)
        return Behind(self.gap + start + ticks - DEPTH, kept)

    def revealed(self, drawn: Queues, ticks: Int) -> tuple["Behind", Queues]:
        """After the best has fallen `ticks` back: what is still behind, and the view."""
        shift = materialise(ticks - DEPTH - self.gap)
        known = _window(self.queues, shift, 0)
        view = tuple(
            jnp.where((level >= DEPTH - ticks) & (own != _UNKNOWN), own, queue)
            for level, (own, queue) in enumerate(zip(known, drawn, strict=True))
        )
        rest = _window(self.queues, jnp.maximum(ticks - self.gap, 0), _UNKNOWN)
        return Behind(jnp.maximum(self.gap - ticks, 0), rest), view


class OutOfView(NamedTuple):
    bids: Behind
    asks: Behind

    @classmethod
    def nothing(cls) -> "OutOfView":
        behind = Behind(jnp.int32(0), (jnp.int32(_UNKNOWN),) * DEPTH)
        return cls(behind, behind)

    def refilled(self, fired: Flag, number: Int) -> "OutOfView":
        """After the market's event number `number`, if it fired."""
        ticks = jnp.int32(fired & (number & EVENTS_TO_REFILL_A_TICK - 1 == 0))
        return OutOfView(*(side._replace(gap=jnp.maximum(side.gap - ticks, 0)) for side in self))

    def pushed(self, orders: Orders, before: Book, after: Book) -> "OutOfView":
        """After an own change to the book, which had `orders` in it before."""

        def push(behind: Behind, side: int, best: Int, new_best: Int, queues: Queues) -> Behind:
            others = tuple(
                queue - own_shares(orders, side, best + side * level)
                for level, queue in enumerate(queues)
            )
            return behind.pushed(materialise(others), jnp.maximum(side * (best - new_best), 0))

        bids = push(self.bids, BID, before.bid_price, after.bid_price, before.bids)
        asks = push(self.asks, ASK, before.ask_price, after.ask_price, before.asks)
        return materialise(OutOfView(bids, asks))

    def revealed(
        self, orders: Orders, before: Book, after: Book
    ) -> tuple["OutOfView", Orders, Book]:
        """Put what is known, and the parked orders, in the place of the queues just drawn."""

        def reveal(
            behind: Behind, side: int, old_best: Int, best: Int, drawn: Queues
        ) -> tuple[Behind, Int, Queues]:
            ticks = materialise(jnp.maximum(side * (best - old_best), 0))
            # With nothing left in view the best falls through the gap, as far as a parked order.
            fall = jnp.where(ticks == DEPTH, behind.gap, 0)
            for order in orders:
                is_parked = (order.size > 0) & (order.side == side)
                fall = jnp.where(is_parked, jnp.clip(side * (order.price - best), 0, fall), fall)
            fall = materialise(fall)
            behind, view = behind._replace(gap=behind.gap - fall).revealed(drawn, ticks)
            return materialise((behind, best + side * fall, view))

        bids, bid, bid_view = reveal(self.bids, BID, before.bid_price, after.bid_price, after.bids)
        asks, ask, ask_view = reveal(self.asks, ASK, before.ask_price, after.ask_price, after.asks)
        orders, book = rejoin(orders, before, Book(bid, ask, bid_view, ask_view))
        never_empty = [(jnp.maximum(best, 1), *rest) for best, *rest in (book.bids, book.asks)]
        return OutOfView(bids, asks), orders, Book(bid, ask, *never_empty)


def _window(values: Sequence[Int], start: Int, outside: int) -> Queues:
    """`values[start : start + 4]`, with `outside` where that runs past either end."""

    def at(level: int) -> Int:
        value = jnp.int32(outside)
        for index, candidate in enumerate(values):
            value = jnp.where(start == index - level, candidate, value)
        return value

    return tuple(at(level) for level in range(DEPTH))
