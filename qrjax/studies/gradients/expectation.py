"""The mean of any statistic of a path, as a function of the parameters of impact.

The statistic is JAX code, so its paths run under a `jit` too. The paper's feedback changes only the
odds of each draw, and is differentiated by the score function. An impact law also moves sizes and
waits, so it takes central differences.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from qrjax._host.display import Displayed, Lines
from qrjax._host.files import PathLike
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax.engine.agent import Agent
from qrjax.engine.path import simulate_path
from qrjax.engine.record import Recorder
from qrjax.engine.setup import Path
from qrjax.errors import QrjaxError
from qrjax.execution.impact.children import ChildOrders
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_rows
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.gradients import Gradient, MonteCarloMean, stderr_of
from qrjax.experiment.options import takes_options
from qrjax.market.market import Market
from qrjax.market.requirements import require_feedback_model, require_open
from qrjax.model.influences.decay_kernel import ImpactParameters
from qrjax.model.influences.impact_law import BOUNDS, ImpactLaw, OwnImpact
from qrjax.model.influences.time_of_day import TimeOfDay
from qrjax.model.parameters import Parameters
from qrjax.paper.score_function import Draws, Reweighted, ScoreFunction
from qrjax.studies.gradients.differences import (
    DEFAULT_STEP,
    Domain,
    Pairs,
    Slopes,
    central_differences,
    on_the_host,
)

_PATHS_AT_ONCE = 256

Theta = ImpactParameters | ImpactLaw


class Expectation(Displayed):
    """θ ↦ E_θ[statistic(path)], estimated on `paths` paths, for `jax.grad` and optax.

    Call it with θ and a JAX key. On a market without an anchor θ is `ImpactParameters`, and the
    derivative is unbiased. On an anchored one θ is an `ImpactLaw`, such as `market.law`, and the
    derivative by its `y`, `exponent` and `decay` is a central difference over a tenth of each.
    Second derivatives are refused.

        mid = qrjax.Expectation("msft-2012", lambda path: path.mid_change**2, "5s", paths=64)
        theta = qrjax.ImpactParameters(tau=50.0, beta=1.5, m=0.02)
        jax.grad(mid)(theta, jax.random.key(0)).m
    """

    assumptions: Assumptions
    """The model, and whatever else the mean rests on. Y or m is that of θ."""

    @takes_options("signal", "clock", "backend")
    def __init__(
        self,
        market: Market | PathLike,
        statistic: Callable[[Path], ArrayLike],
        duration: Duration,
        paths: int = 4096,
        *,
        order: Metaorder | None = None,
        agent: Agent | None = None,
        recorder: Recorder | None = None,
        **options: Unpack[Options],
    ) -> None:
        """Describe the mean. No path runs until it is called.

        Args:
            market: A market, a model file or a preset's name.
            statistic: What to average: any array-valued JAX function of a finished
                `qrjax.engine.Path`, however discontinuous, that does not itself use θ.
            duration: The length of each path: seconds, or text such as "10min".
            paths: How many independent paths each call runs.
            order: A metaorder to execute on every path.
            agent: In its place, a strategy at a venue, from `Venue.trader`.
            recorder: What to keep along the way, which `statistic` finds in `path.record`.
        """
        if order is not None and agent is not None:
            raise QrjaxError("Give an order or an agent, not both.")
        if not isinstance(order, Metaorder | None) or not callable(statistic):
            raise QrjaxError("statistic must be a function of a path, and order a qrjax.Metaorder.")
        experiment = Experiment.of(market, paths, options, least_paths=2, checks_feedback=False)
        experiment = experiment.lasting(duration, trades=agent is not None)
        check_rows(experiment.paths, "paths")
        if order is not None:
            agent = _children_of(order, experiment)

        sampler = _Sampler(experiment, statistic, agent, recorder)
        self._experiment = experiment
        self._mean: MonteCarloMean
        if experiment.market.anchor:
            self._mean = _LawDifferences(sampler)
        else:
            self._mean = ScoreFunction(experiment.parameters(), sampler.paths)
        self.assumptions = Assumptions.of(
            experiment.market, signal=experiment.signal, clock=experiment.clock, swept=("y", "m")
        ).without("fees", "money")

    def __call__(self, theta: Theta, key: PRNGKeyArray) -> Array:
        """Estimate the mean at `theta`, on the paths of `key`."""
        return self._mean(self._checked(theta), key)

    def gradient(self, theta: Theta, key: PRNGKeyArray) -> Gradient:
        """Estimate the mean at `theta` and its gradient, with errors, on the paths of `key`."""
        theta = self._checked(theta)
        return self._mean.gradient(theta, key, wanted=[True for _ in jax.tree.leaves(theta)])

    def sample(
        self, theta: ImpactParameters, key: PRNGKeyArray, under: ImpactParameters | None = None
    ) -> tuple[Float[Array, "paths *shape"], Float[Array, " paths"]]:
        """Give each path's statistic, and its log-probability under `under`, by default `theta`.

        The log-probability is relative to the market without feedback, and is differentiable in
        forward mode. The paths of `key` are drawn at `theta`, through which no derivative flows.
        """
        scores = self._score_function("A path's log-probability is that of", "Use `gradient`")
        values, logs = scores.sample(_floats(theta), key, _floats(under or theta))
        return values, logs

    def reweight(
        self, theta: ImpactParameters, key: PRNGKeyArray, to: ImpactParameters
    ) -> Reweighted:
        """Estimate the mean at `to` from the paths of `key`, which are drawn at `theta`.

        The fields of `to` may be arrays, with an entry for each of many points.
        """
        scores = self._score_function("Paths are reweighted by", "Call it at each law")
        return scores.reweight(_floats(theta), key, _floats(to))

    def _score_function(self, what: str, instead: str) -> ScoreFunction:
        require_feedback_model(self._experiment.market, what, instead)
        assert isinstance(self._mean, ScoreFunction)
        return self._mean

    def _checked(self, theta: Theta) -> Theta:
        market = self._experiment.market
        kind = ImpactLaw if market.anchor else ImpactParameters
        if isinstance(theta, ImpactLaw) != (kind is ImpactLaw):
            raise QrjaxError(f"On {market.name}, θ must be a qrjax.{kind.__name__}.")
        return _floats(kind(*theta))

    def _display(self) -> tuple[str, Lines]:
        experiment = self._experiment
        run = f"{experiment.paths:,} paths of {show_duration(experiment.duration)}"
        return f"Expectation over {run} on {experiment.market.label}", []


def _children_of(order: Metaorder, experiment: Experiment) -> ChildOrders:
    if order.times[-1] >= experiment.duration:
        raise QrjaxError(
            f"The order's last child is at {order.times[-1]:g} s, and paths end at "
            f"{experiment.duration:g} s, so part of it would never trade. Give a longer duration."
        )
    require_open(experiment.market, order.duration)
    return ChildOrders.of(order.times, order.shares)


def _floats(theta: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), theta)


class _Sampler(NamedTuple):
    """Runs an experiment's paths in JAX, and takes a statistic of each."""

    experiment: Experiment
    statistic: Callable[[Path], ArrayLike]
    agent: Agent | None
    recorder: Recorder | None

    def path(self, params: Parameters, key: PRNGKeyArray, number: Int[Array, ""]) -> Draws:
        path = simulate_path(
            params,
            jax.random.fold_in(key, number),
            self.experiment.duration,
            agent=self.agent,
            recorder=self.recorder,
            backend=self.experiment.backend,
        )
        return Draws(jnp.asarray(self.statistic(path), float), sums=path.world.scores)

    def paths(self, params: Parameters, key: PRNGKeyArray) -> Draws:
        return _in_blocks(lambda number: self.path(params, key, number), self.experiment.paths)


