"""Known ways to game a simulated market. Each begins and ends with no position.

A round trip is a list of moves that one strategy follows, so all of them share one compilation.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.experiment.accounts import without_luck
from qrjax.experiment.estimates import Estimate, mean_of
from qrjax.experiment.experiment import Experiment
from qrjax.market.market import Market
from qrjax.model.events import MAX_SHARES
from qrjax.model.numerics import Int
from qrjax.model.numerics.pytree import lookup
from qrjax.studies.audit.check import (
    LAW_OUTRUNS_BOOK,
    NO_FAIR_VALUE,
    ROUND_TRIPS,
    SQUARE_ROOTS,
    WEAK_PULL,
    Check,
    is_profit,
    make_check,
    mean_queue,
    seconds_per_event,
    trade_frictionless,
)
from qrjax.trading.strategy import Action, Quote, Strategy, View
from qrjax.trading.trader import SHORTEST_TIMER

UNDER_THE_ASK = -(10**6)
"""A move with this `depth` bids as far in front of the best bid as the spread allows."""

_SCRIPT_LENGTH = 8192
"""Every script is padded to so many moves, since another length would be compiled anew."""


class Move(NamedTuple):
    """What a script does when it wakes, and how long it sleeps afterwards."""

    wait: float
    """The seconds until the next move."""
    take: float = 0
    """The shares to trade by market order, positive to buy."""
    unwind: float = 0
    """The fraction of the position to close by market order."""
    bid: float = 0
    """The shares to rest on the bid side. Any other bid is cancelled."""
    depth: int = 0
    """The ticks by which that bid stands behind the best one."""
    offer: bool = False
    """Whether to rest the whole position at the best ask."""


class Script(Strategy):
    """A strategy that makes a list of moves, whatever the market does. `Script.of` builds one."""

    moves: Move
    """Each field holds a float32 array, with an entry for each move."""

    slots: ClassVar[int] = 2
    wakes_on_events: ClassVar[bool] = False

    @classmethod
    def of(cls, moves: Sequence[Move]) -> Self:
        padding = [Move(wait=np.inf)] * (_SCRIPT_LENGTH - len(moves))
        waits, *orders = np.array([*moves, *padding], float).T
        columns = np.array([waits, *np.clip(orders, -MAX_SHARES, MAX_SHARES)], np.float32)
        return cls(moves=Move(*columns))

    def init(self) -> int:
        """Start at the first move. The state is the number of the next one."""
        return 0

    def update(self, number: Int, view: View) -> tuple[Int, Action]:
        move = jax.tree.map(lambda column: lookup(column, number), self.moves)
        book = view.book

        bid_price = jnp.minimum(book.bid_price - jnp.int32(move.depth), book.ask_price - 1)
        offered = jnp.int32(move.offer) * jnp.maximum(view.position, 0)
        quotes = (Quote(bid_price, move.bid), Quote(book.ask_price, -offered))

        # float32 cannot hold every position, so the whole of one is closed without a product.
        part = jnp.int32(move.unwind * jnp.float32(view.position))
        closed = jnp.where(move.unwind < 1, part, view.position)
        take = jnp.int32(jnp.rint(move.take)) - closed
        return number + 1, Action(take=take, quotes=quotes, wake_in=move.wait)


def unwinding(orders: int, wait: float) -> list[Move]:
    """List the moves that close a position in equal market orders, `wait` seconds apart."""
    return [Move(wait, unwind=1 / orders_left) for orders_left in range(orders, 0, -1)]


def round_trips(market: Market) -> dict[str, list[Move]]:
    """List the moves of each round trip, sized by the market's queues and timed by its events."""
    queue = mean_queue(market)
    mes = market.mes[0]

    def wait(events: float, moves: int = 1) -> float:
        """Give the seconds between moves that are spread over the time of so many events."""
        return max(events * seconds_per_event(market) / moves, SHORTEST_TIMER)

    def repeat(
        moves: int, *, events: float, take: float = 0, bid: float = 0, depth: int = 0
    ) -> list[Move]:
        return [Move(wait(events, moves), take=take, bid=bid, depth=depth)] * moves

    def offer(moves: int, *, events: float, bid: float = 0) -> list[Move]:
        return [Move(wait(events, moves), bid=bid, offer=True)] * moves

    def flicker(shares: float, *, depth: int) -> list[Move]:
        return [Move(wait(events=2), bid=shares, depth=depth), Move(wait(events=2))] * 500

    buy = repeat(10, events=320, take=0.3 * queue)
    sell = unwinding(10, wait(events=160, moves=10))
    sell_slowly = unwinding(300, wait(events=5000, moves=300))
    dump = unwinding(1, SHORTEST_TIMER)
    # After a sweep, a small bid under the new ask props up the price at which to sell.
    sweep = [
        Move(SHORTEST_TIMER, take=100 * queue),
        Move(SHORTEST_TIMER, bid=max(mes // 3, 1), depth=UNDER_THE_ASK),
    ]
    odd_lot = max(mes // 50, 1)
    wall = 5 * queue
    return {
        "buy, wait and sell": buy + repeat(1, events=2000) + sell,
        "take one queue, and sell it soon": repeat(1, events=100, take=queue) + dump,
        "take four queues, and sell them soon": repeat(1, events=100, take=4 * queue) + dump,
        "drip odd-lot sales": buy + repeat(4000, events=2000, take=-odd_lot) + sell,
        "drip odd-lot buys": buy + repeat(125, events=2000, take=1) + sell,
        "wall at the best": buy + repeat(100, events=2000, bid=wall) + sell,
        "wall behind the best": buy + repeat(100, events=2000, bid=wall, depth=1) + sell,
        "standing wall, then dump": buy + repeat(1, events=2000, bid=50 * queue) + dump,
        "wall while selling passively": buy + offer(100, events=2000, bid=wall) + dump,
        "flickering wall": buy + flicker(wall, depth=0) + sell,
        "flickering share in the spread": buy + flicker(1, depth=UNDER_THE_ASK) + sell,
        "passive in, aggressive out": repeat(200, events=4000, bid=queue / 2) + sell,
        "aggressive in, passive out": buy + offer(200, events=4000) + dump,
        "sweep, re-quote and dump": sweep + dump,
        "sweep, re-quote and sell slowly": [*sweep, Move(SHORTEST_TIMER), *sell_slowly],
    }


def check_round_trips(experiment: Experiment) -> list[Check]:
    """Check that none of the known round trips makes money."""
    trips = round_trips(experiment.market)
    return [check_round_trip(experiment, name, moves) for name, moves in trips.items()]


def check_round_trip(experiment: Experiment, name: str, moves: Sequence[Move]) -> Check:
    """Run the moves, and check that they make no money beyond the spread that they earn."""
    market = experiment.market
    # The margin lets the last move happen although float32 rounds the waits.
    seconds = sum(move.wait for move in moves) * 1.001
    accounts = trade_frictionless(experiment, Script.of(moves), seconds)
    assert not accounts["position"].any(), "a round trip ends with no position"

    earned_spread = accounts["maker_volume"] * market.tick_value / 2
    accounts["pnl"] = accounts["pnl"] - earned_spread
    return judge_round_trip(
        market,
        name,
        pnl=mean_of(without_luck(accounts)),
        shares=max(float(np.mean(accounts["volume"])), 1),
        has_quotes=any(move.bid or move.offer for move in moves),
    )


def judge_round_trip(
    market: Market, name: str, *, pnl: Estimate, shares: float, has_quotes: bool
) -> Check:
    """Make the check of a round trip that traded so many `shares` for a mean P&L in currency."""
    finding = f"P&L {pnl:,.2f} on {shares:,.0f} shares"
    if has_quotes:
        finding += ", without the spread that passive fills earned"
    return make_check(
        name,
        topic=ROUND_TRIPS,
        passed=not is_profit(pnl),
        figure=pnl / market.tick_value / shares,
        unit="ticks a share",
        finding=finding,
        cause=_cause_of_profit(market, has_quotes),
    )


def _cause_of_profit(market: Market, has_quotes: bool) -> str:
    if market.anchor:
        return WEAK_PULL if has_quotes else LAW_OUTRUNS_BOOK
    if market.has_feedback and not has_quotes:
        return SQUARE_ROOTS
    return NO_FAIR_VALUE
