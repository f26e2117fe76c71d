"""The shape of a day as users state it: by name, in a table, or as another market's session."""

import dataclasses
import re
from typing import Any

import numpy as np

from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError
from qrjax.market.session import Session, normalised

_HALF_HOURS = np.arange(13)
_AFTER_OPEN, _BEFORE_CLOSE = np.exp(-_HALF_HOURS / 1.3), np.exp(_HALF_HOURS - 12)
US = {
    "volume": 0.68 + 1.33 * _AFTER_OPEN + 1.1 * _BEFORE_CLOSE,
    "volatility": 0.75 + 1.2 * _AFTER_OPEN + 0.18 * _BEFORE_CLOSE,
    "depth": 1.05 - 0.55 * _AFTER_OPEN + 0.45 * _BEFORE_CLOSE,
}
"""Smooth curves through five days of BAC in October 2013, without the auctions."""


def session_of(profile: Any, hours: str | None, day_deviation: Any, old: Session) -> Session:
    """The `old` session with whatever is given. Its factors on the order flow are left to find."""
    edges = None if hours is None else _edges(hours)
    kept = {"hours": edges or old.hours, "day_deviation": old.day_deviation}
    if isinstance(profile, Session):
        session = dataclasses.replace(profile, hours=edges or profile.hours, start=None)
    elif profile is None:
        session = dataclasses.replace(old, hours=kept["hours"], start=None if edges else old.start)  # type: ignore[arg-type]
    elif isinstance(profile, str) and profile.lower() in ("flat", "us"):
        session = normalised(
            US if profile.lower() == "us" else {}, basis="as is usual for US stocks", **kept
        )
    else:
        session = _read(profile, edges, kept)
    if day_deviation is None:
        return session
    if not 0 <= (deviation := arguments.ratio("day_deviation", day_deviation)) <= 1:
        raise QrjaxError(
            f"day_deviation is the deviation of the log of a day's volume, from 0 to 1, as 0.25 or "
            f"25% is; not {day_deviation!r}."
        )
    return dataclasses.replace(session, day_deviation=deviation)


def _edges(hours: str) -> tuple[int, ...]:
    from qrjax.data.hours import Hours

    return Hours.parse(hours, "UTC").edges


def _read(source: Any, edges: tuple[int, ...] | None, kept: dict[str, Any]) -> Session:
    from qrjax.calibration.building.profile_table import read_profile  # it imports pandas

    if isinstance(source, str) and re.fullmatch(r"[\w-]+", source):
        raise QrjaxError(f'profile must be "us", "flat" or a table of the day; not {source!r}.')
    shapes, hours = read_profile(source, edges, kept["hours"])
    return normalised(shapes, **kept | {"hours": hours or kept["hours"]})
