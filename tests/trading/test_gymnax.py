"""The gymnax environment inside gymnax's own wrappers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qrjax import Action, QrjaxError
from qrjax.trading import Box, ExecutionEnv, TradingEnv, execution

pytest.importorskip("gymnax")

from gymnax import wrappers
from gymnax.environments import spaces
from gymnax.experimental import RolloutWrapper

from qrjax.gymnax import GymnaxEnv


@pytest.mark.slow
def test_gymnaxs_wrappers_log_and_flatten_episodes(anchored):
    def observe(view):
        return jnp.stack([view.time, jnp.float32(view.position)]).reshape(2, 1)

    inner = GymnaxEnv(execution(anchored, 3000, "5s", observe=observe))
    env = wrappers.LogWrapper(wrappers.FlattenObservationWrapper(inner))

    def episodes(params, key):
        def wait(state, key):
            seen, state, *results = env.step(key, state, 0, params)
            return state, (seen, *results)

        return jax.lax.scan(wait, env.reset(key, params)[1], jax.random.split(key, 10))[1]

    play = jax.jit(jax.vmap(episodes, (None, 0)))
    keys = jax.random.split(jax.random.key(0), 64)
    seen, rewards, terminated, truncated, info = jax.device_get(play(env.default_params, keys))
    assert env.observation_space(env.default_params).shape == seen.shape[2:] == (2,)
    assert (terminated == (np.arange(10) % 5 == 4)).all() and not truncated.any()
    assert (seen[:, 4] == 0).all() and (info["final_observation"][:, 4] == [5, 3000]).all()
    assert (info["returned_episode_lengths"][:, -1] == 5).all()
    np.testing.assert_allclose(
        info["returned_episode_returns"][:, -1], rewards[:, 5:].sum(1), atol=1e-5
    )

    shorter = env.default_params.replace(max_steps_in_episode=3)
    _, rewards, terminated, truncated, info = jax.device_get(play(shorter, keys))
    assert (truncated == (np.arange(10) % 3 == 2)).all() and not terminated.any()
    half_a_tick = 3000 * 0.005
    assert (info["closing"][truncated] >= half_a_tick - 1e-3).all()


def test_its_spaces_are_gymnaxs_and_fit_its_other_tools(anchored):
    """By the shapes alone, with nothing compiled."""
    env = GymnaxEnv(
        TradingEnv(
            anchored,
            5,
            observe=lambda view: {"time": view.time, "bids": jnp.stack(view.book.bids)},
            act=lambda action, view: Action(take=100 * action[0]),
            actions=Box(-1.0, 1.0, (1,)),
        )
    )
    observed = spaces.gymnax_space_to_gym_space(env.observation_space(env.default_params))
    assert {name: x.shape for name, x in observed.items()} == {"time": (), "bids": (4,)}
    assert isinstance(env.action_space(env.default_params), spaces.Box)

    rollout = RolloutWrapper(env=env).single_rollout
    seen, actions, *_ = jax.eval_shape(lambda key: rollout(key, None), jax.random.key(0))
    assert seen["bids"].shape == (5, 4) and actions.shape == (5, 1)


def test_another_environment_is_refused(anchored):
    with pytest.raises(QrjaxError, match="must be a TradingEnv"):
        GymnaxEnv(ExecutionEnv.create(anchored, 100))
