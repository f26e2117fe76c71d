"""Sums over one day's event table, real or simulated, from which every statistic is made.

Prices, trades and order flow use all events. Rates, waits and states use those that the market's
recipe keeps. A *stretch* is a run of events without a gap in the data, and no window, lag or pair
reaches from one stretch to the next.
"""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from qrjax.calibration.forecast_edge import moves_ahead
from qrjax.data.table import Columns, Seconds, columns_of, mid_prices, trading_time
from qrjax.estimation.counts import wait_bin
from qrjax.estimation.observations import Observations, observe
from qrjax.market.market import Market
from qrjax.model.events import (
    ADD,
    ASK,
    BID,
    BID_CREATE,
    BID_TRADE,
    CANCEL,
    EVENT_TYPES,
    MAX_SIZE,
    N_EVENTS,
    PAIRS,
    TRADE,
)
from qrjax.model.next_event.clocks import WAIT_BINS
from qrjax.model.numerics.time import NS_PER_SECOND
from qrjax.model.projection import BASE_STATES, IMBALANCE_BINS, Projection
from qrjax.studies.validation.dynamics import DynamicsSums, dynamics_sums
from qrjax.studies.validation.forecast import ForecastSums, LinearForecast
from qrjax.studies.validation.moments import (
    Histogram,
    Mean,
    Moments,
    Powers,
    Series,
    Values,
    histogram,
    scalar,
)

HORIZONS = (1, 2, 5, 10, 30, 60, 120, 300)
"""The mid's change is measured over this many seconds, from every whole second."""
RETURN_HORIZONS = (10, 60, 300)
"""For these, its whole distribution is kept."""
FLOW_WINDOW = 10
"""The order flow imbalance is summed over this many seconds."""
SIGN_LAGS = (1, 2, 3, 5, 10, 20, 50, 100)
"""The signs of trades are compared this many trades apart."""
RESPONSE_LAGS = (1, 3, 10, 30, 100, 300)
"""The mid's response to an event is measured this many events later."""
FILL_HORIZON = 300
"""A passive fill is marked to the mid this many events later."""
BURST_MS = 10
"""A trade that comes within this many milliseconds of the last is part of a burst."""
SMALL_QUEUE = 10
"""Survival is measured for best queues of up to this many MES."""
LEVELS = (1, 2)

IMBALANCES = np.linspace(-1, 1, IMBALANCE_BINS)
RETURNS = np.arange(-200, 201) / 2
"""The centres of the bins of the mid's change, in ticks."""
SPREADS = np.arange(1, 6)
"""The bins of the spread, in ticks."""
TRADE_SIZES = np.arange(1, MAX_SIZE + 1)
"""The bins of a trade's size, in MES rounded up."""
QUEUES = 2 ** (np.arange(40) / 3)
"""The centres of the bins of a queue's size, in MES."""
FLOWS = np.sinh(np.arange(-30, 31) / 3)
"""The centres of the bins of the order flow imbalance, in MES."""

AT_BEST_BID = {
    "add": EVENT_TYPES.index((ADD, 1, BID)),
    "cancel": EVENT_TYPES.index((CANCEL, 1, BID)),
    "trade": BID_TRADE,
    "create": BID_CREATE,
}
"""For each kind of event, its type when it happens at the best bid."""

_VOLATILITY_BIN_SECONDS = 300


class EventSums(NamedTuple):
    """Sums over the events that the market's recipe keeps."""

    counts: Float[np.ndarray, "*samples states types"]
    wait_by_state: Mean
    """The seconds since the event before. A stretch's first event has no wait."""
    wait_histogram: Histogram
    waits_below_latency: Values
    imbalance_at_trades: Histogram
    imbalance_at_fast_trades: Histogram
    """A fast trade's wait lies within the band of the market's latency."""
    imbalance_at_slow_trades: Histogram
    """A slow trade's wait is longer than that."""
    queue_size: dict[int, Mean]
    """For each level, the queues on both sides, in MES of that level."""
    queue_histogram: dict[int, Histogram]
    responses: dict[str, dict[int, Mean]]
    """For each kind of event at the best quotes and each lag, the mid's move toward its side."""


