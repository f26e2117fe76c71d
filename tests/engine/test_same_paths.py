"""A path is the same however it is run. One fused product in millions would part two of them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax.engine import TimeGrid, path_key, simulate_path
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.program import Program
from qrjax.engine.setup import Setup
from qrjax.execution.impact.children import ChildOrders
from qrjax.kernel import compiled, machine
from qrjax.kernel.codegen.lanes import module_text
from qrjax.model.numerics.time import Time
from tests.helpers import run_block

PROCESSORS = {
    "AVX2": machine.Processor("x86_64-unknown-linux-gnu", "haswell", ""),
    "AVX-512": machine.Processor(
        "x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f,+avx512vl"
    ),
    "Arm": machine.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", ""),
    "Apple": machine.Processor("arm64-apple-darwin", "apple-m1", ""),
}


def final(market, study, duration="10min", paths=128, **options):
    strategy = ["market-maker"] if study == "trade" else []
    return getattr(qrjax, study)(market, *strategy, duration, paths, seed=11, **options).final


@pytest.mark.parametrize("study", ["simulate", "trade"])
def test_one_lane_or_many_and_any_threads_give_the_same_paths(anchored, study):
    usual = final(anchored, study, paths=40)
    np.testing.assert_equal(final(anchored, study, paths=40, block_size=1), usual)
    np.testing.assert_equal(final(anchored, study, paths=40, block_size=7, threads=3), usual)


@pytest.mark.skipif("+avx2" not in machine.this_processor().features, reason="it needs AVX2")
def test_code_for_avx2_gives_the_same_paths(anchored, monkeypatch):
    usual = final(anchored, "trade")
    older = PROCESSORS["AVX2"]._replace(triple=machine.this_processor().triple)
    monkeypatch.setenv("QRJAX_KEEP_COMPILED", "0")
    monkeypatch.setattr(compiled, "this_processor", lambda: older)
    monkeypatch.setattr(compiled, "_stored", compiled._Stored)
    np.testing.assert_equal(final(anchored, "trade"), usual)


@pytest.mark.parametrize(
    ("name", "vector_sum"),
    [
        ("AVX2", "vaddps\t%ymm"),
        ("AVX-512", "vaddps\t%zmm"),
        ("Arm", "fadd\tv"),
        ("Apple", "fadd.4s"),
    ],
)
def test_each_processor_gets_vector_code(msft, name, vector_sum):
    batch = Batch.of([Setup(msft.parameters(), Time.of(1), ChildOrders.of([0], [1]))])
    processor = PROCESSORS[name]
    traced = Program.of(batch).advance.traced
    text = module_text(
        traced, batch.varies, processor.lanes, processor.triple, processor.has_avx_512
    )
    assembly = processor.target().emit_assembly(machine.optimised(text, processor.target()))
    assert vector_sum in assembly
    assert re.search(r"\t(vfmadd\d+ps|fmla)", assembly)


@pytest.mark.slow
@pytest.mark.oldest
@pytest.mark.parametrize(("name", "study"), [("msft", "simulate"), ("anchored", "trade")])
def test_the_plain_back_end_gives_the_same_paths(request, name, study):
    """XLA fuses some products with their sums, which parts about one path in ten an hour."""
    market = request.getfixturevalue(name)
    kernel, plain = (final(market, study, "20s", 64, backend=x) for x in ("kernel", "plain"))
    counts = [key for key, x in kernel.items() if x.dtype.kind == "i"]
    assert np.all([kernel[key] == plain[key] for key in counts], axis=0).mean() > 0.9


class Sorting(qrjax.Strategy):
    def update(self, state, view):
        smallest = -jax.lax.top_k(-jnp.array(view.book.bids), 1)[0][0]
        return state, qrjax.Action(take=jnp.minimum(smallest, 100) - view.position)


class NotSorting(qrjax.Strategy):
    def update(self, state, view):
        smallest = jnp.array(view.book.bids).min()
        return state, qrjax.Action(take=jnp.minimum(smallest, 100) - view.position)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* lie outside the range in which")
def test_a_step_that_cannot_be_lowered_falls_back_and_names_the_operation(msft):
    options = {"duration": "5s", "paths": 8, "record": ["fills", "1s"]}
    with pytest.warns(qrjax.QrjaxWarning, match="cannot lower the operation `top_k`") as caught:
        sorting = qrjax.trade(msft, Sorting(), **options)
    assert sum("cannot lower" in str(x.message) for x in caught) == 1
    other = qrjax.trade(msft, NotSorting(), **options)
    np.testing.assert_equal(sorting.fills["shares"], other.fills["shares"])
    np.testing.assert_equal(sorting.recorded, other.recorded)
    with pytest.raises(qrjax.QrjaxError, match="cannot lower the operation `top_k`"):
        qrjax.trade(msft, Sorting(), backend="kernel", **options)


def test_a_back_end_that_does_not_exist_is_named(msft, monkeypatch):
    monkeypatch.setenv("QRJAX_BACKEND", "xla")
    with pytest.raises(qrjax.QrjaxError, match="QRJAX_BACKEND must be one of kernel, plain"):
        qrjax.simulate(msft, 1, 2)


class Timed(qrjax.Strategy):
    slots = 1
    wakes_on_events = False

    def update(self, state, view):
        take = jnp.where(view.signal > 0, 300, -300)
        quote = qrjax.Quote(view.book.bid_price, 200)
        return state, qrjax.Action(take=take, quotes=(quote,), wake_in=0.3)


def test_a_path_is_the_same_to_the_bit_in_any_company(anchored):
    params = anchored.parameters(signal=qrjax.OrnsteinUhlenbeck())
    setup = Setup(params, Time.of(600), qrjax.Venue().trader(Timed(), anchored))
    # Another lane's need may have a reserve drawn early, and that is the one thing that may differ.
    few, many = (run_block(setup, paths).world._replace(reserve=None) for paths in (3, 64))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b[:3]), few, many)


@pytest.mark.slow
def test_looks_between_two_events_and_at_an_order_are_alike_on_both_back_ends(thin):
    times = np.sort([0, 0, *range(1, 21), *np.linspace(7, 7.3, 300)])
    children = ChildOrders.of([0, 3, 3, 7.1005, 20], [900, -300, 2500, 400, 700])
    grid = TimeGrid.at(times, lambda world, agent: (world.book.bid_price, agent.child))
    params = thin.parameters()
    kernel = run_block(Setup(params, Time.of(20), children, grid), 8).record

    def plain(index):
        key = path_key(0, index)
        return simulate_path(params, key, 20, agent=children, recorder=grid, backend="plain").record

    jax.tree.map(np.testing.assert_array_equal, kernel, jax.vmap(plain)(jnp.arange(8)))
    assert (kernel.values[1] == np.searchsorted([0, 3, 3, 7.1005, 20], times)).all()


@pytest.mark.slow
def test_recording_and_tracing_change_no_path(anchored):
    run = qrjax.trade(anchored, "market-maker", "10min", 64, seed=11)
    judged = qrjax.judge(anchored, "market-maker", "10min", 64, seed=11)
    np.testing.assert_equal(judged.final, run.final)
    for path in range(64):
        log = run.trace(path).log
        fills = log["what"] == "fill"
        assert -log["shares"][fills] @ log["price"][fills] == round(run.final["cash"][path] * 100)


class Looping(qrjax.Strategy):
    def update(self, state, view):
        smoothed = jax.lax.fori_loop(0, 3, lambda _, x: 0.9 * x + 0.01, view.book.imbalance)
        return state, qrjax.Action(take=100 * jnp.sign(smoothed) - view.position)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* lie outside the range in which")
def test_a_trace_says_when_it_is_not_the_path(msft):
    run = qrjax.trade(msft, Looping(), "5s", 2)
    run.trace(1)
    run.final["position"][1] += 1
    with pytest.raises(qrjax.QrjaxError, match="could not be replayed"):
        run.trace(1)
