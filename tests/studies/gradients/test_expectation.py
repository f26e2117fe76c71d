import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import qrjax
from qrjax import ImpactParameters
from qrjax.experiment.estimates import mean_of
from qrjax.market.session import normalised
from tests.helpers import assert_agree, assert_within

THETA = {"tau": 5.0, "beta": 1.5, "m": 0.06}
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def order():
    return qrjax.Metaorder(np.arange(20) / 2, np.full(20, 1200))


@pytest.fixture(scope="module")
def impact(msft, order):
    return qrjax.Expectation(msft, lambda path: path.mid_change, 15, 6144, order=order)


def large_run(msft, order, seed, **changes):
    market = msft.with_impact(**THETA | changes)
    with warnings.catch_warnings():
        # These children are large, so that the feedback shows on few paths.
        warnings.filterwarnings("ignore", "These market orders", qrjax.QrjaxWarning)
        curve = qrjax.impact(market, order, 32_768, observe=15, baseline=False, seed=seed).curve
    return curve.mean[-1], curve.stderr[-1]


@pytest.mark.parametrize(("name", "step"), [("m", 0.01), ("tau", 1.0), ("beta", 0.25)])
@pytest.mark.slow
def test_the_gradient_agrees_with_finite_differences(msft, order, impact, name, step):
    result = impact.gradient(ImpactParameters(**THETA), KEY)
    score = getattr(result.gradient, name), getattr(result.gradient_stderr, name)
    up, down = (large_run(msft, order, 2 + s, **{name: THETA[name] + s * step}) for s in (1, -1))
    assert abs(score[0]) > 4 * score[1]
    assert_agree(score, ((up[0] - down[0]) / (2 * step), np.hypot(up[1], down[1]) / (2 * step)))


@pytest.mark.slow
def test_probabilities_sum_to_one(impact):
    theta = ImpactParameters(**THETA)
    own, other = (impact.sample(theta, KEY, under)[1] for under in (theta, theta._replace(m=0.05)))
    assert_within(mean_of(np.exp(np.asarray(other - own, float))), 1)


@pytest.mark.slow
def test_reweighting_gives_the_nearby_market(msft, order, impact):
    theta = ImpactParameters(**THETA)
    result = impact.reweight(theta, KEY, theta._replace(m=jnp.array([0.06, 0.07, 0.12])))
    assert_agree((result.value[1], result.stderr[1]), large_run(msft, order, 5, m=0.07))
    assert result.effective_paths[0] == pytest.approx(6144, rel=1e-3)
    assert result.effective_paths[2] < result.effective_paths[1] / 4


@pytest.mark.slow
def test_the_log_probability_has_forward_derivatives_of_any_order(impact):
    theta = ImpactParameters(**THETA)

    def log_probability(m):
        return impact.sample(theta, KEY, theta._replace(m=m))[1]

    for function in (log_probability, jax.jacfwd(log_probability)):
        difference = (function(0.061) - function(0.059)) / 0.002
        np.testing.assert_allclose(jax.jacfwd(function)(0.06), difference, rtol=0.02, atol=0.1)


@pytest.mark.slow
@pytest.mark.long
def test_the_plain_back_end_gives_the_same_gradient(msft, order):
    def slope(backend):
        mean = qrjax.Expectation(msft, lambda x: x.mid_change, 15, 64, order=order, backend=backend)
        result = mean.gradient(ImpactParameters(**THETA), KEY)
        return result.gradient.m, result.gradient_stderr.m

    (plain, stderr), (kernel, _) = slope("plain"), slope("kernel")
    assert abs(plain - kernel) < stderr / 4  # a path or two may round apart


@pytest.mark.slow
def test_without_feedback_the_derivative_is_the_one_toward_positive_m(impact):
    at_zero, above = (impact.gradient(ImpactParameters(5.0, 1.5, m), KEY) for m in (0.0, 1e-7))
    np.testing.assert_allclose(at_zero.gradient.m, above.gradient.m, rtol=0.01)
    assert at_zero.gradient.m < -4 * at_zero.gradient_stderr.m


@pytest.mark.slow
def test_a_statistic_with_axes_is_reweighted_to_a_grid_of_many_points(msft, order, impact):
    theta = ImpactParameters(**THETA)
    scales = jnp.arange(6.0).reshape(2, 3)
    scaled = qrjax.Expectation(msft, lambda path: scales * path.mid_change, 15, 6144, order=order)
    grid = theta._replace(m=jnp.linspace(0.05, 0.07, 5), tau=jnp.linspace(4, 6, 7)[:, None])
    result = scaled.reweight(theta, KEY, grid)
    assert result.value.shape == result.stderr.shape == (7, 5, 2, 3)
    np.testing.assert_allclose(result.value[3, 2], scales * impact(theta, KEY), rtol=1e-3)
    corner = impact.reweight(theta, KEY, theta._replace(m=0.07, tau=6.0))
    np.testing.assert_allclose(result.value[-1, -1], scales * corner.value, rtol=1e-3)
    slope = impact.gradient(theta, KEY).gradient.m
    np.testing.assert_allclose(scaled.gradient(theta, KEY).gradient.m, scales * slope, rtol=1e-3)


@pytest.mark.slow
def test_a_law_gives_the_paths_of_the_market_that_has_it_also_across_periods_of_the_day(anchored):
    session = normalised({"volume": [1, 8], "volatility": [1, 3]}).starting("12:44")
    market = anchored.replace(anchor=dataclasses.replace(anchored.anchor, session=session))
    other = market.with_law(exponent=0.9)
    order = qrjax.Metaorder.twap(market, shares=20_000, duration=50)

    def impact_left(market):
        def statistic(path):
            return path.world.influences["law"].impact

        return qrjax.Expectation(market, statistic, 90, 16, order=order)(other.law, KEY)

    np.testing.assert_allclose(impact_left(market), impact_left(other), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.long
def test_optax_finds_the_m_that_gives_a_wanted_impact(msft, order):
    wanted, _ = large_run(msft, order, 7)
    impact = qrjax.Expectation(msft, lambda path: path.mid_change, 15, 768, order=order)

    def loss(log_m, key):
        return (impact(ImpactParameters(5.0, 1.5, jnp.exp(log_m)), key) - wanted) ** 2

    optimiser, log_m = optax.adam(optax.linear_schedule(0.2, 0.02, 20), b1=0.3), jnp.log(0.02)
    state, gradient = optimiser.init(log_m), jax.jit(jax.grad(loss))
    for key in jax.random.split(KEY, 20):
        update, state = optimiser.update(gradient(log_m, key), state)
        log_m += update
    assert jnp.exp(log_m) == pytest.approx(0.06, rel=0.25)
    with pytest.raises(qrjax.QrjaxError, match="first derivatives only"):
        jax.eval_shape(jax.grad(jax.grad(loss)), log_m, KEY)
