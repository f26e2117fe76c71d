"""Signals: a forecast α that tilts the market through b = m φ − λ α, and that strategies see."""

from typing import Any

import jax.numpy as jnp

from qrjax._host import arguments
from qrjax.model.book import Book
from qrjax.model.impact import Scalar
from qrjax.model.pytree import Part
from qrjax.model.random import Noise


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
    """dα = −κ α dt + σ dW, started from its stationary law and stepped exactly.

    The defaults are the authors': κ = 0.1386 a minute, a half-life of five minutes.
    """

    half_life: float = 300.0
    """log 2 / κ, in seconds."""
    deviation: float = 0.5
    """Of the stationary law: σ / √(2κ)."""

    def __post_init__(self) -> None:
        if isinstance(self.half_life, int | float):
            arguments.positive("half_life", self.half_life)

    def init(self, noise: Noise) -> Scalar:
        return self.deviation * noise.normal()

    def update(self, state: Scalar, wait: Scalar, book: Book, noise: Noise) -> Scalar:
        change = jnp.expm1(-0.6931472 * wait / self.half_life)  # exact even for a nanosecond
        shock = self.deviation * jnp.sqrt(-change * (2 + change)) * noise.normal()
        return state + (change * state + shock)
