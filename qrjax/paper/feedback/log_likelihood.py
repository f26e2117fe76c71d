"""The reduced log-likelihood of the impact parameters."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from qrjax.model.events import ASK
from qrjax.model.influences.decay_kernel import ImpactParameters
from qrjax.model.influences.feedback import favoured_side, log_tilt, scale_flow
from qrjax.paper.feedback.flows import TradeFlows


def impact_log_likelihood(
    theta: ImpactParameters, flows: TradeFlows, trade_scale: ArrayLike | None = None
) -> Float[Array, ""]:
    """L*(τ, β, m) = Σ log f − log Z: the gain in log-likelihood over a market without feedback.

    It is pure JAX, differentiable in `theta` and `trade_scale` except for a kink at m = 0, and is
    summed in float64 if JAX's 64-bit mode is on.

    Args:
        theta: The impact parameters.
        flows: The data, from `trade_flows`.
        trade_scale: Multiplies the market's trade probabilities before the bias does.

    Returns:
        The gain in nats, as a JAX scalar.
    """
    impact = theta.smooth_impact()
    phi = weighted_flow(flows, impact.weights)
    return log_likelihood_of_bias(
        scale_flow(phi, impact.m_plus, impact.m_minus), flows, trade_scale
    )


def weighted_flow(flows: TradeFlows, weights: Float[Array, " rates"]) -> Float[Array, " events"]:
    """φ. By default an accelerator would round the factors to as few as 8 bits."""
    return jnp.matmul(flows.flow.astype(weights.dtype), weights, precision="highest")


def log_likelihood_of_bias(
    bias: Float[Array, " events"], flows: TradeFlows, trade_scale: ArrayLike | None = None
) -> Float[Array, ""]:
    bid, ask = flows.trade_probability.astype(bias.dtype).T
    favoured = jnp.where(favoured_side(bias) == ASK, ask, bid)
    side = flows.trade_side.astype(jnp.int32)
    if trade_scale is None:
        terms = log_tilt(bias, favoured, side)
    else:
        total = 1 + (trade_scale - 1) * (bid + ask)
        terms = log_tilt(bias, favoured * trade_scale / total, side)
        terms += jnp.where(side != 0, jnp.log(trade_scale), 0) - jnp.log(total)
    return jnp.sum(flows.weight.astype(bias.dtype) * terms)
