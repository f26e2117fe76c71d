"""The forms in which a column of times is written. `instants` settles zones, dates and midnight."""

import datetime as dt
import re
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from qrjax.data.files.cells import LOST_DIGITS, Cells, decimal_points
from qrjax.data.hours import DAY, HOUR, SECOND

Nanoseconds = Int[np.ndarray, " n"]

EARLIEST, LATEST = 10**17, 5 * 10**18
"""Instants lie between these, in 1973 and 2128."""
A_TIME = "a time (as in 2024-03-04 10:00:00 or 10:00:00, or s, ms, µs or ns since 1970 or midnight)"

_RECENT = range(5 * 10**17, 35 * 10**17)
"""1985 to 2080, which is narrow enough to tell the unit of a time since 1970."""
_UNITS = (SECOND, 10**6, 10**3, 1)
_TELLING_VALUES = 10
_DATE = r"(?:19[789]|20\d)\d[-/._]?\d\d[-/._]?\d\d"
_DAY_FIRST = (r"^\s*(\d\d)\.(\d\d)\.(\d{4})\b", r"\3-\2-\1")
"""A date with dots, as in 14.03.2024, has its day first wherever it is written."""
_TEXT = (
    rf"(?i)^\s*(?:(?P<date>{_DATE})[ TD_-]+)?(?P<h>\d\d?):(?P<m>[0-5]\d)"
    r"(?::(?P<s>[0-5]\d)(?:[.,](?P<f>\d*))?)?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>[0-5]\d)?)?\s*$"
)


class Kind(Enum):
    """What a time counts from."""

    INSTANT = auto()
    """1970 in UTC."""
    LOCAL = auto()
    """1970 on the clock of a zone that is not named."""
    TIME_OF_DAY = auto()
    """Midnight on that clock."""
    COUNT = auto()
    """It does not say: midnight, or the start of something."""


class Written(NamedTuple):
    ns: Nanoseconds
    kind: Kind


