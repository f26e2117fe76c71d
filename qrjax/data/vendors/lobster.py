"""LOBSTER: a file of messages, and a file of the book after each of them."""

import datetime as dt
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from qrjax.data.closing_auction import enter_prints
from qrjax.data.events.feed import EMPTY, LEVELS, BookSeries, Depth, Feed, require_ladder
from qrjax.data.files.cells import Cells, Sheet
from qrjax.data.hours import HOUR, SECOND
from qrjax.data.options import PRICE_UNIT, Options
from qrjax.data.tally import RESORTED, Damaged, Drop, SourceLog, Unreadable
from qrjax.data.times import NO_DATE
from qrjax.data.vendors import values
from qrjax.data.vendors.one_book import enter_other_days
from qrjax.model.events import ASK

# The types of message.
SUBMIT = 1
REDUCE = 2
DELETE = 3
EXECUTE = 4
EXECUTE_HIDDEN = 5
CROSS = 6
HALT = 7

PRICE_STEP = PRICE_UNIT // 10_000
"""LOBSTER's prices count in steps of this many price units."""
NO_PRICE = 9_999_999_999
"""The price of an ask that does not exist. That of a bid is its negative."""

_RESUMES = 1
"""The price of the halt message which says that trading resumes."""
_MESSAGE_HEADERS = (
    r"time.*|sec.*",
    r"(event_?|message_?|msg_?|order_?)?type|event",
    r"(order_?)?(id|ref.*)",
    r"size|volume|quantity|qty|shares",
    r"price",
    r"(trade_?)?direction|side",
)
"""The names that people give the six columns of messages, which are delivered with none."""
_PRICE_HEADERS = "price|px|p"
_SIZE_HEADERS = "size|sz|s|volume|vol|v|qty|quantity"
_REFUSED_SHARE = 0.05
_WARNED_SHARE = 0.002
"""These shares of the messages may disagree with the book before a refusal, or a warning."""


class _Messages(NamedTuple):
    time: Int[np.ndarray, " n"]
    """The time of each message in nanoseconds."""
    kind: Int[np.ndarray, " n"]
    size: Int[np.ndarray, " n"]
    price: Int[np.ndarray, " n"]
    side: Int[np.ndarray, " n"]
    """The side of the resting order."""

    def rows(self, index: slice | Bool[np.ndarray, " n"]) -> "_Messages":
        return _Messages(*(column[index] for column in self))


class LobsterRows(NamedTuple):
    """A batch of messages, with the book after each."""

    messages: _Messages
    books: BookSeries


def looks_like_lobster(sheet: Sheet) -> bool:
    """Whether the sheet could be half of a pair."""
    names = _data_columns(sheet)
    if all(name.isdecimal() for name in names):
        return len(names) in (6, 7) or (len(names) >= 4 and len(names) % 4 == 0)
    return bool(_matching(names, _MESSAGE_HEADERS) or _named_book(names))


def with_first_row(frame: pd.DataFrame) -> pd.DataFrame:
    """Give back the row that pandas took for a header, when it was not told `header=None`."""
    labels = [label if isinstance(label, str) else "" for label in frame.columns]
    numbers = [re.fullmatch(r"(-?\d+)(\.\d+)?", label) for label in labels]
    if len(labels) < 6 or not all(numbers[:6]) or labels[:4] == ["0", "1", "2", "3"]:
        return frame
    # pandas tells equal labels apart by ".1" and so on. Only the first, a time, has decimals.
    others = [int(match[1]) if match else None for match in numbers[1:]]
    first_row = pd.DataFrame([[float(labels[0]), *others]])
    return pd.concat([first_row, frame.set_axis(first_row.columns, axis=1)], ignore_index=True)


@contextmanager
def in_the_book() -> Iterator[None]:
    """Blame a fault on the order book, since a message about a pair names its other file."""
    try:
        yield
    except Unreadable as error:
        raise type(error)(f"comes with an order book that {error}") from error


def lobster_rows(
    messages: Sheet, book: Sheet, name: str, options: Options, log: SourceLog
) -> Iterator[LobsterRows]:
    """Read a pair in batches, with times in UTC. The message file's `name` has ticker and date."""
    stated = _parse_name(name)
    is_wanted = not stated.ticker or options.wants(stated.ticker)
    log.symbols = [stated.ticker] if stated.ticker else []
    log.chosen = log.symbols if is_wanted else []
    # Counting back from noon keeps the trading hours right on a day when the clocks change.
    midnight = options.hours.instant(stated.date, 12 * 3600) - 12 * HOUR

    for rows, books in _side_by_side(_read_messages(messages), _read_books(book)):
        log.rows += len(rows.time)
        if stated.start is not None:
            # An export may build its opening book a nanosecond early. Only the whole one counts.
            opening_books = int(np.count_nonzero(rows.time == stated.start - 1))
            partial_books = max(opening_books - 1, 0)
            log.drop(Drop.SNAPSHOT, partial_books)
            rows = rows.rows(slice(partial_books, None))
            books = _book_rows(books, slice(partial_books, None))
        rows = rows._replace(time=rows.time + midnight)
        if is_wanted:
            yield LobsterRows(rows, books)
        else:
            log.drop(Drop.OTHER_BOOK, len(rows.time))
            enter_other_days(rows.time, options, log)


