"""A mean P&L or cost as a function that JAX can differentiate.

Its paths run on the host, as those of `trade` and `costs` do, and its gradient is a central
difference.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32

from qrjax._host.display import Displayed, Lines
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax.engine.path import checked_key
from qrjax.engine.running.batch import Batch
from qrjax.engine.setup import Setup
from qrjax.errors import QrjaxError
from qrjax.execution.algorithms import Algorithm, Scheduled, algorithm_of
from qrjax.execution.cost.orders import ParentOrder, order_experiment, order_size, without_races
from qrjax.execution.cost.pricing import price_variants
from qrjax.experiment.accounts import PerPath, path_pnl
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_rows
from qrjax.experiment.control_variates import PathValues, controlled
from qrjax.experiment.estimates import Estimate, mean_of
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.gradients import Gradient, MonteCarloMean
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.market import Market
from qrjax.model.influences.decay_kernel import ImpactParameters
from qrjax.model.influences.impact_law import BOUNDS
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters
from qrjax.studies.gradients.differences import (
    DEFAULT_STEP,
    Domain,
    Pairs,
    central_differences,
    on_the_host,
)
from qrjax.studies.traders import Gain, checked_gain, gains_of, run_variants
from qrjax.trading.built_in import strategy_of
from qrjax.trading.check import check_strategy
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue

_LAW = {name: Domain(low, high) for name, (low, high) in BOUNDS.items()}
_FEEDBACK = {"tau": Domain(low=1e-3), "beta": Domain(low=0.05), "m": Domain(size_at_zero=0.01)}
_VENUE = {
    "latency": Domain(low=0.0, size_at_zero=1e-3),
    "maker_fee": Domain(),
    "taker_fee": Domain(),
}

Named = Mapping[str, ArrayLike]
Seed = UInt32[Array, ""]


class _Point(NamedTuple):
    """What an objective is a function of, as one pytree."""

    trader: PyTree
    """A strategy, or a schedule's weights."""
    law: dict[str, Array]
    """The parameters of the impact law or of the feedback that replace the market's own."""
    venue: dict[str, Array]
    """The terms that replace the venue's own."""


