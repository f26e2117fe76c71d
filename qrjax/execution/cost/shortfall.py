"""An order's implementation shortfall on each path, split into spread, impact, timing and fees.

Shares that were not filled pay too, or not trading would be the cheapest algorithm of all.
"""

from typing import NamedTuple

import numpy as np

from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.execution.cost.orders import ParentOrder
from qrjax.execution.working.programme import Books, Progress
from qrjax.experiment.accounts import Columns, PerPath, fees_of, summarise_accounts
from qrjax.experiment.control_variates import FairControl, controlled
from qrjax.market.market import Market
from qrjax.market.real_day import RealDay
from qrjax.model.book import Book
from qrjax.trading.venue import Venue

PARTS = ("spread", "impact", "timing", "fees")


class Shortfall(NamedTuple):
    """What one order cost on many paths, in ticks a share."""

    columns: Columns
    """The figures of each path, which `Cost.paths` describes."""
    fair_cost: PerPath | None
    """What the moves of a drawn fair price added to each path's cost. Its mean is zero."""
    law_ticks: float
    """What the impact law adds to the mean cost, for each unit of Y."""


def summarise_orders(
    paths: Path, lanes: range, *, tick: float, fair: FairControl | None, day: RealDay | None
) -> Summary:
    """Keep the accounts of a block of paths, and the sums over their fills.

    Prices count in ticks from the arrival price, which is the first mid. Checkpoints store these
    columns under their names. Those of a programme have a second axis, for its orders.
    """
    if not isinstance(paths.agent, Progress):
        return _summarise_broker(paths, lanes, tick, fair, day)
    each = []
    for seat, books in zip(paths.agent.crowd.seats, paths.agent.books, strict=True):
        accounts = summarise_accounts(paths._replace(agent=seat.desk), lanes, tick=tick).columns()
        each.append(_columns_of_books(books, accounts, paths.first_book, fair, day))
    return Summary(rows={name: [np.column_stack([x[name] for x in each])] for name in each[0]})


def split_orders(sums: Columns) -> list[Columns]:
    """Give each order its own columns of `summarise_orders`."""
    if sums["position"].ndim == 1:
        return [sums]
    orders = range(sums["position"].shape[1])
    return [{name: column[:, order] for name, column in sums.items()} for order in orders]


def _columns_of_books(
    books: Books, accounts: Columns, first_book: Book, fair: FairControl | None, day: RealDay | None
) -> Columns:
    arrival = (first_book.bid_price + first_book.ask_price) / 2
    half_spread = first_book.spread / 2  # the books count prices from the first bid
    position = accounts["position"] + books.closed
    seconds = books.last_fill.to_ns() * 1e-9
    if day:
        vwap = day.vwap(seconds) - arrival
    else:
        vwap = np.where(
            books.volume > 0, books.value / np.maximum(books.volume, 1) - half_spread, 0
        )
    in_the_book = -accounts["cash"] - accounts["position"] * arrival
    columns = {
        "position": position,
        "closed": np.abs(books.closed),
        "maker_volume": accounts["maker_volume"],
        "taker_volume": accounts["taker_volume"] + np.abs(books.closed),
        "paid": in_the_book + books.beside_account - books.closed * half_spread,
        "spread": books.spread.astype(float),
        "outside": books.at_fills.outside - position * half_spread,
        "law": books.at_fills.law,
        "vwap": vwap,
        "all_volume": books.volume.astype(float),
        "seconds": seconds,
        "last_move": books.last.outside - half_spread,
    }
    if fair:
        columns["fair_move"] = books.last.fair.astype(float) - fair.mean_offset
        columns["luck"] = (position * books.last.fair - books.at_fills.fair) / fair.unit
    return columns


def _summarise_broker(
    paths: Path, lanes: range, tick: float, fair: FairControl | None, day: RealDay | None
) -> Summary:
    ledger = paths.agent
    account = ledger.desk.account
    arrival = (paths.first_book.bid_price + paths.first_book.ask_price) / 2
    half_spread = paths.first_book.spread / 2  # the ledger counts prices from the first bid
    volume = paths.volume.to_int() + account.taken.to_int()
    if day:
        vwap = day.vwap(paths.world.time.to_ns() * 1e-9)
    else:
        value = ledger.desk.tape.value.to_int() + ledger.taken_value.to_int()
        vwap = np.where(volume > 0, value / np.maximum(volume, 1), arrival)
    columns = {
        "paid": -account.cash.to_int() - account.position * arrival,
        "spread": ledger.twice_spread.to_int() / 2,
        "outside": ledger.outside - account.position * half_spread,
        "law": ledger.law,
        "vwap": vwap - arrival,
        "all_volume": volume,
        "seconds": ledger.last_fill.to_ns() * 1e-9,
        "last_move": ledger.last_outside - half_spread,
    }
    if fair:
        walk = paths.world.influences["fair_price"]
        columns["fair_move"] = fair.unit * walk.level + fair.offset(walk)
    summary = summarise_accounts(paths._replace(agent=ledger.desk), lanes, tick=tick)
    summary.rows |= {name: [column] for name, column in columns.items()}
    return summary


