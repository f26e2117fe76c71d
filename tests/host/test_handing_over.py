"""What qrjax hands to consoles and to Gymnasium."""

import contextlib
import io

import gymnasium
import numpy as np
import pytest

import qrjax
from qrjax.gym import GymEnv
from qrjax.trading import ExecutionEnv


def printed(thing, encoding):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as stream:
        print(thing, [thing], flush=True)
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("encoding", "parts"),
    [
        ("utf-8", ["latency δ", "τ = ", "µs"]),
        ("cp1252", ["latency delta", "tau = ", "µs"]),
        ("cp437", ["latency δ", "beta = ", "µs"]),
        ("ascii", ["latency delta", "tau = ", " us"]),
    ],
)
def test_printing_on_any_code_page(msft, anchored, encoding, parts):
    text = printed((msft, anchored, qrjax.Metaorder([0], [1], "5us")), encoding)
    assert [part for part in parts if part not in text] == []
    assert "?" not in text


@pytest.fixture(scope="module")
def env(msft):
    with pytest.warns(qrjax.QrjaxWarning, match="free money"):
        return ExecutionEnv.create(msft, 12_345, 3, 3)


@pytest.mark.slow
@pytest.mark.oldest
def test_the_last_observation_lies_in_its_space(env):
    (one := GymEnv(env)).reset(seed=0)
    observations = [one.step(0.3)[0] for _ in range(3)]
    assert all(x in one.observation_space for x in observations)
    assert observations[-1][:2].tolist() == [0, 0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_environments_give_the_same_episode(env):
    (one := GymEnv(env)).reset(seed=7)
    expected = one.step(0.5)
    envs = gymnasium.vector.AsyncVectorEnv([lambda: GymEnv(env)], context="fork")
    try:
        envs.reset_async(seed=7)
        envs.reset_wait(timeout=120)
        envs.step_async(np.float32([[0.5]]))
        observations, rewards, *_ = envs.step_wait(timeout=120)
    finally:
        envs.close(timeout=10)
    assert (observations[0].tolist(), rewards[0]) == (expected[0].tolist(), expected[1])
