import numpy as np
import pandas as pd
import pytest

from qrjax.errors import QrjaxError
from qrjax.estimation.counts import count_days
from qrjax.model.projection import Projection
from tests.data.events.test_breaks import MINUTE, every_minute, minutes
from tests.data.samples import events, lobster, market, opened, orders, snapshot, write_pair


def spans(*starts):
    return [minute for start in starts for minute in range(start, start + 10)]


@pytest.fixture
def hour():
    """An add each minute from 10:14 to 11:09."""
    return every_minute(57, "2024-03-04 15:13:00.000000001")


@pytest.mark.parametrize("form", ["frame", "file", "lobster", "table", "dataset", "two files"])
def test_blocks_start_with_the_window(hour, form, tmp_path):
    window = {"hours": "10:25-11:05"}
    table = events(hour)
    hour.to_parquet(tmp_path / "day.parquet")
    table[:26].to_parquet(tmp_path / "early.parquet")
    table[26:].to_parquet(tmp_path / "late.parquet")
    source = {
        "frame": hour,
        "file": tmp_path / "day.parquet",
        "lobster": write_pair(tmp_path, lobster(hour)),
        "table": table,
        "dataset": opened(hour, **window),
        "two files": [tmp_path / "late.parquet", tmp_path / "early.parquet"],
    }[form]
    for blocks, starts in (("even", [625, 645]), ("odd", [635, 655])):
        days = opened(source, blocks=blocks, **window)
        kept = days.to_frame()
        assert (days.blocks, minutes(kept)) == (blocks, spans(*starts))
        joins = [640] * (form == "two files" and blocks == "odd")
        assert minutes(kept[kept["after_gap"]]) == sorted(starts + joins)
        assert days.account.dropped["in the blocks left out"] == 20


@pytest.mark.parametrize("split", [10, 20])
def test_all_hours_go_by_the_clock_from_the_days_first_event(hour, split):
    table = events(hour)
    for source in (hour, [table[:split], table[split:]]):
        even, odd = (events(source, hours="all", blocks=half) for half in ("even", "odd"))
        assert minutes(even) == spans(610, 630, 650)[4:]
        assert minutes(odd) == spans(620, 640, 660)


def test_paths_are_cut_from_their_start_and_an_empty_one_is_left_out(hour):
    table = events(hour)
    path = table.assign(day=0, time_ns=table["time_ns"] - 613 * MINUTE)
    paths = pd.concat([path, path[:5].assign(day=1)])
    assert [day.events for day in opened(paths, blocks="even").days] == [29, 5]
    assert minutes(events(paths, blocks="odd")) == spans(10, 30, 50)[:-3]
    with pytest.raises(QrjaxError, match="no events in the odd 10-minute blocks"):
        opened(path[:5], blocks="odd")


def test_a_row_with_two_events_is_one_row_in_the_account():
    moves = [(5, "M", "B", 29.99, 7, 3), (15, "M", "B", 30.00, 7, 3), (16, "M", "B", 29.99, 7, 3)]
    book = snapshot([(30.00, 5), (29.99, 5), (30.00, 7)], [(30.01, 5)])
    frame = orders(*book, *moves, step="1min")
    for blocks, rows in (("even", 1), ("odd", 2)):
        account = opened(frame, blocks=blocks).account
        assert (account.events, account.extra, account.kept) == (2 * rows, rows, rows)


def test_the_halves_share_the_mes_and_the_cache_but_not_their_counts(tmp_path):
    table = events(market()).drop(columns=["mes_1", "mes_2", "mes_3", "mes_4"])
    table["time_ns"] = 600 * MINUTE + np.arange(len(table)) * (30 * MINUTE // len(table))
    odd = table["time_ns"] // (10 * MINUTE) % 2 == 1
    table["after_gap"] = np.arange(len(table)) % 100 > 3  # the made-up sizes explain no book
    table.assign(size=np.where(odd, 900, 100), filled=0).to_parquet(tmp_path / "day.parquet")
    counted = []
    for blocks in (None, "even", "odd", "even"):
        days = opened(tmp_path / "day.parquet", cache=tmp_path / "cache", blocks=blocks)
        assert days.mes == (100,) * 4
        counted.append(count_days(days, Projection(), True).events.sum())
    assert counted[0] == counted[1] + counted[2]
    assert counted[3] == counted[1] > counted[2] > 0
    assert len(list((tmp_path / "cache").glob("*/*.arrow"))) == 1


def test_a_half_is_not_halved_again(hour):
    even = opened(hour, blocks="even")
    assert opened(even, blocks="even") is opened(even) is even
    later = opened(events(hour).assign(day=20240305), blocks="even")
    assert opened([even, later]).blocks == "even"
    for source in (even, [even, later]):
        with pytest.raises(QrjaxError, match="holds only the even blocks"):
            opened(source, blocks="odd")
    with pytest.raises(QrjaxError, match="already cut"):
        opened([later, hour], blocks="odd")
    for nonsense in ("both", "", 0, True):
        with pytest.raises(QrjaxError, match="--blocks must be one of even, odd"):
            opened(hour, blocks=nonsense)


def test_the_halves_of_the_msft_hour_make_the_whole(real_data):
    whole = opened(real_data / "msft-hour", hours="all")
    table = whole.to_frame().drop(columns="after_gap")
    for parity, blocks in enumerate(("even", "odd")):
        days = opened(whole, blocks=blocks)
        half = days.to_frame()
        expected = table[(table["time_ns"] // MINUTE - 570) // 10 % 2 == parity]
        assert half.pop("after_gap").sum() == 3
        assert half.equals(expected.reset_index(drop=True))
        assert days.account.trades == (expected["kind"] == "trade").sum()