def is_unfinished(order: ParentOrder, sums: Columns) -> bool:
    """Tell whether the order has shares left on any path."""
    return bool((sums["position"] != order.shares).any())


def shortfall_of_order(
    order: ParentOrder,
    sums: Columns,
    market: Market,
    venue: Venue,
    benchmark: Shortfall | None = None,
) -> Shortfall:
    """Split what an order paid into its parts.

    Args:
        order: The order that was worked.
        sums: Its columns of `summarise_orders`.
        market: The market that it ran on.
        venue: The venue whose fees it pays.
        benchmark: The shortfall of the same shares when all are traded in time. Unfilled shares
            are charged by it.
    """
    size = abs(order.shares)
    unfilled = np.abs(order.shares - sums["position"])
    fees = fees_of(venue, sums["maker_volume"], sums["taker_volume"])
    of_filled = {
        "spread": sums["spread"] / size,
        "impact": (sums["paid"] - sums["spread"] - sums["outside"]) / size,
        "timing": sums["outside"] / size,
        "fees": fees / market.tick_value / size,
    }
    law_ticks = _law_ticks(order, sums, market)
    if benchmark is None:
        of_rest = {name: np.zeros(len(unfilled)) for name in PARTS}
    else:
        left = unfilled / size
        of_rest = _cost_of_finishing(left, order.side * sums["last_move"], benchmark)
        law_ticks += benchmark.law_ticks * float(_share_of_impact(left).mean())

    parts = {name: of_filled[name] + of_rest[name] for name in PARTS}
    total = np.sum(list(parts.values()), axis=0)
    opportunity = np.sum(list(of_rest.values()), axis=0)
    fair_cost = _fair_cost(order, sums, market)
    noise = _noise(total, fair_cost)
    columns = {
        "total": total,
        **parts,
        "against_vwap": total - order.side * sums["vwap"],
        "opportunity": opportunity,
        "seconds": sums["seconds"] - order.start,
        "closed": sums.get("closed", np.zeros_like(unfilled)),
        "passive": sums["maker_volume"],
        "unfilled": unfilled,
        "volume": sums["all_volume"],
        "noise": noise,
        "opportunity_noise": noise - _noise(total - opportunity, fair_cost),
    }
    return Shortfall(columns=columns, fair_cost=fair_cost, law_ticks=law_ticks)


def _cost_of_finishing(left: PerPath, adverse_move: PerPath, benchmark: Shortfall) -> Columns:
    """Work out the parts that the unfilled share `left` of an order adds to its cost.

    Its timing is the `adverse_move` that the price has made by the end of its own path.
    """

    def of_another_path(part: str) -> PerPath:
        # Another path's figure brings its noise, and does not depend on this path's prices.
        return np.resize(np.roll(benchmark.columns[part], 1), len(left))

    return {
        "spread": left * of_another_path("spread"),
        "impact": _share_of_impact(left) * of_another_path("impact"),
        "fees": left * of_another_path("fees"),
        "timing": left * adverse_move,
    }


def _share_of_impact(left: PerPath) -> PerPath:
    """Give the part of an order's cost of impact that is due to its last share `left`.

    That cost grows at most as the square of the size. Charging the square makes sure that an order
    which stops short never saves more than its rest is charged.
    """
    return 1 - (1 - left) ** 2


def _fair_cost(order: ParentOrder, sums: Columns, market: Market) -> PerPath | None:
    """Give what the fair price cost a share: all of its move, less what the fills gained."""
    if market.anchor is None or market.day:
        return None
    fair_pnl = market.anchor.unit * sums["luck"]
    return (order.shares * sums["fair_move"] - fair_pnl) / abs(order.shares)


def _noise(cost: PerPath, fair_cost: PerPath | None) -> PerPath:
    """Give the part of each path's cost that the control variate takes out of the mean."""
    return cost - controlled(cost, fair_cost)


def _law_ticks(order: ParentOrder, sums: Columns, market: Market) -> float:
    """Give the impact law's part of what the filled shares cost, at Y = 1."""
    size = abs(order.shares)
    is_on_every_path = len(sums["law"]) == len(sums["position"])
    if market.law.y and is_on_every_path:
        return float(sums["law"].mean()) / size / market.law.y
    # At Y = 0 the law leaves no trace, and a stored checkpoint may lack it. Take a TWAP's.
    filled = float(np.abs(sums["position"]).mean())
    cost_a_share = market.law._replace(y=1.0).steady_cost(filled, order.duration)
    return float(cost_a_share) * filled / size
