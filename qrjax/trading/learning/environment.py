"""One environment for any task. Its agent is a trader whose decisions are the caller's."""

import math
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray, PyTree

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax.engine.advance import is_running, start_path
from qrjax.engine.path import PackedPath, bits_of, checked_key, without_derivative
from qrjax.engine.setup import Path, Setup
from qrjax.engine.step import World
from qrjax.errors import QrjaxError, warn
from qrjax.kernel.backends import named_backend
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.requirements import require_open
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.signal import Signal
from qrjax.model.next_event.clocks import Clock
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.random import Bits
from qrjax.model.numerics.time import Time
from qrjax.trading.check import MAX_SLOTS, check_strategy
from qrjax.trading.learning import steering
from qrjax.trading.learning.spaces import Box, Discrete, Space
from qrjax.trading.learning.steering import Pause
from qrjax.trading.learning.task import LAST_STEP_SLACK, Step, Task
from qrjax.trading.strategy import Action, Strategy, View
from qrjax.trading.trader import SHORTEST_TIMER, Decision, call_strategy
from qrjax.trading.venue import Participant, Venue, seat_traders

P = ParamSpec("P")
T = TypeVar("T")


class EnvParams(NamedTuple):
    """The market and the traders as arrays. Those of `TradingEnv`s with one task can be swapped."""

    setup: Setup
    max_steps_in_episode: int
    """The steps in a whole episode. Where a step counts events, it is only their mean number."""
    step_limit: int | None = None
    """If it is given, an episode is truncated after so many steps."""


class EnvState(NamedTuple):
    """An episode so far. `TradingEnv.view` tells what the agent knows of it."""

    path: PackedPath
    time: Int
    """The steps taken in this episode, under the name that gymnax gives them."""

    @property
    def world(self) -> World:
        """The market's side of the path, with all that is hidden from the agent."""
        return self.path.unpack().world


StepResult = tuple[PyTree, EnvState, Scalar, Flag, dict[str, Array]]
"""The observation, the state, the reward, whether the episode is over, and details."""


def _jit_if_eager(method: Callable[P, T]) -> Callable[P, T]:
    """Jit a method for calls outside any trace, each of which would otherwise trace it anew.

    Within a trace it stays as it is. Parameters that are constants there then remain constants,
    which XLA need not pass to the kernel at every step.
    """
    jitted = jax.jit(method, static_argnums=0)

    @wraps(method)
    def call(*given: P.args, **named: P.kwargs) -> T:
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((given, named))):
            return method(*given, **named)
        return jitted(*given, **named)

    return call


def _pnl_after_closing(step: Step) -> Scalar:
    return step.pnl - step.closing


