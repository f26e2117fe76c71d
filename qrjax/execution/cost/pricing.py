"""Price orders by working them in the book, all on the same seeds.

An order that does not finish is charged for its rest by a *benchmark*, which is another order of
the same size that does.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from qrjax.engine.running.batch import Batch
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Setup
from qrjax.errors import QrjaxError
from qrjax.execution.algorithms import TWAP
from qrjax.execution.cost.orders import ParentOrder, venue_for
from qrjax.execution.cost.result import Cost
from qrjax.execution.cost.shortfall import (
    Shortfall,
    is_unfinished,
    shortfall_of_order,
    summarise_order,
)
from qrjax.execution.working.broker import Broker
from qrjax.execution.working.strategies import Finished, Limited, WorkedOrder
from qrjax.experiment.accounts import Columns, split_points
from qrjax.experiment.checks import check_event_counter, check_rows
from qrjax.experiment.control_variates import FairControl, PathValues
from qrjax.experiment.estimates import Estimate, mean_of
from qrjax.experiment.experiment import Experiment, Means
from qrjax.market.market import Market
from qrjax.model.numerics.pytree import as_array
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters
from qrjax.trading.check import check_strategy
from qrjax.trading.races import NoRace
from qrjax.trading.venue import Venue

_GRACE = 1.1
"""A path runs this many times its deadline, for late orders to be sent again."""
_LAST_CALL = 1.0
"""The seconds before the close at which an order of the user's own is finished, at the latest."""


class _Placed(NamedTuple):
    """An order, and the market as it is at the time of day at which that order runs."""

    order: ParentOrder
    market: Market
    benchmark: Shortfall | None = None

    def shortfall(self, sums: Columns, venue: Venue) -> Shortfall:
        return shortfall_of_order(self.order, sums, self.market, venue, self.benchmark)


class _Brokered(NamedTuple):
    """The parts of a `Setup` that an order decides."""

    horizon: Time
    broker: Broker

    def setup(self, params: Parameters) -> Setup:
        return Setup(params, self.horizon, self.broker)


def price_orders(orders: Sequence[ParentOrder], experiment: Experiment) -> list[Cost]:
    """Work each order on the experiment's paths, and give its cost."""
    check_rows(len(orders) * experiment.paths, "accounts")
    durations = {order.duration for order in orders}
    markets = {duration: experiment.market.for_run(duration) for duration in durations}
    placed = [_Placed(order, markets[order.duration]) for order in orders]

    costs = []
    for order, shortfall in zip(orders, _shortfalls(placed, experiment), strict=True):
        market = markets[order.duration]
        strategy = order.strategy(market)
        as_run = replace(experiment, market=market, venue=venue_for(strategy, experiment.venue))
        cost = Cost(
            market=market,
            algorithm=order.algorithm.name,
            shares=order.shares,
            duration=order.duration,
            paths=shortfall.columns,
            assumptions=as_run.assumptions(strategy),
            limit=None if order.limit is None else round(order.limit * market.tick, 9),
            law_ticks=shortfall.law_ticks,
        )
        costs.append(cost)
    return costs


def price_variants(
    orders: Sequence[ParentOrder],
    params: Sequence[Parameters],
    venues: Sequence[Venue],
    experiment: Experiment,
    sharing: int | None,
) -> list[PathValues]:
    """Give the paths' costs in ticks a share, for the variants of an order that a gradient needs.

    Each order has parameters and a venue of its own, and a strategy that the caller has checked.
    `sharing` is that of their `Batch`.
    """
    market = experiment.market

    def run(orders: Sequence[ParentOrder], venues: Sequence[Venue]) -> list[Columns]:
        setups = [
            _brokered(order, market, venue, is_checked=True).setup(own_params)
            for order, own_params, venue in zip(orders, params, venues, strict=True)
        ]
        return _run(experiment, Batch.of(setups, agents_vary=True, sharing=sharing))

    sums = run(orders, venues)
    benchmarks: Sequence[Shortfall | None] = [None] * len(orders)
    if any(map(is_unfinished, orders, sums)):
        twaps = [_as_twap(order) for order in orders]
        twap_sums = run(twaps, [_without_delays(venue) for venue in venues])
        benchmarks = [
            shortfall_of_order(twap, own_sums, market, venue)
            for twap, own_sums, venue in zip(twaps, twap_sums, venues, strict=True)
        ]

    costs = []
    for order, own_sums, venue, benchmark in zip(orders, sums, venues, benchmarks, strict=True):
        shortfall = shortfall_of_order(order, own_sums, market, venue, benchmark)
        costs.append(PathValues(shortfall.columns["total"], control=shortfall.fair_cost))
    return costs


