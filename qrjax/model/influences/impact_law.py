"""The impact law of an anchored market: I = Σ a_i g(J_i), in ticks.

J_i is own signed shares, fading with half-life h_i, so the size of a child cannot matter. g is
linear near zero and a power beyond. Each term is a transient impact of the kind of Alfonsi, Fruth
and Schied, in which no round trip pays; so none pays in their sum. With a time of day, each period
has the law of its own volume and volatility, and `time_of_day.carries` joins them.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Float32

from qrjax.errors import QrjaxError
from qrjax.kernel.branches import when
from qrjax.model.book import Book
from qrjax.model.influences.protocol import Change, Influence, Scalar, Start
from qrjax.model.influences.time_of_day import Period, TimeOfDay
from qrjax.model.numerics.elementary import quick_exp, quick_log
from qrjax.model.numerics.pytree import pytree, select, static
from qrjax.model.numerics.time import Time

HOUR = 3600.0
USUAL_DAY = 6.5 * HOUR

HALF_LIVES = (300.0, 2 * HOUR, 48 * HOUR, 1152 * HOUR)
"""In seconds of trading. They reach far beyond a day, since measured impact hardly depends on how
long an order takes, and about a third of it is still there after weeks."""

BOUNDS = {"y": (0.0, 30.0), "exponent": (0.2, 1.0), "decay": (0.05, 0.95)}

USUAL_SIZES = (0.003, 0.01, 0.03, 0.1)
USUAL_RATES = (0.01, 0.03, 0.1, 0.3)
"""The orders that give Y its meaning: each share of a day's volume, at each rate of participation.
Published values of Y are means over real orders, most of which lie in this span."""

_DECAY_SHARE, _DECAY_SECONDS = 0.1, 600.0
"""The order that gives the decay its meaning: a tenth of an hour's volume in 10 minutes."""

_NODES = 24


