"""The scorecard's lines on variance ratios, clustering and signed volume."""

import numpy as np
import pandas as pd
import pytest

from qrjax.data.table import event_table
from qrjax.model.events import ADD, TRADE
from qrjax.studies.validation.statistics import STATISTICS
from qrjax.studies.validation.tallies import tally
from tests.data.samples import events

SECOND = 10**9


def day_of(time, bid, bought=0):
    """Trades of `bought` signed shares, and adds where that is 0."""
    queues = {f"{name}_{i}": 300 for name in ("bid", "ask") for i in range(1, 5)}
    return event_table(
        day=0, time_ns=time, kind=np.where(bought, TRADE, ADD), side=np.where(bought < 0, -1, 1),
        level=1, size=np.maximum(np.abs(bought), 1), bid_price=bid, ask_price=bid + 1, **queues,
    )  # fmt: skip


def values(day, market, names):
    sums = tally(day, market).sums
    with np.errstate(all="ignore"):
        return {name: float(STATISTICS[name].value(sums)) for name in names}


def assert_near(days, market, expected):
    found = pd.DataFrame([values(day, market, expected) for day in days])
    errors = (found.mean() - pd.Series(expected)) / found.sem()
    assert (errors.abs() < 4).all(), errors


def test_a_noisy_walk_that_volume_drives_has_its_closed_forms(msft):
    """Each second a trade of ±2 MES moves the price a tick, and quotes are off by ±1 tick."""

    def day(seed, n=30_000):
        signs, noise = np.random.default_rng(seed).choice([-1, 1], (2, n))
        bid = 5000 + np.cumsum(signs) - signs + noise
        return day_of(np.arange(n) * SECOND, bid, 2 * msft.mes[0] * signs)

    rate = {s: (s + 2) / s for s in (1, 10, 60, 300)}
    expected = {f"variance_ratio_{s}s": rate[s] / rate[10] for s in (60, 300)}
    expected |= {"variance_ratio_10s": rate[10] / rate[1], "volatility_acf_60s": 0}
    expected |= {f"signed_volume_slope_{s}s": 0.5 for s in (10, 60)}
    expected |= {f"signed_volume_correlation_{s}s": rate[s] ** -0.5 for s in (10, 60)}
    assert_near(map(day, range(16)), msft, expected)


def test_an_autoregressive_rate_has_its_closed_forms(msft):
    def day(seed, n=600, rho=0.6, deviation=0.5):
        shocks = np.random.default_rng(seed).normal(0, deviation * np.sqrt(1 - rho**2), n + 30)
        logs = np.convolve(shocks, rho ** np.arange(31), "valid")
        counts = np.rint(np.exp(3.5 + logs)).astype(int) - 1
        inside = [30 * i + np.linspace(0.1, 29.9, count) for i, count in enumerate(counts)]
        return day_of(np.rint(np.concatenate([[0], *inside]) * SECOND), 5000)

    expected = {"activity_std_30s": 0.5, "activity_acf_30s": 0.6, "activity_acf_300s": 0.6**10}
    assert_near(map(day, range(12)), msft, expected)


def test_a_day_with_gaps_equals_a_plain_reference(msft):
    rng, n = np.random.default_rng(0), 4000
    gaps = np.isin(np.arange(n), [0, 1500, 1501, 2600])
    time = np.cumsum(rng.integers(1, SECOND, n) + 5000 * SECOND * gaps)
    steps = rng.integers(-1, 2, n) * (1 + np.arange(n) // 200 % 2 * 3) + 500 * gaps
    day = day_of(time, 5000 + np.cumsum(steps), rng.integers(-3, 4, n) * 100).assign(after_gap=gaps)

    rows = []
    for _, stretch in day.groupby(np.cumsum(gaps)):
        t, bought = stretch["time_ns"], stretch["side"] * stretch["filled"] / msft.mes[0]
        moments = range(t.iloc[0], t.iloc[-1], SECOND)
        bids = stretch["bid_price"]
        states = [(bids[t > x].iloc[0], bought[t <= x].sum(), (t <= x).sum()) for x in moments]
        at = pd.DataFrame(states, columns=["mid", "bought", "events"], dtype=float)
        move, logs = at["mid"].diff(10), np.log(1 + at["events"][::30].diff())
        columns = {"move": move, "size": move.abs(), "size before": move.abs().shift(10)}
        columns |= {"volume": at["bought"].diff(10), "log": logs, "log before": logs.shift(10)}
        rows.append(pd.DataFrame(columns))
    plain = pd.concat(rows, ignore_index=True)
    expected = {
        "volatility_acf_10s": plain["size"].corr(plain["size before"]),
        "activity_std_30s": plain["log"].std(ddof=0),
        "activity_acf_300s": plain["log"].corr(plain["log before"]),
        "signed_volume_correlation_10s": plain["move"].corr(plain["volume"]),
        "signed_volume_slope_10s": plain["move"].cov(plain["volume"]) / plain["volume"].var(),
    }
    assert values(day, msft, expected) == pytest.approx(expected)


def test_what_never_varies_has_no_correlation(msft):
    names = ["activity_std_30s", "activity_acf_30s", "volatility_acf_10s", "variance_ratio_60s"]
    deviation, *others = values(day_of(np.arange(3000) * SECOND, 5000), msft, names).values()
    assert deviation == 0
    assert np.isnan(others).all()


@pytest.mark.parametrize(
    ("folder", "tz", "deviation", "correlation"),
    [
        ("msft-hour", "America/New_York", 0.79, 0.38),
        ("shanghai/600961", "Asia/Shanghai", 0.72, 0.71),
    ],
)
def test_real_activity_clusters_as_measured_elsewhere(
    msft, real_data, folder, tz, deviation, correlation
):
    expected = {"activity_std_30s": deviation, "activity_acf_30s": correlation}
    day = events(real_data / folder, hours="all", tz=tz)
    assert values(day, msft, expected) == pytest.approx(expected, abs=0.015)