@dataclass(frozen=True, eq=False, repr=False)
class Objective(Displayed):
    """The result of `objective`: a function for `jax.grad`, `jax.value_and_grad` and optax."""

    _mean: "_MeanOnTheHost"

    def __call__(
        self,
        trader: Strategy | str | ArrayLike,
        key: PRNGKeyArray | None = None,
        *,
        law: Named | None = None,
        venue: Named | None = None,
    ) -> Float[Array, ""]:
        """Estimate the mean P&L in currency, or the mean cost of the order in basis points.

        Args:
            trader: A `Strategy`. For an order, it may also be the weights of a schedule: what to
                trade in each equal part of the duration, in any unit.
            key: A JAX key, which gives fresh paths. By default every call has the same ones.
            law: In place of the market's own: a dict of any of "y", "exponent" and "decay"; or, on
                a market without an anchor, of "m", "tau" and "beta".
            venue: In place of the venue's own: a dict of any of "latency" in seconds, "maker_fee"
                and "taker_fee".

        Returns:
            One number. It is differentiable in every float of `trader`, `law` and `venue`.
        """
        return self._mean(self._point(trader, law, venue), self._seed(key))

    def gradient(
        self,
        trader: Strategy | str | ArrayLike,
        key: PRNGKeyArray | None = None,
        *,
        law: Named | None = None,
        venue: Named | None = None,
        wrt: str = "trader",
    ) -> Gradient:
        """Estimate the mean and its gradient, each with its standard error.

        It takes the arguments of a call. `wrt` says by which to differentiate: "trader", "law" or
        "venue".
        """
        point = self._point(trader, law, venue)
        wrt = arguments.choice("wrt", wrt, _Point._fields)
        wanted = [
            _names(place)[0] == wrt and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            for place, leaf in jax.tree.leaves_with_path(point)
        ]
        if not any(wanted):
            if wrt == "trader":
                raise QrjaxError("The trader holds no float to differentiate by. Write 1.0 for 1.")
            example = '{"latency": 0.001}' if wrt == "venue" else '{"y": 0.5}'
            raise QrjaxError(f"Give the values to differentiate at, as in {wrt}={example}.")
        result = self._mean.gradient(point, self._seed(key), wanted)
        return result._replace(
            gradient=getattr(result.gradient, wrt),
            gradient_stderr=getattr(result.gradient_stderr, wrt),
        )

    @property
    def assumptions(self) -> Assumptions:
        """What a call rests on, unless it is given a `law` or a `venue` of its own."""
        experiment = self._mean.experiment
        if self._mean.shares is not None:
            experiment = dataclasses.replace(experiment, venue=without_races(experiment.venue))
        if experiment.venue.latency is None:  # each call then has that of its strategy
            return experiment.assumptions().without("latency")
        return experiment.assumptions()

    def _display(self) -> tuple[str, Lines]:
        experiment = self._mean.experiment
        shares = self._mean.shares
        what = "P&L" if shares is None else f"cost of {shares:+,} shares"
        span = show_duration(experiment.duration)
        lines = [("paths", f"{experiment.paths:,}")]
        if experiment.venue.latency is None:
            lines.append(("latency", "the strategy's default, or else the market's own"))
        return f"Objective: the mean {what} over {span} on {experiment.market.label}", lines

    def _point(self, trader: PyTree, law: object, venue: object) -> _Point:
        market = self._mean.experiment.market
        trader = strategy_of(trader)
        if self._mean.shares is None or isinstance(trader, Strategy):
            check_strategy(trader)
        elif np.ndim(trader) == 1:
            trader = jnp.asarray(trader, float)
        else:
            raise QrjaxError(
                f"Give a Strategy, or a list of a schedule's weights; not {trader!r:.60}."
            )
        return _Point(
            trader,
            law=_checked_numbers("law", law, _law_domains(market)),
            venue=_checked_numbers("venue", venue, _VENUE),
        )

    def _seed(self, key: PRNGKeyArray | None) -> Seed:
        if key is None:
            return jnp.uint32(self._mean.experiment.seed)
        return jax.random.bits(checked_key(key), (), jnp.uint32)


@takes_options("venue", "signal", *USUAL)
def objective(
    market: Market | PathLike,
    duration: Duration = "10min",
    paths: int = 1024,
    *,
    shares: int | None = None,
    side: str = "buy",
    score: Gain | None = None,
    risk_aversion: float = 0.0,
    step: float = DEFAULT_STEP,
    **options: Unpack[Options],
) -> Objective:
    """Make a function from a strategy to its mean P&L, or from a schedule to its mean cost.

    `jax.grad`, `jax.value_and_grad` and optax take it, also under `jit`. Its gradient is a central
    difference over pairs of paths that share their random numbers, so it needs no smooth strategy.
    It is biased by the function's curvature within a `step`, which falls as the square of that.
    `seed` chooses the paths of a call without a key.

        pnl = qrjax.objective("msft-2012-anchored", "1min", paths=256)
        jax.grad(pnl)(qrjax.trading.MarketMaker(threshold=0.5)).threshold

    Args:
        market: A market, a model file or a preset's name.
        duration: The length of each path, or the time that the order is given.
        paths: How many the mean is taken over. A gradient runs about twice as many more.
        shares: The size of an order, whose cost is then the objective.
        side: The side of that order: "buy" or "sell".
        score: Turns the columns of `Trading.final` into each path's gain. By default it is the P&L,
            as `trade` gives it.
        risk_aversion: So many times the variance is taken off a gain, or added to a cost.
        step: How far each parameter is moved, as a share of its size. The numbers of one array
            share their root mean square as their size.

    Returns:
        The function. Its `gradient` method also gives standard errors.
    """
    sign = arguments.direction(side)
    if shares is None:
        if sign < 0:
            raise QrjaxError("side is that of an order. Give its shares, or leave side out.")
        experiment = Experiment.of(market, paths, options, least_paths=2)
    else:
        if score is not None:
            raise QrjaxError("score is for a P&L. With shares, the objective is the order's cost.")
        experiment = order_experiment(market, paths, options)
        shares = sign * order_size("shares", shares)
    check_rows(2 * experiment.paths, "accounts")
    step = arguments.ratio("step", step)
    if not 0 < step < 1:
        raise QrjaxError(f"step is a share of a parameter's size, between 0 and 1; not {step:g}.")
    mean = _MeanOnTheHost(
        experiment=experiment.lasting(duration),
        shares=shares,
        gain=checked_gain("score", score, path_pnl),
        risk_aversion=arguments.not_negative("risk_aversion", risk_aversion),
        step=step,
    )
    return Objective(mean)


