"""Databento's records as the feed of one book."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Bool

from qrjax.data.closing_auction import enter_prints
from qrjax.data.events.feed import EMPTY, BookSeries, Depth, Feed
from qrjax.data.options import Options
from qrjax.data.tally import RESORTED, Drop, SourceLog, Unreadable
from qrjax.data.times import EARLIEST, LATEST
from qrjax.data.vendors.databento import records
from qrjax.data.vendors.databento.instruments import choose_book
from qrjax.data.vendors.databento.orders import OrderBook
from qrjax.data.vendors.databento.records import Records

_ICE = (57, 58, 97, 99)
"""The publishers whose times are microseconds, with a count of messages in the digits below."""
_ENOUGH_MICROSECONDS = 100
_ENOUGH_ROWS = 3
"""Fewer odd rows than this are not worth a warning."""
_MOST_UNKNOWN = 0.005
"""Cancels of unknown orders, for each row that gives an event. Such orders rest for long, so the
share of the depth that they hold is up to seven times as large."""


def databento_feed(batches: Iterable[Records], options: Options, log: SourceLog) -> Iterator[Feed]:
    """Yield the chosen book's rows, and at the end enter in `log` what is wrong with them."""
    orders = OrderBook()
    depth = Depth(log)
    is_ice = False
    lacks_snapshot = False
    shuffled = 0
    repeated = 0
    for number, batch in enumerate(choose_book(batches, options, log)):
        is_ice = is_ice or _is_ice(batch)
        if is_ice:
            batch = batch._replace(time=batch.time // 1000 * 1000)
        shuffled += _count_out_of_order(batch)
        repeated += _count_repeats(batch)

        is_top = bool(np.count_nonzero(batch.flagged(records.TOP_OF_BOOK)) > len(batch.time) / 100)
        if batch.book is not None:
            book = depth.known(batch.book, batch.time, is_top=is_top)
            is_unknown = np.zeros(len(batch.time), bool)
        elif is_top:
            raise Unreadable(
                "shows only the top of the book, as orders. Request the schema mbp-1 for it."
            )
        else:
            book, is_unknown = orders.apply(batch)
            if number == 0:
                lacks_snapshot = not _resets(batch)[0]
        feed = _feed(batch, book, is_unknown)
        has_no_side = feed.drop == Drop.HIDDEN  # as an auction's print has none
        prints = (column[has_no_side] for column in (feed.time, feed.trade_price, feed.trade_size))
        enter_prints(log, options.hours, *prints)
        yield feed

    _report_unknown_orders(log, lacks_snapshot=lacks_snapshot)
    _report_disorder(log, shuffled=shuffled, repeated=repeated)


def _resets(batch: Records) -> Bool[np.ndarray, " n"]:
    return (batch.action == records.CLEAR) | batch.flagged(records.SNAPSHOT)


def _feed(batch: Records, book: BookSeries, is_unknown: Bool[np.ndarray, " n"]) -> Feed:
    is_trade = batch.action == records.TRADE
    is_fill = batch.action == records.FILL
    is_hidden = is_trade & ((batch.side == 0) | (batch.price == EMPTY))
    has_no_time = (batch.time < EARLIEST) | (batch.time > LATEST)
    reasons = {
        Drop.SNAPSHOT: _resets(batch),
        Drop.BAD_BOOK: batch.flagged(records.MAYBE_BAD_BOOK) | has_no_time,
        Drop.HIDDEN: is_hidden,
        Drop.NOTICE: is_fill | (batch.action == records.NONE),
        Drop.UNKNOWN_ORDER: is_unknown,
    }
    return Feed(
        time=np.where(has_no_time, EARLIEST, batch.time),
        prices=book.prices,
        sizes=book.sizes,
        # A trade's own side is the aggressor's, and the feed wants the resting one.
        trade_side=np.where(is_trade & ~is_hidden, -batch.side, 0),
        trade_price=batch.price,
        trade_size=batch.size,
        complete=batch.flagged(records.LAST),
        announces=is_trade | is_fill,
        drop=np.select(list(reasons.values()), list(reasons)).astype(np.int8),
    )


def _is_ice(batch: Records) -> bool:
    """Tell ICE by its publisher, or else by times that lie just after whole microseconds."""
    if batch.publisher[0] in _ICE:
        return True
    microseconds, below = np.divmod(batch.time[:4096], 1000)
    firsts = below[np.diff(microseconds, prepend=-1) != 0]
    return len(firsts) >= _ENOUGH_MICROSECONDS and bool(np.mean(firsts < 50) > 0.9)


def _count_repeats(batch: Records) -> int:
    """Count the adds and cancels that equal the row above them in every field."""
    is_change = (batch.action == records.ADD) | (batch.action == records.CANCEL)
    if batch.book is None:
        assert batch.order_id is not None
        content = batch.order_id
    else:
        content = batch.book.sizes
        # A change beyond the levels that are read leaves no trace, so two may well look alike.
        last_bid, last_ask = batch.book.prices[:, -1]
        is_change &= batch.side * batch.price <= np.where(batch.side > 0, last_ask, last_bid)

    # Few rows share a time and a price, so the other fields are compared for those alone.
    rows = np.flatnonzero(is_change[1:] & (np.diff(batch.time) == 0) & (np.diff(batch.price) == 0))
    for column in (batch.action, batch.size, batch.sequence, content):
        is_same = column[..., rows] == column[..., rows + 1]
        rows = rows[is_same.all(axis=tuple(range(is_same.ndim - 1)))]
    return len(rows)


def _count_out_of_order(batch: Records) -> int:
    """Count the rows that were captured before the row above, or that the venue sent before it."""
    is_timed = ~batch.flagged(records.SNAPSHOT | records.BAD_RECEIVED) & (batch.received > 0)
    waits = np.diff(batch.received)
    has_capture_time = batch.received != batch.time
    captured_earlier = (waits < 0) & has_capture_time[1:]
    is_tie = (waits == 0) & (np.diff(batch.time) == 0)
    sent_earlier = is_tie & (batch.sequence[1:] > 0) & (np.diff(batch.sequence) < 0)
    return int(np.count_nonzero((captured_earlier | sent_earlier) & is_timed[1:] & is_timed[:-1]))


def _report_disorder(log: SourceLog, *, shuffled: int, repeated: int) -> None:
    too_many = max(_ENOUGH_ROWS, log.rows / 100)
    if repeated >= too_many:
        log.faults.append(
            f"has {repeated:,} adds and cancels that repeat the row above, so trades would count "
            "twice. If downloads that overlap were joined, give each row once."
        )
    disorder = (
        f"is not in the vendor's order: ts_recv or sequence steps back {shuffled:,} times, which "
        f"loses trades or makes cancels of them. {RESORTED}."
    )
    if shuffled >= too_many:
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
