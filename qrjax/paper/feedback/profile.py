"""The paper's method: on a grid of (τ, β) with NNLS weights, search over m at each point."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float64

from qrjax.model.influences.decay_kernel import WIDE_HALF_LIVES, nnls_weights
from qrjax.paper.feedback.flows import TradeFlows
from qrjax.paper.feedback.log_likelihood import log_likelihood_of_bias, weighted_flow

_NEWTON_STEPS = 6


@dataclass(frozen=True, eq=False)
class Profile:
    """max over m of L*(τ, β, m), and the m that reaches it."""

    taus: Float64[np.ndarray, " taus"]
    """The grid's τ, in seconds."""
    betas: Float64[np.ndarray, " betas"]
    """The grid's β."""
    gain: Float64[np.ndarray, "taus betas"]
    """In log-likelihood over m = 0, at each point."""
    m: Float64[np.ndarray, "taus betas"]
    """The best m at each point."""

    def best(self, sign: int = 0) -> tuple[float, float, float]:
        """The (τ, β, m) of the highest point, among those where m has `sign` if there are any."""
        gain = np.where(sign * self.m >= 0, self.gain, self.gain - 1e30)
        i, j = np.unravel_index(gain.argmax(), gain.shape)
        return float(self.taus[i]), float(self.betas[j]), float(self.m[i, j])


def profile_likelihood(
    flows: TradeFlows, taus: Float64[np.ndarray, " taus"], betas: Float64[np.ndarray, " betas"]
) -> Profile:
    """Maximise the impact likelihood over m at each point of a grid of τ and β.

    Args:
        flows: The data, from `trade_flows`.
        taus: The values of τ, in seconds.
        betas: The values of β.

    Returns:
        The best m, of either sign, and its gain at each point.
    """
    taus, betas = np.asarray(taus, float), np.asarray(betas, float)
    # Rows of weight zero fill the data up to one of a few lengths, which share compiled code.
    rows = len(flows.weight)
    extra = -rows % (1 << max(rows.bit_length() - 3, 12))
    padded = jax.device_put(
        jax.tree.map(lambda x: np.pad(x, [(0, extra)] + [(0, 0)] * (x.ndim - 1)), flows)
    )
    weights = [nnls_weights(tau, beta, WIDE_HALF_LIVES) for tau in taus for beta in betas]
    results = np.array([_best_m(w.astype(np.float32), padded) for w in weights], float)
    return Profile(taus, betas, *results.T.reshape(2, len(taus), len(betas)))


@jax.jit
def _best_m(weights: Float[Array, " rates"], flows: TradeFlows) -> Float[Array, "2"]:
    """On either side of zero L* is concave in m, so a few guarded Newton steps find its top."""
    phi = weighted_flow(flows, weights)
    scale = jnp.sqrt(jnp.average(phi**2, weights=flows.weight)) + 1e-12

    def top(sign: Float[Array, ""]) -> Float[Array, "2"]:
        def gain(size: Float[Array, ""]) -> Float[Array, ""]:
            return log_likelihood_of_bias(size * (sign * phi / scale), flows)

        def slope(size: Float[Array, ""]) -> Float[Array, ""]:
            return jax.jvp(gain, (size,), (jnp.ones_like(size),))[1]

        def newton(size: Float[Array, ""], _: None) -> tuple[Float[Array, ""], None]:
            first, second = jax.jvp(slope, (size,), (jnp.ones_like(size),))
            step = jnp.minimum(first / jnp.maximum(-second, 1e-12), 0.1 + size)
            return jnp.maximum(size + step, 0), None

        size, _ = jax.lax.scan(newton, jnp.zeros_like(scale), length=_NEWTON_STEPS)
        return jnp.stack([gain(size), sign * size / scale])

    both = jax.lax.map(top, jnp.array([1, -1], phi.dtype))
    return both[both[:, 0].argmax()]
