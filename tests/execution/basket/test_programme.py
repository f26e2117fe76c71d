"""A basket as one programme: rows that share a market, netting, one clock, and the total's risk."""

import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import QrjaxError, QrjaxWarning
from qrjax._host.workers import Threads, available_cores
from qrjax.execution.basket import study
from qrjax.execution.exposure import Exposures
from tests.helpers import assert_within

ORDER = {"model": "msft-2012-anchored", "algorithm": "twap"}


def priced(correlation=0.3, paths=64, **columns):
    return qrjax.basket(pd.DataFrame(ORDER | columns), correlation, paths)


def own_risks(result):
    return np.array([np.std(x.paths["total"], ddof=1) * abs(x.shares) / 100 for x in result])


def test_a_baskets_risk_has_the_stated_correlation():
    result = priced(0.5, symbol=["A", "B", "C"], shares=[20_000, 20_000, -20_000], duration="2min")
    signed = own_risks(result) * [1, 1, -1]
    assert abs(np.corrcoef([x.paths["total"] for x in result]) - np.eye(3)).max() < 4 / 64**0.5
    assert result.deviation_currency.value == pytest.approx(
        (signed @ signed / 2 + signed.sum() ** 2 / 2) ** 0.5, rel=1e-3
    )
    assert result.total["cost_currency"] == pytest.approx(
        sum(x["cost_currency"] for x in result.rows)
    )
    assert result.total["low_bps"] < result.bps.value < result.total["high_bps"]
    assert result.value == pytest.approx(60_000 * 30.885)


@pytest.mark.parametrize(
    ("columns", "overlap"),
    [
        ({"start": "10:00", "hours": ["09:30-16:00", "09:00-15:30"]}, 1),
        ({"start": ["10:00", "09:30"], "hours": ["09:30-16:00", "09:00-15:30"]}, 0),
        # The second begins halfway: 3 ∫ (1 − t)(3/2 − t) dt from 1/2 to 1.
        ({"start": ["10:00", "10:01"]}, 5 / 16),
        ({"start": "10:00", "tz": ["America/New_York", "Europe/London"]}, 0),
        ({"start": ["10:00", "15:00"], "tz": ["America/New_York", "Europe/London"]}, 1),
        # In March the clocks of the two change on different days.
        (
            {"start": ["10:00", "14:00"], "tz": ["America/New_York", "Europe/London"]}
            | {"date": "20.03.2024"},
            1,
        ),
    ],
)
def test_a_hedge_counts_while_both_legs_are_open(columns, overlap):
    legs = {
        "symbol": ["A", "B"],
        "shares": [20_000, -20_000],
        "duration": 120,
        "date": "2024-06-03",
    }
    result = priced(0.9, 32, **legs | columns)
    first, second = own_risks(result)
    variance = first**2 + second**2 - 2 * 0.9 * overlap * first * second
    assert result.deviation_currency.value == pytest.approx(variance**0.5, rel=0.01)


def test_exposures_share_what_a_plain_sum_over_time_says():
    random = np.random.default_rng(0)
    start = random.integers(0, 50, 40)
    seconds = random.integers(1, 20, 40)
    risk = random.normal(size=40)
    order = np.arange(40)
    since_start = np.arange(70) - start[:, None]
    by_second = risk[:, None] * ((since_start >= 0) & (since_start < seconds[:, None]))
    unit = by_second / np.linalg.norm(by_second, axis=1, keepdims=True)
    deviations = random.random(40)
    shared = Exposures(order, start * 1.0, seconds * 1.0, risk).shared(deviations)
    np.testing.assert_allclose(shared, unit @ unit.T @ deviations, atol=1e-12)


def test_an_order_costs_the_same_in_one_row_or_in_six():
    one = priced(symbol=["XYZ"], shares=30_000, duration="2min")
    six = priced(symbol=["XYZ", "xyz"] * 3, shares=5000, duration="2min")
    for name in ("cost_bps", "stderr_bps", "deviation_currency", "high_bps"):
        assert six.total[name] == pytest.approx(one.total[name])


def test_slices_meet_the_impact_of_those_before_them():
    whole = priced(paths=256, symbol=["A"], shares=36_000, start="12:00", duration="3min")
    starts = ["12:00", "12:01", "12:02"]
    slices = priced(paths=256, symbol="A", shares=12_000, start=starts, duration="1min")
    difference = slices.bps - whole.bps
    assert_within(difference, 0)
    assert slices.deviation_currency.value == pytest.approx(whole.deviation_currency.value, rel=0.1)
    assert slices[0].bps.value < slices[1].bps.value < slices[2].bps.value
    for cost in slices:
        assert cost.paths["seconds"].max() < 60
        np.testing.assert_allclose(sum(cost.parts_bps.values()).value, cost.bps.value)


