"""Tables of best quotes whose rows are not yet the market's best quotes, in shares."""

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.custom.layout import Layout
from qrjax.data.events.feed import EMPTY, BookSeries, queue_sizes
from qrjax.data.files.cells import Cells
from qrjax.data.hours import DAY, HOUR

_ROUND_LOT = 100
_NIGHT = 7 * HOUR
"""So long after midnight in UTC, no US venue quotes."""


class BestQuotes:
    """Brings a table with one level a side to the market's best quotes, batch after batch."""

    def __init__(self, layout: Layout) -> None:
        self._vendor = layout.vendor
        self.venue_column = layout.columns.get("venue") if layout.vendor.is_by_venue else None
        """The column that says whose quote a row is, if the market's must be made of those."""
        self._lot: int | None = None
        self._is_one_side_a_row: bool | None = None
        self._last = BookSeries.empty(levels=1)
        self._last_by_venue: dict[str, BookSeries] = {}
        self._day: int | None = None

    @property
    def venues(self) -> set[str]:
        """The venues whose quotes were consolidated."""
        return set(self._last_by_venue)

    def mend(
        self,
        books: BookSeries,
        time: Int[np.ndarray, " n"],
        cells: Cells,
        rows: Int[np.ndarray, " n"],
    ) -> BookSeries:
        """Give the market's best quotes in shares after each of the `rows` of `cells`."""
        if self._vendor.round_lots_until:
            until = np.datetime64(self._vendor.round_lots_until, "ns").astype(np.int64)
            books = self._in_shares(books, is_in_lots=time < until)
        if not self._vendor.name:
            books = self._with_both_sides(books)
        if self.venue_column:
            index, venues = cells.labels(self.venue_column)
            books = self._consolidate(books, index[rows], venues, days=(time - _NIGHT) // DAY)
        return books

    def _in_shares(self, books: BookSeries, is_in_lots: Bool[np.ndarray, " n"]) -> BookSeries:
        sizes = books.sizes[..., is_in_lots]
        if self._lot is None and sizes.any():
            # Copies are often converted already. Then, and only then, all sizes are whole lots.
            self._lot = _ROUND_LOT if (sizes % _ROUND_LOT).any() else 1
        factor = np.where(is_in_lots, self._lot or 1, 1)
        return BookSeries(books.prices, queue_sizes(books.sizes * factor))

    def _with_both_sides(self, books: BookSeries) -> BookSeries:
        """Some vendors quote one side to a row. The other side is then as it was, and not empty."""
        is_quoted = books.prices[:, 0] != EMPTY
        if self._is_one_side_a_row is None:
            has_bid, has_ask = is_quoted
            one_sided = min((has_bid & ~has_ask).sum(), (has_ask & ~has_bid).sum())
            self._is_one_side_a_row = bool(one_sided > (has_bid & has_ask).sum())
        if not self._is_one_side_a_row:
            return books
        is_stated = is_quoted | ~is_quoted.any(axis=0)  # a row with neither side clears the book
        books = _carry_forward(self._last, books, is_stated)
        self._last = books.last()
        return books

    def _consolidate(
        self,
        books: BookSeries,
        index: Int[np.ndarray, " n"],
        venues: list[str],
        days: Int[np.ndarray, " n"],
    ) -> BookSeries:
        """Take the best bid and ask of the venues' latest quotes, with all their shares.

        Row n is a quote of `venues[index[n]]`. No quote outlives its day.
        """
        is_new_day = np.diff(days, prepend=days[0] if self._day is None else self._day) != 0
        self._day = int(days[-1])
        best = np.full_like(books.prices, EMPTY)
        shares = np.zeros(books.sizes.shape, np.int64)
        for venue in self.venues | {venues[n] for n in np.unique(index)}:
            is_own = np.array([name == venue for name in venues])[index]
            quotes = _carry_forward(
                before=self._last_by_venue.get(venue, BookSeries.empty(levels=1)),
                books=BookSeries(np.where(is_own, books.prices, EMPTY), books.sizes * is_own),
                is_stated=np.tile(is_own | is_new_day, (2, 1)),
            )
            self._last_by_venue[venue] = quotes.last()
            shares = shares * (best <= quotes.prices) + quotes.sizes * (quotes.prices <= best)
            best = np.minimum(best, quotes.prices)
        return BookSeries(best, queue_sizes(shares))


def _carry_forward(
    before: BookSeries, books: BookSeries, is_stated: Bool[np.ndarray, "2 n"]
) -> BookSeries:
    """Give each side as it was last stated, or else as it was `before`."""
    joined = before.followed_by(books)
    rows = np.arange(1, is_stated.shape[1] + 1)
    latest = np.maximum.accumulate(np.where(is_stated, rows, 0), axis=1)[:, None]
    return BookSeries(
        prices=np.take_along_axis(joined.prices, latest, axis=-1),
        sizes=np.take_along_axis(joined.sizes, latest, axis=-1),
    )
