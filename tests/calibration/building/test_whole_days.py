"""The shape of the day: how it is stated, simulated, fitted and traded in."""

import dataclasses
import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import QrjaxError
from qrjax.calibration.anchoring.intraday import fit_profile
from qrjax.calibration.building.profiles import StatedDay
from qrjax.data import open_days
from qrjax.execution import VWAP
from qrjax.market.session import Session, normalised
from qrjax.model.influences import time_of_day
from qrjax.model.influences.impact_law import HALF_LIVES
from tests.helpers import assert_within

SHAPE = {
    "volume": [2, 0.6, 0.6, 1.6],
    "volatility": [1.8, 0.7, 0.6, 0.9],
    "depth": [0.6, 1, 1.2, 1.5],
}


def in_session(market, shapes=SHAPE, **fields):
    """Without the simulations that give the order flow that shape."""
    return market.replace(
        anchor=dataclasses.replace(market.anchor, session=normalised(shapes, **fields))
    )


@pytest.fixture(scope="module")
def shaped(anchored):
    """A session of 20 minutes."""
    with pytest.warns(qrjax.QrjaxWarning, match="Y = 0.5 is more than the book"):
        return qrjax.stress(anchored, profile=SHAPE, hours="10:00-10:20")


def test_a_run_starts_by_its_length_or_when_it_is_told(anchored):
    market = in_session(anchored, hours=(34_200, 41_400, 46_800, 54_000))
    assert (market.for_run(14_400).session.start, market.for_run(7_000).session.start) == (0, None)
    for time, start in [
        ("open", 0),
        ("10:00", 1800),
        ("1:30", 9000),
        ("2pm", 10_800),
        (datetime.time(13), 7200),
    ]:
        assert market.at_time(time).for_run(14_400).session.start == start
    assert market.at_time("1:30").label.endswith("from 13:30")
    assert market.at_time("average").for_run(14_400).time_of_day is None
    for time, message in [
        ("12:00", "outside the session, which is 09:30-11:30,13:00-15:00"),
        ("15:00", "outside"),
        ("10", "no time of day"),
    ]:
        with pytest.raises(QrjaxError, match=message):
            market.at_time(time)
    with pytest.raises(QrjaxError, match="has no session"):
        anchored.at_time("10:00")


def test_expected_volume_and_a_vwaps_plan_follow_the_shape(anchored):
    market = in_session(anchored, hours=(0, 14_400)).at_time("03:30")
    volumes = market.expected_volume(7200, 2) / anchored.volume_per_hour
    np.testing.assert_allclose(volumes, np.array([1.6 + 2, 2 + 0.6]) / 2 / 1.2, rtol=1e-5)
    assert VWAP().strategy(market, 1000, 7200).plan[60] == pytest.approx(3.6 / 6.2, rel=1e-5)


def test_a_profile_is_read_from_a_table(tmp_path):
    path = tmp_path / "day.csv"
    path.write_text(
        "Time;Volume (%);Volatility\n10:30;40%;2\n11:00;20%;1\n1:00;10%;1\n1:30;30%;1\n"
        + "".join(f"{t};25%;1\n" for t in ("2:00", "2:30"))
    )
    session = StatedDay(profile=path).session(Session())
    assert (str(session), session.depth) == ("10:30-11:30,13:00-15:00", (1.0,) * 6)
    assert session.volume == pytest.approx([1.6, 0.8, 0.4, 1.2, 1, 1])
    assert np.mean(np.square(session.volatility)) == pytest.approx(1, rel=1e-5)
    with pytest.raises(QrjaxError, match="covers 10:30-11:30,13:00-15:00, and the hours are 09:30"):
        StatedDay(profile=path, hours="09:30-16:00").session(Session())
    with pytest.raises(QrjaxError, match="not after the row above"):
        table = {"time": ["10:00", "10:30", "10:00"], "volume": [1, 2, 3]}
        StatedDay(profile=table).session(Session())


def least_cost(market, seed):
    """Of round trips over a day and a half, by gradient descent on the law, over their size."""
    times, law, clock = np.linspace(0, 1.5 * 23_400, 160), market.law, market.time_of_day

    def cost(x):
        shares = (x - x.mean()) / abs(x - x.mean()).sum() * 10 ** (4 + seed % 4)
        return law.cost(times, shares, clock) / abs(shares).sum()

    def step(x, _):
        value, slope = jax.value_and_grad(cost)(x)
        return x - 0.3 * slope / abs(slope).max(), value

    return jax.lax.scan(step, np.random.default_rng(seed).normal(size=160), length=150)[1].min()


