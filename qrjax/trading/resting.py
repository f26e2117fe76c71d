"""Own resting orders: their places in the queues, and what they push out of view.

Own shares are part of the book. Each order knows how many of the other participants' shares are in
front of it. One that is over three ticks behind the best is *parked*: it stays alive outside the
book, and rejoins it when its price comes into view.

A book shows four prices a side, and draws afresh any queue that comes into view. Placing a quote
ahead of the best and pulling it would so turn an emptied stretch of prices into full queues.
Instead, what the quote pushes out of view is kept, and comes back as it was. Others refill the
empty stretch, one tick at a time.
"""

import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp

from qrjax.engine.step import World
from qrjax.kernel.branches import when
from qrjax.model.book import Book, Edit, Event, Queues
from qrjax.model.events import ASK, BID, CANCEL, DEPTH, MAX_SHARES
from qrjax.model.numerics import Flag, Int
from qrjax.model.numerics.pytree import select

EVENTS_TO_REFILL_A_TICK = 128
"""In about this many events, others add as much to one side as a deep queue holds."""

_UNKNOWN = -1
"""Stands for the size of a queue that has never been in view."""


class Resting(NamedTuple):
    """The order that rests in one slot."""

    side: Int
    price: Int
    size: Int
    """Its unsigned shares, which are 0 if the slot is free."""
    ahead: Int
    """The other participants' shares in front of it."""
    number: Int
    """Orders are numbered as they arrive, which gives their priority among each other."""

    @classmethod
    def free(cls) -> "Resting":
        zero = jnp.int32(0)
        return cls(side=jnp.int32(BID), price=zero, size=zero, ahead=zero, number=zero)

    def is_at(self, side: Int | int, price: Int) -> Flag:
        return (self.size > 0) & (self.side == side) & (self.price == price)


Orders = tuple[Resting, ...]


def any_of(flags: Iterable[Flag]) -> Flag:
    """Return whether any flag holds, without stacking the flags into an array."""
    return reduce(operator.or_, flags, jnp.bool_(False))


def own_shares(orders: Orders, side: Int | int, price: Int) -> Int:
    """Return the shares of `orders` that rest at a price."""
    shares = jnp.int32(0)
    for order in orders:
        shares += jnp.where(order.is_at(side, price), order.size, 0)
    return shares


def own_shares_ahead(orders: Orders, order: Resting) -> Int:
    """Return the shares of `orders` that are in front of one order in its queue."""
    shares = jnp.int32(0)
    for other in orders:
        if other is not order:
            is_ahead = other.is_at(order.side, order.price) & (other.number < order.number)
            shares += jnp.where(is_ahead, other.size, 0)
    return shares


def others_shares(orders: Orders, book: Book, side: Int, price: Int) -> Int:
    """Return the other participants' shares at a price, or a huge number if it is out of view."""
    depth = side * (price - book.price(side))
    shown = jnp.int32(0)
    for level, queue in enumerate(book.queues(side)):
        shown = jnp.where(depth == level, queue, shown)
    return jnp.where(depth < DEPTH, shown - own_shares(orders, side, price), 10 * MAX_SHARES)


def others_queues(orders: Orders, book: Book, side: Int) -> Queues:
    """Return a side's queues without the shares of `orders`."""
    best = book.price(side)
    return tuple(
        queue - own_shares(orders, side, best + side * level)
        for level, queue in enumerate(book.queues(side))
    )


def limit_cancel(orders: Orders, book: Book, event: Event) -> Event:
    """Cut a market event down if it is a cancel, since others can cancel only their own shares."""
    others = others_shares(orders, book, event.side, _price_of(event, book))
    size = jnp.where(event.kind == CANCEL, jnp.minimum(event.size, others), event.size)
    return event._replace(size=size)


def filled_shares(orders: Orders, book: Book, event: Event) -> Int:
    """Return how many shares of `orders` a market event fills."""
    return sum(_fills(orders, book, event), jnp.int32(0))


