"""Price a table of orders, each in its own market."""

import dataclasses
import threading
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Unpack

import numpy as np

from qrjax._host.display import listing
from qrjax._host.inputs import arguments
from qrjax._host.progress import progress_bar
from qrjax._host.workers import Threads, available_cores, in_order
from qrjax.calibration.building.build import build, donors
from qrjax.calibration.building.profiles import session_of
from qrjax.calibration.building.stress import stress
from qrjax.errors import QrjaxError, QrjaxWarning, warn
from qrjax.execution.algorithms import Algorithm, algorithm_of
from qrjax.execution.basket.order_table import OrderRow, at_row, read_orders
from qrjax.execution.basket.result import Basket
from qrjax.execution.cost.orders import limit_price
from qrjax.execution.cost.result import Cost
from qrjax.execution.cost.study import costs
from qrjax.experiment.experiment import Experiment, Options, checked_options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.requirements import require_anchor, require_open
from qrjax.market.session import Session


class _Order(NamedTuple):
    """A row with what it left open settled. Its market is made only when its turn comes."""

    row: OrderRow
    symbol: str
    seed: int
    algorithm: Algorithm
    profile: Any
    """The shape of the day that its market is given, or None."""
    start: float
    """In seconds from the open."""
    duration: float


@takes_options("venue", "signal", "until_stderr", *USUAL)
def basket(
    orders: Any,
    correlation: float = 0.3,
    paths: int = 64,
    *,
    algorithm: Any = "vwap",
    profile: Any = None,
    **options: Unpack[Options],
) -> Basket:
    """Price a table of orders, and give the cost and the risk of them all.

    Each order runs alone, on paths of its own. Their risks are then joined at the `correlation`.
    A venue's fees are in the currency of the total.

    Args:
        orders: A csv or a frame with a row for each order. It has `shares`, `notional` or
            `pct_adv`, signed or with a `side`, and either a `model` or the five figures of
            `qrjax.build`. It may also have `symbol`, `duration`, `start`, `algorithm`, `limit`,
            `profile`, `hours`, `multiplier`, `currency` and `fx_rate`. An order with no duration
            takes the rest of the session.
        correlation: Of the returns of any two symbols.
        paths: For each order.
        algorithm: For the rows that name none, as `qrjax.costs` takes it.
        profile: The shape of the day, for the rows that name none and whose model has none.

    Returns:
        Each order's `Cost`, and the total with its range and its risk.
    """
    options = checked_options(options)
    rows = read_orders(orders)
    paths = arguments.count("paths", paths, least=2)
    algorithm = algorithm_of("algorithm", algorithm)
    symbols = tuple(x.symbol or x.model or f"order {i + 1}" for i, x in enumerate(rows))
    least = -1 / max(len({*symbols}) - 1, 1)
    correlation = arguments.ratio("correlation", correlation)
    if not least <= correlation <= 1:
        raise QrjaxError(f"correlation must be from {least:.2g} to 1 here, not {correlation:g}.")

    seed = options.get("seed", Experiment.seed)
    seeds = np.random.SeedSequence(seed).generate_state(len(rows)).tolist()
    planned = []
    for row, symbol, own_seed in zip(rows, symbols, seeds, strict=True):
        with at_row(row.where):  # now, and not after the rows above it have run
            planned.append(_planned(row, symbol, own_seed, algorithm, profile))
    if profile is not None and not any(order.profile is profile for order in planned):
        raise QrjaxError(
            "Every row has its own shape of the day, so the profile would change nothing. Leave it "
            "out, or name it in the table's column profile."
        )

    work = partial(_priced, paths, options | {"progress": False, "threads": 1})
    threads = options.get("threads") or available_cores()
    results = _side_by_side(work, planned, threads, options)
    spans = sorted((x.symbol, x.start, x.start + x.duration) for x in planned)
    shared = {a[0] for a, b in pairwise(spans) if a[0] == b[0] and b[1] < a[2]}
    if shared:
        warn(
            f"Several orders in {listing(shared)} trade at one time. Each is priced as if it were "
            "alone, so join them."
        )
    return Basket(
        symbols=symbols,
        orders=tuple(results),
        starts=tuple(order.start for order in planned),
        correlation=correlation,
        currency_code=rows[0].money.total_in,
        fx_rates={x.money.quoted_in.code: x.money.rate for x in rows if x.money.quoted_in},
    )


