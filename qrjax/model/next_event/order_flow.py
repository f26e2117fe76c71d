"""The anchored recipe's next event. It is log-linear in its inputs, so states do not multiply.

The log weight of a type is a term for the last event, plus its pair's weights on the even inputs,
plus its side times those on the odd ones, plus the pull. Its size is then drawn given the queue
that it meets, by a distribution that the pull tilts too.

No trade here is larger than the best queue. A marketable order that is larger takes that queue and
has a *sequel* at the same instant: a trade at the next price, or a create of what is left.
"""

from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Float64, Int32

from qrjax.model.book import Book, Event, Int
from qrjax.model.events import (
    ASK,
    ASK_CREATE,
    ASK_TRADE,
    BID_CREATE,
    BID_TRADE,
    CANCEL,
    CREATE,
    PAIRS,
    TRADE,
)
from qrjax.model.influences.protocol import Scalar
from qrjax.model.influences.time_of_day import Period
from qrjax.model.next_event.clocks import SHORTEST_WAIT
from qrjax.model.next_event.history import History, Inputs, QueueScale, weighed
from qrjax.model.next_event.protocol import SIZE_BITS, NextEvent, event_type
from qrjax.model.next_event.pull import BAND_EDGES, Pull, band
from qrjax.model.numerics.elementary import quick_exp, quick_log
from qrjax.model.numerics.pytree import lookup, pytree, select
from qrjax.model.numerics.random import AliasTable, Bits, uniform

CONTEXT_STEP = 2.0**-10

COLUMNS = 256
WHOLE, SWEEP, REST = range(COLUMNS - 3, COLUMNS)
"""The last columns of a row of sizes take the whole queue, then stop, go on, or rest the rest."""
BUCKETS = 32
"""Sizes depend on the queue by half octaves, from an eighth of an MES."""

NO_SEQUEL = -1
_TYPE_BITS = 4
_COLUMN_SHIFT = SIZE_BITS + _TYPE_BITS
_SEQUEL_BIT = COLUMNS << _COLUMN_SHIFT

_CROWDING = 2.0
"""Beyond the range of the data, adds fall off as this power of the queue, so none runs away."""


class Recall(NamedTuple):
    history: History
    sequel: Int
    """The type of the event that must come next, or `NO_SEQUEL`."""


class Seen(NamedTuple):
    book: Book
    mes: Int
    context: Int
    inputs: Inputs
    sequel: Int


@pytree
class TypeWeights:
    """The log-linear model of the next type."""

    context: tuple[Int32[Array, " contexts"], ...]
    """A pair's two terms share a word, in steps of `CONTEXT_STEP`: loads are the dearest part."""
    even: Float32[Array, "pairs even"]
    odd: Float32[Array, "pairs odd"]

    def logs(self, context: Int, inputs: Inputs) -> list[Scalar]:
        logs = []
        for pair in range(PAIRS):
            even, odd = weighed(self.even, pair, inputs.even), weighed(self.odd, pair, inputs.odd)
            word = lookup(self.context[pair], context)
            bid, ask = (CONTEXT_STEP * jnp.float32(x >> 16) for x in (word << 16, word))
            logs += [bid + even - odd, ask + even + odd]
        return logs


@pytree
class WaitWeights:
    """The log-linear model of the factor on the clock's waits."""

    context: Float32[Array, " contexts"]
    even: Float32[Array, "1 even+burst"]

    def log(self, context: Int, inputs: Inputs) -> Scalar:
        return lookup(self.context, context) + weighed(self.even, 0, inputs.even + inputs.burst)


def unfitted_logs(inputs: Inputs, book: Book) -> list[Scalar | float]:
    """Terms of the log weights that are not fitted, and hold where no data reaches.

    A create needs room inside the spread, and is the likelier the more room there is.
    """
    room = jnp.where(book.spread > 1, quick_log(jnp.float32(book.spread) / 2), -1e4)
    adds, create = [-_CROWDING * x for x in inputs.excess], _CROWDING * room
    return [*adds, *[0.0] * (BID_CREATE - len(adds)), create, create]


def queue_met(book: Book, event: Event) -> Int:
    """The queue that decides an event's size. For a create it is the opposite best."""
    is_ask = (event.side == ASK) != (event.kind == CREATE)
    first, second = (jnp.where(is_ask, book.asks[i], book.bids[i]) for i in range(2))
    return jnp.where(event.level == 2, second, first)


