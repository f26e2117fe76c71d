"""exp, log, tanh and their like.

Those that networks and clocks use are series in float32, which run in all lanes at once and are
right to a few units in the last place. The others, and all in float64, call the C library lane by
lane.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from qrjax.kernel.codegen.ir import INT, Value, alike, scalar_type, where

_LN_2 = math.log(2)
_LN_2_HIGH = 0.693359375
"""It has so few digits that its product with any exponent is exact."""
_MANTISSA_BITS = 23
_BIAS = 127

_EXPM1_SERIES = [1 / math.factorial(n) for n in range(7, 0, -1)]
_ATANH_SERIES = [1 / n for n in (9, 7, 5, 3)]


def by_libm(name: str, *operands: Value) -> Value:
    """Call a function of the C library, lane by lane."""
    operands = alike(*operands)
    first = operands[0]
    code = first.code
    type_ = scalar_type(first.dtype)
    function = f"@{name}f" if type_ == "float" else f"@{name}"
    parameters = ", ".join([type_] * len(operands))
    code.globals[function] = f"declare {type_} {function}({parameters}) nonlazybind"

    def call(scalars: Sequence[Value]) -> Value:
        return scalars[0].instruction(f"call {type_} {function}({', '.join(map(str, scalars))})")

    if first.is_uniform:
        return call(operands)
    results = code.variable(first)
    with code.for_(code.width) as lane:
        result = call([x.in_lane(lane) for x in operands])
        results.set(first.instruction(f"insertelement {results.get()}, {result}, {lane}"))
    return results.get()


def _polynomial(coefficients: Sequence[float], x: Value) -> Value:
    total = x.like(coefficients[0])
    for coefficient in coefficients[1:]:
        total = total.times_plus(x, coefficient)
    return total


def _reduced(x: Value) -> tuple[Value, Value]:
    """Find the n and the m for which exp(x) = 2^n (1 + m)."""
    # Beyond ±104, the result is the same in float32 as at it.
    x = where(x > 104, 104, where(x < -104, -104, x))
    twos = (x * (1 / _LN_2)).intrinsic("roundeven")
    rest = x - twos * _LN_2_HIGH - twos * (_LN_2 - _LN_2_HIGH)
    whole = where(twos.compare("ne", twos), 0, twos).cast("fptosi", INT)
    return whole, rest * _polynomial(_EXPM1_SERIES, rest)


def _scaled(x: Value, twos: Value) -> Value:
    """Multiply x by 2^n, in two factors that each fit a float."""
    half = twos.binary("ashr", 1)
    for exponent in (half, twos - half):
        x = x * (exponent + _BIAS).binary("shl", _MANTISSA_BITS).view(x.dtype)
    return x


def _exp(x: Value) -> Value:
    twos, rest = _reduced(x)
    return _scaled(rest + 1, twos)


def _expm1(x: Value) -> Value:
    twos, rest = _reduced(x)
    return where(twos.compare("eq", 0), rest, _scaled(rest + 1, twos) - 1)


def _tanh(x: Value) -> Value:
    fallen = _expm1(x.intrinsic("fabs") * -2)
    return (-fallen / (fallen + 2)).intrinsic("copysign", x)


def _log(x: Value) -> Value:
    # x = 2^n m with m between √½ and √2, and log m = 2 atanh((m − 1) / (m + 1)).
    bits = x.view(INT)
    twos = (bits - np.float32(0.5**0.5).view(INT)).binary("ashr", _MANTISSA_BITS)
    mantissa = (bits - twos.binary("shl", _MANTISSA_BITS)).view(x.dtype)
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    small = 2 * (ratio + ratio * square * _polynomial(_ATANH_SERIES, square))
    exponent = twos.cast("sitofp", x.dtype)
    log = small + exponent * (_LN_2 - _LN_2_HIGH) + exponent * _LN_2_HIGH
    log = where(x < np.inf, log, x)
    return where(x.compare("eq", 0), -np.inf, where(x < 0, np.nan, log))


def _log1p(x: Value) -> Value:
    rounded = x + 1
    # The quotient makes up for what rounding took from 1 + x.
    log = _log(rounded) * (x / (rounded - 1))
    return where(rounded.compare("eq", 1) | x.compare("eq", np.inf), x, log)


def _in_float32(name: str, series: Callable[[Value], Value], x: Value) -> Value:
    return series(x) if x.dtype == np.float32 else by_libm(name, x)


_SERIES = {"exp": _exp, "expm1": _expm1, "tanh": _tanh, "log": _log, "log1p": _log1p}
_IN_LIBM = "exp2 cbrt erf erfc sin cos tan asin acos atan atan2 sinh cosh asinh acosh atanh"

FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: partial(_in_float32, name, series) for name, series in _SERIES.items()},
    **{name: partial(by_libm, name) for name in _IN_LIBM.split()},
    "logistic": lambda x: 1 / (1 + _in_float32("exp", _exp, -x)),
}
