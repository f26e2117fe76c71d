"""Picking one book out of Databento's records, whose instrument ids hold for one day only."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Int

from qrjax._host.display import listing
from qrjax.data.hours import SECOND
from qrjax.data.options import Options
from qrjax.data.tally import Drop, SourceLog
from qrjax.data.times import EARLIEST, LATEST
from qrjax.data.vendors.databento import records
from qrjax.data.vendors.databento.records import DailyId, Records
from qrjax.data.vendors.one_book import enter_other_days, require_one_book
from qrjax.data.vendors.publishers import ids_of, with_venues
from qrjax.errors import QrjaxError

_SHORTEST_TENURE = 3600 * SECOND
"""A symbol's instrument id changes once a day at most. Faster, it names several books."""
_LONGEST_ID = 10
"""The digits of the largest instrument id."""


def choose_book(batches: Iterable[Records], options: Options, log: SourceLog) -> Iterator[Records]:
    """Yield the records of the book that the options choose."""
    return _mark_rolls(_chosen_records(batches, options, log))


def _chosen_records(
    batches: Iterable[Records], options: Options, log: SourceLog
) -> Iterator[Records]:
    """If the options fit several books, this reads on in silence, so that the error lists all."""
    choice = _Choice(options, log)
    for batch in batches:
        chosen = choice.choose(batch)
        if chosen.any() and not choice.is_ambiguous():
            yield batch.only(chosen)
    choice.finish()


@dataclass
class _Choice:
    """Chooses records, and remembers which books it has met."""

    options: Options
    log: SourceLog
    seen: set[str] = field(default_factory=set)
    """Every symbol, and the instrument ids that have none."""
    symbols: set[str] = field(default_factory=set)
    """The symbols of the chosen records."""
    unnamed: set[DailyId] = field(default_factory=set)
    """The ids of the chosen records that have no symbol."""
    publishers: set[int] = field(default_factory=set)
    """The publishers that have a book of the chosen symbol."""
    deep_publishers: set[int] = field(default_factory=set)
    """The publishers that show more than the top of the book."""

    def choose(self, batch: Records) -> Bool[np.ndarray, " n"]:
        self.log.rows += len(batch.time)
        is_live = ~batch.flagged(records.SNAPSHOT)
        is_live &= (batch.received >= EARLIEST) & (batch.received <= LATEST)
        chosen = self._choose_symbol(batch, is_live)

        # Trades made off the book come under a publisher of their own, which has no other rows.
        is_off_book = (batch.action == records.TRADE) & (batch.side == 0)
        self.publishers |= _distinct(batch.publisher[chosen & ~is_off_book])
        self.deep_publishers |= _distinct(batch.publisher[_shows_depth(batch)])
        is_off_book[is_off_book] = ~np.isin(batch.publisher[is_off_book], list(self.publishers))
        if self.options.publisher is not None:
            chosen &= np.isin(batch.publisher, ids_of(self.options.publisher))

        self.log.drop(Drop.OTHER_BOOK, np.count_nonzero(~chosen))
        enter_other_days(batch.received[~chosen & is_live], self.options, self.log)
        self.log.drop(Drop.HIDDEN, np.count_nonzero(chosen & is_off_book))
        return chosen & ~is_off_book

    def _choose_symbol(
        self, batch: Records, is_live: Bool[np.ndarray, " n"]
    ) -> Bool[np.ndarray, " n"]:
        wanted = self.options.symbol
        is_unnamed = _is_unnamed(batch)
        is_wanted = np.array([self.options.wants(symbol) for symbol in batch.symbols])
        chosen = is_wanted[batch.symbol] & ~is_unnamed
        if wanted is None:
            chosen |= is_unnamed
        elif wanted.isdecimal():
            chosen |= batch.instrument == int(wanted)

        self.seen |= _symbols(batch, ~is_unnamed)
        self.seen.update(map(str, _distinct(batch.instrument[is_unnamed])))
        self.symbols |= _symbols(batch, chosen & ~is_unnamed)
        rows = chosen & is_unnamed & is_live
        _, ids = records.daily_ids(batch.received[rows], batch.instrument[rows])
        self.unnamed.update(ids)
        return chosen

    def _books(self) -> set[str]:
        """Name each book that was chosen, by its symbol or else by its id."""
        books = {symbol.upper() for symbol in self.symbols}
        has_one_id_a_day = len(self.unnamed) == len({each.date for each in self.unnamed})
        if books or not has_one_id_a_day:  # one id a day, and nothing else, is taken for one asset
            books |= {str(each.instrument) for each in self.unnamed}
        return books

    def is_ambiguous(self) -> bool:
        lacks_publisher = self.options.publisher is None and len(self.publishers) > 1
        return len(self._books()) > 1 or lacks_publisher

    def finish(self) -> None:
        self.log.symbols = sorted(self.seen)
        self.log.chosen = sorted(self.symbols)
        self.log.publishers = sorted(self.publishers)
        self.log.unnamed = sorted({each.instrument for each in self.unnamed})
        require_one_book(
            "The file holds", self._books(), self.publishers, self.options, self._depth_advice()
        )

    def _depth_advice(self) -> str:
        shallow = self.publishers - self.deep_publishers
        if not shallow:
            return "All have full depth."
        subject = f"The book of {with_venues(shallow)}" if self.deep_publishers else "It"
        return f"{subject} shows only the top level, so a fit would borrow the rest."


