"""Generalised linear regression under Gaussian priors, with weights that are tied to each other.

Its derivatives have closed forms, and compiling them would take longer than the fit, so this is
NumPy. Events lie along the last axis, where reductions over the few outputs vectorise.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float32, Float64, Int64
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array
from scipy.special import expit
from threadpoolctl import threadpool_limits

Vector = Float64[np.ndarray, " free"]
Hessian = Float64[np.ndarray, "free free"]
Design = Float32[np.ndarray, "inputs events"]
Logs = Float32[np.ndarray, "outputs events"]
"""The linear predictors, which are the weights times the design."""
Curvatures = Float32[np.ndarray, "outputs outputs events"]
Ties = Float64[np.ndarray, "free outputs inputs"]
"""The weights that one unit of each free parameter stands for."""
Rows = slice | Int64[np.ndarray, " events"]

_BATCH = 4096
"""The arrays of so many events fit in the processor's cache."""


class Outcomes(Protocol):
    """What was seen, with minus its log-likelihood as a function of the `logs` of some `rows`."""

    def loss(self, logs: Logs, rows: Rows) -> tuple[float, Logs]:
        """Return the loss summed over the rows, and its first derivatives by the logs."""

    def curvatures(self, logs: Logs, rows: Rows) -> Curvatures:
        """Return the second derivatives of each row's loss."""


class Choices(NamedTuple):
    """Each event chose one output, with odds of the exponential of its log plus its offset."""

    chosen: Int64[np.ndarray, " events"]
    offsets: Logs

    def loss(self, logs: Logs, rows: Rows) -> tuple[float, Logs]:
        chosen = (self.chosen[rows], np.arange(logs.shape[1]))
        logs = self._log_odds(logs, rows)
        odds = np.exp(logs)
        total = odds.sum(0)
        slopes = odds / total
        slopes[chosen] -= 1
        return np.sum(np.log(total) - logs[chosen], dtype=float), slopes

    def curvatures(self, logs: Logs, rows: Rows) -> Curvatures:
        odds = np.exp(self._log_odds(logs, rows))
        probabilities = odds / odds.sum(0)
        identity = np.eye(len(logs), dtype=np.float32)[..., None]
        return probabilities[:, None] * (identity - probabilities)

    def _log_odds(self, logs: Logs, rows: Rows) -> Logs:
        logs = logs + self.offsets[:, rows]
        return logs - logs.max(0)  # so that no exponential overflows


class Flags(NamedTuple):
    """Things that happened or did not, with odds of the exponential of the one output."""

    happened: Bool[np.ndarray, " events"]

    def loss(self, logs: Logs, rows: Rows) -> tuple[float, Logs]:
        happened = self.happened[rows]
        total = np.sum(np.logaddexp(0, logs) - happened * logs, dtype=float)
        return total, expit(logs) - happened

    def curvatures(self, logs: Logs, rows: Rows) -> Curvatures:
        return (expit(logs) * expit(-logs))[None]


class Durations(NamedTuple):
    """Gamma variables whose means are the exponential of the one output."""

    values: Float32[np.ndarray, " events"]
    dispersion: float
    """The variance of each over its squared mean."""

    def loss(self, logs: Logs, rows: Rows) -> tuple[float, Logs]:
        ratios = self.values[rows] * np.exp(-logs)
        return np.sum(ratios + logs, dtype=float) / self.dispersion, (1 - ratios) / self.dispersion

    def curvatures(self, logs: Logs, rows: Rows) -> Curvatures:
        return self.values[rows] * np.exp(-logs[None]) / self.dispersion


def posterior_mode(design: Design, outcomes: Outcomes, ties: Ties, deviations: Vector) -> Vector:
    """Find the likeliest free parameters, under priors about zero of the given `deviations`."""
    events = design.shape[1]
    precision = deviations**-2
    flat_ties = csr_array(ties.reshape(len(ties), -1))
    shuffled = np.random.default_rng(0).permutation(events)

    def weights_at(x: Vector) -> Float32[np.ndarray, "outputs inputs"]:
        return (x @ flat_ties).reshape(ties.shape[1:]).astype(np.float32)

    def loss(x: Vector) -> tuple[float, Vector]:
        weights = weights_at(x)
        value = precision @ x**2 / 2
        by_weights = np.zeros(weights.shape)
        for start in range(0, events, _BATCH):
            rows = slice(start, start + _BATCH)
            batch_loss, slopes = outcomes.loss(weights @ design[:, rows], rows)
            value += batch_loss
            by_weights += slopes @ design[:, rows].T
        return value, flat_ties @ by_weights.ravel() + precision * x

    def rough_hessian(x: Vector, sample_size: int) -> Hessian:
        weights = weights_at(x)
        sample = shuffled[:sample_size]
        outputs = len(weights)
        blocks = np.zeros(weights.shape * 2)
        for start in range(0, len(sample), _BATCH):
            rows = sample[start : start + _BATCH]
            inputs = design.take(rows, axis=1)
            curvatures = outcomes.curvatures(weights @ inputs, rows)
            for i, j in itertools.combinations_with_replacement(range(outputs), 2):
                blocks[i, :, j] += (inputs * curvatures[i, j]) @ inputs.T
                blocks[j, :, i] = blocks[i, :, j]
        by_weights = blocks.reshape(weights.size, weights.size)
        scale = events / max(len(sample), 1)
        return scale * (flat_ties @ (flat_ties @ by_weights).T) + np.diag(precision)

    with (
        threadpool_limits(1, "blas"),  # on a busy machine, threads would wait at each small product
        np.errstate(over="ignore", invalid="ignore"),  # the line search rejects such a step
    ):
        # The curvature at zero is far from that at the mode, so it is measured again on the way.
        x = np.zeros(len(ties))
        x = _minimise(loss, x, rough_hessian(x, _BATCH), slope=0.3 * (events / len(x)) ** 0.5)
        return _minimise(loss, x, rough_hessian(x, _BATCH + events // 16), slope=0.05)


def _minimise(
    loss: Callable[[Vector], tuple[float, Vector]],
    start: Vector,
    hessian: Hessian,
    slope: float,
) -> Vector:
    """Run L-BFGS in coordinates that `hessian` whitens, until no derivative exceeds `slope`.

    In those coordinates a derivative is about the distance from the minimum, in standard errors.
    """
    from scipy.optimize import minimize

    # The ridge outweighs what float32 has rounded.
    ridged = hessian + 1e-6 * hessian.diagonal().max() * np.eye(len(start))
    whiten = solve_triangular(np.linalg.cholesky(ridged).T, np.eye(len(start)))

    def whitened(z: Vector) -> tuple[float, Vector]:
        value, gradient = loss(start + whiten @ z)
        return value, whiten.T @ gradient

    options = {"gtol": slope, "ftol": 0, "maxiter": 150}
    found = minimize(whitened, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return start + whiten @ found.x
