"""Trades, cancels and adds from the difference between consecutive books.

A feed is first cut into steps, each of which leads from one consistent book to the next. Each step
is then explained by changes to single queues.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qrjax._host.workers import raise_if_stopped
from qrjax.data import limits
from qrjax.data.events.feed import EMPTY, SIDES, BookSeries, Feed
from qrjax.data.hours import SECOND
from qrjax.data.tally import Drop, Unreadable
from qrjax.model.events import ADD, CANCEL, DEPTH, TRADE

_JITTER = SECOND
"""A time that steps back by less than this is held at the latest one so far."""
_COUNTING_NS = 20
"""Times of one update that are this close only count its rows."""
_TURN = np.argsort([TRADE, CANCEL, ADD])
"""Each kind's place in the order of a step."""


class Steps(NamedTuple):
    """Step k takes `books[k]` to `books[k + 1]` through rows `edges[k]` up to `edges[k + 1]`."""

    feed: Feed
    books: BookSeries
    edges: Int[np.ndarray, " steps+1"]
    previous_time: int
    """When the first book was shown."""


class Prints(NamedTuple):
    """The trades that the vendor reported, at outward prices."""

    step: Int[np.ndarray, " n"]
    side: Int[np.ndarray, " n"]
    price: Int[np.ndarray, " n"]
    size: Int[np.ndarray, " n"]

    def only(self, chosen: Bool[np.ndarray, " n"]) -> "Prints":
        return Prints(*(column[chosen] for column in self))


class Changes(NamedTuple):
    """Changes to single queues, at outward prices, in the order in which they apply."""

    step: Int[np.ndarray, " n"]
    kind: Int[np.ndarray, " n"]
    side: Int[np.ndarray, " n"]
    price: Int[np.ndarray, " n"]
    size: Int[np.ndarray, " n"]


class Queues(NamedTuple):
    """A series of books on the tick grid: the best outward prices and the queues behind them."""

    best: Int[np.ndarray, "2 n"]
    sizes: Int[np.ndarray, "2 depth n"]


class LevelChanges(NamedTuple):
    """How one side's levels differ between two books."""

    net: Int[np.ndarray, "levels k"]
    """The change in size of each level of the old book."""
    opened: Int[np.ndarray, "levels k"]
    """The size of each level of the new book that the old one lacked, and otherwise 0."""


def steps_of(feeds: Iterable[Feed]) -> Iterator[Steps]:
    """Cut a feed into steps.

    Every row comes out once, wherever the batches were cut, and time never decreases.
    """
    held: Feed | None = None  # the row of the last consistent book, and the rows since
    for feed in feeds:
        raise_if_stopped()
        if not len(feed.time):
            continue
        if held is None:
            first = feed.rows(slice(1))
            held = first._replace(
                prices=np.full_like(first.prices, EMPTY), sizes=np.zeros_like(first.sizes)
            )
        feed = held.followed_by(_in_time_order(feed, held.time[-1]))
        steps, held = _cut(_with_one_time_an_update(feed), final=False)
        if len(steps.edges) > 1:
            yield steps
        if len(held.time) > limits.BURST_ROWS:
            raise Unreadable(
                f"has over {limits.BURST_ROWS:,} rows in one update of the book, which is the "
                "limit. Its times or flags were lost: use the vendor's original."
            )
    if held is not None:
        steps, _ = _cut(held, final=True)
        yield steps


def _in_time_order(feed: Feed, latest: int) -> Feed:
    time = np.maximum(np.maximum.accumulate(feed.time), latest)
    is_stale = (time - feed.time > _JITTER) & (feed.drop < Drop.BACKWARDS)
    return feed._replace(time=time, drop=np.where(is_stale, np.int8(Drop.BACKWARDS), feed.drop))


