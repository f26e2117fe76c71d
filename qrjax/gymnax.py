"""`TradingEnv` behind gymnax's interface. It needs the `gymnax` extra."""

from functools import partial
from typing import Any

import jax
from flax import struct
from gymnax.environments import environment, spaces
from jaxtyping import Array, PRNGKeyArray

from qrjax.engine.setup import Setup
from qrjax.engine.step import Flag
from qrjax.errors import QrjaxError
from qrjax.model.influences.protocol import Scalar
from qrjax.trading.learning.environment import EnvParams, EnvState, TradingEnv
from qrjax.trading.learning.spaces import Box, Discrete

__all__ = ["GymnaxEnv"]

_BUSIEST = 10
"""Steps that count events have no fixed number. The limit on them is so many times their mean."""


@struct.dataclass
class GymnaxParams(environment.EnvParams):
    setup: Setup = struct.field(kw_only=True)
    """The market and the traders as arrays."""


class GymnaxEnv(environment.Environment):
    """A `TradingEnv` as a gymnax environment, for gymnax's wrappers and the learners that use them.

    Its `step` returns gymnax's six values, and its spaces are gymnax's. An episode is also
    truncated at `params.max_steps_in_episode`, and pays for closing there as at any other end.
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
        room = 1 if self._env.events is None else _BUSIEST
        return GymnaxParams(room * int(own.max_steps_in_episode), setup=own.setup)

    @property
    def num_actions(self) -> int:
        """Of a discrete space, or else the size of a continuous action."""
        return self._env.num_actions

    def action_space(self, params: GymnaxParams | None = None) -> spaces.Space:
        """A `Discrete` or a `Box`."""
        return _space(self._env.action_space())

    def observation_space(self, params: GymnaxParams | None = None) -> spaces.Space:
        """A `Box` without bounds, or a `Dict` of them."""
        return _space(self._env.observation_space())

    def reset_env(self, key: PRNGKeyArray, params: GymnaxParams) -> tuple[Any, EnvState]:
        """The first observation and state."""
        return self._env.reset(key, self._own(params))

    def step_env(
        self, key: PRNGKeyArray, state: EnvState, action: Any, params: GymnaxParams
    ) -> tuple[Any, EnvState, Scalar, Flag, dict[str, Array]]:
        """A step without the reset. Its fourth value is termination, and truncation is a detail."""
        observation, state, reward, _, info = self._env.step_env(
            key, state, action, self._own(params)
        )
        return observation, state, reward, info["terminated"], info

    # gymnax's own would start a spare episode at every step, at the cost of fifty events.
    @partial(jax.jit, static_argnames="self")
    def step(
        self, key: PRNGKeyArray, state: EnvState, action: Any, params: GymnaxParams | None = None
    ) -> tuple[Any, EnvState, Scalar, Flag, Flag, dict[str, Array]]:
        """The observation, state, reward, termination, truncation and details."""
        observation, state, reward, _, info = self._env.step(key, state, action, self._own(params))
        return observation, state, reward, info["terminated"], info["truncated"], info

    def _own(self, params: GymnaxParams | None) -> EnvParams:
        params = params or self.default_params
        steps = params.max_steps_in_episode
        return EnvParams(params.setup, steps, step_limit=steps)


def _space(space: Any) -> spaces.Space:
    if isinstance(space, Discrete):
        return spaces.Discrete(space.n)
    if isinstance(space, Box):
        return spaces.Box(space.low, space.high, space.shape)
    if isinstance(space, dict):
        return spaces.Dict({name: _space(x) for name, x in space.items()})
    return spaces.Tuple([_space(x) for x in space])
