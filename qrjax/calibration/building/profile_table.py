"""Read an intraday profile from a user's table, which has a row for each period."""

import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int64

from qrjax._host.inputs.window import clock_times, show_clock
from qrjax.data.user_tables.columns import (
    DATE,
    LABEL,
    RATIO,
    SYMBOL,
    VENUE,
    VOLUME,
    Column,
    Content,
    TableKind,
)
from qrjax.data.user_tables.small_tables import SmallTable, Values
from qrjax.errors import QrjaxError
from qrjax.market.session import Session
from qrjax.model.influences.time_of_day import MOST_PERIODS

ClockSeconds = Int64[np.ndarray, " periods"]

_RATES = ("factor", "rate", "annualised", "annualized")
"""A figure in one of these units does not grow with the length of its period."""
# A shape is scaled to its mean, so a percentage is as good as the bare number beside it.
_ANY_UNIT = Content(
    "a number", {**dict.fromkeys([*RATIO.units, "ticks", *_RATES], 1), **VOLUME.units}
)
_VOLUME = Column("volume", "volume period_volume", _ANY_UNIT)
_VOLATILITY = Column("volatility", "volatility", _ANY_UNIT)
_DEPTH = Column("depth", "depth", _ANY_UNIT)
_START = Column(
    "time", "time start start_time from bucket interval period timestamp datetime", LABEL
)
_END = Column("end", "end end_time to until", LABEL)
_PROFILE = TableKind(
    required=(_VOLUME,),
    optional=(_START, _END, _VOLATILITY, _DEPTH, DATE, SYMBOL, VENUE),
    harmless="(cum|cumulative)(_.*)? open high low close price vwap trades count",
)

_DAY = 86_400
_TOO_MANY_TO_RISE = 8
"""A volume that rises over so many periods without a fall is taken for a running sum."""
_TIMESTAMP = re.compile(r"(?P<date>\d{4}-?\d\d-?\d\d|\d+[./]\d+[./]\d+)[ T](?P<clock>.*)")
_OFFSET = re.compile(r"(?<=:\d\d:\d\d)(\.0*)?([-+]\d\d:?\d\d)?$")
_IN_UTC = re.compile(r"(Z|UTC|\+00:?00)$")
_SPAN_MARK = re.compile(" ?[-–] ?| to ")

Shapes = dict[str, Values]
"""The volume in each period, and any volatility and depth, each in any unit."""


class StatedProfile(NamedTuple):
    shapes: Shapes
    """Its periods are of equal length."""
    hours: tuple[int, ...]


class _Periods(NamedTuple):
    """Each period's start and end, in seconds from the first one's midnight."""

    starts: ClockSeconds
    ends: ClockSeconds

    @property
    def hours(self) -> tuple[int, ...]:
        """The edges of the session. One that runs over midnight starts at a negative time."""
        edges = np.setxor1d(self.starts, self.ends)
        if edges[-1] > _DAY:
            edges = edges - _DAY
        return tuple(edges.tolist())


def read_profile(
    source: object, hours: tuple[int, ...] | None, usual_hours: tuple[int, ...]
) -> StatedProfile:
    """Read a table, whose times must cover any stated `hours`.

    A table without times is spread over the `usual_hours`.
    """
    table = SmallTable(source, _PROFILE)
    for column in (SYMBOL, VENUE):
        table.require_one(column, "A profile is for one asset on one venue: keep its rows.")
    shapes = {}
    for column in (_VOLUME, _VOLATILITY, _DEPTH):
        if column in table:
            shapes[column.name] = table.numbers(column)
            table.require(column, shapes[column.name] > 0, "which is not above zero.")
    shapes = _average_days(table, shapes)
    if not 2 <= len(table) <= MOST_PERIODS:
        table.fail(f"has {len(table):,} rows, where a profile has from 2 to {MOST_PERIODS:,}.")
    _refuse_running_sum(table, shapes["volume"])
    if not _has_times(table):
        return StatedProfile(shapes, usual_hours)

    periods = _read_periods(table, shapes["volume"])
    if hours is None and _END not in table:
        _refuse_period_at_the_close(table, periods, usual_hours)
    if hours is not None and hours != periods.hours:
        table.fail(
            f"covers {Session(hours=periods.hours)}, and the hours are {Session(hours=hours)}. "
            "Each time is the start of a period, and a column end may give its end."
        )
    return StatedProfile(_in_equal_periods(table, shapes, periods), periods.hours)