class TimeColumn:
    """One table's column of times. The first batch settles what its bare numbers mean."""

    def __init__(self, name: str, unit: int | None = None) -> None:
        """`unit` is the one in the header, in nanoseconds."""
        self.name, self._unit = name, unit
        self._kind: Kind | None = None
        self._is_packed = False
        self.is_guessed = False
        """Whether a few numbers were taken for the digits of a clock, and might be a count."""

    def __call__(self, cells: Cells) -> Written:
        column = cells.column(self.name)
        cells.require(self.name, _numpy(column.is_valid()), A_TIME)
        if pa.types.is_nested(column.type) or pa.types.is_binary(column.type):
            cells.refuse(self.name, 0, f"where {A_TIME} is expected")
        if pa.types.is_time(column.type):
            return Written(_integers(column.cast(pa.time64("ns"))), Kind.TIME_OF_DAY)
        if pa.types.is_duration(column.type):
            return Written(_integers(column.cast(pa.duration("ns"))), Kind.COUNT)
        if pa.types.is_timestamp(column.type):
            written = _stamps(cells.cast(self.name, pa.timestamp("ns", column.type.tz), A_TIME))
        elif ":" in str(column[0]):
            written = self._text(cells, column.cast(pa.string()))
        else:
            written = self._numbers(cells, column)
        if written.kind in (Kind.INSTANT, Kind.LOCAL):
            cells.require(self.name, (written.ns >= EARLIEST) & (written.ns <= LATEST), A_TIME)
        return written

    def _text(self, cells: Cells, texts: pa.Array) -> Written:
        for zone in ("UTC", None):  # plain ISO text is read many times faster than the rest
            with suppress(pa.ArrowInvalid):
                texts[:1].cast(pa.timestamp("ns", zone))
                return _stamps(texts.cast(pa.timestamp("ns", zone)))
        parts = self._parts(cells, pc.replace_substring_regex(texts, *_DAY_FIRST), _TEXT)
        dated, has_seconds, halved = (_given(parts[name]) for name in ("date", "s", "half"))
        zoned = _given(parts["utc"]) | _given(parts["sign"])
        for valid, problem in (
            (dated == dated[0], "and only some times have a date"),
            (zoned == zoned[0], "and only some times have a time zone"),
            (dated | ~zoned, "which has a time zone but no date"),
            (dated | has_seconds | halved, "which can be read in two ways, for want of seconds"),
        ):
            if not valid.all():
                fix = "Write each as in 2024-03-04 10:00:00."
                cells.refuse(self.name, int(valid.argmin()), problem, fix)
        h, m, s, zone_h, zone_m = (_whole(parts[name]) for name in ("h", "m", "s", "zh", "zm"))
        is_pm = _numpy(pc.equal(pc.utf8_lower(parts["half"]), "p"))
        h = np.where(halved, h % 12 + 12 * is_pm, h)
        ns = ((h * 60 + m) * 60 + s) * SECOND + _billionths(parts["f"])
        if not dated[0]:
            return Written(ns, Kind.TIME_OF_DAY)
        days = _days_since_1970(_whole(pc.replace_substring_regex(parts["date"], r"\D", "")))
        cells.require(self.name, (days > 0) & (h <= 24), A_TIME)
        east = np.where(_numpy(pc.equal(parts["sign"], "-")), -1, 1) * (60 * zone_h + zone_m)
        return Written(
            days * DAY + ns - east * 60 * SECOND, Kind.INSTANT if zoned[0] else Kind.LOCAL
        )

    def _numbers(self, cells: Cells, column: pa.Array) -> Written:
        padded = is_hhmm = False
        if pa.types.is_integer(column.type):
            whole, part = cells.integers(self.name), np.zeros(len(cells), np.int64)
        elif pa.types.is_floating(column.type):
            values = cells.floats(self.name)
            exact = (np.abs(values) < 2**53) & (column.type == pa.float64())
            cells.require(self.name, exact, "a time that floating point has not rounded")
            whole, part = (
                np.floor(values).astype(np.int64),
                np.rint(values % 1 * SECOND).astype(int),
            )
        else:
            pattern = r"^\s*(?P<whole>[0-8]?\d{1,18})[.,]?(?P<f>\d*)\s*$"
            parts = self._parts(cells, column.cast(pa.string()), pattern)
            whole, part = _whole(parts["whole"]), _billionths(parts["f"])
            padded = bool(pc.any(pc.match_substring_regex(parts["whole"], r"^0\d{5}")).as_py())
            is_hhmm = _is_padded_hhmm(parts["whole"])
        if self._kind is None:
            if not self._unit and (is_hhmm or _skips_like_a_clock(whole, range(100, 2400))):
                problem = "and the others too read like hours and minutes"
                cells.refuse(self.name, 0, problem, "Write 09:30:00, or name the column time_s.")
            self._kind, self._unit, self._is_packed = _meaning(whole, self._unit, padded)
            is_few = len(np.unique(whole % 100)) < _TELLING_VALUES and self._kind != Kind.LOCAL
            self.is_guessed = self._is_packed and is_few and not padded
        unit = self._unit or SECOND
        if self._kind == Kind.INSTANT and pa.types.is_floating(column.type) and unit > 1000:
            grain = 1000 * SECOND // unit  # a double holds such a time to the microsecond
            part = (part + grain // 2) // grain * grain
        if self._is_packed:
            ns, valid = _unpacked(whole, unit)
            cells.require(self.name, valid, "a time in the digits of a clock, as in 093000,")
        else:
            cells.require(self.name, np.abs(whole) <= LATEST // unit, A_TIME)
            ns = whole * unit
        return Written(ns + (part * unit + SECOND // 2) // SECOND, self._kind)

    def _parts(self, cells: Cells, texts: pa.Array, pattern: str) -> dict[str, pa.Array]:
        found = pc.extract_regex(texts, pattern)
        cells.require(self.name, _numpy(found.is_valid()), A_TIME)
        return dict(zip((field.name for field in found.type), found.flatten(), strict=True))


def _meaning(
    values: Int[np.ndarray, " n"], stated: int | None, padded: bool
) -> tuple[Kind, int, bool]:
    """What bare numbers count from, their unit, and whether they are the digits of a clock.

    A `padded` one has a zero in front, which only a clock writes.
    """
    least = int(values.min())
    if stated and least * stated < _RECENT.start and int(values.max()) * stated < LATEST:
        return Kind.COUNT, stated, False
    for unit in _UNITS:
        if least * unit in _RECENT:
            return Kind.INSTANT, unit, False
    for unit in _UNITS:
        digits = values // (SECOND // unit)
        if not _unpacked(values, unit)[1].all():
            continue
        if digits.min() > 19700101_000000:
            return Kind.LOCAL, unit, True
        is_no_count = digits.max() > DAY // SECOND or _skips_like_a_clock(
            digits, range(10**4, 240000)
        )
        if digits.max() < 240000 and (padded or is_no_count):
            return Kind.TIME_OF_DAY, unit, True
    for unit in _UNITS[1:]:
        if HOUR <= least * unit <= DAY:
            return Kind.TIME_OF_DAY, unit, False
    return Kind.COUNT, SECOND, False


def _skips_like_a_clock(values: Int[np.ndarray, " n"], span: range) -> bool:
    """Whether many values within `span` pass a hundred, and none ends in 60 to 99."""
    if values.min() < span.start or values.max() >= span.stop or (values % 100 >= 60).any():
        return False
    return len(np.unique(values % 100)) >= _TELLING_VALUES and bool(np.ptp(values // 100))


def _is_padded_hhmm(digits: pa.Array) -> bool:
    """Whether all have the four digits of a clock, and one begins as 0930 does."""
    every, some = r"^([01]\d|2[0-3])[0-5]\d$", "^0[1-9]"
    is_clock = pc.all(pc.match_substring_regex(digits, every)).as_py()
    return bool(is_clock and pc.any(pc.match_substring_regex(digits, some)).as_py())


def _unpacked(
    values: Int[np.ndarray, " n"], unit: int
) -> tuple[Nanoseconds, Bool[np.ndarray, " n"]]:
    """From the digits HHMMSS, with any YYYYMMDD before them and any milliseconds or finer after."""
    digits, below = np.divmod(values, SECOND // unit)
    date, h, m, s = digits // 10**6, digits // 10**4 % 100, digits // 100 % 100, digits % 100
    days = _days_since_1970(date) if date.any() else date
    valid = (values >= 0) & (h < 24) & (m < 60) & (s < 60) & ((days > 0) == date.any())
    return days * DAY + ((h * 60 + m) * 60 + s) * SECOND + below * unit, valid


def utc_times(cells: Cells, name: str) -> Nanoseconds:
    """A column that its format defines as UTC to the nanosecond. Negative where it is undefined."""
    column = cells.column(name)
    present = column.drop_null()
    first = str(present[0]).strip() if len(present) else "0"
    if pa.types.is_timestamp(column.type):
        column = cells.cast(name, pa.timestamp("ns", column.type.tz), "a time")
    elif first.isdecimal():
        column = cells.cast(name, pa.uint64(), "a time in nanoseconds")
    elif re.match(r"\d{4}-", first):
        zone = "UTC" if set(first[10:]) & set("Z+-") else None
        column = cells.cast(name, pa.timestamp("ns", zone), "an ISO time", decimal_points)
    else:
        cells.refuse(
            name,
            int(_numpy(column.is_valid()).argmax()),
            "which is no nanosecond time: a spreadsheet or a conversion to floating point has "
            "rounded or reformatted it",
            LOST_DIGITS,
        )
    return _numpy(column.view(pa.int64()).fill_null(-1))


def dates(cells: Cells, name: str) -> Int[np.ndarray, " n"]:
    """As YYYYMMDD."""
    index, texts = cells.labels(name)
    tail = r"(\.0|[ T]00:00(:00[.0]*)?(Z|[-+]\d\d:\d\d)?)?"
    texts = [re.sub(*_DAY_FIRST, text) for text in texts]
    found = [date_in(x) if re.fullmatch(_DATE + tail, x) else None for x in texts]
    days = np.array([int(f"{date:%Y%m%d}") if date else 0 for date in found])[index]
    cells.require(name, days > 0, "a date as YYYYMMDD or YYYY-MM-DD")
    return days


def date_in(text: str) -> dt.date | None:
    """The first date in a file's name or other text, if it is a true one."""
    with suppress(ValueError):
        if match := re.search(rf"(?<!\d){_DATE}(?!\d)", text):
            return dt.date.fromisoformat(re.sub(r"\D", "", match[0]))
    return None


def midnights(days: Int[np.ndarray, " n"]) -> Nanoseconds:
    """Of dates as YYYYMMDD, as `Kind.LOCAL` counts."""
    return _days_since_1970(days) * DAY


def _days_since_1970(days: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """From YYYYMMDD, and 0 for what is no date."""
    distinct, index = np.unique(days * ((days > 19700000) & (days < 21000000)), return_inverse=True)
    stamps = pd.to_datetime(distinct.astype(str), format="%Y%m%d", errors="coerce")
    return np.where(stamps.isna(), 0, stamps.to_numpy("M8[D]").view(np.int64))[index]


def _stamps(column: pa.Array) -> Written:
    return Written(_integers(column), Kind.INSTANT if column.type.tz else Kind.LOCAL)


def _integers(column: pa.Array) -> Nanoseconds:
    return _numpy(column.view(pa.int64()))


def _given(texts: pa.Array) -> Bool[np.ndarray, " n"]:
    return _numpy(pc.not_equal(texts, ""))


def _whole(digits: pa.Array) -> Int[np.ndarray, " n"]:
    return _numpy(pc.utf8_lpad(digits, 1, "0").cast(pa.int64()))


def _billionths(decimals: pa.Array) -> Int[np.ndarray, " n"]:
    tenths = _whole(pc.utf8_rpad(pc.utf8_slice_codeunits(decimals, 0, 10), 10, "0"))
    return (tenths + 5) // 10


def _numpy(column: pa.Array) -> np.ndarray:
    return column.to_numpy(zero_copy_only=False)
