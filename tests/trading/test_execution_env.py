"""The environment of market orders, against the metaorder that trades the same schedule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax.engine import path_key
from qrjax.trading import ExecutionEnv
from tests.trading.marks import learns_on_the_papers_model, trades_outside_the_feedbacks_range

pytestmark = learns_on_the_papers_model


def play_twap(env, paths, steps):
    """Return each step's next state, observation, reward and end, on the paths of seed 0."""

    def episode(env, index):
        def step(state, _):
            result = env.step(state, env.twap_action(state))
            return result[0], result

        first, _ = env.reset(path_key(0, index))
        return jax.lax.scan(step, first, length=steps)[1]

    return jax.jit(jax.vmap(episode, (None, 0)))(env, jnp.arange(paths))


@trades_outside_the_feedbacks_range
def test_the_rewards_of_a_twap_are_the_metaorder_studys_cost(msft):
    env = ExecutionEnv.create(msft, 12_000, 20, 4, side="sell")
    _, seen, rewards, done = play_twap(env, paths=16, steps=5)
    order = qrjax.Metaorder.twap(msft, side="sell", shares=12_000, child_shares=3000, duration=20)
    cost = qrjax.impact(msft, order, 16, baseline=False).curve.cost
    assert -rewards.sum(1).mean() == pytest.approx(cost.value, abs=1e-3)
    assert done[0].tolist() == [False, False, False, True, True]
    assert not rewards[:, 4].any()
    np.testing.assert_array_equal(seen[:, 4], seen[:, 3])


@pytest.mark.parametrize("duration", [pytest.param(100, marks=pytest.mark.slow), 0.001])
def test_it_decides_at_exact_times_that_no_timer_could_keep(msft, duration):
    env = ExecutionEnv.create(msft, 700, duration, 7)
    states, seen, _, done = play_twap(env, paths=2, steps=7)
    next_decision = states.path.unpack().agent.seats[0].desk.alarm.to_ns()
    np.testing.assert_array_equal(
        next_decision[0, :6], np.rint(np.arange(1, 7) * duration * 1e9 / 7)
    )
    np.testing.assert_allclose(seen[0, :, 0], np.arange(6, -1, -1) / 7, atol=1e-6)
    np.testing.assert_allclose(seen[0, :, 1], seen[0, :, 0], atol=1e-6)
    assert done[0].tolist() == [False] * 6 + [True]
