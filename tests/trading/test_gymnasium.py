"""The Gymnasium environments against Gymnasium's own vector environment, wrappers and checker."""

import gymnasium
import jax
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import vector as wrappers

from qrjax import QrjaxError
from qrjax.engine import path_key
from qrjax.gym import GymEnv, GymVectorEnv
from qrjax.trading import ExecutionEnv, market_making
from tests.trading.marks import learns_on_the_papers_model

pytestmark = [
    pytest.mark.newest,
    pytest.mark.filterwarnings("ignore:.*Box", "ignore:.*not having a spec"),
    learns_on_the_papers_model,
]

ENVS = 2
slow = pytest.mark.slow


class Kind:
    """Our vector environment and Gymnasium's own, for one task."""

    def __init__(self, env):
        self.env = env
        self.singles = [GymEnv(env) for _ in range(ENVS)]

    def ours(self, *mode):
        return GymVectorEnv(self.env, ENVS, *mode)

    def theirs(self, *mode):
        options = {"autoreset_mode": mode[0]} if mode else {}
        return SyncVectorEnv([lambda x=x: x for x in self.singles], **options)


@pytest.fixture(scope="module")
def order(msft):
    return Kind(ExecutionEnv.create(msft, 12_000, 20, 4, side="sell"))


@pytest.fixture(scope="module")
def maker(anchored):
    """Its episodes differ in length."""
    return Kind(market_making(anchored, 20, events=20))


@pytest.fixture(
    params=[
        pytest.param("order", marks=[slow, pytest.mark.oldest]),
        pytest.param("maker", marks=slow),
    ]
)
def kind(request):
    return request.getfixturevalue(request.param)


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for name in theirs:
            assert_same(ours[name], theirs[name])
    elif isinstance(theirs, tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif theirs is None:
        assert ours is None
    else:
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


def played(envs, steps=100):
    """All that the environment returns. Without autoreset, those that end are reset by a mask."""
    envs.action_space.seed(0)
    results = [envs.reset(seed=3)]
    for _ in range(steps):
        results.append(envs.step(envs.action_space.sample()))
        ended = results[-1][2] | results[-1][3]
        if envs.metadata["autoreset_mode"] == AutoresetMode.DISABLED and ended.any():
            results.append(envs.reset(options={"reset_mask": ended}))
    return tuple(results)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_each_autoreset_mode_is_that_of_gymnasiums_own_vector_environment(kind, mode):
    results = played(kind.ours(mode))
    assert_same(results, played(kind.theirs(mode)))
    assert sum((x[2] | x[3]).sum() for x in results if len(x) == 5) > 2 * ENVS


def test_a_reset_mask_leaves_the_other_episodes_running(kind):
    def played(envs):
        envs.action_space.seed(0)
        return (
            envs.reset(seed=[5, 9]),
            envs.step(envs.action_space.sample()),
            envs.reset(seed=[None, 11], options={"reset_mask": np.array([False, True])}),
            envs.step(envs.action_space.sample()),
        )

    assert_same(played(kind.ours()), played(kind.theirs()))


def test_gymnasiums_wrappers_work_by_default(kind):
    def wrapped(envs):
        envs = wrappers.RecordEpisodeStatistics(envs)
        return wrappers.NormalizeReward(wrappers.NormalizeObservation(envs))

    ours = wrapped(kind.ours())
    theirs = wrapped(kind.theirs())
    steps = list(zip(played(ours), played(theirs), strict=True))[1:]
    for mine, own in steps:
        assert_same(mine[:4], own[:4])
    assert len(ours.env.env.return_queue) > ENVS
    np.testing.assert_allclose(ours.env.env.return_queue, theirs.env.env.return_queue, atol=1e-3)


def test_gymnasiums_own_checks(kind):
    check_env(kind.singles[0])


@slow
def test_a_time_limit_that_the_agent_cannot_see_truncates(maker, order):
    def ending(env):
        env.reset(seed=0)
        terminated = truncated = False
        while not (terminated or truncated):
            _, _, terminated, truncated, _ = env.step(env.action_space.sample())
        with pytest.raises(gymnasium.error.ResetNeeded):
            env.step(env.action_space.sample())
        return {"terminated": terminated, "truncated": truncated}

    assert ending(maker.singles[0]) == {"terminated": False, "truncated": True}
    assert ending(order.singles[0]) == {"terminated": True, "truncated": False}


@slow
def test_episodes_after_a_seed_are_the_paths_of_a_study(order):
    env = order.singles[0]
    seen = [env.reset(seed=7)[0], env.reset()[0]]
    first_observation = jax.jit(lambda index: order.env.reset(path_key(7, index))[1])
    np.testing.assert_allclose(seen, [first_observation(0), first_observation(1)], atol=1e-6)


def test_mistakes_are_named(order):
    with pytest.raises(QrjaxError, match="NextStep, SameStep, Disabled"):
        order.ours("never")
    with pytest.raises(QrjaxError, match="reset_mask"):
        order.ours().reset(options={"reset_mask": [0, 1]})
    with pytest.raises(QrjaxError, match="one for each"):
        order.ours().reset(seed=[1, 2, 3])
    with pytest.raises(gymnasium.error.ResetNeeded):
        order.ours().reset(options={"reset_mask": np.array([True, False])})
