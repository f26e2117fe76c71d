"""Can the closing auction be gamed? It has no spread, and one price for all its shares.

A trader could push the price in the book and sell to the auction, or push it in the auction and
sell the next morning.
"""

from dataclasses import replace

import numpy as np

from qrjax.execution.algorithms import TWAP, Close
from qrjax.execution.cost.orders import ParentOrder
from qrjax.execution.cost.pricing import Placed, price_placed
from qrjax.experiment.estimates import mean_of
from qrjax.experiment.experiment import Experiment
from qrjax.market.market import Market
from qrjax.studies.audit.check import FRICTIONLESS, Check, mean_queue, with_fewer_paths
from qrjax.studies.audit.round_trips import judge_round_trip

_SPEEDS = {"at once": 10.0, "fast": 600.0, "slowly": 3600.0}
"""The seconds that a trip spends in the book."""


def check_close(experiment: Experiment) -> list[Check]:
    """Check round trips through the auction. A market without one has no checks."""
    market = experiment.market
    if not market.closing_volume:
        return []
    trips = _trips(market)
    frictionless = replace(with_fewer_paths(experiment), venue=FRICTIONLESS)
    checks = []
    for name, costs in zip(trips, price_placed(list(trips.values()), frictionless), strict=True):
        ticks = np.sum([cost.paths["total"] - cost.paths["noise"] for cost in costs], axis=0)
        shares = abs(costs[0].shares)
        pnl = mean_of(-ticks * shares * market.tick_value)
        checks.append(judge_round_trip(market, name, pnl=pnl, shares=2 * shares, has_quotes=False))
    return checks


def _trips(market: Market) -> dict[str, Placed]:
    assert market.session is not None
    day = market.session.seconds
    trips = {}
    for speed, wanted_seconds in _SPEEDS.items():
        seconds = min(wanted_seconds, day / 2)
        shares = max(round(mean_queue(market) + 0.3 * market.volume_per_hour * seconds / 3600), 1)
        before = (ParentOrder(TWAP(), shares, seconds), ParentOrder(Close(), -shares, seconds))
        after = (
            ParentOrder(Close(), shares, 1.0),
            ParentOrder(TWAP(), -shares, seconds, start=2.0),
        )
        trips[f"buy {speed}, and sell at the close"] = Placed(
            before, market.starting_after(day - seconds)
        )
        trips[f"buy at the close, and sell {speed} at the open"] = Placed(
            after, market.starting_after(day - 1.0)
        )
    return trips
