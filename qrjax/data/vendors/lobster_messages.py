"""The messages of single orders, and the books after them, that carry out a day's events."""

from array import array
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns
from qrjax.data.vendors.lobster import DELETE, EXECUTE, NO_PRICE, REDUCE, SUBMIT
from qrjax.model.events import ADD, ASK, BID, CANCEL, CREATE, DEPTH, TRADE

LEVELS = 10
_BLOCK_EVENTS = 1 << 15

_Queues = dict[int, int]
"""Shares by price in ticks, on one side."""
_Book = dict[int, _Queues]
"""By side, best price first."""


def replay(
    columns: Columns, start: int, step: int, *, from_empty: bool
) -> Iterator[tuple[array, array]]:
    """Blocks of message rows and book rows, from time `start`, with a tick of `step`."""
    names = ("time_ns", "kind", "side", "level", "size", "filled")
    events = np.column_stack([columns[name] for name in names])
    books = np.column_stack(
        [columns[name] for name in ("bid_price", "ask_price", *BID_QUEUES, *ASK_QUEUES)]
    )
    prices = np.where(columns["side"] == BID, books[:, 0], books[:, 1])
    prices += events[:, 2] * (events[:, 3] - 1)

    exchange = _Exchange(step)
    exchange.time = max(start - 1, 0)
    exchange.become(_book(books[0]))
    if not from_empty:
        del exchange.messages[:-6], exchange.books[: -4 * LEVELS]
    rows = zip(map(np.ndarray.tolist, events), _is_plain(events, books).tolist(), strict=True)
    for i, ((exchange.time, kind, side, level, size, filled), is_plain) in enumerate(rows):
        if is_plain:
            (exchange.cancel if kind == CANCEL else exchange.submit)(side, prices.item(i), size)
        else:
            before, after = _book(books[i]), _book(books[min(i + 1, len(books) - 1)])
            _carry_out(exchange, (kind, side, level, size, filled), before, after)
            if i + 1 < len(books):
                exchange.become(after)
        if len(exchange.messages) > 6 * _BLOCK_EVENTS:
            yield exchange.drain()
    yield exchange.drain()


def _is_plain(
    events: Int[np.ndarray, "events 6"], books: Int[np.ndarray, "events 10"]
) -> Bool[np.ndarray, " events"]:
    """Whether each is an add or a cancel that changes its own queue and nothing else. Most are."""
    _, kind, side, level, size, filled = events[:-1].T
    is_own = (1 + level + DEPTH * (side == ASK))[:, None] == np.arange(books.shape[1])
    change = is_own * np.where(kind == ADD, size, -size)[:, None]
    is_sound = (books[:, 2:].min(1) >= 0) & (books[:, 2::DEPTH].min(1) > 0)
    is_plain = (np.diff(books, axis=0) == change).all(1) & is_sound[:-1] & is_sound[1:]
    is_plain &= np.isin(kind, (ADD, CANCEL)) & (level >= 1) & (level <= DEPTH) & (filled == 0)
    return np.append(is_plain, False)


def _book(numbers: Int[np.ndarray, "10"]) -> _Book:
    bid, ask, *queues = numbers.tolist()
    return {
        side: {best + side * n: shares for n, shares in enumerate(own) if shares or not n}
        for side, best, own in ((BID, bid, queues[:DEPTH]), (ASK, ask, queues[DEPTH:]))
    }


