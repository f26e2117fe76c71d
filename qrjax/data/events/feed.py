"""The form to which every vendor's rows are brought before events are taken from them."""

from collections.abc import Callable
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Int32

from qrjax.data import limits
from qrjax.data.hours import SECOND
from qrjax.data.tally import Damaged, SourceLog, Unreadable
from qrjax.model.events import ASK, BID, DEPTH

SIDES = np.array([BID, ASK], np.int8)
"""The side at each index of an axis of length 2."""

LEVELS = DEPTH + 1
"""Occupied prices read a side: enough to know every tracked queue once the best one has gone."""

EMPTY = 1 << 62
"""The price of a level that does not exist."""

STUB_RATIO = 10
"""A price this many times the market's, or this many times smaller, is a stub."""

_TELLING_BOOKS = 200
_STRAY_SHARE = 0.05
_LONGEST_LOCK = 60 * SECOND


class Form(StrEnum):
    """The kinds of source."""

    ORDERS = auto()
    """Databento's MBO."""
    PRICES = auto()
    """Databento's MBP-10 or MBP-1."""
    LOBSTER = auto()
    LEVELS = auto()
    """Another vendor's updates of price levels."""
    SNAPSHOTS = auto()
    """Another vendor's books or best quotes, with one to a row."""
    EVENTS = auto()
    """An event table."""
    TRADES = auto()
    """A table of trades alone."""


class BookSeries(NamedTuple):
    """A series of books, best level first.

    Prices point outward: a bid's is negated, so on both sides a larger one is further from the
    spread and one piece of code serves both. A series of one side has no first axis.
    """

    prices: Int[np.ndarray, "2 levels n"]
    sizes: Int[np.ndarray, "2 levels n"]

    @classmethod
    def from_quotes(
        cls, prices: Int[np.ndarray, "2 levels n"], sizes: Int[np.ndarray, "2 levels n"]
    ) -> "BookSeries":
        """Take over arrays of ordinary prices, where `EMPTY` or no size marks a missing level."""
        missing = (prices == EMPTY) | (sizes == 0)
        np.negative(prices[0], out=prices[0])
        prices[missing] = EMPTY
        sizes[missing] = 0
        return cls(prices, sizes)

    @classmethod
    def empty(cls, levels: int, n: int = 1) -> "BookSeries":
        return cls(np.full((2, levels, n), EMPTY), np.zeros((2, levels, n), np.int32))

    @property
    def levels(self) -> int:
        return self.prices.shape[-2]

    def side(self, index: int) -> "BookSeries":
        """View the bids (0) or the asks (1) alone."""
        return BookSeries(self.prices[index], self.sizes[index])

    def take(self, index: Int[np.ndarray, " m"]) -> "BookSeries":
        return BookSeries(self.prices.take(index, axis=-1), self.sizes.take(index, axis=-1))

    def last(self) -> "BookSeries":
        return self.take(np.array([-1]))

    def followed_by(self, later: "BookSeries") -> "BookSeries":
        return BookSeries(
            prices=np.concatenate([self.prices, later.prices], axis=-1),
            sizes=np.concatenate([self.sizes, later.sizes], axis=-1),
        )

    def disordered(self) -> Bool[np.ndarray, " n"]:
        """Find the books whose levels do not run outward from the spread."""
        inner = self.prices[:, :-1]
        outer = self.prices[:, 1:]
        return ((outer <= inner) & (outer != EMPTY)).any(axis=(0, 1))

    def crossed(self) -> Bool[np.ndarray, " n"]:
        """Find the books whose best bid is at or above their best ask."""
        bid, ask = self.prices[:, 0]
        return (bid != EMPTY) & (ask != EMPTY) & (ask <= -bid)


class Feed(NamedTuple):
    """Consecutive rows about one book."""

    time: Int[np.ndarray, " n"]
    """UTC nanoseconds at the matching engine."""
    prices: Int[np.ndarray, "2 levels n"]
    sizes: Int[np.ndarray, "2 levels n"]
    """With `prices`, the `BookSeries` after the row."""
    trade_side: Int[np.ndarray, " n"]
    """The resting side of a visible trade, and 0 on every other row. A `HIDDEN` row that
    `announces` is a trade with no side, and visible after all if the book shows it."""
    trade_price: Int[np.ndarray, " n"]
    trade_size: Int[np.ndarray, " n"]
    complete: Bool[np.ndarray, " n"]
    """The row is the last of its update."""
    announces: Bool[np.ndarray, " n"]
    """The row reports an execution that its book does not show yet."""
    drop: Int[np.ndarray, " n"]
    """A `Drop` that the reader already knows of, or 0."""

    def rows(self, index: slice) -> "Feed":
        return Feed(*(column[..., index] for column in self))

    def followed_by(self, later: "Feed") -> "Feed":
        return Feed(*(np.concatenate(pair, axis=-1) for pair in zip(self, later, strict=True)))


