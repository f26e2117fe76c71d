"""Time and cash stay exact in 32-bit arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.model.numerics.elementary import quick_exp, quick_log
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide


def test_nanoseconds_survive_a_thousand_hours():
    late = Time.of(3_600_000.999_99)
    later = late.after(jnp.float32(29e-6)).after(jnp.float32(1e-9))
    assert later.to_ns() - late.to_ns() == 29_001
    assert later.seconds == 3_600_001
    np.testing.assert_allclose(later.since(late), 29.001e-6, rtol=1e-6)
    assert later.is_after(late)
    assert not late.is_after(late)


def test_a_huge_wait_does_not_wrap_around():
    assert Time.of(1e6).after(jnp.float32(np.inf)).is_after(Time.of(3.6e7))


def test_wide_sums_of_products_are_exact():
    rng = np.random.default_rng(0)
    a, b = (rng.choice([-1, 1], (2, 3000)) * 2 ** rng.uniform(0, 28, (2, 3000))).astype(np.int32)
    a[:2] = [2**31 - 1, -(2**31)]
    b[:2] = [2**31 - 1, 2**31 - 1]

    def add(total, pair):
        total = total.add_product(*pair).add(pair[0])
        return total, total

    _, totals = jax.lax.scan(add, Wide.zero(), (a, b))
    exact = np.cumsum(a.astype(np.int64) * b + a)
    np.testing.assert_array_equal(totals.to_int(), exact)
    np.testing.assert_allclose(totals.to_float(), exact, rtol=2e-7)
    assert Wide.zero().add(jnp.int32(-3)).to_float() == -3


def test_the_quick_exp_and_log_are_as_good_as_float32():
    x = np.linspace(-80, 80, 200_001, dtype=np.float32)
    error = np.asarray(jax.jit(quick_exp)(x)) / np.exp(x.astype(float)) - 1
    assert (np.abs(error) < 3e-7 + 1e-7 * np.abs(x)).all()
    assert not jax.jit(quick_exp)(np.float32([-88.5, -1e4, -1e9])).any()
    y = np.exp(x)
    np.testing.assert_allclose(jax.jit(quick_log)(y), np.log(y.astype(float)), 2e-7, 4e-7)
