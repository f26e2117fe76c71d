"""Exact 64-bit sums made of 32-bit words, for cash and volume with JAX's 64-bit mode on or off."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Int32, Int64, UInt32


class Wide(NamedTuple):
    """The integer high · 2^32 + low."""

    high: Int32[Array, "*batch"]
    low: UInt32[Array, "*batch"]

    @classmethod
    def zero(cls) -> "Wide":
        return cls(jnp.int32(0), jnp.uint32(0))

    def add(self, amount: Int32[Array, "*batch"]) -> "Wide":
        return self._add(high=amount >> 31, low=amount)

    def add_product(self, a: Int32[Array, "*batch"], b: Int32[Array, "*batch"]) -> "Wide":
        """Add a · b, however large. The low word wraps; the high one is built from halves."""
        a_high = a >> 16
        a_low = a & 0xFFFF
        b_high = b >> 16
        b_low = b & 0xFFFF
        carry = ((a_low * b_low).astype(jnp.uint32) >> 16).astype(jnp.int32)
        first = a_high * b_low + carry
        second = a_low * b_high + (first & 0xFFFF)
        return self._add(high=a_high * b_high + (first >> 16) + (second >> 16), low=a * b)

    def _add(self, high: Int32[Array, "*batch"], low: Int32[Array, "*batch"]) -> "Wide":
        total = self.low + low.astype(jnp.uint32)
        has_wrapped = total < self.low
        return Wide(self.high + high + has_wrapped.astype(jnp.int32), total)

    def to_float(self) -> Float32[Array, "*batch"]:
        """The value rounded to float32."""
        low = self.low.astype(jnp.int32)  # signed, so that small negative values stay exact
        return (self.high - (low >> 31)).astype(jnp.float32) * 2.0**32 + low.astype(jnp.float32)

    def to_int(self) -> Int64[np.ndarray, "*batch"]:
        """The exact value, on the host."""
        return (np.asarray(self.high, np.int64) << 32) + np.asarray(self.low, np.int64)
