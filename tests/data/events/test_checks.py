"""Every source gets the same checks, and nothing is lost, skipped or pooled in silence."""

import datetime as dt
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from qrjax.data.table import ASK_QUEUES, BID_QUEUES
from qrjax.errors import QrjaxError
from tests.data.samples import (
    CASES,
    events,
    lobster,
    market,
    opened,
    refused,
    warned,
    write_pair,
)

BOOK = ["bid_price", "ask_price", *BID_QUEUES, *ASK_QUEUES]
TUESDAY = dt.date(2024, 3, 5)


@pytest.fixture(scope="module")
def table():
    return events(market(1500))


def test_trades_that_name_the_wrong_queue():
    path = CASES / "event-table-trade-side" / "reversed.csv"
    refused(path, "48 of 48 trades.* sides are reversed")
    table = pd.read_csv(path)
    table.loc[table["kind"] == "trade", "side"] *= -1
    assert opened(table).notes == ()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.assign(side=-t["side"]), "sides are reversed"),
        (lambda t: t.assign(**t[BOOK].shift(-1))[:-1], "book after its event"),
        (
            lambda t: t.assign(kind=t["kind"].cat.rename_categories({"add": "1", "cancel": "0"})),
            "Adds and cancels are swapped",
        ),
        (lambda t: t.assign(size=t["size"] * 100, filled=t["filled"] * 100), "share one unit"),
        (lambda t: t[t["kind"] != "cancel"], "Rows are missing"),
        (lambda t: t.sample(frac=1, random_state=0).assign(time_ns=t["time_ns"].values), "order"),
    ],
)
def test_events_must_explain_the_next_book(table, change, cause):
    told = warned if cause == "Rows are missing" else refused  # the other rows are still right
    told(change(table), f"do not lead to the next row's book.*{cause}")


def test_fills_that_were_not_merged(table):
    partial = table[(table["kind"] == "trade") & (table["size"] > 1)]
    first = partial.assign(size=1, filled=1)
    rest = partial.assign(size=partial["size"] - 1, filled=partial["size"] - 1)
    rest["bid_1"] -= rest["side"] < 0
    rest["ask_1"] -= rest["side"] > 0
    split = pd.concat([table.drop(partial.index), first, rest]).sort_index(kind="stable")
    (note,) = opened(split).notes
    assert f"{len(partial)} trades with the time and side of the trade before" in note


@pytest.mark.parametrize("columns", [[], ["sequence", "ts_recv"]])
def test_a_frame_that_sorting_shuffled(columns):
    frame = pd.read_csv(CASES / "sorted-frame" / "mbp10.csv.gz").drop(columns=columns)
    kept = opened(frame.sort_values("ts_event", kind="stable"))
    assert (kept.account.trades, kept.notes) == (77, ())
    shuffled = frame.sample(frac=1, random_state=0).sort_values("ts_event", kind="stable")
    if columns:  # only the trades that it loses show it
        assert warned(shuffled, 'kind="stable"').account.trades < 77
    else:
        refused(shuffled, 'kind="stable"')


def test_other_feeds_that_were_shuffled_or_thinned():
    mbo = market(1500, "mbo")
    shuffled = pd.concat([mbo[:73], mbo[73:].sample(frac=1, random_state=0)])
    warned(shuffled.sort_values("ts_event", kind="stable"), 'kind="stable"')
    warned(mbo.drop(range(300, 600)), "cancels of orders that are not in the book")
    refused(
        pd.concat([market()] * 2).sort_values("ts_event", kind="stable"), "repeat the row above"
    )
    warned(market(1500)[::10], "sampled or thinned")
    warned(tuple(x.drop(range(200, 1200, 50)) for x in lobster(mbo)), "messages disagree")
    warned(market(1500).query("action != 'T'"), "no trades on 2024-03-04")