def _carry_out(
    exchange: "_Exchange", event: tuple[int, ...], book: _Book, next_book: _Book
) -> None:
    """The table shows four ticks a side, so queues come into view and leave it with no event.

    One that is about to come into view is submitted first, while it is still too deep to count as
    an event. One that has left is deleted afterwards, when the exchange becomes the next book.
    """
    kind, side, level, size, filled = event
    best = next(iter(book[side]))
    for each in (BID, ASK):
        edge = each * next(iter(book[each])) + DEPTH
        for price, shares in next_book[each].items():
            if each * price >= edge:
                exchange.submit(each, price, shares)
    unseen = best + side * DEPTH
    exchange.submit(side, unseen, filled - sum(book[side].values()))  # a sweep past the view
    if kind in (TRADE, CANCEL) and (filled or size) >= sum(exchange.queues[side].values()):
        exchange.submit(side, unseen, size)  # no later book says what is behind

    if kind == TRADE:
        exchange.execute(side, filled)
        if size > filled and best not in exchange.queues[side]:
            exchange.submit(-side, best, size - filled)
    elif kind == CANCEL:
        exchange.cancel(side, best + side * (level - 1), size)
    elif kind == CREATE:
        reached = next(iter(next_book[side]))
        inside = side * next(iter(book[-side])) < side * reached < side * best
        exchange.submit(side, reached if inside else best - side, size)
    else:
        exchange.submit(side, best + side * (level - 1), size)


class _Exchange:
    """A book of orders in time priority, which records a LOBSTER row for every change."""

    def __init__(self, step: int) -> None:
        self.step, self.time, self.last_id = step, 0, 0
        self.orders: dict[tuple[int, int], dict[int, int]] = {}
        self.queues: _Book = {BID: {}, ASK: {}}
        self.best: dict[int, list[int]] = {BID: [], ASK: []}
        """The prices that `row` shows."""
        self.row = array("q", [NO_PRICE, 0, -NO_PRICE, 0] * LEVELS)
        self.messages, self.books = array("q"), array("q")

    def drain(self) -> tuple[array, array]:
        rows, self.messages, self.books = (self.messages, self.books), array("q"), array("q")
        return rows

    def become(self, book: _Book) -> None:
        """Move to `book` by way of books that are neither crossed nor one-sided."""
        rising = max(book[BID]) >= min(self.queues[ASK], default=NO_PRICE)
        for side in (ASK, BID) if rising else (BID, ASK):
            held, wanted = self.queues[side], book[side]
            if held != wanted:
                for price in reversed(wanted):
                    self.submit(side, price, wanted[price] - held.get(price, 0))
                for price in sorted(held, key=lambda price: -side * price):
                    self.cancel(side, price, held[price] - wanted.get(price, 0))

    def submit(self, side: int, price: int, size: int) -> None:
        if size > 0:
            self.last_id += 1
            self._change(SUBMIT, side, price, self.last_id, size)

    def cancel(self, side: int, price: int, size: int) -> None:
        """From one order if any is large enough, and else from the largest ones."""
        orders = self.orders.get((side, price), {})
        while size > 0 and orders:
            if fitting := [shares for shares in orders.values() if shares >= size]:
                taken, shares = size, min(fitting)
                order = next(order for order in reversed(orders) if orders[order] == shares)
            else:
                order = max(orders, key=orders.__getitem__)
                taken = shares = orders[order]
            self._change(DELETE if taken == shares else REDUCE, side, price, order, -taken)
            size -= taken

    def execute(self, side: int, size: int) -> None:
        while size > 0 and self.queues[side]:
            price = (max if side == BID else min)(self.queues[side])
            order, shares = next(iter(self.orders[side, price].items()))
            self._change(EXECUTE, side, price, order, -min(size, shares))
            size -= shares

    def _change(self, kind: int, side: int, price: int, order: int, shares: int) -> None:
        orders, queues = self.orders.setdefault((side, price), {}), self.queues[side]
        is_new = price not in queues
        for holder, key in ((orders, order), (queues, price)):
            holder[key] = holder.get(key, 0) + shares
            if not holder[key]:
                del holder[key]
        at = 0 if side == ASK else 2
        if is_new or price not in queues:
            best = self.best[side] = sorted(queues, reverse=side == BID)[:LEVELS]
            vacant = LEVELS - len(best)
            self.row[at::4] = array("q", [p * self.step for p in best] + [side * NO_PRICE] * vacant)
            self.row[at + 1 :: 4] = array("q", [queues[p] for p in best] + [0] * vacant)
        elif price in self.best[side]:
            self.row[at + 1 + 4 * self.best[side].index(price)] = queues[price]
        self.messages.extend((self.time, kind, order, abs(shares), price * self.step, -side))
        self.books.extend(self.row)
