"""The messages of single orders, and the books after them, that carry out a day's events.

An event table knows queues and not orders, so a small exchange invents the orders here.
"""

from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns
from qrjax.data.vendors.lobster import DELETE, EXECUTE, NO_PRICE, REDUCE, SUBMIT
from qrjax.model.events import ADD, ASK, BID, CANCEL, CREATE, DEPTH, TRADE

EXPORTED_LEVELS = 10

_MESSAGE_FIELDS = 6
_BOOK_FIELDS = 4 * EXPORTED_LEVELS
_BLOCK_MESSAGES = 1 << 15
_VIEW = ("bid_price", "ask_price", *BID_QUEUES, *ASK_QUEUES)
"""The columns in which the event table shows the book before an event."""

_Book = dict[int, dict[int, int]]
"""The shares by side and then by price in ticks, with the best price first."""


class PairRows(NamedTuple):
    """Consecutive rows of the two files, but with times in whole nanoseconds."""

    messages: Int[np.ndarray, "n 6"]
    books: Int[np.ndarray, "n 40"]


class _Event(NamedTuple):
    kind: int
    side: int
    level: int
    size: int
    filled: int


def invent_orders(
    columns: Columns, *, start_ns: int, price_step: int, from_empty: bool
) -> Iterator[PairRows]:
    """Yield one day's rows in blocks. `price_step` is a tick in LOBSTER's units of price."""
    views = np.column_stack([columns[name] for name in _VIEW])
    events = np.column_stack([columns[name] for name in _Event._fields])
    sides = columns["side"]
    best_prices = np.where(sides == BID, columns["bid_price"], columns["ask_price"])
    prices = best_prices + sides.astype(np.int64) * (columns["level"] - 1)
    is_plain = _is_plain(columns, views)

    exchange = _Exchange(price_step, time=max(start_ns - 1, 0))
    exchange.become(_book(views[0]))
    if not from_empty:
        exchange.forget_all_but_last_row()
    last = len(views) - 1
    for i in range(len(views)):
        exchange.time = columns["time_ns"].item(i)
        if is_plain.item(i):
            act = exchange.cancel if columns["kind"].item(i) == CANCEL else exchange.submit
            act(sides.item(i), prices.item(i), columns["size"].item(i))
        else:
            next_book = _book(views[min(i + 1, last)])
            _carry_out(exchange, _Event(*events[i].tolist()), _book(views[i]), next_book)
            if i < last:
                exchange.become(next_book)
        if len(exchange.messages) > _MESSAGE_FIELDS * _BLOCK_MESSAGES:
            yield exchange.drain()
    yield exchange.drain()


def _is_plain(columns: Columns, views: Int[np.ndarray, "events 10"]) -> Bool[np.ndarray, " events"]:
    """Whether each is an add or a cancel that changes its own queue and nothing else. Most are."""
    kind = columns["kind"]
    level = columns["level"].astype(np.int64)
    first_queue = np.where(columns["side"] == ASK, _VIEW.index("ask_1"), _VIEW.index("bid_1"))
    is_own_queue = (first_queue + level - 1)[:, None] == np.arange(len(_VIEW))
    signed_size = np.where(kind == ADD, columns["size"], -columns["size"])
    own_change = np.where(is_own_queue, signed_size[:, None], 0)

    is_sound = views[:, _VIEW.index("bid_1") :].min(axis=1) >= 0
    is_sound &= (columns["bid_1"] > 0) & (columns["ask_1"] > 0)
    leads_to_next = (np.diff(views, axis=0) == own_change[:-1]).all(axis=1) & is_sound[1:]
    is_plain = np.append(leads_to_next, False) & is_sound & np.isin(kind, (ADD, CANCEL))
    return is_plain & (level >= 1) & (level <= DEPTH) & (columns["filled"] == 0)


def _book(view: Int[np.ndarray, "10"]) -> _Book:
    bid, ask, *queues = view.tolist()
    return {BID: _by_price(BID, bid, queues[:DEPTH]), ASK: _by_price(ASK, ask, queues[DEPTH:])}


def _by_price(side: int, best: int, queues: list[int]) -> dict[int, int]:
    """Key a side's queues by their prices, and leave out the empty ones behind the best."""
    return {best + side * n: shares for n, shares in enumerate(queues) if shares or n == 0}


def _best(book: _Book, side: int) -> int:
    return next(iter(book[side]))


def _carry_out(exchange: "_Exchange", event: _Event, book: _Book, next_book: _Book) -> None:
    """Send the orders that make up one event.

    The table shows four ticks a side, so queues come into view and leave it with no event.
    One that is about to come into view is submitted first, while it is still too deep to count as
    an event. One that has left is deleted afterwards, when the exchange becomes the next book.
    """
    for side in (BID, ASK):
        for price, shares in next_book[side].items():
            if side * (price - _best(book, side)) >= DEPTH:
                exchange.submit(side, price, shares)

    side = event.side
    best = _best(book, side)
    unseen = best + side * DEPTH
    exchange.submit(side, unseen, event.filled - sum(book[side].values()))  # a sweep past the view
    removed = event.filled if event.filled else event.size
    if event.kind in (TRADE, CANCEL) and removed >= sum(exchange.queues[side].values()):
        exchange.submit(side, unseen, event.size)  # no later book says what is behind

    price = best + side * (event.level - 1)
    if event.kind == TRADE:
        exchange.execute(side, event.filled)
        if event.size > event.filled and best not in exchange.queues[side]:
            exchange.submit(-side, best, event.size - event.filled)
    elif event.kind == CANCEL:
        exchange.cancel(side, price, event.size)
    elif event.kind == CREATE:
        reached = _best(next_book, side)
        is_inside_spread = side * _best(book, -side) < side * reached < side * best
        exchange.submit(side, reached if is_inside_spread else best - side, event.size)
    else:
        exchange.submit(side, price, event.size)


