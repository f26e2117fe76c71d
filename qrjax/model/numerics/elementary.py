"""exp, log and clip for the inner loop, in a third of the instructions.

They are good to about 2 parts in 10^7, and skip what XLA's own do for NaN, infinities and zero.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float32

_LN_2 = float(np.log(2))
LOG2_E = 1 / _LN_2
_ROOT_HALF_BITS = np.float32(0.5**0.5).view(np.int32)
_MANTISSA_BITS = 23
_ROUNDER = np.float32(1.5 * 2**_MANTISSA_BITS)
"""Added to a whole number, it leaves that number in the low bits. A cast would check the range."""

# Least-squares fits at Chebyshev nodes, highest power first.
_EXP2 = (0.001326697, 0.0096754597, 0.055507426, 0.24022122, 0.69314695, 1.0)
_LOG1P = (0.11449083, -0.18779208, 0.20673835, -0.2489812, 0.33298955, -0.50001447, 1.0000041, 0.0)


def polynomial(coefficients: tuple[float, ...], x: Float32[Array, "*n"]) -> Float32[Array, "*n"]:
    """Evaluate a polynomial by Horner's rule. The highest power comes first."""
    total = jnp.float32(coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def quick_clip(x: Float32[Array, "*n"], low: ArrayLike, high: ArrayLike) -> Float32[Array, "*n"]:
    x = jnp.where(x > low, x, low)
    return jnp.where(x < high, x, high)


def quick_exp2(x: Float32[Array, "*n"]) -> Float32[Array, "*n"]:
    """Return 2^x for x below 127. It is exactly 1 at 0, and 0 from -127 down."""
    x = jnp.maximum(x, -127)
    whole = jnp.rint(x)
    # The polynomial gives 2^(x − whole), and `whole` is added straight to its exponent's bits.
    exponent = (whole + _ROUNDER).view(jnp.int32) << _MANTISSA_BITS
    fraction = polynomial(_EXP2, x - whole)
    return (fraction.view(jnp.int32) + exponent).view(jnp.float32)


def quick_exp(x: Float32[Array, "*n"]) -> Float32[Array, "*n"]:
    return quick_exp2(x * LOG2_E)


def quick_log(x: Float32[Array, "*n"]) -> Float32[Array, "*n"]:
    """Return the natural logarithm of a positive x."""
    # x is cut into a power of two and a factor between √½ and √2.
    bits = x.view(jnp.int32)
    power = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    factor = (bits - (power << _MANTISSA_BITS)).view(jnp.float32)
    return polynomial(_LOG1P, factor - 1) + _LN_2 * jnp.float32(power)
