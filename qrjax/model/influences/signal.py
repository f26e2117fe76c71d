"""Signals: a forecast α that strategies see, and that moves the market so as to come true."""

from datetime import timedelta
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qrjax._host.inputs import arguments
from qrjax.model.book import Book
from qrjax.model.influences.protocol import Change, Influence, Scalar, Start
from qrjax.model.numerics.pytree import Part, cast_like, pytree, select, strong
from qrjax.model.numerics.random import Noise, Stream

DRIFT_SECONDS = 300.0
"""On an anchored market, λα = 1 moves the price over this long by its deviation over this long.
The authors' settings then forecast about as much as they do in the paper."""


class Signal(Part):
    """Subclass it to write a signal. Annotated fields are its parameters, and can be swept.

    It moves at market events and holds its value between them.
    """

    strength: float = 0.55
    """λ. With 0 the market ignores the signal."""

    def init(self, noise: Noise) -> Any:
        raise NotImplementedError("A signal needs an `init` method.")

    def update(self, state: Any, wait: Scalar, book: Book, noise: Noise) -> Any:
        """The state `wait` seconds on, when an event has left `book`."""
        raise NotImplementedError("A signal needs an `update` method.")

    def value(self, state: Any) -> Scalar:
        """α. Positive values forecast a rise. By default it is the state itself."""
        return state


class OrnsteinUhlenbeck(Signal):
    """dα = −κ α dt + σ dW, started from its stationary distribution and stepped exactly.

    The defaults are the authors': κ = 0.1386 a minute, a half-life of five minutes.
    """

    half_life: float = 300.0
    """log 2 / κ, in seconds."""
    deviation: float = 0.5
    """Of the stationary distribution: σ / √(2κ)."""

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

    state: Any
    alpha: Scalar
    integral: Scalar


@pytree
class SignalBias(Influence):
    """A signal as the paper has it: the term −λα of the bias."""

    signal: Signal

    def init(self, start: Start) -> SignalState:
        state = strong(self.signal.init(Noise(start.key, jnp.int32(0), Stream.SIGNAL)))
        return SignalState(state, jnp.float32(self.signal.value(state)), jnp.float32(0))

    def update(self, state: SignalState, change: Change) -> SignalState:
        event = change.event
        noise = Noise(change.key, event.number, Stream.SIGNAL)
        own = cast_like(
            self.signal.update(state.state, event.wait, change.book, noise), state.state
        )
        own = select(event.fired, own, state.state)
        integral = state.integral + jnp.where(event.fired, state.alpha * event.wait, 0)
        return SignalState(own, jnp.float32(self.signal.value(own)), integral)

    def bias(self, state: SignalState, book: Book) -> Scalar:
        return -jnp.float32(self.signal.strength) * state.alpha


@pytree
class SignalDrift(SignalBias):
    """A signal on an anchored market: a drift of the target, since the pull would undo a bias."""

    speed: Scalar
    """In ticks a second, at λα = 1."""

    def bias(self, state: SignalState, book: Book) -> Scalar:
        return jnp.float32(self.signal.strength) * self.speed * state.integral
