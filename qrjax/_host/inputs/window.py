"""Times of day and windows of hours as people type them: 09:30-16:00, 9:30am-4pm or 0930-1600.

All times are in seconds from a midnight.
"""

import datetime
import re
from contextlib import suppress

from qrjax._host.inputs.spelling import normalise
from qrjax.errors import QrjaxError

_HOUR = 3600
_NOON = 12 * _HOUR
_DAY = 24 * _HOUR
_MORNING = 9 * _HOUR
"""A time from here on is never taken for one in the evening that lacks its pm."""
_EVENING = 18 * _HOUR
"""Only a part of a window that ends later than this may be followed by one on the next day."""

_FORMATS = ("%H:%M", "%H:%M:%S", "%I%p", "%I:%M%p", "%I:%M:%S%p")


def clock_times(time: object) -> list[int]:
    """Give the times that a time of day may mean, the likelier first.

    >>> clock_times("09:30"), clock_times("3pm"), clock_times("1:30")
    ([34200], [54000], [5400, 48600])
    """
    text = normalise(str(time))
    seconds = _read_clock(text)
    if seconds is None or seconds == _DAY:
        raise QrjaxError(f"The start {time!r:.40} is no time of day. Write it as 09:30 or 3pm.")
    if text.endswith("m") or text.startswith("0") or seconds >= _MORNING:
        return [seconds]
    return [seconds, seconds + _NOON]


def show_clock(seconds: float) -> str:
    """Write a time of day as 09:30, or as 09:30:15 if it is not on a minute."""
    minutes, second = divmod(round(seconds) % _DAY, 60)
    hour, minute = divmod(minutes, 60)
    if second:
        return f"{hour:02}:{minute:02}:{second:02}"
    return f"{hour:02}:{minute:02}"


def show_window(edges: tuple[int, ...]) -> str:
    """Write the start and the stop of each part of a day, as in 09:30-11:30,13:00-15:00."""
    times = ["24:00" if edge == _DAY else show_clock(edge) for edge in edges]
    parts = zip(times[::2], times[1::2], strict=True)
    return ",".join(f"{start}-{stop}" for start, stop in parts)


def read_window(hours: object) -> tuple[int, ...]:
    """Give the start and the stop of each part in turn, from the midnight of the last one's date.

    The hours may be text, a pair of a start and a stop, or a list of parts.

    >>> show_window(read_window("9:30am-12pm, 1pm-4pm"))
    '09:30-12:00,13:00-16:00'
    >>> read_window("23:00-01:00")
    (-3600, 3600)
    """
    text = str(hours)
    if isinstance(hours, tuple | list):
        is_pair = len(hours) == 2 and "-" not in str(hours[0])
        text = ("-" if is_pair else ",").join(map(str, hours))
    parts = [part.split("-") for part in re.split("[,;]", normalise(text))]
    texts = [end.strip() for part in parts for end in part]
    times = [time for time in map(_read_clock, texts) if time is not None]
    if len(times) != len(texts) or any(len(part) != 2 for part in parts):
        raise _unreadable(hours)

    has_am_or_pm = [text.endswith("m") for text in texts]
    may_lack_pm = all(_HOUR <= time < _NOON + _HOUR for time in times) and times != sorted(times)
    if not all(has_am_or_pm) and (any(has_am_or_pm) or may_lack_pm):
        raise QrjaxError(
            f"The hours {hours!r} can be read in two ways. Write them on the 24-hour clock, as in "
            "09:30-16:00, or with am or pm after each time, as in 9:30am-4pm or 8:45am-6am."
        )
    return _in_one_day(times, hours)


def _read_clock(text: str) -> int | None:
    text = re.sub(r"^(\d\d?)(\d\d)$", r"\1:\2", text.replace(" ", ""))  # 0930
    if text in ("24:00", "24:00:00"):
        return _DAY
    for form in _FORMATS:
        with suppress(ValueError):
            time = datetime.datetime.strptime(text, form)
            return time.hour * _HOUR + time.minute * 60 + time.second
    return None


def _in_one_day(times: list[int], hours: object) -> tuple[int, ...]:
    """Put the starts and stops in order over any midnight, and count them from the last one."""
    edges: list[int] = []
    for start, stop in zip(times[::2], times[1::2], strict=True):
        if start >= _DAY or stop > _DAY or start == stop:
            raise _unreadable(hours)
        if stop < start:
            stop += _DAY
        if edges and edges[-1] > max(start, _EVENING):
            start += _DAY
            stop += _DAY
        edges += [start, stop]
    if edges != sorted(edges) or edges[-1] - edges[0] > _DAY:
        raise QrjaxError(
            f"The parts of the hours {hours!r} overlap or are out of order. Give --hours them in "
            "the order in which they trade, as in 09:30-11:30,13:00-15:00."
        )
    midnight = _DAY if edges[-1] > _DAY else 0
    # Where one part starts as another stops, there is no break.
    return tuple(edge - midnight for edge in edges if edges.count(edge) == 1)


def _unreadable(hours: object) -> QrjaxError:
    return QrjaxError(
        f"Cannot read the hours {hours!r}. Give --hours two different times, as in 10:00-15:30 "
        "(18:00-17:00 for a session over midnight, 09:30-11:30,13:00-15:00 for one with a break), "
        "or 'all'."
    )
