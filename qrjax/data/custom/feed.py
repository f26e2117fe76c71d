"""Updates or snapshots, and the trades that go with them, as one feed."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data import limits
from qrjax.data.closing_auction import enter_prints
from qrjax.data.custom.levels import LevelBook
from qrjax.data.custom.matching import REACH, Fills, Matcher, Trades
from qrjax.data.custom.rows import BookRows, Rows, UpdateRows
from qrjax.data.events.feed import EMPTY, BookSeries, Depth, Feed
from qrjax.data.options import Options, TradeFiles
from qrjax.data.tally import Drop, SourceLog, Unreadable
from qrjax.model.events import ASK

_LEAST_ROWS = 10_000
"""Smaller batches are joined, since trades are matched better in large ones."""


def custom_feed(batches: Iterable[Rows], options: Options, log: SourceLog) -> Iterator[Feed]:
    """Make books of the rows, find the trades in them, and yield both in order."""
    levels = LevelBook()
    depth = Depth(log)
    matcher = Matcher(
        options.hours, are_lit=options.has_lit_trades, is_batched=bool(log.sign_of_batches)
    )
    separate = _SeparateTrades(options.trades) if options.trades else None
    last_book: BookSeries | None = None

    for rows, lull in _cut_at_lulls(batches):
        prints = rows.take((rows.trade_size > 0) & np.isin(rows.excluded, (0, Drop.AUCTION)))
        enter_prints(log, options.hours, prints.time, prints.trade_price, prints.trade_size)
        if not rows.is_quote.any():
            log.drop(Drop.NO_BOOK, len(rows))
            continue
        if isinstance(rows, UpdateRows):
            rows, after = _apply_updates(rows, levels, log)
            quotes = rows.take(rows.is_quote)
        else:
            assert isinstance(rows, BookRows)
            quotes = rows.take(rows.is_quote)
            after = depth.known(quotes.books, quotes.time)
        if last_book is None:
            last_book = BookSeries.empty(after.levels)
        books = last_book.followed_by(after)
        last_book = books.last()
        times = np.maximum.accumulate(quotes.time)

        # A snapshot that has a trade and repeats the book before it is no more than the trade.
        is_only_trade = np.zeros(len(quotes), bool)
        if isinstance(rows, BookRows):
            changes = (np.diff(books.prices) | np.diff(books.sizes)).any(axis=(0, 1))
            is_only_trade = ~changes & (quotes.trade_size > 0)

        trades, has_own_row = _trades_among(rows, is_only_trade)
        if separate:
            if len(trades.time):
                raise Unreadable(
                    "holds trades itself, which would count twice. Leave out --trades."
                )
            trades = separate.take(quotes, times, lull)
            has_own_row = np.ones(len(trades.time), bool)
            log.rows += len(trades.time)
            log.outside_trades += len(trades.time)

        fills = matcher.match(books, times, trades)
        log.drop(Drop.HIDDEN, has_own_row.sum() - has_own_row[np.unique(fills.trade)].sum())
        yield _interleave(
            quotes,
            books,
            fills,
            price=trades.price[fills.trade],
            is_kept=~is_only_trade,
            has_own_row=has_own_row,
        )

    matcher.report(log)
    levels.report(log)


def _cut_at_lulls(batches: Iterable[Rows]) -> Iterator[tuple[Rows, int]]:
    """Yield batches that end in a lull, so that no trade is parted from its row, and its length."""
    held: Rows | None = None
    for batch in batches:
        if held is not None and len(held) >= _LEAST_ROWS:
            start = max(len(held) - _LEAST_ROWS, len(held) // 2)
            waits = np.diff(np.maximum.accumulate(held.time)[start:])
            if waits.any():
                cut = start + int(waits.argmax()) + 1
                yield held.take(slice(cut)), int(waits.max())
                held = held.take(slice(cut, None))
            elif len(held) > limits.BURST_ROWS:
                raise Unreadable(
                    f"has over {limits.BURST_ROWS:,} rows with too few times among them, which is "
                    "the limit. Give --columns a finer time."
                )
        held = batch if held is None else held.followed_by(batch)
    if held is not None:
        yield held, 2 * REACH


def _apply_updates(rows: UpdateRows, levels: LevelBook, log: SourceLog) -> tuple[Rows, BookSeries]:
    """Keep of each message its last update and any trades, and give the book after each message."""
    updates = rows.take(rows.is_quote)
    books, in_snapshot = levels.apply(updates)
    rows.in_snapshot[rows.is_quote] = in_snapshot

    shares_a_number = (updates.sequence[1:] != 0) & (np.diff(updates.sequence) == 0)
    goes_on = np.where(
        updates.message[1:] != 0,
        np.diff(updates.message) == 0,
        shares_a_number & (np.diff(updates.time) == 0),
    )
    is_inner = np.append(goes_on & ~in_snapshot[1:] & ~in_snapshot[:-1], False)
    if not is_inner.any():
        return rows, books

    inner = np.flatnonzero(rows.is_quote)[is_inner]
    rows.is_quote[inner] = False
    is_kept = np.ones(len(rows), bool)
    is_kept[inner] = rows.trade_size[inner] > 0
    log.drop(Drop.SAME_UPDATE, np.count_nonzero(~is_kept))
    return rows.take(is_kept), books.take(np.flatnonzero(~is_inner))


def _trades_among(
    rows: Rows, is_only_trade: Bool[np.ndarray, " quotes"]
) -> tuple[Trades, Bool[np.ndarray, " trades"]]:
    """Give the trades that a table holds itself, and which of them have a row to themselves."""
    has_trade = ~rows.is_quote | (rows.trade_size > 0)
    quotes_before = np.cumsum(rows.is_quote) - rows.is_quote
    trades = Trades(
        time=rows.time[has_trade],
        price=rows.trade_price[has_trade],
        size=rows.trade_size[has_trade],
        place=quotes_before[has_trade],
    )
    has_own_row = ~rows.is_quote
    has_own_row[rows.is_quote] = is_only_trade
    return trades, has_own_row[has_trade]


class _SeparateTrades:
    """Hands out the trades of other tables to the batches of quotes, each trade once."""

    def __init__(self, files: TradeFiles) -> None:
        self._files = files
        self._taken_until: int | None = None

    def take(self, quotes: Rows, times: Int[np.ndarray, " n"], lull: int) -> Trades:
        """Give the trades up to the middle of the `lull` that follows these quotes."""
        since = self._taken_until or int(times[0]) - REACH
        self._taken_until = max(since, int(times[-1]) + min(lull // 2, REACH))
        table = self._files.between(since, self._taken_until)
        sequence = table[3]
        are_numbered = sequence.any() and quotes.sequence.any()
        place = np.searchsorted(quotes.sequence, sequence) if are_numbered else None
        return Trades(time=table[0], price=table[1], size=table[2], place=place)


def _interleave(
    quotes: Rows,
    books: BookSeries,
    fills: Fills,
    *,
    price: Int[np.ndarray, " fills"],
    is_kept: Bool[np.ndarray, " quotes"],
    has_own_row: Bool[np.ndarray, " trades"],
) -> Feed:
    """Put the fills, each at its `price`, among the quotes that are kept.

    A trade with a row of its own goes just before the row that shows it, with the book before. Any
    other fill, such as the rest of a trade that shows in several rows, is put on that row.
    """
    _, first_fills = np.unique(fills.trade, return_index=True)
    goes_ahead = np.zeros(len(price), bool)
    goes_ahead[first_fills] = has_own_row[fills.trade[first_fills]]

    # A quote's row can report a trade at one price, so it takes the fills at the last one.
    shared = fills.row[~goes_ahead]
    trade_side = np.zeros(len(quotes), np.int8)
    trade_price = np.zeros(len(quotes), np.int64)
    trade_size = np.zeros(len(quotes), np.int64)
    trade_side[shared] = fills.side[~goes_ahead]
    trade_price[shared] = price[~goes_ahead]
    at_that_price = ~goes_ahead & (price == trade_price[fills.row])
    np.add.at(trade_size, fills.row[at_that_price], fills.size[at_that_price])

    rows = np.append(fills.row[goes_ahead], np.flatnonzero(is_kept))
    times = np.append(fills.time[goes_ahead], np.maximum.accumulate(quotes.time)[is_kept])
    order = np.lexsort([times, rows])
    rows = rows[order]
    is_quote = order >= goes_ahead.sum()

    def merge(of_fills: np.ndarray, of_quotes: np.ndarray) -> np.ndarray:
        return np.append(of_fills[goes_ahead].astype(of_quotes.dtype), of_quotes[is_kept])[order]

    shown = books.take(rows + is_quote)
    return Feed(
        time=np.minimum(times[order], quotes.time[rows]),
        prices=shown.prices,
        sizes=shown.sizes,
        trade_side=merge(fills.side, trade_side),
        trade_price=merge(price, trade_price),
        trade_size=merge(fills.size, trade_size),
        complete=is_quote & _ends_an_update(quotes.time, books, fills, price)[rows],
        announces=np.zeros(len(rows), bool),
        drop=np.where(quotes.in_snapshot, np.int8(Drop.SNAPSHOT), quotes.excluded)[rows],
    )


def _ends_an_update(
    time: Int[np.ndarray, " n"], books: BookSeries, fills: Fills, price: Int[np.ndarray, " fills"]
) -> Bool[np.ndarray, " n"]:
    """Each row is an update of its own, unless the rows of its instant are in no useful order.

    That shows as a book that is crossed or one-sided, or as a trade behind the best quote.
    """
    best = books.prices[:, 0]
    is_unsettled = (books.crossed() | (best == EMPTY).any(axis=0))[1:]

    is_at_best = best[(fills.side == ASK).astype(int), fills.row] == fills.side * price
    trades_behind = np.zeros(len(time), bool)
    trades_behind[np.setdiff1d(fills.row, fills.row[is_at_best])] = True
    instant = np.cumsum(np.diff(time, prepend=time[0] - 1) != 0)
    last_such_instant = np.maximum.accumulate(np.where(trades_behind, instant, 0))
    is_unsettled |= last_such_instant == instant

    ends_its_instant = np.append(np.diff(time) != 0, True)
    return ~is_unsettled | ends_its_instant