class ImpactLaw(NamedTuple):
    """How own trades move an anchored market. Get it from `market.law`.

    An order of Q shares has a peak impact of about `y · σ · (Q / V)^exponent`, with the σ and the V
    of a day. That is exact in the mean over orders of 0.3% to 10% of V, traded evenly at 1% to 30%
    of the volume. An hour after a 10-minute order began, the share `decay` of its peak is gone.
    The law is a pytree, and its methods are differentiable in it and in their arguments.

    >>> law = ImpactLaw(0.5, 0.5, 1 / 6, volatility=25.0, volume=2e6, linear_below=1e4)
    >>> print(f"{law.steady_peak(200_000, 7200):.1f}")  # the formula gives 3.95 ticks
    4.0
    """

    y: Any
    exponent: Any
    decay: Any
    volatility: Any
    """σ: the deviation of the fair price over an hour, in ticks."""
    volume: Any
    """V: the shares traded in an hour."""
    linear_below: Any
    """Impact is proportional to size below about this many shares."""
    day: Any = USUAL_DAY
    """The seconds of trading in a day."""
    half_lives: tuple[Any, ...] = HALF_LIVES
    """Of its terms, in seconds."""

    def curve(
        self,
        times: ArrayLike,
        shares: ArrayLike,
        at: ArrayLike,
        time_of_day: TimeOfDay | None = None,
    ) -> Float[Array, " at"]:
        """The impact in ticks at each of `at`, of the signed `shares` traded before it.

        Both `times` and `at` are in seconds. Without `market.time_of_day` it is that of an average
        moment.
        """
        (times, shares), at = _in_order(times, shares), jnp.asarray(at, float)
        then, now = _periods(time_of_day, times), _periods(time_of_day, at)
        last = jnp.searchsorted(times, at) - 1
        fading = self._faded(jnp.maximum(at - times[last], 0), now.carry - then.carry[last])
        held = self._held(times, shares / then.volume, then.carry)[last] * fading
        return jnp.where(last < 0, 0, now.volatility * self._impact(held))

    def cost(
        self, times: ArrayLike, shares: ArrayLike, time_of_day: TimeOfDay | None = None
    ) -> Float[Array, ""]:
        """What that schedule pays for its own impact, in ticks times shares. It is never negative.

        The spread, and the extra cost of haste in a book, come on top.
        """
        times, shares = _in_order(times, shares)
        then = _periods(time_of_day, times)
        shares = shares / then.volume
        after = self._held(times, shares, then.carry)

        def area(held: Float[Array, "children terms"]) -> Float[Array, "children terms"]:
            return (1 + (held / self.linear_below) ** 2) ** ((self.exponent + 1) / 2)

        paid = (area(after) - area(after - shares[:, None])) * self.amplitudes()
        weights = then.volume * then.volatility * self.linear_below / (self.exponent + 1)
        return (paid.sum(1) * weights).sum()

    def steady_peak(self, shares: ArrayLike, duration: ArrayLike) -> Float[Array, "*orders"]:
        """The impact in ticks when an order that is traded evenly over `duration` seconds ends."""
        return self._impact(self._steadily_held(shares, duration))

    def steady_cost(self, shares: ArrayLike, duration: ArrayLike) -> Float[Array, "*orders"]:
        """The mean impact in ticks while that order trades: its cost a share, less the spread."""
        nodes, weights = map(jnp.asarray, np.polynomial.legendre.leggauss(_NODES))
        root = (nodes + 1) / 2  # impact rises like √t, so the rule is applied in √t
        parts = (jnp.asarray(x, float)[..., None] * root**2 for x in (shares, duration))
        return (self.steady_peak(*parts) * root * weights).sum(-1)

    def amplitudes(self) -> Float[Array, " terms"]:
        """a_i in ticks: a geometric series, whose ratio gives the decay and whose size gives Y."""
        weights = self._weights()
        sizes = jnp.array(USUAL_SIZES)[:, None]
        daily_volume = self.volume * self.day / HOUR
        daily_volatility = self.volatility * jnp.sqrt(self.day / HOUR)
        held = self._steadily_held(sizes * daily_volume, sizes / jnp.array(USUAL_RATES) * self.day)
        peaks = (self._bent(held) * weights).sum(-1)
        y_of_weights = jnp.mean(peaks / (daily_volatility * sizes**self.exponent))
        return weights * self.y / y_of_weights

    def _weights(self) -> Float[Array, " terms"]:
        held = self._steadily_held(_DECAY_SHARE * self.volume, _DECAY_SECONDS)
        peak = self._bent(held)
        left = self._bent(held * self._faded(HOUR - _DECAY_SECONDS))

        def series(log_ratio: Float[Array, ""]) -> Float[Array, " terms"]:
            return jax.nn.softmax(log_ratio * jnp.arange(len(self.half_lives), dtype=float))

        def excess(log_ratio: Float[Array, ""]) -> Float[Array, ""]:
            weights = series(log_ratio)
            return (weights * left).sum() / (weights * peak).sum() - (1 - self.decay)

        return series(jax.lax.custom_root(excess, jnp.zeros(()), _bisect, lambda f, y: y / f(1.0)))

    def _impact(self, held: Float[Array, "*n terms"]) -> Float[Array, "*n"]:
        return (self._bent(held) * self.amplitudes()).sum(-1)

    def _bent(self, held: Float[Array, "*n terms"]) -> Float[Array, "*n terms"]:
        return bend(held / self.linear_below, self.exponent)

    def _rates(self) -> Float[Array, " terms"]:
        return jnp.log(2.0) / jnp.array(self.half_lives)

    def _faded(self, seconds: ArrayLike, carry: ArrayLike = 0.0) -> Float[Array, "*n terms"]:
        age = jnp.asarray(seconds, float)[..., None]
        return jnp.exp(jnp.asarray(carry, float)[..., None] - age * self._rates())

    def _held(
        self,
        times: Float[Array, " children"],
        shares: Float[Array, " children"],
        carry: Float[Array, " children"],
    ) -> Float[Array, "children terms"]:
        """J just after each child."""

        def trade(held: Float[Array, " terms"], child: tuple[Array, Array]) -> tuple[Array, Array]:
            fading, size = child
            after = held * fading + size
            return after, after

        fading = self._faded(jnp.diff(times, prepend=times[:1]), jnp.diff(carry, prepend=carry[:1]))
        return jax.lax.scan(trade, jnp.zeros(len(self.half_lives)), (fading, shares))[1]

    def _steadily_held(self, shares: ArrayLike, duration: ArrayLike) -> Float[Array, "*n terms"]:
        spans = jnp.maximum(jnp.asarray(duration, float), 1e-6)[..., None] * self._rates()
        return jnp.asarray(shares, float)[..., None] * -jnp.expm1(-spans) / spans


