"""Times of day and windows of hours as people type them: 09:30-16:00, 9:30am-4pm or 0930-1600.

All times are in seconds from a midnight.
"""

import re
from typing import NamedTuple

from qrjax._host.inputs.spelling import normalise
from qrjax.errors import QrjaxError, warn

_HOUR = 3600
_NOON = 12 * _HOUR
_DAY = 24 * _HOUR
_MORNING = 9 * _HOUR
"""A time from here on is never taken for one in the evening that lacks its pm."""
_EVENING = 18 * _HOUR
"""Only a part of a window that ends later than this may be followed by one on the next day."""

# dateutil would read 0930 as a year and 9.30 as a day of the month, and it refuses 24:00.
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?|h)?"
    r" ?(?:(?P<half>[ap])\.?(?:m\.?)?)?"
)


class _Clock(NamedTuple):
    """A time of day, with what its spelling tells of the half of the day that it is in."""

    seconds: int
    has_am_or_pm: bool
    has_leading_zero: bool
    is_bare_number: bool
    """Whether it has neither minutes nor am or pm, so that it may be no time at all."""


def clock_times(time: object) -> list[int]:
    """Give the times that a time of day may mean, the likelier first.

    >>> clock_times("09:30"), clock_times("3pm"), clock_times("1:30")
    ([34200], [54000], [5400, 48600])
    """
    clock = _read_clock(normalise(str(time)))
    if clock is None or clock.is_bare_number or clock.seconds >= _DAY:
        raise QrjaxError(f"The start {time!r:.40} is no time of day. Write it as 09:30 or 3pm.")
    if clock.has_am_or_pm or clock.has_leading_zero or clock.seconds >= _MORNING:
        return [clock.seconds]
    return [clock.seconds, clock.seconds + _NOON]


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


def read_window(hours: object, *, may_span_night: bool) -> tuple[int, ...]:
    """Give the start and the stop of each part in turn, from the midnight of the last one's date.

    If a session `may_span_night`, 08:45-06:00 ends on the next morning, and otherwise at 18:00.

    >>> show_window(read_window("9:30am-12pm, 1-4pm", may_span_night=False))
    '09:30-12:00,13:00-16:00'
    >>> read_window("23:00-01:00", may_span_night=False)
    (-3600, 3600)
    """
    clocks = _read_clocks(hours)
    times = [clock.seconds for clock in clocks]
    if any(clock.has_am_or_pm for clock in clocks):
        times = []
        for start, stop in zip(clocks[::2], clocks[1::2], strict=True):
            times += _with_shared_pm(start, stop)
    elif all(_HOUR <= time < _NOON + _HOUR for time in times):
        times = _with_implied_pm(clocks, hours, may_span_night)
    return _in_one_day(times, hours)


def _read_clock(text: str) -> _Clock | None:
    match = _CLOCK.fullmatch(text)
    if not match:
        return None
    hour = int(match["hour"])
    if match["half"]:
        is_pm = match["half"] == "p"
        possible_hours = range(1, 24) if is_pm else range(13)  # 16:00pm is clear, and 16:00am not
        if hour not in possible_hours:
            return None
        hour = hour % 12 + 12 if is_pm else hour % 12
    return _Clock(
        seconds=hour * _HOUR + int(match["minute"] or 0) * 60 + int(match["second"] or 0),
        has_am_or_pm=bool(match["half"]),
        has_leading_zero=text.startswith("0"),
        is_bare_number=not (match["minute"] or match["half"]),
    )


def _read_clocks(hours: object) -> list[_Clock]:
    """The hours may be text, a pair of a start and a stop, or a list of parts."""
    text = str(hours)
    if isinstance(hours, tuple | list):
        is_pair = len(hours) == 2 and "-" not in str(hours[0])
        separator = "-" if is_pair else ","
        text = separator.join(map(str, hours))
    clocks = []
    for part in re.split("[,;]", normalise(text)):
        ends = [_read_clock(end) for end in re.split(" ?- ?| to ", part.strip())]
        if len(ends) != 2 or None in ends:
            raise _unreadable(hours)
        clocks += [end for end in ends if end]
    if all(clock.is_bare_number for clock in clocks):  # 10-15 may be a date
        raise _unreadable(hours)
    return clocks


def _with_shared_pm(start: _Clock, stop: _Clock) -> list[int]:
    """In 1-3pm and 9:30am-4, the time without am or pm is the one nearer to the other."""

    def may_be_pm(clock: _Clock) -> bool:
        is_settled = clock.has_am_or_pm or clock.has_leading_zero
        return not is_settled and _HOUR <= clock.seconds < _NOON

    is_long = (stop.seconds - start.seconds) % _DAY > _NOON
    if is_long and stop.has_am_or_pm and may_be_pm(start):
        return [start.seconds + _NOON, stop.seconds]
    if is_long and start.has_am_or_pm and may_be_pm(stop):
        return [start.seconds, stop.seconds + _NOON]
    return [start.seconds, stop.seconds]


def _with_implied_pm(clocks: list[_Clock], hours: object, may_span_night: bool) -> list[int]:
    """Times that step back, as 9:30-4:00 do, are on a 12-hour clock or else in the next night."""
    times = [clock.seconds for clock in clocks]
    steps_back = [n for n in range(1, len(times)) if times[n] < times[n - 1]]
    if not steps_back:
        return times
    back = steps_back[0]
    by_day = times[:back] + [time + _NOON for time in times[back:]]
    if by_day != sorted(by_day) or times[back] >= _MORNING:
        return times
    shown = show_window(tuple(by_day))
    is_overnight = may_span_night and clocks[back].has_leading_zero
    reading = "to run over midnight" if is_overnight else f"as {shown}"
    warn(
        f"The hours {hours!r} are taken {reading}. To leave no doubt write {shown}, or put am "
        "after each time of a session over midnight."
    )
    return times if is_overnight else by_day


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
