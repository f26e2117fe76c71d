"""Traders in slow, plain Python, on the reference market. Queues are lists of who is in them."""

import math
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from tests.reference.market import Reference, threefry, uniform
from tests.reference.slots import follow_quotes, suits

STRATEGY = 7


class Order:
    def __init__(self, seat, side, price, size):
        self.seat = seat
        self.side = side
        self.price = price
        self.size = size


class Batch(NamedTuple):
    """The orders of one call of a strategy."""

    take: int
    limit: int
    keeps: list
    """The shares that stay in each slot."""
    new: list
    """The slot, the price and the signed shares of each new quote."""


class Seat:
    """One trader: its orders, its account, and the batch that it has in flight."""

    def __init__(self, decide, slots, latency_ns, max_position):
        self.decide = decide
        self.latency = latency_ns
        self.max_position = max_position
        self.orders = [None] * slots
        self.fills = []
        self.position = self.cash = self.calls = self.races_lost = 0
        self.call = self.arrival = 0
        self.batch = None

    def uniform(self, index):
        return uniform(threefry(self.key, (self.calls, STRATEGY + 256 * index))[0])

    def fill(self, time, shares, price, passive):
        self.position += shares
        self.cash -= shares * price
        self.fills.append((time, price, shares, passive))

    @property
    def alarm(self):
        return self.arrival if self.batch else max(self.arrival, self.call)

    def wake(self, market):
        take, limit, quotes = self.decide(self, market)
        self.calls += 1
        self.call = math.inf
        keeps = []
        new = []
        follow_quotes(self.orders, quotes)
        for slot, (order, (price, shares)) in enumerate(zip(self.orders, quotes, strict=True)):
            stays = suits(order, (price, shares))
            keeps.append(abs(shares) if stays else 0)
            if shares and not stays:
                new.append((slot, price, shares))
        cuts = any(o and o.size > keep for o, keep in zip(self.orders, keeps, strict=True))
        if take or new or cuts:
            self.batch = Batch(take, limit, keeps, new)
            self.arrival = market.now + self.latency

    def hear(self, time):
        """Hear of a market event, which beats any order that takes."""
        self.call = time
        if self.batch and self.batch.take:
            self.batch = self.batch._replace(take=0)
            self.races_lost += 1


