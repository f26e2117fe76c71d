"""What market data shows at given instants: the quotes, and the trades so far."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int64

from qrjax.data import Dataset
from qrjax.data.closing_auction import closing_days
from qrjax.data.dataset import hours_of
from qrjax.data.hours import MINUTE, SECOND, date_of
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns, columns_of
from qrjax.data.times import Nanoseconds
from qrjax.model.events import ASK

Values = Float64[np.ndarray, " instants"]
Flags = Bool[np.ndarray, " instants"]

_NEAR = MINUTE
"""A book is known so long before the first event after a gap, and after the last before one."""
_CLOCK_ERROR = SECOND
"""A desk's clock may differ by so much from the data's."""


class Seen(NamedTuple):
    """The market at each instant. Prices are in ticks, and NaN on a day that the data lacks."""

    day: Values
    """The number of the instant's day in the data."""
    clock: Values
    """The seconds from that day's midnight, on the exchange's clock."""
    is_quoted: Flags
    """Whether the data has a book then. Otherwise the figures are those of the nearest one."""
    is_before_first: Flags
    """Whether it lies before the day's first event."""
    is_in_auction: Flags
    """Whether it lies just after the close, where an auction would trade."""
    mid: Values
    lowest_bid: Values
    """The lowest bid within a second either way."""
    highest_ask: Values
    volume_before: Values
    """The shares of all the data's trades before the instant."""
    value_before: Values
    """Those shares times their prices."""
    volume_until: Values
    """The same two sums with the trades at the instant."""
    value_until: Values

    @classmethod
    def at(cls, days: Dataset, instants: Nanoseconds) -> "Seen":
        """Look the instants up, with one day in memory at a time."""
        hours = hours_of(days)
        distinct, place = np.unique(instants, return_inverse=True)
        located = hours.locate(distinct)
        parts = []
        volume = 0.0
        value = 0.0
        for number, day in enumerate(days.days):
            if not located.days[0] <= day.day <= located.days[-1]:
                continue
            own = np.flatnonzero(located.days == day.day)
            columns = columns_of(day.load())
            times = distinct[own] - hours.instant(date_of(day.day), 0)
            volumes = volume + np.append(0, np.cumsum(columns["filled"]))
            values = value + np.append(0, np.cumsum(_trade_values(columns)))
            before = np.searchsorted(columns["time_ns"], times)
            until = np.searchsorted(columns["time_ns"], times, side="right")
            figures = {
                "day": number,
                "clock": (times + hours.clock_lead(day.day)) / SECOND,
                "is_quoted": _has_a_book(columns, times) & (located.parts[own] > 0),
                "is_before_first": before == 0,
                "is_in_auction": closing_days(hours, distinct[own]) == day.day,
                **_quotes(columns, times),
                "volume_before": volumes[before],
                "value_before": values[before],
                "volume_until": volumes[until],
                "value_until": values[until],
            }
            parts.append(pd.DataFrame(figures, index=own, dtype=float))
            volume = volumes[-1]
            value = values[-1]

        found = pd.concat(parts) if parts else pd.DataFrame(columns=cls._fields, dtype=float)
        table = found.reindex(place)
        fields = {name: table[name].to_numpy() for name in cls._fields}
        flags = {name: values == 1 for name, values in fields.items() if name.startswith("is_")}
        return cls(**fields | flags)

    def take(self, rows: Int64[np.ndarray, " n"]) -> "Seen":
        return Seen._make(column[rows] for column in self)


def _has_a_book(columns: Columns, times: Nanoseconds) -> Flags:
    events = columns["time_ns"]
    following = np.searchsorted(events, times)
    is_in_a_gap = np.append(columns["after_gap"], True)[following]
    nearest = np.minimum(
        np.abs(events.take(following, mode="clip") - times),
        np.abs(events.take(following - 1, mode="clip") - times),
    )
    return ~is_in_a_gap | (nearest <= _NEAR)


def _quotes(columns: Columns, times: Nanoseconds) -> dict[str, Values]:
    """A row holds the book before its event, so that at any time is in the next row."""
    events = columns["time_ns"]
    bids = columns["bid_price"]
    asks = columns["ask_price"]

    def row_at(times: Nanoseconds) -> Int64[np.ndarray, " instants"]:
        return np.minimum(np.searchsorted(events, times), len(events) - 1)

    # `reduceat` reduces from each edge to the next, of which every second span is a window.
    edges = np.column_stack(
        [row_at(times - _CLOCK_ERROR), row_at(times + _CLOCK_ERROR) + 1]
    ).ravel()
    rows = row_at(times)
    return {
        "mid": (bids[rows] + asks[rows]) / 2,
        "lowest_bid": np.minimum.reduceat(np.append(bids, 0), edges)[::2],
        "highest_ask": np.maximum.reduceat(np.append(asks, 0), edges)[::2],
    }


def _trade_values(columns: Columns) -> Float64[np.ndarray, " events"]:
    """Give each event's traded shares times their prices. A sweep takes one queue after another."""
    is_buy = columns["side"] == ASK
    best = np.where(is_buy, columns["ask_price"], columns["bid_price"])
    queues = np.where(is_buy, [columns[x] for x in ASK_QUEUES], [columns[x] for x in BID_QUEUES])
    # Shares go one tick further for each queue that they outlast, while any is shown behind it.
    outlast = np.maximum(columns["filled"] - np.cumsum(queues[:-1], axis=0), 0)
    has_more_behind = np.cumsum(queues[:0:-1], axis=0)[::-1] > 0
    beyond_best = (outlast * has_more_behind).sum(0)
    return columns["filled"] * best.astype(float) + columns["side"] * beyond_best
