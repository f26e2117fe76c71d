"""Order execution as a reinforcement-learning environment, in pure functions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float32, PRNGKeyArray

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax.engine.advance import advance
from qrjax.engine.path import PackedPath, bits_of, checked_key, jitted_if_eager, without_derivative
from qrjax.engine.record import time_at
from qrjax.engine.setup import Path, Setup
from qrjax.engine.step import Flag, World
from qrjax.execution.impact.children import ChildOrders
from qrjax.kernel.backends import named_backend
from qrjax.market.market import Market
from qrjax.model.book import Int
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.feedback import Scalar
from qrjax.model.influences.signal import Signal
from qrjax.model.next_event.clocks import Clock
from qrjax.model.numerics.pytree import as_array, pytree, select, static
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters
from qrjax.trading.learning.markets import market_for_episodes

Observation = Float32[Array, "7"]


class ExecutionState(NamedTuple):
    path: PackedPath
    first_mid: Scalar
    shares_left: Int
    step: Int

    @property
    def world(self) -> World:
        return self.path.unpacked().world


@pytree
class ExecutionEnv:
    """Execute an order in equal steps of time. It is a pytree, for use under `jit` and `vmap`.

    An action is the share, from 0 to 1, of what is left to trade now by market order. The last step
    trades the rest. Rewards add up to minus the cost a share over the arrival mid, in ticks.

    An observation holds the shares and the time left as fractions, the imbalance, the spread in
    ticks, log(1 + the MES at the quote that it takes), the mid's change in ticks, and the signal.
    Those with a sign are counted in the direction of the order.
    """

    params: Parameters
    times: Time
    shares: Int
    direction: Int
    backend: str | None = static(None)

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
        steps = arguments.count("steps", steps, most=100_000)
        duration = arguments.seconds("duration", duration)
        return cls(
            market_for_episodes(market, duration).parameters(clock, signal),
            Time.of(np.linspace(0, duration, steps + 1)),
            as_array(arguments.count("shares", shares, most=MAX_SHARES), np.int32),
            as_array(arguments.direction(side), np.int32),
            named_backend(backend),
        )

    @property
    def steps(self) -> int:
        return len(self.times.seconds) - 1

    def reset(self, key: PRNGKeyArray) -> tuple[ExecutionState, Observation]:
        return self._first(checked_key(key))

    @jitted_if_eager
    def _first(self, key: PRNGKeyArray) -> tuple[ExecutionState, Observation]:
        setup = without_derivative(self._setup(jnp.int32(0), jnp.int32(0)))
        path = PackedPath.started(setup, bits_of(key), backend=self.backend)
        state = ExecutionState(path, path.unpacked().book.mid, self.shares, jnp.int32(0))
        return state, self._observe(state)

    @jitted_if_eager
    def step(
        self, state: ExecutionState, action: ArrayLike
    ) -> tuple[ExecutionState, Observation, Scalar, Flag]:
        """The next state, observation and reward, and whether the episode is over.

        A finished episode stays as it is, with a reward of 0.
        """
        self, action = without_derivative((self, action))
        step, left = jnp.minimum(state.step, self.steps - 1), state.shares_left
        share = jnp.clip(jnp.nan_to_num(jnp.float32(action).reshape(())), 0, 1)
        size = jnp.minimum(jnp.int32(jnp.rint(share * jnp.float32(left))), left)
        size = jnp.where(step == self.steps - 1, left, size)

        setup = self._setup(step, size)
        packed = state.path.changed(_with_new_child, setup, backend=self.backend)
        packed = packed.run_out(advance, setup, backend=self.backend)
        path = packed.unpacked()
        book = path.first_book

        over_bid = path.agent.paid.add_product(-self.direction * size, book.bid_price).to_float()
        slippage = over_bid - jnp.float32(self.direction * size * book.spread) / 2
        drift = jnp.float32(self.direction * (left - size)) * path.mid_change
        state = ExecutionState(packed, state.first_mid, left - size, step + 1)
        reward = -(slippage + drift) / jnp.float32(self.shares)
        return state, self._observe(state), reward, state.step == self.steps

    def twap_action(self, state: ExecutionState) -> Scalar:
        """The action that trades equal amounts in each step."""
        return 1 / jnp.float32(jnp.maximum(self.steps - state.step, 1))

    def _setup(self, step: Int, size: Int) -> Setup:
        """For a step that begins with a market order of that size."""
        now = select(size > 0, time_at(self.times, step), Time.never())
        child = ChildOrders(Time(*(part[None] for part in now)), (self.direction * size)[None])
        return Setup(self.params, time_at(self.times, step + 1), child)

    def _observe(self, state: ExecutionState) -> Observation:
        book, direction = state.world.book, jnp.float32(self.direction)
        values = [
            state.shares_left / self.shares,
            1 - state.step / self.steps,
            direction * book.imbalance,
            book.spread,
            jnp.log1p(book.queues(self.direction)[0] / self.params.mes[0]),
            direction * (book.mid - state.first_mid),
            direction * state.world.alpha,
        ]
        return jnp.stack([jnp.float32(value) for value in values])


def _with_new_child(setup: Setup, path: Path) -> Path:
    return Path(path.book, path.world, setup.agent.init(setup.params, path.world), ())
