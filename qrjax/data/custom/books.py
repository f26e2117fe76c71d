"""Updates or snapshots, and the trades that go with them, as one feed."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data import limits
from qrjax.data.custom.levels import LevelBook
from qrjax.data.custom.matching import REACH, Fills, Matcher
from qrjax.data.custom.rows import Rows, joined, take
from qrjax.data.events.depth import Depth
from qrjax.data.events.feed import EMPTY, BookSeries, Feed, Form
from qrjax.data.options import Options
from qrjax.data.tally import Drop, SourceLog, Unreadable
from qrjax.model.events import ASK

_LEAST_ROWS = 10_000
"""Smaller batches are joined, since trades are matched better in large ones."""


def custom_feed(batches: Iterable[Rows], options: Options, log: SourceLog) -> Iterator[Feed]:
    are_lit = bool(options.trades and options.trades.are_lit)
    levels = LevelBook()
    depth = Depth(log)
    matcher = Matcher(are_lit, bool(log.sign_of_batches), options.hours)
    last: BookSeries | None = None
    until = None  # trades from other tables have been taken up to this time
    for rows, lull in _whole_instants(batches):
        quotes = take(rows, rows["quotes"])
        if not len(quotes["time"]):
            log.drop(Drop.NO_BOOK, len(rows["time"]))
            continue
        if log.form == Form.LEVELS:
            book, rows["snapshot"][rows["quotes"]] = levels.apply(quotes)
            rows, book = _as_messages(rows, book, log)
            quotes = take(rows, rows["quotes"])
        else:
            book = depth.known(BookSeries(quotes["prices"], quotes["sizes"]), quotes["time"])
        last = last or BookSeries(
            np.full_like(book.prices[..., :1], EMPTY), 0 * book.sizes[..., :1]
        )
        books = BookSeries(
            *(np.concatenate(pair, axis=-1) for pair in zip(last, book, strict=True))
        )
        last = books.take(np.array([-1]))
        times = np.maximum.accumulate(quotes["time"])

        traded = ~rows["quotes"] | (rows["trade_size"] > 0)
        trades = np.stack([rows[name][traded] for name in ("time", "trade_price", "trade_size")])
        own_row = ~rows["quotes"][traded]
        places = (np.cumsum(rows["quotes"]) - rows["quotes"])[traded]
        # A trade's row that repeats the book before it is no more than the trade.
        still = ~(np.diff(books.prices) | np.diff(books.sizes)).any(axis=(0, 1))
        repeats = still & (quotes["trade_size"] > 0) & (log.form == Form.SNAPSHOTS)
        own_row[~own_row] = repeats[quotes["trade_size"] > 0]
        if options.trades:
            if traded.any():
                raise Unreadable(
                    "holds trades itself, which would count twice. Leave out --trades."
                )
            since = until or times[0] - REACH
            until = max(since, times[-1] + min(lull // 2, REACH))
            *columns, sequence = options.trades.between(int(since), int(until))
            trades, numbered = np.stack(columns), sequence.any() and quotes["sequence"].any()
            places = np.searchsorted(quotes["sequence"], sequence) if numbered else None
            own_row = np.ones(trades.shape[1], bool)
            log.rows += trades.shape[1]
            log.outside_trades += trades.shape[1]

        fills = matcher.match(books, times, trades, places)
        log.drop(Drop.HIDDEN, own_row.sum() - own_row[np.unique(fills.trade)].sum())
        yield _feed(quotes, books, ~repeats, fills, trades[1], own_row)

    matcher.report(log)
    levels.report(log)


def _as_messages(rows: Rows, book: BookSeries, log: SourceLog) -> tuple[Rows, BookSeries]:
    """Keep of each message its last update, with the book after it, and any trades."""
    at = np.flatnonzero(rows["quotes"])
    time, sequence, message, snapshot = (
        rows[x][at] for x in ("time", "sequence", "message", "snapshot")
    )
    numbered = (sequence[1:] != 0) & (np.diff(sequence) == 0) & (np.diff(time) == 0)
    goes_on = np.where(message[1:] != 0, np.diff(message) == 0, numbered)
    inner = np.append(goes_on & ~snapshot[1:] & ~snapshot[:-1], False)
    rows["quotes"][at[inner]] = False
    kept = np.ones(len(rows["time"]), bool)
    kept[at[inner]] = rows["trade_size"][at[inner]] > 0
    log.drop(Drop.SAME_UPDATE, np.count_nonzero(~kept))
    return (take(rows, kept), book.take(np.flatnonzero(~inner))) if inner.any() else (rows, book)


def _whole_instants(batches: Iterable[Rows]) -> Iterator[tuple[Rows, int]]:
    """Batches that end in a lull, so that no trade is parted from its row, and its length."""
    held: Rows = {}
    for batch in batches:
        if held and (n := len(held["time"])) >= _LEAST_ROWS:
            start = max(n - _LEAST_ROWS, 0) if n > 2 * _LEAST_ROWS else n // 2
            waits = np.diff(np.maximum.accumulate(held["time"])[start:])
            if waits.any():
                cut = start + int(waits.argmax()) + 1
                yield take(held, slice(cut)), int(waits.max())
                held = take(held, slice(cut, None))
            elif n > limits.BURST_ROWS:
                raise Unreadable(
                    f"has over {limits.BURST_ROWS:,} rows with too few times among them, which is "
                    "the limit. Give --columns a finer time."
                )
        held = joined(held, batch) if held else batch
    if held:
        yield held, 2 * REACH


def _feed(
    quotes: Rows,
    books: BookSeries,
    kept: Bool[np.ndarray, " n"],
    fills: Fills,
    prices: Int[np.ndarray, " k"],
    own_row: Bool[np.ndarray, " k"],
) -> Feed:
    """A trade with a row of its own goes just before the row that shows it, with the book before.

    Any other fill, such as the rest of a trade that shows in several rows, is put on that row.
    """
    time, n = quotes["time"], len(quotes["time"])
    latest = np.maximum.accumulate(time)
    price = prices[fills.trade]
    ahead = np.zeros(len(price), bool)
    ahead[np.unique(fills.trade, return_index=True)[1]] = True
    ahead &= own_row[fills.trade]

    side, level, size = np.zeros(n, np.int8), np.zeros(n, np.int64), np.zeros(n, np.int64)
    side[fills.row[~ahead]], level[fills.row[~ahead]] = fills.side[~ahead], price[~ahead]
    np.add.at(size, fills.row[~ahead], (fills.size * (price == level[fills.row]))[~ahead])

    rows = np.append(fills.row[ahead], np.flatnonzero(kept))
    times = np.append(fills.time[ahead], latest[kept])
    order = np.lexsort([times, rows])
    rows, is_book = rows[order], order >= ahead.sum()

    def merged(of_fills: np.ndarray, of_rows: np.ndarray) -> np.ndarray:
        return np.append(of_fills[ahead].astype(of_rows.dtype), of_rows[kept])[order]

    return Feed(
        np.minimum(times[order], time[rows]),
        *books.take(rows + is_book),
        trade_side=merged(fills.side, side),
        trade_price=merged(price, level),
        trade_size=merged(fills.size, size),
        complete=is_book & _complete(time, books, fills, price)[rows],
        announces=np.zeros(len(rows), bool),
        drop=np.where(quotes["snapshot"], np.int8(Drop.SNAPSHOT), quotes["excluded"])[rows],
    )


def _complete(
    time: Int[np.ndarray, " n"], books: BookSeries, fills: Fills, price: Int[np.ndarray, " fills"]
) -> Bool[np.ndarray, " n"]:
    """Each row is an update of its own, unless the rows of its instant are in no useful order.

    That shows as a book that is crossed or one-sided, or as a trade behind the best quote.
    """
    best = books.prices[:, 0]
    odd = (best[:, 1:] == EMPTY).any(axis=0) | (best[1, 1:] <= -best[0, 1:])
    at_best = best[(fills.side == ASK).astype(int), fills.row] == fills.side * price
    behind = np.zeros(len(time), bool)
    behind[np.setdiff1d(fills.row, fills.row[at_best])] = True
    instant = np.cumsum(np.diff(time, prepend=time[0] - 1) != 0)
    odd |= np.maximum.accumulate(instant * behind) == instant
    return ~odd | np.append(np.diff(time) != 0, True)
