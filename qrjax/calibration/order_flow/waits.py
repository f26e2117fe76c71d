"""Fit when events come: which are reactions and how quick, and how long the others wait."""

import dataclasses
from typing import NamedTuple, TypedDict

import numpy as np
from jaxtyping import Float64
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from qrjax.calibration.order_flow.regression import Durations, Flags
from qrjax.calibration.order_flow.sample import Sample
from qrjax.calibration.order_flow.weights import fit_even_weights
from qrjax.estimation.counts import Counts, count
from qrjax.estimation.distributions import mean_waits
from qrjax.model.next_event.reactions import LEAST_HASTE, LOWEST_SCORE, SCORE_STEP, SCORES
from qrjax.model.projection import Projection

Waits = Float64[np.ndarray, " waits"]

_NEIGHBOURS = 64
"""The pace around a wait is that of so many waits."""
_FASTEST_PACE = 8.0
_SLOWEST_QUANTILE = 0.95
"""The simulated factor on a wait is capped at this quantile of the fitted ones."""
_WAIT_DISPERSION = 10.0
"""A real wait is so noisy that it tells this many times less than an exponential one would."""
_SCORED_REACTIONS = 2000


class ReactionTables(TypedDict):
    """The fields of an `OrderFlow` that decide an event's haste."""

    prompt_context: Float64[np.ndarray, " contexts"]
    prompt_even: Float64[np.ndarray, " even"]
    quick_context: Float64[np.ndarray, " contexts"]
    quick_even: Float64[np.ndarray, " even"]
    hastes: Float64[np.ndarray, " scores"]
    reaction_unit: Float64[np.ndarray, ""]


class WaitTables(TypedDict):
    """The fields of an `OrderFlow` that give a factor on the clock's waits."""

    wait_context: Float64[np.ndarray, " contexts"]
    wait_even: Float64[np.ndarray, " even"]
    wait_top: Float64[np.ndarray, ""]


class SlowWaits(NamedTuple):
    """The model of the waits of those events that are no reactions."""

    tables: WaitTables
    counts: Counts
    """Their waits hold what neither the factor nor the pace explains, which the clock draws."""


def fit_reactions(sample: Sample, prompt: float) -> ReactionTables:
    """Fit which events are reactions, and which of those are quick, by logistic regression."""
    timed = sample.is_timed
    is_prompt = fit_even_weights(sample, timed, Flags(sample.hastes[timed] > 0))

    reactions = timed & (sample.hastes > 0)
    hastes = sample.hastes[reactions].astype(float)
    usual = np.median(hastes) if len(hastes) else 0.0
    # On a coarse clock most reactions have the same haste, and those are the quick ones.
    is_quick = fit_even_weights(sample, reactions, Flags(hastes >= usual))
    return ReactionTables(
        prompt_context=is_prompt.context,
        prompt_even=is_prompt.even,
        quick_context=is_quick.context,
        quick_even=is_quick.even,
        hastes=_hastes_by_score(hastes, is_quick.logs),
        reaction_unit=np.array(prompt),
    )


def _hastes_by_score(hastes: Waits, log_odds: Waits) -> Float64[np.ndarray, " scores"]:
    """Give each score the haste of the same rank, so that hastes keep their distribution."""
    if not len(hastes):
        return np.full(SCORES, LEAST_HASTE)
    scores = LOWEST_SCORE + SCORE_STEP * np.arange(SCORES)
    log_odds = np.quantile(log_odds, (np.arange(_SCORED_REACTIONS) + 0.5) / _SCORED_REACTIONS)
    ranks = expit(scores[:, None] - log_odds).mean(1)
    return np.quantile(hastes, ranks)


def fit_slow_waits(sample: Sample, mes: tuple[int, ...], prompt: float) -> SlowWaits:
    """Split what each wait has beyond `prompt` into a pace, a factor, and the clock's draw.

    The clock is fitted to what the other two leave. Otherwise it would scatter the simulated waits
    a second time by all that they explain.
    """
    is_slow = sample.is_timed & (sample.hastes == 0)
    observed = sample.observed.where(is_slow)

    def counts_of(waits: Waits) -> Counts:
        return _same_in_every_state(
            count(dataclasses.replace(observed, wait=waits), Projection(), mes)
        )

    waits = observed.wait - prompt
    steady = waits * _paces(waits)
    pooled = counts_of(steady).pooled_with_mirror(Projection())
    means = mean_waits(pooled, Projection())[observed.state, observed.type]
    durations = Durations((steady / means).astype(np.float32), _WAIT_DISPERSION)
    factor = fit_even_weights(sample, is_slow, durations)

    top = np.quantile(factor.logs, _SLOWEST_QUANTILE)
    drawn = waits / np.exp(np.minimum(factor.logs, top))
    tables = WaitTables(wait_context=factor.context, wait_even=factor.even, wait_top=np.array(top))
    return SlowWaits(tables, counts_of(drawn * _paces(drawn / means)))


def _same_in_every_state(counts: Counts) -> Counts:
    """Pool the waits of each type. The factor tells how they depend on the book."""

    def pooled(by_state: Float64[np.ndarray, "states ..."]) -> Float64[np.ndarray, "states ..."]:
        return np.broadcast_to(by_state.sum(0), by_state.shape)

    return counts._replace(
        timed=pooled(counts.timed), seconds=pooled(counts.seconds), waits=pooled(counts.waits)
    )


def _paces(waits: Waits) -> Waits:
    """Give the mean of all waits over that of those around each."""
    local_mean = uniform_filter1d(waits, _NEIGHBOURS)
    return 1 / np.maximum(local_mean / waits.mean(), 1 / _FASTEST_PACE)
