"""`tca` on fills at a simulated tape's quotes, against plain sums and the model's own ranks."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qrjax
from qrjax import QrjaxError, QrjaxWarning
from qrjax.calibration.impact.quotes import _trade_values
from qrjax.execution.review.groups import Scored
from tests.helpers import assert_within

MODEL = "msft-2012-anchored"


def reviewed(fills, tape, **options):
    return qrjax.tca(fills, tape, MODEL, **{"paths": 32} | options)


@pytest.fixture(scope="module")
def back_to_back(work, tape):
    fills = pd.concat([work(np.arange(0, 2390, 8), day=day, seed=day) for day in (0, 1)])
    return reviewed(fills, tape, paths=64)


def test_each_order_is_measured_as_a_plain_sum_gives(work, tape):
    fills = work([100, 500, 900], offsets=(1, 20, 45)).assign(shares=[100, 300, 200] * 3)
    events = tape.days[0].load()
    events["time"] = pd.Timestamp("2024-03-04") + pd.to_timedelta(events["time_ns"])
    events["mid"] = (events["bid_price"] + events["ask_price"]) / 200
    events["touch"] = events["ask_price"].where(events["side"] > 0, events["bid_price"]) / 100

    review = reviewed(fills.sample(frac=1, random_state=0), tape)
    rows = {row["order_id"]: row for row in review.rows}
    for name, own in fills.groupby("order_id"):
        row = rows[name]
        side = 1 if own["side"].iloc[0] == "buy" else -1
        later = events[events["time"] >= own["arrival_time"].iloc[0]]
        arrival = later["mid"].iloc[0]
        price = np.average(own["price"], weights=own["shares"])
        during = later[later["time"] <= own["time"].max()]
        vwap = np.average(during["touch"], weights=during["filled"])
        assert (row["shares"], row["duration_s"]) == (600, 45)
        assert row["slippage_bps"] == pytest.approx(side * 1e4 * (price / arrival - 1))
        # A trade that sweeps is dearer than its first price, which is all that this sum knows.
        assert row["vwap_bps"] == pytest.approx(side * 1e4 * (price - vwap) / arrival, abs=0.1)
        assert row["spread_bps"] == pytest.approx(1e4 * 0.005 / arrival, rel=0.4)
        parts = row["spread_bps"] + row["impact_bps"] + row["timing_bps"]
        assert parts == pytest.approx(row["slippage_bps"])
    table = review.to_frame()
    total = np.average(table["slippage_bps"], weights=table["value"])
    assert review.total["slippage_bps"] == pytest.approx(total)
    assert review.total["excess_bps"] == pytest.approx(total - review.total["expected_bps"])


def test_a_sweep_pays_each_price_that_it_takes():
    book = {"bid_price": 99, "ask_price": 100, "ask_1": 10, "ask_2": 0, "ask_3": 20, "ask_4": 5}
    book |= {"bid_1": 10, "bid_2": 0, "bid_3": 0, "bid_4": 0}
    columns = {name: np.full(3, value) for name, value in book.items()}
    columns |= {"side": np.array([1, 1, -1]), "filled": np.array([4, 33, 25])}
    # Nothing is known behind the bid, so what outlasts it is taken to have been hidden there.
    assert _trade_values(columns).tolist() == [400, 1000 + 20 * 102 + 3 * 103, 25 * 99]


def test_orders_in_the_models_own_market_have_uniform_ranks(back_to_back):
    orders = back_to_back.to_frame()
    assert len(orders) == 598  # the ids begin anew on the second day
    # Neighbours share their spell of activity, so they count as a quarter as many.
    count = len(orders) / 4
    assert_within((back_to_back.total["inside_90"], (0.09 / count) ** 0.5), 0.9)
    assert_within((back_to_back.total["inside_50"], (0.25 / count) ** 0.5), 0.5)
    assert_within((back_to_back.total["excess_bps"], back_to_back.total["stderr_bps"]), 0)


def test_an_order_is_expected_to_cost_what_costs_says(work, tape):
    fills = work([100], offsets=np.arange(0, 121, 2), shares=400)
    (row,) = reviewed(fills, tape, paths=256).rows
    (cost,) = qrjax.costs(MODEL, 61 * 400, "2min", paths=256)
    in_ticks = row["expected_bps"] * row["arrival_price"] / 100
    assert_within((in_ticks, 2**0.5 * cost.ticks.stderr), cost.ticks.value)
    assert row["low_bps"] < row["expected_bps"] < row["high_bps"]


def test_a_broker_who_is_one_bp_worse_is_found(work, tape):
    fills = work(np.arange(0, 2390, 8))
    number = np.arange(len(fills)) // 4
    is_worse = number % 2 == 1
    fills["Broker"] = np.where(is_worse, "B", "A")
    fills["price"] *= 1 + 1e-4 * is_worse * np.where(fills["side"] == "buy", 1, -1)
    review = reviewed(fills.assign(shift=number % 3), tape, by="broker,shift")
    brokers = review.by("broker")
    assert brokers["verdict"].tolist() == ["better", "worse"]
    assert_within((brokers["difference_bps"][1], brokers["difference_bps_stderr"][1]), 1)
    assert set(review.by("shift")["verdict"]) == {"within luck"}
    assert list(review.to_dict()["by"]) == ["broker", "shift"]


@pytest.mark.parametrize("seconds_apart", [600, 20])
def test_an_equal_broker_is_accused_one_time_in_twenty(seconds_apart):
    """The orders last 300 s on one random walk, and each broker has runs of ten on one side."""
    random = np.random.default_rng(1)
    count = 200
    trials = 400
    starts = seconds_apart * np.arange(count)
    is_second = np.arange(count) // 10 % 2 == 1
    values = random.lognormal(size=count)
    accused = 0
    for _ in range(trials):
        walk = np.cumsum(random.normal(size=starts[-1] // 10 + 31))
        sides = np.repeat(random.choice([-1, 1], count // 10), 10)
        paths = walk[starts[:, None] // 10 + np.arange(31)]
        columns = {
            "slippage_bps": 2 * sides * (paths[:, 1:].mean(1) - paths[:, 0]) + 3,
            "expected_bps": 1.0,  # so the model is too cheap, and has half the real risk
            "deviation_bps": 10**0.5,
            "side": np.where(sides > 0, "buy", "sell"),
        }
        orders = pd.DataFrame(columns).assign(value=values, duration_s=300.0, symbol="A")
        accused += Scored(orders, starts * 1.0).contrast(is_second).p_value < 0.05
    assert_within((accused / trials, (0.05 * 0.95 / trials) ** 0.5), 0.05)


def test_fills_that_do_not_fit_the_data_are_named_and_not_scored(work, tape):
    fills = work([100, 200, 300, 400, 500, 600, 700])
    fills.loc[3, "time"] += pd.Timedelta("2h")
    fills.loc[5, "price"] += 0.5
    fills.loc[8:11, ["arrival_time", "time"]] += pd.Timedelta("7D")
    fills.loc[12, "time"] -= pd.Timedelta("5s")
    with pytest.warns(QrjaxWarning, match=r"4 of 7 orders cannot be scored.*: A0 \(.* 12:01:46"):
        review = reviewed(fills, tape)
    notes = [row["note"] for row in review.rows]
    for note, words in zip(notes, ["hours", "far from", "lacks a day", "before its"], strict=False):
        assert words in note
    assert (review.total["orders"], review.total["unscored"]) == (3, 4)
    rows = json.loads(json.dumps(review.to_dict(), allow_nan=False))["rows"]
    assert [row["percentile"] is None for row in rows] == [True] * 4 + [False] * 3
    assert "A1: a fill lies far from the quotes" in repr(review)


def test_times_are_read_in_their_own_zone_or_the_datas(work, tape, tmp_path):
    fills = work([100, 200])
    expected = reviewed(fills, tape).to_frame()
    in_utc = {
        name: fills[name].dt.tz_localize("America/New_York").dt.tz_convert("UTC")
        for name in ("arrival_time", "time")
    }
    fills.assign(**in_utc).to_csv(tmp_path / "utc.csv", index=False)
    pd.testing.assert_frame_equal(reviewed(tmp_path / "utc.csv", tape).to_frame(), expected)
    without_zone = {name: times.dt.tz_localize(None) for name, times in in_utc.items()}
    with pytest.raises(QrjaxError, match=r"2 of 2 orders.*read in America/New_York"):
        reviewed(fills.assign(**without_zone), tape)


def test_a_table_that_mostly_misses_the_data_is_refused(work, tape):
    fills = work(range(100, 700, 100))
    fills.loc[8:, "price"] += 0.5
    with pytest.raises(QrjaxError, match=r"4 of 6 orders.* far from the quotes.* time \(UTC\)"):
        reviewed(fills, tape)


def test_the_timestamps_of_fix_are_in_utc(work, tape):
    fills = work([100, 200])
    expected = reviewed(fills, tape).to_frame()
    for name in ("arrival_time", "time"):
        fills[name] = (fills[name] + pd.Timedelta("5h")).dt.strftime("%Y%m%d-%H:%M:%S.%f")
    review = reviewed(fills.rename(columns={"time": "TransactTime"}), tape)
    pd.testing.assert_frame_equal(review.to_frame(), expected)


@pytest.mark.slow
def test_fills_in_a_real_closing_auction(real_data):
    """The auction of REP printed at 16.54."""
    from qrjax.calibration.building.donors import open_donor

    with pytest.warns(QrjaxWarning, match="The clock of"):
        days = qrjax.data.open_days(real_data / "madrid" / "*_REP_*")
    fills = pd.DataFrame(
        {
            "order_id": ["early", "in the call", "wrong"],
            "arrival_time": ["17:00:00", "17:31:00", "17:00:00"],
            "price": [16.54, 16.54, 16.64],
        }
    ).assign(time="17:35:11", side="buy", shares=1000)
    with pytest.warns(QrjaxWarning, match=r"lacks the auction's price: wrong \(16.64 at"):
        _, in_the_call, wrong = qrjax.tca(fills, days, open_donor("rep-2025"), paths=32).rows
    assert in_the_call["vwap_bps"] == pytest.approx(0, abs=1e-6)
    assert in_the_call["spread_bps"] == 0
    assert np.isnan(wrong["percentile"])


def test_execution_reports_give_what_their_standing_fills_do(work, tape):
    fills = work([100, 200])
    expected = reviewed(fills, tape).to_frame()["slippage_bps"]
    names = {"order_id": "ClOrdID", "time": "TransactTime", "shares": "LastQty", "price": "LastPx"}
    reports = fills.rename(columns=names).assign(ExecType="F", ExecID=range(8), Price=35.0)
    wrong = reports.iloc[[0, 0]].assign(ExecID=[8, 9], ExecType=["F", "H"], ExecRefID=[None, 8])
    review = reviewed(pd.concat([reports, wrong.assign(LastQty=900)]), tape)
    assert review.to_frame()["slippage_bps"].tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop(columns="order_id"), "lacks the column order_id"),
        (lambda x: x.drop(columns="price"), "lacks the column price"),
        (lambda x: x.assign(side=["buy", "sell"] * 4), "another side or arrival time"),
        (lambda x: x.assign(arrival_time=x["time"]), "another side or arrival time"),
        (lambda x: x.assign(time=x["time"].dt.strftime("%H:%M:%S")), "date is not known"),
        (lambda x: x.assign(symbol=["A"] * 4 + ["B"] * 4), "A model is of one asset"),
        (lambda x: x.assign(currency=["USD"] * 4 + ["EUR"] * 4), "both EUR and USD"),
        (lambda x: x.assign(hedge_ratio=2), "not understood.*hedge_ratio"),
    ],
)
def test_refusals(work, tape, change, message):
    with pytest.raises(QrjaxError, match=message):
        reviewed(change(work([100, 200])), tape)


@pytest.mark.slow
def test_an_order_may_last_overnight_and_end_in_the_auction(work, tape, anchored):
    market = qrjax.stress(anchored, hours="10:00-10:40", close_share="20%")
    first_day = work([2380], offsets=(0, 10))
    second_day = work([10], offsets=(0, 10), day=1).assign(arrival_time=first_day["arrival_time"])
    (row,) = qrjax.tca(pd.concat([first_day, second_day]), tape, market, paths=256).rows
    assert row["duration_s"] == 40
    # Half of it is left overnight, which is nearly all of its risk.
    of_night = 0.5 * market.law.volatility * (market.session.night_seconds / 3600) ** 0.5
    assert row["deviation_bps"] * row["arrival_price"] / 100 == pytest.approx(of_night, rel=0.25)


def test_the_fills_and_the_review_both_feed_fit_law(work, tape, back_to_back, tmp_path):
    fills = pd.concat([work(np.arange(0, 2390, 8), day=day, seed=day) for day in (0, 1)])
    of_noise = qrjax.fit_law(fills, MODEL, data=tape)
    assert of_noise.market.anchor.caveat == "Y = 0.5 is an assumption"
    assert "tells less than the published range" in repr(of_noise)

    direct = qrjax.fit_law(fills, MODEL, data=tape, free=["y"])
    back_to_back.to_frame().to_csv(tmp_path / "review.csv", index=False)
    through_a_file = qrjax.fit_law(tmp_path / "review.csv", MODEL, free=["y"])
    slippage = [fit.to_frame()["slippage_ticks"] for fit in (direct, through_a_file)]
    np.testing.assert_allclose(*slippage, atol=1e-6)


@pytest.mark.slow
def test_our_risk_holds_on_real_days(real_data):
    from benchmarks.real_fills import twaps
    from qrjax.calibration.building.donors import open_donor

    ranks = []
    for symbol in ("LOG", "REP", "FER", "IDR"):
        with pytest.warns(QrjaxWarning, match="The clock of"):
            days = qrjax.data.open_days(real_data / "madrid" / f"*_{symbol}_*")
        review = qrjax.tca(twaps(days, 10), days, open_donor(f"{symbol.lower()}-2025"), paths=128)
        ranks += review.to_frame()["percentile"].tolist()
    distance = np.abs(np.array(ranks) - 50)
    assert 0.85 <= np.mean(distance <= 45) <= 0.95
    assert 0.43 <= np.mean(distance <= 25) <= 0.57
    assert stats.kstest(np.array(ranks) / 100, "uniform").pvalue > 0.001
