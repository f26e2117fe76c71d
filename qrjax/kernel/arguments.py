"""The arguments of many paths, of which some are shared and some differ from path to path."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, UInt64

from qrjax.errors import QrjaxError
from qrjax.kernel.lanes import is_copied
from qrjax.kernel.rows import Rows, packed

Numbers = Int[np.ndarray, " paths"]

_MOST_NUMBERS = 2**31 - 1
"""Of one argument, since a lane's index into it has 32 bits."""


class Argument(NamedTuple):
    values: np.ndarray
    choices: Numbers | None = None
    """If the argument varies, `values` has one more axis, and these are each path's place on it."""


class Arguments(NamedTuple):
    """Some of the paths that `leaves` describe, in the forms that the back ends read."""

    leaves: tuple[Argument, ...]
    paths: Numbers
    addresses: UInt64[np.ndarray, " leaves"]
    own: Rows
    """For every path: its values of small arguments that vary, and its choices of large ones."""
    on_devices: dict[Any, Any]
    """The plain back end keeps its copies of the shared ones here."""

    @classmethod
    def of(cls, leaves: Sequence[Argument], paths: int) -> "Arguments":
        nothing = np.zeros(len(leaves), np.uint64)
        blank = cls(tuple(leaves), np.arange(0), nothing, packed([]), {})
        return blank.with_leaves(dict(enumerate(leaves)), paths)

    def with_leaves(self, changed: Mapping[int, Argument], paths: int) -> "Arguments":
        """For so many `paths`, with other leaves at some places. All that vary must be given."""
        leaves = list(self.leaves)
        addresses = self.addresses.copy()
        own = []
        for place, (given, choices) in changed.items():
            values = np.asarray(given, order="C")
            if values.size > _MOST_NUMBERS:
                raise QrjaxError(
                    f"A parameter has {values.size:,} numbers over all paths, and the limit is "
                    f"{_MOST_NUMBERS:,}. Run fewer at a time."
                )
            leaves[place] = Argument(values, choices)
            addresses[place] = values.ctypes.data
            if choices is not None:
                own.append(values[choices] if is_copied(values[0]) else choices.astype(np.int32))
        return Arguments(tuple(leaves), np.arange(paths), addresses, packed(own, (paths,)), {})

    @property
    def varies(self) -> tuple[bool, ...]:
        return tuple(x.choices is not None for x in self.leaves)

    def only(self, chosen: Numbers | slice) -> "Arguments":
        return self._replace(paths=self.paths[chosen])