class TradingEnv:
    """A market in which you trade step by step.

    Its methods are pure functions, for use under `jit`, `vmap` and `scan`. Orders, fees, latency,
    races and places in the queue work as they do for any `Strategy`. `qrjax.gymnax` and `qrjax.gym`
    give it the interfaces of gymnax and Gymnasium.

        env = TradingEnv(
            "msft-2012-anchored",
            "1min",
            observe=lambda view: jnp.stack([view.book.imbalance, view.position / 1000]),
            act=lambda action, view: qrjax.Action(take=100 * (action - 1)),
            actions=3,
        )
        observation, state = env.reset(key)
        observation, state, reward, done, info = env.step(next_key, state, 2)

    Args:
        market: A market, a model file or a preset's name.
        duration: The length of an episode: seconds, or text such as "10min".
        observe: A function from a `View` to an array, or to a dict of arrays.
        act: A function from an action and a `View` to an `Action`.
        actions: How many discrete actions there are, or a `Box` of continuous ones.
        reward: A function from a `Step` to a number. By default it is the change of the P&L in
            currency, less the cost of closing the position at the end.
        is_over: A function from a `View` to whether the episode ends early.
        final_position: The signed shares that an episode must end with. What is missing then is
            traded in the book, at the cost `Step.closing`.
        step: The time between decisions; by default a second.
        events: In its place, the number of market events between decisions.
        slots: How many orders may rest at once.
        venue: Latency, races and fees; by default `Venue()`.
        latency: The `default_latency` of the agent, and of the strategies that it gives.
        rivals: Strategies that trade in the same book, each alone or as a pair with its `Venue`.
        signal: The signal in the view; by default the forecast of the market's day, if any.
        clock: The model of waiting times: "exponential", "mixture", "empirical", or a clock of your
            own.
        backend: "kernel" or "plain", as in `simulate_path`.
    """

    def __init__(
        self,
        market: Market | PathLike,
        duration: Duration = "10min",
        *,
        observe: Callable[[View], PyTree],
        act: Callable[[Array, View], Action],
        actions: int | Space,
        reward: Callable[[Step], ArrayLike] = _pnl_after_closing,
        is_over: Callable[[View], ArrayLike] | None = None,
        final_position: int = 0,
        step: Duration | None = None,
        events: int | None = None,
        slots: int = 0,
        venue: Venue | None = None,
        latency: float | None = None,
        rivals: Sequence[Participant] | Strategy = (),
        signal: Signal | None = None,
        clock: str | Clock = "mixture",
        backend: str | None = None,
    ) -> None:
        duration = arguments.seconds("duration", duration)
        market = _market_for_episodes(market, duration)
        for name, function in {"observe": observe, "act": act, "reward": reward}.items():
            if not callable(function):
                raise QrjaxError(f"{name} must be a function, not {function!r:.60}.")
        if events is None:
            step = _step_seconds(step, duration)
            steps = duration / step
        elif step is None:
            events = arguments.count("events", events)
            steps = market.events_per_hour * duration / 3600 / events
        else:
            raise QrjaxError("Give step or events, not both: each says when to decide.")

        task = Task(
            observe=observe,
            act=act,
            reward=reward,
            is_over=is_over,
            actions=_action_space(actions),
            slots=arguments.count("slots", slots, 0, MAX_SLOTS),
            duration=duration,
            step=step,
            events=events,
            latency=latency,
            final_position=_reachable_position(final_position, venue),
        )
        self._task = task
        self._observation_shapes = task.check_functions()
        self._policy_classes: dict[Callable, type] = {}
        self._backend = named_backend(backend)

        # The agent's strategy is the policy whose weights are simply the action.
        agent_class = task.strategy_class(lambda action, view: action)
        agent = agent_class(weights=np.zeros(task.actions.shape, task.actions.dtype))
        if isinstance(rivals, str) or not isinstance(rivals, Sequence):
            rivals = [rivals]
        crowd, signal = seat_traders(market, [(agent, venue), *rivals], signal)
        params = market.parameters(clock, signal)
        setup = Setup(params, Time.of(duration), steering.steer_first(crowd))
        whole_steps = math.ceil(steps - (LAST_STEP_SLACK - 1))

        self.market = market
        """The market that it was made for."""
        self.events = events
        """The market events between decisions, or None if a step is a length of time."""
        self.default_params = EnvParams(setup, max_steps_in_episode=whole_steps)
        """What each method takes if it is given no `params`."""

    @property
    def name(self) -> str:
        """The name of its class, which gymnax's tools ask for."""
        return type(self).__name__

    @property
    def num_actions(self) -> int:
        """The number of discrete actions, or else the size of a continuous one."""
        space = self._task.actions
        return space.n if isinstance(space, Discrete) else math.prod(space.shape)

    def action_space(self, params: EnvParams | None = None) -> Space:
        """Return the `Discrete` or the `Box` that actions come from."""
        return self._task.actions

    def observation_space(self, params: EnvParams | None = None) -> PyTree:
        """Return a `Box` without bounds in the shape of an observation, or a dict of them."""
        return jax.tree.map(lambda x: Box(-np.inf, np.inf, x.shape), self._observation_shapes)

    def view(self, state: EnvState, params: EnvParams | None = None) -> View:
        """Return all that a strategy would know in this `state`."""
        return Pause.of(self._params(params).setup, state.path).view

    def reset(self, key: PRNGKeyArray, params: EnvParams | None = None) -> tuple[PyTree, EnvState]:
        """Start an episode, and return its first observation and state.

        Args:
            key: A JAX key, from which all of the episode's chance comes. `path_key(seed, i)` gives
                the path that studies run.
            params: The market and the traders; by default `default_params`.
        """
        return self._reset(checked_key(key), params)

    reset_env = reset

    def step(
        self, key: PRNGKeyArray, state: EnvState, action: ArrayLike, params: EnvParams | None = None
    ) -> StepResult:
        """Carry out an action, and run the market until the next decision.

        Args:
            key: A JAX key, from which a new episode starts at once if this one ends.
            state: What `reset` or the last step returned.
            action: One action from the `action_space`.
            params: The market and the traders; by default `default_params`.

        Returns:
            The next observation, state and reward, whether the episode is over, and details. The
            last observation of an episode is the `final_observation` among the details, and
            `terminated` or `truncated` says how it ended.
        """
        last_observation, state, reward, done, info = self.step_env(key, state, action, params)
        observation, state = self.reset_where(key, state, done, params)
        return observation, state, reward, done, info | {"final_observation": last_observation}

    def step_env(
        self,
        key: PRNGKeyArray | None,
        state: EnvState,
        action: ArrayLike,
        params: EnvParams | None = None,
    ) -> StepResult:
        """Do what `step` does, but start no new episode. The `key` is therefore not used."""
        if not isinstance(state, EnvState):
            raise QrjaxError(
                f"state is a {type(state).__name__}. `reset` returns the observation first, and "
                "then the state."
            )
        return self._step(state, self._task.check_chosen(action), params)

    def reset_where(
        self, key: PRNGKeyArray, state: EnvState, is_over: Flag, params: EnvParams | None = None
    ) -> tuple[PyTree, EnvState]:
        """Do what `reset` does if the episode `is_over`, and otherwise keep the `state`.

        Under `vmap`, the episodes that go on cost next to nothing.
        """
        return self._reset_where(checked_key(key), state, is_over, params)

    def strategy(
        self, policy: Callable[[PyTree, PyTree], ArrayLike], weights: PyTree = ()
    ) -> Strategy:
        """Return a policy as a strategy, which decides when and as it did here.

            strategy = env.strategy(lambda weights, seen: (weights @ seen).argmax(), weights)
            qrjax.trade(env.market, strategy, "1min", 64, venue=venue)

        Args:
            policy: A function from the `weights` and an observation to an action.
            weights: Any pytree of arrays. They become the strategy's one parameter.

        Returns:
            A strategy for `trade`, `judge`, `trace`, `costs`, `optimise` and `objective`. Give
            those this environment's venue. It stops trading where an episode would end early.
        """
        task = self._task

        def choose(weights: PyTree, view: View) -> Array:
            return task.check_chosen(policy(weights, task.observation(view)), by_policy=True)

        # Strategies of one policy have one class, so that a study can batch their weights.
        if policy not in self._policy_classes:
            policy_class = task.strategy_class(choose)
            policy_class.__module__ = "__main__"  # so that studies treat it as a user's own code
            self._policy_classes[policy] = policy_class
        strategy = self._policy_classes[policy](weights=weights)
        check_strategy(strategy)
        return strategy

    def _params(self, given: EnvParams | None) -> EnvParams:
        return self.default_params if given is None else given

    @partial(jax.jit, static_argnums=0)  # only so that the two resets share one trace of it
    def _start_path(self, setup: Setup, key: Bits) -> Path:
        return start_path(setup, key)

    @_jit_if_eager
    def _reset(self, key: PRNGKeyArray, params: EnvParams | None) -> tuple[PyTree, EnvState]:
        setup = without_derivative(self._params(params).setup)
        path = PackedPath.start(self._start_path, setup, bits_of(key), backend=self._backend)
        return self._observe(Pause.of(setup, path)), EnvState(path, time=jnp.int32(0))

    @_jit_if_eager
    def _reset_where(
        self, key: PRNGKeyArray, state: EnvState, is_over: Flag, params: EnvParams | None
    ) -> tuple[PyTree, EnvState]:
        setup = without_derivative(self._params(params).setup)
        path = state.path.restart(
            self._start_path, setup, bits_of(key), where=is_over, backend=self._backend
        )
        state = EnvState(path, time=jnp.where(is_over, 0, state.time))
        return self._observe(Pause.of(setup, path)), state

    @_jit_if_eager
    def _step(self, state: EnvState, action: Array, params: EnvParams | None) -> StepResult:
        params = self._params(params)
        setup, action = without_derivative((params.setup, action))
        task = self._task

        before = Pause.of(setup, state.path)
        decision = self._decide(setup, before, action)
        calls = steering.steered_desk(before.path).calls
        path = steering.carry_out(
            decision, setup, state.path, calls_before=calls, backend=self._backend
        )
        next_state = EnvState(path, time=state.time + 1)
        after = Pause.of(setup, path)

        is_late = ~is_running(setup, after.path)
        terminated = is_late & task.has_deadline(after.view)
        if task.is_over is not None:
            terminated |= task.is_over(after.view)
        done = is_late | terminated
        if params.step_limit is not None:
            done |= next_state.time >= params.step_limit

        shares_to_close = jnp.where(done, task.final_position - after.view.position, 0)
        closing = steering.closing_cost(setup, after.path, shares_to_close)
        step = _step_between(setup, before, after, is_last=done, closing=closing)
        info = {
            "pnl": step.pnl,
            "luck": step.luck,
            "position": after.view.position,
            "time": after.view.time,
            "volume": after.view.bought + after.view.sold,
            "closing": closing,
            "terminated": terminated,
            "truncated": done & ~terminated,
            "discount": jnp.float32(~terminated),
        }
        return self._observe(after), next_state, jnp.float32(task.reward(step)), done, info

    def _observe(self, pause: Pause) -> PyTree:
        return self._task.observation(pause.view)

    def _decide(self, setup: Setup, pause: Pause, action: Array) -> Decision:
        """Turn an action into the trader's orders and timer, outside the engine's loop."""
        agent_class = type(steering.steered_trader(setup).strategy)
        desk, _ = pause.path.agent.seen_from(0, pause.path.world)
        awake = is_running(setup, pause.path)
        return call_strategy(agent_class(weights=action), desk, pause.view, awake)


