"""A mean P&L or cost as a function that JAX can differentiate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qrjax._host.display import Displayed, Lines
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax.engine.path import checked_key
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.job import RunOptions
from qrjax.engine.setup import Setup
from qrjax.errors import QrjaxError
from qrjax.execution.algorithms import Scheduled, algorithm_of
from qrjax.execution.orders import Conditions, ParentOrder, checked_conditions, order_size
from qrjax.execution.working.runs import variants_worked
from qrjax.experiment.accounts import Columns, path_pnl, without_luck
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import checked_venue
from qrjax.experiment.estimates import mean_of
from qrjax.experiment.limits import check_event_counter, check_rows
from qrjax.market.market import Market
from qrjax.market.requirements import require_anchor, require_open
from qrjax.model.influences.signal import Signal
from qrjax.model.next_event.clocks import Clock
from qrjax.model.numerics.time import Time
from qrjax.studies.gradients.differences import Design, mirrored
from qrjax.studies.gradients.means import Gradient, differentiable_mean, on_the_host
from qrjax.studies.gradients.settings import Settings, under
from qrjax.studies.strategies.backtest import Backtest
from qrjax.studies.strategies.candidates import Score, accounts_of, checked_score, scored, with_risk
from qrjax.trading.built_in import strategy_of
from qrjax.trading.check import check_strategy
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue


@dataclass(frozen=True, eq=False, repr=False)
class Objective(Displayed):
    """The result of `objective`: a function for `jax.grad`, `jax.value_and_grad` and optax."""

    _conditions: Conditions
    _duration: float
    _shares: int | None
    _score: Score
    _risk_aversion: float
    _step: float

    def __call__(
        self, trader: Any, key: PRNGKeyArray | None = None, *, law: Any = None, venue: Any = None
    ) -> Array:
        """The mean P&L in currency, or the mean cost of the order in basis points.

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
        return differentiable_mean(self, self._settings(trader, law, venue), self._seed(key))

    def gradient(
        self,
        trader: Any,
        key: PRNGKeyArray | None = None,
        *,
        law: Any = None,
        venue: Any = None,
        wrt: str = "trader",
    ) -> Gradient:
        """The mean and its gradient, each with its standard error.

        It takes the arguments of a call. `wrt` says by which to differentiate: "trader", "law" or
        "venue".
        """
        settings = self._settings(trader, law, venue)
        wrt = arguments.choice("wrt", wrt, Settings._fields)
        moved = tuple(
            place[0].name == wrt and jnp.issubdtype(jnp.result_type(x), jnp.floating)
            for place, x in jax.tree.leaves_with_path(settings)
        )
        if wrt != "trader" and not any(moved):
            example = '{"latency": 0.001}' if wrt == "venue" else '{"y": 0.5}'
            raise QrjaxError(f"Give the values to differentiate at, as in {wrt}={example}.")
        if not any(moved):
            raise QrjaxError(f"The {wrt} holds no float to differentiate by. Write 1.0 for 1.")
        value, stderr, *slopes = self._gradient(settings, self._seed(key), moved)
        return Gradient(value, stderr, *(getattr(x, wrt) for x in slopes))

    @property
    def assumptions(self) -> Assumptions:
        """What a call rests on, unless it is given a `law` or a `venue` of its own."""
        own = self._conditions
        assumed = Assumptions.of(own.market, own.venue, signal=own.signal, clock=own.clock)
        # Without a latency in the venue, each call has that of its strategy.
        return assumed.without("latency") if own.venue.latency is None else assumed

    def _display(self) -> tuple[str, Lines]:
        what = "P&L" if self._shares is None else f"cost of {self._shares:+,} shares"
        own = self._conditions
        span = arguments.show_duration(self._duration)
        lines = [("paths", f"{own.paths:,}")]
        if own.venue.latency is None:
            lines.append(("latency", "the strategy's default, or else the market's own"))
        return f"Objective: the mean {what} over {span} on {own.market.label}", lines

    def _settings(self, trader: Any, law: Any, venue: Any) -> Settings:
        market, trader = self._conditions.market, strategy_of(trader)
        if self._shares is None or isinstance(trader, Strategy):
            check_strategy(trader, market)
        elif np.ndim(trader) != 1:
            raise QrjaxError(
                f"Give a Strategy, or a list of a schedule's weights; not {trader!r:.60}."
            )
        return Settings.of(market, trader, law, venue)

    def _seed(self, key: PRNGKeyArray | None) -> Any:
        if key is None:
            return np.uint32(self._conditions.seed)
        return jax.random.bits(checked_key(key), (), jnp.uint32)

    def _mean(self, settings: Settings, seed: Any) -> Array:
        return on_the_host(lambda *xs: self._value(*xs)[0], _number(), settings, seed)

    def _gradient(self, settings: Settings, seed: Any, moved: tuple[bool, ...]) -> Gradient:
        like = jax.tree.map(lambda x: _number(jnp.shape(x)), settings)
        shapes = Gradient(_number(), _number(), like, like)  # type: ignore[arg-type]
        return on_the_host(partial(self._estimated, moved), shapes, settings, seed)

    def _value(self, settings: Settings, seed: Any) -> tuple[float, float]:
        (columns,) = self._scores([settings], self._conditions.paths, int(seed), None)
        return mean_of(without_luck(columns, "score"))

    def _estimated(self, moved: tuple[bool, ...], settings: Settings, seed: Any) -> Gradient:
        leaves, tree = jax.tree.flatten(settings)
        centres, steps = settings.reach(self._conditions.market, self._step)
        chosen = [i for i, is_moved in enumerate(moved) if is_moved]
        centre, step = (np.concatenate([np.ravel(x[i]) for i in chosen]) for x in (centres, steps))

        def with_moved(rest: Sequence[Any], values: np.ndarray) -> Settings:
            parts = np.split(values, np.cumsum([np.size(leaves[i]) for i in chosen])[:-1])
            new = {
                i: np.float32(x).reshape(np.shape(leaves[i]))
                for i, x in zip(chosen, parts, strict=True)
            }
            return jax.tree.unflatten(tree, [new.get(i, x) for i, x in enumerate(rest)])

        design = Design.of(len(centre), self._conditions.paths, int(seed))
        points = [with_moved(leaves, centre + step * x) for x in mirrored(design.signs)]
        columns = self._scores(points, design.repeats, int(seed), 2)
        lanes = {
            name: np.stack([x[name] for x in columns], 1).reshape(-1, 2) for name in columns[0]
        }
        halves = without_luck({name: (x[:, 0] - x[:, 1]) / 2 for name, x in lanes.items()}, "score")
        zeros = [np.zeros(np.shape(x)) for x in leaves]
        slopes = (with_moved(zeros, x / step) for x in design.slopes(halves))
        return Gradient._make((*self._value(settings, seed), *slopes))

    def _scores(
        self, points: list[Settings], paths: int, seed: int, sharing: int | None
    ) -> list[Columns]:
        """Each point's `score` on each of its paths, and any `luck` in it."""
        conditions = self._conditions._replace(paths=paths, seed=seed)
        market, _, _, venue, signal, clock, options, _ = conditions
        first, venues, shares = points[0].trader, [x.at(venue) for x in points], self._shares
        if shares is None:
            signal = signal or market.forecast or first.default_signal
        params = market.parameters(clock, signal)
        markets = [under(market, params, x.law) for x in points]

        if shares is None:
            horizon, variants = Time.of(self._duration), zip(markets, venues, points, strict=True)
            setups = [Setup(m, horizon, own.trader(x.trader, market)) for m, own, x in variants]
            batch = Batch.of(setups, agents_vary=True, sharing=sharing)
            backtest = Backtest(market, first, self._duration, venue, signal, clock, prints=False)
            _, accounts = accounts_of(backtest, batch, venues, paths, seed, options)
            columns = [scored(self._score, x) for x in accounts]
        else:
            work = partial(algorithm_of, "trader") if isinstance(first, Strategy) else Scheduled
            orders = [ParentOrder(work(x.trader), shares, self._duration) for x in points]
            costs = variants_worked(orders, markets, venues, conditions, sharing)
            columns = [{name: market.basis_points * x for name, x in own.items()} for own in costs]
        mean = float(np.mean([x["score"] for x in columns]))
        aversion = self._risk_aversion if shares is None else -self._risk_aversion
        return [with_risk(x, aversion, mean) for x in columns]


