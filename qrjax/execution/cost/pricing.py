"""Price orders by working them in the book.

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
from qrjax.execution.algorithms import TWAP
from qrjax.execution.cost.brokering import Brokered, brokered
from qrjax.execution.cost.orders import ParentOrder, venue_for
from qrjax.execution.cost.result import Cost
from qrjax.execution.cost.shortfall import (
    Shortfall,
    is_unfinished,
    shortfall_of_order,
    split_orders,
    summarise_orders,
)
from qrjax.experiment.accounts import Columns, split_points
from qrjax.experiment.checks import check_rows
from qrjax.experiment.control_variates import FairControl, PathValues
from qrjax.experiment.estimates import Estimate, mean_of
from qrjax.experiment.experiment import Experiment, Means
from qrjax.market.market import Market
from qrjax.model.parameters import Parameters
from qrjax.trading.races import NoRace
from qrjax.trading.venue import Venue


class Placed(NamedTuple):
    """Orders that share a book, and the market as it is at the time of day at which paths start."""

    orders: tuple[ParentOrder, ...]
    market: Market
    benchmarks: Sequence[Shortfall] | None = None
    """There is one for each order."""

    def shortfalls(self, sums: Columns, venue: Venue) -> list[Shortfall]:
        benchmarks = self.benchmarks or (None,) * len(self.orders)
        each = zip(self.orders, split_orders(sums), benchmarks, strict=True)
        return [
            shortfall_of_order(order, own_sums, self.market, venue, benchmark)
            for order, own_sums, benchmark in each
        ]

    def is_unfinished(self, sums: Columns) -> bool:
        return any(map(is_unfinished, self.orders, split_orders(sums)))

    def without_limits(self) -> "Placed":
        return Placed(tuple(order._replace(limit=None) for order in self.orders), self.market)

    def as_twaps(self) -> "Placed":
        twaps = tuple(order._replace(algorithm=TWAP(), limit=None) for order in self.orders)
        return Placed(twaps, self.market)


def price_orders(orders: Sequence[ParentOrder], experiment: Experiment) -> list[Cost]:
    """Work each order alone on the experiment's paths, and give its cost."""
    placed = [Placed((order,), order.placed_in(experiment.market)) for order in orders]
    return [cost for (cost,) in price_placed(placed, experiment)]


def price_placed(
    placed: Sequence[Placed], experiment: Experiment, *, shares_paths: bool = True
) -> list[list[Cost]]:
    """Give the cost of each order of each of the `placed`.

    They all meet the same random numbers, or without `shares_paths` each meets its own.
    """
    check_rows(sum(len(each.orders) for each in placed) * experiment.paths, "accounts")
    shortfalls = _shortfalls(placed, experiment, sharing=None if shares_paths else 1)
    return [
        [
            _cost(order, x, each.market, experiment)
            for order, x in zip(each.orders, own, strict=True)
        ]
        for each, own in zip(placed, shortfalls, strict=True)
    ]


def _cost(order: ParentOrder, shortfall: Shortfall, market: Market, experiment: Experiment) -> Cost:
    strategy = order.strategy(market)
    as_run = replace(experiment, market=market, venue=venue_for(strategy, experiment.venue))
    return Cost(
        market=market,
        algorithm=order.algorithm.name,
        shares=order.shares,
        duration=order.duration,
        paths=shortfall.columns,
        assumptions=as_run.assumptions(strategy).plus(order.assumptions(market)),
        limit=None if order.limit is None else round(order.limit * market.tick, 9),
        law_ticks=shortfall.law_ticks,
        days=order.last_day(market) + 1,
    )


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

    def run(variants: Sequence[Placed], venues: Sequence[Venue]) -> list[Columns]:
        setups = [
            brokered(variant.orders, market, venue, is_checked=True).setup(own_params)
            for variant, own_params, venue in zip(variants, params, venues, strict=True)
        ]
        return _run(experiment, Batch.of(setups, agents_vary=True, sharing=sharing))

    variants = [Placed((order,), market) for order in orders]
    sums = run(variants, venues)
    if any(map(Placed.is_unfinished, variants, sums)):
        twaps = [variant.as_twaps() for variant in variants]
        twap_sums = run(twaps, [_without_delays(venue) for venue in venues])
        benchmarks = map(Placed.shortfalls, twaps, twap_sums, venues)
        variants = [x._replace(benchmarks=own) for x, own in zip(variants, benchmarks, strict=True)]
    return [
        PathValues(shortfall.columns["total"], control=shortfall.fair_cost)
        for (shortfall,) in map(Placed.shortfalls, variants, sums, venues)
    ]


