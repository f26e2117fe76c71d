"""Activity that clusters. It sets the pace of an anchored market's events and of its fair price.

The log of the pace is a sum of a few autoregressions, from fast to slow, held within the range that
the data had. They take one step for each run of the fair price's walk, so they count the market's
own time: a busy spell is soon over.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32

from qrjax.model.book import Int
from qrjax.model.influences.protocol import Scalar
from qrjax.model.numerics.elementary import quick_exp
from qrjax.model.numerics.pytree import as_array, lookup, pytree
from qrjax.model.numerics.random import Word

TERMS = 4
"""Each takes one byte of a random word as its shock."""

STRIDE = 32
"""The root mean square length of a step of the fair price's walk, in its own units."""

_BYTE_DEVIATION = ((256**2 - 1) / 12) ** 0.5
_STARTS = 4096

Logs = tuple[Scalar, ...]


@pytree
class Clustering:
    persistence: Float32[Array, " terms"]
    shocks: Float32[Array, " terms"]
    limits: Float32[Array, "2"]
    agitation: Scalar
    """The power of the pace with which the variance of one step of the walk grows."""
    offsets: Float32[Array, "2"]
    """They keep the mean length of a run, and the mean variance of a step."""
    starts: tuple[Float32[Array, " starts"], ...]

    @classmethod
    def build(
        cls,
        half_lives: Float[np.ndarray, " terms"],
        deviations: Float[np.ndarray, " terms"],
        limits: tuple[float, float],
        agitation: float,
    ) -> "Clustering":
        """From each term's half-life in runs, and its deviation. Their sum is all but Gaussian."""
        persistence, spread = 0.5 ** (1 / half_lives), np.sqrt(deviations @ deviations) + 1e-9
        shocks = deviations * np.sqrt(1 - persistence**2) / _BYTE_DEVIATION
        total = spread * np.linspace(-6, 6, 2401)
        density, held = np.exp(-((total / spread) ** 2) / 2), np.clip(total, *limits)
        offsets = [np.log(np.average(np.exp(x * held), weights=density)) for x in (-1, agitation)]

        # A random moment tends to fall in a long run, so paths start below the mean.
        below = np.cumsum(density * np.exp(-held))
        sums = np.interp((np.arange(_STARTS) + 0.5) / _STARTS, below / below[-1], total)
        terms = deviations * np.random.default_rng(0).standard_normal((_STARTS, TERMS))
        terms += np.outer(sums - terms.sum(1), (deviations / spread) ** 2)
        fields = (
            persistence,
            shocks,
            np.array(limits),
            agitation,
            np.array(offsets),
            tuple(terms.T),
        )
        return cls(*jax.tree.map(as_array, fields))

    def init(self, word: Word) -> Logs:
        return tuple(lookup(term, jnp.int32(word % _STARTS)) for term in self.starts)

    def update(self, logs: Logs, word: Word) -> Logs:
        def shock(i: int) -> Scalar:
            return self.shocks[i] * (jnp.float32(jnp.int32(word >> 8 * i & 255)) - 127.5)

        return tuple(self.persistence[i] * x + shock(i) for i, x in enumerate(logs))

    def pace_and_stride(self, logs: Logs) -> tuple[Scalar, Int]:
        """The pace, and the length of a step: a whole number, so that sums of it are exact."""
        log = jnp.clip(sum(logs, jnp.float32(0)), self.limits[0], self.limits[1])
        stride = STRIDE * quick_exp((self.agitation * log - self.offsets[1]) / 2)
        return quick_exp(log + self.offsets[0]), jnp.int32(jnp.rint(stride))
