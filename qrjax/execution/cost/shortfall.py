"""What each path paid for an order, in its parts. Shares that were not filled pay too."""

from typing import NamedTuple

import numpy as np

from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.execution.cost.orders import ParentOrder
from qrjax.experiment.accounts import Columns, PerPath, fees_of, summarise_accounts
from qrjax.experiment.control_variates import FairControl, controlled
from qrjax.market.market import Market
from qrjax.market.real_day import RealDay
from qrjax.trading.venue import Venue


class Paid(NamedTuple):
    """One order on many paths."""

    columns: Columns
    """As `Cost.paths` has them."""
    luck: PerPath | None
    """What a drawn fair price's moves added to each path's cost. Its mean is zero."""
    law_ticks: float
    """What the impact law adds to the mean cost a share, for each unit of Y."""


def summarise_order(
    tick: float, fair: FairControl | None, day: RealDay | None, paths: Path, lanes: range
) -> Summary:
    """The accounts, and the ledger's sums with prices counted from the first mid."""
    ledger = paths.agent
    account = ledger.desk.account
    first = paths.first_book
    arrival = (first.bid_price + first.ask_price) / 2
    seconds = ledger.last_fill.to_ns() * 1e-9
    volume = paths.volume.to_int() + account.taken.to_int()
    if day:
        vwap = day.vwap(paths.world.time.to_ns() * 1e-9)
    else:
        value = ledger.desk.tape.value.to_int() + ledger.taken_value.to_int()
        vwap = np.where(volume > 0, value / np.maximum(volume, 1), arrival)
    columns = {
        "paid": -account.cash.to_int() - account.position * arrival,
        "spread": ledger.twice_spread.to_int() / 2,
        "outside": ledger.outside - account.position * (first.spread / 2),
        "law": ledger.law,
        "vwap": vwap - arrival,
        "all_volume": volume,
        "seconds": seconds,
        "last_move": ledger.last_outside - first.spread / 2,
    }
    if fair:
        walk = paths.world.influences["fair_price"]
        columns["fair_move"] = fair.unit * walk.level + fair.offset(walk)
    summary = summarise_accounts(paths._replace(agent=ledger.desk), lanes, tick=tick)
    summary.rows |= {name: [x] for name, x in columns.items()}
    return summary


def is_unfinished(order: ParentOrder, sums: Columns) -> bool:
    return bool((sums["position"] != order.shares).any())


def paid_for(
    order: ParentOrder, sums: Columns, market: Market, venue: Venue, finished: Paid | None
) -> Paid:
    """Split the `sums` of `summarise_order`, with the rest charged as in the `finished` order."""
    size = abs(order.shares)
    side = np.sign(order.shares)
    unfilled = np.abs(order.shares - sums["position"])
    filled = {
        "spread": sums["spread"] / size,
        "impact": (sums["paid"] - sums["spread"] - sums["outside"]) / size,
        "timing": sums["outside"] / size,
        "fees": fees_of(venue, sums["maker_volume"], sums["taker_volume"])
        / market.tick_value
        / size,
    }
    law_ticks = _law_ticks(order, sums, market)
    rest = dict.fromkeys(filled, np.zeros(len(unfilled)))
    if finished:
        left = unfilled / size
        rest = _finishing(left, finished.columns) | {"timing": left * side * sums["last_move"]}
        law_ticks += finished.law_ticks * float(_share_of_impact(left).mean())

    parts = {name: filled[name] + rest[name] for name in filled}
    total = np.sum([*parts.values()], axis=0)
    opportunity = np.sum([*rest.values()], axis=0)
    luck = _luck(order, sums, market)
    noise = _noise(total, luck)
    columns = {
        "total": total,
        **parts,
        "against_vwap": total - side * sums["vwap"],
        "opportunity": opportunity,
        "seconds": sums["seconds"],
        "passive": sums["maker_volume"],
        "unfilled": unfilled,
        "volume": sums["all_volume"],
        "noise": noise,
        "opportunity_noise": noise - _noise(total - opportunity, luck),
    }
    return Paid(columns, luck, law_ticks)


def _finishing(left: PerPath, finished: Columns) -> Columns:
    """What the share `left` of an order adds to its cost, when all of it is traded in time.

    Each path takes the figures of another, so that they bring their noise but not their prices.
    """
    other = {
        name: np.resize(np.roll(finished[name], 1), len(left))
        for name in ("spread", "impact", "fees")
    }
    return {
        "spread": left * other["spread"],
        "impact": _share_of_impact(left) * other["impact"],
        "fees": left * other["fees"],
    }


def _share_of_impact(left: PerPath) -> PerPath:
    """Of an order's cost of impact: the part that is due to its last shares.

    That cost grows at most as the square of the size. Charging the square makes sure that an order
    which stops short never saves more than its rest is charged.
    """
    return 1 - (1 - left) ** 2


def _luck(order: ParentOrder, sums: Columns, market: Market) -> PerPath | None:
    if market.anchor is None or market.day:
        return None
    return (order.shares * sums["fair_move"] - market.anchor.unit * sums["luck"]) / abs(
        order.shares
    )


def _noise(cost: PerPath, luck: PerPath | None) -> PerPath:
    return np.zeros(len(cost)) if luck is None else cost - controlled(cost, luck)


def _law_ticks(order: ParentOrder, sums: Columns, market: Market) -> float:
    """The law's part of what the filled shares cost, at Y = 1."""
    size = abs(order.shares)
    if market.law.y and len(sums["law"]) == len(sums["position"]):
        return float(sums["law"].mean()) / size / market.law.y
    # At Y = 0 it leaves no trace, and a stored checkpoint may lack it.
    filled = float(np.abs(sums["position"]).mean())
    return float(market.law._replace(y=1.0).steady_cost(filled, order.duration)) * filled / size
