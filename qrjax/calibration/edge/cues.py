"""What a forecaster reads: the book, and fading sums of what has happened to it.

One definition serves a running strategy, in JAX, and a whole event table, in NumPy. Every cue
changes sign with the side, and shares are counted in mean best queues.
"""

from collections.abc import Iterable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32

from qrjax.calibration.edge.forecasts import DECAYS, faded, targets
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns
from qrjax.model.book import Book
from qrjax.model.events import DEPTH
from qrjax.trading.strategy import View

HORIZON = 300
"""Of a forecast, in events."""
CUES, IMBALANCE = 13, 0
"""How many there are, and which is the best queues' imbalance."""

_KINDS_OF_NEWS, _STRIDE = 3, 8


class Memory(NamedTuple):
    """What a strategy that wakes on every event keeps in order to know its cues."""

    book: Book
    """At its last call. Before the first, the queues are empty."""
    sums: Float32[Array, "kinds half_lives"]

    @classmethod
    def blank(cls) -> "Memory":
        zero = jnp.int32(0)
        book = Book(zero, zero, (zero,) * DEPTH, (zero,) * DEPTH)
        return cls(book, jnp.zeros((_KINDS_OF_NEWS, len(DECAYS)), jnp.float32))

    def after(self, view: View, queue: float) -> "Memory":
        news = _news(jnp, self.book, view.book, view.market.bought - view.market.sold, queue)
        news = jnp.where(self.book.bids[0] > 0, news, 0)
        return Memory(view.book, self.sums * np.float32(DECAYS) + news[:, None])

    def cues(self, queue: float) -> Float32[Array, " cues"]:
        return jnp.concatenate([_shape(jnp, self.book, queue), self.sums.ravel()])


class Examples(NamedTuple):
    """Moments at a spread of one tick, in order, and the mid's change over the horizon."""

    cues: Float[np.ndarray, "moments cues"]
    moves: Float[np.ndarray, " moments"]
    early_moves: Float[np.ndarray, " moments"]
    """Over the first third of the horizon."""

    @classmethod
    def of(cls, days: Iterable[Columns], queue: float) -> "Examples":
        """Neighbouring events say much the same, so only one in a few is kept."""
        parts = [(np.zeros((0, CUES)), np.zeros(0), np.zeros(0))]
        for columns in days:
            ahead = targets(columns, HORIZON)
            kept = np.flatnonzero(~np.isnan(ahead))[::_STRIDE]
            if len(kept):
                early = targets(columns, HORIZON // 3)
                parts.append((table_cues(columns, queue)[kept], ahead[kept], early[kept]))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def windows(self) -> float:
        """How many horizons they would fill end to end."""
        return len(self.moves) * _STRIDE / HORIZON


def table_cues(columns: Columns, queue: float) -> Float[np.ndarray, "events cues"]:
    """Before each event."""
    queues = (tuple(columns[name] for name in side) for side in (BID_QUEUES, ASK_QUEUES))
    book = Book(columns["bid_price"], columns["ask_price"], *queues)  # type: ignore[arg-type]
    after = jax.tree.map(lambda x: np.roll(x, -1), book)
    news = _news(np, book, after, columns["side"] * columns["filled"], queue)
    return np.vstack([_shape(np, book, queue), faded(news, columns["after_gap"])]).T


def _shape(xp: ModuleType, book: Book, queue: float) -> Float[Any, "4 *events"]:
    bid, ask, bid_2, ask_2 = (
        xp.float32(side[level]) / queue for level in (0, 1) for side in (book.bids, book.asks)
    )
    best, second = book.imbalance, (bid_2 - ask_2) / (bid_2 + ask_2 + 0.1)
    return xp.stack([best, best * best * best, xp.sqrt(bid) - xp.sqrt(ask), second])


def _news(
    xp: ModuleType, old: Book, new: Book, bought: Any, queue: float
) -> Float[Any, "kinds *events"]:
    """Order flow at the best quotes, signed volume, and the mid's move in ticks."""

    def root(shares: Any) -> Any:
        return xp.sign(shares) * xp.sqrt(xp.abs(shares) / queue)

    bid_move, ask_move = new.bid_price - old.bid_price, new.ask_price - old.ask_price
    to_bid = xp.where(bid_move >= 0, new.bids[0], 0) - xp.where(bid_move <= 0, old.bids[0], 0)
    to_ask = xp.where(ask_move <= 0, new.asks[0], 0) - xp.where(ask_move >= 0, old.asks[0], 0)
    flow, move = xp.float32(to_bid) - xp.float32(to_ask), xp.float32(bid_move + ask_move) / 2
    return xp.stack([root(flow), root(xp.float32(bought)), move])
