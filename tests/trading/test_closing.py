"""Not trading is never the cheap way out of an episode."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qrjax import Action, QrjaxError, Venue
from qrjax.engine import path_key
from qrjax.market.session import normalised
from qrjax.model.book import Book
from qrjax.model.events import BID
from qrjax.trading import ExecutionEnv, TradingEnv, execution, market_making
from qrjax.trading.learning.steering import sweep_cost
from qrjax.trading.resting import Resting

PATHS = 256


def test_a_sweep_by_hand(anchored):
    def cost(shares, own=()):
        book = Book(100, 102, (300, 0, 500, 900), (200, 400, 100, 900))
        world = SimpleNamespace(
            book=jax.tree.map(jnp.int32, book),
            key=(jnp.uint32(0), jnp.uint32(0)),
            depletions=jnp.int32(0),
            period=None,
        )
        return sweep_cost(anchored.parameters(), world, own, jnp.int32(shares))

    assert cost(0) == 0
    assert cost(650) == 200 * 1 + 400 * 2 + 50 * 3
    own_bid = Resting(side=BID, price=100, size=250, ahead=50, number=0)
    assert cost(-400, own=(own_bid,)) == 50 * 1 + 350 * 3


@pytest.mark.slow
def test_a_sweep_far_beyond_the_visible_book_costs_what_the_engine_charges(thin_anchored):
    """The agent waits, so `ExecutionEnv` sends it all at the last step."""
    env = ExecutionEnv.create(thin_anchored, 20_000, 2, 2, side="sell")
    params = thin_anchored.parameters()

    def episode(index):
        def step(state, _):
            after, _, reward, _ = env.step(state, 0.0)
            return after, (reward, sweep_cost(params, state.world, (), jnp.int32(-20_000)))

        return jax.lax.scan(step, env.reset(path_key(0, index))[0], length=2)[1]

    rewards, swept = jax.jit(jax.vmap(episode))(jnp.arange(16))
    assert swept[:, 1].min() > 8 * 20_000
    np.testing.assert_allclose(swept[:, 1], -20_000 * rewards[:, 1], rtol=1e-5)


def player(env, steps):
    """From parameters and the action at each step to each path's return and last position."""

    def episode(params, actions, index):
        def step(state, action):
            _, state, reward, done, info = env.step_env(None, state, action, params)
            return state, (reward, done, info["position"])

        state = env.reset(path_key(0, index), params)[1]
        rewards, done, positions = jax.lax.scan(step, state, actions)[1]
        last = done.argmax()
        return jnp.where(jnp.arange(steps) <= last, rewards, 0).sum(), positions[last]

    played = jax.jit(jax.vmap(episode, (None, None, 0)))
    return lambda params, actions: jax.device_get(played(params, actions, jnp.arange(PATHS)))


def mean_and_error(x):
    return x.mean(), x.std() / len(x) ** 0.5


@pytest.mark.slow
def test_shares_that_latency_keeps_from_filling_cost_what_filled_ones_do(anchored):
    def env(latency):
        return execution(anchored, 30_000, "30s", venue=Venue(taker_fee=0.003, latency=latency))

    prompt = env(0)
    play = player(prompt, 30)
    waiting = np.zeros(30, np.int32)
    filled, positions = play(prompt.default_params, waiting)
    assert (positions == 30_000).all()

    for latency in ("20ms", "2s", "100s"):
        leaves = jax.tree.leaves(env(latency).default_params)  # in the shape that is compiled
        returns, positions = play(
            jax.tree.structure(prompt.default_params).unflatten(leaves), waiting
        )
        assert (positions == 0).sum() >= 5
        saving, error = mean_and_error(returns - filled)
        assert abs(saving) < 3 * error < -0.1 * filled.mean()


def test_an_order_beyond_the_position_limit_is_refused(anchored):
    with pytest.raises(QrjaxError, match="max_position is 15,000"):
        execution(anchored, 30_000, side="sell", venue=Venue(max_position=15_000))


@pytest.mark.slow
def test_holding_a_position_to_the_end_costs_what_closing_it_does(anchored):
    """Marked to the mid, the large purchase would even be paid for the price that it has raised."""
    env = TradingEnv(
        anchored,
        "10s",
        observe=lambda view: view.position,
        act=lambda action, view: Action(take=20_000 * action - 40_000),
        actions=6,
        is_over=lambda view: view.position > 50_000,
        venue=Venue(latency=0, taker_fee=0.003),
    )
    play = player(env, 10)
    sell = 0
    wait = 2
    buy = 4
    buy_too_much = 5

    closed, positions = play(None, np.int32([buy, *[wait] * 8, sell]))
    assert not positions.any()
    held, positions = play(None, np.int32([buy, *[wait] * 9]))
    assert (positions == 40_000).all()
    saving, error = mean_and_error(held - closed)
    assert abs(saving) < 3 * error < -0.1 * closed.mean()

    stopped_out, positions = play(None, np.int32([buy_too_much, *[wait] * 9]))
    assert (positions == 60_000).all()
    assert stopped_out.mean() < 1.5 * closed.mean() < 0


@pytest.mark.parametrize(
    "make",
    [
        lambda market, duration: market_making(market, duration),
        lambda market, duration: execution(market, 1000, duration),
        lambda market, duration: ExecutionEnv.create(market, 1000, duration),
    ],
)
def test_an_episode_past_the_close_is_refused(anchored, make):
    session = normalised({"volume": [2, 1, 2]})
    market = anchored.replace(anchor=replace(anchored.anchor, session=session))
    make(market.at_time("15:50"), "10min")
    with pytest.raises(QrjaxError, match="after the close"):
        make(market.at_time("15:50"), "11min")
    with pytest.raises(QrjaxError, match="after the close"):
        make(market, "7h")
