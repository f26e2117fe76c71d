"""From rows to events: the paper's aggregation, and each special case of a feed."""

import numpy as np
import pandas as pd
import pytest

from qrjax.data.files import sheets
from qrjax.errors import QrjaxError
from tests.data.samples import brief, by_price, events, lobster, market, opened, orders, snapshot
from tests.reference import readers as reference

BOOK = snapshot([(30.00, 5), (29.99, 7), (29.97, 9)], [(30.01, 6), (30.02, 8), (30.03, 4)])
QUEUES = ["bid_1", "bid_2", "bid_3", "bid_4", "ask_1", "ask_2", "ask_3", "ask_4"]


def fill(clock, side, price, size, order, flags=128):
    """One execution against the resting `side`, as Nasdaq reports it."""
    aggressor = "B" if side == "A" else "A"
    return [
        (clock, "T", aggressor, price, size, 0, 0),
        (clock, "F", side, price, size, order, 0),
        (clock, "C", side, price, size, order, flags),
    ]


@pytest.fixture(params=["mbo", "mbp-10"])
def layout(request):
    return by_price if request.param == "mbp-10" else lambda frame: frame


@pytest.mark.parametrize("convert", [lambda frame: frame, by_price, lobster])
class TestThePapersFigures:
    def test_adds_join_the_create_they_follow(self, convert):
        adds = [(n, "A", "B", 30.02, size, 10 + n) for n, size in enumerate((2, 3, 1), 1)]
        table = events(convert(orders(*snapshot([(30.00, 5)], [(30.03, 4)]), *adds)))
        assert brief(table) == [("create", -1, 0, 6)]
        assert table.loc[0, ["bid_price", "ask_price"]].tolist() == [3000, 3003]
        assert table.loc[0, QUEUES].tolist() == [5, 0, 0, 0, 4, 0, 0, 0]

    def test_fills_of_one_timestamp_are_one_trade(self, convert):
        resting = [(30.01, 3), (30.01, 2), (30.01, 1)]
        fills = [row for n in range(3) for row in fill(1, "A", *resting[n], n + 2)]
        table = events(convert(orders(*snapshot([(30.00, 5)], resting), *fills)))
        assert brief(table)[-1] == ("trade", 1, 1, 6)
        assert table.iloc[-1][["filled", "bid_1", "ask_1"]].tolist() == [6, 5, 6]


def test_any_other_event_ends_a_create_but_a_deep_one_does_not(layout):
    rows = [
        (1, "A", "B", 30.02, 2, 11),
        (2, "A", "A", 30.09, 1, 12),
        (3, "A", "B", 30.02, 3, 13),
        (4, "A", "A", 30.03, 1, 14),
        (5, "A", "B", 30.02, 1, 15),
    ]
    table = events(layout(orders(*snapshot([(30.00, 5)], [(30.03, 4)]), *rows)))
    assert brief(table) == [("create", -1, 0, 5), ("add", 1, 1, 1), ("add", -1, 1, 1)]


def test_a_replace_shown_as_one_add_row_is_a_cancel_and_an_add():
    frame = by_price(orders(*BOOK, (1, "C", "B", 30.00, 5, 1, 0), (1, "A", "B", 29.98, 2, 11)))
    dataset = opened(frame[frame["action"] != "C"])
    table = dataset.to_frame()
    assert brief(table) == [("cancel", -1, 1, 5), ("add", -1, 2, 2)]
    assert table.loc[1, ["bid_price", *QUEUES[:4]]].tolist() == [2999, 7, 0, 9, 0]
    assert dataset.account.extra == 1


def test_modifies_count(layout):
    rows = [(1, "M", "A", 30.01, 2, 4), (2, "M", "A", 30.01, 9, 5)]
    table = events(layout(orders(*BOOK, *rows)))
    assert brief(table) == [("cancel", 1, 1, 4), ("cancel", 1, 2, 8), ("add", 1, 1, 9)]


def test_a_cme_sweep_is_one_trade_and_its_remainder_a_create(layout):
    rows = [
        (1, "T", "B", 30.01, 6, 0, 0),
        (1, "T", "B", 30.02, 8, 0, 0),
        (1, "C", "A", 30.01, 6, 4, 0),
        (1, "C", "A", 30.02, 8, 5, 0),
        (1, "A", "B", 30.02, 3, 11),
    ]
    table = events(layout(orders(*BOOK, *rows)))
    assert brief(table) == [("trade", 1, 1, 14), ("create", -1, 0, 3)]
    assert table["ask_price"].tolist() == [3001, 3003]


def test_a_sweep_deeper_than_the_levels_read_keeps_its_whole_size(layout):
    asks = [(30.01 + n / 100, 10) for n in range(9)]
    fills = [row for n in range(7) for row in fill(1, "A", *asks[n], n + 2, flags=128 * (n == 6))]
    assert brief(events(layout(orders(*snapshot([(30.00, 5)], asks), *fills)))) == [
        ("trade", 1, 1, 70)
    ]


def test_trades_with_no_cancel_row_of_their_own():
    rows = [*fill(1, "A", 30.01, 2, 4), *fill(2, "A", 30.01, 1, 4), (3, "A", "B", 30.00, 4, 11)]
    frame = by_price(orders(*BOOK, *rows))
    table = events(
        frame[~frame["action"].isin(["C", "F"])].assign(flags=lambda f: f["flags"] | 128)
    )
    assert brief(table) == [("trade", 1, 1, 2), ("trade", 1, 1, 1), ("add", -1, 1, 4)]
    assert table["ask_1"].tolist() == [6, 4, 3]
    assert np.diff(table["time_ns"]).tolist() == [1000003, 1000003]