def _step_between(
    setup: Setup, before: Pause, after: Pause, is_last: Flag, closing: Scalar
) -> Step:
    """Account for what happened from one decision to the next."""
    fair_before = steering.fair_price_terms(setup, before.path)
    fair_after = steering.fair_price_terms(setup, after.path)
    pnl = after.view.net_pnl - before.view.net_pnl
    from_fair_price = fair_after.pnl - fair_before.pnl
    # With the position marked to the fair price, and without that price's moves, the fills remain.
    edge = pnl - from_fair_price + after.view.position * fair_after.gap
    edge -= before.view.position * fair_before.gap
    return Step(
        before=before.view,
        after=after.view,
        pnl=pnl,
        luck=from_fair_price,
        edge=jnp.float32(edge),
        gap=fair_after.gap,
        is_last=is_last,
        closing=closing,
    )


def _market_for_episodes(market: Market | PathLike, seconds: float) -> Market:
    """Return the market in which episodes of this length run. They must end by its close."""
    market = load(market).for_run(seconds)
    require_open(market, seconds)
    if not market.anchor:
        warn(
            f"{market.name} is the paper's model, in which some round trips make free money, "
            "and a learner may find them. Train on an anchored market, such as "
            "msft-2012-anchored."
        )
    return market


def _step_seconds(step: Duration | None, duration: float) -> float:
    if step is None:
        return 1.0
    seconds = arguments.seconds("step", step)
    if seconds < SHORTEST_TIMER:
        raise QrjaxError(f"step must be 1ms or more, not {step!r}. Or give events=1.")
    if seconds > duration:
        raise QrjaxError(f"A step of {seconds:g} s outlasts the episode of {duration:g} s.")
    return seconds


def _action_space(actions: int | Space) -> Space:
    if isinstance(actions, Space):
        return actions
    is_other_librarys_space = hasattr(actions, "sample")
    if is_other_librarys_space or np.ndim(actions) > 0:
        raise QrjaxError(
            f"actions is a number of choices or a qrjax.trading.Box, not {actions!r:.60}."
        )
    return Discrete(actions)


def _reachable_position(final_position: int, venue: Venue | None) -> int:
    shares = arguments.count("final_position", final_position, -MAX_SHARES, MAX_SHARES)
    if isinstance(venue, Venue) and abs(shares) > venue.max_position:
        raise QrjaxError(
            f"An order of {abs(shares):,} shares cannot be finished at a venue whose "
            f"max_position is {venue.max_position:,}. Raise that, or trade fewer shares."
        )
    return shares