def test_tables_in_dollars_with_iso_days_or_with_words_for_sides(table):
    one, other = (events(CASES / "messages-miss-cause" / n) for n in ("dollars.csv", "iso-day.csv"))
    assert_frame_equal(one, other)
    assert one.loc[0, ["day", "bid_price", "ask_price"]].tolist() == [20240304, 3000, 3001]
    dollars = table.assign(bid_price=table["bid_price"] / 100, ask_price=table["ask_price"] / 100)
    for theirs in (
        dollars.drop(columns="tick"),
        table.assign(day=pd.Timestamp("2024-03-04")),
        table.assign(day=dt.date(2024, 3, 4)),
        table.assign(side=np.where(table["side"] < 0, "Bid", "Ask")),
    ):
        assert_frame_equal(events(theirs), table)
    for theirs, message in [
        (dollars.assign(tick=0.05), r"a multiple of the tick 0\.05"),
        (table.assign(day="3/4/2024"), "YYYYMMDD or YYYY-MM-DD"),
        (table.assign(side="buy"), "the resting queue"),
    ]:
        with pytest.raises(QrjaxError, match=message):
            opened(theirs)


def test_lobster_frames_whose_first_row_became_the_header():
    paths = sorted((CASES / "messages-miss-cause" / "lobster").iterdir())
    right = [pd.read_csv(path, header=None) for path in paths]
    for frames in ([*map(pd.read_csv, paths)], [right[0], pd.read_csv(paths[1])]):
        assert_frame_equal(events(tuple(frames)), events(tuple(right)))
    with pytest.raises(QrjaxError, match="dollars times 10,000"):
        opened((right[0], right[1] / 1e4))


def test_a_day_that_is_mostly_lost(table):
    warned(CASES / "crossed-day-no-warning", r"2024-03-04 lost 91% of its rows \(crossed")
    bad = market(date=TUESDAY)
    bad.loc[300:, "flags"] |= 4
    warned(pd.concat([market(), bad]), r"events\. 2024-03-05 lost 5\d% .*bad book\)\. What")
    warned(pd.concat([market(), bad.assign(flags=132)]), "2024-03-05 lost 100%")
    late = table["time_ns"] > (15.5 - 1.1) * 3600e9
    warned(table.assign(ask_1=table["ask_1"] * ~late), "2024-03-04 lost (19|20)% of its time")


def test_a_hole_in_a_busy_day(table):
    def without(frame, hour):
        return [frame[hour < 12], frame[hour >= 13]]

    frame = market(1500)
    pieces = without(frame, frame["ts_event"].dt.hour - 5)
    message = r"no events for a long time: 2024-03-04 from 11:5\d to 13:0\d"
    for sources in (pieces, pd.concat(pieces), without(table, table["time_ns"] / 3600e9)):
        warned(sources, message)
    for hours in ("10:00-12:00,13:00-15:30", "all"):
        assert opened(pieces, hours=hours).notes == ()


def test_a_day_with_no_rows_of_the_symbol(tmp_path, table):
    other = market(date=TUESDAY).assign(symbol="TWO", instrument_id=8)
    message = "no events of SYN on 2024-03-05"
    warned([market(), other], message, symbol="SYN")
    warned(pd.concat([market(), other]), message, symbol="SYN")
    tables = pd.concat([table.assign(symbol="SYN"), table.assign(symbol="TWO", day=20240305)])
    warned(tables, message, symbol="SYN")
    for stem in ("SYN_2024-03-04", "TWO_2024-03-05"):
        write_pair(tmp_path, lobster(market(300, "mbo")), stem=stem)
    warned(tmp_path, message, symbol="SYN")


def test_assets_are_never_pooled(tmp_path, table):
    for stem in ("600961_2024-03-04", "601825_2024-03-05"):
        write_pair(tmp_path, lobster(market(300, "mbo")), stem=stem)
    datasets = [opened(market()), opened(market(date=TUESDAY).assign(symbol="TWO"))]
    tables = pd.concat([table.assign(ticker="A"), table.assign(ticker="B", day=20240305)])
    for sources in (tmp_path, datasets, tables):
        with pytest.raises(QrjaxError, match="2 symbols"):
            opened(sources)