class PriceSums(NamedTuple):
    mid_changes: dict[int, Powers]
    """For each of the `HORIZONS`, the mid's changes in ticks."""
    return_histogram: dict[int, Histogram]
    moves: Values
    """How often the mid moved from one book with a spread of one tick to the next such book."""
    move_repeats: Mean
    """Whether such a move had the direction of the one before."""
    flow_pairs: Moments
    """Here x is a window's order flow imbalance in MES, and y the mid's change over it."""
    flow_histogram: Histogram


class TradeSums(NamedTuple):
    size: Mean
    """The shares that each trade filled, in MES."""
    size_histogram: Histogram
    spread_histogram: Histogram
    sign_products: dict[int, Mean]
    """For each of the `SIGN_LAGS`, the products of the signs of trades that lie so far apart."""
    in_burst: Mean
    squared_price_change: Mean
    """The square of the last traded price's change from one 5-minute bin to the next."""


class QueueSums(NamedTuple):
    """What becomes of orders that rest in a best queue."""

    fresh_survival: Mean
    """The seconds until a small queue is emptied, for each size from 1 MES to `SMALL_QUEUE`."""
    worn_survival: Mean
    """The same for queues that were once over twice as large, which the first leaves out."""
    front_markout: Mean
    """What the passive side gains, in ticks, from a trade that leaves its queue standing."""
    back_markout: Mean
    """The same for a trade that empties its queue, and so reaches the orders at the back."""


class Sums(NamedTuple):
    """All that the statistics need of one or more days. It is a pytree of arrays that add up."""

    events: EventSums
    prices: PriceSums
    trades: TradeSums
    queues: QueueSums
    dynamics: DynamicsSums
    forecasts: dict[int, ForecastSums]
    """For each horizon, how the learned forecast did. It is empty if none was scored."""

    def plus(self, other: "Sums") -> "Sums":
        return jax.tree.map(np.add, self, other)


class Tally(NamedTuple):
    """One day's sums, and those of its figures that do not add up over days."""

    sums: Sums
    hourly_volumes: list[float]
    """The MES traded in each whole hour of trading."""
    volatility: float
    """This is the paper's: the root mean square change of the traded price over 5-minute bins."""


def tally(
    day: pd.DataFrame | Columns, market: Market, forecast: LinearForecast | None = None
) -> Tally:
    """Measure one day's event table in the market's units, and score any `forecast` on it."""
    columns = columns_of(day)
    observed = observe(columns, Projection(), market.mes, market.wide_spread_events)
    columns["stretch"] = np.cumsum(columns["after_gap"])
    mes = market.mes[0]
    sums = Sums(
        events=_event_sums(observed, market),
        prices=_price_sums(columns, mes),
        trades=_trade_sums(columns, mes),
        queues=_queue_sums(columns, mes),
        dynamics=dynamics_sums(columns, mes),
        forecasts=forecast.sums(columns) if forecast else {},
    )
    squares = sums.trades.squared_price_change
    volatility = float(np.sqrt(squares.value)) if squares.n else np.nan
    return Tally(sums, _hourly_volumes(columns, mes), volatility)


