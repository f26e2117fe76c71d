"""The environment over the trader that strategies use."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax import Action, QrjaxError, QrjaxWarning, Venue
from qrjax.engine import path_key, simulate_path
from qrjax.trading import Box, ExecutionEnv, MarketMaker, TradingEnv, execution, market_making
from qrjax.trading.check import view_shapes
from tests.trading.marks import learns_on_the_papers_model, trades_outside_the_feedbacks_range

VENUE = Venue(maker_fee=-0.002, taker_fee=0.003)
PATHS = 130


def play(env, policy, weights, steps):
    """Each step's reward, end and details, on the paths that studies run at seed 0."""

    def step(carry, key):
        seen, state = carry
        *carry, reward, done, info = env.step(key, state, policy(weights, seen))
        return tuple(carry), (reward, done, info)

    def episode(index):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(1), index), steps)
        return jax.lax.scan(step, env.reset(path_key(0, index)), keys)[1]

    reward, done, info = jax.device_get(jax.jit(jax.vmap(episode))(jnp.arange(PATHS)))
    assert done.any(1).all()
    return reward * (done.cumsum(1) == done), done, info


def shy(limit, seen):
    return (seen[1] > -limit).astype(int) + 2 * (seen[1] < limit)


@pytest.mark.slow
def test_rewards_add_up_to_the_pnl_of_trade_less_closing_beside_a_rival(anchored):
    rival = MarketMaker(order_size=3.0), Venue(latency=1e-3)
    env = market_making(anchored, 30, events=20, venue=VENUE, rivals=[rival])
    reward, done, info = play(env, shy, 0.3, 600)
    mine, _ = qrjax.trade(anchored, [(env.strategy(shy, 0.3), VENUE), rival], 30, PATHS)
    assert mine.final["volume"].mean() > 100
    closing = info["closing"][np.arange(PATHS), done.argmax(1)]
    np.testing.assert_allclose(reward.sum(1), mine.final["pnl"] - closing, atol=5e-3)
    half_a_tick_and_the_fee = 0.005 + 0.003
    assert (closing >= half_a_tick_and_the_fee * abs(mine.final["position"]) - 1e-4).all()
    assert closing.mean() > 1 and not info["closing"][~done].any()
    assert (info["truncated"] == done).all() and not info["terminated"].any()

    again = info["time"][:, 1:][done[:, :-1]]
    assert (info["time"][done] == 30).all()
    assert np.median(again) < 10 and len(set(again)) > len(again) / 2


@pytest.mark.slow
@pytest.mark.long
def test_rewards_of_an_execution_add_up_to_minus_its_cost_with_luck_or_without(anchored):
    def policy(_, seen):
        return jnp.where(seen[2] > 1.031, 3, 1)  # between two values that it can take

    env, calm = (execution(anchored, 4000, 20, side="sell", without_luck=x) for x in (False, True))
    (cost,) = qrjax.costs(anchored, 4000, 20, env.strategy(policy), PATHS, side="sell")
    assert cost.completed.value == 1
    np.testing.assert_allclose(-play(env, policy, (), 21)[0].sum(1), cost.paths["total"], atol=1e-3)

    costs = -play(calm, policy, (), 21)[0].sum(1)
    gaps = costs - (cost.paths["total"] - cost.paths["noise"])  # `costs` has a control of its own
    assert abs(gaps.mean()) < 3 * gaps.std() / PATHS**0.5 < cost.ticks.value / 10
    assert costs.std() < cost.paths["total"].std() / 2


@pytest.mark.slow
def test_an_agent_sees_the_others_trades_as_its_strategy_does(anchored):
    """Only `observe` reads them here, and nothing that runs within the market's loop."""
    env = TradingEnv(
        anchored,
        20,
        observe=lambda view: jnp.stack([view.market.bought, view.market.sold]),
        act=lambda action, view: Action(take=action),
        actions=2,
        venue=Venue(latency=0),
    )

    def buy_after_buyers(_, seen):
        return jnp.int32(seen[0] > seen[1])

    _, _, info = play(env, buy_after_buyers, (), 20)
    run = qrjax.trade(anchored, env.strategy(buy_after_buyers), 20, PATHS, venue=Venue(latency=0))
    assert run.final["position"].mean() > 1
    np.testing.assert_array_equal(info["position"][:, -1], run.final["position"])


def test_functions_are_checked_on_the_view_that_they_will_be_given(anchored):
    env = market_making(anchored)
    view = jax.eval_shape(lambda key: env.view(env.reset(key)[1]), jax.random.key(0))
    assert jax.tree.structure(view) == jax.tree.structure(view_shapes(2))
    for given, checked in zip(jax.tree.leaves(view), jax.tree.leaves(view_shapes(2)), strict=True):
        assert (given.shape, given.dtype) == (checked.shape, checked.dtype)


