"""The sets that actions and observations come from."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError


@dataclass(frozen=True)
class Discrete:
    """The whole numbers from 0 to `n` − 1."""

    n: int
    shape: ClassVar[tuple[int, ...]] = ()
    dtype: ClassVar[Any] = jnp.int32

    def __post_init__(self) -> None:
        vars(self)["n"] = arguments.count("The number of actions", self.n)

    def sample(self, key: PRNGKeyArray) -> Array:
        """One of them, each as likely."""
        return jax.random.randint(key, (), 0, self.n, jnp.int32)

    def contains(self, x: Any) -> Bool[Array, ""]:
        """Whether `x` is one of them."""
        return jnp.logical_and(x >= 0, x < self.n)

    def clipped(self, x: Array) -> Array:
        """The nearest of them."""
        return jnp.clip(x, 0, self.n - 1).astype(jnp.int32)


@dataclass(frozen=True, eq=False)
class Box:
    """The arrays of one `shape` that lie between `low` and `high`."""

    low: Any
    high: Any
    shape: tuple[int, ...] = ()
    dtype: ClassVar[Any] = jnp.float32

    def __post_init__(self) -> None:
        shape = np.broadcast_shapes(np.shape(self.low), np.shape(self.high), self.shape)
        vars(self)["shape"] = shape
        if not np.all(np.less(self.low, self.high)):
            raise QrjaxError(f"A Box needs low below high, not {self.low!r} and {self.high!r}.")

    def sample(self, key: PRNGKeyArray) -> Array:
        """A uniform draw."""
        return jax.random.uniform(
            key, self.shape, jnp.float32, jnp.asarray(self.low), jnp.asarray(self.high)
        )

    def contains(self, x: Any) -> Bool[Array, ""]:
        """Whether `x` is one of them."""
        return jnp.all((x >= jnp.asarray(self.low)) & (x <= jnp.asarray(self.high)))

    def clipped(self, x: Array) -> Array:
        """The nearest of them. What is not a number counts as 0."""
        low, high = jnp.asarray(self.low), jnp.asarray(self.high)
        return jnp.clip(jnp.nan_to_num(x), low, high).astype(jnp.float32)


Space = Discrete | Box
