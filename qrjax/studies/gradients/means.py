"""A Monte Carlo mean that JAX can differentiate, given a way to estimate its gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from qrjax.errors import QrjaxError
from qrjax.experiment.estimates import Estimate

_MOST_SHOWN = 8


class Gradient(NamedTuple):
    """A mean and its derivative by each parameter, with standard errors."""

    value: Array
    """The statistic's mean."""
    stderr: Array
    """Of that mean."""
    gradient: Any
    """The mean's derivative by each parameter, in the shape in which they were given."""
    gradient_stderr: Any
    """Of each derivative."""

    def __str__(self) -> str:
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(self)):
            return repr(self)
        lines = [f"The mean is {_shown(self.value, self.stderr)}. Its derivative by"]
        errors = jax.tree.leaves(self.gradient_stderr)
        for (place, x), error in zip(jax.tree.leaves_with_path(self.gradient), errors, strict=True):
            name = jax.tree_util.keystr(place, simple=True, separator=".") or "each weight"
            lines.append(f"  {name} is {_shown(x, error)}")
        return "\n".join(lines)


def _shown(values: Array, errors: Array) -> str:
    pairs = zip(np.ravel(values)[:_MOST_SHOWN], np.ravel(errors), strict=False)
    more = np.size(values) - _MOST_SHOWN
    return ", ".join(f"{Estimate(*x):.4g}" for x in pairs) + f" and {more:,} more" * (more > 0)


class Estimator(Protocol):
    def _mean(self, parameters: Any, key: Any) -> Array: ...

    def _gradient(self, parameters: Any, key: Any, moved: tuple[bool, ...]) -> Gradient:
        """It may leave 0 for the leaves that are not `moved`."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_mean(estimator: Estimator, parameters: Any, key: Any) -> Array:
    return estimator._mean(parameters, key)


@partial(differentiable_mean.defjvp, symbolic_zeros=True)
def _slope(estimator: Estimator, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (parameters, key), changes = primals, jax.tree.leaves(tangents[0])
    moved = tuple(not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0 for x in changes)
    result = estimator._gradient(_first_order_only(parameters), key, moved)
    total = jnp.zeros_like(result.value)
    for slope, change, is_moved in zip(
        jax.tree.leaves(result.gradient), changes, moved, strict=True
    ):
        if is_moved:
            term = jnp.tensordot(change, slope, jnp.ndim(change), precision="highest")
            total += term.astype(total.dtype)
    return result.value, total


@jax.custom_jvp
def _first_order_only(parameters: Any) -> Any:
    return parameters


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise QrjaxError("A mean over paths has first derivatives only.")


def on_the_host(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """Its results as arrays of those `shapes`, also under `jit` and `vmap`."""

    def in_numpy(*given: Any) -> Any:
        results = function(*jax.device_get(given))
        return jax.tree.map(lambda x, like: np.asarray(x, like.dtype), results, shapes)

    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)):
        return jax.pure_callback(in_numpy, shapes, *arguments, vmap_method="sequential")
    with jax.core.eval_context():  # a mistake then keeps its own message
        results = in_numpy(*arguments)
    return jax.tree.map(jnp.asarray, results)