@dataclass(frozen=True, eq=False)
class _MeanOnTheHost(MonteCarloMean):
    """The mean P&L or cost as a function of a `_Point`. Its key is the seed of the paths."""

    experiment: Experiment
    shares: int | None
    """The signed size of the order whose cost it is, or None for a P&L."""
    gain: Gain
    risk_aversion: float
    step: float

    def value(self, parameters: _Point, key: Seed) -> Float[Array, ""]:
        return on_the_host(lambda *given: self._estimate(*given).value, _float(), parameters, key)

    def gradient(self, parameters: _Point, key: Seed, wanted: Sequence[bool]) -> Gradient:
        like = jax.tree.map(lambda leaf: _float(jnp.shape(leaf)), parameters)
        shapes = (_float(), _float(), like, like)
        results = on_the_host(partial(self._estimate_gradient, wanted), shapes, parameters, key)
        return Gradient(*results)

    def _estimate(self, point: _Point, seed: Seed) -> Estimate:
        experiment = dataclasses.replace(self.experiment, seed=int(seed))
        (result,) = self._run(experiment, [point], sharing=None)
        return mean_of(result.controlled())

    def _estimate_gradient(
        self, wanted: Sequence[bool], point: _Point, seed: Seed
    ) -> tuple[float, float, _Point, _Point]:
        def run(pairs: Pairs) -> PerPath:
            experiment = dataclasses.replace(self.experiment, paths=pairs.repeats, seed=int(seed))
            results = self._run(experiment, list(map(pairs.parameters_at, pairs.points)), sharing=2)
            halves = _half_differences([result.values for result in results])
            controls = [result.control for result in results if result.control is not None]
            return controlled(halves, _half_differences(controls) if controls else None)

        slopes = central_differences(
            run,
            point,
            wanted,
            domain_of=partial(self._domain, point),
            step=self.step,
            pairs=self.experiment.paths,
            seed=int(seed),
            xp=np,
        )
        mean = self._estimate(point, seed)
        return mean.value, mean.stderr, slopes.values, slopes.stderr

    def _domain(self, point: _Point, place: KeyPath) -> Domain:
        names = _names(place)
        if names[0] == "law":
            return _law_domains(self.experiment.market)[names[1]]
        if names[0] == "venue":
            return _VENUE[names[1]]
        return Domain() if isinstance(point.trader, Strategy) else Domain(low=0.0)

    def _run(
        self, experiment: Experiment, points: list[_Point], sharing: int | None
    ) -> list[PathValues]:
        """Give each point's objective on each of its paths. `sharing` is that of a `Batch`."""
        if self.shares is None:
            results = self._gains(experiment, points, sharing)
            aversion = self.risk_aversion
        else:
            results = self._costs(experiment, self.shares, points, sharing)
            aversion = -self.risk_aversion  # risk adds to a cost
        mean = float(np.mean([result.values for result in results]))
        return [result.less_risk(aversion, mean) for result in results]

    def _gains(
        self, experiment: Experiment, points: list[_Point], sharing: int | None
    ) -> list[PathValues]:
        experiment = experiment.with_signal_of(points[0].trader)
        market = experiment.market
        params = experiment.parameters()
        horizon = Time.of(experiment.duration)
        venues = [_with_terms(experiment.venue, point.venue) for point in points]
        setups = [
            Setup(_with_law(market, params, point.law), horizon, venue.trader(point.trader, market))
            for point, venue in zip(points, venues, strict=True)
        ]
        batch = Batch.of(setups, agents_vary=True, sharing=sharing)
        run = run_variants(experiment, batch, venues)
        return [gains_of(self.gain, accounts) for accounts in run.accounts]

    def _costs(
        self, experiment: Experiment, shares: int, points: list[_Point], sharing: int | None
    ) -> list[PathValues]:
        market = experiment.market
        params = experiment.parameters()
        venue = experiment.venue
        if "latency" in points[0].venue:  # the points with a latency and without need one rule
            venue = without_races(venue)
        orders = [ParentOrder(_algorithm(x.trader), shares, experiment.duration) for x in points]
        markets = [_with_law(market, params, point.law) for point in points]
        venues = [_with_terms(venue, point.venue) for point in points]
        in_ticks = price_variants(orders, markets, venues, experiment, sharing)
        return jax.tree.map(lambda ticks: market.basis_points * ticks, in_ticks)


