"""The anchored recipe's next event. It is log-linear in its inputs, so states do not multiply.

The log weight of a type is a term for the last event, plus its pair's weights on the even inputs,
plus its side times those on the odd ones, plus the pull. Its size is then drawn given the queue
that it meets, by a distribution that the pull tilts too.

No trade here is larger than the best queue. A marketable order that is larger takes that queue and
has a *sequel* at the same instant: a trade at the next price, or a create of what is left, at the
price at which it last traded. Any other create betters its side's best price by a tick, or else
*leaps* to one of the further prices inside the spread.
"""

from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float32, Float64, Int32

from qrjax.model.book import Book, Event
from qrjax.model.events import (
    ASK,
    ASK_CREATE,
    ASK_TRADE,
    BID_CREATE,
    BID_TRADE,
    CANCEL,
    CREATE,
    TRADE,
)
from qrjax.model.influences.time_of_day import Period
from qrjax.model.next_event.clocks import SHORTEST_WAIT
from qrjax.model.next_event.history import (
    MOST_HASTE,
    EvenWeights,
    History,
    Inputs,
    QueueScale,
    context_given,
    weighted_sums,
)
from qrjax.model.next_event.protocol import SIZE_BITS, TYPE_BITS, Happened, NextEvent, event_type
from qrjax.model.next_event.pull import BAND_EDGES, Pull, band, urgency
from qrjax.model.next_event.reactions import LEAST_HASTE, ReactionNoise, Reactions
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.elementary import quick_exp, quick_log
from qrjax.model.numerics.pytree import lookup, pytree, select
from qrjax.model.numerics.random import AliasTable, Bits, Word, uniform

CONTEXT_STEP = 2.0**-10

COLUMNS = 256
"""A row of sizes has this many columns, each of which stands for a number of shares."""
WHOLE, SWEEP, REST = range(COLUMNS - 3, COLUMNS)
"""The last three take the whole queue. They then stop, go on to the next price, or rest there."""
BUCKETS = 32
"""Sizes depend on the queue by half octaves, from an eighth of an MES."""

NO_SEQUEL = -1

LEAP_SPREADS = 16
"""The chance of a leap is tabulated for each spread below this one."""

# Below its type, an outcome holds the ticks that a create leaps over, or for any other event the
# random bits that round its size. Above its type come its column of sizes, whether it is a sequel,
# and its haste in units of the least.
_LOW_BITS = (1 << SIZE_BITS) - 1
_COLUMN_SHIFT = SIZE_BITS + TYPE_BITS
_SEQUEL_BIT = COLUMNS << _COLUMN_SHIFT
_HASTE_SHIFT = _SEQUEL_BIT.bit_length()
_SPARE_CHANCES = 512
"""`uniform` leaves so many values of a word's low bits unused."""

_CROWDING = 2.0
"""Beyond the range of the data, adds fall off as this power of the queue, so none runs away."""


class FlowMemory(NamedTuple):
    history: History
    sequel: Int
    """The type of the event that must come next, or `NO_SEQUEL`."""
    last_spread: Int | None
    """The spread that the last event met. A remainder that rests crosses all of it."""
    noise: ReactionNoise | None


class FlowView(NamedTuple):
    """All that the order flow's next draw depends on, but for the bias."""

    book: Book
    mes: Int
    """The median event size of the first level."""
    context: Int
    inputs: Inputs
    sequel: Int
    last_spread: Int | None
    haste: Scalar | None
    """The next event's haste, if the order flow has reactions."""


@pytree
class TypeWeights:
    """The log-linear model of the next type."""

    context: tuple[Int32[Array, " contexts"], ...]
    """A pair's two terms share a word, in steps of `CONTEXT_STEP`: loads are the dearest part."""
    even: Float32[Array, "pairs even"]
    odd: Float32[Array, "pairs odd"]

    def logs(self, context: Int, inputs: Inputs) -> list[Scalar]:
        """The fitted log weight of each type."""
        logs = []
        evens = weighted_sums(self.even, inputs.even)
        odds = weighted_sums(self.odd, inputs.odd)
        for pair, (even, odd) in enumerate(zip(evens, odds, strict=True)):
            word = lookup(self.context[pair], context)
            bid = CONTEXT_STEP * jnp.float32((word << 16) >> 16)
            ask = CONTEXT_STEP * jnp.float32(word >> 16)
            logs += [bid + even - odd, ask + even + odd]
        return logs


