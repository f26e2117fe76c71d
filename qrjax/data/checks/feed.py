"""Whether a feed's trades and books tell one story, in the order given."""

from collections import Counter

import numpy as np
from jaxtyping import Bool, Int

from qrjax._host.inputs.arguments import show_duration
from qrjax.data.events.changes import Changes, Prints
from qrjax.data.events.feed import BookSeries
from qrjax.data.hours import SECOND
from qrjax.data.tally import RESORTED, SourceLog
from qrjax.model.events import ASK, BID, CANCEL, TRADE

_ENOUGH_TRADES = 5
_ENOUGH_UPDATES = 50
_MOST_LOST = 0.1
"""Of the trades, or of their shares. Hidden orders at the best quotes may account for this much."""


class Batched(Exception):
    """Rows hold net changes, in which adds hide trades: start again, and count those in full."""

    def __init__(self, sign: str) -> None:
        self.sign = sign


class FeedCheck:
    def __init__(self, may_be_batched: bool) -> None:
        """Databento and LOBSTER give every order, however their rows look."""
        self.counts: Counter[str] = Counter()
        self._may_be_batched, self._rhythm = may_be_batched, 0.0

    def add(
        self,
        books: BookSeries,
        times: Int[np.ndarray, " steps"],
        changes: Changes,
        prints: Prints,
        executed: Bool[np.ndarray, " prints"],
    ) -> None:
        """`prints` are those of the usable steps, and `executed` the ones that took shares."""
        missed = Prints(*(column[~executed] for column in prints))
        astray = books.prices[(missed.side == ASK).astype(int), 0, missed.step] == missed.price
        for back in (1, 2, 3):  # or its shares left the book just before it was reported
            at = np.searchsorted(changes.step, missed.step) - back
            if len(changes.step):
                at = np.maximum(at, 0)
                astray |= (
                    (changes.kind[at] == CANCEL)
                    & (changes.price[at] == missed.price)
                    & (times[changes.step[at]] == times[missed.step])
                )
        touched = np.zeros((2, len(times)), bool)
        for row, side in zip(touched, (BID, ASK), strict=True):
            row[changes.step[changes.side == side]] = True
        touched[:, changes.step[changes.kind == TRADE]] = False
        self.counts.update(
            prints=len(executed),
            executed=int(executed.sum()),
            astray=int(astray.sum()),
            updates=int(touched.any(axis=0).sum()),
            two_sided=int(touched.all(axis=0).sum()),
        )
        self.counts.update(traded=int(changes.size[changes.kind == TRADE].sum()))
        if books.prices.shape[1] == 1:
            self.counts.update(printed_at_best=int(prints.size.sum()))
        if self._may_be_batched:
            self._count_batches(times[changes.step], changes)

    def _count_batches(self, times: Int[np.ndarray, " n"], changes: Changes) -> None:
        """In a batch each queue comes once. On a clock that is only coarse, one may come again."""
        moments, index, counts = np.unique(times, return_inverse=True, return_counts=True)
        queues = np.unique([index, changes.side, changes.price], axis=1)[0]
        net = np.bincount(index, np.where(changes.kind == CANCEL, -changes.size, changes.size))
        quiet = np.bincount(index, changes.kind == TRADE) == 0
        several = quiet & (counts > 1) & ((counts > 2) | (net != 0))  # so not one order's move
        self.counts.update(
            moments=int(quiet.sum()),
            several=int(several.sum()),
            repeating=int((several & (np.bincount(queues) < counts)).sum()),
        )
        if len(moments) > 2 * _ENOUGH_UPDATES:
            shortest, usual = np.quantile(np.diff(moments), [0.02, 0.5])
            self._rhythm = shortest / SECOND * (shortest > usual / 5)

    def report(self, log: SourceLog) -> None:
        """Each text follows the source's name."""
        prints, executed, astray = (self.counts[n] for n in ("prints", "executed", "astray"))
        if prints >= _ENOUGH_TRADES and executed < prints / 4:
            log.faults.append(
                f"has {prints:,} trades with a side, but only {executed:,} take shares from that "
                "side's best queue, so the rest would be cancels. Its sides may be reversed "
                "(Databento gives the aggressor's, and LOBSTER the resting order's), or its trade "
                "rows may show the book after the trade and not before."
            )
        elif astray >= max(2, 0.04 * prints):
            found = (
                f"has {astray:,} of {prints:,} trades at the best quote that the next book does "
                "not show"
            )
            if astray > _MOST_LOST * prints:
                log.biases.append(
                    f"{found}, so much of its volume is lost. Rows are missing or out of order. "
                    f"{RESORTED}."
                )
            else:
                log.notes.append(
                    f"{found}. They are left out as trades with hidden orders. {RESORTED}."
                )
        sign = log.sign_of_batches or self._sign_of_batches()
        if sign:
            self._report_batches(sign, log)
        elif self._loses_volume(self.counts["printed_at_best"]):
            share = self.counts["traded"] / self.counts["printed_at_best"]
            log.biases.append(
                f"shows room for only {share:.0%} of the shares that traded at its best quotes, so "
                "the rest of its volume is lost. Give trades and quotes on one clock, with one "
                "precision and one unit of size."
            )

    def _report_batches(self, sign: str, log: SourceLog) -> None:
        found = f"{sign}, so it seems to be batched, conflated, sampled or thinned."
        if not self._may_be_batched:
            log.biases.append(
                f"{found} The trades of the missing rows are lost. Use the vendor's original, with "
                "every row."
            )
        elif self.counts["prints"] and not (log.sign_of_batches or log.faults):
            raise Batched(sign)
        elif self._loses_volume(log.printed_shares):
            share = self.counts["traded"] / log.printed_shares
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

    def _loses_volume(self, printed: int) -> bool:
        is_telling = self.counts["prints"] >= _ENOUGH_UPDATES
        return is_telling and self.counts["traded"] < (1 - _MOST_LOST) * printed

    def _sign_of_batches(self) -> str:
        updates, two_sided = self.counts["updates"], self.counts["two_sided"]
        moments, several = self.counts["moments"], self.counts["several"]
        if updates >= _ENOUGH_UPDATES and two_sided > updates / 4:
            return f"changes both sides at once in {two_sided / updates:.0%} of its updates"
        if 50 * self.counts["repeating"] > several:
            return ""
        if moments >= _ENOUGH_UPDATES and several > moments / 4:
            return f"changes several queues at once in {several / moments:.0%} of its updates"
        if self._rhythm:
            return f"hardly ever has two updates within {show_duration(self._rhythm)}"
        return ""
