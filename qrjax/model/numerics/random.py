"""Random draws as plain arithmetic on (key, counter, stream), so that they vectorise over paths."""

from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int64, UInt32

from qrjax.model.numerics import Int, Scalar
from qrjax.model.numerics.elementary import polynomial, quick_log
from qrjax.model.numerics.pytree import as_array, lookup, pytree, static

Word = UInt32[Array, ""]
Bits = tuple[Word, Word]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
_QUANTILE_FIT = (
    0.00015201627, 0.00073548027, 9.8093532e-05, -0.0031139619, 0.00040678006, 0.0056184883,
    -0.009760945, 0.013281187, -0.010879815, -0.0078581501, 1.4964503, 3.7638396,
)  # fmt: skip
"""A least-squares fit at Chebyshev nodes over the range of `uniform`, highest power first."""

_MOST_STREAMS = 256


class Stream(IntEnum):
    """Each use of chance has a stream of its own, so switching one on never disturbs another."""

    START = 0
    EVENT = 1
    WAIT = 2
    REVEAL_NEAR = 3
    REVEAL_FAR = 4
    SIGNAL = 5
    LATENCY = 6
    STRATEGY = 7
    RACE = 8
    ACTIVITY = 9
    FAIR = 10
    FIRST_TYPE = 11
    FIRST_WAIT = 12
    RECALL = 13
    NIGHT = 14


@partial(jax.jit, static_argnums=2)  # only so that it is traced once
def threefry(key: Bits, counter: Bits, rounds: int = 13) -> Bits:
    """Hash a counter by Threefry-2x32 (Salmon et al., 2011).

    13 rounds is the fewest that are published to pass BigCrush.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    x = counter[0] + key[0]
    y = counter[1] + key[1]
    for done in range(1, rounds + 1):
        rotation = _ROTATIONS[(done - 1) % 8]
        x = x + y
        y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        if done % 4 == 0:
            injection = done // 4
            x = x + schedule[injection % 3]
            y = y + schedule[(injection + 1) % 3] + np.uint32(injection)
    return x, y


def random_bits(key: Bits, counter: Int | int, stream: int) -> Bits:
    """Return the 64 bits of draw number `counter` in a stream."""
    return threefry(key, (jnp.uint32(counter), jnp.uint32(stream)))


def uniform(word: Word) -> Scalar:
    """Turn a random 32-bit `word` into a uniform number strictly between 0 and 1.

    A clock is given two such words, and draws a wait as in:

        2 * self.mean * uniform(bits[0])
    """
    # It takes 23 bits. With 24, the added half could round up to 1.
    return ((word >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def normal(word: Word) -> Scalar:
    """Turn a random 32-bit `word` into a standard normal number, which is right to within 10^-5.

    A clock is given two such words, and draws a wait as in:

        self.median * jnp.exp(self.deviation * normal(bits[0]))
    """
    # With x = 2u − 1, the quantile over x is smooth in √(1 − log(1 − x²)), so one polynomial serves
    # the centre and the tails. `jax.lax.erf_inv` vectorises badly and is three times as slow.
    u = uniform(word)
    t = jnp.sqrt(1 - quick_log(4 * u * (1 - u))) - 3
    return (2 * u - 1) * polynomial(_QUANTILE_FIT, t)


class Noise(NamedTuple):
    """The random numbers of one call of a signal or a strategy.

    Each `index` gives an independent number of each kind, and asking again gives the same one:

        shock = noise.normal()
        other_shock = noise.normal(1)
    """

    key: Bits
    counter: Int
    stream: int

    def uniform(self, index: int = 0) -> Scalar:
        """Return uniform number `index` of this call, strictly between 0 and 1."""
        return uniform(self._bits(index)[0])

    def normal(self, index: int = 0) -> Scalar:
        """Return standard normal number `index` of this call."""
        return normal(self._bits(index)[1])

    def _bits(self, index: int) -> Bits:
        return random_bits(self.key, self.counter, self.stream + _MOST_STREAMS * index)


@pytree
class AliasTable:
    """Discrete distributions, one a row, that are each drawn with one load (Walker's alias method).

    The low bits of a random word choose a column. The entry there holds a threshold in its high
    bits and another column in its low bits, which is taken if the word is not below the threshold.
    """

    entries: UInt32[Array, " cells"]
    bits: int = static()
    """A row has 2^bits columns."""

    @classmethod
    def build(cls, weights: Float[np.ndarray, "*rows outcomes"]) -> "AliasTable":
        """Tabulate each row of weights. Probabilities are rounded to multiples of 2^-32."""
        outcomes = weights.shape[-1]
        bits = max(1, (outcomes - 1).bit_length())
        cumulative = np.asarray(weights, np.float64).reshape(-1, outcomes).cumsum(1)
        # Rounding the running sums makes each row's masses add up to exactly 2^32.
        rounded = np.rint(cumulative / cumulative[:, -1:] * 2.0**32)
        mass = np.zeros((len(cumulative), 1 << bits), np.int64)
        mass[:, :outcomes] = np.diff(rounded, prepend=0)
        return cls(as_array(_alias_entries(mass.ravel(), bits), np.uint32), bits)

    def draw(self, row: Int | int, word: Word) -> Int:
        """Draw a column of `row` with one random word."""
        low = np.uint32((1 << self.bits) - 1)
        column = (word & low).astype(jnp.int32)
        entry = lookup(self.entries, (row << self.bits) + column)
        is_below_threshold = (word | low) < (entry & ~low)
        return jnp.where(is_below_threshold, column, (entry & low).astype(jnp.int32))


def _alias_entries(mass: Int64[np.ndarray, " cells"], bits: int) -> Int64[np.ndarray, " cells"]:
    """Fill the light columns from the heavy ones in one sweep, by running sums.

    In each row the heavy columns spare just what the light ones need, so one sweep does all rows.
    """
    full = 1 << (32 - bits)
    light = np.flatnonzero(mass < full)
    heavy = np.flatnonzero(mass > full)
    threshold = mass.copy()
    alias = np.arange(len(mass))
    if len(heavy):
        needed = np.concatenate([[0], np.cumsum(full - mass[light])])
        spare = np.cumsum(mass[heavy] - full)
        alias[light] = heavy[np.searchsorted(spare, needed[:-1], side="right")]
        # A heavy column that gave more than it could spare is topped up by the next one.
        threshold[heavy] = full - (needed[np.searchsorted(needed, spare)] - spare)
        alias[heavy[:-1]] = np.where(threshold[heavy[:-1]] < full, heavy[1:], heavy[:-1])
    # Masks take these remainders in half the time, and tuning builds many large tables.
    threshold &= full - 1
    alias &= (1 << bits) - 1
    return (threshold << bits) | alias
