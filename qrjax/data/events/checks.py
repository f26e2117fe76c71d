"""What is checked of every source, whichever reader it came through.

A finding goes into the source's log as a note, a bias or a fault. Its text follows the source's
name in a message.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

from qrjax._host.inputs.arguments import show_duration
from qrjax.data.events.changes import Changes, Prints
from qrjax.data.events.feed import SIDES, BookSeries
from qrjax.data.hours import FIRST_DATE, SECOND, day_name
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns
from qrjax.data.tally import RESORTED, SourceLog
from qrjax.model.events import ADD, ASK, CANCEL, CREATE, DEPTH, KINDS, TRADE

_ENOUGH_TRADES = 5
_ENOUGH_UPDATES = 50
_MOST_LOST = 0.1
"""Hidden orders at the best quotes may account for this share of the trades, or of their volume."""

_NOTED_SHARE = 0.02
_NOTED_EVENTS = 2
"""Events that do not lead to the next book get a note from this share and this number on."""
_REFUSED_SHARE = 0.5
_REFUSED_EVENTS = 20
"""They may refuse the source from this share and this number on."""
_EVENTS_AT_A_TIME = 1 << 16
_BOOK_COLUMNS = ("bid_price", "ask_price", *BID_QUEUES, *ASK_QUEUES)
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


class Batched(Exception):
    """Rows hold net changes, in which adds hide trades: start again, and count those in full."""

    def __init__(self, sign: str) -> None:
        self.sign = sign


@dataclass
class FeedCheck:
    """Whether a feed's trades and books tell one story, in the order given."""

    may_be_batched: bool
    """It is false for Databento and LOBSTER, which give every order however their rows look."""
    prints: int = 0
    executed: int = 0
    """The prints that took displayed shares."""
    unshown: int = 0
    """The prints at a best quote that the next book does not show."""
    traded_shares: int = 0
    shares_printed_at_best: int = 0
    """These are counted only in a feed of best quotes."""
    updates: int = 0
    """The steps that change the book without a trade."""
    two_sided_updates: int = 0
    moments: int = 0
    """The times at which the book changes without a trade."""
    crowded_moments: int = 0
    """The moments with more changes than one order makes."""
    repeating_moments: int = 0
    """The crowded moments in which one queue changes twice."""
    shortest_wait: float = 0.0
    """The seconds between updates, if they come at a steady beat, and otherwise 0."""

    def add(
        self,
        books: BookSeries,
        times: Int[np.ndarray, " steps"],
        changes: Changes,
        prints: Prints,
        executed: Bool[np.ndarray, " prints"],
    ) -> None:
        """Count a batch. `prints` are those of the usable steps, and `executed` took shares."""
        is_trade = changes.kind == TRADE
        self.prints += len(executed)
        self.executed += int(executed.sum())
        self.unshown += _count_unshown(books, times, changes, prints.only(~executed))
        self.traded_shares += int(changes.size[is_trade].sum())
        if books.levels == 1:
            self.shares_printed_at_best += int(prints.size.sum())

        touched = np.zeros((2, len(times)), bool)
        for index, side in enumerate(SIDES):
            touched[index, changes.step[changes.side == side]] = True
        touched[:, changes.step[is_trade]] = False
        self.updates += int(touched.any(axis=0).sum())
        self.two_sided_updates += int(touched.all(axis=0).sum())
        if self.may_be_batched:
            self._count_moments(times[changes.step], changes)

    def _count_moments(self, times: Int[np.ndarray, " n"], changes: Changes) -> None:
        """In a batch each queue comes once. On a clock that is only coarse, one may come again."""
        moments, moment, counts = np.unique(times, return_inverse=True, return_counts=True)
        distinct = np.unique([moment, changes.side, changes.price], axis=1)
        queues = np.bincount(distinct[0])
        net = np.bincount(moment, np.where(changes.kind == CANCEL, -changes.size, changes.size))
        has_no_trade = np.bincount(moment, changes.kind == TRADE) == 0
        is_one_order = (counts == 1) | ((counts == 2) & (net == 0))  # which may move its price
        is_crowded = has_no_trade & ~is_one_order
        self.moments += int(has_no_trade.sum())
        self.crowded_moments += int(is_crowded.sum())
        self.repeating_moments += int((is_crowded & (queues < counts)).sum())
        if len(moments) > 2 * _ENOUGH_UPDATES:
            shortest, usual = np.quantile(np.diff(moments), [0.02, 0.5])
            self.shortest_wait = shortest / SECOND if shortest > usual / 5 else 0.0

    def report(self, log: SourceLog) -> None:
        self._report_prints(log)
        sign = log.sign_of_batches or self._sign_of_batches()
        if sign:
            self._report_batches(sign, log)
        elif self._loses_volume(self.shares_printed_at_best):
            share = self.traded_shares / self.shares_printed_at_best
            log.biases.append(
                f"shows room for only {share:.0%} of the shares that traded at its best quotes, so "
                "the rest of its volume is lost. Give trades and quotes on one clock, with one "
                "precision and one unit of size."
            )

    def _report_prints(self, log: SourceLog) -> None:
        if self.prints >= _ENOUGH_TRADES and self.executed < self.prints / 4:
            log.faults.append(
                f"has {self.prints:,} trades with a side, but only {self.executed:,} take shares "
                "from that side's best queue, so the rest would be cancels. Its sides may be "
                "reversed (Databento gives the aggressor's, and LOBSTER the resting order's), or "
                "its trade rows may show the book after the trade and not before."
            )
            return
        if self.unshown < max(2, 0.04 * self.prints):
            return
        found = (
            f"has {self.unshown:,} of {self.prints:,} trades at the best quote that the next book "
            "does not show"
        )
        if self.unshown > _MOST_LOST * self.prints:
            log.biases.append(
                f"{found}, so much of its volume is lost. Rows are missing or out of order. "
                f"{RESORTED}."
            )
        else:
            log.notes.append(
                f"{found}. They are left out as trades with hidden orders. {RESORTED}."
            )

    def _report_batches(self, sign: str, log: SourceLog) -> None:
        found = f"{sign}, so it seems to be batched, conflated, sampled or thinned."
        if not self.may_be_batched:
            log.biases.append(
                f"{found} The trades of the missing rows are lost. Use the vendor's original, with "
                "every row."
            )
        elif self.prints and not (log.sign_of_batches or log.faults):
            raise Batched(sign)
        elif self._loses_volume(log.printed_shares):
            share = self.traded_shares / log.printed_shares
            log.biases.append(
                f"{found} Only {share:.0%} of the shares that traded can be placed in its books, "
                "so the rest of its volume is lost. Use a feed with more frequent updates, or "
                "state the market's figures to `qrjax build`."
            )
        else:
            log.notes.append(
                f"{found} Each net change of a queue is read as one event, and a trade counts in "
                "full even where adds have hidden it."
            )

    def _loses_volume(self, printed_shares: int) -> bool:
        is_telling = self.prints >= _ENOUGH_UPDATES
        return is_telling and self.traded_shares < (1 - _MOST_LOST) * printed_shares

    def _sign_of_batches(self) -> str:
        """Say what shows that a row holds the net change of several orders, if anything does."""
        if self.updates >= _ENOUGH_UPDATES and self.two_sided_updates > self.updates / 4:
            share = self.two_sided_updates / self.updates
            return f"changes both sides at once in {share:.0%} of its updates"
        if 50 * self.repeating_moments > self.crowded_moments:  # the clock is only coarse
            return ""
        if self.moments >= _ENOUGH_UPDATES and self.crowded_moments > self.moments / 4:
            share = self.crowded_moments / self.moments
            return f"changes several queues at once in {share:.0%} of its updates"
        if self.shortest_wait:
            return f"hardly ever has two updates within {show_duration(self.shortest_wait)}"
        return ""


