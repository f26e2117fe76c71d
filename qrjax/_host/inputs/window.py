"""A window of hours as people type it: 09:30-16:00, 9:30am-4pm, 0930-1600 or 9:30-4:00."""

import re

from qrjax._host.inputs.spelling import folded
from qrjax.errors import QrjaxError, warn

_HOUR, _NOON, _DAY = 3600, 43200, 86400
_TIME = re.compile(r"(\d\d?)(?:[:.h]?([0-5]\d)(?::([0-5]\d))?|h)? ?(?:([ap])\.?(?:m\.?)?)?")


def window_parts(hours: object, *, day_sessions: bool) -> list[tuple[int, int]]:
    """Each part's start and stop, in seconds from the midnight before that start.

    With `day_sessions`, no session is known to run from one morning into the next.
    """
    pair = isinstance(hours, tuple | list) and len(hours) == 2 and "-" not in str(hours[0])
    joined = ("-" if pair else ",").join(map(str, hours)) if isinstance(hours, tuple | list) else ""
    parts = [
        re.split(" ?- ?| to ", x.strip()) for x in re.split("[,;]", folded(joined or str(hours)))
    ]
    clocks = [clock for part in parts for text in part if (clock := _TIME.fullmatch(text))]
    if {len(part) for part in parts} != {2} or len(clocks) != 2 * len(parts):
        raise _unreadable(hours)
    if not any(clock[2] or clock[4] for clock in clocks):  # 10-15 may be a time or a date
        raise _unreadable(hours)
    times = [_seconds(clock, hours) for clock in clocks]
    if any(clock[4] for clock in clocks):
        _share_halves(times, clocks)
    elif all(_HOUR <= time < _NOON + _HOUR for time in times):
        times = _into_the_afternoon(times, clocks, hours, day_sessions)
    pairs = list(zip(times[::2], times[1::2], strict=True))
    if not all(start < _DAY and stop <= _DAY and start != stop for start, stop in pairs):
        raise _unreadable(hours)
    return [(start, stop if start < stop else stop + _DAY) for start, stop in pairs]


def clock_times(time: object) -> list[int]:
    """The seconds from midnight that a time of day may mean, the likelier first.

    >>> clock_times("09:30"), clock_times("3pm"), clock_times("1:30")
    ([34200], [54000], [5400, 48600])
    """
    clock = _TIME.fullmatch(folded(str(time)))
    if not (clock and (clock[2] or clock[4])) or int(clock[1]) > (12 if clock[4] else 23):
        raise QrjaxError(f"The start {time!r:.40} is no time of day. Write it as 09:30 or 3pm.")
    seconds, is_plain = _seconds(clock, time), clock[4] or clock[1].startswith("0")
    return [seconds] if is_plain or seconds >= 9 * _HOUR else [seconds, seconds + _NOON]


def show_clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds) % _DAY, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + f":{rest:02}" * bool(rest)


def _seconds(clock: re.Match[str], hours: object) -> int:
    hour, minute, second = (int(n or 0) for n in clock.groups()[:3])
    if clock[4] and not 1 <= hour <= 12 and (clock[4] == "p") != (hour > 12):
        raise _unreadable(hours)
    return (hour % 12 + 12 * (clock[4] == "p") if clock[4] else hour) * _HOUR + minute * 60 + second


def _share_halves(times: list[int], clocks: list[re.Match[str]]) -> None:
    """In 1-3pm and 9:30am-4, the time with no am or pm is the one nearer to the other."""
    for i, clock in enumerate(clocks):
        if not clock[4] and _HOUR <= times[i] < _NOON and clocks[i ^ 1][4]:
            length = (times[i | 1] - times[i & ~1]) % _DAY
            times[i] += _NOON * (length > _NOON and not clock[1].startswith("0"))


def _into_the_afternoon(
    times: list[int], clocks: list[re.Match[str]], hours: object, day_sessions: bool
) -> list[int]:
    """Times that go back after a morning start are on a 12-hour clock, or in the next night."""
    back = next((i for i in range(1, len(times)) if times[i] < times[i - 1]), None)
    later = [time + _NOON * (back is not None and i >= back) for i, time in enumerate(times)]
    if back is None or later != sorted(later) or times[back] >= 9 * _HOUR:
        return times
    shown = [f"{time // _HOUR:02}:{time // 60 % 60:02}" for time in later]
    by_day = ",".join(map("-".join, zip(shown[::2], shown[1::2], strict=True)))
    overnight = clocks[back][1].startswith("0") and not day_sessions
    warn(
        f"The hours {hours!r} are taken {'to run over midnight' if overnight else 'as ' + by_day}. "
        f"To leave no doubt write {by_day}, or put am after each time of a session over midnight."
    )
    return times if overnight else later


def _unreadable(hours: object) -> QrjaxError:
    return QrjaxError(
        f"Cannot read the hours {hours!r}. Give --hours two different times, as in 10:00-15:30 "
        "(18:00-17:00 for a session over midnight, 09:30-11:30,13:00-15:00 for one with a break), "
        "or 'all'."
    )
