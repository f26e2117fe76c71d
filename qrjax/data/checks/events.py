"""Whether each event explains the book that the next one meets."""

from collections import Counter

import numpy as np
from jaxtyping import Bool

from qrjax.data.hours import FIRST_DATE, day_name
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns
from qrjax.data.tally import SourceLog
from qrjax.model.events import ADD, ASK, CANCEL, CREATE, DEPTH, KINDS, TRADE

_TOLERATED_SHARE = 0.02
_ENOUGH = 2
_REFUSED_SHARE = 0.5
_TELLING = 20
_BOOK = ("bid_price", "ask_price", *BID_QUEUES, *ASK_QUEUES)
_CHUNK = 1 << 16
_CAUSES = {
    "sides": "Their sides are reversed: side is the resting queue, -1 for the bid and +1 for the "
    "ask, so a buy has +1.",
    "after": "Each row shows the book after its event, and must show the book before it.",
    "kinds": "Adds and cancels are swapped.",
}
_ANY_CAUSE = (
    "Rows are missing or out of order, or a column has another meaning than in docs/data.md: "
    "levels count ticks and not occupied prices, and sizes and queues share one unit."
)


class EventCheck:
    def __init__(self) -> None:
        self.followed, self.unexplained = np.zeros((2, len(KINDS)), int)
        self.causes = {cause: np.zeros(len(KINDS), int) for cause in _CAUSES}
        self.first: dict[int, str] = {}
        self.counts: Counter[str] = Counter()

    def add(self, table: Columns) -> None:
        for start in range(0, len(table["day"]), _CHUNK):
            self._add({name: column[start : start + _CHUNK + 1] for name, column in table.items()})

    def _add(self, table: Columns) -> None:
        rows, later = ({n: x[at] for n, x in table.items()} for at in (slice(-1), slice(1, None)))
        kind, day, followed = rows["kind"], int(table["day"][0]), ~later["after_gap"]
        self.followed += np.bincount(kind[followed], minlength=len(KINDS))
        if day >= FIRST_DATE:  # a simulated trade may follow another in no time
            same = [rows[name] == later[name] for name in ("kind", "side", "time_ns")]
            self.counts["split"] += int((followed & (kind == TRADE) & np.all(same, axis=0)).sum())
        wrong = np.flatnonzero(followed & ~_explains(rows, later))
        if not len(wrong):
            return
        rows, later = ({name: x[wrong] for name, x in each.items()} for each in (rows, later))
        kind = rows["kind"]
        swapped = np.select([kind == ADD, kind == CANCEL], [CANCEL, ADD], kind)
        for cause, events in (
            ("sides", rows | {"side": -rows["side"]}),
            ("after", later | {name: rows[name] for name in _BOOK}),
            ("kinds", rows | {"kind": swapped}),
        ):
            self.causes[cause] += np.bincount(kind[_explains(events, later)], minlength=len(KINDS))
        self.unexplained += np.bincount(kind, minlength=len(KINDS))
        for code, at in zip(*np.unique(kind, return_index=True), strict=True):
            self.first.setdefault(code, f"{day_name(day)} at time_ns {rows['time_ns'][at]}")

    def report(self, log: SourceLog) -> None:
        """Each text follows the source's name."""
        bad = np.flatnonzero(
            self.unexplained >= np.maximum(_ENOUGH, _TOLERATED_SHARE * self.followed)
        )
        if len(bad):
            found = (f"{self.unexplained[k]:,} of {self.followed[k]:,} {KINDS[k]}s" for k in bad)
            cause = max(_CAUSES, key=lambda cause: self.causes[cause][bad].sum())
            likely = self.causes[cause][bad].sum() >= 0.75 * self.unexplained[bad].sum()
            fault = (
                f"has events that do not lead to the next row's book: {', '.join(found)}, such as "
                f"on {self.first[bad[0]]}. {_CAUSES[cause] if likely else _ANY_CAUSE}"
            )
            is_usual = self.unexplained >= np.maximum(_TELLING, _REFUSED_SHARE * self.followed)
            is_wrong = is_usual.any() if likely else is_usual[[ADD, CANCEL]].all()
            (log.faults if is_wrong else log.notes).append(fault)
        if self.counts["split"] >= max(_ENOUGH, _TOLERATED_SHARE * self.followed[TRADE]):
            log.notes.append(
                f"has {self.counts['split']:,} trades with the time and side of the trade before. "
                "Each counts as an order of its own: merge the fills of one order."
            )


def _explains(events: Columns, after: Columns) -> Bool[np.ndarray, " n"]:
    """Whether each event's queue ends up as it should, and the other best queue is left alone."""
    kind, side, size, filled = (events[name] for name in ("kind", "side", "size", "filled"))
    at_ask = side == ASK

    def own(book: Columns, bid: str, ask: str) -> np.ndarray:
        return np.where(at_ask, book[ask], book[bid])

    def queue(book: Columns, behind: np.ndarray) -> np.ndarray:
        pairs = zip(BID_QUEUES, ASK_QUEUES, strict=True)
        return np.sum([(behind == n) * own(book, *pair) for n, pair in enumerate(pairs)], axis=0)

    retreat = side * (own(after, "bid_price", "ask_price") - own(events, "bid_price", "ask_price"))
    behind = np.where(kind == CREATE, retreat, events["level"] - 1)
    change = np.where(kind == TRADE, -filled, np.where(kind == CANCEL, -size, size))
    expected = np.maximum(queue(events, behind) + change, 0)
    right = (queue(after, behind - retreat) == expected) | (behind - retreat >= DEPTH)
    right &= (kind == CREATE) == (retreat < 0)
    other = [
        own(events, *pair) == own(after, *pair)
        for pair in (("ask_price", "bid_price"), ("ask_1", "bid_1"))
    ]
    return right & (other[0] & other[1] | (kind == TRADE) & (filled < size))