def bend(
    x: Float[Array, "*n"], exponent: Any, exp: Any = jnp.exp, log: Any = jnp.log
) -> Float[Array, "*n"]:
    """g: x below 1, and x^exponent beyond, joined smoothly."""
    return x * exp((exponent - 1) / 2 * log(1 + x * x))


def _periods(time_of_day: TimeOfDay | None, seconds: Float[Array, " n"]) -> Period:
    if time_of_day is None:
        one = jnp.ones_like(seconds)
        return Period(one, one, one, one, 0 * one, 0 * one)
    return Period(*(x.astype(seconds.dtype) for x in time_of_day.at(jnp.floor(seconds))))


def _in_order(
    times: ArrayLike, shares: ArrayLike
) -> tuple[Float[Array, " children"], Float[Array, " children"]]:
    times, shares = (jnp.atleast_1d(jnp.asarray(x, float)) for x in (times, shares))
    if times.shape != shares.shape or times.ndim > 1 or not times.size:
        raise QrjaxError(
            f"A schedule needs a list of times and as many sizes; it has {times.shape} and "
            f"{shares.shape}."
        )
    order = jnp.argsort(times, stable=True)
    return times[order], shares[order]


def _bisect(rising: Any, start: Float[Array, ""]) -> Float[Array, ""]:
    def halve(i: Any, x: Float[Array, ""]) -> Float[Array, ""]:
        return x - jnp.sign(rising(x)) * 8 * 0.5 ** jnp.asarray(i, float)

    return jax.lax.fori_loop(0, 50, halve, start)


class Held(NamedTuple):
    """I in ticks, and the J_i in units of `linear_below` just after the last own trade, at `since`.

    They fade from that trade and not from event to event, where float32 would lose the slow ones.
    """

    impact: Scalar
    then: tuple[Scalar, ...]
    since: Time
    carry: Scalar | None = None
    """`Period.carry` at that time, on a market with a time of day."""


@pytree
class OwnImpact(Influence):
    """The law as the step runs it."""

    amplitudes: Float32[Array, " terms"]
    exponent: Scalar
    linear_below: Scalar
    half_lives: tuple[float, ...] = static(HALF_LIVES)

    def init(self, start: Start) -> Held:
        zero = jnp.float32(0)
        since = Time(jnp.int32(0), jnp.int32(0))
        return Held(
            zero, (zero,) * len(self.half_lives), since, zero if start.time_of_day else None
        )

    def update(self, state: Held, change: Change) -> Held:
        has_traded = (change.own.shares != 0) | (state.then[-1] != 0) | (state.impact != 0)
        return when(has_traded, lambda: self._after(state, change), state)

    def _after(self, state: Held, change: Change) -> Held:
        more = change.own.weight * jnp.float32(change.own.shares) / self.linear_below
        age = change.time.since(state.since)
        logs = [-math.log(2) / half_life * age for half_life in self.half_lives]
        period = change.time_of_day.at(change.time.seconds) if change.time_of_day else None
        if period and state.carry is not None:
            more, logs = more / period.volume, [x + (period.carry - state.carry) for x in logs]
        now = tuple(
            held * quick_exp(log) + more for held, log in zip(state.then, logs, strict=True)
        )
        bent = [bend(x, self.exponent, quick_exp, quick_log) for x in now]
        impact = sum((self.amplitudes[i] * x for i, x in enumerate(bent)), jnp.float32(0))
        kept = select(more != 0, (now, change.time, period.carry if period else None), state[1:])
        return Held(impact * period.volatility if period else impact, *kept)

    def bias(self, state: Held, book: Book) -> Scalar:
        return state.impact
