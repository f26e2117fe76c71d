"""Price-level updates and book snapshots, with trades, under the user's own column names."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

from qrjax.cli.commands.data import events as events_command
from qrjax.data import open_days
from qrjax.data.custom import feed as custom_feed
from qrjax.data.files import sheets
from qrjax.errors import QrjaxError
from tests.data.samples import (
    as_snapshots,
    as_trades,
    as_updates,
    brief,
    events,
    lobster,
    market,
    opened,
)

NEW_YORK = "America/New_York"


@pytest.fixture(scope="module")
def pair():
    return tuple(frame.iloc[72:].reset_index(drop=True) for frame in lobster(market(900, "mbo")))


@pytest.fixture(scope="module")
def expected(pair):
    return events(pair).assign(day=np.int32(20240304))


@pytest.fixture(scope="module")
def tables(pair):
    return as_updates(pair), as_snapshots(pair), as_trades(pair)


@pytest.fixture(scope="module", params=["made up", "msft-hour"])
def sample(request, pair):
    """A LOBSTER pair's events, and the pair as updates, snapshots and trades."""
    date = "2024-03-04"
    real = request.param == "msft-hour"
    if real:
        files = sorted(request.getfixturevalue("real_data").glob("msft-hour/*"))
        pair = tuple(pd.read_csv(file, header=None) for file in files)
        date = "2012-06-21"
    tables = [form(pair, date) for form in (as_updates, as_snapshots, as_trades)]
    if real:  # only their order tells its executions from the cancels among them
        tables = [table.assign(seq=table.index) for table in tables]
    return events(pair, hours="all").assign(day=np.int32(date.replace("-", ""))), *tables


def with_trades_inside(updates, trades):
    rows = pd.concat([trades.assign(kind="trade"), updates.assign(kind="update")])
    return rows.sort_index(kind="stable")


@pytest.mark.parametrize("form", ["updates", "snapshots", "changes", "inside", "on the row"])
def test_each_form_gives_the_events_of_the_lobster_pair(sample, form):
    expected, updates, snapshots, trades = sample
    book = snapshots if form in ("snapshots", "on the row") else updates
    if form == "changes":
        before = book.groupby(["side", "price"])["size"].shift(fill_value=0).to_numpy()
        book = book.assign(change=book["size"] - before).drop(columns="size")
    elif form == "inside":
        book = with_trades_inside(book, trades)
        trades = None
    elif form == "on the row":
        book = book.join(trades[["price", "size"]].add_prefix("trade_"))
        trades = None
    dataset = opened(book, trades=trades, hours="all")
    assert dataset.to_frame().equals(expected)
    assert dataset.account.rows == len(book) + (0 if trades is None else len(trades))
    assert dataset.notes == ()


def test_own_names_in_files_and_on_the_command_line(tmp_path, tables, expected):
    _, snapshots, trades = tables
    names = {"time": "Stamp"} | {
        f"{side}_{field}_{n}": f"L{n - 1} {side[0].upper()}{word}"
        for side in ("bid", "ask")
        for field, word in (("price", "Kurs"), ("size", "Menge"))
        for n in range(1, 11)
    }
    snapshots.rename(columns=names).to_csv(tmp_path / "book.csv.gz", sep=";", decimal=",")
    trades.set_axis(["Stamp", "Kurs", "Menge"], axis=1).to_parquet(tmp_path / "prints.parquet")
    columns = {"time": "Stamp", "trade_price": "Kurs", "trade_size": "Menge"}
    columns |= {"bid_price": "L{} BKurs", "ask_price": "L{} AKurs"}
    columns |= {"bid_size": "L{} BMenge", "ask_size": "L{} AMenge"}
    assert_frame_equal(events(tmp_path, trades=tmp_path / "prints*", columns=columns), expected)

    app = typer.Typer()
    output = tmp_path / "out" / "events.parquet"
    app.command()(events_command)
    flags = ["--columns", ",".join(map("=".join, columns.items())), "-o", output, "--json"]
    line = [tmp_path / "book.csv.gz", "--trades", tmp_path / "prints.parquet", *flags]
    result = CliRunner().invoke(app, [*map(str, line)], catch_exceptions=False)
    assert json.loads(result.stdout)["events"] == len(expected)
    assert_frame_equal(events(output), expected)


def local(time):
    return pd.to_datetime(time, utc=True).dt.tz_convert(NEW_YORK)


def since_midnight(time):
    return local(time) - local(time).dt.normalize()


