"""Tables of orders to price: each column is used or refused."""

import pandas as pd
import pytest

import qrjax
from qrjax import QrjaxError
from qrjax.execution.basket.order_table import read_orders
from tests.calibration.building.test_whole_days import in_session
from tests.data.samples import CASES

pytestmark = pytest.mark.filterwarnings("error::qrjax.errors.QrjaxWarning")
TABLES = CASES / "desk-tables"
MODEL = {"model": "msft-2012-anchored"}
FIGURES = {"price": 27, "tick": 0.01, "adv": "30M", "daily_volatility": "1.6%", "depth": 8000}


def two(**columns):
    return pd.DataFrame({"symbol": ["A", "B"], "shares": 2000, "duration": "2min"} | columns)


@pytest.mark.parametrize("name", ["side_id.csv", "fix_side.csv"])
def test_sides_in_the_codes_of_fix(name):
    assert [row.shares for row in read_orders(TABLES / "orders" / name)] == [2000, -2000]


def test_sizes_as_a_notional_or_a_percentage_of_daily_volume():
    orders = {
        "side": ["buy", "sell", "sell", "buy", "buy"],
        "Qty": [1000, None, None, None, None],
        "Notional": ["£27,500", "2.7M", None, "54k", "54k"],
        "% ADV": [None, None, "0.5%", None, None],
        "ccy": ["GBP", "GBP", "GBP", "GBp", "GBP"],
        "multiplier": [None, None, None, None, 10],
    }
    figures = FIGURES | {"price": [27, 27, 27, 2700, 27], "tick": [0.01, 0.01, 0.01, 1, 0.01]}
    shares = [row.shares for row in read_orders(orders | figures)]
    assert shares == [1000, -100_000, -150_000, 2000, 200]
    assert read_orders(MODEL | {"notional": [-30_885]})[0].shares == -1000


def test_a_row_may_state_its_spread():
    table = pd.DataFrame([FIGURES | {"shares": 100, "Spread (ticks)": x} for x in (2.4, None)])
    assert [row.stated.spread for row in read_orders(table)] == [2.4, None]
    with pytest.raises(QrjaxError, match="bps"):
        read_orders(table.rename(columns={"Spread (ticks)": "spread_bps"}))
    with pytest.raises(QrjaxError, match="both a model and a spread"):
        read_orders(pd.DataFrame([{"shares": 100, "model": "msft-2012-anchored", "spread": 2}]))


def test_pence_are_a_hundredth_of_a_pound(tmp_path):
    rows = read_orders(TABLES / "orders" / "pence.csv")
    assert sum(row.shares * row.stated.price * row.money.factor for row in rows) == 108_000
    for columns in ({"Price (GBp)": 2700}, {"price": "2700p"}, {"price": 2700, "ccy": "GBX"}):
        figures = (
            {name: x for name, x in FIGURES.items() if name != "price"} | columns | {"tick": 1}
        )
        two(**figures).to_parquet(tmp_path / "orders.parquet")
        for source in (two(**figures), tmp_path / "orders.parquet"):
            assert [row.money.factor for row in read_orders(source)] == [0.01, 0.01]


def test_a_total_is_in_one_currency():
    orders = two(**MODEL, algorithm="twap")
    plain = qrjax.basket(orders)
    mixed = qrjax.basket(orders.assign(currency=["USD", "GBp"], fx_rate=[1, 1.25]))
    assert mixed.value == pytest.approx(2000 * 30.885 * (1 + 0.0125))
    assert mixed[1].bps == pytest.approx(plain[1].bps)
    assert mixed[1].currency.value == pytest.approx(0.0125 * plain[1].currency.value)
    assert (mixed.total["currency"], mixed.rows[1]["currency"]) == ("USD", "USD")
    assert "1 GBP is 1.25 USD" in repr(mixed)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"currency": ["GBP", "ZAc"]}, "both GBP and ZAR.*fx_rate"),
        ({"price": ["$27", "€27"]}, r"both \$ and EUR"),
        ({"currency": ["GBp", None]}, "no currency on row 1"),
        ({"currency": "GBP", "price": "2700p"}, "in 1/100 GBP, and the row also says GBP"),
        ({"currency": ["GBP", "GBp"], "fx_rate": [1.25, 0.0125]}, "rate of the major unit"),
        ({"currency": "EUR", "notional_usd": 54_000}, "not in that row's major currency"),
        ({"notional": 5_400_000}, "not the size in shares"),
        ({"shares": None, "pct_adv": 0.05}, "may be a fraction"),
        ({"shares": [5, None]}, "no size"),
        ({"side": [1, 3]}, "'3' in side"),
        ({"OrdType": "Limit"}, "its limit says otherwise"),
        ({"OrdType": "MOC"}, "neither market nor limit"),
        ({"TIF": "IOC"}, "whole duration"),
        ({"status": ["New", "Cancelled"]}, "every row is priced"),
        ({"LeavesQty": 100}, "what is left to trade"),
        ({"ClOrdID": "A"}, "one row"),
        ({"date": ["2024-03-04", "2024-03-05"]}, "each date apart"),
        ({"exchange": "Moon"}, "add columns hours and tz"),
        ({"participation": "10%"}, "pov:10%"),
        ({"urgency": "high", "beta": 2}, "not understood.*: urgency, beta"),
        ({"limit": [27, 2700]}, "row 1: limit 2700.* is far"),
        ({"start": ["15:00", "15:59"]}, "row 1: .*close"),
        ({"duration": ["1h", "7h"]}, "row 1: .*close"),
    ],
)
def test_what_would_change_a_cost_is_refused_before_any_order_runs(planned, columns, message):
    with pytest.raises(QrjaxError, match=message):
        planned(two(**FIGURES | columns))


