"""A path is the same however it is run. One fused product in millions would part two of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax.engine.running import compiling
from qrjax.fusion import NO_HINTS


@pytest.mark.slow
@pytest.mark.parametrize("study", ["simulate", "trade"])
def test_the_hints_change_no_result(anchored, monkeypatch, study):
    def final(**options):
        strategy = ["market-maker"] * (study == "trade")
        return getattr(qrjax, study)(anchored, *strategy, "10min", 128, seed=11, **options).final

    monkeypatch.setenv("QRJAX_CPU_HINTS", "1")
    hinted, used, obtain = final(), [], compiling.Program._obtain
    np.testing.assert_equal(final(block_size=1), hinted)
    monkeypatch.setenv("QRJAX_CPU_HINTS", "0")
    monkeypatch.setattr(compiling.Program, "_obtain", lambda *x: used.append(x[-1]) or obtain(*x))
    np.testing.assert_equal(final(), hinted)
    assert used == [NO_HINTS]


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
        lean = jax.lax.fori_loop(0, 3, lambda _, x: 0.9 * x + 0.01, view.book.imbalance)
        return state, qrjax.Action(take=100 * jnp.sign(lean) - view.position)


@pytest.mark.slow
def test_a_trace_says_when_it_may_not_be_or_is_not_the_path(msft):
    with pytest.warns(qrjax.QrjaxWarning, match="may not be the path"):
        qrjax.trace(msft, Looping(), "5s")
    run = qrjax.trade(msft, Looping(), "5s", 2)
    run.trace(1)
    run.final["position"][1] += 1
    with pytest.raises(qrjax.QrjaxError, match="could not be replayed"):
        run.trace(1)
