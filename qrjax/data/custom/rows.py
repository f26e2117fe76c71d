"""The rows of a table of updates or of snapshots, as arrays."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Int

from qrjax._host.display import listing
from qrjax.data.custom.best_quotes import Consolidation, OneSidedRows, RoundLots
from qrjax.data.custom.layout import Layout
from qrjax.data.custom.selection import chosen_rows
from qrjax.data.events.feed import EMPTY, BookSeries, Form, queue_sizes, require_ladder
from qrjax.data.files.cells import Cells, Sheet
from qrjax.data.hours import DAY, HOUR
from qrjax.data.options import Options
from qrjax.data.tally import SourceLog, Unreadable
from qrjax.data.vendors import values
from qrjax.data.vendors.one_book import require_one_book
from qrjax.data.vendors.salvage import after_holes, salvage
from qrjax.model.events import ASK, BID

Rows = dict[str, np.ndarray]
"""Arrays whose last axis runs over rows. All have `time`, `sequence`, `message` (a mark that the
rows of one message share, or 0), `quotes` (whether the row tells of the book), `snapshot`,
`excluded` (a `Drop`, or 0), `trade_price` and `trade_size` (0 with no trade). Updates have `side`,
`price`, `size` and `relative` (whether it is a change). Snapshots have those of a book.
"""

_UPDATE, _TRADE, _SNAPSHOT, _DELETE = range(4)
_KINDS = {
    word: code
    for code, words in enumerate(
        (
            "update u quote q book level depth l2 delta set new add insert change modify bid ask",
            "trade t execution exec fill print",
            "snapshot snap",
            "delete d remove",
        )
    )
    for word in words.split()
}
_SIDES = dict.fromkeys(("bid", "bids", "b", "buy"), BID)
_SIDES |= dict.fromkeys(("ask", "asks", "a", "offer", "o", "sell", "s"), ASK)
_ORDER_ID = re.compile(r"oid|ord(er)?_?(id|no|num|number|ref|reference)(_?(no|num|number))?")
_EXCLUDED = "\0excluded"
"""A column that carries each row's `Batch.excluded` along with its cells."""
_NIGHT = 7 * HOUR
"""After midnight in UTC, when no US venue quotes."""


def take(rows: Rows, index: np.ndarray | slice) -> Rows:
    return {name: column[..., index] for name, column in rows.items()}


def joined(rows: Rows, later: Rows) -> Rows:
    if any(rows[name].shape[:-1] != later[name].shape[:-1] for name in later):
        raise Unreadable("has another number of levels than the files that continue it.")
    return {name: np.concatenate([rows[name], x], -1) for name, x in later.items()}


def custom_rows(
    sheet: Sheet, layout: Layout, name: str, options: Options, log: SourceLog
) -> Iterator[Rows]:
    columns = layout.columns
    if layout.form == Form.LEVELS and any(map(_ORDER_ID.fullmatch, layout.unused)):
        raise Unreadable(
            "has order ids, so its rows are single orders and not the totals at a price. Give it "
            "the columns of Databento's MBO, or drop the ids and name the signed sizes with "
            "--columns change=NAME."
        )
    _require_choices_apply(layout, name, options)
    parse = partial(_rows, layout=layout, lot=options.lot, side_codes=dict(_SIDES))
    best_quotes = _BestQuotes(layout)
    in_hole = False
    for cells, time, excluded in chosen_rows(sheet, layout, name, options, log):
        cells = replace(cells, table=cells.table.append_column(_EXCLUDED, pa.array(excluded)))
        rows, kept = salvage(parse, cells, time.view, options.hours, log)
        if rows is not None:
            rows["time"] = time[kept]
            rows["sequence"] = values.sequence(cells, columns.get("sequence"))[kept]
            rows["message"] = values.marks(cells, columns.get("message"))[kept]
            if layout.ladders:
                rows["snapshot"] = after_holes(kept, in_hole)
                best_quotes.mend(rows, cells.only(kept))
            # An excluded trade is gone. An excluded quote stays, and makes a gap.
            is_gone = (rows["excluded"] > 0) & ~rows["quotes"]
            log.drop_all(rows["excluded"][is_gone])
            if not is_gone.all():
                yield take(rows, ~is_gone) if is_gone.any() else rows
        in_hole = not kept[-1]
    require_one_book("The table holds", log.chosen, log.venues, options)
    _require_matching_trades(best_quotes.venues or {*log.venues}, options)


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


