import jax
import jax.numpy as jnp
import pytest

import qrjax
from qrjax.engine import path_key
from qrjax.trading import ExecutionEnv


@pytest.fixture(scope="module")
def env(msft):
    return ExecutionEnv.create(msft, 12_000, 20, 4, side="sell")


def test_the_rewards_of_a_twap_are_the_metaorder_studys_cost(msft, env):
    @jax.jit
    @jax.vmap
    def episode(index):
        def step(state, _):
            state, _, reward, done = env.step(state, env.twap_action(state))
            return state, (reward, done)

        return jax.lax.scan(step, env.reset(path_key(0, index))[0], length=5)[1]

    rewards, done = episode(jnp.arange(16))
    order = qrjax.Metaorder.twap(msft, side="sell", shares=12_000, child_shares=3000, duration=20)
    cost = qrjax.impact(msft, order, 16, baseline=False).curve.cost
    assert -rewards.sum(1).mean() == pytest.approx(cost.value, abs=1e-3)
    assert done[0].tolist() == [False, False, False, True, True]
    assert not rewards[:, 4].any()
