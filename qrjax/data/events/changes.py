"""Trades, cancels and adds from the difference between consecutive books."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.events.feed import EMPTY, SIDES, BookSeries
from qrjax.model.events import ADD, CANCEL, DEPTH, TRADE

_TURN = np.argsort([TRADE, CANCEL, ADD])
"""Each kind's place in the order of a step."""


class Prints(NamedTuple):
    """The trades that the vendor reported, at outward prices."""

    step: Int[np.ndarray, " n"]
    side: Int[np.ndarray, " n"]
    price: Int[np.ndarray, " n"]
    size: Int[np.ndarray, " n"]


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


def find_sides(books: BookSeries, prints: Prints, filled: Bool[np.ndarray, " n"]) -> Prints:
    """Give a side to each print that has none and takes displayed shares, as implied trades do.

    Here the price of a print with no side is the ordinary one. It takes what other prints leave
    unexplained of its queue's fall, or its whole size if it is known to have `filled` an order.
    """
    step, side, price, size = (column.copy() for column in prints)
    unsided = np.flatnonzero(side == 0)
    for each, prices, sizes in zip(SIDES, *books, strict=True):
        old, new = (
            (sizes[:, step[unsided] + n] * (prices[:, step[unsided] + n] == each * price[unsided]))
            for n in (0, 1)
        )
        falls = old.sum(axis=0) - new.sum(axis=0)
        shown = (
            old.any(axis=0)
            & (side[unsided] == 0)
            & np.where(filled[unsided], falls, falls > 0).astype(bool)
        )
        for at, fall in zip(unsided[shown], falls[shown], strict=True):
            same = slice(*np.searchsorted(step, [step[at], step[at] + 1]))
            left = fall - size[same][(side[same] == each) & (price[same] == each * price[at])].sum()
            if filled[at] or left > 0:
                size[at] = size[at] if filled[at] else min(size[at], left)
                side[at], price[at] = each, each * price[at]
    return Prints(step, side, price, size)


def find_changes(
    books: BookSeries, usable: Bool[np.ndarray, " steps"], prints: Prints, *, are_lit: bool = False
) -> Changes:
    """Explain each usable step by its trades, then cancels, then adds.

    In that order no book on the way is crossed, and a replace reads as the exchange ran it. If
    the prints `are_lit`, known to be on the book, they count in full. Shares that they took and
    the book did not show are then added first.
    """
    found: list[Changes] = []
    revealed: list[Changes] = []
    for side, prices, sizes in zip(SIDES, *books, strict=True):
        old, new = (
            BookSeries(prices[:, :-1], sizes[:, :-1]),
            BookSeries(prices[:, 1:], sizes[:, 1:]),
        )
        net = new.sizes - old.sizes  # by level of the old book

        # Most steps change sizes alone. In the others, levels must be matched by their price.
        repriced = np.flatnonzero((old.prices != new.prices).any(axis=0) & usable)
        before, after = (BookSeries(prices, sizes).take(repriced + n) for n in (0, 1))
        net[:, repriced], opened = matched_levels(before, after)

        mine = Prints(*(column[(prints.side == side) & usable[prints.step]] for column in prints))
        struck = np.unique(mine.step)
        hit = BookSeries(prices, sizes).take(struck)
        if are_lit:
            reserve = _reserve(hit, net[:, struck], _reported(hit, struck, mine))
            revealed.append(_listed(ADD, side, struck, hit.prices, reserve))
            hit = hit._replace(sizes=hit.sizes + reserve)
            net[:, struck] -= reserve
        may_be_refilled = are_lit or len(prices) == 1
        traded = _executed(hit, (net[:, struck] != 0) | may_be_refilled, struck, mine)
        if len(prices) == 1:  # a quote that stays was refilled, and nothing shows behind it
            stays = prices[:, struck + 1] == hit.prices
            traded = np.where(stays, np.minimum(traded, hit.sizes - 1), traded)
        net[:, struck] += np.minimum(traded, hit.sizes)

        level, step = np.divmod(np.flatnonzero((net != 0) & usable), max(len(usable), 1))
        price, size = prices[level, step], net[level, step]
        kind = np.where(size > 0, np.int8(ADD), np.int8(CANCEL))
        found += [
            _listed(TRADE, side, struck, hit.prices, traded),
            _listed(ADD, side, repriced, after.prices, opened),
            Changes(step, kind, np.full_like(kind, side), price, np.abs(size)),
        ]

    changes = Changes(*map(np.concatenate, zip(*revealed, *found, strict=True)))
    turn = _TURN[changes.kind]
    turn[: sum(len(each.step) for each in revealed)] = 0
    order = np.argsort(len(_TURN) * changes.step + turn, kind="stable")
    return Changes(*(column[order] for column in changes))


