"""The paper's two strategies, and a market maker. Their sizes are in MES."""

from typing import Any, ClassVar

import jax.numpy as jnp

from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError, warn
from qrjax.model.book import Int
from qrjax.model.influences.feedback import Scalar
from qrjax.model.influences.signal import OrnsteinUhlenbeck, Signal
from qrjax.trading.strategy import Action, Quote, Strategy, View


class _Sized(Strategy):
    """A strategy that acts beyond a threshold, with orders and an inventory limit in MES."""

    threshold: float
    max_inventory: float = 10.0
    order_size: float = 5.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, str):
                read = arguments.ratio if name == "threshold" else arguments.number
                vars(self)[name] = value = read(name, value)
            if isinstance(value, int | float) and arguments.number(name, value) < 0:
                raise QrjaxError(f"{name} must not be negative, and is {value:g}.")

    def _room(self, direction: Int | int, view: View) -> Int:
        """The largest order, in shares, that keeps the position within the limit."""
        size, limit = (
            jnp.int32(jnp.minimum(jnp.float32(x) * jnp.float32(view.mes), 1e9))
            for x in (self.order_size, self.max_inventory)
        )
        return jnp.maximum(jnp.minimum(size, limit - direction * view.position), 0)

    def _follow(self, cue: Scalar, view: View) -> Action:
        direction = jnp.where(cue > 0, jnp.int32(1), -1)  # a buy takes the ask, also side +1
        shares = jnp.minimum(self._room(direction, view), view.book.queues(direction)[0])
        take = jnp.where(jnp.abs(cue) > self.threshold, direction * shares, 0)
        return Action(take=take, limit=view.book.price(direction), strength=jnp.abs(cue))


class SignalStrategy(_Sized):
    """Mid-frequency: take the best quote while |α| is above a threshold.

    As in the paper it has no latency, and lets one market event pass between its trades.
    """

    threshold: float = 0.5

    default_latency: ClassVar[float | None] = 0.0
    default_signal: ClassVar[Signal | None] = OrnsteinUhlenbeck()

    def update(self, state: Any, view: View) -> tuple[Any, Action]:
        cue = jnp.where(view.events_since_trade > 0, view.signal, 0)
        return state, self._follow(cue, view)


class ImbalanceStrategy(_Sized):
    """High-frequency: race for the thin side of the book while |imbalance| is above a threshold."""

    threshold: float = 0.85

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.threshold, int | float) and self.threshold > 1:
            warn(f"No imbalance is above {self.threshold:g}. Write 85% as 0.85.")

    def update(self, state: Any, view: View) -> tuple[Any, Action]:
        cue = view.book.imbalance
        return state, self._follow(cue, view)


class MarketMaker(_Sized):
    """Quote at both best prices, as far as the inventory limit allows.

    It leaves a side against which the imbalance exceeds `threshold`; at 1 it never does.
    """

    threshold: float = 1.0
    order_size: float = 1.0

    slots: ClassVar[int] = 2

    def update(self, state: Any, view: View) -> tuple[Any, Action]:
        def quote(direction: int, price: Int) -> Quote:
            shares = self._room(direction, view)
            is_safe = direction * view.book.imbalance >= -self.threshold
            return Quote(price, jnp.where(is_safe, direction * shares, 0))

        return state, Action(quotes=(quote(1, view.book.bid_price), quote(-1, view.book.ask_price)))


BUILT_IN: dict[str, type[Strategy]] = {
    "signal": SignalStrategy,
    "imbalance": ImbalanceStrategy,
    "market-maker": MarketMaker,
}


def strategy_of(given: Any) -> Any:
    """A built-in strategy by its name, and anything else as it is."""
    return (
        BUILT_IN[arguments.choice("strategy", given, BUILT_IN)]()
        if isinstance(given, str)
        else given
    )
