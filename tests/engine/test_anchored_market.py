"""An anchored market at work: its fair price, its impact, and the control variate."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import Action, Metaorder, QrjaxError, Quote
from qrjax.engine import TimeGrid, path_key, simulate_path
from qrjax.engine.setup import Setup
from qrjax.execution.impact.children import ChildOrders
from qrjax.experiment.control_variates import (
    controlled,
    controlled_moments,
    mean_and_covariance,
)
from qrjax.experiment.estimates import mean_of
from qrjax.model.numerics.time import Time
from qrjax.trading import ExecutionEnv
from tests.helpers import assert_agree, assert_within, run_block


def walk(world, agent):
    state = world.influences["fair_price"]
    return state.level, state.run.number, state.run.level


@pytest.mark.slow
def test_the_fair_price_has_its_variance_and_no_agent_changes_it(anchored):
    def walks(shares):
        agent = ChildOrders.of(np.arange(100.0), np.full(100, shares))
        setup = Setup(anchored.parameters(), Time.of(120), agent, TimeGrid.at(range(1, 121), walk))
        return run_block(setup, 512).record.values

    (level, run, start) = walks(1)
    (_, other_run, other_start) = walks(-5000)
    assert (run == other_run).mean() > 0.25
    assert (start == other_start)[run == other_run].all()
    moves = anchored.anchor.unit * np.diff(level[:, 19::20])
    assert_within(mean_of(moves.mean(1)), 0)
    assert_within(mean_of(np.mean(moves**2, 1)), anchored.anchor.volatility**2 * 20 / 3600)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "side", "share", "seconds"), [(0.5, "buy", 0.1, 600), (1.2, "sell", 0.02, 200)]
)
@pytest.mark.filterwarnings("ignore:Y = .* is more than the book")
def test_impact_follows_the_law_and_costs_half_a_spread_more(anchored, y, side, share, seconds):
    market = anchored.with_law(y)
    order = Metaorder.twap(market, side=side, volume_share=share, duration=seconds)
    study = qrjax.impact(market, order, 256, observe=3 * seconds)
    curve = study.curve
    assert_within((curve.mean[-1], curve.stderr[-1]), study.law[-1])
    assert curve.peak.value == pytest.approx(study.law[40], rel=0.1)
    own_cost = market.law.cost(order.times, order.shares) / abs(order.shares.sum())
    assert 0.35 < curve.cost.value - own_cost < 0.75
    assert study.cost_bps.value == pytest.approx(curve.cost.value * 0.01 / 30.885 * 1e4)
    assert study.cost_currency.value == pytest.approx(
        curve.cost.value * abs(order.shares.sum()) / 100
    )
    assert "Y = " in repr(study)
    assert "Y = " in study.plot().get_suptitle()


@pytest.mark.slow
def test_the_control_cuts_the_error_and_leaves_the_mean_and_the_risk(anchored):
    order = Metaorder.twap(anchored)
    curve = qrjax.impact(anchored, order, 256, observe=1800).curve
    agent = ChildOrders.of(order.times, order.shares)
    paths = run_block(Setup(anchored.parameters(), Time.of(1800), agent), 256)
    raw_cost = paths.agent.paid.to_int() / order.shares.sum() - paths.first_book.mid
    raw = mean_of(np.asarray(paths.mid_change, float))
    assert_agree((curve.mean[-1], curve.stderr[-1]), raw)
    assert curve.stderr[-1] < raw.stderr / 15
    assert curve.cost.stderr < mean_of(raw_cost).stderr / 10
    assert curve.cost_deviation == pytest.approx(raw_cost.std(ddof=1), rel=1e-3)
    regrouped = qrjax.impact(anchored, order, 256, observe=1800, block_size=64, threads=1).curve
    np.testing.assert_array_equal(regrouped.covariance, curve.covariance)


def test_a_control_is_unbiased_on_few_skewed_paths():
    """A multiple fitted on the paths that it corrects would be off by 0.1 here."""
    rng = np.random.default_rng(0)
    control = rng.exponential(size=(20_000, 8)) - 1
    sample = 0.5 * control + 0.2 * control**2
    means = np.array([controlled(y, c).mean() for y, c in zip(sample, control, strict=True)])
    assert_within(mean_of(means), 0.2)
    assert means.std() < 0.7 * sample.mean(1).std()
    for first in (0, 1):
        sums = controlled_moments(sample[0][:, None], control[0][:, None], first)
        mean, covariance = mean_and_covariance(sums)
        expected = mean_of(controlled(sample[0], control[0]))
        assert (mean[0], covariance[0, 0] ** 0.5) == pytest.approx(expected)


class Accumulate(qrjax.Strategy):
    """Buy up to a position, by market orders or on the bid, and hold it."""

    passive: float = 0.0
    slots = 1
    default_latency = 0.0

    def update(self, state, view):
        wanted = jnp.clip(30_000 - view.position, 0, 600)
        take = jnp.where((self.passive == 0) & (view.events_since_trade > 9), wanted, 0)
        return state, Action(take, quotes=(Quote(view.book.bid_price, self.passive * wanted),))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Y = .* is more than the book")
def test_passive_fills_have_impact_and_means_lose_their_luck(anchored):
    grid = {"passive": [0, 1], "self_impact": [0, 1], "y": [0.5, 1]}
    sweep = qrjax.sweep(anchored, Accumulate(), grid, 600, 64)
    for row, accounts in zip(sweep.rows, sweep.accounts, strict=True):
        assert np.median(accounts["position"]) == 30_000
        assert_within(mean_of(accounts["luck"]), 0)
        assert_agree((row["pnl_mean"], row["pnl_stderr"]), mean_of(accounts["fair_pnl"]))
        assert row["pnl_stderr"] < mean_of(accounts["pnl"]).stderr / 5
        impact = row["own_mark_mean"] / 300
        law = row["self_impact"] * anchored.with_law(row["y"]).law.steady_peak(30_000, 600)
        assert 0.8 * law <= impact <= 1.05 * law


def test_a_signal_drifts_the_price_by_its_closed_form(anchored):
    frame = qrjax.predictiveness(anchored, "5min", 256).to_frame().iloc[-1]
    speed = anchored.anchor.volatility / 60 / 300**0.5
    rate = np.log(2) / 300
    expected = 0.55 * speed * 0.5**2 * (1 - np.exp(-rate * 300)) / rate
    assert_within((frame["mean_ticks"], frame["stderr_ticks"]), expected)
    assert frame["stderr_ticks"] < expected / 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* of all that would trade")
def test_the_environment_costs_what_the_metaorder_does(anchored):
    env = ExecutionEnv.create(anchored, 40_000, 40, 8)

    def episode(index):
        def step(state, _):
            state, _, reward, _ = env.step(state, env.twap_action(state))
            return state, reward

        return jax.lax.scan(step, env.reset(path_key(0, index))[0], length=8)[1].sum()

    rewards = np.asarray(jax.jit(jax.vmap(episode))(jnp.arange(256)), float)
    order = Metaorder(5 * np.arange(8), np.full(8, 5000), 40)
    curve = qrjax.impact(anchored, order, 256).curve
    assert_agree(mean_of(-rewards), curve.cost)
    assert rewards.std(ddof=1) == pytest.approx(curve.cost_deviation, rel=1e-3)


class Walls(qrjax.Strategy):
    """Huge quotes on both sides. Each fill lifts the target toward the other quote."""

    slots = 2

    def update(self, state, view):
        on = view.time < 300
        position = view.position
        book = view.book
        bid = Quote(book.bid_price, jnp.where(on & (position <= 0), 10**6, 0))
        ask = Quote(book.ask_price, jnp.where(on & (position >= 0), -(10**6), 0))
        return state, Action(jnp.where(on, 0, -position), quotes=(bid, ask), wake_in=0.5)


@pytest.mark.slow
def test_walls_on_both_sides_do_not_harvest_their_own_impact(anchored):
    """If fills fed on each other, there would be more of them under a stronger law."""
    ys = (0.15, 0.5, anchored.anchor.largest_y(anchored))
    runs = [qrjax.trade(anchored.with_law(y), Walls(), 305, 128) for y in ys]
    assert max(run.pnl.value for run in runs) < 0
    assert_agree(runs[0].statistics["volume"], runs[-1].statistics["volume"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Y = .* is more than the book")
def test_nor_do_they_in_a_flow_without_news(without_news):
    run = qrjax.trade(without_news.with_law(0.5, decay=1 / 3), Walls(), 305, 128)
    assert run.pnl.value < 0
    assert run.statistics["volume"].value < without_news.volume_per_hour * 305 / 3600


def test_a_sweep_does_not_halt_the_market(anchored):
    def events(shares):
        setup = Setup(anchored.parameters(), Time.of(120), ChildOrders.of([1.0], [shares]))
        return np.sum(run_block(setup, 256).counts, 0)

    # A swept book is slow for a while, which costs the quietest paths a fifth of their events.
    assert np.quantile(events(200_000), 0.05) > 0.6 * np.quantile(events(1), 0.05)


@pytest.mark.filterwarnings("ignore:Y = .* is more than the book")
def test_a_checkpoint_resumes_and_knows_the_law(anchored, tmp_path):
    def curve(market, paths, **options):
        return qrjax.impact(market, None, paths, observe=600, **options).curve

    curve(anchored, 101, checkpoint=tmp_path)
    resumed = curve(anchored, 256, checkpoint=tmp_path)
    fresh = curve(anchored, 256)
    np.testing.assert_array_equal(resumed.mean, fresh.mean)
    assert curve(anchored.with_law(1), 256, checkpoint=tmp_path).cost.value > 1.5 * fresh.cost.value


def test_no_dtype_is_promoted_implicitly(anchored):
    params = anchored.parameters(signal=qrjax.OrnsteinUhlenbeck())
    agent = ChildOrders.of([1.0], [100])
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        path = jax.eval_shape(
            lambda key: simulate_path(params, key, 5.0, agent=agent), path_key(0, 0)
        )
    assert {x.dtype.itemsize for x in jax.tree.leaves(path)} == {4}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Y = .* is more than the book")
def test_the_law_is_matched_to_a_curve(anchored):
    truth = anchored.with_law(0.9, exponent=0.7, decay=0.55)
    target = qrjax.impact(truth, None, 512, seed=5).to_frame()
    match = qrjax.match_impact(anchored, paths=512, target=target, absolute=True)
    for name, (low, high) in match.intervals.items():  # the target has as much noise again
        assert_within(
            (match.parameters[name], (high - low) / 3.92 * 2**0.5), getattr(truth.law, name)
        )
        assert high - low < 0.2
    assert match.mse**0.5 < 0.1
    assert "matched to a measured curve" in repr(match)


@pytest.mark.filterwarnings("ignore:Y = .* is more than the book")
def test_a_file_keeps_the_anchor(anchored, tmp_path):
    market = anchored.with_law(0.7, decay=0.2, basis="from <our> desk")
    market.save(tmp_path / "m.qrjax")
    assert qrjax.load(tmp_path / "m.qrjax").anchor == market.anchor


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a, p: a.with_impact(0.02), "m must be 0"),
        (lambda a, p: a.with_law(-1), "y must be from 0 to 30"),
        (lambda a, p: a.with_law(decay=33), "decay must be from 0.05 to 0.95"),
        (lambda a, p: p.with_law(0.5), "not anchored"),
        (lambda a, p: qrjax.fit_law(pd.DataFrame(), p), "not anchored"),
        (lambda a, p: qrjax.Expectation(a, lambda path: 0, 1).sample(0, 0), "Use `gradient`"),
        (lambda a, p: qrjax.sweep(a, "signal", {"m": [0.1]}), "y, exponent, decay"),
        (lambda a, p: qrjax.anchor(p, 0), "volatility must be above zero"),
        (lambda a, p: qrjax.calibration.export_parameters(a, "x"), "only markets of the paper's"),
    ],
)
def test_what_does_not_apply_is_named(anchored, msft, call, message):
    with pytest.raises(QrjaxError, match=message):
        call(anchored, msft)
