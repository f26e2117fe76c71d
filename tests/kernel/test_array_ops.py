"""Operations on arrays, branches and loops give what JAX gives, written out or as loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from qrjax.kernel.codegen.array_ops import ARRAY_OPS
from qrjax.kernel.codegen.lanes import module_text
from qrjax.kernel.compiled import obstacle_to
from tests.kernel.running import assert_as_in_jax, by_kernel, loop_of, operations_in

PATHS = 21
WILD = np.array([0, 1, 2, 3, -1, -2, -5, 4, 5, 6, 7, 29, 30, 31, 1000, -1000, 2**31 - 1, -(2**31)])
SHAPES = pytest.mark.parametrize("shape", [(2, 3), (6, 5), (30, 11)], ids=str)
"""In registers, in a lane's memory, and in a table of all paths' values."""


def whole_numbers(shape, seed=0):
    """As floats. Their sums are exact in any order."""
    return np.random.default_rng(seed).integers(-9, 10, (PATHS, *shape)).astype(np.float32)


def wild_indices(count):
    return np.random.default_rng(count).choice(WILD, (PATHS, count)).astype(np.int32)


def moves(x):
    first, rest = jnp.split(x, [1], axis=1)
    return {
        "transpose": x.T,
        "reshape": x.reshape(-1),
        "reshape in another order": lax.reshape(x, (x.size,), (1, 0)),
        "broadcast": x[:, None, :] + x[0][None, :, None],
        "rev": x[::-1],
        "slice": x[1:, ::2],
        "squeeze": x[1],
        "split": rest - first,
        "unstack": jnp.unstack(x, axis=1)[-1],
        "concatenate": jnp.concatenate([x, 2 * x[:1], x[:0]]),
        "concatenate small": jnp.concatenate([x[0, :2], x[1, :1]]),
        "stack": jnp.stack([x[0], x[1]], axis=1),
        "roll": jnp.roll(x, 1, axis=1),
        "pad": lax.pad(x, x.dtype.type(7), [(1, 2, 0), (-1, 1, 2)]),
        "iota": x + jnp.arange(x.shape[1]),
        "empty": x[:0].sum(),
        "constants": x * np.arange(x.size, dtype=np.float32).reshape(x.shape),
        "narrow": (x > 0).astype(np.int8)[::-1],
    }


def indexing(x, i):
    row = i[0]
    column = i[1]
    results = {
        "dynamic_slice": lax.dynamic_slice(x, (row, column), (1, 2)),
        "unsigned": lax.dynamic_index_in_dim(x, row.astype(np.uint32)),
        "narrow": lax.dynamic_index_in_dim(x, row.astype(np.int8)),
        "dynamic_update_slice": lax.dynamic_update_slice(x, -x[:1, :2], (row, column)),
        "element": x[row, column],
        "of a result": (2 * x)[row],
        "of truth values": (x > 0)[row, column],
        "take_along_axis": jnp.take_along_axis(x, jnp.full((len(x), 1), column), 1),
        "of a constant": jnp.asarray(np.arange(40) ** 2, np.int32)[i],
        "set a window": x.at[row].set(x[0]),
        "set, batched": jax.vmap(lambda line: line.at[column].set(1.0))(x),
    }
    for mode in ("clip", "fill"):
        results[f"gather {mode}"] = x.at[i].get(mode=mode)
        results[f"gather pairs {mode}"] = x.at[i, i[::-1]].get(mode=mode)
        for name in ("add", "subtract", "multiply", "min", "max"):
            results[f"{name} {mode}"] = getattr(x.at[i, 1], name)(jnp.arange(3.0), mode=mode)
    return results


def reductions(x):
    results = {}
    for axis in (0, 1, None):
        for name in ("sum", "min", "max", "argmin", "argmax"):
            results[f"{name} {axis}"] = getattr(jnp, name)(x, axis)
        results[f"prod {axis}"] = jnp.prod(jnp.sign(x), axis)
        results[f"any {axis}"] = jnp.any(x > 7, axis)
        results[f"all {axis}"] = jnp.all(x > -8, axis)
        results[f"max of integers {axis}"] = jnp.max(x.astype(np.int32) - 20, axis)
    for name in ("cumsum", "cummin", "cummax"):
        results[name] = getattr(lax, name)(x, 1)
    for axis in (0, 1):
        results[f"sort {axis}"] = jnp.sort(-x, axis)
        results[f"argsort {axis}"] = jnp.argsort(-x, axis, descending=bool(axis))
    results["lexsort"] = jnp.lexsort((x[1], x[0] > 0))
    results["median"] = jnp.median(x[-1])
    return results | {"cumprod": lax.cumprod(jnp.sign(x), 0, reverse=True)}


def products(x):
    return {
        "matrix by vector": x @ x[0],
        "vector by matrix": x[:, 0] @ x,
        "matrices": x @ x.T,
        "vectors": x[0] @ x[1],
        "batched": jnp.einsum("ab,ab->a", x, x[::-1]),
        "outer": jnp.einsum("a,b->ab", x[0], x[:, 1]),
        "integers": x.astype(np.int32) @ x[0].astype(np.int32),
    }


def flow(x, i):
    def halve(state):
        n, y, steps = state
        return n // 2, y[::-1] + 1, steps + 1

    def swap(carry, line):
        a, b = carry
        return (b, a + line), (a - line, line.sum())

    _, halved, steps = lax.while_loop(lambda state: state[0] > 0, halve, (i[0], x, 0))
    (_, last), (differences, sums) = lax.scan(swap, (x[0], x[1]), x, reverse=True)
    return {
        "cond": lax.cond(i[0] > 2, lambda: x + 1, lambda: x[::-1]),
        "cond that passes on": lax.cond(i[0] > 2, lambda: 2 * x, lambda: x),
        "switch": lax.switch(i[1], [jnp.sum, jnp.max, lambda x: x[0, 0]], x),
        "while": halved,
        "its steps": steps,
        "scan": last,
        "its rows": differences,
        "its sums": sums,
        "fori": lax.fori_loop(0, i[2] % 5, lambda n, total: total + x[1, 1] * n, x[0, 0]),
        "no passes": lax.scan(lambda total, line: (total + line, line), x[0], x[:0])[0],
        "nested": lax.cond(i[1] > 0, lambda: lax.map(jnp.cumsum, x), lambda: -x),
        "checkpoint": jax.checkpoint(jnp.abs)(x),
        "searchsorted": jnp.searchsorted(jnp.arange(-9.0, 30), x[0]),
    }


@SHAPES
@pytest.mark.parametrize("function", [moves, products])
def test_moves_and_products(function, shape):
    assert_as_in_jax(function, whole_numbers(shape))


@SHAPES
@pytest.mark.parametrize("function", [indexing, flow])
def test_indices_of_any_size_and_control_flow(function, shape):
    assert_as_in_jax(function, whole_numbers(shape), wild_indices(3))


def test_indices_into_a_shared_table_and_on_one_lane():
    table = whole_numbers((6, 5))[0]
    for lanes in (None, 8, 1):
        assert_as_in_jax(lambda i, x: indexing(x, i), wild_indices(3), shared=[table], lanes=lanes)


@pytest.mark.parametrize("size", [17, 32, 34, 100, 128, 129])
def test_a_small_shared_table_is_read_at_every_place(size):
    table = np.random.default_rng(size).normal(size=size).astype(np.float32)
    places = np.arange(-3, size + 3, dtype=np.int32)
    assert_as_in_jax(lambda i, x: {"read": lax.dynamic_index_in_dim(x, i)}, places, shared=[table])


@SHAPES
def test_reductions(shape):
    x = whole_numbers(shape)
    if x[0].size < 100:  # XLA hands larger ones to a library, whose maximum drops a NaN
        x[3, 1, 1:] = np.nan
    x[4, 0, 0] = -np.inf
    assert_as_in_jax(reductions, x)


def test_arrays_of_64_bit_numbers():
    with jax.enable_x64(True):
        x = whole_numbers((6, 5)).astype(np.float64) * 2.0**40 + 1
        assert_as_in_jax(indexing, x, wild_indices(3).astype(np.int64) * 2**20 % 2**40)
        assert_as_in_jax(moves, x)


def test_a_loop_in_a_branch_that_is_not_taken_does_not_run():
    """For a negative number it would never end."""

    def down(n):
        return lax.while_loop(lambda n: n != 0, lambda n: jnp.maximum(n - 1, n * (n < 0)), n)

    numbers = np.array([3, -1, 0, -7], np.int32)
    got = by_kernel(lambda n: lax.cond(n >= 0, down, lambda n: n, n), numbers)
    assert got.tolist() == [0, -1, 0, -7]


def test_a_wide_network_is_a_few_loops():
    def network(x, first, second, third):
        hidden = jax.nn.relu(second @ jnp.tanh(x @ first))
        return {"output": jax.nn.softmax(hidden @ third)}

    rng = np.random.default_rng(0)
    shapes = [(7, 256), (256, 256), (256, 3)]
    weights = [np.float32(rng.normal(size=shape) / 16) for shape in shapes]
    x = whole_numbers((7,))
    assert_as_in_jax(network, x, shared=weights, rtol=1e-5)
    traced = loop_of(network, x, shared=weights).traced
    assert module_text(traced, (True, False, False, False), 8, "x86_64").count("\n") < 2000


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: x.astype(jnp.bfloat16).sum(), "bfloat16"),
        (lambda x: x.view(np.uint8), "a view of float32 as uint8"),
        (lambda x: lax.cond(x[0] > 0, lambda: lax.top_k(x, 3)[0], lambda: x), "`top_k`"),
    ],
)
def test_what_cannot_be_lowered_is_named(function, named):
    assert named in obstacle_to(loop_of(function, whole_numbers((3,))))


def test_no_operation_is_left_untested():
    x = whole_numbers((6, 5))
    loops = [loop_of(function, x) for function in (moves, reductions, products)]
    loops.append(loop_of(indexing, x, wild_indices(3)))
    tested = operations_in(loops)
    assert set(ARRAY_OPS) - tested <= {"stack", "unstack"}  # which older releases of JAX lack
