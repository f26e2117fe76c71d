"""Time zones under the names that people give them."""

import datetime
import re
from zoneinfo import ZoneInfo, available_timezones

from qrjax._host.inputs.spelling import folded
from qrjax.errors import QrjaxError, warn

NEW_YORK = "America/New_York"

_NICKNAMES = {
    name: zone
    for zone, names in {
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
    }.items()
    for name in names.split()
}
_SHARED = {"cst": "America/Chicago or Asia/Shanghai", "ist": "Asia/Kolkata or Asia/Jerusalem"}
_OFFSET = r"(?:utc|gmt)[ _]?([-+])(\d\d?)(?::?([0-5]\d))?"
_IN_A_HEADER = re.compile(
    rf"(?:(?<![a-z])|(?<=time)|(?<=stamp))({_OFFSET}|(?:utc|gmt)(?:[ _]?\d+)?(?![ _]?[-+]\d)"
    r"|(?:africa|america|asia|australia|europe|pacific|us)/[a-z_/]+"
    r"|new[ _]?york|hong[ _]?kong|chicago|london|paris|berlin|zurich|tokyo|seoul|shanghai"
    r"|singapore|sydney|toronto|cet|eet|"
    + "|".join(filter(str.isalpha, [*_NICKNAMES, *_SHARED]))
    + r")(?:(?![a-z\d])|(?=time))"
)


def time_zone(tz: object) -> str:
    """The IANA name of a zone, from any of its names, its city, its offset or a `tzinfo`.

    >>> time_zone("US/Eastern"), time_zone("sao paulo"), time_zone("UTC+8")
    ('America/New_York', 'America/Sao_Paulo', 'Etc/GMT-8')
    """
    name = _name(tz) if isinstance(tz, datetime.tzinfo) else tz
    if isinstance(name, str) and (zone := _zone(name.strip())):
        return zone
    meant = _SHARED.get(_plain(str(name)), f"{NEW_YORK} or Europe/London")
    raise QrjaxError(f"Unknown time zone {tz!r}. Give --tz a name such as {meant}.")


def split_zone(header: str) -> tuple[str, str]:
    """The header of a column of times without the zone that it names, and that zone, if any.

    >>> split_zone("Time (CT)"), split_zone("Gmt time"), split_zone("time_ms")
    (('time ()', 'ct'), (' time', 'gmt'), ('time_ms', ''))
    """
    found = _IN_A_HEADER.search(text := folded(header))
    if not found or (found[0] == text and not text.startswith(("utc", "gmt"))):
        return header, ""  # a column et or ct may be an event's time or a creation's
    return text[: found.start()] + text[found.end() :], found[0]


def written_zone(name: str, usual: str) -> datetime.tzinfo | None:
    """The zone that a table names, if it can be told. The `usual` one may settle a shared name."""
    if offset := re.fullmatch(_OFFSET, folded(name)):
        east = int(offset[1] + "1") * (60 * int(offset[2]) + int(offset[3] or 0))
        return datetime.timezone(datetime.timedelta(minutes=east)) if abs(east) <= 840 else None
    plain = _plain(name)
    if plain in _SHARED:
        return ZoneInfo(usual) if usual in _SHARED[plain].split() else None
    zone = "UTC" if folded(name) == "gmt" else _NICKNAMES.get(plain) or _zone(name)
    return ZoneInfo(zone) if zone else None


def _zone(name: str) -> str | None:
    plain = _plain(name)
    if plain == "est":
        warn(f"EST is taken as {NEW_YORK}, with summer time. For the fixed offset give UTC-5.")
    if plain in _NICKNAMES:
        return _NICKNAMES[plain]
    if offset := re.fullmatch(r"(?:utc|gmt)? ?([-+])(\d\d?)(?::?00)?", folded(name)):
        name = f"Etc/GMT{int(offset[2]) * (-1 if offset[1] == '+' else 1):+}"  # POSIX's sign
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        if plain == "gmt" and name.upper() != "GMT":  # Windows' GMT Standard Time
            return "Europe/London"
        zones = sorted(available_timezones(), key=lambda zone: (zone.count("/") != 1, zone))
    cities = (zone for zone in zones if _plain(zone.rpartition("/")[2]) == plain and not offset)
    return next((zone for zone in zones if _plain(zone) == plain), next(cities, None))


def _plain(name: str) -> str:
    short = re.sub(r"^posix/|( standard| daylight| summer)? time( \(.*\))?$", "", folded(name))
    return re.sub(r"[ _]|-(?!\d)", "", short)


def _name(tz: datetime.tzinfo) -> str:
    """Zoneinfo's and pytz's objects print as their names, and dateutil's as their files."""
    if (offset := tz.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    return re.sub(r"^tzfile\('(.*zoneinfo/)?|'\)$", "", str(tz))
