"""`basket`: check every row of a table of orders, and then price each symbol in its own market."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Unpack

import numpy as np

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.progress import progress_bar
from qrjax._host.workers import Threads, available_cores, in_order, on_cores
from qrjax.calibration.building.build import build
from qrjax.calibration.building.stress import stress
from qrjax.errors import QrjaxError, QrjaxWarning, warn
from qrjax.execution.algorithms import Algorithm, algorithm_of
from qrjax.execution.basket.clock import Clock, exposure_of
from qrjax.execution.basket.order_table import at_row, read_orders
from qrjax.execution.basket.plan import PlannedRow, Symbol, plan
from qrjax.execution.basket.result import Basket
from qrjax.execution.cost.orders import ParentOrder, limit_price, order_experiment, with_a_session
from qrjax.execution.cost.pricing import Placed, price_placed
from qrjax.execution.cost.result import SHARE_COLUMNS, TICK_COLUMNS, Cost
from qrjax.execution.exposure import Exposures
from qrjax.experiment.experiment import Experiment, Options, checked_options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.kernel.fingerprint import digest
from qrjax.kernel.kept import SOURCE
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.trading.strategy import Strategy


class _Priced(NamedTuple):
    """What comes of one symbol."""

    costs: dict[int, Cost]
    """The cost of each row, by its place in the table."""
    exposure: Exposures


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
    """Price a table of orders as one programme, and give the cost and the risk of them all.

    The rows of one symbol run in one market, and are priced against the mid when the first of them
    starts. Shares that opposite rows would trade at one time are netted. The risks of different
    symbols are joined at the `correlation`. A venue's fees are in the currency of the total.

        qrjax.basket("orders.csv", correlation=0.4).to_html("report.html")

    Args:
        orders: A csv or a frame with a row for each order. It has `shares`, `notional` or
            `pct_adv`, signed or with a `side`, and either a `model` or the five figures of
            `qrjax.build`. It may also have `spread`, `symbol`, `duration`, `start`, `algorithm`,
            `limit`, `profile`, `hours`, `tz`, `close_share`, `overnight`, `multiplier`, `currency`
            and `fx_rate`. An order with no duration takes the rest of the session.
        correlation: The correlation of the returns of any two symbols.
        paths: How many paths to run for each symbol.
        algorithm: The algorithm of the rows that name none, as `qrjax.costs` takes it.
        profile: The shape of the day, for the rows that name none and whose model has none.

    Returns:
        Each order's `Cost`, and the total with its range and its risk.
    """
    options = checked_options(options)
    rows = read_orders(orders)
    paths = arguments.count("paths", paths, least=2)
    symbols = plan(rows, algorithm_of("algorithm", algorithm), profile)
    correlation = _read_correlation(correlation, len(symbols))
    clock = Clock.of(symbols)
    seeds = np.random.SeedSequence(options.get("seed", Experiment.seed)).generate_state(len(rows))
    threads = options.get("threads") or available_cores()
    threads_a_symbol = max(threads // len(symbols), 1)

    def price(number: int) -> _Priced:
        symbol = symbols[number]
        own_options = options | {
            "seed": int(seeds[symbol.rows[0].number]),
            "progress": False,
            "threads": threads_a_symbol,
        }
        with at_row(symbol.first.where), on_cores(threads_a_symbol):
            market = _market_of(symbol, options.get("checkpoint"))
            experiment = order_experiment(market, paths, own_options)
            return _price(symbol, number, experiment, clock.leads[number])

    priced = _price_all(symbols, price, threads, show=options.get("progress", False))
    costs = {place: cost for each in priced for place, cost in each.costs.items()}
    in_table = sorted((row.number, n, row) for n, x in enumerate(symbols) for row in x.rows)
    exposures = zip(*(each.exposure for each in priced), strict=True)
    moneys = [row.money for row in rows]
    return Basket(
        symbols=tuple(symbols[number].name for _, number, _ in in_table),
        orders=tuple(costs[place] for place, _, _ in in_table),
        starts=tuple(row.order.start for _, _, row in in_table),
        correlation=correlation,
        currency_code=moneys[0].total_in,
        fx_rates={money.code: money.rate for money in moneys if money.code},
        clock=clock.words,
        _symbol_numbers=tuple(number for _, number, _ in in_table),
        _exposures=Exposures._make(map(np.concatenate, exposures)),
    )


def _read_correlation(given: object, symbols: int) -> float:
    correlation = arguments.ratio("correlation", given)
    least = -1 / max(symbols - 1, 1)  # below which their sum would have a negative variance
    if not least <= correlation <= 1:
        raise QrjaxError(f"correlation must be from {least:.2g} to 1 here, not {correlation:g}.")
    return correlation


def _price_all(
    symbols: list[Symbol], price: Callable[[int], _Priced], threads: int, *, show: bool
) -> list[_Priced]:
    """Price one symbol on each thread, since its few paths fill only one.

    The threads' warnings are collected, and given in a fixed order with their symbols in front.
    """
    this_thread = threading.local()
    messages: list[str] = []

    def price_by_name(number: int) -> _Priced:
        this_thread.prefix = f"{symbols[number].name}: "
        return price(number)

    def collect(message: Warning | str, *args: object, **kwargs: object) -> None:
        prefix = getattr(this_thread, "prefix", "")
        messages.append(f"{prefix}{message}")

    priced = []
    with (
        warnings.catch_warnings(),
        Threads(threads) as pool,
        progress_bar("Pricing", len(symbols), show=show) as advance,
    ):
        warnings.simplefilter("always", QrjaxWarning)
        warnings.showwarning = collect
        for each in in_order(pool, price_by_name, range(len(symbols)), ahead=len(symbols)):
            priced.append(each)
            advance(1)
    for message in sorted(messages):
        warn(message)
    return priced


def _price(symbol: Symbol, number: int, experiment: Experiment, lead: float) -> _Priced:
    market = _at_first_start(symbol, experiment.market)
    first = min(planned.order.start for planned in symbol.rows)

    def order_of(planned: PlannedRow, shares: int) -> ParentOrder:
        row = planned.row
        price = None if row.limit is None else row.limit * row.money.factor
        limit = limit_price(market, planned.order.side, price)
        return planned.order._replace(shares=shares, limit=limit, start=planned.order.start - first)

    groups = symbol.alike()
    orders = tuple(order_of(group[0], sum(planned.sent for planned in group)) for group in groups)
    for order in orders:
        order.warn_if_large(market)
    of_orders = price_placed([Placed(orders, market)], experiment)[0] if orders else []

    # A copy of the market lacks the engine's tables, which a large basket could not all keep.
    light = replace(market)
    paths = len(of_orders[0].paths["total"]) if orders else experiment.paths
    costs = {}
    for planned in symbol.rows:
        if not planned.sent:
            costs[planned.number] = _netted_whole(planned, replace(experiment, market=light), paths)
    for group, cost in zip(groups, of_orders, strict=True):
        for planned in group:
            costs[planned.number] = _part_of(replace(cost, market=light), planned)
    return _Priced(costs, exposure_of(number, orders, of_orders, market, lead))


def _at_first_start(symbol: Symbol, market: Market) -> Market:
    """Place a symbol's paths in the day. Rows that name no start are placed as `costs` does it."""
    orders = [planned.order for planned in symbol.rows]
    if any(planned.order.start or planned.row.start for planned in symbol.rows):
        return market.starting_after(min(order.start for order in orders))
    return max(orders, key=lambda order: order.duration).placed_in(market)