@pytest.mark.slow
def test_no_round_trip_pays_under_any_shape(anchored, monkeypatch):
    def least():
        for seed in range(4):
            shapes = np.exp(np.random.default_rng(seed).normal(size=(2, 13)))
            market = in_session(anchored, dict(zip(("volume", "volatility"), shapes, strict=True)))
            with jax.enable_x64(True):
                yield least_cost(market.at_time("15:00"), seed)

    assert min(least()) >= 0
    # A law that merely follows the shape does pay.
    monkeypatch.setattr("qrjax.market.session.carries", lambda v, *_: np.log(np.roll(v, 1) / v))
    assert min(least()) < -0.01


@pytest.mark.slow
@pytest.mark.oldest
def test_the_law_of_a_period_is_that_of_its_volume_and_volatility(anchored):
    market = in_session(anchored).at_time("09:30")
    law, v, s = market.law, market.session.volume[0], market.session.volatility[0]
    own = law._replace(
        volatility=s * law.volatility, volume=v * law.volume, linear_below=v * law.linear_below
    )
    order = np.arange(10) * 60.0, np.full(10, 30_000)
    np.testing.assert_allclose(
        law.curve(*order, [600, 3000], market.time_of_day),
        own.curve(*order, [600, 3000]),
        rtol=1e-4,
    )
    assert float(law.cost(*order, market.time_of_day) / own.cost(*order)) == pytest.approx(
        1, rel=1e-4
    )


@pytest.mark.slow
def test_the_engine_runs_that_law_across_periods(shaped):
    """Against a plain loop over the seconds, through the close and into the next day."""
    market, day = shaped.at_time("10:04"), shaped.session
    law, amplitudes = market.law, np.asarray(market.law.amplitudes())
    carries = time_of_day.carries(np.array(day.volume), np.array(day.volatility), law.exponent)
    held, expected = np.zeros(4), []
    for second in range(1500):
        period = (240 + second) // 300 % 4
        held *= np.exp(carries[period] * ((240 + second) % 300 == 0))
        expected.append(day.volatility[period] * amplitudes @ (held / (1 + held**2) ** 0.25))
        held = (held + (second < 600) * 200 / law.linear_below / day.volume[period]) * np.exp(
            -np.log(2) / np.array(HALF_LIVES)
        )
    order = qrjax.Metaorder(np.arange(600), np.full(600, 200), 600)
    study = qrjax.impact(market, order, 512, observe=1440)
    times = study.curve.times.astype(int)
    np.testing.assert_allclose(study.law, np.take(expected, times), rtol=2e-3, atol=1e-6)
    for late in (75, 112, 120):  # well after the order, and after a change of period
        assert_within(
            (study.curve.mean[late], study.curve.stderr[late] + 0.01), expected[times[late]]
        )


@pytest.mark.slow
def test_paths_have_the_shape(shaped):
    run = qrjax.simulate(shaped, "20min", 384, record="100s")
    grid = {name: np.reshape(x, (384, -1)) for name, x in run.recorded.items()}
    volatility = np.sqrt((np.diff(grid["mid"]) ** 2).mean(0).reshape(4, 3).mean(1) * 36)
    depth = (grid["bid_1"] + grid["ask_1"])[:, 1:].mean(0).reshape(4, 3)[:, :2].mean(1) / 2
    volume = [
        qrjax.simulate(shaped.at_time(f"10:{n:02}"), 300, 384).final["volume"].mean() * 12
        for n in (0, 5, 10, 15)
    ]
    day = shaped.session
    np.testing.assert_allclose(volatility / shaped.anchor.volatility, day.volatility, rtol=0.1)
    np.testing.assert_allclose(depth / shaped.depth, day.depth, rtol=0.12)
    np.testing.assert_allclose(np.divide(volume, shaped.volume_per_hour), day.volume, rtol=0.12)


@pytest.mark.slow
def test_a_shaped_path_is_the_same_however_it_is_run(shaped):
    runs = [
        qrjax.simulate(shaped.at_time("10:04"), "2min", 64, **x).final
        for x in ({}, {"record": "7s"})
    ]
    np.testing.assert_equal(*runs)


@pytest.mark.slow
def test_days_differ_in_volume_and_variance_together(anchored):
    steady = anchored.replace(anchor=dataclasses.replace(anchored.anchor, spells=None))
    run = qrjax.simulate(qrjax.stress(steady, day_deviation=0.5), "20min", 512, record="20s")
    volume = np.log(run.final["volume"])
    variance = np.log(np.mean(np.diff(run.recorded["mid"].reshape(512, -1)) ** 2, axis=1))
    assert volume.std() == pytest.approx(0.5, rel=0.15)
    assert np.corrcoef(volume, variance)[0, 1] > 0.85
    assert np.exp(volume).mean() * 3 == pytest.approx(anchored.volume_per_hour, rel=0.1)


