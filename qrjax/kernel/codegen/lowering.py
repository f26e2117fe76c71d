"""Turn traced JAX code for one path into LLVM code for a vector of paths.

Lanes cannot go different ways, so a branch runs if any lane takes it, and a loop until the last
lane is through. The *active* lanes are those whose results count. The others compute on whatever
they hold, which is harmless since every index is clamped.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.typing import ArrayLike

from qrjax.kernel.branches import IN_ANY_LANE, POSTPONABLE
from qrjax.kernel.codegen.array_ops import ARRAY_OPS
from qrjax.kernel.codegen.arrays import SMALL, Array, Index, Slot, chosen, set_all, tabulate, write
from qrjax.kernel.codegen.ir import INT, Function, Value, where
from qrjax.kernel.codegen.memory import Scratch, Table
from qrjax.kernel.codegen.scalar_ops import SCALAR_OPS
from qrjax.kernel.rows import ArrayType, words_in

_DTYPES = frozenset(
    map(np.dtype, ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"])
)

_SINGLE_FLOATS = {((), np.dtype(np.float32)), ((), np.dtype(np.float64))}

_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
"""The parameter in which each holds the code that it calls."""
_IDENTITIES = ("copy", "stop_gradient", "optimization_barrier", "name")

_WORK_OF_A_STEP = 2000
"""A step takes roughly this many operations on single numbers."""


def _type(variable: Any) -> ShapedArray:
    return variable.aval


def obstacle(traced: ClosedJaxpr) -> str | None:
    """Name the first operation in the code that cannot be lowered, if there is any."""
    return next(_obstacles(traced.jaxpr), None)


def _obstacles(jaxpr: Jaxpr) -> Iterator[str]:
    for variable in (*jaxpr.constvars, *jaxpr.invars):
        if _type(variable).dtype not in _DTYPES:
            yield f"a number of type {_type(variable).dtype}"
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _obstacles(inner)
        if not any(name in known for known in (SCALAR_OPS, ARRAY_OPS, _CALLS, _FLOW, _IDENTITIES)):
            yield f"the operation `{name}`"
        for variable in equation.outvars:
            if _type(variable).dtype not in _DTYPES:
                yield f"the operation `{name}` on {_type(variable).dtype}"
        if name == "bitcast_convert_type":
            given = _type(equation.invars[0]).dtype
            made = _type(equation.outvars[0]).dtype
            if given.itemsize != made.itemsize:
                yield f"a view of {given} as {made}"


def lower(
    code: Function, traced: ClosedJaxpr | Jaxpr, arguments: Sequence[Array], active: Value
) -> list[Array]:
    """Write the code of a function, and return its results."""
    jaxpr = getattr(traced, "jaxpr", traced)
    arrays: dict[Var, Array] = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
        arrays[variable] = _constant(code, value, _type(variable).dtype)

    def array(variable: Var | Literal) -> Array:
        if isinstance(variable, Literal):
            return _constant(code, variable.val, _type(variable).dtype)
        return arrays[variable]

    # A float that is a product keeps its factors, so that a sum which it feeds can be fused.
    products: dict[Var, _Product] = {}
    for equation in jaxpr.eqns:
        operands = [array(x) for x in equation.invars]
        operation = _on_single_floats(equation)
        factored = [None if isinstance(x, Literal) else products.get(x) for x in equation.invars]
        if operation in ("add", "sub") and any(factored):
            left = factored[0] or operands[0].scalar
            right = factored[1] or operands[1].scalar
            results = [Array.of_scalar(_fused_sum(left, -right if operation == "sub" else right))]
        else:
            results = _results(code, equation, operands, active)
        if operation == "mul":
            products[equation.outvars[0]] = _Product(operands[0].scalar, operands[1].scalar)
        arrays.update(zip(equation.outvars, results, strict=True))
    return [array(x) for x in jaxpr.outvars]


class _Product(NamedTuple):
    left: Value
    right: Value

    def __neg__(self) -> "_Product":
        return _Product(-self.left, self.right)


def _on_single_floats(equation: JaxprEqn) -> str | None:
    """The operation's name, if all that it takes and gives are single floats of one type."""
    types = {(_type(x).shape, _type(x).dtype) for x in (*equation.invars, *equation.outvars)}
    is_of_floats = len(types) == 1 and types <= _SINGLE_FLOATS
    return equation.primitive.name if is_of_floats else None