def meet_event(orders: Orders, book: Book, event: Event) -> tuple[Orders, Int]:
    """Return the orders after a market event has met `book`, and how many shares it filled.

    A cancel takes the same share of those in front of an order as of those behind it.
    """
    price = _price_of(event, book)
    fills = _fills(orders, book, event)
    filled = sum(fills, jnp.int32(0))
    others_filled = book.filled(event) - filled
    others = others_shares(orders, book, event.side, price)
    others_left = others - event.size

    def move_up(order: Resting) -> Int:
        after_trade = jnp.maximum(order.ahead - others_filled, 0)
        scaled = jnp.float32(order.ahead) * jnp.float32(others_left)
        scaled /= jnp.float32(jnp.maximum(others, 1))
        # Rounding must not put more shares in front than were there, or than are left.
        most = jnp.minimum(others_left, order.ahead)
        after_cancel = jnp.minimum(jnp.int32(jnp.rint(scaled)), most)
        return jnp.where(event.kind == CANCEL, after_cancel, after_trade)

    after = []
    for order, fill in zip(orders, fills, strict=True):
        is_hit = (event.size > 0) & order.is_at(event.side, price)
        ahead = jnp.where(is_hit, move_up(order), order.ahead)
        after.append(order._replace(size=order.size - fill, ahead=ahead))
    return tuple(after), filled


def _fills(orders: Orders, book: Book, event: Event) -> list[Int]:
    """Return the shares of each order that a market event fills, first in, first out."""
    price = _price_of(event, book)
    traded = book.filled(event)
    fills = []
    for order in orders:
        reached = traded - order.ahead - own_shares_ahead(orders, order)
        fills.append(jnp.where(order.is_at(event.side, price), jnp.clip(reached, 0, order.size), 0))
    return fills


def _price_of(event: Event, book: Book) -> Int:
    return book.price(event.side) + event.side * (event.level - 1)


class HiddenSide(NamedTuple):
    """What is known of the prices behind the four that one side of the book shows."""

    gap: Int
    """The number of empty prices right behind the view."""
    queues: Queues
    """The other participants' shares at the prices that follow, as far as they are known."""

    def push(self, others: Queues, ticks: Int) -> "HiddenSide":
        """Take in what leaves a view of the `others`' shares as the best moves `ticks` ahead."""
        first_filled = jnp.int32(DEPTH)
        for level in reversed(range(DEPTH)):
            first_filled = jnp.where(others[level] > 0, level, first_filled)
        first_kept = jnp.maximum(first_filled, DEPTH - ticks)
        return HiddenSide(
            gap=self.gap + first_kept + ticks - DEPTH,
            queues=_window((*others, *self.queues), first_kept, outside=_UNKNOWN),
        )

    def reveal(self, drawn: Queues, ticks: Int) -> tuple["HiddenSide", Queues]:
        """Return what is still hidden, and the view, once the best has fallen `ticks` back.

        A queue that comes into view keeps its `drawn` size only if nothing is known of it.
        """
        known = _window(self.queues, ticks - DEPTH - self.gap, outside=0)
        view = []
        for level in range(DEPTH):
            is_restored = (level >= DEPTH - ticks) & (known[level] != _UNKNOWN)
            view.append(jnp.where(is_restored, known[level], drawn[level]))
        still_hidden = HiddenSide(
            gap=jnp.maximum(self.gap - ticks, 0),
            queues=_window(self.queues, jnp.maximum(ticks - self.gap, 0), outside=_UNKNOWN),
        )
        return still_hidden, tuple(view)


