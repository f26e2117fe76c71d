"""The terms on which strategies trade, and how they become traders in a book."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax.errors import QrjaxError, warn
from qrjax.market.market import Market
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.signal import Signal
from qrjax.model.numerics.pytree import as_array
from qrjax.trading.built_in import strategy_of
from qrjax.trading.check import check_strategy
from qrjax.trading.crowd import Crowd
from qrjax.trading.races import Race
from qrjax.trading.strategy import Strategy
from qrjax.trading.trader import Trader

MOST_TRADERS = 8

_BAND_DEVIATIONS = 2 * np.sqrt(-2 * np.log(0.7))
"""A Gaussian density is above 70% of its peak over this many deviations."""


@dataclass(frozen=True, kw_only=True)
class Venue:
    """Latency, races, fees and limits. All but `race` can be keys of a sweep.

    >>> Venue(latency="50us", maker_fee=-0.002, taker_fee=0.003).taker_fee
    0.003
    """

    latency: Duration | None = None
    """The time δ from a decision until its orders arrive. With "fitted" it is drawn for each batch
    of orders from a log-normal distribution with the market's mode and 70% band. By default it is
    the strategy's `default_latency`."""
    race: Race | None = None
    """What becomes of a market order that another event beats. By default a strategy's is lost, as
    under `Race()`, and an order that `qrjax.costs` prices gets through."""
    maker_fee: float = 0.0
    """The currency paid for each share that fills while it rests. A rebate is negative."""
    taker_fee: float = 0.0
    """The currency paid for each share that takes liquidity."""
    self_impact: bool = True
    """Whether the strategy's trades have impact. They take shares from the book either way."""
    max_position: int = MAX_SHARES
    """The largest position in shares. An order is cut on arrival if, together with those that
    rest, it could exceed this."""

    def __post_init__(self) -> None:
        if self.latency not in (None, "fitted"):
            delay = arguments.seconds('latency (if not "fitted")', self.latency, allow_zero=True)
            has_no_unit = str(self.latency).replace(".", "").isdecimal()
            if delay >= 1 and has_no_unit:
                warn(f"A latency of {delay:g} is in seconds. Give a unit, as in 30us.")
        if not isinstance(self.race, Race | None):
            raise QrjaxError(f"race must be an instance of qrjax.trading.Race, not {self.race!r}.")
        if self.self_impact not in (0, 1):
            raise QrjaxError(f"self_impact must be 0 or 1, not {self.self_impact!r}.")
        vars(self).update(  # the numbers may have been given as text
            maker_fee=arguments.number("maker_fee", self.maker_fee),
            taker_fee=arguments.number("taker_fee", self.taker_fee),
            max_position=arguments.count("max_position", self.max_position, 0, MAX_SHARES),
        )

    def latency_of(self, strategy: Strategy) -> Duration | None:
        """The latency that `strategy` has here. Both None and "fitted" stand for the market's."""
        return strategy.default_latency if self.latency is None else self.latency

    def trader(self, strategy: Strategy, market: Market) -> Trader:
        """Return a strategy at this venue as an agent for `qrjax.engine.simulate_path`.

            agent = Venue(latency="1ms").trader(MarketMaker(), market)
            path = simulate_path(market.parameters(), key, 60.0, agent=agent)

        Args:
            strategy: The strategy that the agent runs.
            market: The market in which it will trade, for its tick and its fitted latency.
        """
        latency = self.latency_of(strategy)
        if latency is None or latency == "fitted":
            _warn_if_not_measured(market)
            median = market.latency.mode
            spread = np.log(market.latency.high / market.latency.low) / _BAND_DEVIATIONS
        else:
            median = arguments.seconds("latency", latency, allow_zero=True)
            spread = 0.0
        return Trader(
            strategy=strategy,
            race=self.race or Race(),
            latency=as_array(median),
            latency_spread=as_array(spread),
            self_impact=as_array(self.self_impact),
            max_position=as_array(self.max_position, np.int32),
            tick_value=as_array(market.tick_value),
            maker_fee=as_array(self.maker_fee),
            taker_fee=as_array(self.taker_fee),
        )


def _warn_if_not_measured(market: Market) -> None:
    clock_step = market.provenance.get("clock_step_s")
    if clock_step:
        warn(
            f"The latency of {market.label} could not be measured, since the clock of its data has "
            f"steps of {show_duration(arguments.number('clock_step_s', clock_step))}. Orders are "
            f"delayed by about {show_duration(market.latency.mode)} instead, which comes from that "
            'clock and not from the exchange. Give your own, as in Venue(latency="500us") or '
            "--latency 500us."
        )


Participant = Strategy | str | tuple[Strategy | str, Venue | None]
"""A strategy or a built-in one's name, alone or paired with its venue."""


def seat_traders(
    market: Market, participants: Sequence[Participant], signal: Signal | None
) -> tuple[Crowd, Signal | None]:
    """Return the participants as traders in one book, and the signal that all of them see.

    Without a `signal`, that is the forecast of the market's day, or the first `default_signal`.
    """
    if not 0 < len(participants) <= MOST_TRADERS:
        raise QrjaxError(f"A book takes from 1 to {MOST_TRADERS} traders, not {len(participants)}.")
    pairs = [_strategy_and_venue(participant) for participant in participants]
    if len({bool(venue.self_impact) for _, venue in pairs}) > 1:
        raise QrjaxError("Traders in one book share their impact, so give them one self_impact.")

    if signal is None:
        signal = market.forecast
    traders = []
    for strategy, venue in pairs:
        if not type(strategy).__module__.startswith("qrjax."):
            check_strategy(strategy)
        if signal is None:
            signal = strategy.default_signal
        traders.append(venue.trader(strategy, market))
    return Crowd(tuple(traders)), signal


def _strategy_and_venue(participant: Participant) -> tuple[Strategy, Venue]:
    if not (isinstance(participant, tuple) and len(participant) == 2):
        return strategy_of(participant), Venue()
    strategy, venue = participant
    if venue is None:
        venue = Venue()
    if not isinstance(venue, Venue):
        raise QrjaxError(
            f"venue must be a qrjax.Venue, as in Venue(latency=1e-4), not {venue!r:.60}."
        )
    return strategy_of(strategy), venue
