"""The paper's two strategies, and a market maker."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import PyTree

from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError, warn
from qrjax.model.influences.signal import OrnsteinUhlenbeck, Signal
from qrjax.model.numerics import Int, Scalar
from qrjax.trading.strategy import Action, Quote, Strategy, View


class _ThresholdStrategy(Strategy):
    """The base of the built-in strategies, whose sizes are in median event sizes (MES)."""

    threshold: float
    max_inventory: float = 10.0
    order_size: float = 5.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, str):
                read = arguments.ratio if name == "threshold" else arguments.number
                value = read(name, value)
                vars(self)[name] = value
            if isinstance(value, int | float) and arguments.number(name, value) < 0:
                raise QrjaxError(f"{name} must not be negative, and is {value:g}.")

    def _largest_order(self, direction: Int | int, view: View) -> Int:
        """Return the most shares that one order may have, within the inventory limit."""
        size = _in_shares(self.order_size, view.mes)
        limit = _in_shares(self.max_inventory, view.mes)
        return jnp.maximum(jnp.minimum(size, limit - direction * view.position), 0)

    def _follow(self, cue: Scalar, view: View) -> Action:
        """Take the best quote in the direction of a cue, if that is beyond the threshold."""
        direction = jnp.where(cue > 0, jnp.int32(1), -1)  # a buy takes the ask, also side +1
        shares = jnp.minimum(self._largest_order(direction, view), view.book.queues(direction)[0])
        take = jnp.where(jnp.abs(cue) > self.threshold, direction * shares, 0)
        return Action(take=take, limit=view.book.price(direction), strength=jnp.abs(cue))


def _in_shares(size: float, mes: Int) -> Int:
    return jnp.int32(jnp.minimum(jnp.float32(size) * jnp.float32(mes), 1e9))  # within an int32


class SignalStrategy(_ThresholdStrategy):
    """The paper's mid-frequency strategy, which takes the best quote while the signal is strong.

    As in the paper it has no latency, and lets one market event pass between its trades.

    Attributes:
        threshold: It trades while the signal's absolute value is above this.
        max_inventory: Its largest position, in median event sizes.
        order_size: Its largest order, in median event sizes.

    >>> SignalStrategy(threshold=0.8)
    SignalStrategy(threshold=0.8, max_inventory=10.0, order_size=5.0)
    """

    threshold: float = 0.5

    default_latency: ClassVar[float | None] = 0.0
    default_signal: ClassVar[Signal | None] = OrnsteinUhlenbeck()

    _checkpoint_label = "signal"

    def update(self, state: PyTree, view: View) -> tuple[PyTree, Action]:
        cue = jnp.where(view.events_since_trade > 0, view.signal, 0)
        return state, self._follow(cue, view)


class ImbalanceStrategy(_ThresholdStrategy):
    """The paper's high-frequency strategy, which races for the thin side of a lopsided book.

    Attributes:
        threshold: It trades while the imbalance's absolute value is above this.
        max_inventory: Its largest position, in median event sizes.
        order_size: Its largest order, in median event sizes.

    >>> ImbalanceStrategy(threshold="90%")
    ImbalanceStrategy(threshold=0.9, max_inventory=10.0, order_size=5.0)
    """

    threshold: float = 0.85

    _checkpoint_label = "imbalance"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.threshold, int | float) and self.threshold > 1:
            warn(f"No imbalance is above {self.threshold:g}. Write 85% as 0.85.")

    def update(self, state: PyTree, view: View) -> tuple[PyTree, Action]:
        return state, self._follow(view.book.imbalance, view)


class MarketMaker(_ThresholdStrategy):
    """A strategy that quotes at both best prices, as far as its inventory limit allows.

    Attributes:
        threshold: It leaves a side against which the imbalance exceeds this. At 1 it never does.
        max_inventory: Its largest position, in median event sizes.
        order_size: The size of each quote, in median event sizes.

    >>> MarketMaker(threshold=0.5)
    MarketMaker(threshold=0.5, max_inventory=10.0, order_size=1.0)
    """

    threshold: float = 1.0
    order_size: float = 1.0

    slots: ClassVar[int] = 2

    _checkpoint_label = "market maker"

    def update(self, state: PyTree, view: View) -> tuple[PyTree, Action]:
        def quote(direction: int, price: Int) -> Quote:
            shares = self._largest_order(direction, view)
            is_safe = direction * view.book.imbalance >= -self.threshold
            return Quote(price, jnp.where(is_safe, direction * shares, 0))

        bid = quote(1, view.book.bid_price)
        ask = quote(-1, view.book.ask_price)
        return state, Action(quotes=(bid, ask))


BUILT_IN: dict[str, type[Strategy]] = {
    "signal": SignalStrategy,
    "imbalance": ImbalanceStrategy,
    "market-maker": MarketMaker,
}


def strategy_of(given: Strategy | str) -> Strategy:
    """Return the built-in strategy that a text names, and anything else as it is."""
    if not isinstance(given, str):
        return given
    name = arguments.choice("strategy", given, BUILT_IN)
    return BUILT_IN[name]()
