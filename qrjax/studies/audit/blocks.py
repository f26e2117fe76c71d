"""Can a trader of blocks be paid by its own impact? It is, if the law outruns the book.

A block that fits in the best queue costs half a tick, however far it then moves the price.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from qrjax.calibration.forecast_edge import narrow_spread
from qrjax.experiment.accounts import without_luck
from qrjax.experiment.estimates import ratio_of
from qrjax.experiment.experiment import Experiment
from qrjax.market.market import Market
from qrjax.model.events import MAX_SHARES
from qrjax.model.numerics import Int
from qrjax.studies.audit.check import (
    BLOCKS,
    LAW_OUTRUNS_BOOK,
    NO_FAIR_VALUE,
    SQUARE_ROOTS,
    TAKER_FEE,
    Check,
    is_profit,
    make_check,
    mean_queue,
    seconds_per_event,
    trade_frictionless,
    with_fewer_paths,
)
from qrjax.trading.strategy import Action, Strategy, View

_SIZES = (0.5, 1, 1.5, 2)
"""The sizes of the blocks, in mean best queues."""
_PATH_EVENTS = 64_000
"""A trader goes on for the mean time of so many events."""
_PAUSE_EVENTS = 240
"""After a trade it lets so many events pass before its next block, for the book to refill."""
_LOTS = 30
"""One that buys in lots cuts both a block and that pause into so many parts."""
_FAVOURABLE_IMBALANCE = 0.3


class BlockTrader(Strategy):
    """Swings between `size` shares long and short, at the best quote of a narrow spread."""

    size: int
    """Its largest position. It trades a block only if the best queue holds so many shares."""
    end: float
    """The time in seconds at which it closes its position, at any price."""
    imbalance: float = -1.0
    """What the imbalance must exceed, in the direction of a block."""
    buys_in_lots: bool = False
    """Whether it buys in small lots, and only sells in blocks."""
    widest: int = 1
    """The widest spread at which it trades, in ticks."""

    def init(self) -> int:
        """Start as a buyer. The state is the side of the next trade: 1 buys, and -1 sells."""
        return 1

    def update(self, side: Int, view: View) -> tuple[Int, Action]:
        book = view.book
        waited = view.events_since_trade
        available = book.queues(side)[0]
        wanted = self.size - side * view.position

        is_favourable = side * book.imbalance > self.imbalance
        is_block_due = (waited >= _PAUSE_EVENTS) & (available >= self.size) & is_favourable
        is_lot_due = waited >= _PAUSE_EVENTS // _LOTS
        lot = jnp.minimum(available, self.size // _LOTS + 1)

        in_lots = self.buys_in_lots & (side > 0)
        is_due = jnp.where(in_lots, is_lot_due, is_block_due) & (book.spread <= self.widest)
        most = jnp.where(in_lots, lot, available)
        shares = jnp.where(is_due, jnp.minimum(wanted, most), 0)

        # It turns after any block, but after a lot only once its position is full.
        turns = (shares > 0) & (~in_lots | (shares == wanted))
        is_running = view.time < self.end
        action = Action(
            take=jnp.where(is_running, side * shares, -view.position),
            wake_in=jnp.where(is_running, self.end - view.time, jnp.inf),
        )
        return jnp.where(turns, -side, side), action


def block_traders(queues: float, *, depth: float, end: float) -> dict[str, BlockTrader]:
    """Name the two traders whose blocks are so many `queues` of `depth` shares each."""
    unit = "queue" if queues == 1 else "queues"
    trader = BlockTrader(size=_block_size(queues * depth), end=end)
    return _with_and_without_imbalance(f"reverse blocks of {queues:g} {unit}", trader)


def _block_size(shares: float) -> int:
    # A swing from long to short trades twice the size.
    return int(np.clip(round(shares), 1, MAX_SHARES // 2))


def _with_and_without_imbalance(name: str, trader: BlockTrader) -> dict[str, BlockTrader]:
    selective = replace(trader, imbalance=_FAVOURABLE_IMBALANCE)
    return {name: trader, f"{name}, with the imbalance": selective}


def check_block_traders(experiment: Experiment) -> list[Check]:
    """Check that no trader of blocks makes money, whatever its size and its rule."""
    market = experiment.market
    end = _PATH_EVENTS * seconds_per_event(market)
    traders: dict[str, BlockTrader] = {}
    for queues in _SIZES:
        traders |= block_traders(queues, depth=mean_queue(market), end=end)
    in_lots = BlockTrader(size=_block_size(mean_queue(market)), end=end, buys_in_lots=True)
    traders |= _with_and_without_imbalance("buy in small lots, sell in blocks", in_lots)
    widest = narrow_spread(market)
    if widest > 1:  # where those traders, who wait for one tick, may never trade
        for name, trader in list(traders.items()):
            traders[f"{name}, at up to {widest} ticks"] = replace(trader, widest=widest)
    return [check_block_trader(experiment, name, trader) for name, trader in traders.items()]


def check_block_trader(experiment: Experiment, name: str, trader: BlockTrader) -> Check:
    """Run one trader of blocks, and check that it makes no money after a taker's fee."""
    market = experiment.market
    # The path outlasts the trader, which needs a moment to close its position.
    accounts = trade_frictionless(with_fewer_paths(experiment), trader, 1.01 * trader.end)
    assert not accounts["position"].any(), "a block trader ends with no position"

    volume = accounts["volume"]
    pnl = ratio_of(without_luck(accounts) / market.tick_value, volume) - TAKER_FEE
    if volume.any():
        finding = (
            f"{pnl:.2f} ticks a share after a fee of {TAKER_FEE}, on {volume.mean():,.0f} shares"
        )
    else:
        finding = "the best queue never held such a block"
    return make_check(
        name,
        topic=BLOCKS,
        passed=not is_profit(pnl),
        figure=pnl,
        unit="ticks a share",
        finding=finding,
        cause=_cause_of_profit(market),
    )


def _cause_of_profit(market: Market) -> str:
    if market.anchor:
        return f"Blocks are paid by their own impact at Y = {market.law.y:g}. {LAW_OUTRUNS_BOOK}"
    if market.has_feedback:
        return SQUARE_ROOTS
    return NO_FAIR_VALUE
