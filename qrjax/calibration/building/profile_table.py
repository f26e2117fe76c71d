"""The shape of a day from a user's table, with a row for each period."""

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

Seconds = Int64[np.ndarray, " periods"]

_RATES = ("factor", "rate", "annualised", "annualized")
"""Units of a figure that does not grow with the length of its period."""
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
_TELLING_PERIODS = 8
_TIMESTAMP = re.compile(r"(?:(\d{4}-?\d\d-?\d\d|\d+[./]\d+[./]\d+)[ T])?(.*)")
_OFFSET = re.compile(r"(?<=:\d\d:\d\d)(\.0*)?([-+]\d\d:?\d\d)?$")
_IN_UTC = re.compile(r"(Z|UTC|\+00:?00)$")


class Profile(NamedTuple):
    shapes: dict[str, Values]
    """Over equal periods, in any unit."""
    hours: tuple[int, ...]
    """If the table has times."""


def read_profile(
    source: object, hours: tuple[int, ...] | None, usual_hours: tuple[int, ...]
) -> Profile:
    """The table's times must cover any stated `hours`. The `usual` ones hold without either."""
    table = SmallTable(source, _PROFILE)
    for column in (SYMBOL, VENUE):
        table.require_one(column, "A profile is for one asset on one venue: keep its rows.")
    shapes = {x.name: table.numbers(x) for x in (_VOLUME, _VOLATILITY, _DEPTH) if x in table}
    for column in (_VOLUME, _VOLATILITY, _DEPTH):
        if column in table:
            table.require(column, shapes[column.name] > 0, "which is not above zero.")
    shapes = _mean_day(table, shapes)
    if not 2 <= len(table) <= MOST_PERIODS:
        table.fail(f"has {len(table):,} rows, where a profile has from 2 to {MOST_PERIODS:,}.")
    volume = shapes["volume"]
    is_telling = len(table) >= _TELLING_PERIODS or volume[-1] in (1, 100)
    if is_telling and (np.diff(volume) > 0).all() and "period" not in table.header(_VOLUME).lower():
        table.fail(
            "has a volume that only rises, as a sum so far does. Give each period's. If these are, "
            "name the column period_volume."
        )
    if not _has_times(table):
        return Profile(shapes, usual_hours)

    starts, ends = _periods(table, volume)
    is_close_a_start = usual_hours[-1] in starts and starts[0] in (
        usual_hours[0],
        usual_hours[0] + ends[0] - starts[0],
    )
    if is_close_a_start and not hours and _END not in table:
        table.fail(
            f"has a period that starts at the close, {show_clock(usual_hours[-1])}. Leave out "
            "any row of "
            "the closing auction, and if each time is the end of its period, name the column end. "
            f"If the session does end at {show_clock(ends[-1])}, give the hours too."
        )
    edges = np.setxor1d(starts, ends)
    own = tuple((edges - _DAY if edges[-1] > _DAY else edges).tolist())
    if hours and hours != own:
        table.fail(
            f"covers {Session(hours=own)}, and the hours are {Session(hours=hours)}. Each time is "
            "the start of a period, and a column end may give its end."
        )
    return Profile(_in_equal_periods(table, shapes, ends - starts), own)


def _mean_day(table: SmallTable, shapes: dict[str, Values]) -> dict[str, Values]:
    """The mean over the table's dates. Only the first date's rows are left in it."""
    column = _START if _START in table else _END
    stamps = [_split(text) for text in table.texts(column)]
    dates = [own or stamp[0] for own, stamp in zip(table.labels(DATE), stamps, strict=True)]
    times = [time for _, time in stamps]
    if len(set(dates)) == 1 or (column in table and len(set(times)) == len(times)):
        return shapes  # of one day, which may run over midnight
    days = [np.flatnonzero(np.array(dates) == date) for date in dict.fromkeys(dates)]
    for rows in days:
        if [times[row] for row in rows] != [times[row] for row in days[0]]:
            table.fail(
                f"has other periods on {dates[rows[0]] or 'no date'} than on {dates[0]}. Keep "
                "whole days with the same periods, whose mean is then taken."
            )
    table.keep(np.array(dates) == dates[0])
    powers = {"volume": 1, "volatility": 2, "depth": 1}
    return {
        name: np.mean(shape[np.array(days)] ** powers[name], axis=0) ** (1 / powers[name])
        for name, shape in shapes.items()
    }


