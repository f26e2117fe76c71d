"""The model in slow, plain Python: a book keyed by price, the full history of trades, no arrays.

It shares only the lookup tables with the engine, so that the same random bits mean the same draw.
"""

import math
from fractions import Fraction
from statistics import NormalDist

import jax
import numpy as np

from tests.reference.anchored import PlainFairPrice, PlainFlow, SeenBook

PAIRS = [("add", 1), ("add", 2), ("cancel", 1), ("cancel", 2), ("trade", 1), ("create", 0)]
TYPES = [(kind, level, side) for kind, level in PAIRS for side in (-1, 1)]
START, EVENT, WAIT, NEAR, FAR = range(5)
FIRST_TYPE = 11
FIRST_WAIT = 12
RECALL = 13


def threefry(key, counter, rounds=13):
    keys = [key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA]
    x = (counter[0] + keys[0]) % 2**32
    y = (counter[1] + keys[1]) % 2**32
    for r in range(rounds):
        turn = [13, 15, 26, 6, 17, 29, 16, 24][r % 8]
        x = (x + y) % 2**32
        y = ((y << turn) % 2**32 | y >> (32 - turn)) ^ x
        if r % 4 == 3:
            n = r // 4 + 1
            x = (x + keys[n % 3]) % 2**32
            y = (y + keys[(n + 1) % 3] + n) % 2**32
    return x, y


