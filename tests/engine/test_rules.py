"""Rules of the model that the paper leaves open."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax.engine import EveryEvent, TimeGrid, path_key, simulate_path
from qrjax.engine.setup import Setup
from qrjax.execution.impact.children import ChildOrders
from qrjax.experiment.estimates import mean_of
from qrjax.model.next_event.clocks import ExponentialClock
from qrjax.model.numerics.time import Time
from tests.helpers import assert_agree, assert_within, compilations, run_block

CLOCKS = ["exponential", "mixture", "empirical"]


@pytest.mark.slow
def test_one_seed_gives_one_event_sequence_under_every_clock(msft):
    tables = [
        qrjax.simulate(msft.with_impact(0), 120, 1, record="events", clock=clock).to_frame()[:1000]
        for clock in CLOCKS
    ]
    for table in tables[1:]:
        assert len(table) == 1000
        assert not table["time_ns"].equals(tables[0]["time_ns"])
        pd.testing.assert_frame_equal(
            table.drop(columns="time_ns"), tables[0].drop(columns="time_ns")
        )


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("cell", [(10, 0), (0, 8), (35, 10), (20, 9)])
def test_every_clock_keeps_the_mean_wait(msft, clock, cell):
    words = np.random.default_rng(0).integers(0, 2**32, (2, 2_000_000), np.uint32)
    wait = msft.parameters(clock).clock.wait
    waits = jax.vmap(lambda *bits: wait(*map(np.int32, cell), bits))(*words)
    expected = msft.state_waits[cell[0]] if clock == "exponential" else msft.mean_waits[cell]
    assert_within(mean_of(np.asarray(waits, float)), expected)


def test_a_market_without_an_agent_has_no_drift(msft):
    assert_within(qrjax.simulate(msft, "2min", 16_384).mid_change_mean, 0)


def test_paths_start_from_stationary_books(msft):
    frame = qrjax.simulate(msft.with_impact(0), "10min", 1024, record="10min").to_frame()
    for queue in ("bid_1", "ask_2", "bid_4"):
        first, last = (mean_of(np.log1p(x[queue].to_numpy())) for _, x in frame.groupby("time_s"))
        assert_agree(first, last)


def test_looking_changes_nothing(msft):
    unseen = qrjax.simulate(msft, 60, 16).final
    grid, events = (qrjax.simulate(msft, 60, 16, record=record) for record in ("0.25s", "events"))
    np.testing.assert_equal(grid.final, unseen)
    np.testing.assert_equal(events.final, unseen)

    # The book at a grid time is the book before the next event.
    grid = grid.to_frame().query("path == 3")
    events = events.to_frame().query("day == 3")
    following = np.searchsorted(events["time_ns"], grid["time_s"] * 1e9, side="right")
    inside = following < len(events)
    books = events.loc[:, "bid_price":"ask_4"]
    np.testing.assert_array_equal(grid[books.columns][inside], books.iloc[following[inside]])


@pytest.mark.slow
@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.filterwarnings("ignore:The hourly rates")
def test_own_orders_do_not_speed_the_market_up(msft, clock):
    """With one mean wait for all cells, the event rate must not depend on what an agent does."""
    cell = (10, 0)
    even = msft.with_impact(0).replace(
        **{
            name: np.broadcast_to(getattr(msft, name)[cell], getattr(msft, name).shape)
            for name in ("mean_waits", "mixtures", "wait_histograms")
        }
    )
    busy = ChildOrders.of(np.arange(2400) / 20, np.tile([900, -900], 1200))
    events = np.sum(run_block(Setup(even.parameters(clock), Time.of(120), busy), 256).counts, 0)
    alone = qrjax.simulate(even, 120, 256, clock=clock, seed=1).events_per_hour
    assert_agree(mean_of(events * 30), alone)


@pytest.mark.parametrize(
    "options",
    [{"block_size": 1}, {"block_size": 64, "threads": 1}, {"block_size": 256, "threads": 3}],
)
def test_a_path_depends_on_seed_and_index_alone(msft, options):
    many = qrjax.simulate(msft, "5min", 300, seed=4, block_size=256).to_frame()
    pd.testing.assert_frame_equal(
        qrjax.simulate(msft, "5min", 70, seed=4, **options).to_frame(), many[:70]
    )
    assert not qrjax.simulate(msft, "5min", 70, seed=5, **options).to_frame().equals(many[:70])


def test_64_bit_mode_changes_no_result(msft):
    order = qrjax.Metaorder.twap(msft, duration=10, shares=6000)
    narrow = qrjax.impact(msft, order, 16, baseline=False)
    with jax.enable_x64(True):
        wide = qrjax.impact(msft, order, 16, baseline=False)
    np.testing.assert_array_equal(wide.curve.mean, narrow.curve.mean)
    assert wide.curve.cost == narrow.curve.cost


@pytest.mark.parametrize("clock", CLOCKS)
def test_no_dtype_is_promoted_implicitly(msft, clock):
    agent = ChildOrders.of([1.0], [100])
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        path = jax.eval_shape(
            lambda key: simulate_path(msft.parameters(clock), key, 5.0, agent=agent), path_key(0, 0)
        )
    assert {x.dtype.itemsize for x in jax.tree.leaves(path)} == {4}


@pytest.mark.slow
@pytest.mark.oldest
def test_nanoseconds_are_kept_after_a_thousand_hours(msft):
    """Long waits carry a path far, and the short ones among them must still be resolved."""
    waits = np.where(np.arange(42) < 21, 400.0, 29e-6).astype(np.float32)
    market = dataclasses.replace(msft, events_per_hour=9.0)
    slow = qrjax.simulate(market, "1000h", 16, record="events", clock=ExponentialClock(waits))
    table = slow.to_frame()
    short = table["time_ns"].diff()[(table["kind"] == "create") & (table["time_ns"] > 1e15)]
    assert table["time_ns"].iloc[-1] > 999 * 3600e9
    assert_within(mean_of(short.to_numpy()), 29_000)
    assert len(set(short % 10)) == 10


@pytest.mark.slow
def test_the_path_function_under_a_users_jit_and_vmap(msft):
    @jax.jit
    @jax.vmap
    def run(index):
        def path(recorder):
            return simulate_path(msft.parameters(), path_key(2, index), 30.0, recorder=recorder)

        return path(TimeGrid.at([0, 15, 30])), path(EveryEvent(100))

    grid, log = run(np.arange(16))
    study = qrjax.simulate(msft, 30, 16, seed=2).final
    np.testing.assert_array_equal(grid.mid_change, study["mid_change"])
    np.testing.assert_array_equal(grid.record.values.bids[0][:, -1], study["bid_1"])
    np.testing.assert_array_equal(log.record.length, np.sum(log.counts, 0))  # overflow shows
    assert log.record.values.event.size.shape == (16, 100)


@pytest.mark.filterwarnings("ignore:The hourly rates")
def test_new_values_do_not_recompile(msft):
    qrjax.simulate(msft, 5, 16)
    with compilations() as names:
        market = msft.with_impact(0.003).replace(mean_waits=2 * msft.mean_waits)
        qrjax.simulate(market, 9, 20, seed=8, block_size=128)
    assert names == []


def test_paths_that_take_turns_are_those_that_step_together(anchored):
    in_turns, together = (
        qrjax.simulate(anchored, "5min", 150, threads=1, block_size=size).final
        for size in (None, 128)
    )
    np.testing.assert_equal(in_turns, together)
