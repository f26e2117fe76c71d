"""`TradingEnv` and `ExecutionEnv` behind Gymnasium's interfaces. It needs the `gym` extra."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import gymnasium
import jax
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, UInt32
from numpy.typing import ArrayLike

from qrjax._host.fresh_interpreter import FreshInterpreter
from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError
from qrjax.trading.learning.environment import EnvState, StepResult, TradingEnv
from qrjax.trading.learning.execution_env import ExecutionEnv
from qrjax.trading.learning.spaces import Box, Discrete

__all__ = ["GymEnv", "GymVectorEnv"]

_FIRST_PROCESS = os.getpid()

Mask = Bool[np.ndarray, " envs"]
Rewards = Float[np.ndarray, " envs"]
Seeds = UInt32[np.ndarray, "envs 2"]
"""Each environment's seed of 64 bits, as its high word and its low one."""
EpisodeCounts = UInt32[np.ndarray, " envs"]
Info = dict[str, Any]


class GymVectorEnv(VectorEnv):
    """Many episodes in one compiled step. It gives what a `SyncVectorEnv` of `GymEnv`s would.

        envs = GymVectorEnv(qrjax.trading.market_making("msft-2012-anchored"), 64)
        observations, info = envs.reset(seed=0)
        observations, rewards, terminated, truncated, info = envs.step(envs.action_space.sample())

    Args:
        env: A `TradingEnv`, or the result of `ExecutionEnv.create`.
        num_envs: How many episodes run side by side.
        autoreset_mode: When an episode that has ended starts anew. With "NextStep" it is in the
            following step. With "SameStep" it is at once, and the info holds its `final_obs` and
            `final_info`. With "Disabled" you call `reset(options={"reset_mask": mask})`.
    """

    def __init__(
        self,
        env: TradingEnv | ExecutionEnv,
        num_envs: int,
        autoreset_mode: AutoresetMode | str = "NextStep",
    ) -> None:
        if isinstance(env, ExecutionEnv):
            env = env.trading_env
        if not isinstance(env, TradingEnv):
            raise QrjaxError(
                f"env must be a TradingEnv, or come from ExecutionEnv.create, not be {env!r:.60}."
            )
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            modes = ", ".join(mode.value for mode in AutoresetMode)
            raise QrjaxError(
                f"autoreset_mode must be one of {modes}, not {autoreset_mode!r:.60}."
            ) from None
        self.metadata = {"autoreset_mode": self.autoreset_mode}
        self.num_envs = arguments.count("num_envs", num_envs, most=1 << 20)
        self.single_observation_space = _gymnasium_space(env.observation_space())
        self.single_action_space = _gymnasium_space(env.action_space())
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        self._env = env
        self._episodes: _Episodes | FreshInterpreter = _Episodes(env)
        self._process: int | None = None
        """The id of the process that has called `reset`."""
        self._seeds: Seeds = np.zeros((self.num_envs, 2), np.uint32)
        self._started: EpisodeCounts = np.zeros(self.num_envs, np.uint32)
        """How many episodes each environment has started since it was given its seed."""
        self._ended: Mask = np.zeros(self.num_envs, bool)
        self._observations: PyTree = None

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: Info | None = None,
    ) -> tuple[PyTree, Info]:
        """Start episodes anew, and return the observations and no details.

        Args:
            seed: Environment i gets the seed `seed + i`, or the i-th of a list. Without one, an
                environment goes on to the next episode of its last seed.
            options: With `{"reset_mask": mask}`, only the environments in that mask are reset.
        """
        mask = np.ones(self.num_envs, bool)
        if options is not None:
            mask = np.asarray(options.get("reset_mask", mask))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise QrjaxError(f"reset_mask must be an array of {self.num_envs} truth values.")
        seeds = self._seed_of_each(seed)
        if self._process != os.getpid():
            if not mask.all():
                raise gymnasium.error.ResetNeeded("Reset every environment before only some.")
            self._begin_in_this_process()

        for index, own_seed in enumerate(seeds):
            if mask[index] and own_seed is not None:
                self._seeds[index] = divmod(own_seed % 2**64, 2**32)
                self._started[index] = 0
        self._restart(mask)
        return jax.tree.map(np.copy, self._observations), {}

    def step(self, actions: ArrayLike) -> tuple[PyTree, Rewards, Mask, Mask, Info]:
        """Take one of the `actions` in each environment.

        Returns:
            The observations, rewards, terminations, truncations and details.
        """
        if self._process != os.getpid():
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        if self.autoreset_mode == AutoresetMode.DISABLED and self._ended.any():
            raise gymnasium.error.ResetNeeded(
                "An episode has ended. Reset it before the next step."
            )
        shape = self.action_space.shape or ()
        if np.size(actions) != np.prod(shape):
            raise QrjaxError(f"Give one action for each of the {self.num_envs} environments.")
        outcome: _Outcome = self._episodes.call("step", np.reshape(actions, shape))

        # One that ended in the step before spends this step on its reset.
        stepped = ~self._ended
        rewards = np.where(stepped, outcome.rewards.astype(float), 0)
        terminated = stepped & outcome.terminated
        truncated = stepped & outcome.truncated
        self._observations = outcome.observations
        self._ended = terminated | truncated
        if self.autoreset_mode == AutoresetMode.SAME_STEP:
            info = _masked_info(outcome.info, ~self._ended) | _final_info(outcome, self._ended)
            self._restart(self._ended)
        else:
            info = _masked_info(outcome.info, stepped)
            self._restart(~stepped)
        return jax.tree.map(np.copy, self._observations), rewards, terminated, truncated, info

    def _seed_of_each(self, seed: PyTree) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            super().reset(seed=int(seed))
            return range(int(seed), int(seed) + self.num_envs)
        if len(seed) != self.num_envs:
            raise QrjaxError(f"Give one seed, or one for each of the {self.num_envs} environments.")
        return [None if x is None else int(x) for x in seed]

    def _begin_in_this_process(self) -> None:
        if os.getpid() != _FIRST_PROCESS:  # it was forked, as by AsyncVectorEnv, and JAX would hang
            self._episodes = FreshInterpreter(cloudpickle.dumps(_Episodes(self._env)))
        self._seeds = self.np_random.integers(0, 2**32, self._seeds.shape, np.uint32)
        self._process = os.getpid()

    def _restart(self, mask: Mask) -> None:
        if mask.any():
            self._observations = self._episodes.call("reset", self._seeds, self._started, mask)
            self._started = self._started + mask
            self._ended = self._ended & ~mask


