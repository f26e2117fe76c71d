"""`basket`: check every row of a table of orders, and then price each in its own market."""

import threading
import warnings
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, Unpack

import numpy as np

from qrjax._host.display import listing
from qrjax._host.inputs import arguments
from qrjax._host.progress import progress_bar
from qrjax._host.workers import Threads, available_cores, in_order
from qrjax.calibration.building.build import build
from qrjax.calibration.building.donors import LATENCY_DONOR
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
from qrjax.trading.strategy import Strategy


class _Planned(NamedTuple):
    """A row, with what it left open settled. Its market is made only when its turn comes."""

    row: OrderRow
    symbol: str
    seed: int
    algorithm: Algorithm
    profile: object
    """The shape of the day that its market is given, or None."""
    start: float
    """The seconds from the open to its start."""
    duration: float


@takes_options("venue", "signal", "until_stderr", *USUAL)
def basket(
    orders: object,
    correlation: float | str = 0.3,
    paths: int = 64,
    *,
    algorithm: str | Algorithm | Strategy = "vwap",
    profile: object = None,
    **options: Unpack[Options],
) -> Basket:
    """Price a table of orders, and give the cost and the risk of them all.

    Each order runs alone, on paths of its own. Their risks are then joined at the `correlation`.
    A venue's fees are in the currency of the total.

        print(qrjax.basket("orders.csv", correlation=0.4))

    Args:
        orders: A csv or a frame with a row for each order. It has `shares`, `notional` or
            `pct_adv`, signed or with a `side`, and either a `model` or the five figures of
            `qrjax.build`. It may also have `spread`, `symbol`, `duration`, `start`, `algorithm`,
            `limit`, `profile`, `hours`, `multiplier`, `currency` and `fx_rate`. An order with no
            duration takes the rest of the session.
        correlation: The correlation of the returns of any two symbols.
        paths: How many paths to run for each order.
        algorithm: The algorithm of the rows that name none, as `qrjax.costs` takes it.
        profile: The shape of the day, for the rows that name none and whose model has none.

    Returns:
        Each order's `Cost`, and the total with its range and its risk.
    """
    options = checked_options(options)
    rows = read_orders(orders)
    paths = arguments.count("paths", paths, least=2)
    algorithm = algorithm_of("algorithm", algorithm)
    symbols = [row.symbol or row.model or f"order {number}" for number, row in enumerate(rows, 1)]
    correlation = _read_correlation(correlation, len(set(symbols)))

    seed = options.get("seed", Experiment.seed)
    seeds = np.random.SeedSequence(seed).generate_state(len(rows)).tolist()
    planned = []
    for row, symbol, own_seed in zip(rows, symbols, seeds, strict=True):
        with at_row(row.where):  # now, and not after the rows above it have run
            planned.append(_plan(row, symbol, own_seed, algorithm, profile))
    if profile is not None and not any(order.profile is profile for order in planned):
        raise QrjaxError(
            "Every row has its own shape of the day, so the profile would change nothing. Leave it "
            "out, or name it in the table's column profile."
        )

    priced = _price_all(planned, paths, options)
    _warn_of_overlaps(planned)
    moneys = [row.money for row in rows]
    return Basket(
        symbols=tuple(symbols),
        orders=tuple(priced),
        starts=tuple(order.start for order in planned),
        correlation=correlation,
        currency_code=moneys[0].total_in,
        fx_rates={money.quoted_in.code: money.rate for money in moneys if money.quoted_in},
    )


def _read_correlation(given: object, symbols: int) -> float:
    correlation = arguments.ratio("correlation", given)
    least = -1 / max(symbols - 1, 1)  # below which their sum would have a negative variance
    if not least <= correlation <= 1:
        raise QrjaxError(f"correlation must be from {least:.2g} to 1 here, not {correlation:g}.")
    return correlation


def _warn_of_overlaps(orders: list[_Planned]) -> None:
    in_turn = sorted(orders, key=lambda order: (order.symbol, order.start))
    overlapping = {
        first.symbol
        for first, second in pairwise(in_turn)
        if first.symbol == second.symbol and second.start < first.start + first.duration
    }
    if overlapping:
        warn(
            f"Several orders in {listing(overlapping)} trade at one time. Each is priced as if it "
            "were alone, so join them."
        )