def _planned(row: OrderRow, symbol: str, seed: int, algorithm: Algorithm, usual: Any) -> _Order:
    """Check all that can be checked without a simulation."""
    market = _stand_in(row, symbol)
    require_anchor(market)
    if market.day and (row.start or row.profile or row.hours):
        raise QrjaxError(
            f"{row.model} follows a real day, which decides its start, profile and hours. Leave "
            "them empty."
        )
    own = market.session or Session()
    profile = row.profile or (None if own.has_shape or market.day else usual)
    if not market.day:
        market = _in_session(market, session_of(profile, row.hours, None, own))
    if row.start:
        market = market.at_time(row.start)
    duration = market.seconds_to_close if row.duration is None else row.duration
    require_open(market, arguments.seconds("duration", duration))
    limit_price(market, int(np.sign(row.shares)), row.limit)
    if row.multiplier is not None:
        arguments.positive("multiplier", row.multiplier)
    if row.algorithm:
        algorithm = algorithm_of("algorithm", row.algorithm)
    start = (market.session or own).start or 0.0
    return _Order(row, symbol, seed, algorithm, profile, start, duration)


def _stand_in(row: OrderRow, symbol: str) -> Market:
    """The row's model, or a market with its price and tick. Building its own takes simulations."""
    if row.stated is None:
        return load(str(row.model))
    price = round(row.stated.price / row.stated.tick)
    market = dataclasses.replace(donors()[0], name=symbol, tick=row.stated.tick, price=price)
    return _in_session(market, Session())


def _in_session(market: Market, session: Session) -> Market:
    assert market.anchor
    return dataclasses.replace(market, anchor=dataclasses.replace(market.anchor, session=session))


def _side_by_side(
    work: Callable[[_Order], Cost],
    orders: list[_Order],
    threads: int,
    options: Options,
) -> list[Cost]:
    """An order a thread, since a few paths fill only one. Each warning is given its symbol."""
    current = threading.local()
    results = []
    notes: list[str] = []

    def priced(order: _Order) -> Cost:
        current.name = f"{order.symbol}: "
        with at_row(order.row.where):
            return work(order)

    with (
        warnings.catch_warnings(),
        Threads(threads) as pool,
        progress_bar("Pricing", len(orders), show=options.get("progress", False)) as advance,
    ):
        warnings.simplefilter("always", QrjaxWarning)
        warnings.showwarning = lambda text, *_: notes.append(
            f"{getattr(current, 'name', '')}{text}"
        )
        for cost in in_order(pool, priced, orders, ahead=len(orders)):
            results.append(cost)
            advance(1)
    for note in sorted(notes):
        warn(note)
    return results


def _priced(paths: int, options: Options, order: _Order) -> Cost:
    row = order.row
    (cost,) = costs(
        _market(order),
        abs(row.shares),
        order.duration,
        [order.algorithm],
        paths,
        side="buy" if row.shares > 0 else "sell",
        limit=None if row.limit is None else row.limit * row.money.factor,
        **(options | {"seed": order.seed}),
    )
    light = dataclasses.replace(cost.market)  # a copy lacks the engine's tables
    return dataclasses.replace(cost, market=light)


def _market(order: _Order) -> Market:
    row = order.row
    if row.stated:
        market = build(
            **vars(row.stated), name=order.symbol, profile=order.profile, hours=row.hours
        )
    else:
        market = load(str(row.model))
        if order.profile is not None or row.hours:
            market = stress(market, profile=order.profile, hours=row.hours)
    if row.multiplier:
        market = market.replace(multiplier=row.multiplier)
    if row.money.factor != 1:
        # A market counts in ticks, so the tick alone puts all its prices in the total's currency.
        market = market.replace(tick=market.tick * row.money.factor)
    # Without a session every start costs the same. It still decides which orders share their risk.
    return market.at_time(row.start) if row.start and market.session else market
