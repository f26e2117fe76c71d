"""A strategy's free parameters as one vector."""

import copy
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError
from qrjax.studies.gradients.differences import Vector, size_of
from qrjax.studies.strategies.evolution import Space
from qrjax.trading.built_in import BUILT_IN
from qrjax.trading.strategy import Strategy

MOST_PARAMETERS = 100_000


class FreeParameters:
    """`free` names fields, or maps each to its bounds. By default it is all that hold floats."""

    def __init__(self, strategy: Strategy, free: Any) -> None:
        self._strategy, fields = strategy, vars(strategy)
        if free is None:
            free = [name for name, x in fields.items() if "f" in map(_kind, jax.tree.leaves(x))]
            if not free:
                raise QrjaxError(
                    f"{strategy} has no parameter that is a float. Annotate its fields, and write "
                    "1.0 for 1, or name whole-number ones in `free`."
                )
        given = free if isinstance(free, Mapping) else dict.fromkeys(arguments.names("free", free))
        bounds = {arguments.choice("Each of free", name, fields): x for name, x in given.items()}
        self.names, least = list(bounds), 0 if type(strategy) in BUILT_IN.values() else -np.inf
        self._leaves, self._tree = jax.tree.flatten([fields[name] for name in self.names])
        spaces = [
            _space(name, np.ravel(leaf).astype(float), limits, least)
            for name, limits in bounds.items()
            for leaf in jax.tree.leaves(fields[name])
        ]
        if not 0 < sum(len(x.start) for x in spaces) <= MOST_PARAMETERS:
            raise QrjaxError(f"free must name from 1 to {MOST_PARAMETERS:,} numbers.")
        self.space = Space(*map(np.concatenate, zip(*spaces, strict=True)))

    def strategy(self, x: Vector) -> Strategy:
        parts = np.split(x, np.cumsum([np.size(leaf) for leaf in self._leaves])[:-1])
        values = jax.tree.unflatten(self._tree, map(_like, parts, self._leaves))
        vars(strategy := copy.copy(self._strategy)).update(zip(self.names, values, strict=True))
        return strategy


def _kind(leaf: Any) -> str:
    return np.asarray(leaf).dtype.kind


def _like(values: Vector, leaf: Any) -> Any:
    rounded = values if _kind(leaf) == "f" else np.rint(values)
    if type(leaf) is float:
        return float(f"{rounded[0]:.6g}")
    array = rounded.reshape(np.shape(leaf)).astype(np.asarray(leaf).dtype)
    return array.item() if isinstance(leaf, int) else array


def _space(name: str, start: Vector, limits: Any, least: float) -> Space:
    """Without bounds, a parameter is first tried within about half of its size."""
    if limits is None:
        size = size_of(start) / (1 + start.any())
        return Space(start, *(np.full(len(start), x) for x in (size, least, np.inf)))
    ends = arguments.listed(f"The bounds of {name}", limits, _bound)
    fits = len(ends) == 2 and all(x.size in (1, len(start)) for x in ends)
    if not (fits and np.all(least <= ends[0]) and np.all(ends[0] < ends[1])):
        raise QrjaxError(f"The bounds of {name} must be a valid (low, high), not {limits!r:.60}.")
    low, high = (np.broadcast_to(x, len(start)) for x in ends)
    return Space(np.clip(start, low, high), (high - low) / 4, low, high)


def _bound(name: str, given: Any) -> Vector:
    """One number, or one for each of a field's."""
    return np.array([arguments.ratio(name, x) for x in np.ravel(given).tolist()])