def _shortfalls(orders: Sequence[_Placed], experiment: Experiment) -> list[Shortfall]:
    """Work the orders, and the benchmarks of those that need one."""
    orders = list(orders)

    # What a limit leaves is charged as in the same order without it. That one runs first, so that
    # `until_stderr` sees the whole cost.
    unlimited = {
        index: _Placed(placed.order._replace(limit=None), placed.market)
        for index, placed in enumerate(orders)
        if placed.order.limit is not None
    }
    if unlimited:
        benchmarks = _shortfalls(list(unlimited.values()), experiment)
        for index, benchmark in zip(unlimited, benchmarks, strict=True):
            orders[index] = orders[index]._replace(benchmark=benchmark)

    sums = _work(dict(enumerate(orders)), experiment)

    # Any other rest is charged as in a TWAP that no latency or race holds up.
    twaps = {
        index: _Placed(_as_twap(placed.order), placed.market)
        for index, placed in enumerate(orders)
        if placed.benchmark is None and is_unfinished(placed.order, sums[index])
    }
    twap_sums = _work(twaps, replace(experiment, venue=_without_delays(experiment.venue)))
    for index, twap in twaps.items():
        benchmark = twap.shortfall(twap_sums[index], experiment.venue)
        orders[index] = orders[index]._replace(benchmark=benchmark)

    return [placed.shortfall(sums[index], experiment.venue) for index, placed in enumerate(orders)]


def _work(orders: Mapping[int, _Placed], experiment: Experiment) -> dict[int, Columns]:
    """Give each numbered order's columns of `summarise_order`.

    Orders that meet one session with one kind of strategy run as one batch, and compile once.
    """
    batches: dict[Hashable, dict[int, _Brokered]] = defaultdict(dict)
    for index, placed in orders.items():
        brokered = _brokered(placed.order, placed.market, experiment.venue)
        leaves, structure = jax.tree.flatten(brokered)
        shapes = tuple(np.shape(leaf) for leaf in leaves)
        batches[placed.market.session, structure, shapes][index] = brokered

    sums: dict[int, Columns] = {}
    for members in batches.values():
        placed_orders = [orders[index] for index in members]
        in_session = replace(experiment, market=placed_orders[0].market)
        params = in_session.parameters()
        setups = [brokered.setup(params) for brokered in members.values()]
        means = Means("bps", partial(_mean_costs_bps, placed_orders, experiment.venue))
        columns = _run(in_session, Batch.of(setups, agents_vary=True), means)
        sums.update(zip(members, columns, strict=True))
    return sums


def _run(experiment: Experiment, batch: Batch, means: Means | None = None) -> list[Columns]:
    market = experiment.market
    fair = FairControl.of(market)
    summarise = partial(summarise_order, tick=market.tick, fair=fair, day=market.day)
    summary = experiment.run("Executing", batch, summarise, means=means).summary
    return split_points(summary.columns(), batch.points)


def _mean_costs_bps(orders: Sequence[_Placed], venue: Venue, summary: Summary) -> list[Estimate]:
    means = []
    for placed, sums in zip(orders, split_points(summary.columns(), len(orders)), strict=True):
        paths = placed.shortfall(sums, venue).columns
        means.append(mean_of(paths["total"] - paths["noise"]) * placed.market.basis_points)
    return means


def _brokered(
    order: ParentOrder, market: Market, venue: Venue, *, is_checked: bool = False
) -> _Brokered:
    """Hand an order to a broker, whose strategy keeps to the order's size, deadline and limit."""
    size = abs(order.shares)
    if venue.max_position < size:
        raise QrjaxError(
            f"An order of {size:,} shares cannot be done within the venue's max_position of "
            f"{venue.max_position:,}. Raise that, or leave it out."
        )
    close = market.seconds_to_close
    deadline = min(order.algorithm.deadline(market, order.duration), close)
    check_event_counter(market, deadline)

    strategy = order.strategy(market)
    venue = replace(venue_for(strategy, venue), max_position=size)
    if not isinstance(strategy, WorkedOrder):  # which finishes by itself
        if not is_checked:
            check_strategy(strategy)
        last_call = min(deadline, close - _LAST_CALL)
        strategy = Finished(inner=strategy, shares=order.shares, deadline=last_call)
    if order.limit is None:
        horizon = min(_GRACE * deadline + 1, close)
    else:
        horizon = deadline  # at which what the limit has held back expires
        strategy = Limited(inner=strategy, side=order.side, price=order.limit)

    broker = Broker(venue.trader(strategy, market), shares=as_array(order.shares, np.int32))
    return _Brokered(Time.of(horizon), broker)


def _as_twap(order: ParentOrder) -> ParentOrder:
    return ParentOrder(TWAP(), order.shares, order.duration)


def _without_delays(venue: Venue) -> Venue:
    return replace(venue, latency=0.0, race=NoRace())
