"""Data that can be read, but whose market would be wrong, is mended or refuses a fit."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax.calibration.anchoring.targets import measure_targets
from qrjax.errors import QrjaxError
from tests.data.samples import as_snapshots, as_trades, as_updates, events, lobster, market, opened

ELEVEN = pd.Timestamp("2024-03-04 11:00", tz="America/New_York")


@pytest.fixture(scope="module")
def pair():
    """It starts with a whole book."""
    frames = lobster(market(12_000, "mbo"))
    return tuple(frame.iloc[72:].reset_index(drop=True) for frame in frames)


def figures(days):
    """The volume, the depth at two levels and the volatility that an anchored fit aims at."""
    targets = measure_targets(days)
    return [targets.moments.volume_per_hour, *targets.moments.queues, targets.volatility.value]


def assert_refuses_a_fit(days, cause):
    assert days.biases
    assert set(days.biases) <= set(days.notes)
    for recipe in ("anchored", "paper"):
        with pytest.raises(QrjaxError, match=f"would be wrong.\n(?s:.*){cause}"):
            qrjax.fit(days, recipe=recipe)


def batched(updates, milliseconds):
    """Each level's last total in each period, sent as one message at the end of it."""
    step = milliseconds * 10**6
    times = updates["time"]
    ends = times.where(times == times.iloc[0], -(-times // step) * step)
    messages = updates.assign(time=ends, message=ends)
    return messages.drop_duplicates(["time", "side", "price"], keep="last")


def test_orders_without_a_snapshot_refuse_a_fit_until_the_book_is_whole():
    orders = market(12_000, "mbo")
    late = orders[orders["ts_event"] > ELEVEN]
    assert opened(orders).notes == ()
    assert_refuses_a_fit(opened(late), "starts without a snapshot.* start --hours later")
    afternoon = opened(late, hours="14:30-15:30")
    assert not afternoon.biases
    right = figures(opened(orders, hours="14:30-15:30"))
    np.testing.assert_allclose(figures(afternoon), right, rtol=0.02)


@pytest.fixture(scope="module")
def monday():
    """An event table in which every other cancel at the best quote is a trade, so they are many."""
    table = events(market(6000))
    at_best = table.index[(table["kind"] == "cancel") & (table["level"] == 1)][::2]
    table.loc[at_best, "kind"] = "trade"
    table.loc[at_best, "filled"] = table.loc[at_best, "size"]
    return table


def without_trades(table, *spans):
    """The table as it is read if the trades in each (from, to) share of its rows are missing."""
    place = np.arange(len(table)) / len(table)
    table = table.copy()
    for start, stop in spans:
        is_lost = (start <= place) & (place < stop) & (table["kind"] == "trade")
        table.loc[is_lost, "kind"] = "cancel"
        table.loc[is_lost, "filled"] = 0
    return table


def test_a_day_without_its_trades_refuses_a_fit(monday):
    tuesday = monday.assign(day=20240305)
    assert not opened([monday, tuesday]).biases
    days = opened([monday, without_trades(tuesday, (0, 1))])
    assert_refuses_a_fit(days, "no trades on 2024-03-05.* by about 50%.* not giving those days")
    assert_refuses_a_fit(opened(without_trades(monday, (0, 1))), "no trades on .* --trades")


@pytest.mark.parametrize(
    "spans", [[(0.3, 0.7)], [(0.4, 0.58)], [(0.1, 0.28), (0.6, 0.78)]], ids=["long", "short", "two"]
)
def test_stretches_without_their_trades_refuse_a_fit_and_say_how_much_is_lost(monday, spans):
    days = opened(without_trades(monday, *spans))
    assert_refuses_a_fit(days, "A busy stretch has no trades.* --hours")
    stated = int(re.search(r"by about (\d+)%", days.biases[0])[1]) / 100
    lost = 1 - days.account.trades / opened(monday).account.trades
    assert stated == pytest.approx(lost, abs=0.04)


def test_missing_trades_are_only_noted_if_little_volume_is_lost(monday):
    others = [monday.assign(day=day) for day in range(20240305, 20240309)]
    days = opened([without_trades(monday, (0.4, 0.62)), *others])
    assert any(note.startswith("A busy stretch has no trades") for note in days.notes)
    assert not days.biases


def test_orders_with_rows_missing_refuse_a_fit():
    orders = market(3000, "mbo").drop(range(300, 600))
    assert_refuses_a_fit(opened(orders), "cancels of orders that are not in the book")


def test_totals_need_no_snapshot_but_changes_do(pair):
    updates = as_updates(pair)
    trades = as_trades(pair)
    right = figures(opened(updates, trades=trades, hours="11:00-15:30"))
    trades = trades[trades["time"] > ELEVEN.value]
    is_late = updates["time"] > ELEVEN.value
    totals = opened(updates[is_late], trades=trades)
    assert not totals.biases
    np.testing.assert_allclose(figures(totals), right, rtol=0.02)

    before = updates.groupby(["side", "price"])["size"].shift(fill_value=0)
    changes = updates.assign(change=updates["size"] - before).drop(columns="size")
    assert not opened(changes, trades=as_trades(pair)).biases
    assert_refuses_a_fit(opened(changes[is_late], trades=trades), "gives changes of size")


def test_a_batch_keeps_the_trades_that_its_adds_hide(pair):
    days = opened(batched(as_updates(pair), 2000), trades=as_trades(pair))
    assert any("batched" in note for note in days.notes)
    assert not days.biases
    np.testing.assert_allclose(figures(days), figures(opened(pair)), rtol=0.05)


@pytest.mark.filterwarnings("ignore:.*seems to be batched:qrjax.QrjaxWarning")
def test_batches_of_the_msft_hour_keep_its_figures_or_refuse_a_fit(real_data):
    files = sorted((real_data / "msft-hour").iterdir())
    pair = tuple(pd.read_csv(file, header=None) for file in files)
    updates = as_updates(pair)
    days = opened(batched(updates, 100), trades=as_trades(pair))
    assert not days.biases
    np.testing.assert_allclose(figures(days), figures(opened(files)), rtol=0.02)
    days = opened(batched(updates, 1000), trades=as_trades(pair))
    assert_refuses_a_fit(days, r"Only \d+% of the shares that traded can be placed")


def test_feeds_that_lose_their_trades_refuse_a_fit(pair):
    rows = market(6000).drop(columns=["sequence", "ts_recv"])
    shuffled = rows.sample(frac=1, random_state=0).sort_values("ts_event", kind="stable")
    assert_refuses_a_fit(opened(shuffled), "much of its volume is lost")
    assert_refuses_a_fit(opened(rows[::10]), "trades of the missing rows are lost")

    quotes = as_snapshots(pair).iloc[:, :5]
    trades = as_trades(pair)
    assert not opened(quotes, trades=trades).biases
    too_large = trades.assign(size=5 * trades["size"])
    assert_refuses_a_fit(opened(quotes, trades=too_large), "shows room for only")


def test_a_tick_that_changes_refuses_a_fit():
    fine = events(market(3000, date=dt.date(2024, 3, 5)))
    coarse = events(market(3000))
    coarse[["bid_price", "ask_price"]] *= 2
    coarse = coarse.assign(after_gap=True)
    assert_refuses_a_fit(opened(pd.concat([coarse, fine])), "On 2024-03-04 every best quote")
    assert_refuses_a_fit(opened(market(3000), tick=0.005), "correct --tick")


def test_a_tick_that_changes_within_a_day_refuses_a_fit():
    rows = market(30_000)
    prices = [name for name in rows if name == "price" or "_px_" in name]
    is_late = rows["ts_event"] > ELEVEN + pd.Timedelta("2h")
    rows.loc[is_late, prices] = (2 * rows.loc[is_late, prices] - 30).round(2)
    assert_refuses_a_fit(opened(rows), "In part of 2024-03-04 .* multiple of 0.02")
    assert not opened(rows, hours="10:00-13:00").biases
    afternoon = opened(rows, hours="13:01-15:30")
    assert (afternoon.tick, afternoon.biases) == (0.02, ())


def test_a_table_in_ticks_of_no_size_refuses_a_fit():
    table = events(market(3000)).drop(columns="tick")
    assert_refuses_a_fit(opened(table), "no tick column.* Give --tick")
    assert opened([opened(table), opened(table)]).biases
    assert not opened(table, tick=0.25).biases
