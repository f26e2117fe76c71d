"""The pull: how the hidden fair price bears on the order flow, without showing in it.

The market's *best guess* M of the fair price S is the mid plus a forecast from the book and the
recent events. An event's *news* Δ is how far it moves that guess, on average. Let the gap
g = S − M be Gaussian with variance v. Then by Bayes' rule, the chances

    p(event | g) = p(event) · exp((g Δ − Δ² / 2) / v)

average to p(event), and leave a gap about which the event has told all that it can. So the flow
keeps its fitted distribution, and no run of events gives the gap away. Here the *pull* is g / √v,
and a type's *push* is Δ / √v.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float32

from qrjax.model.book import Book, Int
from qrjax.model.events import PAIRS, PUSHES_UP
from qrjax.model.influences.protocol import Scalar
from qrjax.model.next_event.history import EVEN, ODD, Inputs, weighed
from qrjax.model.numerics.elementary import quick_clip
from qrjax.model.numerics.pytree import pytree

USUAL_PULL = 3.0
"""A market in which nobody trades seldom has a stronger one."""

FIXED_PUSHES = tuple(
    (1 if up else -1) * (0.6, 0.2, 0.3, 0.0, 1.0, 1.0)[index // 2]
    for index, up in enumerate(PUSHES_UP)
)
"""They meet what is beyond the usual pull, of which no data tells. Trades and creates close such a
gap most, adds at the best somewhat, and cancels and second queues little."""

IMBALANCE = ODD.index("imbalance")
NEWS_EVEN = ("constant", "wide spread", "best queues", "second queues", "cue²")
NEWS_ODD = (*ODD[: IMBALANCE + 1], "cue")
"""The inputs of a type's news."""

BAND_EDGES = range(-1, 4)
"""Between the bands of the pull that each have their own distributions of sizes. An event seldom
goes against a strong pull, so most lie on its own side."""

_STRONGEST_PULL = 20.0
_ALARM, _MOST_URGENCY = 2.0, 16.0


def soft_clip(x: Scalar) -> Scalar:
    """Like `x` near 0, and never beyond ±1."""
    return x / jnp.sqrt(1 + x * x)


def news_inputs(
    inputs: Inputs, book: Book, cue: Scalar
) -> tuple[tuple[Scalar, ...], tuple[Scalar, ...]]:
    """The values of `NEWS_EVEN` and `NEWS_ODD`. All are bounded, so no push runs away."""
    queues = (inputs.even[EVEN.index(name)] for name in ("best queues", "second queues"))
    even = (jnp.float32(1), jnp.float32(book.spread > 1), *queues, cue * cue)
    return even, (*inputs.odd[: IMBALANCE + 1], cue)


def band(pull: Scalar) -> Int:
    """How many of `BAND_EDGES` are at or below a pull toward an event's side."""
    return jnp.int32(quick_clip(pull - (BAND_EDGES[0] - 1), 0, len(BAND_EDGES)))


@pytree
class Pull:
    strength: Scalar
    """k = 1 / √v, for each tick of the gap."""
    forecast: Float32[Array, "1 odd"]
    """The weights of a linear forecast of the mid, in ticks."""
    limit: Scalar
    """The best guess levels off at so many ticks from the mid, as real moves do."""
    even: Float32[Array, "pairs even"]
    odd: Float32[Array, "pairs odd"]
    """The weights of the pushes."""
    usual: Scalar
    """The pull up to which they hold. With 0, only the fixed pushes act."""

    def cue(self, inputs: Inputs) -> Scalar:
        """The best guess less the mid, as a share of its limit."""
        return soft_clip(weighed(self.forecast, 0, inputs.odd) * (1 / self.limit))

    def guess(self, inputs: Inputs) -> Scalar:
        """The best guess less the micro-price, in ticks."""
        return self.limit * self.cue(inputs) + inputs.odd[IMBALANCE] / 2

    def of(self, bias: Scalar | None, inputs: Inputs) -> Scalar:
        """The pull, where the target price is `bias` ticks above the micro-price."""
        return jnp.float32(0) if bias is None else self.of_gap(bias - self.guess(inputs))

    def of_gap(self, gap: Scalar) -> Scalar:
        return quick_clip(self.strength * gap, -_STRONGEST_PULL, _STRONGEST_PULL)

    def pushes(self, inputs: Inputs, book: Book) -> list[Scalar]:
        """Of each type, upward."""
        evens, odds = news_inputs(inputs, book, self.cue(inputs))
        pairs = ((weighed(self.even, i, evens), weighed(self.odd, i, odds)) for i in range(PAIRS))
        return [push for even, odd in pairs for push in (odd - even, odd + even)]

    def tilted(self, logs: list[Scalar], pushes: list[Scalar], pull: Scalar) -> list[Scalar]:
        """The types' log weights under a `pull`."""
        usual = quick_clip(pull, -self.usual, self.usual)
        terms = zip(logs, pushes, FIXED_PUSHES, strict=True)
        return [x + push * (usual - push / 2) + fixed * (pull - usual) for x, push, fixed in terms]

    @staticmethod
    def urgency(pull: Scalar) -> Scalar:
        """The factor by which a strong pull draws traders in.

        Without it, a large order in a quiet spell would meet almost nobody.
        """
        return quick_clip(1 + (pull / _ALARM) ** 4, 1, _MOST_URGENCY)
