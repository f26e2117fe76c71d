"""An order to work, and the experiment in which it is worked, as users give them."""

import math
import re
from dataclasses import replace
from typing import Any, NamedTuple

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

_FEW_TICKS = 50


class ParentOrder(NamedTuple):
    algorithm: Algorithm
    shares: int
    duration: float
    limit: int | None = None
    """The worst price, in ticks."""


def order_experiment(market: Market | PathLike, paths: int, options: Options) -> Experiment:
    """Check the arguments of a study that prices orders."""
    experiment = Experiment.of(market, paths, options, least_paths=2)
    require_anchor(experiment.market)
    if options.get("venue") is None:
        return replace(experiment, venue=without_races(experiment.venue))
    return experiment


def without_races(venue: Venue) -> Venue:
    """An order that is priced loses no race, unless its venue names a rule for them."""
    return replace(venue, race=venue.race or NoRace())


def venue_for(strategy: Strategy, venue: Venue) -> Venue:
    """Settle the rule for the races of an order that `strategy` works."""
    if venue.latency_of(strategy) == 0:
        # No race can arise. The rule stays as it is, since it is part of a checkpoint's name.
        return venue
    return without_races(venue)


def order_size(name: str, value: Any) -> int:
    return arguments.unsigned_shares(name, value, MAX_SHARES)


def limit_price(market: Market, side: int, given: Any) -> int | None:
    """In ticks, from a price in currency, or from a distance to the first mid such as "10bps"."""
    if given is None:
        return None
    mid = market.price + market.start_books[:, 0].mean() / 2
    if isinstance(given, str) and re.search(r"(%|bps?)\s*$", given, re.I):
        ticks = mid + side * abs(mid) * arguments.ratio("limit", given)
    else:
        ticks = (
            arguments.number("limit", given.lstrip("$€£ ") if isinstance(given, str) else given)
            / market.tick
        )
    if abs(ticks - mid) > max(abs(mid) / 3, _FEW_TICKS):
        raise QrjaxError(
            f"limit {given} is far from the price of {market.name}, which starts at "
            f"{mid * market.tick:g}. Give a price in currency, or a distance such as 10bps."
        )
    return side * math.floor(side * ticks + 1e-6)
