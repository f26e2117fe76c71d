"""LOBSTER: a file of messages, and a file of the book after each of them."""

import datetime as dt
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from qrjax.data.events.depth import Depth
from qrjax.data.events.feed import EMPTY, LEVELS, BookSeries, Feed, require_ladder
from qrjax.data.files.cells import Cells, Sheet
from qrjax.data.hours import SECOND
from qrjax.data.options import PRICE_UNIT, Options
from qrjax.data.tally import RESORTED, Damaged, Drop, SourceLog, Unreadable
from qrjax.data.times import NO_DATE
from qrjax.data.vendors.one_book import enter_other_days
from qrjax.model.events import ASK

SUBMIT, REDUCE, DELETE, EXECUTE, EXECUTE_HIDDEN, CROSS, HALT = range(1, 8)
PRICE_STEP = PRICE_UNIT // 10_000
NO_PRICE = 9_999_999_999

_RESUMES = 1
_MESSAGE_NAMES = {
    "time": r"time.*|sec.*",
    "type": r"(event_?|message_?|msg_?|order_?)?type|event",
    "id": r"(order_?)?(id|ref.*)",
    "size": r"size|volume|quantity|qty|shares",
    "price": r"price",
    "direction": r"(trade_?)?direction|side",
}
_BOOK_FIELDS = [
    (side, words)
    for side in ("ask", "bid")
    for words in ("price|px|p", "size|sz|s|volume|vol|v|qty|quantity")
]
_DISAGREEING_SHARE, _NOTED_SHARE = 0.05, 0.002


def looks_like_lobster(sheet: Sheet) -> bool:
    """Whether the sheet could be half of a pair."""
    names = _data_columns(sheet)
    if all(name.isdecimal() for name in names):
        return len(names) in (6, 7) or (len(names) >= 4 and len(names) % 4 == 0)
    return bool(_named_messages(names) or _named_book(names))


def with_first_row(frame: pd.DataFrame) -> pd.DataFrame:
    """Give back the row that pandas took for a header, when it was not told `header=None`."""
    labels = [label if isinstance(label, str) else "" for label in frame.columns]
    numbers = [re.fullmatch(r"(-?\d+)(\.\d+)?", label) for label in labels]
    if len(labels) < 6 or not all(numbers[:6]) or labels[:4] == ["0", "1", "2", "3"]:
        return frame
    # pandas tells equal labels apart by ".1" and so on. Only the first, a time, has decimals.
    row = [float(labels[0]), *(int(match[1]) if match else None for match in numbers[1:])]
    return pd.concat(
        [pd.DataFrame([row]), frame.set_axis(range(len(row)), axis=1)], ignore_index=True
    )


def lobster_rows(
    messages: Sheet, book: Sheet, name: str, options: Options, log: SourceLog
) -> Iterator[tuple[Int[np.ndarray, "5 n"], BookSeries]]:
    """Messages in UTC, and books. `name` is that of the message file, with the ticker and date."""
    ticker, date = _ticker_and_date(name)
    wanted = not ticker or options.wants(ticker)
    log.symbols = [ticker] if ticker else []
    log.chosen = log.symbols if wanted else []
    midnight = options.hours.instant(date, 12 * 3600) - 12 * 3600 * SECOND
    window = re.search(r"_(\d{7,8})_\d{7,8}_", name)
    for rows, books in _side_by_side(_messages(messages), _books(book)):
        log.rows += rows.shape[1]
        # An export may submit its opening book a nanosecond before the window in its name.
        opening = np.count_nonzero(rows[0] == int(window[1]) * 10**6 - 1) if window else 0
        if opening > 1:
            log.drop(Drop.SNAPSHOT, opening - 1)
            rows = rows[:, opening - 1 :]
            books = books.take(np.arange(opening - 1, books.prices.shape[-1]))
        rows[0] += midnight
        if wanted:
            yield rows, books
        else:
            log.drop(Drop.OTHER_BOOK, rows.shape[1])
            enter_other_days(rows[0], options, log)