def _average_days(table: SmallTable, shapes: Shapes) -> Shapes:
    """Take the mean over the table's dates, and leave only the first date's rows in the table."""
    column = _START if _START in table else _END
    stamps = [_Timestamp.of(text) for text in table.texts(column)]
    dates = [date or stamp.date for date, stamp in zip(table.labels(DATE), stamps, strict=True)]
    clocks = np.array([stamp.clock for stamp in stamps])
    no_time_repeats = column in table and len(set(clocks)) == len(clocks)
    if len(set(dates)) == 1 or no_time_repeats:
        return shapes  # it is one day, which may run over midnight

    rows_by_date = {date: np.flatnonzero(np.array(dates) == date) for date in dict.fromkeys(dates)}
    for date, rows in rows_by_date.items():
        if not np.array_equal(clocks[rows], clocks[rows_by_date[dates[0]]]):
            table.fail(
                f"has other periods on {date or 'no date'} than on {dates[0]}. Keep whole days "
                "with the same periods, whose mean is then taken."
            )
    table.keep(np.array(dates) == dates[0])

    means = {}
    for name, values in shapes.items():
        by_day = np.array([values[rows] for rows in rows_by_date.values()])
        if name == "volatility":  # it is variances that add up
            means[name] = np.sqrt(np.mean(by_day**2, axis=0))
        else:
            means[name] = np.mean(by_day, axis=0)
    return means


def _refuse_running_sum(table: SmallTable, volume: Values) -> None:
    if "period" in table.header(_VOLUME).lower() or not (np.diff(volume) > 0).all():
        return
    ends_at_the_whole = volume[-1] in (1, 100)
    if len(volume) >= _TOO_MANY_TO_RISE or ends_at_the_whole:
        table.fail(
            "has a volume that only rises, as a sum so far does. Give each period's. If these are, "
            "name the column period_volume."
        )


def _refuse_period_at_the_close(
    table: SmallTable, periods: _Periods, usual_hours: tuple[int, ...]
) -> None:
    """Such a table of the usual session has a row for the auction, or its times are ends."""
    usual_open = usual_hours[0]
    usual_close = usual_hours[-1]
    first_length = periods.ends[0] - periods.starts[0]
    begins_as_usual = periods.starts[0] in (usual_open, usual_open + first_length)
    if begins_as_usual and usual_close in periods.starts:
        table.fail(
            f"has a period that starts at the close, {show_clock(usual_close)}. Leave out any row "
            "of the closing auction, and if each time is the end of its period, name the column "
            f"end. If the session does end at {show_clock(periods.ends[-1])}, give the hours too."
        )


def _in_equal_periods(table: SmallTable, shapes: Shapes, periods: _Periods) -> Shapes:
    """Cut long periods into parts, of the greatest length that all periods are multiples of."""
    lengths = periods.ends - periods.starts
    parts = lengths // math.gcd(*lengths)
    if parts.sum() > MOST_PERIODS:
        table.fail(
            f"has periods that are no multiples of 1/{MOST_PERIODS:,} of its day. Round them."
        )
    if _VOLATILITY in table and parts.max() > 1 and table.unit(_VOLATILITY) not in _RATES:
        table.fail(
            "has periods of different lengths, so its volatility may be each period's whole move "
            "or a rate. Give it for one common length of time, and name it volatility_rate."
        )
    if table.unit(_VOLUME) not in _RATES:
        shapes = shapes | {"volume": shapes["volume"] / parts}
    return {name: np.repeat(shape, parts) for name, shape in shapes.items()}


# The times of the periods.


class _Timestamp(NamedTuple):
    date: str
    """It is empty if the cell holds only a time of day."""
    clock: str
    """What the exchange's own clock shows, without any offset from UTC."""

    @classmethod
    def of(cls, text: str) -> "_Timestamp":
        found = _TIMESTAMP.match(text)
        if found is None:
            return cls(date="", clock=text)
        return cls(date=found["date"], clock=_OFFSET.sub("", found["clock"]))


