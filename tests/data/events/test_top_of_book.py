"""Feeds that show only the best quotes. The whole book, cut to its top, is the reference."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from qrjax import QrjaxError
from qrjax.data.table import columns_of, event_table, top_of
from tests.data.samples import (
    DATE,
    as_snapshots,
    as_trades,
    dbn_bytes,
    events,
    lobster,
    market,
    opened,
)

SHOWN = [
    "time_ns",
    "kind",
    "side",
    "level",
    "size",
    "bid_price",
    "ask_price",
    "bid_1",
    "ask_1",
    "bid_2",
]


@pytest.fixture(scope="module")
def pair():
    return lobster(market(3000, "mbo"))


def best_quotes(source):
    return event_table(**top_of(columns_of(events(source))))


def assert_is_top_of(whole, source, **options):
    days = opened(source, **options)
    assert days.top_only
    found, expected = (
        x[SHOWN].reset_index(drop=True) for x in (days.to_frame(), best_quotes(whole))
    )
    assert (expected["kind"] == "trade").sum() > 5 < (expected["kind"] == "create").sum()
    # An add joins the create before it if nothing that shows lies between them.
    removals = [
        x[x["kind"].isin(["trade", "cancel"])].reset_index(drop=True) for x in (found, expected)
    ]
    assert_frame_equal(*removals)
    assert found["size"].sum() == expected["size"].sum()
    return days


def test_lobster_of_one_level(pair):
    assert not opened(pair).top_only
    assert_is_top_of(pair, (pair[0], pair[1].iloc[:, :4]))
    days = assert_is_top_of(pair, (pair[0], pair[1].iloc[:, :12]))
    assert "has 3 levels a side" in days.notes[0]


def test_databentos_mbp_1(tmp_path):
    whole = market(3000)
    top = whole.drop(columns=whole.filter(regex="_0[1-9]$"))
    (tmp_path / "day.dbn").write_bytes(dbn_bytes(top))
    padded = whole.assign(**dict.fromkeys(whole.filter(regex="_sz_0[1-9]$"), 0))
    expected = events(top)[SHOWN]
    assert expected["size"].sum() == pytest.approx(best_quotes(whole)["size"].sum(), rel=0.02)
    for source in (tmp_path / "day.dbn", padded, whole.assign(flags=whole["flags"] | 64)):
        assert_frame_equal(events(source)[SHOWN], expected)
    with pytest.raises(QrjaxError, match="schema bbo-1s"):
        opened(top.assign(rtype=195))


@pytest.mark.parametrize(
    "names",
    [
        ("ask_price", "ask_size", "bid_price", "bid_size"),
        ("OFR", "OFRSIZ", "BID", "BIDSIZ"),
        ("best_ask", "best_ask_qty", "best_bid", "best_bid_qty"),
    ],
)
def test_tables_of_quotes_and_trades(pair, names):
    quotes = as_snapshots(pair).iloc[:, :5].set_axis(["time", *names], axis=1)
    volumes = [x["filled"].sum() for x in (events(quotes, trades=as_trades(pair)), events(pair))]
    assert volumes[0] == pytest.approx(volumes[1], rel=0.1)


def quotes_of(*rows):
    frame = pd.DataFrame(rows, columns=["time", "bid_price", "bid_size", "ask_price", "ask_size"])
    return frame.assign(time=36_000.0 + frame["time"])


def trades_of(*rows):
    frame = pd.DataFrame(rows, columns=["time", "price", "size"])
    return frame.assign(time=36_000.0 + frame["time"])


def story(table):
    assert not table["after_gap"][1:].any()
    return list(zip(table["kind"], table["side"], table["size"], strict=True))


def test_a_lock_between_venues_is_no_gap():
    quotes = quotes_of(
        (0, 10.00, 900, 10.01, 500),
        (1, 10.00, 950, 10.01, 500),
        (2, 10.01, 100, 10.01, 500),  # another venue bids first
        (3, 10.01, 200, 10.01, 300),
        (4, 10.01, 200, 10.02, 800),
        (5, 10.01, 270, 10.02, 800),
    )
    table = events(quotes, trades=trades_of((3, 10.01, 200)))
    assert story(table) == [
        ("add", -1, 50),
        ("trade", 1, 200),
        ("cancel", 1, 300),
        ("create", -1, 270),  # with the add that joins it
    ]
    halted = events(quotes.assign(time=36_000.0 + 70 * np.arange(6)))
    assert halted["after_gap"].tolist() == [True, True]


def test_a_trade_that_an_add_hid_is_kept_and_an_auction_is_not():
    quotes = quotes_of(
        (0, 10.00, 900, 10.01, 500), (1, 10.00, 950, 10.01, 500), (2, 10.00, 950, 10.01, 600)
    )
    trades = trades_of((0.5, 10.00, 800_000), (1.5, 10.01, 300), (1.6, 10.005, 40))
    assert story(events(quotes, trades=trades)) == [
        ("add", -1, 50),
        ("trade", 1, 300),
        ("add", 1, 400),
    ]


def test_days_with_depth_and_without_are_refused():
    top = market(3000, date=DATE.replace(day=5)).drop(columns=market().filter(regex="_0[1-9]$"))
    with pytest.raises(QrjaxError, match="Only the best quotes show on 2024-03-05"):
        opened([market(3000), top])


@pytest.mark.parametrize("padding", [None, 0, 100])
def test_a_consolidated_feed_keeps_its_volume(real_data, padding):
    quotes, trades = (
        pd.read_parquet(real_data / f"bac-top-of-book/{x}/20131007.parquet")
        for x in ("quotes", "trades")
    )
    quotes, trades = (
        x[x["time"].between("2013-10-07 10:00", "2013-10-07 10:20")] for x in (quotes, trades)
    )
    if padding is not None:
        quotes = quotes.rename(columns=lambda name: name if name == "time" else f"{name}_1")
        for n in (2, 3, 4):
            for side, sign in (("bid", -1), ("ask", 1)):
                quotes[f"{side}_price_{n}"] = (
                    quotes[f"{side}_price_1"] + sign * (n - 1) / 100
                ).round(2)
                quotes[f"{side}_size_{n}"] = padding
    days = opened(quotes, trades=trades)
    table = days.to_frame()
    assert days.top_only
    assert 0.93 < table["filled"].sum() / trades["size"].sum() <= 1
    assert table["after_gap"].sum() == 1
