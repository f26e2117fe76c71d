"""One reading of time: zones, clock changes, midnight, trading dates and bare numbers."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from qrjax import Metaorder, QrjaxError
from qrjax.data.files import sheets
from tests.data.samples import CASES, events, opened, warned

NIGHTS = {"tz": "Asia/Shanghai", "hours": "21:00-02:30,09:00-11:30,13:30-15:00"}
HOUR = 3600 * 10**9


def book_at(times, **columns):
    """An opening book at the first time, and one update at each of the others."""
    bids = [("b", 99 - level, 10) for level in range(4)]
    asks = [("a", 100 + level, 10) for level in range(4)]
    rows = bids + asks + [("b", 99, 11 + n) for n in range(len(times) - 1)]
    columns = {name: [x[0]] * 7 + list(x) for name, x in {"time": times, **columns}.items()}
    return pd.DataFrame(rows, columns=["side", "price", "size"]).assign(**columns)


def instants(book, tz="America/New_York", **options):
    table = events(book, tz=tz, **{"hours": "all"} | options)
    midnights = pd.to_datetime(table["day"].astype(str)).dt.tz_localize(tz)
    return list(midnights + pd.to_timedelta(table["time_ns"], "ns"))


@pytest.mark.parametrize(
    "times",
    [
        ["12:59:58 PM", "12:59:59.5 pm", "1:00:01 PM"],
        ["2024-03-04 12:59:58 PM", "2024-03-04 12:59:59.5 PM", "2024-03-04 1:00:01 PM"],
        [125958000, 125959500, 130001000],
        ["125958.0", "125959.5", "130001"],
        [20240304125958000, 20240304125959500, 20240304130001000],
        ["20240304-12:59:58", "20240304-12:59:59.500", "20240304-13:00:01"],
        ["2024.03.04D12:59:58", "2024.03.04D12:59:59.5", "2024.03.04D13:00:01"],
        ["2024/03/04 17:59:58 UTC", "2024/03/04 18:59:59,5+01", "2024/03/04 13:00:01-0500"],
        ["04.03.2024 12:59:58", "04.03.2024 12:59:59.5", "04.03.2024 13:00:01"],
        [f"2024-03-04 {time} GMT+0100" for time in ("18:59:58", "18:59:59.5", "19:00:01")],
    ],
)
def test_more_ways_to_write_a_time(times):
    right = pd.DatetimeIndex(["2024-03-04 17:59:59.5", "2024-03-04 18:00:01"], tz="UTC")
    assert instants(book_at(times, date=[20240304] * 3)) == list(right)


def test_a_fix_timestamp_keeps_its_nanoseconds():
    book = book_at(["20240304-10:00:00", "20240304-10:00:00.123456789"])
    assert instants(book) == [pd.Timestamp("2024-03-04 15:00:00.123456789Z")]


@pytest.mark.parametrize(
    "time",
    [
        "03/04/2024 10:00:00",
        "2024-13-04 10:00:00",
        "2024-03-04 10:00:00+99",
        "2024-03-04 10:00:00 EST",
        "2024-03-04 10:00:00+01 PM",
        "10:00:00Z",
        "25:00:00",
        "9:30",
    ],
)
def test_a_date_or_an_offset_that_is_unclear_or_impossible_is_refused(time):
    with pytest.raises(QrjaxError, match=r"where a time .* is expected"):
        opened(book_at([time, time]), hours="all")


@pytest.mark.parametrize(("name", "times"), [("time_min", [600, 607.5]), ("time_h", [10, 10.125])])
def test_the_header_may_name_a_unit_above_a_second(name, times):
    book = book_at(times, date=[20240304] * 2).rename(columns={"time": name})
    assert instants(book, columns={"time": name}) == [pd.Timestamp("2024-03-04 10:07:30-05:00")]


def test_a_column_of_zones_that_is_not_understood_is_not_passed_over():
    book = book_at(["2024-03-04 10:00:00", "2024-03-04 10:00:01"], timezone=["JST"] * 2)
    with pytest.raises(QrjaxError, match="says JST, whose time zone is unclear"):
        opened(book, hours="all")
    assert instants(book, tz="Asia/Tokyo") == [pd.Timestamp("2024-03-04 01:00:01Z")]


def test_the_header_may_name_the_unit_or_utc():
    early = book_at([5000, 6000], date=[20240304] * 2).rename(columns={"time": "time_ms"})
    assert instants(early) == [pd.Timestamp("2024-03-04 00:00:06-05:00")]
    utc = book_at(["2024-03-04 15:00:00", "2024-03-04 15:00:01"])
    assert instants(utc.rename(columns={"time": "time_utc"})) == [
        pd.Timestamp("2024-03-04 15:00:01Z")
    ]


@pytest.mark.parametrize("rows", [3, 1000])
def test_local_times_through_the_hour_that_repeats(monkeypatch, rows):
    monkeypatch.setattr(sheets, "CHUNK_ROWS", rows)
    right = pd.date_range("2024-11-03 04:50Z", "2024-11-03 07:10Z", freq="5min")
    book = book_at(right.tz_convert("America/New_York").tz_localize(None))
    assert instants(book) == list(right[1:])
    assert not any("repeat" in note for note in opened(book, hours="all").notes)
    warned(book[:12], "does not tell which", hours="all")


def test_an_hour_that_the_clocks_skip_shows_a_wrong_zone():
    book = book_at(pd.date_range("2024-03-10 02:30", "2024-03-10 10:10", freq="5min"))
    with pytest.raises(QrjaxError, match="does not exist in America/New_York"):
        opened(book, hours="all")
    assert len(events(book, hours="10:00-15:30")) == 3


def test_times_of_day_run_over_midnight():
    times = ["23:59:58", "23:59:59", "00:00:00", "23:59:59.9", "00:00:01"]
    for dates in ([20240304] * 5, [20240304, 20240304, 20240305, 20240304, 20240305]):
        table = events(book_at(times, date=dates), hours="all")
        assert table["day"].tolist() == [20240304, 20240305, 20240305]
        assert table["time_ns"].tolist() == [86_399 * 10**9, 0, 10**9]


def test_a_night_and_a_day_under_one_trading_date():
    file = CASES / "night-trading-day" / "book.csv"
    whole = events(file, **NIGHTS)
    night = events(file.with_name("night-only.csv"), **NIGHTS)
    assert set(whole["day"]) == {20240305}
    assert (whole["time_ns"] // HOUR).unique().tolist() == [-3, 9]
    assert_frame_equal(night.iloc[:, :18], whole.iloc[: len(night), :18])

    book = pd.read_csv(file)
    calendar = book.assign(trading_day=np.where(book["time"] > "20", 20240304, 20240305))
    for same in (book.rename(columns={"trading_day": "date"}), calendar):
        assert_frame_equal(events(same, **NIGHTS), whole)
    assert events(file, tz="Asia/Shanghai", hours="all")["day"].unique().tolist() == [
        20240304,
        20240305,
    ]


def test_a_trading_date_that_shows_too_late_is_named(monkeypatch):
    monkeypatch.setattr(sheets, "CHUNK_ROWS", 20)
    book = pd.read_csv(CASES / "night-trading-day" / "book.csv")
    assert set(events(book, **NIGHTS)["day"]) == {20240305}
    with pytest.raises(QrjaxError, match="name the column trading_day"):
        opened(book.rename(columns={"trading_day": "date"}), **NIGHTS)


def test_an_event_table_keeps_its_zone_and_lot(tmp_path):
    days = opened(CASES / "lot-money" / "book.csv.gz", tz="UTC", hours="all", lot=0.001)
    for name in ("events.csv", "events.parquet"):
        days.save(tmp_path / name)
        again = opened(tmp_path / name, hours="all")
        assert (again.tz, again.lot) == ("UTC", 0.001)
        assert_frame_equal(again.to_frame(), days.to_frame())


def test_a_metaorders_timestamps_are_instants():
    zone = ZoneInfo("America/New_York")
    times = [
        dt.datetime(2024, 11, 3, 1, minute, tzinfo=zone, fold=minute < 30) for minute in (59, 1)
    ]
    assert Metaorder(times, [1, 2]).times.tolist() == [0, 120]
