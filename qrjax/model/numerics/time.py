"""Time to the nanosecond in 32-bit arithmetic. A float32 could not hold 29 µs after minutes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float32, Int32, Int64

from qrjax.model.numerics.pytree import as_array, select

NS_PER_SECOND = 1_000_000_000
NEVER = (2**31 - 1, 0)
"""The seconds and the nanoseconds of an instant that no path reaches."""
_LONGEST_WAIT = 2.0**29
"""Twice this many seconds still fit in an int32."""


class Time(NamedTuple):
    """An instant since the start of a path: whole seconds, and nanoseconds below 10^9."""

    seconds: Int32[Array, "*batch"]
    nanoseconds: Int32[Array, "*batch"]

    @classmethod
    def of(cls, seconds: ArrayLike) -> "Time":
        """The instant `seconds` after the start. Python and NumPy floats keep their precision."""
        if isinstance(seconds, Array):
            return cls.zero().after(seconds.astype(jnp.float32))
        ns = np.rint(np.asarray(seconds, np.float64) * NS_PER_SECOND).astype(np.int64)
        whole, rest = np.divmod(ns, NS_PER_SECOND)
        return cls(as_array(whole, np.int32), as_array(rest, np.int32))

    @classmethod
    def zero(cls) -> "Time":
        zero = jnp.int32(0)
        return cls(zero, zero)

    @classmethod
    def never(cls) -> "Time":
        seconds, nanoseconds = NEVER
        return cls(jnp.int32(seconds), jnp.int32(nanoseconds))

    def after(self, wait: Float32[Array, "*batch"]) -> "Time":
        """The instant `wait` seconds later, to the nearest nanosecond."""
        wait = jnp.minimum(wait, _LONGEST_WAIT)
        whole = jnp.floor(wait)
        ns = self.nanoseconds + jnp.rint((wait - whole) * 1e9).astype(jnp.int32)
        carry = (ns >= NS_PER_SECOND).astype(jnp.int32)
        return Time(self.seconds + whole.astype(jnp.int32) + carry, ns - carry * NS_PER_SECOND)

    def since(self, earlier: "Time") -> Float32[Array, "*batch"]:
        """The seconds from `earlier` to this instant."""
        ns = self.nanoseconds - earlier.nanoseconds
        borrow = (ns < 0).astype(jnp.int32)
        whole = (self.seconds - earlier.seconds - borrow).astype(jnp.float32)
        return whole + (ns + borrow * NS_PER_SECOND).astype(jnp.float32) * 1e-9

    def is_after(self, other: "Time") -> Bool[Array, "*batch"]:
        same_second = self.seconds == other.seconds
        later_second = self.seconds > other.seconds
        return later_second | (same_second & (self.nanoseconds > other.nanoseconds))

    def earliest(self, other: "Time") -> "Time":
        return select(self.is_after(other), other, self)

    def to_seconds(self) -> Float32[Array, "*batch"]:
        """The seconds since the start, rounded to float32."""
        return self.seconds.astype(jnp.float32) + self.nanoseconds.astype(jnp.float32) * 1e-9

    def to_ns(self) -> Int64[np.ndarray, "*batch"]:
        """The exact nanoseconds since the start, on the host."""
        return np.asarray(self.seconds, np.int64) * NS_PER_SECOND + np.asarray(self.nanoseconds)