def _with_one_time_an_update(feed: Feed) -> Feed:
    """Give the rows of one update one time, if their times only count them.

    ICE numbers its messages in the digits below a microsecond. No engine is that fast.
    """
    rows = np.flatnonzero(~feed.complete[:-1]) + 1
    rows = rows[feed.time[rows] - feed.time[rows - 1] <= _COUNTING_NS]
    if (feed.time[rows] == feed.time[rows - 1]).all():
        return feed
    time = feed.time.copy()
    time[rows] = time[0]  # so that the running maximum carries the update's first time over them
    return feed._replace(time=np.maximum.accumulate(time))


def _cut(feed: Feed, *, final: bool) -> tuple[Steps, Feed]:
    """Split `feed`, whose first row holds a consistent book, into whole steps and the rest."""
    is_last_of_its_time = np.append(np.diff(feed.time) != 0, False)
    is_pending = feed.announces & (feed.drop != Drop.HIDDEN)
    # An execution with no book update of its own shows in the book of the next announcement.
    shows_next = is_pending & is_last_of_its_time & np.append(feed.announces[1:], False)
    is_settled = ((feed.complete | is_last_of_its_time) & ~is_pending) | shows_next
    is_settled[-1] = final  # otherwise the next batch may continue this update
    is_settled[0] = True
    ends = np.flatnonzero(is_settled)
    steps = Steps(
        feed=feed.rows(slice(1, ends[-1] + 1)),
        books=BookSeries(feed.prices, feed.sizes).take(ends + shows_next[ends]),
        edges=ends,
        previous_time=int(feed.time[0]),
    )
    return steps, feed.rows(slice(ends[-1], None))


def find_sides(books: BookSeries, prints: Prints, filled: Bool[np.ndarray, " n"]) -> Prints:
    """Give a side to each print that has none and takes displayed shares, as implied trades do.

    Here the price of a print with no side is the ordinary one. It takes what other prints leave
    unexplained of its queue's fall, or its whole size if it is known to have `filled` an order.
    """
    prints = Prints(*(column.copy() for column in prints))
    unsided = np.flatnonzero(prints.side == 0)
    steps = prints.step[unsided]
    for index, side in enumerate(SIDES):
        outward = side * prints.price[unsided]
        before = _shares_at(books.side(index), steps, outward)
        falls = before - _shares_at(books.side(index), steps + 1, outward)
        shows = np.where(filled[unsided], falls != 0, falls > 0)
        shows &= (before > 0) & (prints.side[unsided] == 0)

        for n, price, fall in zip(unsided[shows], outward[shows], falls[shows], strict=True):
            if not filled[n]:
                unexplained = fall - _printed_shares(prints, prints.step[n], side, price)
                if unexplained <= 0:
                    continue
                prints.size[n] = min(prints.size[n], unexplained)
            prints.side[n] = side
            prints.price[n] = price
    return prints


def _shares_at(
    books: BookSeries, rows: Int[np.ndarray, " k"], prices: Int[np.ndarray, " k"]
) -> Int[np.ndarray, " k"]:
    """Look up one side's shares at a price in each of some books."""
    return (books.sizes[:, rows] * (books.prices[:, rows] == prices)).sum(axis=0)


def _printed_shares(prints: Prints, step: int, side: int, price: int) -> int:
    start, stop = np.searchsorted(prints.step, [step, step + 1])
    at_queue = (prints.side[start:stop] == side) & (prints.price[start:stop] == price)
    return int(prints.size[start:stop][at_queue].sum())