def _shortfalls(
    placed: Sequence[Placed], experiment: Experiment, sharing: int | None
) -> list[list[Shortfall]]:
    """Work the orders, and the benchmarks of those that need one."""
    placed = list(placed)
    venue = experiment.venue

    # What a limit leaves is charged as in the same order without it. That one runs first, so that
    # `until_stderr` sees the whole cost.
    unlimited = {
        index: each.without_limits()
        for index, each in enumerate(placed)
        if any(order.limit is not None for order in each.orders)
    }
    if unlimited:
        of_unlimited = _shortfalls(list(unlimited.values()), experiment, sharing)
        for index, benchmarks in zip(unlimited, of_unlimited, strict=True):
            placed[index] = placed[index]._replace(benchmarks=benchmarks)

    sums = _work(dict(enumerate(placed)), experiment, sharing)

    # Any other rest is charged as in a TWAP that no latency or race holds up.
    twaps = {
        index: each.as_twaps()
        for index, each in enumerate(placed)
        if each.benchmarks is None and each.is_unfinished(sums[index])
    }
    twap_sums = _work(twaps, replace(experiment, venue=_without_delays(venue)), sharing)
    for index, twap in twaps.items():
        placed[index] = placed[index]._replace(benchmarks=twap.shortfalls(twap_sums[index], venue))

    return [each.shortfalls(sums[index], venue) for index, each in enumerate(placed)]


def _work(
    placed: Mapping[int, Placed], experiment: Experiment, sharing: int | None
) -> dict[int, Columns]:
    """Give the columns of `summarise_orders` for each number.

    Orders that meet one session with one kind of strategy run as one batch, and compile once.
    """
    batches: dict[Hashable, dict[int, Brokered]] = defaultdict(dict)
    for index, each in placed.items():
        handed = brokered(each.orders, each.market, experiment.venue)
        leaves, structure = jax.tree.flatten(handed)
        shapes = tuple(np.shape(leaf) for leaf in leaves)
        batches[each.market.session, structure, shapes][index] = handed

    sums: dict[int, Columns] = {}
    for number, members in enumerate(batches.values()):
        of_batch = [placed[index] for index in members]
        seed = experiment.seed if sharing is None else (experiment.seed + number) % 2**32
        in_session = replace(experiment, market=of_batch[0].market, seed=seed)
        params = in_session.parameters()
        setups = [handed.setup(params) for handed in members.values()]
        means = Means("bps", partial(_mean_costs_bps, of_batch, experiment.venue))
        columns = _run(in_session, Batch.of(setups, agents_vary=True, sharing=sharing), means)
        sums.update(zip(members, columns, strict=True))
    return sums


def _run(experiment: Experiment, batch: Batch, means: Means | None = None) -> list[Columns]:
    market = experiment.market
    fair = FairControl.of(market)
    summarise = partial(summarise_orders, tick=market.tick, fair=fair, day=market.day)
    summary = experiment.run("Executing", batch, summarise, means=means).summary
    return split_points(summary.columns(), batch.points)


def _mean_costs_bps(placed: Sequence[Placed], venue: Venue, summary: Summary) -> list[Estimate]:
    means = []
    for each, sums in zip(placed, split_points(summary.columns(), len(placed)), strict=True):
        for shortfall in each.shortfalls(sums, venue):
            paths = shortfall.columns
            means.append(mean_of(paths["total"] - paths["noise"]) * each.market.basis_points)
    return means


def _without_delays(venue: Venue) -> Venue:
    return replace(venue, latency=0.0, race=NoRace())
