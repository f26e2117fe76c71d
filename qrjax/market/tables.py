"""What every market has, in plain NumPy and plain units."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float64, Int64

from qrjax._host.display import Lines
from qrjax._host.inputs.arguments import show_duration
from qrjax.errors import QrjaxError
from qrjax.model.book import Book
from qrjax.model.events import (
    ASK_TRADE,
    BID_CREATE,
    BID_TRADE,
    DEPTH,
    MAX_SHARES,
    MAX_SIZE,
    N_EVENTS,
)
from qrjax.model.influences.activity import Activity
from qrjax.model.influences.decay_kernel import Kernel, rates_of
from qrjax.model.influences.feedback import Impact
from qrjax.model.next_event.clocks import (
    WAIT_BINS,
    Clock,
    EmpiricalClock,
    ExponentialClock,
    MixtureClock,
)
from qrjax.model.numerics.pytree import as_array
from qrjax.model.parameters import QueueSizes
from qrjax.model.projection import BASE_STATES, Projection

MAX_PRICE = 1 << 22
"""The highest price in ticks. Mid prices are exact in float32 up to twice this."""
OUTDATED = "changed_since_the_rates"
"""The key in a provenance of the fields that were replaced after the hourly rates were measured."""
ESTIMATED_SPREAD = "estimated_spread"
"""The key in a provenance which says that a built market's spread was not stated."""
CLOCKS = ("exponential", "mixture", "empirical")
ACTIVITY_FIELDS = ("daily_profile", "day_deviation")
WIDE_SPREAD = "wide_spread"
"""The key that says that a stated spread is far wider than the other five figures suggest."""
SPREAD_FACTOR = 1.6
"""The spread that those figures suggest is right to within this factor, on every donor."""

_BEST_QUEUES = [1, 1 + DEPTH]
"""Their columns in `start_books`."""


def require(condition: object, problem: str) -> None:
    """Refuse a market with values that the engine could not run."""
    if not condition:
        raise QrjaxError(f"Not a valid market: {problem}.")


