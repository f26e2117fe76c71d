"""Tables of best quotes whose rows are not yet the market's best quotes, in shares."""

import datetime as dt

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.events.feed import EMPTY, BookSeries, queue_sizes

_ROUND_LOT = 100


class RoundLots:
    """Turns the sizes of quotes from before a date into shares."""

    def __init__(self, until: dt.date) -> None:
        self._until = np.datetime64(until, "ns").astype(np.int64)
        self._factor: int | None = None

    def in_shares(self, books: BookSeries, time: Int[np.ndarray, " n"]) -> BookSeries:
        early = time < self._until
        sizes = books.sizes[..., early]
        if self._factor is None and sizes.any():
            # Copies are often converted already. Then, and only then, all sizes are whole lots.
            self._factor = _ROUND_LOT if (sizes % _ROUND_LOT).any() else 1
        factor = np.where(early, self._factor or 1, 1)
        return BookSeries(books.prices, queue_sizes(books.sizes * factor))


class OneSidedRows:
    """Some vendors quote one side to a row. The other side is then as it was, and not empty."""

    def __init__(self) -> None:
        self._applies: bool | None = None
        self._last = _no_quotes()

    def completed(self, books: BookSeries) -> BookSeries:
        quoted = books.prices[:, 0] != EMPTY
        if self._applies is None:
            alone = quoted & ~quoted[::-1]
            self._applies = bool(alone.sum(axis=1).min() > quoted.all(axis=0).sum())
        if not self._applies:
            return books
        stated = quoted | ~quoted.any(axis=0)  # a row with neither side clears the book
        books = _carried(self._last, books, stated)
        self._last = books.take(np.array([-1]))
        return books


class Consolidation:
    """The best bid and ask of the venues' latest quotes, with all their shares."""

    def __init__(self) -> None:
        self._latest: dict[str, BookSeries] = {}
        self._day: int | None = None

    def best(
        self,
        books: BookSeries,
        index: Int[np.ndarray, " n"],
        venues: list[str],
        days: Int[np.ndarray, " n"],
    ) -> BookSeries:
        """Row n is a quote of `venues[index[n]]`. No quote outlives its day."""
        new_day = np.diff(days, prepend=days[0] if self._day is None else self._day) != 0
        self._day = int(days[-1])
        price = np.full_like(books.prices, EMPTY)
        size = np.zeros(books.sizes.shape, np.int64)
        for venue in {*self._latest, *(venues[n] for n in np.unique(index))}:
            own = np.array([name == venue for name in venues])[index]
            quotes = BookSeries(np.where(own, books.prices, EMPTY), books.sizes * own)
            stated = np.tile(own | new_day, (2, 1))
            quotes = _carried(self._latest.get(venue, _no_quotes()), quotes, stated)
            self._latest[venue] = quotes.take(np.array([-1]))
            size = size * (price <= quotes.prices) + quotes.sizes * (quotes.prices <= price)
            price = np.minimum(price, quotes.prices)
        return BookSeries(price, queue_sizes(size))


def _no_quotes() -> BookSeries:
    return BookSeries(np.full((2, 1, 1), EMPTY), np.zeros((2, 1, 1), np.int32))


def _carried(before: BookSeries, books: BookSeries, stated: Bool[np.ndarray, "2 n"]) -> BookSeries:
    """Each side as it was last `stated`, or else as it was `before`."""
    latest = np.maximum.accumulate(stated * np.arange(1, stated.shape[1] + 1), axis=1)[:, None]
    prices = np.concatenate([before.prices, books.prices], axis=-1)
    sizes = np.concatenate([before.sizes, books.sizes], axis=-1)
    return BookSeries(np.take_along_axis(prices, latest, -1), np.take_along_axis(sizes, latest, -1))
