"""Databento's records, whichever encoding they came in."""

import datetime as dt
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.events.feed import BookSeries
from qrjax.data.hours import DAY
from qrjax.data.tally import Unreadable
from qrjax.data.vendors.databento.batch import Names
from qrjax.data.vendors.publishers import TRADE_REPORTS

ADD, CANCEL, MODIFY, CLEAR, TRADE, FILL, NONE = ACTIONS = b"ACMRTFN"
SIDE_CODES = b"BNA"
"""The letters of sides -1, 0 and +1."""

LAST, TOP_OF_BOOK, SNAPSHOT, BAD_RECEIVED, MAYBE_BAD_BOOK = 128, 64, 32, 8, 4
MBP_1, MBP_10, MBO, CMBP_1 = 1, 10, 160, 177
"""The record types that show enough of the book."""


class Records(NamedTuple):
    """A batch of MBP records, which have a `book`, or of MBO records, with an `order_id`."""

    time: Int[np.ndarray, " n"]
    received: Int[np.ndarray, " n"]
    """When Databento captured the record, or else `time`."""
    sequence: Int[np.ndarray, " n"]
    publisher: Int[np.ndarray, " n"]
    instrument: Int[np.ndarray, " n"]
    symbol: Int[np.ndarray, " n"]
    """An index into `symbols`, where "" means that none is known."""
    action: Int[np.ndarray, " n"]
    side: Int[np.ndarray, " n"]
    price: Int[np.ndarray, " n"]
    size: Int[np.ndarray, " n"]
    flags: Int[np.ndarray, " n"]
    symbols: list[str]
    book: BookSeries | None = None
    order_id: Int[np.ndarray, " n"] | None = None

    def where(self, chosen: Bool[np.ndarray, " n"]) -> "Records":
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        fields: list[Any] = [
            f.take(rows) if isinstance(f, np.ndarray | BookSeries) else f for f in self
        ]
        return Records(*fields)


def by_date_and_id(
    received: Int[np.ndarray, " n"], instrument: Int[np.ndarray, " n"]
) -> Int[np.ndarray, " n"]:
    """An instrument id is only good for the UTC date of capture, so this is what names a book."""
    return np.maximum(received, 0) // DAY << 32 | instrument & 0xFFFFFFFF


def look_up(keys: Int[np.ndarray, " n"], names: Names) -> tuple[Int[np.ndarray, " n"], list[str]]:
    """The `Records.symbol` and `symbols` of keys made `by_date_and_id`."""
    distinct, index = np.unique(keys, return_inverse=True)
    symbols = []
    for key in distinct.tolist():
        date = dt.date(1970, 1, 1) + dt.timedelta(days=key >> 32)
        known = names.get(key & 0xFFFFFFFF, [])
        current = [symbol for start, end, symbol in known if start <= date < end]
        ever = {symbol for *_, symbol in known}
        symbols.append(current[0] if current else ever.pop() if len(ever) == 1 else "")
    return index, symbols


def consolidated(batches: Iterable[Records]) -> Iterator[Records]:
    """CMBP-1 is one book, though each trade names the venue that made it or was told of it."""
    publisher = None
    for batch in batches:
        is_trade = batch.action == TRADE
        is_off_book = is_trade & np.isin(batch.publisher, TRADE_REPORTS)
        publisher = publisher or batch.publisher[is_trade.argmin()]
        yield batch._replace(
            publisher=np.where(is_off_book, batch.publisher, publisher),
            side=batch.side * ~is_off_book,
        )


def wrong_schema(schema: object) -> Unreadable:
    return Unreadable(
        f"has the Databento schema {schema}, which does not show each change to the book. "
        "Request the schema mbp-10 or mbo, or mbp-1 or cmbp-1 for the best quotes alone."
    )
