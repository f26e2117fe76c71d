"""A pytree as one row of 32-bit words, which is how paths and their records pass to a kernel.

Leaves follow each other in order. A number of 64 bits takes two words, and any other takes one.
The functions work on NumPy's arrays and on JAX's.
"""

import math
from types import ModuleType
from typing import Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree, UInt32

T = TypeVar("T")

Rows = UInt32[np.ndarray | Array, "*paths words"]
HostRows = UInt32[np.ndarray, "paths words"]


class ArrayType(Protocol):
    """An array, or anything that stands for one by its shape and its type."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...


def words_a_number(dtype: np.dtype) -> int:
    """Count the words of one number. A narrow number has a whole word to itself."""
    return max(dtype.itemsize // 4, 1)


def words_in(array: ArrayType) -> int:
    """Count the words of one array."""
    return math.prod(array.shape) * words_a_number(array.dtype)


def words_of(like: PyTree) -> int:
    """Count the words of a row that holds a tree of these shapes and types."""
    return sum(words_in(leaf) for leaf in jax.tree.leaves(like))


def packed(tree: PyTree, batch: tuple[int, ...] = (), xp: ModuleType = np) -> Rows:
    """Pack a tree whose leaves all begin with the axes of `batch`. `xp` is `np` or `jnp`."""
    parts = [xp.zeros((*batch, 0), np.uint32)]
    for leaf in jax.tree.leaves(tree):
        flat = xp.array(leaf).reshape(*batch, math.prod(leaf.shape[len(batch) :]))
        parts.append(flat.astype(np.uint32) if leaf.dtype.itemsize < 4 else flat.view(np.uint32))
    return xp.concatenate(parts, axis=-1)


def unpacked(rows: Rows, like: T) -> T:
    """Unpack a tree `like` the one that was packed. Its leaves begin with the batch of `rows`."""
    types, structure = jax.tree.flatten(like)
    leaves = []
    start = 0
    for leaf in types:
        stop = start + words_in(leaf)
        words = rows[..., start:stop]
        numbers = words.astype(leaf.dtype) if leaf.dtype.itemsize < 4 else words.view(leaf.dtype)
        leaves.append(numbers.reshape(rows.shape[:-1] + leaf.shape))
        start = stop
    return jax.tree.unflatten(structure, leaves)
