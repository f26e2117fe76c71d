"""From data, or from a stated volatility, to an anchored market."""

import dataclasses
import tracemalloc
import warnings
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import qrjax
from qrjax.calibration.anchoring import anchor, correction, targets
from qrjax.calibration.anchoring.targets import measure_targets
from qrjax.calibration.building.donors import open_donor
from qrjax.calibration.tuning.anchor_settings import with_supported_law
from qrjax.calibration.tuning.pilot_runs import Moments, measure_moments, trend_of
from qrjax.cli import app
from qrjax.data import open_days, write_events
from qrjax.data.table import event_table
from qrjax.experiment.estimates import mean_of
from qrjax.model.events import CREATE
from tests.helpers import assert_within


def random_walk(seed, seconds=7200, jump=0, drift=0):
    """A price that moves a tick each second, so its hourly deviation is 60, with one gap."""
    after_gap = np.isin(np.arange(seconds), [0, seconds // 2])
    bid = 3000 + np.cumsum(np.random.default_rng(seed).choice([-1, 1], seconds) + jump * after_gap)
    bid += (drift * np.arange(seconds)).astype(int)
    queues = {f"{side}_{level}": 100 for side in ("bid", "ask") for level in range(1, 5)}
    table = event_table(
        day=0, time_ns=10**9 * np.arange(seconds), kind=0, side=1, level=1, size=100,
        after_gap=after_gap, bid_price=bid, ask_price=bid + 1, **queues,
    )  # fmt: skip
    return SimpleNamespace(days=[SimpleNamespace(load=lambda: table)])


def test_the_volatility_and_its_error_are_right_for_a_random_walk():
    found = [measure_targets(random_walk(seed, jump=500)) for seed in range(100)]
    values, errors = np.array([x.volatility for x in found]).T
    assert_within(mean_of(values**2), 3600)
    assert values.std() / errors.mean() == pytest.approx(1, abs=4 / np.sqrt(200))


@pytest.mark.slow
def test_many_days_are_measured_in_flat_memory_and_as_well(monkeypatch):
    days = [random_walk(seed).days[0] for seed in range(200)]
    days.insert(100, random_walk(0, seconds=1).days[0])

    def measured(most_bins):
        monkeypatch.setattr(targets, "_MOST_BINS", most_bins)
        tracemalloc.start()
        try:
            found = measure_targets(SimpleNamespace(days=days))
            return found, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    merged, memory = measured(4096)
    whole, unbounded = measured(10**9)
    assert memory < unbounded / 4
    assert merged.volatility.value == pytest.approx(whole.volatility.value, rel=1e-12)
    assert merged.volatility.stderr == pytest.approx(whole.volatility.stderr, rel=0.1)


def test_too_little_data_for_a_volatility_is_named():
    with pytest.raises(qrjax.QrjaxError, match="Too little data to estimate a volatility"):
        measure_targets(random_walk(0, 200))


@pytest.mark.filterwarnings("ignore:Y = .* is more than the book:qrjax.QrjaxWarning")
def test_anchoring_anew_keeps_the_whole_law(anchored, monkeypatch):
    moments = Moments(anchored.events_per_hour, None, anchored.volume_per_hour, None, {})
    monkeypatch.setattr(
        anchor, "measure_moments", lambda *_, **__: SimpleNamespace(moments=moments)
    )
    monkeypatch.setattr(anchor, "correct", lambda market, *_, **__: market)
    own = anchored.with_law(0.8, exponent=0.6, decay=0.5, linear_below=120_000)
    assert qrjax.anchor(own, 30).law == own.law._replace(volatility=30)


def test_the_preset_bears_the_default_y(anchored):
    assert anchored.anchor.largest_y(anchored) > anchored.law.y == 0.5


def test_a_y_that_the_book_cannot_bear_is_named_when_it_is_set(anchored):
    """Every best queue has 9,000 shares. Taking one at the largest Y has an impact of 0.93."""
    with pytest.warns(qrjax.QrjaxWarning, match="measured before queue_sizes changed"):
        market = anchored.replace(queue_sizes=0 * anchored.queue_sizes + 9000 // anchored.mes[0])
    largest = market.anchor.largest_y(market)
    assert market.with_law(0.999 * largest).law.steady_peak(9000, 1e-4) == pytest.approx(
        0.93, abs=0.01
    )
    message = rf"supports, which is {largest:.2f}.* 9,000 shares"
    with pytest.warns(qrjax.QrjaxWarning, match=message):
        market.with_law(1.01 * largest)
    with pytest.warns(qrjax.QrjaxWarning, match="raise linear_below"):
        market.with_law(linear_below=1000)
    with pytest.warns(qrjax.QrjaxWarning, match=r"Lower Y\.$"):  # no linear_below would do
        assert "Y is beyond it" in repr(market.with_law(5))
    assert "Y is beyond it" not in repr(market)


def test_a_flow_without_news_says_so(anchored, without_news):
    assert ["Fit it again" in repr(x) for x in (anchored, without_news)] == [False, True]


@pytest.mark.filterwarnings("ignore:Y = .* is more than the book:qrjax.QrjaxWarning")
def test_the_command_sets_the_linear_part(tmp_path):
    path = tmp_path / "m.qrjax"
    line = ["anchor", "msft-2012-anchored", "--y", "1", "--linear-below", "150k", "-o", str(path)]
    assert CliRunner().invoke(app, line).exit_code == 0
    assert qrjax.load(path).law.linear_below == 150_000


def test_the_law_is_linear_only_as_far_as_the_book_needs(anchored):
    def linear_share(volume):
        market = with_supported_law(dataclasses.replace(anchored, volume_per_hour=volume))
        return market.law.linear_below / volume, market.anchor.largest_y(market)

    assert linear_share(3 * anchored.volume_per_hour)[1] == pytest.approx(1.255, abs=0.01)
    assert linear_share(100 * anchored.volume_per_hour)[0] == pytest.approx(0.0065)
    assert linear_share(anchored.volume_per_hour / 10)[0] == pytest.approx(0.0195)
    too_deep = with_supported_law(dataclasses.replace(anchored, volume_per_hour=200_000))
    assert too_deep.anchor.largest_y(too_deep) - 0.01 < too_deep.law.y < 0.2


@pytest.mark.slow
def test_any_market_is_anchored_without_distorting_it():
    market = qrjax.anchor("pfe-like", 4.0, per="5min")
    before, after = (
        qrjax.simulate(x, "30min", 1024) for x in (qrjax.load("pfe-like").with_impact(0), market)
    )
    assert_within(after.mid_change_std, 4.0 * 6**0.5)
    assert after.events == pytest.approx(before.events, rel=0.02)
    assert after.final["volume"].sum() == pytest.approx(before.final["volume"].sum(), rel=0.05)
    for kind, share in before.event_shares.items():
        assert after.event_shares[kind].value == pytest.approx(share.value, rel=0.1)
    assert "as stated" in repr(market)


def scatter_of_pace(market, events):
    """The deviation of the log of the time that so many events take."""
    table = qrjax.simulate(market, "20min", 48, record="events").to_frame()
    spans = [np.diff(day["time_ns"].to_numpy()[::events]) for _, day in table.groupby("day")]
    return np.log(np.concatenate(spans) + 0.02 * events * 3600e9 / market.events_per_hour).std()


def trend(market):
    run = measure_moments(market, market.events_per_hour, paths=2048, seed=9, clustering=True)
    return trend_of(run.moments.variances)


@pytest.fixture(scope="module")
def refit(anchored, tmp_path_factory):
    """Fit event tables, since a LOBSTER export cuts cancels up and so is another market."""
    folder = tmp_path_factory.mktemp("refit")
    own = qrjax.simulate(anchored, "1h", 4, record="events")
    write_events(own.to_frame(), folder / "events.parquet")
    return own, qrjax.fit(folder, recipe="anchored", hours="all")


@pytest.mark.slow
@pytest.mark.long
def test_a_refit_of_simulated_files_returns_the_spells(anchored, refit):
    _, market = refit
    found, true = (scatter_of_pace(x, events=1000) for x in (market, anchored))
    assert found == pytest.approx(true, rel=0.1)


@pytest.mark.slow
@pytest.mark.long
def test_a_refit_of_simulated_files_returns_the_market(anchored, refit):
    own, market = refit
    fitted = market.anchor
    assert_within((fitted.volatility, fitted.volatility_stderr), anchored.anchor.volatility)
    # The pull does not show in data. What it decides is how far the mid trails its fair price.
    assert trend(market) == pytest.approx(trend(anchored), rel=0.05)
    again = qrjax.simulate(market, "10min", 256)
    for kind, share in own.event_shares.items():
        assert again.event_shares[kind].value == pytest.approx(share.value, rel=0.1)


@pytest.mark.slow
@pytest.mark.long
def test_a_refit_returns_a_pull_that_no_trend_has_raised(tmp_path):
    """Data does not show the pull. A fit sets it by a rule, and raises it only against a trend."""
    true = open_donor("itx-2025")
    own = qrjax.simulate(true, "8h", 5, record="events")
    write_events(own.to_frame(), tmp_path / "events.parquet")
    market = qrjax.fit(tmp_path, recipe="anchored", hours="all")
    assert market.anchor.pull == pytest.approx(true.anchor.pull, rel=0.15)


@pytest.mark.slow
@pytest.mark.long
def test_a_refit_of_simulated_files_returns_the_mean_trade(refit):
    own, market = refit
    again = qrjax.simulate(market, "10min", 256)
    mean_trade = [x.final["volume"].sum() / x.final["trade"].sum() for x in (own, again)]
    assert mean_trade[1] == pytest.approx(mean_trade[0], rel=0.05)


@pytest.mark.slow
@pytest.mark.long
def test_a_thin_real_market_passes_the_audit(real_data):
    with pytest.warns(qrjax.QrjaxWarning, match="has steps of 10 ms"):
        days = open_days(real_data / "shanghai" / "600961", hours="all", tz="Asia/Shanghai")
    market = qrjax.fit(days, recipe="anchored")
    audit = qrjax.audit(market, 256)
    assert audit.passed, audit


@pytest.mark.slow
def test_creates_that_are_out_of_reach_do_not_deepen_the_book(anchored, tmp_path, monkeypatch):
    # The export cuts large cancels into several, which leaves the fitted flow too many creates.
    qrjax.simulate(anchored, 1280, 8, lobster=tmp_path)
    days = open_days(sorted(tmp_path.glob("*message*"))[::2])
    wanted = measure_targets(days).moments
    seen_by_the_fit = Mock(wraps=correction._check_rates)
    monkeypatch.setattr(correction, "_check_rates", seen_by_the_fit)
    with warnings.catch_warnings():
        warnings.simplefilter("error", qrjax.QrjaxWarning)
        market = qrjax.fit(days)
    got = measure_moments(
        market, market.events_per_hour, paths=512, seed=9, clustering=True
    ).moments
    assert got.queues[0] == pytest.approx(wanted.queues[0], rel=0.05)
    assert got.volume_per_hour == pytest.approx(wanted.volume_per_hour, rel=0.05)
    on_its_paths, on_other_paths = (
        moments.kind_shares[CREATE] / wanted.kind_shares[CREATE] - 1
        for moments in (seen_by_the_fit.call_args.args[0], got)
    )
    is_said = "times the share of creates" in market.provenance.get("missed", "")
    assert is_said == (on_its_paths > 0.15)
    assert on_other_paths == pytest.approx(on_its_paths, abs=0.05)


def test_a_fit_may_trend_only_a_little_whatever_its_data_did():
    found = measure_targets(random_walk(0, drift=0.2))
    assert trend_of({x.seconds: x.rate for x in found.variances}) > 3
    assert found.moments.most_trend == 1.15


def test_a_market_that_misses_its_volume_is_refused(anchored, monkeypatch):
    wanted = Moments(1000, np.full(4, 0.25), 5000, np.ones(2), {})
    got = wanted._replace(volume_per_hour=4000)
    monkeypatch.setattr(correction._Problem, "solve", lambda _, market, progress: (market, got))
    with pytest.raises(qrjax.QrjaxError, match=r"0\.80 times the traded volume"):
        correction.correct(anchored, wanted, (), progress=False)


@pytest.mark.slow
def test_a_fit_with_a_half_day_and_no_option_has_the_shape_of_the_full_days():
    dates = ["2024-11-25", "2024-11-26", "2024-11-27", "2024-11-29", "2024-12-02"]
    quotes, trades = u_shaped_quotes(dates, half_day="2024-11-29")
    market = qrjax.fit(quotes, trades=trades)
    assert str(market.session) == "09:30-16:00"
    assert market.session.volume[0] == pytest.approx(2.2, rel=0.1)
    assert market.session.volume[5] == pytest.approx(0.7, rel=0.1)
    full_days = trades[trades["time"].dt.day != 29]
    assert market.volume_per_hour == pytest.approx(full_days["size"].sum() / (4 * 6.5), rel=0.05)


def u_shaped_quotes(dates, half_day):
    """Best quotes and trades. After its close at 13:00, the half day has 4% of the usual pace."""
    random = np.random.default_rng(0)
    quotes = []
    trades = []
    for date in dates:
        opens = pd.Timestamp(f"{date} 09:30", tz="America/New_York")
        length = 12_600 if date == half_day else 23_400
        prices = {-1: 2700, 1: 2701}
        queues = {-1: 2000, 1: 2000}
        seconds = 0.0
        while seconds < 23_400:
            time = opens + pd.Timedelta(seconds=seconds)
            side = random.choice([-1, 1])
            size = 100 * random.integers(1, 7)
            dice = random.random()
            if prices[1] - prices[-1] > 1 and dice < 0.8:
                prices[side] -= side
                queues[side] = size + 500
            elif dice < 0.48:
                queues[side] += size
            else:
                size = min(size, queues[side])
                queues[side] -= size
                if dice > 0.85:
                    trades.append((time, prices[side] / 100, size))
                if not queues[side]:
                    prices[side] += side
                    queues[side] = 100 * random.integers(10, 30)
            quotes.append((time, prices[-1] / 100, queues[-1], prices[1] / 100, queues[1]))
            pace = 0.6 + 1.8 * np.exp(-seconds / 2400) + 1.4 * np.exp((seconds - length) / 1500)
            seconds += random.exponential(2 / (pace if seconds < length else 0.04))
    return (
        pd.DataFrame(quotes, columns=["time", "bid_price", "bid_size", "ask_price", "ask_size"]),
        pd.DataFrame(trades, columns=["time", "price", "size"]),
    )
