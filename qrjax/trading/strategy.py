"""What a strategy is, what it sees and what it may ask for."""

from typing import Any, ClassVar, NamedTuple

from jax.typing import ArrayLike
from jaxtyping import PyTree

from qrjax.model.book import Book
from qrjax.model.influences.signal import Signal
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.pytree import Part
from qrjax.model.numerics.random import Noise


class Quote(NamedTuple):
    """A limit order. `Quote(view.book.bid_price, 100)` bids for 100 shares at the best price."""

    # A strategy may give any kind of number here, and always reads arrays from its view.
    price: Any
    """The limit price, in ticks."""
    shares: Any
    """Positive shares buy, negative ones sell, and 0 is no order."""


class Trades(NamedTuple):
    """The trades that others began, including those that filled the strategy's own quotes.

    A strategy reads them as `view.market`.
    """

    volume: Scalar
    """The shares traded since the start."""
    vwap: Scalar
    """Their mean price in ticks. Until the first trade it is the first bid."""
    bought: Int
    """The shares taken at the ask since the strategy's last call."""
    sold: Int
    """The shares taken at the bid since the strategy's last call."""
    last_price: Int
    """The price of the latest trade, in ticks."""
    last_shares: Int
    """What the latest trade took at that price. A buy is positive, and 0 means no trade so far."""


class View(NamedTuple):
    """All that a strategy knows when it wakes. Nothing in it comes from the future."""

    time: Scalar
    """The seconds since the start."""
    book: Book
    """The book, with the strategy's own orders in it."""
    signal: Scalar
    """The signal's value, or 0 if there is no signal."""
    position: Int
    """The shares that the strategy holds, which are negative if it is short."""
    pnl: Scalar
    """The P&L in ticks times shares, marked to the mid and before fees."""
    orders: tuple[Quote, ...]
    """What is left of the resting order in each slot."""
    ahead: tuple[Int, ...]
    """The other participants' shares in front of each of those orders."""
    bought: Int
    """The shares that the strategy has bought since its last call."""
    sold: Int
    """The shares that it has sold since its last call."""
    events_since_trade: Int
    """The number of market events since the strategy last took liquidity."""
    on_timer: Flag
    """Whether its timer caused this call."""
    mes: Int
    """The median event size at the best level, in shares."""
    noise: Noise
    """Random numbers that are new at each call."""
    market: Trades = None  # type: ignore[assignment]
    """The trades of the other participants."""
    net_pnl: Scalar = None  # type: ignore[assignment]
    """The P&L in currency, marked to the mid and after fees, as the account will show it."""


class Action(NamedTuple):
    """What a strategy asks for. It reaches the market one latency later.

    `Action()` asks for nothing, and `Action(take=-100, wake_in=5.0)` sells 100 shares at once and
    sets a timer of five seconds.
    """

    take: ArrayLike = 0
    """Signed shares to trade at once, positive to buy. What cannot be filled is dropped."""
    limit: ArrayLike | None = None
    """The worst price for `take`, in ticks. Without it, `take` is a market order."""
    quotes: tuple[Quote, ...] | None = None
    """The resting order that is wanted in each slot. `None` leaves them all alone.

    The same price and side keep an order's place in the queue, whichever slot now holds them: fewer
    shares shrink it, and more do not top it up. Any other order is cancelled, and any other quote
    joins the back of its queue.
    """
    wake_in: ArrayLike | None = None
    """The seconds until a timer wakes the strategy, at least 0.001. An earlier timer stands."""
    strength: ArrayLike | None = None
    """How strong the cue behind `take` was, for the race model. By default it is |signal|."""


class Strategy(Part):
    """The base of all strategies. Subclass it and write `update`.

    Annotated fields are the strategy's parameters, and can be swept. Both methods are traced by
    JAX, so they use `jnp.where` in place of `if`, and keep what they must remember in the state.
    `qrjax.check_strategy` explains any mistake.

    >>> import jax.numpy as jnp
    >>> class Contrarian(Strategy):
    ...     shares: int = 100
    ...     def update(self, state, view):
    ...         wanted = jnp.where(view.book.imbalance < 0, self.shares, -self.shares)
    ...         return state, Action(take=wanted - view.position)
    >>> Contrarian(shares=300)
    Contrarian(shares=300)
    """

    slots: ClassVar[int] = 0
    """How many orders it may have resting at once."""
    wakes_on_events: ClassVar[bool] = True
    """Whether every market event wakes it. If not, only its timer does, and it runs faster."""
    events_a_wake: ClassVar[int | None] = None
    """With `wakes_on_events` off, it also wakes so many events after its last call."""
    default_latency: ClassVar[float | None] = None
    """Its latency in seconds, unless the venue sets one. `None` takes the market's fitted one."""
    default_signal: ClassVar[Signal | None] = None
    """The signal that it sees, unless the study or the market's day gives one."""

    def init(self) -> PyTree:
        """Return the first state, which may be any pytree of numbers."""
        return ()

    def update(self, state: PyTree, view: View) -> tuple[PyTree, Action]:
        """Decide what to do. It is called at the start, and whenever the strategy wakes.

        Args:
            state: What the last call returned, or at first what `init` did.
            view: The book, the account and the own orders at this moment.

        Returns:
            The next state, in the same form as this one, and the orders to send.
        """
        raise NotImplementedError("A strategy needs an `update` method.")