@pytest.mark.slow
def test_vwap_and_schedules_use_the_shape(shaped):
    twap, vwap = qrjax.costs(shaped, 40_000, "20min", "twap,vwap", 256)
    assert vwap.market.session.start == 0
    gain = twap.tracking_bps - vwap.tracking_bps
    assert gain.value > 3 * gain.stderr
    # The close has the most volume for its volatility, so impact is cheapest there.
    weights = np.reshape(
        qrjax.schedule(shaped, 100_000, "20min", paths=64).algorithm.weights, (4, -1)
    )
    flat = np.reshape(
        qrjax.schedule(shaped.at_time("average"), 100_000, "20min", paths=64).algorithm.weights,
        (4, -1),
    )
    assert weights[3].sum() > 1.2 * flat[3].sum()


def made_up_days(count, shape, day_deviation):
    """Trades of one share each second or so, at a steady book, from 10:00."""
    random, tables = np.random.default_rng(1), []
    for day in range(count):
        rates = (
            np.exp(day_deviation * random.normal() + 0.1 * random.normal(size=len(shape))) * shape
        )
        times = np.concatenate(
            [1800 * (20 + i + np.sort(random.random(int(900 * x)))) for i, x in enumerate(rates)]
        )
        bid = 1000 + np.cumsum(random.choice([-1, 0, 0, 1], len(times)))
        columns = {
            "day": 20240304 + day,
            "time_ns": (times * 1e9).astype(int),
            "kind": "trade",
            "side": 1,
            "level": 1,
            "size": 1,
        }
        queues = {f"{side}_{n}": 100 for side in ("bid", "ask") for n in range(1, 5)}
        tables.append(
            pd.DataFrame(columns | queues | {"bid_price": bid, "ask_price": bid + 1, "tick": 0.01})
        )
    return open_days(pd.concat(tables), hours="all")


@pytest.mark.filterwarnings("ignore:DataFrame has events that do not lead:qrjax.QrjaxWarning")
def test_a_shape_is_fitted_where_there_is_one():
    shape = np.array([2.4, 1.2, 0.8, 0.6, 0.5, 0.5, 0.7, 1.3])
    session = fit_profile(made_up_days(12, shape, 0.3)).session
    assert (str(session), session.depth) == ("10:00-14:00", (1.0,) * 8)
    np.testing.assert_allclose(session.volume, shape, rtol=0.12)
    np.testing.assert_allclose(session.volatility, shape**0.5, rtol=0.12)
    assert session.day_deviation == pytest.approx(0.3, abs=0.13)  # two errors of 12 days
    assert fit_profile(made_up_days(12, np.ones(8), 0)) is None
    assert fit_profile(made_up_days(2, shape, 0.3)) is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* is on another clock than its trades")
@pytest.mark.filterwarnings("ignore:The clock of .* has steps of 1 ms")
@pytest.mark.long
def test_five_days_of_best_quotes(real_data):
    folder = real_data / "bac-top-of-book"
    market = qrjax.fit(
        folder / "quotes", trades=folder / "trades", hours="09:30-16:00", recipe="anchored"
    )
    assert "only the best quotes" in market.provenance["borrowed"]
    quotes = [pd.read_parquet(x).set_index("time") for x in sorted((folder / "quotes").iterdir())]
    real = [
        ((x["bid_price"] + x["ask_price"]) * 50).resample("1s").last().ffill().to_numpy()[:23_300]
        for x in quotes
    ]
    real = np.array([np.diff(x[n : n + 23_221 : 60]) for x in real for n in range(0, 60, 5)])
    run = qrjax.simulate(market, "6.5h", 256, record="1min")
    own = np.diff(run.recorded["mid"].reshape(256, -1))
    traded = np.mean([pd.read_parquet(x)["size"].sum() for x in (folder / "trades").iterdir()])
    assert run.final["volume"].mean() == pytest.approx(traded, rel=0.15)
    assert own.std() == pytest.approx(real.std(), rel=0.15)
    found, expected = (x[:, :30].std() / x[:, 150:240].std() for x in (own, real))
    assert found == pytest.approx(expected, rel=0.25)


@pytest.mark.slow
@pytest.mark.long
def test_an_hour_cut_to_its_top_costs_as_the_whole_book_does(real_data, anchored):
    messages, book = (
        pd.read_csv(x, header=None) for x in sorted(real_data.glob("msft-hour/*.csv*"))
    )
    days = open_days((messages, book.iloc[:, :4]), hours="all")
    market = qrjax.fit(days, recipe="anchored")
    found, expected = (
        [x.ticks.value for x in qrjax.costs(m, [20_000, 200_000], "10min", "twap,passive")]
        for m in (market, anchored)
    )
    np.testing.assert_allclose(found, expected, rtol=0.15)
    scores = qrjax.validate(anchored, days, 40).statistics  # a full market, cut as the data is
    assert (scores["events_per_hour"].verdict, scores["queue_2_mean"].verdict) == (
        "matches",
        "too little data",
    )
    assert (
        qrjax.fit(days, recipe="paper").queue_sizes[1]
        @ qrjax.fit(days, recipe="paper").queue_probabilities[1]
        > 5
    )
