"""Paths as rows, of JAX's arrays or NumPy's. A path's hundred numbers then move at once."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Shaped

T = TypeVar("T")

Rows = dict[str, Shaped[Array, "lanes _numbers"]]
"""For each type of number, a row a lane."""


def packed(tree: Any, concatenate: Any = jnp.concatenate) -> Rows:
    columns: dict[str, list[Array]] = {}
    for x in jax.tree.leaves(tree):
        columns.setdefault(str(x.dtype), []).append(x.reshape(len(x), math.prod(x.shape[1:])))
    return {kind: concatenate(parts, axis=1) for kind, parts in columns.items()}


def unpacked(rows: Rows, like: T) -> T:
    """A tree `like` the one that was packed, whose number of lanes may be another."""
    used = dict.fromkeys(rows, 0)

    def part(x: Array) -> Array:
        start = used[kind := str(x.dtype)]
        used[kind] += math.prod(x.shape[1:])
        return rows[kind][:, start : used[kind]].reshape(len(rows[kind]), *x.shape[1:])

    return jax.tree.map(part, like)
