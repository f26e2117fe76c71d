"""The chance of each type of event, given the events before it but not the fair price.

In an order flow without news, past events tell of the hidden gap between the fair price and the
micro-price. A filter keeps a Gaussian belief in it, and averages the pull over that belief.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float64

from qrjax.calibration.order_flow.sample import Sample
from qrjax.data.table import micro_prices
from qrjax.market.anchor import Anchor
from qrjax.model.influences.protocol import Scalar
from qrjax.model.next_event.pull import Pull
from qrjax.model.numerics.pytree import as_array

_NODES, _WEIGHTS = (np.float32(x) for x in np.polynomial.hermite_e.hermegauss(9))

Belief = tuple[Scalar, Scalar]
"""The gap's mean and variance."""


def predicted_types(
    logs: Float64[np.ndarray, "events types"],
    sample: Sample,
    pull: Pull,
    anchor: Anchor,
    events_per_hour: float,
) -> Float64[np.ndarray, "events types"]:
    """`logs` are the types' log weights without the pull."""
    prices = micro_prices(sample.observed.columns)
    moves, follows_gap = np.diff(prices, prepend=prices[:1]), np.isnan(sample.observed.wait)
    rows = (np.float32(logs), np.float32(moves), follows_gap, sample.observed.type)
    variances = as_array([np.var(anchor.start_gaps), anchor.volatility**2 / events_per_hour])
    return np.asarray(_filter(pull, variances, rows, sample.is_remainder), float)


@jax.jit
def _filter(pull: Pull, variances: Array, rows: Any, is_remainder: Array) -> Array:
    """`variances` are the gap's, and that of the fair price's change from event to event."""
    unknown = jnp.float32(0), variances[0]

    def see(belief: Belief, row: Any) -> tuple[Belief, Array]:
        (logs, move, follows_gap, seen), is_forced = row
        mean = jnp.where(follows_gap, unknown[0], belief[0] - move)
        variance = jnp.where(follows_gap, unknown[1], belief[1] + variances[1])
        gaps = mean + jnp.sqrt(variance) * _NODES
        tilted = pull.tilted(list(logs), [jnp.float32(0)] * len(logs), pull.of_gap(gaps))
        joint = _WEIGHTS * jax.nn.softmax(jnp.stack(tilted), axis=0)
        weights = jnp.where(is_forced, _WEIGHTS, joint[seen] + 1e-30 * _WEIGHTS)
        mean = jnp.average(gaps, weights=weights)
        belief = mean, jnp.average((gaps - mean) ** 2, weights=weights)
        return belief, joint.sum(1) / _WEIGHTS.sum()

    return jax.lax.scan(see, unknown, (rows, is_remainder))[1]
