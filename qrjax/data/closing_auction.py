"""Find each day's closing auction among the prints that follow the session.

An auction trades all its shares at one price and at one moment. So it is the largest such group of
prints soon after the close, whether or not a vendor marks it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from qrjax.data.hours import HOUR, MINUTE, SECOND, Hours, day_of
from qrjax.data.options import PRICE_UNIT
from qrjax.data.tally import SourceLog

Values = Int[np.ndarray, " prints"]

LONGEST_CALL = 15 * MINUTE
"""An auction ends within this time of the close."""


class Auction(NamedTuple):
    shares: int
    price: float
    """In currency."""


def closing_days(hours: Hours, times: Values) -> Values:
    """Give the day whose closing auction each UTC time may be in, or else 0."""
    days = np.zeros(len(times), int)
    dates = {hours.wall_clock(hour * HOUR).date() for hour in np.unique(times // HOUR).tolist()}
    for date in dates:
        close = hours.close(date)
        if close is not None:
            days[(close <= times) & (times <= close + LONGEST_CALL)] = day_of(date)
    return days


def enter_prints(
    log: SourceLog, hours: Hours, times: Values, prices: Values, sizes: Values, table: str = ""
) -> None:
    """Sum those prints that follow a close by second and price, and apart for each `table`."""
    days = closing_days(hours, times)
    for row in np.flatnonzero(days):
        groups = log.closing_prints.setdefault(str(days[row]), {})
        group = f"{times[row] // SECOND} {prices[row]} {table}"
        groups[group] = groups.get(group, 0) + int(sizes[row])


def closing_auctions(logs: Iterable[SourceLog]) -> dict[int, Auction]:
    """Give the largest group, for each day that has prints after its close."""
    found: dict[int, list[Auction]] = {}
    for log in logs:
        for day, groups in log.closing_prints.items():
            for group, shares in groups.items():
                price = int(group.split()[1]) / PRICE_UNIT
                found.setdefault(int(day), []).append(Auction(shares, price))
    return {day: max(auctions) for day, auctions in found.items()}
