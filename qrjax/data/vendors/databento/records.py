"""Databento's records, whichever encoding they came in."""

import datetime as dt
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.events.feed import BookSeries
from qrjax.data.hours import DAY
from qrjax.data.tally import Unreadable
from qrjax.data.vendors.publishers import TRADE_REPORTS

ADD = ord("A")
CANCEL = ord("C")
MODIFY = ord("M")
CLEAR = ord("R")
TRADE = ord("T")
FILL = ord("F")
NONE = ord("N")
ACTIONS = (ADD, CANCEL, MODIFY, CLEAR, TRADE, FILL, NONE)

SIDES = {"B": -1, "N": 0, "A": 1}

# The bits of a record's flags.
LAST = 128
TOP_OF_BOOK = 64
SNAPSHOT = 32
BAD_RECEIVED = 8
MAYBE_BAD_BOOK = 4

_ID_BITS = 32
_ID_MASK = (1 << _ID_BITS) - 1


class Records(NamedTuple):
    """A batch of MBP records, which have a `book`, or of MBO records, with an `order_id`."""

    time: Int[np.ndarray, " n"]
    """UTC nanoseconds at the matching engine."""
    received: Int[np.ndarray, " n"]
    """When Databento captured the record, or else `time`."""
    sequence: Int[np.ndarray, " n"]
    """The venue's number for the message, or else 0."""
    publisher: Int[np.ndarray, " n"]
    instrument: Int[np.ndarray, " n"]
    symbol: Int[np.ndarray, " n"]
    """An index into `symbols`, where "" means that none is known."""
    action: Int[np.ndarray, " n"]
    """One of `ACTIONS`."""
    side: Int[np.ndarray, " n"]
    """One of the values of `SIDES`. That of a trade is the aggressor's."""
    price: Int[np.ndarray, " n"]
    """The price in price units, or `EMPTY` if there is none."""
    size: Int[np.ndarray, " n"]
    flags: Int[np.ndarray, " n"]
    symbols: list[str]
    book: BookSeries | None = None
    order_id: Int[np.ndarray, " n"] | None = None

    def only(self, chosen: Bool[np.ndarray, " n"]) -> "Records":
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        fields = self._asdict()
        for name, column in fields.items():
            if name != "symbols" and column is not None:
                fields[name] = column.take(rows)
        return Records(**fields)

    def flagged(self, bits: int) -> Bool[np.ndarray, " n"]:
        """Which records have any of these flags."""
        return self.flags & bits != 0


class Tenure(NamedTuple):
    """The UTC dates on which an instrument id stands for one symbol."""

    symbol: str
    start: dt.date = dt.date.min
    end: dt.date = dt.date.max
    """The first date on which it no longer does."""


Symbology = dict[int, list[Tenure]]
"""The symbols of each instrument id."""


def add_mapping(
    symbology: Symbology, asked: str, resolved: str, start: dt.date, end: dt.date
) -> None:
    """Enter what Databento resolved, which was a symbol to an id or an id to a symbol."""
    if resolved.isdecimal():
        symbology.setdefault(int(resolved), []).append(Tenure(asked, start, end))
    elif asked.isdecimal():
        symbology.setdefault(int(asked), []).append(Tenure(resolved, start, end))


class DailyId(NamedTuple):
    """An instrument id is only good for the UTC date of capture, so this is what names a book."""

    date: dt.date
    instrument: int


def daily_ids(
    received: Int[np.ndarray, " n"], instrument: Int[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, " n"], list[DailyId]]:
    """Give an index for each record, and the distinct ids that it points into."""
    days = np.maximum(received, 0) // DAY
    keys, index = np.unique((days << _ID_BITS) | (instrument & _ID_MASK), return_inverse=True)
    ids = []
    for key in keys.tolist():
        date = dt.date(1970, 1, 1) + dt.timedelta(days=key >> _ID_BITS)
        ids.append(DailyId(date, key & _ID_MASK))
    return index, ids


def look_up_symbols(
    received: Int[np.ndarray, " n"], instrument: Int[np.ndarray, " n"], symbology: Symbology
) -> tuple[Int[np.ndarray, " n"], list[str]]:
    """Give the `symbol` and the `symbols` of these records."""
    index, ids = daily_ids(received, instrument)
    return index, [_symbol_on(each.date, symbology.get(each.instrument, [])) for each in ids]


def _symbol_on(date: dt.date, tenures: list[Tenure]) -> str:
    for tenure in tenures:
        if tenure.start <= date < tenure.end:
            return tenure.symbol
    # An id that has only ever had one symbol keeps it beyond the dates that were asked for.
    symbols = {tenure.symbol for tenure in tenures}
    return symbols.pop() if len(symbols) == 1 else ""


def consolidate(batches: Iterable[Records]) -> Iterator[Records]:
    """Make CMBP-1 one book, though each trade names the venue that made it or was told of it."""
    publisher = None
    for batch in batches:
        is_trade = batch.action == TRADE
        is_off_book = is_trade & np.isin(batch.publisher, TRADE_REPORTS)
        if not publisher:
            publisher = batch.publisher[is_trade.argmin()]  # that of the first quote
        yield batch._replace(
            publisher=np.where(is_off_book, batch.publisher, publisher),
            side=np.where(is_off_book, 0, batch.side),
        )


def level_columns(field: str, levels: int) -> list[str]:
    """Name the columns of the levels' "px" or "sz": first those of the bids, then the asks."""
    return [f"{side}_{field}_{level:02}" for side in ("bid", "ask") for level in range(levels)]


def wrong_schema(schema: object) -> Unreadable:
    return Unreadable(
        f"has the Databento schema {schema}, which does not show each change to the book. "
        "Request the schema mbp-10 or mbo, or mbp-1 or cmbp-1 for the best quotes alone."
    )
