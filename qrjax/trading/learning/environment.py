"""One environment for any task. Its agent is a trader whose strategy is the caller."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax.engine.advance import advance, is_running
from qrjax.engine.path import PackedPath, bits_of, checked_key, jitted_if_eager, without_derivative
from qrjax.engine.setup import Path, Setup
from qrjax.engine.step import Flag
from qrjax.errors import QrjaxError
from qrjax.kernel.backends import named_backend
from qrjax.kernel.loop import Stepped
from qrjax.market.market import Market
from qrjax.model.book import Int
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.fair_price import FairPrice
from qrjax.model.influences.protocol import Scalar
from qrjax.model.influences.signal import Signal
from qrjax.model.next_event.clocks import Clock
from qrjax.model.numerics.time import Time
from qrjax.trading.agents.crowd import Crowd
from qrjax.trading.agents.trader import SHORTEST_TIMER, Trader
from qrjax.trading.check import MAX_SLOTS, check_strategy, view_shapes
from qrjax.trading.learning.closing import sweep_cost
from qrjax.trading.learning.markets import market_for_episodes
from qrjax.trading.learning.spaces import Box, Discrete, Space
from qrjax.trading.learning.task import Step, Task
from qrjax.trading.seating import seated
from qrjax.trading.strategy import Action, Strategy, View
from qrjax.trading.venue import Venue


class EnvParams(NamedTuple):
    """The market and the traders as arrays. Those of `TradingEnv`s with one task can be swapped."""

    setup: Setup
    max_steps_in_episode: Int
    """With steps of events it is only what the mean rate of events gives."""
    step_limit: Int | None = None
    """If given, an episode is truncated after so many steps."""


class EnvState(NamedTuple):
    path: PackedPath
    """Internal. `TradingEnv.view` reads it."""
    time: Int
    """The steps taken in this episode."""


def _pnl_after_closing(step: Step) -> Scalar:
    return step.pnl - step.closing


class TradingEnv:
    """A market in which you trade step by step.

    Its methods are pure functions, for use under `jit`, `vmap` and `scan`. Orders, fees, latency,
    races and places in the queue work as they do for any `Strategy`. `qrjax.gymnax` and `qrjax.gym`
    give it the interfaces of gymnax and Gymnasium.

    Args:
        market: A market, a model file or a preset's name.
        duration: The length of an episode: seconds, or text such as "10min".
        observe: From a `View` to an array, or to a dict of arrays.
        act: From an action and a `View` to an `Action`.
        actions: How many discrete actions there are, or a `Box` of continuous ones.
        reward: From a `Step` to a number. By default it is the change of the P&L in currency,
            less the cost of closing the position at the end.
        is_over: From a `View` to whether the episode ends early.
        final_position: The signed shares that an episode must end with. What is missing then is
            traded in the book, at the cost `Step.closing`.
        step: The time between decisions; by default a second.
        events: In its place, the number of market events between decisions.
        slots: How many orders may rest at once.
        venue: Latency, races and fees; by default `Venue()`.
        latency: The `default_latency` of the agent, and of the strategies that it gives.
        rivals: Strategies that trade in the same book, each alone or as a pair with its `Venue`.
        signal: By default the forecast of the market's day, if any.
        clock: The model of waiting times: "exponential", "mixture", "empirical", or a clock of your
            own.
        backend: "kernel" or "plain", as in `simulate_path`.
    """

    def __init__(
        self,
        market: Market | PathLike,
        duration: Duration = "10min",
        *,
        observe: Callable[[View], Any],
        act: Callable[[Any, View], Action],
        actions: int | Space,
        reward: Callable[[Step], Any] = _pnl_after_closing,
        is_over: Callable[[View], Any] | None = None,
        final_position: int = 0,
        step: Duration | None = None,
        events: int | None = None,
        slots: int = 0,
        venue: Venue | None = None,
        latency: float | None = None,
        rivals: Sequence[Any] = (),
        signal: Signal | None = None,
        clock: str | Clock = "mixture",
        backend: str | None = None,
    ) -> None:
        duration = arguments.seconds("duration", duration)
        market = market_for_episodes(market, duration)
        for name, function in {"observe": observe, "act": act, "reward": reward}.items():
            if not callable(function):
                raise QrjaxError(f"{name} must be a function, not {function!r:.60}.")
        if step is not None and events is not None:
            raise QrjaxError("Give step or events, not both: each says when to decide.")
        if events is None:
            seconds = arguments.seconds("step", 1 if step is None else step)
            if seconds < SHORTEST_TIMER:
                raise QrjaxError(f"step must be 1ms or more, not {step!r}. Or give events=1.")
            if step is not None and seconds > duration:
                raise QrjaxError(f"A step of {seconds:g} s outlasts the episode of {duration:g} s.")
            steps, timing = duration / seconds, (seconds, None)
        else:
            events = arguments.count("events", events)
            steps, timing = market.events_per_hour * duration / 3600 / events, (None, events)  # type: ignore[assignment]
        if not isinstance(actions, Space | str) and (
            np.ndim(actions) or hasattr(actions, "sample")
        ):
            raise QrjaxError(
                f"actions is a number of choices or a qrjax.trading.Box, not {actions!r:.60}."
            )
        space = actions if isinstance(actions, Space) else Discrete(actions)
        slots = arguments.count("slots", slots, 0, MAX_SLOTS)
        final_position = arguments.count("final_position", final_position, -MAX_SHARES, MAX_SHARES)
        if isinstance(venue, Venue) and abs(final_position) > venue.max_position:
            raise QrjaxError(
                f"An order of {abs(final_position):,} shares cannot be finished at a venue whose "
                f"max_position is {venue.max_position:,}. Raise that, or trade fewer shares."
            )
        self._task = Task(
            observe, act, reward, is_over, space, slots, duration, *timing, latency, final_position
        )
        self._observed = self._task.check(view_shapes(market, slots))
        self._steered = self._task.strategy_class("Steered", lambda action, _: action, __name__)
        self._policies: dict[Any, type] = {}
        self._backend = named_backend(backend)

        crowd, signal = seated(
            market,
            [(self._steered(weights=np.zeros(space.shape, space.dtype)), venue), *_listed(rivals)],
            signal,
        )
        setup = Setup(
            market.parameters(clock, signal),
            Time.of(duration),
            dataclasses.replace(crowd, is_steered=True),
        )
        self.market = market
        """The one that it was made for."""
        self.events = events
        """Between decisions; or None if a step is a length of time."""
        self.default_params = EnvParams(setup, np.int32(math.ceil(steps - 0.01)))  # type: ignore[arg-type]
        """What each method takes if it is given no `params`."""

    @property
    def name(self) -> str:
        """As gymnax's environments have one."""
        return type(self).__name__

    @property
    def num_actions(self) -> int:
        """Of a discrete space, or else the size of a continuous action."""
        space = self._task.actions
        return space.n if isinstance(space, Discrete) else math.prod(space.shape)

    def action_space(self, params: EnvParams | None = None) -> Space:
        """A `Discrete` or a `Box`."""
        return self._task.actions

    def observation_space(self, params: EnvParams | None = None) -> Any:
        """A `Box` without bounds, or a dict of them."""
        return jax.tree.map(lambda x: Box(-np.inf, np.inf, x.shape), self._observed)

    def view(self, state: EnvState, params: EnvParams | None = None) -> View:
        """All that a strategy would know in this state."""
        return _view((params or self.default_params).setup, state.path.unpacked())

    def reset(self, key: PRNGKeyArray, params: EnvParams | None = None) -> tuple[Any, EnvState]:
        """The first observation and state. `path_key(seed, i)` gives the path that studies run."""
        return self._first(checked_key(key), params)

    @jitted_if_eager
    def _first(self, key: PRNGKeyArray, params: EnvParams | None) -> tuple[Any, EnvState]:
        setup = without_derivative((params or self.default_params).setup)
        path = PackedPath.started(setup, bits_of(key), backend=self._backend)
        return self._task.observation(_view(setup, path.unpacked())), EnvState(path, jnp.int32(0))

    def step_env(
        self, key: PRNGKeyArray, state: EnvState, action: Any, params: EnvParams | None = None
    ) -> tuple[Any, EnvState, Scalar, Flag, dict[str, Array]]:
        """`step` without the reset. All chance comes from the key that began the episode."""
        if not isinstance(state, EnvState):
            raise QrjaxError(
                f"state is a {type(state).__name__}. `reset` returns the observation first, and "
                "then the state."
            )
        return self._stepped(state, self._task.checked(action), params)

    @jitted_if_eager
    def _stepped(
        self, state: EnvState, action: Array, params: EnvParams | None
    ) -> tuple[Any, EnvState, Scalar, Flag, dict[str, Array]]:
        params = params or self.default_params
        task = self._task
        setup, action = without_derivative((params.setup, action))
        packed = state.path.changed(_decided, (setup, action), backend=self._backend)
        packed = packed.run_out(_advance_until_asked, setup, backend=self._backend)

        first, path = state.path.unpacked(), packed.unpacked()
        before, after = _view(setup, first), _view(setup, path)
        is_late = ~is_running(setup, path)
        is_over = task.is_over(after) if task.is_over else False
        is_cut = params.step_limit is not None and state.time + 1 >= params.step_limit
        done = is_late | is_over | is_cut
        terminated = is_late & task.has_deadline(after) | is_over
        closing = _closing(setup, path, jnp.where(done, task.final_position - after.position, 0))
        (luck_before, gap_before), (luck, gap) = _fair(setup, first), _fair(setup, path)
        pnl, luck = after.net_pnl - before.net_pnl, luck - luck_before
        edge = pnl - luck + after.position * gap - before.position * gap_before
        step = Step(before, after, pnl, luck, jnp.float32(edge), gap, done, closing)
        info = {"pnl": step.pnl, "luck": luck, "position": after.position, "time": after.time}
        info |= {"volume": after.bought + after.sold, "closing": closing}
        info |= {"terminated": terminated, "truncated": done & ~terminated}
        info["discount"] = jnp.float32(~terminated)
        reward = jnp.float32(task.reward(step))
        return task.observation(after), EnvState(packed, state.time + 1), reward, done, info

    def step(
        self, key: PRNGKeyArray, state: EnvState, action: Any, params: EnvParams | None = None
    ) -> tuple[Any, EnvState, Scalar, Flag, dict[str, Array]]:
        """The next observation, state and reward, whether the episode is over, and details.

        An episode that is over starts anew from `key`. Its last observation is then the
        `final_observation` among the details, and `terminated` or `truncated` says how it ended.
        """
        last, state, reward, done, info = self.step_env(key, state, action, params)
        observation, state = self.reset_where(key, state, done, params)
        return observation, state, reward, done, info | {"final_observation": last}

    def reset_where(
        self, key: PRNGKeyArray, state: EnvState, is_over: Flag, params: EnvParams | None = None
    ) -> tuple[Any, EnvState]:
        """`reset` if the episode `is_over`. Under `vmap`, the others cost next to nothing."""
        return self._restarted(checked_key(key), state, is_over, params)

    @jitted_if_eager
    def _restarted(
        self, key: PRNGKeyArray, state: EnvState, is_over: Flag, params: EnvParams | None
    ) -> tuple[Any, EnvState]:
        setup = without_derivative((params or self.default_params).setup)
        path = state.path.restarted(setup, bits_of(key), is_over, backend=self._backend)
        state = EnvState(path, jnp.where(is_over, 0, state.time))
        return self._task.observation(_view(setup, path.unpacked())), state

    reset_env = reset

    def strategy(self, policy: Callable[[Any, Any], Any], weights: Any = ()) -> Strategy:
        """A policy as a strategy, which decides when and as it did here.

        Args:
            policy: From the `weights` and an observation to an action.
            weights: Any pytree of arrays. They become the strategy's one parameter.

        Returns:
            A strategy for `trade`, `judge`, `trace`, `costs`, `optimise` and `objective`. Give
            those this environment's venue. It stops trading where an episode would end early.
        """
        task = self._task

        def choose(weights: Any, view: View) -> Any:
            return task.checked(policy(weights, task.observation(view)), is_policys=True)

        if policy not in self._policies:  # a class from outside qrjax counts as a user's own code
            self._policies[policy] = task.strategy_class("Policy", choose, "__main__")
        check_strategy(strategy := self._policies[policy](weights=weights), self.market)
        return strategy


