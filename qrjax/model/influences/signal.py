"""Signals: a forecast α that strategies see, and that moves the market so as to come true."""

from datetime import timedelta
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from qrjax._host.inputs import arguments
from qrjax.model.book import Book
from qrjax.model.influences.protocol import Change, Influence, Start
from qrjax.model.numerics import Scalar
from qrjax.model.numerics.pytree import Part, cast_like, pytree, select, strong
from qrjax.model.numerics.random import Noise, Stream

DRIFT_SECONDS = 300.0
"""On an anchored market, λα = 1 moves the price over this long by its deviation over this long.
The authors' settings then forecast about as much as they do in the paper."""


class Signal(Part):
    """Subclass it to write a signal. Annotated fields are its parameters, and can be swept.

    It moves at market events and holds its value between them. This one follows the imbalance:

        class Smoothed(qrjax.Signal):
            weight: float = 0.1

            def init(self, noise):
                return 0.0

            def update(self, state, wait, book, noise):
                return state + self.weight * (book.imbalance - state)

        qrjax.trade("msft-2012", "signal", "10min", signal=Smoothed())
    """

    strength: float = 0.55
    """λ: how strongly it moves the market. With 0 the market ignores it."""

    def init(self, noise: Noise) -> PyTree:
        """Return the state at the start of a path. `noise` gives random numbers."""
        raise NotImplementedError("A signal needs an `init` method.")

    def update(self, state: PyTree, wait: Scalar, book: Book, noise: Noise) -> PyTree:
        """Return the state after a market event.

        Args:
            state: The state before it.
            wait: The seconds since the event before it.
            book: The book that it left.
            noise: Random numbers, which are new at each event.
        """
        raise NotImplementedError("A signal needs an `update` method.")

    def value(self, state: PyTree) -> Scalar:
        """Return α, which forecasts a rise if it is positive. By default it is `state` itself."""
        return state


class OrnsteinUhlenbeck(Signal):
    """dα = −κ α dt + σ dW, started from its stationary distribution and stepped exactly.

    The defaults are the authors': κ = 0.1386 a minute, a half-life of five minutes.

    >>> OrnsteinUhlenbeck(half_life="2min", strength=0.3)
    OrnsteinUhlenbeck(strength=0.3, half_life=120.0, deviation=0.5)
    """

    half_life: float = 300.0
    """log 2 / κ, in seconds or as text such as "5min"."""
    deviation: float = 0.5
    """σ / √(2κ), the standard deviation of the stationary distribution."""

    def __post_init__(self) -> None:
        if isinstance(self.half_life, str | timedelta | np.timedelta64):
            vars(self)["half_life"] = arguments.seconds("half_life", self.half_life)
        elif isinstance(self.half_life, int | float):
            arguments.positive("half_life", self.half_life)

    def init(self, noise: Noise) -> Scalar:
        return self.deviation * noise.normal()

    def update(self, state: Scalar, wait: Scalar, book: Book, noise: Noise) -> Scalar:
        change = jnp.expm1(-0.6931472 * wait / self.half_life)  # exact even for a nanosecond
        shock = self.deviation * jnp.sqrt(-change * (2 + change)) * noise.normal()
        return state + (change * state + shock)


class SignalState(NamedTuple):
    """A signal's own state, α, and ∫ α dt so far."""

    state: PyTree
    alpha: Scalar
    integral: Scalar


@pytree
class SignalBias(Influence[SignalState]):
    """A signal as the paper has it: the term −λα of the bias."""

    signal: Signal

    def init(self, start: Start) -> SignalState:
        noise = Noise(start.key, jnp.int32(0), Stream.SIGNAL)
        own = strong(self.signal.init(noise))
        return SignalState(own, alpha=jnp.float32(self.signal.value(own)), integral=jnp.float32(0))

    def update(self, state: SignalState, change: Change) -> SignalState:
        noise = Noise(change.key, change.events, Stream.SIGNAL)
        updated = self.signal.update(state.state, change.wait, change.book, noise)
        own = select(change.is_event, cast_like(updated, state.state), state.state)
        integral = state.integral + jnp.where(change.is_event, state.alpha * change.wait, 0)
        return SignalState(own, alpha=jnp.float32(self.signal.value(own)), integral=integral)

    def bias(self, state: SignalState, book: Book) -> Scalar:
        return -jnp.float32(self.signal.strength) * state.alpha


@pytree
class SignalDrift(SignalBias):
    """A signal on an anchored market: a drift of the target, since the pull would undo a bias."""

    speed: Scalar
    """The drift at λα = 1, in ticks a second."""

    def bias(self, state: SignalState, book: Book) -> Scalar:
        return jnp.float32(self.signal.strength) * self.speed * state.integral
