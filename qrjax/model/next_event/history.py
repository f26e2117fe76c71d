"""What the order flow reacts to: the book's queues, and a short history of the market's events.

Each input is a number that stays as it is when bid and ask change places (*even*), or changes its
sign (*odd*, positive toward the ask). Estimation and simulation both call this.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float32

from qrjax.model.book import Book, Event
from qrjax.model.events import ACTIVE_DEPTH, ADD, CANCEL, CREATE, N_EVENTS, TRADE
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.elementary import quick_clip, quick_log
from qrjax.model.numerics.pytree import lookup, pytree

NO_EVENT = N_EVENTS + 4
"""The last event is one of the 12 types, a cancel or a trade that emptied a side, or none."""
LAST_MIRROR = (*(last ^ 1 for last in range(NO_EVENT)), NO_EVENT)
CONTEXTS = 2 * len(LAST_MIRROR)
"""A context is the last event, at a spread of one tick and then at a wider one."""

# The names of the inputs. New ones go last, since older model files weigh only the first.
EVEN = (
    "best queues", "their squares", "second queues", "their squares", "imbalance²",
    "spread over 2", "recent trades", "recent emptying", "just traded", "unbroken run",
    "recent reactions", "last haste", "spread over 1", "log spread", "log spread²",
)  # fmt: skip
ODD = (
    "best queues", "their squares", "second queues", "their squares", "imbalance",
    "recent pressure", "recent trades", "recent emptying", "trade signs",
    "imbalance at a wide spread", "emptying at a wide spread",
    "added size", "cancelled size", "traded size", "recent moves",
    "side of the burst", "lasting trade signs", "recent retreats", "imbalance by log spread",
)  # fmt: skip
# Once the next event's haste is drawn, its type depends on these too. They are 0 but in a reaction.
HASTY_EVEN = ("haste", "just traded")
HASTY_ODD = ("side of the burst", "side of the burst by haste", "recent pressure", "imbalance")

MOST_HASTE = 8.0
"""Any more haste counts as this much, and so does a wait of zero."""
_WIDEST_SPREAD = 12
"""Any wider spread counts as this many ticks."""

# Both are in typical queues. Anything beyond them counts as much as they do.
_LOG_OF_SMALLEST_QUEUE = -5.0
_LARGEST_ORDER = 4.0


def _fading(half_life: float) -> float:
    """The factor at each event that halves a sum in `half_life` events."""
    return 0.5 ** (1 / half_life)


class History(NamedTuple):
    """Sums over past events that fade by the event. Own orders are not part of it."""

    last: Int
    """The last event, as `NO_EVENT` describes it."""
    pressure: Scalar
    """Adds at the bid and removals at the ask, less their mirror images."""
    trades: Scalar
    """The number of trades."""
    net_trades: Scalar
    """Buys less sells."""
    emptied: Scalar
    """The side whose best queue was emptied last."""
    signs: Scalar
    """Buys less sells again, but fading by the trade."""
    added: Scalar
    """The signed square roots of the sizes that were added at the best prices."""
    cancelled: Scalar
    """The same for cancels."""
    traded: Scalar
    """The same for trades."""
    moves: Scalar
    """The moves of the mid."""
    just_traded: Scalar
    """1 if every event since the last trade came promptly."""
    prompt: Scalar
    """The share of recent events that came promptly."""
    haste: Scalar
    """The last event's haste, as a share of the most."""
    burst_side: Scalar
    """The side of the last trade, while `just_traded` holds."""
    lasting_signs: Scalar
    """Buys less sells, fading slowly by the trade. Long orders make their signs persist."""
    retreats: Scalar
    """The moves of the mid that came from an emptied queue. The others closed the spread."""

    @classmethod
    def empty(cls) -> "History":
        sums = dict.fromkeys(cls._fields[1:], jnp.float32(0))
        return cls(last=jnp.int32(NO_EVENT), **sums)

    def after(self, book: Book, event: Event, haste: Scalar, unit: Scalar) -> "History":
        """The history once `event` has met `book`, with sizes counted in a `unit` of shares.

        The event came promptly if it has any `haste`. Its move of the mid is left to `moved`.
        """
        is_prompt = haste > 0
        side = jnp.float32(event.side)
        empties = book.depleted_by(event)
        is_trade = event.kind == TRADE
        builds = (event.kind == ADD) | (event.kind == CREATE)
        as_emptying = N_EVENTS + 2 * jnp.int32(is_trade) + jnp.int32(event.side > 0)
        size = jnp.float32(jnp.where(is_trade, book.filled(event), event.size)) * (1 / unit)
        root = 0.25 * side * jnp.sqrt(quick_clip(size, 0, _LARGEST_ORDER))
        root = jnp.where(event.level < 2, root, 0)
        lasting_signs = _fading(30) * self.lasting_signs + 0.1 * side
        return History(
            last=jnp.where(empties, as_emptying, event.type),
            pressure=_fading(6) * self.pressure + 0.2 * jnp.where(builds, -side, side),
            trades=_fading(12) * self.trades + 0.2 * jnp.float32(is_trade),
            net_trades=_fading(12) * self.net_trades + 0.2 * jnp.where(is_trade, side, 0),
            emptied=jnp.where(empties, side, _fading(25) * self.emptied),
            signs=jnp.where(is_trade, _fading(3) * self.signs + 0.2 * side, self.signs),
            added=_fading(20) * self.added + jnp.where(builds, root, 0),
            cancelled=_fading(20) * self.cancelled + jnp.where(event.kind == CANCEL, root, 0),
            traded=_fading(20) * self.traded + jnp.where(is_trade, root, 0),
            moves=_fading(20) * self.moves,
            just_traded=jnp.where(is_trade, 1, jnp.where(is_prompt, self.just_traded, 0)),
            prompt=_fading(4) * self.prompt + (1 - _fading(4)) * jnp.float32(is_prompt),
            haste=haste * (1 / MOST_HASTE),
            burst_side=jnp.where(is_trade, side, jnp.where(is_prompt, self.burst_side, 0)),
            lasting_signs=jnp.where(is_trade, lasting_signs, self.lasting_signs),
            retreats=_fading(8) * self.retreats,
        )

    def moved(self, half_ticks: Int, is_retreat: Flag) -> "History":
        """The history after the mid has moved with an event, or with a further part of one."""
        move = 0.25 * jnp.float32(half_ticks)
        retreats = self.retreats + jnp.where(is_retreat, move, 0)
        return self._replace(moves=self.moves + move, retreats=retreats)

    def context(self, book: Book) -> Int:
        return self.last + len(LAST_MIRROR) * jnp.int32(book.spread > 1)


