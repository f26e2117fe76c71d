"""A pytree as one row of 32-bit words, which is how paths and their records pass to a kernel.

Leaves follow each other in order. A number of 64 bits takes two words, and any other takes one.
The functions work on NumPy's arrays and on JAX's.
"""

import math
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, UInt32

from qrjax.kernel.memory import words_in

T = TypeVar("T")

Rows = UInt32[np.ndarray | Array, "*paths words"]
HostRows = UInt32[np.ndarray, "paths words"]


def words_of(like: Any) -> int:
    """Of a row that holds a tree of these shapes and types."""
    return sum(math.prod(x.shape) * words_in(x.dtype) for x in jax.tree.leaves(like))


def packed(tree: Any, batch: tuple[int, ...] = (), xp: Any = np) -> Rows:
    """Every leaf begins with the axes of the `batch`. `xp` is `numpy` or `jax.numpy`."""
    parts = [xp.zeros((*batch, 0), np.uint32)]
    for leaf in jax.tree.leaves(tree):
        flat = xp.array(leaf).reshape(*batch, math.prod(leaf.shape[len(batch) :]))
        parts.append(flat.astype(np.uint32) if leaf.dtype.itemsize < 4 else flat.view(np.uint32))
    return xp.concatenate(parts, axis=-1)


def unpacked(rows: Rows, like: T) -> T:
    """A tree `like` the one that was packed, whose leaves begin with the other axes of `rows`."""
    shapes, structure = jax.tree.flatten(like)
    leaves = []
    start = 0
    for shape in shapes:
        stop = start + words_of(shape)
        words = rows[..., start:stop]
        numbers = words.astype(shape.dtype) if shape.dtype.itemsize < 4 else words.view(shape.dtype)
        leaves.append(numbers.reshape(rows.shape[:-1] + shape.shape))
        start = stop
    return jax.tree.unflatten(structure, leaves)
