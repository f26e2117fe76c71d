"""`TradingEnv` and `ExecutionEnv` behind Gymnasium's interfaces. It needs the `gym` extra."""

import os
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import cloudpickle
import gymnasium
import jax
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from jaxtyping import Bool, Float, PRNGKeyArray, UInt32

from qrjax._host.fresh_interpreter import Elsewhere
from qrjax._host.inputs import arguments
from qrjax.engine.setup import has_user_classes
from qrjax.errors import QrjaxError
from qrjax.kernel.fingerprint import Code
from qrjax.model.numerics.pytree import select
from qrjax.trading.learning.environment import TradingEnv
from qrjax.trading.learning.execution_env import ExecutionEnv
from qrjax.trading.learning.spaces import Box, Discrete

__all__ = ["GymEnv", "GymVectorEnv"]

_FAR = 1e7
_LOW, _HIGH = np.array([[0, 0, -1, 1, 0, -_FAR, -_FAR], [1, 1, 1, *[_FAR] * 4]], np.float32)
_FIRST_PROCESS = os.getpid()

Mask = Bool[np.ndarray, " envs"]
Seeds = UInt32[np.ndarray, "envs 2"]
"""The high word and the low one."""
Counts = UInt32[np.ndarray, " envs"]
Info = dict[str, Any]


class _Outcome(NamedTuple):
    """One step of every environment, before any reset."""

    observations: Any
    rewards: Float[np.ndarray, " envs"]
    terminated: Mask
    truncated: Mask
    info: Info


@jax.jit
@jax.vmap
def _keys(seed: Any, episode: Any) -> PRNGKeyArray:
    """Those of `path_key`, for seeds of up to 64 bits."""
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), episode)


@lru_cache(maxsize=16)
def _compiled(fingerprint: str) -> tuple[Callable, Callable]:
    """Reset and step. A user's signal or clock that has changed gets new ones."""
    reset = jax.vmap(ExecutionEnv.reset, (None, 0))
    step = jax.vmap(ExecutionEnv.step, (None, 0, 0))
    return jax.jit(reset), jax.jit(step)


class _Episodes:
    """The part that runs JAX, which may be in another process. NumPy arrays go in and out."""

    _state: Any = None

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self, method)(*arguments)


class _ExecutionEpisodes(_Episodes):
    def __init__(self, env: ExecutionEnv) -> None:
        self._env = jax.tree.map(np.asarray, env)
        self._code = ""

    def reset(self, seeds: Seeds, episodes: Counts, mask: Mask) -> np.ndarray:
        keys = _keys(seeds, episodes)
        if self._state is None:
            self._env = env = jax.device_put(self._env)
            if has_user_classes(env, env.params):
                self._code = Code.of(lambda x: x.step(x.reset(keys[0])[0], 0.0), env).fingerprint
        state, observations = _compiled(self._code)[0](self._env, keys)
        if not mask.all():
            state = jax.vmap(select)(jax.device_put(mask), state, self._state)
        self._state = state
        return _in_space(observations)

    def step(self, actions: np.ndarray) -> _Outcome:
        step = _compiled(self._code)[1]
        self._state, observations, rewards, over = step(self._env, self._state, np.float32(actions))
        never = np.zeros(len(actions), bool)
        return _Outcome(_in_space(observations), np.array(rewards), np.array(over), never, {})


def _in_space(observations: Any) -> np.ndarray:
    """In float32, the time left at the end may be a hair below zero."""
    return np.clip(np.asarray(observations), _LOW, _HIGH)


class _TradingEpisodes(_Episodes):
    def __init__(self, env: TradingEnv) -> None:
        self._env = env

    def reset(self, seeds: Seeds, episodes: Counts, mask: Mask) -> Any:
        if self._state is None:
            self._params = jax.device_put(self._env.default_params)
            self._reset = jax.jit(jax.vmap(self._env.reset, (0, None)))
            self._reset_where = jax.jit(jax.vmap(self._env.reset_where, (0, 0, 0, None)))
            self._step = jax.jit(jax.vmap(self._env.step_env, (None, 0, 0, None)))
        keys = _keys(seeds, episodes)
        if mask.all():
            observations, self._state = self._reset(keys, self._params)
        else:
            observations, self._state = self._reset_where(keys, self._state, mask, self._params)
        return jax.tree.map(np.array, observations)

    def step(self, actions: np.ndarray) -> _Outcome:
        observations, self._state, rewards, _, info = self._step(
            None, self._state, actions, self._params
        )
        outcome = _Outcome(
            observations, rewards, info.pop("terminated"), info.pop("truncated"), info
        )
        return jax.tree.map(np.array, outcome)


def _episodes_of(env: TradingEnv | ExecutionEnv) -> _Episodes:
    return _TradingEpisodes(env) if isinstance(env, TradingEnv) else _ExecutionEpisodes(env)


def _space(space: Any) -> gymnasium.Space:
    if isinstance(space, Discrete):
        return gymnasium.spaces.Discrete(space.n)
    if isinstance(space, Box):
        low, high = (np.full(space.shape, x, np.float32) for x in (space.low, space.high))
        return gymnasium.spaces.Box(low, high)
    if isinstance(space, dict):
        return gymnasium.spaces.Dict({name: _space(x) for name, x in space.items()})
    return gymnasium.spaces.Tuple(map(_space, space))


