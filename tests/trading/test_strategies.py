import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import Action, QrjaxError, Quote, Strategy, Venue
from qrjax.calibration import fit_race
from qrjax.engine import TimeGrid, path_key, simulate_path
from qrjax.engine.setup import Setup
from qrjax.experiment.estimates import mean_of, ratio_of
from qrjax.model.numerics.pytree import with_floats
from qrjax.model.numerics.time import Time
from qrjax.trading import ImbalanceStrategy, MarketMaker, NoRace, Race
from tests.helpers import assert_agree, assert_within, compilations, run_block
from tests.trading.marks import trades_outside_the_feedbacks_range


class Watcher(Strategy):
    def init(self):
        return {"calls": 0, "rings": 0}

    def update(self, state, view):
        state = {"calls": state["calls"] + 1, "rings": state["rings"] + view.on_timer}
        return state, Action(wake_in=0.25)


class Flicker(Strategy):
    slots = 1
    wakes_on_events = False

    def update(self, state, view):
        shares = jnp.where(view.orders[0].shares == 0, 1, 0)
        return state, Action(quotes=(Quote(view.book.bid_price - 3, shares),), wake_in=0.05)


class Coin(Strategy):
    shares: int = 1
    wakes_on_events = False

    def update(self, state, view):
        take = jnp.where(view.noise.uniform() < 0.5, self.shares, -self.shares)
        return state, Action(take=take, wake_in=1.0, strength=2.0)


def test_a_strategy_that_sends_nothing_leaves_the_path_unchanged(msft):
    bare = Setup(msft.parameters(signal=qrjax.OrnsteinUhlenbeck()), Time.of(60))
    watched = run_block(bare._replace(agent=Venue().trader(Watcher(), msft)))
    # What is held in reserve depends on when it was last needed, and is no part of the path.
    worlds = (x.world._replace(reserve=None) for x in (watched, run_block(bare)))
    jax.tree.map(np.testing.assert_array_equal, *worlds)
    np.testing.assert_array_equal(watched.agent.state["rings"], 240)
    np.testing.assert_array_equal(watched.agent.state["calls"], 241 + np.sum(watched.counts, 0))


@pytest.mark.parametrize("clock", ["exponential", "mixture", "empirical"])
@pytest.mark.slow
def test_flickering_a_deep_share_leaves_the_event_rate_unchanged(msft, clock):
    run = qrjax.trade(msft, Flicker(), 60, 1024, clock=clock)
    assert run.final["orders"].min() > 590
    alone = qrjax.simulate(msft, 60, 1024, clock=clock, seed=1).events_per_hour
    assert_agree(mean_of(60 * run.final["events"]), alone)


@trades_outside_the_feedbacks_range
def test_random_market_orders_lose_half_the_spread(msft):
    final = qrjax.trade(msft, Coin(), 60, 4096, venue=Venue(race=NoRace())).final
    half_spread = msft.start_books[:, 0].mean() / 2
    assert_within(ratio_of(-final["pnl"] / msft.tick, final["volume"]), half_spread)


@trades_outside_the_feedbacks_range
def test_a_users_race_rule_with_partial_fills(msft):
    class Half(Race):
        def probability(self, wait, strength):
            return jnp.where(wait < 0.1, 0.3 * strength, 1.0)

        def fraction(self, wait, strength, uniform):
            return 0.25

    final = qrjax.trade(
        msft, Coin(shares=8), 60.5, 256, venue=Venue(latency=0.1, race=Half())
    ).final
    assert_within(ratio_of(final["races_lost"], final["races"]), 0.4)
    won = final["races"] - final["races_lost"]
    np.testing.assert_array_equal(final["volume"], 8 * (61 - final["races"]) + 2 * won)


def test_fitted_latency_has_the_markets_mode_and_band(msft):
    paths = run_block(Setup(msft.parameters(), Time.of(0.5), Venue().trader(Coin(), msft)), 4096)
    logs = np.log(paths.agent.flight.arrival.to_ns() * 1e-9)
    assert_within(mean_of(logs), np.log(msft.latency.mode))
    width = np.log(msft.latency.high / msft.latency.low)
    assert np.exp(-((width / 2 / logs.std()) ** 2) / 2) == pytest.approx(0.7, abs=0.03)


@pytest.mark.slow
@pytest.mark.oldest
def test_a_race_is_fitted_from_a_log_of_orders():
    rng = np.random.default_rng(0)
    log_wait = rng.uniform(3, 5, 50_000)
    strength = rng.uniform(0, 1, 50_000)
    won = rng.uniform(size=50_000) < 1 / (1 + np.exp(5 - 1.5 * log_wait + 2 * strength))
    filled = won * rng.choice([50, 200], 50_000, p=[0.25, 0.75])
    table = {"wait_s": 10 ** (log_wait - 9), "strength": strength, "filled": filled, "shares": 200}
    race = fit_race(pd.DataFrame(table))
    assert [race.intercept, race.per_log_wait, race.per_strength] == pytest.approx(
        [-5, 1.5, -2], rel=0.06
    )
    assert race.probability(1e-5, 0.5) == pytest.approx(0.5, abs=0.01)
    assert (race.fraction(0, 0, 0.2), race.fraction(0, 0, 0.3)) == (0.25, 1)
    with pytest.raises(QrjaxError, match="column `shares`"):
        fit_race(pd.DataFrame(table).drop(columns="shares"))


