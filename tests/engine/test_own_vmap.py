"""Under a user's `vmap`, every path is the one that a study runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax.engine import EveryEvent, TimeGrid, path_key, simulate_path


def keys(count):
    return jax.vmap(lambda i: path_key(3, i))(jnp.arange(count))


def figures(path):
    return jnp.stack([*path.counts, path.book.bids[0]])


def from_the_study(market, seconds, count):
    final = qrjax.simulate(market, seconds, count, seed=3).final
    return np.column_stack([final[x] for x in ("add", "cancel", "trade", "create", "bid_1")])


def test_lanes_with_their_own_horizons_give_the_studys_paths(msft):
    params = msft.parameters()
    seconds = np.resize([2.0, 20.0], 200)
    got = jax.jit(jax.vmap(lambda x, key: figures(simulate_path(params, key, x))))(
        seconds, keys(200)
    )
    for first, x in enumerate(seconds[:2]):
        np.testing.assert_array_equal(got[first::2], from_the_study(msft, x, 200)[first::2])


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


def test_a_function_may_close_over_a_value_that_is_batched(msft):
    def run(scale, key):
        grid = TimeGrid.at([5.0], lambda world, _: scale * world.book.bids[0])
        return simulate_path(msft.parameters(), key, 5.0, recorder=grid).record.values[0]

    got = jax.jit(jax.vmap(run))(jnp.arange(70), keys(70))
    np.testing.assert_array_equal(got, np.arange(70) * from_the_study(msft, 5, 70)[:, 4])


def test_tables_that_differ_along_the_outer_of_two_vmaps(msft, thin):
    both = jax.tree.map(lambda *x: jnp.stack(x), msft.parameters(), thin.parameters())

    def run(params):
        return jax.vmap(lambda key: figures(simulate_path(params, key, 8.0)))(keys(5))

    got = jax.jit(jax.vmap(run))(both)
    np.testing.assert_array_equal(got, [from_the_study(x, 8, 5) for x in (msft, thin)])


def test_one_path_outside_any_jit_and_many_in_a_scan(msft):
    params = msft.parameters()
    wanted = from_the_study(msft, 8, 3)
    np.testing.assert_array_equal(figures(simulate_path(params, path_key(3, 2), 8.0)), wanted[2])
    got = jax.lax.map(lambda key: figures(simulate_path(params, key, 8.0)), keys(3))
    np.testing.assert_array_equal(got, wanted)


def test_a_log_keeps_what_it_has_room_for_and_writes_no_further(msft):
    def run(capacity):
        def one(key):
            return simulate_path(msft.parameters(), key, 8.0, recorder=EveryEvent(capacity)).record

        return jax.jit(jax.vmap(one))(keys(20))

    short = run(3)
    long = run(2000)
    assert (short.length > 3).sum() > 10 and (long.length < 2000).all()
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b[:, :3]), short.values, long.values)
    assert not long.values.book.bid_price[:, -1].any()
