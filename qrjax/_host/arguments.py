"""Checks of users' arguments. Each returns the value to use, or raises an error that names it."""

import datetime
import math
import numbers
import re
from collections.abc import Collection
from typing import Any

from qrjax.errors import QrjaxError

Duration = float | str | datetime.timedelta
"""Seconds, or text such as "90s", "10min" or "1h"."""

MAX_SECONDS = 10_000 * 3600.0

_UNITS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600}
_TERM = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*([a-zµ]*)\s*")


def number(name: str, value: Any) -> float:
    try:
        result = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        result = math.nan
    if not math.isfinite(result):
        raise QrjaxError(f"{name} must be a finite number, not {value!r}.")
    return result


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise QrjaxError(f"{name} must be above zero, not {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == math.floor(value)
    if isinstance(value, bool) or not whole or not least <= value <= most:
        raise QrjaxError(
            f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}."
        )
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise QrjaxError(f"{name} must be one of {', '.join(options)}; not {value!r}.")
    return value


def direction(side: str) -> int:
    return 1 if choice("side", side, ("buy", "sell")) == "buy" else -1


def seconds(name: str, value: Duration, *, allow_zero: bool = False) -> float:
    """A duration in seconds. Text may join terms, as in "1h30min"; a bare number is seconds."""
    if isinstance(value, datetime.timedelta):
        result = value.total_seconds()
    elif isinstance(value, str):
        text = value.strip().lower()
        terms = _TERM.findall(text)
        bare = len(terms) == 1 and not terms[0][1]
        if not terms or _TERM.sub("", text) or not (bare or all(u in _UNITS for _, u in terms)):
            raise QrjaxError(f"{name} {value!r} is not a duration. Write it as 90s, 10min or 1h.")
        result = sum(float(amount) * _UNITS.get(unit, 1) for amount, unit in terms)
    else:
        result = number(name, value)
    if not (1e-9 <= result <= MAX_SECONDS or (allow_zero and result == 0)):
        raise QrjaxError(f"{name} must lie between 1ns and 10000h, not {value!r}.")
    return result


def show_duration(value: float) -> str:
    """Seconds as people write them."""
    for unit in ("h", "min"):
        if value >= _UNITS[unit] and value % _UNITS[unit] == 0:
            return f"{value / _UNITS[unit]:g} {unit}"
    unit = next((u for u in ("s", "ms", "µs") if value >= _UNITS[u] or value == 0), "ns")
    return f"{value / _UNITS[unit]:.4g} {unit}"
