"""Monte Carlo means and their standard errors."""

import math
import re
from typing import Any, NamedTuple, SupportsFloat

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

    def __add__(self, other: object) -> Any:
        if type(other) is tuple:  # it is still a pair, which can be joined to other tuples
            return (*self, *other)
        term = _as_estimate(other)
        return Estimate(self.value + term.value, math.hypot(self.stderr, term.stderr))

    def __radd__(self, other: object) -> Any:
        if type(other) is tuple:
            return (*other, *self)
        return self + other

    def __sub__(self, other: object) -> "Estimate":
        return self + -_as_estimate(other)

    def __rsub__(self, other: object) -> "Estimate":
        return -self + other

    def __mul__(self, other: object) -> "Estimate":
        factor = _as_estimate(other)
        stderr = math.hypot(self.stderr * factor.value, self.value * factor.stderr)
        return Estimate(self.value * factor.value, stderr)

    __rmul__ = __mul__

    def __truediv__(self, other: object) -> "Estimate":
        return self * _as_estimate(other) ** -1

    def __rtruediv__(self, other: object) -> "Estimate":
        return self**-1 * other

    def __pow__(self, power: float) -> "Estimate":
        slope = power * self.value ** (power - 1)
        return Estimate(self.value**power, abs(slope) * self.stderr)

    # Against a number its value counts. Against another estimate it is ordered as a pair.

    def __lt__(self, other: float | tuple[float, ...]) -> bool:
        return tuple(self) < tuple(other) if isinstance(other, tuple) else self.value < other

    def __le__(self, other: float | tuple[float, ...]) -> bool:
        return tuple(self) <= tuple(other) if isinstance(other, tuple) else self.value <= other

    def __gt__(self, other: float | tuple[float, ...]) -> bool:
        return tuple(self) > tuple(other) if isinstance(other, tuple) else self.value > other

    def __ge__(self, other: float | tuple[float, ...]) -> bool:
        return tuple(self) >= tuple(other) if isinstance(other, tuple) else self.value >= other

    def __str__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        """Show both numbers in the format `spec`, as in "0.14 ± 0.03".

        A sign is the value's alone. An error that too few paths cannot tell is a question mark.
        """
        spec = self._with_enough_decimals(spec or ".4g")
        unsigned = re.sub(r"^(.?[<>=^])?[+ ]", r"\1", spec)
        error = "?" if math.isnan(self.stderr) else format(self.stderr, unsigned)
        return encodable(f"{self.value:{spec}} ± {error}")

    def _with_enough_decimals(self, spec: str) -> str:
        """Add a decimal if the error would show as zero. A small value gets all that it needs."""
        fixed = re.fullmatch(r"(?P<start>.*)\.(?P<decimals>[1-9])f", spec)
        if fixed is None:
            return spec
        decimals = int(fixed["decimals"])
        rounding = 1e-6 * max(abs(self.value), 0.1)  # all the error of what has no noise
        if not rounding < self.stderr < 0.5 / 10**decimals:
            return spec
        decimals += 1
        if abs(self.value) < 0.1:
            decimals = max(decimals, -math.floor(math.log10(2 * self.stderr)))
        return f"{fixed['start']}.{min(decimals, 9)}f"


def _as_estimate(other: object) -> Estimate:
    if isinstance(other, Estimate):
        return other
    if not isinstance(other, SupportsFloat) or getattr(other, "ndim", 0) > 0:
        raise QrjaxError(f"An Estimate works with single numbers, not {other!r:.40}. Use .value.")
    return Estimate(float(other), 0.0)


def mean_of(sample: Real[np.ndarray, " paths"]) -> Estimate:
    """Estimate the mean of independent draws. One draw has no standard error."""
    n = len(sample)
    stderr = float(np.std(sample, ddof=1) / n**0.5) if n > 1 else np.nan
    return Estimate(float(np.mean(sample)), stderr)


def deviation_of(sample: Real[np.ndarray, " paths"]) -> Estimate:
    """Estimate the standard deviation of independent draws, with its error by the delta method."""
    if len(sample) < 2:
        return Estimate(np.nan, np.nan)
    deviation = float(np.std(sample, ddof=1))
    if len(sample) == 2:  # both lie equally far from their mean
        return Estimate(deviation, np.nan)
    if deviation == 0:
        return Estimate(0.0, 0.0)
    variance = mean_of((sample - np.mean(sample)) ** 2)
    return Estimate(deviation, variance.stderr / (2 * deviation))


def ratio_of(top: Real[np.ndarray, " paths"], bottom: Real[np.ndarray, " paths"]) -> Estimate:
    """Estimate Σ top / Σ bottom over independent paths, with its error by the delta method."""
    if np.sum(bottom) == 0:
        return Estimate(np.nan, np.nan)
    ratio = float(np.sum(top) / np.sum(bottom))
    if np.count_nonzero(bottom) < 2:
        return Estimate(ratio, np.nan)
    residual = mean_of(top - ratio * bottom)
    return Estimate(ratio, residual.stderr / abs(float(np.mean(bottom))))


def quantile_of(sample: Real[np.ndarray, " paths"], level: float) -> Estimate:
    """Estimate a quantile.

    Its error is half the gap between the quantiles one binomial deviation to either side.
    """
    deviation = (level * (1 - level) / len(sample)) ** 0.5
    levels = np.clip([level - deviation, level, level + deviation], 0, 1)
    low, value, high = np.quantile(sample, levels)
    if len(sample) * min(level, 1 - level) < 1:  # the draws do not reach so far into the tail
        return Estimate(float(value), np.nan)
    return Estimate(float(value), float(high - low) / 2)


def shortfall_of(sample: Real[np.ndarray, " paths"], level: float) -> Estimate:
    """Estimate the mean of the largest share 1 − `level` of the draws.

    The last of them may count in part. With no more than one draw in that share it is the largest,
    and has no standard error.
    """
    threshold = np.quantile(sample, level, method="inverted_cdf")
    shortfall = mean_of(threshold + np.maximum(sample - threshold, 0) / (1 - level))
    if len(sample) * (1 - level) <= 1 + 1e-9:
        return Estimate(shortfall.value, np.nan)
    return shortfall


def with_stderr(**estimates: Estimate) -> dict[str, float]:
    """Put each estimate's value under its name, and its standard error beside it.

    >>> with_stderr(gain=Estimate(3.0, 0.25))
    {'gain': 3.0, 'gain_stderr': 0.25}
    """
    fields = {}
    for name, estimate in estimates.items():
        fields[name] = estimate.value
        fields[f"{name}_stderr"] = estimate.stderr
    return fields