def lobster_feed(
    batches: Iterable[tuple[Int[np.ndarray, "5 n"], BookSeries]], options: Options, log: SourceLog
) -> Iterator[Feed]:
    halted, disagreeing, depth = False, 0, Depth(log)
    for rows, books in batches:
        time, kind, size, price, side = rows
        disagreeing += _disagreements(rows, books)
        in_halt, halted = _halts(kind, price, halted)
        drop = np.select(
            [in_halt, kind == CROSS, kind == EXECUTE_HIDDEN], [Drop.HALT, Drop.AUCTION, Drop.HIDDEN]
        )
        yield Feed(
            time,
            *depth.known(books, time),
            trade_side=np.where(kind == EXECUTE, side, 0).astype(np.int8),
            trade_price=price,
            trade_size=size,
            complete=np.ones(len(kind), bool),
            announces=np.zeros(len(kind), bool),
            drop=drop.astype(np.int8),
        )
    found = f"{disagreeing:,} of {log.rows:,} messages disagree with the book on their row"
    if disagreeing > _DISAGREEING_SHARE * log.rows:
        raise Damaged(
            f"does not match its order book: {found}. Use the two files of one download, with "
            "rows and columns in their original order and prices in dollars times 10,000."
        )
    if disagreeing >= max(3, _NOTED_SHARE * log.rows):
        log.notes.append(f"has rows that are missing or out of order: {found}. {RESORTED}.")


def _ticker_and_date(name: str) -> tuple[str | None, dt.date]:
    if match := re.search(r"(?:([^_]+)_)?((?:19[789]|20\d)\d-\d\d-\d\d)", name):
        try:
            return match[1], dt.date.fromisoformat(match[2])
        except ValueError:
            raise Unreadable(f"has {match[2]} in its name, which is no date. Rename it.") from None
    return None, NO_DATE


def _data_columns(sheet: Sheet) -> list[str]:
    return [name for name in sheet.names if not re.fullmatch(r"|unnamed.*|_*index.*", name)]


def _matching(names: list[str], patterns: list[str]) -> list[str]:
    """The name that fits each pattern, or nothing unless all of them are there."""
    found = [[name for name in names if re.fullmatch(pattern, name)] for pattern in patterns]
    return [fitting[0] for fitting in found] if all(found) else []


def _named_messages(names: list[str]) -> list[str]:
    return _matching(names, list(_MESSAGE_NAMES.values()))


def _named_book(names: list[str]) -> list[str]:
    first = 0 if any(re.fullmatch(r"\D+0+", name) for name in names) else 1
    ordered: list[str] = []
    for n in range(first, first + LEVELS):
        patterns = [rf"{side}_?(({w})_?0*{n}|0*{n}_?({w}))" for side, w in _BOOK_FIELDS]
        ordered += _matching(names, patterns)
    return ordered


def _messages(sheet: Sheet) -> Iterator[Int[np.ndarray, "5 n"]]:
    """Rows of time, type, size, price and resting side."""
    names = _data_columns(sheet)
    columns = _named_messages(names) or names
    if not 6 <= len(columns) <= 8:
        raise Unreadable(
            f"has {len(names)} columns where LOBSTER messages have 6. Give the message file "
            "first and the order book second, as they were delivered."
        )
    indexed = None
    for cells in sheet.select(columns, [], "LOBSTER messages"):
        if indexed is None:  # an index with no header: the second column is no message type
            indexed = int(len(columns) > 6 and cells.floats(columns[1])[0] > HALT)
        time, kind_name, _, size, price, direction_name = columns[indexed : indexed + 6]
        seconds, kind = cells.floats(time), cells.integers(kind_name)
        direction = cells.integers(direction_name)
        cells.require(time, (seconds >= 0) & (seconds <= 86_400), "seconds after midnight")
        cells.require(kind_name, (kind >= SUBMIT) & (kind <= HALT), "a message type from 1 to 7")
        cells.require(direction_name, (np.abs(direction) == 1) | (kind > EXECUTE), "1 or -1")
        nanoseconds = np.rint(seconds * SECOND).astype(np.int64)
        yield np.stack([nanoseconds, kind, cells.counts(size), _prices(cells, price), -direction])


