"""Execution algorithms. Each turns an order into a strategy.

To add a built-in algorithm, write its class in this file:

    @_named("back-loaded", setting="power")
    @dataclass(frozen=True)
    class BackLoaded(Algorithm):
        '''An algorithm that trades more toward the end.'''

        power: float = 2.0

        def __post_init__(self) -> None:
            super().__post_init__()
            self._check("power", arguments.positive)

        @property
        def name(self) -> str:
            return f"back-loaded:{self.power:g}"

        def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
            return self._on_plan(market, shares, duration, EVEN**self.power)

`qrjax.costs`, `qrjax.basket`, tables of orders and the command line then all take "back-loaded" and
"back-loaded:3". A line in `__init__.pyi` exports the class too. `_on_plan` and `_watching` return a
`WorkedOrder`, which shares its compiled code with the other algorithms, but any `Strategy` will do.

Users find the algorithm in the table of docs/costs.md, so give it a row there. The command line's
help names only examples, and the refusal of an unknown name lists every one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float64
from numpy.typing import ArrayLike

from qrjax._host.inputs import arguments, arrays
from qrjax.errors import QrjaxError
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.execution.working.strategies import SLICES, WorkedOrder
from qrjax.market.market import Market
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.impact_law import HOUR
from qrjax.trading.strategy import Strategy

Plan = Float64[np.ndarray, " slices+1"]
"""The share of an order that is due at evenly spaced times, from 0 at its start to 1 at its end."""

EVEN = np.linspace(0, 1, SLICES + 1)
"""The plan of a TWAP, which is also the share of the duration that has passed at each time."""

# An algorithm that watches the market looks about once in so many events, and at least so often.
_EVENTS_A_WAKE = 24
_FEWEST_WAKES = 20

_MOST_WAKES = 100_000
_SHORTEST_INTERVAL = 2e-3
_MOST_DURATIONS = 5
"""`Participation` without a rate may run for so many times its duration."""

_read_shares = partial(arguments.count, most=MAX_SHARES)


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    """How an order is worked. Subclass it and write `strategy` to price one of your own.

    class Mine(Algorithm):
        def strategy(self, market, shares, duration):
            return MyStrategy(shares=shares, seconds=duration)

    qrjax.costs(market, 50_000, "10min", [Mine(), "twap"])
    """

    child_shares: int | None = None
    """The usual size of a market order. By default it is twice the median event size."""

    def __post_init__(self) -> None:
        self._check("child_shares", _read_shares)

    @property
    def name(self) -> str:
        """The name under which results show the algorithm."""
        return type(self).__name__.lower()

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        """Turn an order into a strategy.

        Args:
            market: The market that it will trade in.
            shares: The order's size, which is positive for a buy and negative for a sale.
            duration: How long the order may take, in seconds.

        Returns:
            A strategy that brings the position to `shares` by the `deadline`.
        """
        raise NotImplementedError("An algorithm needs a `strategy` method.")

    def deadline(self, market: Market, duration: float) -> float:
        """Return the seconds within which an order that is given `duration` must be done."""
        return duration

    def share_at_the_close(self, market: Market, duration: float, auctions: int) -> float:
        """Return the share of an order that goes to closing auctions, and not to its `strategy`.

        Args:
            market: The market that it will trade in, which has a closing auction.
            duration: How long the order may take, in seconds.
            auctions: How many closes that time holds. Each gets an equal part.
        """
        return 0.0

    def _check(self, field: str, read: Callable[[str, object], object]) -> None:
        """Replace a field that was given, perhaps as text, with what `read` makes of it."""
        value = getattr(self, field)
        if value is not None:
            object.__setattr__(self, field, read(field, value))

    def _child_size(self, market: Market) -> int:
        return self.child_shares or 2 * market.mes[0]

    def _on_plan(
        self, market: Market, shares: int, duration: float, plan: Plan, fewest_wakes: int = 1
    ) -> WorkedOrder:
        """Make a strategy that wakes once for each child, and sends what the plan has due."""
        children = math.ceil(abs(shares) / self._child_size(market))
        wakes = max(children, fewest_wakes)
        wakes = min(wakes, _MOST_WAKES, int(duration / _SHORTEST_INTERVAL))
        return WorkedOrder(
            shares=shares,
            duration=duration,
            deadline=self.deadline(market, duration),
            interval=duration / max(wakes, 1),
            plan=plan,
        )

    def _watching(self, market: Market, shares: int, duration: float, plan: Plan) -> WorkedOrder:
        """Make a strategy that wakes often, and sends a market order once a whole child is due."""
        events = market.events_per_hour * duration / HOUR
        wakes = max(int(events / _EVENTS_A_WAKE), _FEWEST_WAKES)
        order = self._on_plan(market, shares, duration, plan, fewest_wakes=wakes)
        return replace(order, least=self._child_size(market))


class _BuiltIn(NamedTuple):
    make: Callable[..., Algorithm]
    setting: str | None
    """The field that the text after a colon sets, as in "pov:10%"."""


_BY_NAME: dict[str, _BuiltIn] = {}
_Class = TypeVar("_Class", bound=type[Algorithm])


def _named(*names: str, setting: str | None = None) -> Callable[[_Class], _Class]:
    """Let users ask for an algorithm by any of the `names`, with its `setting` after a colon."""

    def register(cls: _Class) -> _Class:
        for name in names:
            _BY_NAME[name] = _BuiltIn(cls, setting)
        return cls

    return register


@_named("twap")
@dataclass(frozen=True)
class TWAP(Algorithm):
    """An algorithm that sends equal market orders at equal intervals.

    >>> TWAP(child_shares="2k")
    TWAP(child_shares=2000)
    """

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        """Return a strategy that sends equal children at equal intervals."""
        return self._on_plan(market, shares, duration, EVEN)


@_named("vwap")
@dataclass(frozen=True)
class VWAP(Algorithm):
    """An algorithm that trades in step with the market's volume, and ends on time.

    The share that it has done is the volume so far, over that plus the volume still expected. If
    it lasts until the close, it keeps for the auction the share of that volume which trades there.

    >>> VWAP(profile=[3, 1, 2]).profile
    (3.0, 1.0, 2.0)
    """

    profile: ArrayLike | None = None
    """The relative volume that you expect in equal parts of the duration. By default it is the
    market's own at that time of day."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("profile", _read_weights)

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        """Return a strategy that watches the market's volume, and sends a child when one is due."""
        if self.profile is not None:
            plan = plan_of(self.profile)
        elif market.time_of_day:
            plan = plan_of(market.expected_volume(duration, SLICES))
        else:
            plan = EVEN
        order = self._watching(market, shares, duration, plan)
        return replace(order, per_volume=1 / _expected_volume(market, duration))

    def share_at_the_close(self, market: Market, duration: float, auctions: int) -> float:
        """Return the auctions' share of all the volume that is expected."""
        in_auctions = auctions * market.closing_volume
        return in_auctions / (in_auctions + _expected_volume(market, duration))