def _in_blocks(function: Callable[[Int[Array, ""]], PyTree], lanes: int) -> PyTree:
    """Apply `function` to the number of each lane. Equal blocks bound memory and compile once."""
    blocks = math.ceil(lanes / _PATHS_AT_ONCE)
    width = math.ceil(lanes / blocks)
    numbers = jnp.arange(blocks * width).reshape(blocks, width)
    results = jax.lax.map(jax.vmap(function), numbers)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:lanes], results)


class _LawParts(NamedTuple):
    """The fields of `Parameters` that depend on the impact law."""

    law: OwnImpact
    time_of_day: TimeOfDay | None


class _LawDifferences(MonteCarloMean):
    """The mean of a statistic as a function of an `ImpactLaw`."""

    def __init__(self, sampler: _Sampler) -> None:
        self._sampler = sampler
        self._market = sampler.experiment.market
        self._params = sampler.experiment.parameters()
        self._values = jax.jit(self._values_under)
        self._slopes = jax.jit(self._slopes_at)

    def value(self, parameters: ImpactLaw, key: PRNGKeyArray) -> Array:
        return self._values(parameters, key).mean(0)

    def gradient(
        self, parameters: ImpactLaw, key: PRNGKeyArray, wanted: Sequence[bool]
    ) -> Gradient:
        values = self._values(parameters, key)
        slopes = self._slopes(parameters, key)
        return Gradient(values.mean(0), stderr_of(values), slopes.values, slopes.stderr)

    def _values_under(self, law: ImpactLaw, key: PRNGKeyArray) -> Float[Array, "paths *shape"]:
        return self._sampler.paths(self._with(self._parts(law)), key).values

    def _slopes_at(self, law: ImpactLaw, key: PRNGKeyArray) -> Slopes:
        def run(pairs: Pairs) -> Float[Array, "pairs *shape"]:
            count = len(pairs.points)
            parts = jax.vmap(lambda point: self._parts(pairs.parameters_at(point)))(pairs.points)

            def value(lane: Int[Array, ""]) -> Array:
                own = jax.tree.map(lambda x: x[lane % count], parts)
                return self._sampler.path(self._with(own), key, lane // 2).values

            values = _in_blocks(value, count * pairs.repeats)
            return (values[::2] - values[1::2]) / 2

        names = [_field_name(place) for place, _ in jax.tree.leaves_with_path(law)]
        return central_differences(
            run,
            law,
            wanted=[name in BOUNDS for name in names],
            domain_of=lambda place: Domain(*BOUNDS[_field_name(place)]),
            step=DEFAULT_STEP,
            pairs=self._sampler.experiment.paths,
            seed=0,
            xp=jnp,
        )

    def _parts(self, law: ImpactLaw) -> _LawParts:
        own = self._params.law
        assert own is not None
        own = dataclasses.replace(
            own,
            amplitudes=jnp.float32(law.amplitudes()),
            exponent=jnp.float32(law.exponent),
            linear_below=jnp.float32(law.linear_below),
        )
        # The exponent decides how much impact is carried from one period of the day to the next.
        time_of_day = self._params.time_of_day
        if time_of_day is not None and self._market.session is not None:
            shapes = jax.eval_shape(lambda x: x, time_of_day)
            time_of_day = on_the_host(self._market.session.time_of_day, shapes, law.exponent)
        return _LawParts(own, time_of_day)

    def _with(self, parts: _LawParts) -> Parameters:
        return dataclasses.replace(self._params, law=parts.law, time_of_day=parts.time_of_day)


def _field_name(place: KeyPath) -> str:
    return jax.tree_util.keystr(place[:1], simple=True)
