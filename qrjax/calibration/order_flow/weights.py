"""Fit the order flow's log-linear weights by maximum likelihood, under mild Gaussian priors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float64

from qrjax.calibration.order_flow.regression import (
    Choices,
    Design,
    Durations,
    Outcomes,
    Vector,
    posterior_mode,
)
from qrjax.calibration.order_flow.sample import Sample
from qrjax.model.events import BID_CREATE, N_EVENTS, PAIRS
from qrjax.model.next_event.history import BURST, CONTEXTS, EVEN, LAST_MIRROR, ODD

Tables = dict[str, Any]
Shapes = dict[str, tuple[int, ...]]
Weights = Float64[np.ndarray, "outputs inputs"]

_MIRROR = np.add.outer([0, len(LAST_MIRROR)], LAST_MIRROR).ravel()
_SIDES = np.tile([-1, 1], PAIRS)[:, None]
_TYPE_SHAPES: Shapes = {
    "base": (2, PAIRS),
    "context": (CONTEXTS, N_EVENTS),
    "even": (PAIRS, len(EVEN)),
    "odd": (PAIRS, len(ODD)),
}
_WAIT_SHAPES: Shapes = {"base": (2,), "context": (CONTEXTS,), "even": (len(EVEN + BURST),)}
_DEVIATION = {"base": 10.0, "context": 1.0, "even": 0.5, "odd": 0.5}
"""Of the priors. They matter only for what the data has few events of."""
_SLOWEST_QUANTILE = 0.95
_WAIT_NOISE = 30.0
"""The squared variation of a wait. A wait tells so many times less than an exponential one."""


def fit_types(sample: Sample) -> Tables:
    """`context`, `even` and `odd` of an `OrderFlow`."""
    free = ~sample.is_remainder & ((sample.books.spread > 1) | (sample.observed.type < BID_CREATE))
    design = _design(sample, free, *sample.inputs.even, *sample.inputs.odd)
    choices = Choices(sample.observed.type[free], sample.limits.compress(free, axis=1))
    return _type_tables(
        _fitted(design, choices, _TYPE_SHAPES, lambda x: _type_weights(_type_tables(x)))
    )


def fit_waits(sample: Sample, mean_waits: Float64[np.ndarray, "states events"]) -> Tables:
    """The `wait_` tables: factors on the clock's mean waits, by Gamma regression."""
    observed = sample.observed
    timed = ~sample.is_remainder & ~np.isnan(observed.wait)
    ratios = (observed.wait / mean_waits[observed.state, observed.type])[timed]
    design = _design(sample, timed, *sample.inputs.even, *sample.inputs.burst)
    durations = Durations(ratios.astype(np.float32), _WAIT_NOISE)
    (weights,) = _wait_weights(_fitted(design, durations, _WAIT_SHAPES, _wait_weights))
    top = float(np.quantile(weights.astype(np.float32) @ design, _SLOWEST_QUANTILE))
    return {"wait_context": weights[:CONTEXTS], "wait_even": weights[CONTEXTS:], "wait_top": top}


def _design(sample: Sample, chosen: Bool[np.ndarray, " events"], *inputs: Any) -> Design:
    """An indicator of each context, and then the `inputs`, for the `chosen` events."""
    indicators = np.arange(CONTEXTS)[:, None] == sample.contexts[chosen]
    return np.vstack([indicators, *(x[chosen] for x in inputs)], dtype=np.float32)


def _type_tables(x: Tables) -> Tables:
    """Each entry of `context` is tied to its mirror image's."""
    mirrored = x["context"][_MIRROR][:, np.arange(N_EVENTS) ^ 1]
    base = x["base"].repeat(len(LAST_MIRROR), 0).repeat(2, 1)
    context = (x["context"] + mirrored) / 2**0.5 + base
    return {"context": context, "even": x["even"], "odd": x["odd"]}


def _type_weights(tables: Tables) -> Weights:
    """`TypeWeights.logs` as a matrix."""
    even, odd = (tables[name].repeat(2, 0) for name in ("even", "odd"))
    return np.hstack([tables["context"].T, even, _SIDES * odd])


def _wait_weights(x: Tables) -> Weights:
    context = (x["context"] + x["context"][_MIRROR]) / 2**0.5 + x["base"].repeat(len(LAST_MIRROR))
    return np.hstack([context, x["even"]])[None]


def _fitted(
    design: Design, outcomes: Outcomes, shapes: Shapes, weights: Callable[[Tables], Weights]
) -> Tables:
    """Tables of the given `shapes`, in which `weights` must be linear."""
    sizes = [math.prod(shape) for shape in shapes.values()]

    def tables(x: Vector) -> Tables:
        parts = zip(shapes.items(), np.split(x, np.cumsum(sizes)[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    ties = np.array([weights(tables(unit)) for unit in np.eye(sum(sizes))])
    deviations = np.repeat([_DEVIATION[name] for name in shapes], sizes)
    return tables(posterior_mode(design, outcomes, ties, deviations))
