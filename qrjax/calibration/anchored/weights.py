"""Fit the order flow's log-linear weights by maximum likelihood, under mild Gaussian priors."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float64

from qrjax.calibration.anchored.sample import Sample
from qrjax.calibration.lbfgs import Vector, minimise
from qrjax.market.order_flow import OrderFlow
from qrjax.model.events import BID_CREATE, N_EVENTS
from qrjax.model.history import CONTEXTS, EVEN, LAST_MIRROR, ODD
from qrjax.model.order_flow import PAIRS, limits

Tables = dict[str, Any]
Layout = tuple[tuple[str, tuple[int, ...]], ...]
Losses = Callable[[Tables, Any], Float[Array, " events"]]

_BATCH = 4096

_MIRROR = np.add.outer([0, len(LAST_MIRROR)], LAST_MIRROR).ravel().tolist()
_DEVIATION = {"base": 10.0, "context": 1.0, "even": 0.5, "odd": 0.5}
"""Of the priors. They matter only for what the data has few events of."""
_SLOWEST_QUANTILE = 0.95
_WAIT_NOISE = 30.0
"""The squared variation of a wait. A wait tells so many times less than an exponential one."""


def fit_types(sample: Sample, beyond: OrderFlow | None = None) -> Tables:
    """`context`, `even` and `odd` of an `OrderFlow`; or what the sample needs `beyond` one's."""
    free = ~sample.is_remainder & ((sample.books.spread > 1) | (sample.observed.type < BID_CREATE))
    even, odd = (np.column_stack(x)[free] for x in sample.inputs[:2])
    offsets = np.column_stack(np.broadcast_arrays(*limits(sample.inputs, sample.books)))[free]
    if beyond:
        offsets += _type_logs(vars(beyond), sample.contexts[free], even, odd)
    start = {"base": (2, PAIRS), "context": (CONTEXTS, N_EVENTS)}
    start |= {"even": (PAIRS, len(EVEN)), "odd": (PAIRS, len(ODD))}
    data = (sample.contexts[free], even, odd, offsets, sample.observed.type[free])
    fitted = _fitted(_type_loss, start, data, 1.0)
    return {"context": _type_context(fitted), "even": fitted["even"], "odd": fitted["odd"]}


def fit_waits(sample: Sample, mean_waits: Float64[np.ndarray, "states events"]) -> Tables:
    """The `wait_` tables: factors on the clock's mean waits, by Gamma regression."""
    observed = sample.observed
    timed = ~sample.is_remainder & ~np.isnan(observed.wait)
    ratios = (observed.wait / mean_waits[observed.state, observed.type])[timed]
    data = (sample.contexts[timed], np.column_stack(sample.inputs.even)[timed], ratios)
    start = {"base": (2,), "context": (CONTEXTS,), "even": (len(EVEN),)}
    fitted = _fitted(_wait_loss, start, data, _WAIT_NOISE)
    context, even = _wait_context(fitted), fitted["even"]
    top = np.quantile(context[data[0]] + data[1] @ even, _SLOWEST_QUANTILE)
    return {"wait_context": context, "wait_even": even, "wait_top": top}


def _type_context(x: Tables) -> Float[Array, "contexts events"]:
    """Each entry is tied to its mirror image's."""
    mirrored = x["context"][jnp.array(_MIRROR)][:, jnp.arange(N_EVENTS) ^ 1]
    return (x["context"] + mirrored) / 2**0.5 + x["base"].repeat(len(LAST_MIRROR), 0).repeat(2, 1)


def _wait_context(x: Tables) -> Float[Array, " contexts"]:
    mirrored = x["context"][jnp.array(_MIRROR)]
    return (x["context"] + mirrored) / 2**0.5 + x["base"].repeat(len(LAST_MIRROR))


def _type_logs(x: Tables, contexts: Any, even: Any, odd: Any) -> Float[Array, "events types"]:
    """`TypeWeights.logs` for many events, as matrix products."""
    sides = jnp.tile(jnp.array([-1, 1]), PAIRS)[:, None]
    weights = jnp.hstack([x["context"].T, x["even"].repeat(2, 0), sides * x["odd"].repeat(2, 0)])
    return jnp.hstack([jax.nn.one_hot(contexts, CONTEXTS), even, odd]) @ weights.T


def _type_loss(x: Tables, data: Any) -> Float[Array, " events"]:
    contexts, even, odd, offsets, types = data
    logs = offsets + _type_logs(x | {"context": _type_context(x)}, contexts, even, odd)
    return -(jax.nn.log_softmax(logs) * jax.nn.one_hot(types, N_EVENTS)).sum(1)


def _wait_loss(x: Tables, data: Any) -> Float[Array, " events"]:
    contexts, even, ratios = data
    logs = jax.nn.one_hot(contexts, CONTEXTS) @ _wait_context(x) + even @ x["even"]
    return ratios * jnp.exp(-logs) + logs


def _fitted(loss: Losses, shapes: dict[str, Any], data: Any, noise: float) -> Tables:
    """The mode of the posterior. The data is cut into batches of one size, compiled once."""
    count, layout = len(data[0]), tuple(shapes.items())
    order = np.random.default_rng(0).permutation(-(-count // _BATCH) * _BATCH)
    columns = [x.astype(np.float32) if x.dtype.kind == "f" else x for x in data]
    batches = [
        jax.device_put(([x[rows % count] for x in columns], np.float32(rows < count) / noise))
        for rows in order.reshape(-1, _BATCH)
    ]
    precision = np.concatenate(
        [np.full(math.prod(x), _DEVIATION[name] ** -2) for name, x in layout]
    )

    def posterior(x: Vector) -> tuple[float, Vector]:
        parts = [_gradient(np.float32(x), loss, layout, *batch) for batch in batches]
        value, gradient = (np.sum(part, axis=0, dtype=float) for part in zip(*parts, strict=True))
        return value + precision @ x**2 / 2, gradient + precision * x

    x = np.zeros(len(precision))
    for tolerance in (count * 1e-3, 0.1):  # the second time with the curvature near the mode
        hessian = len(batches) * np.asarray(
            _hessian(np.float32(x), loss, layout, *batches[0]), float
        )
        x = minimise(posterior, x, hessian + np.diag(precision), tolerance)
    return _tables(x, layout)


def _tables(x: Any, layout: Layout) -> Tables:
    ends = np.cumsum([math.prod(shape) for _, shape in layout])
    return {
        name: x[end - math.prod(shape) : end].reshape(shape)
        for (name, shape), end in zip(layout, ends, strict=True)
    }


def _total(x: Any, loss: Losses, layout: Layout, data: Any, weights: Any) -> Float[Array, ""]:
    return (loss(_tables(x, layout), data) * weights).sum()


_gradient = jax.jit(jax.value_and_grad(_total), static_argnums=(1, 2))
_hessian = jax.jit(jax.hessian(_total), static_argnums=(1, 2))
