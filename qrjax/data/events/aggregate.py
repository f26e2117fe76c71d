"""The paper's aggregation of a day's messages into events, and the sizes that give the MES."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data import limits
from qrjax.data.hours import FIRST_DATE, Hours, date_of
from qrjax.data.table import COLUMNS, Columns, completed
from qrjax.data.tally import Drop, SourceLog, Unreadable
from qrjax.model.events import ADD, CREATE, DEPTH, TRADE


class SizeCounts(NamedTuple):
    """Histograms of message sizes, which add up over days and give the median event size (MES)."""

    levels: Sequence[Sequence[Sequence[int]]]
    """For each level, the (size, count) pairs in order of size."""

    @classmethod
    def of(cls, level: Int[np.ndarray, " n"], size: Int[np.ndarray, " n"]) -> "SizeCounts":
        """Count messages. A create (level 0) counts at level 1, the queue that it starts."""
        level = np.maximum(level, 1)
        levels = []
        for number in range(1, DEPTH + 1):
            sizes, counts = np.unique(size[level == number], return_counts=True)
            levels.append(np.column_stack([sizes, counts]).tolist())
        return cls(levels)

    @classmethod
    def total(cls, histograms: Iterable["SizeCounts"]) -> "SizeCounts":
        totals = [Counter[int]() for _ in range(DEPTH)]
        for histogram in histograms:
            for total, pairs in zip(totals, histogram.levels, strict=True):
                for size, count in pairs:
                    total[size] += count
        return cls([sorted(total.items()) for total in totals])

    def medians(self) -> tuple[int, ...]:
        """Give the lower median at each level. One with no message borrows that of a neighbour."""
        median = _lower_median(next(pairs for pairs in self.levels if pairs))
        medians = []
        for pairs in self.levels:
            if pairs:
                median = _lower_median(pairs)
            medians.append(median)
        return tuple(medians)


def _lower_median(pairs: Sequence[Sequence[int]]) -> int:
    sizes, counts = np.transpose(pairs)
    return int(sizes[np.searchsorted(np.cumsum(counts), counts.sum() / 2)])


class Messages(NamedTuple):
    """Part of one day, before aggregation.

    Besides the table's columns (with `time_ns` in UTC), `columns` has each message's `price` in
    ticks, the `row` it came from, and a number for the unbroken `stretch` of trading it is in.
    """

    day: int
    columns: Columns
    sizes: SizeCounts


class DayEvents(NamedTuple):
    """All that one source holds of one day."""

    columns: Columns
    sizes: SizeCounts
    start: int | None
    """When the window starts, if the day was cut to one."""
    extra: Int[np.ndarray, " extra"] = np.zeros(0, np.int64)
    """The times of the events beyond the first of their row."""


def whole_days(pieces: Iterable[Messages]) -> Iterator[Messages]:
    """Join the consecutive pieces of each day, and leave out the days that are empty."""
    for day, group in itertools.groupby(pieces, key=lambda piece: piece.day):
        held = []
        rows = 0
        for piece in group:
            held.append(piece)
            rows += len(piece.columns["time_ns"])
            if rows > limits.DAY_EVENTS:
                raise Unreadable(
                    f"has over {limits.DAY_EVENTS:,} events in one day, which is the limit. "
                    "Narrow --hours, or split the day."
                )
        if not rows:
            continue
        columns = {}
        for name in list(held[0].columns):
            # Popping frees each column's pieces at once, so a day is never in memory twice.
            columns[name] = np.concatenate([piece.columns.pop(name) for piece in held])
        yield Messages(day, columns, SizeCounts.total(piece.sizes for piece in held))


def aggregate(messages: Messages, hours: Hours, log: SourceLog) -> DayEvents:
    """Merge the trades of one timestamp and side, and absorb adds into the create they follow."""
    columns = messages.columns
    kind = columns["kind"]
    follows = ~(_changed(columns["stretch"]) | _changed(columns["side"]))
    is_merged = follows & (kind == TRADE) & ~_changed(kind) & ~_changed(columns["time_ns"])
    joins_queue = follows & (kind == ADD) & ~_changed(columns["price"])
    start_of_run = np.maximum.accumulate(np.where(joins_queue, 0, np.arange(len(kind))))
    is_absorbed = joins_queue & (kind[start_of_run] == CREATE)
    starts_event = ~(is_merged | is_absorbed)

    # The account counts rows, and a row is dropped only if none of its messages starts an event.
    row_starts = np.flatnonzero(_changed(columns["row"]))
    is_dropped = ~np.logical_or.reduceat(starts_event, row_starts)
    log.drop(Drop.MERGED, np.count_nonzero(is_merged[row_starts] & is_dropped))
    log.drop(Drop.ABSORBED, np.count_nonzero(is_absorbed[row_starts] & is_dropped))

    first = np.flatnonzero(starts_event)
    size = np.add.reduceat(columns.pop("size"), first)
    after_gap = _changed(columns["stretch"][first])
    events = {name: columns.pop(name)[first] for name in COLUMNS if name in columns}
    events["time_ns"] -= hours.instant(date_of(messages.day), 0)
    day = messages.day if messages.day >= FIRST_DATE else 0
    table = completed(events | {"day": day, "size": size, "after_gap": after_gap})
    return DayEvents(
        columns=table,
        sizes=messages.sizes,
        start=hours.start_ns(messages.day),
        extra=table["time_ns"][~_changed(columns["row"][first])],
    )


def _changed(values: np.ndarray) -> Bool[np.ndarray, " n"]:
    return np.append(True, values[1:] != values[:-1])