def _count_unshown(
    books: BookSeries, times: Int[np.ndarray, " steps"], changes: Changes, missed: Prints
) -> int:
    """Count the prints at a best quote, or whose shares left the book just before they came."""
    side = (missed.side == ASK).astype(int)
    is_unshown = books.prices[side, 0, missed.step] == missed.price
    if len(changes.step):
        next_change = np.searchsorted(changes.step, missed.step)
        for back in (1, 2, 3):
            earlier = np.maximum(next_change - back, 0)
            is_unshown |= (
                (changes.kind[earlier] == CANCEL)
                & (changes.price[earlier] == missed.price)
                & (times[changes.step[earlier]] == times[missed.step])
            )
    return int(is_unshown.sum())


class EventCheck:
    """Whether each event explains the book that the next one meets. Its counts are by kind."""

    def __init__(self) -> None:
        self._followed = np.zeros(len(KINDS), int)
        """The events that another follows with no gap between."""
        self._unexplained = np.zeros(len(KINDS), int)
        self._explained_by = {cause: np.zeros(len(KINDS), int) for cause in _CAUSES}
        """How many of the unexplained events each usual mistake would explain."""
        self._first_unexplained: dict[int, str] = {}
        self._split_trades = 0

    def add(self, table: Columns) -> None:
        for start in range(0, len(table["day"]), _EVENTS_AT_A_TIME):
            self._add(_rows(table, slice(start, start + _EVENTS_AT_A_TIME + 1)))

    def _add(self, table: Columns) -> None:
        day = int(table["day"][0])
        events = _rows(table, slice(-1))
        after = _rows(table, slice(1, None))
        is_followed = ~after["after_gap"]
        self._followed += _count_kinds(events["kind"][is_followed])
        if day >= FIRST_DATE:  # a simulated trade may follow another in no time
            is_split = is_followed & (events["kind"] == TRADE)
            for name in ("kind", "side", "time_ns"):
                is_split &= events[name] == after[name]
            self._split_trades += int(is_split.sum())

        wrong = np.flatnonzero(is_followed & ~_explains(events, after))
        if len(wrong):
            self._add_unexplained(day, _rows(events, wrong), _rows(after, wrong))

    def _add_unexplained(self, day: int, events: Columns, after: Columns) -> None:
        kind = events["kind"]
        self._unexplained += _count_kinds(kind)
        swapped = np.select([kind == ADD, kind == CANCEL], [CANCEL, ADD], kind)
        mended = {
            "sides": events | {"side": -events["side"]},
            "after": after | {name: events[name] for name in _BOOK_COLUMNS},
            "kinds": events | {"kind": swapped},
        }
        for cause, candidates in mended.items():
            self._explained_by[cause] += _count_kinds(kind[_explains(candidates, after)])
        codes, firsts = np.unique(kind, return_index=True)
        for code, time in zip(codes, events["time_ns"][firsts], strict=True):
            self._first_unexplained.setdefault(code, f"{day_name(day)} at time_ns {time}")

    def report(self, log: SourceLog) -> None:
        tolerated = np.maximum(_NOTED_EVENTS, _NOTED_SHARE * self._followed)
        kinds = np.flatnonzero(self._unexplained >= tolerated)
        if len(kinds):
            self._report_unexplained(kinds, log)
        if self._split_trades >= tolerated[TRADE]:
            log.notes.append(
                f"has {self._split_trades:,} trades with the time and side of the trade before. "
                "Each counts as an order of its own: merge the fills of one order."
            )

    def _report_unexplained(self, kinds: Int[np.ndarray, " k"], log: SourceLog) -> None:
        cause = max(_CAUSES, key=lambda cause: self._explained_by[cause][kinds].sum())
        is_likely = self._explained_by[cause][kinds].sum() >= 0.75 * self._unexplained[kinds].sum()
        counts = ", ".join(
            f"{self._unexplained[kind]:,} of {self._followed[kind]:,} {KINDS[kind]}s"
            for kind in kinds
        )
        finding = (
            f"has events that do not lead to the next row's book: {counts}, such as on "
            f"{self._first_unexplained[kinds[0]]}. {_CAUSES[cause] if is_likely else _ANY_CAUSE}"
        )
        is_usual = self._unexplained >= np.maximum(_REFUSED_EVENTS, _REFUSED_SHARE * self._followed)
        is_fault = is_usual.any() if is_likely else is_usual[[ADD, CANCEL]].all()
        if is_fault:
            log.faults.append(finding)
        else:
            log.notes.append(finding)


