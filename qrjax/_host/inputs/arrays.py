"""Checks of arguments that are lists, arrays or Series: times, and numbers of shares.

They are apart from `arguments`, which the command line imports before it needs NumPy.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float64

from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError


def seconds(name: str, values: object) -> Float64[np.ndarray, "*shape"]:
    """Read durations in seconds, from numbers, text or time spans in any unit."""
    array = as_array(name, values)
    if array.dtype.kind == "m":
        return arguments.span_seconds(array)
    return _read_each(name, array, partial(arguments.seconds, allow_zero=True))


def shares(name: str, values: object) -> Float64[np.ndarray, "*shape"]:
    """Read signed numbers. Text must spell whole ones, and the caller checks the others."""

    def read(name: str, value: object) -> float:
        if isinstance(value, str):
            return arguments.whole(name, value)
        return arguments.number(name, value)

    return _read_each(name, as_array(name, values), read)


def as_array(name: str, values: object) -> np.ndarray:
    """Make an array of at least one dimension, in which each item of a list keeps its type."""
    # NumPy would give the 30 in [30, timedelta64(1, "m")] the unit of its neighbour.
    is_mixed = isinstance(values, list | tuple) and not set(map(type, values)) <= {int, float}
    try:
        return np.array(values, dtype=object if is_mixed else None, ndmin=1)
    except (TypeError, ValueError):
        raise QrjaxError(f"{name} must be a list or an array, not {values!r:.60}.") from None


def _read_each(
    name: str, array: np.ndarray, read: Callable[[str, object], float]
) -> Float64[np.ndarray, "*shape"]:
    if array.dtype.kind in "iuf":
        return array.astype(np.float64)
    # A message would show NumPy's own text as np.str_('1h').
    items = [str(item) if isinstance(item, str) else item for item in array.flat]
    numbers = [read(f"Each of {name}", item) for item in items]
    return np.array(numbers, float).reshape(array.shape)
