"""Maximise the impact likelihood over some of its parameters, streaming the data from disk.

Everything here runs with JAX's 64-bit mode on for the calling thread only.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float64

from qrjax._host.workers import Threads, available_cores
from qrjax.model.influences.decay_kernel import ImpactParameters
from qrjax.paper.feedback.flows import ROWS, Chunk, TradeFlows
from qrjax.paper.feedback.log_likelihood import impact_log_likelihood

Vector = Float64[np.ndarray, " free"]

BOUNDS = {"tau": (0.25, 1000.0), "beta": (0.25, 5.0), "trade_scale": (0.1, 10.0)}
"""Within these the smooth weights follow the power law. They are searched on a log scale."""

_SEARCH = {"gtol": 3e-3, "norm": 2, "maxiter": 150}
"""The search stops within a few thousandths of a standard error from the top."""


@dataclass(frozen=True)
class Likelihood:
    """L* over pieces of data, as a function of the `free` parameters. `values` holds the others."""

    pieces: Any
    free: tuple[str, ...]
    values: dict[str, float]

    def derivatives(self, x: Vector, order: int = 1) -> list[np.ndarray]:
        """Each piece's value, gradient and, with order 2, Hessian. Sums of them are in float64."""

        def one(index: int) -> Any:
            with jax.enable_x64(True):
                result = _derivatives(x, self.values, self.pieces[index], self.free, order)
                return [np.asarray(part) for part in result]

        with Threads(min(available_cores(), 8)) as pool:
            return [
                np.array(parts)
                for parts in zip(*pool.map(one, range(len(self.pieces))), strict=True)
            ]

    def total(self, x: Vector, order: int = 1) -> list[np.ndarray]:
        return [part.sum(0) for part in self.derivatives(x, order)]


def in_pieces(flows: TradeFlows) -> list[TradeFlows]:
    """Rows cut to one length, the last piece filled with rows of weight zero."""

    def piece(x: Any, start: int) -> np.ndarray:
        part = x[start : start + ROWS]
        return np.pad(part, [(0, ROWS - len(part))] + [(0, 0)] * (x.ndim - 1))

    starts = range(0, len(flows.weight), ROWS)
    return [jax.device_put(jax.tree.map(partial(piece, start=i), flows)) for i in starts]


def maximise(
    likelihood: Likelihood, start: Vector, hessian: np.ndarray
) -> tuple[Vector, float, bool]:
    """The top of L*, its value, and whether the search converged.

    Bounded parameters pass through a sine, so that a bound is a smooth optimum that can be reached.
    The coordinates are whitened by `hessian`, which makes the first step a Newton step.
    """
    from scipy.optimize import minimize

    free = likelihood.free
    with jax.enable_x64(True):
        origin = _unconstrained(start, free)
        jacobian = np.asarray(_constrained(origin, free)[1])
        curvature = -hessian * np.outer(jacobian, jacobian) + np.diag([n in BOUNDS for n in free])
        unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-12))
        spectrum, axes = np.linalg.eigh(curvature * np.outer(unit, unit))
        whiten = unit[:, None] * axes / np.sqrt(np.maximum(np.abs(spectrum), 1e-9))

        def loss(z: Vector) -> tuple[float, Vector]:
            x, jacobian = map(np.asarray, _constrained(origin + whiten @ z, free))
            value, gradient = likelihood.total(x)
            return -float(value), -whiten.T @ (jacobian * gradient)

        found = minimize(loss, np.zeros(len(free)), jac=True, method="BFGS", options=_SEARCH)
        converged = bool(found.jac @ found.hess_inv @ found.jac < 0.01)
        return _constrained(origin + whiten @ found.x, free)[0], -found.fun, converged


@partial(jax.jit, static_argnums=(3, 4))
def _derivatives(
    x: Float[Array, " free"], values: dict[str, Any], piece: Any, free: tuple[str, ...], order: int
) -> tuple[Array, ...]:
    flows = piece.expand() if isinstance(piece, Chunk) else piece

    def gain(x: Float[Array, " free"]) -> Float[Array, ""]:
        named = values | dict(zip(free, x, strict=True))
        trade_scale = named.pop("trade_scale", None)
        return impact_log_likelihood(ImpactParameters(**named), flows, trade_scale)

    first = jax.value_and_grad(gain)
    if order == 1:
        return first(x)
    (value, gradient), along = jax.linearize(first, x)
    return value, gradient, jax.vmap(along)(jnp.eye(len(free)))[1]


def _log_range(name: str) -> tuple[float, float]:
    low, high = np.log(BOUNDS[name])
    return (high + low) / 2, (high - low) / 2


def _constrained(u: Vector, free: Sequence[str]) -> tuple[Vector, Vector]:
    """The parameters, and the derivative of each by its coordinate."""
    x, slope = np.array(u), np.ones(len(u))
    for i, name in enumerate(free):
        if name in BOUNDS:
            centre, half = _log_range(name)
            x[i] = np.exp(centre + half * np.sin(u[i]))
            slope[i] = x[i] * half * np.cos(u[i])
    return x, slope


def _unconstrained(x: Vector, free: Sequence[str]) -> Vector:
    u = np.array(x)
    for i, name in enumerate(free):
        if name in BOUNDS:
            centre, half = _log_range(name)
            u[i] = np.arcsin(np.clip((np.log(x[i]) - centre) / half, -0.999, 0.999))
    return u
