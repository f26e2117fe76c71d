"""The anchored market's own parts in slow, plain Python, for `market.Reference`."""

import functools
import math
from typing import NamedTuple

import numpy as np

from qrjax.model.numerics.elementary import quick_exp

FAIR = 10
WHOLE = 253
SWEEP = 254
REST = 255
PUSHES = [0.6, -0.6, 0.2, -0.2, -0.3, 0.3, 0, 0, -1, 1, 1, -1]


class Run(NamedTuple):
    start: float
    pace: float
    steps: list
    """The ticks of each of its 32 steps."""


class PlainFairPrice:
    """The fair price as a list of all its runs so far."""

    def __init__(self, anchor, tables, bits):
        self.anchor = anchor
        self.clustering = tables.clustering
        self.bits = bits
        self.runs = []
        self.value = 0.0
        self.logs = None
        self.is_tie = False
        """The last event came so near a step that float32 may have put it on the other side."""
        self.add_run(0)

    def add_run(self, start):
        signs, word = self.bits(len(self.runs), FAIR)
        pace = 1.0
        stride = 32
        spells = self.anchor.spells
        if spells:
            persistence = 0.5 ** (32 * self.anchor.interval / np.array(spells.half_lives))
            if self.logs is None:
                self.logs = np.array([term[word % 4096] for term in self.clustering.starts], float)
            else:
                shocks = (np.array(list(word.to_bytes(4, "little"))) - 127.5) / np.arange(256).std()
                shocks *= np.sqrt(1 - persistence**2) * spells.deviations
                self.logs = persistence * self.logs + shocks
            log = np.clip(self.logs.sum(), *spells.limits)
            offsets = self.clustering.offsets
            # With the exact exponential, runs would start microseconds off the engine's.
            pace = float(quick_exp(np.float32(log + offsets[0])))
            stride = round(32 * math.exp((spells.agitation * log - offsets[1]) / 2))
        tick = stride / 32 * self.anchor.volatility * math.sqrt(self.anchor.interval / 3600)
        steps = [tick if (signs >> i) & 1 else -tick for i in range(32)]
        self.runs.append(Run(start, pace, steps))

    @property
    def pace(self):
        return self.runs[-1].pace

    def see(self, seconds):
        """An event shows the walk up to now, but at most one run more than before."""
        end = self.runs[-1].start + 32 * self.anchor.interval / self.pace
        if seconds >= end:
            self.add_run(end)
        start, pace, steps = self.runs[-1]
        taken, part = divmod((seconds - start) * pace / self.anchor.interval, 1)
        # Each run's pace and length are rounded to float32, which moves all later starts.
        rounding = 2**-22 * seconds * pace / self.anchor.interval
        self.is_tie = min(part, 1 - part) < 2e-5 + rounding
        self.value = sum(sum(run.steps) for run in self.runs[:-1]) + sum(steps[: int(taken)])


class SeenBook(NamedTuple):
    bids: tuple
    asks: tuple
    spread: int


PAST = np.dtype(
    {
        "names": ["index", "side", "emptied", "shares", "haste", "move"],
        "formats": [int, int, bool, int, float, float],
    }
)
"""An event as the order flow remembers it."""


def faded(values, half_life):
    """Add up values that fade by the event, of which the newest comes first."""
    return np.dot(values, 0.5 ** (np.arange(len(values)) / half_life))


def dot(weights, inputs):
    """An older model has weights for the first inputs only."""
    return weights @ np.array(inputs[: len(weights)], float)


