"""What a dataset covers: its hours of the day, and the period that a market may be fitted to."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qrjax.data.activity import DAY_MINUTES, edges_of, runs_of
from qrjax.data.blocks import other_half
from qrjax.data.dataset import Dataset, holds_moment, hours_of
from qrjax.data.exchanges import Edges
from qrjax.data.hours import FIRST_DATE, MINUTE, SECOND, SHORTEST_SESSION, SILENCE, date_of

_NEAR_THE_SESSION = 1800
"""Data that stays within so many seconds of an exchange's session may be of that exchange."""


def traded_hours(days: Dataset) -> Edges:
    """The hours in which most of the dated days have events, without their breaks."""
    hours = hours_of(days)
    dated = [day for day in days.days if day.day >= FIRST_DATE]
    covered = np.zeros(3 * DAY_MINUTES, int)  # from the midnight before the trading date's
    for day in dated:
        minutes = (np.array(day._busy) + hours.clock_lead(day.day)) // MINUTE + DAY_MINUTES
        for first, last in minutes.reshape(-1, 2):
            covered[first : last + 1] += 1
    runs = runs_of(covered > len(dated) / 2)
    edges = edges_of([(start - DAY_MINUTES, stop - DAY_MINUTES) for start, stop in runs])

    def on_the_window(n: int) -> int:
        """A day's first event comes a little after its window opens, and its last before."""
        nearest = min(hours.window[n % 2 :: 2], key=lambda edge: abs(edge - edges[n]))
        return nearest if abs(nearest - edges[n]) * SECOND <= SILENCE else edges[n]

    return tuple(on_the_window(n) for n in range(len(edges)))


def trading_day(days: Dataset) -> Edges | None:
    """The whole session of which the data may be a stretch, if that can be told."""
    hours = hours_of(days)
    last = days.days[-1].day
    if last < FIRST_DATE:
        return None
    if hours.margin is not None:
        own = hours.edges
    else:
        own = traded_hours(days)
        if own and hours.exchange:
            regular = hours.exchange.regular(date_of(last))
            is_near = max(regular[0] - own[0], own[-1] - regular[-1]) <= _NEAR_THE_SESSION
            if hours.names_venue or (is_near and len(own) <= len(regular)):
                return regular
    is_a_day = own and SHORTEST_SESSION <= own[-1] - own[0] <= 60 * DAY_MINUTES
    return own if is_a_day else None


def is_half_day(days: Dataset, day: int) -> bool:
    exchange = hours_of(days).exchange
    return exchange is not None and exchange.closes_early(date_of(day))


def is_in_sample(days: Dataset, provenance: Mapping[str, Any]) -> bool | None:
    """Whether a market was fitted to any of this period. Without dates that is not known."""
    (first, last), fitted = period_of(days), provenance.get("period")
    if is_other_half(days, provenance):
        return False
    if not fitted or "path" in first + fitted[0]:
        return None
    return first < fitted[1] and fitted[0] < last


def is_other_half(days: Dataset, provenance: Mapping[str, Any]) -> bool:
    """Whether these are the blocks that a fit left out."""
    if not days.blocks or provenance.get("blocks") != other_half(days.blocks):
        return False
    # Under another window the blocks are numbered from elsewhere, and may be the same ones.
    return not _shares_blocks(days, provenance.get("period") or ())


def _shares_blocks(days: Dataset, period: Sequence[str]) -> bool:
    """Whether the first or the last moment of another `period_of` is in the blocks of `days`."""
    second = datetime.timedelta(seconds=1)
    moments = [datetime.datetime.fromisoformat(x) for x in period if not x.startswith("path")]
    return any(
        holds_moment(day, (moment - _midnight(day.day)) // second * SECOND)
        for day in days.days
        if day.day >= FIRST_DATE
        for moment in moments
    )


def _midnight(day: int) -> datetime.datetime:
    return datetime.datetime.strptime(str(day), "%Y%m%d")


def period_of(days: Dataset) -> list[str]:
    """The first and the last moment of the data, as text that sorts in time."""

    def moment(day: int, ns: int) -> str:
        if day < FIRST_DATE:
            return f"path {day}"
        return f"{_midnight(day) + datetime.timedelta(seconds=ns // SECOND)}"

    ends = ((days.days[0], 0), (days.days[-1], -1))
    return [moment(day.day, int(day.load()["time_ns"].iloc[row])) for day, row in ends]