def _books(sheet: Sheet) -> Iterator[Int[np.ndarray, "2 2 levels n"]]:
    """The prices and the sizes of a `BookSeries`, stacked."""
    names = _data_columns(sheet)
    columns = _named_book(names) or names[len(names) % 4 == 1 :][: 4 * LEVELS]
    with in_the_book():
        if len(columns) % 4 or not columns:
            raise Unreadable(
                f"has {len(names)} columns, where 4 for each level are needed. Use the file as it "
                "was delivered."
            )
        for cells in sheet.select(columns, [], "a LOBSTER order book"):
            prices = np.array([[_prices(cells, n) for n in columns[at::4]] for at in (2, 0)])
            sizes = np.stack([cells.queues(columns[at::4]) for at in (3, 1)])
            book = BookSeries.from_quotes(prices, sizes)
            require_ladder(book, cells.where)
            yield np.stack(book)


@contextmanager
def in_the_book() -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        raise type(error)(f"comes with an order book that {error}") from error


def _prices(cells: Cells, name: str) -> Int[np.ndarray, " n"]:
    try:
        prices = cells.integers(name, missing=NO_PRICE)
    except Unreadable as error:
        raise Unreadable(f"{error} LOBSTER's prices are dollars times 10,000.") from error
    return np.where(np.abs(prices) >= NO_PRICE, EMPTY, prices * PRICE_STEP)


def _side_by_side(
    messages: Iterator[np.ndarray], books: Iterator[np.ndarray]
) -> Iterator[tuple[Int[np.ndarray, "5 n"], BookSeries]]:
    """Cut two streams of batches at the same rows."""
    rows, book, done = next(messages, None), next(books, None), 0
    while rows is not None and book is not None:
        n = min(rows.shape[-1], book.shape[-1])
        yield rows[:, :n], BookSeries(*book[..., :n])
        rows = rows[:, n:] if n < rows.shape[-1] else next(messages, None)
        book = book[..., n:] if n < book.shape[-1] else next(books, None)
        done += n
    if rows is not None or book is not None:
        shorter = "message" if rows is None else "order book"
        raise Damaged(
            f"and its order book differ in length: the {shorter} file is truncated after "
            f"{done:,} rows. Download the pair again."
        )


def _halts(
    kind: Int[np.ndarray, " n"], price: Int[np.ndarray, " n"], halted: bool
) -> tuple[Bool[np.ndarray, " n"], bool]:
    """The rows from each halt to the message that trading resumes, and the state after them."""
    notices = kind == HALT
    states = np.append(halted, price[notices] != _RESUMES * PRICE_STEP)
    return states[np.cumsum(notices)] | notices, bool(states[-1])


def _disagreements(rows: Int[np.ndarray, "5 n"], books: BookSeries) -> int:
    """Messages whose price is in view, and whose queue did not change by their size."""
    _, kind, size, price, side = rows[:, 1:]
    outward = side * price

    def own_side(values: np.ndarray) -> np.ndarray:
        return np.where(side == ASK, values[1], values[0])

    before, after = (
        BookSeries(own_side(books.prices[..., at]), own_side(books.sizes[..., at]))
        for at in (slice(-1), slice(1, None))
    )
    old, new = ((book.sizes * (book.prices == outward)).sum(axis=0) for book in (before, after))
    in_view = outward <= np.minimum(before.prices[-1], after.prices[-1])
    wrong = new - old != np.where(kind == SUBMIT, size, -size)
    return int(np.count_nonzero(wrong & in_view & (kind <= EXECUTE)))
