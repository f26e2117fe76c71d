"""Work orders in the book. One that does not finish is charged by another that does."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from qrjax.engine.running.batch import Batch
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Setup
from qrjax.errors import QrjaxError
from qrjax.execution.algorithms import TWAP
from qrjax.execution.cost.orders import ParentOrder, venue_for
from qrjax.execution.cost.result import Cost
from qrjax.execution.cost.shortfall import Paid, is_unfinished, paid_for, summarise_order
from qrjax.execution.working.broker import Broker
from qrjax.execution.working.order_terms import Finished, Limited
from qrjax.execution.working.strategies import WorkedOrder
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


def worked(orders: Sequence[ParentOrder], experiment: Experiment) -> list[Cost]:
    """Every order meets the same seeds. Those of one kind of strategy share one compilation."""
    check_rows(len(orders) * experiment.paths, "accounts")
    markets = {x: experiment.market.for_run(x) for x in {order.duration for order in orders}}
    costs = []
    for order, paid in zip(orders, _paid(orders, markets, experiment), strict=True):
        market = markets[order.duration]
        strategy = order.algorithm.strategy(market, order.shares, order.duration)
        venue = venue_for(strategy, experiment.venue)
        own = dataclasses.replace(experiment, market=market, venue=venue)
        cost = Cost(
            market=market,
            algorithm=order.algorithm.name,
            shares=order.shares,
            duration=order.duration,
            paths=paid.columns,
            assumptions=own.assumptions(strategy),
            limit=None if order.limit is None else round(order.limit * market.tick, 9),
            law_ticks=paid.law_ticks,
        )
        costs.append(cost)
    return costs


def variants_worked(
    orders: Sequence[ParentOrder],
    params: Sequence[Parameters],
    venues: Sequence[Venue],
    experiment: Experiment,
    sharing: int | None,
) -> list[PathValues]:
    """Work each order on its own market and venue, and give its paths' costs in ticks a share."""
    market = experiment.market

    def run(orders: Sequence[ParentOrder], venues: Sequence[Venue]) -> list[Columns]:
        setups = [
            Setup(own, *_horizon_and_broker(order, market, venue, is_checked=True))
            for order, own, venue in zip(orders, params, venues, strict=True)
        ]
        batch = Batch.of(setups, agents_vary=True, sharing=sharing)
        return split_points(_execute(experiment, batch).columns(), len(orders))

    sums = run(orders, venues)
    finished: Sequence[Paid | None] = [None] * len(orders)
    if any(map(is_unfinished, orders, sums)):
        twaps = [_as_twap(order) for order in orders]
        finished = [
            paid_for(twap, own, market, venue, None)
            for twap, own, venue in zip(
                twaps, run(twaps, [*map(_prompt, venues)]), venues, strict=True
            )
        ]
    results = []
    for order, own, venue, whole in zip(orders, sums, venues, finished, strict=True):
        paid = paid_for(order, own, market, venue, whole)
        results.append(PathValues(paid.columns["total"], paid.luck))
    return results


def _paid(
    orders: Sequence[ParentOrder], markets: dict[float, Market], experiment: Experiment
) -> list[Paid]:
    """What a limit leaves is charged as in the same order without it, and any other rest as in a
    TWAP that no latency or race holds up."""
    venue = experiment.venue
    limited = [i for i, order in enumerate(orders) if order.limit is not None]
    finished: dict[int, Paid] = {}
    if limited:
        unlimited = [orders[i]._replace(limit=None) for i in limited]
        finished |= zip(limited, _paid(unlimited, markets, experiment), strict=True)

    sums = _sums(orders, markets, experiment, finished)
    late = [i for i, x in enumerate(orders) if i not in finished and is_unfinished(x, sums[i])]
    if late:
        twaps = [_as_twap(orders[i]) for i in late]
        prompt = _sums(twaps, markets, dataclasses.replace(experiment, venue=_prompt(venue)), {})
        for i, twap, own in zip(late, twaps, prompt, strict=True):
            finished[i] = paid_for(twap, own, markets[twap.duration], venue, None)
    return [
        paid_for(order, sums[i], markets[order.duration], venue, finished.get(i))
        for i, order in enumerate(orders)
    ]


def _sums(
    orders: Sequence[ParentOrder],
    markets: dict[float, Market],
    experiment: Experiment,
    finished: dict[int, Paid],
) -> list[Columns]:
    """The columns of `summarise_order` for each order."""
    kinds: dict[Any, dict[int, tuple[Time, Broker]]] = {}
    for i, order in enumerate(orders):
        market = markets[order.duration]
        parts = _horizon_and_broker(order, market, experiment.venue)
        leaves, structure = jax.tree.flatten(parts)
        kinds.setdefault((market.session, structure, *map(np.shape, leaves)), {})[i] = parts

    def means_in_bps(members: list[int], market: Market, summary: Summary) -> list[Estimate]:
        means = []
        for i, own in zip(members, split_points(summary.columns(), len(members)), strict=True):
            paths = paid_for(orders[i], own, market, experiment.venue, finished.get(i)).columns
            means.append(mean_of(paths["total"] - paths["noise"]) * market.basis_points)
        return means

    sums: dict[int, Columns] = {}
    for members in kinds.values():
        market = markets[orders[min(members)].duration]
        timed = dataclasses.replace(experiment, market=market)
        params = timed.parameters()
        batch = Batch.of([Setup(params, *parts) for parts in members.values()], agents_vary=True)
        summary = _execute(timed, batch, Means("bps", partial(means_in_bps, list(members), market)))
        sums |= zip(members, split_points(summary.columns(), len(members)), strict=True)
    return [sums[i] for i in range(len(orders))]


def _execute(experiment: Experiment, batch: Batch, means: Means | None = None) -> Summary:
    market = experiment.market
    summarise = partial(summarise_order, market.tick, FairControl.of(market), market.day)
    return experiment.run("Executing", batch, summarise, means=means).summary


def _as_twap(order: ParentOrder) -> ParentOrder:
    return ParentOrder(TWAP(), order.shares, order.duration)


def _prompt(venue: Venue) -> Venue:
    return dataclasses.replace(venue, latency=0.0, race=NoRace())


def _horizon_and_broker(
    order: ParentOrder, market: Market, venue: Venue, is_checked: bool = False
) -> tuple[Time, Broker]:
    algorithm, shares, duration, limit = order
    if venue.max_position < abs(shares):
        raise QrjaxError(
            f"An order of {abs(shares):,} shares cannot be done within the venue's max_position of "
            f"{venue.max_position:,}. Raise that, or leave it out."
        )
    close = market.seconds_to_close
    deadline = min(algorithm.deadline(market, duration), close)
    check_event_counter(market, deadline)

    strategy = algorithm.strategy(market, shares, duration)
    venue = venue_for(strategy, venue)
    if not isinstance(strategy, WorkedOrder):  # which finishes by itself
        if not is_checked:
            check_strategy(strategy, market)
        last_call = min(deadline, close - _LAST_CALL)
        strategy = Finished(inner=strategy, shares=shares, deadline=last_call)
    if limit is not None:
        strategy = Limited(inner=strategy, side=int(np.sign(shares)), price=limit)

    trader = dataclasses.replace(venue, max_position=abs(shares)).trader(strategy, market)
    horizon = min(_GRACE * deadline + 1, close) if limit is None else deadline
    return Time.of(horizon), Broker(trader, as_array(shares, np.int32))
