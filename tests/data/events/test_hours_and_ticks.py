import datetime as dt

import exchange_calendars
import numpy as np
import pandas as pd
import pytest

from qrjax.data.exchanges import may_close_early
from qrjax.data.files import sheets
from qrjax.errors import QrjaxError
from tests.data.samples import events, market, opened, orders, snapshot

HOUR = 3600 * 10**9


def every_five_minutes(start, hours):
    book = snapshot([(30.00, 5)], [(30.01, 5)])
    adds = [(n, "A", "B", 30.00, 1, 10 + n) for n in range(1, 12 * hours)]
    return orders(*book, *adds, start=start, step="5min")


def spans(table):
    times = table.groupby("day")["time_ns"]
    return {day: (round(t.min() / HOUR, 2), round(t.max() / HOUR, 2)) for day, t in times}


def test_the_window_follows_the_clocks_when_they_change():
    table = events(every_five_minutes("2024-03-09 05:00", 71), hours="10:00-15:30")
    # On the 10th, 10:00 comes nine hours after midnight.
    assert spans(table) == {20240309: (10, 15.42), 20240310: (9, 14.42), 20240311: (10, 15.42)}
    assert table["after_gap"].sum() == 3


def test_a_half_day_ends_before_its_close():
    frame = every_five_minutes("2024-11-29 05:00", 23)
    assert spans(events(frame, hours="10:00-15:30")) == {20241129: (10, 12.42)}
    assert spans(events(frame, hours="09:30-16:00")) == {20241129: (9.5, 12.92)}
    assert spans(events(frame, tz="Europe/London", hours="10:00-15:30")) == {20241129: (10, 15.42)}


def test_the_calendar_is_asked_about_every_half_day():
    half_days = exchange_calendars.get_calendar("XNYS", start="2006-01-03").early_closes
    assert len(half_days) > 30
    assert all(may_close_early(day.date()) for day in half_days)


def test_a_session_over_midnight_is_one_day_even_from_two_files(tmp_path):
    evening = every_five_minutes("2024-03-04 22:00", 2)
    night = every_five_minutes("2024-03-05 00:00", 23)
    evening.to_parquet(tmp_path / "b.parquet")
    night.to_parquet(tmp_path / "a.parquet")
    table = events(tmp_path, hours="17:00-16:00", tz="America/Chicago")
    assert spans(table) == {20240305: (-6.92, 15.92)}
    assert table["time_ns"].is_monotonic_increasing
    assert table["after_gap"].sum() == 2


def test_a_long_silence_is_a_gap():
    frame = every_five_minutes("2024-03-04 15:00", 2).drop(index=[10, 11])
    assert np.flatnonzero(events(frame)["after_gap"]).tolist() == [0, 7]


def test_an_empty_window_says_where_the_data_is():
    with pytest.raises(QrjaxError, match=r"run from 2024-03-04 10:\d\d:\d\d to .* --hours"):
        opened(market(), hours="16:00-17:00")


def with_tick(frame, tick, shift=0):
    prices = [name for name in frame if name == "price" or "_px_" in name]
    return frame.assign(**{name: (frame[name] * 100 + shift).round(1) * tick for name in prices})


@pytest.mark.parametrize("tick", [5, 0.25, 0.01, 0.005, 1 / 64, 1 / 256, 0.0000005])
@pytest.mark.parametrize("shift", [0, -3001])
def test_the_tick_is_inferred_also_at_negative_prices(tick, shift):
    expected = events(market()).assign(tick=float(tick))
    expected[["bid_price", "ask_price"]] += shift
    pd.testing.assert_frame_equal(events(with_tick(market(), tick, shift)), expected)


def test_a_stub_quote_does_not_set_the_tick():
    book = snapshot([(30.00, 5), (0.0001, 1)], [(30.01, 5), (199999.99, 1)])
    assert opened(orders(*book, (1, "A", "B", 30.00, 1, 9))).tick == 0.01


def test_early_or_quiet_quotes_do_not_settle_the_tick(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "CHUNK_ROWS", 2)
    rows = [
        *snapshot([(30.00, 5)], [(30.05, 5)]),
        *[(n, "A", "B", 30, 1, 9 + n) for n in (1, 2, 3)],
    ]
    orders(*rows).to_parquet(tmp_path / "quiet.parquet")
    assert opened(tmp_path).tick == 0.05
    later = orders(*rows, (4, "A", "B", 30.01, 1, 20), start="2024-03-05 15:00")
    later.to_parquet(tmp_path / "busy.parquet")
    table = events(tmp_path)
    assert table["tick"].iloc[0] == 0.01
    assert table["ask_price"].tolist() == [3005] * 7


def test_a_change_of_tick_is_noticed():
    halved = with_tick(market(3000, date=dt.date(2024, 3, 5)), 0.005)
    dataset = opened([market(3000), halved])
    assert dataset.tick == 0.005
    assert "On 2024-03-04 every best quote is a multiple of 0.01" in dataset.notes[0]


def test_a_given_tick_is_checked():
    assert opened(with_tick(market(), 1 / 64), tick="1/64").tick == 1 / 64
    with pytest.raises(QrjaxError, match=r"not multiples of the tick 0\.05"):
        opened(market(), tick=0.05)
    assert "The mean spread is 10.2 ticks of 0.001" in opened(market(), tick=0.001).biases[0]


@pytest.mark.parametrize(
    ("option", "values"),
    [
        ("hours", ["10-15", "25:00-26:00", "10:00-10:00", ""]),
        ("tz", ["Mars/Olympus", "", "America"]),
        ("tick", [0, -1, "cent", "1/0", float("nan"), float("inf"), 1e-12]),
        ("publisher", ["XNAS", -1]),
    ],
)
def test_nonsense_names_its_flag(option, values):
    for value in values:
        with pytest.raises(QrjaxError, match=f"--{option}"):
            opened(market(), **{option: value})
