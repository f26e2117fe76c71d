"""The form to which every vendor's rows are brought before events are taken from them."""

from collections.abc import Callable
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Int32

from qrjax.data import limits
from qrjax.data.tally import Damaged, Unreadable
from qrjax.model.events import ASK, BID, DEPTH

SIDES = np.array([BID, ASK], np.int8)
"""The side at each index of an axis of length 2."""

LEVELS = DEPTH + 1
"""Occupied prices read a side: enough to know every tracked queue once the best one has gone."""

EMPTY = 1 << 62
"""The price of a level that does not exist."""

STUB_RATIO = 10
"""A price this many times the market's, or this many times smaller, is a stub."""


class Form(StrEnum):
    """The kinds of source: Databento's MBO and MBP-10, and the others by name."""

    ORDERS = auto()
    PRICES = auto()
    LOBSTER = auto()
    LEVELS = auto()
    SNAPSHOTS = auto()
    EVENTS = auto()
    TRADES = auto()


def queue_sizes(shares: Int[np.ndarray, "*a"]) -> Int32[np.ndarray, "*a"]:
    if shares.max(initial=0) > limits.QUEUE_SHARES:
        raise Unreadable(
            f"has over {limits.QUEUE_SHARES:,} shares at one price, which is the limit. "
            "Check the file for damage, or give its sizes in lots."
        )
    return shares.astype(np.int32, order="C")


class BookSeries(NamedTuple):
    """A series of books, best level first.

    Prices point outward: a bid's is negated, so on both sides a larger one is further from the
    spread and one piece of code serves both.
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
        prices[missing], sizes[missing] = EMPTY, 0
        return cls(prices, sizes)

    def take(self, index: Int[np.ndarray, " m"]) -> "BookSeries":
        return BookSeries(self.prices.take(index, axis=-1), self.sizes.take(index, axis=-1))

    def disordered(self) -> Bool[np.ndarray, " n"]:
        """Books whose levels do not run outward from the spread."""
        inner, outer = self.prices[:, :-1], self.prices[:, 1:]
        return ((outer <= inner) & (outer != EMPTY)).any(axis=(0, 1))


def _empty_repeated_stubs(book: BookSeries) -> None:
    best = np.abs(book.prices[:, :1])
    behind = np.abs(book.prices[:, 1:])
    is_stub = (behind / STUB_RATIO > best) | (behind < best / STUB_RATIO)
    repeats = is_stub & (book.prices[:, 1:] == book.prices[:, :-1])
    book.prices[:, 1:][repeats] = EMPTY
    book.sizes[:, 1:][repeats] = 0


def require_ladder(book: BookSeries, where: Callable[[int], str]) -> None:
    """`where` names the row of a book. Levels that a vendor padded with a stub are emptied."""
    disordered = book.disordered()
    if disordered.any():
        _empty_repeated_stubs(book)
        disordered = book.disordered()
    if disordered.any():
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
