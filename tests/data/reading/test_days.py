"""Many files and days: choosing a book, the cache, damaged files and workers."""

import datetime as dt
import gc
import multiprocessing
import pickle
import shutil
import zipfile
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from benchmarks.generated_days import write_days
from qrjax.data import open_days, read_events
from qrjax.data.reading import cache
from qrjax.errors import QrjaxError, QrjaxWarning
from tests.data.samples import events, market, opened


@pytest.fixture
def days(tmp_path):
    return write_days(tmp_path / "days", 3, 300)


@pytest.fixture
def parsed(monkeypatch):
    """The names of the files that are really parsed."""
    names = []
    read_chain = cache.read_chain

    def spy(chain, *rest):
        names.append(chain[0][0].name)
        return read_chain(chain, *rest)

    monkeypatch.setattr(cache, "read_chain", spy)
    return names


def test_a_folder_a_zip_and_one_long_file_give_the_same_days(tmp_path, days):
    expected = pd.concat([events(path).iloc[:, :18] for path in days], ignore_index=True)
    (tmp_path / "days" / "metadata.json").write_text("{}")
    with zipfile.ZipFile(tmp_path / "days.zip", "w") as archive:
        for path in (tmp_path / "days").iterdir():
            archive.write(path, path.name)
    pd.concat(map(pd.read_parquet, days)).to_parquet(tmp_path / "long.parquet")
    for name in ("days", "days.zip", "long.parquet", "days/*"):
        dataset = opened(tmp_path / name)
        assert [day.day for day in dataset.days] == [20220103, 20220104, 20220105]
        assert_frame_equal(dataset.to_frame().iloc[:, :18], expected)
    assert open_days(dataset) is dataset


def test_adding_or_changing_a_day_costs_that_day(tmp_path, days, parsed):
    first = opened(days[:2], cache=tmp_path / "cache")
    parsed.clear()
    second = opened(days, cache=tmp_path / "cache")
    assert parsed == [days[2].name]
    assert [day.key for day in second.days[:2]] == [day.key for day in first.days]

    pd.read_parquet(days[0]).iloc[:-20].to_parquet(days[0])
    third = opened(days, cache=tmp_path / "cache")
    assert parsed == [days[2].name, days[0].name]
    assert [a.key == b.key for a, b in zip(second.days, third.days, strict=True)] == [0, 1, 1]
    narrow = opened(days, cache=tmp_path / "cache", hours="10:00-12:00")
    assert narrow.account.events < third.account.events


@pytest.mark.parametrize("victim", ["*.arrow", "manifest.json"])
def test_a_damaged_cache_is_rebuilt(tmp_path, days, victim):
    expected = events(days, cache=tmp_path / "cache")
    for path in (tmp_path / "cache").rglob(victim):
        path.write_bytes(path.read_bytes().replace(b"1", b"2"))
    assert_frame_equal(events(days, cache=tmp_path / "cache"), expected)


def test_an_unwritable_cache_stops_nothing(tmp_path, days):
    dataset = opened(days, cache=days[0] / "below-a-file")
    assert "cache cannot be written" in dataset.notes[0]
    assert_frame_equal(dataset.to_frame(), events(days))

    opened(days, cache=tmp_path / "cache")
    for folder in (tmp_path / "cache").iterdir():
        shutil.rmtree(folder)
        folder.write_text("in the way")
    assert_frame_equal(events(days, cache=tmp_path / "cache"), dataset.to_frame())


def test_a_temporary_cache_goes_with_its_dataset(days):
    dataset = opened(days)
    folder = dataset.cache_folder
    day = pickle.loads(pickle.dumps(dataset.days[0]))
    assert len(day.load()) == day.events
    del dataset
    gc.collect()
    assert not folder.exists()
    with pytest.raises(QrjaxError, match="Open the files again"):
        day.load()


def test_warnings_come_again_from_the_cache(tmp_path, parsed):
    market(900, "mbo").iloc[300:].to_parquet(tmp_path / "late.parquet")
    for _ in range(2):
        with pytest.warns(QrjaxWarning) as caught:
            read_events(tmp_path / "late.parquet")
        assert "late.parquet starts without a snapshot" in str(caught[0].message)
    assert len(parsed) == 1


