"""What can be checked of an accelerator without one: its code, and the sizes of its blocks."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax.engine import EveryEvent, TimeGrid
from qrjax.engine.path import path_shapes
from qrjax.engine.running import cluster, compiling, driver
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.kernels import PackedPaths, block_kernels
from qrjax.engine.running.sizing import Hardware, Work, sizes
from qrjax.engine.setup import Setup
from qrjax.fusion import NO_HINTS
from qrjax.model.numerics.time import Time
from qrjax.trading import EveryFill, MarketMaker
from qrjax.trading.agents.children import ChildOrders

GPU = Hardware(is_cpu=False, memory=1 << 30)


class Wide(qrjax.Strategy):
    weights: np.ndarray

    def update(self, state, view):
        hidden = jnp.full(len(self.weights), view.book.imbalance) @ self.weights
        return state, qrjax.Action(take=hidden[0])


def lowered_for_cuda(setup):
    batch = Batch.of([setup])
    like = jax.tree.map(lambda x: x.update(shape=(8, *x.shape)), path_shapes(batch.first))
    kernels = block_kernels(batch.structure, batch.varies, like, hints=NO_HINTS, on_cpu=False)
    start = jax.jit(kernels.start).trace(list(batch.leaves), np.uint32(0), np.zeros(8, np.uint32))
    block = jax.eval_shape(PackedPaths.of, start.out_info)
    advance = jax.jit(kernels.advance).trace(list(batch.leaves), block, np.int32(1))
    return [x.lower(lowering_platforms=("cuda",)).as_text() for x in (start, advance)]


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


@pytest.mark.parametrize(("width", "precisions"), [(8, set()), (100, {"HIGHEST"})])
def test_a_strategys_products_are_written_out_or_have_full_precision(msft, width, precisions):
    trader = qrjax.Venue().trader(Wide(weights=np.ones((width, width), np.float32)), msft)
    text = lowered_for_cuda(Setup(msft.parameters(), Time.of(1), trader))[1]
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert {x for line in products for x in re.findall("HIGHEST|DEFAULT", line)} == precisions
    assert bool(products) == bool(precisions)


def test_blocks_fit_the_work_and_the_memory(msft):
    def block(lanes, compiled=(), **recorder):
        batch = Batch.of([Setup(msft.parameters(), Time.of(1), **recorder)])
        return sizes(batch, Work(lanes, lanes), GPU, compiled).block

    assert (block(10**6), block(1000)) == (65_536, 1024)
    assert block(10**6, recorder=EveryEvent(2048)) == 512
    assert (block(10_000, [1024]), block(100, [1024]), block(10, [1024])) == (1024, 1024, 16)


@pytest.fixture
def on_a_stand_in(monkeypatch):
    """Runs are sized for a GPU. This notes each block's size and lanes, and runs it on the CPU."""
    seen, runner = [], driver.BlockRunner

    class Noted(runner):
        def __init__(self, program, seed, size, device):
            super().__init__(program, seed, 64, device)
            self.size = size

        def run(self, lanes, *others):
            seen.append((self.size, len(lanes)))
            return super().run(lanes, *others)

    monkeypatch.setattr(Hardware, "of", lambda device: GPU._replace(memory=16 << 30))
    monkeypatch.setattr(compiling.Program, "compiled_sizes", lambda *_: [])
    monkeypatch.setattr(driver, "BlockRunner", Noted)
    return seen


def test_a_run_to_a_standard_error_is_not_padded(msft, on_a_stand_in):
    order = qrjax.Metaorder([0], [600])
    qrjax.impact(msft, order, 10**6, observe=2, baseline=False, until_stderr=1, threads=1)
    assert set(on_a_stand_in) == {(1024, 1024)}


@pytest.mark.slow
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

    def run_blocks(client, job, size, blocks, threads):
        raise Sized(size, next(blocks))

    monkeypatch.setattr(cluster, "run_blocks", run_blocks)
    with pytest.raises(Sized) as sized:
        qrjax.simulate(msft, 1, 5000, scheduler=Client())
    assert sized.value.args == (8192, range(5000))
