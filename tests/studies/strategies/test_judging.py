"""What is kept of a strategy's run, what it sees, its tear sheet, its trace, and its search."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import Action, Quote, Strategy
from qrjax.studies.strategies.evolution import Space, evolved
from qrjax.studies.strategies.free_parameters import FreeParameters
from qrjax.trading import MarketMaker, NoRace

VENUE = qrjax.Venue(latency="200us", maker_fee=-0.002, taker_fee=0.003)


class Busy(Strategy):
    """Quotes at the bid, and sells what it holds once that is 900 shares or the book leans down."""

    slots = 1

    def update(self, state, view):
        sells = (view.position >= 900) | (view.book.imbalance < -0.5)
        bid = Quote(view.book.bid_price, jnp.where(sells, 0, 300))
        return state, Action(take=jnp.where(sells, -view.position, 0), quotes=(bid,))


@pytest.fixture(scope="module")
def run(msft):
    return qrjax.trade(msft, Busy(), "60s", 16, venue=VENUE, record=["fills", "1s"], seed=3)


def test_fills_and_a_grid_of_one_run_agree(run):
    fills, grid = run.to_frame("fills"), run.to_frame()
    assert fills["passive"].any()
    for path, own in grid.groupby("path"):
        mine = fills[fills["path"] == path]
        before = np.searchsorted(mine["time_ns"], own["time_s"] * 1e9)
        assert (np.append(0, mine["shares"].cumsum())[before] == own["position"]).all()
    assert grid.groupby("path")["pnl"].last().to_numpy() == pytest.approx(
        run.final["pnl"], abs=0.01
    )


def test_the_tear_sheet_equals_a_plain_reading_of_the_records(run, msft):
    sheet = qrjax.judge(msft, Busy(), "60s", 16, venue=VENUE, horizons="1s,10s", seed=3)
    fills, grid = run.to_frame("fills"), run.to_frame("grid")
    pnl, position = (
        grid.pivot(index="time_s", columns="path", values=x) for x in ("pnl", "position")
    )
    gains = pnl.iloc[::6].diff().dropna().to_numpy()
    expected = {
        "pnl": run.pnl.value,
        "drawdown": (pnl.cummax() - pnl).max().mean(),
        "inventory": position.abs().to_numpy().mean(),
        "sharpe": gains.mean() / gains.std() * (252 * 6.5 * 600) ** 0.5,
    }
    assert {name: sheet.statistics[name].value for name in expected} == pytest.approx(
        expected, rel=1e-3
    )
    later = pd.merge(fills.assign(time_s=np.ceil(fills["time_ns"] * 1e-9 + 10)), grid)
    for role, own in later.groupby(later["passive"].map({True: "passive", False: "aggressive"})):
        edge = (own["shares"] * (own["mid"] - own["price"])).sum() / own["shares"].abs().sum()
        assert sheet.markouts[role][1].value == pytest.approx(edge)


def test_a_trace_replays_the_path(run):
    trace = run.trace(5)
    log, fills = trace.to_frame(), run.to_frame("fills").query("path == 5")
    own = log[log["what"] == "fill"]
    columns = ["time_ns", "price", "shares"]
    assert own[columns].to_numpy().tolist() == fills[columns].to_numpy().tolist()
    assert log["time_ns"].is_monotonic_increasing
    final = {name: x[5] for name, x in run.final.items()}
    counts = trace.counts
    assert (counts["order"], counts["race"]) == (final["orders"], final["races"])
    assert (log["note"] == "lost").sum() == final["races_lost"]
    assert (log["who"] == "market").sum() == final["events"]
    assert log["position"].iloc[-1] == final["position"]
    # All that joined a queue was cancelled, was filled, or is still there.
    kinds = log["what"].mask(log["note"] == "maker", "made").where(log["who"] == "strategy")
    shares = log.groupby(kinds)["shares"].sum()
    assert 0 <= shares["rest"] - shares["cancel"] - shares["made"] <= 300
    sent, arrived = (log["time_ns"][log["what"] == x] for x in ("order", "rest"))
    assert set(arrived - 200_000) <= set(sent)

    # Each order's life begins with its `rest`, and it only moves up the queue.
    lives, rests = trace.resting_orders().groupby("order"), log[log["what"] == "rest"]
    first = lives.first()
    assert first[columns].to_numpy().tolist() == rests[columns].to_numpy().tolist()
    assert [f"{x} ahead" for x in first["ahead"]] == rests["note"].tolist()
    assert lives["ahead"].diff().max() <= 0 > lives["ahead"].diff().min()
    assert -lives["shares"].diff().sum() == shares["cancel"] + shares["made"]
    places = trace.plot().axes[1].collections[0].get_segments()
    assert [x[0, 1] for x in places] == first["ahead"].tolist()


@pytest.mark.slow
def test_a_strategy_sees_the_markets_trades_and_prints_real_calls_only(msft, capfd):
    class Printing(Strategy):
        wakes_on_events = False

        def update(self, state, view):
            jax.debug.print("{} {} {} {} {} {} {}", view.time, *view.market)
            return state, Action(wake_in=10)

    qrjax.trade(msft, Printing(), "30s", 2)
    jax.effects_barrier()
    seen = np.loadtxt(capfd.readouterr().out.splitlines())
    assert seen[:, 0].tolist() == [0, 10, 20, 30] * 2

    events = qrjax.simulate(msft, "30s", 2, record="events").to_frame().query("kind == 'trade'")
    events["price"] = events["ask_price"].where(events["side"] > 0, events["bid_price"])
    for row, (path, time) in zip(seen[[2, 7]], [(0, 20), (1, 30)], strict=True):
        past = events[(events["day"] == path) & (events["time_ns"] <= time * 1e9)]
        recent = past[past["time_ns"] > (time - 10) * 1e9].groupby("side")["filled"].sum()
        last, vwap = past.iloc[-1], np.average(past["price"], weights=past["filled"])
        expected = [past["filled"].sum(), vwap, recent.get(1, 0), recent.get(-1, 0), last["price"]]
        assert row[1:] == pytest.approx([*expected, last["side"] * last["filled"]], rel=1e-6)


def test_a_plain_print_is_explained():
    class Chatty(Strategy):
        def update(self, state, view):
            print(view.position)
            return state, Action()

    with pytest.warns(qrjax.QrjaxWarning, match="jax.debug.print"):
        qrjax.check_strategy(Chatty())


def test_a_price_in_currency_is_caught(msft):
    class Priced(Strategy):
        price: float
        slots, wakes_on_events = 1, False

        def update(self, state, view):
            return state, Action(quotes=(Quote(self.price, 100),))

    with pytest.raises(qrjax.QrjaxError, match=r"30, which looks like currency.* is 3087"):
        qrjax.trade(msft, Priced(price=30.88), "1s", 2)
    assert qrjax.trade(msft, Priced(price=1000.0), "1s", 2).final["orders"].tolist() == [1, 1]


class Policy(Strategy):
    """Buys in 20 steps, and faster or slower than evenly as its weights say."""

    weights: jax.Array
    shares: int = 10_000
    wakes_on_events, default_latency, default_signal = False, 0.0, qrjax.OrnsteinUhlenbeck()

    def update(self, state, view):
        steps = jnp.maximum(jnp.rint((300 - view.time) / 15), 1)
        inputs = jnp.stack([view.signal, view.book.imbalance, jnp.float32(1)])
        share = jnp.minimum(jnp.exp(self.weights @ inputs) / steps, 1)
        take = jnp.where(steps > 1, share, 1) * (self.shares - view.position)
        return state, Action(take=take, wake_in=15)


def test_weights_do_not_flood_titles():
    assert repr(Policy(weights=jnp.ones((4, 16)))) == "Policy(weights=<64 numbers>, shares=10000)"
    assert repr(Policy(weights=np.float32([0.1, 2]))) == "Policy(weights=[0.1, 2.0], shares=10000)"


def test_the_search_finds_a_noisy_peak_within_its_bounds():
    rng, peak = np.random.default_rng(0), np.array([3.0, -0.2, 40.0])
    space = Space(
        np.array([1.0, 0, 10]), np.array([0.5, 0.3, 5]), np.full(3, -9.0), np.array([2.0, 9, 99])
    )

    def score(x):
        return -np.sum(((x - peak) / space.scale) ** 2, 1) + rng.normal(size=len(x))

    assert evolved(score, space, 60, 16, rng) == pytest.approx([2, -0.2, 40], rel=0.1, abs=0.1)


def test_free_parameters_keep_their_shapes_and_types():
    start = Policy(weights={"a": jnp.zeros((2, 2)), "b": 0.5})
    assert FreeParameters(start, None).names == ["weights"]
    found = FreeParameters(start, {"shares": ("1k", "5k"), "weights": None})
    assert found.space.start.tolist() == [5000, 0, 0, 0, 0, 0.5]
    new = found.strategy(np.arange(6) + 0.6)
    assert (new.shares, new.weights["b"], new.weights["a"].shape) == (1, 5.6, (2, 2))
    each = FreeParameters(Policy(weights=jnp.ones(2)), {"weights": ([0, -4], [0.5, 4])}).space
    assert (each.start.tolist(), each.scale.tolist()) == ([0.5, 1], [0.125, 2])
    with pytest.raises(qrjax.QrjaxError, match="low, high"):
        FreeParameters(MarketMaker(), {"threshold": (-1, 1)})


@pytest.mark.slow
def test_a_policy_that_sees_the_signal_beats_twap(anchored):
    result = qrjax.optimise(
        anchored, Policy(weights=jnp.zeros(3)), "286s", 1024, objective=lambda x: x["cash"],
        generations=10, training_paths=16, audit=False, venue=qrjax.Venue(race=NoRace()),
    )  # fmt: skip
    assert (result.final["position"] == 10_000).all()
    assert result.gain.value > 3 * result.gain.stderr
    assert result.strategy.weights[0] > 0


def test_optimising_warns_of_a_market_that_can_be_gamed(msft):
    with pytest.warns(qrjax.QrjaxWarning, match="can be gamed.*drip odd-lot sales"):
        result = qrjax.optimise(msft, "imbalance", "10s", 16, generations=2, training_paths=4)
    assert min(vars(result.strategy).values()) >= 0


def test_a_difference_on_an_anchored_market_has_a_third_of_the_error(anchored):
    first, second = (
        qrjax.trade(anchored, MarketMaker(threshold=x), "10min", 128) for x in (1.0, 0.5)
    )
    difference = first.versus(second)
    raw = [x.final["pnl"].std() / 128**0.5 for x in (first, second)]
    assert difference.pnl.stderr < np.hypot(*raw) / 3
    assert difference.pnl.value == pytest.approx((first.pnl - second.pnl).value)
    with pytest.raises(qrjax.QrjaxError, match="same seed"):
        first.versus(qrjax.trade(anchored, MarketMaker(), "1s", 128, seed=1))


def test_a_tear_sheet_names_like_strategies_and_no_thin_markout_sets_its_axis(msft):
    makers = MarketMaker(threshold=0.5), MarketMaker(threshold=0.9)
    sheet = qrjax.judge(msft, makers[0], "60s", 64, against=makers[1], horizons=[1, 10, 30])
    sheet.paths["passive"][0, -1] = 40 * sheet.paths["passive_shares"][:, -1].sum()
    assert sheet.markouts["passive"][-1].value > 30
    table, *_, markouts = sheet.plot().axes
    headings = {x.get_text() for x in table.texts}
    assert {"MarketMaker\nthreshold=0.5", "MarketMaker\nthreshold=0.9"} <= headings
    low, high = markouts.get_ylim()
    assert -2 < low < sheet.markouts["passive"][0].value < high < 2
