"""Checks of users' arguments. Each returns the value to use, or raises an error that names it.

They take text as people type it, so a caller must keep what they return.
"""

import datetime
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from typing import TYPE_CHECKING, Any, SupportsFloat, SupportsIndex, TypeVar

from qrjax._host.inputs import spelling
from qrjax._host.inputs.spelling import Misspelt
from qrjax.errors import QrjaxError

if TYPE_CHECKING:
    import numpy as np

T = TypeVar("T")

Duration = float | str | datetime.timedelta
"""Seconds, text such as "90s", "10min" or "00:10:00", or a time span of NumPy or pandas."""

MAX_SECONDS = 10_000 * 3600.0


# Numbers


def number(name: str, value: object) -> float:
    """Read any finite number."""
    with _refusing(name, value, f"{name} must be a finite number, not {value!r:.60}."):
        return float(_real(value))


def ratio(name: str, value: object) -> float:
    """Read a number without a unit, which may be given in percent or in basis points."""
    with _refusing(name, value, f"{name} must be a finite number, not {value!r:.60}."):
        return float(_real(value, ratio=True))


def amount(name: str, value: object) -> float:
    """Read a number of shares that need not be whole, as in 30M or 12.5."""
    problem = f"{name} must be a number, such as 8000 or 30M; not {value!r:.60}."
    with _refusing(name, value, problem):
        return float(_real(value, whole=True))


def positive(name: str, value: object, read: Callable[[str, object], float] = number) -> float:
    """Read a number above zero with `read`."""
    result = read(name, value)
    if result <= 0:
        raise QrjaxError(f"{name} must be above zero, not {value!r}.")
    return result


def not_negative(name: str, value: object) -> float:
    result = number(name, value)
    if result < 0:
        raise QrjaxError(f"{name} must not be negative, and is {result:g}.")
    return result


def whole(name: str, value: object) -> int:
    """Read a whole number of any size and sign."""
    problem = f"{name} must be a whole number, such as 50000 or 50k, not {value!r:.60}."
    with _refusing(name, value, problem):
        return _integer(value)


def count(name: str, value: object, least: int = 1, most: int = 2**31 - 1) -> int:
    """Read a whole number from `least` to `most`."""
    problem = f"{name} must be a whole number from {least:,} to {most:,}, not {value!r:.60}."
    with _refusing(name, value, problem):
        result = _integer(value)
    if not least <= result <= most:
        raise QrjaxError(problem)
    return result


def unsigned_shares(name: str, value: object, most: int) -> int:
    """Read the size of an order whose side is another argument."""
    if whole(name, value) < 0:
        raise QrjaxError(f'{name} must be above zero. For a sale, give side="sell" or --side sell.')
    return count(name, value, most=most)


def seed(name: str, value: object) -> int:
    return count(name, value, least=0, most=2**32 - 1)


def _real(value: object, *, whole: bool = False, ratio: bool = False) -> float | Decimal:
    """Integers and text are not made floats, which would round a large count."""
    if isinstance(value, str):
        value = spelling.read_number(value, whole=whole, ratio=ratio)
    # Python and NumPy would turn truth values, complex numbers and times into floats too.
    if isinstance(value, bool) or _dtype_kind(value) in ("b", "c", "m", "M"):
        raise Misspelt
    if not isinstance(value, SupportsFloat | SupportsIndex):
        raise Misspelt
    try:
        is_finite = math.isfinite(value)
    except (TypeError, ValueError, OverflowError):
        raise Misspelt from None
    if not is_finite:
        raise Misspelt
    return value if isinstance(value, int | Decimal) else float(value)


def _integer(value: object) -> int:
    result = _real(value, whole=True)
    if result != int(result):
        raise Misspelt
    return int(result)


def _dtype_kind(value: object) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")


# Durations


def seconds(name: str, value: object, *, allow_zero: bool = False) -> float:
    """Read a `Duration` in seconds. Text may join terms, as in "1h30min"."""
    problem = f"{name} {value!r:.60} is not a duration. Write it as 90s, 10min or 1h."
    with _refusing(name, value, problem):
        result = _seconds(value)
    if allow_zero and result == 0:
        return result
    if not 1e-9 <= result <= MAX_SECONDS:
        raise QrjaxError(f"{name} must lie between 1ns and 10000h, not {value!r}.")
    return result


