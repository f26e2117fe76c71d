"""Estimate when trades come: on one side, in bursts, at which spreads, and after which moves.

The pull leans against a run of buys, presses the quotes together, and sends large trades after a
price that has moved. So simulated trades come otherwise than the fitted weights say. One weight of
the trades for each habit takes up the difference.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64
from scipy.special import logit

from qrjax.calibration.forecast_edge import moves_ahead
from qrjax.data.table import Columns
from qrjax.market.order_flow import TRADE_PAIR, OrderFlow
from qrjax.model.events import TRADE
from qrjax.model.next_event.history import EVEN, HASTY_EVEN, ODD
from qrjax.model.numerics.time import NS_PER_SECOND


class Habits(NamedTuple):
    """How the trades of some events come, or a change of that."""

    next_sign: float
    """The mean product of a trade's sign with that of the one before."""
    far_signs: float
    """The same with those of `_FAR` trades before."""
    bursts: float
    """The log odds that a trade comes in a burst with the one before."""
    wide_spreads: float
    """The log odds that it meets a spread of over one tick."""
    chasing: float
    """The mid's last move toward a traded share's side, over the variance of such moves."""


_FAR = range(5, 60)
_BURST = 1 / 8
"""Two trades are in a burst if no more than this share of a prompt wait lies between them."""
_LAST_MOVE = 50
"""The mid's last move is taken over so many events."""

_SLOPES = np.array(
    [
        Habits(next_sign=0.4, far_signs=0.02, bursts=0, wide_spreads=0, chasing=0),
        Habits(next_sign=0.6, far_signs=0.6, bursts=0, wide_spreads=0, chasing=0),
        Habits(next_sign=0.08, far_signs=0, bursts=1, wide_spreads=0, chasing=0),
        Habits(next_sign=0, far_signs=0, bursts=0, wide_spreads=1, chasing=0),
        Habits(next_sign=0, far_signs=0, bursts=0, wide_spreads=0, chasing=0.24),
    ]
).T
"""About how far the habits move for a unit of each weight, in the order of `_with_steps`."""
_TRUSTED_TRADES = 200
"""With so many trades, half of the difference from the data is taken to be noise."""
_MOST_CHASING = 0.15
"""A larger change of that habit outruns the best guess, which was fitted without it."""
_MOST_DAMPING = 0.35
"""An overshoot shortens the later steps of its weight by no smaller factor."""


def habits_of(columns: Columns, flow: OrderFlow) -> Habits:
    is_trade = columns["kind"] == TRADE
    signs = columns["side"][is_trade].astype(float)

    def mean_product(lag: int) -> float:
        return signs[lag:] @ signs[:-lag] / max(len(signs) - lag, 1)

    prompt, _ = flow.wait_limits
    seconds = np.abs(np.diff(columns["time_ns"][is_trade])) / NS_PER_SECOND
    spreads = (columns["ask_price"] - columns["bid_price"])[is_trade]
    return Habits(
        next_sign=mean_product(1),
        far_signs=float(np.mean([mean_product(lag) for lag in _FAR])),
        bursts=_log_odds(seconds < _BURST * prompt),
        wide_spreads=_log_odds(spreads > 1),
        chasing=_chasing(columns),
    )


def _log_odds(cases: Bool[np.ndarray, " trades"]) -> float:
    return logit((np.count_nonzero(cases) + 1) / (len(cases) + 2))


def _chasing(columns: Columns) -> float:
    moves = moves_ahead(columns, _LAST_MOVE)[:-_LAST_MOVE]
    is_known = ~np.isnan(moves)
    moves = moves[is_known]
    shares = columns["filled"][_LAST_MOVE:][is_known].astype(float)
    sides = columns["side"][_LAST_MOVE:][is_known]
    if not shares.any() or not moves.any():
        return 0.0
    return float(np.average(sides * moves, weights=shares) / np.mean(moves**2))


def wanted_habits(real: Columns, flow: OrderFlow, untuned: Habits) -> Habits:
    """Aim between the habits of the `real` events, which are noisy, and the model's own."""
    trades = np.count_nonzero(real["kind"] == TRADE)
    trust = trades / (trades + _TRUSTED_TRADES)
    change = Habits(*trust * np.subtract(habits_of(real, flow), untuned))
    change = change._replace(chasing=np.clip(change.chasing, -_MOST_CHASING, _MOST_CHASING))
    return Habits(*np.add(untuned, change))


class HabitTuning:
    """The rounds that take a flow to the `wanted` habits.

    Where trades are many they feed on each other, and a habit moves several times as far as
    `_SLOPES` says. So a weight that overshoots takes shorter steps from then on.
    """

    def __init__(self, wanted: Habits) -> None:
        self._wanted = wanted
        self._last_steps = np.zeros(len(wanted))
        self._shares = np.ones(len(wanted))

    def step(self, flow: OrderFlow, got: Habits, gain: float) -> OrderFlow:
        """Take a `flow` about the share `gain` of the way from the habits that it `got`."""
        steps = np.linalg.solve(_SLOPES, np.subtract(self._wanted, got))
        overshot = steps * self._last_steps < 0
        last = self._last_steps[overshot]
        self._shares[overshot] *= np.maximum(last / (last - steps[overshot]), _MOST_DAMPING)
        self._last_steps = steps
        return _with_steps(flow, gain * self._shares * steps)


def _with_steps(flow: OrderFlow, steps: Float64[np.ndarray, " habits"]) -> OrderFlow:
    signs, lasting_signs, burst, wide_spread, moves = steps
    odd = flow.odd.copy()
    odd[TRADE_PAIR, ODD.index("trade signs")] += signs
    odd[TRADE_PAIR, ODD.index("lasting trade signs")] += lasting_signs
    odd[TRADE_PAIR, ODD.index("recent moves")] += moves
    even = flow.even.copy()
    even[TRADE_PAIR, len(EVEN) + HASTY_EVEN.index("just traded")] += burst
    even[TRADE_PAIR, EVEN.index("spread over 1")] += wide_spread
    return dataclasses.replace(flow, even=even, odd=odd)
