"""Setups of one structure, which run side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from qrjax.engine.setup import Setup
from qrjax.errors import QrjaxError


@dataclass(frozen=True)
class Batch:
    """Setups of one structure, its *points*. Only leaves that differ have an axis of points.

    Lane j of a run is path j // points of point j % points, so every point meets the same keys.
    """

    structure: Any
    leaves: tuple[np.ndarray, ...]
    varies: tuple[bool, ...]
    points: int
    sharing: int
    """So many lanes in a row have one key. It is `points`, unless points are to meet other keys."""

    @classmethod
    def of(
        cls, setups: Sequence[Setup], *, agents_vary: bool = False, sharing: int | None = None
    ) -> "Batch":
        """With `agents_vary`, agents and horizons get the axis anyway, so that it compiles once."""
        structure: Any = jax.tree.structure(setups[0])
        marked = [
            agents_vary and name in ("horizon", "agent")
            for name, part in setups[0]._asdict().items()
            for _ in jax.tree.leaves(part)
        ]
        leaves, varies = [], []
        for mark, first, *others in zip(marked, *map(structure.flatten_up_to, setups), strict=True):
            differ = mark or any(x is not first and not np.array_equal(x, first) for x in others)
            leaf = np.stack([first, *others]) if differ else np.asarray(first)
            leaves.append(leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False))
            if leaf.dtype.kind == "i" and (leaves[-1] != leaf).any():
                raise QrjaxError(
                    f"The parameter {abs(leaf).max():,} is over 2^31. Make it a float."
                )
            varies.append(differ)
        return cls(structure, tuple(leaves), tuple(varies), len(setups), sharing or len(setups))

    @property
    def first(self) -> Setup:
        pairs = zip(self.leaves, self.varies, strict=True)
        return self.structure.unflatten([x[0] if varies else x for x, varies in pairs])

    def padded(self) -> "Batch":
        """The same runs, with lists such as those of children in the shapes that others have."""
        params, horizon, agent, recorder = given = self.structure.unflatten(self.leaves)
        places = [place for place, _ in jax.tree.leaves_with_path(given)]
        varied = dict(zip(places, self.varies, strict=True))
        setup = Setup(params.padded(), horizon, agent.padded(), recorder.padded())
        varies = tuple(varied.get(place, False) for place, _ in jax.tree.leaves_with_path(setup))
        leaves, structure = jax.tree.flatten(setup)
        return Batch(structure, tuple(leaves), varies, self.points, self.sharing)

    @property
    def steps(self) -> float:
        """Roughly how many a path takes."""
        setup = self.first
        return float(setup.horizon.to_ns()) / 1e9 / float(np.median(setup.params.mean_wait))