@_named("close", "moc")
@dataclass(frozen=True)
class Close(Algorithm):
    """An algorithm that waits, and sends the whole order to the closing auction.

    Over several days, each day's auction gets an equal part.

    >>> Close().name
    'close'
    """

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        """Return a strategy for what the auction does not get, which is nothing."""
        if shares:
            raise QrjaxError("An order for the close must last until a closing auction.")
        return self._on_plan(market, shares, duration, EVEN)

    def share_at_the_close(self, market: Market, duration: float, auctions: int) -> float:
        """Return 1."""
        return 1.0


@_named("pov", "participation", setting="rate")
@dataclass(frozen=True)
class Participation(Algorithm):
    """An algorithm that trades a `rate` of all volume, and crosses for any rest at the duration.

    Without a rate it takes the one at which a usual volume ends it on time, and runs to its end.

    >>> Participation("10%").rate
    0.1
    """

    rate: float | None = None
    """The order's share of all volume, its own included. It lies between 0 and 1."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("rate", arguments.ratio)
        if self.rate is not None and not 0 < self.rate < 1:
            raise QrjaxError(f"A rate lies between 0 and 1, as 0.1 or 10% does; not {self.rate:g}.")

    @property
    def name(self) -> str:
        """The name is "pov", followed by any rate."""
        return "pov" if self.rate is None else f"pov:{self.rate * 100:g}%"

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        """Return a strategy that sends a child whenever the market's volume allows it."""
        if self.rate is None:
            volume_to_finish = _expected_volume(market, duration)
        else:
            volume_to_finish = abs(shares) * (1 - self.rate) / self.rate
        order = self._watching(market, shares, duration, EVEN)
        return replace(order, per_volume=1 / volume_to_finish, paced=False)

    def deadline(self, market: Market, duration: float) -> float:
        """Return the duration, or without a rate five times that, until the close at most."""
        if self.rate is not None:
            return duration
        longest = max(market.seconds_to_close, duration)
        return min(_MOST_DURATIONS * duration, longest)


