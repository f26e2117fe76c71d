"""What is kept of a strategy's run, what the strategy sees, and how two runs compare."""

import dataclasses
import re

import jax
import numpy as np
import pytest

import qrjax
from qrjax import Action, QrjaxError, Quote, Strategy
from qrjax.market.session import Session
from qrjax.studies import Trading
from qrjax.trading import MarketMaker
from tests.studies.strategies.samples import made_up_accounts


def test_fills_and_a_grid_of_one_run_agree(busy_run):
    fills = busy_run.to_frame("fills")
    grid = busy_run.to_frame()
    assert fills["passive"].any()
    for path, own in grid.groupby("path"):
        mine = fills[fills["path"] == path]
        before = np.searchsorted(mine["time_ns"], own["time_s"] * 1e9)
        assert (np.append(0, mine["shares"].cumsum())[before] == own["position"]).all()
    assert grid.groupby("path")["pnl"].last().to_numpy() == pytest.approx(
        busy_run.final["pnl"], abs=0.01
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The kernel cannot lower the operation `debug_print`")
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
        last = past.iloc[-1]
        vwap = np.average(past["price"], weights=past["filled"])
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
        slots = 1
        wakes_on_events = False

        def update(self, state, view):
            return state, Action(quotes=(Quote(self.price, 100),))

    with pytest.raises(qrjax.QrjaxError, match=r"30, which looks like currency.* is 3087"):
        qrjax.trade(msft, Priced(price=30.88), "1s", 2)
    assert qrjax.trade(msft, Priced(price=1000.0), "1s", 2).final["orders"].tolist() == [1, 1]


def test_a_difference_on_an_anchored_market_has_a_third_of_the_error(anchored):
    first = qrjax.trade(anchored, MarketMaker(threshold=1.0), "10min", 128)
    second = qrjax.trade(anchored, MarketMaker(threshold=0.5), "10min", 128)
    difference = first.versus(second)
    raw = [x.final["pnl"].std() / 128**0.5 for x in (first, second)]
    assert difference.pnl.stderr < np.hypot(*raw) / 3
    assert difference.pnl.value == pytest.approx((first.pnl - second.pnl).value)
    with pytest.raises(qrjax.QrjaxError, match="same seed"):
        first.versus(qrjax.trade(anchored, MarketMaker(), "1s", 128, seed=1))


def test_a_difference_is_that_of_the_two_means(anchored):
    first = Trading(anchored, MarketMaker(), 1, 1, made_up_accounts(seed=1))
    second = Trading(anchored, MarketMaker(), 1, 1, made_up_accounts(seed=2))
    difference = first.versus(second)
    assert difference.pnl.value == pytest.approx(first.pnl.value - second.pnl.value)
    assert difference.unpaired_stderr == pytest.approx(
        np.hypot(first.pnl.stderr, second.pnl.stderr)
    )


def printed(result, label):
    return float(re.search(rf"^ +{label} +(\S+)", repr(result), re.MULTILINE)[1])


def test_the_parts_of_a_pnl_add_up(anchored):
    run = Trading(anchored, MarketMaker(), 1, 1, made_up_accounts(1))
    parts = printed(run, "realised") + printed(run, "unrealised")
    assert parts == pytest.approx(printed(run, "P&L a path"), abs=0.011)


ROUND_TRIP = qrjax.Metaorder([0, 900], [100, -100])


@pytest.mark.parametrize(
    "call",
    [
        lambda x: qrjax.trade(x, "signal", "15min"),
        lambda x: qrjax.trade(x, ["signal", "imbalance"], "15min"),
        lambda x: qrjax.judge(x, "signal", "15min"),
        lambda x: qrjax.sweep(x, "signal", {"threshold": [1]}, "15min"),
        lambda x: qrjax.optimise(x, "signal", "15min"),
        lambda x: qrjax.trace(x, "signal", "15min"),
        lambda x: qrjax.objective(x, "15min"),
        lambda x: qrjax.predictiveness(x, "15min"),
        lambda x: qrjax.impact(x, ROUND_TRIP),
        lambda x: qrjax.Expectation(x, abs, "20min", order=ROUND_TRIP),
    ],
)
def test_nothing_trades_after_the_close(anchored, call):
    anchor = dataclasses.replace(anchored.anchor, session=Session().starting("15:50"))
    with pytest.raises(QrjaxError, match="after the close"):
        call(anchored.replace(anchor=anchor))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: qrjax.objective(x, 1, 16, side="sell"), "side is that of an order"),
        (lambda x: qrjax.trade(x, "signal", 1, 16, until_stderr="1bps"), "in currency"),
        (
            lambda x: qrjax.Expectation(x, abs, 10, order=qrjax.Metaorder([0, 30], [1, 1])),
            "part of it would never trade",
        ),
    ],
)
def test_what_would_be_passed_over_is_refused(anchored, call, message):
    with pytest.raises(QrjaxError, match=message):
        call(anchored)