def test_a_model_without_an_anchor_is_refused_before_any_order_runs(planned):
    with pytest.raises(QrjaxError, match="row 1: msft-2012 is the paper's model"):
        planned(two(model=["msft-2012-anchored", "msft-2012"]))


def test_a_desks_own_columns_pass(planned):
    own = {"Trader": "AB", "Account ID": 7, "Notes": "x", "OrderID": [1, 2], "Sector": "Tech"}
    usual = {"OrdType": "MKT", "TIF": "DAY", "Exchange": "NYSE", "Filled Qty": None}
    symbols = planned(two(**FIGURES | own | usual, start=["09:30", "15:30"], duration=None))
    orders = [symbol.rows[0].order for symbol in symbols]
    assert [(order.start, order.duration) for order in orders] == [(0, 23_400), (21_600, 1800)]


def test_an_exchange_gives_its_hours_and_zone_and_a_duration_may_be_days(planned):
    rows = two(**FIGURES, exchange=["LSE", "XMAD"], duration=["2d", "1h"], close_share="30%")
    london, madrid = planned(rows)
    assert (str(london.session), london.session.zone) == ("08:00-16:30", "Europe/London")
    assert (str(madrid.session), madrid.session.close_share) == ("09:00-17:30", 0.3)
    assert [x.rows[0].order.duration for x in (london, madrid)] == [2 * 8.5 * 3600, 3600]


def test_a_profile_goes_to_every_market_that_has_none(planned, anchored, tmp_path):
    in_session(anchored).save(tmp_path / "shaped.qrjax")
    models = [MODEL["model"], str(tmp_path / "shaped.qrjax")]
    assert [x.day.profile for x in planned(two(model=models), profile="us")] == ["us", None]
    with pytest.raises(QrjaxError, match="the profile would change nothing"):
        planned(two(model=models[1]), profile="us")


def test_a_table_of_orders_is_read_as_a_desk_writes_it(tmp_path, anchored):
    anchored.save(tmp_path / "msft.qrjax")
    (tmp_path / "orders.csv").write_text(
        "Ticker;Side;Qty;Duration;Limit Price;Model;Price;Tick;ADV (m);Volatility (%);Depth\n"
        "XYZ;Sell;300k;1h30min;26,90;;27;0,01;30;1,6;8000\n"
        "MSFT;B;5000;;MKT;msft.qrjax;;;;;\n"
    )
    first, second = read_orders(tmp_path / "orders.csv")
    assert (first.symbol, first.shares, first.duration, first.limit) == (
        "XYZ",
        -300_000,
        5400,
        26.9,
    )
    assert vars(first.stated) == pytest.approx(
        {"price": 27, "tick": 0.01, "daily_volume": 3e7, "daily_volatility": 0.016, "depth": 8000}
        | {"spread": None}
    )
    assert (second.shares, second.duration, second.limit, second.stated) == (5000, None, None, None)
    assert second.model == str(tmp_path / "msft.qrjax")


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"daily_volatility": 1.6}, "row 1: daily_volatility 1.6 would be 160%"),
        ({"depth": None}, "row 1: .*lacks depth"),
        ({"model": "msft-2012"}, "both a model and a price"),
        ({"shares": 0}, "that order has no shares"),
        ({"start": "17:00"}, "row 1: The start '17:00' lies outside"),
        ({"algorithm": "iceberg"}, "row 1: algorithm must be one of"),
        ({"currency": "EUR"}, "one currency"),
    ],
)
def test_a_bad_row_is_named_before_any_order_runs(wrong, message, monkeypatch):
    monkeypatch.setattr("qrjax.execution.basket.study._price_all", None)
    order = {"price": 27, "tick": 0.01, "daily_volume": 3e7, "daily_volatility": 0.016}
    order |= {"depth": 8000, "shares": 1000, "currency": "USD"}
    with pytest.raises(QrjaxError, match=message):
        qrjax.basket(pd.DataFrame([order, order | wrong]))
