"""The rows of a table of updates or of snapshots, as arrays."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Int

from qrjax._host.display import listing
from qrjax.data.custom.best_quotes import BestQuotes
from qrjax.data.custom.layout import Layout
from qrjax.data.custom.selection import ChosenRows, choose_rows
from qrjax.data.events.feed import EMPTY, BookSeries, Form, queue_sizes, require_ladder
from qrjax.data.files.cells import Cells, Sheet
from qrjax.data.options import Options
from qrjax.data.tally import SourceLog, Unreadable
from qrjax.data.vendors import values
from qrjax.data.vendors.one_book import require_one_book
from qrjax.data.vendors.salvage import after_holes, salvage
from qrjax.model.events import ASK, BID

_UPDATE, _TRADE, _SNAPSHOT, _DELETE, _UNKNOWN = range(5)
_UPDATE_WORDS = (
    "update u quote q book level depth l2 delta set new add insert change modify bid ask"
)
_KINDS = {
    **dict.fromkeys(["", *_UPDATE_WORDS.split()], _UPDATE),
    **dict.fromkeys(("trade", "t", "execution", "exec", "fill", "print"), _TRADE),
    **dict.fromkeys(("snapshot", "snap"), _SNAPSHOT),
    **dict.fromkeys(("delete", "d", "remove"), _DELETE),
}
_SIDES = {
    **dict.fromkeys(("bid", "bids", "b", "buy"), BID),
    **dict.fromkeys(("ask", "asks", "a", "offer", "o", "sell", "s"), ASK),
}
_NUMBERED_SIDE = re.compile(r"[-+]?\d(\.0)?|true|false", re.I)
_ORDER_ID = re.compile(r"oid|ord(er)?_?(id|no|num|number|ref|reference)(_?(no|num|number))?")
_READ_BEFORE = "\0"
"""This starts the name of a column that is already parsed, and travels with the cells."""


@dataclass
class Rows:
    """What every row has. The last axis of each array runs over the rows."""

    time: Int[np.ndarray, " n"]
    sequence: Int[np.ndarray, " n"]
    """The feed's sequence number, or 0."""
    message: Int[np.ndarray, " n"]
    """A mark that the rows of one message share, or 0."""
    excluded: Int[np.ndarray, " n"]
    """A `Drop`, or 0."""
    trade_price: Int[np.ndarray, " n"]
    trade_size: Int[np.ndarray, " n"]
    """It is 0 on a row with no trade."""
    is_quote: Bool[np.ndarray, " n"]
    """Whether the row tells of the book. It may report a trade as well."""
    in_snapshot: Bool[np.ndarray, " n"]
    """Whether the row restates the book, so that no event can be taken from it."""

    def __len__(self) -> int:
        return len(self.time)

    def take(self, index: np.ndarray | slice) -> Self:
        return type(self)(**{name: column[..., index] for name, column in vars(self).items()})

    def followed_by(self, later: "Rows") -> Self:
        if self._shapes() != later._shapes():
            raise Unreadable("has another number of levels than the files that continue it.")
        columns = {
            name: np.concatenate([column, getattr(later, name)], axis=-1)
            for name, column in vars(self).items()
        }
        return type(self)(**columns)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: column.shape[:-1] for name, column in vars(self).items()}


@dataclass
class UpdateRows(Rows):
    """Rows that each give the size at one price."""

    side: Int[np.ndarray, " n"]
    price: Int[np.ndarray, " n"]
    size: Int[np.ndarray, " n"]
    is_change: Bool[np.ndarray, " n"]
    """Whether the size is a change, and not the new total."""


@dataclass
class BookRows(Rows):
    """Rows that each give a book."""

    prices: Int[np.ndarray, "2 levels n"]
    sizes: Int[np.ndarray, "2 levels n"]

    @property
    def books(self) -> BookSeries:
        return BookSeries(self.prices, self.sizes)


