"""An order to work, and the conditions that it is worked under, as users give them."""

import math
import re
from typing import Any, NamedTuple

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax.engine.running.job import RunOptions
from qrjax.errors import QrjaxError
from qrjax.execution.algorithms import Algorithm
from qrjax.experiment.checks import check_feedback, checked_venue
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.signal import Signal
from qrjax.model.next_event.clocks import Clock
from qrjax.trading.races import NoRace
from qrjax.trading.venue import Venue

DEFAULT_VENUE = Venue(race=NoRace())
_FEW_TICKS = 50


class ParentOrder(NamedTuple):
    algorithm: Algorithm
    shares: int
    duration: float
    limit: int | None = None
    """The worst price, in ticks."""


class Conditions(NamedTuple):
    """Where and how orders are worked."""

    market: Market
    paths: int
    seed: int = 0
    venue: Venue = DEFAULT_VENUE
    signal: Signal | None = None
    clock: str | Clock = "mixture"
    options: RunOptions = {}  # noqa: RUF012
    until_stderr: float | str | None = None
    """Of each cost: in bps, or as text such as "1%"."""


def checked_conditions(
    market: Market | PathLike,
    paths: int,
    seed: int,
    venue: Venue | None,
    signal: Signal | None,
    clock: str | Clock,
    options: RunOptions,
) -> Conditions:
    market, paths = load(market), arguments.count("paths", paths, least=2)
    check_feedback(market)
    seed, venue = arguments.seed("seed", seed), checked_venue(venue, market, DEFAULT_VENUE)
    return Conditions(market, paths, seed, venue, signal, clock, options)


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
