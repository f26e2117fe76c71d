"""An order to price, and the experiment in which it is worked, read from a user's arguments."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError
from qrjax.execution.algorithms import Algorithm
from qrjax.experiment.experiment import Experiment, Options
from qrjax.market.market import Market
from qrjax.market.requirements import require_anchor
from qrjax.model.events import MAX_SHARES
from qrjax.trading.races import NoRace
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue

_ALWAYS_NEAR = 50
"""A limit within so many ticks of the mid is never taken for a mistake, however low the price."""


class ParentOrder(NamedTuple):
    """An order, with the algorithm that is to work it."""

    algorithm: Algorithm
    shares: int
    """The order's size, which is positive for a buy."""
    duration: float
    """How long it may take, in seconds."""
    limit: int | None = None
    """The worst price, in ticks."""

    @property
    def side(self) -> int:
        return 1 if self.shares > 0 else -1

    def strategy(self, market: Market) -> Strategy:
        return self.algorithm.strategy(market, self.shares, self.duration)


def order_experiment(market: Market | PathLike, paths: int, options: Options) -> Experiment:
    """Check the arguments of a study that prices orders."""
    experiment = Experiment.of(market, paths, options, least_paths=2)
    require_anchor(experiment.market)
    if options.get("venue") is None:
        return replace(experiment, venue=without_races(experiment.venue))
    return experiment


def without_races(venue: Venue) -> Venue:
    """Let an order lose no race, unless its venue names a rule for them."""
    return replace(venue, race=venue.race or NoRace())


def venue_for(strategy: Strategy, venue: Venue) -> Venue:
    """Settle the rule for the races of an order that `strategy` works."""
    if venue.latency_of(strategy) == 0:
        # No race can arise. The rule stays as it is, since it is part of a checkpoint's name.
        return venue
    return without_races(venue)


def order_size(name: str, value: object) -> int:
    """Read the shares of an order whose side is another argument."""
    return arguments.unsigned_shares(name, value, MAX_SHARES)


def limit_price(market: Market, side: int, given: object) -> int | None:
    """Read a limit in ticks, from a price in currency or a distance to the mid such as "10bps"."""
    if given is None:
        return None
    mean_first_spread = market.start_books[:, 0].mean()
    mid = market.price + mean_first_spread / 2
    if isinstance(given, str) and re.search(r"(%|bps?)\s*$", given, re.IGNORECASE):
        ticks = mid + side * abs(mid) * arguments.ratio("limit", given)
    else:
        price = given.lstrip("$€£ ") if isinstance(given, str) else given
        ticks = arguments.number("limit", price) / market.tick
    if abs(ticks - mid) > max(abs(mid) / 3, _ALWAYS_NEAR):
        raise QrjaxError(
            f"limit {given} is far from the price of {market.name}, which starts at "
            f"{mid * market.tick:g}. Give a price in currency, or a distance such as 10bps."
        )
    # A price between ticks is rounded in the order's favour. One on a tick must stay there.
    return side * math.floor(side * ticks + 1e-6)