def test_opposite_rows_are_netted_with_a_word():
    net = priced(symbol=["A"], shares=8000, duration="2min")
    result = priced(symbol="A", shares=[20_000, -12_000], duration="2min")
    assert result.currency.value == pytest.approx(net.currency.value)
    assert result.range_currency == pytest.approx(net.range_currency)
    assert result[1].currency.value == 0
    assert [row["netted_shares"] for row in result.rows] == [12_000, 12_000]
    assert "12,000 shares of A cross" in repr(result)

    nothing = priced(symbol="A", shares=[5000, -5000], duration="2min")
    assert (nothing.bps.value, nothing.deviation_currency.value) == (0, 0)
    assert nothing.to_dict()["total"]["netted_shares"] == {"A": 5000}


@pytest.mark.parametrize(
    ("columns", "netted"),
    [
        # The buy has 10 of its 390 minutes left when the sale begins.
        ({"shares": [39_000, -39_000], "start": ["09:30", "15:50"]}, [1000, 1000]),
        ({"shares": [39_000, -900, -600], "start": ["09:30", "15:50", "15:50"]}, [1000, 600, 400]),
        # A VWAP leaves a fifth for the auction, which is all that an order for the close can meet.
        ({"shares": [5000, -5000], "algorithm": ["vwap", "close"], "close_share": 0.2}, [1000] * 2),
    ],
)
def test_only_shares_that_would_trade_at_one_time_are_netted(planned, columns, netted):
    (symbol,) = planned(pd.DataFrame(ORDER | {"symbol": "A"} | columns))
    assert [row.netted for row in symbol.rows] == netted


def test_rows_that_cannot_cross_are_not_netted(planned):
    rows = ORDER | {"symbol": "A", "shares": [5000, -5000], "duration": "2min"}
    for columns in ({"start": ["10:00", "10:02"]}, {"limit": [30.5, None]}):
        (symbol,) = planned(pd.DataFrame(rows | columns))
        assert [row.netted for row in symbol.rows] == [0, 0]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"symbol": "A", "multiplier": [1, 2]}, "row 1: .*earlier row of A in its multiplier"),
        ({"hours": ["09:30-16:00", "08:00-16:30"], "tz": ["ET", None]}, "row 1: the time zone"),
        (
            {"hours": ["09:30-16:00", "08:00-16:30"], "currency": ["USD", "GBP"], "fx": [1, 1.3]},
            "row 1: the time zone of B",
        ),
        ({"tz": ["ET", "Europe/London"], "date": "03/04/2024"}, "date '03/04/2024' cannot be read"),
        ({"algorithm": "close"}, "no closing auction"),
        ({"days": 2}, "a duration too"),
    ],
)
def test_what_cannot_be_one_programme_is_refused(planned, columns, message):
    rows = ORDER | {"symbol": ["A", "B"], "shares": 2000, "duration": "2min"}
    with pytest.raises(QrjaxError, match=message):
        planned(pd.DataFrame(rows | columns))


def test_too_many_orders_in_one_symbol_are_refused(planned):
    starts = [f"10:{minute:02}" for minute in range(33)]
    with pytest.raises(QrjaxError, match="33 orders of different terms"):
        planned(pd.DataFrame(ORDER | {"shares": 100, "duration": 60, "start": starts}))


def test_an_orders_warning_names_its_symbol():
    with pytest.warns(QrjaxWarning, match="^B: 60,000 shares in 20 s"):
        priced(paths=32, symbol=["A", "B"], shares=[600, 60_000], duration=20)


def test_a_checkpoint_keeps_the_built_markets_and_their_runs(tmp_path, monkeypatch):
    figures = {"price": 27, "tick": 0.01, "adv": "30M", "daily_volatility": "1.6%", "depth": 8000}
    orders = pd.DataFrame([figures | {"symbol": "A", "shares": 5000, "duration": "1min"}])
    first = qrjax.basket(orders, checkpoint=tmp_path)
    monkeypatch.setattr(study, "build", None)
    monkeypatch.setattr("qrjax.engine.running.driver.Run", None)
    assert qrjax.basket(orders, checkpoint=tmp_path).total == first.total


def test_the_figure_tells_two_orders_of_one_symbol_apart():
    result = priced(symbol=["A", "B", "A"], shares=[100, 100, 200], duration="1min")
    labels = [label.get_text() for label in result.plot().axes[0].get_xticklabels()]
    assert labels == ["A, buy 1 of 2", "B, buy", "A, buy 2 of 2"]


def test_a_build_keeps_to_its_symbols_share_of_the_threads(monkeypatch, anchored):
    cores = []

    def build(**_):
        with Threads(1) as pool:
            cores.append(pool.submit(available_cores).result())
        return anchored

    monkeypatch.setattr(study, "build", build)
    figures = {"price": 30, "tick": 0.01, "daily_volume": "9M", "daily_volatility": "2%"}
    orders = {"symbol": ["A", "B"], "shares": 100, "duration": "1min", "depth": 5000}
    for threads in (2, 6):
        qrjax.basket(pd.DataFrame(orders | figures), paths=64, threads=threads)
    assert cores == [1, 1, 3, 3]
