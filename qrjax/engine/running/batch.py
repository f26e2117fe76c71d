"""Setups of one structure, which run side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTreeDef

from qrjax.engine.setup import Setup
from qrjax.errors import QrjaxError


@dataclass(frozen=True)
class Batch:
    """Setups of one structure, its *points*. Only leaves that differ have an axis of points.

    Lane j of a run is path j // points of point j % points, so every point meets the same keys.
    """

    structure: PyTreeDef
    leaves: tuple[np.ndarray, ...]
    varies: tuple[bool, ...]
    """Whether each leaf has the axis of points."""
    points: int
    sharing: int
    """So many lanes in a row have one key. It is `points`, unless points are to meet other keys."""

    @classmethod
    def of(
        cls, setups: Sequence[Setup], *, agents_vary: bool = False, sharing: int | None = None
    ) -> "Batch":
        """Stack the setups.

        With `agents_vary`, agents and horizons get the axis even where they are equal, so that all
        such batches share compiled code.
        """
        structure: Any = jax.tree.structure(setups[0])
        places = [place for place, _ in jax.tree.leaves_with_path(setups[0])]
        of_each_point = [structure.flatten_up_to(setup) for setup in setups]
        leaves = []
        varies = []
        for place, first, *others in zip(places, *of_each_point, strict=True):
            must_vary = agents_vary and place[0].name in ("horizon", "agent")
            differs = must_vary or not all(_is_same(other, first) for other in others)
            leaf = np.stack([first, *others]) if differs else np.asarray(first)
            leaves.append(_narrowed(leaf))
            varies.append(differs)
        points = len(setups)
        return cls(structure, tuple(leaves), tuple(varies), points, sharing or points)

    @property
    def stacked(self) -> Setup:
        """All the setups as one, with an axis of points on the leaves that vary."""
        return jax.tree.unflatten(self.structure, self.leaves)

    @property
    def first(self) -> Setup:
        pairs = zip(self.leaves, self.varies, strict=True)
        leaves = [leaf[0] if varies else leaf for leaf, varies in pairs]
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def steps(self) -> float:
        """Roughly how many steps a path takes."""
        setup = self.first
        return float(setup.horizon.to_ns()) / 1e9 / float(np.median(setup.params.mean_wait))

    def padded(self) -> "Batch":
        """The same runs, with lists such as those of children in the shapes that others have."""
        given = self.stacked
        places = [place for place, _ in jax.tree.leaves_with_path(given)]
        varied = dict(zip(places, self.varies, strict=True))
        setup = given._replace(
            params=given.params.padded(),
            agent=given.agent.padded(),
            recorder=given.recorder.padded(),
        )
        # Padding may add a leaf, which all points then share.
        varies = [varied.get(place, False) for place, _ in jax.tree.leaves_with_path(setup)]
        leaves, structure = jax.tree.flatten(setup)
        return replace(self, structure=structure, leaves=tuple(leaves), varies=tuple(varies))


def _is_same(a: ArrayLike, b: ArrayLike) -> bool:
    return a is b or np.array_equal(a, b)  # most setups share the market's large tables


def _narrowed(leaf: np.ndarray) -> np.ndarray:
    """Narrow a leaf to 32 bits unless JAX's 64-bit mode is on, and refuse what would overflow."""
    narrow = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
    if leaf.dtype.kind == "i" and (narrow != leaf).any():
        raise QrjaxError(f"The parameter {abs(leaf).max():,} is over 2^31. Make it a float.")
    return narrow
