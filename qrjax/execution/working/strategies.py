"""The strategy behind the built-in algorithms, and the terms that an order sets any strategy.

Stored checkpoints are named after the fields of these classes, so those stay as they are.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.pytree import cast_like, lookup, select
from qrjax.trading.outbox import FARTHEST_PRICE
from qrjax.trading.strategy import Action, Quote, Strategy, View

SLICES = 120
"""A plan is linear within each of so many equal parts of the order's duration."""


class WorkedOrder(Strategy):
    """A strategy that trades an order along a plan, or along the market's volume.

    At each wake it crosses the spread for as much as it is behind by more than `slack`, and may
    rest an order at the best quote. From the `deadline` on it crosses for all that is left.

    The built-in algorithms differ only in the values of its fields, so all share compiled code.
    """

    shares: int
    """The order's size, which is positive for a buy."""
    duration: float
    """The seconds that the plan spans."""
    deadline: float
    """The seconds within which the order must be done."""
    interval: float
    """The seconds between wakes."""
    plan: Float[Array | np.ndarray, " slices+1"]
    """The share of the order that is due, from 0 at the start to 1 after `duration`."""
    per_volume: float = 0.0
    """If above zero, each share that the market trades stands for this much of the plan."""
    paced: bool = True
    """Whether the rest of the order is spread over the rest of the plan, whatever the volume."""
    least: int = 1
    """The smallest market order before the deadline."""
    shown: int = 0
    """The most shares that rest at the best quote."""
    slack: float = 0.0
    """How far it may be ahead of the plan or behind it, as a share of the order."""

    slots: ClassVar[int] = 1
    wakes_on_events: ClassVar[bool] = False
    default_latency: ClassVar[float | None] = 0.0

    def update(self, state: PyTree, view: View) -> tuple[PyTree, Action]:
        side = jnp.sign(self.shares)
        total = jnp.abs(self.shares)
        done = side * view.position
        due = self._due(view)

        def shares_to_reach(progress: Scalar) -> Int:
            wanted = jnp.int32(jnp.rint(progress * jnp.float32(total)))
            return jnp.clip(wanted, done, total) - done

        # The slack narrows toward the end, or the deadline would find all of it still to do.
        take = shares_to_reach(due - jnp.minimum(self.slack, 1 - due))
        take = jnp.where(take >= jnp.minimum(self.least, total - done), take, 0)
        # The extra half interval keeps rounding from deciding which wake is the last.
        is_last_wake = view.time + 1.5 * self.interval > self.deadline
        take = jnp.where(is_last_wake, total - done, take)

        resting = jnp.clip(shares_to_reach(due + self.slack) - take, 0, self.shown)
        quote = Quote(view.book.price(-side), side * resting)
        return state, Action(take=side * take, quotes=(quote,), wake_in=self.interval)

    def _due(self, view: View) -> Scalar:
        """Work out the share of the order that should be done by the next wake."""
        now = self._planned(view.time)
        soon = self._planned(view.time + self.interval)
        # The past counts as the volume that has traded, and the future as the plan expects it.
        past = jnp.where(self.per_volume > 0, self.per_volume * view.market.volume, now)
        on_pace = (past + soon - now) / jnp.maximum(past + 1 - now, 1e-9)
        return jnp.where(self.paced, on_pace, past)

    def _planned(self, time: Scalar) -> Scalar:
        position = jnp.minimum(time / self.duration, 1) * SLICES
        index = jnp.minimum(jnp.int32(position), SLICES - 1)
        before = lookup(self.plan, index)
        after = lookup(self.plan, index + 1)
        return before + (position - jnp.float32(index)) * (after - before)


class _Wrapper(Strategy):
    """A strategy that changes only the actions of `inner`."""

    inner: Strategy

    @property
    def slots(self) -> int:  # type: ignore[override]
        return self.inner.slots

    @property
    def wakes_on_events(self) -> bool:  # type: ignore[override]
        return self.inner.wakes_on_events

    @property
    def events_a_wake(self) -> int | None:  # type: ignore[override]
        return self.inner.events_a_wake

    @property
    def default_latency(self) -> float | None:  # type: ignore[override]
        return self.inner.default_latency

    def init(self) -> PyTree:
        return self.inner.init()