def custom_rows(
    sheet: Sheet, layout: Layout, name: str, options: Options, log: SourceLog
) -> Iterator[Rows]:
    """Yield the chosen book's rows in batches, as `UpdateRows` or as `BookRows`."""
    if layout.form == Form.LEVELS and any(map(_ORDER_ID.fullmatch, layout.unused)):
        raise Unreadable(
            "has order ids, so its rows are single orders and not the totals at a price. Give it "
            "the columns of Databento's MBO, or drop the ids and name the signed sizes with "
            "--columns change=NAME."
        )
    _require_choices_apply(layout, name, options)
    parser = _Parser(layout, options.lot)
    best_quotes = BestQuotes(layout)
    in_hole = False
    for chosen in choose_rows(sheet, layout, name, options, log):
        cells = parser.prepare(chosen)
        rows, kept = salvage(parser.parse, cells, chosen.time.view, options.hours, log)
        if isinstance(rows, BookRows):
            rows.in_snapshot = after_holes(kept, in_hole)
            if rows.books.levels == 1 and rows.is_quote.any():
                _mend_best_quotes(rows, cells.only(kept), best_quotes)
        in_hole = not kept[-1]
        if rows is None:
            continue
        # An excluded trade is gone. An excluded quote stays, and makes a gap.
        is_gone = (rows.excluded > 0) & ~rows.is_quote
        log.drop_all(rows.excluded[is_gone])
        if is_gone.any():
            rows = rows.take(~is_gone)
        if len(rows):
            yield rows
    require_one_book("The table holds", log.chosen, log.venues, options)
    _require_matching_trades(best_quotes.venues or set(log.venues), options)


def _mend_best_quotes(rows: BookRows, cells: Cells, best_quotes: BestQuotes) -> None:
    quotes = np.flatnonzero(rows.is_quote)
    books = best_quotes.mend(rows.books.take(quotes), rows.time[quotes], cells, quotes)
    rows.prices[..., quotes] = books.prices
    rows.sizes[..., quotes] = books.sizes
    if best_quotes.venue_column:
        # One venue's quote that is not firm is withdrawn, and leaves those of the others.
        is_quoted = (books.prices != EMPTY).any(axis=(0, 1))
        rows.excluded[quotes[is_quoted]] = 0


def _require_choices_apply(layout: Layout, name: str, options: Options) -> None:
    """A symbol or a venue that was asked for must be stated by the books or by their trades."""
    trades = options.trades.log if options.trades else SourceLog()
    if options.symbol is not None and "symbol" not in layout.columns and not trades.symbols:
        word = rf"(?<![a-z0-9]){re.escape(options.symbol)}(?![a-z])"
        if not re.search(word, name, re.I):
            raise Unreadable(
                f"has no column of symbols and is not named after {options.symbol}, so it may hold "
                "another. Name the column with --columns symbol=NAME, or leave out --symbol."
            )
    if options.publisher is None or "venue" in layout.columns:
        return
    if layout.vendor.is_consolidated:
        raise Unreadable(
            "has the best quotes of all venues together, so --publisher cannot choose among them. "
            "Leave it out, or give the vendor's file of each venue's quotes."
        )
    if not trades.venues:
        raise Unreadable(
            "has no column of venues for --publisher to choose from. Name the column with "
            "--columns venue=NAME, or leave out --publisher."
        )


def _require_matching_trades(venues: set[str], options: Options) -> None:
    """The trades must be those of the `venues` whose book this is, or of any if it names none."""
    trades = options.trades
    if not trades or options.publisher is not None:
        return
    ours = {venue.casefold() for venue in venues}
    others = {venue for venue in trades.venues if venue.casefold() not in ours}
    if len(ours) == 1 and others:
        raise Unreadable(
            f"is the book of {listing(venues)}, and comes with trades of {listing(others)}. Give "
            "--publisher the book's venue, or --columns venue= if these are names of one venue."
        )
    if not ours and trades.unsorted_venues and len(others) > 1:
        column = trades.unsorted_venues
        raise Unreadable(
            f"comes with trades of several venues ({listing(others)}), some of which may be off "
            f"its book. Give --publisher the book's venue, or --columns 'keep:{column}=A|B' with "
            f"the venues whose quotes it has, or 'keep:{column}=*' if it has those of all."
        )


