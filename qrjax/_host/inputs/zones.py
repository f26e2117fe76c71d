"""Time zones under the names that people give them."""

import datetime
import functools
import re
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from qrjax._host.inputs.spelling import by_spelling, normalise
from qrjax.errors import QrjaxError, warn

NEW_YORK = "America/New_York"

_NICKNAMES = by_spelling(
    {
        NEW_YORK: "america/newyork newyork us/eastern useastern est5edt eastern et est edt ny nyc",
        "America/Chicago": "us/central uscentral cst6cdt central ct cdt",
        "America/Los_Angeles": "us/pacific pacific pt pst pdt",
        "Europe/London": "bst uk british",
        "Europe/Berlin": "cest centraleuropean centraleurope w.europe",
        "Asia/Tokyo": "jst",
        "Asia/Seoul": "kst korea",
        "Asia/Shanghai": "china beijing",
        "Asia/Hong_Kong": "hkt",
        "Asia/Singapore": "sgt",
        "Asia/Kolkata": "india mumbai",
        "Australia/Sydney": "aest aedt auseastern",
        "UTC": "utc z",
    }
)
_AMBIGUOUS = {
    "cst": ("America/Chicago", "Asia/Shanghai"),
    "ist": ("Asia/Kolkata", "Asia/Jerusalem"),
}
_OFFSET = r"(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?"

_NAMES_IN_A_HEADER = (
    rf"(?:utc|gmt)[ _]?{_OFFSET}",
    r"(?:utc|gmt)(?:[ _]?\d+)?(?![ _]?[-+]\d)",  # utc_8 has lost its sign, and is then refused
    r"(?:africa|america|asia|australia|europe|pacific|us)/[a-z_/]+",
    r"new[ _]?york|hong[ _]?kong|chicago|london|paris|berlin|zurich|tokyo|seoul|shanghai",
    r"singapore|sydney|toronto|cet|eet",
    *(name for name in [*_NICKNAMES, *_AMBIGUOUS] if name.isalpha()),
)
# A zone is a word of its own, or is joined to the word for time, as in TimeUTC and gmttime.
_WORD_START = r"(?:(?<![a-z])|(?<=time)|(?<=stamp))"
_WORD_END = r"(?:(?![a-z\d])|(?=time))"
_ZONE_IN_A_HEADER = f"{_WORD_START}(?:{'|'.join(_NAMES_IN_A_HEADER)}){_WORD_END}"


class ZonedHeader(NamedTuple):
    rest: str
    """The header without its zone."""
    zone: str
    """It is empty if the header names none."""


def time_zone(tz: object) -> str:
    """Give the IANA name of a zone, from any of its names, its city, its offset or a `tzinfo`.

    >>> time_zone("US/Eastern"), time_zone("sao paulo"), time_zone("UTC+8")
    ('America/New_York', 'America/Sao_Paulo', 'Etc/GMT-8')
    """
    name = _name_of(tz) if isinstance(tz, datetime.tzinfo) else tz
    zone = _iana_name(name.strip()) if isinstance(name, str) else None
    key = _key(str(name))
    if not zone:
        examples = " or ".join(_AMBIGUOUS.get(key, (NEW_YORK, "Europe/London")))
        raise QrjaxError(f"Unknown time zone {tz!r}. Give --tz a name such as {examples}.")
    if key == "est":
        warn(f"EST is taken as {NEW_YORK}, with summer time. For the fixed offset give UTC-5.")
    return zone


def split_zone(header: str) -> ZonedHeader:
    """Take the zone that it names out of the header of a column of times.

    >>> split_zone("Time (CT)"), split_zone("time_ms")
    (ZonedHeader(rest='time ()', zone='ct'), ZonedHeader(rest='time_ms', zone=''))
    """
    text = normalise(header)
    found = re.search(_ZONE_IN_A_HEADER, text)
    # A column that is named only et or ct may hold the time of an event or of a creation.
    if not found or (found[0] == text and not text.startswith(("utc", "gmt"))):
        return ZonedHeader(rest=header, zone="")
    return ZonedHeader(rest=text[: found.start()] + text[found.end() :], zone=found[0])


def written_zone(name: str, usual: str) -> datetime.tzinfo | None:
    """Give the zone that a table names, or None if it cannot be told.

    A name such as CST, which several zones share, means the `usual` zone if that is one of them.
    """
    offset = re.fullmatch(rf"(?:utc|gmt)[ _]?{_OFFSET}", normalise(name))
    if offset:
        minutes = _minutes_east(offset)
        if abs(minutes) > 14 * 60:
            return None
        return datetime.timezone(datetime.timedelta(minutes=minutes))
    if usual in _AMBIGUOUS.get(_key(name), ()):
        return ZoneInfo(usual)
    zone = "UTC" if normalise(name) == "gmt" else _iana_name(name)
    return ZoneInfo(zone) if zone else None


def _iana_name(name: str) -> str | None:
    key = _key(name)
    if key in _NICKNAMES:
        return _NICKNAMES[key]
    if key == "gmt" and name.upper() != "GMT":  # Windows' GMT Standard Time has summer time
        return "Europe/London"
    offset = re.fullmatch(rf"(?:utc|gmt)? ?{_OFFSET}", normalise(name))
    if offset:
        hours, minutes = divmod(_minutes_east(offset), 60)
        # IANA names only whole hours, and counts them westward.
        return f"Etc/GMT{-hours:+}" if minutes == 0 and -12 <= hours <= 14 else None
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        return _zones_by_key().get(key)


@functools.cache
def _zones_by_key() -> dict[str, str]:
    """Every zone under its name and under its city. Listing them opens some hundreds of files."""
    # Of several zones for one city, that of the form Area/City is preferred.
    zones = sorted(available_timezones(), key=lambda zone: (zone.count("/") != 1, zone))
    by_key: dict[str, str] = {}
    for zone in zones:
        by_key.setdefault(_key(zone), zone)
    for zone in zones:
        by_key.setdefault(_key(zone.rpartition("/")[2]), zone)
    return by_key


def _key(name: str) -> str:
    """Both "Eastern Standard Time" and "eastern" become eastern, and New_York becomes newyork."""
    key = normalise(name).removeprefix("posix/")
    key = re.sub(r"( standard| daylight| summer)? time( \(.*\))?$", "", key)
    return re.sub(r"[ _]|-(?!\d)", "", key)


def _minutes_east(offset: re.Match[str]) -> int:
    minutes = 60 * int(offset["hours"]) + int(offset["minutes"] or 0)
    return -minutes if offset["sign"] == "-" else minutes


def _name_of(tz: datetime.tzinfo) -> str:
    """Zoneinfo's and pytz's objects print as their names, and dateutil's as their files."""
    offset = tz.utcoffset(None)
    if offset is not None:
        return str(datetime.timezone(offset))
    return re.sub(r"^tzfile\('(.*zoneinfo/)?|'\)$", "", str(tz))