def bucket_edges() -> Float64[np.ndarray, " buckets+1"]:
    """In MES."""
    steps = np.arange(BUCKETS + 1)
    return 2.0 ** (steps // 2 - 3) * (1 + steps % 2 / 2)


def size_row(index: Any, is_sequel: Any, queue: Any, mes: Any) -> Int:
    """Which row of sizes an event of type `index` draws from. It works on NumPy arrays too."""
    # A GPU's quotient may be a digit short, which must not take an exact edge to the row below.
    bits = (jnp.float32(queue) / jnp.float32(mes)).view(jnp.int32) + 2
    # A float's exponent and its first digit count half octaves.
    return ((index & ~1) + is_sequel) * BUCKETS + jnp.clip((bits >> 22) - 2 * 124, 0, BUCKETS - 1)


@pytree
class FromOrderFlow(NextEvent):
    """Its longer methods are jitted only so that each is traced once, for all studies."""

    scale: QueueScale
    types: TypeWeights
    waits: WaitWeights
    sizes: AliasTable
    """A distribution for each `size_row`. With news, each has one for every `band` of the pull."""
    shares: Int32[Array, " pairs*columns"]
    """For the columns that take the whole queue, the most that they take."""
    pull: Pull
    prompt: Scalar
    """Waits under about this many seconds are reactions, which no pace stretches."""
    slowest: Scalar
    """The most that `waits` may give. A swept book lies far outside the data."""
    longest: Scalar
    """No wait is longer. The tails of the clock and of the pace would multiply into a halt."""

    @property
    def has_news(self) -> bool:
        return self.pull.even.shape[-1] > 0

    def init(self) -> Recall:
        return Recall(History.empty(), jnp.int32(NO_SEQUEL))

    def during(self, period: Period) -> "FromOrderFlow":
        scale = QueueScale(tuple(period.size * x for x in self.scale.typical), self.scale.top)
        return _FlowDuring(**vars(replace(self, scale=scale)), period=period)

    def type_logs(self, context: Int, inputs: Inputs, book: Book) -> list[Scalar]:
        """The log weight of each type, without the pull."""
        terms = zip(self.types.logs(context, inputs), unfitted_logs(inputs, book), strict=True)
        return [fitted + limit for fitted, limit in terms]

    @jax.jit
    def see(self, state: Int, book: Book, mes: tuple[Int, ...], recall: Recall) -> Seen:
        context = recall.history.context(book)
        return Seen(book, mes[0], context, self.scale.inputs(recall.history, book), recall.sequel)

    @jax.jit
    def draw(self, seen: Seen, bias: Scalar | None, bits: Bits) -> Int:
        book, mes, context, inputs, sequel = seen
        pushes, pull = self.pull.pushes(inputs, book), self.pull.of(bias, inputs)
        logs = self.pull.tilted(self.type_logs(context, inputs, book), pushes, pull)
        index, push = _choose(logs, pushes, uniform(bits[0]))
        # What the type has not told of the gap is left for the size to tell.
        untold = jnp.where(index & 1, pull - push, push - pull)
        index = jnp.where(sequel < 0, index, sequel)
        is_sequel = jnp.int32(sequel >= 0)
        row = size_row(index, is_sequel, queue_met(book, Event.of_type(index, jnp.int32(0))), mes)
        if self.has_news:
            row = row * (len(BAND_EDGES) + 1) + band(untold)
        column = self.sizes.draw(row, bits[1])
        return is_sequel * _SEQUEL_BIT + (column << _COLUMN_SHIFT) + (index << SIZE_BITS)

    def event(self, outcome: Int, book: Book, mes: tuple[Int, ...]) -> Event:
        event = Event.of_type(event_type(outcome), self._shares(outcome))
        removes = (event.kind == CANCEL) | (event.kind == TRADE)
        size = jnp.where(removes, jnp.minimum(event.size, queue_met(book, event)), event.size)
        return event._replace(size=size)

    def continues(self, outcome: Int) -> Int:
        return (outcome >= _SEQUEL_BIT) & (event_type(outcome) < BID_CREATE)

    @jax.jit
    def remember(
        self, recall: Recall, outcome: Int, book: Book, event: Event, after: Book, wait: Scalar
    ) -> Recall:
        column, ask = _column(outcome), jnp.int32(event.side == ASK)
        sequel = jnp.where(column == SWEEP, BID_TRADE + ask, ASK_CREATE - ask)
        sequel = jnp.where((column > WHOLE) & book.depleted_by(event), sequel, NO_SEQUEL)
        history = recall.history.after(book, event, wait < self.prompt, self.scale.typical[0])
        history = select(self.continues(outcome), recall.history, history)
        move = after.bid_price + after.ask_price - book.bid_price - book.ask_price
        return Recall(history.moved(move), sequel)

    @jax.jit
    def wait(self, seen: Seen, bias: Scalar | None, drawn: Scalar, pace: Scalar | None) -> Scalar:
        urgency = self.pull.urgency(self.pull.of(bias, seen.inputs))
        log = jnp.minimum(self.waits.log(seen.context, seen.inputs), self.slowest)
        factor = quick_exp(log) / (urgency if pace is None else urgency * pace)
        wait = stretch_wait(drawn, factor, self.prompt)
        return jnp.where(seen.sequel < 0, jnp.clip(wait, SHORTEST_WAIT, self.longest), 0)

    def _shares(self, outcome: Int) -> Int:
        return lookup(self.shares, (event_type(outcome) >> 1) * COLUMNS + _column(outcome))


@pytree
class _FlowDuring(FromOrderFlow):
    period: Period

    def type_logs(self, context: Int, inputs: Inputs, book: Book) -> list[Scalar]:
        logs = enumerate(super().type_logs(context, inputs, book))
        return [x + self.period.trades if i in (BID_TRADE, ASK_TRADE) else x for i, x in logs]

    def _shares(self, outcome: Int) -> Int:
        return self.period.sized(super()._shares(outcome))


def stretch_wait(wait: Any, factor: Any, prompt: Any) -> Any:
    """A long wait times `factor`, and a `prompt` one as it is. It works on NumPy arrays too."""
    return wait * (prompt**2 + factor * wait**2) / (prompt**2 + wait**2)


def _column(outcome: Int) -> Int:
    return outcome >> _COLUMN_SHIFT & COLUMNS - 1


def _choose(logs: list[Scalar], values: list[Scalar], chance: Scalar) -> tuple[Int, Scalar]:
    """An index and its value, with probabilities in proportion to the exponentials of `logs`."""
    *ends, total = accumulate(quick_exp(x) for x in logs)
    index, value = jnp.int32(0), values[0]
    for end, following in zip(ends, values[1:], strict=True):
        is_past = end < chance * total
        index, value = index + jnp.int32(is_past), jnp.where(is_past, following, value)
    return index, value
