"""Trades, cancels and adds from the difference between consecutive books."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.feed import EMPTY, SIDES, Book
from qrjax.model.events import ADD, CANCEL, DEPTH, TRADE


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


def find_changes(books: Book, usable: Bool[np.ndarray, " steps"], prints: Prints) -> Changes:
    """Explain each usable step by its trades, then cancels, then adds.

    In that order no book on the way is crossed, and a replace reads as the exchange ran it.
    """
    found: dict[int, list[Changes]] = {TRADE: [], CANCEL: [], ADD: []}
    for side, prices, sizes in zip(SIDES, *books, strict=True):
        differs = (prices[:, 1:] != prices[:, :-1]) | (sizes[:, 1:] != sizes[:, :-1])
        steps = np.flatnonzero(differs.any(axis=0) & usable)
        old, new = Book(prices, sizes).take(steps), Book(prices, sizes).take(steps + 1)

        same_price = old.prices[:, None] == new.prices[None]
        left = np.einsum("onk,nk->ok", same_price, new.sizes)
        # A level that scrolls out of view or into it has not changed.
        left = np.where(old.prices > new.prices[-1], old.sizes, left)
        opened = new.sizes * (~same_price.any(axis=0) & (new.prices < old.prices[-1]))

        mine = (prints.side == side) & np.isin(prints.step, steps, kind="table")
        traded = _executed(old, left, steps, Prints(*(column[mine] for column in prints)))
        net = left - np.maximum(old.sizes - traded, 0)

        for kind, at, amounts in (
            (TRADE, old, traded),
            (CANCEL, old, -net),
            (ADD, new, opened),
            (ADD, old, net),
        ):
            cells = np.flatnonzero(amounts > 0)
            kinds, sides = (np.full(len(cells), label, np.int8) for label in (kind, side))
            step, price = steps[cells % max(len(steps), 1)], at.prices.take(cells)
            found[kind].append(Changes(step, kinds, sides, price, amounts.take(cells)))

    groups = (group for groups in found.values() for group in groups)
    changes = Changes(*map(np.concatenate, zip(*groups, strict=True)))
    order = np.argsort(changes.step, kind="stable")
    return Changes(*(column[order] for column in changes))


def _executed(
    old: Book, left: Int[np.ndarray, "levels k"], steps: Int[np.ndarray, " k"], prints: Prints
) -> Int[np.ndarray, "levels k"]:
    """Displayed shares that `prints` took from each level of one side, working from the best."""
    struck, which = np.unique(np.searchsorted(steps, prints.step), return_inverse=True)
    prices, sizes = old.take(struck)
    reported = np.zeros_like(sizes)
    np.add.at(reported.T, which, ((prices[:, which] == prints.price) * prints.size).T)
    taken = np.minimum(reported, sizes) * (left[:, struck] != sizes)
    emptied = np.logical_and.accumulate(taken == sizes, axis=0)
    taken[1:] *= emptied[:-1]
    # What a sweep takes beyond the levels in view is counted with the last of them.
    beyond = emptied[-1, which] & (prints.price > prices[-1, which])
    np.add.at(taken[-1], which[beyond], prints.size[beyond])

    executed = np.zeros_like(left)
    executed[:, struck] = taken
    return executed


def queues_before(changes: Changes, books: Book, tick: int) -> Queues:
    """The book that each change met, which for all but the first of a step no row shows."""
    queues = _on_grid(books.take(changes.step), tick)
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
        occupied = Book(np.where(sizes > 0, prices, EMPTY), sizes)
        queues.best[:, current], queues.sizes[..., current] = _on_grid(occupied, tick)
        going_on = np.flatnonzero(continues[current])
        current, (prices, sizes) = current[going_on], Book(prices, sizes).take(going_on)
    return queues


def _ladder(books: Book, steps: Int[np.ndarray, " k"]) -> Book:
    """Every price seen before or after each step, unsorted, with its size before the step."""
    old, new = books.take(steps), books.take(steps + 1)
    known = (new.prices[:, :, None] == old.prices[:, None]).any(axis=2)
    scrolled_in = new.prices > old.prices[:, -1:]
    return Book(
        np.concatenate([old.prices, np.where(known, EMPTY, new.prices)], axis=1),
        np.concatenate([old.sizes, new.sizes * scrolled_in], axis=1),
    )


def _on_grid(books: Book, tick: int) -> Queues:
    best = books.prices.min(axis=1)
    behind = books.prices - best[:, None]
    sizes = [np.einsum("slk,slk->sk", behind == n * tick, books.sizes) for n in range(DEPTH)]
    return Queues(best, np.stack(sizes, axis=1))
