"""The period that a dataset covers, which tells whether a market was fitted to it."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

from qrjax.data.blocks import other_half
from qrjax.data.dataset import Dataset, holds_moment
from qrjax.data.hours import FIRST_DATE, SECOND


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
