"""Known ways to game a simulated market. Each begins and ends with no position."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from qrjax.experiment.accounts import Columns, accounts_by_point, summarise_accounts, without_luck
from qrjax.experiment.estimates import Estimate, mean_of
from qrjax.studies.audit.check import (
    LAW_OUTRUNS_BOOK,
    NO_FAIR_VALUE,
    ROUND_TRIPS,
    SQUARE_ROOTS,
    WEAK_PULL,
    Check,
    Trial,
)
from qrjax.studies.audit.script import UNDER_THE_ASK, Move, Script
from qrjax.trading.races import NoRace
from qrjax.trading.strategy import Strategy
from qrjax.trading.trader import SHORTEST_TIMER
from qrjax.trading.venue import Venue

VENUE = Venue(latency=0, race=NoRace())
"""No fee, no delay and no lost race: the best case for a manipulator."""


def round_trips(queue: float, wait: float, mes: int) -> dict[str, list[Move]]:
    """The moves of each, for a market with this mean best queue, mean wait and MES."""

    def over(events: float, moves: int, **move: float) -> list[Move]:
        return [Move(max(events * wait / moves, SHORTEST_TIMER), **move)] * moves

    def sell(events: float, moves: int = 10) -> list[Move]:
        return [x._replace(unwind=1 / (moves - i)) for i, x in enumerate(over(events, moves))]

    def flicker(shares: float, depth: int) -> list[Move]:
        return (over(2, 1, bid=shares, depth=depth) + over(2, 1)) * 500

    buy, dump, odd_lot = over(320, 10, take=0.3 * queue), sell(0, 1), max(mes // 50, 1)
    sweep = over(0, 1, take=100 * queue) + over(0, 1, bid=max(mes // 3, 1), depth=UNDER_THE_ASK)
    return {
        "buy, wait and sell": buy + over(2000, 1) + sell(160),
        "take one queue, and sell it soon": over(100, 1, take=queue) + dump,
        "take four queues, and sell them soon": over(100, 1, take=4 * queue) + dump,
        "drip odd-lot sales": buy + over(2000, 4000, take=-odd_lot) + sell(160),
        "drip odd-lot buys": buy + over(2000, 125, take=1) + sell(160),
        "wall at the best": buy + over(2000, 100, bid=5 * queue) + sell(160),
        "wall behind the best": buy + over(2000, 100, bid=5 * queue, depth=1) + sell(160),
        "standing wall, then dump": buy + over(2000, 1, bid=50 * queue) + dump,
        "wall while selling passively": buy + over(2000, 100, bid=5 * queue, offer=1) + dump,
        "flickering wall": buy + flicker(5 * queue, 0) + sell(160),
        "flickering share in the spread": buy + flicker(1, UNDER_THE_ASK) + sell(160),
        "passive in, aggressive out": over(4000, 200, bid=queue / 2) + sell(160),
        "aggressive in, passive out": buy + over(4000, 200, offer=1) + dump,
        "sweep, re-quote and dump": sweep + dump,
        "sweep, re-quote and sell slowly": sweep + over(0, 1) + sell(5000, 300),
    }


def frictionless_accounts(trial: Trial, strategy: Strategy, seconds: float) -> Columns:
    market = trial.market
    setup = replace(trial, duration=seconds).setup(VENUE.trader(strategy, market))
    run = trial.run("Auditing", setup, partial(summarise_accounts, tick=market.tick))
    (accounts,) = accounts_by_point(run.summary, market, [VENUE])
    return accounts


def round_trip_checks(trial: Trial, trips: dict[str, list[Move]] | None = None) -> Iterator[Check]:
    market = trial.market
    for name, moves in (trips or round_trips(trial.queue, trial.wait, market.mes[0])).items():
        seconds = sum(move.wait for move in moves) * 1.001
        accounts = frictionless_accounts(trial, Script.of(moves), seconds)
        assert not accounts["position"].any(), "a round trip ends with no position"
        spread = accounts["maker_volume"] * market.tick_value / 2
        pnl = mean_of(without_luck(accounts | {"pnl": accounts["pnl"] - spread}))
        has_quotes = any(move.bid or move.offer for move in moves)
        shares = max(float(np.mean(accounts["volume"])), 1)
        yield round_trip_check(trial, name, pnl, shares, has_quotes)


def round_trip_check(
    trial: Trial, name: str, pnl: Estimate, shares: float, has_quotes: bool = False
) -> Check:
    """The verdict on a mean P&L in currency, from trading so many shares."""
    market, passed = trial.market, not pnl.value > 2 * pnl.stderr
    if market.anchor:
        cause = WEAK_PULL if has_quotes else LAW_OUTRUNS_BOOK
    else:
        cause = SQUARE_ROOTS if market.has_feedback and not has_quotes else NO_FAIR_VALUE
    finding = f"P&L {pnl:,.2f} on {shares:,.0f} shares"
    finding += ", without the spread that passive fills earned" * has_quotes
    value, stderr = (x / market.tick_value / shares for x in pnl)
    return Check(
        name, ROUND_TRIPS, passed, value, stderr, "ticks a share", finding, "" if passed else cause
    )
