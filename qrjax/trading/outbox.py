"""Orders on their way to the market, and their execution once there, one change a turn.

Cancels go first, then the order that takes, then new resting orders by slot. All of it happens at
one instant, since the market waits while the outbox is not empty.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from qrjax.model.book import Book
from qrjax.model.events import MAX_SHARES
from qrjax.model.numerics import Flag, Int
from qrjax.model.numerics.pytree import select
from qrjax.trading.resting import Orders, Resting, any_of, others_shares
from qrjax.trading.strategy import Action, Quote

FARTHEST_PRICE = 1 << 28
"""No price lies farther from zero, in ticks. A market order has this as its limit."""


class Outbox(NamedTuple):
    """What is left to do of one batch of orders."""

    new: tuple[Quote, ...]
    """The orders to send. The first only takes, and `new[1 + i]` may rest in slot i."""
    keep: tuple[Int, ...]
    """For each slot, the shares that its old order is cut down to."""
    filled: Int
    """The shares taken by the order under way, which is one trade however many prices it takes."""

    @classmethod
    def empty(cls, slots: int) -> "Outbox":
        zero = jnp.int32(0)
        return cls(
            new=(Quote(zero, zero),) * (1 + slots),
            keep=(jnp.int32(MAX_SHARES),) * slots,
            filled=zero,
        )

    @classmethod
    def of(cls, action: Action, orders: Orders) -> "Outbox":
        """Work out what must be sent to get from the resting `orders` to what `action` asks for."""
        if action.limit is None:
            shares = _to_whole(action.take, MAX_SHARES)
            take = Quote(jnp.sign(shares) * FARTHEST_PRICE, shares)
        else:
            take = _in_whole_units(Quote(action.limit, action.take))

        empty = cls.empty(len(orders))
        if action.quotes is None:
            return empty._replace(new=(take, *empty.new[1:]))

        new = [take]
        keep = []
        for wanted, order in zip(action.quotes, orders, strict=True):
            price, shares = _in_whole_units(wanted)
            stays = order.is_at(-jnp.sign(shares), price)
            new.append(Quote(price, jnp.where(stays, 0, shares)))
            keep.append(jnp.where(stays, jnp.abs(shares), 0))
        return empty._replace(new=tuple(new), keep=tuple(keep))

    def has_work(self, orders: Orders) -> Flag:
        """Return whether anything is left to cancel or to send."""
        cancels = [order.size > keep for order, keep in zip(orders, self.keep, strict=True)]
        sends = [order.shares != 0 for order in self.new]
        return any_of(cancels + sends)


def in_wanted_slots(orders: Orders, quotes: Sequence[Quote]) -> Orders:
    """Move each resting order to the slot that now asks for its price and side.

    A ladder's quotes change slots as the price moves, and would otherwise lose their places.
    """
    wanted = [_in_whole_units(quote) for quote in quotes]
    moved = list(orders)

    def suits(slot: int, order: Resting) -> Flag:
        return order.is_at(-jnp.sign(wanted[slot].shares), wanted[slot].price)

    for slot, other in itertools.permutations(range(len(orders)), 2):
        here = moved[slot]
        there = moved[other]
        swaps = suits(slot, there) & ~suits(slot, here) & ~suits(other, there)
        moved[slot] = select(swaps, there, here)
        moved[other] = select(swaps, here, there)
    return tuple(moved)


def _in_whole_units(quote: Quote) -> Quote:
    """Round an order to shares and ticks. Its price never gets worse, and NaN sends nothing."""
    price, shares = quote  # a strategy may have given a plain pair
    price = jnp.asarray(price)
    shares = _to_whole(shares, MAX_SHARES)
    if jnp.issubdtype(price.dtype, jnp.floating):
        shares = jnp.where(jnp.isnan(price), 0, shares)
        price = jnp.where(shares > 0, jnp.floor(price), jnp.ceil(price))
    return Quote(_to_whole(price, FARTHEST_PRICE), shares)


def _to_whole(value: ArrayLike, most: int) -> Int:
    """Return the nearest whole number within ±`most`, or 0 for NaN."""
    value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.floating):
        value = jnp.where(jnp.isnan(value), 0, jnp.clip(jnp.rint(value), -most, most))
    return jnp.clip(value.astype(jnp.int32), -most, most)


class QueueChange(NamedTuple):
    """One change that a trader makes to one queue."""

    side: Int
    price: Int
    shares: Int
    """The shares added to the queue, or removed from it if negative."""
    taken: Int
    """The signed shares that the trader trades by it."""


def next_change(
    outbox: Outbox,
    orders: Orders,
    book: Book,
    *,
    position: Int,
    max_position: Int,
    number: Int,
    active: Flag,
    rivals: Orders,
) -> tuple[QueueChange, Outbox, Orders]:
    """Return the next change to the book, and the outbox and the orders after it.

    Args:
        outbox: What is left to do.
        orders: The trader's resting orders.
        book: The book, with those orders in it.
        position: The trader's position.
        max_position: An order is cut if it could take the position beyond this.
        number: The number that an order gets if it comes to rest now.
        active: Whether it is the trader's turn. If not, the change has no shares.
        rivals: The resting orders of other traders in the same book.
    """
    cancel, is_cancelling, orders_left = _next_cancel(outbox, orders, active)

    order, index = _next_to_send(outbox)
    is_sending = active & ~is_cancelling & (order.shares != 0)
    direction = jnp.where(order.shares > 0, jnp.int32(1), -1)  # also the side that it would hit
    own_side = -direction
    best = book.price(direction)

    committed = direction * position
    for resting in orders:
        committed += jnp.where(resting.side == own_side, resting.size, 0)
    size = jnp.where(is_sending, jnp.clip(max_position - committed, 0, jnp.abs(order.shares)), 0)

    # An order that crosses takes one queue a turn. It never trades with the trader's own orders:
    # those in its way are cancelled first, and it waits for that.
    crosses = (size > 0) & (direction * (order.price - best) >= 0)
    in_the_way = [crosses & resting.is_at(direction, best) for resting in orders]
    best_queue = book.queues(direction)[0]
    taken = jnp.where(crosses & ~any_of(in_the_way), jnp.minimum(size, best_queue), 0)
    unsent = jnp.where(crosses, direction * (size - taken), 0)
    trade = QueueChange(side=direction, price=best, shares=-taken, taken=direction * taken)

    # One that does not cross comes to rest in its slot, or is dropped if it only takes.
    rests = (size > 0) & ~crosses & (index > 0)
    ahead = others_shares(orders + rivals, book, own_side, order.price)
    placed = Resting(side=own_side, price=order.price, size=size, ahead=ahead, number=number)
    addition = QueueChange(side=own_side, price=order.price, shares=size, taken=jnp.int32(0))

    keep = []
    orders_after = []
    for slot, resting in enumerate(orders_left):
        is_placed_here = rests & (index == 1 + slot)
        kept = jnp.where(in_the_way[slot], 0, outbox.keep[slot])
        keep.append(jnp.where(is_placed_here, MAX_SHARES, kept))
        orders_after.append(select(is_placed_here, placed, resting))

    new = []
    for i, waiting in enumerate(outbox.new):
        shares = jnp.where(is_sending & (index == i), unsent, waiting.shares)
        new.append(Quote(waiting.price, shares))

    filled = jnp.where(unsent != 0, outbox.filled + taken, 0)
    outbox = Outbox(tuple(new), tuple(keep), filled=jnp.where(is_sending, filled, outbox.filled))
    change = select(rests, addition, trade)
    return select(is_cancelling, cancel, change), outbox, tuple(orders_after)


def _next_cancel(outbox: Outbox, orders: Orders, active: Flag) -> tuple[QueueChange, Flag, Orders]:
    """Return the first cancel that is due, whether there is one, and the orders after it."""
    zero = jnp.int32(0)
    first = QueueChange(side=zero, price=zero, shares=zero, taken=zero)
    is_found = jnp.bool_(False)
    orders_left = []
    for order, keep in zip(orders, outbox.keep, strict=True):
        is_first = active & ~is_found & (order.size > keep)
        cancel = QueueChange(order.side, order.price, shares=keep - order.size, taken=zero)
        first = select(is_first, cancel, first)
        orders_left.append(order._replace(size=jnp.where(is_first, keep, order.size)))
        is_found |= is_first
    return first, is_found, tuple(orders_left)


def _next_to_send(outbox: Outbox) -> tuple[Quote, Int]:
    """Return the first new order that has shares, or else the last one, and its index."""
    last = len(outbox.new) - 1
    order = outbox.new[last]
    index = jnp.int32(last)
    for i in reversed(range(last)):
        has_shares = outbox.new[i].shares != 0
        order = select(has_shares, outbox.new[i], order)
        index = jnp.where(has_shares, i, index)
    return order, index
