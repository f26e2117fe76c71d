"""The one reader of the times in books, trades, prices, forecasts and schedules.

`TimeColumn` reads what the cells say. `TimeReader` then settles midnight, trading dates, zones
and clock changes, and gives nanoseconds since 1970 in UTC.
"""

import datetime as dt
import re
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from qrjax._host.inputs.spelling import TIME_UNITS
from qrjax._host.inputs.zones import split_zone, written_zone
from qrjax.data.files.cells import Cells
from qrjax.data.hours import DAY, HOUR, MINUTE, SECOND, Hours, day_of

Nanoseconds = Int[np.ndarray, " n"]
_Integers = Int[np.ndarray, " n"]

EARLIEST = 10**17
LATEST = 5 * 10**18
"""Instants lie between these two, in 1973 and 2128."""
NO_DATE = dt.date(1970, 1, 5)
"""Stands in where no date is known."""

_A_TIME = (
    "a time (as in 2024-03-04 10:00:00 or 10:00:00, or s, ms, µs or ns since 1970 or midnight)"
)
_NAME_ZONE = "Name the zone in full, as in Asia/Shanghai or UTC+8."
_INVALID = -1

_YEAR_FIRST = r"((?:19[789]|20\d)\d)[-/._]?(\d\d)[-/._]?(\d\d)"
_DAY_FIRST = r"^(\d\d)\.(\d\d)\.(\d{4})"  # with slashes, the month may be first
_NUMBER_CELL = r"^\s*(?P<whole>[0-8]?\d{1,18})(?:[.,](?P<decimals>\d{0,10})\d*)?\s*$"  # 64 bits
_HAS_ZONE = r":\d\d.*(Z|UTC|GMT|[-+]\d)"
_AM_OR_PM = r"(?i) ?[ap]m$"

# Arrow reads ISO 8601 quickly and to the nanosecond, so other spellings are rewritten as that.
_TO_ISO = {
    _DAY_FIRST: r"\3-\2-\1",
    r"^(\d{4})[/.]?(\d\d)[/.]?(\d\d)[ TD-]": r"\1-\2-\3 ",  # as FIX and kdb+ write it
    r" (\d):": r" 0\1:",
    ",": ".",
    r" (?:UTC|GMT)?([-+]\d)": r"\1",
    r" ?(UTC|GMT)$": "Z",
}

_UNITS = (SECOND, 10**6, 10**3, 1)
_RECENT = range(5 * 10**17, 35 * 10**17)
"""1985 to 2080, which is narrow enough to tell the unit of a time since 1970."""
_TELLING_ENDINGS = 10
"""With so many different last two digits, and none from 60 up, numbers are a clock's digits."""


class Kind(Enum):
    """What a time counts from."""

    INSTANT = auto()
    """From 1970 in UTC."""
    LOCAL = auto()
    """From 1970 on the clock of a zone that the cell does not name."""
    TIME_OF_DAY = auto()
    """From midnight on such a clock."""
    COUNT = auto()
    """From midnight or from the start of something. The cell does not say which."""


class Written(NamedTuple):
    """Times as their cells give them."""

    ns: Nanoseconds
    kind: Kind


class _Numbers(NamedTuple):
    """Bare numbers in two parts, since a float would lose the nanoseconds."""

    whole: _Integers
    billionths: _Integers


class _Meaning(NamedTuple):
    """What the bare numbers of one column mean."""

    kind: Kind
    unit: int
    """The nanoseconds in their last whole digit."""
    is_packed: bool = False
    """Whether they are the digits of a clock, as 093000 is."""