def test_a_jump_in_price_or_in_lot_size(table):
    warned(CASES / "stock-split", r"price jumps from 120\.03 on 2024-06-07 to 12 on 2024-06-10")
    later = table.assign(day=20240305)
    assert opened([table, later]).notes == ()
    shares = ["size", "filled", *BOOK[2:]]
    (note,) = opened([table, later.assign(**later[shares] * 10)]).notes
    assert note.startswith("The typical order jumps")
    with pytest.raises(QrjaxError, match="mixed with simulated paths"):
        opened([table, later.assign(day=0)])
    halved = later.assign(**later[BOOK[:2]] - 1500)
    warned([table.assign(day=0), halved.assign(day=1)], "price jumps from 30 on path 0 to 15")


def test_a_batch_that_the_shell_expanded():
    dataset = warned(sorted(CASES.glob("shell-glob-batch/batch/*")), "2024-03-04 as degraded")
    assert (dataset.account.events, len(dataset.notes)) == (39, 1)


def test_the_vendors_verdict_is_read_afresh_and_from_a_zip(tmp_path):
    def verdict(**days):
        return json.dumps([{"date": f"2024-03-{d[1:]}", "condition": c} for d, c in days.items()])

    folder = tmp_path / "batch"
    folder.mkdir()
    for day in (4, 6):
        market(date=dt.date(2024, 3, day)).to_parquet(folder / f"{day}.parquet")
    (folder / "condition.json").write_text(verdict(_04="available", _07="degraded"))
    assert opened(folder, cache=tmp_path / "cache").notes == ()
    (folder / "condition.json").write_text(verdict(_05="missing", _06="degraded"))
    message = "marks 2024-03-05 as missing, 2024-03-06 as degraded"
    warned(folder, message, cache=tmp_path / "cache")
    with zipfile.ZipFile(tmp_path / "batch.zip", "w") as archive:
        for path in folder.iterdir():
            archive.write(path, f"job/{path.name}")
    warned(tmp_path / "batch.zip", message)
    (folder / "condition.json").write_text('[{"date": "3/6/2024", "condition": "degraded"}]')
    warned(folder, "Degraded days cannot be told")


@pytest.mark.parametrize("name", ["day.txt", "day", "_day.csv", "day.csv.part", "day.feather"])
def test_a_file_that_is_passed_over_is_named(tmp_path, name):
    market().to_parquet(tmp_path / "first.parquet")
    (tmp_path / "notes.txt").write_text("Bought on 4 March 2024, for the study of queues.\n" * 9)
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "plot.png").write_bytes(bytes(range(256)))
    assert opened(tmp_path).notes == opened([*tmp_path.iterdir()]).notes == ()
    later = market(date=TUESDAY)
    (later.to_feather if "feather" in name else later.to_csv)(tmp_path / name)
    for sources in (tmp_path, tmp_path / "*"):
        assert len(warned(sources, f"^{name} may hold market data").days) == 1
    if "feather" not in name:
        dataset = opened([tmp_path, tmp_path / name])
        assert (len(dataset.days), dataset.notes) == (2, ())


def test_links_in_a_folder_are_followed(tmp_path):
    for name in ("data", "elsewhere"):
        (tmp_path / name).mkdir()
    market().to_parquet(tmp_path / "elsewhere" / "day.parquet")
    (tmp_path / "data" / "march").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "data" / "loop").symlink_to(tmp_path / "data")
    assert len(opened(tmp_path / "data").days) == 1
    (tmp_path / "data" / "gone.csv").symlink_to(tmp_path / "nothing")
    with pytest.raises(QrjaxError, match=r"gone\.csv cannot be opened"):
        opened(tmp_path / "data")
