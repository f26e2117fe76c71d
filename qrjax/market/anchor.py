"""What an anchored market has beyond its tables: a fair price, a pull toward it, an impact law."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float64

from qrjax._host.display import Lines
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import show_duration
from qrjax.errors import QrjaxError, warn
from qrjax.market.component import Component, refuse_ignored
from qrjax.market.session import Session
from qrjax.market.tables import ACTIVITY_FIELDS, Tables, require, varies_in_activity
from qrjax.model.influences.fair_price import STEPS_PER_RUN, STRIDE, TERMS, Clustering, FairPrice
from qrjax.model.influences.impact_law import (
    BOUNDS,
    HALF_LIVES,
    HOUR,
    USUAL_DAY,
    ImpactLaw,
    OwnImpact,
    bend,
)
from qrjax.model.numerics.pytree import as_array

ASSUMED = "an assumption"

PUBLISHED_Y = (0.24, 1.34)
"""The range of Y in studies of real orders. They give 0.15 and 0.84 with the day's range from low
to high for σ, and a random walk's range averages 1.6 standard deviations."""

_SHORTEST_DAY = 3 * HOUR
"""A shorter session is only the part of a day that a fit was given."""

_MOST_TICKS_A_QUEUE = 0.93
"""The most impact that taking a deep queue may have. At a whole tick, a trader of blocks who also
waits for a favourable imbalance gains a little in a deep book."""

_DEEP = 0.8
"""The quantile of the best queue that counts as deep."""
_DEEP_IN_MEANS = 2.0
"""So many mean queues count as deep too, since a trader of blocks can wait for one."""

ENOUGH_WINDOWS = 24
"""With fewer separate windows, the variance over a horizon is not taken from the data."""


class Variance(NamedTuple):
    """The variance of the mid's change over one horizon, as the data shows it."""

    seconds: float
    """The horizon."""
    rate: float
    """The variance over the horizon's length, in ticks² a second."""
    stderr: float
    """The standard error of `rate`."""
    windows: float
    """The number of separate windows of that length in the data."""


@dataclass(frozen=True)
class Spells:
    """How activity clusters: the terms of the log of its pace."""

    half_lives: tuple[float, ...]
    """The half-life of each term, in seconds at the mean pace."""
    deviations: tuple[float, ...]
    """The standard deviation of each term."""
    limits: tuple[float, float]
    """The range within which their sum is held."""
    agitation: float
    """The fair price's variance a second grows as the pace to the power 1 + this."""

    def __post_init__(self) -> None:
        is_sound = (
            len(self.half_lives) == len(self.deviations) == TERMS
            and all(0 < x < np.inf for x in self.half_lives)
            and all(0 <= x <= 2 for x in (*self.deviations, self.agitation))
            and -10 <= self.limits[0] <= self.limits[1] <= 10
        )
        if not is_sound:
            raise QrjaxError(f"{self!r} needs {TERMS} half-lives, each with a deviation up to 2.")

    def clustering(self, interval: float) -> Clustering:
        """The spells as the step runs them, for a walk with `interval` seconds between steps."""
        runs = np.array(self.half_lives) / (STEPS_PER_RUN * interval)
        return Clustering.build(runs, np.array(self.deviations), self.limits, self.agitation)

    def __str__(self) -> str:
        terms = []
        for deviation, half_life in zip(self.deviations, self.half_lives, strict=True):
            if deviation:
                rounded = float(f"{half_life:.2g}")
                terms.append(f"{deviation:.2f} over {show_duration(rounded)}")
        return (
            f"the log of the event rate varies by {', '.join(terms) or 'nothing'}; "
            f"variance grows as the rate to the power {1 + self.agitation:.2f}"
        )