@pytree
class FromOrderFlow(NextEvent[FlowView, FlowMemory]):
    """The order flow as the step runs it.

    Its longer methods are jitted so that each is traced once, for all studies. The kernel rounds by
    traced function, so moving work into or out of one of them changes the paths of a seed.
    """

    scale: QueueScale
    types: TypeWeights
    waits: EvenWeights
    """The log of the factor on the clock's waits."""
    sizes: AliasTable
    """A distribution for each `size_row`. With news, each has one for every `band` of the pull."""
    shares: Int32[Array, " pairs*columns"]
    """The shares of each column. For those that take the whole queue, the most that they take."""
    pull: Pull
    prompt: Scalar
    """Waits under this many seconds are those of reactions, which no pace stretches."""
    slowest: Scalar
    """The most that `waits` may give. A swept book lies far outside the data."""
    longest: Scalar
    """No wait is longer. The tails of the clock and of the pace would multiply into a halt."""
    reactions: Reactions | None
    """Without it, as in older model files, the clock draws the prompt waits too."""
    leaps: Float32[Array, " spreads"] | None
    """The chance at each spread that a create leaps. Without it, none does, nor a remainder."""

    @property
    def has_news(self) -> bool:
        return self.pull.even.shape[-1] > 0

    def init(self) -> FlowMemory:
        return FlowMemory(
            history=History.empty(),
            sequel=jnp.int32(NO_SEQUEL),
            last_spread=None if self.leaps is None else jnp.int32(1),
            noise=ReactionNoise.of_no_reaction() if self.reactions else None,
        )

    def during(self, period: Period) -> "FromOrderFlow":
        typical = tuple(period.size * queue for queue in self.scale.typical)
        scaled = replace(self, scale=QueueScale(typical, self.scale.top))
        return _FlowDuring(**vars(scaled), period=period)

    @jax.jit
    def see(self, state: Int, book: Book, mes: tuple[Int, ...], recall: FlowMemory) -> FlowView:
        context = recall.history.context(book)
        inputs = self.scale.inputs(recall.history, book)
        haste = None
        if self.reactions and recall.noise:
            haste = self.reactions.haste(context, inputs, recall.noise)
            haste = jnp.where(recall.sequel < 0, haste, MOST_HASTE)
        return FlowView(
            book=book,
            mes=mes[0],
            context=context,
            inputs=inputs,
            sequel=recall.sequel,
            last_spread=recall.last_spread,
            haste=haste,
        )

    def type_logs(
        self, context: Int, inputs: Inputs, book: Book, haste: Scalar | None
    ) -> list[Scalar]:
        """The log weight of each type, without the pull."""
        if haste is not None:
            context = context_given(context, haste)
            inputs = inputs.given(haste)
        terms = zip(self.types.logs(context, inputs), unfitted_logs(inputs, book), strict=True)
        return [fitted + unfitted for fitted, unfitted in terms]

    @jax.jit
    def draw(self, seen: FlowView, bias: Scalar | None, bits: Bits) -> Int:
        pushes = self.pull.pushes(seen.inputs, seen.book)
        pull = self.pull.of(bias, seen.inputs)
        logs = self.type_logs(seen.context, seen.inputs, seen.book, seen.haste)
        chosen, push = _choose(self.pull.tilted(logs, pushes, pull), pushes, uniform(bits[0]))
        # What the type has not told of the gap is left for the size to tell.
        is_ask = chosen & 1
        untold = jnp.where(is_ask, pull - push, push - pull)

        index = jnp.where(seen.sequel < 0, chosen, seen.sequel)
        is_sequel = jnp.int32(seen.sequel >= 0)
        queue = queue_met(seen.book, Event.of_type(index, jnp.int32(0)))
        row = size_row(index, is_sequel, queue, seen.mes)
        if self.has_news:
            row = row * (len(BAND_EDGES) + 1) + band(untold)
        column = self.sizes.draw(row, bits[1])
        outcome = is_sequel * _SEQUEL_BIT + (column << _COLUMN_SHIFT) + (index << SIZE_BITS)
        if seen.haste is not None:
            outcome += jnp.int32(jnp.minimum(seen.haste, MOST_HASTE) / LEAST_HASTE) << _HASTE_SHIFT
        if self.leaps is not None:
            rounding = jnp.int32(bits[0] & _LOW_BITS)
            outcome += jnp.where(index < BID_CREATE, rounding, self._leap(seen, bits[0]))
        return outcome

    @jax.jit
    def wait(
        self, seen: FlowView, bias: Scalar | None, drawn: Scalar, pace: Scalar | None
    ) -> Scalar:
        speed = urgency(self.pull.of(bias, seen.inputs))
        if pace is not None:
            speed = speed * pace
        log = jnp.minimum(self.waits.log(seen.context, seen.inputs), self.slowest)
        factor = quick_exp(log) / speed
        if self.reactions and seen.haste is not None:
            reaction = self.reactions.unit * quick_exp(-seen.haste)
            wait = jnp.where(seen.haste > 0, reaction, self.prompt + factor * drawn)
        else:
            wait = _stretch(drawn, factor, self.prompt)
        return jnp.where(seen.sequel < 0, jnp.clip(wait, SHORTEST_WAIT, self.longest), 0)

    def event(self, outcome: Int, book: Book, mes: tuple[Int, ...]) -> Event:
        event = Event.of_type(event_type(outcome), self._shares(outcome))
        removes = (event.kind == CANCEL) | (event.kind == TRADE)
        size = jnp.where(removes, jnp.minimum(event.size, queue_met(book, event)), event.size)
        if self.leaps is None:
            return event._replace(size=size)
        # An own quote may have narrowed the spread since the leap was drawn.
        leap = jnp.minimum(outcome & _LOW_BITS, jnp.maximum(book.spread - 2, 0))
        return event._replace(size=size, level=jnp.where(event.kind == CREATE, -leap, event.level))

    def continues(self, outcome: Int) -> Flag:
        # A remainder that rests is a create of its own, as it is in real data.
        return (outcome & _SEQUEL_BIT != 0) & (event_type(outcome) < BID_CREATE)

    @jax.jit
    def remember(
        self, recall: FlowMemory, outcome: Int, happened: Happened, bits: Bits
    ) -> FlowMemory:
        book, event, after, wait = happened
        column = _column(outcome)
        is_ask = jnp.int32(event.side == ASK)
        has_sequel = (column > WHOLE) & book.depleted_by(event)
        # A sweep trades on at the same side, and a remainder rests on the other.
        sequel = jnp.where(column == SWEEP, BID_TRADE + is_ask, ASK_CREATE - is_ask)

        if self.reactions:
            haste = LEAST_HASTE * jnp.float32(outcome >> _HASTE_SHIFT)
        else:
            haste = jnp.float32(wait < self.prompt)
        history = recall.history.after(book, event, haste, unit=self.scale.typical[0])
        history = select(self.continues(outcome), recall.history, history)
        half_ticks = after.bid_price + after.ask_price - book.bid_price - book.ask_price
        return FlowMemory(
            history=history.moved(half_ticks, is_retreat=event.kind != CREATE),
            sequel=jnp.where(has_sequel, sequel, NO_SEQUEL),
            last_spread=None if self.leaps is None else book.spread,
            noise=ReactionNoise.of(bits) if self.reactions else None,
        )

    def _leap(self, seen: FlowView, word: Word) -> Int:
        """Draw the empty prices that the next event leaves behind it, should it be a create."""
        assert self.leaps is not None
        assert seen.last_spread is not None
        spread = seen.book.spread
        chance = (jnp.float32(jnp.int32(word % _SPARE_CHANCES)) + 0.5) / _SPARE_CHANCES
        of_a_leap = lookup(self.leaps, jnp.minimum(spread, LEAP_SPREADS - 1))
        # Given a leap, the chance is uniform below that of one, so it also says how far.
        distance = 1 + jnp.int32(chance / of_a_leap * jnp.float32(spread - 2))
        leap = jnp.where(chance < of_a_leap, distance, 0)
        leap = jnp.where(seen.sequel < 0, leap, seen.last_spread - 1)
        return jnp.minimum(leap, _LOW_BITS)

    def _shares(self, outcome: Int) -> Int:
        pair = event_type(outcome) >> 1
        return lookup(self.shares, pair * COLUMNS + _column(outcome))


