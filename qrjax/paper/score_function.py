"""Derivatives of a mean over paths by the parameters θ of the paper's feedback.

The feedback changes only the odds of each draw. So a path has a probability p that is smooth in θ,
and ∇E[f] = E[f · ∇log p], which is the score-function identity. Likewise, paths that were drawn at
one θ give the mean at another once they are weighted by the ratio of their probabilities.

log p is a sum over the path's draws, and so is each of its derivatives. The engine adds up any such
*term* as the path runs, so JAX never has to differentiate the loop, which stays on the kernel.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from qrjax.experiment.gradients import Gradient, MonteCarloMean, stderr_of
from qrjax.model.influences.decay_kernel import ImpactParameters
from qrjax.model.influences.feedback import Impact
from qrjax.model.numerics import Scalar
from qrjax.model.parameters import Parameters

_POINTS_AT_ONCE = 16
"""The points of a reweighting that one run of the paths serves. Each lengthens the step's code."""

LogProbability = Callable[[Impact], Scalar]
"""The log of one draw's probability under some feedback, over that without any."""

Term = Callable[[PyTree, LogProbability], PyTree]
"""From arguments of its own and a draw's `LogProbability` to the scalars that a path adds up."""


class Draws(NamedTuple):
    """What a run keeps of each path."""

    values: Float[Array, "paths *shape"]
    """The statistic."""
    sums: PyTree
    """The sums of `Parameters.scored` over the path's draws, if that was given."""


class Reweighted(NamedTuple):
    """A mean at other parameters. Distrust it once `effective_paths` is a small share of all."""

    value: Array
    """The statistic's mean at each point."""
    stderr: Array
    """The standard error of that mean."""
    effective_paths: Array
    """How many unweighted paths would be worth as much."""


class ScoreFunction(MonteCarloMean):
    """The mean of a statistic as a function of `ImpactParameters`, with an unbiased gradient.

    Args:
        params: The market, whose own feedback is replaced by that of θ.
        run: Runs the paths of a key on the market that it is given.
    """

    def __init__(
        self, params: Parameters, run: Callable[[Parameters, PRNGKeyArray], Draws]
    ) -> None:
        def draw(theta: ImpactParameters, key: PRNGKeyArray, scored: Partial | None) -> Draws:
            impact = _impact(jax.lax.stop_gradient(theta))
            return run(dataclasses.replace(params, impact=impact, scored=scored), key)

        self._draw = jax.jit(draw)
        self._reweighted = jax.jit(partial(_reweighted, self._draw))

    def value(self, parameters: ImpactParameters, key: PRNGKeyArray) -> Array:
        return self._draw(parameters, key, None).values.mean(0)

    def gradient(
        self, parameters: ImpactParameters, key: PRNGKeyArray, wanted: Sequence[bool]
    ) -> Gradient:
        term = Partial(_Derivatives(_log_probability), _impact_and_directions(parameters))
        values, scores = self._draw(parameters, key, term)
        return _gradient(values, jax.tree.unflatten(jax.tree.structure(parameters), scores))

    def sample(self, theta: ImpactParameters, key: PRNGKeyArray, under: ImpactParameters) -> Draws:
        """Draw paths at `theta`, and give each one's log-probability under `under` as its sum."""
        return _summed(self._draw, _log_probability, _impact(under), theta, key)

    def reweight(
        self, theta: ImpactParameters, key: PRNGKeyArray, to: ImpactParameters
    ) -> Reweighted:
        """Give the mean at `to` from paths drawn at `theta`. Fields of `to` may be arrays."""
        return self._reweighted(theta, key, to)


_Draw = Callable[[ImpactParameters, PRNGKeyArray, Partial | None], Draws]


@jax.jit
def _impact(theta: ImpactParameters) -> Impact:
    return jax.tree.map(jnp.float32, theta.smooth_impact())


def _log_probability(impact: Impact, log_probability: LogProbability) -> Scalar:
    return log_probability(impact)


def _log_probabilities(impacts: list[Impact], log_probability: LogProbability) -> list[Scalar]:
    return [log_probability(impact) for impact in impacts]