@dataclass(frozen=True, kw_only=True)
class Anchor(Component):
    """`market.anchor`. Make one with `qrjax.anchor`, and change its law with `Market.with_law`."""

    volatility: float
    """σ: the deviation of the fair price over an hour, in ticks."""
    volatility_stderr: float | None = None
    """Its standard error, or None if it was stated and not estimated."""
    interval: float
    """The seconds between the fair price's steps."""
    pull: float
    """k: how strongly each tick between the price and its target biases the order flow."""
    start_gaps: tuple[float, ...] = field(repr=False)
    """The fair price less the micro-price, for each of the market's `start_books`."""
    spells: Spells | None = None
    """How activity clusters. Without them it is steady."""
    observed: tuple[Variance, ...] = ()
    """The variance of the mid over several horizons, if the market was fitted to data."""

    # These five are the fields of `ImpactLaw`.
    y: float = 0.5
    exponent: float = 0.5
    decay: float = 1 / 6
    linear_below: float
    half_lives: tuple[float, ...] = HALF_LIVES

    usual_depth: float | None = None
    """The mean best queue, wherever paths start. Older model files lack it."""
    basis: str = ASSUMED
    """Where Y came from, in words."""
    y_stderr: float | None = None
    """The standard error of Y, if it was fitted."""

    session: Session | None = None
    """The trading day. Without one, every moment of every day is alike."""

    made_by: ClassVar[str] = "qrjax.anchor"

    def __post_init__(self) -> None:
        for name in ("volatility", "interval", "pull", "linear_below"):
            vars(self)[name] = arguments.positive(name, getattr(self, name))
        for name, (low, high) in BOUNDS.items():
            value = arguments.ratio(name, getattr(self, name))
            if not low <= value <= high:
                raise QrjaxError(f"The law's {name} must be from {low:g} to {high:g}, not {value}.")
            vars(self)[name] = value
        require(
            len(self.half_lives) == len(HALF_LIVES)
            and all(0 < x < np.inf for x in self.half_lives),
            f"the impact law needs {len(HALF_LIVES)} half-lives above 0",
        )
        if self.usual_depth is not None:
            vars(self)["usual_depth"] = arguments.positive("usual_depth", self.usual_depth)
        if self.y_stderr is not None:
            vars(self)["y_stderr"] = arguments.not_negative("y_stderr", self.y_stderr)
        require(isinstance(self.session, Session | None), "a session must come from qrjax.stress")
        if not np.isfinite(self.start_gaps).all():
            raise QrjaxError("start_gaps holds a value that is not finite.")

    def check(self, tables: Tables) -> None:
        require(
            len(self.start_gaps) == len(tables.start_books),
            "the anchor needs one start gap for each start book",
        )
        if tables.has_feedback:
            raise QrjaxError(
                f"{tables.name} is anchored: an impact law takes the place of the paper's "
                "feedback, so m must be 0. Set the size of impact with Y (--impact-y, or with_law)."
            )

    def check_changes(self, tables: Tables, changed: Sequence[str]) -> None:
        ignored = ("kernel", "feedback_limit")
        refuse_ignored(tables, changed, ignored, "an impact law takes the feedback's place")
        if varies_in_activity(tables) and any(name in ACTIVITY_FIELDS for name in changed):
            raise QrjaxError(
                f"{tables.name} is anchored, so daily_profile and day_deviation would change the "
                "pace of its events, while its volatility and law stay flat. Give `profile` or "
                "`day_deviation` to qrjax.stress instead."
            )

    def stored(self, name: str) -> dict[str, object]:
        fields = dict(vars(self))
        if self.spells:
            fields["spells"] = vars(self.spells)
        if self.session:
            fields["session"] = vars(self.session)
        return {name: fields}

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> Self:
        fields = fields | {"observed": tuple(Variance(*row) for row in fields["observed"])}
        if fields.get("spells"):
            fields["spells"] = Spells(**fields["spells"])
        if fields.get("session"):
            fields["session"] = Session(**fields["session"])
        return cls(**fields)

    @property
    def y_range(self) -> tuple[float, float]:
        """The 95% interval of a fitted Y; or else the published range, widened to hold Y."""
        if self.y_stderr:
            return max(self.y - 1.96 * self.y_stderr, 0.0), self.y + 1.96 * self.y_stderr
        return min(self.y, PUBLISHED_Y[0]), max(self.y, PUBLISHED_Y[1])

    @property
    def caveat(self) -> str:
        """The note on Y that stands beside every cost."""
        return f"Y = {self.y:.3g} is {self.basis}"

    @property
    def unit(self) -> float:
        """One unit of the level of the fair price's walk, in ticks."""
        return self.volatility * math.sqrt(self.interval / HOUR) / STRIDE

    @property
    def day(self) -> float:
        """The seconds of trading in the day whose volume and volatility Y refers to."""
        if self.session and self.session.seconds >= _SHORTEST_DAY:
            return float(self.session.seconds)
        return USUAL_DAY

    def law(self, volume: float) -> ImpactLaw:
        """The impact law of a market that trades a `volume` of shares an hour."""
        return ImpactLaw(
            y=float(self.y),
            exponent=float(self.exponent),
            decay=float(self.decay),
            volatility=float(self.volatility),
            volume=float(max(volume, 1)),
            linear_below=float(self.linear_below),
            day=self.day,
            half_lives=self.half_lives,
        )

    def largest_y(self, tables: Tables) -> float:
        """The Y that the book supports: taking a deep best queue then has nearly a tick of impact.

        It moves the quote by one tick. Under a larger Y the block pays less than the law says,
        and reversing such blocks is paid by its own impact. It is the least of any time of day.
        """
        return float(self.largest_y_by_period(tables).min())

    def largest_y_by_period(self, tables: Tables) -> Float64[np.ndarray, " periods"]:
        """The `largest_y` of each period of the session."""
        day = self.session or Session()
        law = self.law(tables.volume_per_hour)._replace(y=1.0)
        held = self._deep_queue(tables) / self.linear_below * np.divide(day.depth, day.volume)
        bent = np.asarray(bend(held, self.exponent, np.exp, np.log)) * day.volatility
        return _MOST_TICKS_A_QUEUE / (_amplitudes(law).sum() * bent)

    def warn_of_y(self, tables: Tables) -> None:
        """Warn if Y is above `largest_y`."""
        largest = self.largest_y(tables)
        if self.y <= largest:
            return
        queue = self._deep_queue(tables)
        largest_if_linear = replace(self, linear_below=1e3 * queue).largest_y(tables)
        remedy = "Lower Y, or raise linear_below" if self.y < largest_if_linear else "Lower Y"
        warn(
            f"Y = {self.y:.3g} is more than the book of {tables.name} supports, which is "
            f"{largest:.2f} at this exponent and decay. Taking a best queue of {queue:,.0f} shares "
            "moves the quote by one tick, but has an impact of "
            f"{_MOST_TICKS_A_QUEUE * self.y / largest:.2f} ticks by the law, so a trader of blocks "
            f"may be paid by its own impact. {remedy}."
        )

    def fair_price(self) -> FairPrice:
        """The fair price as the step runs it."""
        return FairPrice(
            unit=as_array(self.unit),
            interval=as_array(self.interval),
            start_gaps=as_array(self.start_gaps),
            clustering=self.spells.clustering(self.interval) if self.spells else None,
        )

    def own_impact(self, volume: float) -> OwnImpact:
        """The law as the step runs it, in a market that trades a `volume` of shares an hour."""
        return OwnImpact(
            amplitudes=as_array(_amplitudes(self.law(volume))),
            exponent=as_array(self.exponent),
            linear_below=as_array(self.linear_below),
            half_lives=self.half_lives,
        )

    def lines(self, tables: Tables) -> Lines:
        lines = [("fair price", self._show_fair_price(tables))]
        if self.spells:
            lines.append(("activity", str(self.spells)))
        if self.session:
            lines += self.session.lines()
        pull = f"{self.pull:.3g}: how hard order flow leans toward the fair price, per tick"
        law = (
            f"{self.caveat}; exponent {self.exponent:.3g}; {self.decay:.0%} decays in an hour; "
            f"linear below {self.linear_below:,.0f} shares"
        )
        largest = self.largest_y(tables)
        limit = f"{largest:.2f}, up to which the law agrees with the depth"
        if self.y > largest:
            limit += ". Y is beyond it, so large orders may profit from their own impact"
        return [*lines, ("pull", pull), ("impact law", law), ("largest Y", limit)]

    def _deep_queue(self, tables: Tables) -> float:
        """The shares of a deep best queue."""
        chances = tables.queue_probabilities[0]
        in_mes = np.quantile(tables.queue_sizes[0], _DEEP, weights=chances, method="inverted_cdf")
        return max(tables.mes[0] * float(in_mes), _DEEP_IN_MEANS * (self.usual_depth or 0))

    def _show_fair_price(self, tables: Tables) -> str:
        if self.volatility_stderr is None:
            volatility = f"{self.volatility:.3g}"
            origin = "as stated"
        else:
            volatility = f"{self.volatility:.3g} ± {self.volatility_stderr:.2g}"
            origin = "estimated"
        bps = self.volatility * tables.basis_points
        return (
            f"volatility {volatility} ticks an hour ({bps:.3g} bps), {origin}; "
            f"a step every {show_duration(self.interval)}"
        )


_amplitudes = lru_cache(maxsize=1024)(ImpactLaw.exact_amplitudes)
