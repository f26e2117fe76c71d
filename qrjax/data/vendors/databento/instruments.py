"""Picking one book out of Databento's records, whose instrument ids hold for one day only."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Bool

from qrjax._host.display import listing
from qrjax.data.hours import SECOND
from qrjax.data.options import Options
from qrjax.data.tally import Drop, SourceLog
from qrjax.data.times import EARLIEST, LATEST
from qrjax.data.vendors.databento import records
from qrjax.data.vendors.databento.records import Records
from qrjax.data.vendors.one_book import enter_other_days, require_one_book
from qrjax.data.vendors.publishers import ids_of, named
from qrjax.errors import QrjaxError

_SHORTEST_TENURE = 3600 * SECOND
"""A symbol's instrument id changes once a day at most. Faster, it names several books."""


def one_book(batches: Iterable[Records], options: Options, log: SourceLog) -> Iterator[Records]:
    return _one_instrument(_chosen(batches, options, log))


def _chosen(batches: Iterable[Records], options: Options, log: SourceLog) -> Iterator[Records]:
    """The records of the chosen book. If that is not one book, read on to list them all."""
    seen: set[str] = set()
    matched: set[str] = set()
    ids: set[int] = set()  # of the chosen records with no symbol, `by_date_and_id`
    publishers: set[int] = set()
    deep: set[int] = set()  # publishers with more than the top of the book
    books: set[str] = set()
    for batch in batches:
        log.rows += len(batch.time)
        unnamed = _unnamed(batch)
        chosen = np.array([options.wants(name) for name in batch.symbols])[batch.symbol] & ~unnamed
        if options.symbol is None:
            chosen |= unnamed
        elif options.symbol.isdecimal():
            chosen |= batch.instrument == int(options.symbol)
        live = batch.flags & records.SNAPSHOT == 0
        live &= (batch.received >= EARLIEST) & (batch.received <= LATEST)
        seen |= _symbols(batch, ~unnamed) | {*map(str, _distinct(batch.instrument[unnamed]))}
        matched |= _symbols(batch, chosen & ~unnamed)
        if (rows := chosen & unnamed & live).any():
            ids |= _distinct(records.by_date_and_id(batch.received[rows], batch.instrument[rows]))

        # Trades made off the book come under a publisher of their own, which has no other rows.
        off_book = (batch.action == records.TRADE) & (batch.side == 0)
        publishers |= _distinct(batch.publisher[chosen & ~off_book])
        is_deep = batch.flags & records.TOP_OF_BOOK == 0
        is_deep &= (
            (batch.action == records.ADD)
            if batch.book is None
            else batch.book.sizes[:, 1:].any((0, 1))
        )
        deep |= _distinct(batch.publisher[is_deep])
        if options.publisher is not None:
            chosen &= np.isin(batch.publisher, ids_of(options.publisher))
        log.drop(Drop.OTHER_BOOK, np.count_nonzero(~chosen))
        enter_other_days(batch.received[~chosen & live], options, log)
        off_book[off_book] = ~np.isin(batch.publisher[off_book], [*publishers])
        log.drop(Drop.HIDDEN, np.count_nonzero(chosen & off_book))
        chosen &= ~off_book

        books = {name.upper() for name in matched}
        if len(ids) > len({key >> 32 for key in ids}) or books:  # else one id a day: one asset
            books |= {str(key & 0xFFFFFFFF) for key in ids}
        ambiguous = len(books) > 1 or (options.publisher is None and len(publishers) > 1)
        if chosen.any() and not ambiguous:
            yield batch.where(chosen)
    log.symbols, log.chosen, log.publishers = sorted(seen), sorted(matched), sorted(publishers)
    log.unnamed = sorted({key & 0xFFFFFFFF for key in ids})
    require_one_book("The file holds", books, publishers, options, _depth(deep, publishers))


def _depth(deep: set[int], publishers: set[int]) -> str:
    if deep >= publishers:
        return "All have full depth."
    shallow = f"The book of {named(publishers - deep)}" if deep else "It"
    return f"{shallow} shows only the top level, so a fit would borrow the rest."


def _unnamed(batch: Records) -> Bool[np.ndarray, " n"]:
    """Records with no symbol, or whose symbol is their id, as when they were asked for by id."""
    numbers = [int(name) if name.isdecimal() and len(name) < 11 else -1 for name in batch.symbols]
    empty = np.array([not name for name in batch.symbols])[batch.symbol]
    return empty | (np.array(numbers)[batch.symbol] == batch.instrument)


def _symbols(batch: Records, rows: Bool[np.ndarray, " n"]) -> set[str]:
    return {batch.symbols[index] for index in _distinct(batch.symbol[rows])}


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
                listed = listing({int(before), *_distinct(batch.instrument)})
                raise QrjaxError(
                    f"One symbol stands for several instrument ids at once: {listed}. "
                    "Give one of these ids to --symbol."
                )
            moved_at, flags = batch.time[moves[-1]], batch.flags.copy()
            flags[moves] |= records.SNAPSHOT
            batch = batch._replace(flags=flags)
        instrument = batch.instrument[-1]
        yield batch
