"""Clocks: the waiting time before an event, given the state and the event."""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Int32

from qrjax.model.book import Int
from qrjax.model.events import N_EVENTS
from qrjax.model.fusion import materialise
from qrjax.model.pytree import as_array, lookup, pytree, static
from qrjax.model.random import AliasTable, Bits, normal, uniform

Seconds = Float32[Array, ""]

BINS_PER_DECADE = 20
WAIT_BINS = 256
"""Histograms of waits: bin 0 holds waits of 1 ns or less, and bin j ends at 10^(j/20) ns."""

LN_10 = float(np.log(10))
SHORTEST_WAIT = 1e-9

_SLOW = 0.01
"""Waits below this share of a cell's mean, the latency mode among them, are never rescaled."""


class Clock(Protocol):
    """Any pytree with this method is a clock."""

    def wait(self, state: Int, event_type: Int, bits: Bits) -> Seconds:
        """Turn two random words into the seconds that pass before the event."""


@pytree
class ExponentialClock:
    """Δt ~ Exp(Λ(state)): the Markov model."""

    mean: Float32[Array, " states"]

    def wait(self, state: Int, event_type: Int, bits: Bits) -> Seconds:
        return -lookup(self.mean, state) * jnp.log(uniform(bits[0]))


@pytree
class MixtureClock:
    """A Gaussian mixture in log time for each state and event type."""

    components: AliasTable
    location: Float32[Array, " cells"]
    scale: Float32[Array, " base_cells"]
    refinement: int = static()

    @classmethod
    def build(
        cls,
        mixtures: Float[np.ndarray, "42 events components 3"],
        means: Float[np.ndarray, "states events"],
    ) -> "MixtureClock":
        """From each component's weight, mean and deviation in log10 ns, and each cell's mean."""
        refinement, components = len(means) // len(mixtures), AliasTable.build(mixtures[..., 0])
        centres = with_mean(np.repeat(mixtures, refinement, axis=0), means)[..., 1]
        padding = [(0, 0), (0, 0), (0, (1 << components.bits) - centres.shape[-1])]
        location, scale = (
            as_array(np.pad(LN_10 * x, padding).ravel()) for x in (centres - 9, mixtures[..., 2])
        )
        return cls(components, location, scale, refinement)

    def wait(self, state: Int, event_type: Int, bits: Bits) -> Seconds:
        cell, base_cell = _cells(state, event_type, self.refinement)
        component, z = materialise((self.components.draw(base_cell, bits[0]), normal(bits[1])))
        location = lookup(self.location, (cell << self.components.bits) + component)
        scale = lookup(self.scale, (base_cell << self.components.bits) + component)
        location, scale = materialise((location, scale))
        return jnp.exp(location + scale * z)


@pytree
class EmpiricalClock:
    """The histogram of log waits for each state and event type, uniform within a bin."""

    bins: AliasTable
    first_slow: Int32[Array, " cells"]
    stretch: Float32[Array, " cells"]
    refinement: int = static()

    @classmethod
    def build(
        cls,
        histograms: Float[np.ndarray, "42 events bins"],
        means: Float[np.ndarray, "states events"],
    ) -> "EmpiricalClock":
        """From histograms, whose slow bins are stretched to give each cell its mean exactly."""
        refinement = len(means) // len(histograms)
        state, event = np.indices(means.shape)
        below = np.pad(np.cumsum(histograms * bin_means(), -1), [(0, 0), (0, 0), (1, 0)])
        own = below[state // refinement, event, -1]
        first_slow = np.searchsorted(bin_means(), _SLOW * np.minimum(own, means))
        fast = below[state // refinement, event, first_slow]
        stretch = as_array(((means - fast) / (own - fast)).ravel())
        return cls(
            AliasTable.build(histograms),
            as_array(first_slow.ravel(), np.int32),
            stretch,
            refinement,
        )

    def wait(self, state: Int, event_type: Int, bits: Bits) -> Seconds:
        cell, base_cell = _cells(state, event_type, self.refinement)
        index = materialise(self.bins.draw(base_cell, bits[0]))
        position = jnp.maximum(jnp.float32(index) - uniform(bits[1]), 0)
        stretch = jnp.where(index < lookup(self.first_slow, cell), 1, lookup(self.stretch, cell))
        return jnp.exp(position * (LN_10 / BINS_PER_DECADE)) * stretch * 1e-9


def _cells(state: Int, event_type: Int, refinement: int) -> tuple[Int, Int]:
    """A wait's mean depends on the whole state, and its shape on the paper's part of it alone."""
    base_state = jax.lax.div(state, jnp.int32(refinement))
    return state * N_EVENTS + event_type, base_state * N_EVENTS + event_type


def mixture_mean(mixtures: Float[np.ndarray, "*cells components 3"]) -> np.ndarray:
    """The mean wait in seconds."""
    weight, mean, deviation = np.moveaxis(mixtures, -1, 0)
    return (weight * np.exp(LN_10 * mean + (LN_10 * deviation) ** 2 / 2)).sum(-1) * SHORTEST_WAIT


def with_mean(mixtures: np.ndarray, mean_waits: np.ndarray) -> np.ndarray:
    """Give mixtures the stated means, by shifting their slow components in log time."""
    parts = mixture_mean(mixtures[..., None, :])
    mean, weight = parts.sum(-1), mixtures[..., 0]
    slow = parts > _SLOW * weight * np.minimum(mean, mean_waits)[..., None]
    ratio = (mean_waits - (parts * ~slow).sum(-1)) / (parts * slow).sum(-1)
    shifted = mixtures.copy()
    shifted[..., 1] += slow * np.log10(ratio)[..., None]
    return shifted


def bin_means() -> Float[np.ndarray, " bins"]:
    """The mean wait, in seconds, within each bin of a histogram."""
    width = LN_10 / BINS_PER_DECADE
    means = np.exp(width * np.arange(WAIT_BINS)) * -np.expm1(-width) / width
    means[0] = 1.0
    return means * SHORTEST_WAIT
