"""The sets that actions and observations come from."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float32, Int32, PRNGKeyArray

from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError


@dataclass(frozen=True)
class Discrete:
    """The whole numbers from 0 to `n` − 1.

    >>> print(Discrete(3).contains(3))
    False
    """

    n: int
    shape: ClassVar[tuple[int, ...]] = ()
    dtype: ClassVar[DTypeLike] = jnp.int32

    def __post_init__(self) -> None:
        vars(self)["n"] = arguments.count("The number of actions", self.n)

    def sample(self, key: PRNGKeyArray) -> Int32[Array, ""]:
        """Draw one of the numbers, each as likely as any other, from a JAX `key`."""
        return jax.random.randint(key, (), 0, self.n, jnp.int32)

    def contains(self, x: ArrayLike) -> Bool[Array, ""]:
        """Return whether `x` lies within the range of the numbers."""
        return jnp.greater_equal(x, 0) & jnp.less(x, self.n)

    def clipped(self, x: Array) -> Int32[Array, ""]:
        """Return the number that is nearest to `x`."""
        return jnp.clip(x, 0, self.n - 1).astype(jnp.int32)


@dataclass(frozen=True, eq=False)
class Box:
    """The arrays of one `shape` that lie between `low` and `high`.

    Each bound is one number or an array, and the three broadcast together.

    >>> Box(-1.0, np.array([1.0, 5.0])).shape
    (2,)
    """

    low: ArrayLike
    high: ArrayLike
    shape: tuple[int, ...] = ()
    dtype: ClassVar[DTypeLike] = jnp.float32

    def __post_init__(self) -> None:
        shape = np.broadcast_shapes(np.shape(self.low), np.shape(self.high), self.shape)
        vars(self)["shape"] = shape
        if not np.all(np.less(self.low, self.high)):
            raise QrjaxError(f"A Box needs low below high, not {self.low!r} and {self.high!r}.")

    def sample(self, key: PRNGKeyArray) -> Float32[Array, "..."]:
        """Draw one of the arrays uniformly, from a JAX `key`."""
        low = jnp.asarray(self.low)
        high = jnp.asarray(self.high)
        return jax.random.uniform(key, self.shape, jnp.float32, low, high)

    def contains(self, x: ArrayLike) -> Bool[Array, ""]:
        """Return whether all of `x` lies within the bounds."""
        x = jnp.asarray(x)
        return jnp.all((x >= jnp.asarray(self.low)) & (x <= jnp.asarray(self.high)))

    def clipped(self, x: Array) -> Float32[Array, "..."]:
        """Return the array within the bounds that is nearest to `x`, in which NaN counts as 0."""
        low = jnp.asarray(self.low)
        high = jnp.asarray(self.high)
        return jnp.clip(jnp.nan_to_num(x), low, high).astype(jnp.float32)


Space = Discrete | Box
