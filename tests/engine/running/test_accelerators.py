"""What can be checked of an accelerator without one: its code, and the sizes of its blocks."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax.engine import EveryEvent, TimeGrid
from qrjax.engine.running import cluster, driver
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.program import Program
from qrjax.engine.running.sizing import Hardware, sizes
from qrjax.engine.setup import Setup
from qrjax.execution.impact.children import ChildOrders
from qrjax.kernel.machine import this_processor
from qrjax.kernel.plain import block_function, block_shapes
from qrjax.model.next_event.order_flow import BUCKETS, bucket_edges, size_row
from qrjax.model.numerics.time import Time
from qrjax.trading import EveryFill, MarketMaker

GPU = Hardware(is_cpu=False, memory=1 << 30)


class Wide(qrjax.Strategy):
    weights: np.ndarray

    def update(self, state, view):
        hidden = jnp.full(len(self.weights), view.book.imbalance) @ self.weights
        return state, qrjax.Action(take=hidden[0])


def lowered_for_cuda(setup):
    batch = Batch.of([setup])
    program = Program.of(batch)
    rooms = [part.capacity for part in setup.recorder.parts]
    loops = [
        (program.start, (*batch.varies, False, True), ()),
        (program.advance, batch.varies, rooms),
    ]
    return [
        jax.jit(block_function(loop, varies, rooms))
        .trace(*block_shapes(loop, varies, 8))
        .lower(lowering_platforms=("cuda",))
        .as_text()
        for loop, varies, rooms in loops
    ]


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_without_a_callback(msft, anchored):
    params = msft.replace(day_deviation=0.1).parameters("empirical", qrjax.OrnsteinUhlenbeck())
    maker = qrjax.Venue().trader(MarketMaker(), msft)
    for setup in (
        Setup(params, Time.of(1), recorder=EveryEvent(64)),
        Setup(anchored.parameters(), Time.of(2), ChildOrders.of([0], [1]), TimeGrid.at([0, 2])),
        Setup(msft.parameters("exponential"), Time.of(1), maker, EveryFill(64)),
    ):
        for text in lowered_for_cuda(setup):
            assert "stablehlo.gather" in text
            assert "callback" not in text
            assert "f64" not in text


def test_a_strategys_products_have_full_precision(msft):
    trader = qrjax.Venue().trader(Wide(weights=np.ones((8, 8), np.float32)), msft)
    text = lowered_for_cuda(Setup(msft.parameters(), Time.of(1), trader))[1]
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert {x for line in products for x in re.findall("HIGHEST|DEFAULT", line)} == {"HIGHEST"}


def test_a_quotient_that_is_a_digit_short_finds_the_same_row_of_sizes():
    """A GPU divides so. Each edge of a row is a queue of a whole number of shares here."""
    queues = 800 * bucket_edges()[:-1]
    short = np.nextafter(np.float32(queues / 800), np.float32(0))
    assert size_row(0, 0, short, 1).tolist() == list(range(BUCKETS))
    assert size_row(0, 0, queues[1:] - 1, 800).tolist() == list(range(BUCKETS - 1))


def test_blocks_fit_the_work_and_the_memory(msft):
    def block(lanes, memory=16 << 30, **recorder):
        batch = Batch.of([Setup(msft.parameters(), Time.of(1), **recorder)])
        return sizes(batch, lanes, GPU._replace(memory=memory)).block

    assert (block(10**6), block(1000)) == (65_536, 1024)
    assert block(10**6, memory=1 << 28) == 16_384
    assert block(10**6, memory=1 << 30, recorder=EveryEvent(2048)) == 2048


@pytest.fixture
def on_a_stand_in(monkeypatch):
    """Runs are sized for a GPU. This notes each block's size and lanes, and runs it on the CPU."""
    seen = []
    runner = driver.BlockRunner

    class Noted(runner):
        def __init__(self, batch, seed, size, device, backend):
            super().__init__(batch, seed, 64, device, backend)
            self.size = size

        def run(self, lanes, *others):
            seen.append((self.size, len(lanes)))
            return super().run(lanes, *others)

    monkeypatch.setattr(Hardware, "of", lambda device: GPU._replace(memory=16 << 30))
    monkeypatch.setattr(driver, "BlockRunner", Noted)
    return seen


def test_a_run_to_a_standard_error_is_not_padded(msft, on_a_stand_in):
    order = qrjax.Metaorder([0], [600])
    qrjax.impact(msft, order, 10**6, observe=2, baseline=False, until_stderr=1, threads=1)
    assert set(on_a_stand_in) == {(64, 64)}


def test_recorded_paths_run_side_by_side(msft, on_a_stand_in):
    qrjax.simulate(msft, "20min", 20, record="events", threads=1)
    assert on_a_stand_in == [(32, 20)]


def test_a_cluster_is_sized_by_its_workers(msft, monkeypatch):
    class Client:
        def nthreads(self):
            return {"worker": 1}

        def run(self, function):
            return {"worker": GPU}

        def get_executor(self): ...

    class Sized(Exception): ...

    def run_blocks(client, plan, blocks, threads):
        raise Sized(plan.size, next(blocks))

    monkeypatch.setattr(cluster, "run_blocks", run_blocks)
    with pytest.raises(Sized) as sized:
        qrjax.simulate(msft, 1, 5000, scheduler=Client())
    assert sized.value.args == (8192, range(5000))


def test_a_cpu_does_not_share_out_less_than_a_vector_of_paths(msft):
    batch = Batch.of([Setup(msft.parameters(), Time.of(1))])
    cpu = Hardware(is_cpu=True, memory=1 << 30)
    width = this_processor().lanes
    assert sizes(batch, width // 2, cpu).task == width
    assert sizes(batch, 1, cpu).task == 1  # which runs as scalars


@pytest.mark.parametrize("times", [1000, 3000, 14_400])
def test_a_longer_grid_takes_no_more_of_a_cpus_memory(msft, times):
    grid = TimeGrid.at(np.arange(times))
    batch = Batch.of([Setup(msft.parameters(), Time.of(times), recorder=grid)])
    task = sizes(batch, 10**6, Hardware(is_cpu=True, memory=1 << 30)).task
    assert task * times <= 250_000
    assert task % this_processor().lanes == 0
