"""Features that refine the paper's state. Those with a side are 0 until there is one to show.

Any of them can be given to a fit:

    qrjax.fit("data/", recipe="paper", features=[TradeFlow(half_life=8), LastEvent()])

To add a built-in feature, write its class in this file. `Feature`, in `projection.py`, describes
the methods, and `Book`, in `book.py`, what they see. `TotalVolume` is an example without a memory,
and `LastEvent` one with. A model file that names a class of this file loads in any process.

Add an instance to `FEATURES` in tests/calibration/test_features.py, which checks its `mirror`. The
extended recipe tries a feature by itself only if `FAMILIES` in `calibration/extended.py` lists it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from qrjax.model.book import Book, Event
from qrjax.model.events import BID, TRADE
from qrjax.model.numerics import Int, Scalar
from qrjax.model.projection import Feature, ceil_divide

_MIRROR_OF_SIDES = (0, 2, 1)


def _side_value(side: Int) -> Int:
    """0 for neither side, 1 for the bid and 2 for the ask."""
    return jnp.where(side == BID, 1, 2 * side)


@dataclass(frozen=True)
class TotalVolume(Feature):
    """ℓ: the two best queues together, in MES, cut at `edges`. The paper uses its quintiles."""

    edges: tuple[int, ...]

    @property
    def mirror(self) -> tuple[int, ...]:
        return tuple(range(len(self.edges) + 1))

    def value(self, memory: tuple[()], book: Book, mes: tuple[Int, ...]) -> Int:
        total = ceil_divide(book.bids[0], mes[0]) + ceil_divide(book.asks[0], mes[0])
        return sum((jnp.int32(total >= edge) for edge in self.edges), jnp.int32(0))


@dataclass(frozen=True)
class LastDepleted(Feature):
    """The side whose best queue was emptied last, for the next `events` events.

    It has to be forgotten. Queues grow after a depletion, and would otherwise grow for ever.
    """

    events: int
    mirror = _MIRROR_OF_SIDES

    def init(self) -> int:
        # The memory is the side, times the number of events for which it is still remembered.
        return 0

    def update(self, memory: Int, book: Book, event: Event, wait: Scalar) -> Int:
        counted_down = memory - jnp.sign(memory)
        return jnp.where(book.depleted_by(event), event.side * self.events, counted_down)

    def update_own(self, memory: Int, book: Book, event: Event, trades: Scalar) -> Int:
        return jnp.where(book.depleted_by(event), event.side * self.events, memory)

    def value(self, memory: Int, book: Book, mes: tuple[Int, ...]) -> Int:
        return _side_value(jnp.sign(memory))


@dataclass(frozen=True)
class LastEvent(Feature):
    """The kind and side of the last event."""

    mirror = (0, 2, 1, 4, 3, 6, 5, 8, 7)

    def init(self) -> int:
        return 0

    def update(self, memory: Int, book: Book, event: Event, wait: Scalar) -> Int:
        return 2 * event.kind + _side_value(event.side)

    def value(self, memory: Int, book: Book, mes: tuple[Int, ...]) -> Int:
        return memory


@dataclass(frozen=True)
class TradeFlow(Feature):
    """Whether buys or sells lead among recent trades, which fade with a `half_life` in events.

    It is the short, self-exciting counterpart of φ, with its effect estimated freely. Counting
    events and not seconds keeps the sequence of events the same under every clock.
    """

    half_life: float
    mirror = _MIRROR_OF_SIDES

    def init(self) -> float:
        return 0.0

    def update(self, memory: Scalar, book: Book, event: Event, wait: Scalar) -> Scalar:
        sign = jnp.where(event.kind == TRADE, event.side, 0)
        return memory * 0.5 ** (1 / self.half_life) + jnp.float32(sign)

    def update_own(self, memory: Scalar, book: Book, event: Event, trades: Scalar) -> Scalar:
        return memory + jnp.float32(event.side) * trades

    def value(self, memory: Scalar, book: Book, mes: tuple[Int, ...]) -> Int:
        leading_side = jnp.where(memory < 0, 1, 2)
        return jnp.where(jnp.abs(memory) < 0.5, 0, leading_side)


class _Peak(NamedTuple):
    """The most shares that a best queue has held while it stood at `price`."""

    price: Int | int
    shares: Int | int

    def seeing(self, price: Int, queue: Int) -> "_Peak":
        so_far = jnp.where(price == self.price, self.shares, 0)
        return _Peak(price, jnp.maximum(so_far, queue))


_Peaks = tuple[_Peak, _Peak]


@dataclass(frozen=True)
class QueueHistory(Feature):
    """Which best queues have been worn down to under half of their peak at their present price."""

    mirror = (0, 2, 1, 3)

    def init(self) -> _Peaks:
        return _Peak(0, 0), _Peak(0, 0)

    def update(self, memory: _Peaks, book: Book, event: Event, wait: Scalar) -> _Peaks:
        return self._peaks(memory, book)

    def value(self, memory: _Peaks, book: Book, mes: tuple[Int, ...]) -> Int:
        bid_peak, ask_peak = self._peaks(memory, book)
        is_bid_worn = 2 * book.bids[0] < bid_peak.shares
        is_ask_worn = 2 * book.asks[0] < ask_peak.shares
        return jnp.int32(is_bid_worn) + 2 * jnp.int32(is_ask_worn)

    def _peaks(self, memory: _Peaks, book: Book) -> _Peaks:
        bid, ask = memory
        return bid.seeing(book.bid_price, book.bids[0]), ask.seeing(book.ask_price, book.asks[0])