def queue_sizes(shares: Int[np.ndarray, "*a"]) -> Int32[np.ndarray, "*a"]:
    """Narrow sizes to the 32 bits in which books are held, or refuse them."""
    if shares.max(initial=0) > limits.QUEUE_SHARES:
        raise Unreadable(
            f"has over {limits.QUEUE_SHARES:,} shares at one price, which is the limit. "
            "Check the file for damage, or give its sizes in lots."
        )
    return shares.astype(np.int32, order="C")


def require_ladder(book: BookSeries, where: Callable[[int], str]) -> None:
    """Refuse books whose levels are out of order. `where` names a book's row in the message.

    Levels that a vendor padded with a stub are no fault, and are emptied in place.
    """
    if not book.disordered().any():
        return
    _empty_repeated_stubs(book)
    disordered = book.disordered()
    if not disordered.any():
        return
    row = int(disordered.argmax())
    if (np.diff(book.prices[..., row]) >= 0).all():
        raise Unreadable(
            f"has two levels at one price on {where(row)}, so its prices were saved with too "
            "few decimals. Save them in full, or use the vendor's original file."
        )
    raise Damaged(
        f"has levels out of price order on {where(row)}. "
        "Correct it, or use the vendor's original file."
    )


def _empty_repeated_stubs(book: BookSeries) -> None:
    best = np.abs(book.prices[:, :1])
    behind = np.abs(book.prices[:, 1:])
    is_stub = (behind / STUB_RATIO > best) | (behind < best / STUB_RATIO)
    repeats = is_stub & (book.prices[:, 1:] == book.prices[:, :-1])
    book.prices[:, 1:][repeats] = EMPTY
    book.sizes[:, 1:][repeats] = 0


class Depth:
    """Whether a source shows the whole book or only its top, which its first batch decides."""

    def __init__(self, log: SourceLog) -> None:
        self._log = log
        self._is_top: bool | None = None
        self._last_open: BookSeries | None = None
        """The last book that was not locked."""
        self._locked_since = 0
        """When a lock that still lasts began, or 0 if there is none."""

    def known(
        self, books: BookSeries, times: Int[np.ndarray, " n"], *, is_top: bool = False
    ) -> BookSeries:
        """Give the books whole, or their best level if the others are too few or are padding."""
        is_top = is_top or books.levels < DEPTH or _is_padded(books)
        if self._is_top is None:
            self._is_top = is_top
            if 1 < books.levels < DEPTH:
                self._note(
                    f"has {books.levels} levels a side, where a whole book takes {DEPTH}. Only its "
                    "best quotes are read."
                )
        elif self._is_top and not is_top and len(times) >= _TELLING_BOOKS:
            self._note(
                "begins with best quotes alone, and shows depth only later. Only its best quotes "
                "are read. Cut off its beginning to have the depth."
            )
        if not self._is_top:
            return books
        return self._unlock(BookSeries(books.prices[:, :1], books.sizes[:, :1]), times)

    def _unlock(self, books: BookSeries, times: Int[np.ndarray, " n"]) -> BookSeries:
        """Best quotes from several venues lock or cross while a price moves, which is no gap.

        The side that came forward is shown as it was until the other gives way.
        """
        if self._last_open is None:
            self._last_open = books.take(np.array([0]))
        books = self._last_open.followed_by(books)
        times = np.append(times[0], times)
        rows = np.arange(len(times))

        last_open = np.maximum.accumulate(np.where(books.crossed(), 0, rows))
        is_locked = last_open < rows
        next_time = np.append(times[1:], times[-1])
        locked_since = next_time[last_open]
        if self._locked_since:
            locked_since[last_open == 0] = self._locked_since
        before = books.take(last_open)
        self._last_open = before.last()
        self._locked_since = int(locked_since[-1]) if is_locked[-1] else 0

        is_brief = is_locked & (times - locked_since < _LONGEST_LOCK)
        is_held = is_brief & (books.prices < before.prices)
        return BookSeries(
            prices=np.where(is_held, before.prices, books.prices)[..., 1:],
            sizes=np.where(is_held, before.sizes, books.sizes)[..., 1:],
        )

    def _note(self, text: str) -> None:
        if text not in self._log.notes:
            self._log.notes.append(text)


def _is_padded(books: BookSeries) -> bool:
    """Whether the best queues change, while those behind them are missing or always the same."""
    changed = np.diff(books.sizes[:, :2]).any(axis=0)
    best_changes, second_changes = np.count_nonzero(changed, axis=1)
    if best_changes < _TELLING_BOOKS:
        return False
    has_second_level = (books.prices[:, 1] != EMPTY).any(axis=0)
    if has_second_level.mean() < _STRAY_SHARE:
        return True
    price_moves = np.diff(books.prices[:, 0]).any()
    return bool(price_moves and second_changes == 0)
