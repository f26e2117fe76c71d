"""Derivatives of simulated expectations with respect to the impact parameters.

A path is a chain of discrete draws, so it has no derivative. Its probability has one:
∇E[f] = E[f · ∇log p], the score-function identity. That serves the paper's feedback. An impact law
also moves sizes and waits, so there it is a difference between pairs of paths, as in `objective`.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qrjax._host.display import Displayed, Lines
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax.engine.agent import Agent
from qrjax.engine.path import simulate_path
from qrjax.engine.record import Recorder
from qrjax.engine.setup import Path
from qrjax.errors import QrjaxError
from qrjax.execution.impact.children import ChildOrders
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.limits import check_event_counter, check_rows
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.requirements import require_feedback_model, require_open
from qrjax.model.influences.decay_kernel import ImpactParameters
from qrjax.model.influences.feedback import Impact
from qrjax.model.influences.impact_law import BOUNDS, ImpactLaw, OwnImpact
from qrjax.model.influences.signal import Signal
from qrjax.model.next_event.clocks import Clock
from qrjax.studies.gradients.differences import Design, mirrored
from qrjax.studies.gradients.means import Gradient, differentiable_mean, on_the_host

_PATHS_AT_ONCE, _STEP = 256, 0.1


class Reweighted(NamedTuple):
    """A mean at other parameters. Distrust it once `effective_paths` is a small share of all."""

    value: Array
    """The statistic's mean at each point."""
    stderr: Array
    """Of that mean."""
    effective_paths: Array
    """How many unweighted paths would be worth as much."""


