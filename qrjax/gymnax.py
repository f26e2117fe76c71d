"""`TradingEnv` behind gymnax's interface. It needs the `gymnax` extra."""

from functools import partial

import jax
from flax import struct
from gymnax.environments import environment, spaces
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray, PyTree

from qrjax.engine.setup import Setup
from qrjax.errors import QrjaxError
from qrjax.model.numerics import Flag, Scalar
from qrjax.trading.learning.environment import EnvParams, EnvState, StepResult, TradingEnv
from qrjax.trading.learning.spaces import Box, Discrete

__all__ = ["GymnaxEnv"]

_LIMIT_OVER_MEAN = 10
"""Steps that count events have no fixed number. The limit on them is so many times their mean."""


@struct.dataclass
class GymnaxParams(environment.EnvParams):
    """gymnax's `max_steps_in_episode`, with the market and the traders as arrays."""

    setup: Setup = struct.field(kw_only=True)


class GymnaxEnv(environment.Environment):
    """A `TradingEnv` as a gymnax environment, for gymnax's wrappers and the learners that use them.

    Its `step` returns gymnax's six values, and its spaces are gymnax's. An episode is also
    truncated at `params.max_steps_in_episode`, and pays for closing there as at any other end.

        env = GymnaxEnv(qrjax.trading.market_making("msft-2012-anchored"))
        observation, state = env.reset(key)
        observation, state, reward, terminated, truncated, info = env.step(next_key, state, 3)

    Args:
        env: The `TradingEnv` to run.
    """

    def __init__(self, env: TradingEnv) -> None:
        if not isinstance(env, TradingEnv):
            raise QrjaxError(
                f"env must be a TradingEnv, such as qrjax.trading.execution gives, not {env!r:.60}."
            )
        self._env = env

    @property
    def default_params(self) -> GymnaxParams:
        """What each method takes if it is given no `params`."""
        own = self._env.default_params
        steps = own.max_steps_in_episode
        if self._env.events is not None:
            steps *= _LIMIT_OVER_MEAN
        return GymnaxParams(max_steps_in_episode=steps, setup=own.setup)

    @property
    def num_actions(self) -> int:
        """The number of discrete actions, or else the size of a continuous one."""
        return self._env.num_actions

    def action_space(self, params: GymnaxParams | None = None) -> spaces.Space:
        """Return the `Discrete` or the `Box` that actions come from."""
        return _gymnax_space(self._env.action_space())

    def observation_space(self, params: GymnaxParams | None = None) -> spaces.Space:
        """Return a `Box` without bounds in the shape of an observation, or a `Dict` of them."""
        return _gymnax_space(self._env.observation_space())

    def reset_env(self, key: PRNGKeyArray, params: GymnaxParams) -> tuple[PyTree, EnvState]:
        """Start an episode from a JAX `key`, and return its first observation and state."""
        return self._env.reset(key, self._own_params(params))

    def step_env(
        self, key: PRNGKeyArray, state: EnvState, action: ArrayLike, params: GymnaxParams
    ) -> StepResult:
        """Step without a reset. The fourth value is termination, and truncation is a detail."""
        own = self._own_params(params)
        observation, state, reward, _, info = self._env.step_env(key, state, action, own)
        return observation, state, reward, info["terminated"], info

    # gymnax's own would start a spare episode at every step, at the cost of fifty events.
    @partial(jax.jit, static_argnames="self")
    def step(
        self,
        key: PRNGKeyArray,
        state: EnvState,
        action: ArrayLike,
        params: GymnaxParams | None = None,
    ) -> tuple[PyTree, EnvState, Scalar, Flag, Flag, dict[str, Array]]:
        """Take the arguments of `TradingEnv.step`, and tell the two kinds of ending apart.

        Returns:
            The observation, state, reward, termination, truncation and details.
        """
        own = self._own_params(params)
        observation, state, reward, _, info = self._env.step(key, state, action, own)
        return observation, state, reward, info["terminated"], info["truncated"], info

    def _own_params(self, params: GymnaxParams | None) -> EnvParams:
        if params is None:
            params = self.default_params
        steps = params.max_steps_in_episode
        return EnvParams(params.setup, max_steps_in_episode=steps, step_limit=steps)


def _gymnax_space(space: PyTree) -> spaces.Space:
    if isinstance(space, Discrete):
        return spaces.Discrete(space.n)
    if isinstance(space, Box):
        return spaces.Box(space.low, space.high, space.shape)
    if isinstance(space, dict):
        return spaces.Dict({name: _gymnax_space(x) for name, x in space.items()})
    return spaces.Tuple([_gymnax_space(x) for x in space])
