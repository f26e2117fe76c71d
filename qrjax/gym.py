"""`ExecutionEnv` behind Gymnasium's interfaces. It needs the `gym` extra."""

from typing import Any

import gymnasium
import jax
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from qrjax._host import arguments
from qrjax.errors import QrjaxError
from qrjax.trading.execution import ExecutionEnv

__all__ = ["GymEnv", "GymVectorEnv"]

_FAR = 1e7
_reset = jax.jit(jax.vmap(ExecutionEnv.reset, (None, 0)))
_step = jax.jit(jax.vmap(ExecutionEnv.step, (None, 0, 0)))


class GymVectorEnv(VectorEnv):
    """`num_envs` episodes in one compiled step. They end together, and reset at the next step."""

    def __init__(self, env: ExecutionEnv, num_envs: int) -> None:
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.num_envs, self._env = arguments.count("num_envs", num_envs, most=1 << 20), env
        low, high = np.array([[0, 0, -1, 1, 0, -_FAR, -_FAR], [1, 1, 1, *[_FAR] * 4]], np.float32)
        self.single_observation_space = gymnasium.spaces.Box(low, high)
        self.single_action_space = gymnasium.spaces.Box(0.0, 1.0, (1,))
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._state: Any = None
        self._over = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict]:
        super().reset(seed=seed)
        words: Any = self.np_random.integers(0, 2**32, (self.num_envs, 2), np.uint32)
        self._state, observations = _reset(
            self._env, jax.random.wrap_key_data(words, impl="threefry2x32")
        )
        self._over = False
        return np.array(observations), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        if np.size(actions) != self.num_envs:
            raise QrjaxError(f"Give one action for each of the {self.num_envs} environments.")
        never = np.zeros(self.num_envs, bool)
        if self._over:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        actions = np.asarray(actions, np.float32).reshape(self.num_envs)
        self._state, observations, rewards, over = _step(self._env, self._state, actions)
        self._over = bool(over[0])
        return np.array(observations), np.array(rewards, float), np.array(over), never, {}


class GymEnv(gymnasium.Env):
    """One episode at a time, for tools that want a plain environment."""

    def __init__(self, env: ExecutionEnv) -> None:
        self._vector = GymVectorEnv(env, 1)
        self.observation_space = self._vector.single_observation_space
        self.action_space = self._vector.single_action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self._vector.np_random = self.np_random
        return self._vector.reset()[0][0], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        observations, rewards, over, _, info = self._vector.step(action)
        return observations[0], float(rewards[0]), bool(over[0]), False, info
