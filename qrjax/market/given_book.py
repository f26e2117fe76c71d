"""A book as a user gives it, in prices and shares, turned into books at which paths start."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Int64

from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError, warn
from qrjax.market.tables import Tables
from qrjax.model.events import ASK, BID, DEPTH, MAX_SHARES

Levels = Mapping[float, int] | Iterable[tuple[float, int]]
"""The shares at each price, in currency."""

_WIDEST = 100


def start_books(
    bids: Levels, asks: Levels, tick: float, usual: Int64[np.ndarray, "books 9"]
) -> tuple[int, Int64[np.ndarray, "books 9"]]:
    """The bid in ticks, and the books. Queues behind the last price given are the `usual` ones."""
    sides = {BID: _in_ticks("bids", bids, tick), ASK: _in_ticks("asks", asks, tick)}
    best = {BID: max(sides[BID]), ASK: min(sides[ASK])}
    if not 0 < (spread := best[ASK] - best[BID]) <= _WIDEST:
        raise QrjaxError(
            f"The best bid is {best[BID] * tick:g} and the best ask {best[ASK] * tick:g}. The ask "
            f"must be 1 to {_WIDEST} ticks above the bid, with prices in currency."
        )
    books = usual.copy()
    books[:, 0] = spread
    for side, first in ((BID, 1), (ASK, 1 + DEPTH)):
        known = max(side * (price - best[side]) for price in sides[side]) + 1
        for level in range(min(known, DEPTH)):
            books[:, first + level] = sides[side].get(best[side] + side * level, 0)
    return best[BID], books


def warn_of_price(market: Tables, ticks: float) -> None:
    if not 0.1 < (ticks + 0.5) / (market.price + 0.5) < 10:
        warn(
            f"The price is {ticks * market.tick:g}, and {market.name} was at "
            f"{market.price * market.tick:g}. It must be in currency, and of the same asset."
        )


def _in_ticks(name: str, levels: Any, tick: float) -> dict[int, int]:
    try:
        pairs = [(a, b) for a, b in (levels.items() if hasattr(levels, "items") else levels)]
    except (TypeError, ValueError):
        raise QrjaxError(f"{name} must give the shares at each price: {{30.88: 1200}}.") from None
    queues: dict[int, int] = {}
    for price, shares in pairs:
        ticks = arguments.number(f"A price of {name}", price) / tick
        if abs(ticks - round(ticks)) > 0.01:
            raise QrjaxError(f"The price {price} of {name} is no multiple of the tick, {tick:g}.")
        if shares := arguments.count(f"The shares at {price}", shares, 0, MAX_SHARES):
            queues[round(ticks)] = queues.get(round(ticks), 0) + shares
    if not queues:
        raise QrjaxError(f"{name} must hold at least one price with shares.")
    return queues
