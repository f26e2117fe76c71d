"""Read traced code into a graph, with its calls inlined and its small arrays taken apart.

Under `vmap` a scalar is one contiguous vector over paths, whereas a small array is strided, and a
product or a sum of one goes to a library. So a strategy's `x @ w` is written out, term by term.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate
from operator import itemgetter
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from qrjax.fusion.graph import Graph, Node

MOST_ELEMENTS = 64
MOST_PRODUCTS = 1024
"""Beyond these the compiler takes longer over the terms than the library takes over the arrays."""

ELEMENTWISE = frozenset(
    """abs add add_any and atan2 bitcast_convert_type cbrt ceil clamp clz convert_element_type copy
    cos div eq erf erf_inv exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt
    max min mul ne neg not or population_count pow rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sqrt square stop_gradient sub tan tanh
    xor""".split()  # noqa: SIM905
)

PLAIN_TYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split()))  # noqa: SIM905
"""XLA sums narrower floats in float32, so their terms would not give its result one by one."""

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_FOLDS: dict[str, Any] = {
    "reduce_sum": lax.add, "reduce_prod": lax.mul, "reduce_max": lax.max, "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or,
}  # fmt: skip

Parts = np.ndarray
"""An array of scalar nodes."""
Value = Node | Parts


def read(graph: Graph, traced: ClosedJaxpr, arguments: Sequence[Any]) -> list[Node]:
    """Add the code to the graph, and return its outputs."""
    outputs = _read(graph, traced, [graph.given(x) for x in arguments])
    return [_whole(graph, value) for value in outputs]


def _read(graph: Graph, traced: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
    jaxpr = traced.jaxpr
    values: dict[Any, Value] = dict(zip(jaxpr.invars, arguments, strict=True))
    values.update(zip(jaxpr.constvars, map(graph.given, traced.consts), strict=True))

    def value(variable: Any) -> Value:
        return graph.given(variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        results = _results(graph, equation, [value(x) for x in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [value(x) for x in jaxpr.outvars]


def _results(graph: Graph, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    name, made = equation.primitive.name, _types(equation.outvars)
    if name in _CALLS:
        return _read(graph, equation.params[_CALLS[name]], inputs)
    if _comes_apart(equation):
        results = _by_element(graph, equation, *(_parts(graph, x) for x in inputs))
        return [x[()] if isinstance(x, np.ndarray) and not x.ndim else x for x in results]
    nodes = [_whole(graph, x) for x in inputs]
    if not equation.primitive.multiple_results:
        return [_apply(graph, equation, made[0].shape, *nodes)]
    whole = _apply(graph, equation, None, *nodes)
    return [
        graph.apply("item", itemgetter(i), [whole], x.shape, i, x.dtype) for i, x in enumerate(made)
    ]


def _types(variables: Sequence[Any]) -> list[Any]:
    return [x.aval for x in variables]


def _apply(graph: Graph, equation: JaxprEqn, shape: tuple[int, ...] | None, *inputs: Node) -> Node:
    primitive, settings = equation.primitive, tuple(equation.params.items())
    bind = partial(primitive.bind, **primitive.get_bind_params(equation.params))
    is_unique = equation.effects or primitive.name == "rng_uniform"
    dtype = None if shape is None else _types(equation.outvars)[0].dtype
    node = graph.apply(
        primitive.name, bind, inputs, shape, object() if is_unique else settings, dtype
    )
    if equation.effects:
        graph.effects.append(node)
    return node


def _comes_apart(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    given, made = _types(equation.invars), _types(equation.outvars)
    sizes = [math.prod(x.shape) for x in given + made]
    if not any(x.shape for x in given + made) or 0 in sizes:
        return False
    if not all(isinstance(x.dtype, np.dtype) and x.dtype in PLAIN_TYPES for x in given + made):
        return False
    if name == "dot_general":
        if made[0].dtype == bool or not isinstance(equation.params["precision"], tuple | None):
            return False  # these are no plain sums of products
        (summed, _), _ = equation.params["dimension_numbers"]
        products = sizes[2] * math.prod(given[0].shape[axis] for axis in summed)
        return products <= MOST_PRODUCTS and given[0].dtype == given[1].dtype == made[0].dtype
    if name in _MOVES:
        return max(sizes) <= MOST_PRODUCTS
    if name == "bitcast_convert_type" and sizes[0] != sizes[1]:
        return False
    known = name in ELEMENTWISE or name in _FOLDS or name in ("cumsum", "argmax", "argmin", "iota")
    return known and max(sizes) <= MOST_ELEMENTS


def _by_element(graph: Graph, equation: JaxprEqn, *inputs: Parts) -> list[Any]:
    name, p, made = equation.primitive.name, equation.params, _types(equation.outvars)[0]

    def operation(function: Callable[..., Any]) -> Callable[..., Node]:
        return lambda *nodes: graph.apply(function.__name__, function, nodes, (), None, made.dtype)

    if name in _MOVES:
        moved = _MOVES[name](p, *inputs)
        return list(moved) if equation.primitive.multiple_results else [moved]
    if name in ELEMENTWISE:
        return [np.frompyfunc(partial(_apply, graph, equation, ()), len(inputs), 1)(*inputs)]
    if name == "iota":
        numbers = np.indices(made.shape)[p["dimension"]].astype(made.dtype)
        return [_tabulate(made.shape, lambda index: graph.given(numbers[index]))]
    if name == "dot_general":
        left, right = _aligned(*inputs, *p["dimension_numbers"])
        terms = np.frompyfunc(operation(lax.mul), 2, 1)(left, right).reshape(*made.shape, -1)
        return [_tabulate(made.shape, lambda index: reduce(operation(lax.add), terms[index]))]
    if name == "cumsum":
        rows = np.moveaxis(inputs[0], p["axis"], -1)[..., :: -1 if p["reverse"] else 1]
        sums = np.apply_along_axis(lambda x: list(accumulate(x, operation(lax.add))), -1, rows)
        return [np.moveaxis(sums[..., :: -1 if p["reverse"] else 1], -1, p["axis"])]
    rows = np.moveaxis(inputs[0], p["axes"], range(-len(p["axes"]), 0)).reshape(*made.shape, -1)
    if name in _FOLDS:
        return [_tabulate(made.shape, lambda index: reduce(operation(_FOLDS[name]), rows[index]))]
    kind = made.dtype
    first_best = partial(_first_best, lax.gt if name == "argmax" else lax.lt, kind)
    return [_tabulate(made.shape, lambda i: graph.apply(name, first_best, rows[i], (), kind, kind))]


def _first_best(beats: Any, dtype: Any, *values: Any) -> Any:
    """As in `argmax`, a NaN beats every number."""
    best, where = values[0], jnp.zeros((), dtype)
    for i, value in enumerate(values[1:], 1):
        wins = beats(value, best) | jnp.isnan(value) & ~jnp.isnan(best)
        best, where = jnp.where(wins, value, best), jnp.where(wins, i, where)
    return where


def _aligned(left: Parts, right: Parts, summed: Any, shared: Any) -> tuple[Parts, Parts]:
    """A product's operands with the axes (shared, left's own, right's own, summed)."""

    def ordered(x: Parts, side: int) -> Parts:
        first, last = shared[side], summed[side]
        own = [axis for axis in range(x.ndim) if axis not in (*first, *last)]
        sizes = (math.prod(x.shape[axis] for axis in axes) for axes in (first, own, last))
        return x.transpose(*first, *own, *last).reshape(*sizes)

    return ordered(left, 0)[:, :, None], ordered(right, 1)[:, None]


