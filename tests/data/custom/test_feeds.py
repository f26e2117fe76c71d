"""Messages, snapshots, rows outside the hours, and the layouts of Tardis and Binance."""

import io
import re
import shutil
import tarfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from qrjax.errors import QrjaxError
from tests.data.samples import (
    CASES,
    as_snapshots,
    as_trades,
    as_updates,
    brief,
    events,
    lobster,
    market,
    opened,
    refused,
    warned,
)


@pytest.fixture(scope="module")
def tables():
    pair = tuple(frame.iloc[72:].reset_index(drop=True) for frame in lobster(market(1500, "mbo")))
    forms = (form(pair) for form in (as_updates, as_snapshots, as_trades))
    return [table.assign(time=table["time"] // 1000) for table in forms]


def test_the_rows_of_one_message_are_one_update():
    one, other = (pd.read_csv(file) for file in sorted((CASES / "one-message").iterdir()))
    right = [("cancel", 1, 1, 1000), ("cancel", 1, 1, 300), ("add", 1, 2, 300)]
    for mark in ("local_timestamp", "sequence", "last_update_id"):
        for book in (one, other):
            assert brief(events(book.rename(columns={"local_timestamp": mark}), tick=0.5)) == right


@pytest.mark.parametrize("name", ["ghost-level", "moved"])
@pytest.mark.parametrize("stamps", ["as given", "the same", "one each"])
def test_a_second_snapshot_replaces_the_first(name, stamps):
    book = pd.read_csv(CASES / "two-snapshots" / f"{name}.csv")
    alone = events(book[book["timestamp"] > book["timestamp"][0]])
    if stamps == "one each":
        book["timestamp"] += book.index * book["is_snapshot"]
    elif stamps == "the same" and name == "ghost-level":
        book.loc[book["is_snapshot"], "timestamp"] = book["timestamp"][0]
    assert_frame_equal(events(book), alone)
    assert name == "moved" or alone["bid_2"][0] == 0


def test_an_auctions_rows_cannot_refuse_a_file(tables):
    file = CASES / "auction-rows" / "book.csv"
    options = {"tz": "Asia/Shanghai"}
    dataset = warned(
        file, "left out, since it has levels out of price order", hours="09:30-11:30", **options
    )
    assert dataset.account.events == 5
    with pytest.raises(QrjaxError, match="on line 2"):
        opened(file, hours="all", **options)

    rows = pd.read_csv(file)  # a sound book before the auction leads to no event after it
    before = rows[1:2].assign(time="2024-03-04 09:15:00.000", bid_size_1=5)
    assert len(events(pd.concat([before, rows]), hours="09:30-11:30", **options)) == 5

    updates, _, trades = tables
    odd = [
        x[:1].assign(time=x["time"].min() - 3600 * 10**6, price="MKT") for x in (updates, trades)
    ]
    book, prints = (pd.concat(pair) for pair in zip(odd, (updates, trades), strict=True))
    assert_frame_equal(events(book, trades=prints), events(updates, trades=trades))


def test_a_databento_table_with_a_bad_cell_outside_the_hours():
    table = market(300)
    early = table[:1].assign(ts_event=table["ts_event"][:1] - pd.Timedelta("2h"), price="2 33")
    assert_frame_equal(events(pd.concat([early, table])), events(table))


def test_trades_that_do_not_fit_their_book(tables):
    book, trades = (pd.read_csv(CASES / "trades-unit" / x) for x in ("book.csv", "trades.csv"))
    right = trades.assign(amount=100 * trades["amount"])
    assert not any(
        "trades" in note for note in opened(book, trades=right).notes if "clock" not in note
    )
    refused(book, "falls by 100 times what traded", trades=trades)
    refused(book, "falls by 0.01 times", trades=trades.assign(amount=10**4 * trades["amount"]))
    refused(book, "books, which are busy on 2024-03-04 from 10:00:5", trades=right[:55])
    warned(book[:300], "trades lie outside the times of the books", trades=right)


def test_batched_updates_are_recognised(tables):
    updates, snapshots, trades = tables
    assert not any("batched" in note for note in opened(updates, trades=trades).notes)
    step = int(4 * np.diff(updates["time"].unique()).mean())
    coarse = updates.assign(time=updates["time"] // step * step)
    assert not any("batched" in note for note in opened(coarse).notes)
    warned(coarse.drop_duplicates(["time", "side", "price"], keep="last"), "batched, conflated")
    jitter = np.random.default_rng(0).integers(0, 9000, len(snapshots))
    timer = snapshots["time"].min() + 100_000 * np.arange(len(snapshots)) + jitter
    warned(snapshots.assign(time=timer), "hardly ever has two updates within 9")


def test_levels_that_are_missing_get_a_warning(tables):
    snapshots = tables[1]
    deep = [name for name in snapshots if re.search(r"size_([3-9]|10)", name)]
    top = snapshots.copy()
    top.loc[top.index != top.index[400], deep] = 0
    warned(top, "Hardly any book has shares beyond level 2")
    table = events(snapshots)
    warned(table.assign(bid_2=0, ask_2=0), "second level.* is empty on both sides in 100%")


def test_a_day_of_a_few_events_gets_a_warning(tables):
    updates = tables[0]
    edge = updates[:28].assign(time=updates["time"][:28] + 86_400 * 10**6)
    warned([updates, edge], r"only a few events.*2024-03-05 has \d\.")


def test_nothing_in_a_folder_is_skipped_in_silence(tmp_path):
    shutil.copytree(CASES / "archive-in-folder" / "mixed", tmp_path, dirs_exist_ok=True)
    (tmp_path / ".old").mkdir()
    for name in (".old/a.csv", ".b.csv", "depth.log", "._c.csv"):
        shutil.copy(CASES / "one-message" / "forward.csv", tmp_path / name)
    (tmp_path / "_SUCCESS").touch()
    warned(tmp_path, r"^\.b\.csv, _data_dwn\S+\.7z, a\.csv, depth\.log may hold")


def test_skipping_is_advised_only_for_damage(tmp_path, tables):
    updates = tables[0]
    updates.to_csv(tmp_path / "a.csv")
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as tar:
        tar.add(tmp_path / "a.csv", "a.csv")
    for content, cause, is_damage in [
        (updates.to_csv()[:-12].encode(), "truncated", True),
        (updates.assign(size=updates["size"] / 7).to_csv().encode(), "--lot", False),
        (updates.drop(columns="side").to_csv().encode(), "no column for the side", False),
        (archive.getvalue(), "tar archive", False),
    ]:
        (tmp_path / "b.csv").write_bytes(content)
        with pytest.raises(QrjaxError, match=cause) as raised:
            opened(tmp_path)
        assert ("--skip-damaged" in str(raised.value)) == is_damage
        assert opened(tmp_path, skip_damaged=True).sources == ("a.csv",)


def test_one_run_tells_all_that_a_file_holds(tables):
    table = market(200)
    top = table.assign(
        publisher_id=38, **{f"{s}_sz_0{n}": 0 for s in ("bid", "ask") for n in range(1, 10)}
    )
    with pytest.raises(
        QrjaxError, match=r"2 symbols.*2 \(Nasdaq\), 38 \(IEX\).* 38 \(IEX\) shows only the top"
    ):
        opened(pd.concat([table, top.assign(symbol="B")]))
    assert_frame_equal(events(pd.concat([table, top]), publisher="nasdaq"), events(table))

    books = [tables[1].assign(symbol=x, exchange=y) for x, y in ("AX", "BX", "BY")]
    with pytest.raises(QrjaxError, match=r"symbols: A, B.*publishers: X, Y"):
        opened(pd.concat(books).filter(regex="^(time|symbol|exchange|.*_1)$"))
    assert_frame_equal(events(pd.concat(books), symbol="B", publisher="y"), events(tables[1]))


def test_a_warning_for_many_files_is_given_once(tables):
    updates = tables[0][40:]
    days = [updates.assign(time=updates["time"] + n * 86_400 * 10**6) for n in range(3)]
    (note,) = (x for x in opened(days).notes if "without the whole book" in x)
    assert "holds for 2 more" in note


def test_tables_with_few_numbers_are_read_or_their_column_named():
    folder = CASES / "not-market-data"
    book = folder / "book.csv"
    assert_frame_equal(events(folder / "dollars.csv"), events(book))
    warned(book, "no-trades.csv has no rows", trades=folder / "no-trades.csv")
    with pytest.raises(QrjaxError, match="for the size of a trade"):
        opened(book, trades=folder / "trades-no-size.csv")


def test_a_tick_below_the_limit_names_it():
    book, trades = (pd.read_csv(CASES / "tick-1e-10" / x) for x in ("book.csv", "trades.csv"))
    with pytest.raises(QrjaxError, match="finer than 1e-9"):
        opened(book, trades=trades)
    book, trades = (x.assign(price=x["price"] * 1e6) for x in (book, trades))
    assert len(events(book, trades=trades)) == 100


def test_tardis_files(tmp_path, tables):
    """As docs.tardis.dev defines incremental_book_L2, book_snapshot_5 and trades."""
    updates, snapshots, trades = tables
    right = events(updates, trades=trades).assign(lot=0.01)

    def save(name, table, **columns):
        time = table["time"].to_numpy()
        head = {"exchange": "deribit", "symbol": "X-PERP", "timestamp": time}
        arrival = np.where(time == time.min(), 0, np.arange(len(time))) + time + 900
        rest = {key: np.asarray(column) for key, column in columns.items()}
        file = tmp_path / f"deribit_{name}_2024-03-04_X-PERP.csv.gz"
        pd.DataFrame(head | {"local_timestamp": arrival} | rest).to_csv(file, index=False)
        return file

    start = updates["time"].min()
    opening = np.count_nonzero(updates.index == updates.index[0])
    buffered = updates[:3].assign(time=start - 5000, size=77_700)
    book = pd.concat([buffered, updates])
    is_snapshot = np.repeat(["false", "true", "false"], [3, opening, len(updates) - opening])
    increments = save(
        "incremental_book_L2",
        book,
        is_snapshot=is_snapshot,
        side=book["side"],
        price=book["price"],
        amount=book["size"] / 100,
    )
    prints = save(
        "trades",
        trades,
        id="a-1",
        side="unknown",
        price=trades["price"],
        amount=trades["size"] / 100,
    )
    levels = {
        f"{side}s[{n}].{theirs}": snapshots[f"{side}_{ours}_{n + 1}"] / scale
        for n in range(5)
        for side in ("ask", "bid")
        for ours, theirs, scale in (("price", "price", 1), ("size", "amount", 100))
    }
    for file in (increments, save("book_snapshot_5", snapshots, **levels)):
        dataset = opened(file, trades=prints, lot=0.01)
        assert_frame_equal(dataset.to_frame(), right)
        assert not any("whole book" in note for note in dataset.notes)


def test_binance_files(tmp_path):
    """As binance-public-data defines T_DEPTH: snap, set and delta, in two files."""
    start = 1709564400000
    header = "symbol,timestamp,first_update_id,last_update_id,side,update_type,price,qty,pu"

    def save(name, rows):
        lines = [f"X,{start + t},{n},{n},{rest},-1" for t, n, rest in rows]
        (tmp_path / f"X_T_DEPTH_2024-03-04_depth_{name}.csv").write_text(
            "\n".join([header, *lines])
        )

    def snapshot(time, number, size):
        levels = [*(("b", 99 - n) for n in range(4)), *(("a", 100 + n) for n in range(4))]
        return [(time, number, f"{side},snap,{price},{size}") for side, price in levels]

    save("snap", snapshot(5, 10, 5) + snapshot(60_000, 20, 8))
    save(
        "update",
        [
            (0, 9, "b,set,99,5"),
            (100, 11, "b,set,99,7"),
            (200, 12, "b,delta,99,-3"),
            (300, 13, "a,set,101,9"),
            (300, 13, "a,set,100,0"),
            (60_001, 20, "b,set,99,8"),
            (60_100, 21, "b,delta,99,1"),
        ],
    )
    trades = tmp_path / "X-trades-2024-03-04.csv"
    trades.write_text(
        f"id,price,qty,quote_qty,time,is_buyer_maker\n1,100,5,500,{start + 300},false"
    )
    table = events(tmp_path, trades=trades)
    assert brief(table) == [
        ("add", -1, 1, 2),
        ("cancel", -1, 1, 3),
        ("trade", 1, 1, 5),
        ("add", 1, 1, 4),
        ("add", -1, 1, 4),
        ("add", -1, 1, 1),
    ]
    assert table[["bid_1", "ask_price", "after_gap"]].iloc[-1].tolist() == [8, 100, True]


def test_a_zone_in_the_header_of_a_book():
    book = pd.read_csv(CASES / "one-message" / "forward.csv")
    right = events(book, tick=0.5)
    utc = pd.to_datetime(book.pop("timestamp"), unit="us")

    def read(name, hours):
        table = book.assign(**{name: utc + pd.Timedelta(hours=hours)})
        return events(table, tick=0.5, columns={"time": name})

    for name, hours in [
        ("time_ct", -6),
        ("TimeUTC", 0),
        ("time (UTC+1)", 1),
        ("time (UTC-6)", -6),
        ("time (Asia/Hong_Kong)", 8),
    ]:
        assert_frame_equal(read(name, hours), right)
    for name in ("time_utc_8", "time_cst"):
        with pytest.raises(QrjaxError, match="whose time zone"):
            read(name, 8)


def test_binances_best_quotes_are_on_the_clock_of_its_trades():
    """As its futures' bookTicker and aggTrades are. An event_time is when a message was sent."""
    times = 1709564400000 + np.array([0, 40, 90])
    quotes = pd.DataFrame(
        {"update_id": [1, 2, 3], "best_bid_price": 99, "best_bid_qty": [5, 7, 7]}
        | {"best_ask_price": 100, "best_ask_qty": [9, 9, 6]}
        | {"transaction_time": times, "event_time": times + 5}
    )
    trades = pd.DataFrame({"price": [100], "quantity": 3, "transact_time": times[2]})
    table = events(quotes, trades=trades, tick=1)
    assert brief(table) == [("add", -1, 1, 2), ("trade", 1, 1, 3)]
    assert (table["time_ns"] % 10**9 // 10**6).tolist() == [40, 90]
    with pytest.raises(QrjaxError, match="no column for the time of a quote"):
        opened(quotes.iloc[:, :-2])
    bands = {"timestamp": ["2024-03-04 15:00:08"], "percentage": -1, "depth": 5.5, "notional": 545}
    with pytest.raises(QrjaxError, match="bands around the price"):
        opened(pd.DataFrame(bands))


def test_a_books_zone_needs_no_option_to_be_noticed():
    book = pd.read_csv(CASES / "one-message" / "forward.csv")
    right = events(book, tick=0.5)
    utc = pd.to_datetime(book.pop("timestamp"), unit="us")
    assert_frame_equal(events(book.assign(**{"Time (GMT)": utc}), tick=0.5), right)
    assert_frame_equal(events(book.assign(time=utc, timezone="UTC"), tick=0.5), right)
    with pytest.raises(QrjaxError, match=r"says Asia/Tokyo.* read in UTC"):
        opened(book.assign(time_utc=utc, timezone="Asia/Tokyo"), tick=0.5)
    assert not opened(book.assign(time=utc, timezone="UTC"), tick=0.5, tz="UTC").notes


def test_binances_checksums_are_no_market_data(tmp_path):
    shutil.copy(CASES / "one-message" / "forward.csv", tmp_path)
    (tmp_path / "X-2024-03-04.zip.CHECKSUM").write_text(
        f"{'0123456789abcdef' * 4}  X-2024-03-04.zip"
    )
    (tmp_path / "Thumbs.db").write_bytes(b"\1\2" * 99)
    assert not opened(tmp_path, tick=0.5).notes


def test_a_zero_byte_in_a_table_is_named(tmp_path):
    text = (CASES / "one-message" / "forward.csv").read_text()
    file = tmp_path / "book.csv"
    file.write_text(text.replace("ask", "a\0sk", 1))
    with pytest.raises(QrjaxError, match="zero byte on line 2"):
        opened(file)
