"""Clocks: the waiting time before an event, given the state and the event.

A *cell* is one type of event in one state.
"""

from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32

from qrjax.model.events import N_EVENTS
from qrjax.model.numerics import Int, Scalar
from qrjax.model.numerics.elementary import quick_exp
from qrjax.model.numerics.pytree import as_array, lookup, pytree
from qrjax.model.numerics.random import AliasTable, Bits, normal, uniform

BINS_PER_DECADE = 20
WAIT_BINS = 256
"""Histograms of waits: bin 0 holds waits of 1 ns or less, and bin j ends at 10^(j/20) ns."""

LN_10 = float(np.log(10))
SHORTEST_WAIT = 1e-9

Mixtures = Float[np.ndarray, "*cells components 3"]
"""The weight of each component, and the mean and the deviation of its waits in log10 ns."""
_WEIGHT, _MEAN, _DEVIATION = range(3)

_SLOW = 0.01
"""Waits below this share of a cell's mean, the latency mode among them, are never rescaled."""


class Clock(Protocol):
    """A model of the waits between events. Any pytree with this method is one.

    class UniformClock(Part):
        mean: float

        def wait(self, state, event_type, bits):
            return 2 * self.mean * uniform(bits[0])

    qrjax.simulate("msft-2012", "1min", clock=UniformClock(mean=0.1))
    """

    def wait(self, state: Int, event_type: Int, bits: Bits) -> Scalar:
        """Draw the seconds that pass before an event.

        Args:
            state: The number of the state that the market is in.
            event_type: The event's index in `EVENT_TYPES`.
            bits: Two random words, for `uniform` or `normal`.
        """


@pytree
class ExponentialClock:
    """Δt ~ Exp(Λ(state)): the Markov model."""

    mean: Float32[Array, " states"]

    def wait(self, state: Int, event_type: Int, bits: Bits) -> Scalar:
        return -lookup(self.mean, state) * jnp.log(uniform(bits[0]))


