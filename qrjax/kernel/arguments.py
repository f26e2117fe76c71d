"""The arguments of many paths, of which some are shared and some differ from path to path."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, UInt64

from qrjax.errors import QrjaxError
from qrjax.kernel.rows import ArrayType, Rows, packed

Numbers = Int[np.ndarray, " paths"]

_MOST_NUMBERS = 2**31 - 1
"""No argument may hold more, since a lane's index into it has 32 bits."""
_MOST_IN_A_LANE = 256
"""A lane takes a copy of an argument of up to so many numbers. Larger ones are read in place."""


class Argument(NamedTuple):
    """One leaf of a step's arguments."""

    values: np.ndarray
    choices: Numbers | None = None
    """If the argument varies, `values` has one more axis, and these are each path's place on it."""


class Arguments(NamedTuple):
    """The arguments of some paths, in the forms that the back ends read."""

    leaves: tuple[Argument, ...]
    paths: Numbers
    """Which of the paths that `leaves` describe are meant."""
    addresses: UInt64[np.ndarray, " leaves"]
    """Where the kernel finds the values of each leaf."""
    own: Rows
    """For every path: its values of small arguments that vary, and its choices of large ones."""
    on_devices: dict[jax.Device, list[jax.Array | None]]
    """The plain back end keeps its copies of the shared leaves here."""

    @classmethod
    def of(cls, leaves: Sequence[Argument], paths: int) -> "Arguments":
        """Prepare the arguments of so many `paths`."""
        leaves = [_addressable(leaf) for leaf in leaves]
        addresses = np.array([leaf.values.ctypes.data for leaf in leaves], np.uint64)
        return cls(tuple(leaves), np.arange(paths), addresses, _own_rows(leaves, paths), {})

    def with_leaves(self, changed: Mapping[int, Argument], paths: int) -> "Arguments":
        """Put other leaves at some places, without preparing the rest again."""
        leaves = list(self.leaves)
        addresses = self.addresses.copy()
        for place, leaf in changed.items():
            leaves[place] = _addressable(leaf)
            addresses[place] = leaves[place].values.ctypes.data
        return Arguments(tuple(leaves), np.arange(paths), addresses, _own_rows(leaves, paths), {})

    @property
    def varies(self) -> tuple[bool, ...]:
        """Whether each leaf differs from path to path."""
        return tuple(leaf.choices is not None for leaf in self.leaves)

    def only(self, chosen: Numbers | slice) -> "Arguments":
        """The arguments of some of these paths."""
        return self._replace(paths=self.paths[chosen])


def is_copied(like: ArrayType) -> bool:
    """Whether a path's own row holds its value of an argument that varies, or only its choice."""
    return math.prod(like.shape) <= _MOST_IN_A_LANE


def _addressable(leaf: Argument) -> Argument:
    values = np.asarray(leaf.values, order="C")
    if values.size > _MOST_NUMBERS:
        raise QrjaxError(
            f"A parameter has {values.size:,} numbers over all paths, and the limit is "
            f"{_MOST_NUMBERS:,}. Run fewer at a time."
        )
    return Argument(values, leaf.choices)


def _own_rows(leaves: Sequence[Argument], paths: int) -> Rows:
    own = []
    for values, choices in leaves:
        if choices is not None:
            own.append(values[choices] if is_copied(values[0]) else choices.astype(np.int32))
    return packed(own, (paths,))