def alpha(world, agent):
    return world.alpha


def test_the_signal_is_an_ornstein_uhlenbeck_process(msft):
    params = msft.parameters(signal=qrjax.OrnsteinUhlenbeck(half_life=60, strength=0))
    paths = run_block(Setup(params, Time.of(120), recorder=TimeGrid.at([0, 60, 120], alpha)), 8192)
    first, second, third = paths.record.values.T.astype(float)
    assert_within(mean_of(third**2), 0.25)
    assert_within(mean_of(second * third), 0.25 / 2)
    assert_within(mean_of(first * third), 0.25 / 4)


def test_a_users_signal_moves_the_price(msft):
    class Constant(qrjax.Signal):
        def init(self, noise):
            return 1.0

        def update(self, state, wait, book, noise):
            return state

    paths = run_block(Setup(msft.parameters(signal=Constant(strength=1.5)), Time.of(60)), 256)
    drift = mean_of(np.asarray(paths.mid_change))
    assert drift.value > 6 * drift.stderr


@pytest.mark.parametrize("name", ["signal", "imbalance", "market-maker"])
@trades_outside_the_feedbacks_range
def test_built_in_strategies_keep_their_inventory_limit(msft, name):
    fills = qrjax.trade(msft, name, "5min", 16, record="fills").to_frame()
    position = fills.groupby("path")["shares"].cumsum()
    assert 1500 < abs(position).max() <= 10 * msft.mes[0]
    if name == "market-maker":
        assert fills["passive"].mean() > 0.9
    else:
        assert not fills["passive"].any()


@trades_outside_the_feedbacks_range
def test_a_sweep_equals_its_points_run_alone_and_compiles_once(msft):
    grid = {"threshold": [0.6, 0.85], "self_impact": [0, 1], "m": [0, 0.02], "taker_fee": [0.003]}
    with compilations() as names:
        sweep = qrjax.sweep(msft, "imbalance", grid, 60, 16)
    assert len(names) == 2  # one kernel starts the paths, and one advances them
    assert list(sweep.to_frame())[:6] == [*grid, "pnl_mean", "pnl_stderr"]
    for index in (1, 7):
        point = sweep.points[index]
        venue = Venue(self_impact=point["self_impact"], taker_fee=0.003)
        strategy = ImbalanceStrategy(threshold=point["threshold"])
        alone = qrjax.trade(msft.with_impact(point["m"]), strategy, 60, 16, venue=venue)
        np.testing.assert_equal(sweep.accounts[index], alone.final)
    # Without m there is no self-impact.
    np.testing.assert_equal(sweep.accounts[0], sweep.accounts[2])

    panels = sweep.plot().axes
    assert [panel.get_xlabel() for panel in panels] == ["threshold", "self_impact", "m"]
    table = sweep.to_frame()
    for panel in panels:
        drawn = {tuple(point) for line in panel.lines for point in line.get_xydata()}
        assert drawn >= set(zip(table[panel.get_xlabel()], table["pnl_mean"], strict=True))


def test_a_time_grid_ends_at_the_final_account(msft):
    run = qrjax.trade(msft, MarketMaker(), 60, 16, venue=Venue(maker_fee=-0.002), record="20s")
    np.testing.assert_allclose(
        run.to_frame().query("time_s == 60")["pnl"], run.final["pnl"], atol=1e-4
    )
    over_time, histogram = run.plot().axes
    assert over_time.lines[0].get_ydata()[-1] == pytest.approx(run.final["pnl"][0], abs=1e-4)
    assert sum(bar.get_height() for bar in histogram.patches) == 16


@trades_outside_the_feedbacks_range
def test_64_bit_mode_changes_no_account(msft):
    narrow = qrjax.trade(msft, Coin(shares=5000), 60, 16).final
    with jax.enable_x64(True):
        np.testing.assert_equal(qrjax.trade(msft, Coin(shares=5000), 60, 16).final, narrow)


@pytest.mark.slow
@trades_outside_the_feedbacks_range
def test_a_strategy_with_matrices_and_scatter_runs(msft):
    class Fancy(Strategy):
        weights: jax.Array

        def init(self):
            return jnp.zeros(4), 0

        def update(self, state, view):
            history = state[0].at[state[1] % 4].set(view.book.imbalance)
            score = jnp.sort(self.weights @ history)[0]
            return (history, state[1] + 1), Action(take=jnp.where(score > 0.5, 1.0, jnp.nan))

    assert qrjax.trade(msft, Fancy(weights=np.eye(4)), 20, 16).final["position"].max() > 0


def test_a_parameter_that_would_wrap_around_is_refused(msft):
    with pytest.raises(QrjaxError, match="over 2"):
        qrjax.trade(msft, MarketMaker(max_inventory=10**10), 1, 1)


