"""Clocks: the waiting time before an event, given the state and the event."""

from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32

from qrjax.model.book import Int
from qrjax.model.events import N_EVENTS
from qrjax.model.fusion import materialise
from qrjax.model.pytree import as_array, lookup, pytree
from qrjax.model.random import AliasTable, Bits, normal, uniform

Seconds = Float32[Array, ""]

BINS_PER_DECADE = 20
WAIT_BINS = 256
"""Histograms of waits: bin 0 holds waits of 1 ns or less, and bin j ends at 10^(j/20) ns."""

LN_10 = float(np.log(10))
SHORTEST_WAIT = 1e-9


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
    scale: Float32[Array, " cells"]

    @classmethod
    def build(cls, mixtures: Float[np.ndarray, "states events components 3"]) -> "MixtureClock":
        """From each component's weight, and its mean and deviation in log10 nanoseconds."""
        weight, mean, deviation = np.moveaxis(mixtures, -1, 0)
        components = AliasTable.build(weight)
        padding = [(0, 0), (0, 0), (0, (1 << components.bits) - weight.shape[-1])]
        location, scale = (
            as_array(np.pad(LN_10 * table, padding).ravel()) for table in (mean - 9, deviation)
        )
        return cls(components, location, scale)

    def wait(self, state: Int, event_type: Int, bits: Bits) -> Seconds:
        cell = state * N_EVENTS + event_type
        index = (cell << self.components.bits) + self.components.draw(cell, bits[0])
        index, z = materialise((index, normal(bits[1])))
        location, scale = materialise((lookup(self.location, index), lookup(self.scale, index)))
        return jnp.exp(location + scale * z)


@pytree
class EmpiricalClock:
    """The histogram of log waits for each state and event type, uniform within a bin."""

    bins: AliasTable
    stretch: Float32[Array, " cells"]

    @classmethod
    def build(
        cls,
        histograms: Float[np.ndarray, "states events bins"],
        mean: Float[np.ndarray, "states events"],
    ) -> "EmpiricalClock":
        """From histograms, each stretched slightly so that its mean is exactly `mean`."""
        binned_mean = histograms @ bin_means() / histograms.sum(-1)
        stretch = as_array((mean / binned_mean).ravel())
        return cls(AliasTable.build(histograms), stretch)

    def wait(self, state: Int, event_type: Int, bits: Bits) -> Seconds:
        cell = state * N_EVENTS + event_type
        position = jnp.float32(self.bins.draw(cell, bits[0])) - uniform(bits[1])
        ns = jnp.exp(jnp.maximum(position, 0) * (LN_10 / BINS_PER_DECADE))
        return ns * lookup(self.stretch, cell) * 1e-9


def bin_means() -> Float[np.ndarray, " bins"]:
    """The mean wait, in seconds, within each bin of a histogram."""
    width = LN_10 / BINS_PER_DECADE
    means = np.exp(width * np.arange(WAIT_BINS)) * -np.expm1(-width) / width
    means[0] = 1.0
    return means * SHORTEST_WAIT
