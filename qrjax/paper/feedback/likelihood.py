"""The reduced log-likelihood L* of the impact parameters, and its profile on a grid of (τ, β)."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Float64

from qrjax.model.events import ASK
from qrjax.model.influences.decay_kernel import WIDE_HALF_LIVES, ImpactParameters, nnls_weights
from qrjax.model.influences.feedback import favoured_side, log_tilt, scale_flow
from qrjax.paper.feedback.flows import TradeFlows, pad_flows

Scalar = Float[Array, ""]

_NEWTON_STEPS = 6


def impact_log_likelihood(
    theta: ImpactParameters, flows: TradeFlows, trade_scale: ArrayLike | None = None
) -> Float[Array, ""]:
    """L*(τ, β, m) = Σ log f − log Z is the gain in log-likelihood over a market without feedback.

    It is pure JAX, differentiable in `theta` and `trade_scale` except for a kink at m = 0, and is
    summed in float64 if JAX's 64-bit mode is on.

        flows = trade_flows("data/", "msft-2012")
        jax.grad(impact_log_likelihood)(qrjax.ImpactParameters(50.0, 1.5, 0.02), flows)

    Args:
        theta: The impact parameters.
        flows: The data, from `trade_flows`.
        trade_scale: Multiplies the market's trade probabilities before the bias does.

    Returns:
        The gain in nats, as a JAX scalar.
    """
    impact = theta.smooth_impact()
    phi = _weighted_flow(flows, impact.weights)
    bias = scale_flow(phi, impact.m_plus, impact.m_minus)
    return _gain_of_bias(bias, flows, trade_scale)


def _weighted_flow(flows: TradeFlows, weights: Float[Array, " rates"]) -> Float[Array, " events"]:
    """Compute the paper's φ, the flow of past trades under the kernel."""
    # By default an accelerator would round the factors to as few as 8 bits.
    return jnp.matmul(flows.flow.astype(weights.dtype), weights, precision="highest")


def _gain_of_bias(
    bias: Float[Array, " events"], flows: TradeFlows, trade_scale: ArrayLike | None = None
) -> Scalar:
    at_bid, at_ask = jnp.asarray(flows.trade_probability, bias.dtype).T
    favoured = jnp.where(favoured_side(bias) == ASK, at_ask, at_bid)
    side = jnp.asarray(flows.trade_side, jnp.int32)
    if trade_scale is None:
        terms = log_tilt(bias, favoured, side)
    else:
        # Scaling the trades is one more tilt, with a normaliser of its own.
        normaliser = 1 + (trade_scale - 1) * (at_bid + at_ask)
        terms = log_tilt(bias, favoured * trade_scale / normaliser, side)
        terms += jnp.where(side != 0, jnp.log(trade_scale), 0) - jnp.log(normaliser)
    return jnp.sum(flows.weight.astype(bias.dtype) * terms)


@dataclass(frozen=True, eq=False)
class Profile:
    """The maximum over m of L*(τ, β, m) at each point of a grid, and the m that reaches it."""

    taus: Float64[np.ndarray, " taus"]
    """The grid's τ, in seconds."""
    betas: Float64[np.ndarray, " betas"]
    """The grid's β."""
    gain: Float64[np.ndarray, "taus betas"]
    """The gain in log-likelihood over m = 0 at each point."""
    m: Float64[np.ndarray, "taus betas"]
    """The best m at each point."""

    def best(self, sign: int = 0) -> tuple[float, float, float]:
        """Return (τ, β, m) at the highest point, among those where m has `sign` if any has."""
        gain = np.where(sign * self.m >= 0, self.gain, -np.inf)
        i, j = np.unravel_index(gain.argmax(), gain.shape)
        return float(self.taus[i]), float(self.betas[j]), float(self.m[i, j])


def profile_likelihood(
    flows: TradeFlows, taus: Float64[np.ndarray, " taus"], betas: Float64[np.ndarray, " betas"]
) -> Profile:
    """Maximise the impact likelihood over m at each point of a grid of τ and β.

    This is the paper's own method, with kernel weights by non-negative least squares.

        tau, beta, m = profile_likelihood(flows, taus=[5, 50, 500], betas=[0.5, 1.5]).best()

    Args:
        flows: The data, from `trade_flows`.
        taus: The values of τ, in seconds.
        betas: The values of β.

    Returns:
        The best m, of either sign, and its gain at each point.
    """
    taus = np.asarray(taus, float)
    betas = np.asarray(betas, float)
    # The data is filled up to one of four lengths an octave, which then share compiled code.
    rows = len(flows.weight)
    step = 1 << max(rows.bit_length() - 3, 12)
    flows = jax.device_put(pad_flows(flows, step * math.ceil(rows / step)))

    gain = np.zeros((len(taus), len(betas)))
    m = np.zeros_like(gain)
    for i, j in np.ndindex(gain.shape):
        weights = nnls_weights(taus[i], betas[j], WIDE_HALF_LIVES)
        gain[i, j], m[i, j] = _best_m(weights.astype(np.float32), flows)
    return Profile(taus=taus, betas=betas, gain=gain, m=m)


@jax.jit
def _best_m(weights: Float[Array, " rates"], flows: TradeFlows) -> tuple[Scalar, Scalar]:
    """Return the highest gain for a kernel, and its m.

    On either side of zero L* is concave in m, so a few guarded Newton steps find its top.
    """
    phi = _weighted_flow(flows, weights)
    # The search is over the root mean square of the bias, which has one scale for every kernel.
    scale = jnp.sqrt(jnp.average(phi**2, weights=flows.weight)) + 1e-12

    def top(sign: Scalar) -> tuple[Scalar, Scalar]:
        def gain(size: Scalar) -> Scalar:
            return _gain_of_bias(size * (sign * phi / scale), flows)

        def slope(size: Scalar) -> Scalar:
            return jax.jvp(gain, (size,), (jnp.ones_like(size),))[1]

        def newton(size: Scalar, _: None) -> tuple[Scalar, None]:
            first, second = jax.jvp(slope, (size,), (jnp.ones_like(size),))
            step = jnp.minimum(first / jnp.maximum(-second, 1e-12), 0.1 + size)
            return jnp.maximum(size + step, 0), None

        size, _ = jax.lax.scan(newton, jnp.zeros_like(scale), length=_NEWTON_STEPS)
        return gain(size), sign * size / scale

    gains, ms = jax.lax.map(top, jnp.array([1, -1], phi.dtype))
    return gains.max(), ms[gains.argmax()]
