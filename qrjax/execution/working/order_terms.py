"""The terms of an order, imposed on any strategy that works it: a deadline, and a limit price."""

from typing import Any

import jax.numpy as jnp

from qrjax.trading.outbox import FARTHEST_PRICE
from qrjax.trading.strategy import Action, Quote, Strategy, View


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

    def init(self) -> Any:
        return self.inner.init()


class Finished(_Wrapper):
    """From the `deadline` on, it crosses the spread for what is left of the signed `shares`."""

    shares: int
    deadline: float

    def update(self, state: Any, view: View) -> tuple[Any, Action]:
        state, action = self.inner.update(state, view)
        time_left = self.deadline - view.time
        is_late = time_left <= 0
        rest = self.shares - view.position

        take = jnp.where(is_late, rest, action.take)
        limit = action.limit
        if limit is not None:
            limit = jnp.where(is_late, jnp.sign(rest) * FARTHEST_PRICE, limit)
        quotes = tuple(
            Quote(price, jnp.where(is_late, 0, shares))
            for price, shares in (view.orders if action.quotes is None else action.quotes)
        )
        wake_in = time_left if action.wake_in is None else jnp.fmin(action.wake_in, time_left)
        return state, action._replace(take=take, limit=limit, quotes=quotes, wake_in=wake_in)


class Limited(_Wrapper):
    """The orders of `inner` on one `side` go no further than `price`, in ticks."""

    side: int
    price: int

    def update(self, state: Any, view: View) -> tuple[Any, Action]:
        def within(price: Any, shares: Any) -> Any:
            is_beyond = (self.side * shares > 0) & (self.side * (price - self.price) > 0)
            return jnp.where(is_beyond, self.price, price)

        state, action = self.inner.update(state, view)
        far = jnp.int32(jnp.sign(action.take)) * FARTHEST_PRICE
        limit = within(far if action.limit is None else action.limit, action.take)
        quotes = action.quotes and tuple(Quote(within(*x), x[1]) for x in action.quotes)
        return state, action._replace(limit=limit, quotes=quotes)