@pytree
class _FlowDuring(FromOrderFlow):
    """The order flow with the odds of trades, and the sizes, of one period of the day."""

    period: Period

    def type_logs(
        self, context: Int, inputs: Inputs, book: Book, haste: Scalar | None
    ) -> list[Scalar]:
        logs = super().type_logs(context, inputs, book, haste)
        for trade in (BID_TRADE, ASK_TRADE):
            logs[trade] += self.period.trades
        return logs

    def _shares(self, outcome: Int) -> Int:
        shares = super()._shares(outcome)
        if self.leaps is None:
            return self.period.sized(shares)
        # Plain rounding would double a book of single contracts at once, at a factor of 1.5.
        chance = (jnp.float32(outcome & _LOW_BITS) + 0.5) / (_LOW_BITS + 1)
        return self.period.sized(shares, jnp.where(event_type(outcome) < BID_CREATE, chance, 0.5))


def unfitted_logs(inputs: Inputs, book: Book) -> list[Scalar | float]:
    """The term of each type's log weight that is not fitted, and holds where no data reaches.

    A create needs room inside the spread, and is the likelier the more room there is.
    """
    adds = [-_CROWDING * excess for excess in inputs.excess]
    cancels_and_trades = [0.0] * (BID_CREATE - len(adds))
    log_room = jnp.where(book.spread > 1, quick_log(jnp.float32(book.spread) / 2), -1e4)
    create = _CROWDING * log_room
    return [*adds, *cancels_and_trades, create, create]


