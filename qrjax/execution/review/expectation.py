"""What the model expects of a real order, which is simulated at its own size, time and pace."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qrjax._host.progress import progress_bar
from qrjax.calibration.impact.slippage import Measured
from qrjax.execution.algorithms import EVEN, Algorithm, Plan
from qrjax.execution.cost.orders import ParentOrder
from qrjax.execution.cost.pricing import Placed, price_placed
from qrjax.execution.cost.result import Cost
from qrjax.execution.uncertainty import Range
from qrjax.execution.working.strategies import SLICES
from qrjax.experiment.experiment import Experiment
from qrjax.market.market import Market
from qrjax.model.influences.impact_law import HOUR
from qrjax.trading.strategy import Strategy

_FEWEST_PATHS = 32
_MOST_PATHS = 256
_STEPS_OF_A_REVIEW = 1e9
"""By default, orders get as many paths as come to about so many steps."""
_STEPS_A_WAKE = 3
_ORDERS_A_RUN = 1000
"""So many orders have their paths in memory at a time."""

_SHORTEST_ORDER = 0.25
_START_STEP = 300
"""Starts are rounded down to so many seconds, so that orders share a batch."""


class Expectation(NamedTuple):
    """One order's simulated cost in ticks a share, and the rank of the real one."""

    mean: float
    range: Range
    impact: float
    deviation: float
    percentile: float
    """The percentage of paths that cost less than the real order."""

    @classmethod
    def of(cls, cost: Cost, real: float) -> "Expectation":
        simulated = cost.paths["total"] - cost.paths["fees"]
        ties = np.isclose(simulated, real, rtol=0, atol=1e-6)
        cheaper = np.sum((simulated < real) & ~ties) + np.sum(ties) / 2
        in_ticks = 1 / cost.market.basis_points
        return cls(
            mean=cost.ticks.value,
            range=cost.range_bps * in_ticks,
            impact=cost.parts_bps["impact"].value * in_ticks,
            deviation=float(simulated.std(ddof=1)),
            # The real order is one more draw, whose rank is then uniform if the model is right.
            percentile=float(100 * (cheaper + 0.5) / (len(simulated) + 1)),
        )


@dataclass(frozen=True, eq=False)
class _AsFilled(Algorithm):
    """An algorithm that sends market orders at the pace at which a real order was filled."""

    plan: Plan
    closed: float
    """The share of the order that traded in closing auctions."""

    @classmethod
    def of(cls, order: Measured, duration: float) -> "_AsFilled":
        in_the_book = order.fill_shares > 0
        closed = 1 - order.fill_shares.sum() / abs(order.shares)
        if not in_the_book.any():
            return cls(EVEN, closed)
        # Each fill is spread halfway to its neighbours, so that a large one need not be a sweep.
        times = order.fill_seconds[in_the_book]
        edges = np.concatenate([times[:1], (times[:-1] + times[1:]) / 2, times[-1:]])
        done = np.append(0, np.cumsum(order.fill_shares[in_the_book]))
        plan = np.interp(duration * EVEN[1:], edges, done / done[-1])
        return cls(np.append(0, plan), closed)

    def strategy(self, market: Market, shares: int, duration: float) -> Strategy:
        return self._on_plan(market, shares, duration, self.plan, fewest_wakes=SLICES)

    def share_at_the_close(self, market: Market, duration: float, auctions: int) -> float:
        return self.closed


def usual_paths(orders: Sequence[Measured], market: Market, share_of_review: float) -> int:
    """Choose as many paths as the orders' length allows, given their share of all orders."""
    events = sum(order.duration for order in orders) * market.events_per_hour / HOUR
    steps = events + len(orders) * SLICES * _STEPS_A_WAKE
    return int(np.clip(_STEPS_OF_A_REVIEW * share_of_review / steps, _FEWEST_PATHS, _MOST_PATHS))


def expectations(orders: Sequence[Measured], experiment: Experiment) -> Iterator[Expectation]:
    """Simulate each order on paths of its own, so that their ranks' errors are independent."""
    markets: dict[float | None, Market] = {}
    with progress_bar("Simulating", len(orders), show=experiment.progress) as advance:
        for first in range(0, len(orders), _ORDERS_A_RUN):
            real = orders[first : first + _ORDERS_A_RUN]
            placed = [_placed(order, experiment.market, markets) for order in real]
            seed = (experiment.seed + first) % 2**32
            quietly = replace(experiment, seed=seed, progress=False)
            costs = price_placed(placed, quietly, shares_paths=False)
            for order, (cost,) in zip(real, costs, strict=True):
                yield Expectation.of(cost, order.slippage)
            advance(len(real))


def _placed(order: Measured, market: Market, known: dict[float | None, Market]) -> Placed:
    """Place an order at its time of day. `known` keeps the market of each start."""
    session = market.session
    assert session is not None
    duration = max(order.duration, _SHORTEST_ORDER)
    algorithm = _AsFilled.of(order, duration)
    start: float | None = None
    if algorithm.closed or order.start + order.duration > session.seconds:
        start = min(order.start, session.seconds - _SHORTEST_ORDER)
    elif session.has_shape:
        start = min(order.start, session.seconds - 1) // _START_STEP * _START_STEP
    if start not in known:
        known[start] = market.at_time("average") if start is None else market.starting_after(start)
    return Placed((ParentOrder(algorithm, order.shares, duration),), known[start])
