"""Slow, plain versions of the readers. They follow the messages, never the book's changes."""

import statistics
from collections import defaultdict

from qrjax.data.table import COLUMNS

CHECKED = [name for name in COLUMNS if name not in ("day", "filled", "after_gap")]


def lobster_events(messages, book, tick=100):
    """Rows of `CHECKED` and the MES, from LOBSTER frames. The first message has no book before."""
    events = []
    sizes = defaultdict(list)
    last_price = None
    rows = zip(messages.to_numpy()[1:].tolist(), book.to_numpy().tolist(), strict=False)
    for (seconds, code, _, size, price, direction), before in rows:
        if code > 4:
            continue
        side = -int(direction)
        time = round(seconds * 1e9)
        size = int(size)
        asks, bids = (dict(zip(before[n::4], before[n + 1 :: 4], strict=True)) for n in (0, 2))
        bid = max(bids)
        ask = min(asks)
        level = max(int(side * (price - (ask if side > 0 else bid))) // tick + 1, 0)
        kind = {1: "add" if level else "create", 2: "cancel", 3: "cancel", 4: "trade"}[code]
        sizes[max(level, 1)].append(size)
        if level > 2:
            continue
        last = events[-1] if events else [None] * 3
        if (kind == "trade" and last[:3] == [time, "trade", side]) or (
            kind == "add" and last[1:3] == ["create", side] and price == last_price
        ):
            last[4] += size
            continue
        queues = [bids.get(bid - n * tick, 0) for n in range(4)]
        queues += [asks.get(ask + n * tick, 0) for n in range(4)]
        events.append([time, kind, side, level, size, bid // tick, ask // tick, *queues])
        last_price = price
    return events, tuple(statistics.median_low(sizes[level]) for level in (1, 2, 3, 4))


def books_from_orders(records, depth):
    """After each (action, side, price, size, order id): the best (price, size) of bids and asks."""
    orders = {}
    levels = {"B": defaultdict(int), "A": defaultdict(int)}
    for action, side, price, size, order in records:
        if action == "R":
            orders = {}
            levels = {"B": defaultdict(int), "A": defaultdict(int)}
        if action in "ACM" and order in orders:
            old_side, old_price, old_size = orders.pop(order)
            levels[old_side][old_price] -= old_size
            if not levels[old_side][old_price]:
                del levels[old_side][old_price]
            if action == "C" and old_size > size:
                action = "M"
                side = old_side
                price = old_price
                size = old_size - size
        if action in "AM" and size:
            orders[order] = (side, price, size)
            levels[side][price] += size
        yield sorted(levels["B"].items(), reverse=True)[:depth], sorted(levels["A"].items())[:depth]


def listed_books(books, unit=1):
    """A `Book` in the form that `books_from_orders` gives."""
    return [
        tuple(
            [(side * price / unit, size) for price, size in zip(*levels, strict=True) if size]
            for side, *levels in zip((-1, 1), prices, sizes, strict=True)
        )
        for prices, sizes in zip(*(a.transpose(2, 0, 1).tolist() for a in books), strict=True)
    ]
