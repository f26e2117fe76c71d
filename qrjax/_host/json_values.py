"""The plain values that JSON holds, from which a result makes its `to_dict`."""

import math
from collections.abc import Mapping
from typing import Any

Fields = dict[str, Any]
"""A JSON object. The type of each value depends on its key."""


def json_object(fields: Mapping[str, object]) -> Fields:
    """Turn arrays and tuples into lists, and a figure that is not finite into None, at any depth.

    >>> json_object({"band": (0.5, math.inf)})
    {'band': [0.5, None]}
    """
    return {key: _json_value(value) for key, value in fields.items()}


def _json_value(value: object) -> object:
    if hasattr(value, "tolist"):  # an array or a number of NumPy or JAX
        value = value.tolist()
    if isinstance(value, Mapping):
        return json_object(value)
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