@pytest.mark.parametrize(
    ("unit", "written"),
    [
        (1, local),
        (1, lambda t: local(t).dt.tz_localize(None)),
        (1, lambda t: local(t).astype(str)),
        (1, lambda t: local(t).dt.tz_localize(None).astype(str)),
        (1, lambda t: t.map(lambda ns: f"{ns // 10**9}.{ns % 10**9:09}")),
        (1, since_midnight),
        (1, lambda t: since_midnight(t).astype("int64")),
        (1, lambda t: since_midnight(t).astype("int64") / 1e9),
        (1, lambda t: since_midnight(t).astype(str).str[7:]),
        (10**3, lambda t: t // 10**3),
        (10**3, lambda t: t // 10**3 / 1e6),
        (10**3, lambda t: local(t).dt.time),
        (10**6, lambda t: t // 10**6),
    ],
)
def test_times_in_every_form(tables, unit, written):
    updates, _, trades = (x.assign(time=x["time"] // unit * unit) for x in tables)
    theirs, their_trades = (
        x.assign(time=written(x["time"]), date="2024-03-04") for x in (updates, trades)
    )
    assert_frame_equal(events(theirs, trades=their_trades), events(updates, trades=trades))


@pytest.mark.parametrize(
    "sides", [("BUY", "SELL"), (1, -1), (-1, 1), (0, 1), (2, 1), (True, False)]
)
def test_sides_in_every_convention(tables, expected, sides):
    updates, _, trades = tables
    theirs = updates.assign(side=updates["side"].map({"bid": sides[0], "ask": sides[1]}))
    assert_frame_equal(events(theirs, trades=trades), expected)


def test_fractional_sizes_need_a_lot(tables, expected):
    updates, trades = (x.assign(size=x["size"] / 1000) for x in tables[::2])
    with pytest.raises(QrjaxError, match=r"no multiple of 1\. Give --lot"):
        opened(updates, trades=trades)
    assert_frame_equal(events(updates, trades=trades, lot="0.001"), expected.assign(lot=0.001))


def test_symbols_are_chosen_in_books_and_in_trades(tables, expected):
    updates, trades = (
        pd.concat([x.assign(symbol="700"), x.assign(symbol="5", price=x["price"] + 1)]).sort_values(
            "time", kind="stable"
        )
        for x in tables[::2]
    )
    with pytest.raises(QrjaxError, match="2 symbols: 5, 700"):
        opened(updates, trades=trades)
    assert_frame_equal(events(updates, trades=trades, symbol=700), expected)


def book_of(*rows):
    """Updates from (second, side, price, size), after a book of four levels of 10 a side."""
    opening = [
        (0, s, p + d * n, 10) for s, p, d in (("b", 99, -1), ("a", 100, 1)) for n in range(4)
    ]
    frame = pd.DataFrame([*opening, *rows], columns=["time", "side", "price", "size"])
    return frame.assign(time=frame["time"] + 36_000)


def trades_of(*rows):
    return pd.DataFrame([(36_000 + t, *rest) for t, *rest in rows], columns=["ts", "px", "qty"])


def test_a_trade_takes_only_what_the_book_loses():
    book = book_of((1, "a", 100, 7), (2, "b", 99, 4), (3, "b", 99, 3), (3, "b", 99, 1))
    dataset = opened(book, trades=trades_of((1, 100, 8), (2, 99.5, 6), (3, 99, 3), (99, 99, 1)))
    assert brief(dataset.to_frame()) == [
        ("trade", 1, 1, 3),
        ("cancel", -1, 1, 6),
        ("trade", -1, 1, 3),
    ]
    dropped = dataset.account.dropped
    assert (dropped["hidden or off-book trade"], dropped["trade outside the books' times"]) == (
        1,
        1,
    )


def test_the_rows_of_one_instant_may_be_in_any_order():
    book = book_of((1, "b", 100, 2), (1, "a", 101, 0), (1, "a", 100, 0))
    table = events(book, trades=trades_of((1, 100, 10), (1, 101, 10)))
    assert brief(table) == [("trade", 1, 1, 20), ("create", -1, 0, 2)]


def test_a_snapshot_replaces_the_book():
    again = [(2, side, price, 5) for side, price in (("b", 89), ("b", 88), ("a", 90))]
    book = book_of((1, "a", 100, 11), *again, (3, "a", 90, 6))
    table = events(book.assign(is_snapshot=book["time"] % 2 == 0))
    assert table[["size", "ask_price", "bid_2", "after_gap"]].to_numpy().tolist() == [
        [1, 100, 10, True],
        [1, 90, 5, True],
    ]


@pytest.mark.parametrize("lag", [-200_000, 200_000])
def test_trades_on_another_clock_find_their_rows(tables, expected, lag):
    updates, _, trades = tables
    dataset = opened(updates, trades=trades.assign(time=trades["time"] + lag))
    assert_frame_equal(dataset.to_frame(), expected)
    assert "another clock than its trades" in dataset.notes[0]


def test_where_batches_end_changes_nothing(monkeypatch, tables, expected):
    monkeypatch.setattr(sheets, "CHUNK_ROWS", 101)
    monkeypatch.setattr(custom_feed, "_LEAST_ROWS", 50)
    updates, snapshots, trades = tables
    assert_frame_equal(events(snapshots, trades=trades), expected)
    assert_frame_equal(events(with_trades_inside(updates, trades)), expected)


def test_a_day_depends_on_its_own_trades_alone(tmp_path, tables, expected):
    updates, _, trades = tables
    updates.to_parquet(tmp_path / "book.parquet")
    later = trades.assign(time=trades["time"] + 2 * 86_400 * 10**9)

    def read(trades):
        dataset = opened(tmp_path / "book.parquet", trades=trades, cache=tmp_path / "cache")
        (manifest,) = tmp_path.rglob("manifest.json")
        return dataset.to_frame()["filled"].sum(), manifest.stat().st_ino

    first = read(trades)
    assert read([trades, later]) == first
    assert first[0] == expected["filled"].sum()
    assert 0 < read(trades[::2])[0] < first[0]


def test_what_is_usable_but_doubtful_gets_a_warning(tables):
    updates, snapshots, trades = tables
    for book, given, message in [
        (updates, None, "no trades on 2024-03-04"),
        (updates[40:], trades, "starts without the whole book"),
        (snapshots[::8], trades, "sampled or thinned"),
    ]:
        assert any(message in note for note in opened(book, trades=given).notes), message


def test_what_cannot_be_read_is_named(tmp_path, tables):
    updates, snapshots, trades = tables
    trades.assign(side="buy").to_parquet(tmp_path / "trades.parquet")
    book_of((1, "a", 100, "1.000")).to_csv(tmp_path / "thousands.csv", sep=";")
    stacked = pd.concat(book_of().assign(time=36_000 + n) for n in range(30))
    for book, options, message in [
        (updates, {"columns": "when=ts"}, "no role 'when'"),
        (updates, {"columns": {"size": "qty"}}, "no column qty, which --columns names"),
        (updates.rename(columns={"time": "t"}), {}, "--columns.* columns are t, side"),
        (updates.assign(size=updates["size"] - 1), {}, "--columns change=size"),
        (snapshots.assign(ask_price_2=np.nan), {}, "in ask_price_2 on row 0, where a price"),
        (tmp_path / "thousands.csv", {}, r"'1\.000' in size on line 10, .* thousands"),
        (updates.assign(order_id=1), {}, "single orders"),
        (updates.assign(type="cancel"), {}, "'cancel' in type"),
        (updates.assign(time=updates["time"] * 1.0), {}, "floating point"),
        (updates.assign(time=99_000_000_000_000), {}, "where a time"),
        (updates.assign(time=36_000, date="3/4/2024"), {}, "YYYY-MM-DD"),
        (updates, {"trades": trades.drop(columns="size")}, "trade_size=NAME"),
        (with_trades_inside(updates, trades), {"trades": trades}, "count twice"),
        (tmp_path / "trades.parquet", {}, "Give it to --trades"),
        (updates, {"trades": trades.assign(time=trades["time"] + 3600 * 10**9)}, "does not show"),
        (stacked, {}, "a row for each level"),
    ]:
        with pytest.raises(QrjaxError, match=message):
            opened(book, **options)


def test_the_manuals_example():
    manual = (Path(__file__).parents[3] / "docs" / "data.md").read_text(encoding="utf-8")
    (example,) = (block for block in manual.split("```") if "trades=trades" in block)
    shown = []
    exec(example.removeprefix("python"), {"read_events": events, "print": shown.append})
    assert brief(shown[0]) == [("add", -1, 1, 200), ("trade", 1, 1, 100)]


def test_the_date_may_be_in_the_files_name(tmp_path):
    book_of((1, "a", 100, 7)).to_csv(tmp_path / "XYZ_20240701.csv", index=False)
    table = events(tmp_path)
    assert table.loc[0, ["day", "time_ns"]].tolist() == [20240701, 36_001 * 10**9]


@pytest.mark.parametrize("sep", [",", ";"])
def test_narrow_csv_files_with_times_as_text(tmp_path, tables, expected, sep):
    updates, trades = (x.assign(time=local(x["time"])) for x in tables[::2])
    book = tmp_path / "book.csv"
    prints = tmp_path / "prints.csv"
    updates.to_csv(book, index=False, sep=sep)
    trades.to_csv(prints, index=False, sep=sep)
    assert_frame_equal(events(book, trades=prints), expected)
    book.write_text(book.read_text().replace(f"{sep}{updates['price'].iloc[0]}", f"{sep}?", 1))
    with pytest.raises(QrjaxError, match="in price on line 2"):
        opened(book, trades=prints)


def test_a_line_break_in_the_first_row_is_no_title(tmp_path):
    rows = ["time,note,bid,bid_size,ask,ask_size", '10:00:00,"two', 'lines",10.00,5,10.01,7']
    (tmp_path / "book.csv").write_text("\n".join([*rows, "10:00:01,,10.00,6,10.01,7"]))
    with pytest.raises(QrjaxError, match="line break inside a cell on line 2"):
        open_days(tmp_path / "book.csv")
