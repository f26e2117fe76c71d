"""The book and what an event does to it.

A book is ten separate scalars and every update is a chain of `where`. Under `vmap` each scalar
becomes one contiguous vector, and nothing is scattered, rolled or indexed dynamically.
"""

from typing import NamedTuple

import jax.numpy as jnp

from qrjax.model.events import ACTIVE_DEPTH, ADD, ASK, BID, CANCEL, CREATE, DEPTH, TRADE
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.pytree import select

Queues = tuple[Int, ...]
"""The shares at 0, 1, 2 and 3 ticks behind a side's best price. The first is never empty."""


class Event(NamedTuple):
    """One change to the book, in the terms of the event table."""

    kind: Int
    """`ADD`, `CANCEL`, `TRADE` or `CREATE`."""
    side: Int
    """`BID` or `ASK`, whichever holds the queue that it touches."""
    level: Int
    """1 for the best queue, 2 for the one behind it, and 0 for a create one tick inside the spread.
    A create that goes further has -1, -2 and so on, though the event table gives it 0 too."""
    size: Int
    """The shares. An event of 0 shares changes nothing."""

    @classmethod
    def of_type(cls, index: Int, size: Int) -> "Event":
        """The event at `index` of `EVENT_TYPES`, with `size` shares."""
        # Arithmetic is quicker than reading a table. The first four pairs are adds and cancels at
        # two levels each, the fifth is the trade and the sixth the create.
        pair = index >> 1
        return cls(
            kind=jnp.where(pair < 4, pair >> 1, pair - 2),
            side=2 * (index & 1) - 1,
            level=jnp.where(pair < 4, 1 + (pair & 1), 5 - pair),
            size=size,
        )

    @property
    def type(self) -> Int:
        """The event's index in `EVENT_TYPES`. It works on NumPy arrays too."""
        has_levels = 1 - self.kind // TRADE
        pair = self.kind + 2 + has_levels * (self.kind + self.level - 3)
        return 2 * pair + (self.side + 1) // 2


class Book(NamedTuple):
    """The best prices in whole ticks, and the four queues of each side in shares, best first.

    >>> book = Book(bid_price=3088, ask_price=3089, bids=(900, 0, 500, 200), asks=(300, 700, 0, 0))
    >>> book.spread
    1
    """

    bid_price: Int
    ask_price: Int
    bids: Queues
    asks: Queues

    @property
    def spread(self) -> Int:
        """The best ask less the best bid, in ticks. The paper calls it n."""
        return self.ask_price - self.bid_price

    @property
    def mid(self) -> Scalar:
        """The mean of the best bid and the best ask, in ticks."""
        return (self.bid_price + self.ask_price).astype(jnp.float32) / 2

    @property
    def imbalance(self) -> Scalar:
        """(bid − ask) / (bid + ask) of the best queues, in shares and not binned."""
        bid = self.bids[0].astype(jnp.float32)
        ask = self.asks[0].astype(jnp.float32)
        return (bid - ask) / (bid + ask)

    def micro_price(self, origin: Int) -> Scalar:
        """mid + imbalance / 2, in ticks from a nearby price `origin`, where float32 is precise."""
        return (jnp.float32(self.bid_price + self.ask_price - 2 * origin) + self.imbalance) / 2

    def price(self, side: Int) -> Int:
        """The best price of `side`, which is `BID` or `ASK`, in ticks."""
        return jnp.where(side == ASK, self.ask_price, self.bid_price)

    def queues(self, side: Int) -> Queues:
        """The queues of `side`, which is `BID` or `ASK`, best first."""
        return select(side == ASK, self.asks, self.bids)

    def filled(self, event: Event) -> Int:
        """The shares that `event` trades when it meets this book."""
        best = self.queues(event.side)[0]
        return jnp.where(event.kind == TRADE, jnp.minimum(event.size, best), 0)

    def depleted_by(self, event: Event) -> Flag:
        """Whether `event` empties a best queue of this book."""
        removes = (event.kind == TRADE) | ((event.kind == CANCEL) & (event.level == 1))
        return removes & (event.size >= self.queues(event.side)[0])

    def edited(self, edit: "Edit", hidden: Queues, reach: int = DEPTH) -> "Book":
        """The book after `edit`, which touches none but the first `reach` queues.

        A queue that comes into view at level i holds `hidden[i - 1]`.
        """

        def edit_side(side: int, price: Int, queues: Queues) -> tuple[Int, Queues]:
            is_here = edit.side == side
            edited = list(queues)
            for depth in range(reach):
                change = jnp.where(is_here & (edit.depth == depth), edit.shares, 0)
                edited[depth] = jnp.maximum(queues[depth] + change, 0)
            # A side gets a new best queue from an order inside the spread, or from what a trade at
            # the other side's best price could not fill.
            new_best = jnp.where(is_here, edit.shares, edit.unfilled)
            ahead = jnp.where(new_best > 0, jnp.where(is_here, -edit.depth, self.spread), 0)
            return reindex(side, price, tuple(edited), ahead, new_best, hidden)

        bid_price, bids = edit_side(BID, self.bid_price, self.bids)
        ask_price, asks = edit_side(ASK, self.ask_price, self.asks)
        return Book(bid_price, ask_price, bids, asks)


class Edit(NamedTuple):
    """A change to one queue. Events and own orders both become one, so a step edits a book once."""

    side: Int
    depth: Int
    """The ticks behind the side's best price, or in front of it if negative."""
    shares: Int
    """The shares to add, or to remove if negative."""
    unfilled: Int
    """The shares that a trade could not fill. They rest at its price, on the other side."""

    @classmethod
    def of(cls, book: Book, event: Event) -> "Edit":
        """The edit that a market event makes to `book`."""
        adds = (event.kind == ADD) | (event.kind == CREATE)
        return cls(
            side=event.side,
            depth=event.level - 1,
            shares=jnp.where(adds, event.size, -event.size),
            unfilled=jnp.where(event.kind == TRADE, event.size - book.filled(event), 0),
        )

    @classmethod
    def at(cls, book: Book, side: Int, price: Int, shares: Int) -> "Edit":
        """The edit that puts signed `shares` at any `price` that does not cross the book."""
        depth = side * (price - book.price(side))
        return cls(side, depth, shares, unfilled=jnp.int32(0))


def apply_event(book: Book, event: Event, hidden: Queues) -> Book:
    """Return the book after a market event."""
    return book.edited(Edit.of(book, event), hidden, ACTIVE_DEPTH)


def reindex(
    side: int, price: Int, queues: Queues, ahead: Int, new_best: Int, hidden: Queues
) -> tuple[Int, Queues]:
    """Count a side's queues from its best price again, and return that price with them.

    If `ahead` is positive, `new_best` shares have arrived that many ticks in front. Otherwise the
    price retreats to the first queue that is not empty, or to the first hidden one.
    """
    first_occupied = jnp.int32(DEPTH)
    for depth in reversed(range(DEPTH)):
        first_occupied = jnp.where(queues[depth] > 0, depth, first_occupied)
    retreat = jnp.where(ahead > 0, -ahead, first_occupied)

    def queue_at(depth: int) -> Int:
        # This is what stands there unless one of the old queues has moved to that depth.
        queue = jnp.where(retreat > 0, hidden[depth], new_best if depth == 0 else 0)
        for old_depth in range(DEPTH):
            queue = jnp.where(retreat == old_depth - depth, queues[old_depth], queue)
        return queue

    return price + side * retreat, tuple(queue_at(depth) for depth in range(DEPTH))