def test_an_iceberg_trades_what_it_showed_and_then_adds(layout):
    rows = [(1, "T", "A", 30.00, 8, 0, 0), (1, "M", "B", 30.00, 2, 1)]
    assert brief(events(layout(orders(*BOOK, *rows)))) == [
        ("trade", -1, 1, 5),
        ("create", -1, 0, 2),
    ]


def test_hidden_trades_are_dropped_and_leave_the_tick_alone(layout):
    rows = [(1, "T", "N", 30.005, 50, 0), (2, "T", "B", 30.005, 50, 0), (3, "A", "B", 30.0, 1, 11)]
    dataset = opened(layout(orders(*BOOK, *rows)))
    assert brief(dataset.to_frame()) == [("add", -1, 1, 1)]
    assert (dataset.tick, dataset.account.dropped["hidden or off-book trade"]) == (0.01, 2)


@pytest.mark.parametrize(
    ("stretch", "reason", "rows"),
    [
        ([(2, "A", "B", 30.01, 1, 20), (3, "C", "B", 30.01, 1, 20)], "crossed or locked book", 2),
        ([(2, "A", "B", 30.02, 1, 20), (3, "C", "B", 30.02, 1, 20)], "crossed or locked book", 2),
        ([(2, "A", "B", 30.00, 1, 20, 132)], "flagged as a bad book", 1),
        ([(2, *row[1:]) for row in BOOK], "snapshot or clear", 14),
    ],
)
def test_bad_stretches_are_dropped_and_break_the_clock(layout, stretch, reason, rows):
    adds = [(clock, "A", "A", 30.01, clock, 10 + clock) for clock in (1, 4, 5)]
    dataset = opened(layout(orders(*BOOK, adds[0], *stretch, *adds[1:])))
    table = dataset.to_frame()
    assert table["size"].tolist() == [1, 4, 5]
    assert table["after_gap"].tolist() == [True, True, False]
    assert dataset.account.dropped[reason] == rows


def test_an_empty_side_breaks_the_clock(layout):
    rows = [(1, "C", "A", 30.01, 6, 2), (2, "A", "A", 30.01, 3, 11), (3, "A", "A", 30.01, 1, 12)]
    table = events(layout(orders(*snapshot([(30.00, 5)], [(30.01, 6)]), *rows)))
    assert brief(table) == [("cancel", 1, 1, 6), ("add", 1, 1, 1)]
    assert table["after_gap"].all()


def test_a_lobster_halt_lasts_until_trading_resumes():
    adds = [(n, "A", "B", 30.00, n, 10 + n) for n in range(1, 8)]
    messages, book = lobster(orders(*BOOK, *adds))
    messages.iloc[[-6, -5, -3], 1] = 7
    messages.iloc[[-6, -5, -3], 4] = [-1, 0, 1]
    dataset = opened((messages, book))
    table = dataset.to_frame().iloc[-3:]
    assert table["size"].tolist() == [1, 6, 7]
    assert table["after_gap"].tolist() == [False, True, False]
    assert dataset.account.dropped["trading halt"] == 4


def test_time_that_steps_back():
    clocks = [*range(5000, 5040), 5010, 5041, 1, 5042]
    dataset = opened(orders(*BOOK, *[(c, "A", "B", 30.0, 1, 20 + n) for n, c in enumerate(clocks)]))
    table = dataset.to_frame()
    assert np.diff(table["time_ns"])[-4:].tolist() == [1000003, 0, 2000006, 1000003]
    assert dataset.account.dropped["time steps back"] == 1
    with pytest.raises(QrjaxError, match="not in time order"):
        opened(market()[::-1])


def test_reversed_trade_sides_are_noticed():
    frame = market(2000)
    trades = frame["action"] == "T"
    frame.loc[trades, "side"] = frame.loc[trades, "side"].map({"A": "B", "B": "A", "N": "N"})
    with pytest.raises(QrjaxError, match="sides may be reversed"):
        opened(frame)


@pytest.mark.parametrize("depth", [4, 10])
def test_lobster_equals_the_plain_reference(depth):
    pair = lobster(market(4000, "mbo"), depth)
    pair = tuple(frame.iloc[72:] for frame in pair)
    expected, mes = reference.lobster_events(*pair)
    dataset = opened(pair)
    assert dataset.to_frame()[reference.CHECKED].to_numpy().tolist() == expected
    assert dataset.mes == mes
    assert {row[1] for row in expected} == {"add", "cancel", "trade", "create"}


def test_one_market_gives_the_same_events_by_order_by_price_and_as_lobster():
    mbo = market(4000, "mbo")
    mbp = market(4000)
    last = min(mbo["sequence"].max(), mbp["sequence"].max())
    mbo, mbp = (frame[frame["sequence"] < last] for frame in (mbo, mbp))
    mbp = mbp.assign(ts_event=mbp["sequence"].map(mbo.groupby("sequence")["ts_event"].first()))
    expected = events(mbo)
    pd.testing.assert_frame_equal(events(mbp), expected)
    from_lobster = events(lobster(mbo)).iloc[-len(expected) :]
    assert (from_lobster[reference.CHECKED].to_numpy() == expected[reference.CHECKED]).all(
        axis=None
    )


@pytest.mark.parametrize("schema", ["mbo", "mbp-10"])
@pytest.mark.parametrize("rows", [1, 7])
def test_where_chunks_are_cut_changes_nothing(monkeypatch, schema, rows):
    frame = market(200 * min(rows, 4), schema)
    whole = opened(frame)
    monkeypatch.setattr(sheets, "CHUNK_ROWS", rows)
    chunked = opened(frame)
    pd.testing.assert_frame_equal(chunked.to_frame(), whole.to_frame())
    assert chunked.account == whole.account
