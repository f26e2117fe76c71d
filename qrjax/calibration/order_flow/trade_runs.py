"""Estimate how trades follow each other: in bursts, and on one side.

The pull leans against a run of buys, so simulated trades follow each other otherwise than the
fitted weights say. Three weights of the trades take up the difference.
"""

import dataclasses

import numpy as np
from jaxtyping import Float64
from scipy.special import logit

from qrjax.data.table import Columns
from qrjax.market.order_flow import TRADE_PAIR, OrderFlow
from qrjax.model.events import TRADE
from qrjax.model.next_event.history import EVEN, HASTY_EVEN, ODD
from qrjax.model.numerics.time import NS_PER_SECOND

TradeRuns = Float64[np.ndarray, "3"]
"""The mean product of a trade's sign with the one before; the same with those of `_FAR` before; and
the log odds that it comes in a burst with the one before."""

_FAR = range(5, 60)
_BURST = 1 / 8
"""Two trades are in a burst if no more than this share of a prompt wait lies between them."""
_SLOPES = np.array([[0.4, 0.6, 0.0], [0.02, 0.6, 0.0], [0.0, 0.0, 1.0]])
"""About how far each of the figures moves for a unit of each weight."""
_TRUSTED_TRADES = 200
"""With so many trades, half of the difference from the data is taken to be noise."""


def trade_runs(columns: Columns, flow: OrderFlow) -> TradeRuns:
    is_trade = columns["kind"] == TRADE
    signs = columns["side"][is_trade].astype(float)

    def mean_product(lag: int) -> float:
        return signs[lag:] @ signs[:-lag] / max(len(signs) - lag, 1)

    prompt, _ = flow.wait_limits
    seconds = np.abs(np.diff(columns["time_ns"][is_trade])) / NS_PER_SECOND
    in_a_burst = (np.count_nonzero(seconds < _BURST * prompt) + 1) / (len(seconds) + 2)
    far = np.mean([mean_product(lag) for lag in _FAR])
    return np.array([mean_product(1), far, logit(in_a_burst)])


def trust_in_runs(columns: Columns) -> float:
    """Give the share of the data's difference from the model that is not noise."""
    trades = np.count_nonzero(columns["kind"] == TRADE)
    return trades / (trades + _TRUSTED_TRADES)


def with_longer_runs(flow: OrderFlow, more: TradeRuns) -> OrderFlow:
    signs, lasting_signs, burst = np.linalg.solve(_SLOPES, more)
    odd = flow.odd.copy()
    odd[TRADE_PAIR, ODD.index("trade signs")] += signs
    odd[TRADE_PAIR, ODD.index("lasting trade signs")] += lasting_signs
    even = flow.even.copy()
    even[TRADE_PAIR, len(EVEN) + HASTY_EVEN.index("just traded")] += burst
    return dataclasses.replace(flow, even=even, odd=odd)
