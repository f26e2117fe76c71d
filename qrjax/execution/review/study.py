"""`tca`: measure a desk's real orders, and simulate each to see whether it was unusual."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from qrjax._host.display import listing
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax.calibration.fitting import fit
from qrjax.calibration.impact.fills import Fills
from qrjax.calibration.impact.slippage import Measured, measure_orders, session_for
from qrjax.calibration.tuning.anchor_settings import with_anchor
from qrjax.data import Dataset
from qrjax.data.dataset import is_in_sample
from qrjax.data.user_tables.columns import snake_case
from qrjax.errors import QrjaxError
from qrjax.execution.cost.orders import order_experiment
from qrjax.execution.review.expectation import Expectation, expectations, usual_paths
from qrjax.execution.review.result import Review
from qrjax.execution.uncertainty import range_lines
from qrjax.experiment.assumptions import Assumption, Assumptions
from qrjax.experiment.experiment import Experiment, checked_options
from qrjax.experiment.options import USUAL, DataOptions, read_options, takes_options
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.requirements import require_anchor

_USUAL_GROUPS = ("broker", "exec_broker", "algorithm", "algo", "strategy")
_OWN_GROUPS = ("symbol", "side", "date")
_SEVERAL = "(several)"


@takes_options(*USUAL, reads_data=True)
def tca(
    fills: object,
    data: object,
    model: Market | PathLike | None = None,
    *,
    by: str | Iterable[str] | None = None,
    paths: int | None = None,
    **options: Unpack[DataOptions],
) -> Review:
    """Review real orders: what each paid, what the model expected, and whether it was unusual.

    Each order is simulated at its own size, time of day and pace, with market orders and no fees.
    One with a fill outside the data's hours or far from its quotes is named, and is not scored.

        review = qrjax.tca("fills.csv", "data/", by="broker")
        review.to_html("review.html")

    Args:
        fills: A csv or a frame with a row for each fill: `order_id`, `arrival_time`, `time`,
            `side`, `shares` and `price`. It may also have `symbol`, and labels such as `broker`.
            Times that name no zone are in the data's.
        data: The market data of those days, as `qrjax.fit` takes it.
        model: An anchored market, a model file or a preset's name. By default a market is fitted to
            the data, for each symbol.
        by: The columns by which the summary compares orders. By default they are those of the
            broker and the algorithm, if there are any.
        paths: How many paths to simulate for each order. By default they are 256, and for many long
            orders down to 32.
        **options: `symbol`, `hours` and the rest of `qrjax.data.open_days`.

    Returns:
        A row for each order, their total, and comparisons by any column.
    """
    checked_options(options)
    if paths is not None:
        paths = arguments.count("paths", paths, least=2)
    asked = [] if by is None else [snake_case(name) for name in arguments.names("by", by)]
    table = Fills(fills, also_labels=asked)
    groups = _checked_groups(asked, table)
    reading = read_options(options)
    symbols = table.chosen_symbols(reading.get("symbol"))
    given = None if model is None else _checked_model(model, symbols)

    rows: list[dict[str, Any]] = []
    arrivals = []
    assumptions = []
    zones = set()
    for number, symbol in enumerate(symbols):
        days = table.open_data(data, symbol, **reading)
        zones.add(days.tz)
        _require_one_currency(table, zones)
        progress = options.get("progress", False)
        market = given or fit(days, progress=progress, scheduler=options.get("scheduler"))
        orders = measure_orders(table, symbol, days, market)
        scored = [order for order in orders if order.is_scored]

        market = with_anchor(market, session=session_for(market, days))
        count = paths or usual_paths(scored, market, 1 / len(symbols))
        experiment = order_experiment(market, count, options)
        experiment = replace(experiment, seed=(experiment.seed + (number << 20)) % 2**32)
        name = symbol or days.symbol or market.name
        rows += _rows(orders, expectations(scored, experiment), name, table, experiment, days)
        arrivals += [order.arrival / 1e9 for order in orders]
        assumptions.append((name, _assumptions(experiment, days)))

    return Review(
        currency_code=table.currency,
        groups=tuple(groups),
        assumptions=Assumptions.by_name(assumptions, most=np.inf),
        _orders=pd.DataFrame(rows),
        _arrivals=np.array(arrivals),
        _labels=(*_OWN_GROUPS, *table.labels),
    )


def _checked_groups(asked: list[str], table: Fills) -> list[str]:
    known = [*table.labels, *_OWN_GROUPS]
    usual = [name for name in _USUAL_GROUPS if name in table.labels]
    return [arguments.choice("by", name, known) for name in asked] or usual


def _checked_model(model: Market | PathLike, symbols: list[str]) -> Market:
    if len(symbols) > 1:
        raise QrjaxError(
            f"A model is of one asset, and the fills are in {listing(symbols)}. Give --symbol, or "
            "leave the model out for each to be fitted."
        )
    market = load(model).drawn()
    require_anchor(market)
    return market


def _require_one_currency(table: Fills, zones: set[str]) -> None:
    if len(zones) > 1 and table.currency is None:
        raise QrjaxError(
            f"The symbols trade in {listing(zones)}, so their money may not add up. Add a column "
            "currency, or review each currency apart."
        )


def _rows(
    orders: list[Measured],
    expected: Iterable[Expectation],
    symbol: str,
    table: Fills,
    experiment: Experiment,
    days: Dataset,
) -> Iterator[dict[str, Any]]:
    market = experiment.market
    remaining = iter(list(expected))
    for order in orders:
        arrival = pd.Timestamp(order.arrival, tz=days.tz)
        row = {
            "order_id": order.id,
            "symbol": symbol,
            "date": str(arrival.date()),
            "arrival_time": arrival.isoformat(),
            "side": "buy" if order.side > 0 else "sell",
            "shares": abs(order.shares),
            "fills": len(order.rows),
            "fill_price": order.price * market.tick,
        }
        if order.is_scored:
            row |= _figures(order, next(remaining), market)
        row["note"] = order.note
        row["noted_fill"] = order.noted_fill
        for name, texts in table.labels.items():
            own = {texts[fill] for fill in order.rows} - {""}
            row.setdefault(name, _SEVERAL if len(own) > 1 else "".join(own))
        yield row


def _figures(order: Measured, expected: Expectation, market: Market) -> dict[str, float]:
    bps_a_tick = 1e4 / abs(order.arrival_mid)
    in_ticks = {
        "slippage_bps": order.slippage,
        "spread_bps": order.spread,
        "impact_bps": expected.impact,
        "timing_bps": order.slippage - order.spread - expected.impact,
        "vwap_bps": order.side * (order.price - order.vwap),
        "expected_bps": expected.mean,
        "low_bps": expected.range.low,
        "high_bps": expected.range.high,
        "deviation_bps": expected.deviation,
    }
    return {
        "arrival_price": order.arrival_mid * market.tick,
        "duration_s": order.duration,
        "value": abs(order.arrival_mid * order.shares) * market.tick_value,
        **{name: ticks * bps_a_tick for name, ticks in in_ticks.items()},
        "percentile": expected.percentile,
    }


def _assumptions(experiment: Experiment, days: Dataset) -> Assumptions:
    market = experiment.market
    assert market.session is not None
    origin = f"{market.name}, anchored"
    if is_in_sample(days, market.provenance):
        origin += " and fitted to these days"
    pace = "its own size, time of day and pace"
    if not market.session.has_shape:
        pace = "its own size and pace, in a market whose times of day are all alike"
    simulation = f"each order runs on {experiment.paths:,} paths, with market orders, at {pace}"
    own = [
        Assumption("model", origin, {"model": "anchored"}),
        Assumption("simulation", simulation, {"paths": experiment.paths}),
        Assumption(*range_lines(market)[0], {}),
        Assumption("fees", "are left out, of the real orders and of the simulated ones", {}),
    ]
    of_market = Assumptions.of(market, clock=experiment.clock).without("model", "start", "fees")
    return Assumptions(tuple(own)).plus(of_market.entries)