class GymEnv(gymnasium.Env):
    """One episode at a time, for tools that want a plain environment.

    The episodes after `reset(seed=s)` are paths 0, 1, 2 and so on of a study with that seed.

        env = GymEnv(qrjax.trading.market_making("msft-2012-anchored"))
        observation, info = env.reset(seed=0)
        observation, reward, terminated, truncated, info = env.step(3)

    Args:
        env: A `TradingEnv`, or the result of `ExecutionEnv.create`.
    """

    def __init__(self, env: TradingEnv | ExecutionEnv) -> None:
        self._vector = GymVectorEnv(env, 1, AutoresetMode.DISABLED)
        self.observation_space = self._vector.single_observation_space
        self.action_space = self._vector.single_action_space

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[PyTree, Info]:
        """Start the first episode of a `seed`, or else the next one. It takes no `options`.

        Returns:
            The first observation, and no details.
        """
        super().reset(seed=seed)
        self._vector.np_random = self.np_random
        observations, _ = self._vector.reset(seed=[seed])
        return _observation_at(observations, 0), {}

    def step(self, action: ArrayLike) -> tuple[PyTree, float, bool, bool, Info]:
        """Take an `action`.

        Returns:
            The observation, reward, termination, truncation and details.
        """
        observations, rewards, terminated, truncated, info = self._vector.step(action)
        observation = _observation_at(observations, 0)
        details = {name: x[0] for name, x in info.items() if not name.startswith("_")}
        return observation, float(rewards[0]), bool(terminated[0]), bool(truncated[0]), details


class _Outcome(NamedTuple):
    """One step of every environment, before any reset."""

    observations: PyTree
    rewards: Rewards
    terminated: Mask
    truncated: Mask
    info: Info


