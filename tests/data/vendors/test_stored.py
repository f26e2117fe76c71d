"""Event tables: storing them, reading them back, and exporting them as LOBSTER pairs."""

import datetime as dt
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

import qrjax
from qrjax.data import write_events, write_lobster
from qrjax.data.table import COLUMNS, FORMAT_KEY, event_table
from qrjax.data.vendors import lobster_messages
from qrjax.errors import QrjaxError, QrjaxWarning
from tests.data.samples import brief, events, market, opened
from tests.reference import readers as reference


def path_of(*rows, day=0):
    """A simulated path from (kind, side, level, size, filled, bid, ask, bid queues, ask queues)."""
    numbers = np.array([[*row[:7], *row[7], *row[8]] for row in rows])
    names = [name for name in COLUMNS[2:] if name != "after_gap"]
    time = 1 + 1_000_003 * np.arange(len(rows))
    return event_table(day=day, time_ns=time, **dict(zip(names, numbers.T, strict=True)))


SIMULATED = path_of(
    (0, 1, 1, 2, 0, 100, 101, (5, 0, 7, 8), (3, 4, 5, 6)),
    (1, -1, 2, 9, 0, 100, 101, (5, 0, 7, 8), (5, 4, 5, 6)),  # cancels an empty queue
    (2, 1, 1, 7, 5, 100, 101, (5, 0, 7, 8), (5, 4, 5, 6)),  # leaves 2 at the bid, reveals 9
    (1, -1, 1, 50, 0, 101, 102, (2, 5, 0, 7), (4, 5, 6, 9)),  # empties it, reveals another 3
    (3, 1, 0, 1, 0, 100, 102, (5, 0, 7, 3), (4, 5, 6, 9)),
    (0, 1, 1, 4, 0, 100, 101, (5, 0, 7, 3), (1, 4, 5, 6)),
    (2, -1, 1, 1, 1, 100, 101, (5, 0, 7, 3), (5, 4, 5, 6)),
)


@pytest.mark.parametrize("name", ["events.parquet", "events.csv", "events.csv.gz"])
def test_a_saved_dataset_reads_back(tmp_path, name):
    dataset = opened(market())
    dataset.save(tmp_path / name)
    again = opened(tmp_path / name)
    assert_frame_equal(again.to_frame(), dataset.to_frame())
    assert (again.tick, again.mes, again.notes) == (dataset.tick, dataset.mes, ())
    assert list(dataset.days[0].load().columns) == list(COLUMNS)


@pytest.fixture(scope="module")
def biased():
    """Orders that start without a snapshot, which a fit refuses."""
    return opened(market(900, "mbo").iloc[300:])


def assert_fit_refuses(source, cause):
    with pytest.raises(QrjaxError, match=f"would be wrong.\n.*{cause}"):
        qrjax.fit(opened(source))


def test_parquet_keeps_the_cause_for_which_a_fit_refuses_its_data(tmp_path, biased):
    biased.save(tmp_path / "once.parquet")
    opened(tmp_path / "once.parquet").save(tmp_path / "twice.parquet")
    for name in ("once.parquet", "twice.parquet"):
        assert_fit_refuses(tmp_path / name, "starts without a snapshot")


def test_a_csv_or_a_frame_of_refused_data_is_refused_too(tmp_path, biased):
    biased.save(tmp_path / "saved.csv")
    write_events(biased.to_frame(), tmp_path / "written.csv")
    sound = events(market(300, "mbo", date=dt.date(2024, 3, 1)))
    mixed = pd.concat([sound, biased.to_frame()]).filter(regex="^(?!mes_)")
    for source in (*tmp_path.iterdir(), biased.to_frame(), mixed):
        assert_fit_refuses(source, "as its column biased says")
    assert "biased" not in sound
    assert not opened(mixed[: len(sound)]).biases
    with pytest.raises(QrjaxError, match="Only some of these tables"):
        write_events([sound, biased.to_frame()], tmp_path / "both.csv")
    with pytest.warns(QrjaxWarning, match="LOBSTER files have no place to say so"):
        write_lobster(biased.to_frame(), tmp_path / "pairs")


def test_a_tick_that_stood_in_is_not_saved_as_the_true_one(tmp_path):
    opened(SIMULATED).save(tmp_path / "paths.parquet")
    assert_fit_refuses(tmp_path / "paths.parquet", "no tick column")


def test_simulated_paths_are_neither_aggregated_nor_cut(tmp_path):
    paths = [SIMULATED, SIMULATED.assign(day=np.int32(1))]
    write_events(iter(paths), tmp_path / "paths.parquet", tick=0.25, mes=(4, 3, 2, 1))
    dataset = opened(tmp_path / "paths.parquet")
    assert (dataset.tick, dataset.mes, dataset.notes) == (0.25, (4, 3, 2, 1), ())
    for day, path in zip(dataset.days, paths, strict=True):
        assert_frame_equal(day.load(), path)
    more = opened([tmp_path / "paths.parquet", SIMULATED.iloc[:5]])
    assert [(day.day, day.events) for day in more.days] == [(0, 7), (1, 7), (2, 5)]


