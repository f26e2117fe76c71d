"""The decay kernel G(t) = (1 + t/τ)^−β, and sums of exponentials that stand in for it."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

PAPER_HALF_LIVES = np.logspace(-2, 3, 12)
WIDE_HALF_LIVES = np.logspace(-2, 5, 24)

_CHECKED_TIMES = np.concatenate([[0], np.logspace(-3, np.log10(3600), 400)])
_TOLERANCE = 0.002


def power_law(t: Float[np.ndarray, " n"], tau: float, beta: float) -> Float[np.ndarray, " n"]:
    return (1 + t / tau) ** -beta


def rates_of(half_lives: Float[np.ndarray, " terms"]) -> Float[np.ndarray, " terms"]:
    """λ = log 2 / h."""
    return np.log(2) / np.asarray(half_lives)


def nnls_weights(
    tau: float, beta: float, half_lives: Float[np.ndarray, " terms"] = PAPER_HALF_LIVES
) -> Float[np.ndarray, " terms"]:
    """Weights by non-negative least squares, at 100 log-spaced times that span the half-lives."""
    from scipy.optimize import nnls  # slow to import, and a stored market does not need it

    t = np.geomspace(half_lives[0], half_lives[-1], 100)
    basis = np.exp(-np.outer(t, rates_of(half_lives)))
    return nnls(basis, power_law(t, tau, beta), maxiter=10_000)[0]


@dataclass(frozen=True)
class Kernel:
    """The power law with time scale `tau` (seconds) and exponent `beta`, as it is simulated."""

    tau: float
    beta: float
    half_lives: tuple[float, ...]
    weights: tuple[float, ...]

    @classmethod
    def fit(cls, tau: float = 50.0, beta: float = 1.5) -> "Kernel":
        """Use the paper's 12 half-lives, or 24 wider ones where those miss by more than 0.002.

        Terms of weight zero are left out: each term costs an exponential an event.
        """
        for half_lives in (PAPER_HALF_LIVES, WIDE_HALF_LIVES):
            weights = nnls_weights(tau, beta, half_lives)
            used = weights > 0
            kernel = cls(tau, beta, tuple(half_lives[used].tolist()), tuple(weights[used].tolist()))
            if kernel.error <= _TOLERANCE:
                break
        return kernel

    def __call__(self, t: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.exp(-np.outer(t, rates_of(np.array(self.half_lives)))) @ np.array(self.weights)

    @property
    def error(self) -> float:
        """The largest distance from the power law over an hour. G(0) is 1."""
        exact = power_law(_CHECKED_TIMES, self.tau, self.beta)
        return float(np.abs(self(_CHECKED_TIMES) - exact).max())
