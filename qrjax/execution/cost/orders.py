"""An order to price, and the experiment in which it is worked, read from a user's arguments."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int64

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError, warn
from qrjax.execution.algorithms import Algorithm, Close
from qrjax.execution.working.programme import MOST_DAYS
from qrjax.experiment.assumptions import Assumption
from qrjax.experiment.checks import MOST_SHARES_PER_VOLUME, warn_of_participation
from qrjax.experiment.experiment import Experiment, Options
from qrjax.market.market import Market
from qrjax.market.requirements import require_anchor, require_open
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.impact_law import HOUR
from qrjax.trading.races import NoRace
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue

_ALWAYS_NEAR = 50
"""A limit within so many ticks of the mid is never taken for a mistake, however low the price."""
_ROUNDING = 1.0
"""An order that ends within so many seconds of a close ends with it."""

IN_DAYS = re.compile(r"([\d.,]+) ?(?:d|days?)", re.IGNORECASE)


class ParentOrder(NamedTuple):
    """An order, with the algorithm that is to work it."""

    algorithm: Algorithm
    shares: int
    """The order's size, which is positive for a buy."""
    duration: float
    """How long it may take, in seconds."""
    limit: int | None = None
    """The worst price, in ticks."""
    start: float = 0.0
    """The seconds from the start of a path to its own, if it shares a book with earlier orders."""

    @classmethod
    def of(
        cls, algorithm: Algorithm, shares: int, duration: "float | Days", market: Market
    ) -> "ParentOrder":
        """Make an order that starts with the market's paths. Only `Days` may outlast a close."""
        if isinstance(duration, Days):
            seconds = duration.seconds(market)
        else:
            seconds = duration
            require_open(market.for_run(seconds), seconds)
        order = cls(algorithm, shares, seconds)
        if not isinstance(algorithm, Close):
            return order
        if not market.closing_volume:
            raise QrjaxError(
                f"{market.name} has no closing auction to send an order to. Give the auction's "
                "share of the day's volume: in a table of orders as the column close_share, or for "
                "a model as in `qrjax stress MODEL --close-share 10%`."
            )
        return order._replace(duration=order.last_close(order.placed_in(market)))

    @property
    def side(self) -> int:
        return 1 if self.shares > 0 else -1

    def placed_in(self, market: Market) -> Market:
        """Place the order in the day. Without a start, one for a close ends with the session."""
        session = market.session
        if session and session.start is None:
            meets_a_close = self.last_day(market) or len(self.shares_at_closes(market))
            if isinstance(self.algorithm, Close) or meets_a_close:
                return market.starting_after(max(session.seconds - self.duration, 0.0))
        return market.for_run(self.duration)

    def at_its_start(self, market: Market) -> Market:
        """Give the market as it is at the time of day at which the order starts."""
        if not (self.start and market.session):
            return market
        since_open = (market.session.start or 0.0) + self.start
        return market.starting_after(since_open % market.session.seconds)

    def last_day(self, market: Market) -> int:
        """Count the closes that the order outlasts."""
        if market.session is None:
            return 0
        overrun = self.start + self.duration - market.seconds_to_close - _ROUNDING
        return max(math.ceil(overrun / market.session.seconds), 0)

    def last_close(self, market: Market) -> float:
        """Give the seconds from the start of a path to the close of the order's last day."""
        day = market.session.seconds if market.session else 0
        return market.seconds_to_close + self.last_day(market) * day

    def shares_at_closes(self, market: Market) -> Int64[np.ndarray, " auctions"]:
        """Give the signed shares for each closing auction that the order meets."""
        reaches_the_last = self.start + self.duration > self.last_close(market) - _ROUNDING
        auctions = self.last_day(market) + reaches_the_last
        if not (auctions and market.closing_volume):
            return np.zeros(0, int)
        share = self.algorithm.share_at_the_close(
            self.at_its_start(market), self.duration, auctions
        )
        so_far = np.rint(np.linspace(0, share * self.shares, auctions + 1))
        return np.diff(so_far).astype(int)

    def shares_for_the_book(self, market: Market) -> int:
        return self.shares - int(self.shares_at_closes(market).sum())

    def strategy(self, market: Market) -> Strategy:
        """Give the strategy that works the order's part in the book."""
        shares = self.shares_for_the_book(market)
        return self.algorithm.strategy(self.at_its_start(market), shares, self.duration)

    def assumptions(self, market: Market) -> list[Assumption]:
        """List what is assumed of the auctions and the nights that the order meets."""
        session = market.session
        entries = []
        if session and self.shares_at_closes(market).any():
            text = (
                f"{session.close_share:.0%} of the day's volume. Shares sent there pay no spread, "
                "and all get the price after their impact, by the same law"
            )
            entries.append(
                Assumption("closing auction", text, {"close_share": session.close_share})
            )
        if session and self.last_day(market):
            ratio = math.sqrt(session.night_seconds / session.seconds)
            text = (
                f"a night has {ratio:.0%} of the session's volatility, and impact decays as in "
                f"{session.night_seconds / HOUR:.1f} hours of trading"
            )
            entries.append(Assumption("overnight", text, {"overnight": ratio}))
        return entries

    def warn_if_large(self, market: Market) -> None:
        """Warn if it takes more of the book's or an auction's volume than laws are known for."""
        in_the_book = abs(self.shares_for_the_book(market))
        warn_of_participation(self.at_its_start(market), in_the_book, self.duration)
        in_an_auction = np.abs(self.shares_at_closes(market)).max(initial=0)
        if in_an_auction > MOST_SHARES_PER_VOLUME * market.closing_volume:
            share = in_an_auction / (in_an_auction + market.closing_volume)
            warn(
                f"{in_an_auction:,} shares are {share:.0%} of the closing auction of "
                f"{market.name}. Impact laws were measured on orders of up to about 30% of the "
                "volume, so the cost may lie outside its range."
            )


class Days(NamedTuple):
    """A duration in trading days. It ends with the last of them, however late the first begins."""

    number: float

    def seconds(self, market: Market) -> float:
        """Give the seconds of trading that they hold."""
        if market.session is None:
            raise QrjaxError(f"{market.name} follows one real day. Give the duration as in 30min.")
        seconds = self.number * market.session.seconds - (market.session.start or 0.0)
        if seconds <= 0 or self.number > MOST_DAYS:
            raise QrjaxError(
                f"An order must end after its start and within {MOST_DAYS} days, and not after "
                f"{self.number:g}."
            )
        return seconds


def order_duration(name: str, value: object) -> float | Days:
    """Read a duration in seconds, or one in trading days such as "3d"."""
    in_days = IN_DAYS.fullmatch(value.strip()) if isinstance(value, str) else None
    if in_days:
        return Days(arguments.positive(name, in_days[1]))
    return arguments.seconds(name, value)


def with_a_session(market: Market) -> Market:
    """Give a market without a session that of US stocks, with every moment alike."""
    if market.session or market.day:
        return market
    return market.starting_after(0.0).at_time("average")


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