@pytest.mark.slow
def test_orders_in_64_bit_numbers_run_on_the_kernel(anchored):
    def act(action, view):
        return Action(take=action * jnp.float64(100.2), limit=jnp.int64(10**5))

    with jax.enable_x64(True):
        task = TASK | {"observe": lambda view: view.position, "act": act}
        env = TradingEnv(anchored, 5, venue=Venue(latency=0), backend="kernel", **task)
        _, state = env.reset(jax.random.key(0))
        position, *_ = env.step_env(None, state, 1)
    assert position == 100


@learns_on_the_papers_model
@trades_outside_the_feedbacks_range
def test_a_policy_stops_trading_where_its_episode_ends(msft):
    venue = Venue(latency=0)
    task = TASK | {"act": lambda a, _: Action(take=100 * a), "is_over": lambda v: v.position >= 200}
    strategy = TradingEnv(msft, 10, venue=venue, **task).strategy(lambda *_: 1)
    assert set(qrjax.trade(msft, strategy, 10, 8, venue=venue).final["position"]) == {200}


@pytest.mark.slow
@learns_on_the_papers_model
def test_gymnasium_accepts_a_continuous_task(msft):
    checker = pytest.importorskip("gymnasium.utils.env_checker")
    from qrjax.gym import GymEnv

    env = GymEnv(
        TradingEnv(
            msft,
            3,
            observe=lambda view: {"position": view.position[None], "time": view.time[None]},
            act=lambda action, view: Action(take=jnp.int32(100 * action[0])),
            actions=Box(-1.0, 1.0, (1,)),
            venue=Venue(latency=0),
        )
    )
    with pytest.warns(UserWarning, match="infinity"):
        checker.check_env(env, skip_render_check=True)
    env.reset(seed=0)
    steps = [env.step(np.float32([5])) for _ in range(3)]
    assert [(x[0]["position"][0], x[2]) for x in steps] == [(100, 0), (200, 0), (300, 1)]


TASK = {"observe": lambda v: v.time, "act": lambda a, v: Action(take=a), "actions": 2}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observe": lambda v: [v.time, v.pnl]}, "observe must return an array"),
        ({"observe": lambda v: "book"}, "result of observe"),
        ({"act": lambda a, v: a}, "act must return a qrjax.Action"),
        ({"act": lambda a, v: Action(take=jnp.stack([a, a]))}, "act.*take"),
        ({"act": lambda a, v: Action(quotes=(qrjax.Quote(1, a),))}, "slots=1"),
        ({"act": lambda a, v: Action(take=1) if a else Action()}, "act .*jnp.where"),
        ({"reward": lambda x: jnp.stack([x.pnl] * 2)}, "reward must return one number"),
        ({"is_over": lambda v: v.time}, "is_over must return one truth value"),
        ({"reward": lambda x: None}, "reward must return one number, not None"),
        ({"actions": (0, 1)}, "qrjax.trading.Box"),
        ({"step": 60}, "outlasts the episode"),
        ({"step": 1, "events": 5}, "step or events"),
    ],
)
@learns_on_the_papers_model
def test_a_wrong_function_is_named_before_compiling(msft, change, message):
    with pytest.raises(QrjaxError, match=message):
        TradingEnv(msft, 5, **TASK | change)


def test_only_the_papers_model_warns_a_learner_of_free_money(msft, anchored):
    with pytest.warns(QrjaxWarning, match="free money"):
        TradingEnv(msft, 5, **TASK)
    with pytest.warns(QrjaxWarning, match="free money"):
        ExecutionEnv.create(msft, 100)
    with warnings.catch_warnings(action="error", category=QrjaxWarning):
        TradingEnv(anchored, 5, **TASK)


@learns_on_the_papers_model
def test_a_wrong_action_is_named(msft):
    env = TradingEnv(msft, 5, **TASK)
    with pytest.raises(QrjaxError, match="policy's action is a float"):
        env.strategy(lambda weights, seen: seen)
    with pytest.raises(QrjaxError, match=r"shape \(3,\).*jax.vmap"):
        env.step(None, jax.eval_shape(env.reset, jax.random.key(0))[1], jnp.zeros(3, int))
    with pytest.raises(QrjaxError, match="observation first"):
        env.step(None, {"time": 0}, 0)
    with pytest.raises(QrjaxError, match=r"jax.random.key\(7\)"):
        env.reset(7)


def test_a_single_path_says_that_it_has_no_derivative(msft):
    params = msft.parameters()

    def moved(scale):
        scaled = jax.tree.map(lambda x: x * scale if x.dtype == "float32" else x, params)
        return scale * simulate_path(scaled, path_key(0, 0), 1.0).mid_change

    with pytest.warns(QrjaxWarning, match="no derivative.*qrjax.objective"):
        assert jax.eval_shape(jax.grad(moved), 1.0).shape == ()