def find_changes(
    books: BookSeries, usable: Bool[np.ndarray, " steps"], prints: Prints, *, are_lit: bool = False
) -> Changes:
    """Explain each usable step by its trades, then cancels, then adds.

    In that order no book on the way is crossed, and a replace reads as the exchange ran it. If
    the prints `are_lit`, known to be on the book, they count in full. Shares that they took and
    the book did not show are then added first.
    """
    is_top_only = books.levels == 1
    found: list[Changes] = []
    revealed: list[Changes] = []
    for index, side in enumerate(SIDES):
        own = books.side(index)
        net = np.diff(own.sizes)  # by level of the book before the step

        # Most steps change sizes alone. In the others, levels must be matched by their price.
        has_new_price = (own.prices[:, :-1] != own.prices[:, 1:]).any(axis=0)
        repriced = np.flatnonzero(has_new_price & usable)
        after = own.take(repriced + 1)
        matched = match_levels(own.take(repriced), after)
        net[:, repriced] = matched.net

        # What traded is taken out of the net changes, which leaves the adds and the cancels.
        own_prints = prints.only((prints.side == side) & usable[prints.step])
        trading = np.unique(own_prints.step)
        hit = own.take(trading)
        if are_lit:
            reserve = _reserve(hit, net[:, trading], _reported(hit, trading, own_prints))
            revealed.append(_list_changes(ADD, side, trading, hit.prices, reserve))
            hit = hit._replace(sizes=hit.sizes + reserve)
            net[:, trading] -= reserve
        may_be_refilled = are_lit or is_top_only
        traded = _executed(hit, (net[:, trading] != 0) | may_be_refilled, trading, own_prints)
        if is_top_only:  # a quote that stays was refilled, and nothing shows behind it
            stays = own.prices[:, trading + 1] == hit.prices
            traded = np.where(stays, np.minimum(traded, hit.sizes - 1), traded)
        net[:, trading] += np.minimum(traded, hit.sizes)

        found.append(_list_changes(TRADE, side, trading, hit.prices, traded))
        found.append(_list_changes(ADD, side, repriced, after.prices, matched.opened))
        found.append(_adds_and_cancels(side, own.prices, net, usable))

    columns = zip(*revealed, *found, strict=True)
    changes = Changes(*map(np.concatenate, columns))
    turn = _TURN[changes.kind]
    turn[: sum(len(adds.step) for adds in revealed)] = 0
    order = np.argsort(len(_TURN) * changes.step + turn, kind="stable")
    return Changes(*(column[order] for column in changes))


def match_levels(old: BookSeries, new: BookSeries) -> LevelChanges:
    """Compare one side's levels by price. One that scrolls out of view or into it is unchanged."""
    same_price = old.prices[:, None] == new.prices[None]
    net = (same_price * new.sizes).sum(axis=1) - old.sizes
    stays_in_view = old.prices <= new.prices[-1]
    is_opened = ~same_price.any(axis=0) & (new.prices < old.prices[-1])
    return LevelChanges(net=net * stays_in_view, opened=new.sizes * is_opened)


def _reported(
    old: BookSeries, steps: Int[np.ndarray, " k"], prints: Prints
) -> Int[np.ndarray, "levels k"]:
    """Sum the shares of `prints` at each level of one side."""
    book = np.searchsorted(steps, prints.step)
    shares = (old.prices[:, book] == prints.price) * prints.size
    reported = np.zeros(old.sizes.shape, np.int64)
    np.add.at(reported.T, book, shares.T)
    return reported


def _reserve(
    old: BookSeries, net: Int[np.ndarray, "levels k"], reported: Int[np.ndarray, "levels k"]
) -> Int[np.ndarray, "levels k"]:
    """Count the unseen shares of each queue that lost all it showed: those traded or left."""
    exhausted = (reported >= old.sizes) & (reported > 0)
    swept = np.logical_and.accumulate(exhausted & (net == -old.sizes), axis=0)
    exhausted[1:] &= swept[:-1]
    return np.where(exhausted, reported + net, 0)


def _executed(
    old: BookSeries,
    changed: Bool[np.ndarray, "levels k"],
    steps: Int[np.ndarray, " k"],
    prints: Prints,
) -> Int[np.ndarray, "levels k"]:
    """Count the displayed shares that `prints` took from each level of one side."""
    taken = np.minimum(_reported(old, steps, prints), old.sizes) * changed
    # A level can trade only once those in front of it are empty.
    emptied = np.logical_and.accumulate(taken == old.sizes, axis=0)
    taken[1:] *= emptied[:-1]
    # What a sweep takes beyond the levels in view is counted with the last of them.
    book = np.searchsorted(steps, prints.step)
    is_beyond = emptied[-1, book] & (prints.price > old.prices[-1, book])
    np.add.at(taken[-1], book[is_beyond], prints.size[is_beyond])
    return taken


