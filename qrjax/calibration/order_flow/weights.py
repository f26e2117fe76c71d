"""Fit the order flow's log-linear weights by maximum likelihood, under mild Gaussian priors.

The weights are linear in free parameters, which are grouped in named blocks. Through these the fit
keeps bid and ask symmetric, and a rare context falls back on the `base` of its spread and on
what its `last` event does in the other contexts.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
from jaxtyping import Bool, Float64, Int
from numpy.typing import ArrayLike

from qrjax.calibration.order_flow.regression import (
    Choices,
    Design,
    Outcomes,
    Vector,
    posterior_mode,
)
from qrjax.calibration.order_flow.sample import Sample
from qrjax.estimation.counts import MIRRORED_EVENTS
from qrjax.model.events import ASK, BID, BID_CREATE, N_EVENTS, PAIRS
from qrjax.model.next_event.history import CONTEXTS, EVEN, HASTY_EVEN, HASTY_ODD, LAST_MIRROR, ODD

Blocks = dict[str, Float64[np.ndarray, "..."]]
Shapes = dict[str, tuple[int, ...]]
Weights = Float64[np.ndarray, "outputs inputs"]

_LASTS = len(LAST_MIRROR)
_TYPE_BLOCKS: Shapes = {
    "base": (2 * CONTEXTS // _LASTS, PAIRS),
    "last": (_LASTS, N_EVENTS),
    "context": (2 * CONTEXTS, N_EVENTS),
    "even": (PAIRS, len(EVEN + HASTY_EVEN)),
    "odd": (PAIRS, len(ODD + HASTY_ODD)),
}
_EVEN_BLOCKS: Shapes = {
    "base": (CONTEXTS // _LASTS,),
    "last": (_LASTS,),
    "context": (CONTEXTS,),
    "even": (len(EVEN),),
}
_PRIOR_DEVIATIONS = {"base": 10.0, "last": 1.0, "context": 0.6, "even": 0.5, "odd": 0.5}
"""The priors matter only for what the data has few events of."""


class TypeTables(TypedDict):
    """The fields of an `OrderFlow` that decide the type of the next event."""

    context: Float64[np.ndarray, "2*contexts events"]
    even: Float64[np.ndarray, "pairs even"]
    odd: Float64[np.ndarray, "pairs odd"]


class EvenFit(NamedTuple):
    """The weights of an `EvenWeights`."""

    context: Float64[np.ndarray, " contexts"]
    even: Float64[np.ndarray, " even"]
    logs: Float64[np.ndarray, " used"]
    """What they give for each event that they were fitted to."""


def fit_types(sample: Sample) -> TypeTables:
    """Fit the types of the events that are drawn freely, by multinomial regression."""
    is_possible = np.asarray(sample.books.spread > 1) | (sample.observed.type < BID_CREATE)
    used = is_possible & ~sample.is_remainder
    contexts = sample.contexts + CONTEXTS * (sample.hastes > 0)
    design = _design(contexts, 2 * CONTEXTS, [*sample.inputs.even, *sample.inputs.odd], used)
    # Unlike indexing, `compress` keeps the events contiguous.
    choices = Choices(sample.observed.type[used], sample.unfitted_logs.compress(used, axis=1))
    return _type_tables(_fit_blocks(design, choices, _TYPE_BLOCKS, _type_weights))


def fit_even_weights(
    sample: Sample, used: Bool[np.ndarray, " events"], outcomes: Outcomes
) -> EvenFit:
    """Regress the `outcomes` of the events that are `used` on their contexts and even inputs."""
    design = _design(sample.contexts, CONTEXTS, sample.inputs.even[: len(EVEN)], used)
    weights = _even_weights(_fit_blocks(design, outcomes, _EVEN_BLOCKS, _even_weights))[0]
    logs = weights.astype(np.float32) @ design
    return EvenFit(context=weights[:CONTEXTS], even=weights[CONTEXTS:], logs=logs.astype(float))


def _design(
    contexts: Int[np.ndarray, " events"],
    count: int,
    inputs: Sequence[ArrayLike],
    used: Bool[np.ndarray, " events"],
) -> Design:
    """Stack an indicator of each of `count` contexts, and then the `inputs`, where `used`."""
    indicators = np.arange(count)[:, None] == contexts[used]
    values = [np.asarray(row)[used] for row in inputs]
    return np.vstack([indicators, *values], dtype=np.float32)


def _by_context(blocks: Blocks) -> Float64[np.ndarray, "sets lasts ..."]:
    """Add the term of each last event to those of its contexts, which come in sets."""
    last = blocks["last"]
    return blocks["context"].reshape(-1, *last.shape) + last


def _type_tables(blocks: Blocks) -> TypeTables:
    terms = _by_context(blocks)
    mirrored = terms[:, LAST_MIRROR][..., MIRRORED_EVENTS]
    symmetric = (terms + mirrored) / 2**0.5  # which has the prior of one parameter
    context = symmetric + blocks["base"].repeat(2, axis=1)[:, None]
    return TypeTables(context=context.reshape(-1, N_EVENTS), even=blocks["even"], odd=blocks["odd"])


def _type_weights(blocks: Blocks) -> Weights:
    """Write `TypeWeights.logs` as a matrix on the design."""
    tables = _type_tables(blocks)
    sides = np.tile([BID, ASK], PAIRS)[:, None]
    even = tables["even"].repeat(2, axis=0)
    odd = sides * tables["odd"].repeat(2, axis=0)
    return np.hstack([tables["context"].T, even, odd])


def _even_weights(blocks: Blocks) -> Weights:
    """Write `EvenWeights.log` as a matrix of one row on the design."""
    terms = _by_context(blocks)
    context = (terms + terms[:, LAST_MIRROR]) / 2**0.5 + blocks["base"][:, None]
    return np.hstack([context.ravel(), blocks["even"]])[None]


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
