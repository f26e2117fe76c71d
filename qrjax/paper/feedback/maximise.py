"""Maximise the impact likelihood over some of its parameters, streaming the data from disk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float64

from qrjax._host.workers import Threads, available_cores
from qrjax.model.influences.decay_kernel import ImpactParameters
from qrjax.paper.feedback.flows import CHUNK_EVENTS, Chunk, ChunkStore, TradeFlows, pad_flows
from qrjax.paper.feedback.likelihood import impact_log_likelihood

T = TypeVar("T")
Vector = Float64[np.ndarray, " free"]
Matrix = Float64[np.ndarray, "free free"]

BOUNDS = {"tau": (0.25, 1000.0), "beta": (0.25, 5.0), "trade_scale": (0.1, 10.0)}
"""Within these the smooth weights follow the power law. They are searched on a log scale."""

_BFGS_OPTIONS = {"gtol": 3e-3, "norm": 2, "maxiter": 150}
"""The search stops within a few thousandths of a standard error from the top."""
_MOST_THREADS = 8


class Derivatives(NamedTuple):
    """L* on each piece of the data, with its first two derivatives."""

    value: Float64[np.ndarray | Array, "*pieces"]
    gradient: Float64[np.ndarray | Array, "*pieces free"]
    hessian: Float64[np.ndarray | Array, "*pieces free free"]


@dataclass(frozen=True)
class Likelihood:
    """L* over pieces of data, as a function of the `free` parameters. It is summed in float64."""

    pieces: ChunkStore | list[TradeFlows]
    free: tuple[str, ...]
    held: dict[str, float]
    """The values of the other parameters."""

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        values, gradients = self._on_each_piece(_value_and_gradient, x)
        return float(values.sum()), gradients.sum(0)

    def derivatives(self, x: Vector) -> Derivatives:
        return self._on_each_piece(_derivatives, x)

    def hessian(self, x: Vector) -> Matrix:
        return np.sum(self.derivatives(x).hessian, axis=0)

    def _on_each_piece(self, function: Callable[..., T], x: Vector) -> T:
        """Stack the results of `function`, which a few threads compute."""

        def on_piece(index: int) -> T:
            with jax.enable_x64(True):  # which holds for this thread alone
                return jax.device_get(function(x, self.held, self.pieces[index], self.free))

        with Threads(min(available_cores(), _MOST_THREADS)) as pool:
            results = list(pool.map(on_piece, range(len(self.pieces))))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def in_pieces(flows: TradeFlows) -> list[TradeFlows]:
    """Cut flows into pieces of one length, on the device."""
    pieces = []
    for start in range(0, len(flows.weight), CHUNK_EVENTS):
        piece = TradeFlows(*(column[start : start + CHUNK_EVENTS] for column in flows))
        pieces.append(jax.device_put(pad_flows(piece, CHUNK_EVENTS)))
    return pieces


def _gain(
    x: Float[Array, " free"],
    held: dict[str, float],
    piece: Chunk | TradeFlows,
    free: tuple[str, ...],
) -> Float[Array, ""]:
    flows = piece.expand() if isinstance(piece, Chunk) else piece
    parameters = held | dict(zip(free, x, strict=True))
    trade_scale = parameters.pop("trade_scale", None)
    return impact_log_likelihood(ImpactParameters(**parameters), flows, trade_scale)


_value_and_gradient = jax.jit(jax.value_and_grad(_gain), static_argnums=3)


@partial(jax.jit, static_argnums=3)
def _derivatives(
    x: Float[Array, " free"],
    held: dict[str, float],
    piece: Chunk | TradeFlows,
    free: tuple[str, ...],
) -> Derivatives:
    gain = partial(_gain, held=held, piece=piece, free=free)
    (value, gradient), along = jax.linearize(jax.value_and_grad(gain), x)
    _, hessian = jax.vmap(along)(jnp.eye(len(free)))
    return Derivatives(value, gradient, hessian)


class Maximum(NamedTuple):
    x: Vector
    gain: float
    converged: bool


def maximise(likelihood: Likelihood, start: Vector, hessian: Matrix) -> Maximum:
    """Find the top of L*, given a rough `hessian` at the `start`.

    Bounded parameters pass through a sine, so that a bound is a smooth optimum that can be reached.
    The coordinates are whitened by `hessian`, which points the first step as Newton's would.
    """
    from scipy.optimize import minimize

    free = likelihood.free
    origin = _unconstrain(start, free)
    _, slopes = _constrain(origin, free)
    # At a bound the sine is flat. The added 1 keeps a step there from going round many times.
    curvature = -hessian * np.outer(slopes, slopes) + np.diag([name in BOUNDS for name in free])
    whiten = _whitening(curvature)

    def loss(z: Vector) -> tuple[float, Vector]:
        x, slopes = _constrain(origin + whiten @ z, free)
        value, gradient = likelihood.value_and_gradient(x)
        return -value, -whiten.T @ (slopes * gradient)

    found = minimize(loss, np.zeros(len(free)), jac=True, method="BFGS", options=_BFGS_OPTIONS)
    x, _ = _constrain(origin + whiten @ found.x, free)
    # SciPy's own verdict would also fail a search that rounding stopped at the very top.
    remaining_gain = found.jac @ found.hess_inv @ found.jac / 2
    return Maximum(x=x, gain=-float(found.fun), converged=bool(remaining_gain < 0.005))


def _whitening(curvature: Matrix) -> Matrix:
    """Find coordinates in which the curvature is ±1 in every direction."""
    unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-12))
    spectrum, axes = np.linalg.eigh(curvature * np.outer(unit, unit))
    return unit[:, None] * axes / np.sqrt(np.maximum(np.abs(spectrum), 1e-9))


def _constrain(coordinates: Vector, free: Sequence[str]) -> tuple[Vector, Vector]:
    """Return the parameters, and the derivative of each by its coordinate."""
    x = np.array(coordinates)
    slopes = np.ones(len(x))
    for i, name in enumerate(free):
        if name in BOUNDS:
            centre, radius = _log_range(name)
            x[i] = np.exp(centre + radius * np.sin(coordinates[i]))
            slopes[i] = x[i] * radius * np.cos(coordinates[i])
    return x, slopes


def _unconstrain(x: Vector, free: Sequence[str]) -> Vector:
    coordinates = np.array(x)
    for i, name in enumerate(free):
        if name in BOUNDS:
            centre, radius = _log_range(name)
            # On the bound itself the gradient is zero, and a search could never leave it.
            coordinates[i] = np.arcsin(np.clip((np.log(x[i]) - centre) / radius, -0.999, 0.999))
    return coordinates


def _log_range(name: str) -> tuple[float, float]:
    """Return the centre and the radius of a parameter's bounds, on a log scale."""
    low, high = np.log(BOUNDS[name])
    return (high + low) / 2, (high - low) / 2
