"""In a table of no known layout, what could change the answer is used or refused."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from tests.data.custom.test_other_vendors import book_of
from tests.data.samples import CASES, events, opened, refused


@pytest.fixture(scope="module")
def quotes():
    table = pd.read_csv(CASES / "stub-quote" / "ask_199999.csv")
    return table[table["ask_price"] < 100]


@pytest.fixture(scope="module")
def trades():
    return pd.read_csv(CASES / "stub-quote" / "trades.csv")


@pytest.fixture(scope="module")
def expected(quotes, trades):
    return events(quotes, trades=trades)


def mixed(ours, theirs, column, values):
    tables = [ours.assign(**{column: values[0]}), theirs.assign(**{column: values[1]})]
    return pd.concat(tables).sort_values("time", kind="stable")


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("cond", ("@", "O")),
        ("SaleCondition", (0, 17)),
        ("trade_type", ("lit", "dark")),
        ("is_cancelled", (False, True)),
        ("corr", (0, 8)),
        ("price_currency", ("USD", "CAD")),
        ("mkt", (1, 2)),
        ("exchange", ("N", "D")),
        ("Handelsart", ("fortlaufend", "Auktion")),
    ],
)
def test_trades_of_several_kinds(quotes, trades, expected, column, values):
    prints = mixed(trades, trades.assign(time=trades["time"] + 10**6), column, values)
    refused(quotes, f"keep:{column.lower()}=", trades=prints)
    chosen = events(quotes, trades=prints, columns=f"keep:{column}={values[0]}")
    assert_frame_equal(chosen, expected)
    everything = events(quotes, trades=prints, columns={f"keep:{column}": "*"})
    assert everything["filled"].sum() > expected["filled"].sum()


@pytest.mark.parametrize(
    ("column", "values"),
    [("SecurityID", (7, 8)), ("Wertpapier", ("AAA", "BBB")), ("expiry_date", (202403, 202406))],
)
def test_two_books_under_an_unusual_name(quotes, trades, expected, column, values):
    other = quotes.assign(bid_price=quotes["bid_price"] + 1, ask_price=quotes["ask_price"] + 1)
    both = mixed(quotes, other, column, values)
    refused(both, f"symbol={column.lower()} and --symbol", trades=trades)
    chosen = events(both, trades=trades, columns={"symbol": column}, symbol=values[0])
    assert_frame_equal(chosen, expected)


@pytest.mark.parametrize("column", ["market_phase", "type"])
def test_the_books_of_another_phase_make_a_gap(quotes, trades, column):
    in_auction = (quotes.index >= 200) & (quotes.index < 220)
    book = quotes.assign(**{column: np.where(in_auction, "auction", "open")})
    book.loc[in_auction, "ask_price"] += 0.2
    refused(book, "auction, open", trades=trades)
    table = events(book, trades=trades, columns=f"keep:{column}=open")
    assert (table["ask_price"] - table["bid_price"]).max() < 5
    assert table["after_gap"].sum() == 2


def test_updates_of_another_phase_still_build_the_book():
    book = book_of((1, "a", 100, 11), (2, "b", 99, 40), (3, "b", 99, 45))
    table = events(
        book.assign(phase=np.where(book["time"] == 36_002, 1, 2)), columns="keep:phase=2"
    )
    assert table[["size", "bid_1", "after_gap"]].to_numpy().tolist() == [
        [1, 10, True],
        [5, 40, True],
    ]
    refused(book.assign(OrderRef=book.index), "single orders")


def test_columns_that_cannot_change_the_answer_are_no_obstacle(quotes, trades, expected):
    turns = np.arange(len(trades)) % 2
    prints = trades.assign(currency="USD", aggressor=np.where(turns, "B", "S"), id=trades.index)
    prints = prints.assign(type=np.where(turns, "buy", "sell"), exchange_time_lag=turns)
    book = quotes.assign(bid_exchange=np.where(quotes.index % 2, "N", "P"), mid=quotes.index)
    assert_frame_equal(events(book, trades=prints), expected)


def test_an_option_that_chooses_nothing_is_refused(tmp_path, quotes, trades, expected):
    refused(quotes, "no column of symbols", trades=trades, symbol="BBB")
    refused(quotes, "no column of venues", trades=trades, publisher="N")
    refused(quotes, "No table has the column cond", trades=trades, columns="keep:cond=@")
    quotes.to_csv(tmp_path / "AAA_quotes.csv", index=False)
    assert_frame_equal(events(tmp_path, trades=trades, symbol="AAA"), expected)


def test_two_columns_for_one_role_are_refused(quotes):
    refused(quotes.assign(best_bid=26.0), "both bid_price and best_bid")


def test_trades_are_found_among_the_files_and_count_once(tmp_path, quotes, trades, expected):
    quotes.to_csv(tmp_path / "a.csv", index=False)
    trades.to_csv(tmp_path / "b.csv", index=False)
    assert_frame_equal(events(tmp_path), expected)
    trades.assign(side="buy").to_parquet(tmp_path / "trades.parquet")
    assert opened(tmp_path).account.dropped["day given twice"] == len(trades)
    refused(tmp_path, "trades.parquet seems to hold trades", trades=tmp_path / "b.csv")
    refused(quotes, "repeats 40 trades", trades=[trades[:60], trades[20:]])
