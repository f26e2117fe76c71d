"""What differs between venues, and between the ways in which their data is delivered."""

import datetime as dt
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from qrjax.errors import QrjaxError
from tests.data.samples import (
    CASES,
    brief,
    by_price,
    events,
    market,
    opened,
    orders,
    snapshot,
    warned,
)

BOOK = snapshot([(30.00, 5), (29.99, 7)], [(30.01, 6), (30.02, 8)])
TUESDAY = dt.date(2024, 3, 5)


@pytest.mark.parametrize(
    "form",
    [
        lambda f: f,
        lambda f: by_price(f).query("action != 'F'"),
        lambda f: f.drop(columns="flags").assign(ts_event=f["ts_event"].cummax()),
    ],
)
def test_implied_trades_take_the_side_of_the_orders_they_fill(form):
    unsided, sided = (form(pd.read_csv(p)) for p in sorted(CASES.glob("cme-side-n-trades/*")))
    assert_frame_equal(events(unsided), events(sided))
    assert opened(unsided).account.trades == 8


def test_the_crude_oil_file_keeps_its_implied_trades(real_data):
    dataset = opened(real_data / "cme-mbo" / "clx5-no-snapshot.mbo.dbn", hours="all")
    assert dataset.account.trades == 1438 + 108


@pytest.mark.parametrize("form", [lambda frame: frame, by_price])
def test_a_trade_with_no_side_takes_only_what_no_other_trade_explains(form):
    rows = [
        (1, "T", "N", 30.01, 50, 0, 0),  # hidden, in a sweep that takes 2 shown shares
        (1, "T", "B", 30.01, 2, 0, 0),
        (1, "C", "A", 30.01, 2, 3),
        (2, "T", "N", 30.00, 3, 0),  # hidden, and whole before the cancel
        (2, "C", "B", 30.00, 3, 1),
        (3, "T", "N", 30.00, 1, 0, 0),  # fills an iceberg, which refills
        (3, "F", "N", 30.00, 1, 1, 0),
        (3, "M", "B", 30.00, 4, 1),
    ]
    assert brief(events(form(orders(*BOOK, *rows)))) == [
        ("trade", 1, 1, 2),
        ("cancel", -1, 1, 3),
        ("trade", -1, 1, 1),
        ("add", -1, 1, 3),
    ]


@pytest.mark.parametrize("name", ["interleaved", "trades-first"])
def test_a_count_in_the_last_digits_of_time_splits_no_trade(name):
    table = events(CASES / "sequence-in-time" / f"{name}.mbo.csv", hours="all", tz="UTC")
    assert brief(table)[2:] == [("trade", 1, 1, 15)]


@pytest.mark.parametrize("publisher", [57, 0])
def test_ices_clock_has_microseconds(publisher):
    frame = market(900, "mbo").assign(publisher_id=publisher, flags=128)
    whole = frame["ts_event"].dt.floor("us")
    counted = whole + pd.to_timedelta(frame.groupby(whole).cumcount())
    dataset = warned(frame.assign(ts_event=counted), "steps of 1 .s")
    assert_frame_equal(dataset.to_frame(), events(frame.assign(ts_event=whole)))


def test_off_market_trades_are_no_second_book():
    frame = market()
    blocks = frame[100:400:100].assign(publisher_id=103, action="T", side="N", flags=128)
    dataset = opened(pd.concat([frame, blocks]).sort_index(kind="stable"))
    assert_frame_equal(dataset.to_frame(), events(frame))


