"""The impact law of an anchored market: I = Σ a_i g(J_i), in ticks.

J_i is own signed shares, fading with half-life h_i, so the size of a child cannot matter. g is
linear near zero and a power beyond. Each term is a transient impact of the kind of Alfonsi, Fruth
and Schied, in which no round trip pays; so none pays in their sum. With a time of day, each period
has the law of its own volume and volatility, and `time_of_day.carries` joins them.

`ImpactLaw` gives the law's figures for a whole schedule, and `OwnImpact` runs it event by event.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Float32, Float64

from qrjax.errors import QrjaxError
from qrjax.kernel.branches import when
from qrjax.model.book import Book
from qrjax.model.influences.protocol import Change, Influence, OwnTrade, Start
from qrjax.model.influences.time_of_day import Period, TimeOfDay
from qrjax.model.numerics import Scalar
from qrjax.model.numerics.elementary import quick_exp, quick_log
from qrjax.model.numerics.pytree import pytree, select, static
from qrjax.model.numerics.time import Time

HOUR = 3600.0
USUAL_DAY = 6.5 * HOUR

HALF_LIVES = (300.0, 2 * HOUR, 48 * HOUR, 1152 * HOUR)
"""The half-lives are in seconds of trading. They reach far beyond a day, since measured impact
hardly depends on how long an order takes, and about a third of it is still there after weeks."""

BOUNDS = {"y": (0.0, 30.0), "exponent": (0.2, 1.0), "decay": (0.05, 0.95)}

# The orders that give Y its meaning: each share of a day's volume, at each rate of participation.
# Published values of Y are means over real orders, most of which lie in this span.
USUAL_SIZES = (0.003, 0.01, 0.03, 0.1)
USUAL_RATES = (0.01, 0.03, 0.1, 0.3)

# The order that gives the decay its meaning: a tenth of an hour's volume in 10 minutes.
_DECAY_SHARE = 0.1
_DECAY_SECONDS = 600.0

_QUADRATURE_NODES = 24
_HALVINGS = 50


class ImpactLaw(NamedTuple):
    """How own trades move an anchored market. Get it from `market.law`.

    An order of Q shares has a peak impact of about `y · σ · (Q / V)^exponent`, with the σ and the V
    of a day. That is exact in the mean over orders of 0.3% to 10% of V, traded evenly at 1% to 30%
    of the volume. The law is a pytree, and its methods are differentiable in it and in their
    arguments.

    >>> law = ImpactLaw(0.5, 0.5, 1 / 6, volatility=25.0, volume=2e6, linear_below=1e4)
    >>> print(f"{law.steady_peak(200_000, 7200):.1f}")  # the formula gives 3.95 ticks
    4.0
    """

    y: float
    """Y, the size of impact."""
    exponent: float
    """The power of an order's size with which its impact grows."""
    decay: float
    """The share of a 10-minute order's peak that is gone an hour after the order began."""
    volatility: float
    """The standard deviation of the fair price over an hour, in ticks."""
    volume: float
    """The shares traded in an hour."""
    linear_below: float
    """Impact is proportional to size below about this many shares."""
    day: float = USUAL_DAY
    """The seconds of trading in a day."""
    half_lives: tuple[float, ...] = HALF_LIVES
    """The half-life of each term, in seconds."""

    def curve(
        self,
        times: ArrayLike,
        shares: ArrayLike,
        at: ArrayLike,
        time_of_day: TimeOfDay | None = None,
    ) -> Float[Array, " at"]:
        """Work out the impact of a schedule over time.

        Args:
            times: The second at which each child order trades.
            shares: The signed shares of each, which are positive for a buy.
            at: The seconds at which to give the impact.
            time_of_day: `market.time_of_day`. Without it the law is that of an average moment.

        Returns:
            The impact in ticks at each of `at`, of the shares that traded before it.
        """
        times, shares = _in_order(times, shares)
        at = jnp.asarray(at, float)
        then = _periods(time_of_day, times)
        now = _periods(time_of_day, at)
        last = jnp.searchsorted(times, at) - 1
        fading = self._fading(jnp.maximum(at - times[last], 0), now.carry - then.carry[last])
        held = self._held(times, shares / then.volume, then.carry)[last] * fading
        return jnp.where(last < 0, 0, now.volatility * self._impact(held))

    def cost(
        self, times: ArrayLike, shares: ArrayLike, time_of_day: TimeOfDay | None = None
    ) -> Float[Array, ""]:
        """Work out what a schedule pays for its own impact.

        Args:
            times: The second at which each child order trades.
            shares: The signed shares of each, which are positive for a buy.
            time_of_day: `market.time_of_day`. Without it the law is that of an average moment.

        Returns:
            The cost in ticks times shares, which is never negative. The spread, and the temporary
            impact of emptying queues, come on top.
        """
        times, shares = _in_order(times, shares)
        then = _periods(time_of_day, times)
        shares = shares / then.volume
        after = self._held(times, shares, then.carry)
        before = after - shares[:, None]

        # A child pays the integral of g over the shares that it adds.
        def integral(held: Float[Array, "children terms"]) -> Float[Array, "children terms"]:
            return (1 + (held / self.linear_below) ** 2) ** ((self.exponent + 1) / 2)

        paid = (integral(after) - integral(before)) * self.amplitudes()
        weights = then.volume * then.volatility * self.linear_below / (self.exponent + 1)
        return (paid.sum(1) * weights).sum()

    def steady_peak(self, shares: ArrayLike, duration: ArrayLike) -> Float[Array, "*orders"]:
        """The impact in ticks at the end of trading `shares` evenly over `duration` seconds."""
        return self._impact(self._steadily_held(shares, duration))

    def steady_cost(self, shares: ArrayLike, duration: ArrayLike) -> Float[Array, "*orders"]:
        """The mean impact in ticks while `shares` trade evenly over `duration` seconds.

        That is the order's cost a share, less the spread.
        """
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
        root = (jnp.asarray(nodes) + 1) / 2  # impact rises like √t, so the rule is applied in √t
        shares_so_far = jnp.asarray(shares, float)[..., None] * root**2
        time_so_far = jnp.asarray(duration, float)[..., None] * root**2
        return (self.steady_peak(shares_so_far, time_so_far) * root * jnp.asarray(weights)).sum(-1)

    def amplitudes(self) -> Float[Array, " terms"]:
        """a_i in ticks: a geometric series, whose ratio gives the decay and whose size gives Y."""
        return self._amplitudes(jnp)

    def exact_amplitudes(self) -> Float64[np.ndarray, " terms"]:
        """The `amplitudes` in NumPy, which compiles nothing and ignores JAX's 64-bit mode."""
        return np.asarray(self._amplitudes(np))

    def _amplitudes(self, xp: ModuleType) -> Float[Array, " terms"]:
        weights = self._weights(xp)
        sizes = xp.array(USUAL_SIZES)[:, None]
        durations = sizes / xp.array(USUAL_RATES) * self.day
        daily_volume = self.volume * self.day / HOUR
        daily_volatility = self.volatility * xp.sqrt(self.day / HOUR)
        held = self._steadily_held(sizes * daily_volume, durations, xp)
        peaks = (self._bent(held, xp) * weights).sum(-1)
        y_of_weights = xp.mean(peaks / (daily_volatility * sizes**self.exponent))
        return weights * self.y / y_of_weights

    def _weights(self, xp: ModuleType) -> Float[Array, " terms"]:
        """The geometric series that sums to 1 and gives the law its decay."""
        held = self._steadily_held(_DECAY_SHARE * self.volume, _DECAY_SECONDS, xp)
        peak = self._bent(held, xp)
        left = self._bent(held * xp.exp((_DECAY_SECONDS - HOUR) * self._rates(xp)), xp)

        def series(log_ratio: Float[Array, ""]) -> Float[Array, " terms"]:
            terms = xp.exp(log_ratio * xp.arange(len(self.half_lives), dtype=float))
            return terms / terms.sum()

        def excess(log_ratio: Float[Array, ""]) -> Float[Array, ""]:
            weights = series(log_ratio)
            return (weights * left).sum() / (weights * peak).sum() - (1 - self.decay)

        return series(_root(excess, xp))

    def _impact(self, held: Float[Array, "*n terms"]) -> Float[Array, "*n"]:
        return (self._bent(held) * self.amplitudes()).sum(-1)

    def _bent(
        self, held: Float[Array, "*n terms"], xp: ModuleType = jnp
    ) -> Float[Array, "*n terms"]:
        return bend(held / self.linear_below, self.exponent, xp.exp, xp.log)

    def _rates(self, xp: ModuleType = jnp) -> Float[Array, " terms"]:
        return xp.log(2.0) / xp.array(self.half_lives)

    def _fading(self, seconds: ArrayLike, carry: ArrayLike) -> Float[Array, "*n terms"]:
        """The factor on each J_i over so many seconds, in which `Period.carry` grew by `carry`."""
        age = jnp.asarray(seconds, float)[..., None]
        return jnp.exp(jnp.asarray(carry, float)[..., None] - age * self._rates())

    def _held(
        self,
        times: Float[Array, " children"],
        shares: Float[Array, " children"],
        carry: Float[Array, " children"],
    ) -> Float[Array, "children terms"]:
        """Each J_i just after each child."""

        def trade(held: Float[Array, " terms"], child: tuple[Array, Array]) -> tuple[Array, Array]:
            fading, size = child
            after = held * fading + size
            return after, after

        pauses = jnp.diff(times, prepend=times[:1])
        fading = self._fading(pauses, jnp.diff(carry, prepend=carry[:1]))
        _, held = jax.lax.scan(trade, jnp.zeros(len(self.half_lives)), (fading, shares))
        return held

    def _steadily_held(
        self, shares: ArrayLike, duration: ArrayLike, xp: ModuleType = jnp
    ) -> Float[Array, "*n terms"]:
        """Each J_i at the end of trading `shares` evenly over `duration` seconds."""
        spans = xp.maximum(xp.asarray(duration, float), 1e-6)[..., None] * self._rates(xp)
        return xp.asarray(shares, float)[..., None] * -xp.expm1(-spans) / spans