class Finished(_Wrapper):
    """A strategy that, from the `deadline` on, crosses the spread for what `inner` has left."""

    shares: int
    """The order's size, which is positive for a buy."""
    deadline: float

    def update(self, state: PyTree, view: View) -> tuple[PyTree, Action]:
        state, action = self.inner.update(state, view)
        time_left = self.deadline - view.time
        is_late = time_left <= 0
        rest = self.shares - view.position

        take = jnp.where(is_late, rest, action.take)
        limit = action.limit
        if limit is not None:
            limit = jnp.where(is_late, jnp.sign(rest) * FARTHEST_PRICE, limit)
        wanted = view.orders if action.quotes is None else action.quotes
        quotes = tuple(Quote(price, jnp.where(is_late, 0, shares)) for price, shares in wanted)
        wake_in = time_left if action.wake_in is None else jnp.fmin(action.wake_in, time_left)
        return state, action._replace(take=take, limit=limit, quotes=quotes, wake_in=wake_in)


class Limited(_Wrapper):
    """A strategy that holds the orders of `inner` on one side to a limit price."""

    side: int
    """It is +1 if buys are limited, and −1 if sales are."""
    price: int
    """The worst price, in ticks."""

    def update(self, state: PyTree, view: View) -> tuple[PyTree, Action]:
        def allowed_price(order: Quote) -> Array:
            is_on_side = self.side * order.shares > 0
            is_worse = self.side * (order.price - self.price) > 0
            return jnp.where(is_on_side & is_worse, self.price, order.price)

        state, action = self.inner.update(state, view)
        any_price = jnp.int32(jnp.sign(action.take)) * FARTHEST_PRICE
        own_limit = any_price if action.limit is None else action.limit
        limit = allowed_price(Quote(own_limit, action.take))
        quotes = action.quotes
        if quotes is not None:
            wanted = [Quote(price, shares) for price, shares in quotes]  # a plain pair will do
            quotes = tuple(Quote(allowed_price(quote), quote.shares) for quote in wanted)
        return state, action._replace(limit=limit, quotes=quotes)


class Taking(_Wrapper):
    """A strategy that leaves out the slot of an `inner` one which never quotes."""

    _checkpoint_label = "taking"

    @property
    def slots(self) -> int:  # type: ignore[override]
        return 0

    def update(self, state: PyTree, view: View) -> tuple[PyTree, Action]:
        state, action = self.inner.update(state, view)
        return state, action._replace(quotes=None)


class _TimedState(NamedTuple):
    inner: PyTree
    has_begun: Flag
    volume_before: Scalar
    """The market's volume when it began."""


class Timed(_Wrapper):
    """A strategy that lets `inner` work from a `start`, with its own clock and count of volume."""

    shares: int
    """It stops once its position is this."""
    start: float
    seconds: float
    """It also stops so long after the start."""

    def init(self) -> _TimedState:
        return _TimedState(self.inner.init(), jnp.bool_(False), jnp.float32(0))

    def update(self, state: _TimedState, view: View) -> tuple[_TimedState, Action]:
        time = view.time - self.start
        volume_before = jnp.where(state.has_begun, state.volume_before, view.market.volume)
        trades = view.market._replace(volume=view.market.volume - volume_before)
        inner, action = self.inner.update(state.inner, view._replace(time=time, market=trades))

        has_begun = time >= 0
        is_open = has_begun & (time < self.seconds) & (view.position != self.shares)
        wanted = view.orders if action.quotes is None else action.quotes
        time_left = self.seconds - time
        wake_in = time_left if action.wake_in is None else jnp.fmin(action.wake_in, time_left)
        wake_in = jnp.where(is_open, wake_in, jnp.inf)
        action = action._replace(
            take=jnp.where(is_open, action.take, 0),
            quotes=tuple(Quote(price, jnp.where(is_open, shares, 0)) for price, shares in wanted),
            wake_in=jnp.where(has_begun, wake_in, -time),
        )
        inner = select(is_open, cast_like(inner, state.inner), state.inner)
        return _TimedState(inner, has_begun, volume_before), action

    def shifted(self, shift: Scalar) -> "Timed":
        """The same order in a book whose prices stand for ones that are `shift` ticks higher."""
        if not isinstance(self.inner, Limited):
            return self
        side = self.inner.side
        price = self.inner.price - side * jnp.int32(jnp.ceil(side * shift))
        return replace(self, inner=replace(self.inner, price=price))