def _has_times(table: SmallTable) -> bool:
    """Periods may be numbered instead."""
    texts = table.texts(_START)
    if not all(re.fullmatch(r"\d\d?|[1-9]\d\d", text) for text in texts) or len(texts[0]) > 2:
        return _START in table or _END in table
    numbers = np.array(texts, int) - (texts[0].lstrip("0") == "1")
    problem = "which does not count the periods from 0 or 1. Write times of day as in 09:30."
    table.require(_START, numbers == np.arange(len(table)), problem)
    return _END in table


def _periods(table: SmallTable, volume: Values) -> tuple[Seconds, Seconds]:
    """Each period's start and end, in seconds from the first one's midnight."""
    spans = [re.split(" ?[-–] ?| to ", _split(text)[1]) for text in table.texts(_START)]
    end_texts = [_split(text)[1] for text in table.texts(_END)]
    if _START not in table or all(span[0].isdigit() and len(span[0]) < 3 for span in spans):
        ends = _clock(table, _END, end_texts)
        return ends - _step(table, ends, volume[1:]), ends
    starts = _clock(table, _START, [span[0] for span in spans])
    if _END in table:
        column = _END
    elif all(len(span) == 2 for span in spans):
        column = _START
        end_texts = [span[1] for span in spans]
    else:
        return starts, starts + _step(table, starts, volume[:-1])
    ends = starts + [
        min((x - start) % _DAY for x in _readings(table, column, row, end_texts[row]))
        for row, start in enumerate(starts)
    ]
    gap = (starts[1:] - ends[:-1]).min()
    if gap in (1, 60):  # as from 09:30 to 09:59, and then from 10:00
        ends[:-1] += gap
        ends[-1] += gap if ends[-1] % 300 else 0
    table.require(column, ends > starts, "so that period has no length. Leave out auctions.")
    table.require(
        column, np.append(ends[:-1] <= starts[1:], True), "which is after the next start."
    )
    table.require(column, ends <= starts[0] + _DAY, "which is over a day after the first start.")
    return starts, ends


def _step(table: SmallTable, times: Seconds, volume: Values) -> int:
    """The length of every period, where each has only one time. A longer step is a break."""
    steps = np.diff(times)
    is_break = steps > steps.min()
    # A row that has the volume of its whole step is a long period, and no break follows it.
    usual = np.median(volume[~is_break])
    is_long = is_break & (volume / usual > np.sqrt(steps / steps.min()))
    if is_long.any() or is_break.sum() > max(len(steps) // 4, 1):
        table.fail("may have periods of different lengths. Give each one's start and its end.")
    return int(steps.min())


def _clock(table: SmallTable, column: Column, texts: list[str]) -> Seconds:
    times = [_readings(table, column, 0, texts[0])[0]]
    for row, text in enumerate(texts[1:], 1):
        # The nearest reading after the row before, which may be on the next day.
        step = min((x - times[-1]) % _DAY for x in _readings(table, column, row, text))
        times.append(times[-1] + step)
        if not step or times[-1] >= times[0] + _DAY:
            table.refuse(column, row, "which is not after the row above. Give one day, in order.")
    return np.array(times)


def _readings(table: SmallTable, column: Column, row: int, text: str) -> list[int]:
    if _IN_UTC.search(table.texts(column)[row]):
        table.refuse(column, row, "which is in UTC. Write the exchange's own time, with no zone.")
    try:
        return [0] if text in ("24:00", "24:00:00") else clock_times(text)
    except QrjaxError:
        table.refuse(column, row, "where a time of day such as 09:30 is expected.")


def _split(timestamp: str) -> tuple[str, str]:
    """Its date, if any, and what its own clock shows."""
    found = _TIMESTAMP.match(timestamp)
    assert found
    return found[1] or "", _OFFSET.sub("", found[2]) if found[1] else found[2]


def _in_equal_periods(
    table: SmallTable, shapes: dict[str, Values], lengths: Seconds
) -> dict[str, Values]:
    """A long period is cut into parts of the greatest length that all periods are multiples of."""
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
