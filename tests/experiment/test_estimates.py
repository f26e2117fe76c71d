"""An `Estimate` as a number, and errors of quantiles."""

import pickle

import numpy as np
import pytest
from scipy.stats import norm

import qrjax
from qrjax.experiment.estimates import quantile_of, shortfall_of
from qrjax.studies import Estimate


def test_arithmetic_does_what_it_looks_like():
    x, y = Estimate(3.0, 0.3), Estimate(-2.0, 0.4)
    assert x * 60_000 == 60_000 * x == np.float64(60_000) * x == (180_000, 18_000)
    assert (-x, abs(y), x / -2, 1 - x) == ((-3, 0.3), (2, 0.4), (-1.5, 0.15), (-2, 0.3))
    assert (x - y, sum([x, y])) == ((5, 0.5), (1, 0.5))
    assert x / y == pytest.approx((-1.5, 1.5 * np.hypot(0.1, 0.2)))
    assert y < 0 < x <= 3
    assert (float(x), round(x / 7, 2)) == (3, (0.43, 0.04))
    with pytest.raises(qrjax.QrjaxError, match="single numbers"):
        x * np.ones(3)


def test_it_is_still_a_pair():
    value, stderr = x = Estimate(3.0, 0.3)
    assert (value, stderr, x[0], np.array([x, x]).shape) == (3, 0.3, 3, (2, 2))
    assert (x + (1,), (1,) + x) == ((3, 0.3, 1), (1, 3, 0.3))  # noqa: RUF005
    assert pickle.loads(pickle.dumps(x._replace(value=1))) == Estimate(1, 0.3)


@pytest.mark.parametrize(
    ("figure", "truth"),
    [(quantile_of, norm.ppf(0.95)), (shortfall_of, norm.pdf(norm.ppf(0.95)) / 0.05)],
)
def test_the_errors_of_tail_figures_are_their_scatter(figure, truth):
    values, errors = np.array(
        [figure(x, 0.95) for x in np.random.default_rng(0).normal(size=(400, 2000))]
    ).T
    assert values.mean() == pytest.approx(truth, abs=0.015)
    assert errors.mean() == pytest.approx(values.std(), rel=0.15)


@pytest.mark.parametrize("paths", [1, 2, 10, 20, 30, 101])
def test_a_shortfall_is_the_mean_of_the_worst_share(paths):
    sample = np.random.default_rng(paths).normal(size=paths)
    worst = np.sort(np.repeat(sample, 20))[-paths:]
    shortfall = shortfall_of(sample, 0.95)
    assert shortfall.value == pytest.approx(worst.mean())
    assert np.isnan(shortfall.stderr) == (paths <= 20)


def test_an_estimate_as_text():
    estimate = Estimate(0.14, 0.03)
    assert (f"{estimate:+.2f}", str(estimate)) == ("+0.14 ± 0.03", "0.14 ± 0.03")
    assert f"{Estimate(2, np.nan):.1f}" == "2.0 ± ?"
