"""Fit the order flow's log-linear weights by maximum likelihood, under mild Gaussian priors.

The weights are linear in free parameters, which are grouped in named blocks. Through these the fit
keeps bid and ask symmetric, and a rare context falls back on the `base` of its spread.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypedDict

import numpy as np
from jaxtyping import Bool, Float64
from numpy.typing import ArrayLike

from qrjax.calibration.order_flow.regression import (
    Choices,
    Design,
    Durations,
    Outcomes,
    Vector,
    posterior_mode,
)
from qrjax.calibration.order_flow.sample import Sample
from qrjax.estimation.counts import MIRRORED_EVENTS
from qrjax.model.events import ASK, BID, BID_CREATE, N_EVENTS, PAIRS
from qrjax.model.next_event.history import BURST, CONTEXTS, EVEN, LAST_MIRROR, ODD

Blocks = dict[str, Float64[np.ndarray, "..."]]
Shapes = dict[str, tuple[int, ...]]
Weights = Float64[np.ndarray, "outputs inputs"]

_TYPE_BLOCKS: Shapes = {
    "base": (2, PAIRS),
    "context": (CONTEXTS, N_EVENTS),
    "even": (PAIRS, len(EVEN)),
    "odd": (PAIRS, len(ODD)),
}
_WAIT_BLOCKS: Shapes = {"base": (2,), "context": (CONTEXTS,), "even": (len(EVEN + BURST),)}
_PRIOR_DEVIATIONS = {"base": 10.0, "context": 1.0, "even": 0.5, "odd": 0.5}
"""The priors matter only for what the data has few events of."""

_CONTEXTS_A_SPREAD = len(LAST_MIRROR)
_MIRRORED_CONTEXTS = np.add.outer([0, _CONTEXTS_A_SPREAD], LAST_MIRROR).ravel()
_SLOWEST_QUANTILE = 0.95
"""The simulated factor on a wait is capped at this quantile of the fitted ones."""
_WAIT_DISPERSION = 30.0
"""A real wait is so noisy that it tells this many times less than an exponential one would."""


class TypeTables(TypedDict):
    """The fields of an `OrderFlow` that decide the type of the next event."""

    context: Float64[np.ndarray, "contexts events"]
    even: Float64[np.ndarray, "pairs even"]
    odd: Float64[np.ndarray, "pairs odd"]


class WaitTables(TypedDict):
    """The fields of an `OrderFlow` that give a factor on the clock's mean waits."""

    wait_context: Float64[np.ndarray, " contexts"]
    wait_even: Float64[np.ndarray, " even+burst"]
    wait_top: Float64[np.ndarray, ""]


def fit_types(sample: Sample) -> TypeTables:
    """Fit the types of the events that are drawn freely, by multinomial regression."""
    is_possible = np.asarray(sample.books.spread > 1) | (sample.observed.type < BID_CREATE)
    used = is_possible & ~sample.is_remainder
    design = _design(sample, used, [*sample.inputs.even, *sample.inputs.odd])
    # Unlike indexing, `compress` keeps the events contiguous.
    choices = Choices(sample.observed.type[used], sample.unfitted_logs.compress(used, axis=1))
    return _type_tables(_fit_blocks(design, choices, _TYPE_BLOCKS, _type_weights))


def fit_waits(sample: Sample, mean_waits: Float64[np.ndarray, "states events"]) -> WaitTables:
    """Fit each wait over the clock's mean for its state and type, by Gamma regression."""
    observed = sample.observed
    used = ~sample.is_remainder & ~np.isnan(observed.wait)
    ratios = observed.wait / mean_waits[observed.state, observed.type]
    design = _design(sample, used, [*sample.inputs.even, *sample.inputs.burst])
    durations = Durations(ratios[used].astype(np.float32), _WAIT_DISPERSION)
    weights = _wait_weights(_fit_blocks(design, durations, _WAIT_BLOCKS, _wait_weights))[0]
    log_factors = weights.astype(np.float32) @ design
    return WaitTables(
        wait_context=weights[:CONTEXTS],
        wait_even=weights[CONTEXTS:],
        wait_top=np.array(np.quantile(log_factors, _SLOWEST_QUANTILE), np.float64),
    )


def _design(
    sample: Sample, used: Bool[np.ndarray, " events"], inputs: Sequence[ArrayLike]
) -> Design:
    """Stack an indicator of each context, and then the `inputs`, for the events that are `used`."""
    indicators = np.arange(CONTEXTS)[:, None] == sample.contexts[used]
    values = [np.asarray(row)[used] for row in inputs]
    return np.vstack([indicators, *values], dtype=np.float32)


def _type_tables(blocks: Blocks) -> TypeTables:
    mirrored = blocks["context"][_MIRRORED_CONTEXTS][:, MIRRORED_EVENTS]
    symmetric = (blocks["context"] + mirrored) / 2**0.5  # which has the prior of one parameter
    base = blocks["base"].repeat(_CONTEXTS_A_SPREAD, axis=0).repeat(2, axis=1)
    return TypeTables(context=symmetric + base, even=blocks["even"], odd=blocks["odd"])


def _type_weights(blocks: Blocks) -> Weights:
    """Write `TypeWeights.logs` as a matrix on the design."""
    tables = _type_tables(blocks)
    sides = np.tile([BID, ASK], PAIRS)[:, None]
    even = tables["even"].repeat(2, axis=0)
    odd = sides * tables["odd"].repeat(2, axis=0)
    return np.hstack([tables["context"].T, even, odd])


def _wait_weights(blocks: Blocks) -> Weights:
    """Write `WaitWeights.log` as a matrix of one row on the design."""
    symmetric = (blocks["context"] + blocks["context"][_MIRRORED_CONTEXTS]) / 2**0.5
    context = symmetric + blocks["base"].repeat(_CONTEXTS_A_SPREAD)
    return np.hstack([context, blocks["even"]])[None]


def _fit_blocks(
    design: Design, outcomes: Outcomes, shapes: Shapes, weights_of: Callable[[Blocks], Weights]
) -> Blocks:
    """Fit blocks of the given `shapes`, in which `weights_of` must be linear."""
    sizes = [math.prod(shape) for shape in shapes.values()]

    def in_blocks(free: Vector) -> Blocks:
        parts = np.split(free, np.cumsum(sizes)[:-1])
        return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}

    ties = np.array([weights_of(in_blocks(unit)) for unit in np.eye(sum(sizes))])
    deviations = np.repeat([_PRIOR_DEVIATIONS[name] for name in shapes], sizes)
    return in_blocks(posterior_mode(design, outcomes, ties, deviations))
