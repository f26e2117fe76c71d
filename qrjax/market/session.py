"""An anchored market's trading day: its hours, its shape, and how days differ."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float64
from numpy.typing import ArrayLike

from qrjax._host.display import Lines
from qrjax._host.inputs.window import clock_times, show_clock
from qrjax.errors import QrjaxError
from qrjax.model.influences.time_of_day import MOST_PERIODS, Period, TimeOfDay, carries

US_HOURS = (34_200, 57_600)
SHAPES = ("volume", "volatility", "depth")
WIDEST = 30.0
"""No period is further than this factor below the day's mean."""

MOST_OVERNIGHT = 5.0

_DAY = 86_400
_PACE_AT_NIGHT = 1 / 8
"""An hour outside the session counts as so much of an hour of trading. The night of a US stock then
has a third of the session's variance."""

Shape = tuple[float, ...]
"""A number for each period of the session."""


@dataclass(frozen=True, kw_only=True)
class Session:
    """`market.session`. Its time is cut into equal periods, and any break is left out.

    `qrjax.build` and `qrjax.stress` take one as a `profile`, and `qrjax.fit` estimates one.
    """

    hours: tuple[int, ...] = US_HOURS
    """The start and the end of each part in turn, in seconds from midnight."""
    volume: Shape = (1.0,)
    """The volume in each period, over the day's mean."""
    volatility: Shape = (1.0,)
    """The volatility in each period, over the day's. Its squares average 1."""
    depth: Shape = (1.0,)
    """The depth in each period, over the day's mean."""
    day_deviation: float = 0.0
    """The standard deviation of the log of a day's volume. Its variance moves in step."""
    basis: str = "as stated"
    """Where the shape came from, in words."""
    start: float | None = None
    """The seconds of trading from the open to the start of a path, if that is set."""
    strength: float = 1.0
    """How much of the day's shape this is, if it was `softened`."""
    close_share: float = 0.0
    """The closing auction's share of the day's volume, which is the auction's plus the book's."""
    overnight: float | None = None
    """The volatility from the close to the next open over the session's, if it was stated."""
    zone: str | None = None
    """The time zone of the hours, if it is known."""

    # These three give the order flow that shape, as the fields of `Period`. They are found by
    # simulation.
    sizes: Shape = (1.0,)
    events: Shape = (1.0,)
    trades: Shape = (0.0,)

    def __post_init__(self) -> None:
        factors = [self.volume, self.volatility, self.depth, self.sizes, self.events]
        periods = len(self.trades)
        is_sound = (
            0 < periods <= MOST_PERIODS
            and all(len(shape) == periods for shape in factors)
            and all(0.1 / WIDEST <= factor <= MOST_PERIODS for factor in itertools.chain(*factors))
            and all(abs(log) < 10 for log in self.trades)
            and len(self.hours) > 0
            and len(self.hours) % 2 == 0
            and all(earlier < later for earlier, later in itertools.pairwise(self.hours))
            and 0 <= (self.start or 0) <= self.seconds <= _DAY
            and 0 <= self.day_deviation <= 1
            and 0 <= self.close_share < 1
            and 0 <= (self.overnight or 0) <= MOST_OVERNIGHT
        )
        if not is_sound:
            raise QrjaxError("The session is not valid. Give a market one with qrjax.stress.")

    @property
    def seconds(self) -> int:
        """The length of the session, without breaks."""
        return sum(self.hours[1::2]) - sum(self.hours[::2])

    @property
    def has_shape(self) -> bool:
        """Whether any time of day differs from another."""
        return len(self.volume) > 1

    @property
    def night_seconds(self) -> float:
        """The seconds of trading that a night counts as, for risk and for the decay of impact."""
        if self.overnight is not None:
            return self.overnight**2 * self.seconds
        return _PACE_AT_NIGHT * (_DAY - (self.hours[-1] - self.hours[0]))

    def flat(self) -> Self:
        """The same days, at an average moment throughout."""
        return self.shaped_like(type(self)())

    def shaped_like(self, other: "Session") -> Self:
        """The same days with the shape of `other`, and with no start."""
        names = (*SHAPES, "sizes", "events", "trades", "basis", "strength")
        return replace(self, start=None, **{name: getattr(other, name) for name in names})

    def softened(self, strength: float) -> Self:
        """The same days with part of their shape, from none at a `strength` of 0 to all at 1."""
        if strength >= 1:
            return self
        soft = normalised({name: np.power(getattr(self, name), strength) for name in SHAPES})
        return replace(
            self,
            strength=strength,
            volume=soft.volume,
            volatility=soft.volatility,
            depth=soft.depth,
            sizes=tuple(np.power(self.sizes, strength).tolist()),
            events=tuple(np.power(self.events, strength).tolist()),
            trades=tuple(np.multiply(self.trades, strength).tolist()),
        )

    def starting(self, time: object) -> Self:
        """The same session, with paths that start at a `time` such as "09:30" or "open"."""
        # A time such as "3:00" has two readings, of which the first within the hours holds.
        readings = [self.hours[0]] if str(time).lower() == "open" else clock_times(time)
        for clock in readings:
            start = self.since_open(clock)
            if start is not None:
                return replace(self, start=start)
        raise QrjaxError(f"The start {time!r} lies outside the session, which is {self}.")

    def since_open(self, clock: float) -> float | None:
        """The seconds of trading until `clock` seconds from midnight, or None outside the hours."""
        opens, closes = np.reshape(self.hours, (-1, 2)).T
        clock = (clock - opens[0]) % _DAY + opens[0]  # a session may run past midnight
        if not ((opens <= clock) & (clock < closes)).any():
            return None
        return float(np.clip(clock - opens, 0, closes - opens).sum())

    def clock(self, since_open: float) -> str:
        """The time of day after so many seconds of trading, as in "09:30"."""
        if since_open == self.seconds:
            return show_clock(self.hours[-1])
        return show_clock(float(self.from_midnight(since_open)))

    def from_midnight(self, since_open: ArrayLike) -> Float64[np.ndarray, "*times"]:
        """The seconds on the clock after so many of trading, from the first day's midnight."""
        days, within_day = np.divmod(np.asarray(since_open, float), self.seconds)
        opens, closes = np.reshape(self.hours, (-1, 2)).T
        ends = np.cumsum(closes - opens)
        part = np.searchsorted(ends[:-1], within_day, side="right")
        return days * _DAY + closes[part] - ends[part] + within_day

    def means(
        self, shape: Shape | np.ndarray, duration: float, parts: int
    ) -> Float64[np.ndarray, " parts"]:
        """Average a `shape` over equal `parts` of a path. At an average moment each mean is 1."""
        if self.start is None:
            return np.ones(parts)
        # The edges of the parts, in periods since the first open.
        edges = (self.start + np.linspace(0, duration, parts + 1)) * len(shape) / self.seconds
        days, within_day = np.divmod(edges, len(shape))
        sums = np.append(0, np.cumsum(shape))
        integrals = days * sums[-1] + np.interp(within_day, range(len(sums)), sums)
        return np.diff(integrals) / np.diff(edges)

    def time_of_day(self, exponent: float) -> TimeOfDay | None:
        """The session as the step runs it under a law of this `exponent`, if anything varies."""
        met = self.flat() if self.start is None else self
        if not (met.has_shape or met.day_deviation):
            return None
        volume = np.array(met.volume)
        volatility = np.array(met.volatility)
        columns: dict[str, Any] = {
            "volume": volume,
            "volatility": volatility,
            "size": met.sizes,
            "events": met.events,
            "trades": met.trades,
            "carry": carries(volume, volatility, exponent),
        }
        return TimeOfDay.build(Period(**columns), met.seconds, met.start or 0.0, met.day_deviation)

    def lines(self) -> Lines:
        """Return what it adds to the market's description."""
        if self.has_shape:
            lines = [("session", f"{self}, shaped {self.basis}")]
            lines += [(f"  {name}", _show_shape(getattr(self, name))) for name in SHAPES]
        else:
            lines = [("session", f"{self}, flat")]
        if self.day_deviation:
            days = f"log volume varies by {self.day_deviation:.2f}, and log variance with it"
        else:
            days = "every day is alike"
        lines.append(("  day to day", days))
        if self.close_share:
            lines.append(("  closing auction", f"{self.close_share:.1%} of the day's volume"))
        if self.overnight is not None:
            lines.append(("  overnight", f"{self.overnight:.0%} of the session's volatility"))
        return lines

    def __str__(self) -> str:
        parts = zip(self.hours[::2], self.hours[1::2], strict=True)
        return ",".join(f"{show_clock(start)}-{show_clock(end)}" for start, end in parts)


def _show_shape(shape: Shape) -> str:
    return (
        f"{shape[0]:.2f} times its mean at the open, and {shape[-1]:.2f} at the close; "
        f"from {min(shape):.2f} to {max(shape):.2f}"
    )


def normalised(shapes: Mapping[str, ArrayLike], **fields: Any) -> Session:
    """Make a session from any of `SHAPES`, each in any unit. One that is not given is flat."""
    periods = max((np.size(shape) for shape in shapes.values()), default=1)
    tables = {"sizes": np.ones(periods), "events": np.ones(periods), "trades": np.zeros(periods)}
    for name in SHAPES:
        shape = np.ones(periods) * np.asarray(shapes.get(name, 1.0))
        power = 2 if name == "volatility" else 1  # variances add up, and volatilities do not
        shape = np.maximum(shape, _power_mean(shape, power) / WIDEST)
        tables[name] = shape / _power_mean(shape, power)
    if not all(np.allclose(tables[name], 1) for name in SHAPES):
        fields |= {name: tuple(table.round(6).tolist()) for name, table in tables.items()}
    return Session(**fields)


def _power_mean(values: Float64[np.ndarray, " periods"], power: int) -> float:
    return np.mean(values**power) ** (1 / power)
