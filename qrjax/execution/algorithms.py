"""Execution algorithms. Each turns an order into a strategy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float64

from qrjax._host.inputs import arguments, arrays
from qrjax.errors import QrjaxError
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.execution.working.strategies import SLICES, WorkedOrder
from qrjax.market.market import Market
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.impact_law import HOUR
from qrjax.trading.strategy import Strategy

Plan = Float64[np.ndarray, " slices+1"]

EVEN = np.linspace(0, 1, SLICES + 1)
_EVENTS_A_WAKE = 24
"""An algorithm that watches the market looks about this often."""
_MOST_WAKES, _SHORTEST_INTERVAL = 100_000, 2e-3
_PATIENCE = 5


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    """How an order is worked. Subclass it and write `strategy` to price one of your own."""

    child_shares: int | None = None
    """The usual size of a market order: by default 2 MES."""

    def __post_init__(self) -> None:
        self._read("child_shares", lambda name, x: arguments.count(name, x, most=MAX_SHARES))

    @property
    def name(self) -> str:
        """What results call it."""
        return type(self).__name__.lower()

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        """Turn an order into a strategy.

        Args:
            market: The market that it will trade in.
            shares: Positive for a buy, and negative for a sale.
            duration: How long the order may take, in seconds.

        Returns:
            A strategy that brings the position to `shares` by the `deadline`.
        """
        raise NotImplementedError("An algorithm needs a `strategy` method.")

    def deadline(self, market: Market, duration: float) -> float:
        """The seconds within which an order given `duration` seconds must be done."""
        return duration

    def _read(self, name: str, read: Any) -> None:
        if (value := getattr(self, name)) is not None:
            vars(self)[name] = read(name, value)

    def _child(self, market: Market) -> int:
        return self.child_shares or 2 * market.mes[0]

    def _worked(
        self, market: Market, shares: int, duration: float, plan: Plan = EVEN, **watching: Any
    ) -> WorkedOrder:
        """With `watching` settings it wakes often, and sends an order once a whole child is due."""
        wakes = -(-abs(shares) // self._child(market))
        if watching:
            wakes = max(wakes, int(market.events_per_hour * duration / HOUR / _EVENTS_A_WAKE), 20)
            watching["least"] = self._child(market)
        wakes = max(min(wakes, _MOST_WAKES, int(duration / _SHORTEST_INTERVAL)), 1)
        deadline, interval = self.deadline(market, duration), duration / wakes
        return WorkedOrder(
            shares=shares,
            duration=duration,
            deadline=deadline,
            interval=interval,
            plan=plan,
            **watching,
        )


@dataclass(frozen=True)
class TWAP(Algorithm):
    """Equal market orders at equal intervals."""

    _checkpoint_label = "twap"

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        """One that sends equal children at equal intervals."""
        return self._worked(market, shares, duration)


@dataclass(frozen=True)
class VWAP(Algorithm):
    """Keeps the share that it has done at the volume so far, over that plus the volume expected."""

    profile: Any = None
    """The relative volume that you expect in equal parts of the duration. By default it is the
    market's own at that time of day."""

    _checkpoint_label = "vwap"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._read("profile", _weights)

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        """One that watches the market's volume, and sends a child when one is due."""
        own = plan_of(market.expected_volume(duration, SLICES)) if market.time_of_day else EVEN
        plan = own if self.profile is None else plan_of(self.profile)
        return self._worked(
            market, shares, duration, plan, per_volume=1 / _volume(market, duration)
        )


@dataclass(frozen=True)
class Participation(Algorithm):
    """Trades a `rate` of all volume, its own included, and crosses for any rest at the duration.

    Without a rate it takes the one at which a usual volume ends it on time, and runs to its end.
    """

    rate: float | None = None
    """Its share of all volume, between 0 and 1."""

    _checkpoint_label = "participation"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._read("rate", arguments.ratio)
        if self.rate is not None and not 0 < self.rate < 1:
            raise QrjaxError(f"A rate lies between 0 and 1, as 0.1 or 10% does; not {self.rate:g}.")

    @property
    def name(self) -> str:
        """The name "pov", with any rate."""
        return "pov" if self.rate is None else f"pov:{self.rate * 100:g}%"

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        """One that sends a child whenever the market's volume allows it."""
        rate = self.rate
        needed = _volume(market, duration) if rate is None else abs(shares) * (1 - rate) / rate
        return self._worked(market, shares, duration, per_volume=1 / needed, paced=False)

    def deadline(self, market: Market, duration: float) -> float:
        """The duration in seconds; or without a rate five times that, until the close at most."""
        longest = max(market.seconds_to_close, duration)
        return min(_PATIENCE * duration, longest) if self.rate is None else duration


