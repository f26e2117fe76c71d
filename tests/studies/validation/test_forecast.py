"""The scorecard's lines on a learned forecast, passive fills and bursts of trades."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.linear_model import LinearRegression

from qrjax.data.table import columns_of, event_table
from qrjax.model.events import ADD, CANCEL, TRADE
from qrjax.studies.validation.forecast import LinearForecast, edge_of_strongest, normal_equations
from qrjax.studies.validation.moments import Mean
from qrjax.studies.validation.statistics import STATISTICS
from qrjax.studies.validation.tallies import tally
from tests.data.samples import events

MES = 300


def random_day(seed, n=3000):
    """Trades push the price, and the prices and the clock jump at three gaps."""
    rng = np.random.default_rng(seed)
    gaps = np.isin(np.arange(n), [0, 1200, 1201, 1400])
    kind, side = rng.choice([ADD, CANCEL, TRADE], n), rng.choice([-1, 1], n)
    steps = np.roll(side * (kind == TRADE), 5) + rng.integers(-1, 2, n) + 500 * gaps
    queues = {f"{x}_{i}": rng.integers(1, 900, n) for x in ("bid", "ask") for i in range(1, 5)}
    return event_table(
        day=0, time_ns=np.cumsum(rng.integers(1, 10**7, n)), kind=kind, side=side,
        level=np.where(kind == TRADE, 1, rng.integers(1, 3, n)), size=rng.integers(1, 600, n),
        bid_price=(bid := 5000 + np.cumsum(steps)), ask_price=bid + rng.choice([1, 1, 1, 2], n),
        after_gap=gaps, **queues,
    )  # fmt: skip


def stretches(day):
    for _, x in day.groupby(day["after_gap"].cumsum()):
        yield x.assign(mid=(x["bid_price"] + x["ask_price"]) / 2)


def plain_rows(day, horizon):
    rows = []
    for x in stretches(day):
        e, sums = list(x.itertuples()), np.zeros((4, 3))
        for now, then, later in zip(e, e[1:], e[horizon:], strict=False):
            best = (now.bid_1 - now.ask_1) / (now.bid_1 + now.ask_1)
            second = (now.bid_2 - now.ask_2) / (now.bid_2 + now.ask_2 + 1)
            if now.ask_price - now.bid_price == 1:
                rows.append([best, best**3, second, *sums.flat, later.mid - now.mid])
            sums *= [0.5 ** (1 / half_life) for half_life in (3, 20, 150)]
            sums[3] += then.mid - now.mid
            if now.level == 1:
                sums[["trade", "add", "cancel"].index(now.kind)] += (
                    now.side * (now.size / MES) ** 0.5
                )
    return np.array(rows)[:, :-1], np.array(rows)[:, -1]


@pytest.mark.parametrize("horizon", [30, 300])
def test_a_forecast_over_days_with_gaps_equals_a_plain_regression(msft, horizon):
    *lessons, exam = map(random_day, range(3))
    x, y = map(np.concatenate, zip(*(plain_rows(day, horizon) for day in lessons), strict=True))
    cues, moves = plain_rows(exam, horizon)
    forecast = LinearRegression(fit_intercept=False).fit(x, y).predict(cues)

    equations = [normal_equations(columns_of(day), MES) for day in lessons]
    sums = tally(exam, msft, LinearForecast.fit(equations, MES)).sums
    slope, edge = (STATISTICS[f"forecast_{x}_{horizon}"].value(sums) for x in ("slope", "edge"))
    assert slope == pytest.approx(forecast @ moves / (forecast @ forecast))
    gains = (np.sign(forecast) * moves - 0.5)[np.argsort(-np.abs(forecast))]
    top = gains[: len(gains) // 20]
    # The two differ only in which moments of the last bin they take.
    assert edge == pytest.approx(top.mean(), abs=0.5 * top.std() / len(top) ** 0.5)


def test_the_edge_of_a_gaussian_forecast_has_its_closed_form():
    cuts = np.linspace(0, 6, 200)
    counts, gains = np.diff(norm.cdf(cuts)), -np.diff(norm.pdf(cuts))
    expected = norm.pdf(norm.ppf(0.975)) / 0.025 - 0.5
    edge = edge_of_strongest(Mean(n=1e12 * counts, total=1e12 * gains))
    assert edge == pytest.approx(expected, abs=1e-3)


def test_fills_and_bursts_of_a_day_with_gaps_equal_a_plain_reference(msft):
    day, rows = random_day(0), []
    for x in stretches(day):
        t = x.assign(later=x["mid"].shift(-300)).query("kind == 'trade'")
        sold = t["side"] > 0
        markout = (t["ask_price"] - t["later"]).where(sold, t["later"] - t["bid_price"])
        back = t["size"] >= t["ask_1"].where(sold, t["bid_1"])
        rows.append(pd.DataFrame({"markout": markout, "back": back, "wait": t["time_ns"].diff()}))
    plain = pd.concat(rows)
    expected = {
        "front_markout": plain["markout"][~plain["back"]].mean(),
        "back_markout": plain["markout"][plain["back"]].mean(),
        "trades_within_10ms": (plain["wait"].dropna() < 1e7).mean(),
    }
    sums = tally(day, msft).sums
    assert {name: STATISTICS[name].value(sums) for name in expected} == pytest.approx(expected)


def test_real_trades_come_in_bursts_as_measured_elsewhere(msft, real_data):
    sums = tally(events(real_data / "msft-hour", hours="all"), msft).sums
    assert STATISTICS["trades_within_10ms"].value(sums) == pytest.approx(0.46, abs=0.01)