class Inputs(NamedTuple):
    """The values of `EVEN` and `ODD`."""

    even: tuple[Scalar, ...]
    odd: tuple[Scalar, ...]
    excess: tuple[Scalar, ...]
    """For each type of add, how far the log of its queue is above the data's range."""

    def given(self, haste: Scalar) -> "Inputs":
        """The same inputs, followed by `HASTY_EVEN` and `HASTY_ODD` for an event of this haste."""

        def in_a_reaction(value: Scalar) -> Scalar:
            return jnp.where(haste > 0, value, 0)

        share = quick_clip(haste, 0, MOST_HASTE) * (1 / MOST_HASTE)
        burst_side = self.odd[ODD.index("side of the burst")]
        even = (share, in_a_reaction(self.even[EVEN.index("just traded")]))
        odd = (
            in_a_reaction(burst_side),
            share * burst_side,
            in_a_reaction(self.odd[ODD.index("recent pressure")]),
            in_a_reaction(self.odd[ODD.index("imbalance")]),
        )
        return self._replace(even=self.even + even, odd=self.odd + odd)


def context_given(context: Int, haste: Scalar) -> Int:
    """A reaction's type has a second set of contexts."""
    return context + CONTEXTS * jnp.int32(haste > 0)


@pytree
class EvenWeights:
    """A log-linear model on the context and the even inputs."""

    context: Float32[Array, " contexts"]
    even: Float32[Array, "1 even"]

    def log(self, context: Int, inputs: Inputs) -> Scalar:
        (of_inputs,) = weighted_sums(self.even, inputs.even)
        return lookup(self.context, context) + of_inputs


@pytree
class QueueScale:
    """The scale on which the order flow sees the queues of the two active levels."""

    typical: tuple[Scalar, ...]
    """A typical queue of each level, in shares."""
    top: tuple[Scalar, ...]
    """The log of the largest queue that counts, over the typical one."""

    def inputs(self, history: History, book: Book) -> Inputs:
        even = []
        odd = []
        excess = []
        for level in range(ACTIVE_DEPTH):
            bid, bid_excess = self._log_queue(book.bids[level], level)
            ask, ask_excess = self._log_queue(book.asks[level], level)
            even += [(ask + bid) / 2, (ask * ask + bid * bid) / 8]
            odd += [(ask - bid) / 2, (ask * ask - bid * bid) / 8]
            excess += [bid_excess, ask_excess]

        imbalance = -book.imbalance  # like every odd input, it is positive toward the ask
        is_wide = book.spread > 1
        log_spread = quick_log(jnp.float32(jnp.clip(book.spread, 2, _WIDEST_SPREAD)) / 2)
        even += [
            imbalance**2,
            jnp.float32(book.spread > 2),
            history.trades,
            jnp.abs(history.emptied),
            history.just_traded,
            history.prompt**8,
            history.prompt,
            history.haste,
            jnp.float32(is_wide),
            log_spread,
            log_spread**2,
        ]
        odd += [
            imbalance,
            history.pressure,
            history.net_trades,
            history.emptied,
            history.signs,
            jnp.where(is_wide, imbalance, 0),
            jnp.where(is_wide, history.emptied, 0),
            history.added,
            history.cancelled,
            history.traded,
            history.moves,
            history.burst_side,
            history.lasting_signs,
            history.retreats,
            imbalance * log_spread,
        ]
        return Inputs(even=tuple(even), odd=tuple(odd), excess=tuple(excess))

    def _log_queue(self, shares: Int, level: int) -> tuple[Scalar, Scalar]:
        """The log of a queue within the data's range, and how far it is above that range."""
        log = quick_log(jnp.float32(shares + 1) * (1 / self.typical[level]))
        clipped = quick_clip(log, _LOG_OF_SMALLEST_QUEUE, self.top[level])
        return clipped, jnp.where(log > clipped, log - clipped, 0)


def weighted_sums(weights: Float32[Array, "rows n"], inputs: tuple[Scalar, ...]) -> list[Scalar]:
    """Multiply each row of weights by as many of the inputs, from the first on, and add them up.

    The sums advance together, so that each input can leave its register once it has been used.
    """
    rows, columns = weights.shape
    sums = [jnp.float32(0)] * rows
    for i in range(columns):
        sums = [total + weights[row, i] * inputs[i] for row, total in enumerate(sums)]
    return sums
