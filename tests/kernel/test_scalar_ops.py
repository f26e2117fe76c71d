"""Every operation on single numbers gives what JAX gives, on seeded values and at the edges."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from qrjax.kernel.codegen.scalar_ops import SCALAR_OPS
from tests.kernel.running import assert_as_in_jax, by_kernel, loop_of, operations_in

INTEGERS = ["int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"]
FLOATS = ["float32", "float64"]


@pytest.fixture(autouse=True)
def wide_types():
    with jax.enable_x64(True):
        yield


def edges(dtype):
    if np.dtype(dtype).kind == "f":
        limits = np.finfo(dtype)
        sizes = [0, 0.5, 1, 1.5, 2.5, 127.5, 128, 256, 2.0**31 - 128, 2.0**31, 2.0**32, 2.0**63]
        sizes += [2.0**64, limits.tiny, limits.max, np.inf]
        return np.array([np.nan, *sizes, *np.negative(sizes)], dtype)
    limits = np.iinfo(dtype)
    small = [0, 1, 2, 7, limits.bits - 1, limits.bits, limits.bits + 1, 100]
    large = [limits.max, limits.max - 1, limits.min, limits.min + 1]
    return np.array(small + large + ([-1, -2, -7, -limits.bits] if limits.min else []), dtype)


def pairs(dtype):
    """All pairs of edges, and then seeded values."""
    rng = np.random.default_rng(0)
    if np.dtype(dtype).kind == "f":
        seeded = (rng.normal(size=(2, 300)) * 10 ** rng.uniform(-3, 3, (2, 300))).astype(dtype)
    else:
        seeded = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (2, 300), dtype)
    crossed = np.array(list(itertools.product(edges(dtype), repeat=2)), dtype).T
    return np.ascontiguousarray(np.hstack([crossed, seeded]))


def of_any_type(x, y):
    names = "add sub mul div rem min max eq ne lt le gt ge"
    results = {name: getattr(lax, name)(x, y) for name in names.split()}
    results |= {name: getattr(lax, name)(x) for name in ("neg", "sign", "square")}
    results |= {f"to {dtype}": x.astype(dtype) for dtype in ("bool", *INTEGERS, *FLOATS)}
    three = x.dtype.type(3)
    return results | {
        "min with a constant": lax.min(x, three),
        "max of a constant": lax.max(three, y),
        "clamp": lax.clamp(three, x, y),
        "where": jnp.where(x < y, x, y),
        "select of three": lax.select_n(jnp.int32(x < y) + jnp.int32(x != y), x, y, three),
        "powers": jnp.stack([x**0, x**1, x**2]),
        "view": x.view(f"uint{8 * x.dtype.itemsize}"),
    }


def of_integers(x, y):
    names = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical"
    results = {
        name: getattr(lax, name)(x, y) for name in (*names.split(), "shift_right_arithmetic")
    }
    width = x.dtype.type(8 * x.dtype.itemsize)
    return of_any_type(x, y) | results | {
        "not": ~x,
        "abs": jnp.abs(x),
        "population_count": lax.population_count(x),
        "clz": lax.clz(x),
        "a constant shift": x >> 3,
        "a constant shift by the width": lax.shift_left(x, width),
        "the same to the right": lax.shift_right_arithmetic(x, width),
        "by a constant zero": lax.div(x, x.dtype.type(0)),
        "floor_divide": x // y,
        "remainder": x % y,
        "cube": x**3,
    }  # fmt: skip


def of_floats(x, y):
    return of_any_type(x, y) | {
        "abs": jnp.abs(x),
        "floor": jnp.floor(x),
        "ceil": jnp.ceil(x),
        "rint": jnp.rint(x),
        "round": lax.round(x),
        "sqrt": jnp.sqrt(x),
        "is_finite": jnp.isfinite(x),
        "fmax": jnp.fmax(x, y),
        "search from the left": jnp.searchsorted(y[None], x, method="compare_all"),
        "search from the right": jnp.searchsorted(y[None], x, "right", method="compare_all"),
        "nan_to_num": jnp.nan_to_num(x),
    }


def elementary(x, y):
    names = "exp exp2 expm1 log log1p tanh logistic rsqrt cbrt erf erfc sin cos tan atan asinh"
    results = {name: getattr(lax, name)(x) for name in (*names.split(), "sinh", "cosh")}
    results |= {name: getattr(lax, name)(x / 16) for name in ("asin", "acos", "atanh")}
    return results | {
        "acosh": lax.acosh(x),
        "pow": lax.pow(x, y),
        "atan2": lax.atan2(x, y),
        "inverse cube": x**-3,
        "softplus": jax.nn.softplus(x),
        "relu": jax.nn.relu(x),
        "gelu": jax.nn.gelu(x),
        "add_any": jax.grad(lambda x: x * y + x)(x),
    }


@pytest.mark.parametrize("dtype", INTEGERS)
def test_integers(dtype):
    assert_as_in_jax(of_integers, *pairs(dtype))


@pytest.mark.parametrize(("dtype", "lanes"), [("float32", None), ("float32", 1), ("float64", 8)])
def test_floats(dtype, lanes):
    assert_as_in_jax(of_floats, *pairs(dtype), lanes=lanes)


def test_truth_values():
    def function(x, y):
        results = {"and": x & y, "or": x | y, "xor": x ^ y, "not": ~x, "lt": x < y, "eq": x == y}
        results |= {"max": jnp.maximum(x, y), "min": jnp.minimum(x, y)}
        return results | {f"to {dtype}": x.astype(dtype) for dtype in ("int8", "uint64", *FLOATS)}

    assert_as_in_jax(function, *np.array([[0, 0, 1, 1], [0, 1, 0, 1]], bool))


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 1e-5), ("float64", 1e-12)])
def test_elementary_functions(dtype, rtol):
    rng = np.random.default_rng(1)
    special = [np.nan, np.inf, -np.inf, 0, -1, 1, 1e-20, 2]
    x, y = np.hstack(
        [np.array(list(itertools.product(special, repeat=2))).T, rng.normal(0, 4, (2, 500))]
    )
    assert_as_in_jax(elementary, x.astype(dtype), y.astype(dtype), rtol=rtol, atol=rtol / 10)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "tanh"])
def test_our_own_series_are_right_to_a_few_last_digits(name):
    """Against NumPy's float64, from the tiniest float32 to the largest."""
    sizes = np.concatenate([np.geomspace(2e-38, 3e38, 20_000), np.linspace(0, 110, 20_000)])
    x = np.concatenate([sizes, -sizes]).astype(np.float32)
    with np.errstate(all="ignore"):
        wanted = getattr(np, name)(x.astype(np.float64)).astype(np.float32)
    got = by_kernel(getattr(jnp, name), x)
    np.testing.assert_allclose(got, wanted, rtol=4 * 2.0**-23, atol=np.finfo(np.float32).tiny)


