"""The tick size, from the quotes."""

import numpy as np
from jaxtyping import Bool

from qrjax.data.feed import EMPTY, Book


class FinerTick(Exception):
    """Later quotes lie between the ticks that earlier ones suggested: start again with this one."""

    def __init__(self, tick: int) -> None:
        self.tick = tick


def price_grid(books: Book, counted: Bool[np.ndarray, " n"]) -> int:
    """The largest step that divides the prices of the counted books, or 0 if they have none.

    Stub quotes are left out, since far below the market a finer grid may be allowed. Trades are
    never looked at, since they may print between ticks.
    """
    fresh = np.ones(books.prices.shape, bool)
    fresh[..., 1:] = (books.prices[..., 1:] != books.prices[..., :-1]) | ~counted[:-1]
    prices = np.abs(books.prices[fresh & counted])
    prices = prices[prices != EMPTY]
    if not len(prices):
        return 0
    return int(np.gcd.reduce(np.unique(prices[prices >= np.median(prices) / 2])))
