"""Tables of orders to price and of a day's shape: each column is used or refused."""

import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import QrjaxError
from qrjax.calibration.building.profiles import session_of
from qrjax.execution.basket.order_table import read_orders
from qrjax.market.session import Session
from tests.calibration.building.test_whole_days import in_session
from tests.data.samples import CASES

pytestmark = pytest.mark.filterwarnings("error::qrjax.errors.QrjaxWarning")
TABLES = CASES / "desk-tables"
MODEL = {"model": "msft-2012-anchored"}
FIGURES = {"price": 27, "tick": 0.01, "adv": "30M", "daily_volatility": "1.6%", "depth": 8000}


def two(**columns):
    return pd.DataFrame({"symbol": ["A", "B"], "shares": 2000, "duration": "2min"} | columns)


@pytest.fixture
def planned(monkeypatch):
    """The orders of a call of `basket`, as they stand when they are about to run."""

    def plan(*args, **options):
        orders = []
        monkeypatch.setattr(
            "qrjax.execution.basket.study._side_by_side",
            lambda work, given, *_: orders.extend(given) or [],
        )
        qrjax.basket(*args, **options)
        return orders

    return plan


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
        ({"exchange": "LSE"}, "Add a column hours"),
        ({"participation": "10%"}, "pov:10%"),
        ({"urgency": "high", "spread": 2}, "not understood.*: urgency, spread"),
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
    orders = planned(two(**FIGURES | own | usual, start=["09:30", "15:30"], duration=None))
    assert [(order.start, order.duration) for order in orders] == [(0, 23_400), (21_600, 1800)]


def test_a_profile_goes_to_every_market_that_has_none(planned, anchored, tmp_path):
    in_session(anchored).save(tmp_path / "shaped.qrjax")
    models = [MODEL["model"], str(tmp_path / "shaped.qrjax")]
    assert [order.profile for order in planned(two(model=models), profile="us")] == ["us", None]
    with pytest.raises(QrjaxError, match="the profile would change nothing"):
        planned(two(model=models[1]), profile="us")


def session(table, hours=None):
    return session_of(table, hours, None, Session())


HALF_HOURS = pd.date_range("2024-03-04 09:30", periods=13, freq="30min")
VOLUME = np.array([13, 9, 8, 7, 6, 5, 5, 5, 6, 6, 7, 8, 15])
ENDS = HALF_HOURS + pd.Timedelta("30min")
TILT = np.linspace(-2, 2, 13)


@pytest.mark.parametrize(
    "table",
    [
        TABLES / "profiles" / "with_dates.csv",
        pd.Series(VOLUME, HALF_HOURS.tz_localize("America/New_York"), name="volume"),
        {"end_time": ENDS.strftime("%H:%M"), "volume": VOLUME},
        {"bucket": HALF_HOURS.strftime("%H:%M-") + ENDS.strftime("%H:%M"), "volume": VOLUME},
        {"start": HALF_HOURS.time, "end": (ENDS - pd.Timedelta("1s")).time, "volume": VOLUME},
        {"period": range(1, 14), "volume": VOLUME, "cum_volume": VOLUME.cumsum()},
        {
            "time": HALF_HOURS.append(HALF_HOURS + pd.Timedelta(days=1)),
            "volume": np.append(VOLUME + TILT, VOLUME - TILT),
        },
        {
            "date": np.tile([20240304, 20240305], 13),
            "time": np.repeat(HALF_HOURS.strftime("%H:%M"), 2),
            "volume": np.column_stack([VOLUME + TILT, VOLUME - TILT]).ravel(),
        },
    ],
)
def test_one_day_in_many_forms(table):
    assert str(session(table)) == "09:30-16:00"
    assert session(table).volume == pytest.approx(VOLUME / VOLUME.mean(), abs=1e-6)


def test_numbered_minutes_go_by_their_ends():
    ends = pd.date_range("2024-03-04 09:31", periods=390, freq="min").strftime("%H:%M")
    day = session({"period": range(1, 391), "end": ends, "volume": np.repeat(VOLUME, 30)})
    assert str(day) == "09:30-16:00"
    assert day.volume[::30] == pytest.approx(VOLUME / VOLUME.mean(), abs=1e-6)


def test_a_long_period_shares_its_volume():
    day = session(TABLES / "profiles" / "long_midday.csv")
    assert str(day) == "09:30-16:00"
    assert day.volume == pytest.approx(np.array([13, 9, 8, *[40 / 7] * 7, 7, 8, 15]) * 0.13, 1e-5)
    lunch = {"start": ["09:00", "12:30"], "end": ["11:30", "15:30"], "volume_factor": [3, 1]}
    assert str(session(lunch)) == "09:00-11:30,12:30-15:30"
    assert session(lunch).volume == pytest.approx(np.repeat([3, 1], [5, 6]) * 11 / 21, 1e-5)


LONG_MIDDAY = pd.read_csv(TABLES / "profiles" / "long_midday.csv")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG_MIDDAY.drop(columns="end"), "different lengths"),
        (LONG_MIDDAY.assign(volatility=1), "volatility_rate"),
        (LONG_MIDDAY.assign(end="16:00"), "after the next start"),
        ({"time": ENDS.time, "volume": VOLUME}, "name the column end"),
        ({"time": [*HALF_HOURS.time, "16:00"], "volume": [*VOLUME, 20]}, "closing auction"),
        ({"volume": VOLUME.cumsum()}, "sum so far"),
        ({"time": ["9-10", "10-11"], "volume": [2, 1]}, "'9-10' in time .* such as 09:30"),
        ({"time": range(9, 16), "volume": VOLUME[:7]}, "does not count the periods"),
        ({"time": HALF_HOURS.tz_localize("UTC"), "volume": VOLUME}, "exchange's own time"),
        (
            {
                "time": HALF_HOURS.append(HALF_HOURS[:7] + pd.Timedelta(days=1)),
                "volume": [*VOLUME, *VOLUME[:7]],
            },
            "other periods on 2024-03-05",
        ),
    ],
)
def test_a_profile_that_reads_in_two_ways_is_refused(table, message):
    with pytest.raises(QrjaxError, match=message):
        session(table)
