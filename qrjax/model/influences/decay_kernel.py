"""The decay kernel G(t) = (1 + t/τ)^−β, and sums of exponentials that stand in for it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from qrjax.model.influences.feedback import Impact

PAPER_HALF_LIVES = np.logspace(-2, 3, 12)
WIDE_HALF_LIVES = np.logspace(-2, 5, 24)

CHECKED_TIMES = np.concatenate([[0], np.logspace(-3, np.log10(3600), 400)])
"""The seconds at which a sum of exponentials is compared with the power law."""
_TOLERANCE = 0.002


def power_law(t: Float[np.ndarray, " n"], tau: float, beta: float) -> Float[np.ndarray, " n"]:
    return (1 + t / tau) ** -beta


def rates_of(half_lives: Float[np.ndarray, " terms"]) -> Float[np.ndarray, " terms"]:
    """The rate of decay λ = log 2 / h of each half-life h."""
    return np.log(2) / np.asarray(half_lives)


def nnls_weights(
    tau: float, beta: float, half_lives: Float[np.ndarray, " terms"] = PAPER_HALF_LIVES
) -> Float[np.ndarray, " terms"]:
    """Fit weights by non-negative least squares, at 100 log-spaced times across the half-lives."""
    from scipy.optimize import nnls  # slow to import, and a stored market does not need it

    t = np.geomspace(half_lives[0], half_lives[-1], 100)
    basis = np.exp(-np.outer(t, rates_of(half_lives)))
    return nnls(basis, power_law(t, tau, beta), maxiter=10_000)[0]


def smooth_weights(tau: ArrayLike, beta: ArrayLike) -> Float[Array, " terms"]:
    """Weights on `WIDE_HALF_LIVES` that are differentiable in τ and β.

    The power law is the Laplace transform of a Gamma(β) density, so these are its masses on the
    grid of rates. The slowest term also takes the mass of all the rates below the grid.
    """
    rates = rates_of(WIDE_HALF_LIVES)
    spacing = float(np.log(rates[0] / rates[1]))
    x = jnp.asarray(rates) * tau
    weights = spacing * jnp.exp(beta * jnp.log(x) - x - jax.lax.lgamma(beta * jnp.ones(())))
    return weights.at[-1].divide(-jnp.expm1(-spacing * beta))


class ImpactParameters(NamedTuple):
    """θ: the parameters of the paper's feedback, as a pytree for `jax.grad` and optax.

    >>> ImpactParameters(tau=50.0, beta=1.5, m=0.036)
    ImpactParameters(tau=50.0, beta=1.5, m=0.036, m_minus=None)
    """

    tau: ArrayLike
    """The kernel's time scale, in seconds."""
    beta: ArrayLike
    """The kernel's exponent."""
    m: ArrayLike
    """The multiplier. With `m_minus` it is m+, and applies only after net buying."""
    m_minus: ArrayLike | None = None
    """The multiplier after net selling, if that differs."""

    def smooth_impact(self) -> Impact:
        """The model of impact with these parameters, which is differentiable in all of them."""
        return Impact(
            rates=jnp.asarray(rates_of(WIDE_HALF_LIVES)),
            weights=smooth_weights(self.tau, self.beta),
            m_plus=jnp.asarray(self.m),
            m_minus=jnp.asarray(self.m if self.m_minus is None else self.m_minus),
        )


@dataclass(frozen=True)
class Kernel:
    """The power law G as it is simulated, by a sum of exponentials. Call it with times in seconds.

    kernel = Kernel.fit(tau=50, beta=1.5)
    kernel(np.array([0, 60, 600]))
    """

    tau: float
    """The time scale, in seconds."""
    beta: float
    """The exponent."""
    half_lives: tuple[float, ...]
    """The half-life of each exponential, in seconds."""
    weights: tuple[float, ...]
    """The weight of each exponential."""

    @classmethod
    def fit(cls, tau: float = 50.0, beta: float = 1.5) -> "Kernel":
        """Fit exponentials to the power law with time scale `tau` and exponent `beta`.

        It uses the paper's 12 half-lives, or 24 wider ones where those miss by more than 0.002.
        Terms of weight zero are left out, since each term costs an exponential at each event.
        """
        for half_lives in (PAPER_HALF_LIVES, WIDE_HALF_LIVES):
            weights = nnls_weights(tau, beta, half_lives)
            used = weights > 0
            kernel = cls(
                tau=tau,
                beta=beta,
                half_lives=tuple(half_lives[used].tolist()),
                weights=tuple(weights[used].tolist()),
            )
            if kernel.error <= _TOLERANCE:
                break
        return kernel

    def __call__(self, t: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.exp(-np.outer(t, rates_of(np.array(self.half_lives)))) @ np.array(self.weights)

    @property
    def error(self) -> float:
        """The largest distance from the power law over an hour. G(0) is 1."""
        exact = power_law(CHECKED_TIMES, self.tau, self.beta)
        return float(np.abs(self(CHECKED_TIMES) - exact).max())

    def area(self, seconds: float = 3600.0) -> float:
        """∫ G over the first `seconds`. The feedback against a steady flow grows as m times it."""
        rates = rates_of(np.array(self.half_lives))
        return float(-np.expm1(-rates * seconds) / rates @ np.array(self.weights))
