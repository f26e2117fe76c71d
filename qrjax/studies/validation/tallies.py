"""Sums over one day's event table, real or simulated, from which every statistic is made.

Prices, trades and order flow use all events. Rates, waits and states use those that the market's
recipe keeps. No window, lag or pair reaches across a gap in the data.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from qrjax.data.table import Columns, Seconds, columns_of, mid_prices, trading_time
from qrjax.estimation.counts import wait_bin
from qrjax.estimation.observations import Observations, observe
from qrjax.market.market import Market
from qrjax.model.events import CANCEL, MAX_SIZE, N_EVENTS, TRADE
from qrjax.model.next_event.clocks import WAIT_BINS
from qrjax.model.numerics.time import NS_PER_SECOND
from qrjax.model.projection import BASE_STATES, IMBALANCE_BINS, Projection
from qrjax.studies.validation.dynamics import dynamics
from qrjax.studies.validation.transfer import passive_fills

HORIZONS = (1, 2, 5, 10, 30, 60, 120, 300)
"""Seconds over which the mid's change is measured, from every whole second."""
SIGN_LAGS = (1, 2, 3, 5, 10, 20, 50, 100)
RESPONSE_LAGS = (1, 3, 10, 30, 100, 300)
"""In events."""
RETURNS = np.arange(-200, 201) / 2
"""In ticks."""
QUEUES = 2 ** (np.arange(40) / 3)
FLOWS = np.sinh(np.arange(-30, 31) / 3)
"""Both in MES: the centres of the bins of queue sizes, and of order flow imbalance over 10 s."""
SMALL_QUEUE = 10
SPREADS = 5
BURST_MS = 10

Sums = dict[str, np.ndarray]


class Tally(NamedTuple):
    sums: Sums
    hourly_volumes: list[float]
    volatility: float
    """The paper's: the root mean square change of the last traded price over 5-minute bins."""


def tally(day: pd.DataFrame | Columns, market: Market) -> Tally:
    columns = columns_of(day)
    observed = observe(columns, Projection(), market.mes, market.wide_spread_events)
    columns["stretch"] = np.cumsum(columns["after_gap"])
    rows = np.flatnonzero(columns["kind"] == TRADE)
    trades = {name: x[rows] for name, x in columns.items()}
    sums = (
        _activity(observed, market)
        | _prices(columns, market.mes[0])
        | _trades(trades, columns, market.mes[0])
    )
    sums |= _responses(observed) | _survival(columns, market.mes[0])
    sums |= dynamics(columns, market.mes[0]) | passive_fills(columns)

    traded = trading_time(columns) / NS_PER_SECOND
    hour, hours = traded[rows] // 3600, int((traded[-1] + 60) // 3600)
    volumes = np.bincount(hour.astype(int), trades["filled"] / market.mes[0], hours)[:hours]
    n, squares = sums["traded_price_changes"]
    return Tally(sums, volumes.tolist(), float(np.sqrt(squares / n)) if n else np.nan)


def _activity(observed: Observations, market: Market) -> Sums:
    state, columns, timed = observed.state, observed.columns, ~np.isnan(observed.wait)
    is_trade, wait = columns["kind"] == TRADE, observed.wait
    fast = (wait >= market.latency.low) & (wait <= market.latency.high)
    imbalance = state % IMBALANCE_BINS
    queues = [
        np.concatenate([columns[f"bid_{i + 1}"], columns[f"ask_{i + 1}"]]) / market.mes[i]
        for i in range(2)
    ]
    return {
        "cells": _count(state * N_EVENTS + observed.type, BASE_STATES * N_EVENTS).reshape(
            -1, N_EVENTS
        ),
        "timed": _count(state[timed], BASE_STATES),
        "seconds": _count(state[timed], BASE_STATES, wait[timed]),
        "waits": _count(wait_bin(wait[timed]), WAIT_BINS),
        "below_latency": np.array([np.sum(wait < market.latency.mode)]),
        "imbalance_at_trades": np.array(
            [
                _count(imbalance[is_trade & x], IMBALANCE_BINS)
                for x in (is_trade, fast, wait > market.latency.high)
            ]
        ),
        "queues": np.array(
            [_count(np.rint(3 * np.log2(np.maximum(x, 1))), len(QUEUES)) for x in queues]
        ),
        "queue_sums": np.array([x.sum() for x in queues]),
    }