def _fused_sum(first: _Product | Value, second: _Product | Value) -> Value:
    """Add two terms of which one is a product, and round once. That also saves an instruction.

    The traced code alone decides where, so a path is the same on any processor and in any lane.
    """
    if not isinstance(first, _Product):
        return _fused_sum(second, first)
    term = second.left * second.right if isinstance(second, _Product) else second
    return first.left.times_plus(first.right, term)


def _constant(code: Function, value: ArrayLike, dtype: np.dtype) -> Array:
    values = np.asarray(value).astype(dtype)
    if values.size <= SMALL:
        numbers = [code.constant(x, dtype) for x in values.flat]
        return Array.in_registers(numbers, values.shape, dtype)
    return Array.in_table(Table.of_constants(code, values), values.shape)


def _results(
    code: Function, equation: JaxprEqn, operands: list[Array], active: Value
) -> list[Array]:
    """Write the code of one operation."""
    name = equation.primitive.name
    params = equation.params
    made = [_type(x) for x in equation.outvars]
    if name in SCALAR_OPS:
        operation = SCALAR_OPS[name]

        def element(index: Index) -> Value:
            return operation(*[x.at(_broadcast(index, x)) for x in operands], **params)

        return [tabulate(code, made[0].shape, made[0].dtype, element)]
    if name == "jit" and params["name"] == IN_ANY_LANE:
        return [Array.of_scalar((operands[0].scalar & active).in_any_lane())]
    if name == "jit" and params["name"] == POSTPONABLE:
        *closed, flag = operands
        is_due = _is_worthwhile(code, flag.scalar & active, active, _work(params["jaxpr"].jaxpr))
        return lower(code, params["jaxpr"], [*closed, Array.of_scalar(is_due)], active)
    if name in _CALLS:
        return lower(code, params[_CALLS[name]], operands, active)
    if name in _FLOW:
        return _FLOW[name](code, equation, operands, active)
    if name in _IDENTITIES:
        return operands
    wanted = made if equation.primitive.multiple_results else made[0]
    results = ARRAY_OPS[name](code, wanted, *operands, **params)
    return results if isinstance(results, list) else [results]