# Planning


def _plan(row: OrderRow, symbol: str, seed: int, algorithm: Algorithm, profile: object) -> _Planned:
    """Check all that needs no simulation. `algorithm` and `profile` are the basket's defaults."""
    market = _stand_in(row, symbol)
    require_anchor(market)
    own_session = market.session or Session()
    if market.day:
        if row.start or row.profile or row.hours:
            raise QrjaxError(
                f"{row.model} follows a real day, which decides its start, profile and hours. "
                "Leave them empty."
            )
        profile = None
    else:
        if row.profile or own_session.has_shape:
            profile = row.profile
        session = session_of(profile, row.hours, day_deviation=None, old=own_session)
        market = _in_session(market, session)
    if row.start:
        market = market.at_time(row.start)

    duration = market.seconds_to_close if row.duration is None else row.duration
    require_open(market, arguments.seconds("duration", duration))
    limit_price(market, int(np.sign(row.shares)), row.limit)
    if row.multiplier is not None:
        arguments.positive("multiplier", row.multiplier)
    if row.algorithm:
        algorithm = algorithm_of("algorithm", row.algorithm)
    return _Planned(
        row=row,
        symbol=symbol,
        seed=seed,
        algorithm=algorithm,
        profile=profile,
        start=(market.session or own_session).start or 0.0,
        duration=duration,
    )


def _stand_in(row: OrderRow, symbol: str) -> Market:
    """Give the row's model, or a market with its price and tick. Building one takes simulations."""
    if row.stated is None:
        return load(str(row.model))
    price = round(row.stated.price / row.stated.tick)
    market = replace(load(LATENCY_DONOR), name=symbol, tick=row.stated.tick, price=price)
    return _in_session(market, Session())


def _in_session(market: Market, session: Session) -> Market:
    assert market.anchor
    return replace(market, anchor=replace(market.anchor, session=session))


# Pricing


def _price_all(orders: list[_Planned], paths: int, options: Options) -> list[Cost]:
    """Price one order on each thread, since its few paths fill only one.

    The threads' warnings are collected, and given in a fixed order with their symbols in front.
    """
    this_thread = threading.local()
    messages: list[str] = []

    def price(order: _Planned) -> Cost:
        this_thread.prefix = f"{order.symbol}: "
        with at_row(order.row.where):
            return _price(order, paths, options)

    def collect(message: Warning | str, *args: object, **kwargs: object) -> None:
        prefix = getattr(this_thread, "prefix", "")
        messages.append(f"{prefix}{message}")

    priced = []
    with (
        warnings.catch_warnings(),
        Threads(options.get("threads") or available_cores()) as pool,
        progress_bar("Pricing", len(orders), show=options.get("progress", False)) as advance,
    ):
        warnings.simplefilter("always", QrjaxWarning)
        warnings.showwarning = collect
        for cost in in_order(pool, price, orders, ahead=len(orders)):
            priced.append(cost)
            advance(1)
    for message in sorted(messages):
        warn(message)
    return priced


def _price(order: _Planned, paths: int, options: Options) -> Cost:
    row = order.row
    own_options = options | {"seed": order.seed, "progress": False, "threads": 1}
    (cost,) = costs(
        _market_of(order),
        shares=abs(row.shares),
        duration=order.duration,
        algorithm=order.algorithm,
        paths=paths,
        side="buy" if row.shares > 0 else "sell",
        limit=None if row.limit is None else row.limit * row.money.factor,
        **own_options,
    )
    # A copy of the market lacks the engine's tables, which a large basket could not all keep.
    return replace(cost, market=replace(cost.market))


def _market_of(order: _Planned) -> Market:
    row = order.row
    if row.stated:
        figures = vars(row.stated)
        market = build(**figures, name=order.symbol, profile=order.profile, hours=row.hours)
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
    if row.start and market.session:
        market = market.at_time(row.start)
    return market
