"""How would-be orders fill on a tape that does not know of them.

An order that takes gets the shares shown at each price, less those that it took there before. What
it took stays missing until the tape's queue is smaller than that, or out of view.

A quote joins the back of its queue. Trades move it up, and cancels only once nobody is left behind
it. It fills when a trade reaches past the shares in front, or the other side comes to its price.
"""

from typing import NamedTuple

import jax.numpy as jnp

from qrjax.model.book import Book, Edit, Queues
from qrjax.model.events import ASK, BID, DEPTH
from qrjax.model.numerics import Flag, Int
from qrjax.model.numerics.pytree import select
from qrjax.trading.outbox import Outbox
from qrjax.trading.resting import Orders, Resting, others_shares
from qrjax.trading.strategy import Quote

Sweep = tuple[Quote, ...]
"""The signed shares that an order got at each price."""


class Shadow(NamedTuple):
    """The tape's book, and at the same prices the shares of it that the strategy has had."""

    book: Book
    taken: Book

    @classmethod
    def of(cls, book: Book) -> "Shadow":
        return cls(book, book._replace(bids=_nothing(), asks=_nothing()))

    def moved_to(self, book: Book) -> "Shadow":
        def still_missing(side: int, best: Int, queues: Queues) -> Queues:
            return tuple(
                jnp.minimum(_shares_at(self.taken, side, best + side * level), queue)
                for level, queue in enumerate(queues)
            )

        bids = still_missing(BID, book.bid_price, book.bids)
        asks = still_missing(ASK, book.ask_price, book.asks)
        return Shadow(book, book._replace(bids=bids, asks=asks))

    def swept(self, side: Int, limit: Int, shares: Int) -> tuple["Shadow", Sweep]:
        """Take up to `shares` from a side, level after level as far as the price `limit`."""
        sweep, taken = [], list(self.taken.queues(side))
        for level, queue in enumerate(self.book.queues(side)):
            price = self.book.price(side) + side * level
            got = jnp.where(
                side * (limit - price) >= 0, jnp.minimum(shares, queue - taken[level]), 0
            )
            sweep.append(Quote(price, side * got))
            shares, taken[level] = shares - got, taken[level] + got
        sides = (self.taken._replace(asks=tuple(taken)), self.taken._replace(bids=tuple(taken)))
        return Shadow(self.book, select(side == ASK, *sides)), tuple(sweep)

    def shown(self, orders: Orders) -> Book:
        """The tape's book with own quotes in it, but for any that would lock or cross it."""
        book = self.book
        for side, price, size, *_ in orders:
            fits = side * (price - self.book.price(-side)) > 0
            book = book.edited(Edit.at(book, side, price, jnp.where(fits, size, 0)), _nothing())
        return book


def arrive(
    shadow: Shadow,
    orders: Orders,
    outbox: Outbox,
    position: Int,
    max_position: Int,
    number: Int,
) -> tuple[Shadow, Orders, list[Sweep]]:
    """Carry out a batch: its cancels, its take, then its quotes, which count from `number`."""
    resting = [
        order._replace(size=jnp.minimum(order.size, keep))
        for order, keep in zip(orders, outbox.keep, strict=True)
    ]
    sweeps = []
    for slot, (price, shares) in enumerate(outbox.new, -1):
        direction = jnp.where(shares > 0, jnp.int32(1), -1)  # also the side that it would hit
        committed = direction * position + sum(
            jnp.where(order.side == -direction, order.size, 0) for order in resting
        )
        size = jnp.clip(max_position - committed, 0, jnp.abs(shares))
        shadow, sweep = shadow.swept(direction, price, size)
        left = size - direction * total(sweep)
        position += total(sweep)
        sweeps.append(sweep)

        reached = (*sweep, Quote(price, left))
        resting = [
            order._replace(size=jnp.where(_is_met(order, direction, reached), 0, order.size))
            for order in resting
        ]
        if slot >= 0:
            ahead = others_shares((), shadow.book, -direction, price)
            new = Resting(-direction, price, left, ahead, number + slot)
            resting[slot] = select(left > 0, new, resting[slot])
    return shadow, tuple(resting), sweeps


def meet(
    shadow: Shadow, orders: Orders, side: Int, traded: Int, book: Book
) -> tuple[Shadow, Orders, list[Quote]]:
    """Fill quotes from an event that trades so many shares on a side, and leaves `book`."""
    before, shadow, resting, fills = shadow.book, shadow.moved_to(book), [], []
    for order in orders:
        depth = side * (order.price - before.price(side))
        better = sum(jnp.where(i < depth, x, 0) for i, x in enumerate(before.queues(side)))
        reach = jnp.where(
            (order.side == side) & (depth < DEPTH), jnp.maximum(traded - better, 0), 0
        )
        own = sum(jnp.where(_is_before(other, order), other.size, 0) for other in orders)
        hit = jnp.clip(reach - order.ahead - own, 0, order.size)

        shadow, crossed = shadow.swept(-order.side, order.price, order.size - hit)
        filled = hit + jnp.abs(total(crossed))
        queue = others_shares((), book, order.side, order.price)
        ahead = jnp.clip(order.ahead - reach, 0, queue)
        resting.append(order._replace(size=order.size - filled, ahead=ahead))
        fills.append(Quote(order.price, -order.side * filled))
    return shadow, tuple(resting), fills


def total(sweep: Sweep) -> Int:
    return sum((part.shares for part in sweep), jnp.int32(0))


def _is_met(order: Resting, side: Int, reached: Sweep) -> Flag:
    """Whether an own order on its way to those prices would trade with this one."""
    passed = sum(
        jnp.int32((shares != 0) & (side * (price - order.price) >= 0)) for price, shares in reached
    )
    return (order.side == side) & (passed > 0)


def _is_before(first: Resting, second: Resting) -> Flag:
    lead = first.side * (second.price - first.price)
    return (first.side == second.side) & ((lead > 0) | (lead == 0) & (first.number < second.number))


def _shares_at(book: Book, side: int, price: Int) -> Int:
    best, queues = (book.ask_price, book.asks) if side == ASK else (book.bid_price, book.bids)
    shares = (jnp.where(price == best + side * i, x, 0) for i, x in enumerate(queues))
    return sum(shares, jnp.int32(0))


def _nothing() -> Queues:
    return (jnp.int32(0),) * DEPTH
