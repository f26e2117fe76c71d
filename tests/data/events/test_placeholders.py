"""A placeholder quote is no price, whichever reader meets it."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from qrjax.data.files import sheets
from tests.data.samples import (
    CASES,
    as_snapshots,
    as_trades,
    events,
    lobster,
    market,
    opened,
    orders,
    snapshot,
)


def widest(table):
    return (table["ask_price"] - table["bid_price"]).max()


@pytest.fixture(scope="module")
def quotes():
    table = pd.read_csv(CASES / "stub-quote" / "ask_199999.csv")
    return table[table["ask_price"] < 100].reset_index(drop=True)


@pytest.fixture(scope="module")
def pair():
    return tuple(frame.iloc[72:].reset_index(drop=True) for frame in lobster(market(900, "mbo")))


def test_an_ask_of_199999():
    dataset = opened(CASES / "stub-quote")
    assert widest(dataset.to_frame()) == 3
    assert dataset.to_frame()["filled"].sum() == 28_800
    assert dataset.account.dropped["placeholder quote"] == 2


@pytest.mark.parametrize("rows", [slice(0, 0), slice(300, 300), slice(100, 120), slice(596, 999)])
@pytest.mark.parametrize(
    "stub",
    [
        {"bid_price": 0.01},
        {"bid_price": 0.0},
        {"bid_price": 0.0001},
        {"bid_price": 19.0},
        {"ask_price": 99999.9999},
        {"bid_price": 0.01, "ask_price": 199999.99},
        {"bid_price": 2700.0, "ask_price": 2700.01},
    ],
)
def test_stubs_on_either_side_and_books_off_the_market(quotes, stub, rows):
    book = quotes.copy()
    book.loc[rows, list(stub)] = list(stub.values())
    table = events(book)
    assert table["tick"][0] == 0.01
    assert table["bid_price"].min() >= 2690
    assert table["ask_price"].max() <= 2710
    assert len(table) > len(quotes) - 40


def test_a_stub_that_lasts_for_whole_batches(quotes, monkeypatch):
    monkeypatch.setattr(sheets, "CHUNK_ROWS", 50)
    book = quotes.copy()
    book.loc[:400, "ask_price"] = 199999.0
    assert widest(events(book)) <= 3


@pytest.mark.parametrize("shift", [-26.97, -26.9, -60.0])
def test_prices_near_or_below_zero_are_prices(quotes, shift):
    moved = quotes.assign(**{x: (quotes[x] + shift).round(2) for x in ("bid_price", "ask_price")})
    table = events(moved, tick=0.01)
    right = events(quotes)
    assert (table["bid_price"] - right["bid_price"] == round(100 * shift)).all()
    assert len(table) == len(right)


def test_a_true_jump_is_followed(quotes):
    jump = 5.0 * (quotes.index >= 300)
    moved = quotes.assign(
        bid_price=quotes["bid_price"] + jump, ask_price=quotes["ask_price"] + jump
    )
    assert len(events(moved)) >= len(events(quotes)) - 2


@pytest.mark.parametrize("form", ["mbo", "lobster"])
def test_an_order_far_away_that_becomes_the_best(form):
    book = snapshot([(30.0 - n / 100, 100) for n in range(4)], [(30.01, 100), (199999.0, 100)])
    adds = [(n, "A", "B", 30.0, 10, 100 + n) for n in range(1, 20)]
    gone = [(20, "C", "A", 30.01, 100, 5), (21, "A", "B", 30.0, 7, 200)]
    back = [(22, "A", "A", 30.01, 100, 201), (23, "A", "B", 30.0, 9, 202)]
    replaced = [(24, "C", "A", 30.01, 100, 201, 0), (24, "A", "A", 30.02, 100, 203)]
    feed = orders(*book, *adds, *gone, *back, *replaced)
    table = events(feed if form == "mbo" else lobster(feed))
    assert widest(table) == 1
    assert 9 in table["size"].tolist()


def test_stubs_behind_the_best_change_nothing(pair):
    book = as_snapshots(pair)
    trades = as_trades(pair)
    right = events(book.filter(regex="time|_[1-4]$"), trades=trades)
    stubs = {"ask_price_5": 999999.123, "ask_size_5": 1, "bid_price_5": 0.0001, "bid_size_5": 1}
    table = events(book.assign(**stubs), trades=trades)
    assert table["tick"][0] == 0.01
    assert widest(table) == widest(right)
    padded = book.assign(**stubs).assign(ask_price_4=999999.123, ask_size_4=1)
    assert widest(events(padded, trades=trades)) == widest(right)


def test_an_event_table_with_a_stub(pair):
    table = events(pair).assign(day=np.int32(20240304))
    spoilt = table.assign(ask_price=table["ask_price"].mask(table.index == 100, 19_999_900))
    right = table.drop(100).assign(after_gap=lambda x: x["after_gap"] | (x.index == 101))
    assert_frame_equal(events(spoilt), right.reset_index(drop=True))


@pytest.mark.parametrize("price", [0.01, 199999.0])
def test_a_print_off_the_market_is_no_trade(quotes, price):
    trades = pd.read_csv(CASES / "stub-quote" / "trades.csv")
    absurd = trades[10:11].assign(price=price, size=10**6)
    assert_frame_equal(events(quotes, trades=pd.concat([trades, absurd])), events([quotes, trades]))

    feed = market(600)
    first = feed.index[(feed["action"] == "T") & (feed["side"] != "N")][3]
    absurd = feed.loc[[first]].assign(price=price, size=10**6)
    assert_frame_equal(events(pd.concat([absurd, feed]).sort_index(kind="stable")), events(feed))