def lobster_feed(
    batches: Iterable[LobsterRows], options: Options, log: SourceLog
) -> Iterator[Feed]:
    """Yield the pair's rows, and at the end check that its two files belong together."""
    depth = Depth(log)
    is_halted = False
    disagreeing = 0
    for messages, books in batches:
        kind = messages.kind
        disagreeing += _count_disagreements(messages, books)
        halted_after = _halted_after(messages, is_halted)
        is_halted = bool(halted_after[-1])
        reasons = {
            Drop.HALT: halted_after | (kind == HALT),
            Drop.AUCTION: kind == CROSS,
            Drop.HIDDEN: kind == EXECUTE_HIDDEN,
        }
        crosses = messages.rows(kind == CROSS)
        enter_prints(log, options.hours, crosses.time, crosses.price, crosses.size)
        known = depth.known(books, messages.time)
        yield Feed(
            time=messages.time,
            prices=known.prices,
            sizes=known.sizes,
            trade_side=np.where(kind == EXECUTE, messages.side, 0).astype(np.int8),
            trade_price=messages.price,
            trade_size=messages.size,
            complete=np.ones(len(kind), bool),
            announces=np.zeros(len(kind), bool),
            drop=np.select(list(reasons.values()), list(reasons)).astype(np.int8),
        )

    found = f"{disagreeing:,} of {log.rows:,} messages disagree with the book on their row"
    if disagreeing > _REFUSED_SHARE * log.rows:
        raise Damaged(
            f"does not match its order book: {found}. Use the two files of one download, with "
            "rows and columns in their original order and prices in dollars times 10,000."
        )
    if disagreeing >= max(3, _WARNED_SHARE * log.rows):
        log.notes.append(f"has rows that are missing or out of order: {found}. {RESORTED}.")


def _halted_after(messages: _Messages, was_halted: bool) -> Bool[np.ndarray, " n"]:
    """Whether trading is halted after each message."""
    is_notice = messages.kind == HALT
    halts = messages.price[is_notice] != _RESUMES * PRICE_STEP
    return np.append(was_halted, halts)[np.cumsum(is_notice)]


def _count_disagreements(messages: _Messages, books: BookSeries) -> int:
    """Count the messages whose price is in view, and whose queue did not change by their size."""
    later = messages.rows(slice(1, None))  # the first has no book before it
    outward_price = later.side * later.price

    def own_side(rows: slice) -> BookSeries:
        prices, sizes = _book_rows(books, rows)
        return BookSeries(
            prices=np.where(later.side == ASK, prices[1], prices[0]),
            sizes=np.where(later.side == ASK, sizes[1], sizes[0]),
        )

    def queue(book: BookSeries) -> Int[np.ndarray, " n"]:
        return book.sizes.sum(axis=0, where=book.prices == outward_price)

    before = own_side(slice(None, -1))
    after = own_side(slice(1, None))
    is_in_view = outward_price <= np.minimum(before.prices[-1], after.prices[-1])
    expected_change = np.where(later.kind == SUBMIT, later.size, -later.size)
    is_wrong = queue(after) - queue(before) != expected_change
    return int(np.count_nonzero(is_wrong & is_in_view & (later.kind <= EXECUTE)))


class _Name(NamedTuple):
    """What a name such as MSFT_2012-06-21_34200000_37800000_message_10.csv states."""

    ticker: str | None
    date: dt.date
    start: int | None
    """The start of the window, in nanoseconds since midnight."""


def _parse_name(name: str) -> _Name:
    window = re.search(r"_(\d{7,8})_\d{7,8}_", name)
    start = int(window[1]) * 10**6 if window else None
    dated = re.search(r"(?:([^_]+)_)?((?:19[789]|20\d)\d-\d\d-\d\d)", name)
    if not dated:
        return _Name(ticker=None, date=NO_DATE, start=start)
    try:
        return _Name(ticker=dated[1], date=dt.date.fromisoformat(dated[2]), start=start)
    except ValueError:
        raise Unreadable(f"has {dated[2]} in its name, which is no date. Rename it.") from None


def _data_columns(sheet: Sheet) -> list[str]:
    """List the sheet's columns without the index that pandas may have saved with them."""
    return [name for name in sheet.names if not re.fullmatch(r"|unnamed.*|_*index.*", name)]


