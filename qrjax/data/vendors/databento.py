"""Databento's records as the feed of one book."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Bool

from qrjax.data.account import Drop, Log, Unreadable
from qrjax.data.choice import require_one_book
from qrjax.data.feed import EMPTY, Feed
from qrjax.data.hours import SECOND
from qrjax.data.options import Options
from qrjax.data.vendors import records
from qrjax.data.vendors.orders import OrderBook
from qrjax.data.vendors.records import Records
from qrjax.errors import QrjaxError

_SHORTEST_TENURE = 3600 * SECOND
"""A symbol's instrument id changes once a day at most. Faster, it names several books."""


def databento_feed(batches: Iterable[Records], options: Options, log: Log) -> Iterator[Feed]:
    orders, starts_whole, unknown_orders = OrderBook(), None, 0
    for batch in _one_instrument(_chosen(batches, options, log)):
        trade = batch.action == records.TRADE
        resets = (batch.action == records.CLEAR) | _flagged(batch, records.SNAPSHOT)
        timeless = (batch.time < records.EARLIEST) | (batch.time > records.LATEST)
        if batch.book is not None:
            book, unknown = batch.book, np.zeros(len(trade), bool)
        elif _flagged(batch, records.TOP_OF_BOOK).any():
            raise Unreadable("shows only the top of the book. Use a data set with full depth.")
        else:
            book, unknown = orders.apply(batch)
            starts_whole = bool(resets[0]) if starts_whole is None else starts_whole
            unknown_orders += int(unknown.sum())

        hidden = trade & ((batch.side == 0) | (batch.price == EMPTY))
        reasons = {
            Drop.SNAPSHOT: resets,
            Drop.BAD_BOOK: _flagged(batch, records.MAYBE_BAD_BOOK) | timeless,
            Drop.HIDDEN: hidden,
            Drop.NOTICE: (batch.action == records.FILL) | (batch.action == records.NONE),
            Drop.UNKNOWN_ORDER: unknown,
        }
        yield Feed(
            np.where(timeless, records.EARLIEST, batch.time),
            *book,
            trade_side=-batch.side * (trade & ~hidden),  # a trade's own side is the aggressor's
            trade_price=batch.price,
            trade_size=batch.size,
            complete=_flagged(batch, records.LAST),
            announces=trade | (batch.action == records.FILL),
            drop=np.select(list(reasons.values()), list(reasons)).astype(np.int8),
        )
    if starts_whole is False:
        log.notes.append(
            "starts without a snapshot, so orders placed before it are missing from the book "
            f"({unknown_orders:,} cancels name one). Queues are too small and the spread too "
            "wide: request MBO data from midnight UTC, or use MBP-10."
        )


def _flagged(batch: Records, flag: int) -> Bool[np.ndarray, " n"]:
    return batch.flags & flag != 0


def _chosen(batches: Iterable[Records], options: Options, log: Log) -> Iterator[Records]:
    """The records of the chosen book. If that is not one book, read on to list them all."""
    seen: set[str] = set()
    matched: set[str] = set()
    publishers: set[int] = set()
    by_id = options.symbol is not None and options.symbol.isdecimal()
    for batch in batches:
        log.rows += len(batch.time)
        chosen = np.array([bool(name) and options.wants(name) for name in batch.symbols])
        chosen = chosen[batch.symbol]
        unnamed = np.array([not name for name in batch.symbols])[batch.symbol]
        if options.symbol is None:
            chosen |= unnamed
        elif by_id:
            chosen |= batch.instrument == int(options.symbol)
        seen |= _names(batch, np.ones_like(chosen), unnamed)
        matched |= {name.upper() for name in _names(batch, chosen, unnamed)}
        publishers |= _distinct(batch.publisher[chosen])
        if options.publisher is not None:
            chosen &= batch.publisher == options.publisher
        log.drop(Drop.OTHER_BOOK, np.count_nonzero(~chosen))
        ambiguous = len(matched) > 1 or (options.publisher is None and len(publishers) > 1)
        if chosen.any() and not ambiguous:
            yield batch.where(chosen)
    log.symbols, log.publishers = sorted(seen), sorted(publishers)
    require_one_book("The file holds", matched, publishers, options)


def _names(
    batch: Records, rows: Bool[np.ndarray, " n"], unnamed: Bool[np.ndarray, " n"]
) -> set[str]:
    symbols = {batch.symbols[index] for index in _distinct(batch.symbol[rows & ~unnamed])}
    return symbols | {str(number) for number in _distinct(batch.instrument[rows & unnamed])}


def _distinct(values: np.ndarray) -> set[int]:
    return {*values[:1].tolist(), *np.unique(values[1:][values[1:] != values[:-1]]).tolist()}


def _one_instrument(batches: Iterable[Records]) -> Iterator[Records]:
    """Mark the book as new where a symbol moves to another instrument, as a future's roll does."""
    instrument, moved_at = None, -_SHORTEST_TENURE
    for batch in batches:
        before = batch.instrument[0] if instrument is None else instrument
        moves = np.flatnonzero(np.diff(batch.instrument, prepend=before))
        if len(moves):
            if (np.abs(np.diff(batch.time[moves], prepend=moved_at)) < _SHORTEST_TENURE).any():
                listed = ", ".join(map(str, sorted({int(before), *_distinct(batch.instrument)})))
                raise QrjaxError(
                    f"One symbol stands for several instrument ids at once: {listed}. "
                    "Give one of these ids to --symbol."
                )
            moved_at, flags = batch.time[moves[-1]], batch.flags.copy()
            flags[moves] |= records.SNAPSHOT
            batch = batch._replace(flags=flags)
        instrument = batch.instrument[-1]
        yield batch