def bend(
    x: Float[Array | np.ndarray, "*n"],
    exponent: Scalar | float,
    exp: Callable[..., Any] = jnp.exp,
    log: Callable[..., Any] = jnp.log,
) -> Float[Array, "*n"]:
    """g: x below 1, and x^exponent beyond, joined smoothly.

    The step gives the quick `exp` and `log`, and the host gives NumPy's.
    """
    return x * exp((exponent - 1) / 2 * log(1 + x * x))


def _periods(time_of_day: TimeOfDay | None, seconds: Float[Array, " n"]) -> Period:
    if time_of_day is None:
        ones = jnp.ones_like(seconds)
        zeros = jnp.zeros_like(seconds)
        return Period(
            volume=ones, volatility=ones, size=ones, events=ones, trades=zeros, carry=zeros
        )
    periods = time_of_day.at(jnp.floor(seconds))
    return Period._make(column.astype(seconds.dtype) for column in periods)


def _in_order(
    times: ArrayLike, shares: ArrayLike
) -> tuple[Float[Array, " children"], Float[Array, " children"]]:
    times = jnp.atleast_1d(jnp.asarray(times, float))
    shares = jnp.atleast_1d(jnp.asarray(shares, float))
    if times.shape != shares.shape or times.ndim > 1 or not times.size:
        raise QrjaxError(
            f"A schedule needs a list of times and as many sizes; it has {times.shape} and "
            f"{shares.shape}."
        )
    order = jnp.argsort(times, stable=True)
    return times[order], shares[order]


