"""A strategy on a tape that does not react: dicts of prices, and one thing at a time."""

import itertools
import math
from dataclasses import dataclass

import jax
import numpy as np

from qrjax.model.book import Book
from qrjax.trading.strategy import Quote, Trades, View
from tests.reference.slots import follow_quotes, suits

SIDES = {-1: "bid", 1: "ask"}
UNKNOWN = 10**9


@dataclass
class Order:
    side: int
    price: int
    size: int
    ahead: int
    number: int


def book_of(row):
    """For each side, the shares at each of its four prices, best first."""
    return {
        side: {row[f"{name}_price"] + side * i: row[f"{name}_{i + 1}"] for i in range(4)}
        for side, name in SIDES.items()
    }


def book_between(row, next_row):
    old = book_of(row)
    new = book_of(next_row)
    for side in SIDES:
        for price in list(new[side])[2:]:
            new[side][price] = old[side].get(price, new[side][price])
    return new


def best(book, side):
    return next(iter(book[side]))


class Run:
    def __init__(self, update, strategy, book, start, latency, max_position, mes):
        self.update = update
        self.state = strategy.init()
        self.book = book
        self.start = start
        self.wakes_on_events = strategy.wakes_on_events
        self.latency = latency
        self.max_position = max_position
        self.mes = mes
        self.slots = [None] * strategy.slots
        self.taken = {}
        self.fills = []
        self.position = self.cash = self.volume = self.number = self.quiet = 0
        self.own = {1: 0, -1: 0}
        self.others = {1: 0, -1: 0}
        self.last = (best(book, -1), 0)
        self.missed = start
        self.timer = math.inf
        self.arrival = start
        self.batch = None

    @property
    def orders(self):
        return [x for x in self.slots if x and x.size]

    def act_before(self, time):
        while True:
            if self.batch:
                if self.arrival >= time:
                    return
                self.arrive()
            call = max(min(self.missed, self.timer), self.arrival)
            if call >= time:
                return
            self.call(call)

    def view(self, now):
        prices = []
        queues = []
        for side in SIDES:
            shown = dict(self.book[side])
            for x in self.orders:
                if x.side == side and side * (x.price - best(self.book, -side)) > 0:
                    shown[x.price] = shown.get(x.price, 0) + x.size
            prices.append(side * min(side * price for price in shown))
            queues.append(tuple(shown.get(prices[-1] + side * i, 0) for i in range(4)))
        live = [x if x and x.size else Order(0, 0, 0, 0, 0) for x in self.slots]
        return View(
            time=(now - self.start) * 1e-9,
            book=Book(*prices, *queues),
            signal=0.0,
            position=self.position,
            pnl=self.cash + self.position * sum(prices) / 2,
            orders=tuple(Quote(x.price, -x.side * x.size) for x in live),
            ahead=tuple(x.ahead for x in live),
            bought=self.own[1],
            sold=self.own[-1],
            events_since_trade=self.quiet,
            on_timer=self.timer <= now,
            mes=self.mes,
            noise=None,
            market=Trades(float(self.volume), 0.0, self.others[1], self.others[-1], *self.last),
        )

    def call(self, now):
        self.state, action = self.update(self.state, self.view(now))
        action = jax.tree.map(lambda x: np.asarray(x).item(), action)
        self.own = {1: 0, -1: 0}
        self.others = {1: 0, -1: 0}
        self.missed = math.inf
        self.timer = math.inf if self.timer <= now else self.timer
        if action.wake_in is not None:
            self.timer = min(self.timer, now + round(action.wake_in * 1e9))
        keep = {}
        new = [(None, action.limit, action.take)] if action.take else []
        follow_quotes(self.slots, action.quotes or ())
        for slot, (price, shares) in enumerate(action.quotes or ()):
            old = self.slots[slot]
            stays = suits(old, (price, shares))
            if old and old.size > (abs(shares) if stays else 0):
                keep[slot] = abs(shares) if stays else 0
            if shares and not stays:
                new.append((slot, price, shares))
        self.batch = (keep, new) if keep or new else None
        self.arrival = now + self.latency if self.batch else now

    def arrive(self):
        keep, new = self.batch
        self.batch = None
        for slot, size in keep.items():
            self.slots[slot].size = min(self.slots[slot].size, size)
        for slot, limit, shares in new:
            sign = 1 if shares > 0 else -1
            limit = sign * math.inf if limit is None else limit
            held = sign * self.position + sum(x.size for x in self.orders if x.side == -sign)
            size = max(min(abs(shares), self.max_position - held), 0)
            got = self.take(sign, limit, size)
            left = size - sum(got.values())
            # An own order that this one would meet is cancelled.
            reached = [*got, limit] if left else list(got)
            for x in self.orders:
                if x.side == sign and any(sign * (price - x.price) >= 0 for price in reached):
                    x.size = 0
            if got:
                self.quiet = 0
                self.fill(self.arrival, sign, got, passive=False)
            if slot is not None and left:
                self.number += 1
                self.slots[slot] = Order(-sign, limit, left, self.queue(-sign, limit), self.number)

    def queue(self, side, price):
        is_inside_the_spread = side * (price - best(self.book, side)) < 0
        return self.book[side].get(price, 0 if is_inside_the_spread else UNKNOWN)

    def take(self, side, limit, size):
        got = {}
        for price, shown in self.book[side].items():
            shares = min(size, shown - self.taken.get((side, price), 0))
            if shares and side * (limit - price) >= 0:
                got[price] = shares
                size -= shares
                self.taken[side, price] = self.taken.get((side, price), 0) + shares
        return got

    def fill(self, time, sign, got, passive):
        shares = sum(got.values())
        value = sum(price * x for price, x in got.items())
        self.position += sign * shares
        self.cash -= sign * value
        self.own[sign] += shares
        self.fills.append((time, sign * shares, value / shares, passive))

    def event(self, row, after):
        side = row["side"]
        traded = row["filled"]
        before = self.book
        self.book = after
        self.taken = {(s, p): min(x, after[s].get(p, 0)) for (s, p), x in self.taken.items()}
        hit = [x for x in self.orders if x.side == side]
        hit.sort(key=lambda x: (side * x.price, x.number))
        own_ahead = {id(x): sum(y.size for y in hit[:i]) for i, x in enumerate(hit)}
        for x in self.orders:
            filled = 0
            if x.side == side and side * (x.price - best(before, side)) < 4:
                better = sum(n for p, n in before[side].items() if side * (x.price - p) > 0)
                reach = max(traded - better, 0)
                filled = min(max(reach - x.ahead - own_ahead[id(x)], 0), x.size)
                x.ahead = max(x.ahead - reach, 0)
            filled += sum(self.take(-x.side, x.price, x.size - filled).values())
            x.size -= filled
            x.ahead = min(x.ahead, self.queue(x.side, x.price))
            if filled:
                self.fill(row["time_ns"], -x.side, {x.price: filled}, passive=True)
        if traded:
            self.volume += traded
            self.others[side] += traded
            self.last = (best(before, side), side * traded)
        self.quiet += 1
        if self.wakes_on_events:
            self.missed = row["time_ns"]


def reference_fills(strategy, table, duration, latency, max_position, mes):
    """The time, signed shares, mean price and passivity of each fill. Times are in nanoseconds."""
    update = jax.jit(strategy.update)
    fills = []
    for _, stretch in table.groupby(table["after_gap"].cumsum()):
        rows = stretch.to_dict("records")
        books = [book_between(*pair) for pair in itertools.pairwise(rows)]
        for start in range(rows[0]["time_ns"], rows[-1]["time_ns"], duration):
            end = min(start + duration, rows[-1]["time_ns"])
            book = books[sum(row["time_ns"] <= start for row in rows) - 1]
            run = Run(update, strategy, book, start, latency, max_position, mes)
            for row, after in zip(rows, books, strict=False):
                if start < row["time_ns"] < end:
                    run.act_before(row["time_ns"])
                    run.event(row, after)
            run.act_before(end)
            fills += run.fills
    return fills