class GymVectorEnv(VectorEnv):
    """Many episodes in one compiled step. It gives what a `SyncVectorEnv` of `GymEnv`s would.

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
        if isinstance(env, TradingEnv):
            spaces = env.observation_space(), env.action_space()
        elif isinstance(env, ExecutionEnv):
            spaces = Box(_LOW, _HIGH), Box(0.0, 1.0, (1,))
        else:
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
        self.single_observation_space, self.single_action_space = map(_space, spaces)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        self._env = env
        self._episodes: _Episodes | Elsewhere = _episodes_of(env)
        self._process: int | None = None
        """The one that has called `reset`."""
        self._seeds: Seeds = np.zeros((self.num_envs, 2), np.uint32)
        self._started: Counts = np.zeros(self.num_envs, np.uint32)
        """Episodes since each environment was given its seed."""
        self._ended: Mask = np.zeros(self.num_envs, bool)
        self._observations: Any = None

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, Info]:
        """Start every episode anew, or those of the option `reset_mask`.

        Environment i gets the seed `seed + i`, or the i-th of a list.
        """
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise QrjaxError(f"reset_mask must be an array of {self.num_envs} truth values.")
        seeds = self._each_seed(seed)
        if self._process != os.getpid():
            if not mask.all():
                raise gymnasium.error.ResetNeeded("Reset every environment before only some.")
            if os.getpid() != _FIRST_PROCESS:  # forked, as by AsyncVectorEnv
                self._episodes = Elsewhere(cloudpickle.dumps(_episodes_of(self._env)))
            self._seeds = self.np_random.integers(0, 2**32, self._seeds.shape, np.uint32)
            self._process = os.getpid()
        for i in np.flatnonzero(mask).tolist():
            if seeds[i] is not None:
                self._seeds[i] = divmod(seeds[i] % 2**64, 2**32)
                self._started[i] = 0
        self._restart(mask)
        return jax.tree.map(np.copy, self._observations), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        """Observations, rewards, terminations, truncations and details."""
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
            info = _info_of(outcome.info, ~self._ended) | _final_info(outcome, self._ended)
            self._restart(self._ended)
        else:
            info = _info_of(outcome.info, stepped)
            self._restart(~stepped)
        return jax.tree.map(np.copy, self._observations), rewards, terminated, truncated, info

    def _each_seed(self, seed: Any) -> Sequence[Any]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            super().reset(seed=int(seed))
            return range(int(seed), int(seed) + self.num_envs)
        if len(seed) != self.num_envs:
            raise QrjaxError(f"Give one seed, or one for each of the {self.num_envs} environments.")
        return [None if x is None else int(x) for x in seed]

    def _restart(self, mask: Mask) -> None:
        if not mask.any():
            return
        fresh = self._episodes.call("reset", self._seeds, self._started, mask)
        if mask.all():
            self._observations = fresh
        else:
            for kept, new in zip(*map(jax.tree.leaves, (self._observations, fresh)), strict=True):
                kept[mask] = new[mask]
        self._started = self._started + mask
        self._ended = self._ended & ~mask


def _info_of(info: Info, mask: Mask) -> Info:
    """In Gymnasium's layout: beside each array, `_name` tells which environments have it."""
    if not mask.any():
        return {}
    values = {name: np.where(mask, x, np.zeros_like(x)) for name, x in info.items()}
    return values | {f"_{name}": mask.copy() for name in info}


def _final_info(outcome: _Outcome, ended: Mask) -> Info:
    if not ended.any():
        return {}
    observations = np.full(len(ended), None, object)
    for i in np.flatnonzero(ended):
        observations[i] = _one(outcome.observations, i)
    return {
        "final_obs": observations,
        "_final_obs": ended.copy(),
        "final_info": _info_of(outcome.info, ended),
        "_final_info": ended.copy(),
    }


class GymEnv(gymnasium.Env):
    """One episode at a time, for tools that want a plain environment.

    The episodes after `reset(seed=s)` are paths 0, 1, 2 and so on of a study with that seed.
    """

    def __init__(self, env: TradingEnv | ExecutionEnv) -> None:
        self._vector = GymVectorEnv(env, 1, AutoresetMode.DISABLED)
        self.observation_space = self._vector.single_observation_space
        self.action_space = self._vector.single_action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, Info]:
        """The first observation of a new episode, and no details."""
        super().reset(seed=seed)
        self._vector.np_random = self.np_random
        observations, _ = self._vector.reset(seed=[seed])
        return _one(observations, 0), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        """The observation, the reward, termination, truncation and details."""
        observations, rewards, terminated, truncated, info = self._vector.step(action)
        info = {name: x[0] for name, x in info.items() if not name.startswith("_")}
        return (
            _one(observations, 0),
            float(rewards[0]),
            bool(terminated[0]),
            bool(truncated[0]),
            info,
        )


def _one(batch: Any, index: int | np.integer) -> Any:
    return jax.tree.map(lambda x: np.array(x[index]), batch)
