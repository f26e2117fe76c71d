import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qrjax.model.influences.decay_kernel import Kernel, nnls_weights, power_law
from qrjax.model.next_event.protocol import event_type
from qrjax.model.numerics.random import Stream, random_bits


def test_the_kernel_table():
    weights = nnls_weights(50, 1.5)
    paper = [0, 1.9e-4, 0, 6.5e-4, 0, 0, 0.039, 0.398, 0.394, 0.124, 0.036, 0.009]
    np.testing.assert_allclose(weights, paper, atol=0.003)
    np.testing.assert_allclose(
        weights[6:], [0.0371, 0.4005, 0.3916, 0.1259, 0.0354, 0.0096], atol=1e-4
    )
    assert len(Kernel.fit().weights) == 6


@pytest.mark.parametrize(("tau", "beta"), [(50, 1.5), (300, 0.5), (1, 5), (300, 3), (0.5, 0.2)])
def test_a_simulated_kernel_is_the_power_law(tau, beta):
    t = np.linspace(0, 60, 500) ** 2
    np.testing.assert_allclose(Kernel.fit(tau, beta)(t), power_law(t, tau, beta), atol=0.006)


def test_the_recursion_equals_the_direct_sum(msft):
    rng = np.random.default_rng(0)
    waits = (10 ** rng.uniform(-6, 0, 20_000)).astype(np.float32)
    trades = (rng.normal(size=len(waits)) * (rng.uniform(size=len(waits)) < 0.04)).astype(
        np.float32
    )
    impact = msft.impact()
    flow, _ = jax.lax.scan(
        lambda f, x: (impact.update(f, *x), None), impact.init(), (waits, trades)
    )
    ages = waits.sum(dtype=float) - np.cumsum(waits, dtype=float)
    assert float(impact.phi(flow)) == pytest.approx(msft.kernel(ages) @ trades, abs=1e-3)
    assert float(impact.phi(flow)) == pytest.approx(power_law(ages, 50, 1.5) @ trades, abs=0.05)


def test_each_sign_of_flow_has_its_own_multiplier(msft):
    impact = msft.with_impact(m_plus=0.1, m_minus=0.3).impact()
    biases = [float(impact.bias(impact.update(impact.init(), 0.0, x))) for x in (2.0, -2.0)]
    np.testing.assert_allclose(biases, [0.2, -0.6], rtol=2e-3)


@pytest.mark.parametrize("bias", [1.5, -0.7, 0.0, 500.0])
def test_forcing_a_trade_gives_the_papers_biased_law(msft, bias):
    law = msft.parameters().events
    state = 3
    n = 500_000
    key = (jnp.uint32(5), jnp.uint32(6))
    outcomes = jax.vmap(
        lambda i: law.draw(jnp.int32(state), jnp.float32(bias), random_bits(key, i, Stream.EVENT))
    )(jnp.arange(n))
    expected = msft.probabilities[state].copy()
    expected[8:10] *= np.exp([max(bias, 0), max(-bias, 0)])
    expected /= expected.sum()
    shares = np.bincount(event_type(outcomes), minlength=12) / n
    assert (abs(shares - expected) <= 4 * np.sqrt(expected * (1 - expected) / n) + 1e-9).all()
