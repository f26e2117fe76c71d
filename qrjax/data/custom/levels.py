"""The book from updates of its price levels, each of which is treated as one order."""

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.custom.rows import Rows
from qrjax.data.custom.snapshots import Snapshots
from qrjax.data.events.feed import BookSeries
from qrjax.data.tally import SourceLog, Unreadable
from qrjax.data.vendors.databento import records
from qrjax.data.vendors.databento.orders import OrderBook
from qrjax.model.events import ASK, DEPTH

_TELLING_MOMENTS = 20
_TELLING_SHORTFALLS = 3


class LevelBook:
    """Carried from batch to batch. A batch must hold all the rows of its last instant."""

    def __init__(self) -> None:
        self._orders = OrderBook()
        self._snapshots, self._books = Snapshots(), 0
        self._starts_whole: bool | None = None
        self._shortfalls = 0
        """Changes that took more shares from a level than it was known to hold."""

    def apply(self, rows: Rows) -> tuple[BookSeries, Bool[np.ndarray, " n"]]:
        """The book after each row, and the rows that belong to a snapshot."""
        time, side, price, n = rows["time"], rows["side"], rows["price"], len(rows["time"])
        snapshot, begins = self._snapshots.find(rows)
        book_number = self._books + np.cumsum(begins)
        level, self._books = 2 * price + (side == ASK), book_number[-1]
        size = self._summed(level, rows, begins) if rows["relative"].any() else rows["size"]
        if self._starts_whole is None:
            self._starts_whole = bool(snapshot[0])
            _refuse_stacked_books(rows)

        nothing = np.zeros(n, np.int8)
        batch = records.Records(
            time=time,
            received=time,
            sequence=nothing,
            publisher=nothing,
            instrument=book_number,  # a new instrument starts with an empty book
            symbol=nothing,
            action=np.full(n, records.MODIFY),
            side=side,
            price=price,
            size=size,
            flags=nothing,
            symbols=[],
            order_id=level,
        )
        return self._orders.apply(batch).after, snapshot

    def report(self, log: SourceLog) -> None:
        """Each text follows the source's name."""
        if self._starts_whole is not False:
            return
        if self._shortfalls >= _TELLING_SHORTFALLS:
            log.biases.append(
                "starts without the whole book and gives changes of size, so its queues lack the "
                f"shares that were there before: {self._shortfalls:,} changes take more than a "
                "level holds. Begin the table with a row for every level, or give total sizes."
            )
        else:
            log.notes.append(
                "starts without the whole book. Each level joins the book at its first update, "
                "which is read as an add."
            )

    def _summed(
        self, level: Int[np.ndarray, " n"], rows: Rows, begins: Bool[np.ndarray, " n"]
    ) -> Int[np.ndarray, " n"]:
        """Totals from changes. A level that was never seen whole cannot fall below nothing."""
        totals, found = self._orders.sizes(), []
        columns = (level, rows["size"], rows["relative"], begins)
        for key, size, relative, clears in zip(*(x.tolist() for x in columns), strict=True):
            if clears:
                totals.clear()
            total = size + relative * totals.get(key, 0)
            self._shortfalls += total < 0
            totals[key] = max(total, 0)
            found.append(totals[key])
        return np.array(found)


def _refuse_stacked_books(rows: Rows) -> None:
    moments = 1 + np.count_nonzero(np.diff(rows["time"]))
    if (
        moments >= _TELLING_MOMENTS
        and len(rows["time"]) >= 2 * DEPTH * moments
        and rows["size"].min() > 0
    ):
        raise Unreadable(
            "states many levels at each time and never removes one, so it holds snapshots with a "
            "row for each level. Pivot it to a row for each snapshot: time, bid_price_1, "
            "bid_size_1 and so on."
        )
