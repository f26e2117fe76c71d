"""Reactions: the events that follow the one before at once, and so make up bursts.

An event's *haste* is the log of how many times shorter its wait is than the order flow's `prompt`,
and 0 if it is no shorter. An event with any haste is a *reaction*. The haste is drawn first, and
the event's type then depends on it. It does not come from the clock, so bursts are the same under
every clock and at every pace.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float32

from qrjax.model.next_event.history import EvenWeights, Inputs
from qrjax.model.numerics import Int, Scalar
from qrjax.model.numerics.elementary import quick_clip, quick_log
from qrjax.model.numerics.pytree import lookup, pytree
from qrjax.model.numerics.random import Bits, Word, uniform

SCORES = 64
SCORE_STEP = 0.25
LOWEST_SCORE = -SCORE_STEP * (SCORES - 1) / 2
"""The table of hastes has an entry at each of these steps of the score."""

LEAST_HASTE = 2.0**-8
"""Every reaction has at least this much."""


class ReactionNoise(NamedTuple):
    """Two logistic numbers, which decide whether the next event is a reaction, and how quick."""

    prompt: Scalar
    quick: Scalar

    @classmethod
    def of(cls, bits: Bits) -> "ReactionNoise":
        return cls(prompt=_logistic(bits[0]), quick=_logistic(bits[1]))

    @classmethod
    def of_no_reaction(cls) -> "ReactionNoise":
        """A path starts within a wait that is under way, which is no reaction's."""
        return cls(prompt=jnp.float32(-1e4), quick=jnp.float32(0))


@pytree
class Reactions:
    """The model of the next event's haste."""

    prompt: EvenWeights
    """The log odds of a reaction."""
    quick: EvenWeights
    """The log odds that a reaction is among the quicker half. With its noise, this is the score."""
    hastes: Float32[Array, " scores"]
    """The haste at each step of the score."""
    unit: Scalar
    """A reaction waits for this many seconds, over the exponential of its haste."""

    def haste(self, context: Int, inputs: Inputs, noise: ReactionNoise) -> Scalar:
        is_reaction = self.prompt.log(context, inputs) + noise.prompt > 0
        score = self.quick.log(context, inputs) + noise.quick
        place = quick_clip((score - LOWEST_SCORE) * (1 / SCORE_STEP), 0, SCORES - 1.001)
        step = jnp.int32(place)
        below = lookup(self.hastes, step)
        above = lookup(self.hastes, step + 1)
        haste = below + (place - jnp.float32(step)) * (above - below)
        return jnp.where(is_reaction, haste, 0)


def _logistic(word: Word) -> Scalar:
    chance = uniform(word)
    return quick_log(chance / (1 - chance))