def test_the_tiniest_floats_are_zero_in_the_kernel_and_nowhere_else():
    tiny = np.full(3, np.finfo(np.float32).tiny)
    assert_as_in_jax(lambda x, y: {"product": x * y}, tiny, np.full(3, 0.25, np.float32))
    assert (tiny / 4 > 0).all()


def test_no_operation_is_left_untested():
    cases = [(of_integers, "int32"), (of_floats, "float32"), (elementary, "float32")]
    loops = [loop_of(function, *pairs(dtype)) for function, dtype in cases]
    assert set(SCALAR_OPS) <= operations_in(loops)


@pytest.mark.parametrize("lanes", [1, 8, 16])
def test_a_product_is_fused_with_a_sum_in_its_own_function_and_nowhere_else(lanes):
    x, y = np.random.default_rng(0).uniform(1, 2, (2, 64)).astype(np.float32)
    rounded = x * y
    lost = (x.astype(float) * y - rounded).astype(np.float32)  # exactly, and seldom 0

    def sums(x, y, rounded):
        return {
            "product first": x * y - rounded,
            "product last": rounded - x * y,
            "sum": -rounded + x * y,
            "from a call": jax.jit(jnp.multiply)(x, y) - rounded,
        }

    got = by_kernel(sums, x, y, rounded, lanes=lanes)
    assert np.count_nonzero(lost) > 60
    np.testing.assert_array_equal(got["product first"], lost)
    np.testing.assert_array_equal(got["product last"], -lost)
    np.testing.assert_array_equal(got["sum"], lost)
    np.testing.assert_array_equal(got["from a call"], 0)
