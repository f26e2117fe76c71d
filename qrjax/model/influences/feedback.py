"""Impact feedback: the decayed trade flow φ, and how it tilts the odds of the next event."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Float32, Int32

from qrjax.model.book import Book
from qrjax.model.events import ASK, BID
from qrjax.model.influences.protocol import Change, Influence, Start
from qrjax.model.numerics import Int, Scalar
from qrjax.model.numerics.elementary import LOG2_E, quick_exp2
from qrjax.model.numerics.pytree import pytree

Flow = tuple[Scalar, ...]
"""Σ ε √V exp(−λ_i (t − t_k)) over past trades, for each rate λ_i. It is free of τ, β and m."""

MAX_BIAS = 30.0
"""|b| is held below this so that exp(b) stays finite. The favoured trade is certain long before."""


@pytree
class Impact:
    """The paper's model of impact, with the kernel G(t) = Σ w_i exp(−λ_i t)."""

    rates: Float32[Array, " terms"]
    """The rates λ_i, each a second."""
    weights: Float32[Array, " terms"]
    """The weights w_i."""
    m_plus: Scalar
    """The multiplier of φ while that is above 0."""
    m_minus: Scalar
    """The multiplier of φ otherwise."""

    def init(self) -> Flow:
        return tuple(jnp.float32(0) for _ in range(self.rates.shape[-1]))

    def update(self, flow: Flow, elapsed: Scalar, trade: Scalar) -> Flow:
        """The flow `elapsed` seconds later, with a trade of `signed_root` size added then."""
        doublings_a_second = self.rates * -LOG2_E
        faded = [term * quick_exp2(doublings_a_second[i] * elapsed) for i, term in enumerate(flow)]
        return tuple(term + trade for term in faded)

    def phi(self, flow: Flow) -> Scalar:
        """φ = Σ G(t − t_k) ε √V over past trades."""
        return sum((self.weights[i] * term for i, term in enumerate(flow)), jnp.float32(0))

    def bias(self, flow: Flow) -> Scalar:
        return scale_flow(self.phi(flow), self.m_plus, self.m_minus)


@pytree
class Feedback(Influence[Flow]):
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
    """The side whose trades a bias favours: the bid if it is positive, and the ask if negative.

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