def _list_changes(
    kind: int,
    side: int,
    steps: Int[np.ndarray, " k"],
    prices: Int[np.ndarray, "levels k"],
    sizes: Int[np.ndarray, "levels k"],
) -> Changes:
    level, book = np.nonzero(sizes)
    return Changes(
        step=steps[book],
        kind=np.full(len(book), kind, np.int8),
        side=np.full(len(book), side, np.int8),
        price=prices[level, book],
        size=sizes[level, book],
    )


def _adds_and_cancels(
    side: int,
    prices: Int[np.ndarray, "levels steps+1"],
    net: Int[np.ndarray, "levels steps"],
    usable: Bool[np.ndarray, " steps"],
) -> Changes:
    cells = np.flatnonzero((net != 0) & usable)  # which is much quicker than np.nonzero
    level, step = np.divmod(cells, max(len(usable), 1))
    shares = net[level, step]
    return Changes(
        step=step,
        kind=np.where(shares > 0, np.int8(ADD), np.int8(CANCEL)),
        side=np.full(len(step), side, np.int8),
        price=prices[level, step],
        size=np.abs(shares),
    )


def queues_before(changes: Changes, books: BookSeries, tick: int) -> Queues:
    """Give the book that each change met, which for all but the first of a step no row shows."""
    shown = _on_grid(books, tick, ordered=True)
    queues = Queues(
        best=shown.best.take(changes.step, axis=-1),
        sizes=shown.sizes.take(changes.step, axis=-1),
    )

    # The steps that have several changes are replayed side by side, one change in each round.
    has_next = np.append(np.diff(changes.step) == 0, False)
    current = np.flatnonzero(has_next & ~np.roll(has_next, 1))
    ladder = _ladder(books, changes.step[current])
    while len(current):
        is_touched = SIDES[:, None, None] == changes.side[current]
        is_touched = is_touched & (ladder.prices == changes.price[current])
        shift = np.where(changes.kind[current] == ADD, 1, -1) * changes.size[current]
        sizes = np.maximum(ladder.sizes + is_touched * shift, 0)
        occupied = BookSeries(np.where(sizes > 0, ladder.prices, EMPTY), sizes)
        met = _on_grid(occupied, tick, ordered=False)

        current = current + 1
        queues.best[:, current] = met.best
        queues.sizes[..., current] = met.sizes
        going_on = np.flatnonzero(has_next[current])
        current = current[going_on]
        ladder = BookSeries(ladder.prices, sizes).take(going_on)
    return queues


def _ladder(books: BookSeries, steps: Int[np.ndarray, " k"]) -> BookSeries:
    """List every price seen before or after each step, unsorted, with its size before the step."""
    old = books.take(steps)
    new = books.take(steps + 1)
    is_known = (new.prices[:, :, None] == old.prices[:, None]).any(axis=2)
    scrolled_in = new.prices > old.prices[:, -1:]
    return BookSeries(
        prices=np.concatenate([old.prices, np.where(is_known, EMPTY, new.prices)], axis=1),
        sizes=np.concatenate([old.sizes, new.sizes * scrolled_in], axis=1),
    )


def _on_grid(books: BookSeries, tick: int, *, ordered: bool) -> Queues:
    best = books.prices[:, 0] if ordered else books.prices.min(axis=1)
    sizes = np.zeros((2, DEPTH, best.shape[-1]), books.sizes.dtype)
    for behind in range(DEPTH):
        price = best + behind * tick
        # Among ordered levels, the one n ticks behind the best is one of the first n + 1.
        candidates = min(behind + 1, books.levels) if ordered else books.levels
        for level in range(candidates):
            is_there = books.prices[:, level] == price
            np.copyto(sizes[:, behind], books.sizes[:, level], where=is_there)
    return Queues(best, sizes)
