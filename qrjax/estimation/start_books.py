"""Books in the layout of `Market.start_books`: the spread, the bid's queues, and the ask's."""

import numpy as np
from jaxtyping import Int, Int64

from qrjax.model.book import Book
from qrjax.model.events import DEPTH, MAX_SHARES


def book_rows(books: Book) -> Int[np.ndarray, "books 9"]:
    return np.column_stack([books.spread, *books.bids, *books.asks])


def with_mirror_images(rows: Int[np.ndarray, "books 9"]) -> Int64[np.ndarray, "2*books 9"]:
    """Append each book with its sides exchanged, so that paths start without a bias to either."""
    rows = np.minimum(rows, MAX_SHARES).astype(np.int64)
    spread, bids, asks = np.split(rows, [1, 1 + DEPTH], axis=1)
    return np.vstack([rows, np.hstack([spread, asks, bids])])