@dataclasses.dataclass(frozen=True)
class _Derivatives:
    """The term that gives the derivatives of another `term`, at a point and along directions.

    Unlike a closure it equals the next one of its kind, so its compiled code is found again.
    """

    term: Term

    def __call__(
        self, arguments: tuple[PyTree, list[PyTree]], log_probability: LogProbability
    ) -> list[PyTree]:
        point, directions = arguments
        _, derivative = jax.linearize(lambda x: self.term(x, log_probability), point)
        return [derivative(direction) for direction in directions]


@jax.jit
def _impact_and_directions(theta: ImpactParameters) -> tuple[Impact, list[Impact]]:
    """Give the feedback at θ, and its derivative by each of θ's leaves."""
    leaves, structure = jax.tree.flatten(theta)
    impact, derivative = jax.linearize(_impact, theta)
    units = jnp.eye(len(leaves), dtype=jnp.float32)
    return impact, [derivative(jax.tree.unflatten(structure, list(unit))) for unit in units]


@jax.jit
def _gradient(values: Float[Array, "paths *shape"], scores: ImpactParameters) -> Gradient:
    # Centring cuts the variance, and n / (n − 1) undoes the bias of centring on the same paths.
    n = len(values)
    centred = values - values.mean(0)

    def weighted(score: Float[Array, " paths"]) -> Float[Array, "paths *shape"]:
        return jax.vmap(jnp.multiply)(centred, score) * n / (n - 1)

    products = jax.tree.map(weighted, scores)
    return Gradient(
        value=values.mean(0),
        stderr=stderr_of(values),
        gradient=jax.tree.map(lambda x: x.mean(0), products),
        gradient_stderr=jax.tree.map(stderr_of, products),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _summed(
    draw: _Draw, term: Term, arguments: PyTree, theta: ImpactParameters, key: PRNGKeyArray
) -> Draws:
    """Draw paths and add up a term. The sums have forward derivatives by the term's `arguments`."""
    return draw(theta, key, Partial(term, arguments))


@_summed.defjvp
def _summed_jvp(draw: _Draw, term: Term, primals: PyTree, tangents: PyTree) -> tuple[Draws, Draws]:
    arguments, theta, key = primals
    draws = _summed(draw, term, arguments, theta, key)
    along = _summed(draw, _Derivatives(term), (arguments, [tangents[0]]), theta, key)
    return draws, Draws(values=jnp.zeros_like(draws.values), sums=along.sums[0])


def _reweighted(
    draw: _Draw, theta: ImpactParameters, key: PRNGKeyArray, to: ImpactParameters
) -> Reweighted:
    to = _with_both_multipliers(to)
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(to)))

    # The first point is θ itself. Copies of the last one fill up the last run.
    def in_runs(own: Array, others: Array) -> Float[Array, "runs points"]:
        points = jnp.append(own, jnp.broadcast_to(others, shape))
        width = min(len(points), _POINTS_AT_ONCE)
        return jnp.pad(points, (0, -len(points) % width), "edge").reshape(-1, width)

    def run(points: ImpactParameters) -> Draws:
        columns = jax.tree.leaves(points)
        impacts = [_impact(ImpactParameters(*point)) for point in zip(*columns, strict=True)]
        values, sums = _summed(draw, _log_probabilities, impacts, theta, key)
        return Draws(values, jnp.stack(sums))

    runs = jax.lax.map(run, jax.tree.map(in_runs, _with_both_multipliers(theta), to))
    values = runs.values[0]
    logs = runs.sums.reshape(-1, len(values))
    log_ratios = logs[1 : 1 + math.prod(shape)] - logs[0]
    result = jax.vmap(partial(_weighted_mean, values))(jax.nn.softmax(log_ratios, axis=1))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), result)


def _with_both_multipliers(theta: ImpactParameters) -> ImpactParameters:
    return theta._replace(m_minus=theta.m) if theta.m_minus is None else theta


def _weighted_mean(
    values: Float[Array, "paths *shape"], weights: Float[Array, " paths"]
) -> Reweighted:
    over_paths = partial(jnp.tensordot, axes=1, precision="highest")
    mean = over_paths(weights, values)
    variance = over_paths(weights**2, (values - mean) ** 2)
    return Reweighted(mean, jnp.sqrt(variance), effective_paths=1 / jnp.sum(weights**2))