def uniform(word):
    return (word // 512 + 0.5) / 2**23


def alias_draw(table, row, word):
    columns = 2**table.bits
    threshold, other = divmod(int(table.entries[row * columns + word % columns]), columns)
    return word % columns if word // columns < threshold else other


def state_of(bid, ask, spread, mes):
    bid = math.ceil(Fraction(bid, mes))
    ask = math.ceil(Fraction(ask, mes))
    tenths = 10 * Fraction(bid - ask, bid + ask)
    return (math.ceil(tenths) if tenths > 0 else math.floor(tenths)) + 10 + 21 * (spread > 1)


class Reference:
    def __init__(self, market, clock, seed, index, engine_times):
        # Each event's time is checked against the engine's and then set to it, so that float32
        # rounding does not build up.
        self.engine_times = iter(engine_times)
        self.market = market
        self.clock = clock
        self.tables = jax.tree.map(np.asarray, market.parameters(clock))
        self.key = threefry((0, seed), (0, index), rounds=20)
        books = market.start_books
        first = self.bits(0, START)[0] % len(books)
        spread, *queues = books[first].tolist()
        bid = market.price
        ask = market.price + spread
        self.book = {
            -1: {bid - i: queues[i] for i in range(4)},
            1: {ask + i: queues[4 + i] for i in range(4)},
        }
        self.now = self.last_event = self.draws = self.depletions = 0
        self.trades = []
        self.own_trades = []
        self.log = []
        if market.anchor:
            self.first_fair = self.micro_price() + market.anchor.start_gaps[first]
            self.fair = PlainFairPrice(market.anchor, self.tables.fair_price, self.bits)
        self.flow = PlainFlow(market) if market.order_flow else None
        self.events = 0
        self.start_in_a_wait()

    def bits(self, counter, stream):
        return threefry(self.key, (counter, stream))

    def best(self, side):
        return min(self.book[1]) if side == 1 else max(self.book[-1])

    def queue(self, side, level=1):
        return self.book[side][self.best(side) + side * (level - 1)]

    def snapshot(self):
        queues = [self.queue(side, level) for side in (-1, 1) for level in range(1, 5)]
        return (self.best(-1), self.best(1), *queues)

    def state(self):
        spread = self.best(1) - self.best(-1)
        return state_of(self.queue(-1), self.queue(1), spread, self.market.mes[0])

    def phi(self):
        """Work out φ as the direct sum over all past trades."""
        if not self.trades:
            return 0.0
        times, roots = np.array(self.trades).T
        return float(self.market.kernel((self.now - times) * 1e-9) @ roots)

    def bias(self):
        phi = self.phi()
        return phi * (self.market.m_plus if phi > 0 else self.market.m_minus)

    def micro_price(self):
        bid = self.queue(-1)
        ask = self.queue(1)
        return (self.best(-1) + self.best(1)) / 2 + (bid - ask) / (bid + ask) / 2

    def gap_to_target(self):
        return self.first_fair + self.fair.value + self.own_impact() - self.micro_price()

    def seen(self):
        bid, ask, *queues = self.snapshot()
        return SeenBook(bids=tuple(queues[:4]), asks=tuple(queues[4:]), spread=ask - bid)

    def own_impact(self):
        """Work out the impact as the direct sum over all own trades."""
        if not self.own_trades:
            return 0.0
        law = self.market.law
        times, shares = np.array(self.own_trades).T
        held = shares @ 0.5 ** np.outer((self.now - times) * 1e-9, 1 / np.array(law.half_lives))
        x = held / law.linear_below
        return float(self.tables.law.amplitudes @ (x / (1 + x * x) ** ((1 - law.exponent) / 2)))

    def row(self, state, chance):
        """Which of the state's three rows the next event is drawn from."""
        if self.market.anchor:
            gap = self.gap_to_target()
            if chance >= self.market.anchor.pull * abs(gap):
                return 0
            return 2 if gap > 0 else 1
        bias = self.bias()
        excess = self.market.probabilities[state, 8 if bias > 0 else 9] * math.expm1(abs(bias))
        if chance >= excess / (1 + excess):
            return 0
        return 1 if bias > 0 else 2

    def outcome(self, first, second, biased=True):
        """Draw a type, and the column of its size, with two random words."""
        state = self.state()
        law = self.tables.events
        if not self.flow:
            row = 3 * state + (self.row(state, uniform(second)) if biased else 0)
            return divmod(alias_draw(law.outcomes, row, first), 64)
        book = self.seen()
        gap = self.gap_to_target() if biased else None
        chances = self.flow.chances(book, gap)
        index = self.flow.sequel or int(np.searchsorted(chances.cumsum(), uniform(first)))
        row = self.flow.size_row(index, self.met(index), book, gap)
        return index, alias_draw(law.sizes, row, second)

    def met(self, index):
        kind, level, side = TYPES[index]
        return self.queue(-side) if kind == "create" else self.queue(side, level)

    def draw_event(self):
        bits = self.bits(self.draws, EVENT)
        self.index, self.column = self.outcome(*bits)
        self.leap = self.flow.leap(self.seen(), bits[0]) if self.flow else 0
        self.haste = self.flow.haste(self.seen()) if self.flow else 0
        self.pending_state = self.state()
        self.draws += 1
        self.size_the_event()
        return self.index

    def size_the_event(self):
        kind, level, side = TYPES[self.index]
        if self.flow:
            size = int(self.market.order_flow.shares[self.index // 2, self.column])
            size = min(size, self.met(self.index)) if kind in ("cancel", "trade") else size
        else:
            size = (self.column + 1) * self.market.mes[1 if level == 2 else 0]
        self.pending = (kind, side, level, size)

    def start_in_a_wait(self):
        """Time zero falls at random within 64 waits laid end to end."""
        self.draw_event()
        types = [self.outcome(*self.bits(i, FIRST_TYPE), biased=False)[0] for i in range(64)]
        ends = np.cumsum([self.wait(x, *self.bits(i, FIRST_WAIT)) for i, x in enumerate(types)])
        moment = uniform(self.bits(0, START)[1]) * ends[-1]
        self.set_due(ends[ends >= moment][0] - moment)
        self.first_wait = max(self.first_wait, ends[-1])

    def draw(self):
        bits = self.bits(self.draws, WAIT)
        self.set_due(self.wait(self.draw_event(), *bits))

    def set_due(self, ns):
        if self.flow:
            ns = self.flow.wait(ns, self.seen(), self.gap_to_target(), self.fair.pace)
        self.due = self.now + round(ns if self.flow else max(ns, 1))
        self.first_wait = ns

    @property
    def next_number(self):
        """The number of the pending event. A sweep keeps its number as it goes on."""
        is_sweeping = self.flow and self.flow.sequel in (8, 9)
        return self.events if is_sweeping else self.events + 1

    def wait(self, index, first, second):
        state = self.pending_state
        clock = self.tables.clock
        cell = 12 * state + index
        if self.clock == "exponential":
            ns = -1e9 * self.market.state_waits[state] * math.log(uniform(first))
        elif self.clock == "mixture":
            cell %= len(clock.location) // 8  # states that are all alike share their tables
            at = 8 * cell + alias_draw(clock.components, cell, first)
            z = NormalDist().inv_cdf(uniform(second))
            ns = 1e9 * math.exp(float(clock.location[at]) + float(clock.scale[at]) * z)
        else:
            column = alias_draw(clock.bins, cell, first)
            ns = 10 ** (max(column - uniform(second), 0) / 20) * float(clock.stretch[cell])
        return ns

    def hidden(self, level):
        law = self.tables.queues
        word = (self.bits(self.depletions, NEAR) + self.bits(self.depletions, FAR))[level]
        column = alias_draw(law.levels, level, word)
        return int(self.market.queue_sizes[level, column]) * self.market.mes[level]

    def change(self, side, price, shares):
        """Add or remove shares at a price, then track four levels from the best again."""
        old_best = self.best(side)
        queues = self.book[side]
        queues[price] = max(queues.get(price, 0) + shares, 0)
        occupied = [p for p, size in queues.items() if size]
        best = min(occupied, key=lambda p: side * p) if occupied else old_best + 4 * side
        self.book[side] = {}
        for level in range(4):
            price = best + side * level
            unseen = side * (price - old_best) > 3
            self.book[side][price] = self.hidden(level) if unseen else queues.get(price, 0)
        self.depletions += side * (best - old_best) > 0

    def step(self, own=0):
        """Apply the pending event, which fills `own` signed shares of an agent's resting orders."""
        kind, side, level, size = self.pending
        time = int(next(self.engine_times))
        # A haste that was rounded the other way moves the next event's by up to one step.
        share = 1e-3 + 1 / 256 if self.flow and self.flow.is_tie else 1e-3
        if not (self.market.anchor and self.fair.is_tie):
            error = abs(time - self.due)
            assert error <= 2 + share * (self.due - self.now) + 2e-5 * self.first_wait
        wait = (time - self.last_event) / 1e9
        self.now = time
        self.last_event = time
        self.log.append((self.now, *self.pending, *self.snapshot()))
        price = self.best(side) + side * (level - 1)
        spread = self.best(1) - self.best(-1)
        if kind == "create":
            price -= side * min(self.leap, spread - 2)
        filled = min(size, self.queue(side))
        self.events = self.next_number
        emptied = kind in ("cancel", "trade") and level == 1 and size >= self.queue(side)
        before = self.best(-1) + self.best(1)
        self.change(side, price, size if kind in ("add", "create") else -size)
        if kind == "trade":
            self.trades.append((self.now, side * math.sqrt(filled / self.market.mes[0])))
            if size > filled:
                self.change(-side, price, size - filled)
        if self.flow:
            move = (self.best(-1) + self.best(1) - before) / 2
            self.flow.remember(self.index, self.column, emptied, size, wait, move, self.haste)
            self.flow.last_spread = spread
            self.flow.chances_of_haste = [uniform(x) for x in self.bits(self.draws, RECALL)]
        if own:
            self.own_trades.append((self.now, own))
        if self.market.anchor:
            self.fair.see(self.now / 1e9)
        self.draw()

    def run_until(self, ns):
        while self.due <= ns:
            self.step()

    def react(self):
        """After an own order: a new state redraws the event and rescales the rest of the wait."""
        before = self.pending_state
        waits = self.market.state_waits
        if self.state() != before:
            self.draw_event()
            rest = (self.due - self.now) * waits[self.pending_state] / waits[before]
            self.due = self.now + max(round(rest), 1)
        self.size_the_event()

    def market_order(self, ns, shares):
        """Execute signed shares at once, and return what was paid, in ticks times shares."""
        self.run_until(ns)
        self.now = ns
        side = 1 if shares > 0 else -1
        paid = 0
        filled = 0
        self.trades.append(None)
        while filled < abs(shares):
            size = min(abs(shares) - filled, self.queue(side))
            paid += side * size * self.best(side)
            filled += size
            self.change(side, self.best(side), -size)
            self.own_trades.append((ns, side * size))
            self.trades[-1] = (ns, side * math.sqrt(filled / self.market.mes[0]))
            self.react()
        return paid
