"""Can the shape of the day be gamed? Impact is dearer at some times than at others.

A trader could buy where it is cheap and sell where it is dear, or trade blocks when the book is
deep for its volume.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qrjax.experiment.experiment import Experiment
from qrjax.market.market import Market
from qrjax.market.session import Session
from qrjax.studies.audit.blocks import block_traders, check_block_trader
from qrjax.studies.audit.check import Check, mean_queue, seconds_per_event
from qrjax.studies.audit.round_trips import Move, check_round_trip, unwinding

_FAST_SECONDS = 600.0
_SLOW_SECONDS = 3600.0
_LEAST_BLOCK_SECONDS = 600.0
"""A trader of blocks goes on for one period of the day, but at least for so long."""


class _Trip(NamedTuple):
    """A round trip that buys in equal market orders, and then sells in as many."""

    shares: float
    orders: int
    buying_seconds: float
    selling_seconds: float

    def moves(self) -> list[Move]:
        buy = Move(self.buying_seconds / self.orders, take=max(self.shares / self.orders, 1))
        return [buy] * self.orders + unwinding(self.orders, self.selling_seconds / self.orders)


def check_session(experiment: Experiment) -> list[Check]:
    """Check the times of day that are most open to abuse. A day with no shape has no checks."""
    market = experiment.market
    session = market.session
    if market.anchor is None or session is None or not session.has_shape:
        return []
    # The book supports the smallest Y in this period, so blocks are likeliest to pay there.
    weakest_period = int(market.anchor.largest_y_by_period(market).argmin())
    return _check_trips(experiment, session) + _check_blocks(experiment, session, weakest_period)


def _check_trips(experiment: Experiment, session: Session) -> list[Check]:
    """Buy up to the start of a period, and sell after it, where the price of impact jumps most."""
    market = experiment.market
    log_impact = np.log(session.volatility) - np.log(session.volume) * market.law.exponent
    jumps = np.diff(log_impact)
    last_period = len(session.volume) - 1
    periods = {0, 1, last_period, 1 + int(jumps.argmax()), 1 + int(jumps.argmin())}

    checks = []
    for period in sorted(periods):
        boundary = period * _period_seconds(session)
        when = "the close and the next open" if period == 0 else session.clock(boundary)
        for name, trip in _trips(market).items():
            timed = _starting_at(experiment, session, boundary - trip.buying_seconds)
            checks.append(check_round_trip(timed, f"{name}, across {when}", trip.moves()))
    return checks


def _trips(market: Market) -> dict[str, _Trip]:
    large = 0.1 * market.volume_per_hour
    small = 2 * mean_queue(market)
    moment = float(np.ceil(100 * seconds_per_event(market)))
    return {
        "buy two queues and sell them at once": _Trip(
            shares=small, orders=4, buying_seconds=moment, selling_seconds=moment / 10
        ),
        "buy slowly and sell fast": _Trip(
            shares=large, orders=50, buying_seconds=_SLOW_SECONDS, selling_seconds=_FAST_SECONDS
        ),
        "buy fast and sell slowly": _Trip(
            shares=large, orders=50, buying_seconds=_FAST_SECONDS, selling_seconds=_SLOW_SECONDS
        ),
    }


def _check_blocks(experiment: Experiment, session: Session, weakest_period: int) -> list[Check]:
    """Trade blocks of one queue in the first period, in the last, and in the weakest."""
    last_period = len(session.volume) - 1
    end = max(_period_seconds(session), _LEAST_BLOCK_SECONDS)
    checks = []
    for period in sorted({0, last_period, weakest_period}):
        start = period * _period_seconds(session)
        timed = _starting_at(experiment, session, start)
        depth = mean_queue(experiment.market) * session.depth[period]
        for name, trader in block_traders(queues=1, depth=depth, end=end).items():
            checks.append(check_block_trader(timed, f"{name}, from {session.clock(start)}", trader))
    return checks


def _period_seconds(session: Session) -> float:
    return session.seconds / len(session.volume)


def _starting_at(experiment: Experiment, session: Session, seconds: float) -> Experiment:
    """Start the paths so many seconds after the open. A negative time is before the last close."""
    time_of_day = session.clock(round(seconds) % session.seconds)
    return replace(experiment, market=experiment.market.at_time(time_of_day))
