"""Find each day's closing auction among the prints that follow the session.

An auction trades all its shares at one price and at one moment. So it is the largest such group of
prints soon after the close, whether or not a vendor marks it.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Int

from qrjax.data.hours import HOUR, MINUTE, SECOND, Hours, day_of
from qrjax.data.tally import SourceLog

Values = Int[np.ndarray, " prints"]

LONGEST_CALL = 15 * MINUTE
"""An auction ends within this time of the close."""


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


def closing_volumes(logs: Iterable[SourceLog]) -> dict[int, int]:
    """Give the shares of the largest group, for each day that has prints after its close."""
    volumes: dict[int, int] = {}
    for log in logs:
        for day, groups in log.closing_prints.items():
            volumes[int(day)] = max(volumes.get(int(day), 0), *groups.values())
    return volumes
