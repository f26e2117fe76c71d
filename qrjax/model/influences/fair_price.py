"""The hidden fair price of an anchored market: a random walk in calendar time.

It goes one step up or down at the end of each short interval. One random word holds the signs of a
*run* of 32 steps, so counting bits gives its value at any time in the run. The walk depends on the
key alone: whatever an agent does, it meets the same one.

Each run has a *pace*, which speeds up the walk and the market's events alike. That is how activity
clusters into busy and quiet spells.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Int64

from qrjax.model.book import Book
from qrjax.model.influences.protocol import Change, Influence, Start
from qrjax.model.influences.time_of_day import TimeOfDay
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.elementary import quick_exp
from qrjax.model.numerics.pytree import as_array, lookup, pytree, select
from qrjax.model.numerics.random import Bits, Stream, Word, random_bits
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide

STEPS_PER_RUN = 32

STRIDE = 32
"""The root mean square length of a step, in the walk's own units."""

TERMS = 4
"""The number of terms of the log of the pace. Each takes one byte of a random word as its shock."""

_BYTE_DEVIATION = ((256**2 - 1) / 12) ** 0.5
_STARTS = 4096

LogPaces = tuple[Scalar, ...]
"""The terms whose sum is the log of the pace."""


@pytree
class Clustering:
    """The log of the pace, as a sum of a few autoregressions from fast to slow.

    They take one step for each run of the walk, so they count the market's own time: a busy spell
    is soon over.
    """

    persistence: Float32[Array, " terms"]
    shocks: Float32[Array, " terms"]
    """What one unit of its random byte adds to each term."""
    limits: Float32[Array, "2"]
    """The sum is held within this range, which is that of the data."""
    agitation: Scalar
    """The power of the pace with which the variance of one step of the walk grows."""
    offsets: Float32[Array, "2"]
    """The first keeps the mean length of a run, and the second the mean variance of a step."""
    starts: tuple[Float32[Array, " starts"], ...]
    """A sample of each term at a random moment. A path starts from one of them."""

    @classmethod
    def build(
        cls,
        half_lives: Float[np.ndarray, " terms"],
        deviations: Float[np.ndarray, " terms"],
        limits: tuple[float, float],
        agitation: float,
    ) -> "Clustering":
        """Build it from each term's half-life in runs, and its standard deviation."""
        persistence = 0.5 ** (1 / half_lives)
        shocks = deviations * np.sqrt(1 - persistence**2) / _BYTE_DEVIATION

        # The sum of the terms is all but Gaussian, so its means are taken over a grid.
        total_deviation = np.sqrt(deviations @ deviations) + 1e-9
        grid = total_deviation * np.linspace(-6, 6, 2401)
        density = np.exp(-((grid / total_deviation) ** 2) / 2)
        log_pace = np.clip(grid, *limits)
        mean_length = np.average(np.exp(-log_pace), weights=density)
        mean_variance = np.average(np.exp(agitation * log_pace), weights=density)

        # A random moment tends to fall in a long run, so paths start below the mean.
        cumulative = np.cumsum(density * np.exp(-log_pace))
        sums = np.interp((np.arange(_STARTS) + 0.5) / _STARTS, cumulative / cumulative[-1], grid)
        # The terms are drawn freely, and then conditioned on those sums.
        terms = deviations * np.random.default_rng(0).standard_normal((_STARTS, TERMS))
        terms += np.outer(sums - terms.sum(1), (deviations / total_deviation) ** 2)
        return cls(
            persistence=as_array(persistence),
            shocks=as_array(shocks),
            limits=as_array(limits),
            agitation=as_array(agitation),
            offsets=as_array([np.log(mean_length), np.log(mean_variance)]),
            starts=tuple(as_array(term) for term in terms.T),
        )

    def init(self, word: Word) -> LogPaces:
        return tuple(lookup(term, jnp.int32(word % _STARTS)) for term in self.starts)

    def update(self, logs: LogPaces, word: Word) -> LogPaces:
        updated = []
        for i, term in enumerate(logs):
            byte = jnp.int32((word >> (8 * i)) & 255)
            shock = self.shocks[i] * (jnp.float32(byte) - 127.5)
            updated.append(self.persistence[i] * term + shock)
        return tuple(updated)

    def pace_and_stride(self, logs: LogPaces) -> tuple[Scalar, Int]:
        """The pace, and the length of a step: a whole number, so that sums of it are exact."""
        log = jnp.clip(sum(logs, jnp.float32(0)), self.limits[0], self.limits[1])
        pace = quick_exp(log + self.offsets[0])
        stride = STRIDE * quick_exp((self.agitation * log - self.offsets[1]) / 2)
        return pace, jnp.int32(jnp.rint(stride))


class WalkRun(NamedTuple):
    """32 steps of the walk, which have one length and come at one pace."""

    number: Int
    start: Time
    level: Int
    """The walk's level at `start`."""
    signs: Word
    """Bit i is set if step i goes up."""
    logs: LogPaces
    pace: Scalar
    stride: Int
    """The length of each step."""
    day_pace: Scalar | None
    """The pace of the path's whole day, on a market with a time of day."""

    def at(self, time_of_day: TimeOfDay | None) -> "WalkRun":
        """The same run at the pace of its day, and of the period in which it begins."""
        if time_of_day is None or self.day_pace is None:
            return self
        variance = time_of_day.at(self.start.seconds).volatility ** 2
        return self._replace(pace=self.pace * self.day_pace * variance)

    def level_after(self, steps: Int | int) -> Int:
        """The walk's level after that many of the run's steps, from 0 to 32."""
        taken = ~(jnp.uint32(2**32 - 1) << jnp.uint32(steps))  # XLA's shift by 32 gives 0
        ups = jnp.int32(jax.lax.population_count(self.signs & taken))
        return self.level + self.stride * (2 * ups - steps)


