"""What a simple forecast of the mid earns on a market's own data.

A fit notes that figure down, and the audit compares it with what forecasts earn on simulated paths.
The predictors are the book, and exponentially weighted sums of what has happened to it. One
definition of them serves a running strategy, in JAX, and a whole event table, in NumPy. Each
changes sign with the side, and none reaches across a gap in the data. Shares are counted in units
of `queue`, the market's mean best queue.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Float32

from qrjax._host.inputs import arguments
from qrjax.data import Dataset
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns, columns_of, mid_prices
from qrjax.experiment.estimates import Estimate, ratio_of
from qrjax.market.market import Market
from qrjax.model.book import Book
from qrjax.model.events import DEPTH
from qrjax.trading.strategy import View

HORIZON = 300
"""A forecast looks so many events ahead."""
TRADED_SHARE = 1 / 20
"""A forecaster trades on this share of its forecasts, the strongest."""

_HALF_LIVES = np.array([3, 20, 150])
"""The sums forget over these numbers of events."""
_DECAYS = 0.5 ** (1 / _HALF_LIVES)
_BOOK_PREDICTORS = 4
_FLOWS = 3

PREDICTORS = _BOOK_PREDICTORS + _FLOWS * len(_DECAYS)
IMBALANCE = 0
"""The predictor with this index is the imbalance of the best queues."""

_STRIDE = 8
"""Neighbouring events say much the same, so only one in so many becomes an example."""
_FOLDS = 20
_MOST_DAYS = 8
_MOST_EVENTS = 1_000_000

_EDGE_KEY = "forecast_edge_ticks"
_STDERR_KEY = "forecast_edge_stderr_ticks"


def narrow_spread(market: Market) -> int:
    """The spread, in ticks, at which a taker would act: a narrow one that is not yet rare."""
    return max(math.floor(market.spread - 0.5), 1)


def record_edge(market: Market, days: Dataset) -> Market:
    """Note the data's edge in the market's provenance, if there is data enough to measure it."""
    spread = narrow_spread(market)
    edge = held_out_edge(Examples.of(_sample_days(days), market.depth, spread), spread)
    if not np.isfinite(edge.stderr):
        return market
    noted = {_EDGE_KEY: round(edge.value, 3), _STDERR_KEY: round(edge.stderr, 3)}
    return market.replace(provenance={**market.provenance, **noted})


def recorded_edge(market: Market) -> Estimate | None:
    provenance = market.provenance
    if _EDGE_KEY not in provenance or _STDERR_KEY not in provenance:
        return None
    return Estimate(
        value=arguments.number(_EDGE_KEY, provenance[_EDGE_KEY]),
        stderr=arguments.number(_STDERR_KEY, provenance[_STDERR_KEY]),
    )


def _sample_days(days: Dataset) -> Iterator[Columns]:
    """Yield the middles of evenly spaced days."""
    chosen = days.days[:: math.ceil(len(days.days) / _MOST_DAYS)]
    most = _MOST_EVENTS // len(chosen)
    for day in chosen:
        first = max(day.events - most, 0) // 2
        yield columns_of(day.load().iloc[first : first + most])


class Examples(NamedTuple):
    """Moments at one narrow spread, in order, with the mid's change after each."""

    predictors: Float[np.ndarray, "moments predictors"]
    moves: Float[np.ndarray, " moments"]
    """The change over the whole horizon, in ticks."""
    early_moves: Float[np.ndarray, " moments"]
    """The change over the first third of the horizon."""

    @classmethod
    def of(cls, days: Iterable[Columns], queue: float, spread: int = 1) -> "Examples":
        predictors = [np.zeros((0, PREDICTORS))]
        moves = [np.zeros(0)]
        early_moves = [np.zeros(0)]
        for columns in days:
            ahead = tradable_moves(columns, HORIZON, spread)
            kept = np.flatnonzero(~np.isnan(ahead))[::_STRIDE]
            if len(kept):
                predictors.append(table_predictors(columns, queue)[kept])
                moves.append(ahead[kept])
                early_moves.append(tradable_moves(columns, HORIZON // 3, spread)[kept])
        return cls(np.concatenate(predictors), np.concatenate(moves), np.concatenate(early_moves))

    @property
    def windows(self) -> float:
        """How many horizons the examples would fill end to end."""
        return len(self.moves) * _STRIDE / HORIZON


def held_out_edge(examples: Examples, spread: int = 1) -> Estimate:
    """Estimate what the strongest linear forecasts earn, in ticks a share after half the spread.

    Each fold of the examples is forecast from the others, and is one draw for the error. Real data
    is scarce, so the weights are learned from the early moves, which hold less noise.
    """
    if examples.windows < _FOLDS:
        return Estimate(np.nan, np.nan)
    count = len(examples.moves)
    folds = _FOLDS * np.arange(count) // count
    forecasts = np.zeros(count)
    for fold in range(_FOLDS):
        is_held_out = folds == fold
        weights = fit_linear(examples.predictors[~is_held_out], examples.early_moves[~is_held_out])
        forecasts[is_held_out] = examples.predictors[is_held_out] @ weights

    is_traded = np.abs(forecasts) > np.quantile(np.abs(forecasts), 1 - TRADED_SHARE)
    gains = np.where(is_traded, np.sign(forecasts) * examples.moves - spread / 2, 0)
    return ratio_of(np.bincount(folds, gains), np.bincount(folds, is_traded))


def fit_linear(
    predictors: Float[np.ndarray, "moments predictors"], moves: Float[np.ndarray, " moments"]
) -> Float[np.ndarray, " predictors"]:
    """Return the weights of least squares."""
    return np.linalg.lstsq(predictors.T @ predictors, predictors.T @ moves, rcond=None)[0]


# What is forecast.


def moves_ahead(columns: Columns, events: int) -> Float[np.ndarray, " events"]:
    """Return the mid's change in ticks over so many events from each one.

    It is NaN where a gap or the end comes first.
    """
    mids = mid_prices(columns)
    stretch = np.cumsum(columns["after_gap"])
    is_unbroken = stretch[events:] == stretch[:-events]
    moves = np.full(len(mids), np.nan)
    moves[:-events] = np.where(is_unbroken, mids[events:] - mids[:-events], np.nan)
    return moves


def tradable_moves(columns: Columns, events: int, spread: int = 1) -> Float[np.ndarray, " events"]:
    """Return `moves_ahead` where the book has that `spread` in ticks, and NaN elsewhere."""
    is_narrow = columns["ask_price"] - columns["bid_price"] == spread
    return np.where(is_narrow, moves_ahead(columns, events), np.nan)


# What it is forecast from.


class RunningPredictors(NamedTuple):
    """What a strategy that wakes on every event keeps in order to know the predictors."""

    book: Book
    """The book at its last call. Before the first, the queues are empty."""
    sums: Float32[Array, "flows half_lives"]

    @classmethod
    def blank(cls) -> "RunningPredictors":
        zero = jnp.int32(0)
        book = Book(bid_price=zero, ask_price=zero, bids=(zero,) * DEPTH, asks=(zero,) * DEPTH)
        return cls(book, sums=jnp.zeros((_FLOWS, len(_DECAYS)), jnp.float32))

    def after(self, view: View, queue: float) -> "RunningPredictors":
        flows = _flows(jnp, self.book, view.book, view.market.bought - view.market.sold, queue)
        flows = jnp.where(self.book.bids[0] > 0, flows, 0)  # the first call has no book before it
        return RunningPredictors(view.book, self.sums * np.float32(_DECAYS) + flows[:, None])

    def values(self, queue: float) -> Float32[Array, " predictors"]:
        return jnp.concatenate([_book_predictors(jnp, self.book, queue), self.sums.ravel()])


def table_predictors(columns: Columns, queue: float) -> Float[np.ndarray, "events predictors"]:
    """Return the predictors as they stood before each event."""
    before = _books(columns)
    after = jax.tree.map(lambda column: np.roll(column, -1), before)
    flows = _flows(np, before, after, columns["side"] * columns["filled"], queue)
    sums = decayed_sums(np.asarray(flows), columns["after_gap"])
    return np.vstack([_book_predictors(np, before, queue), sums]).T


def decayed_sums(
    flows: Float[np.ndarray, "flows events"], after_gap: Bool[np.ndarray, " events"]
) -> Float[np.ndarray, "flows*half_lives events"]:
    """Return, before each event, the sum of each flow since the last gap under each half-life."""
    from scipy.signal import lfilter  # which takes most of a second to load

    events = len(after_gap)
    sums = np.zeros((len(flows), len(_DECAYS), events), flows.dtype)
    edges = np.union1d([0, events], np.flatnonzero(after_gap))
    for start, stop in itertools.pairwise(edges):
        for i, decay in enumerate(_DECAYS):
            sums[:, i, start:stop] = lfilter([0, 1], [1, -decay], flows[:, start:stop])
    return sums.reshape(-1, events)


def _books(columns: Mapping[str, Any]) -> Book:
    """Gather a table's columns into one `Book`, whose fields then hold NumPy arrays."""
    return Book(
        bid_price=columns["bid_price"],
        ask_price=columns["ask_price"],
        bids=tuple(columns[name] for name in BID_QUEUES),
        asks=tuple(columns[name] for name in ASK_QUEUES),
    )


def _book_predictors(xp: ModuleType, book: Book, queue: float) -> Float[Array, "4 *events"]:
    """`xp` is NumPy or `jax.numpy`, here and below."""
    bid_1 = xp.float32(book.bids[0]) / queue
    ask_1 = xp.float32(book.asks[0]) / queue
    bid_2 = xp.float32(book.bids[1]) / queue
    ask_2 = xp.float32(book.asks[1]) / queue
    imbalance = book.imbalance
    second_imbalance = (bid_2 - ask_2) / (bid_2 + ask_2 + 0.1)
    cube = imbalance * imbalance * imbalance
    return xp.stack([imbalance, cube, xp.sqrt(bid_1) - xp.sqrt(ask_1), second_imbalance])


def _flows(
    xp: ModuleType, old: Book, new: Book, bought: ArrayLike, queue: float
) -> Float[Array, "flows *events"]:
    """Return the order flow imbalance, the signed volume, and the mid's move in ticks."""

    def signed_root(shares: Array) -> Array:
        return xp.sign(shares) * xp.sqrt(xp.abs(shares) / queue)

    bid_move = new.bid_price - old.bid_price
    ask_move = new.ask_price - old.ask_price
    to_bid = xp.where(bid_move >= 0, new.bids[0], 0) - xp.where(bid_move <= 0, old.bids[0], 0)
    to_ask = xp.where(ask_move <= 0, new.asks[0], 0) - xp.where(ask_move >= 0, old.asks[0], 0)
    flow_imbalance = xp.float32(to_bid) - xp.float32(to_ask)
    mid_move = xp.float32(bid_move + ask_move) / 2
    return xp.stack([signed_root(flow_imbalance), signed_root(xp.float32(bought)), mid_move])
