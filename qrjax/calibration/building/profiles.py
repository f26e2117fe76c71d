"""The intraday profile as users state it: by name, in a table, or as another market's session."""

import dataclasses
import re
from typing import Any

import numpy as np

from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError
from qrjax.market.session import MOST_OVERNIGHT, Session, normalised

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
_RATIOS = {
    "day_deviation": (1.0, "the deviation of the log of a day's volume"),
    "close_share": (0.9, "the closing auction's share of the day's volume"),
    "overnight": (MOST_OVERNIGHT, "the night's volatility over the session's"),
}
"""The largest value of each, and its meaning."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class StatedDay:
    """The arguments of `qrjax.build` that describe the day. What is not given is None."""

    profile: object = None
    hours: str | None = None
    day_deviation: float | str | None = None
    close_share: float | str | None = None
    overnight: float | str | None = None

    @property
    def is_given(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def session(self, old: Session) -> Session:
        """Change the `old` session by what is given. Its order flow is still to be tuned."""
        session = _with_profile(self.profile, _parse_hours(self.hours), old)
        for name, (most, meaning) in _RATIOS.items():
            given = getattr(self, name)
            if given is None:
                continue
            ratio = arguments.ratio(name, given)
            if not 0 <= ratio <= most:
                raise QrjaxError(
                    f"{name} is {meaning}, from 0 to {most:g}, as 0.25 or 25% is; not {given!r}."
                )
            changes: dict[str, Any] = {name: ratio}
            session = dataclasses.replace(session, **changes)
        return session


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
        shape = normalised(_NAMED[name], basis="as is usual for US stocks")
        return dataclasses.replace(old.shaped_like(shape), hours=hours or old.hours)

    from qrjax.calibration.building.profile_table import read_profile  # which imports pandas

    table = read_profile(profile, hours, usual_hours=hours or old.hours)
    return dataclasses.replace(old.shaped_like(normalised(table.shapes)), hours=table.hours)