@pytree
class MixtureClock:
    """A Gaussian mixture in log time for each cell, or for each type if all states are alike."""

    components: AliasTable
    location: Float32[Array, " cells*components"]
    """The mean of the log of each component's wait in seconds."""
    scale: Float32[Array, " cells*components"]
    """The standard deviation of that log."""

    @classmethod
    def build(cls, mixtures: Mixtures, means: Float[np.ndarray, "states events"]) -> "MixtureClock":
        """Build it from the mixtures of the paper's 42 states, and each cell's mean wait."""
        if (mixtures == mixtures[0]).all() and (means == means[0]).all():
            # The tables of one state are small enough to be read without a load for each path.
            mixtures = mixtures[:1]
            means = means[:1]
        weights = _refined(mixtures[..., _WEIGHT], _component_means(mixtures), means)
        mixtures = np.repeat(mixtures, len(means) // len(mixtures), axis=0)
        mixtures[..., _WEIGHT] = weights
        mixtures = with_mean(mixtures, means)
        components = AliasTable.build(weights)
        padding = [(0, 0), (0, 0), (0, (1 << components.bits) - weights.shape[-1])]
        location = np.pad(LN_10 * (mixtures[..., _MEAN] - 9), padding)
        scale = np.pad(LN_10 * mixtures[..., _DEVIATION], padding)
        return cls(components, as_array(location.ravel()), as_array(scale.ravel()))

    def wait(self, state: Int, event_type: Int, bits: Bits) -> Scalar:
        has_states = len(self.location) > N_EVENTS << self.components.bits
        cell = state * N_EVENTS + event_type if has_states else event_type
        index = (cell << self.components.bits) + self.components.draw(cell, bits[0])
        return quick_exp(lookup(self.location, index) + lookup(self.scale, index) * normal(bits[1]))


@pytree
class EmpiricalClock:
    """The histogram of log waits for each cell, uniform within a bin."""

    bins: AliasTable
    stretch: Float32[Array, " cells"]
    """The factor, close to 1, that gives each histogram exactly its cell's mean."""

    @classmethod
    def build(
        cls,
        histograms: Float[np.ndarray, "42 events bins"],
        means: Float[np.ndarray, "states events"],
    ) -> "EmpiricalClock":
        """Build it from the histograms of the paper's 42 states, and each cell's mean wait."""
        histograms = _refined(histograms, bin_means(), means)
        stretch = means / (histograms @ bin_means())
        return cls(AliasTable.build(histograms), as_array(stretch.ravel()))

    def wait(self, state: Int, event_type: Int, bits: Bits) -> Scalar:
        cell = state * N_EVENTS + event_type
        position = jnp.maximum(jnp.float32(self.bins.draw(cell, bits[0])) - uniform(bits[1]), 0)
        ns = jnp.exp(position * (LN_10 / BINS_PER_DECADE))
        return ns * lookup(self.stretch, cell) * 1e-9


def _refined(
    weights: Float[np.ndarray, "42 events n"],
    waits: Float[np.ndarray, "*cells n"],
    means: Float[np.ndarray, "states events"],
) -> Float[np.ndarray, "states events n"]:
    """Derive the weights of some `waits` in states with features from those in the paper's states.

    Weight moves between the waits below and above the coarse cell's mean, toward the fine cell's
    mean. Stretching alone would turn a cell of bursts into one of rare, endless pauses.
    """
    refinement = len(means) // len(weights)
    if refinement == 1:
        return weights

    def conditioned(is_kept: np.ndarray) -> np.ndarray:
        kept = weights * is_kept + 1e-30 * weights
        return np.repeat(kept / kept.sum(-1, keepdims=True), refinement, axis=0)

    is_slow = waits > (weights * waits).sum(-1, keepdims=True)
    fast = conditioned(~is_slow)
    slow = conditioned(is_slow)
    if waits.ndim > 1:
        waits = np.repeat(waits, refinement, axis=0)
    fast_mean = (fast * waits).sum(-1)
    slow_mean = (slow * waits).sum(-1)
    slow_share = (means - fast_mean) / np.maximum(slow_mean - fast_mean, 1e-30)
    slow_share = np.clip(slow_share, 0.001, 0.999)[..., None]
    return (1 - slow_share) * fast + slow_share * slow


def _component_means(mixtures: Mixtures) -> Float[np.ndarray, "*cells components"]:
    log_mean = LN_10 * mixtures[..., _MEAN] + (LN_10 * mixtures[..., _DEVIATION]) ** 2 / 2
    return np.exp(log_mean) * 1e-9


def mixture_mean(mixtures: Mixtures) -> Float[np.ndarray, "*cells"]:
    """The mean wait of each mixture, in seconds."""
    return (mixtures[..., _WEIGHT] * _component_means(mixtures)).sum(-1)


def with_mean(mixtures: Mixtures, mean_waits: Float[np.ndarray, "*cells"]) -> Mixtures:
    """Give mixtures the stated means, by shifting their slow components in log time."""
    weights = mixtures[..., _WEIGHT]
    parts = weights * _component_means(mixtures)
    lesser_mean = np.minimum(parts.sum(-1), mean_waits)
    is_slow = parts > _SLOW * weights * lesser_mean[..., None]
    ratio = (mean_waits - (parts * ~is_slow).sum(-1)) / (parts * is_slow).sum(-1)
    shifted = mixtures.copy()
    shifted[..., _MEAN] += is_slow * np.log10(ratio)[..., None]
    return shifted


def bin_means() -> Float[np.ndarray, " bins"]:
    """The mean wait, in seconds, within each bin of a histogram."""
    width = LN_10 / BINS_PER_DECADE
    ns = np.exp(width * np.arange(WAIT_BINS)) * -np.expm1(-width) / width
    ns[0] = 1.0
    return ns * 1e-9