def _number(shape: tuple[int, ...] = ()) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float32)


def objective(
    market: Market | PathLike,
    duration: Duration = "10min",
    paths: int = 1024,
    *,
    shares: int | None = None,
    side: str = "buy",
    score: Callable[[Columns], np.ndarray] | None = None,
    risk_aversion: float = 0.0,
    step: float = 0.1,
    venue: Venue | None = None,
    signal: Signal | None = None,
    clock: str | Clock = "mixture",
    seed: int = 0,
    **options: Unpack[RunOptions],
) -> Objective:
    """Make a function from a strategy to its mean P&L, or from a schedule to its mean cost.

    `jax.grad`, `jax.value_and_grad` and optax take it, also under `jit`. Its gradient is a central
    difference over pairs of paths that share their random numbers, so it needs no smooth strategy.
    It is biased by the function's curvature within a `step`, which falls as the square of that.

    Args:
        market: A market, a model file or a preset's name.
        duration: The length of each path, or the time that the order is given.
        paths: For the mean. A gradient runs about twice as many more.
        shares: The size of an order, whose cost is then the objective.
        side: Of that order: "buy" or "sell".
        score: Turns the columns of `Trading.final` into each path's gain. By default it is the P&L,
            as `trade` gives it.
        risk_aversion: So many times the variance is taken off a gain, or added to a cost.
        step: How far each parameter is moved, as a share of its size. The numbers of one array
            share their root mean square as their size.
        venue: Latency, races and fees; by default as in `trade`, or for an order as in `costs`.
        signal: By default the forecast of the market's day, or the strategy's `default_signal`.
        clock: The model of waiting times: "exponential", "mixture", "empirical", or a clock of your
            own.
        seed: Of the paths of a call without a key.
        **options: `progress`, `threads`, `block_size`, `scheduler` and `checkpoint`. None changes
            the result.

    Returns:
        The function. Its `gradient` method also gives standard errors.
    """
    conditions = checked_conditions(market, paths, seed, venue, signal, clock, options)
    duration = arguments.seconds("duration", duration)
    market = conditions.market.for_run(duration)
    require_open(market, duration)
    check_event_counter(market, duration)
    check_rows(2 * conditions.paths, "accounts")
    if shares is None:
        if arguments.direction(side) < 0:
            raise QrjaxError("side is that of an order. Give its shares, or leave side out.")
        conditions = conditions._replace(venue=checked_venue(venue, market))
    elif score is not None:
        raise QrjaxError("score is for a P&L. With shares, the objective is the order's cost.")
    else:
        require_anchor(market)
    if not 0 < (step := arguments.ratio("step", step)) < 1:
        raise QrjaxError(f"step is a share of a parameter's size, between 0 and 1; not {step:g}.")
    return Objective(
        conditions._replace(market=market),
        duration,
        None if shares is None else arguments.direction(side) * order_size("shares", shares),
        checked_score("score", score, path_pnl),
        arguments.not_negative("risk_aversion", risk_aversion),
        step,
    )
