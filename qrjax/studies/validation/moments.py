"""Sums from which means, variances and correlations follow. Those of two days add up.

Each field may have leading axes, such as one for resamples, and every result then has them too.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Real

Values = Float[np.ndarray, "*samples"]
Series = Real[np.ndarray, " observations"]
Histogram = Float[np.ndarray, "*samples bins"]


def histogram(index: Series, bins: int) -> Histogram:
    """Count each whole-numbered `index`. The outermost bins take whatever lies beyond them."""
    return np.bincount(_within(index, bins), minlength=bins).astype(float)


def _within(index: Series, bins: int) -> Series:
    return np.clip(index, 0, bins - 1).astype(int, copy=False)


def shares_of(counts: Histogram) -> Histogram:
    """Scale a histogram to add up to one."""
    return counts / counts.sum(-1, keepdims=True)


def scalar(number: float | np.number) -> Values:
    """Hold a sum as NumPy does, so that dividing by no observations gives NaN and no error."""
    return np.asarray(number, float)


class Mean(NamedTuple):
    """The number of some observations, and their sum."""

    n: Values
    total: Values

    @classmethod
    def of(cls, values: Series) -> Self:
        return cls(n=scalar(len(values)), total=scalar(values.sum()))

    @classmethod
    def by_bin(cls, index: Series, values: Series, bins: int) -> Self:
        """Sum the values of each bin apart, along a last axis."""
        index = _within(index, bins)
        return cls(
            n=np.bincount(index, minlength=bins).astype(float),
            total=np.bincount(index, weights=values, minlength=bins).astype(float),
        )

    @property
    def value(self) -> Values:
        return self.total / self.n


class Powers(NamedTuple):
    """The number of some observations x, and the sums of x, x² and x⁴."""

    n: Values
    first: Values
    second: Values
    fourth: Values

    @classmethod
    def of(cls, x: Series) -> Self:
        squares = x * x
        return cls(
            n=scalar(len(x)),
            first=scalar(x.sum()),
            second=scalar(squares.sum()),
            fourth=scalar(squares @ squares),
        )

    @property
    def deviation(self) -> Values:
        return np.sqrt(self.second / self.n - (self.first / self.n) ** 2)

    @property
    def kurtosis(self) -> Values:
        """This is taken about zero, and is 3 for a Gaussian."""
        return self.n * self.fourth / self.second**2


class Moments(NamedTuple):
    """The number of some pairs (x, y), and the sums of x, of y and of their products."""

    n: Values
    x: Values
    y: Values
    xx: Values
    yy: Values
    xy: Values

    @classmethod
    def of(cls, x: Series, y: Series) -> Self:
        return cls(
            n=scalar(len(x)),
            x=scalar(x.sum()),
            y=scalar(y.sum()),
            xx=scalar(x @ x),
            yy=scalar(y @ y),
            xy=scalar(x @ y),
        )

    @property
    def variance_of_x(self) -> Values:
        return self._centred(self.xx, self.x, self.x)

    @property
    def variance_of_y(self) -> Values:
        return self._centred(self.yy, self.y, self.y)

    @property
    def covariance(self) -> Values:
        return self._centred(self.xy, self.x, self.y)

    @property
    def correlation(self) -> Values:
        return self.covariance / np.sqrt(self.variance_of_x * self.variance_of_y)

    @property
    def slope(self) -> Values:
        """This is the slope of y on x by least squares, with an intercept."""
        return self.covariance / self.variance_of_x

    def _centred(self, products: Values, first: Values, second: Values) -> Values:
        mean_product = products / self.n
        centred = mean_product - (first / self.n) * (second / self.n)
        # Rounding would leave a constant with a tiny variance, and so with some correlation.
        return np.where(np.abs(centred) < 1e-12 * np.abs(mean_product), 0, centred)