def _matching(names: list[str], patterns: Iterable[str]) -> list[str]:
    """Find the name that fits each pattern, or nothing unless all of them are there."""
    found = []
    for pattern in patterns:
        fitting = [name for name in names if re.fullmatch(pattern, name)]
        if not fitting:
            return []
        found.append(fitting[0])
    return found


def _named_book(names: list[str]) -> list[str]:
    """Put the columns of a book that has a header into the order in which LOBSTER delivers them."""
    first = 0 if any(re.fullmatch(r"\D+0+", name) for name in names) else 1
    ordered = []
    for level in range(first, first + LEVELS):
        patterns = [
            rf"{side}_?(({words})_?0*{level}|0*{level}_?({words}))"
            for side in ("ask", "bid")
            for words in (_PRICE_HEADERS, _SIZE_HEADERS)
        ]
        ordered += _matching(names, patterns)
    return ordered


def _read_messages(sheet: Sheet) -> Iterator[_Messages]:
    """Read the messages in batches, with times that count from midnight."""
    names = _data_columns(sheet)
    columns = _matching(names, _MESSAGE_HEADERS) or names
    if not 6 <= len(columns) <= 8:
        raise Unreadable(
            f"has {len(names)} columns where LOBSTER messages have 6. Give the message file "
            "first and the order book second, as they were delivered."
        )
    for number, cells in enumerate(sheet.select(columns, [], "LOBSTER messages")):
        # An index with no header shows in the second column, which then has times and not types.
        if number == 0 and len(columns) > 6 and cells.floats(columns[1])[0] > HALT:
            columns = columns[1:]
        yield _parse_messages(cells, columns)


def _parse_messages(cells: Cells, columns: list[str]) -> _Messages:
    time_column, kind_column, _, size_column, price_column, direction_column = columns[:6]
    seconds = cells.floats(time_column)
    kind = cells.integers(kind_column)
    direction = cells.integers(direction_column)
    cells.require(time_column, (seconds >= 0) & (seconds <= 86_400), "seconds after midnight")
    cells.require(kind_column, (kind >= SUBMIT) & (kind <= HALT), "a message type from 1 to 7")
    cells.require(direction_column, (np.abs(direction) == 1) | (kind > EXECUTE), "1 or -1")
    return _Messages(
        time=np.rint(seconds * SECOND).astype(np.int64),
        kind=kind,
        size=cells.counts(size_column),
        price=_prices(cells, price_column),
        side=-direction,  # a direction of 1 is a buy order, which rests on the bid
    )


def _read_books(sheet: Sheet) -> Iterator[BookSeries]:
    names = _data_columns(sheet)
    in_order = names[1:] if len(names) % 4 == 1 else names  # one more is an index with no header
    columns = _named_book(names) or in_order[: 4 * LEVELS]
    with in_the_book():
        if len(columns) % 4 or not columns:
            raise Unreadable(
                f"has {len(names)} columns, where 4 for each level are needed. Use the file as it "
                "was delivered."
            )
        # Each level has an ask's price and size and then a bid's, and a book has its bids first.
        price_columns = columns[2::4] + columns[0::4]
        size_columns = columns[3::4] + columns[1::4]
        for cells in sheet.select(columns, [], "a LOBSTER order book"):
            shape = (2, -1, len(cells))
            prices = np.array([_prices(cells, name) for name in price_columns])
            sizes = values.queues(cells, size_columns)
            books = BookSeries.from_quotes(prices.reshape(shape), sizes.reshape(shape))
            require_ladder(books, cells.where)
            yield books


def _prices(cells: Cells, name: str) -> Int[np.ndarray, " n"]:
    try:
        prices = cells.integers(name, missing=NO_PRICE)
    except Unreadable as error:
        raise Unreadable(f"{error} LOBSTER's prices are dollars times 10,000.") from error
    return np.where(np.abs(prices) >= NO_PRICE, EMPTY, prices * PRICE_STEP)


def _book_rows(books: BookSeries, index: slice) -> BookSeries:
    return BookSeries(books.prices[..., index], books.sizes[..., index])


def _side_by_side(
    message_batches: Iterator[_Messages], book_batches: Iterator[BookSeries]
) -> Iterator[LobsterRows]:
    """Cut two streams of batches at the same rows."""
    messages = next(message_batches, None)
    books = next(book_batches, None)
    done = 0
    while messages is not None and books is not None:
        n = min(len(messages.time), books.prices.shape[-1])
        yield LobsterRows(messages.rows(slice(n)), _book_rows(books, slice(n)))
        done += n
        if n < len(messages.time):
            messages = messages.rows(slice(n, None))
        else:
            messages = next(message_batches, None)
        if n < books.prices.shape[-1]:
            books = _book_rows(books, slice(n, None))
        else:
            books = next(book_batches, None)
    if messages is not None or books is not None:
        shorter = "message" if messages is None else "order book"
        raise Damaged(
            f"and its order book differ in length: the {shorter} file is truncated after "
            f"{done:,} rows. Download the pair again."
        )
