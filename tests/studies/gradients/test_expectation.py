import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import qrjax
from qrjax import ImpactParameters
from qrjax.experiment.estimates import mean_of
from tests.helpers import assert_agree, assert_within

THETA = {"tau": 5.0, "beta": 1.5, "m": 0.06}
KEY = jax.random.key(0)

pytestmark = pytest.mark.filterwarnings("ignore::qrjax.QrjaxWarning")


@pytest.fixture(scope="module")
def order():
    return qrjax.Metaorder(np.arange(20) / 2, np.full(20, 1200))


@pytest.fixture(scope="module")
def impact(msft, order):
    return qrjax.Expectation(msft, lambda path: path.mid_change, 15, 6144, order=order)


def large_run(msft, order, seed, **changes):
    market = msft.with_impact(**THETA | changes)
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
