"""Two hints that shape the loops XLA makes of a step on CPU. Neither changes what is computed.

They act only while code is traced inside `cpu_hints()`. They rest on attributes that XLA reads but
does not document, so they are used only with releases of JAX that were tested.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

T = TypeVar("T")

NEWEST_TESTED_JAX = (0, 12)

_hinting = ContextVar("hinting", default=False)
_identity = jax.jit(jax.lax.optimization_barrier)

_FITS_IN_A_KERNEL = frozenset(
    """abs add and atan2 bitcast_convert_type broadcast_in_dim cbrt ceil clamp clz concatenate
    convert_element_type copy cos custom_jvp_call div dynamic_slice eq erf erf_inv exp exp2 expm1
    floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg
    not optimization_barrier or pjit population_count pow rem reshape round rsqrt scan select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin slice sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack xla_metadata_value xor""".split()  # noqa: SIM905
)
"""Scatter, sort and whatever XLA may hand to a library, such as a matrix product, do not."""


def hints_apply(platform: str) -> bool:
    """Whether to use the hints. QRJAX_CPU_HINTS=0 or 1 overrides the check of JAX's release."""
    tested = jax.__version_info__[:2] <= NEWEST_TESTED_JAX
    return platform == "cpu" and os.environ.get("QRJAX_CPU_HINTS", str(int(tested))) == "1"


@contextmanager
def cpu_hints(enabled: bool) -> Iterator[None]:
    token = _hinting.set(enabled)
    try:
        yield
    finally:
        _hinting.reset(token)


def materialise(values: T) -> T:
    """Have `values` computed once and stored.

    XLA makes one loop for each output and copies every cheap producer, random bits and all, into
    each loop that reads it. It drops a plain barrier before it fuses, but not an opaque call.
    """
    if not (_hinting.get() and jax.tree.leaves(values)):
        return values
    return set_xla_metadata(_identity(values), inlineable="false")


def as_one_kernel(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` as a single piece of machine code, if it is plain enough.

    XLA's runtime otherwise dispatches each of a step's many small loops by itself, a cost that only
    blocks too large for the first-level cache can hide.
    """
    if not _hinting.get():
        return function(*arguments)
    # The lambda is new each time, so JAX cannot reuse a trace that was made without hints.
    traced, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*arguments)

    @jax.jit
    def kernel(constants: list[Any], inputs: list[Any]) -> tuple[list[Any], ...]:
        outputs = jax.core.eval_jaxpr(traced.jaxpr, constants, *inputs)
        # XLA aborts the process on a kernel with an unused argument, so each one is handed back.
        return jax.lax.optimization_barrier((outputs, constants, inputs))

    # A constant argument would be copied into the kernel and become unused, hence this barrier.
    outputs, *_ = kernel(*jax.lax.optimization_barrier((traced.consts, jax.tree.leaves(arguments))))
    if _is_plain(traced.jaxpr):
        outputs = set_xla_metadata(outputs, inlineable="false", xla_cpu_small_call="true")
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _is_plain(jaxpr: Jaxpr) -> bool:
    return all(
        equation.primitive.name in _FITS_IN_A_KERNEL
        and all(map(_is_plain, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