def _shows_depth(batch: Records) -> Bool[np.ndarray, " n"]:
    if batch.book is None:
        is_deep = batch.action == records.ADD
    else:
        is_deep = batch.book.sizes[:, 1:].any(axis=(0, 1))
    return is_deep & ~batch.flagged(records.TOP_OF_BOOK)


def _is_unnamed(batch: Records) -> Bool[np.ndarray, " n"]:
    """Which records have no symbol, or their id for one, as when they were asked for by id."""
    is_empty = np.array([not symbol for symbol in batch.symbols])
    as_id = np.array([_as_id(symbol) for symbol in batch.symbols])
    return is_empty[batch.symbol] | (as_id[batch.symbol] == batch.instrument)


def _as_id(symbol: str) -> int:
    return int(symbol) if symbol.isdecimal() and len(symbol) <= _LONGEST_ID else -1


def _symbols(batch: Records, rows: Bool[np.ndarray, " n"]) -> set[str]:
    return {batch.symbols[index] for index in _distinct(batch.symbol[rows])}


def _distinct(values: Int[np.ndarray, " n"]) -> set[int]:
    """These columns come in long runs, so only the values at which they change are sorted."""
    changes = values[1:][values[1:] != values[:-1]]
    return {*values[:1].tolist(), *np.unique(changes).tolist()}


def _mark_rolls(batches: Iterable[Records]) -> Iterator[Records]:
    """Mark the book as new where a symbol moves to another instrument, as a future's roll does."""
    instrument = None
    last_roll = -_SHORTEST_TENURE
    for batch in batches:
        if instrument is None:
            instrument = batch.instrument[0]
        rolls = np.flatnonzero(np.diff(batch.instrument, prepend=instrument))
        if len(rolls):
            tenures = np.abs(np.diff(batch.time[rolls], prepend=last_roll))
            if (tenures < _SHORTEST_TENURE).any():
                ids = {int(instrument), *_distinct(batch.instrument)}
                raise QrjaxError(
                    f"One symbol stands for several instrument ids at once: {listing(ids)}. "
                    "Give one of these ids to --symbol."
                )
            last_roll = batch.time[rolls[-1]]
            flags = batch.flags.copy()
            flags[rolls] |= records.SNAPSHOT
            batch = batch._replace(flags=flags)
        instrument = batch.instrument[-1]
        yield batch
