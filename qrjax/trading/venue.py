"""The terms on which a strategy trades."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax.errors import QrjaxError, QrjaxWarning, warn
from qrjax.market.market import Market
from qrjax.model.events import MAX_SHARES
from qrjax.model.numerics.pytree import as_array
from qrjax.trading.agents.trader import Trader
from qrjax.trading.races import Race
from qrjax.trading.strategy import Strategy

_BAND_DEVIATIONS = 2 * np.sqrt(-2 * np.log(0.7))
"""A Gaussian density is above 70% of its peak over this many deviations."""


@dataclass(frozen=True, kw_only=True)
class Venue:
    """Latency, races, fees and limits. All but `race` can be keys of a sweep."""

    latency: Duration | None = None
    """δ, or "fitted" to draw it for each batch of orders from a log-normal distribution with the
    market's mode and 70% band. By default it is the strategy's `default_latency`."""
    race: Race = field(default_factory=Race)
    maker_fee: float = 0.0
    taker_fee: float = 0.0
    """In currency a share. A rebate is negative."""
    self_impact: bool = True
    """Whether the trades that it initiates add to the flow φ. They move the book anyway."""
    max_position: int = MAX_SHARES
    """In shares. An order is cut on arrival if, with those resting, it could exceed this."""

    def __post_init__(self) -> None:
        if self.latency not in (None, "fitted"):
            delay = arguments.seconds('latency (if not "fitted")', self.latency, allow_zero=True)
            if delay >= 1 and str(self.latency).replace(".", "").isdecimal():
                warn(f"A latency of {delay:g} is in seconds. Give a unit, as in 30us.")
        if not isinstance(self.race, Race):
            raise QrjaxError(f"race must be an instance of qrjax.trading.Race, not {self.race!r}.")
        for fee in ("maker_fee", "taker_fee"):
            vars(self)[fee] = arguments.number(fee, getattr(self, fee))
        if self.self_impact not in (0, 1):
            raise QrjaxError(f"self_impact must be 0 or 1, not {self.self_impact!r}.")
        vars(self)["max_position"] = arguments.count(
            "max_position", self.max_position, 0, MAX_SHARES
        )

    def trader(self, strategy: Strategy, market: Market) -> Trader:
        """The strategy as an agent for `qrjax.engine.simulate_path`."""
        latency = strategy.default_latency if self.latency is None else self.latency
        if latency is None or latency == "fitted":
            _warn_if_not_measured(market)
            mode, low, high = market.latency
            median, spread = mode, np.log(high / low) / _BAND_DEVIATIONS
        else:
            median, spread = arguments.seconds("latency", latency, allow_zero=True), 0.0
        return Trader(
            strategy=strategy,
            race=self.race,
            latency=as_array(median),
            latency_spread=as_array(spread),
            self_impact=as_array(self.self_impact),
            max_position=as_array(self.max_position, np.int32),
            tick_value=as_array(market.tick_value),
            maker_fee=as_array(self.maker_fee),
            taker_fee=as_array(self.taker_fee),
        )


def _warn_if_not_measured(market: Market) -> None:
    if step := market.provenance.get("clock_step_s"):
        warnings.warn(
            f"The latency of {market.label} could not be measured, since the clock of its data has "
            f"steps of {show_duration(arguments.number('clock_step_s', step))}. Orders are delayed "
            f"by about {show_duration(market.latency.mode)} instead, which comes from that clock "
            'and not from the exchange. Give your own, as in Venue(latency="500us") or '
            "--latency 500us.",
            QrjaxWarning,
            stacklevel=3,
        )
