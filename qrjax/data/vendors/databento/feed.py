"""Databento's records as the feed of one book."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Bool

from qrjax.data.events.depth import Depth
from qrjax.data.events.feed import EMPTY, Feed
from qrjax.data.options import Options
from qrjax.data.tally import RESORTED, Drop, SourceLog, Unreadable
from qrjax.data.times import EARLIEST, LATEST
from qrjax.data.vendors.databento import records
from qrjax.data.vendors.databento.instruments import one_book
from qrjax.data.vendors.databento.orders import OrderBook
from qrjax.data.vendors.databento.records import Records

_ICE = (57, 58, 97, 99)
"""The publishers whose times are microseconds, with a count of messages in the digits below."""
_TELLING_MICROSECONDS = 100
_ENOUGH_ROWS = 3
_MOST_UNKNOWN = 0.005
"""Cancels of unknown orders, for each row that gives an event. Such orders rest for long, so the
share of the depth that they hold is up to seven times as large."""


def databento_feed(batches: Iterable[Records], options: Options, log: SourceLog) -> Iterator[Feed]:
    orders = OrderBook()
    starts_whole = None
    counted, shuffled, repeated, depth = False, 0, 0, Depth(log)
    for batch in one_book(batches, options, log):
        if counted := counted or _counts_in_its_times(batch):
            batch = batch._replace(time=batch.time // 1000 * 1000)
        shuffled += _out_of_order(batch)
        repeated += _repeats(batch)
        trade = batch.action == records.TRADE
        resets = (batch.action == records.CLEAR) | _flagged(batch, records.SNAPSHOT)
        timeless = (batch.time < EARLIEST) | (batch.time > LATEST)
        is_top = np.count_nonzero(_flagged(batch, records.TOP_OF_BOOK)) > len(trade) / 100
        if batch.book is not None:
            book, unknown = (
                depth.known(batch.book, batch.time, is_top=bool(is_top)),
                np.zeros(len(trade), bool),
            )
        elif is_top:
            raise Unreadable(
                "shows only the top of the book, as orders. Request the schema mbp-1 for it."
            )
        else:
            book, unknown = orders.apply(batch)
            starts_whole = bool(resets[0]) if starts_whole is None else starts_whole

        hidden = trade & ((batch.side == 0) | (batch.price == EMPTY))
        reasons = {
            Drop.SNAPSHOT: resets,
            Drop.BAD_BOOK: _flagged(batch, records.MAYBE_BAD_BOOK) | timeless,
            Drop.HIDDEN: hidden,
            Drop.NOTICE: (batch.action == records.FILL) | (batch.action == records.NONE),
            Drop.UNKNOWN_ORDER: unknown,
        }
        yield Feed(
            np.where(timeless, EARLIEST, batch.time),
            *book,
            trade_side=-batch.side * (trade & ~hidden),  # a trade's own side is the aggressor's
            trade_price=batch.price,
            trade_size=batch.size,
            complete=_flagged(batch, records.LAST),
            announces=trade | (batch.action == records.FILL),
            drop=np.select(list(reasons.values()), list(reasons)).astype(np.int8),
        )
    _report_unknown_orders(log, lacks_snapshot=starts_whole is False)
    many = max(_ENOUGH_ROWS, log.rows / 100)
    if repeated >= many:
        log.faults.append(
            f"has {repeated:,} adds and cancels that repeat the row above, so trades would count "
            "twice. If downloads that overlap were joined, give each row once."
        )
    disorder = (
        f"is not in the vendor's order: ts_recv or sequence steps back {shuffled:,} times, which "
        f"loses trades or makes cancels of them. {RESORTED}."
    )
    if shuffled >= many:
        log.faults.append(disorder)
    elif shuffled >= _ENOUGH_ROWS:
        log.notes.append(disorder)


def _report_unknown_orders(log: SourceLog, *, lacks_snapshot: bool) -> None:
    """Only the hours that are read count, since missing orders leave the book in time."""
    unknown = log.count(Drop.UNKNOWN_ORDER)
    if unknown < _ENOUGH_ROWS:
        return
    found = f"has {unknown:,} cancels of orders that are not in the book"
    if lacks_snapshot:
        found = f"starts without a snapshot, and {found}"
        cure = "Request MBO data from midnight UTC, use MBP-10, or start --hours later."
    else:
        cure = "Rows or a file are missing, or out of order: use the vendor's original files."
    if unknown > _MOST_UNKNOWN * log.kept:
        log.biases.append(f"{found}, so its queues are too small and trades are lost. {cure}")
    else:
        log.notes.append(f"{found}. Those cancels are left out.")


def _counts_in_its_times(batch: Records) -> bool:
    """Whether this is ICE: by its publisher, or by times that lie just after whole microseconds."""
    microseconds, below = np.divmod(batch.time[:4096], 1000)
    firsts = below[np.diff(microseconds, prepend=-1) != 0]
    telling = len(firsts) >= _TELLING_MICROSECONDS and np.mean(firsts < 50) > 0.9
    return batch.publisher[0] in _ICE or bool(telling)


def _repeats(batch: Records) -> int:
    changes = (batch.action == records.ADD) | (batch.action == records.CANCEL)
    if batch.book is not None:  # a change beyond the levels that are read leaves no trace
        changes &= batch.side * batch.price <= np.where(
            batch.side > 0, *batch.book.prices[::-1, -1]
        )
    rows = np.flatnonzero(changes[1:] & (np.diff(batch.time) == 0) & (np.diff(batch.price) == 0))
    content = batch.order_id if batch.book is None else batch.book.sizes
    for column in (batch.action, batch.size, batch.sequence, np.asarray(content)):
        same = column[..., rows] == column[..., rows + 1]
        rows = rows[same.all(axis=tuple(range(same.ndim - 1)))]
    return len(rows)


def _out_of_order(batch: Records) -> int:
    """Rows that were captured before the row above, or that the venue sent before it."""
    timed = ~_flagged(batch, records.SNAPSHOT | records.BAD_RECEIVED) & (batch.received > 0)
    waits = np.diff(batch.received) * (batch.received != batch.time)[1:]
    numbered = (
        (np.diff(batch.received) == 0) & (np.diff(batch.time) == 0) & (batch.sequence[1:] > 0)
    )
    back = (waits < 0) | numbered & (np.diff(batch.sequence) < 0)
    return int(np.count_nonzero(back & timed[1:] & timed[:-1]))


def _flagged(batch: Records, flag: int) -> Bool[np.ndarray, " n"]:
    return batch.flags & flag != 0