class _Exchange:
    """A book of orders in time priority, which records a LOBSTER row for every change."""

    def __init__(self, price_step: int, time: int) -> None:
        self.time = time
        self.queues: _Book = {BID: {}, ASK: {}}
        """Unlike a book of the table, these are in no order."""
        self.messages = array("q")
        """The fields of the messages since the last `drain`, one after another."""
        self._books = array("q")
        """The fields of the book after each of those messages."""
        self._price_step = price_step
        self._last_id = 0
        self._orders: dict[tuple[int, int], dict[int, int]] = {}
        """The shares by side and price, and then by order id, with the oldest order first."""
        self._row = array("q", [NO_PRICE, 0, -NO_PRICE, 0] * EXPORTED_LEVELS)
        """The book now, as a row of its file: each level's ask price and size, then its bid's."""
        self._shown: dict[int, list[int]] = {BID: [], ASK: []}
        """The prices that `_row` shows."""

    def drain(self) -> PairRows:
        """Hand over the rows that were recorded, and start anew."""
        rows = PairRows(
            messages=np.array(self.messages).reshape(-1, _MESSAGE_FIELDS),
            books=np.array(self._books).reshape(-1, _BOOK_FIELDS),
        )
        self.messages = array("q")
        self._books = array("q")
        return rows

    def forget_all_but_last_row(self) -> None:
        del self.messages[:-_MESSAGE_FIELDS]
        del self._books[:-_BOOK_FIELDS]

    def become(self, book: _Book) -> None:
        """Move to `book` by way of books that are neither crossed nor one-sided."""
        is_rising = max(book[BID]) >= min(self.queues[ASK], default=NO_PRICE)
        sides = (ASK, BID) if is_rising else (BID, ASK)
        for side in sides:
            held = self.queues[side]
            wanted = book[side]
            if held == wanted:
                continue
            for price in reversed(wanted):
                self.submit(side, price, wanted[price] - held.get(price, 0))
            for price in sorted(held, reverse=side == ASK):  # the deepest first
                self.cancel(side, price, held[price] - wanted.get(price, 0))

    def submit(self, side: int, price: int, size: int) -> None:
        """Add an order, unless its size is not positive."""
        if size > 0:
            self._last_id += 1
            self._change(SUBMIT, side, price, self._last_id, size)

    def cancel(self, side: int, price: int, size: int) -> None:
        """Take shares from the smallest order that has enough, and else from the largest ones."""
        orders = self._orders.get((side, price), {})
        while size > 0 and orders:
            large_enough = [shares for shares in orders.values() if shares >= size]
            if large_enough:
                shares = min(large_enough)
                order = next(order for order in reversed(orders) if orders[order] == shares)
            else:
                order = max(orders, key=orders.__getitem__)
                shares = orders[order]
            taken = min(size, shares)
            self._change(DELETE if taken == shares else REDUCE, side, price, order, -taken)
            size -= taken

    def execute(self, side: int, size: int) -> None:
        """Trade against the oldest orders at the best prices."""
        queues = self.queues[side]
        while size > 0 and queues:
            price = max(queues) if side == BID else min(queues)
            order, shares = next(iter(self._orders[side, price].items()))
            self._change(EXECUTE, side, price, order, -min(size, shares))
            size -= shares

    def _change(self, kind: int, side: int, price: int, order: int, shares: int) -> None:
        queues = self.queues[side]
        is_new = price not in queues
        _add_shares(self._orders.setdefault((side, price), {}), order, shares)
        _add_shares(queues, price, shares)

        # Most messages change one size, so a side is laid out anew only when its prices change.
        first_price = 0 if side == ASK else 2
        if is_new or price not in queues:
            shown = sorted(queues, reverse=side == BID)[:EXPORTED_LEVELS]
            self._shown[side] = shown
            vacant = EXPORTED_LEVELS - len(shown)
            prices = [each * self._price_step for each in shown] + [side * NO_PRICE] * vacant
            sizes = [queues[each] for each in shown] + [0] * vacant
            self._row[first_price::4] = array("q", prices)
            self._row[first_price + 1 :: 4] = array("q", sizes)
        elif price in self._shown[side]:
            level = self._shown[side].index(price)
            self._row[4 * level + first_price + 1] = queues[price]

        direction = -side
        message = (self.time, kind, order, abs(shares), price * self._price_step, direction)
        self.messages.extend(message)
        self._books.extend(self._row)


def _add_shares(shares_by_key: dict[int, int], key: int, shares: int) -> None:
    total = shares_by_key.get(key, 0) + shares
    if total:
        shares_by_key[key] = total
    else:
        del shares_by_key[key]