class ReferenceTraders(Reference):
    """The reference market with some traders in it.

    `lines[side, price]` is a queue that holds own orders: others' shares (ints) and `Order`s, front
    first. Shares behind the last own order are not listed.
    """

    def __init__(self, market, seed, index, engine_times, seats):
        super().__init__(market, "mixture", seed, index, engine_times)
        self.seats = seats
        self.lines = {}
        for number, seat in enumerate(seats):
            seat.key = self.key[0], (self.key[1] + number * 0x9E3779B9) % 2**32
        # Behind each side's view: so many empty prices, then the queues that are remembered.
        self.gap = {-1: 0, 1: 0}
        self.remembered = {-1: [], 1: []}
        self.is_quoting = False
        self.crossed = 0

    @property
    def orders(self):
        return [order for seat in self.seats for order in seat.orders]

    def own(self, side, price):
        return sum(x.size for x in self.lines.get((side, price), ()) if isinstance(x, Order))

    def take_from_line(self, side, price, size):
        """Take shares from the front of a queue, and return those that each trader gives up."""
        line = self.lines.get((side, price), ())
        given = Counter()
        for i, entry in enumerate(line):
            taken = min(size, entry.size if isinstance(entry, Order) else entry)
            size -= taken
            if isinstance(entry, Order):
                entry.size -= taken
                given[entry.seat] += taken
            else:
                line[i] -= taken
        self.forget_empty_lines()
        return +given  # without those who gave nothing

    def change(self, side, price, shares):
        """Parked orders rejoin the book, with no more shares in front than were drawn."""
        seen = set(self.book[side])
        best = self.best(side)
        ahead = side * (best - price)
        if ahead > 0:
            self.push_out(side, ahead if self.is_quoting else 0)
        if price in seen or ahead > 0:
            super().change(side, price, shares)
        back = side * (self.best(side) - best)
        if back > 0:
            self.bring_back(side, back)
        for (line_side, at), line in self.lines.items():
            if line_side == side and at in self.book[side] and at not in seen and at != price:
                room = self.book[side][at]
                for i, entry in enumerate(line):
                    if not isinstance(entry, Order):
                        line[i] = min(entry, room)
                        room -= line[i]
                self.book[side][at] += self.own(side, at)
        top = self.best(side)
        self.book[side][top] = max(self.book[side][top], 1)

    def push_out(self, side, ticks):
        """An own quote goes so many ticks ahead. Empty prices that leave the view join the gap."""
        view = [self.best(side) + side * i for i in range(4)]
        line = [0] * ticks + [self.book[side][p] - self.own(side, p) for p in view]
        leaving = line[4:]
        while leaving and not any(line[: len(line) - len(leaving) + 1]):
            leaving = leaving[1:]
            self.gap[side] += 1
        self.remembered[side] = (leaving + self.remembered[side])[:4]

    def bring_back(self, side, ticks):
        """The best has fallen back. What comes into view is what was pushed out, if known."""
        best = self.best(side)
        drawn = list(self.book[side].values())
        if ticks == 4:
            parked = [
                side * (o.price - best) for o in self.orders if o and o.size and o.side == side
            ]
            fall = min([self.gap[side], *parked])
            best += side * fall
            self.gap[side] -= fall
        for level in range(4 - ticks, 4):
            if self.gap[side]:
                drawn[level] = 0
                self.gap[side] -= 1
            elif self.remembered[side]:
                drawn[level] = self.remembered[side].pop(0)
        self.book[side] = {best + side * level: queue for level, queue in enumerate(drawn)}

    def step(self):
        kind, side, level, size = self.pending
        price = self.best(side) + side * (level - 1)
        line = self.lines.get((side, price), deque())
        others = self.book[side].get(price, 0) - self.own(side, price)
        given = Counter()
        if kind == "cancel":
            size = min(size, others)
            self.pending = (kind, side, level, size)
            before = 0
            after = 0
            for i, entry in enumerate(line):
                if not isinstance(entry, Order) and others:
                    before += entry
                    scaled = np.float32(before) * np.float32(others - size) / np.float32(others)
                    line[i] = min(round(float(scaled)), others - size, before) - after
                    after += line[i]
        elif kind == "trade":
            given = self.take_from_line(side, price, size)
        if self.next_number % 128 == 0:
            self.gap = {side: max(gap - 1, 0) for side, gap in self.gap.items()}
        super().step(-side * given.total())
        for seat, shares in given.items():
            seat.fill(self.now, -side * shares, price, True)
        for seat in self.seats:
            seat.hear(self.now)

    def forget_empty_lines(self):
        self.lines = {key: line for key, line in self.lines.items() if self.own(*key)}

    def shrink(self, order, size):
        if order and order.size > size:
            removed = order.size - size
            order.size = size
            self.forget_empty_lines()
            self.change(order.side, order.price, -removed)
            self.react()

    def send(self, seat, shares, limit, slot=None):
        direction = 1 if shares > 0 else -1
        left = abs(shares)
        filled = 0
        while left:
            resting = sum(o.size for o in seat.orders if o and o.side == -direction)
            left = max(min(left, seat.max_position - direction * seat.position - resting), 0)
            best = self.best(direction)
            if not left or direction * (limit - best) < 0:
                break
            met = [
                o for o in seat.orders if o and o.size and (o.side, o.price) == (direction, best)
            ]
            for order in met:
                self.shrink(order, 0)
            if met:
                continue
            size = min(left, self.queue(direction))
            given = self.take_from_line(direction, best, size)
            outside = size - given.total()
            self.crossed += given.total()
            low, high = (math.sqrt(n / self.market.mes[0]) for n in (filled, filled + size))
            self.trades.append((self.now, direction * (high - low) * outside / size))
            left -= size
            filled += size
            seat.fill(self.now, direction * size, best, False)
            for rival, lost in given.items():
                rival.fill(self.now, -direction * lost, best, True)
            self.own_trades.append((self.now, direction * outside))
            self.change(direction, best, -size)
            self.react()
        if left and slot is not None:
            side = -direction
            line = self.lines.setdefault((side, limit), deque())
            listed = sum(x for x in line if not isinstance(x, Order))
            parked = side * (limit - self.best(side)) > 3
            others = 10**9 if parked else self.book[side].get(limit, 0) - self.own(side, limit)
            seat.orders[slot] = Order(seat, side, limit, left)
            line.extend([others - listed, seat.orders[slot]])
            self.is_quoting = True
            self.change(side, limit, left)
            self.is_quoting = False
            self.react()

    def trade_until(self, horizon):
        while True:
            alarm = min(seat.alarm for seat in self.seats)
            if min(self.due, alarm) > horizon:
                return
            if self.due <= alarm:
                self.step()
                continue
            self.now = alarm
            for seat in self.seats:
                if seat.alarm == alarm and not seat.batch:
                    seat.wake(self)
            seat = next((x for x in self.seats if x.batch and x.arrival == alarm), None)
            if seat:
                take, limit, keeps, new = seat.batch
                seat.batch = None
                for order, keep in zip(seat.orders, keeps, strict=True):
                    self.shrink(order, keep)
                self.send(seat, take, limit)
                for slot, price, shares in new:
                    self.send(seat, shares, price, slot)
