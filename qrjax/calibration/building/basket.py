"""Price a table of orders, each in its own market."""

import dataclasses
import warnings
from collections import Counter
from functools import lru_cache
from typing import Any, Unpack

import numpy as np

from qrjax._host.display import listing
from qrjax._host.inputs import arguments
from qrjax._host.progress import progress_bar
from qrjax.calibration.building.build import Stated, build
from qrjax.calibration.building.order_table import Row, at_row, read_orders
from qrjax.calibration.building.profiles import session_of
from qrjax.calibration.building.stress import stress
from qrjax.engine.running.job import RunOptions
from qrjax.errors import QrjaxError, QrjaxWarning
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.session import Session
from qrjax.model.next_event.clocks import Clock
from qrjax.studies.execution.algorithms import algorithm_of
from qrjax.studies.execution.basket import Basket
from qrjax.studies.execution.cost import Cost
from qrjax.studies.execution.surface import costs
from qrjax.trading.venue import Venue


def basket(
    orders: Any,
    correlation: float = 0.3,
    paths: int = 128,
    *,
    algorithm: Any = "vwap",
    profile: Any = None,
    venue: Venue | None = None,
    clock: str | Clock = "mixture",
    seed: int = 0,
    **options: Unpack[RunOptions],
) -> Basket:
    """Price a table of orders, and give the cost and the risk of them all.

    Each order runs alone, on paths of its own. Their risks are then joined at the `correlation`.

    Args:
        orders: A csv, a sheet or a frame with a row for each order: `shares`, signed or with a
            `side`, and either a `model` or the five figures of `qrjax.build`. It may also have
            `symbol`, `duration`, `start`, `algorithm`, `limit`, `profile`, `hours` and
            `multiplier`. An order with no duration takes the rest of the session.
        correlation: Of the returns of any two symbols.
        paths: For each order.
        algorithm: For the rows that name none, as `qrjax.costs` takes it.
        profile: The shape of the day, for the rows of five figures that name none.
        venue: Fees, latency and races. By default there are none.
        clock: The law of waiting times: "exponential", "mixture", "empirical", or a clock of your
            own.
        seed: The same seed and table give the same result.
        **options: `progress`, `threads`, `block_size`, `scheduler` and `checkpoint`. None changes
            the result.

    Returns:
        Each order's `Cost`, and the total with its range and its risk.
    """
    rows, seed = read_orders(orders), arguments.seed("seed", seed)
    paths, algorithm = (
        arguments.count("paths", paths, least=2),
        algorithm_of("algorithm", algorithm),
    )
    symbols = tuple(x.symbol or x.model or f"order {i + 1}" for i, x in enumerate(rows))
    least = -1 / max(len({*symbols}) - 1, 1)
    if not least <= (correlation := arguments.ratio("correlation", correlation)) <= 1:
        raise QrjaxError(f"correlation must be from {least:.2g} to 1 here, not {correlation:g}.")
    usual = session_of(profile, None, None, Session())
    for row in rows:  # now, and not after the rows above it have run
        with at_row(row.where):
            _check(row, usual)
    if repeated := [name for name, count in Counter(symbols).items() if count > 1]:
        arguments.doubt(
            f"There are several orders in {listing(repeated)}. Each is priced as if it were alone, "
            "so join those that trade at one time."
        )

    @lru_cache(maxsize=1)
    def market_of(
        name: str, stated: Stated | None, model: str | None, shape: Any, hours: Any
    ) -> Market:
        if stated:
            return build(**vars(stated), name=name, profile=shape or usual, hours=hours)
        return stress(model, profile=shape, hours=hours) if shape or hours else load(model)  # type: ignore[arg-type]

    def priced(name: str, row: Row, seed: int) -> Cost:
        market = market_of(name, row.stated, row.model, row.profile, row.hours)
        market = market.replace(multiplier=row.multiplier) if row.multiplier else market
        day = market.session or Session()
        rest = day.seconds - ((day.starting(row.start).start or 0) if row.start else 0)
        (cost,) = costs(
            market.at_time(row.start) if row.start and day.has_shape else market,
            abs(row.shares),
            row.duration or (market.day.duration if market.day else rest),
            [row.algorithm or algorithm],
            paths,
            side="buy" if row.shares > 0 else "sell",
            limit=row.limit,
            venue=venue,
            clock=clock,
            seed=seed,
            **options | {"progress": False},
        )
        return dataclasses.replace(
            cost, market=dataclasses.replace(cost.market)
        )  # without its compiled tables

    results, seeds = [], np.random.SeedSequence(seed).generate_state(len(rows)).tolist()
    with progress_bar("Pricing", len(rows), show=options.get("progress", False)) as advance:
        for name, row, own in zip(symbols, rows, seeds, strict=True):
            with at_row(row.where), warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", QrjaxWarning)
                results.append(priced(name, row, own))
            for warning in caught:
                arguments.doubt(f"{name}: {warning.message}")
            advance(1)
    starts = tuple(_start(row, cost) for row, cost in zip(rows, results, strict=True))
    return Basket(symbols, tuple(results), starts, correlation)


def _check(row: Row, usual: Session) -> None:
    own = (load(row.model).session or Session()) if row.model else usual
    day = session_of(row.profile, row.hours, None, own)
    if row.start:
        day.starting(row.start)
    if row.algorithm:
        algorithm_of("algorithm", row.algorithm)
    if row.duration is not None:
        arguments.seconds("duration", row.duration)
    if row.multiplier is not None:
        arguments.positive("multiplier", row.multiplier)


def _start(row: Row, cost: Cost) -> float:
    day = cost.market.session or Session()
    return (day.starting(row.start) if row.start else day).start or 0.0
