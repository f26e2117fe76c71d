"""The few smooth ways in which tuning may change an anchored market's events."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from qrjax.calibration.tuning.anchor_settings import anchor_of
from qrjax.market.market import Market
from qrjax.market.order_flow import (
    ADD_PAIRS,
    BEST_CANCEL_PAIR,
    CREATE_PAIR,
    SIZE_TERMS,
    TRADE_PAIR,
    OrderFlow,
)
from qrjax.model.events import (
    ADD,
    CANCEL,
    CREATE,
    EVENT_TYPES,
    MAX_SIZE,
    PAIRS,
    PUSHES_UP,
    TRADE,
)
from qrjax.model.next_event.history import ODD
from qrjax.model.next_event.order_flow import COLUMNS, WHOLE
from qrjax.model.next_event.pull import NEWS_EVEN
from qrjax.model.projection import IMBALANCE_BINS

_KIND = np.array([kind for kind, _, _ in EVENT_TYPES])
_LEVEL = np.array([level for _, level, _ in EVENT_TYPES])
_BALANCING = np.where(_LEVEL == 1, np.where(PUSHES_UP, -1, 1), 0)
"""When the best bid is the larger queue, a type with +1 restores the balance and one with −1
worsens it."""


class Adjustment(NamedTuple):
    """A change to a market's pull and to its distribution of events. All zeros change nothing."""

    pull: float = 0.0
    """The log of a factor on the pull."""
    trades: float = 0.0
    """The log of a factor on the odds of a trade."""
    cancels_1: float = 0.0
    """The log of a factor on the odds of a cancel at the best quotes."""
    cancels_2: float = 0.0
    """The log of a factor on the odds of a cancel at the second level."""
    trade_sizes: float = 0.0
    """The odds of each size of trade are multiplied by this power of the size."""
    add_sizes: float = 0.0
    """The odds of each size of add are multiplied by this power of the size."""
    create_sizes: float = 0.0
    """The odds of each size of create are multiplied by this power of the size."""
    resilience: float = 0.0
    """The log of a factor on events that rebalance the best queues, at full imbalance."""
    creates: float = 0.0
    """The log of a factor on the odds of a create."""
    whole_queues: float = 0.0
    """The log of a factor on the odds of taking a whole queue. Only an order flow has those."""
    leaps: float = 0.0
    """The log of a factor on the odds that a create leaps. Only an order flow has those too."""

    def apply(self, market: Market) -> Market:
        anchor = anchor_of(market)
        anchor = dataclasses.replace(anchor, pull=anchor.pull * float(np.exp(self.pull)))
        if market.order_flow:
            flow = self._adjusted_flow(market.order_flow)
            return dataclasses.replace(market, anchor=anchor, order_flow=flow)
        return dataclasses.replace(
            market,
            anchor=anchor,
            probabilities=self._adjusted_probabilities(market),
            sizes=self._adjusted_sizes(market),
        )

    def _log_factors(self) -> Float64[np.ndarray, " events"]:
        """Return the log of the factor on each type's odds, at a balanced book."""
        return np.select(
            [_KIND == TRADE, _KIND == CANCEL, _KIND == CREATE],
            [self.trades, np.where(_LEVEL == 1, self.cancels_1, self.cancels_2), self.creates],
        )

    def _adjusted_probabilities(self, market: Market) -> Float64[np.ndarray, "states events"]:
        states = np.arange(market.projection.size)
        imbalance_bins = np.unravel_index(states, market.projection.shape)[1]
        imbalances = 2 * imbalance_bins / (IMBALANCE_BINS - 1) - 1
        logs = self._log_factors() + self.resilience * np.outer(imbalances, _BALANCING)
        return _normalised(market.probabilities * np.exp(logs))

    def _adjusted_sizes(self, market: Market) -> Float64[np.ndarray, "states events sizes"]:
        powers = np.select(
            [_KIND == ADD, _KIND == TRADE, _KIND == CREATE],
            [self.add_sizes, self.trade_sizes, self.create_sizes],
        )
        return _normalised(market.sizes * np.arange(1, MAX_SIZE + 1) ** powers[:, None])

    def _adjusted_flow(self, flow: OrderFlow) -> OrderFlow:
        odd = flow.odd.copy()
        odd[:, ODD.index("imbalance")] -= self.resilience * _BALANCING[1::2]

        powers = np.zeros((PAIRS, 1, 1, 1))
        powers[ADD_PAIRS] = self.add_sizes
        powers[TRADE_PAIR] = self.trade_sizes
        powers[CREATE_PAIR] = self.create_sizes

        # The first columns are plain sizes, and the others take a whole queue. The powers move
        # probability among the plain sizes, and leave their total as it is.
        is_plain = np.arange(COLUMNS) < WHOLE
        plain = flow.sizes * is_plain
        tilted = _normalised(plain * flow.shares[:, None, None] ** powers + 1e-300)
        whole = flow.sizes * ~is_plain * np.exp(self.whole_queues)
        sizes = _normalised(tilted * plain.sum(-1, keepdims=True) + whole)

        leaps = flow.leaps
        if leaps is not None:
            weights = leaps * np.exp(self.leaps)
            leaps = weights / (weights + 1 - leaps)
        return dataclasses.replace(
            flow,
            leaps=leaps,
            context=flow.context + self._log_factors(),
            odd=odd,
            sizes=sizes.astype(np.float32),
        )


def with_trade_news(flow: OrderFlow, ticks: float, *, if_emptying: float = 0.0) -> OrderFlow:
    """Make trades tell of so many more `ticks` of the fair price, on average.

    One that empties its queue tells of `if_emptying` more than one that does not.
    """
    return _with_news(flow, TRADE_PAIR, ticks, if_emptying)


def with_cancel_news(flow: OrderFlow, ticks: float, *, if_emptying: float = 0.0) -> OrderFlow:
    """Do the same for the cancels at the best quotes."""
    return _with_news(flow, BEST_CANCEL_PAIR, ticks, if_emptying)


def _with_news(flow: OrderFlow, pair: int, ticks: float, if_emptying: float) -> OrderFlow:
    news_even = flow.news_even.copy()
    news_even[pair, NEWS_EVEN.index("constant")] += ticks
    size_news = flow.size_news.copy()
    size_news[pair, SIZE_TERMS.index("whole queue")] += if_emptying
    return dataclasses.replace(flow, news_even=news_even, size_news=size_news)


def _normalised(weights: Float64[np.ndarray, "*rows n"]) -> Float64[np.ndarray, "*rows n"]:
    return weights / weights.sum(-1, keepdims=True)
