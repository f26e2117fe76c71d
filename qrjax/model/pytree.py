"""Small helpers for the pytrees that the model is made of."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32, Shaped
from numpy.typing import DTypeLike

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a `pytree` as structure: a new value compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose fields JAX can trace and batch."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def as_array(values: Any, dtype: DTypeLike = np.float32) -> Array:
    """Put host values on the device. Unlike `jnp.asarray` with a dtype, it compiles nothing."""
    return jax.device_put(np.asarray(values, dtype))


def select(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def lookup(table: Shaped[Array, " n"], index: Int32[Array, "*batch"]) -> Shaped[Array, "*batch"]:
    """`table[index]` as a bare load. The caller guarantees that the index is in range."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
