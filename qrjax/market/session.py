"""An anchored market's trading day: its hours, its shape, and how days differ."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float64

from qrjax._host.display import Lines
from qrjax._host.inputs.window import clock_times, show_clock
from qrjax.errors import QrjaxError
from qrjax.model.influences.time_of_day import MOST_PERIODS, Period, TimeOfDay, carries

US_HOURS = (34_200, 57_600)
SHAPES = ("volume", "volatility", "depth")
WIDEST = 30.0
"""No period is further than this factor below the day's mean."""

Shape = tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Session:
    """`market.session`. Its time is cut into equal periods, and any break is left out.

    `qrjax.build` and `qrjax.stress` take one as a `profile`, and `qrjax.fit` estimates one.
    """

    hours: tuple[int, ...] = US_HOURS
    """The start and the end of each part in turn, in seconds from midnight."""
    volume: Shape = (1.0,)
    """In each period, over the day's mean."""
    volatility: Shape = (1.0,)
    """The same. Its squares average 1."""
    depth: Shape = (1.0,)
    """The same."""
    day_deviation: float = 0.0
    """The standard deviation of the log of a day's volume. Its variance moves in step."""
    basis: str = "as stated"
    """Where the shape came from, in words."""
    start: float | None = None
    """Seconds of trading from the open to the start of a path, if that is set."""
    strength: float = 1.0
    """How much of the day's shape this is, if it was `softened`."""
    sizes: Shape = (1.0,)
    events: Shape = (1.0,)
    trades: Shape = (0.0,)
    """These three give the order flow that shape. They are found by simulation."""

    def __post_init__(self) -> None:
        tables = [*(getattr(self, name) for name in SHAPES), self.sizes, self.events]
        is_sound = (
            len({*map(len, [*tables, self.trades])}) == 1
            and 0 < len(self.volume) <= MOST_PERIODS
            and all(0.1 / WIDEST <= x <= MOST_PERIODS for table in tables for x in table)
            and all(abs(x) < 10 for x in self.trades)
            and len(self.hours) % 2 == 0 < len(self.hours)
            and all(a < b for a, b in itertools.pairwise(self.hours))
            and 0 <= (self.start or 0) <= self.seconds <= 86_400
            and 0 <= self.day_deviation <= 1
        )
        if not is_sound:
            raise QrjaxError("The session is not valid. Give a market one with qrjax.stress.")

    @property
    def seconds(self) -> int:
        """Its length, without breaks."""
        return sum(self.hours[1::2]) - sum(self.hours[::2])

    @property
    def has_shape(self) -> bool:
        """Whether any time of day differs from another."""
        return len(self.volume) > 1

    def flat(self) -> Self:
        """The same days, at an average moment throughout."""
        return type(self)(hours=self.hours, day_deviation=self.day_deviation)

    def softened(self, strength: float) -> Self:
        """The same days with part of their shape, from none at 0 to all at 1."""
        if strength >= 1:
            return self
        shapes = {name: np.power(getattr(self, name), strength) for name in SHAPES}
        means = normalised(shapes)
        return replace(
            self,
            strength=strength,
            volume=means.volume,
            volatility=means.volatility,
            depth=means.depth,
            sizes=tuple(np.power(self.sizes, strength).tolist()),
            events=tuple(np.power(self.events, strength).tolist()),
            trades=tuple(np.multiply(self.trades, strength).tolist()),
        )

    def starting(self, time: Any) -> Self:
        """The same session, with paths that start at a time such as "09:30"."""
        for clock in (self.hours[0],) if str(time).lower() == "open" else clock_times(time):
            if (start := self.since_open(clock)) is not None:
                return replace(self, start=start)
        raise QrjaxError(f"The start {time!r} lies outside the session, which is {self}.")

    def since_open(self, clock: float) -> float | None:
        """The seconds of trading until so many from midnight, or None outside the hours."""
        opens, closes = np.reshape(self.hours, (-1, 2)).T
        clock = (clock - opens[0]) % 86_400 + opens[0]
        if not ((opens <= clock) & (clock < closes)).any():
            return None
        return float(np.clip(clock - opens, 0, closes - opens).sum())

    def clock(self, since_open: float) -> str:
        """The time of day after so many seconds of trading, as in "09:30"."""
        opens, closes = np.reshape(self.hours, (-1, 2)).T
        ends = np.cumsum(closes - opens)
        part = np.searchsorted(ends[:-1], since_open, side="right")
        return show_clock(closes[part] - ends[part] + since_open)

    def means(
        self, shape: Shape | np.ndarray, duration: float, parts: int
    ) -> Float64[np.ndarray, " parts"]:
        """Of a shape, over equal parts of a path. At an average moment they are 1."""
        if self.start is None:
            return np.ones(parts)
        periods = (self.start + np.linspace(0, duration, parts + 1)) * len(shape) / self.seconds
        days, rest = np.divmod(periods, len(shape))
        sums = np.append(0, np.cumsum(shape))
        return np.diff(days * sums[-1] + np.interp(rest, range(len(sums)), sums)) / np.diff(periods)

    def time_of_day(self, exponent: float) -> TimeOfDay | None:
        """As the engine runs it, under an impact law of this exponent; None if nothing varies."""
        own = self.flat() if self.start is None else self
        if not (own.has_shape or own.day_deviation):
            return None
        volume, volatility = np.array([own.volume, own.volatility])
        columns: Any = volume, volatility, own.sizes, own.events, own.trades
        table = Period(*columns, carries(volume, volatility, exponent))  # type: ignore[call-arg]
        return TimeOfDay.build(table, own.seconds, own.start or 0.0, own.day_deviation)

    def lines(self) -> Lines:
        """What it adds to the market's description."""
        lines = [("session", f"{self}, {f'shaped {self.basis}' if self.has_shape else 'flat'}")]
        for name in SHAPES if self.has_shape else ():
            first, *_, last = shape = getattr(self, name)
            text = f"{first:.2f} times its mean at the open, and {last:.2f} at the close"
            lines.append((f"  {name}", f"{text}; from {min(shape):.2f} to {max(shape):.2f}"))
        days = f"log volume varies by {self.day_deviation:.2f}, and log variance with it"
        return [*lines, ("  day to day", days if self.day_deviation else "every day is alike")]

    def __str__(self) -> str:
        times = [*map(show_clock, self.hours)]
        return ",".join(map("-".join, zip(times[::2], times[1::2], strict=True)))


def normalised(shapes: Mapping[str, Any], **fields: Any) -> Session:
    """A session from any of `SHAPES`, each in any unit. One that is not given is flat."""
    count = max(map(np.size, shapes.values()), default=1)
    tables = {"sizes": np.ones(count), "events": np.ones(count), "trades": np.zeros(count)}
    for name in SHAPES:
        shape, power = np.ones(count) * shapes.get(name, 1.0), 1 + (name == "volatility")
        shape = np.maximum(shape, np.mean(shape**power) ** (1 / power) / WIDEST)
        tables[name] = shape / np.mean(shape**power) ** (1 / power)
    is_flat = all(np.allclose(tables[name], 1) for name in SHAPES)
    rounded: dict[str, Any] = {name: tuple(x.round(6).tolist()) for name, x in tables.items()}
    return Session(**fields | ({} if is_flat else rounded))