def test_dated_tables_are_cut_to_the_hours():
    table = events(market(3000))
    noon = 12 * 3600 * 10**9
    afternoon = events(table, hours="12:00-15:30")
    assert brief(afternoon) == brief(table[table["time_ns"] >= noon])
    assert afternoon["after_gap"].tolist() == [True] + [False] * (len(afternoon) - 1)


def test_another_vendors_table():
    table = SIMULATED.drop(columns=["filled", "after_gap"]).astype({"kind": str})
    table.loc[5, "level"] = 3
    dataset = opened(table)
    assert dataset.mes == (2, 9, 4, 4)
    assert dataset.to_frame()["filled"].tolist() == [0, 0, 7, 0, 0, 1]
    assert "no tick column" in dataset.biases[0]
    assert opened(table, tick=0.5).tick == 0.5


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("kind", "modify", "add, cancel, trade or create"),
        ("side", 0, r"-1 \(bid\) or 1"),
        ("size", -5, "number of shares"),
        ("time_ns", 0, "no earlier"),
        ("day", 20241399, "YYYYMMDD"),
        ("day", 1, "already ended"),
        ("filled", 1, "size of a trade"),
        ("tick", 0.5, "same value"),
    ],
)
def test_bad_tables(column, value, message):
    table = SIMULATED.astype({"kind": str}).assign(tick=0.01)
    table.loc[3, column] = value
    with pytest.raises(QrjaxError, match=f"in {column} on row [34], .*{message}"):
        opened(table)