def _seconds(value: object) -> float:
    """The types of pandas are told by their attributes, so that it need not be imported."""
    if isinstance(value, str):
        return spelling.read_seconds(value)
    if hasattr(value, "to_timedelta64"):  # its total_seconds would drop the nanoseconds
        value = value.to_timedelta64()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if _dtype_kind(value) == "m" and getattr(value, "ndim", None) == 0:
        return float(_real(span_seconds(value)))
    try:
        nanoseconds = getattr(value, "nanos", None)  # of an offset, such as pd.offsets.Minute(10)
    except ValueError:  # a month has no fixed length
        raise Misspelt from None
    if nanoseconds is not None:
        return float(_real(nanoseconds)) / 1e9
    return float(_real(value))


def span_seconds(spans: object) -> "np.ndarray":
    """Convert NumPy's time spans to seconds, and NaT to NaN."""
    import numpy as np  # a command that is only asked for its help does not wait for this

    array = np.asarray(spans)
    unit, step = np.datetime_data(array.dtype)
    if unit in ("Y", "M", "generic"):
        raise QrjaxError(f"A {array.dtype} has no fixed length. Give it in seconds or minutes.")
    per_second = {"ps": 1e12, "fs": 1e15, "as": 1e18}  # in these, a second may not fit 64 bits
    if unit in per_second:
        return array / np.ones((), array.dtype) * step / per_second[unit]
    return array / np.timedelta64(1, "s")


def show_duration(value: float) -> str:
    """Write seconds as people do.

    >>> [show_duration(x) for x in (3e-5, 90, 5400, 23_400)]
    ['30 µs', '90 s', '90 min', '6.5 h']
    """
    for unit, length in {"h": 3600, "min": 60}.items():
        step = length / 2 if value > 7200 else length  # beyond two hours, halves read well too
        if value >= length and value % step == 0:
            return f"{value / length:g} {unit}"
    for unit, fraction in {"s": 1, "ms": 1e-3, "µs": 1e-6}.items():
        if value >= fraction or value == 0:
            return f"{value / fraction:.4g} {unit}"
    return f"{value / 1e-9:.4g} ns"


# Words and lists


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Read one of `options`, in any letter case and with a hyphen, an underscore or a space."""

    def plain(text: str) -> str:
        return re.sub("[-_ ]", "", spelling.normalise(text))

    if isinstance(value, str):
        if value in options:
            return value
        meant = [option for option in options if plain(option) == plain(value)]
        if len(meant) == 1:
            return meant[0]
    raise QrjaxError(f"{name} must be one of {', '.join(options)}; not {value!r}.")


def direction(side: object) -> int:
    """Read a side, as +1 for a buy and −1 for a sale."""
    sign = spelling.read_side(str(side))
    if not sign:
        raise QrjaxError(f"side must be one of buy, sell; not {side!r}.")
    return sign


def listed(name: str, value: object, read: Callable[[str, Any], T]) -> list[T]:
    """Read one value, several, or text with commas between them, each with `read`.

    >>> listed("--shares", "10k,50k", count), listed("duration", "90s,10min", seconds)
    ([10000, 50000], [90.0, 600.0])
    """
    is_one_value = isinstance(value, bytes | Mapping) or getattr(value, "ndim", None) == 0
    items: list[object]
    if isinstance(value, str):
        items = list(_split(name, value))
    elif isinstance(value, Iterable) and not is_one_value:
        items = list(value)
    else:
        items = [value]
    if not items:
        raise QrjaxError(f"{name} needs at least one value.")
    return [read(name, item) for item in items]


def names(name: str, value: object) -> list[str]:
    """Read one name or several, which may be the keys of a dict."""
    if isinstance(value, Mapping):
        value = list(value)
    return listed(name, value, lambda _, item: str(item))


def _split(name: str, text: str) -> list[str]:
    with _refusing(name, text, f"{name} {text!r:.60} is not a list."):
        items = spelling.split_list(text)
    if len(items) > 1 and spelling.may_be_thousands(text):
        in_thousands = re.sub(r",(\d{3})", r"\1", text.strip())
        raise QrjaxError(
            f"{name} {text!r} can be read in two ways. Write {in_thousands}, or for "
            f"{len(items)} values end the list with a comma: {text},"
        )
    return items


@contextmanager
def _refusing(name: str, value: object, general_problem: str) -> Iterator[None]:
    """Turn `Misspelt` into an error that names the argument, with its reason if it has one."""
    try:
        yield
    except Misspelt as error:
        message = f"{name} {value!r:.60} {error}" if error.args else general_problem
        raise QrjaxError(message) from None