class PlainFlow:
    """The order flow, with its history worked out afresh from the past events.

    A `book` is a `SeenBook`. A `gap` is the target less the micro-price.
    """

    def __init__(self, market):
        self.flow = market.order_flow
        self.mes = market.mes[0]
        self.strength = market.anchor.pull
        self.has_news = self.flow.has_news
        self.past = np.empty(0, PAST)  # the newest comes first
        self.sequel = None
        self.last_spread = 1
        self.chances_of_haste = None
        self.is_tie = False
        """The last haste lay so near a step that float32 may have rounded it to the other side."""
        self.inputs = functools.cache(self.work_out_inputs)  # one event needs them several times

    def remember(self, index, column, emptied, shares, wait, move, haste):
        self.inputs.cache_clear()
        if self.sequel in (8, 9):
            self.past["move"][0] += move
        else:
            if self.flow.has_reactions:
                self.is_tie = 0 < haste < 8 and abs(256 * haste - round(256 * haste)) < 2e-3
                haste = math.floor(256 * min(haste, 8)) / 256
            else:
                haste = float(wait < self.flow.wait_limits[0])
            event = (index, 1 if index % 2 else -1, emptied, shares, haste, move)
            self.past = np.append(np.array([event], PAST), self.past)
        self.sequel = None
        if emptied and column == SWEEP:
            self.sequel = index
        if emptied and column == REST:
            self.sequel = 11 - index % 2  # a create on the other side

    def context(self, spread):
        last = 16
        if len(self.past):
            index = int(self.past["index"][0])
            last = 12 + 2 * (index >= 8) + index % 2 if self.past["emptied"][0] else index
        return last + 17 * (spread > 1)

    def work_out_inputs(self, bids, asks, spread):
        index, side, is_emptying, shares, haste, move = (self.past[:499][x] for x in PAST.names)
        is_trade = index // 2 == 4
        trades = side * is_trade
        pressure = np.where((index >= 4) & (index < 10), side, -side)
        emptied = next((side[age] * 0.5 ** (age / 25) for age in np.flatnonzero(is_emptying)), 0)
        even = []
        odd = []
        excess = []
        for level in range(2):
            typical = self.flow.typical_queues[level]
            top = self.flow.top_queues[level]
            queues = (bids[level] + 1, asks[level] + 1)
            bid, ask = (max(math.log(min(x, top) / typical), -5) for x in queues)
            even += [(ask + bid) / 2, (ask**2 + bid**2) / 8]
            odd += [(ask - bid) / 2, (ask**2 - bid**2) / 8]
            excess += [math.log(max(x / top, 1)) for x in queues]
        tilt = (asks[0] - bids[0]) / (asks[0] + bids[0])
        wide = spread > 1
        even += [tilt**2, spread > 2, faded(is_trade, 12) / 5, abs(emptied)]
        odd += [tilt, faded(pressure, 6) / 5, faded(trades, 12) / 5, emptied]
        signs = self.past["side"][self.past["index"] // 2 == 4]
        odd += [faded(signs, 3) / 5, wide * tilt, wide * emptied]
        roots = side * np.minimum(shares / self.flow.typical_queues[0], 4) ** 0.5
        for is_of_kind in ((index < 2) | (index >= 10), index // 2 == 2, is_trade):
            odd.append(faded(roots * is_of_kind, 20) / 4)
        odd.append(faded(move, 20) / 2)

        # A burst goes on for as long as every event since its last trade has come promptly.
        burst_side = next(iter(trades[is_trade | (haste == 0)]), 0)
        prompt = (1 - 0.5**0.25) * faded(haste > 0, 4)
        log_spread = math.log(min(max(spread, 2), 12) / 2)
        even += [abs(burst_side), prompt**8, prompt, next(iter(haste), 0) / 8]
        even += [wide, log_spread, log_spread**2]
        retreats = faded(move * (index < 10), 8) / 2
        odd += [burst_side, faded(signs, 30) / 10, retreats, tilt * log_spread]
        return even, odd, excess

    def haste(self, book):
        """The next event's haste: 0 unless it is a reaction."""
        flow = self.flow
        if not flow.has_reactions or self.chances_of_haste is None:
            return 0
        if self.sequel is not None:
            return 8
        even, _, _ = self.inputs(*book)
        context = self.context(book.spread)
        prompt, quick = (math.log(x / (1 - x)) for x in self.chances_of_haste)
        if flow.prompt_context[context] + dot(flow.prompt_even, even) + prompt <= 0:
            return 0
        score = flow.quick_context[context] + dot(flow.quick_even, even) + quick
        return np.interp(score, np.arange(-31.5, 32) / 4, flow.hastes)

    def leap(self, book, word):
        """The prices that a create leaves empty behind it."""
        if not self.flow.has_reactions:
            return 0
        if self.sequel is not None:
            return self.last_spread - 1
        chance = (word % 512 + 0.5) / 512
        of_a_leap = self.flow.leaps[min(book.spread, 15)]
        return 1 + int(chance / of_a_leap * (book.spread - 2)) if chance < of_a_leap else 0

    def pull_and_pushes(self, book, gap):
        """Return the pull, which is 0 for a `gap` of None, and the push of each type."""
        if not self.has_news:
            return np.clip(self.strength * (gap or 0), -20, 20), [0] * 12
        flow = self.flow
        even, odd, _ = self.inputs(*book)
        forecast = dot(flow.forecast, odd)
        cue = forecast / math.hypot(forecast, flow.forecast_limit)
        news = [
            side
            * dot(flow.news_even[pair], [1, book.spread > 1, even[0], even[2], cue**2, even[13]])
            + dot(flow.news_odd[pair], [*odd[:5], cue])
            for pair in range(6)
            for side in (-1, 1)
        ]
        pull = 0 if gap is None else self.strength * (gap - odd[4] / 2 - flow.forecast_limit * cue)
        return np.clip(pull, -20, 20), self.strength * np.array(news)

    def chances(self, book, gap):
        even, odd, excess = self.inputs(*book)
        spread = book.spread
        pull, pushes = self.pull_and_pushes(book, gap)
        usual = np.clip(pull, -3, 3) if self.has_news else 0
        haste = min(self.haste(book), 8)
        context = self.context(spread) + 34 * (haste > 0)
        reacts = haste > 0
        even = [*even, haste / 8, reacts * even[8]]
        odd = [*odd, reacts * odd[15], haste / 8 * odd[15], reacts * odd[5], reacts * odd[4]]
        weights = []
        for index, side in enumerate([-1, 1] * 6):
            log = round(1024 * self.flow.context[context, index]) / 1024
            pair = index // 2
            log += dot(self.flow.even[pair], even) + side * dot(self.flow.odd[pair], odd)
            log += pushes[index] * usual - pushes[index] ** 2 / 2 + PUSHES[index] * (pull - usual)
            if index < 4:  # an add
                log -= 2 * excess[index]
            weight = math.exp(log)
            if index > 9:  # a create
                weight *= (spread / 2) ** 2 if spread > 1 else 0
            weights.append(weight)
        return np.array(weights) / sum(weights)

    def size_row(self, index, queue, book, gap):
        tops = [self.mes * 2.0 ** (n // 2 - 3) * (1.5 + n % 2 / 2) for n in range(31)]
        row = (index // 2 * 2 + (self.sequel is not None)) * 32 + sum(queue >= x for x in tops)
        if not self.has_news:
            return row
        pull, pushes = self.pull_and_pushes(book, gap)
        toward_side = (pull - pushes[index]) * (1 if index % 2 else -1)
        return 6 * row + sum(toward_side >= edge for edge in (-1, 0, 1, 2, 3))

    def wait(self, ns, book, gap, pace):
        if self.sequel is not None:
            return 0
        log = dot(self.flow.wait_even, self.inputs(*book)[0])
        log += self.flow.wait_context[self.context(book.spread)]
        pull, _ = self.pull_and_pushes(book, gap)
        urgency = min(1 + (pull / 2) ** 4, 16)
        factor = math.exp(min(log, self.flow.wait_top)) / (pace * urgency)
        prompt, longest = 1e9 * self.flow.wait_limits
        if self.flow.has_reactions:
            haste = self.haste(book)
            reaction = 1e9 * self.flow.reaction_unit * math.exp(-haste)
            return min(max(reaction if haste else prompt + factor * ns, 1), longest)
        return min(max(ns * (prompt**2 + factor * ns**2) / (prompt**2 + ns**2), 1), longest)
