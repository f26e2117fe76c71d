"""Orders on their way to the market, and their execution once there, one change a turn.

Cancels go first, then the order that takes, then new resting orders by slot. All of it happens at
one instant, since the market waits while the outbox is not empty.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from qrjax.engine.step import Flag
from qrjax.model.book import Book, Int
from qrjax.model.events import MAX_SHARES
from qrjax.model.numerics.pytree import select
from qrjax.trading.desk.resting import Orders, Resting, others_shares
from qrjax.trading.strategy import Action, Quote

FARTHEST_PRICE = 1 << 28


class Outbox(NamedTuple):
    """`new[0]` only takes; `new[1 + i]` is for slot i, whose old order shrinks to `keep[i]`."""

    new: tuple[Quote, ...]
    keep: tuple[Int, ...]
    filled: Int
    """Of the order under way, which counts as one trade however many prices it takes."""

    @classmethod
    def empty(cls, slots: int) -> "Outbox":
        zero = jnp.int32(0)
        return cls((Quote(zero, zero),) * (1 + slots), (jnp.int32(MAX_SHARES),) * slots, zero)

    @classmethod
    def of(cls, action: Action, orders: Orders) -> "Outbox":
        """What must be sent to get from the resting `orders` to what `action` asks for."""
        take = _whole(action.take, MAX_SHARES)
        no_limit = jnp.sign(take) * FARTHEST_PRICE
        limit = no_limit if action.limit is None else _price(action.limit, take)
        outbox = cls.empty(len(orders))
        new, keep = (
            [Quote(limit, _if_priced(action.limit, take)), *outbox.new[1:]],
            list(outbox.keep),
        )
        for slot, (quote, order) in enumerate(zip(action.quotes or (), orders, strict=False)):
            shares = _if_priced(quote[0], _whole(quote[1], MAX_SHARES))
            price = _price(quote[0], shares)
            stays = order.is_at(-jnp.sign(shares), price)
            keep[slot] = jnp.where(stays, jnp.abs(shares), 0)
            new[1 + slot] = Quote(price, jnp.where(stays, 0, shares))
        return cls(tuple(new), tuple(keep), outbox.filled)

    def has_cancel(self, orders: Orders) -> Flag:
        return _any([order.size > keep for order, keep in zip(orders, self.keep, strict=True)])

    def has_work(self, orders: Orders) -> Flag:
        return self.has_cancel(orders) | _any([quote.shares != 0 for quote in self.new])


class QueueChange(NamedTuple):
    """Shares added to a queue, or removed if negative. `taken` is the signed shares traded."""

    side: Int
    price: Int
    shares: Int
    taken: Int


def next_change(
    outbox: Outbox,
    orders: Orders,
    book: Book,
    position: Int,
    max_position: Int,
    number: Int,
    active: Flag,
    rivals: Orders = (),
) -> tuple[QueueChange, Outbox, Orders]:
    """The next change to the book, and the outbox and orders after it."""
    zero = jnp.int32(0)
    cancel, cancelling, shrunk = QueueChange(zero, zero, zero, zero), jnp.bool_(False), []
    for order, keep in zip(orders, outbox.keep, strict=True):
        mine = active & ~cancelling & (order.size > keep)
        cancel = select(mine, QueueChange(order.side, order.price, keep - order.size, zero), cancel)
        shrunk.append(order._replace(size=jnp.where(mine, keep, order.size)))
        cancelling |= mine

    quote, which = outbox.new[-1], jnp.int32(len(orders))
    for i in reversed(range(len(orders))):
        quote, which = select(
            outbox.new[i].shares != 0, (outbox.new[i], jnp.int32(i)), (quote, which)
        )
    direction = jnp.where(quote.shares > 0, jnp.int32(1), -1)  # also the side that it would hit
    best, queue = book.price(direction), book.queues(direction)[0]
    reaches = direction * (quote.price - best) >= 0
    sending = active & ~cancelling & (quote.shares != 0)
    committed = direction * position + sum(
        jnp.where(o.side == -direction, o.size, 0) for o in orders
    )
    size = jnp.where(sending, jnp.clip(max_position - committed, 0, jnp.abs(quote.shares)), 0)

    # An order never trades with one's own: those in its way are cancelled first.
    crosses = (size > 0) & reaches
    in_the_way = [crosses & order.is_at(direction, best) for order in orders]
    taken = jnp.where(crosses & ~_any(in_the_way), jnp.minimum(size, queue), 0)
    rests = (size > 0) & ~crosses & (which > 0)
    left = jnp.where(crosses, direction * (size - taken), 0)

    placed = Resting(
        -direction,
        quote.price,
        size,
        others_shares(orders + rivals, book, -direction, quote.price),
        number,
    )
    fills_slot = [rests & (which == 1 + slot) for slot in range(len(orders))]
    outbox = Outbox(
        new=tuple(
            q._replace(shares=jnp.where(sending & (which == i), left, q.shares))
            for i, q in enumerate(outbox.new)
        ),
        keep=tuple(
            jnp.where(filling, MAX_SHARES, jnp.where(blocked, 0, keep))
            for filling, blocked, keep in zip(fills_slot, in_the_way, outbox.keep, strict=True)
        ),
        filled=jnp.where(sending, jnp.where(left != 0, outbox.filled + taken, 0), outbox.filled),
    )
    change = select(
        rests,
        QueueChange(placed.side, placed.price, size, zero),
        QueueChange(direction, best, -taken, direction * taken),
    )
    orders = tuple(
        select(mine, placed, order) for mine, order in zip(fills_slot, shrunk, strict=True)
    )
    return select(cancelling, cancel, change), outbox, orders


def _any(flags: list[Flag]) -> Flag:
    result = jnp.bool_(False)
    for flag in flags:
        result |= flag
    return result


def _whole(value: Any, most: int) -> Int:
    """The nearest whole number within ±`most`; 0 for NaN."""
    value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.floating):
        value = jnp.where(jnp.isnan(value), 0, jnp.clip(jnp.rint(value), -most, most))
    return jnp.clip(value.astype(jnp.int32), -most, most)


def _price(value: Any, shares: Int) -> Int:
    """A price in whole ticks, rounded so that it is never worse than the one asked for."""
    value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.floating):
        value = jnp.where(shares > 0, jnp.floor(value), jnp.ceil(value))
    return _whole(value, FARTHEST_PRICE)


def _if_priced(price: Any, shares: Int) -> Int:
    """An order whose price is NaN is not sent."""
    return shares if price is None else jnp.where(jnp.isnan(price), 0, shares)
