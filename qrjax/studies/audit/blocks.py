"""Can a trader of blocks be paid by its own impact? It is, if the law outruns the book.

A block that fits in the best queue costs half a tick, however far it then moves the price.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from qrjax.experiment.accounts import without_luck
from qrjax.experiment.estimates import ratio_of
from qrjax.model.events import MAX_SHARES
from qrjax.model.numerics import Int
from qrjax.studies.audit.check import (
    BLOCKS,
    LAW_OUTRUNS_BOOK,
    NO_FAIR_VALUE,
    SQUARE_ROOTS,
    TAKER_FEE,
    Check,
    Trial,
)
from qrjax.studies.audit.round_trips import frictionless_accounts
from qrjax.trading.strategy import Action, Strategy, View

SIZES = (0.5, 1, 1.5, 2)
"""In mean best queues."""

_EVENTS, _PAUSE, _LOTS, _FAVOURABLE = 64_000, 240, 30, 0.3


class BlockTrader(Strategy):
    """Swings between `size` shares long and short, at the best quote and a spread of one tick.

    It trades a block only if the queue holds `size` shares. It closes at any price at the `end`.
    """

    size: int
    end: float
    """In seconds."""
    imbalance: float = -1.0
    """What the imbalance must exceed, in the direction of a block."""
    buys_in_lots: bool = False

    def init(self) -> int:
        return 1

    def update(self, side: Int, view: View) -> tuple[Int, Action]:
        book, waited = view.book, view.events_since_trade
        held, wanted = book.queues(side)[0], self.size - side * view.position
        is_lot = self.buys_in_lots & (side > 0)
        is_block_due = (held >= self.size) & (side * book.imbalance > self.imbalance)
        is_due = jnp.where(is_lot, waited >= _PAUSE // _LOTS, is_block_due & (waited >= _PAUSE))
        most = jnp.where(is_lot, jnp.minimum(held, self.size // _LOTS + 1), held)
        shares = jnp.where(is_due & (book.spread == 1), jnp.minimum(wanted, most), 0)
        turns = (shares > 0) & (~is_lot | (shares == wanted))
        take = jnp.where(view.time < self.end, side * shares, -view.position)
        action = Action(
            take=take, wake_in=jnp.where(view.time < self.end, self.end - view.time, jnp.inf)
        )
        return jnp.where(turns, -side, side), action


def block_traders(queue: float, end: float) -> dict[str, BlockTrader]:
    """By name, for a market with this mean best queue."""

    def sized(queues: float, **rule: Any) -> BlockTrader:
        size = int(np.clip(round(queues * queue), 1, MAX_SHARES // 2))
        return BlockTrader(size=size, end=end, **rule)

    traders = {}
    for queues in SIZES:
        name = f"reverse blocks of {queues:g} queue{'s' * (queues != 1)}"
        traders[name] = sized(queues)
        traders[f"{name}, with the imbalance"] = sized(queues, imbalance=_FAVOURABLE)
    name = "buy in small lots, sell in blocks"
    traders[name] = sized(1, buys_in_lots=True)
    traders[f"{name}, with the imbalance"] = sized(1, buys_in_lots=True, imbalance=_FAVOURABLE)
    return traders


def block_checks(trial: Trial, traders: dict[str, BlockTrader] | None = None) -> Iterator[Check]:
    market, trial = trial.market, trial.with_long_paths()
    if market.anchor:
        cause = f"Blocks are paid by their own impact at Y = {market.law.y:g}. {LAW_OUTRUNS_BOOK}"
    else:
        cause = SQUARE_ROOTS if market.has_feedback else NO_FAIR_VALUE
    for name, trader in (traders or block_traders(trial.queue, _EVENTS * trial.wait)).items():
        accounts = frictionless_accounts(trial, trader, 1.01 * trader.end)
        assert not accounts["position"].any(), "a block trader ends with no position"
        volume = accounts["volume"]
        pnl = ratio_of(without_luck(accounts) / market.tick_value, volume) - TAKER_FEE
        passed = not pnl.value > 2 * pnl.stderr
        finding = (
            f"{pnl:.2f} ticks a share after a fee of {TAKER_FEE}, on {volume.mean():,.0f} shares"
            if volume.any()
            else "the best queue never held such a block"
        )
        yield Check(name, BLOCKS, passed, *pnl, "ticks a share", finding, "" if passed else cause)