class _BestQuotes:
    """Brings a table with one level a side to the market's best quotes, in shares."""

    def __init__(self, layout: Layout) -> None:
        vendor = layout.vendor
        self._venue = layout.columns.get("venue") if vendor.is_by_venue else None
        self._lots = RoundLots(vendor.round_lots_until) if vendor.round_lots_until else None
        self._one_sided = None if vendor.name else OneSidedRows()
        self._consolidation = Consolidation()
        self.venues: set[str] = set()

    def mend(self, rows: Rows, cells: Cells) -> None:
        if rows["prices"].shape[1] > 1 or not rows["quotes"].any():
            return
        quotes = np.flatnonzero(rows["quotes"])
        books = BookSeries(rows["prices"], rows["sizes"]).take(quotes)
        time = rows["time"][quotes]
        if self._lots:
            books = self._lots.in_shares(books, time)
        if self._one_sided:
            books = self._one_sided.completed(books)
        if self._venue:
            index, venues = cells.labels(self._venue)
            self.venues.update(venues[n] for n in np.unique(index))
            books = self._consolidation.best(books, index[quotes], venues, (time - _NIGHT) // DAY)
            # One venue's quote that is not firm is withdrawn, and leaves those of the others.
            rows["excluded"][quotes] *= (books.prices == EMPTY).all(axis=(0, 1))
        rows["prices"][..., quotes] = books.prices
        rows["sizes"][..., quotes] = books.sizes


def _rows(cells: Cells, layout: Layout, lot: float, side_codes: dict[str, int]) -> Rows:
    columns, n = layout.columns, len(cells)
    excluded = cells.integers(_EXCLUDED).astype(np.int8)
    kind = _kinds(cells, layout)
    trade = kind == _TRADE
    rows = (
        {"snapshot": kind == _SNAPSHOT} if not layout.ladders else {"snapshot": np.zeros(n, bool)}
    )
    if "snapshot" in columns and not layout.ladders:
        index, texts = cells.labels(columns["snapshot"])
        filled = np.array([bool(text) for text in texts])[index]
        rows["snapshot"][filled] |= cells.only(filled).booleans(columns["snapshot"])

    rows["excluded"] = excluded
    rows |= {"trade_price": np.full(n, EMPTY), "trade_size": np.zeros(n, np.int64)}
    size = columns.get("trade_size", columns.get("size", columns.get("change")))
    price = columns.get("trade_price", columns.get("price"))
    if size and price:
        traded = np.abs(values.sizes(cells, size, lot)) * (trade | ("trade_size" in columns))
        rows |= {"trade_price": values.prices(cells, price, is_quote=False), "trade_size": traded}
        cells.require(price, (traded == 0) | (rows["trade_price"] != EMPTY), "a trade's price")

    if layout.ladders:
        book = _book(cells, layout.ladders, lot, excluded == 0)
        blank = (book.prices == EMPTY).all(axis=(0, 1))
        quotes = ~(blank & (trade | (rows["trade_size"] > 0)))
        return rows | book._asdict() | {"quotes": quotes}
    level = values.prices(cells, columns["price"])
    quotes = ~trade & ((level != EMPTY) | (rows["trade_size"] == 0))
    cells.require(columns["price"], (level != EMPTY) | ~quotes, "a price")
    deleted, name = kind == _DELETE, columns.get("size") or columns["change"]
    relative = np.full(n, "size" not in columns)
    if layout.vendor.change_kind and "kind" in columns:
        index, texts = cells.labels(columns["kind"])
        relative |= np.array([text.lower() == layout.vendor.change_kind for text in texts])[index]
    shares = values.sizes(cells, name, lot, quotes & ~deleted) * ~deleted
    if (negative := (shares < 0) & quotes & ~relative).any():
        fix = f"If it is the change in size and not the new total, give --columns change={name}."
        cells.refuse(name, int(negative.argmax()), "which is no total size", fix)
    side = np.zeros(n, np.int8)
    side[quotes] = _sides(cells.only(quotes), columns["side"], level[quotes], side_codes)
    return rows | {
        "quotes": quotes,
        "side": side,
        "price": level,
        "size": shares,
        "relative": relative & ~deleted,
    }


def _kinds(cells: Cells, layout: Layout) -> Int[np.ndarray, " n"]:
    """An update's kind may change what its size means, so it must be known."""
    kinds = np.full(len(cells), _UPDATE)
    for role in ("kind", "side"):  # a side may be "trade"
        if name := layout.columns.get(role):
            index, texts = cells.labels(name)
            codes = np.array([_KINDS.get(text.lower() or "update", -1) for text in texts])[index]
            if role == "kind" and not layout.ladders and (codes < 0).any():
                cells.refuse(
                    name,
                    int(codes.argmin()),
                    "where update, delete, snapshot or trade is expected",
                    "Rename its values, or give --columns kind= if every row is an update.",
                )
            kinds = np.where((codes > 0) & (role == "kind") | (codes == _TRADE), codes, kinds)
    return kinds


def _sides(
    cells: Cells, name: str, price: Int[np.ndarray, " n"], codes: dict[str, int]
) -> Int[np.ndarray, " n"]:
    """Vendors number the sides in every way, so `codes` learns that the dearer is the ask."""
    index, texts = cells.labels(name)
    used = [n for n in np.unique(index) if texts[n] not in codes]
    numbers = [n for n in used if re.fullmatch(r"[-+]?\d(\.0)?|true|false", texts[n].lower())]
    if len(numbers) == 2 and codes == _SIDES:
        switches = np.diff((index == numbers[1]).astype(int))
        if dearer := int(np.sign(np.sum(np.sign(np.diff(price)) * switches))):
            codes |= {texts[numbers[0]].lower(): -dearer, texts[numbers[1]].lower(): dearer}
    return cells.choices(name, codes, "bid or ask")


def _book(
    cells: Cells, ladders: dict[str, list[str]], lot: float, counts: Bool[np.ndarray, " n"]
) -> BookSeries:
    """The book of a row that does not count is empty, whatever its cells hold."""
    if counts.all():
        return _whole_book(cells, ladders, lot)
    shape = (2, len(ladders["bid_price"]), len(cells))
    book = BookSeries(np.full(shape, EMPTY), np.zeros(shape, np.int32))
    if counts.any():
        shown = _whole_book(cells.only(counts), ladders, lot)
        book.prices[..., counts] = shown.prices
        book.sizes[..., counts] = shown.sizes
    return book


def _whole_book(cells: Cells, ladders: dict[str, list[str]], lot: float) -> BookSeries:
    sides = ("bid", "ask")
    prices = np.array([[values.prices(cells, n) for n in ladders[f"{s}_price"]] for s in sides])
    sizes = np.array([[values.sizes(cells, n, lot) for n in ladders[f"{s}_size"]] for s in sides])
    for at, level in np.ndindex(prices.shape[:2]):
        price, size = (ladders[f"{sides[at]}_{field}"][level] for field in ("price", "size"))
        cells.require(size, sizes[at, level] >= 0, "a size")
        cells.require(price, (prices[at, level] != EMPTY) | (sizes[at, level] == 0), "a price")
    book = BookSeries.from_quotes(prices, queue_sizes(sizes))
    if (holes := (book.prices[:, :-1] == EMPTY) & (book.prices[:, 1:] != EMPTY)).any():
        rows = holes.any(axis=(0, 1))  # levels that count ticks, some of them empty
        order = np.argsort(book.prices[..., rows] == EMPTY, axis=1, kind="stable")
        for array in book:
            array[..., rows] = np.take_along_axis(array[..., rows], order, axis=1)
    require_ladder(book, cells.where)
    return book