def test_a_newer_format_is_refused(tmp_path):
    write_events(SIMULATED, tmp_path / "a.parquet")
    table = pq.read_table(tmp_path / "a.parquet")
    assert table.schema.metadata[FORMAT_KEY] == b"1"
    pq.write_table(table.replace_schema_metadata({FORMAT_KEY: "2"}), tmp_path / "a.parquet")
    with pytest.raises(QrjaxError, match=r"format 2, newer .* Upgrade"):
        opened(tmp_path / "a.parquet")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(QrjaxError, match="lacks the columns size"):
        write_events([SIMULATED, SIMULATED.drop(columns="size")], tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    with pytest.raises(QrjaxError, match=r"\.parquet or \.csv"):
        write_events(SIMULATED, tmp_path / "a.xlsx")


def replay_orders(messages_path, book_path):
    """Check that the messages alone, followed by order id, give every row of the book file."""
    messages, book = (pd.read_csv(path, header=None) for path in (messages_path, book_path))
    assert messages[0].is_monotonic_increasing
    resting, records = {}, []
    for _, code, order, size, price, direction in messages.itertuples(index=False):
        if code == 1:
            assert order not in resting
            resting[order] = (price, direction, size)
        else:
            assert resting[order][:2] == (price, direction)
            left = resting[order][2] - size
            assert {2: left > 0, 3: left == 0, 4: left >= 0}[code]
            resting[order] = (price, direction, left)
        records.append(
            ("A" if code == 1 else "C", "B" if direction > 0 else "A", price, size, order)
        )
    for row, books in zip(book.to_numpy(), reference.books_from_orders(records, 10), strict=True):
        levels = row.reshape(10, 2, 2).tolist()
        assert books == tuple([tuple(n[at]) for n in levels if n[at][1]] for at in (1, 0))


def test_simulated_paths_as_lobster(tmp_path):
    paths = [SIMULATED, SIMULATED.assign(day=np.int32(4))]
    files = write_lobster(paths, tmp_path, tick=0.05, from_empty=True)
    assert [path.name[:14] for path in files[::2]] == ["SIM_2001-01-02", "SIM_2001-01-08"]
    replay_orders(*files[:2])
    dataset = opened(tmp_path)
    table = dataset.days[0].load()
    assert brief(table) == [
        ("add", 1, 1, 2),
        ("trade", 1, 1, 5),
        ("create", -1, 0, 2),
        ("cancel", -1, 1, 2),
        ("create", 1, 0, 5),
        ("trade", -1, 1, 1),
    ]
    book = list(COLUMNS[8:])
    assert (table.loc[[0, 1, 3, 4, 5], book].values == SIMULATED.loc[[0, 2, 3, 4, 6], book]).all(
        axis=None
    )
    assert (dataset.tick, table["time_ns"][0]) == (0.05, 36_000 * 10**9 + 1)


def test_real_events_survive_export(tmp_path):
    table = events(market(3000))
    replay_orders(*write_lobster(table, tmp_path, ticker="SYN", from_empty=True))
    again = events(tmp_path)
    trades = [
        t.loc[t["kind"] == "trade", ["day", "time_ns", "side", "size"]] for t in (table, again)
    ]
    assert trades[0].to_numpy().tolist() == trades[1].to_numpy().tolist()


def test_plain_events_are_exported_as_any_other_would_be(tmp_path, monkeypatch):
    table = events(market(3000))
    table = table[np.random.default_rng(0).random(len(table)) > 0.05]  # so that some books jump
    quick = write_lobster(table, tmp_path / "quick")
    monkeypatch.setattr(lobster_messages, "_is_plain", lambda _, rows: np.zeros(len(rows), bool))
    general = write_lobster(table, tmp_path / "general")
    assert [x.read_bytes() for x in quick] == [x.read_bytes() for x in general]


def test_an_export_opens_with_the_whole_book(tmp_path):
    whole, built = (
        [pd.read_csv(path, header=None) for path in write_lobster(SIMULATED, folder, from_empty=x)]
        for folder, x in ((tmp_path / "whole", False), (tmp_path / "built", True))
    )
    assert whole[1].iloc[0, :8].tolist() == [10100, 3, 10000, 5, 10200, 4, 9800, 7]
    for ours, full in zip(whole, built, strict=True):  # all but the first six of seven orders
        assert ours.to_numpy().tolist() == full.to_numpy().tolist()[6:]
    assert_frame_equal(events(tmp_path / "whole", hours="all"), events(tmp_path / "built"))


def test_no_exported_book_is_one_sided_or_crossed(tmp_path):
    table = path_of(
        (2, 1, 1, 30, 30, 100, 101, (5, 0, 0, 0), (3, 4, 0, 0)),  # sweeps past the levels shown
        (0, -1, 1, 1, 0, 100, 109, (5, 0, 0, 0), (2, 0, 0, 0)),
        (0, -1, 1, 1, 0, 120, 121, (5, 0, 0, 0), (2, 0, 0, 0)),  # as after a gap
        (1, -1, 1, 5, 0, 90, 91, (5, 0, 0, 0), (2, 0, 0, 0)),  # the last event empties its side
    )
    book = pd.read_csv(write_lobster(table, tmp_path)[1], header=None)
    assert (book[0] - book[2]).between(100, 4000).all()
    assert brief(events(tmp_path))[:2] == brief(table)[:2]


def test_an_export_is_refused_before_any_file_is_written(tmp_path, msft):
    with pytest.raises(QrjaxError, match="limit of 20,000 paths"):
        qrjax.simulate(msft, "1s", 20_001, lobster=tmp_path)
    with pytest.raises(QrjaxError, match="at most 14 hours"):
        qrjax.simulate(msft, "15h", 1, lobster=tmp_path)
    with pytest.raises(QrjaxError, match="four decimals"):
        qrjax.simulate(msft.replace(tick=1 / 64), "1s", 1, lobster=tmp_path)
    with pytest.raises(QrjaxError, match="limit of 20,000 paths"):
        write_lobster([SIMULATED, SIMULATED.assign(day=20_000)], tmp_path)
    assert not list(tmp_path.iterdir())


def test_an_earlier_export_in_the_folder_is_pointed_out(tmp_path):
    write_lobster([SIMULATED, SIMULATED.assign(day=1)], tmp_path)
    with pytest.warns(QrjaxWarning, match="1 older pairs, such as SIM_2001-01-03"):
        write_lobster(SIMULATED, tmp_path)


def test_the_manuals_table_is_read():
    manual = (Path(__file__).parents[3] / "docs" / "data.md").read_text()
    (example,) = (block for block in manual.split("```") if block.startswith("\nday,"))
    table = events(pd.read_csv(io.StringIO(example)))
    assert brief(table) == [("add", -1, 1, 200), ("trade", 1, 1, 600), ("create", -1, 0, 100)]


def test_kinds_as_text_are_exported_alike(tmp_path):
    one = write_lobster(SIMULATED, tmp_path / "one")
    other = write_lobster(SIMULATED.astype({"kind": str}), tmp_path / "other")
    assert [path.read_text() for path in one] == [path.read_text() for path in other]


def test_what_lobster_cannot_hold(tmp_path):
    with pytest.raises(QrjaxError, match="four decimals"):
        write_lobster(SIMULATED, tmp_path, tick=1 / 64)
    with pytest.raises(QrjaxError, match="at most 14 hours"):
        write_lobster(SIMULATED.assign(time_ns=SIMULATED["time_ns"] * 10**7), tmp_path)
    with pytest.raises(QrjaxError, match="beyond the limit"):
        write_lobster(SIMULATED.assign(day=10**6), tmp_path)
    with pytest.raises(QrjaxError, match="ticker"):
        write_lobster(SIMULATED, tmp_path, ticker="../up")


@pytest.mark.slow
def test_a_simulated_cancel_of_an_empty_queue_is_left_out(anchored):
    table = qrjax.simulate(anchored, "20min", 4, record="events").to_frame()
    assert (table["size"] == 0).any()
    assert len(opened(table).to_frame()) == (table["size"] > 0).sum()
    with pytest.raises(QrjaxError, match="positive number of shares"):
        opened(table.assign(size=0))