class _Episodes:
    """The part that runs JAX, which may be in another process. NumPy arrays go in and out."""

    _state: EnvState

    def __init__(self, env: TradingEnv) -> None:
        self._env = env
        self._observation_space = env.observation_space()

    def call(self, method: str, *given: np.ndarray) -> PyTree:
        """Call a method by its name, as one does through `FreshInterpreter`."""
        return getattr(self, method)(*given)

    def reset(self, seeds: Seeds, episodes: EpisodeCounts, mask: Mask) -> PyTree:
        """Restart the environments in the `mask`, and return the observations of all."""
        keys = _episode_keys(seeds, episodes)
        if mask.all():
            observations, self._state = _reset_all(self._env, keys)
        else:
            observations, self._state = _reset_some(self._env, keys, self._state, mask)
        return self._within_space(observations)

    def step(self, actions: np.ndarray) -> _Outcome:
        observations, self._state, rewards, _, info = _step_all(self._env, self._state, actions)
        info = jax.tree.map(np.array, info)
        terminated = info.pop("terminated")
        truncated = info.pop("truncated")
        observations = self._within_space(observations)
        return _Outcome(observations, np.array(rewards), terminated, truncated, info)

    def _within_space(self, observations: PyTree) -> PyTree:
        """Clip observations, since float32 may leave one a hair outside its bounds."""

        def clip(values: Array, space: Box) -> np.ndarray:
            return np.clip(np.asarray(values), space.low, space.high)

        return jax.tree.map(clip, observations, self._observation_space)


@jax.jit
@jax.vmap
def _episode_keys(seed: UInt32[Array, "2"], episode: UInt32[Array, ""]) -> PRNGKeyArray:
    """Return the keys of `path_key`, for seeds of up to 64 bits."""
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), episode)


# The environment is a static argument, so all adaptors of one environment share compiled code.
@partial(jax.jit, static_argnames="env")
def _reset_all(env: TradingEnv, keys: PRNGKeyArray) -> tuple[PyTree, EnvState]:
    return jax.vmap(env.reset)(keys)


@partial(jax.jit, static_argnames="env")
def _reset_some(
    env: TradingEnv, keys: PRNGKeyArray, states: EnvState, mask: Bool[Array, " envs"]
) -> tuple[PyTree, EnvState]:
    return jax.vmap(env.reset_where)(keys, states, mask)


@partial(jax.jit, static_argnames="env")
def _step_all(env: TradingEnv, states: EnvState, actions: Array) -> StepResult:
    return jax.vmap(partial(env.step_env, None))(states, actions)


def _gymnasium_space(space: PyTree) -> gymnasium.Space:
    if isinstance(space, Discrete):
        return gymnasium.spaces.Discrete(space.n)
    if isinstance(space, Box):
        low = np.full(space.shape, space.low, np.float32)
        high = np.full(space.shape, space.high, np.float32)
        return gymnasium.spaces.Box(low, high)
    if isinstance(space, dict):
        return gymnasium.spaces.Dict({name: _gymnasium_space(x) for name, x in space.items()})
    return gymnasium.spaces.Tuple([_gymnasium_space(x) for x in space])


def _masked_info(info: Info, mask: Mask) -> Info:
    """Lay details out as Gymnasium does: beside each array, `_name` tells who has it."""
    if not mask.any():
        return {}
    values = {name: np.where(mask, x, np.zeros_like(x)) for name, x in info.items()}
    masks = {f"_{name}": mask.copy() for name in info}
    return values | masks


def _final_info(outcome: _Outcome, ended: Mask) -> Info:
    """Return the last observations and details of the episodes that have `ended`."""
    if not ended.any():
        return {}
    observations = np.full(len(ended), None, object)
    for index in np.flatnonzero(ended).tolist():
        observations[index] = _observation_at(outcome.observations, index)
    return {
        "final_obs": observations,
        "_final_obs": ended.copy(),
        "final_info": _masked_info(outcome.info, ended),
        "_final_info": ended.copy(),
    }


def _observation_at(observations: PyTree, index: int) -> PyTree:
    return jax.tree.map(lambda x: np.array(x[index]), observations)
