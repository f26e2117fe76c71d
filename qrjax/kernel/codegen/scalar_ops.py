"""JAX's operations on single numbers, with XLA's results at the edges.

LLVM leaves a long shift, a division by zero and a cast out of range undefined, and may then do
anything. XLA defines all three, so each is guarded here.
"""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np
from jax.lax import RoundingMethod

from qrjax.kernel.codegen import elementary
from qrjax.kernel.codegen.ir import BOOL, Value, where


def extreme(name: str, first: Value, second: Value) -> Value:
    """Take the "min" or the "max" of two values. A NaN wins."""
    if first.dtype.kind != "f":
        return first.intrinsic(first.signedness + name, second)
    if second.literal is not None and first.literal is None:
        return extreme(name, second, first)  # so that the test for a NaN is of a constant, and goes
    wins = first < second if name == "min" else first > second
    return where(first.compare("ne", first), first, where(wins, first, second))


minimum = partial(extreme, "min")
maximum = partial(extreme, "max")


def converted(x: Value, new_dtype: np.dtype, **_: object) -> Value:
    if new_dtype == x.dtype:
        return x
    if x.literal is not None and x.dtype.kind != "f":
        return x.code.constant(x.literal, new_dtype)
    if new_dtype == BOOL:
        return x.compare("ne", 0)
    if x.dtype.kind != "f" and new_dtype.kind != "f":
        return x.resized(new_dtype)
    if x.dtype.kind != "f":
        return x.cast(f"{x.signedness}itofp", new_dtype)
    if new_dtype.kind == "f":
        return x.cast("fpext" if new_dtype.itemsize == 8 else "fptrunc", new_dtype)
    # A float saturates at the ends of the range, and a NaN gives 0.
    limits = np.iinfo(new_dtype)
    whole = x.cast("fptosi" if new_dtype.kind == "i" else "fptoui", new_dtype)
    whole = where(x >= float(limits.max), new_dtype.type(limits.max), whole)
    whole = where(x <= float(limits.min), limits.min, whole)
    return where(x.compare("ne", x), 0, whole)


def _divided(operation: str, x: Value, divisor: Value) -> Value:
    """Take the "div" or the "rem". An integer over zero gives all ones, and is its own rest."""
    if x.dtype.kind == "f":
        return x / divisor if operation == "div" else elementary.by_libm("fmod", x, divisor)
    by_zero = divisor.compare("eq", 0)
    traps = by_zero
    if x.dtype.kind == "i":  # the most negative number over -1 overflows, and stays itself
        traps |= x.compare("eq", np.iinfo(x.dtype).min) & divisor.compare("eq", -1)
    result = x.binary(x.signedness + operation, where(traps, 1, divisor))
    return where(by_zero, ~x.like(0) if operation == "div" else x, result)


def _shifted(opcode: str, x: Value, places: Value) -> Value:
    """A shift by the whole width or more, or by a negative number, shifts everything out."""
    bits = 8 * x.dtype.itemsize
    if places.literal is not None and 0 <= places.literal < bits:
        return x.binary(opcode, places)
    if opcode == "ashr":
        return x.binary(opcode, places.intrinsic("umin", bits - 1))
    return where(places.binary("icmp ult", bits, BOOL), x.binary(opcode, places), 0)


def _absolute(x: Value) -> Value:
    return x.intrinsic("fabs") if x.dtype.kind == "f" else x.intrinsic("abs", flag="i1 false")


def _sign(x: Value) -> Value:
    if x.dtype.kind == "f":
        return where(x.binary("fcmp one", 0, BOOL), x.like(1).intrinsic("copysign", x), x)
    if x.dtype.kind != "u":
        x = maximum(x, x.like(-1))
    return minimum(x, x.like(1))


def _rank(number: Value) -> Value:
    """An integer that orders floats by sign and then by bits, so that a NaN has a place too."""
    if number.dtype.kind != "f":
        return number
    bits = number.view(f"i{number.dtype.itemsize}")
    return where(bits < 0, bits.binary("xor", np.iinfo(bits.dtype).max), bits)


def _in_total_order(relation: str, x: Value, y: Value) -> Value:
    return _rank(x).compare(relation, _rank(y))


def sort_key(x: Value) -> Value:
    """An integer to sort by, for which both zeros are equal and every NaN comes last."""
    if x.dtype.kind == "f":
        x = where(x.compare("ne", x), np.nan, where(x.compare("eq", 0), 0, x))
    return _rank(x)


def _selected(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = where(which >= number, case, result)
    return result


def _integer_power(x: Value, y: int) -> Value:
    if y < 0:
        return 1 / _integer_power(x, -y)
    if y <= 1:
        return x if y else x.like(1)
    even = _integer_power(x * x, y // 2)
    return x * even if y % 2 else even


def _rounded(x: Value, rounding_method: RoundingMethod) -> Value:
    is_even = rounding_method == RoundingMethod.TO_NEAREST_EVEN
    return x.intrinsic("roundeven" if is_even else "round")


def _product(x: Value, y: Value, out_dtype: np.dtype | None = None) -> Value:
    if out_dtype is None:
        return x * y
    return converted(x, out_dtype) * converted(y, out_dtype)


def _ignoring_settings(function: Callable[..., Value]) -> Callable[..., Value]:
    """Wrap an operation whose settings, such as an accuracy that it may fall to, change nothing."""
    return lambda *operands, **_: function(*operands)


_WITHOUT_SETTINGS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "neg": operator.neg,
    "div": partial(_divided, "div"),
    "rem": partial(_divided, "rem"),
    "square": lambda x: x * x,
    "abs": _absolute,
    "sign": _sign,
    "min": minimum,
    "max": maximum,
    "clamp": lambda low, x, high: minimum(maximum(low, x), high),
    "select_n": _selected,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "xor": lambda x, y: x.binary("xor", y),
    "shift_left": partial(_shifted, "shl"),
    "shift_right_logical": partial(_shifted, "lshr"),
    "shift_right_arithmetic": partial(_shifted, "ashr"),
    "population_count": lambda x: x.intrinsic("ctpop"),
    "clz": lambda x: x.intrinsic("ctlz", flag="i1 false"),
    "eq": lambda x, y: x.compare("eq", y),
    "ne": lambda x, y: x.compare("ne", y),
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "lt_to": partial(_in_total_order, "lt"),
    "le_to": partial(_in_total_order, "le"),
    "is_finite": lambda x: _absolute(x) < np.inf,
    "floor": lambda x: x.intrinsic("floor"),
    "ceil": lambda x: x.intrinsic("ceil"),
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "rsqrt": lambda x: 1 / x.intrinsic("sqrt"),
    "pow": lambda x, y: elementary.by_libm("pow", x, converted(y, x.dtype)),
    **elementary.FUNCTIONS,
}

SCALAR_OPS: dict[str, Callable[..., Value]] = {
    **{name: _ignoring_settings(function) for name, function in _WITHOUT_SETTINGS.items()},
    "mul": _product,
    "convert_element_type": converted,
    "bitcast_convert_type": lambda x, new_dtype: x.view(new_dtype),
    "integer_pow": _integer_power,
    "round": _rounded,
}
"""The function for each of JAX's primitives. It takes the operands, and the parameters by name."""