def _half_differences(by_point: list[PerPath]) -> PerPath:
    lanes = np.stack(by_point, axis=1).ravel()
    return (lanes[::2] - lanes[1::2]) / 2


def _float(shape: tuple[int, ...] = ()) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float32)


def _names(place: KeyPath) -> list[str]:
    """Name the place of a leaf in a `_Point`, as in ["law", "y"]."""
    return [jax.tree_util.keystr((key,), simple=True) for key in place]


def _algorithm(trader: PyTree) -> Algorithm:
    return algorithm_of("trader", trader) if isinstance(trader, Strategy) else Scheduled(trader)


def _law_domains(market: Market) -> dict[str, Domain]:
    return _LAW if market.anchor else _FEEDBACK


def _checked_numbers(what: str, given: object, known: Mapping[str, Domain]) -> dict[str, Array]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        example = f'{{"{next(iter(known))}": 0.5}}'
        raise QrjaxError(f"{what} must be a dict of any of {', '.join(known)}, as in {example}.")
    numbers = {}
    for key, value in given.items():
        name = arguments.choice(f"A key of {what}", key, known)
        if isinstance(value, str) or np.shape(value):
            raise QrjaxError(f"{what}[{name!r}] must be one number, not {value!r:.40}.")
        numbers[name] = jnp.asarray(value, float)
    return numbers


def _with_terms(venue: Venue, terms: Mapping[str, Array]) -> Venue:
    changes: dict[str, Any] = {name: float(value) for name, value in terms.items()}
    return dataclasses.replace(venue, **changes)


def _with_law(market: Market, params: Parameters, law: Mapping[str, Array]) -> Parameters:
    """Give the market's `params` other parameters of its impact law, or of its feedback."""
    changes: dict[str, Any] = {name: float(value) for name, value in law.items()}
    if not changes:
        return params

    if market.anchor is None:
        theta = ImpactParameters(
            tau=changes.get("tau", market.kernel.tau),
            beta=changes.get("beta", market.kernel.beta),
            m=changes.get("m", market.m_plus),
            m_minus=changes.get("m", market.m_minus),
        )
        return dataclasses.replace(params, impact=jax.tree.map(np.float32, theta.smooth_impact()))

    anchor = dataclasses.replace(market.anchor, **changes)
    params = dataclasses.replace(params, law=anchor.own_impact(market.volume_per_hour))
    if market.session and "exponent" in changes:
        return dataclasses.replace(params, time_of_day=market.session.time_of_day(anchor.exponent))
    return params
