"""Time zones, by their IANA names or their offsets from UTC."""

import datetime
import functools
import re
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from qrjax._host.inputs.spelling import by_spelling, normalise
from qrjax.errors import QrjaxError

NEW_YORK = "America/New_York"

# An exchange's calendar is found by its zone, which must therefore have one name.
_ALIASES = by_spelling(
    {
        NEW_YORK: "america/new_york us/eastern est5edt new_york et",
        "America/Chicago": "america/chicago us/central cst6cdt chicago ct",
        "UTC": "utc z",
    }
)
_OFFSET = r"(?:utc|gmt)?_?(?P<sign>[-+])(?P<hours>0?\d|1[0-4])(?::?(?P<minutes>[0-5]\d))?"

# Many of these are then refused. They are looked for so that no zone is passed over.
_ZONE_WORDS = (
    r"(utc|gmt)([ _]?[-+]?\d[\d:]*)?|(africa|america|asia|australia|europe|pacific|us)/[a-z_/]+"
    "|z|[ecp][sd]?t|[bijk]st|[ce]es?t|hkt|sgt|ae[sd]t|nyc?|uk|(us)?(eastern|central)|pacific"
    "|new.?york|hong.?kong|chicago|london|paris|berlin|zurich|tokyo|seoul|shanghai|beijing"
    "|singapore|sydney|toronto|mumbai|china|india|korea"
)
# A zone is a word of its own, or is joined to the word for time, as in TimeUTC and gmttime.
_ZONE_IN_A_HEADER = rf"((?<![a-z])|(?<=time)|(?<=stamp))({_ZONE_WORDS})((?![a-z\d])|(?=time))"


class ZonedHeader(NamedTuple):
    rest: str
    """The header without its zone."""
    zone: str
    """It is empty if the header names none."""


def time_zone(tz: object) -> str:
    """Give the IANA name of a zone, from that name in any case, an offset or a `tzinfo`.

    >>> time_zone("US/Eastern"), time_zone("europe/london"), time_zone("UTC+8")
    ('America/New_York', 'Europe/London', 'Etc/GMT-8')
    """
    name = _name_of(tz) if isinstance(tz, datetime.tzinfo) else str(tz)
    offset = _offset(name)
    if offset is not None:  # IANA names only whole hours, and counts them westward
        name = f"Etc/GMT{-offset / datetime.timedelta(hours=1):+g}"
    zone = _iana_name(name)
    if not zone:
        raise QrjaxError(
            f"The time zone {tz!r} is unknown or ambiguous. Give --tz a name such as {NEW_YORK} "
            "or Asia/Shanghai, or a fixed offset such as UTC-5."
        )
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

    An abbreviation such as CST is understood only if it is that of the `usual` zone.
    """
    offset = _offset(name)
    if offset is not None:
        return datetime.timezone(offset)
    zone = _iana_name(name)
    if zone:
        return ZoneInfo(zone)
    seasons = [datetime.datetime(2024, month, 1, tzinfo=ZoneInfo(usual)) for month in (1, 7)]
    return ZoneInfo(usual) if name.upper() in [season.tzname() for season in seasons] else None


def _key(name: str) -> str:
    return normalise(name).replace(" ", "_")


def _iana_name(name: str) -> str | None:
    return _ALIASES.get(_key(name)) or _iana_names().get(_key(name))


@functools.cache
def _iana_names() -> dict[str, str]:
    # IANA's EST has no summer time, and most who write EST mean New York, which has.
    return {zone.lower(): zone for zone in available_timezones() - {"EST"}}


def _offset(name: str) -> datetime.timedelta | None:
    match = re.fullmatch(_OFFSET, _key(name))
    if not match:
        return None
    offset = datetime.timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
    return -offset if match["sign"] == "-" else offset


def _name_of(tz: datetime.tzinfo) -> str:
    """Zoneinfo's and pytz's objects print as their names, and dateutil's as their files."""
    offset = tz.utcoffset(None)
    if offset is not None:
        return str(datetime.timezone(offset))
    return re.sub(r"^tzfile\('(.*zoneinfo/)?|'\)$", "", str(tz))
