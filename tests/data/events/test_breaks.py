import numpy as np
import pytest

from qrjax.data.files import sheets
from qrjax.data.hours import Hours
from qrjax.errors import QrjaxError
from qrjax.studies.validation.study import _measure_real_days
from qrjax.studies.validation.tallies import tally
from tests.data.samples import events, opened, orders, snapshot

MINUTE = 60 * 10**9


def every_minute(minutes, start="2024-03-04 14:00"):
    """Adds from a minute after `start` on, which is in UTC: by default 09:00 in New York."""
    adds = [(n, "A", "B", 30.00, 1, 10 + n) for n in range(1, minutes)]
    return orders(*snapshot([(30.00, 5)], [(30.01, 5)]), *adds, start=start, step="1min")


def minutes(table):
    return (table["time_ns"] // MINUTE).tolist()


@pytest.mark.parametrize("as_table", [False, True])
@pytest.mark.parametrize("silent", [False, True])
def test_even_a_short_break_is_a_gap(as_table, silent, monkeypatch):
    monkeypatch.setattr(sheets, "CHUNK_ROWS", 7)
    source = every_minute(120)
    if silent:
        source = source[~source["order_id"].between(10 + 75, 10 + 79)]
    source = events(source, hours="all") if as_table else source
    table = events(source, hours="10:00-10:15, 10:20-10:30")
    assert minutes(table) == [*range(600, 615), *range(620, 630)]
    assert minutes(table[table["after_gap"]]) == [600, 620]


def test_parts_over_midnight_are_one_day():
    frame = every_minute(20 * 60, "2024-03-04 19:00")
    for night, stop in (("21:00-02:30", 150), ("21:00-23:00", -60)):
        table = events(frame, tz="UTC", hours=f"{night},09:00-11:30,13:30-14:00")
        assert set(table["day"]) == {20240305}  # whose first row gives no event
        assert minutes(table) == [*range(-179, stop), *range(540, 690), *range(810, 840)]
        assert minutes(table[table["after_gap"]]) == [-179, 540, 810]


def test_a_half_day_cuts_every_part():
    table = events(every_minute(420, "2024-11-29 14:00"), hours="12:00-12:45,14:00-15:30")
    assert minutes(table) == list(range(720, 750))


def test_parts_that_touch_have_no_break():
    assert Hours.parse("10:00-11:00,11:00-12:00", "UTC") == Hours.parse("10:00-12:00", "UTC")


@pytest.mark.parametrize(
    "hours", ["13:00-15:00,09:30-11:30", "10:00-12:00,11:00-13:00", "21:00-02:00,09:00-22:00"]
)
def test_parts_out_of_order_are_refused(hours):
    with pytest.raises(QrjaxError, match="overlap or are out of order"):
        opened(every_minute(5), hours=hours)


def test_a_table_without_gap_marks_has_a_gap_at_a_long_silence():
    table = events(every_minute(120), hours="all").drop(index=range(30, 60))
    read = events(table.drop(columns="after_gap"), hours="all")
    assert np.flatnonzero(read["after_gap"]).tolist() == [0, 30]
    assert events(table, hours="all")["after_gap"].sum() == 1


def test_lunch_in_shanghai_is_no_trading_time(real_data, msft):
    folder = real_data / "shanghai" / "600961"
    zone = "Asia/Shanghai"
    days = opened(folder, tz=zone, hours="09:30-11:30,13:00-15:00")
    table = days.to_frame()
    assert table.equals(events(folder, tz=zone, hours="all"))
    assert len(days.notes) == 1

    trades = table[table["kind"] == "trade"]
    hour = (trades["time_ns"] / MINUTE - 570 - 90 * (trades["time_ns"] > 750 * MINUTE)) // 60
    by_clock = trades["filled"].groupby(hour).sum() / msft.mes[0]
    assert tally(table, msft).hourly_volumes == pytest.approx(by_clock.iloc[:3].tolist(), rel=0.01)
    quarters = _measure_real_days(days, msft, show=False).quarters.seconds.sum(1)
    assert quarters == pytest.approx([237 * 60 / 4] * 4, rel=0.01)