class Expectation(Displayed):
    """θ ↦ E_θ[statistic(path)], estimated on `paths` paths, for `jax.grad` and optax.

    Call it with θ and a JAX key. On a market without an anchor θ is `ImpactParameters`, and the
    derivative is unbiased. On an anchored one θ is an `ImpactLaw`, such as `market.law`, and the
    derivative by its `y`, `exponent` and `decay` is a central difference over a tenth of each.
    Second derivatives are refused. The statistic may be any array-valued JAX function of a
    `qrjax.engine.Path`, however discontinuous, that does not itself use θ.

    Args:
        market: A market, a model file or a preset's name.
        statistic: What to average, as a function of a finished path.
        duration: The length of each path: seconds, or text such as "10min".
        paths: How many independent paths each call runs.
        order: A metaorder to execute on every path.
        agent: In its place, any `qrjax.engine.Agent`.
        recorder: What to keep along the way, which `statistic` finds in `path.record`.
        signal: One that leans the order flow.
        clock: "exponential", "mixture", "empirical", or a clock of your own.

    >>> mid = Expectation("msft-2012", lambda path: path.mid_change**2, "5s", paths=64)
    >>> theta = ImpactParameters(tau=50.0, beta=1.5, m=0.02)
    >>> jax.eval_shape(jax.grad(mid), theta, jax.random.key(0)).m.shape
    ()
    """

    assumptions: Assumptions
    """The model, and whatever else the mean rests on. Y or m is that of θ."""

    def __init__(
        self,
        market: Market | PathLike,
        statistic: Callable[[Path], Any],
        duration: Duration,
        paths: int = 4096,
        *,
        order: Metaorder | None = None,
        agent: Agent | None = None,
        recorder: Recorder | None = None,
        signal: Signal | None = None,
        clock: str | Clock = "mixture",
    ) -> None:
        market, self._duration = load(market), arguments.seconds("duration", duration)
        check_event_counter(market, self._duration)
        self._market = market = market.for_run(self._duration)
        if order is not None and agent is not None:
            raise QrjaxError("Give an order or an agent, not both.")
        if not isinstance(order, Metaorder | None) or not callable(statistic):
            raise QrjaxError("statistic must be a function of a path, and order a qrjax.Metaorder.")
        if order is not None and order.times[-1] >= self._duration:
            raise QrjaxError(
                f"The order's last child is at {order.times[-1]:g} s, and paths end at "
                f"{self._duration:g} s, so part of it would never trade. Give a longer duration."
            )
        if order is not None or agent is not None:
            require_open(market, self._duration if order is None else order.duration)
        agent = agent if order is None else ChildOrders.of(order.times, order.shares)
        self._parts = market.parameters(clock, signal), agent, recorder
        self._statistic, self._paths = statistic, arguments.count("paths", paths, least=2)
        check_rows(self._paths, "paths")
        assumed = Assumptions.of(market, signal=signal, clock=clock, swept=("y", "m"))
        self.assumptions = assumed.without("fees", "money")
        self._sample = jax.jit(self._sample_paths, static_argnames="with_score")
        self._under_laws = jax.jit(self._paths_under_laws, static_argnums=4)

    def __call__(self, theta: Any, key: PRNGKeyArray) -> Array:
        return differentiable_mean(self, self._checked(theta), key)

    def _display(self) -> tuple[str, Lines]:
        run = f"{self._paths:,} paths of {show_duration(self._duration)}"
        return f"Expectation over {run} on {self._market.label}", []

    def _mean(self, theta: Any, key: PRNGKeyArray) -> Array:
        if self._market.anchor:
            return self._under_laws(self._parts, theta, key, jnp.zeros((1, len(BOUNDS))), 1).mean(0)
        return self.sample(theta, key)[0].mean(0)

    def _gradient(self, theta: Any, key: PRNGKeyArray, moved: tuple[bool, ...]) -> Gradient:
        return self.gradient(theta, key)

    def _checked(self, theta: Any) -> Any:
        kind = ImpactLaw if self._market.anchor else ImpactParameters
        if isinstance(theta, ImpactLaw) != (kind is ImpactLaw):
            raise QrjaxError(f"On {self._market.name}, θ must be a qrjax.{kind.__name__}.")
        return _floats(kind(*theta))

    def sample(
        self, theta: ImpactParameters, key: PRNGKeyArray, under: ImpactParameters | None = None
    ) -> tuple[Array, Float[Array, " paths"]]:
        """Each path's statistic, and its log-probability under `under`, by default `theta`.

        The log-probability is relative to the market without feedback, and is differentiable in
        forward mode. Paths are drawn at `theta`, through which no derivative flows.
        """
        require_feedback_model(
            self._market, "A path's log-probability is that of", "Use `gradient`"
        )
        return self._sample(
            self._parts, _floats(theta), _floats(under or theta), key, with_score=False
        )

    def gradient(self, theta: Any, key: PRNGKeyArray) -> Gradient:
        """The mean at `theta` and its gradient, with standard errors, on the paths of `key`."""
        if isinstance(theta := self._checked(theta), ImpactLaw):
            return self._by_differences(theta, key)
        values, scores = self._sample(self._parts, theta, theta, key, with_score=True)
        n, centred = self._paths, values - values.mean(0)
        # Centring cuts the variance, and n / (n − 1) undoes the bias of centring on the same paths.
        terms = jax.tree.map(lambda score: (centred.T * score).T * n / (n - 1), scores)
        return Gradient(
            values.mean(0),
            _stderr(values),
            jax.tree.map(lambda x: x.mean(0), terms),
            jax.tree.map(_stderr, terms),
        )

    def reweight(
        self, theta: ImpactParameters, key: PRNGKeyArray, to: ImpactParameters
    ) -> Reweighted:
        """The mean at `to` from paths drawn at `theta`. Fields of `to` may be vectors of points."""
        require_feedback_model(self._market, "Paths are reweighted by", "Call it at each law")
        theta, to = _floats(theta), _floats(to)
        fields = [
            (x.tau, x.beta, x.m, x.m if x.m_minus is None else x.m_minus) for x in (theta, to)
        ]
        shape = jnp.broadcast_shapes(*map(jnp.shape, fields[1]))
        points = ImpactParameters(
            *(jnp.append(a, jnp.broadcast_to(b, shape)) for a, b in zip(*fields, strict=True))
        )
        values, logs = jax.vmap(partial(self.sample, theta, key), out_axes=(None, 0))(points)

        def at(weights: Float[Array, " paths"]) -> Reweighted:
            product = partial(jnp.matmul, precision="highest")
            mean = product(values.T, weights)
            variance = product((values - mean.T).T ** 2, weights**2)
            return Reweighted(mean.T, jnp.sqrt(variance).T, 1 / product(weights, weights))

        result = jax.vmap(at)(jax.nn.softmax(logs[1:] - logs[0], axis=1))
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), result)

    def _by_differences(self, law: ImpactLaw, key: PRNGKeyArray) -> Gradient:
        design = Design.of(len(BOUNDS), self._paths, 0)
        sizes = _STEP * jnp.maximum(jnp.stack([getattr(law, name) for name in BOUNDS]), _STEP)
        values = self._under_laws(self._parts, law, key, jnp.zeros((1, len(BOUNDS))), 1)
        steps = np.tile(mirrored(design.signs), (design.repeats, 1)) * sizes
        pairs = self._under_laws(self._parts, law, key, steps, 2)
        shapes = (jax.ShapeDtypeStruct((len(BOUNDS), *values.shape[1:]), values.dtype),) * 2
        slopes = on_the_host(design.slopes, shapes, (pairs[::2] - pairs[1::2]) / 2)
        zero = jax.tree.map(lambda _: jnp.zeros_like(values[0]), law)
        by_name = (zero._replace(**dict(zip(BOUNDS, (x.T / sizes).T, strict=True))) for x in slopes)
        return Gradient(values.mean(0), _stderr(values), *by_name)

    def _paths_under_laws(
        self, parts: Any, law: ImpactLaw, key: Any, steps: Array, sharing: int
    ) -> Array:
        """The statistic under the law moved by each of `steps`. Runs of paths share a key."""
        params, agent, recorder = parts

        def own_impact(step: Array) -> OwnImpact:
            moved = law._replace(**{x: getattr(law, x) + step[i] for i, x in enumerate(BOUNDS)})
            return OwnImpact(
                amplitudes=jnp.float32(moved.amplitudes()),
                exponent=jnp.float32(moved.exponent),
                linear_below=jnp.float32(moved.linear_below),
                half_lives=params.law.half_lives,
            )

        def one(index: Array) -> Array:
            own = dataclasses.replace(
                params, law=jax.tree.map(lambda x: x[index % len(steps)], laws)
            )
            path = simulate_path(
                own,
                jax.random.fold_in(key, index // sharing),
                self._duration,
                agent=agent,
                recorder=recorder,
            )
            return jnp.asarray(self._statistic(path), float)

        laws = jax.vmap(own_impact)(steps)
        return _in_blocks(one, self._paths if sharing == 1 else len(steps))

    def _sample_paths(
        self,
        parts: Any,
        theta: ImpactParameters,
        under: ImpactParameters,
        key: Any,
        with_score: bool,
    ) -> tuple[Array, Any]:
        params, agent, recorder = parts
        drawn = _impact(jax.lax.stop_gradient(theta))

        def one(key: PRNGKeyArray, under: ImpactParameters) -> tuple[Array | None, Array]:
            scored = dataclasses.replace(params, impact=drawn, scored=_impact(under))
            path = simulate_path(scored, key, self._duration, agent=agent, recorder=recorder)
            return path.world.log_probability, jnp.asarray(self._statistic(path), float)

        run = jax.jacfwd(one, argnums=1, has_aux=True) if with_score else one
        logs, values = _in_blocks(lambda i: run(jax.random.fold_in(key, i), under), self._paths)
        return values, logs


def _in_blocks(function: Callable[[Array], Any], paths: int) -> Any:
    """Its results for each path's number."""
    blocks = -(-paths // _PATHS_AT_ONCE)
    results = jax.lax.map(
        jax.vmap(function), jnp.arange(blocks * -(-paths // blocks)).reshape(blocks, -1)
    )
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:paths], results)


def _floats(theta: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), theta)


def _impact(theta: ImpactParameters) -> Impact:
    return jax.tree.map(jnp.float32, theta.smooth_impact())


def _stderr(values: Array) -> Array:
    return values.std(0, ddof=1) / len(values) ** 0.5