def _prices(columns: Columns, mes: int) -> Sums:
    bid, ask, changes = columns["bid_price"], columns["ask_price"], Seconds.of(columns).changes
    mid = mid_prices(columns)
    moves = {seconds: changes(mid, seconds) for seconds in HORIZONS}
    flow = _side_flow(bid, columns["bid_1"]) - _side_flow(-ask, columns["ask_1"])
    flow = changes(np.cumsum(np.concatenate([[0], flow])) / mes, 10)

    tight = ask - bid == 1
    steps, tight_stretch = np.sign(np.diff(bid[tight])), columns["stretch"][tight]
    moved = (steps != 0) & (np.diff(tight_stretch) == 0)
    pairs, products = _lagged(steps[moved], tight_stretch[1:][moved], 1)
    return {
        "mid_changes": np.array([[len(x), x.sum(), x @ x, np.sum(x**4)] for x in moves.values()]),
        "returns": np.array(
            [_count(2 * moves[s] + len(RETURNS) // 2, len(RETURNS)) for s in (10, 60, 300)]
        ),
        "moves": np.array([moved.sum(), pairs, (pairs + products) / 2]),
        "flow": _count(np.rint(3 * np.arcsinh(flow)) + len(FLOWS) // 2, len(FLOWS)),
        "flow_moments": np.array([len(flow), flow @ flow, flow @ moves[10], moves[10] @ moves[10]]),
    }


def _side_flow(price: np.ndarray, queue: np.ndarray) -> np.ndarray:
    """Shares that came to a best quote less those that left it, where a higher price is better."""
    change = np.diff(price)
    return (change >= 0) * queue[1:] - (change <= 0) * queue[:-1]


def _trades(trades: Columns, columns: Columns, mes: int) -> Sums:
    signs, stretch = trades["side"].astype(float), trades["stretch"]
    price = np.where(signs > 0, trades["ask_price"], trades["bid_price"])
    bins = (trades["time_ns"] - columns["time_ns"][0]) // (300 * NS_PER_SECOND)
    last = np.flatnonzero(np.diff(bins, append=bins[-1:] + 1))
    changes = np.diff(price[last])[(np.diff(bins[last]) == 1) & (np.diff(stretch[last]) == 0)]
    waits = np.diff(trades["time_ns"])[np.diff(stretch) == 0]
    return {
        "trade_waits": np.array([len(waits), np.sum(waits < BURST_MS * NS_PER_SECOND // 1000)]),
        "trade_signs": np.array([_lagged(signs, stretch, lag) for lag in SIGN_LAGS]),
        "trade_sizes": _count(-(-trades["filled"] // mes) - 1, MAX_SIZE),
        "volume": np.array([trades["filled"].sum() / mes]),
        "spread_at_trades": _count(trades["ask_price"] - trades["bid_price"] - 1, SPREADS),
        "traded_price_changes": np.array([len(changes), changes @ changes]),
    }


def _responses(observed: Observations) -> Sums:
    """The mid's move toward the side of each class of event."""
    columns, group, rows = observed.columns, observed.type // 2, []
    mid, stretch = mid_prices(columns), np.cumsum(np.isnan(observed.wait))
    for lag in RESPONSE_LAGS:
        inside = stretch[lag:] == stretch[:-lag]
        move = (mid[lag:] - mid[:-lag]) * columns["side"][:-lag] * inside
        rows.append([np.bincount(group[:-lag], x, N_EVENTS // 2) for x in (inside, move)])
    return {"responses": np.array(rows, float)}


def _survival(columns: Columns, mes: int) -> Sums:
    """The time from each event until a small best queue is emptied, by its size and its history.

    A queue is *worn* if it was once over twice as large. One that is outbid is not counted.
    """
    table = np.zeros((2, 2 * SMALL_QUEUE))
    removes = (columns["kind"] == TRADE) | ((columns["kind"] == CANCEL) & (columns["level"] == 1))
    for side, name in ((-1, "bid"), (1, "ask")):
        queue, price = columns[f"{name}_1"], columns[f"{name}_price"]
        life = np.cumsum((np.diff(price, prepend=price[0]) != 0) | columns["after_gap"])
        end = np.cumsum(np.bincount(life))[life] - 1
        emptied = removes & (columns["side"] == side) & (columns["size"] >= queue)
        peak = np.maximum.accumulate(queue + (life << 32)) - (life << 32)
        units = -(-queue // mes)
        used = emptied[end] & (units <= SMALL_QUEUE)
        index = (units - 1 + SMALL_QUEUE * (peak > 2 * queue))[used]
        seconds = (columns["time_ns"][end] - columns["time_ns"])[used] / NS_PER_SECOND
        table += _count(index, 2 * SMALL_QUEUE), _count(index, 2 * SMALL_QUEUE, seconds)
    return {"survival": table.reshape(2, 2, SMALL_QUEUE)}


def _lagged(values: np.ndarray, stretch: np.ndarray, lag: int) -> tuple[float, float]:
    """The number of pairs `lag` apart, and the sum of their products."""
    inside = stretch[lag:] == stretch[:-lag]
    return inside.sum(), (values[lag:] * values[:-lag])[inside].sum()


def _count(index: np.ndarray, bins: int, weights: np.ndarray | None = None) -> np.ndarray:
    """A histogram whose outermost bins take whatever lies beyond."""
    inside = np.clip(index, 0, bins - 1).astype(int, copy=False)
    return np.bincount(inside, weights, bins).astype(float)
