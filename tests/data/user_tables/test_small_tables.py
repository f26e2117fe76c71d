"""Schedules, targets, race logs and past orders, as people save them."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from qrjax import Metaorder, QrjaxError, QrjaxWarning
from qrjax.calibration.impact.past_orders import read_past_orders
from qrjax.calibration.race_fit import _read_log
from qrjax.calibration.real_days.tables import read_book, read_forecast, read_prices
from qrjax.execution.impact.target import read_target
from tests.data.samples import CASES

pytestmark = pytest.mark.filterwarnings("error::qrjax.errors.QrjaxWarning")


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return tmp_path / "table.csv"

    return save


def children(source):
    order = Metaorder.read(source)
    return list(zip(order.times.tolist(), order.shares.tolist(), strict=True))


RIGHT = [(0, 1000), (30, -25_000)]


@pytest.mark.parametrize(
    "text",
    [
        "time_s\tshares\n0\t1,000\n30\t-25,000\n",
        'time_s,shares\n0,"1,000"\n30,"(25,000)"\n',
        "time_s;shares\n0,0;1.000\n30,0;-25.000\n",
        "time_s;shares\n0;1 000\n30;−25\u202f000\n",
        "time_s,shares,note\n0,1000,open\n30,-25000,last; be quick\n",
        'time_s,shares,note\n0,1000,"one, two"\n# a remark\n30,-25000\n',
        "sep=;\nTime (ms);Qty;Side\n0;1000;BUY\n30000;25000;Sell\n",
        "time [min],shares (000s)\n0,1\n0.5,-25\n",
        "timeUs,shares\n0,1k\n3e7,-25K\n",
        "time,shares,side\n0s,1000,B\n00:00:30,-25000,S\n",
        "time,size,type\n2024-03-04 10:00:00,1000,buy\n2024-03-04T10:00:30,25000,sell\n",
        "date,symbol,time,shares,type,price\n4.3.24,X,0,1000,MKT,\n4.3.24,x,30,-25000,MKT,\n",
        "time,shares\n1709564400000,1000\n1709564430000,-25000\n",
        "time,shares\n2024-11-03T01:59:45-04:00,1000\n2024-11-03T01:00:15-05:00,-25000\n",
        "time,Qty,SideID\n0,1000,1\n30,25000,5\n",
        "time,qty,side,side_code,ticker,isin\n0,1000,Buy,1,X,US1\n30,25000,Sell,2,X,US1\n",
        "time,shares,TraderID,Account,Broker,note_urgency\n0,1000,7,A,B,1\n30,-25000,7,A,B,2\n",
        "Sell over 2 hours\ntime_s,shares,side\n0,1000,buy\n30,25000,sell\n",
        '{"time_s": 0, "shares": 1000}\n{"time_s": 30, "shares": -25000}\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-be"])
def test_one_schedule_in_many_forms(saved, text, encoding):
    assert children(saved(text, encoding)) == RIGHT


def test_fractions_of_a_second_are_not_taken_for_a_spreadsheets_times():
    assert children({"time_s": [0.25, 0.5], "shares": 5}) == [(0.25, 5), (0.5, 5)]
    assert children({"time": [0, 0.5], "shares": 5}) == [(0, 5), (0.5, 5)]
    with pytest.warns(QrjaxWarning, match="times of day"):
        assert children({"time": ["10:00:00.5", "10:00:01"], "shares": 5}) == [(0, 5), (0.5, 5)]


def test_other_containers(tmp_path):
    frame = pd.DataFrame(RIGHT, columns=["time_s", "shares"])
    frame.to_parquet(tmp_path / "a.parquet")
    (tmp_path / "a.gz").write_bytes(gzip.compress(frame.to_csv().encode()))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", frame.to_csv())
    spans = pd.to_timedelta([0, 30], "s").as_unit("ms")
    timed = frame.assign(time_s=spans), frame["shares"].set_axis(spans)
    for source in (*tmp_path.iterdir(), *timed, frame.set_index("time_s"), frame.to_dict("list")):
        assert children(source) == RIGHT
    assert children({"time": [1.125], "shares": [5]}) == [(1.125, 5)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,shares\n0,1,000\n30,25,000\n", "3 fields on line 2 .* without commas"),
        ("time_s,shares,note\n0,1,500\n", "1,500 on line 2"),
        ("0,1000\n", "needs time_s, shares in its header, and has 0, 1000"),
        ("time_s shares\n0 1000\n", "time_s shares"),
        ("time,shares\nms,\n0,1000\n", "'ms' in time on line 2"),
        ('time,shares,note\n0,5,"two\nlines"\n', "line 2 .* line break"),
        ("time,shares\n93000,5\n100000,5\n", "'93000' in time on line 2, which may be HHMMSS"),
        ("time_s;shares\n0;1.500\n30;2.000\n", "'1.500' in shares on line 2, which may be 1500"),
        ("time,shares\n0.5,500\n30,1.000\n", "may be 1000 or 1"),
        ("time,shares,side\n0,-5,buy\n", "not that of its side"),
        ("time,shares,side\n0,5,1\n0,5,0\n", "'0' in side .* buy or sell"),
        ("time,shares,side\n0,5,-1\n0,5,2\n", "'2' in side .* buy or sell"),
        ("time,shares,side\n0,5,\n", "an empty cell in side"),
        ("time,shares,side\n0,5,-\n", "buy or sell"),
        ("time,shares,side,direction\n0,5,buy,sell\n", "side and direction, which differ"),
        ("time,shares,qty\n0,5,6\n", "shares and qty, which differ"),
        ("time,shares,is_sell\n0,5,1\n", "not understood.*: is_sell.* note_is_sell"),
        ("time,shares,leg_id\n0,5,1\n", "not understood.*: leg_id"),
        ("time,shares,note\n0,5,sell\n", "Name it side"),
        ("time,shares,InstrumentID\n0,5,17\n0,5,18\n", "one asset"),
        ("time,shares,ticker,isin\n0,5,BP,GB1\n0,5,BP,US1\n", "ticker and isin, which differ"),
        ("time,shares,venue_id\n0,5,1\n0,5,2\n", "one book"),
        ("Times in minutes\ntime,shares\n0,5\n", "'minutes' above its header"),
        ("Sell programme\ntime,shares\n0,5\n", "'sell' above its header"),
        ("time_s,shares\n34200,5\n34260,5\n", "not from midnight"),
        ("time,shares\n45355.4166667,5\n45355.4173611,5\n", "line 2, .* spreadsheet's date"),
        ("time_s;shares\n45355,4166667;5\n45356,5;5\n", "spreadsheet's date"),
        ("date,time,shares\n2024-03-04,45355.41,5\n2024-03-04,45355.42,5\n", "spreadsheet's date"),
        ("time,shares\n0.4166667,5\n0.4173611,5\n", "spreadsheet's time of day.* time_s"),
        ("time,shares,what\n0,5,sell\n", "Name it side"),
        ("time,shares,ticker\n0,5,MSFT\n0,5,AAPL\n", "AAPL and MSFT"),
        ("date,time,shares\n2024-03-04,0,5\n2024-03-05,0,5\n", "one day"),
        ("time,shares,limit price\n0,5,30.01\n", "market orders"),
        ("time,shares,status\n0,5,cancelled\n", "every row is sent"),
        ("time,shares,unit\n0,5,lots\n", "not understood.*: unit"),
        ("time,shares (lots)\n0,5\n", "unit that is not known"),
        ("time,shares\n0,5%\n", "number of shares"),
        ("time,shares\n9:30,5\n", "two ways"),
        ("time,shares\n-5,5\n", "from the start"),
        ("time,shares,shares\n0,5,6\n", "Keep one"),
        ("time,shares\n0,5\nTotal,5\n", "'Total' in time on line 3"),
        ('time,shares,note\n0,5,"open\n30,5,x\n', "not closed"),
        ("time,shares\n#DIV/0!,5\n30,5\n", "'#DIV/0!' in time on line 2"),
        ("0,5\ntime,shares\n30,5\n", "above its header"),
        ("time,shares\n", "no rows"),
    ],
)
def test_a_schedule_is_refused_for_its_true_cause(saved, text, message):
    with pytest.raises(QrjaxError, match=message):
        Metaorder.read(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "time (µs),shares\n0,5\n",
        "time,shares\n30µs,5\n",
        "time_s;shares\n0;25\xa0000\n",
        "time,shares\n10:00:00\xa0AM,5\n",
    ],
)
def test_a_sign_from_a_code_page_is_refused_for_its_encoding(saved, text):
    with pytest.raises(QrjaxError, match="not UTF-8") as refusal:
        Metaorder.read(saved(text, "cp1252"))
    assert str(refusal.value).count("CSV UTF-8") == 1


@pytest.mark.parametrize("source", [None, 5, [[0, 1]], {"time": [0, 1], "shares": [1]}, "none.csv"])
def test_what_is_no_table(source):
    with pytest.raises(QrjaxError, match=r"A table is|one length|cannot be opened"):
        Metaorder.read(source)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,shares\n12:59:45 PM,1000\n1:00:15 PM,-25000\n", "count from 12:59:45"),
        ("time,shares\n23:59:45,1000\n00:00:15,-25000\n", "count from 23:59:45"),
        ("time,shares\n095945,1000\n100015,-25000\n", "count from 095945"),
    ],
)
def test_what_is_assumed_is_said(saved, text, message):
    with pytest.warns(QrjaxWarning, match=message):
        assert children(saved(text)) == RIGHT


def test_a_target_in_other_units(saved, msft):
    file = saved("time (min),impact (bps),side\n0,0,sell\n10,-10,sell\n")
    times, ticks = read_target(file, msft, -1, 100)
    assert times.tolist() == [0, 600]
    assert ticks == pytest.approx([0, 1e-3 * msft.price], rel=1e-3)
    with pytest.raises(QrjaxError, match="other side"):
        read_target(file, msft, 1, 100)
    with pytest.raises(QrjaxError, match="curve of 500 shares"):
        read_target({"time": [9], "impact": [1], "executed_shares": [500]}, msft, 1, 100)


@pytest.mark.parametrize(
    "text",
    [
        "wait_us,filled\n30,0.5\n1500,0\n20,1\n",
        'Wait,Filled,Shares\n30µs,500,"1,000"\n1.5ms,0,100\n20 us,"2,000",2k\n',
        "wait (ms);filled;shares\n0,03;50%;200\n1,5;no;200\n0,02;TRUE;200\n",
    ],
)
def test_a_race_log(saved, text):
    wait, _, fraction = _read_log(saved(text))
    assert (wait.tolist(), fraction.tolist()) == ([30e-6, 1.5e-3, 20e-6], [0.5, 0, 1])


def test_a_doubtful_race_log():
    with pytest.raises(QrjaxError, match="wait_us"):
        _read_log({"wait": [30], "filled": [1]})
    with pytest.warns(QrjaxWarning, match="share of the order"):
        assert _read_log({"wait": [0, 0], "filled": [1, 0], "shares": 200})[2].tolist() == [1, 0]
    with pytest.raises(QrjaxError, match="own race"):
        _read_log({"wait": 0, "filled": 1, "symbol": ["A", "B"]})
    with pytest.raises(QrjaxError, match="Give each order one row"):
        _read_log({"wait": 0, "filled": [0.2, 0.8], "ClOrdID": "A"})


def test_prices_in_pence_are_read_in_the_markets_unit():
    book = {"side": ["bid", "ask"], "price (GBp)": [2700, 2701], "shares": 5}
    assert read_book(book, near=26) == ([[27, 5]], [[27.01, 5]])
    assert read_book(book, near=2600) == ([[2700, 5]], [[2701, 5]])
    prices = {"time": [0, 1, 2], "price": ["2700p", "", "2701p"]}
    np.testing.assert_array_equal(read_prices(prices, "UTC", 26).values, [27, np.nan, 27.01])
    with pytest.raises(QrjaxError, match="both EUR and USD"):
        read_prices({"time": [0, 1], "price": 27, "ccy": ["USD", "EUR"]}, "UTC", 26)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (pd.Series([1.0, 2]), "has no times"),
        ({"time": [5], "forecast": None}, "no number in forecast"),
        ({"time": ["10:00:00"], "date": "03/04/2024", "forecast": 1}, "date, which cannot be used"),
        ({"time": [5], "forecast": 1, "horizon": 60}, "not understood.*: horizon"),
        ({"time": [5], "alpha": 1, "signal": 2}, "signal and alpha, which differ"),
    ],
)
def test_a_forecast_that_says_more_or_less_than_is_read(source, message):
    with pytest.raises(QrjaxError, match=message):
        read_forecast(source, "UTC")


def test_past_orders_of_a_whole_desk(saved, anchored):
    file = saved(
        "Date,Ticker,Side,Qty,Filled Qty,Duration (min),Arrival Price,Avg Price\n"
        '2024-03-04,MSFT US,BUY,"134,800","134,800",10,$30.00,$30.05\n'
        "2024-03-04,AAPL US,BUY,500,500,10,$170.00,$171.00\n"
        '2024-03-05,MSFT US,Sell Short,"9,000",4000,1h,$30.00,$29.98\n'
    )
    with pytest.warns(QrjaxWarning, match="1 orders that are not in MSFT US"):
        orders = read_past_orders(file, anchored)
    np.testing.assert_allclose(orders, [[134_800, 4000], [600, 3600], [5, 2]])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"symbol": ["AAPL", "IBM"]}, "one asset"),
        ({"status": ["Filled", "Cancelled"]}, "filled_shares"),
        ({"price": 30}, "arrival_price or fill_price"),
        ({"arrival_price": 30, "fill_price": 29.9}, "do not give its slippage_ticks"),
    ],
)
def test_past_orders_with_more_to_say(anchored, columns, message):
    orders = {"side": "buy", "shares": [5, 6], "duration_s": 60, "slippage_ticks": 10}
    with pytest.raises(QrjaxError, match=message):
        read_past_orders(orders | columns, anchored)
    with pytest.warns(QrjaxWarning, match="are in IBM"):
        read_past_orders(orders | {"symbol": "IBM"}, anchored)


def test_fills_are_added_up_to_their_orders(anchored):
    fills = pd.read_csv(CASES / "fit-law-fills" / "fills.csv")
    orders = pd.read_csv(CASES / "fit-law-fills" / "orders.csv")
    fills["fill_price"] += np.tile([0.02, -0.01, -0.01, 0], 30)
    with pytest.warns(QrjaxWarning, match="120 rows are taken as fills of 30 orders"):
        added = read_past_orders(fills, anchored)
    np.testing.assert_allclose(added, read_past_orders(orders, anchored))
    with pytest.warns(QrjaxWarning, match="fills of 30 orders"):
        read_past_orders(fills.assign(parent_id=fills["order_id"], order_id=fills.index), anchored)
    with pytest.raises(QrjaxError, match="too far from that order's arrival"):
        read_past_orders(orders.assign(fill_price=0), anchored)
    with pytest.raises(QrjaxError, match="add a column order_id"):
        read_past_orders(fills.drop(columns="order_id"), anchored)
    with pytest.raises(QrjaxError, match="Give each order one row"):
        read_past_orders(fills.assign(duration_s=fills.index + 1), anchored)


def test_orders_as_a_desks_system_writes_them(anchored):
    folder = CASES / "fit-law-refusals"
    right = read_past_orders(CASES / "fit-law-fills" / "orders.csv", anchored)
    np.testing.assert_allclose(read_past_orders(folder / "sell-short.csv", anchored), right)
    with pytest.warns(QrjaxWarning, match="1 orders traded nothing"):
        assert len(read_past_orders(folder / "one-cancelled.csv", anchored).shares) == 29
    assert read_book(CASES / "book-amount" / "book.csv") == ([[30.5, 900]], [[30.51, 900]])


@pytest.mark.parametrize(("unit", "value"), [("basis points", 10), ("percent", 0.1)])
def test_a_slippage_takes_the_units_of_an_impact(anchored, unit, value):
    order = {"side": "buy", "shares": [5], "duration_s": 60, f"slippage ({unit})": value}
    _, impact = read_target({"time": [60], f"impact ({unit})": value}, anchored, 1, 5)
    assert read_past_orders(order, anchored).slippage == pytest.approx(impact)


def test_past_orders_at_a_negative_price(anchored):
    orders = {
        "side": "buy",
        "shares": [5],
        "duration_s": 60,
        "arrival_price": -5,
        "slippage_bps": 40,
    }
    assert read_past_orders(orders, anchored.replace(price=-501)).slippage == pytest.approx([2])