def test_ids_that_change_daily(tmp_path):
    folder = CASES / "csv-without-symbols"
    named = opened(folder / "batch", symbol="XYZ")
    assert (named.symbol, len(named.days), named.account.events, named.notes) == ("XYZ", 3, 54, ())
    alone = warned(folder / "one-stock-three-days.csv", "only the instrument ids 100, 101, 102")
    assert_frame_equal(alone.to_frame(), named.to_frame())
    warned(folder / "batch", "no events of 100 on 2024-03-05, 2024-03-06", symbol=100)
    with pytest.raises(QrjaxError, match="2 symbols: QRS, XYZ"):
        opened(folder / "batch")

    batch = shutil.copytree(folder / "batch", tmp_path / "batch")
    (batch / "symbology.csv").write_text("what,is\nthis,now")
    warned(batch, "symbology.csv beside it is not as Databento writes it", symbol=100)
    with pytest.raises(QrjaxError, match=r"no symbol XYZ.*\n.*no column instrument_id"):
        opened(batch, symbol="XYZ")
    rows = [f"2024/03/0{4 + n};10{n}.0;XYZ" for n in range(3)]
    saved = "\r\n".join(["Saved from a sheet", "Date;Instrument ID;Symbol", *rows, ";;"])
    (batch / "symbology.csv").write_text(saved, encoding="utf-16")
    assert_frame_equal(events(batch, symbol="XYZ"), named.to_frame())
    (batch / "symbology.csv").unlink()
    days = [{"d0": f"2024-03-0{4 + n}", "d1": f"2024-03-0{5 + n}", "s": f"10{n}"} for n in range(3)]
    (batch / "symbology.json").write_text(json.dumps({"result": {"XYZ": days}}))
    assert_frame_equal(events(batch, symbol="XYZ"), named.to_frame())


def test_one_id_that_is_two_stocks():
    def day(date, ids):
        books = (market(date=date).assign(symbol=s, instrument_id=n) for s, n in ids.items())
        return pd.concat(books).sort_values("ts_recv", kind="stable")

    days = [day(dt.date(2024, 3, 4), {"A": 7, "B": 8}), day(TUESDAY, {"A": 8, "B": 7})]
    with pytest.raises(QrjaxError, match="id 7 stands for A, B on different days"):
        opened(days, symbol=7)
    for nameless in (
        lambda f: f.drop(columns="symbol"),
        lambda f: f.assign(symbol=f.instrument_id),
    ):
        warned([*map(nameless, days)], "id 7 is taken to be one asset on all 2 days", symbol=7)


def test_a_book_that_continues_in_the_next_file():
    folder = CASES / "mbo-day-in-two-files"
    parts = opened(folder / "data")
    whole = opened(folder / "whole.mbo.dbn.zst")
    assert (parts.account, parts.account.events, parts.notes) == (whole.account, 431, ())
    assert_frame_equal(parts.to_frame(), whole.to_frame())


def test_a_book_that_continues_past_midnight():
    frame = market(900, "mbo")
    frame[["ts_event", "ts_recv"]] += pd.Timedelta("7h")
    pieces = [piece for _, piece in frame.groupby(frame["ts_recv"].dt.date)]
    assert len(pieces) == 2
    assert_frame_equal(events(pieces, hours="all", tz="UTC"), events(frame, hours="all", tz="UTC"))


def test_a_piece_that_is_missing_is_not_bridged():
    frame = market(3000)
    table = events([frame[:1000], frame[1040:]])
    assert brief(table) == brief(events(frame[:1000])) + brief(events(frame[1040:]))
    mbo = market(1500, "mbo")
    warned([mbo[:500], mbo[1000:]], "rows or a file are missing")


def test_finer_prices_below_a_dollar_leave_the_tick_alone():
    dataset = opened(CASES / "dollar-stock-tick")
    assert (dataset.tick, dataset.account.events, dataset.notes) == (0.01, 200, ())


def repriced(frame, price):
    names = [name for name in frame if name == "price" or "_px_" in name]
    return frame.assign(**{name: price(frame[name]) for name in names})


@pytest.mark.parametrize("schema", ["mbo", "mbp-10"])
@pytest.mark.parametrize(
    ("tick", "saved"),
    [
        (1 / 64, lambda price: price.round(4)),
        (1 / 64, lambda price: price.round(2)),
        (1 / 128, lambda price: price.map("{:g}".format).astype(float)),
        (0.025, lambda price: price.round(2)),
        (0.01, lambda price: price.astype("float32").astype(float)),
    ],
)
def test_prices_that_lost_decimals_go_back_on_their_grid(schema, tick, saved):
    frame = market(500, schema)
    rounded = repriced(frame, lambda price: saved((price * 200).round() / 2 * tick))
    expected = events(frame).assign(tick=tick)
    assert_frame_equal(warned(rounded, "too few decimals").to_frame(), expected)
    confirmed = opened(rounded, tick=tick)
    assert_frame_equal(confirmed.to_frame(), expected)
    assert confirmed.notes == ()


def test_prices_that_lost_too_many_decimals():
    with pytest.raises(QrjaxError, match=r"two levels at one price .* too few decimals"):
        opened(repriced(market(), lambda price: np.round(price / 2, 2)))