def _rows(table: Columns, index: slice | Int[np.ndarray, " k"]) -> Columns:
    return {name: column[index] for name, column in table.items()}


def _count_kinds(kind: Int[np.ndarray, " n"]) -> Int[np.ndarray, " kinds"]:
    return np.bincount(kind, minlength=len(KINDS))


def _explains(events: Columns, after: Columns) -> Bool[np.ndarray, " n"]:
    """Whether each event's queue ends up as it should, and the other best queue is left alone."""
    kind = events["kind"]
    size = events["size"]
    at_ask = events["side"] == ASK

    def on_own_side(book: Columns, bid: str, ask: str) -> Int[np.ndarray, " n"]:
        return np.where(at_ask, book[ask], book[bid])

    def on_other_side(book: Columns, bid: str, ask: str) -> Int[np.ndarray, " n"]:
        return np.where(at_ask, book[bid], book[ask])

    def queue(book: Columns, behind: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        shares = np.zeros(len(kind), np.int64)
        for level in range(DEPTH):
            shares += (behind == level) * on_own_side(book, BID_QUEUES[level], ASK_QUEUES[level])
        return shares

    quotes = ("bid_price", "ask_price")
    retreat = events["side"] * (on_own_side(after, *quotes) - on_own_side(events, *quotes))
    behind = np.where(kind == CREATE, retreat, events["level"] - 1)
    behind_after = behind - retreat
    change = np.where(kind == TRADE, -events["filled"], np.where(kind == CANCEL, -size, size))
    expected = np.maximum(queue(events, behind) + change, 0)
    is_right = (queue(after, behind_after) == expected) | (behind_after >= DEPTH)
    is_right &= (kind == CREATE) == (retreat < 0)

    leaves_other_side = np.ones(len(kind), bool)
    for pair in (quotes, ("bid_1", "ask_1")):
        leaves_other_side &= on_other_side(events, *pair) == on_other_side(after, *pair)
    rests_there = (kind == TRADE) & (events["filled"] < size)
    return is_right & (leaves_other_side | rests_there)