class _Parser:
    """Turns one table's cells into `Rows`."""

    def __init__(self, layout: Layout, lot: float) -> None:
        self._layout = layout
        self._columns = layout.columns
        self._lot = lot
        self._side_codes = dict(_SIDES)

    def prepare(self, chosen: ChosenRows) -> Cells:
        """Add to the cells what is known of each row, so that any part of them can be parsed."""
        cells = chosen.cells
        known = {
            "time": chosen.time,
            "excluded": chosen.excluded,
            "sequence": values.sequence(cells, self._columns.get("sequence")),
            "message": values.marks(cells, self._columns.get("message")),
        }
        table = cells.table
        for name, column in known.items():
            table = table.append_column(_READ_BEFORE + name, pa.array(column))
        return replace(cells, table=table)

    def parse(self, cells: Cells) -> Rows:
        kind = self._kinds(cells)
        rows = Rows(
            time=cells.integers(_READ_BEFORE + "time"),
            sequence=cells.integers(_READ_BEFORE + "sequence"),
            message=cells.integers(_READ_BEFORE + "message"),
            excluded=cells.integers(_READ_BEFORE + "excluded").astype(np.int8),
            trade_price=np.full(len(cells), EMPTY),
            trade_size=np.zeros(len(cells), np.int64),
            is_quote=kind != _TRADE,
            in_snapshot=np.zeros(len(cells), bool),
        )
        self._read_trades(cells, rows)
        if self._layout.ladders:
            return self._with_books(cells, rows)
        return self._with_updates(cells, rows, kind)

    def _kinds(self, cells: Cells) -> Int[np.ndarray, " n"]:
        kind = np.full(len(cells), _UPDATE)
        if "kind" in self._columns:
            kind = _kinds_in(cells, self._columns["kind"])
            is_unknown = kind == _UNKNOWN
            # An update's kind may change what its size means, so it must be known.
            if is_unknown.any() and not self._layout.ladders:
                cells.refuse(
                    self._columns["kind"],
                    int(is_unknown.argmax()),
                    "where update, delete, snapshot or trade is expected",
                    "Rename its values, or give --columns kind= if every row is an update.",
                )
        if "side" in self._columns:  # which may say "trade"
            kind[_kinds_in(cells, self._columns["side"]) == _TRADE] = _TRADE
        return kind

    def _read_trades(self, cells: Cells, rows: Rows) -> None:
        """Trades have columns of their own, or else rows of their own under those of updates."""
        columns = self._columns
        size = columns.get("trade_size") or columns.get("size") or columns.get("change")
        price = columns.get("trade_price") or columns.get("price")
        if not (size and price):
            return
        rows.trade_size = np.abs(values.sizes(cells, size, self._lot))
        if "trade_size" not in columns:
            rows.trade_size[rows.is_quote] = 0
        rows.trade_price = values.prices(cells, price, is_quote=False)
        has_price = rows.trade_price != EMPTY
        cells.require(price, (rows.trade_size == 0) | has_price, "a trade's price")

    def _with_books(self, cells: Cells, rows: Rows) -> BookRows:
        # The book of a row that does not count is empty, whatever its cells hold.
        counts = rows.excluded == 0
        if counts.all():
            books = self._read_books(cells)
        else:
            books = BookSeries.empty(len(self._layout.ladders["bid_price"]), len(cells))
            if counts.any():
                shown = self._read_books(cells.only(counts))
                books.prices[..., counts] = shown.prices
                books.sizes[..., counts] = shown.sizes
        has_book = (books.prices != EMPTY).any(axis=(0, 1))
        rows.is_quote = has_book | (rows.is_quote & (rows.trade_size == 0))
        return BookRows(**vars(rows), prices=books.prices, sizes=books.sizes)

    def _read_books(self, cells: Cells) -> BookSeries:
        ladders = self._layout.ladders
        shape = (2, len(ladders["bid_price"]), len(cells))
        prices = np.empty(shape, np.int64)
        sizes = np.empty(shape, np.int64)
        for index, side in enumerate(("bid", "ask")):
            names = zip(ladders[f"{side}_price"], ladders[f"{side}_size"], strict=True)
            for level, (price_name, size_name) in enumerate(names):
                price = values.prices(cells, price_name)
                size = values.sizes(cells, size_name, self._lot)
                cells.require(size_name, size >= 0, "a size")
                cells.require(price_name, (price != EMPTY) | (size == 0), "a price")
                prices[index, level] = price
                sizes[index, level] = size
        books = BookSeries.from_quotes(prices, queue_sizes(sizes))
        _close_holes(books)
        require_ladder(books, cells.where)
        return books

    def _with_updates(self, cells: Cells, rows: Rows, kind: Int[np.ndarray, " n"]) -> UpdateRows:
        columns = self._columns
        rows.in_snapshot = kind == _SNAPSHOT
        if "snapshot" in columns:
            index, texts = cells.labels(columns["snapshot"])
            is_filled = np.array([bool(text) for text in texts])[index]
            rows.in_snapshot[is_filled] |= cells.only(is_filled).booleans(columns["snapshot"])

        price = values.prices(cells, columns["price"])
        rows.is_quote &= (price != EMPTY) | (rows.trade_size == 0)
        is_quote = rows.is_quote
        cells.require(columns["price"], (price != EMPTY) | ~is_quote, "a price")

        is_change = np.full(len(cells), "size" not in columns)
        change_kind = self._layout.vendor.change_kind
        if change_kind and "kind" in columns:
            index, texts = cells.labels(columns["kind"])
            is_change |= np.array([text.lower() == change_kind for text in texts])[index]
        is_deleted = kind == _DELETE
        name = columns.get("size") or columns["change"]
        size = values.sizes(cells, name, self._lot, needed=is_quote & ~is_deleted)
        size[is_deleted] = 0
        is_change[is_deleted] = False
        is_negative = (size < 0) & is_quote & ~is_change
        if is_negative.any():
            fix = (
                f"If it is the change in size and not the new total, give --columns change={name}."
            )
            cells.refuse(name, int(is_negative.argmax()), "which is no total size", fix)

        side = np.zeros(len(cells), np.int8)
        side[is_quote] = self._sides(cells.only(is_quote), price[is_quote])
        return UpdateRows(**vars(rows), side=side, price=price, size=size, is_change=is_change)

    def _sides(self, cells: Cells, price: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """Vendors number the sides in every way, so the dearer of two numbers is taken as ask."""
        name = self._columns["side"]
        index, texts = cells.labels(name)
        numbers = [n for n in np.unique(index) if _NUMBERED_SIDE.fullmatch(texts[n])]
        if len(numbers) == 2 and self._side_codes == _SIDES:
            first, second = numbers
            switches_to_second = np.diff((index == second).astype(int))
            votes = np.sum(np.sign(np.diff(price)) * switches_to_second)
            if votes:
                side_of_second = ASK if votes > 0 else BID
                self._side_codes[texts[first].lower()] = -side_of_second
                self._side_codes[texts[second].lower()] = side_of_second
        return cells.choices(name, self._side_codes, "bid or ask")


def _kinds_in(cells: Cells, name: str) -> Int[np.ndarray, " n"]:
    index, texts = cells.labels(name)
    return np.array([_KINDS.get(text.lower(), _UNKNOWN) for text in texts])[index]


def _close_holes(books: BookSeries) -> None:
    """Move empty levels to the back. A vendor whose levels count ticks has them in between."""
    is_empty = books.prices == EMPTY
    rows = (is_empty[:, :-1] & ~is_empty[:, 1:]).any(axis=(0, 1))
    if rows.any():
        order = np.argsort(is_empty[..., rows], axis=1, kind="stable")
        for array in books:
            array[..., rows] = np.take_along_axis(array[..., rows], order, axis=1)