def test_a_damaged_file_stops_the_run_unless_skipped(tmp_path, days, parsed):
    days[2].write_bytes(days[2].read_bytes()[:-100])
    with pytest.raises(QrjaxError, match=rf"{days[2].name} is a damaged .* --skip-damaged"):
        opened(days, cache=tmp_path / "cache")
    parsed.clear()
    dataset = opened(days, cache=tmp_path / "cache", skip_damaged=True)
    assert parsed == [days[2].name]
    assert len(dataset.days) == 2
    assert days[2].name in dataset.notes[0]
    with pytest.raises(QrjaxError, match="No file could be read"):
        opened(days[2], skip_damaged=True)


def test_a_day_given_twice(tmp_path, days):
    frame = pd.read_parquet(days[0])
    frame.to_csv(tmp_path / "copy.csv")
    dataset = opened([*days, days[0], tmp_path / "copy.csv"])
    assert dataset.notes == ("2022-01-03 is given twice. Its copy in copy.csv is left out.",)
    assert_frame_equal(dataset.to_frame(), events(days))
    with pytest.raises(QrjaxError, match=r"2022-01-03 is given twice, .* different events"):
        opened([days[0], frame.iloc[:200]])


@pytest.mark.parametrize(
    ("other", "option", "choice", "listed"),
    [
        ({"symbol": "TWO", "instrument_id": 8}, "symbol", "syn", "SYN, TWO"),
        ({"publisher_id": 39}, "publisher", 2, "2, 39"),
    ],
)
def test_books_are_never_mixed(other, option, choice, listed):
    one = market()
    two = market(seed=1).assign(**other)
    for sources in (pd.concat([one, two]).sort_values("ts_recv", kind="stable"), [one, two]):
        with pytest.raises(QrjaxError, match=f"{listed}. Choose one with --{option}"):
            opened(sources)
        with pytest.raises(QrjaxError, match=f"no {option} 5 .* one of {listed}"):
            opened(sources, **{option: 5})
        dataset = opened(sources, **{option: choice})
        assert_frame_equal(dataset.to_frame(), events(one))
        assert (dataset.symbol, dataset.notes) == ("SYN", ())
        assert dataset.account.dropped["other symbol or publisher"] == len(two)


def test_an_instrument_id_may_change_overnight_but_not_back_and_forth():
    later = market(date=dt.date(2024, 3, 5)).assign(instrument_id=8)
    assert len(opened(pd.concat([market(), later])).days) == 2
    twin = market(seed=1).assign(instrument_id=8)
    both = pd.concat([market(), twin]).sort_values("ts_recv", kind="stable")
    with pytest.raises(QrjaxError, match="several instrument ids at once: 7, 8"):
        opened(both)
    assert_frame_equal(events(both, symbol=8), events(twin))


def test_a_roll_leaves_the_old_contracts_orders_behind():
    later = market(schema="mbo", seed=1, date=dt.date(2024, 3, 5)).assign(instrument_id=8).iloc[1:]
    both = opened(pd.concat([market(schema="mbo"), later]))
    assert_frame_equal(both.days[1].load(), opened(later).days[0].load())


def test_files_without_symbols_may_be_of_different_assets():
    later = market(date=dt.date(2024, 3, 5)).assign(instrument_id=8)
    dataset = opened([frame.drop(columns="symbol") for frame in (market(), later)])
    assert dataset.symbol is None
    assert "only the instrument ids 7, 8" in dataset.notes[0]


def test_other_processes_give_the_same_days(days):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_frame_equal(events(days, scheduler=pool, progress=True), events(days))


def test_nothing_to_read(tmp_path):
    for sources, message in [
        (tmp_path / "absent.csv", "No file matches"),
        ("", "No file matches"),
        (tmp_path, "holds no market data files"),
        ([], "No market data was given"),
        (None, "from a NoneType"),
        (pd.DataFrame(), "not market data"),
        (market().iloc[:0], "no rows"),
        (market().drop(columns="side"), "lacks side"),
    ]:
        with pytest.raises(QrjaxError, match=message):
            opened(sources)
