"""The hidden fair price of an anchored market: a random walk in calendar time.

It goes one step up or down at the end of each short interval. One random word holds the signs of a
*run* of 32 steps, so counting bits gives its value at any time in the run. The walk depends on the
key alone: whatever an agent does, it meets the same one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float32, Int64

from qrjax.model.book import Book, Int
from qrjax.model.influences.clustering import STRIDE, Clustering, Logs
from qrjax.model.influences.protocol import Change, Influence, Scalar, Start
from qrjax.model.influences.time_of_day import TimeOfDay
from qrjax.model.numerics.pytree import lookup, pytree, select
from qrjax.model.numerics.random import Bits, Stream, Word, random_bits
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide

STEPS_PER_RUN = 32


class WalkRun(NamedTuple):
    """Run number `number` began at `start`, with the walk at `level` and activity at `logs`."""

    number: Int
    start: Time
    level: Int
    signs: Word
    logs: Logs
    pace: Scalar
    stride: Int
    day_pace: Scalar | None = None
    """Of the path's day, on a market with a time of day."""

    def at(self, time_of_day: TimeOfDay | None) -> "WalkRun":
        """At the pace of its day, and of the period in which it begins."""
        if time_of_day is None or self.day_pace is None:
            return self
        variance = time_of_day.at(self.start.seconds).volatility ** 2
        return self._replace(pace=self.pace * self.day_pace * variance)

    def level_after(self, steps: Int | int) -> Int:
        """The walk after that many of the run's steps, from 0 to 32."""
        taken = ~(jnp.uint32(2**32 - 1) << jnp.uint32(steps))  # XLA's shift by 32 gives 0
        ups = jnp.int32(jax.lax.population_count(self.signs & taken))
        return self.level + self.stride * (2 * ups - steps)


class Walk(NamedTuple):
    """The fair price as the market last saw it, and the agent's exposure to it."""

    run: WalkRun
    level: Int
    origin: Int
    """The first bid. Prices are counted from it, where float32 is precise."""
    offset: Scalar
    """The first fair price, less the first mid. Its mean is zero."""
    first_mid: Scalar
    position: Int
    paid: Wide
    """Σ own signed shares · the walk's level when they traded."""

    def fair_pnl(self) -> Int64[np.ndarray, "*paths"]:
        """∫ position dS on the host, in the walk's units times shares. Its mean is always 0."""
        return np.asarray(self.position, np.int64) * self.level - self.paid.to_int()


@pytree
class FairPrice(Influence):
    """S: it takes a step every `interval` seconds, and the market sees it at each event.

    An event reveals at most one new run. After a rare pause of several runs the market catches up
    over its next events. What it has seen is a martingale all the same. With `clustering`, steps
    and events both come at its pace.
    """

    unit: Scalar
    """Of the walk's level, in ticks."""
    interval: Scalar
    start_gaps: Float32[Array, " books"]
    """S less the micro-price, for each of the market's stationary books."""
    clustering: Clustering | None = None

    @property
    def deviation(self) -> Scalar:
        """Over a second, in ticks."""
        return STRIDE * self.unit / jnp.sqrt(self.interval)

    def init(self, start: Start) -> Walk:
        zero, book = jnp.int32(0), start.book
        signs, word = random_bits(start.key, zero, Stream.FAIR)
        logs = self.clustering.init(word) if self.clustering else ()
        day_pace = start.time_of_day.day_pace(start.key) if start.time_of_day else None
        run = WalkRun(
            zero, Time(zero, zero), zero, signs, logs, *self._pace_and_stride(logs), day_pace
        )
        run = run.at(start.time_of_day)
        offset = lookup(self.start_gaps, start.number) + book.imbalance / 2
        first_mid = jnp.float32(book.spread) / 2
        return Walk(run, zero, book.bid_price, offset, first_mid, zero, Wide.zero())

    def update(self, state: Walk, change: Change) -> Walk:
        shares = change.own.shares
        state = state._replace(
            position=state.position + shares, paid=state.paid.add_product(shares, state.level)
        )
        following, _ = change.ahead
        is_next = following.number > state.run.number
        is_over = change.event.fired & is_next & ~following.start.is_after(change.time)
        run = select(is_over, following, state.run)
        steps = change.time.since(run.start) * run.pace / self.interval
        steps = jnp.int32(jnp.minimum(steps, STEPS_PER_RUN))
        level = jnp.where(change.event.fired, run.level_after(steps), state.level)
        return state._replace(run=run, level=level)

    def ahead(self, state: Walk, key: Bits, time_of_day: TimeOfDay | None) -> tuple[WalkRun, Time]:
        """The following run, and when that ends."""
        following = self._following(state.run, key).at(time_of_day)
        return following, self._end(following)

    def reaches(self, state: Walk, ahead: tuple[WalkRun, Time], time: Time) -> Bool[Array, ""]:
        following, end = ahead
        return (following.number > state.run.number) | end.is_after(time)

    def bias(self, state: Walk, book: Book) -> Scalar:
        """S less the micro-price, mid + imbalance / 2."""
        mid = jnp.float32(book.bid_price + book.ask_price - 2 * state.origin) / 2 - state.first_mid
        return state.offset + self.unit * jnp.float32(state.level) - (mid + book.imbalance / 2)

    def pace(self, state: Walk, time: Time) -> Scalar | None:
        return state.run.pace if self.clustering or state.run.day_pace is not None else None

    def _following(self, run: WalkRun, key: Bits) -> WalkRun:
        signs, shocks = random_bits(key, run.number + 1, Stream.FAIR)
        logs = self.clustering.update(run.logs, shocks) if self.clustering else ()
        start, level = self._end(run), run.level_after(STEPS_PER_RUN)
        return WalkRun(
            run.number + 1, start, level, signs, logs, *self._pace_and_stride(logs), run.day_pace
        )

    def _end(self, run: WalkRun) -> Time:
        return run.start.after(STEPS_PER_RUN * self.interval / run.pace)

    def _pace_and_stride(self, logs: Logs) -> tuple[Scalar, Int]:
        return (
            self.clustering.pace_and_stride(logs)
            if self.clustering
            else (jnp.float32(1), jnp.int32(STRIDE))
        )