@dataclass(frozen=True)
class AlmgrenChriss(Algorithm):
    """What is left falls as sinh(κ (T − t)), with κT the `urgency`.

    A `risk_aversion` λ, as in `qrjax.schedule`, sets κ² = λσ²/η in its place. η is the impact that
    the order has as a TWAP, over its rate.
    """

    urgency: float = 2.0
    """κT. At 0 it is a TWAP."""
    risk_aversion: float | None = None
    """The bps of cost that one bps² of variance is worth."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._read("urgency", arguments.not_negative)
        self._read("risk_aversion", arguments.not_negative)

    @property
    def name(self) -> str:
        """The name "almgren-chriss", with any risk aversion or urgency of its own."""
        if self.risk_aversion is not None:
            return f"almgren-chriss:{self.risk_aversion:g}"
        return "almgren-chriss" + f" (urgency {self.urgency:g})" * (
            self.urgency != type(self).urgency
        )

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        """One whose market orders follow that curve."""
        urgency = self.urgency
        if self.risk_aversion is not None:
            law = market.law
            impact = max(float(law.steady_cost(abs(shares), duration)), 1e-9)
            variance = law.volatility**2 * duration / HOUR
            urgency = (self.risk_aversion * market.basis_points * variance / impact) ** 0.5
        k = max(urgency, 1e-9)
        left = np.exp(-k * EVEN) * np.expm1(-2 * k * (1 - EVEN)) / np.expm1(-2 * k)
        return self._worked(market, shares, duration, 1 - left)


@dataclass(frozen=True)
class Passive(Algorithm):
    """Rests `shown` shares at the best quote, and crosses only to catch up with a TWAP."""

    shown: int | None = None
    """By default one child."""
    slack: float = 0.1
    """How far it may be from the TWAP, as a share of the order; at least what it shows."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._read("shown", lambda name, x: arguments.count(name, x, most=MAX_SHARES))
        self._read("slack", arguments.ratio)
        if not 0 <= self.slack <= 1:
            raise QrjaxError(f"slack is a share of the order, from 0 to 1; not {self.slack:g}.")

    @property
    def name(self) -> str:
        """The name "passive", with any shares shown."""
        return "passive" if self.shown is None else f"passive:{self.shown}"

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        """One that quotes, and crosses when it falls behind."""
        shown = self.shown or self._child(market)
        slack = max(self.slack, shown / abs(shares))
        return self._worked(market, shares, duration, shown=shown, slack=slack)


@dataclass(frozen=True)
class Scheduled(Algorithm):
    """Market orders that trade the relative `weights` in equal parts of the duration."""

    weights: Any
    """One for each part; none is negative."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._read("weights", _weights)

    def strategy(self, market: Market, shares: int, duration: float) -> WorkedOrder:
        """One whose market orders follow the weights."""
        return self._worked(market, shares, duration, plan_of(self.weights))

    def order(self, market: Market, shares: int, duration: float) -> Metaorder:
        """The children that it sends for signed `shares` over `duration` seconds."""
        wakes = round(duration / self.strategy(market, shares, duration).interval)
        ends = np.linspace(0, 1, wakes + 1)
        done = np.rint(shares * np.interp(ends, EVEN, plan_of(self.weights)))
        return Metaorder(duration * np.arange(wakes) / wakes, np.diff(done), duration)


@dataclass(frozen=True)
class _Given(Algorithm):
    """A strategy that knows its order itself, as a trained policy does."""

    own: Strategy

    @property
    def name(self) -> str:
        return type(self.own).__name__.lower()

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        return self.own


_NAMED: dict[str, tuple[type[Algorithm], str | None]] = {
    "twap": (TWAP, None),
    "vwap": (VWAP, None),
    "pov": (Participation, "rate"),
    "participation": (Participation, "rate"),
    "almgren-chriss": (AlmgrenChriss, "risk_aversion"),
    "ac": (AlmgrenChriss, "risk_aversion"),
    "passive": (Passive, "shown"),
}


def algorithm_of(name: str, given: Any) -> Algorithm:
    """An algorithm as it is, or from text such as "twap", "pov:10%" or "passive:5k"."""
    if isinstance(given, Algorithm):
        return given
    if isinstance(given, Strategy):
        return _Given(given)
    if isinstance(given, type) and issubclass(given, Algorithm):
        raise QrjaxError(f"Give an instance, {given.__name__}(), and not the class.")
    word, _, setting = given.partition(":") if isinstance(given, str) else (given, "", "")
    kind, field = _NAMED[arguments.choice(name, word, _NAMED)]
    if setting and field is None:
        raise QrjaxError(f"{word} takes no setting, so leave out ':{setting}'.")
    settings: dict[str, Any] = {field: setting} if field and setting else {}
    return kind(**settings)


def plan_of(weights: Any) -> Plan:
    done = np.append(0, np.cumsum(weights))
    return np.interp(EVEN, np.linspace(0, 1, len(done)), done / done[-1])


def _weights(name: str, values: Any) -> tuple[float, ...]:
    weights = arrays.shares(name, values)
    if weights.ndim != 1 or not (
        np.isfinite(weights).all() and weights.min(initial=0) >= 0 < weights.sum()
    ):
        raise QrjaxError(f"{name} must be a list of numbers, none negative and not all zero.")
    return tuple(weights.tolist())


def _volume(market: Market, duration: float) -> float:
    return max(float(market.expected_volume(duration).sum()), 1)