class NextRun(NamedTuple):
    """The run that follows the present one, drawn ahead, and the time at which it ends."""

    run: WalkRun
    end: Time


class Walk(NamedTuple):
    """The fair price as the market last saw it, and the agent's exposure to it."""

    run: WalkRun
    level: Int
    origin: Int
    """The first bid. Prices are counted from it, where float32 is precise."""
    offset: Scalar
    """The first fair price less the first mid, in ticks. Its mean is zero."""
    first_mid: Scalar
    """The first mid, in ticks from `origin`."""
    position: Int
    """The shares that the agent holds."""
    paid: Wide
    """Σ own signed shares · the walk's level when they traded."""

    def fair_pnl(self) -> Int64[np.ndarray, "*paths"]:
        """∫ position dS on the host, in the walk's units times shares. Its mean is always 0."""
        return np.asarray(self.position, np.int64) * self.level - self.paid.to_int()


@pytree
class FairPrice(Influence[Walk]):
    """S: it takes a step every `interval` seconds, and the market sees it at each event.

    An event reveals at most one new run. After a rare pause of several runs the market catches up
    over its next events. What it has seen is a martingale all the same.
    """

    unit: Scalar
    """One unit of the walk's level, in ticks."""
    interval: Scalar
    """The seconds between two steps, at a pace of 1."""
    start_gaps: Float32[Array, " books"]
    """S less the micro-price, for each of the market's stationary books."""
    clustering: Clustering | None = None
    """Without it, activity is steady."""

    @property
    def deviation(self) -> Scalar:
        """The standard deviation of its move over a second, in ticks."""
        return STRIDE * self.unit / jnp.sqrt(self.interval)

    def init(self, start: Start) -> Walk:
        zero = jnp.int32(0)
        signs, word = random_bits(start.key, zero, Stream.FAIR)
        logs = self.clustering.init(word) if self.clustering else ()
        pace, stride = self._pace_and_stride(logs)
        run = WalkRun(
            number=zero,
            start=Time(zero, zero),
            level=zero,
            signs=signs,
            logs=logs,
            pace=pace,
            stride=stride,
            day_pace=start.time_of_day.day_pace(start.key) if start.time_of_day else None,
        )
        return Walk(
            run=run.at(start.time_of_day),
            level=zero,
            origin=start.book.bid_price,
            offset=lookup(self.start_gaps, start.number) + start.book.imbalance / 2,
            first_mid=jnp.float32(start.book.spread) / 2,
            position=zero,
            paid=Wide.zero(),
        )

    def update(self, state: Walk, change: Change) -> Walk:
        ahead: NextRun = change.ahead
        # Once the walk has moved on to the run that was drawn ahead, that is no longer the next.
        is_next = ahead.run.number > state.run.number
        moves_on = change.is_event & is_next & ~ahead.run.start.is_after(change.time)
        run = select(moves_on, ahead.run, state.run)
        steps = change.time.since(run.start) * run.pace / self.interval
        steps = jnp.int32(jnp.minimum(steps, STEPS_PER_RUN))
        return state._replace(
            run=run,
            level=jnp.where(change.is_event, run.level_after(steps), state.level),
            position=state.position + change.own.shares,
            paid=state.paid.add_product(change.own.shares, state.level),
        )

    def bias(self, state: Walk, book: Book) -> Scalar:
        """S less the micro-price, which is mid + imbalance / 2."""
        mid = jnp.float32(book.bid_price + book.ask_price - 2 * state.origin) / 2 - state.first_mid
        return state.offset + self.unit * jnp.float32(state.level) - (mid + book.imbalance / 2)

    def pace(self, state: Walk, time: Time) -> Scalar | None:
        if self.clustering is None and state.run.day_pace is None:
            return None
        return state.run.pace

    def ahead(self, state: Walk, key: Bits, time_of_day: TimeOfDay | None) -> NextRun:
        run = self._run_after(state.run, key).at(time_of_day)
        return NextRun(run, self._end(run))

    def reaches(self, state: Walk, ahead: NextRun, time: Time) -> Flag:
        return (ahead.run.number > state.run.number) | ahead.end.is_after(time)

    def _run_after(self, run: WalkRun, key: Bits) -> WalkRun:
        number = run.number + 1
        signs, shocks = random_bits(key, number, Stream.FAIR)
        logs = self.clustering.update(run.logs, shocks) if self.clustering else ()
        pace, stride = self._pace_and_stride(logs)
        return WalkRun(
            number=number,
            start=self._end(run),
            level=run.level_after(STEPS_PER_RUN),
            signs=signs,
            logs=logs,
            pace=pace,
            stride=stride,
            day_pace=run.day_pace,
        )

    def _end(self, run: WalkRun) -> Time:
        return run.start.after(STEPS_PER_RUN * self.interval / run.pace)

    def _pace_and_stride(self, logs: LogPaces) -> tuple[Scalar, Int]:
        if self.clustering is None:
            return jnp.float32(1), jnp.int32(STRIDE)
        return self.clustering.pace_and_stride(logs)
