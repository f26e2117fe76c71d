"""A Monte Carlo mean that JAX can differentiate, given a way to estimate its gradient.

A path is a chain of discrete draws, so it has no derivative. The mean over paths has one, and there
are two estimators of it: central differences between pairs of paths, in `qrjax.studies.gradients`,
and the score function of the paper's feedback, in `qrjax.paper.score_function`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from qrjax.errors import QrjaxError
from qrjax.experiment.estimates import Estimate

_MOST_SHOWN = 8


class Gradient(NamedTuple):
    """A mean and its derivative by each parameter, with standard errors."""

    value: Float[Array, "*shape"]
    """The mean of the statistic."""
    stderr: Float[Array, "*shape"]
    """The standard error of that mean."""
    gradient: PyTree
    """The mean's derivative by each parameter, in the shape in which they were given."""
    gradient_stderr: PyTree
    """The standard error of each derivative."""

    def __str__(self) -> str:
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(self)):
            return repr(self)
        lines = [f"The mean is {_shown(self.value, self.stderr)}. Its derivative by"]
        derivatives = jax.tree.leaves_with_path(self.gradient)
        errors = jax.tree.leaves(self.gradient_stderr)
        for (place, derivative), error in zip(derivatives, errors, strict=True):
            name = jax.tree_util.keystr(place, simple=True, separator=".") or "each weight"
            lines.append(f"  {name} is {_shown(derivative, error)}")
        return "\n".join(lines)


def _shown(values: Array, errors: Array) -> str:
    estimates = list(map(Estimate, np.ravel(values), np.ravel(errors)))
    text = ", ".join(f"{estimate:.4g}" for estimate in estimates[:_MOST_SHOWN])
    if len(estimates) > _MOST_SHOWN:
        text += f" and {len(estimates) - _MOST_SHOWN:,} more"
    return text


class MonteCarloMean(ABC):
    """A function from parameters to a mean over paths, which `jax.grad` and optax take.

    A subclass estimates the mean and its gradient. Its `key` is whatever array chooses the paths.
    """

    @abstractmethod
    def value(self, parameters: PyTree, key: Array) -> Float[Array, "*shape"]:
        """Estimate the mean alone."""

    @abstractmethod
    def gradient(self, parameters: PyTree, key: Array, wanted: Sequence[bool]) -> Gradient:
        """Estimate the mean and its gradient.

        `wanted` has a flag for each leaf of the parameters. The derivative by any other may be 0.
        """

    def __call__(self, parameters: PyTree, key: Array) -> Float[Array, "*shape"]:
        return _mean(self, parameters, key)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _mean(mean: MonteCarloMean, parameters: PyTree, key: Array) -> Array:
    return mean.value(parameters, key)


@partial(_mean.defjvp, symbolic_zeros=True)
def _mean_jvp(mean: MonteCarloMean, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    parameters, key = primals
    changes = jax.tree.leaves(tangents[0])
    wanted = [not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0 for x in changes]
    result = mean.gradient(_first_order_only(parameters), key, wanted)

    total = jnp.zeros_like(result.value)
    derivatives = jax.tree.leaves(result.gradient)
    for derivative, change, is_wanted in zip(derivatives, changes, wanted, strict=True):
        if is_wanted:
            term = jnp.tensordot(change, derivative, jnp.ndim(change), precision="highest")
            total += term.astype(total.dtype)
    return result.value, total


@jax.custom_jvp
def _first_order_only(parameters: PyTree) -> PyTree:
    """A second derivative would differentiate the estimator, and that is not an estimate of it."""
    return parameters


@_first_order_only.defjvp
def _refuse_second_order(primals: PyTree, tangents: PyTree) -> PyTree:
    raise QrjaxError("A mean over paths has first derivatives only.")


def stderr_of(sample: Float[Array, "paths *shape"]) -> Float[Array, "*shape"]:
    """Give the standard error of the mean of independent paths, in JAX."""
    return sample.std(0, ddof=1) / len(sample) ** 0.5
