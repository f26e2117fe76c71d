"""Checks of users' arguments. Each returns the value to use, or raises an error that names it.

They take text as people type it, so a caller must keep what they return.
"""

import datetime
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from typing import Any, TypeVar

from qrjax._host.inputs import spelling
from qrjax._host.inputs.spelling import UNITS, Misspelt, folded
from qrjax.errors import QrjaxError

T = TypeVar("T")

Duration = float | str | datetime.timedelta
"""Seconds, text such as "90s", "10min" or "00:10:00", or a time span of NumPy or pandas."""

MAX_SECONDS = 10_000 * 3600.0


def number(name: str, value: Any) -> float:
    return _finite(name, value)


def ratio(name: str, value: Any) -> float:
    """A number without a unit, which may be given in percent."""
    return _finite(name, value, ratio=True)


def amount(name: str, value: Any) -> float:
    """A number of shares that need not be whole, as in 30M or 12.5."""
    with _named(name, value, f"{name} must be a number, such as 8000 or 30M; not {value!r:.60}."):
        return float(_real(value, whole=True))


def positive(name: str, value: Any, read: Callable[[str, Any], float] = number) -> float:
    if (result := read(name, value)) <= 0:
        raise QrjaxError(f"{name} must be above zero, not {value!r}.")
    return result


def not_negative(name: str, value: Any) -> float:
    if (result := number(name, value)) < 0:
        raise QrjaxError(f"{name} must not be negative, and is {result:g}.")
    return result


def whole(name: str, value: Any) -> int:
    """A whole number of any size and sign."""
    return _whole(name, value, -math.inf, math.inf, "a whole number, such as 50000 or 50k")


def count(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    return _whole(name, value, least, most, f"a whole number from {least:,} to {most:,}")


def unsigned_shares(name: str, value: Any, most: int) -> int:
    """The size of an order whose side is given apart."""
    if whole(name, value) < 0:
        raise QrjaxError(f'{name} must be above zero. For a sale, give side="sell" or --side sell.')
    return count(name, value, most=most)


def seed(name: str, value: Any) -> int:
    return count(name, value, 0, 2**32 - 1)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """The option that is meant, in any letter case and with a hyphen, an underscore or a space."""

    def plain(text: str) -> str:
        return re.sub("[-_ ]", "", folded(text))

    if isinstance(value, str):
        meant = [value] if value in options else [x for x in options if plain(x) == plain(value)]
        if len(meant) == 1:
            return meant[0]
    raise QrjaxError(f"{name} must be one of {', '.join(options)}; not {value!r}.")


def direction(side: str) -> int:
    """+1 for a buy and −1 for a sale."""
    if not (sign := spelling.side_of(str(side))):
        raise QrjaxError(f"side must be one of buy, sell; not {side!r}.")
    return sign


def seconds(name: str, value: Duration, *, allow_zero: bool = False) -> float:
    """A duration in seconds. Text may join terms, as in "1h30min"; a bare number is seconds."""
    with _named(
        name, value, f"{name} {value!r:.60} is not a duration. Write it as 90s, 10min or 1h."
    ):
        result = _seconds(value)
    if not (1e-9 <= result <= MAX_SECONDS or (allow_zero and result == 0)):
        raise QrjaxError(f"{name} must lie between 1ns and 10000h, not {value!r}.")
    return result


def listed(name: str, value: Any, read: Callable[[str, Any], T]) -> list[T]:
    """One value, several, or text with commas; each checked by `read`.

    >>> listed("--shares", "10k,50k", count), listed("duration", "90,600", seconds)
    ([10000, 50000], [90.0, 600.0])
    """
    items: list[Any]
    if isinstance(value, str):
        with _named(name, value, ""):
            items = spelling.split_list(value)
        if read is not seconds and len(items) > 1 and spelling.may_be_thousands(value):
            joined = ",".join(a + b for a, b in zip(items[::2], items[1::2], strict=True))
            raise QrjaxError(
                f"{name} {value!r} can be read in two ways. Write {joined}, or for "
                f"{len(items)} values end the list with a comma: {value},"
            )
    elif isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0:
        items = [value] if isinstance(value, bytes | Mapping) else list(value)
    else:
        items = [value]
    if not items:
        raise QrjaxError(f"{name} needs at least one value.")
    return [read(name, item) for item in items]


def names(name: str, value: Any) -> list[str]:
    """`listed` for names, which the keys of a dict are too."""
    return listed(name, list(value) if isinstance(value, Mapping) else value, lambda _, x: str(x))


def span_seconds(spans: Any) -> Any:
    """NumPy's time spans in seconds, and NaN for NaT."""
    import numpy as np  # a command that is only asked for its help does not wait for this

    unit, step = np.datetime_data(spans.dtype)
    if unit in ("Y", "M", "generic"):
        raise QrjaxError(f"A {spans.dtype} has no fixed length. Give it in seconds or minutes.")
    finer = {"ps": 1e12, "fs": 1e15, "as": 1e18}  # in these, a second may not fit 64 bits
    if unit in finer:
        return spans / np.ones((), spans.dtype) * step / finer[unit]
    return spans / np.timedelta64(1, "s")


def show_duration(value: float) -> str:
    """Seconds as people write them."""
    for unit in ("h", "min"):
        if value >= UNITS[unit] and value % (UNITS[unit] / (1 + (value > 7200))) == 0:
            return f"{value / UNITS[unit]:g} {unit}"
    unit = next((u for u in ("s", "ms", "µs") if value >= UNITS[folded(u)] or value == 0), "ns")
    return f"{value / UNITS[folded(unit)]:.4g} {unit}"


@contextmanager
def _named(name: str, value: Any, otherwise: str) -> Iterator[None]:
    try:
        yield
    except Misspelt as error:
        raise QrjaxError(f"{name} {value!r:.60} {error}" if error.args else otherwise) from None


def _finite(name: str, value: Any, *, ratio: bool = False) -> float:
    with _named(name, value, f"{name} must be a finite number, not {value!r:.60}."):
        return float(_real(value, ratio=ratio))


def _whole(name: str, value: Any, least: float, most: float, expected: str) -> int:
    with _named(name, value, f"{name} must be {expected}, not {value!r:.60}."):
        result = _real(value, whole=True)
        if result != int(result) or not least <= int(result) <= most:
            raise Misspelt
    return int(result)


def _real(value: Any, *, whole: bool = False, ratio: bool = False) -> float | Decimal:
    if isinstance(value, str):
        value = spelling.read_number(value, whole=whole, ratio=ratio)
    elif isinstance(value, bool | bytes) or _kind(value) in ("b", "c", "m", "M"):
        raise Misspelt
    try:
        if math.isfinite(value):
            return value if isinstance(value, int | Decimal) else float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise Misspelt


def _seconds(value: Any) -> float:
    if isinstance(value, str):
        return spelling.read_seconds(value)
    if hasattr(value, "to_timedelta64"):  # pandas' total_seconds would drop the nanoseconds
        value = value.to_timedelta64()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if _kind(value) == "m" and value.ndim == 0:
        return float(_real(span_seconds(value)))
    with_nanos = type(value).__module__.startswith("pandas") and hasattr(type(value), "nanos")
    if with_nanos:  # an offset, such as pd.offsets.Minute(10)
        try:
            return value.nanos / 1e9
        except ValueError:
            raise Misspelt from None
    return float(_real(value))


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")
