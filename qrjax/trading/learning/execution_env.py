"""The execution of an order by market orders alone, as a small case of `TradingEnv`."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float32, PRNGKeyArray

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax.engine.record import time_at
from qrjax.engine.setup import Setup
from qrjax.market.market import Market
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.signal import Signal
from qrjax.model.next_event.clocks import Clock
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.time import Time
from qrjax.trading.learning.environment import EnvParams, EnvState, TradingEnv
from qrjax.trading.learning.spaces import Box
from qrjax.trading.learning.steering import Pause
from qrjax.trading.learning.task import Step
from qrjax.trading.races import NoRace
from qrjax.trading.strategy import Action, View
from qrjax.trading.trader import Decision
from qrjax.trading.venue import Venue

Observation = Float32[Array, "7"]

_FAR = 1e7
"""Stands for the bound of an observation that has none."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class ExecutionEnv:
    """An environment that executes an order by market orders, in equal steps of time.

    An action is the share, from 0 to 1, of what is left to trade now. The last step trades the
    rest. Rewards add up to minus the cost a share over the arrival mid, in ticks. There are no fees
    and no latency. Its methods are pure functions, for use under `jit`, `vmap` and `scan`.

    An observation holds the shares and the time left as fractions, the imbalance, the spread in
    ticks, log(1 + the MES at the quote that it takes), the mid's change in ticks, and the signal.
    Those with a sign are counted in the direction of the order.

        env = ExecutionEnv.create("msft-2012-anchored", shares=10_000, duration="10min", steps=20)
        state, observation = env.reset(key)
        state, observation, reward, done = env.step(state, env.twap_action(state))
    """

    trading_env: TradingEnv
    """The environment that does the work, and that the Gymnasium adaptors run."""
    steps: int
    """The number of decisions in an episode."""

    @classmethod
    def create(
        cls,
        market: Market | PathLike,
        shares: int,
        duration: Duration = "10min",
        steps: int = 20,
        *,
        side: str = "buy",
        signal: Signal | None = None,
        clock: str | Clock = "mixture",
        backend: str | None = None,
    ) -> "ExecutionEnv":
        """Make the environment for one order.

        Args:
            market: A market, a model file or a preset's name.
            shares: The order's size, above zero.
            duration: How long it takes.
            steps: The number of decisions, the first of which is at the start.
            side: "buy" or "sell".
            signal: The signal in the observation; by default the forecast of the market's day.
            clock: The model of waiting times, as in `TradingEnv`.
            backend: "kernel" or "plain", as in `simulate_path`.
        """
        order = _SlicedOrder(
            shares=arguments.count("shares", shares, most=MAX_SHARES),
            direction=arguments.direction(side),
            duration=arguments.seconds("duration", duration),
            steps=arguments.count("steps", steps, most=100_000),
        )
        return cls(_SlicedOrderEnv(market, order, signal, clock, backend), order.steps)

    def reset(self, key: PRNGKeyArray) -> tuple[EnvState, Observation]:
        """Start an episode from a JAX `key`, and return its first state and observation."""
        observation, state = self.trading_env.reset(key)
        return state, observation

    def step(
        self, state: EnvState, action: ArrayLike
    ) -> tuple[EnvState, Observation, Scalar, Flag]:
        """Trade the share `action` of what is left, and run the market until the next decision.

        Returns:
            The next state, observation and reward, and whether the episode is over. A finished
            episode stays as it is, with a reward of 0.
        """
        share = jnp.float32(action).reshape(1)
        observation, state, reward, done, _ = self.trading_env.step_env(None, state, share)
        return state, observation, reward, done

    def twap_action(self, state: EnvState) -> Scalar:
        """Return the action that trades equal amounts in each of the steps that are left."""
        return 1 / jnp.float32(jnp.maximum(self.steps - state.time, 1))


@dataclass(frozen=True)
class _SlicedOrder:
    """An order, with the three functions that make a task of it."""

    shares: int
    direction: int
    duration: float
    steps: int

    def observe(self, view: View, first_mid: Scalar | float) -> Observation:
        book = view.book
        direction = jnp.float32(self.direction)
        values = [
            self.shares_left(view) / self.shares,
            1 - self.steps_taken(view) / self.steps,
            direction * book.imbalance,
            book.spread,
            jnp.log1p(book.queues(jnp.int32(self.direction))[0] / view.mes),
            direction * (book.mid - first_mid),
            direction * view.signal,
        ]
        return jnp.stack([jnp.float32(value) for value in values])

    def act(self, share: Float32[Array, "1"], view: View) -> Action:
        left = self.shares_left(view)
        size = jnp.minimum(jnp.int32(jnp.rint(share[0] * jnp.float32(left))), left)
        is_last = self.steps_taken(view) == self.steps - 1
        return Action(take=self.direction * jnp.where(is_last, left, size))

    def reward(self, step: Step) -> Scalar:
        """Return the gain in ticks a share over having bought or sold it all at the arrival mid."""
        gain = step.after.pnl - step.before.pnl
        mid_change = step.after.book.mid - step.before.book.mid
        return (gain - self.direction * self.shares * mid_change) / jnp.float32(self.shares)

    def shares_left(self, view: View) -> Int:
        return self.shares - self.direction * view.position

    def steps_taken(self, view: View) -> Int:
        return jnp.int32(jnp.rint(view.time * (self.steps / self.duration)))


class _SlicedOrderEnv(TradingEnv):
    """The `TradingEnv` of such an order, with two things that a task's functions cannot give.

    It observes the mid against the first one, which no view holds. And it decides at exact times,
    whereas timers are rounded to float32 and would drift over many steps.
    """

    def __init__(
        self,
        market: Market | PathLike,
        order: _SlicedOrder,
        signal: Signal | None,
        clock: str | Clock,
        backend: str | None,
    ) -> None:
        super().__init__(
            market,
            order.duration,
            observe=partial(order.observe, first_mid=0.0),  # which only gives the shape
            act=order.act,
            actions=Box(0.0, 1.0, (1,)),
            reward=order.reward,
            final_position=order.direction * order.shares,
            venue=Venue(latency=0, race=NoRace()),
            signal=signal,
            clock=clock,
            backend=backend,
        )
        self.default_params = self.default_params._replace(max_steps_in_episode=order.steps)
        self._order = order
        self._times = Time.of(np.linspace(0, order.duration, order.steps, endpoint=False))

    def observation_space(self, params: EnvParams | None = None) -> Box:
        low = np.array([0, 0, -1, 1, 0, -_FAR, -_FAR], np.float32)
        high = np.array([1, 1, 1, _FAR, _FAR, _FAR, _FAR], np.float32)
        return Box(low, high)

    def _observe(self, pause: Pause) -> Observation:
        return self._order.observe(pause.view, pause.path.first_book.mid)

    def _decide(self, setup: Setup, pause: Pause, action: Array) -> Decision:
        next_time = time_at(self._times, self._order.steps_taken(pause.view) + 1)
        return super()._decide(setup, pause, action)._replace(timer=next_time)