def _listed(rivals: Any) -> list[Any]:
    return list(rivals) if isinstance(rivals, list | tuple) else [rivals]


def _crowd(setup: Setup) -> Crowd:
    assert isinstance(setup.agent, Crowd)
    return setup.agent


def _view(setup: Setup, path: Path) -> View:
    crowd = _crowd(setup)
    desk, world = crowd.sight(path.agent, path.world, 0)
    return crowd.traders[0].view(
        desk._replace(alarm=desk.alarm.earliest(setup.horizon)), setup.params, world
    )


def _fair(setup: Setup, path: Path) -> tuple[Scalar, Scalar]:
    """What the fair price has given the account since the start, and its gap over the mid."""
    if not (walk := path.world.influences.get("fair_price")):
        return jnp.float32(0), jnp.float32(0)
    fair, tick = cast(FairPrice, setup.params.fair_price), _crowd(setup).traders[0].tick_value
    seat, gap = path.agent.seats[0], fair.bias(walk, path.book) + path.book.imbalance / 2
    luck = -seat.paid.add_product(-seat.desk.account.position, walk.level).to_float()
    return jnp.float32(fair.unit * tick * luck), jnp.float32(tick * gap)


def _closing(setup: Setup, path: Path, shares: Int) -> Scalar:
    """In currency. No latency or race keeps these shares from trading."""
    trader = _crowd(setup).traders[0]
    ticks = sweep_cost(setup.params, path.world, path.agent.seats[0].desk.orders, shares)
    return jnp.float32(trader.tick_value * ticks + trader.taker_fee * jnp.float32(jnp.abs(shares)))


def _decided(given: tuple[Setup, Any], path: Path) -> Path:
    setup, action = given
    crowd = _crowd(setup)
    trader: Trader = crowd.traders[0]
    told = dataclasses.replace(trader, strategy=type(trader.strategy)(weights=action))
    crowd = dataclasses.replace(crowd, traders=(told, *crowd.traders[1:]))
    return path._replace(
        agent=crowd.woken(path.agent, setup.params, path.world, 0, is_running(setup, path))
    )


def _advance_until_asked(setup: Setup, path: Path) -> Stepped:
    """A step that ends the run where the next decision is due, or with the episode."""
    path, has_ended, _ = advance(setup, path)
    alarm = path.agent.seats[0].desk.alarm
    is_asked = _crowd(setup).awaits_first(path.agent) & path.world.pending.due.is_after(alarm)
    return Stepped(path, has_ended | is_asked)
