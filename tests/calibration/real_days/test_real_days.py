"""A market that follows recorded prices, a given first book, and a contract's multiplier."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax.calibration.real_days.tables import read_book
from qrjax.data import open_days
from qrjax.execution import TWAP
from qrjax.model.numerics.time import Time
from tests.helpers import assert_within

OPEN = pd.Timestamp("2024-03-04 10:00", tz="America/New_York")


@pytest.fixture(scope="module")
def prices():
    walk = 41.005 + 0.01 * np.cumsum(np.random.default_rng(0).normal(0, 0.3, 601))
    return pd.Series(walk, OPEN + pd.to_timedelta(np.arange(601) / 2, "s"))


@pytest.fixture(scope="module")
def following(anchored, prices):
    forecast = pd.Series(
        [5.0, 1, np.nan, -2, 9], OPEN + pd.to_timedelta([-60, 10, 20, 30, 999], "s")
    )
    return qrjax.follow(anchored, prices, forecast=forecast.tz_convert("UTC"))


def mean_mids(market, seconds, paths=32):
    simulation = qrjax.simulate(market, seconds, paths, record=seconds / 4096)
    return simulation.to_frame().groupby("time_s")["mid"].mean().to_numpy(), simulation


@pytest.mark.slow
def test_the_mid_follows_the_prices(following, prices, anchored):
    mids, simulation = mean_mids(following, 300)
    assert (
        np.sqrt(np.mean((mids - 100 * prices.to_numpy()[np.arange(4097) * 600 // 4096]) ** 2)) < 1
    )
    assert np.ptp(mids) > 5
    assert simulation.events_per_hour.value == pytest.approx(anchored.events_per_hour, rel=0.1)
    with pytest.raises(qrjax.QrjaxError, match="lasts 300 s"):
        qrjax.simulate(following, "6min")
    with pytest.raises(qrjax.QrjaxError, match="lasts 300 s"):
        qrjax.trading.ExecutionEnv.create(following, 100, "6min")


@pytest.mark.slow
def test_a_forecast_is_seen_from_its_time_on_and_is_stored(following, tmp_path):
    following.replace(multiplier=50).save(tmp_path / "day.qrjax")
    market = qrjax.load(tmp_path / "day.qrjax")
    signal = market.parameters().signal
    times = Time.of([0, 9.9999, 10, 25, 29.9999, 30, 300])
    assert signal.value(times).tolist() == [5, 5, 1, 0, 0, -2, -2]
    assert (signal.strength, market.tick_value) == (0, 0.5)
    np.testing.assert_equal(vars(market.day), vars(following.day))


@pytest.mark.slow
def test_tables_give_the_same_day_as_series(following, anchored, prices, tmp_path):
    prices.rename("Mid").rename_axis("Timestamp").to_csv(tmp_path / "p.csv")
    (tmp_path / "f.csv").write_text("time;signal\n10:00:10;1,5\n10:00:20;\n10:00:30;-2\n")
    day = qrjax.follow(anchored, prices=tmp_path / "p.csv", forecast=tmp_path / "f.csv").day
    np.testing.assert_allclose([day.times, day.prices], [following.day.times, following.day.prices])
    assert (day.forecast_times.tolist(), day.forecasts.tolist()) == ([10, 20, 30], [1.5, 0, -2])


def test_a_days_first_book_goes_with_the_day(anchored, prices, tmp_path, monkeypatch):
    monkeypatch.setattr("qrjax.calibration.real_days.following._tune_day", lambda _, day: day)
    events = qrjax.read_events(Path(__file__).parents[2] / "release/format-1/events.parquet")
    events = events.assign(day=0, time_ns=events["time_ns"] + 10**10 * (events["day"] > 0))
    qrjax.follow(anchored, events).save(tmp_path / "day.qrjax")
    market = qrjax.load(tmp_path / "day.qrjax")
    assert set(market.start_books[:, 1]) == {events["bid_1"][1]}
    for other in (market.drawn(), qrjax.follow(market, prices)):
        np.testing.assert_array_equal(other.start_books, anchored.start_books, strict=True)
    assert market.drawn().price == market.price


def test_what_cannot_be_followed_is_refused(anchored, msft, prices):
    for arguments, cause in [
        ({"market": msft, "prices": prices}, "not anchored"),
        ({}, "either"),
        ({"prices": prices[:1]}, "two times"),
        ({"prices": prices, "forecast": prices.tz_convert("UTC").tz_localize(None)}, "time zone"),
        ({"prices": prices.set_axis(np.arange(601.0)), "forecast": prices}, "one clock"),
        ({"prices": prices.set_axis(np.arange(601.0) * 1e3)}, "one day"),
        ({"prices": prices.set_axis(1.7e12 + np.arange(601.0))}, "at least 10 s"),
        ({"prices": prices.set_axis(45355 + np.arange(601) / 172_800)}, "spreadsheet"),
        ({"prices": prices.mask(np.arange(601) == 100, 0)}, "from 0 to 41.*bad prints"),
        ({"prices": prices, "hours": "10:02-10:04"}, "hours applies"),
        ({"prices": {"time": ["03/04/2024 10:00:00"], "price": [1]}}, "such as 2024-03-04"),
    ]:
        with pytest.raises(qrjax.QrjaxError, match=cause):
            qrjax.follow(**{"market": anchored} | arguments)


def test_a_given_book(anchored, tmp_path):
    (tmp_path / "book.csv").write_text(
        "Side,Price,Size\nbid,31.50,900\nask,31.52,300\nASK,31.54,7\n"
    )
    market = anchored.starting_at(*read_book(tmp_path / "book.csv"))
    books = market.start_books
    assert market.price == 3150
    assert np.unique(books[:, [0, 1, 5, 6, 7]], axis=0).tolist() == [[2, 900, 300, 0, 7]]
    np.testing.assert_array_equal(books[:, [2, 3, 4, 8]], anchored.start_books[:, [2, 3, 4, 8]])
    for bids, cause in [
        ({31.52: 1}, "above the bid"),
        ({31.505: 1}, "no multiple"),
        (5, "each price"),
    ]:
        with pytest.raises(qrjax.QrjaxError, match=cause):
            anchored.starting_at(bids, {31.52: 300})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fitted market strays:qrjax.QrjaxWarning")
def test_a_futures_pnl_and_fees_are_in_one_unit():
    data = Path(__file__).parents[2] / "data" / "cases" / "futures-multiplier"
    market = qrjax.fit(data, recipe="paper", hours="all", multiplier=50)
    venue = qrjax.Venue(maker_fee=1.25, taker_fee=1.25)
    with pytest.warns(qrjax.QrjaxWarning, match="no contract multiplier"):
        points = qrjax.trade(
            market.replace(multiplier=None), "market-maker", "1min", 16, venue=venue
        )
    dollars = qrjax.trade(market, "market-maker", "1min", 16, venue=venue)
    fees = 1.25 * points.final["volume"]
    assert fees.any()
    assert dollars.final["pnl"] == pytest.approx(50 * (points.final["pnl"] + fees) - fees)
    assert "set its contract multiplier" in repr(points)


@pytest.mark.slow
def test_the_days_move_is_timing_and_not_impact(anchored):
    rally = pd.Series(41 + 0.002 * np.arange(121.0), np.arange(121.0))
    day = qrjax.follow(anchored, rally, forecast=pd.Series([1.0], [0.0]))
    for side, sign in (("buy", 1), ("sell", -1)):
        instant, slow = qrjax.costs(day, 100, ["4ms", "100s"], TWAP(child_shares=10), 64, side=side)
        assert abs(instant.paths["impact"].mean()) < 0.1
        assert abs(slow.paths["impact"].mean()) < 0.25
        assert sign * slow.paths["timing"].mean() == pytest.approx(0.2 * 45, abs=1.5)
    forecast = qrjax.predictiveness(day, "20s", 64).to_frame()
    assert forecast["mean_ticks"].iloc[-1] == pytest.approx(0.2 * 20, rel=0.1)


class Arbitrage(qrjax.Strategy):
    """Its signal is the real mid. It holds 100 shares toward it while the book is `gap` away."""

    gap: float = 1.0
    default_latency = 0.0

    def update(self, state, view):
        ahead = view.signal - view.book.mid
        keeps = jnp.where(ahead * view.position > 0, view.position, 0)
        wanted = jnp.where(jnp.abs(ahead) >= self.gap, 100 * jnp.sign(ahead), keeps)
        return state, qrjax.Action(take=wanted - view.position)


@pytest.mark.slow
@pytest.mark.long
def test_the_real_msft_hour(anchored, real_data):
    days = open_days(real_data / "msft-hour", hours="all")
    table = days.to_frame()
    times = (table["time_ns"] - table["time_ns"][0]).to_numpy() * 1e-9
    mid = ((table["bid_price"] + table["ask_price"]) / 2).to_numpy()
    market = qrjax.follow(anchored, days, forecast=pd.Series(mid[1:], times[:-1]))

    mids, simulation = mean_mids(market, 3590)
    real = mid[np.searchsorted(times, np.linspace(0, 3590, 4097), "right")]
    assert np.sqrt(np.mean((mids - real) ** 2)) < 1
    assert simulation.events_per_hour.value == pytest.approx(len(table), rel=0.04)

    order = qrjax.Metaorder.twap(anchored)
    drawn, followed = (
        qrjax.impact(x, order, 128, observe="20min").curve for x in (anchored, market)
    )
    assert_within(followed.peak - drawn.peak, 0)
    assert np.abs(followed.mean - drawn.mean)[5:].mean() < 0.2

    for row in qrjax.sweep(market, Arbitrage(), {"gap": [1, 2, 3]}, 3590, 20).rows:
        assert row["pnl_mean"] < 2 * row["pnl_stderr"], row
