"""The intraday profile as users state it: by name, in a table, or as another market's session."""

import dataclasses
import re

import numpy as np

from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError
from qrjax.market.session import Session, normalised

_HALF_HOURS = np.arange(13)
_AFTER_OPEN = np.exp(-_HALF_HOURS / 1.3)
_BEFORE_CLOSE = np.exp(_HALF_HOURS - 12)
_US = {
    "volume": 0.68 + 1.33 * _AFTER_OPEN + 1.1 * _BEFORE_CLOSE,
    "volatility": 0.75 + 1.2 * _AFTER_OPEN + 0.18 * _BEFORE_CLOSE,
    "depth": 1.05 - 0.55 * _AFTER_OPEN + 0.45 * _BEFORE_CLOSE,
}
"""These are smooth curves through five days of BAC in October 2013, without the auctions."""
_NAMED = {"us": _US, "flat": {}}


def session_of(profile: object, hours: str | None, day_deviation: object, old: Session) -> Session:
    """Return the `old` session with whichever of these arguments of `qrjax.build` are given.

    Its factors on the order flow are still to be tuned.
    """
    session = _with_profile(profile, _parse_hours(hours), old)
    if day_deviation is None:
        return session
    deviation = arguments.ratio("day_deviation", day_deviation)
    if not 0 <= deviation <= 1:
        raise QrjaxError(
            f"day_deviation is the deviation of the log of a day's volume, from 0 to 1, as 0.25 or "
            f"25% is; not {day_deviation!r}."
        )
    return dataclasses.replace(session, day_deviation=deviation)


def _parse_hours(hours: str | None) -> tuple[int, ...] | None:
    if hours is None:
        return None
    from qrjax.data.hours import Hours

    return Hours.parse(hours, "UTC").edges


def _with_profile(profile: object, hours: tuple[int, ...] | None, old: Session) -> Session:
    if profile is None:
        return dataclasses.replace(old, hours=hours, start=None) if hours else old
    if isinstance(profile, Session):
        return dataclasses.replace(profile, hours=hours or profile.hours, start=None)

    if isinstance(profile, str) and re.fullmatch(r"[\w-]+", profile):  # and so no file's name
        name = profile.lower()
        if name not in _NAMED:
            raise QrjaxError(
                f'profile must be "us", "flat" or a table of the day; not {profile!r}.'
            )
        return normalised(
            _NAMED[name],
            hours=hours or old.hours,
            day_deviation=old.day_deviation,
            basis="as is usual for US stocks",
        )

    from qrjax.calibration.building.profile_table import read_profile  # which imports pandas

    table = read_profile(profile, hours, usual_hours=hours or old.hours)
    return normalised(table.shapes, hours=table.hours, day_deviation=old.day_deviation)
