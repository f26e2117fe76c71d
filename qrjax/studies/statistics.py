"""Monte Carlo means and their standard errors."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Real

from qrjax._host.display import encodable


class Estimate(NamedTuple):
    """A Monte Carlo figure and its standard error."""

    value: float
    stderr: float

    def __format__(self, spec: str) -> str:
        """An error that would show as zero gets one more decimal, and so does the value."""
        spec = spec or ".4g"
        if (fixed := re.fullmatch(r"(.*)\.([1-9])f", spec)) and 0 < self.stderr < 0.5 / 10 ** int(
            fixed[2]
        ):
            spec = f"{fixed[1]}.{int(fixed[2]) + 1}f"
        return encodable(f"{self.value:{spec}} ± {self.stderr:{spec}}")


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
    return Estimate(deviation, variance.stderr / (2 * deviation) if deviation else 0.0)


def ratio_of(top: Real[np.ndarray, " paths"], bottom: Real[np.ndarray, " paths"]) -> Estimate:
    """Σ top / Σ bottom over independent paths, with its error by the delta method."""
    if not np.sum(bottom):
        return Estimate(np.nan, np.nan)
    ratio = float(np.sum(top) / np.sum(bottom))
    return Estimate(ratio, mean_of(top - ratio * bottom).stderr / abs(float(np.mean(bottom))))