def made(update, init=lambda self: 0, **attributes):
    return type("Mine", (Strategy,), {"init": init, "update": update, **attributes})()


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        (
            made(lambda self, s, v: (s, Action(take=1 if v.signal > 0 else 0))),
            r"uses `if`.*line \d+",
        ),
        (made(lambda self, s, v: (s, Action(take=np.asarray(v.position)))), "to NumPy"),
        (made(lambda self, s, v: (s, Action(take=int(v.position)))), "Python number"),
        (made(lambda self, s, v: Action()), "must return a pair"),
        (made(lambda self, s, v: ((s, s), Action())), "same form"),
        (made(lambda self, s, v: (v.signal, Action())), "float32 in state.*0.0"),
        (made(lambda self, s, v: (s, Action(quotes=(Quote(1, 1),)))), "slots = 1"),
        (made(lambda self, s, v: (s, Action(take=jnp.ones(2)))), "single numbers"),
        (made(lambda self, s, v: (s, Action(take=v.future))), "AttributeError.*future.* pnl"),
        (made(lambda self, s, v: (s, Action(take=v.book.best_bid))), "It has .*bid_price, .*mid"),
        (made(lambda self, s, v: (s, Action(take=v.pnl > 0.5 & v.position))), "in parentheses"),
        (made(lambda self, s, v: (s, Action(wake_in="1s"))), "as in wake_in=1.0"),
        (made(lambda self, s, v: (1, Action()), Strategy.init), r"define `init\(self\)`"),
        (
            made(lambda self, s, v: (s, Action(take=np.random.default_rng().uniform() * v.mes))),
            "not pure",
        ),
        (made(lambda self, s, v: setattr(self, "x", 1)), "assigns to self"),
        (made(lambda self, s, v: (s, Action()), lambda self: "text"), "not a number"),
        (Watcher, r"instance, Watcher\(\)"),
        (Strategy(), "needs an `update`"),
    ],
)
def test_the_check_says_what_is_wrong(strategy, message):
    with pytest.raises(QrjaxError, match=message):
        qrjax.check_strategy(strategy)


def test_parameters_that_are_declared_the_usual_python_way_are_explained():
    class Bare(Strategy):
        k = 0.3

    class Assigned(Strategy):
        def __init__(self, k=0.3):
            self.k = k

    class Forwarding(Bare):
        def __init__(self, **given):
            vars(self).update(given)

    with pytest.raises(TypeError, match=r"Bare\.k is not a parameter. Only annotated"):
        Bare(k=0.5)
    with pytest.raises(AttributeError, match=r"`k: float = 0\.3`, with no __init__"):
        Assigned()
    assert Forwarding(k=0.5).k == 0.5


def test_a_strategy_that_never_trades_is_told_why(msft):
    def shown(**parameters):
        return repr(qrjax.trade(msft, MarketMaker(**parameters), 1e-6, 16))

    silent = shown(order_size=0.0)
    unfilled = shown()
    assert "It sent no order" in silent
    assert "nan" not in silent
    assert "No order filled" in unfilled
    assert "no trades" not in repr(qrjax.trade(msft, MarketMaker(), 60, 16))


def test_an_integer_stands_for_a_float_only_where_that_is_exact():
    class Sized(qrjax.Strategy):
        small: float = 0.5
        large: float = 0.5
        count: int = 1

        def update(self, state, view):
            return state, qrjax.Action()

    values = {"small": 3, "large": 2**24 + 1, "count": 2}
    part = with_floats(Sized(**{name: np.array(x, np.int32) for name, x in values.items()}))
    assert {name: x.item() for name, x in vars(part).items()} == values
    assert [x.dtype.kind for x in vars(part).values()] == ["f", "i", "i"]


def test_an_array_can_be_a_default_and_a_key_cannot_be_a_state():
    class Weighted(qrjax.Strategy):
        first: np.ndarray = np.arange(3.0)
        second: jnp.ndarray = jnp.ones(2)

        def init(self):
            return jax.random.key(0)

    assert (Weighted().first.tolist(), Weighted().second.tolist()) == ([0, 1, 2], [1, 1])
    with pytest.raises(qrjax.QrjaxError, match=r"random key.*view\.noise\.uniform"):
        qrjax.check_strategy(Weighted())


def test_the_pnl_that_a_strategy_sees_in_currency_is_the_accounts(msft):
    class Buyer(qrjax.Strategy):
        def init(self):
            return 0.0

        def update(self, state, view):
            return view.net_pnl, qrjax.Action(take=200 - view.position)

    market = msft.replace(multiplier=50)
    venue = qrjax.Venue(taker_fee=0.3, latency=0)
    agent = venue.trader(Buyer(), market)
    path = simulate_path(market.parameters(), path_key(0, 0), 5.0, agent=agent)
    ticks = path.agent.account.cash.to_int() + 200 * path.book.mid
    assert path.agent.state == pytest.approx(0.5 * ticks - 60)