def _are_numbered(table: SmallTable) -> bool:
    """Return whether the column of starts counts the periods. 930 and 0930 are times of day."""
    texts = table.texts(_START)
    return len(texts[0]) <= 2 and all(re.fullmatch(r"\d\d?|[1-9]\d\d", text) for text in texts)


def _has_times(table: SmallTable) -> bool:
    if not _are_numbered(table):
        return _START in table or _END in table
    numbers = np.array(table.texts(_START), int)
    first = 1 if numbers[0] == 1 else 0
    table.require(
        _START,
        numbers == first + np.arange(len(table)),
        "which does not count the periods from 0 or 1. Write times of day as in 09:30.",
    )
    return _END in table


def _read_periods(table: SmallTable, volume: Values) -> _Periods:
    """Read periods that are given by their starts, by their ends, or by both."""
    end_texts = [_Timestamp.of(text).clock for text in table.texts(_END)]
    if _START not in table or _are_numbered(table):
        ends = _rising_times(table, _END, end_texts)
        return _Periods(ends - _common_length(table, ends, volume[1:]), ends)

    # A cell may hold a whole span, as in 09:30-10:00.
    spans = [_SPAN_MARK.split(_Timestamp.of(text).clock) for text in table.texts(_START)]
    starts = _rising_times(table, _START, [span[0] for span in spans])
    if _END in table:
        return _Periods(starts, _read_ends(table, _END, end_texts, starts))
    if all(len(span) == 2 for span in spans):
        return _Periods(starts, _read_ends(table, _START, [span[1] for span in spans], starts))
    return _Periods(starts, starts + _common_length(table, starts, volume[:-1]))


def _read_ends(
    table: SmallTable, column: Column, texts: list[str], starts: ClockSeconds
) -> ClockSeconds:
    ends = np.array(
        [_next_time(table, column, row, texts[row], start) for row, start in enumerate(starts)]
    )
    gap = (starts[1:] - ends[:-1]).min()
    if gap in (1, 60):  # as from 09:30 to 09:59, and then from 10:00
        ends[:-1] += gap
        if ends[-1] % 300:  # the last may be written as the close itself
            ends[-1] += gap
    table.require(column, ends > starts, "so that period has no length. Leave out auctions.")
    next_starts = np.append(starts[1:], np.inf)
    table.require(column, ends <= next_starts, "which is after the next start.")
    table.require(column, ends <= starts[0] + _DAY, "which is over a day after the first start.")
    return ends


def _common_length(table: SmallTable, times: ClockSeconds, volume: Values) -> int:
    """Return the length of every period, where each has only one time. A longer step is a break."""
    steps = np.diff(times)
    is_break = steps > steps.min()
    # A row that has the volume of its whole step is a long period, and no break follows it.
    usual_volume = np.median(volume[~is_break])
    is_long = is_break & (volume / usual_volume > np.sqrt(steps / steps.min()))
    if is_long.any() or is_break.sum() > max(len(steps) // 4, 1):
        table.fail("may have periods of different lengths. Give each one's start and its end.")
    return int(steps.min())


def _rising_times(table: SmallTable, column: Column, texts: list[str]) -> ClockSeconds:
    times = [_readings(table, column, 0, texts[0])[0]]
    for row in range(1, len(texts)):
        time = _next_time(table, column, row, texts[row], times[-1])
        if not times[-1] < time < times[0] + _DAY:
            table.refuse(column, row, "which is not after the row above. Give one day, in order.")
        times.append(time)
    return np.array(times)


def _next_time(table: SmallTable, column: Column, row: int, text: str, since: int) -> int:
    """Return the first time from `since` on that a cell can mean, which may be on the next day."""
    return since + min((time - since) % _DAY for time in _readings(table, column, row, text))


def _readings(table: SmallTable, column: Column, row: int, text: str) -> list[int]:
    """Return the seconds from midnight that a cell can mean: 1:30 may be in the afternoon."""
    if _IN_UTC.search(table.texts(column)[row]):
        table.refuse(column, row, "which is in UTC. Write the exchange's own time, with no zone.")
    if text in ("24:00", "24:00:00"):
        return [0]
    try:
        return clock_times(text)
    except QrjaxError:
        table.refuse(column, row, "where a time of day such as 09:30 is expected.")