def _root(rising: Callable[[Array], Array], xp: ModuleType) -> Float[Array, ""]:
    """Find the root of a rising function by bisection, within 16 of zero."""

    def halve(done: Array | int, x: Float[Array, ""]) -> Float[Array, ""]:
        return x - xp.sign(rising(x)) * 8 * 0.5 ** xp.asarray(done, float)

    root = xp.zeros(())
    if xp is np:
        for done in range(_HALVINGS):
            root = halve(done, root)
        return root
    return jax.lax.custom_root(
        rising,
        root,
        solve=lambda _, start: jax.lax.fori_loop(0, _HALVINGS, halve, start),
        tangent_solve=lambda linear, y: y / linear(1.0),
    )


class LastTrade(NamedTuple):
    """The law's states just after the last own trade.

    They fade from that trade and not from event to event, where float32 would lose the slow ones.
    """

    held: tuple[Scalar, ...]
    """Each J_i, in units of `linear_below`."""
    time: Time
    carry: Scalar | None
    """`Period.carry` at that time, on a market with a time of day."""


class ImpactState(NamedTuple):
    impact: Scalar
    """I in ticks, as of the last change to the book."""
    last_trade: LastTrade


@pytree
class OwnImpact(Influence[ImpactState]):
    """The law as the step runs it. Its fields are those of `ImpactLaw`."""

    amplitudes: Float32[Array, " terms"]
    exponent: Scalar
    linear_below: Scalar
    half_lives: tuple[float, ...] = static(HALF_LIVES)

    def init(self, start: Start) -> ImpactState:
        zero = jnp.float32(0)
        last_trade = LastTrade(
            held=(zero,) * len(self.half_lives),
            time=Time.zero(),
            carry=zero if start.time_of_day else None,
        )
        return ImpactState(zero, last_trade)

    def update(self, state: ImpactState, change: Change) -> ImpactState:
        slowest = state.last_trade.held[-1]
        has_traded = (change.own.shares != 0) | (slowest != 0) | (state.impact != 0)
        return when(has_traded, lambda: self._after(state.last_trade, change), state)

    def bias(self, state: ImpactState, book: Book) -> Scalar:
        return state.impact

    def after_a_stretch(
        self, state: ImpactState, own: OwnTrade, seconds: Scalar, time: Time, period: Period | None
    ) -> ImpactState:
        """Trade `own` evenly over `seconds` that the clock skips, as in an auction or a night."""
        traded = self._in_own_units(own, period)
        held = []
        terms = zip(self._faded(state.last_trade, time, period), self.half_lives, strict=True)
        for then, half_life in terms:
            span = math.log(2) / half_life * jnp.maximum(seconds, 1e-3)
            held.append(then * jnp.exp(-span) - traded * jnp.expm1(-span) / span)
        now = LastTrade(tuple(held), time, carry=None if period is None else period.carry)
        return ImpactState(self._impact(now.held, period), now)

    def _after(self, last: LastTrade, change: Change) -> ImpactState:
        period = change.period
        traded = self._in_own_units(change.own, period)
        held = tuple(then + traded for then in self._faded(last, change.time, period))
        now = LastTrade(held, change.time, carry=None if period is None else period.carry)
        return ImpactState(self._impact(held, period), select(traded != 0, now, last))

    def _in_own_units(self, own: OwnTrade, period: Period | None) -> Scalar:
        traded = own.weight * jnp.float32(own.shares) / self.linear_below
        return traded if period is None else traded / period.volume

    def _faded(self, last: LastTrade, time: Time, period: Period | None) -> list[Scalar]:
        """What is left of each J_i at `time`."""
        age = time.since(last.time)
        log_fadings = [-math.log(2) / half_life * age for half_life in self.half_lives]
        if period is not None and last.carry is not None:
            carried = period.carry - last.carry
            log_fadings = [log + carried for log in log_fadings]
        return [then * quick_exp(log) for then, log in zip(last.held, log_fadings, strict=True)]

    def _impact(self, held: tuple[Scalar, ...], period: Period | None) -> Scalar:
        impact = jnp.float32(0)
        for i, term in enumerate(held):
            impact += self.amplitudes[i] * bend(term, self.exponent, quick_exp, quick_log)
        return impact if period is None else impact * period.volatility
