"""Under a user's `vmap`, lanes take turns or go by blocks, and every path stays what it was."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax.engine import EveryEvent, TimeGrid, lanes, path_key, simulate_path, turns


def keys(count):
    return jax.vmap(lambda i: path_key(3, i))(jnp.arange(count))


def figures(path):
    return jnp.stack([*path.counts, path.book.bids[0]])


def from_the_study(market, seconds, count):
    final = qrjax.simulate(market, seconds, count, seed=3).final
    return np.column_stack([final[x] for x in ("add", "cancel", "trade", "create", "bid_1")])


@pytest.mark.slow
@pytest.mark.oldest
def test_lanes_with_their_own_horizons_in_several_pools_give_the_studys_paths(msft, monkeypatch):
    monkeypatch.setattr(turns, "_POOL", 128)
    params, seconds = msft.parameters(), np.resize([2.0, 20.0], 200)
    got = jax.jit(jax.vmap(lambda x, key: figures(simulate_path(params, key, x))))(
        seconds, keys(200)
    )
    for first, x in enumerate(seconds[:2]):
        np.testing.assert_array_equal(got[first::2], from_the_study(msft, x, 200)[first::2])


@pytest.mark.slow
def test_on_an_anchored_market_under_two_vmaps(anchored):
    def run(params, seconds):
        return jax.vmap(lambda key: figures(simulate_path(params, key, seconds)))(keys(150))

    got = jax.jit(jax.vmap(run, (None, 0)))(anchored.parameters(), jnp.array([4.0, 32.0]))
    np.testing.assert_array_equal(got, [from_the_study(anchored, x, 150) for x in (4, 32)])


@pytest.mark.slow
def test_records_go_with_their_lanes(msft):
    def run(recorder):
        def one(key):
            return simulate_path(msft.parameters(), key, 8.0, recorder=recorder)

        return jax.jit(jax.vmap(one))(keys(70)).record

    grid = qrjax.simulate(msft, 8, 70, record=2, seed=3).recorded["bid_1"]
    np.testing.assert_array_equal(run(TimeGrid.at(np.arange(0, 9, 2))).values.bids[0].ravel(), grid)
    np.testing.assert_array_equal(
        run(EveryEvent(16)).length, from_the_study(msft, 8, 70)[:, :4].sum(1)
    )


@pytest.mark.slow
def test_a_function_may_close_over_a_value_that_is_batched(msft):
    def run(scale, key):
        grid = TimeGrid.at([5.0], lambda world, _: scale * world.book.bids[0])
        return simulate_path(msft.parameters(), key, 5.0, recorder=grid).record.values[0]

    got = jax.jit(jax.vmap(run))(jnp.arange(70), keys(70))
    np.testing.assert_array_equal(got, np.arange(70) * from_the_study(msft, 5, 70)[:, 4])


@pytest.mark.slow
@pytest.mark.parametrize(("is_wide", "block"), [(False, 64), (True, 128)])
def test_a_few_lanes_of_a_users_own_code_fill_a_block(msft, monkeypatch, is_wide, block):
    """A network in a kernel of eight lanes took more memory to compile than the machine had."""

    class Clock(NamedTuple):
        inner: object

        def wait(self, *given):
            return self.inner.wait(*given)

    monkeypatch.setattr(lanes, "has_wide_vectors", lambda: is_wide)
    params = msft.parameters(Clock(msft.parameters().clock))
    run = jax.jit(jax.vmap(lambda x, key: figures(simulate_path(params, key, x))))
    seconds = np.resize([2.0, 20.0], 5)
    assert f"f32[{block}]" in str(run.trace(seconds, keys(5)).jaxpr)
    for first, x in enumerate(seconds[:2]):
        got = run(seconds, keys(5))[first::2]
        np.testing.assert_array_equal(got, from_the_study(msft, x, 5)[first::2])

    around, both = jax.jit(jax.vmap(run, (0, None))), np.tile([[2.0], [20.0]], 5)
    assert f"f32[2,{block}]" not in str(around.trace(both, keys(5)).jaxpr)
    np.testing.assert_array_equal(
        around(both, keys(5)), [from_the_study(msft, x, 5) for x in (2, 20)]
    )