def _broadcast(p: dict[str, Any], x: Parts) -> Parts:
    new = [axis for axis in range(len(p["shape"])) if axis not in p["broadcast_dimensions"]]
    return np.broadcast_to(np.expand_dims(x, new), p["shape"])


def _slice(p: dict[str, Any], x: Parts) -> Parts:
    strides = p["strides"] or [1] * x.ndim
    return x[tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "reshape": lambda p, x: x.transpose(p["dimensions"] or range(x.ndim)).reshape(p["new_sizes"]),
    "rev": lambda p, x: np.flip(x, p["dimensions"]),
    "slice": _slice,
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, x: x.squeeze(tuple(p["dimensions"])),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "unstack": lambda p, x: np.moveaxis(x, p["axis"], 0),
}


def _parts(graph: Graph, value: Value) -> Parts:
    if isinstance(value, np.ndarray) or not value.shape:
        return np.asarray(value, object)
    return _tabulate(
        value.shape, lambda i: graph.apply("pick", partial(_pick, i), [value], (), i, value.dtype)
    )


def _pick(index: tuple[int, ...], array: Any) -> Any:
    return lax.squeeze(lax.slice(array, index, [i + 1 for i in index]), range(len(index)))


def _whole(graph: Graph, value: Value) -> Node:
    if isinstance(value, Node):
        return value
    shape, dtype = value.shape, value.flat[0].dtype

    def join(*scalars: Any) -> Any:
        return jnp.stack([lax.convert_element_type(x, dtype) for x in scalars]).reshape(shape)

    return graph.apply("join", join, value.flat, shape, shape, dtype)


def _tabulate(shape: tuple[int, ...], element: Callable[[tuple[int, ...]], Node]) -> Parts:
    return np.array([element(index) for index in np.ndindex(shape)], object).reshape(shape)
