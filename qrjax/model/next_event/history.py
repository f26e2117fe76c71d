"""What the order flow reacts to: the book's queues, and a short history of the market's events.

Each is a number that stays as it is when bid and ask change places (*even*), or changes its sign
(*odd*, positive toward the ask). Estimation and simulation both call this.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float32

from qrjax.model.book import Book, Event, Int
from qrjax.model.events import ACTIVE_DEPTH, ADD, CANCEL, CREATE, N_EVENTS, TRADE
from qrjax.model.influences.protocol import Scalar
from qrjax.model.numerics.elementary import quick_clip, quick_log
from qrjax.model.numerics.pytree import pytree

NO_EVENT = N_EVENTS + 4
"""The last event is one of the 12 types, a cancel or a trade that emptied a side, or none."""
LAST_MIRROR = (*(last ^ 1 for last in range(NO_EVENT)), NO_EVENT)
CONTEXTS = 2 * len(LAST_MIRROR)
"""The last event, at a spread of one tick and then at a wider one."""

EVEN = (
    "best queues", "their squares", "second queues", "their squares", "imbalance²",
    "spread over 2", "recent trades", "recent emptying",
)  # fmt: skip
ODD = (
    "best queues", "their squares", "second queues", "their squares", "imbalance",
    "recent pressure", "recent trades", "recent emptying", "trade signs",
    "imbalance at a wide spread", "emptying at a wide spread",
    "added size", "cancelled size", "traded size", "recent moves",
)  # fmt: skip
BURST = ("just traded", "unbroken run")
"""Even inputs of the waits alone. New inputs go last, since older files weigh only the first."""

_SMALLEST, _LARGEST_ORDER = -5.0, 4.0
"""The log of the smallest queue, and the largest order, that count. Both are in typical queues."""


def _fading(half_life: float) -> float:
    return 0.5 ** (1 / half_life)


class History(NamedTuple):
    """Sums over past events that fade by the event. Own orders are not part of it."""

    last: Int
    pressure: Scalar
    """Adds at the bid and removals at the ask, less their mirror images."""
    trades: Scalar
    net_trades: Scalar
    emptied: Scalar
    """The side whose best queue was emptied last."""
    signs: Scalar
    """Of trades, fading by the trade."""
    sizes: tuple[Scalar, ...]
    """The signed roots of what was added, cancelled and traded at the best prices."""
    moves: Scalar
    """Of the mid."""
    just_traded: Scalar
    """1 if every event since the last trade came promptly."""
    prompt: Scalar
    """The share of recent events that did."""

    @classmethod
    def empty(cls) -> "History":
        zero = jnp.float32(0)
        return cls(jnp.int32(NO_EVENT), zero, zero, zero, zero, zero, (zero,) * 3, zero, zero, zero)

    def after(
        self, book: Book, event: Event, is_prompt: Bool[Array, ""], unit: Scalar
    ) -> "History":
        """Sizes count in a `unit` of so many shares. `moved` must follow."""
        side, empties = jnp.float32(event.side), book.depleted_by(event)
        is_trade = event.kind == TRADE
        builds = (event.kind == ADD) | (event.kind == CREATE)
        emptying = N_EVENTS + 2 * jnp.int32(is_trade) + jnp.int32(event.side > 0)
        size = jnp.float32(jnp.where(is_trade, book.filled(event), event.size)) * (1 / unit)
        root = jnp.where(
            event.level < 2, 0.25 * side * jnp.sqrt(quick_clip(size, 0, _LARGEST_ORDER)), 0
        )
        kinds = zip(self.sizes, (builds, event.kind == CANCEL, is_trade), strict=True)
        return History(
            last=jnp.where(empties, emptying, event.type),
            pressure=_fading(6) * self.pressure + 0.2 * jnp.where(builds, -side, side),
            trades=_fading(12) * self.trades + 0.2 * jnp.float32(is_trade),
            net_trades=_fading(12) * self.net_trades + 0.2 * jnp.where(is_trade, side, 0),
            emptied=jnp.where(empties, side, _fading(25) * self.emptied),
            signs=jnp.where(is_trade, _fading(3) * self.signs + 0.2 * side, self.signs),
            sizes=tuple(_fading(20) * x + jnp.where(is_own, root, 0) for x, is_own in kinds),
            moves=_fading(20) * self.moves,
            just_traded=jnp.where(is_trade, 1, jnp.where(is_prompt, self.just_traded, 0)),
            prompt=_fading(4) * self.prompt + (1 - _fading(4)) * jnp.float32(is_prompt),
        )

    def moved(self, half_ticks: Int) -> "History":
        """After the mid has moved so far with an event, or with a further part of one."""
        return self._replace(moves=self.moves + 0.25 * jnp.float32(half_ticks))

    def context(self, book: Book) -> Int:
        return self.last + len(LAST_MIRROR) * jnp.int32(book.spread > 1)


class Inputs(NamedTuple):
    even: tuple[Scalar, ...]
    odd: tuple[Scalar, ...]
    burst: tuple[Scalar, ...]
    excess: tuple[Scalar, ...]
    """How far the log of each queue that adds reach is beyond the data's range, in their order."""


@pytree
class QueueScale:
    """At the two active levels: a typical queue in shares, and the log of the largest over that."""

    typical: tuple[Scalar, ...]
    top: tuple[Scalar, ...]

    def inputs(self, history: History, book: Book) -> Inputs:
        even, odd, excess = [], [], []
        for level in range(ACTIVE_DEPTH):
            logs = [
                quick_log(jnp.float32(queues[level] + 1) * (1 / self.typical[level]))
                for queues in (book.bids, book.asks)
            ]
            bid, ask = held = [quick_clip(x, _SMALLEST, self.top[level]) for x in logs]
            even += [(ask + bid) / 2, (ask * ask + bid * bid) / 8]
            odd += [(ask - bid) / 2, (ask * ask - bid * bid) / 8]
            excess += [jnp.where(x > y, x - y, 0) for x, y in zip(logs, held, strict=True)]
        tilt, emptied = -book.imbalance, history.emptied
        even += [tilt**2, jnp.float32(book.spread > 2), history.trades, jnp.abs(emptied)]
        odd += [tilt, history.pressure, history.net_trades, emptied, history.signs]
        odd += [jnp.where(book.spread > 1, x, 0) for x in (tilt, emptied)]
        odd += [*history.sizes, history.moves]
        burst = history.just_traded, history.prompt**8
        return Inputs(tuple(even), tuple(odd), burst, tuple(excess))


def weighed(weights: Float32[Array, "rows n"], row: int, inputs: tuple[Scalar, ...]) -> Scalar:
    """A row of weights times as many of the inputs, from the first on."""
    return sum((weights[row, i] * inputs[i] for i in range(weights.shape[1])), jnp.float32(0))