def matched_levels(
    old: BookSeries, new: BookSeries
) -> tuple[Int[np.ndarray, "levels k"], Int[np.ndarray, "levels k"]]:
    """The change in size of each old level of one side, and the size of each newly opened one.

    A level that scrolls out of view or into it has not changed.
    """
    same_price = old.prices[:, None] == new.prices[None]
    net = (same_price * new.sizes).sum(axis=1) - old.sizes
    opened = ~same_price.any(axis=0) & (new.prices < old.prices[-1])
    return net * (old.prices <= new.prices[-1]), new.sizes * opened


def _reported(
    old: BookSeries, steps: Int[np.ndarray, " k"], prints: Prints
) -> Int[np.ndarray, "levels k"]:
    """The shares of `prints` at each level of one side."""
    which = np.searchsorted(steps, prints.step)
    reported = np.zeros(old.sizes.shape, np.int64)
    np.add.at(reported.T, which, ((old.prices[:, which] == prints.price) * prints.size).T)
    return reported


def _reserve(
    old: BookSeries, net: Int[np.ndarray, "levels k"], reported: Int[np.ndarray, "levels k"]
) -> Int[np.ndarray, "levels k"]:
    """The unseen shares of each queue that lost all it showed: those traded, and those left."""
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
    """Displayed shares that `prints` took from each level of one side, working from the best."""
    which = np.searchsorted(steps, prints.step)
    taken = np.minimum(_reported(old, steps, prints), old.sizes) * changed
    emptied = np.logical_and.accumulate(taken == old.sizes, axis=0)
    taken[1:] *= emptied[:-1]
    # What a sweep takes beyond the levels in view is counted with the last of them.
    beyond = emptied[-1, which] & (prints.price > old.prices[-1, which])
    np.add.at(taken[-1], which[beyond], prints.size[beyond])
    return taken


def _listed(
    kind: int,
    side: int,
    steps: Int[np.ndarray, " k"],
    prices: Int[np.ndarray, "levels k"],
    sizes: Int[np.ndarray, "levels k"],
) -> Changes:
    cells = np.nonzero(sizes)
    kinds, sides = (np.full(len(cells[0]), label, np.int8) for label in (kind, side))
    return Changes(steps[cells[1]], kinds, sides, prices[cells], sizes[cells])


def queues_before(changes: Changes, books: BookSeries, tick: int) -> Queues:
    """The book that each change met, which for all but the first of a step no row shows."""
    shown = _on_grid(books, tick, ordered=True)
    queues = Queues(*(column.take(changes.step, axis=-1) for column in shown))
    continues = np.append(np.diff(changes.step) == 0, False)
    current = np.flatnonzero(continues & ~np.roll(continues, 1))
    prices, sizes = _ladder(books, changes.step[current])
    while len(current):
        touched = (SIDES[:, None, None] == changes.side[current]) & (
            prices == changes.price[current]
        )
        shift = np.where(changes.kind[current] == ADD, 1, -1) * changes.size[current]
        sizes = np.maximum(sizes + touched * shift, 0)
        current = current + 1
        occupied = BookSeries(np.where(sizes > 0, prices, EMPTY), sizes)
        queues.best[:, current], queues.sizes[..., current] = _on_grid(
            occupied, tick, ordered=False
        )
        going_on = np.flatnonzero(continues[current])
        current, (prices, sizes) = current[going_on], BookSeries(prices, sizes).take(going_on)
    return queues


def _ladder(books: BookSeries, steps: Int[np.ndarray, " k"]) -> BookSeries:
    """Every price seen before or after each step, unsorted, with its size before the step."""
    old, new = books.take(steps), books.take(steps + 1)
    known = (new.prices[:, :, None] == old.prices[:, None]).any(axis=2)
    scrolled_in = new.prices > old.prices[:, -1:]
    return BookSeries(
        np.concatenate([old.prices, np.where(known, EMPTY, new.prices)], axis=1),
        np.concatenate([old.sizes, new.sizes * scrolled_in], axis=1),
    )


def _on_grid(books: BookSeries, tick: int, *, ordered: bool) -> Queues:
    """If the levels are `ordered`, the one n ticks behind the best is among the first n + 1."""
    best = books.prices[:, 0] if ordered else books.prices.min(axis=1)
    sizes = np.zeros((2, DEPTH, best.shape[-1]), books.sizes.dtype)
    for n in range(DEPTH):
        price = best + n * tick
        for level in range(books.prices.shape[1])[: n + 1 if ordered else None]:
            np.copyto(sizes[:, n], books.sizes[:, level], where=books.prices[:, level] == price)
    return Queues(best, sizes)
