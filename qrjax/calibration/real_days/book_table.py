"""A book to start from, out of a user's table."""

import numpy as np

from qrjax.data.user_tables.columns import (
    CURRENCY,
    DATE,
    PRICE,
    SHARES,
    SIDE,
    SYMBOL,
    TIME,
    VENUE,
    Column,
    TableKind,
)
from qrjax.data.user_tables.small_tables import SmallTable

_PRICE = Column("price", "price px", PRICE)
_SIZE = SHARES._replace(synonyms=f"{SHARES.synonyms} amount volume sz")
_BOOK = TableKind(
    required=(SIDE, _PRICE, _SIZE),
    optional=(SYMBOL, VENUE, DATE, TIME, CURRENCY),
    harmless="level (num_)?orders (order_)?count ct (cum|cumulative|total)(_.*)?",
)

Levels = list[tuple[float, int]]


def read_book(source: object, near: float = np.inf) -> tuple[Levels, Levels]:
    """The bids and the asks of a market that trades `near` a price, in that price's unit."""
    table = SmallTable(source, _BOOK)
    for column in (SYMBOL, VENUE, DATE, TIME):
        table.require_one(column, "A book is of one asset and venue at one moment: keep its rows.")
    is_bid = table.is_any(SIDE, "bids? buy b")
    is_ask = table.is_any(SIDE, "asks? offers? sell a s")
    table.require(SIDE, is_bid | is_ask, "which is neither bid nor ask.")
    levels = np.column_stack([table.prices(_PRICE, near), table.numbers(_SIZE)])
    return levels[is_bid].tolist(), levels[is_ask].tolist()
