"""Generalised linear regression under Gaussian priors, with weights that are tied to each other.

Its derivatives have closed forms, and compiling them would take longer than the fit, so this is
NumPy. Events lie along the last axis, where reductions over the few outputs vectorise.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float32, Float64, Int64
from threadpoolctl import threadpool_limits

from qrjax._host.lbfgs import Vector, minimise

Design = Float32[np.ndarray, "inputs events"]
Logs = Float32[np.ndarray, "outputs events"]
Curvatures = Float32[np.ndarray, "outputs outputs events"]
Ties = Float64[np.ndarray, "free outputs inputs"]
"""The weights that one unit of each free parameter stands for."""
Rows = slice | Int64[np.ndarray, " events"]

_BATCH = 4096
"""Events whose arrays fit in the processor's cache."""


class Outcomes(Protocol):
    """What was seen, and minus its log-likelihood as a function of the `logs` of some `rows`."""

    def loss(self, logs: Logs, rows: Rows) -> tuple[float, Logs]:
        """Its sum, and its first derivatives."""

    def curvatures(self, logs: Logs, rows: Rows) -> Curvatures:
        """Its second derivatives."""


class Choices(NamedTuple):
    """Each event chose one output, with odds of the exponential of its log plus its offset."""

    chosen: Int64[np.ndarray, " events"]
    offsets: Logs

    def loss(self, logs: Logs, rows: Rows) -> tuple[float, Logs]:
        chosen = self.chosen[rows], np.arange(logs.shape[1])
        logs = self._below_top(logs, rows)
        odds = np.exp(logs)
        total = odds.sum(0)
        slopes = odds / total
        slopes[chosen] -= 1
        return np.sum(np.log(total) - logs[chosen], dtype=float), slopes

    def curvatures(self, logs: Logs, rows: Rows) -> Curvatures:
        odds = np.exp(self._below_top(logs, rows))
        chances = odds / odds.sum(0)
        return chances[:, None] * (np.eye(len(logs), dtype=np.float32)[..., None] - chances)

    def _below_top(self, logs: Logs, rows: Rows) -> Logs:
        logs = logs + self.offsets[:, rows]
        return logs - logs.max(0)


class Durations(NamedTuple):
    """Gamma variables whose means are the exponential of the one output."""

    values: Float32[np.ndarray, " events"]
    noise: float
    """Their squared coefficient of variation."""

    def loss(self, logs: Logs, rows: Rows) -> tuple[float, Logs]:
        ratios = self.values[rows] * np.exp(-logs)
        return np.sum(ratios + logs, dtype=float) / self.noise, (1 - ratios) / self.noise

    def curvatures(self, logs: Logs, rows: Rows) -> Curvatures:
        return self.values[rows] * np.exp(-logs[None]) / self.noise


def posterior_mode(design: Design, outcomes: Outcomes, ties: Ties, deviations: Vector) -> Vector:
    """The free parameters, under priors about zero. The logs are their weights times `design`."""
    count, precision, flat = design.shape[1], deviations**-2, ties.reshape(len(ties), -1)
    batches = [slice(start, start + _BATCH) for start in range(0, count, _BATCH)]
    shuffled = np.random.default_rng(0).permutation(count)

    def weights_at(x: Vector) -> Float32[np.ndarray, "outputs inputs"]:
        return np.tensordot(x, ties, 1).astype(np.float32)

    def posterior(x: Vector) -> tuple[float, Vector]:
        weights, value, gradient = weights_at(x), precision @ x**2 / 2, np.zeros(ties.shape[1:])
        for rows in batches:
            loss, slopes = outcomes.loss(weights @ design[:, rows], rows)
            value += loss
            gradient += slopes @ design[:, rows].T
        return value, flat @ gradient.ravel() + precision * x

    def hessian(x: Vector, events: int) -> Float64[np.ndarray, "free free"]:
        """A rough one, from so many events."""
        in_weights, few = np.zeros((flat.shape[1],) * 2), shuffled[:events]
        for start in range(0, len(few), _BATCH):
            part = design.take(rows := few[start : start + _BATCH], axis=1)
            curvatures = outcomes.curvatures(weights_at(x) @ part, rows)
            in_weights += np.block([[part * each @ part.T for each in row] for row in curvatures])
        return count / max(len(few), 1) * flat @ in_weights @ flat.T + np.diag(precision)

    origin = np.zeros(len(ties))
    with (
        threadpool_limits(1, "blas"),  # on a busy machine, threads would wait at each small product
        np.errstate(over="ignore", invalid="ignore"),  # the line search rejects such a step
    ):
        near = minimise(posterior, origin, hessian(origin, _BATCH), tolerance=count * 1e-3)
        return minimise(posterior, near, hessian(near, _BATCH + count // 16), tolerance=0.1)