class TimeColumn:
    """One table's column of times. The first batch settles what its bare numbers mean."""

    def __init__(self, name: str, unit: int | None = None) -> None:
        """The `unit` is the one that the header names, in nanoseconds."""
        self.name = name
        self.may_be_a_count = False
        """Whether numbers were taken for the digits of a clock, though they are too few to tell."""
        self._stated_unit = unit
        self._meaning: _Meaning | None = None

    def read(self, cells: Cells) -> Written:
        column = cells.column(self.name)
        cells.require(self.name, _numpy(column.is_valid()), _A_TIME)
        if pa.types.is_nested(column.type) or pa.types.is_binary(column.type):
            cells.refuse(self.name, 0, f"where {_A_TIME} is expected")
        if pa.types.is_time(column.type):
            return Written(_nanoseconds(column.cast(pa.time64("ns"))), Kind.TIME_OF_DAY)
        if pa.types.is_duration(column.type):
            return Written(_nanoseconds(column.cast(pa.duration("ns"))), Kind.COUNT)
        if pa.types.is_timestamp(column.type):
            stamps = cells.cast(self.name, pa.timestamp("ns", column.type.tz), _A_TIME)
            written = Written(_nanoseconds(stamps), Kind.INSTANT if stamps.type.tz else Kind.LOCAL)
        elif ":" in str(column[0]):
            written = _read_text(cells, self.name)
        else:
            written = self._read_numbers(cells)
        if written.kind in (Kind.INSTANT, Kind.LOCAL):
            cells.require(self.name, (written.ns >= EARLIEST) & (written.ns <= LATEST), _A_TIME)
        return written

    def _read_numbers(self, cells: Cells) -> Written:
        numbers = _split_numbers(cells, self.name)
        if self._meaning is None:
            self._meaning = self._settle_meaning(cells, numbers.whole)
        kind, unit, is_packed = self._meaning

        billionths = numbers.billionths
        is_float = pa.types.is_floating(cells.column(self.name).type)
        if is_float and kind == Kind.INSTANT and unit > 1000:
            microsecond = 1000 * SECOND // unit  # a double holds such a time no more finely
            billionths = (billionths + microsecond // 2) // microsecond * microsecond
        fractions = np.floor(billionths * float(unit) / SECOND + 0.5).astype(np.int64)

        if is_packed:
            ns = _unpack(numbers.whole, unit)
            expected = "a time in the digits of a clock, as in 093000,"
            cells.require(self.name, ns != _INVALID, expected)
        else:
            cells.require(self.name, np.abs(numbers.whole) <= LATEST // unit, _A_TIME)
            ns = numbers.whole * unit
        return Written(ns + fractions, kind)

    def _settle_meaning(self, cells: Cells, values: _Integers) -> _Meaning:
        # Only a clock writes a zero in front, and only on its least numbers.
        least = str(cells.column(self.name)[int(values.argmin())]).strip()
        is_hhmm = values.max() < 2400 and re.fullmatch(r"0\d[0-5]\d", least)
        if (is_hhmm or _skips_like_a_clock(values, range(100, 2400))) and not self._stated_unit:
            problem = "and the others too read like hours and minutes"
            cells.refuse(self.name, 0, problem, "Write 09:30:00, or name the column time_s.")
        is_padded = bool(re.match(r"0\d{5}", least))
        meaning = _meaning_of(values, self._stated_unit, is_padded=is_padded)
        if meaning.is_packed and meaning.kind == Kind.TIME_OF_DAY and not is_padded:
            self.may_be_a_count = len(np.unique(values % 100)) < _TELLING_ENDINGS
        return meaning


# Text and dates


def _read_text(cells: Cells, name: str) -> Written:
    """Read times that are all of the kind of the first."""
    texts = pc.utf8_trim_whitespace(cells.column(name).cast(pa.string()))
    first = texts[0].as_py()
    has_zone = bool(re.search(_HAS_ZONE, first))
    has_am_or_pm = bool(re.search(_AM_OR_PM, first)) and not has_zone
    if re.match(r"\d\d?:", first):
        kind = Kind.TIME_OF_DAY
        expected = "a time of day such as 10:00:00"
        if not has_am_or_pm:  # 9:30 may be minutes and seconds
            in_full = "a time of day with its seconds, which cannot be read in two ways,"
            cells.require(name, _matches(texts, r"^\d+:\d+:"), in_full)
        has_short_hour = pc.equal(pc.find_substring(texts, ":"), 1)
        dates = pc.if_else(has_short_hour, "1970-01-01 0", "1970-01-01 ")
        texts = pc.binary_join_element_wise(dates, texts, "")
    elif has_zone:
        kind = Kind.INSTANT
        expected = "a time with a zone, such as 2024-03-04 10:00:00-05:00,"
    else:
        kind = Kind.LOCAL
        expected = "a time without a zone, such as 2024-03-04 10:00:00,"
    if has_am_or_pm:
        cells.require(name, _matches(texts, _AM_OR_PM), "a time with AM or PM")
        is_pm = _matches(texts, "(?i)pm$")
        texts = pc.replace_substring_regex(texts, _AM_OR_PM, "")

    target = pa.timestamp("ns", "UTC" if kind == Kind.INSTANT else None)
    stamps = cells.cast(name, target, expected, _to_iso, column=texts)
    cells.require(name, _numpy(stamps.is_valid()), expected)
    ns = _nanoseconds(stamps)
    if has_am_or_pm:
        reads_as_pm = ns % DAY >= 12 * HOUR
        ns = ns + 12 * HOUR * (is_pm.astype(int) - reads_as_pm)
    return Written(ns, kind)


def _to_iso(texts: pa.Array) -> pa.Array:
    for pattern, replacement in _TO_ISO.items():
        if _matches(texts.drop_null(), pattern).any():  # to look is much quicker than to replace
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def read_days(cells: Cells, name: str) -> _Integers:
    """Read a column of dates as the numbers YYYYMMDD."""
    return np.asarray(day_of(pd.DatetimeIndex(_read_midnights(cells, name))), np.int64)


def date_in(text: str) -> dt.date | None:
    """Find the first date in a file's name or in other text, if it is a true one."""
    match = re.search(rf"(?<!\d){_YEAR_FIRST}(?!\d)", text)
    if match:
        with suppress(ValueError):
            return dt.date(*map(int, match.groups()))
    return None


def _read_midnights(cells: Cells, name: str) -> Nanoseconds:
    index, texts = cells.labels(name)
    midnights = np.array([_midnight(text) for text in texts])[index]
    cells.require(name, midnights != _INVALID, "a date as YYYYMMDD or YYYY-MM-DD")
    return midnights


def date_of_cell(text: str) -> dt.date | None:
    """Read a cell that holds one date and no more. A frame's dates have a time of zero."""
    text = re.sub(_DAY_FIRST, r"\3\2\1", text)
    is_date = re.fullmatch(rf"{_YEAR_FIRST}(\.0|[ T]00:00[:.0]*(Z|[-+]\d\d:\d\d)?)?", text)
    return date_in(text) if is_date else None


def _midnight(text: str) -> int:
    """Give the start of the date in a cell, or `_INVALID`."""
    date = date_of_cell(text)
    return (date - dt.date(1970, 1, 1)).days * DAY if date else _INVALID


# Bare numbers


def _split_numbers(cells: Cells, name: str) -> _Numbers:
    dtype = cells.column(name).type
    if pa.types.is_integer(dtype):
        return _Numbers(cells.integers(name), np.zeros(len(cells), np.int64))
    if pa.types.is_floating(dtype):
        values = cells.floats(name)
        is_exact = (np.abs(values) < 2**53) & (dtype == pa.float64())
        cells.require(name, is_exact, "a time that floating point has not rounded")
        whole, fractions = np.divmod(values, 1)
        return _Numbers(whole.astype(np.int64), np.rint(fractions * SECOND).astype(np.int64))

    parts = pc.extract_regex(cells.column(name).cast(pa.string()), _NUMBER_CELL)
    cells.require(name, _numpy(parts.is_valid()), _A_TIME)
    ten_decimals = pc.utf8_rpad(parts.field("decimals"), 10, "0")
    return _Numbers(
        whole=_numpy(parts.field("whole").cast(pa.int64())),
        billionths=(_numpy(ten_decimals.cast(pa.int64())) + 5) // 10,
    )


def _meaning_of(values: _Integers, stated_unit: int | None, *, is_padded: bool) -> _Meaning:
    """Tell what numbers mean by their size and their digits. The first meaning that fits holds."""
    least = int(values.min())
    most = int(values.max())
    if stated_unit and least * stated_unit < _RECENT.start and most * stated_unit < LATEST:
        return _Meaning(Kind.COUNT, stated_unit)
    for unit in _UNITS:
        if least * unit in _RECENT:
            return _Meaning(Kind.INSTANT, unit)
    for unit in _UNITS:
        if (_unpack(values, unit) == _INVALID).any():
            continue
        digits = values // (SECOND // unit)
        if digits.min() > 19700101_000000:
            return _Meaning(Kind.LOCAL, unit, is_packed=True)
        exceeds_a_day = digits.max() > DAY // SECOND  # so they are no seconds since midnight
        is_clock = is_padded or exceeds_a_day or _skips_like_a_clock(digits, range(10000, 240000))
        if is_clock and digits.max() < 240000:
            return _Meaning(Kind.TIME_OF_DAY, unit, is_packed=True)
    for unit in _UNITS[1:]:
        if HOUR <= least * unit <= DAY:
            return _Meaning(Kind.TIME_OF_DAY, unit)
    return _Meaning(Kind.COUNT, SECOND)


def _skips_like_a_clock(values: _Integers, span: range) -> bool:
    """Tell whether many values within `span` pass a hundred, and none ends in 60 to 99."""
    hundreds, endings = np.divmod(values, 100)
    if values.min() < span.start or values.max() >= span.stop or endings.max() >= 60:
        return False
    return len(np.unique(endings)) >= _TELLING_ENDINGS and bool(np.ptp(hundreds))


def _unpack(values: _Integers, unit: int) -> Nanoseconds:
    """Read the digits HHMMSS, with any YYYYMMDD before them and any finer digits after them."""
    digits, below_a_second = np.divmod(values, SECOND // unit)
    dates = digits // 10**6
    hours = digits // 10**4 % 100
    minutes = digits // 100 % 100
    seconds = digits % 100
    ns = hours * HOUR + minutes * MINUTE + seconds * SECOND + below_a_second * unit
    is_valid = (values >= 0) & (hours < 24) & (minutes < 60) & (seconds < 60)
    if is_valid.all() and dates.any():
        distinct, index = np.unique(dates, return_inverse=True)
        midnights = np.array([_midnight(str(date)) for date in distinct])[index]
        is_valid = midnights != _INVALID
        ns += midnights
    return np.where(is_valid, ns, _INVALID)


# From the times as written to instants


class TimeReader:
    """Reads one table's times as instants, batch after batch.

    A time without a zone is on the clock of `hours`, unless `zone` or its header names another.
    A time of day is on the date in the column `date`, or else on `day`.
    """

    def __init__(
        self,
        time: str,
        date: str | None,
        hours: Hours,
        day: dt.date = NO_DATE,
        zone: dt.tzinfo | None = None,
    ) -> None:
        named = zone_in_headers(time, date)
        self.column = TimeColumn(time, _unit_in_header(time))
        self.is_zoned = bool(zone or named)
        """Whether the times name their zone, and so need not be on the exchange's clock."""
        self.repeated_hour = ""
        """What to say after the table's name, if some time may be either of two instants."""
        self._date = date
        self._hours = hours
        self._midnight = (day - dt.date(1970, 1, 1)).days * DAY
        self._calendar = _Calendar(hours, date)
        if zone is None:
            zone = written_zone(named, hours.tz) if named else ZoneInfo(hours.tz)
        self._zone = zone
        # What the batch before ended with.
        self._last_local: int | None = None
        self._is_second_pass = False

    def read(self, cells: Cells) -> Nanoseconds:
        return self.settle(cells, self.column.read(cells))

    def settle(self, cells: Cells, written: Written) -> Nanoseconds:
        """Give the instants of times that have been read from these cells."""
        if written.kind == Kind.INSTANT:
            self.is_zoned = True
            return written.ns
        if written.kind == Kind.LOCAL:
            return self._in_utc(cells, written.ns)
        is_beyond = (written.ns < 0) | (written.ns > 2 * DAY)
        if is_beyond.any():
            problem = f"where {_A_TIME} is expected"
            fix = "If it counts a finer unit than seconds, name the column as in time_ms."
            cells.refuse(self.column.name, int(is_beyond.argmax()), problem, fix)
        if self._date:
            midnights = _read_midnights(cells, self._date)
        else:
            midnights = np.full(len(cells), self._midnight)
        return self._in_utc(cells, self._calendar.place(cells, midnights, written.ns))

    def disagreement(self, zone_name: str) -> str:
        """Say, after the table's name, if the times so far were read in another zone than this."""
        zone = written_zone(zone_name, self._hours.tz)
        if self._last_local is None or self._zone is None:
            return ""
        if zone is None:
            return f"has a column that says {zone_name}, whose time zone is unclear. {_NAME_ZONE}"
        shown = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=self._last_local // SECOND)
        if zone.utcoffset(shown) == self._zone.utcoffset(shown):
            return ""
        return (
            f"has a column that says {zone_name}, and its times are read in {self._zone}. Give "
            f"--tz their zone, or name it in their header, as in time ({zone_name})."
        )

    def _in_utc(self, cells: Cells, local: Nanoseconds) -> Nanoseconds:
        name = self.column.name
        if self._zone is None:
            cells.refuse(name, 0, "whose time zone cannot be told from that name", _NAME_ZONE)
        first, second, is_skipped = _localise(local, self._zone)
        if is_skipped.any():
            is_skipped &= self._hours.holds(first)  # rows outside the hours are dropped anyway
        if is_skipped.any():
            problem = f"which does not exist in {self._zone}: the clocks go forward over it"
            fix = "Give --tz the zone of these times."
            cells.refuse(name, int(is_skipped.argmax()), problem, fix)

        is_repeated = first != second
        passes = self._count_passes(local, is_repeated)
        self._last_local = int(local[-1])
        self._is_second_pass = bool(passes[-1])
        if not is_repeated.any():
            return first
        is_unclear = is_repeated & self._hours.holds(first)
        self.repeated_hour = ""
        if passes.max() != 1 and is_unclear.any():
            self.repeated_hour = (
                f"has times in the hour that the clocks of {self._zone} repeat, from "
                f"{cells.where(int(is_unclear.argmax()))}, and their order does not tell which of "
                "the two is meant. Write them in UTC or with their offsets."
            )
        return np.where(passes > 0, second, first)

    def _count_passes(self, local: Nanoseconds, is_repeated: Bool[np.ndarray, " n"]) -> _Integers:
        """Count, for each time in a repeated hour, how often the times have stepped back in it."""
        if not is_repeated.any():
            return np.zeros(len(local), np.int64)
        steps = np.diff(local, prepend=self._last_local or local[0])
        steps_back = np.cumsum(is_repeated & (steps < -MINUTE)) + self._is_second_pass
        before_this_hour = np.maximum.accumulate(np.where(is_repeated, 0, steps_back))
        passes = steps_back - before_this_hour
        # A table that starts in that hour and runs on into the next one started in the second pass.
        starts_in_it = self._last_local is None and is_repeated[0]
        if starts_in_it and not is_repeated.all() and not passes.any():
            passes[: is_repeated.argmin()] = 1
        return passes


def zone_in_headers(time: str, date: str | None) -> str:
    """Give the zone that the header of the times names, or else that of the dates, or nothing."""
    return split_zone(time).zone or split_zone(date or "").zone


def _unit_in_header(header: str) -> int | None:
    words = re.findall(r"[^\W_]+", header.lower())
    units = [word for word in words if word in TIME_UNITS and word != "m"]  # TAQ has a time_m
    return round(TIME_UNITS[units[-1]] * SECOND) if units else None


class _Readings(NamedTuple):
    """The instants at which a clock shows some times. The two differ in an hour that it repeats."""

    first: Nanoseconds
    second: Nanoseconds
    is_skipped: Bool[np.ndarray, " n"]


def _localise(local: Nanoseconds, zone: dt.tzinfo) -> _Readings:
    # Clocks change on a quarter of an hour, and pandas takes long over each time in a ZoneInfo.
    quarter = 15 * MINUTE
    quarters, index = np.unique(local // quarter, return_inverse=True)
    shown = pd.DatetimeIndex((quarters * quarter).view("M8[ns]"))
    is_summer = np.ones(len(shown), bool)
    summer = shown.tz_localize(zone, ambiguous=is_summer, nonexistent="shift_forward")
    winter = shown.tz_localize(zone, ambiguous=~is_summer, nonexistent="shift_forward")
    within_quarter = local % quarter
    return _Readings(
        first=np.minimum(summer.asi8, winter.asi8)[index] + within_quarter,
        second=np.maximum(summer.asi8, winter.asi8)[index] + within_quarter,
        is_skipped=(summer.tz_localize(None) != shown)[index],
    )


class _LastRow(NamedTuple):
    midnight: int
    time: int
    midnights_passed: int
    """Since the first row with its date."""


class _Calendar:
    """Puts times of day on calendar dates.

    Times that wrap around under one date have passed midnight. If it is a *trading date*, as that
    of a night session is, its evening was on the day before. Otherwise its morning is on the next.
    """

    def __init__(self, hours: Hours, date_column: str | None) -> None:
        self._column = date_column or ""
        self._is_overnight = hours.edges[0] < 0
        self._has_trading_name = bool(re.search("trad|session|business", self._column))
        self._evening = 18 * HOUR
        if self._is_overnight:  # halfway from the close to the next open
            self._evening = ((hours.edges[0] + hours.edges[-1]) * SECOND + DAY) // 2
        self._is_trading_date = False
        self._last: _LastRow | None = None

    def place(self, cells: Cells, midnights: Nanoseconds, times: Nanoseconds) -> Nanoseconds:
        """Give local times, from the midnight of each row's date and its time of day."""
        is_first_batch = self._last is None
        if is_first_batch and not self._is_overnight and times[0] >= 16 * HOUR:
            self._evening = min(self._evening, int(times[0]) // HOUR * HOUR)
        last = self._last or _LastRow(midnights[0], times[0], midnights_passed=0)

        keeps_date = np.diff(midnights, prepend=last.midnight) == 0
        steps = np.diff(times, prepend=last.time)
        is_evening = times >= self._evening
        was_evening = np.append(last.time >= self._evening, is_evening[:-1])
        is_dusk = is_evening & ~was_evening
        is_dawn = was_evening & ~is_evening & (steps < -4 * HOUR)
        wraps = keeps_date & (is_dawn | (steps < -DAY // 2))
        wraps_back = keeps_date & (steps > DAY - MINUTE)  # a row from before midnight came late

        may_be_trading_date = self._has_trading_name or (bool(self._column) and self._is_overnight)
        if may_be_trading_date and is_first_batch:
            seems_so = wraps.any() or (self._has_trading_name and self._is_overnight)
            is_calendar_date = (is_dawn & ~keeps_date).any() or (is_dusk & keeps_date).any()
            self._is_trading_date = bool(seems_so and not is_calendar_date)
        elif may_be_trading_date and wraps.any() and not self._is_trading_date:
            fix = (
                "If it is the trading date, name the column trading_day, and give --hours from "
                "the evening to the close, as in 21:00-15:00."
            )
            problem = "which stays the same over midnight"
            cells.refuse(self._column, int(wraps.argmax()), problem, fix)

        passed = last.midnights_passed + np.cumsum(wraps.astype(int) - wraps_back)
        date_begins = np.maximum.accumulate(np.where(keeps_date, -1, np.arange(len(times))))
        passed -= np.where(date_begins < 0, 0, passed[date_begins])
        self._last = _LastRow(midnights[-1], times[-1], passed[-1])
        if self._is_trading_date:
            return midnights + times - DAY * is_evening
        return midnights + times + DAY * passed


# Arrow's arrays as NumPy's


def _nanoseconds(times: pa.Array) -> Nanoseconds:
    return _numpy(times.view(pa.int64()))


def _matches(texts: pa.Array, pattern: str) -> Bool[np.ndarray, " n"]:
    return _numpy(pc.match_substring_regex(texts, pattern))


def _numpy(column: pa.Array) -> np.ndarray:
    return column.to_numpy(zero_copy_only=False)