def queue_met(book: Book, event: Event) -> Int:
    """The queue that decides an event's size. For a create it is the opposite best."""
    is_ask = (event.side == ASK) != (event.kind == CREATE)
    first = jnp.where(is_ask, book.asks[0], book.bids[0])
    second = jnp.where(is_ask, book.asks[1], book.bids[1])
    return jnp.where(event.level == 2, second, first)


def bucket_edges() -> Float64[np.ndarray, " buckets+1"]:
    """The queues, in MES, between which the buckets lie."""
    steps = np.arange(BUCKETS + 1)
    return 2.0 ** (steps // 2 - 3) * (1 + steps % 2 / 2)


def size_row(
    index: Int | np.ndarray, is_sequel: Int | np.ndarray | int, queue: ArrayLike, mes: ArrayLike
) -> Int:
    """The row of sizes that an event of type `index` draws from. It works on NumPy arrays too."""
    # A GPU's quotient may be a digit short, which must not take an exact edge to the row below.
    bits = (jnp.float32(queue) / jnp.float32(mes)).view(jnp.int32) + 2
    # A float's exponent and its first digit count half octaves. An eighth has the exponent 124.
    bucket = jnp.clip((bits >> 22) - 2 * 124, 0, BUCKETS - 1)
    # A pair has its two sets of rows, for orders and for sequels, in place of its two sides.
    return ((index & ~1) + is_sequel) * BUCKETS + bucket


def _stretch(wait: Scalar, factor: Scalar, prompt: Scalar) -> Scalar:
    """Multiply a long wait by `factor`, and leave one that is shorter than `prompt` as it is."""
    return wait * (prompt**2 + factor * wait**2) / (prompt**2 + wait**2)


def _column(outcome: Int) -> Int:
    return (outcome >> _COLUMN_SHIFT) & (COLUMNS - 1)


def _choose(logs: list[Scalar], values: list[Scalar], chance: Scalar) -> tuple[Int, Scalar]:
    """Choose an index and its value, in proportion to the exponentials of `logs`."""
    running_sums = list(accumulate(quick_exp(log) for log in logs))
    threshold = chance * running_sums[-1]
    index = jnp.int32(0)
    value = values[0]
    for end, next_value in zip(running_sums[:-1], values[1:], strict=True):
        is_past = end < threshold
        index = index + jnp.int32(is_past)
        value = jnp.where(is_past, next_value, value)
    return index, value
