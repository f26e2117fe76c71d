"""Monte Carlo means and their standard errors."""

import math
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Real

from qrjax._host.display import encodable
from qrjax.errors import QrjaxError


class _Pair(NamedTuple):
    value: float
    """The figure."""
    stderr: float
    """Its standard error, in the same unit."""


class Estimate(_Pair):
    """A Monte Carlo figure and its standard error.

    It works as a number. Two estimates are taken to be independent: for two strategies on one
    seed, `Trading.versus` has the paired error. NumPy's functions see a pair, so give them `value`.

    >>> 100 * Estimate(3.0, 0.25) - 50
    Estimate(value=250.0, stderr=25.0)
    """

    __slots__ = ()
    __array_priority__ = 100.0  # or a NumPy number on the left would make it an array of two

    def __float__(self) -> float:
        return float(self.value)

    def __int__(self) -> int:
        return int(self.value)

    def __neg__(self) -> "Estimate":
        return self * -1

    def __abs__(self) -> "Estimate":
        return Estimate(abs(self.value), self.stderr)

    def __round__(self, digits: int = 0) -> "Estimate":
        return Estimate(round(self.value, digits), round(self.stderr, digits))

    def __add__(self, other: Any) -> Any:
        if type(other) is tuple:
            return (*self, *other)
        value, stderr = _estimate(other)
        return Estimate(self.value + value, math.hypot(self.stderr, stderr))

    def __radd__(self, other: Any) -> Any:
        return (*other, *self) if type(other) is tuple else self + other

    def __sub__(self, other: Any) -> "Estimate":
        return self + -_estimate(other)

    def __rsub__(self, other: Any) -> "Estimate":
        return -self + other

    def __mul__(self, other: Any) -> "Estimate":
        value, stderr = _estimate(other)
        return Estimate(self.value * value, math.hypot(self.stderr * value, self.value * stderr))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Estimate":
        return self * _estimate(other) ** -1

    def __rtruediv__(self, other: Any) -> "Estimate":
        return self**-1 * other

    def __pow__(self, power: float) -> "Estimate":
        return Estimate(self.value**power, abs(power * self.value ** (power - 1)) * self.stderr)

    def __lt__(self, other: Any) -> bool:
        return self._compared(operator.lt, other)

    def __le__(self, other: Any) -> bool:
        return self._compared(operator.le, other)

    def __gt__(self, other: Any) -> bool:
        return self._compared(operator.gt, other)

    def __ge__(self, other: Any) -> bool:
        return self._compared(operator.ge, other)

    def _compared(self, relation: Callable[[Any, Any], bool], other: Any) -> bool:
        if isinstance(other, tuple):
            return relation(tuple(self), tuple(other))
        return relation(self.value, other)

    def __str__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        """An error that would show as zero gets one more decimal, and so does the value.

        A small value gets as many as its error needs. A sign is the value's alone, and an error
        that too few paths cannot tell is a question mark.
        """
        spec = spec or ".4g"
        fixed = re.fullmatch(r"(.*)\.([1-9])f", spec)
        if fixed and 0 < self.stderr < 0.5 / 10 ** int(fixed[2]):
            needed = -math.floor(math.log10(2 * self.stderr)) if abs(self.value) < 0.1 else 0
            spec = f"{fixed[1]}.{min(max(int(fixed[2]) + 1, needed), 9)}f"
        unsigned = re.sub(r"^(.?[<>=^])?[+ ]", r"\1", spec)
        error = "?" if math.isnan(self.stderr) else format(self.stderr, unsigned)
        return encodable(f"{self.value:{spec}} ± {error}")


def _estimate(other: Any) -> Estimate:
    if isinstance(other, Estimate):
        return other
    if not hasattr(other, "__float__") or np.ndim(other):
        raise QrjaxError(f"An Estimate works with single numbers, not {other!r:.40}. Use .value.")
    return Estimate(float(other), 0.0)


def mean_of(sample: Real[np.ndarray, " paths"]) -> Estimate:
    """The mean of independent draws. One draw has no standard error."""
    n = len(sample)
    return Estimate(
        float(np.mean(sample)), float(np.std(sample, ddof=1) / n**0.5) if n > 1 else np.nan
    )


def deviation_of(sample: Real[np.ndarray, " paths"]) -> Estimate:
    """The standard deviation of independent draws, with its error by the delta method."""
    if len(sample) < 2:
        return Estimate(np.nan, np.nan)
    deviation = float(np.std(sample, ddof=1))
    variance = mean_of((sample - np.mean(sample)) ** 2)
    if len(sample) == 2:  # both lie equally far from their mean
        return Estimate(deviation, np.nan)
    return Estimate(deviation, variance.stderr / (2 * deviation) if deviation else 0.0)


def ratio_of(top: Real[np.ndarray, " paths"], bottom: Real[np.ndarray, " paths"]) -> Estimate:
    """Σ top / Σ bottom over independent paths, with its error by the delta method."""
    if not np.sum(bottom):
        return Estimate(np.nan, np.nan)
    ratio = float(np.sum(top) / np.sum(bottom))
    if np.count_nonzero(bottom) < 2:
        return Estimate(ratio, np.nan)
    return Estimate(ratio, mean_of(top - ratio * bottom).stderr / abs(float(np.mean(bottom))))


def quantile_of(sample: Real[np.ndarray, " paths"], level: float) -> Estimate:
    """Its error is half the gap between the quantiles one binomial deviation to either side."""
    reach = (level * (1 - level) / len(sample)) ** 0.5
    low, value, high = np.quantile(sample, np.clip([level - reach, level, level + reach], 0, 1))
    is_within = len(sample) * min(level, 1 - level) >= 1  # or the draws do not reach it
    return Estimate(float(value), float(high - low) / 2 if is_within else np.nan)


def shortfall_of(sample: Real[np.ndarray, " paths"], level: float) -> Estimate:
    """The mean of the largest share 1 − `level` of the draws, of which the last may count in part.

    With no more than one draw in that share it is the largest, and has no standard error.
    """
    edge = np.quantile(sample, level, method="inverted_cdf")
    value, stderr = mean_of(edge + np.maximum(sample - edge, 0) / (1 - level))
    return Estimate(value, stderr if len(sample) * (1 - level) > 1 + 1e-9 else np.nan)
