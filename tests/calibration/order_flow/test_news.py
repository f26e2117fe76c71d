"""The best guess, the news of events and of their sizes, and a pull that does not show."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import softmax
from scipy.stats import truncnorm

import qrjax
from qrjax.calibration.order_flow.news import forecast_weights
from qrjax.data import open_days
from qrjax.data.table import columns_of
from qrjax.market.order_flow import bands, sizes_by_band
from qrjax.model.next_event.history import ODD
from qrjax.model.next_event.pull import band
from qrjax.studies.validation.forecast import LinearForecast, normal_equations


def test_the_forecast_finds_the_part_of_the_mid_that_will_fade():
    """The mid is a random walk plus 0.7 times one input, and it jumps at a gap."""
    rng, count = np.random.default_rng(0), 200_000
    inputs = lfilter([0.3], [1, -0.95], rng.normal(size=(count, len(ODD))), axis=0)
    goes_on = np.arange(count) != count // 2
    steps = 0.05 * rng.normal(size=count) + 1e4 * np.roll(~goes_on, 1)
    weights = forecast_weights(inputs, np.cumsum(steps) + 0.7 * inputs[:, 1], goes_on)
    np.testing.assert_allclose(weights, -0.7 * np.eye(len(ODD))[1], atol=0.02)


def test_the_tilted_chances_average_to_the_fitted_ones(anchored):
    """The term −push² / 2 sees to it. Without it they would be off by up to a fifth."""
    logs, pushes = np.log([0.24] * 4 + [0.005] * 8), np.array([0.05, -0.05] * 2 + [0.6, -0.6] * 4)
    pulls, weights = np.polynomial.hermite_e.hermegauss(5)
    tilted = anchored.parameters().events.pull.tilted(list(logs), list(pushes), pulls)
    chances = softmax(np.array(tilted), axis=0) @ weights / weights.sum()
    np.testing.assert_allclose(chances, np.exp(logs), rtol=0.025)


def test_the_bands_are_those_of_a_gaussian_pull():
    edges = np.array([-np.inf, -1, 0, 1, 2, 3, np.inf]) / 1.3
    chances, means = bands()
    np.testing.assert_allclose(means, 1.3 * truncnorm.mean(edges[:-1], edges[1:]))
    drawn = np.bincount(band(1.3 * np.random.default_rng(0).normal(size=100_000))) / 100_000
    assert (np.abs(drawn - chances) < 4 * np.sqrt(chances / 100_000)).all()


def test_sizes_keep_their_law_and_tell_as_much_as_their_push():
    rng = np.random.default_rng(0)
    sizes, pushes = rng.dirichlet(np.ones(20), 5), rng.uniform(-0.5, 1, (5, 20))
    laws, (chances, means) = sizes_by_band(sizes, pushes), bands()
    np.testing.assert_allclose(laws.sum(-1), 1)
    np.testing.assert_allclose(chances @ laws, sizes, rtol=1e-4)
    odds = np.log(laws[..., 1] / laws[..., 0])
    slopes = np.diff(odds) / np.diff(means)
    np.testing.assert_allclose(slopes, np.tile(pushes[:, 1:2] - pushes[:, :1], 5))


def test_news_that_is_incomplete_is_named(anchored):
    with pytest.raises(qrjax.QrjaxError, match="size_news must be finite"):
        dataclasses.replace(anchored.order_flow, size_news=None)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "holds"), [("anchored", True), ("without_news", False)])
def test_a_forecast_learned_in_the_preset_holds_on_the_real_hour(request, real_data, name, holds):
    market = request.getfixturevalue(name)
    table = qrjax.simulate(market, "1h", 16, record="events").to_frame()
    equations = [normal_equations(columns_of(x), market.mes[0]) for _, x in table.groupby("day")]
    forecast = LinearForecast.fit(equations, market.mes[0])
    real = open_days(real_data / "msft-hour", hours="all").to_frame()
    own, theirs = (forecast.sums(columns_of(x))[300] for x in (table, real))
    assert (abs(theirs.slope - 1) < 0.2) == holds
    assert (abs(own.edge - theirs.edge) < 0.15) == holds