class OutOfView(NamedTuple):
    """What own quotes have pushed out of view on each side."""

    bids: HiddenSide
    asks: HiddenSide

    @classmethod
    def nothing(cls) -> "OutOfView":
        side = HiddenSide(gap=jnp.int32(0), queues=(jnp.int32(_UNKNOWN),) * DEPTH)
        return cls(side, side)

    def refill(self, fired: Flag, events: Int) -> "OutOfView":
        """Let others narrow both gaps, if an event has `fired` and the count of `events` is due."""
        is_due = (events & (EVENTS_TO_REFILL_A_TICK - 1)) == 0  # the remainder by a power of two
        ticks = jnp.int32(fired & is_due)
        return OutOfView(
            bids=self.bids._replace(gap=jnp.maximum(self.bids.gap - ticks, 0)),
            asks=self.asks._replace(gap=jnp.maximum(self.asks.gap - ticks, 0)),
        )

    def push(self, orders: Orders, book: Book, edit: Edit) -> "OutOfView":
        """Keep whatever an own `edit` of the `book` pushes out of view."""
        ticks_ahead = jnp.where(edit.shares > 0, jnp.maximum(-edit.depth, 0), 0)
        hidden = self._side(edit.side).push(others_queues(orders, book, edit.side), ticks_ahead)
        return self._with_side(edit.side, hidden)

    def reveal(self, orders: Orders, before: Book, after: Book) -> tuple["OutOfView", Orders, Book]:
        """Put what is known, and the parked orders, in the place of the queues just drawn.

        In one step no more than one side falls back.
        """
        side = jnp.where(after.ask_price > before.ask_price, jnp.int32(ASK), BID)
        hidden = self._side(side)
        best = after.price(side)
        ticks = jnp.maximum(side * (best - before.price(side)), 0)

        # With nothing left in view the best falls through the gap, as far as a parked order.
        fall = jnp.where(ticks == DEPTH, hidden.gap, 0)
        for order in orders:
            is_parked = (order.size > 0) & (order.side == side)
            fall = jnp.where(is_parked, jnp.clip(side * (order.price - best), 0, fall), fall)
        best += side * fall
        hidden = hidden._replace(gap=hidden.gap - fall)

        hidden, queues = hidden.reveal(after.queues(side), ticks)
        orders, queues = _rejoin(orders, side, before.price(side), best, queues)
        queues = (jnp.maximum(queues[0], 1), *queues[1:])  # a best queue is never empty
        book = select(
            side == ASK,
            after._replace(ask_price=best, asks=queues),
            after._replace(bid_price=best, bids=queues),
        )
        return self._with_side(side, hidden), orders, book

    def _side(self, side: Int) -> HiddenSide:
        return select(side == ASK, self.asks, self.bids)

    def _with_side(self, side: Int, hidden: HiddenSide) -> "OutOfView":
        return select(side == ASK, self._replace(asks=hidden), self._replace(bids=hidden))


def _rejoin(
    orders: Orders, side: Int, old_best: Int, best: Int, others: Queues
) -> tuple[Orders, Queues]:
    """Put back the parked orders that have come into view as a side's best price fell back.

    An order has no more shares in front than it had before, or than the `others` now have there.
    """
    queues = list(others)
    rejoined = []
    for order in orders:
        was_out_of_view = side * (order.price - old_best) >= DEPTH
        is_parked = (order.size > 0) & (order.side == side) & was_out_of_view
        depth = jnp.where(is_parked, side * (order.price - best), DEPTH)
        ahead = order.ahead
        for level in range(DEPTH):
            ahead = jnp.where(depth == level, jnp.minimum(ahead, others[level]), ahead)
            queues[level] += jnp.where(depth == level, order.size, 0)
        rejoined.append(order._replace(ahead=ahead))
    return tuple(rejoined), tuple(queues)


def _window(values: Sequence[Int], start: Int, outside: int) -> Queues:
    """Return `values[start : start + 4]`, with `outside` where that runs past either end."""
    window = []
    for level in range(DEPTH):
        value = jnp.int32(outside)
        for index, candidate in enumerate(values):
            value = jnp.where(start == index - level, candidate, value)
        window.append(value)
    return tuple(window)


class AfterStep(NamedTuple):
    """Resting orders, and all that goes with them, once they have met a step of the market."""

    orders: Orders
    out_of_view: OutOfView
    filled: Int
    """The unsigned shares that the step filled."""
    world: World
    """The world after the step, with whatever came back into view."""


def meet_step(
    orders: Orders, out_of_view: OutOfView, before: World, after: World, event: Event, fired: Flag
) -> AfterStep:
    """Fill the orders and move them up their queues, and restore what comes back into view."""
    out_of_view = out_of_view.refill(fired, events=sum(after.counts, jnp.int32(0)))

    has_orders = any_of(order.size > 0 for order in orders)
    met, filled = when(
        has_orders, lambda: meet_event(orders, before.book, event), (orders, jnp.int32(0))
    )

    bid_fell = after.book.bid_price < before.book.bid_price
    ask_rose = after.book.ask_price > before.book.ask_price
    still_hidden, rejoined, book = when(
        bid_fell | ask_rose,
        lambda: out_of_view.reveal(met, before.book, after.book),
        (out_of_view, met, after.book),
    )
    return AfterStep(rejoined, still_hidden, filled, after._replace(book=book))