def _hourly_volumes(columns: Columns, mes: int) -> list[float]:
    seconds = trading_time(columns) / NS_PER_SECOND
    whole_hours = int((seconds[-1] + 60) // 3600)  # an hour may lack its last minute
    is_trade = columns["kind"] == TRADE
    hour = (seconds[is_trade] // 3600).astype(int)
    volumes = np.bincount(hour, weights=columns["filled"][is_trade] / mes, minlength=whole_hours)
    return volumes[:whole_hours].tolist()


def _event_sums(observed: Observations, market: Market) -> EventSums:
    columns = observed.columns
    wait = observed.wait
    has_wait = ~np.isnan(wait)
    counts = histogram(observed.state * N_EVENTS + observed.type, BASE_STATES * N_EVENTS)

    imbalance = observed.state % IMBALANCE_BINS
    is_trade = columns["kind"] == TRADE
    is_fast = (wait >= market.latency.low) & (wait <= market.latency.high)
    is_slow = wait > market.latency.high

    queue_size = {}
    queue_histogram = {}
    for level in LEVELS:
        shares = np.concatenate([columns[f"bid_{level}"], columns[f"ask_{level}"]])
        sizes = shares / market.mes[level - 1]
        queue_size[level] = Mean.of(sizes)
        queue_histogram[level] = histogram(np.rint(3 * np.log2(np.maximum(sizes, 1))), len(QUEUES))

    return EventSums(
        counts=counts.reshape(BASE_STATES, N_EVENTS),
        wait_by_state=Mean.by_bin(observed.state[has_wait], wait[has_wait], BASE_STATES),
        wait_histogram=histogram(wait_bin(wait[has_wait]), WAIT_BINS),
        waits_below_latency=scalar(np.count_nonzero(wait < market.latency.mode)),
        imbalance_at_trades=histogram(imbalance[is_trade], IMBALANCE_BINS),
        imbalance_at_fast_trades=histogram(imbalance[is_trade & is_fast], IMBALANCE_BINS),
        imbalance_at_slow_trades=histogram(imbalance[is_trade & is_slow], IMBALANCE_BINS),
        queue_size=queue_size,
        queue_histogram=queue_histogram,
        responses=_responses(observed),
    )


def _responses(observed: Observations) -> dict[str, dict[int, Mean]]:
    mid = mid_prices(observed.columns)
    side = observed.columns["side"]
    stretch = np.cumsum(np.isnan(observed.wait))
    pair = observed.type // 2  # one event at the bid and at the ask are neighbouring types
    responses: dict[str, dict[int, Mean]] = {kind: {} for kind in AT_BEST_BID}
    for lag in RESPONSE_LAGS:
        unbroken = stretch[lag:] == stretch[:-lag]
        moves = (mid[lag:] - mid[:-lag]) * side[:-lag] * unbroken
        counts = np.bincount(pair[:-lag], weights=unbroken, minlength=PAIRS)
        totals = np.bincount(pair[:-lag], weights=moves, minlength=PAIRS)
        for kind, event_type in AT_BEST_BID.items():
            own = event_type // 2
            responses[kind][lag] = Mean(n=scalar(counts[own]), total=scalar(totals[own]))
    return responses


def _price_sums(columns: Columns, mes: int) -> PriceSums:
    bid = columns["bid_price"]
    ask = columns["ask_price"]
    mid = mid_prices(columns)
    seconds = Seconds.of(columns)
    changes = {horizon: seconds.changes(mid, horizon) for horizon in HORIZONS}
    return_histogram = {
        horizon: histogram(2 * changes[horizon] + len(RETURNS) // 2, len(RETURNS))
        for horizon in RETURN_HORIZONS
    }

    net_flow = _inflow(bid, columns["bid_1"]) - _inflow(-ask, columns["ask_1"])
    flow_so_far = np.cumsum(np.concatenate([[0], net_flow])) / mes
    flow = seconds.changes(flow_so_far, FLOW_WINDOW)

    # A spread that opens and closes again is no move, so only one-tick books are compared.
    is_narrow = ask - bid == 1
    directions = np.sign(np.diff(bid[is_narrow]))
    stretch = columns["stretch"][is_narrow]
    is_move = (directions != 0) & (np.diff(stretch) == 0)
    direction_products = _lagged_products(directions[is_move], stretch[1:][is_move], lag=1)

    return PriceSums(
        mid_changes={horizon: Powers.of(changes[horizon]) for horizon in HORIZONS},
        return_histogram=return_histogram,
        moves=scalar(is_move.sum()),
        move_repeats=Mean.of(direction_products > 0),
        flow_pairs=Moments.of(flow, changes[FLOW_WINDOW]),
        flow_histogram=histogram(np.rint(3 * np.arcsinh(flow)) + len(FLOWS) // 2, len(FLOWS)),
    )


def _inflow(price: Series, queue: Series) -> Series:
    """Count the shares that came to a best quote less those that left. A higher price is better."""
    change = np.diff(price)
    return (change >= 0) * queue[1:] - (change <= 0) * queue[:-1]


def _lagged_products(values: Series, stretch: Series, lag: int) -> Series:
    unbroken = stretch[lag:] == stretch[:-lag]
    return (values[lag:] * values[:-lag])[unbroken]


def _trade_sums(columns: Columns, mes: int) -> TradeSums:
    rows = np.flatnonzero(columns["kind"] == TRADE)
    time = columns["time_ns"][rows]
    signs = columns["side"][rows].astype(float)
    filled = columns["filled"][rows]
    bid = columns["bid_price"][rows]
    ask = columns["ask_price"][rows]
    stretch = columns["stretch"][rows]
    waits = np.diff(time)[np.diff(stretch) == 0]

    price = np.where(signs > 0, ask, bid)
    bins = (time - columns["time_ns"][0]) // (_VOLATILITY_BIN_SECONDS * NS_PER_SECOND)
    last_of_bin = np.flatnonzero(np.diff(bins, append=bins[-1:] + 1))
    are_neighbours = (np.diff(bins[last_of_bin]) == 1) & (np.diff(stretch[last_of_bin]) == 0)
    price_changes = np.diff(price[last_of_bin])[are_neighbours].astype(float)

    return TradeSums(
        size=Mean.of(filled / mes),
        size_histogram=histogram(np.ceil(filled / mes) - 1, len(TRADE_SIZES)),
        spread_histogram=histogram(ask - bid - 1, len(SPREADS)),
        sign_products={lag: Mean.of(_lagged_products(signs, stretch, lag)) for lag in SIGN_LAGS},
        in_burst=Mean.of(waits < BURST_MS * NS_PER_SECOND // 1000),
        squared_price_change=Mean.of(price_changes**2),
    )


def _queue_sums(columns: Columns, mes: int) -> QueueSums:
    bids = _small_queues(columns, BID, mes)
    asks = _small_queues(columns, ASK, mes)
    size = np.concatenate([bids.size, asks.size])
    seconds = np.concatenate([bids.seconds, asks.seconds])
    is_worn = np.concatenate([bids.is_worn, asks.is_worn])

    moves = moves_ahead(columns, FILL_HORIZON)
    trades = np.flatnonzero((columns["kind"] == TRADE) & ~np.isnan(moves))
    side = columns["side"][trades]
    spread = columns["ask_price"][trades] - columns["bid_price"][trades]
    queue = np.where(side == ASK, columns["ask_1"][trades], columns["bid_1"][trades])
    empties = columns["size"][trades] >= queue
    markouts = spread / 2 - side * moves[trades]

    return QueueSums(
        fresh_survival=Mean.by_bin(size[~is_worn] - 1, seconds[~is_worn], SMALL_QUEUE),
        worn_survival=Mean.by_bin(size[is_worn] - 1, seconds[is_worn], SMALL_QUEUE),
        front_markout=Mean.of(markouts[~empties]),
        back_markout=Mean.of(markouts[empties]),
    )


class _SmallQueues(NamedTuple):
    """An entry for each event that finds a small best queue, which is emptied in the end."""

    size: Series
    """The queue's size then, in MES rounded up."""
    seconds: Series
    """The time from then until it is emptied."""
    is_worn: Series


def _small_queues(columns: Columns, side: int, mes: int) -> _SmallQueues:
    name = "bid" if side == BID else "ask"
    queue = columns[f"{name}_1"]
    price = columns[f"{name}_price"]
    # A queue lives until the best price changes. Each event gets the number of its queue's life.
    life = np.cumsum((np.diff(price, prepend=price[0]) != 0) | columns["after_gap"])
    last_row = np.cumsum(np.bincount(life))[life] - 1

    cancels_at_best = (columns["kind"] == CANCEL) & (columns["level"] == 1)
    removes = ((columns["kind"] == TRADE) | cancels_at_best) & (columns["side"] == side)
    empties = removes & (columns["size"] >= queue)
    # Lifting each life above all earlier ones makes the running maximum start afresh in it.
    lift = life << 32
    largest_so_far = np.maximum.accumulate(queue + lift) - lift

    # A queue that ends by being outbid is not counted.
    rows = np.flatnonzero(empties[last_row] & (queue <= SMALL_QUEUE * mes))
    return _SmallQueues(
        size=np.ceil(queue[rows] / mes),
        seconds=(columns["time_ns"][last_row[rows]] - columns["time_ns"][rows]) / NS_PER_SECOND,
        is_worn=largest_so_far[rows] > 2 * queue[rows],
    )