class Latency(NamedTuple):
    """δ in seconds: the mode of the waiting times, and the band where the density exceeds 70%."""

    mode: float
    low: float
    high: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tables:
    """The base of `Market`. The engine trusts these tables, and does not check its indices."""

    name: str
    """What results call the market."""
    tick: float
    """The tick, in the currency of the prices."""
    price: int
    """The bid at which paths start, in ticks."""
    mes: tuple[int, ...]
    """The median event size at each level, in shares."""

    probabilities: Float64[np.ndarray, "states events"]
    """The probability of each type of event in each state."""
    sizes: Float64[np.ndarray, "states events 50"]
    """The probability of each size from 1 to 50 MES."""
    mean_waits: Float64[np.ndarray, "states events"]
    """The mean wait before each event, in seconds. The two tables below give only the shape."""
    mixtures: Float64[np.ndarray, "42 events components 3"]
    """Each component's weight, and its mean and deviation in log10 ns. The last is for no wait."""
    wait_histograms: Float64[np.ndarray, "42 events bins"]
    """The probability of each bin of log waiting time."""
    queue_sizes: Int64[np.ndarray, "levels support"]
    """The sizes that a queue which comes into view may have, in MES of its level."""
    queue_probabilities: Float64[np.ndarray, "levels support"]
    """The probability of each of `queue_sizes`."""
    latency: Latency
    """The exchange's round trip δ in seconds, as the waiting times show it."""

    start_books: Int64[np.ndarray, "books 9"]
    """Stationary books of this model: the spread, then four bid and four ask queues in shares."""
    events_per_hour: float
    """The mean number of events in a simulated hour, measured without feedback."""
    volume_per_hour: float
    """The mean shares traded in a simulated hour, measured without feedback."""

    kernel: Kernel = field(default_factory=Kernel.fit)
    """G, by which the feedback forgets a trade."""
    m_plus: float = 0.0
    """The feedback's multiplier after net buying; 0 if it is off."""
    m_minus: float = 0.0
    """The feedback's multiplier after net selling."""
    feedback_limit: float | None = None
    """m · ∫G at which the matched metaorder would end with no impact, if `match_impact` ran."""
    projection: Projection = field(default_factory=Projection)
    """How a book and its history give a state."""
    daily_profile: tuple[float, ...] = (1.0,)
    """The relative event rate in each half hour of the session."""
    day_deviation: float = 0.0
    """The standard deviation of a day's log event rate."""
    constructed: bool = False
    """True if the tables were made up to resemble a market, and not fitted to data."""
    provenance: Mapping[str, Any] = field(default_factory=dict)
    """What it was fitted to and how, with any warnings."""

    def __post_init__(self) -> None:
        self._check_shapes()
        self._check_distributions()
        self._check_books()
        self._check_rates()
        self._check_feedback()
        # Compiled tables are cached, so a change in place would go unnoticed.
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                frozen = value.view()
                frozen.flags.writeable = False
                vars(self)[name] = frozen

    @property
    def has_feedback(self) -> bool:
        """Whether the paper's feedback is on: m is not 0."""
        return bool(self.m_plus or self.m_minus)

    @property
    def basis_points(self) -> float:
        """One tick, in basis points of the price at which paths start."""
        return 1e4 / abs(self.price + 0.5)

    @property
    def depth(self) -> float:
        """D: the mean best queue of the books that paths start from, in shares."""
        return float(self.start_books[:, _BEST_QUEUES].mean())

    @property
    def spread(self) -> float:
        """The mean spread of the books that paths start from, in ticks."""
        return float(self.start_books[:, 0].mean())

    @property
    def wide_spread_events(self) -> bool:
        """Whether anything but a create can happen at a spread above one tick."""
        at_wide_spreads = self.probabilities[self.projection.size // 2 :]
        return bool(at_wide_spreads[:, :BID_CREATE].any())

    @property
    def critical_m(self) -> float:
        """About the m beyond which feedback overshoots, and a buy order leaves the price lower.

        Unless `match_impact` measured it, it is where the volume that feedback calls up against
        children of 2 MES equals theirs, times 1.35 as found on the presets.
        """
        volume_rate = max(self.volume_per_hour, 1) / self.mes[0] / 3600
        limit = self.feedback_limit or 1.35 * 2 * 2**0.5 / volume_rate
        return limit / self.kernel.area()

    @property
    def state_waits(self) -> Float64[np.ndarray, " states"]:
        """1/Λ: the mean wait in each state, in seconds."""
        return (self.probabilities * self.mean_waits).sum(1)

    def impact(self) -> Impact:
        """The kernel and the multipliers as a JAX pytree."""
        return Impact(
            rates=as_array(rates_of(np.array(self.kernel.half_lives))),
            weights=as_array(self.kernel.weights),
            m_plus=as_array(self.m_plus),
            m_minus=as_array(self.m_minus),
        )

    # The tables as JAX arrays

    @property
    def _mean_trade(self) -> float:
        trades = [BID_TRADE, ASK_TRADE]
        sizes = self.sizes[:, trades] @ np.arange(1, MAX_SIZE + 1)
        return self.mes[0] * np.average(sizes, weights=self.probabilities[:, trades] + 1e-30)

    def _clock(self, name: str) -> Clock:
        if name == "exponential":
            return ExponentialClock(as_array(self.state_waits))
        if name == "mixture":
            return MixtureClock.build(self.mixtures, self.mean_waits)
        return EmpiricalClock.build(self.wait_histograms, self.mean_waits)

    def _activity(self) -> Activity | None:
        if not varies_in_activity(self):
            return None
        return Activity(as_array(self.daily_profile), as_array(self.day_deviation))

    def _queue_sizes(self) -> QueueSizes:
        shares = self.queue_sizes * np.array(self.mes)[:, None]
        return QueueSizes.build(shares, self.queue_probabilities)

    def _starts(self) -> Book:
        spreads = self.start_books[:, 0]
        queues = tuple(as_array(column, np.int32) for column in self.start_books[:, 1:].T)
        return Book(
            bid_price=as_array(np.full(len(spreads), self.price), np.int32),
            ask_price=as_array(self.price + spreads, np.int32),
            bids=queues[:DEPTH],
            asks=queues[DEPTH:],
        )

    # Checks

    def _check_shapes(self) -> None:
        cells = (self.projection.size, N_EVENTS)
        shapes: dict[str, tuple[int | None, ...]] = {
            "probabilities": cells,
            "sizes": (*cells, MAX_SIZE),
            "mean_waits": cells,
            "mixtures": (BASE_STATES, N_EVENTS, None, 3),
            "wait_histograms": (BASE_STATES, N_EVENTS, WAIT_BINS),
            "queue_sizes": (DEPTH, None),
            "queue_probabilities": np.shape(self.queue_sizes),
            "start_books": (None, 1 + 2 * DEPTH),
        }
        for name, shape in shapes.items():
            table = getattr(self, name)
            require(_has_shape(table, shape), f"{name} must be an array of shape {shape}")
            require(np.isfinite(table).all(), f"{name} holds a value that is not finite")
            require(name == "mixtures" or (table >= 0).all(), f"{name} holds a negative value")

    def _check_distributions(self) -> None:
        distributions = {
            "probabilities": self.probabilities,
            "sizes": self.sizes,
            "wait_histograms": self.wait_histograms,
            "queue_probabilities": self.queue_probabilities,
            "the mixture weights": self.mixtures[..., 0],
        }
        for name, distribution in distributions.items():
            require(
                (distribution >= 0).all() and np.allclose(distribution.sum(-1), 1, atol=1e-6),
                f"{name} must sum to 1",
            )

        tight = self.probabilities[: self.projection.size // 2]
        require(not tight[:, BID_CREATE:].any(), "a create needs a spread above one tick")
        require((self.mean_waits > 0).all(), "mean waits must be above zero")

    def _check_books(self) -> None:
        require(
            len(self.mes) == DEPTH and all(1 <= n <= MAX_SHARES // MAX_SIZE for n in self.mes),
            f"mes must be {DEPTH} sizes from 1 to {MAX_SHARES // MAX_SIZE:,} shares",
        )
        largest = max((self.queue_sizes.max(1) * self.mes).max(), self.start_books.max())
        require(largest <= MAX_SHARES, f"a queue holds over {MAX_SHARES:,} shares")
        may_draw_zero = self.queue_probabilities[0, self.queue_sizes[0] == 0].any()
        may_start_at_zero = not self.start_books[:, [0, *_BEST_QUEUES]].all()
        require(not (may_draw_zero or may_start_at_zero), "a best queue or a spread is zero")
        require(0 < self.tick < np.inf, "the tick must be above zero")
        require(self.price % 1 == 0, "price must be whole ticks: the price over the tick")
        require(abs(self.price) <= MAX_PRICE, f"the price is beyond {MAX_PRICE:,} ticks")

    def _check_rates(self) -> None:
        require(
            0 < min(self.daily_profile, default=0) <= sum(self.daily_profile) < np.inf
            and 0 <= self.day_deviation < 5,
            "the daily profile must be positive, and the day deviation from 0 to 5",
        )
        rates = [self.events_per_hour, self.volume_per_hour]
        require(np.isfinite([*rates, *self.latency]).all(), "a latency or a rate is not finite")

    def _check_feedback(self) -> None:
        kernel = self.kernel
        numbers = [self.m_plus, self.m_minus, self.feedback_limit or 0, kernel.tau, kernel.beta]
        require(np.isfinite([*numbers, *kernel.weights]).all(), "an impact parameter is not finite")
        require(
            len(kernel.weights) == len(kernel.half_lives) and min(kernel.half_lives, default=0) > 0,
            "the kernel needs one weight for each positive half-life",
        )

    # The description

    def _table_lines(self) -> Lines:
        states = ", ".join(["imbalance", "spread", *map(repr, self.projection.features)])
        hour = f"{self.events_per_hour:,.0f} events; {self.volume_per_hour:,.0f} shares traded"
        if self.provenance.get(OUTDATED):
            hour += f". That was before {self.provenance[OUTDATED]} changed, and no longer holds"
        clock_step = self.provenance.get("clock_step_s")
        if clock_step:
            latency = f"not measured: the feed's clock has steps of {show_duration(clock_step)}"
        else:
            mode, low, high = map(show_duration, self.latency)
            latency = f"{mode} (usually {low} to {high})"
        return [
            ("median event size", ", ".join(map(str, self.mes)) + " shares (MES) at levels 1 to 4"),
            ("states", f"{self.projection.size}: {states}"),
            ("simulated hour", hour),
            ("depth", f"{self.depth:,.0f} shares at the best bid or ask, on average"),
            ("spread", f"{self.spread:.2f} ticks, on average"),
            ("latency δ", latency),
        ]

    def _feedback_lines(self) -> Lines:
        if not self.has_feedback:
            strength = "off (m = 0)"
        elif self.m_plus == self.m_minus:
            strength = f"m = {self.m_plus:.4g}"
        else:
            strength = f"m+ = {self.m_plus:.4g}, m- = {self.m_minus:.4g}"
        kernel = (
            f"τ = {self.kernel.tau:.4g} s, β = {self.kernel.beta:.4g}; "
            f"{len(self.kernel.weights)} exponentials within {self.kernel.error:.4f}"
        )
        return [("impact feedback", strength), ("impact kernel", kernel)]

    def _activity_lines(self) -> Lines:
        if not varies_in_activity(self):
            return []
        profile = self.daily_profile
        text = (
            f"{min(profile):.2f} to {max(profile):.2f} times the mean by half hour; "
            f"log rate of a day ± {self.day_deviation:.2f}"
        )
        return [("activity", text)]

    def _provenance_lines(self) -> Lines:
        return [(key.replace("_", " "), _show(value)) for key, value in self.provenance.items()]


def varies_in_activity(tables: Tables) -> bool:
    """Whether the `ACTIVITY_FIELDS` make any half hour or any day differ from another."""
    return tuple(tables.daily_profile) != (1,) or tables.day_deviation > 0


def _has_shape(table: object, shape: tuple[int | None, ...]) -> bool:
    """Whether it is an array of that shape, in which None stands for any length above 0."""
    if not isinstance(table, np.ndarray) or not table.size or table.ndim != len(shape):
        return False
    return all(wanted in (None, length) for wanted, length in zip(shape, table.shape, strict=True))


def _show(value: object) -> str:
    """Show a value of a provenance in one line."""
    if isinstance(value, list | tuple):
        first = "; ".join(_show(item) for item in value[:4])
        if len(value) > 4:
            return f"{first} and {len(value) - 4} more"
        return first or "none"
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_show(item)}" for key, item in value.items()) or "none"
    if isinstance(value, float):
        return f"{value:,.6g}"
    return f"{value:,}" if type(value) is int else str(value)
