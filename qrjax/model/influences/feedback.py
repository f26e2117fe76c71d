"""Impact feedback: the decayed trade flow φ, and how it tilts the odds of the next event."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Float32, Int32

from qrjax.model.book import Book, Int
from qrjax.model.events import ASK, BID
from qrjax.model.influences.protocol import Change, Influence, Scalar, Start
from qrjax.model.numerics.elementary import LOG2_E, quick_exp2
from qrjax.model.numerics.pytree import pytree

Flow = tuple[Scalar, ...]
"""Σ ε √V exp(−λ_i (t − t_k)) over past trades, for each rate λ_i. It is free of τ, β and m."""

MAX_BIAS = 30.0
"""|b| is held below this so that exp(b) stays finite. The favoured trade is certain long before."""


@pytree
class Impact:
    """The kernel G(t) = Σ w_i exp(−λ_i t) and the multipliers of φ above and below 0."""

    rates: Float32[Array, " terms"]
    weights: Float32[Array, " terms"]
    m_plus: Scalar
    m_minus: Scalar

    def init(self) -> Flow:
        return tuple(jnp.float32(0) for _ in range(self.rates.shape[-1]))

    def update(self, flow: Flow, elapsed: Scalar, trade: Scalar) -> Flow:
        """The flow `elapsed` seconds later, with a trade of `signed_root` size added then."""
        halvings = self.rates * -LOG2_E
        return tuple(x * quick_exp2(halvings[i] * elapsed) + trade for i, x in enumerate(flow))

    def phi(self, flow: Flow) -> Scalar:
        return sum((self.weights[i] * x for i, x in enumerate(flow)), jnp.float32(0))

    def bias(self, flow: Flow) -> Scalar:
        return scale_flow(self.phi(flow), self.m_plus, self.m_minus)


@pytree
class Feedback(Influence):
    """The paper's feedback: every trade adds to the flow, which gives the bias b = m φ."""

    impact: Impact

    def init(self, start: Start) -> Flow:
        return self.impact.init()

    def update(self, state: Flow, change: Change) -> Flow:
        return self.impact.update(state, change.elapsed, change.root)

    def bias(self, state: Flow, book: Book) -> Scalar:
        return self.impact.bias(state)


def signed_root(side: Int, filled: Int, mes: Int) -> Scalar:
    """ε √V of a trade, with V in median event sizes of the first level."""
    return jnp.float32(side) * jnp.sqrt(jnp.float32(filled) * (1 / jnp.float32(mes)))


def root_increment(side: Int, before: Int, more: Int, mes: Int) -> Scalar:
    """What `more` shares add to the `signed_root` of a trade that has filled `before` already."""
    difference = signed_root(side, before + more, mes) - signed_root(side, before, mes)
    return jnp.where(more > 0, difference, 0)


def scale_flow(phi: Float[Array, "*n"], m_plus: Scalar, m_minus: Scalar) -> Float[Array, "*n"]:
    """b = m φ."""
    return jnp.where(phi > 0, m_plus, m_minus) * phi


def favoured_side(bias: Float[Array, "*n"]) -> Int32[Array, "*n"]:
    """A positive bias favours trades at the bid, and a negative one trades at the ask.

    The sign of a zero counts, so that at m = 0 the derivative is the one toward positive m.
    """
    return jnp.where(jnp.signbit(bias), jnp.int32(ASK), BID)


def log_boost(bias: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """|b|: the favoured trade's probability is multiplied by e^|b| before normalising."""
    return jnp.minimum(jnp.where(jnp.signbit(bias), -bias, bias), MAX_BIAS)


def excess_weight(bias: Float[Array, "*n"], favoured: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Z − 1, where `favoured` is the favoured trade's probability without the bias."""
    return favoured * (jnp.exp(log_boost(bias)) - 1)  # expm1 costs thrice as much, to no effect


def log_tilt(
    bias: Float[Array, "*n"], favoured: Float[Array, "*n"], trade_side: Int32[Array, "*n"]
) -> Float[Array, "*n"]:
    """log f − log Z: the log of an event's probability with the bias over that without.

    `trade_side` is 0 for an event that is no trade.
    """
    boost = jnp.where(trade_side == favoured_side(bias), log_boost(bias), 0)
    return boost - jnp.log1p(excess_weight(bias, favoured))