def _is_worthwhile(code: Function, waiting: Value, active: Value, work: int) -> Value:
    """Whether the lanes that wait for some work have lost as much time as it will take.

    Where lanes arrive at a steady rate, that rule loses the least in all.
    """
    counter = Scratch.reserve(code, 1).words._replace(dtype=INT)
    lost = counter.load(0) + waiting.lane_bits().intrinsic("ctpop").resized(INT)
    patience = min(code.width * work // _WORK_OF_A_STEP, 2**30)
    is_due = (lost > patience) | ~(active & ~waiting).in_any_lane()
    is_due &= waiting.in_any_lane()
    counter.store(0, where(is_due, 0, lost))
    return is_due


def _work(jaxpr: Jaxpr) -> int:
    """Estimate the code's operations on single numbers. A `while` counts as one pass."""
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(map(_work, jaxprs_in_params(equation.params)))
        size = max((_type(x).size for x in equation.outvars), default=0)
        if equation.primitive.name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            size *= math.prod(_type(equation.invars[0]).shape[axis] for axis in summed)
        passes = equation.params.get("length", 1)
        total += inner * passes if inner else size
    return total


def _broadcast(index: Index, operand: Array) -> Index:
    """The index into an operand, which is a scalar or has each axis at its full length or at 1."""
    return tuple(i if n > 1 else 0 for i, n in zip(index, operand.shape, strict=False))


def _zeros(code: Function, like: ArrayType) -> Array:
    return Array(like.shape, like.dtype, lambda _: code.constant(0, like.dtype))


def _cond(code: Function, equation: JaxprEqn, operands: list[Array], active: Value) -> list[Array]:
    which = operands[0].scalar
    branches = dict(enumerate(equation.params["branches"]))
    if branches[0].jaxpr.eqns:
        first = [_zeros(code, _type(x)) for x in equation.outvars]
    else:  # it only passes values on, which serve until another branch is taken
        first = lower(code, branches.pop(0), operands[1:], active)
    slots = [Slot(code, x) for x in first]
    for number, branch in branches.items():
        takes = which.compare("eq", number)
        with code.if_(takes if takes.is_uniform else (takes & active).in_any_lane()):
            results = lower(code, branch, operands[1:], takes & active)
            for slot, result in zip(slots, results, strict=True):
                slot.set(result if takes.is_uniform else chosen(takes, result, slot.get()))
    return [slot.get() for slot in slots]


def _while(code: Function, equation: JaxprEqn, operands: list[Array], active: Value) -> list[Array]:
    params = equation.params
    first_of_body = params["cond_nconsts"]
    first_carried = first_of_body + params["body_nconsts"]
    test_constants = operands[:first_of_body]
    body_constants = operands[first_of_body:first_carried]
    slots = [Slot(code, x) for x in operands[first_carried:]]
    running = code.variable(active)

    def goes_on() -> Value:
        arguments = test_constants + [slot.get() for slot in slots]
        (flag,) = lower(code, params["cond_jaxpr"], arguments, running.get())
        running.set(running.get() & flag.scalar)
        return running.get().in_any_lane()

    with code.while_(goes_on):
        lanes = running.get()
        old = [slot.get() for slot in slots]
        new = lower(code, params["body_jaxpr"], body_constants + old, lanes)
        set_all(code, slots, [chosen(lanes, *pair) for pair in zip(new, old, strict=True)])
    return [slot.get() for slot in slots]


def _scan(code: Function, equation: JaxprEqn, operands: list[Array], active: Value) -> list[Array]:
    params = equation.params
    body = params["jaxpr"]
    length = params["length"]
    # The operands are constants, then what is carried, then what is scanned over. The last have one
    # more axis than the body sees, and so have the results that are stacked.
    scanned = sum(len(x.shape) > seen.ndim for x, seen in zip(operands, body.in_avals, strict=True))
    outputs = zip(map(_type, equation.outvars), body.out_avals, strict=True)
    stacked = [made for made, of_body in outputs if made.ndim > of_body.ndim]
    carried = len(equation.outvars) - len(stacked)
    first_scanned = len(operands) - scanned
    first_carried = first_scanned - carried

    slots = [Slot(code, x) for x in operands[first_carried:first_scanned]]
    scratches = [Scratch.reserve(code, words_in(stack)) for stack in stacked]
    if length:
        with code.for_(length) as number:
            position = length - 1 - number if params["reverse"] else number
            rows = [_row(x, position) for x in operands[first_scanned:]]
            arguments = [*operands[:first_carried], *(slot.get() for slot in slots), *rows]
            results = lower(code, body, arguments, active)
            for scratch, row in zip(scratches, results[carried:], strict=True):
                write(code, scratch.after(position * row.words), row)
            set_all(code, slots, results[:carried])
    stacks = [
        Array.in_scratch(scratch, stack.shape, stack.dtype)
        for scratch, stack in zip(scratches, stacked, strict=True)
    ]
    return [*(slot.get() for slot in slots), *stacks]


def _row(array: Array, position: Value) -> Array:
    return Array(array.shape[1:], array.dtype, lambda index: array.at((position, *index)))


_FLOW: dict[str, Callable[[Function, JaxprEqn, list[Array], Value], list[Array]]] = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
