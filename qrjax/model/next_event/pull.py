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

from qrjax.model.book import Book
from qrjax.model.events import PUSHES_UP
from qrjax.model.next_event.history import EVEN, ODD, Inputs, weighted_sums
from qrjax.model.numerics import Int, Scalar
from qrjax.model.numerics.elementary import quick_clip
from qrjax.model.numerics.pytree import pytree

USUAL_PULL = 3.0
"""A market in which nobody trades seldom has a stronger pull than this."""

_FIXED_PUSH_OF_PAIRS = (0.6, 0.2, 0.3, 0.0, 1.0, 1.0)
FIXED_PUSHES = tuple(
    _FIXED_PUSH_OF_PAIRS[index // 2] * (1 if up else -1) for index, up in enumerate(PUSHES_UP)
)
"""The pushes that meet what is beyond the usual pull, of which no data tells. Trades and creates
close such a gap most, adds at the best somewhat, and cancels and second queues little."""

IMBALANCE = ODD.index("imbalance")

# The names of the inputs of a type's news.
NEWS_EVEN = ("constant", "wide spread", "best queues", "second queues", "cue²", "log spread")
NEWS_ODD = (*ODD[: IMBALANCE + 1], "cue")

BAND_EDGES = range(-1, 4)
"""Each band of the pull between these edges has its own distributions of sizes. An event seldom
goes against a strong pull, so most edges lie on its own side."""

_STRONGEST_PULL = 20.0
_URGENT_PULL = 2.0
"""At this pull, events come twice as fast."""
_MOST_URGENCY = 16.0


def soft_clip(x: Scalar) -> Scalar:
    """Return about `x` near 0, and never more than ±1."""
    return x / jnp.sqrt(1 + x * x)


def news_inputs(
    inputs: Inputs, book: Book, cue: Scalar
) -> tuple[tuple[Scalar, ...], tuple[Scalar, ...]]:
    """The values of `NEWS_EVEN` and `NEWS_ODD`. All are bounded, so no push runs away."""
    even = (
        jnp.float32(1),
        jnp.float32(book.spread > 1),
        inputs.even[EVEN.index("best queues")],
        inputs.even[EVEN.index("second queues")],
        cue * cue,
        inputs.even[EVEN.index("log spread")],
    )
    odd = (*inputs.odd[: IMBALANCE + 1], cue)
    return even, odd


def band(pull: Scalar) -> Int:
    """Count the `BAND_EDGES` that are at or below a pull toward an event's side."""
    return jnp.int32(quick_clip(pull - (BAND_EDGES[0] - 1), 0, len(BAND_EDGES)))


@pytree
class Pull:
    """The market's best guess, and the pushes of the types of event."""

    strength: Scalar
    """k = 1 / √v, the pull for each tick of the gap."""
    forecast: Float32[Array, "1 odd"]
    """The weights of a linear forecast of the mid, in ticks."""
    limit: Scalar
    """The best guess levels off at so many ticks from the mid, as real moves do."""
    even: Float32[Array, "pairs even"]
    """The weights of each pair's push on `NEWS_EVEN`."""
    odd: Float32[Array, "pairs odd"]
    """The weights of each pair's push on `NEWS_ODD`."""
    usual: Scalar
    """The pull up to which those pushes hold. With 0, only the fixed pushes act."""

    def of(self, bias: Scalar | None, inputs: Inputs) -> Scalar:
        """The pull, where the target price is `bias` ticks above the micro-price."""
        if bias is None:
            return jnp.float32(0)
        guess_over_micro_price = self.limit * self._cue(inputs) + inputs.odd[IMBALANCE] / 2
        return self.of_gap(bias - guess_over_micro_price)

    def of_gap(self, gap: Scalar) -> Scalar:
        """The pull, where the target price is `gap` ticks above the best guess."""
        return quick_clip(self.strength * gap, -_STRONGEST_PULL, _STRONGEST_PULL)

    def pushes(self, inputs: Inputs, book: Book) -> list[Scalar]:
        """The upward push of each type of event."""
        even_inputs, odd_inputs = news_inputs(inputs, book, self._cue(inputs))
        pushes = []
        evens = weighted_sums(self.even, even_inputs)
        odds = weighted_sums(self.odd, odd_inputs)
        for even, odd in zip(evens, odds, strict=True):
            pushes += [odd - even, odd + even]
        return pushes

    def tilted(self, logs: list[Scalar], pushes: list[Scalar], pull: Scalar) -> list[Scalar]:
        """Tilt the types' log weights by a `pull`."""
        usual = quick_clip(pull, -self.usual, self.usual)
        beyond = pull - usual
        terms = zip(logs, pushes, FIXED_PUSHES, strict=True)
        return [log + push * (usual - push / 2) + fixed * beyond for log, push, fixed in terms]

    def _cue(self, inputs: Inputs) -> Scalar:
        """The best guess less the mid, as a share of its limit."""
        (forecast,) = weighted_sums(self.forecast, inputs.odd)
        return soft_clip(forecast * (1 / self.limit))


def urgency(pull: Scalar) -> Scalar:
    """The factor on the event rate by which a strong pull draws traders in.

    Without it, a large order in a quiet spell would meet almost nobody.
    """
    return quick_clip(1 + (pull / _URGENT_PULL) ** 4, 1, _MOST_URGENCY)