@_named("almgren-chriss", "ac", "is", setting="risk_aversion")
@dataclass(frozen=True)
class AlmgrenChriss(Algorithm):
    """An algorithm whose remaining shares fall as sinh(κ (T − t)), where κT is the `urgency`.

    A `risk_aversion` λ, as in `qrjax.schedule`, sets κ² = λσ²/η in its place. Here η is the impact
    that the order has as a TWAP, over its rate of trading.

    >>> AlmgrenChriss(risk_aversion=0.01).name
    'almgren-chriss:0.01'
    """

    urgency: float = 2.0
    """The larger κT is, the earlier the order trades. At 0 it is a TWAP."""
    risk_aversion: float | None = None
    """The bps of cost that one bps² of variance is worth."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("urgency", arguments.not_negative)
        self._check("risk_aversion", arguments.not_negative)

    @property
    def name(self) -> str:
        """The name is "almgren-chriss", followed by any risk aversion or unusual urgency."""
        if self.risk_aversion is not None:
            return f"almgren-chriss:{self.risk_aversion:g}"
        if self.urgency != type(self).urgency:
            return f"almgren-chriss (urgency {self.urgency:g})"
        return "almgren-chriss"

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        """Return a strategy whose market orders follow the curve of Almgren and Chriss."""
        urgency = self.urgency
        if self.risk_aversion is not None:
            impact = max(float(market.law.steady_cost(abs(shares), duration)), 1e-9)
            variance = market.law.volatility**2 * duration / HOUR
            urgency = (self.risk_aversion * market.basis_points * variance / impact) ** 0.5
        # This is sinh(k (1 − t)) / sinh(k), in a form that holds for a tiny k and for a huge one.
        k = max(urgency, 1e-9)
        remaining = np.exp(-k * EVEN) * np.expm1(-2 * k * (1 - EVEN)) / np.expm1(-2 * k)
        return self._on_plan(market, shares, duration, 1 - remaining)


@_named("passive", setting="shown")
@dataclass(frozen=True)
class Passive(Algorithm):
    """An algorithm that rests at the best quote, and crosses only to catch up with a TWAP.

    >>> Passive(shown="5k", slack="20%").name
    'passive:5000'
    """

    shown: int | None = None
    """The shares that rest in the book at a time. By default they are those of one child."""
    slack: float = 0.1
    """How far it may be from the TWAP, as a share of the order. It is at least what it shows."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("shown", _read_shares)
        self._check("slack", arguments.ratio)
        if not 0 <= self.slack <= 1:
            raise QrjaxError(f"slack is a share of the order, from 0 to 1; not {self.slack:g}.")

    @property
    def name(self) -> str:
        """The name is "passive", followed by any shares shown."""
        return "passive" if self.shown is None else f"passive:{self.shown}"

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        """Return a strategy that quotes, and crosses the spread when it falls behind."""
        shown = self.shown or self._child_size(market)
        slack = max(self.slack, shown / abs(shares))
        order = self._watching(market, shares, duration, EVEN)
        return replace(order, shown=shown, slack=slack)


@dataclass(frozen=True)
class Scheduled(Algorithm):
    """An algorithm that sends market orders along a curve of your own.

    >>> Scheduled(weights=[3, 0, 1]).weights
    (3.0, 0.0, 1.0)
    """

    weights: ArrayLike
    """The relative shares to trade in equal parts of the duration. None is negative."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("weights", _read_weights)

    def strategy(self, market: Market, shares: int, duration: float) -> WorkedOrder:
        """Return a strategy whose market orders follow the weights."""
        return self._on_plan(market, shares, duration, plan_of(self.weights))

    def order(self, market: Market, shares: int, duration: float) -> Metaorder:
        """List the children that it sends for signed `shares` over `duration` seconds."""
        strategy = self.strategy(market, shares, duration)
        wakes = round(duration / strategy.interval)
        due = np.interp(np.linspace(0, 1, wakes + 1), EVEN, strategy.plan)
        times = duration * np.arange(wakes) / wakes
        return Metaorder(times, np.diff(np.rint(shares * due)), duration)


@dataclass(frozen=True)
class _GivenStrategy(Algorithm):
    """The algorithm of a strategy that knows its order itself, as a trained policy does."""

    given: Strategy

    @property
    def name(self) -> str:
        return type(self.given).__name__.lower()

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        return self.given


def algorithm_of(name: str, given: object) -> Algorithm:
    """Read the argument `name`: an algorithm, a strategy, or text such as "twap" or "pov:10%"."""
    if isinstance(given, Algorithm):
        return given
    if isinstance(given, Strategy):
        return _GivenStrategy(given)
    if isinstance(given, type) and issubclass(given, Algorithm):
        raise QrjaxError(f"Give an instance, {given.__name__}(), and not the class.")

    word = given
    value = ""
    if isinstance(given, str):
        word, _, value = given.partition(":")
    built_in = _BY_NAME[arguments.choice(name, word, _BY_NAME)]
    if not value:
        return built_in.make()
    if built_in.setting is None:
        raise QrjaxError(f"{word} takes no setting, so leave out ':{value}'.")
    return built_in.make(**{built_in.setting: value})


def plan_of(weights: ArrayLike) -> Plan:
    """Make the plan that trades the relative `weights` in equal parts of the duration."""
    done = np.append(0, np.cumsum(weights))
    return np.interp(EVEN, np.linspace(0, 1, len(done)), done / done[-1])


def _read_weights(name: str, values: object) -> tuple[float, ...]:
    weights = arrays.shares(name, values)
    are_sizes = np.isfinite(weights).all() and (weights >= 0).all()
    if weights.ndim != 1 or not are_sizes or not weights.any():
        raise QrjaxError(f"{name} must be a list of numbers, none negative and not all zero.")
    return tuple(weights.tolist())


def _expected_volume(market: Market, duration: float) -> float:
    return max(float(market.expected_volume(duration).sum()), 1)