def _part_of(cost: Cost, planned: PlannedRow) -> Cost:
    """Give a row its share of the order that it is part of. Its netted shares cost nothing."""
    of_order = planned.sent / cost.shares
    sent = planned.sent / planned.order.shares
    paths = dict(cost.paths)
    paths |= {name: paths[name] * of_order for name in SHARE_COLUMNS}
    paths |= {name: paths[name] * sent for name in TICK_COLUMNS}
    return replace(
        cost,
        shares=planned.order.shares,
        netted=planned.netted,
        paths=paths,
        law_ticks=cost.law_ticks * sent,
    )


def _netted_whole(planned: PlannedRow, experiment: Experiment, paths: int) -> Cost:
    names = (*TICK_COLUMNS, *SHARE_COLUMNS, "seconds", "volume")
    return Cost(
        market=experiment.market,
        algorithm="netting",
        shares=planned.order.shares,
        duration=planned.order.duration,
        paths=dict.fromkeys(names, np.zeros(paths)),
        assumptions=experiment.assumptions().without("latency"),
        law_ticks=0.0,
        netted=planned.netted,
    )


def _market_of(symbol: Symbol, checkpoint: PathLike | None) -> Market:
    row = symbol.first
    if row.stated:
        market = _built(symbol, checkpoint)
    elif symbol.day.is_given:
        market = stress(str(row.model), **vars(symbol.day))
    else:
        market = load(str(row.model))
    if row.multiplier:
        market = market.replace(multiplier=row.multiplier)
    if row.money.factor != 1:
        # A market counts in ticks, so the tick alone puts all its prices in the total's currency.
        market = market.replace(tick=market.tick * row.money.factor)
    return with_a_session(market)


def _built(symbol: Symbol, checkpoint: PathLike | None) -> Market:
    """Build a symbol's market. That takes most of the time, so a checkpoint keeps it too."""
    figures = vars(symbol.first.stated)
    kept = None
    if checkpoint is not None:
        name = digest(repr((SOURCE, symbol.name, figures, symbol.session)), [])
        kept = Path(checkpoint).expanduser() / f"market-{name}.qrjax"
        if kept.is_file():
            return load(kept)
    market = build(**figures, **vars(symbol.day), name=symbol.name)
    if kept:
        market.save(kept)
    return market
