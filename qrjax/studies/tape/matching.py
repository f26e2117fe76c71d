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
from qrjax.studies.tape.stretches import TapeEvent
from qrjax.trading.resting import Orders, Resting, any_of, others_shares
from qrjax.trading.strategy import Quote
from qrjax.trading.trader import Desk

Execution = tuple[Quote, ...]
"""The signed shares that one order got at each price."""


class TapeBook(NamedTuple):
    """The tape's book, and what the strategy has already taken out of it."""

    shown: Book
    taken: Book
    """It has the prices of `shown`, and in each queue the shares that the strategy has had."""

    @classmethod
    def of(cls, book: Book) -> "TapeBook":
        return cls(shown=book, taken=book._replace(bids=_no_shares(), asks=_no_shares()))

    def move_to(self, book: Book) -> "TapeBook":
        """Follow the tape to its next book, in which no more can be missing than is shown."""

        def still_missing(side: int, best: Int, queues: Queues) -> Queues:
            missing = []
            for level, queue in enumerate(queues):
                taken = _shares_at(self.taken, side, best + side * level)
                missing.append(jnp.minimum(taken, queue))
            return tuple(missing)

        bids = still_missing(BID, book.bid_price, book.bids)
        asks = still_missing(ASK, book.ask_price, book.asks)
        return TapeBook(shown=book, taken=book._replace(bids=bids, asks=asks))

    def take(self, side: Int, limit: Int, shares: Int) -> tuple["TapeBook", Execution]:
        """Take up to `shares` from a side, level after level as far as the price `limit`."""
        best = self.shown.price(side)
        taken = list(self.taken.queues(side))
        execution = []
        for level, queue in enumerate(self.shown.queues(side)):
            price = best + side * level
            is_within_limit = side * (limit - price) >= 0
            filled = jnp.where(is_within_limit, jnp.minimum(shares, queue - taken[level]), 0)
            execution.append(Quote(price, side * filled))
            taken[level] += filled
            shares -= filled
        all_taken = select(
            side == ASK,
            self.taken._replace(asks=tuple(taken)),
            self.taken._replace(bids=tuple(taken)),
        )
        return self._replace(taken=all_taken), tuple(execution)

    def with_quotes(self, orders: Orders) -> Book:
        """Give the tape's book with own quotes in it, but for any that would lock or cross it."""
        book = self.shown
        for order in orders:
            fits = order.side * (order.price - self.shown.price(-order.side)) > 0
            edit = Edit.at(book, order.side, order.price, jnp.where(fits, order.size, 0))
            book = book.edited(edit, hidden=_no_shares())
        return book


class Matched(NamedTuple):
    """What comes of matching a strategy's orders against the tape."""

    book: TapeBook
    orders: Orders
    """The orders that rest afterwards."""
    executions: list[Execution]
    """What each order got. Most of them have no shares."""


def match_arrival(book: TapeBook, desk: Desk, max_position: Int) -> Matched:
    """Carry out the batch in the desk's outbox: its cancels, its take, and then its quotes."""
    orders = []
    for order, keep in zip(desk.orders, desk.outbox.keep, strict=True):
        orders.append(order._replace(size=jnp.minimum(order.size, keep)))

    position = desk.account.position
    executions = []
    for slot, new in enumerate(desk.outbox.new, start=-1):  # the first only takes, and has no slot
        direction = jnp.where(new.shares > 0, jnp.int32(1), -1)  # also the side that it would hit
        own_side = -direction
        committed = direction * position
        for order in orders:
            committed += jnp.where(order.side == own_side, order.size, 0)
        size = jnp.clip(max_position - committed, 0, jnp.abs(new.shares))

        book, execution = book.take(direction, limit=new.price, shares=size)
        executions.append(execution)
        traded = total_shares(execution)
        position += traded
        unfilled = size - direction * traded

        # It never trades with the strategy's own orders: those in its way are cancelled.
        reached = (*execution, Quote(new.price, unfilled))
        for i, order in enumerate(orders):
            size_left = jnp.where(_is_in_the_way(order, direction, reached), 0, order.size)
            orders[i] = order._replace(size=size_left)

        if slot >= 0:
            placed = Resting(
                side=own_side,
                price=new.price,
                size=unfilled,
                ahead=others_shares((), book.shown, own_side, new.price),
                number=desk.placed + slot,
            )
            orders[slot] = select(unfilled > 0, placed, orders[slot])
    return Matched(book, tuple(orders), executions)


def match_event(book: TapeBook, orders: Orders, event: TapeEvent) -> Matched:
    """Fill the resting orders that an event reaches, and move the others up their queues."""
    before = book.shown
    book = book.move_to(event.book)
    orders_left = []
    executions: list[Execution] = []
    for order in orders:
        traded = _traded_at(order, before, event)
        own_ahead = jnp.int32(0)
        for other in orders:
            own_ahead += jnp.where(_has_priority(other, order), other.size, 0)
        by_the_trade = jnp.clip(traded - order.ahead - own_ahead, 0, order.size)

        # The other side may also have come to the order's price.
        book, crossed = book.take(-order.side, limit=order.price, shares=order.size - by_the_trade)
        filled = by_the_trade + jnp.abs(total_shares(crossed))
        executions.append((Quote(order.price, -order.side * filled),))

        queue = others_shares((), event.book, order.side, order.price)
        ahead = jnp.clip(order.ahead - traded, 0, queue)
        orders_left.append(order._replace(size=order.size - filled, ahead=ahead))
    return Matched(book, tuple(orders_left), executions)


def total_shares(execution: Execution) -> Int:
    return sum((part.shares for part in execution), jnp.int32(0))


def _traded_at(order: Resting, before: Book, event: TapeEvent) -> Int:
    """Count the shares of the event that are left once it has taken all better prices."""
    depth = event.side * (order.price - before.price(event.side))
    at_better_prices = jnp.int32(0)
    for level, queue in enumerate(before.queues(event.side)):
        at_better_prices += jnp.where(level < depth, queue, 0)
    can_be_reached = (order.side == event.side) & (depth < DEPTH)
    return jnp.where(can_be_reached, jnp.maximum(event.traded - at_better_prices, 0), 0)


def _is_in_the_way(order: Resting, side: Int, reached: Execution) -> Flag:
    """Return whether an own order that hits `side` at those prices would trade with this one."""
    passes = [(part.shares != 0) & (side * (part.price - order.price) >= 0) for part in reached]
    return (order.side == side) & any_of(passes)


def _has_priority(first: Resting, second: Resting) -> Flag:
    ticks_better = first.side * (second.price - first.price)
    is_earlier = (ticks_better == 0) & (first.number < second.number)
    return (first.side == second.side) & ((ticks_better > 0) | is_earlier)


def _shares_at(book: Book, side: int, price: Int) -> Int:
    best = book.ask_price if side == ASK else book.bid_price
    queues = book.asks if side == ASK else book.bids
    shares = jnp.int32(0)
    for level, queue in enumerate(queues):
        shares += jnp.where(price == best + side * level, queue, 0)
    return shares


def _no_shares() -> Queues:
    return (jnp.int32(0),) * DEPTH
