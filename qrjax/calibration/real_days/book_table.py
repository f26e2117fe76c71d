"""A book to start from, out of a user's table."""

from typing import Any

import numpy as np

from qrjax.calibration.real_days.user_series import PRICE
from qrjax.data.user_tables.headers import SHARES, SYMBOL, TIME, Column
from qrjax.data.user_tables.small_tables import SmallTable

_BOOK_SIDE = Column("side", "side")
_SIZE = SHARES._replace(stems=f"{SHARES.stems} amount volume sz")


def read_book(source: Any) -> tuple[list[tuple[float, int]], list[tuple[float, int]]]:
    """The bids and the asks in a table of `side`, `price` and `shares`."""
    table = SmallTable(source, [_BOOK_SIDE, PRICE, _SIZE], [SYMBOL, TIME], harmless="level|orders")
    for column in (SYMBOL, TIME):
        table.require_one(column, "A book is for one asset at one moment: keep its rows.")
    sides = np.array([text.strip().lower() for text in table.texts(_BOOK_SIDE)])
    is_bid, is_ask = (
        np.isin(sides, ["bid", "bids", "buy", "b"]),
        np.isin(sides, ["ask", "asks", "offer", "sell", "a", "s"]),
    )
    table.require(_BOOK_SIDE, is_bid | is_ask, "which is neither bid nor ask.")
    levels = np.column_stack([table.numbers(PRICE), table.shares(_SIZE)])
    return levels[is_bid].tolist(), levels[is_ask].tolist()
