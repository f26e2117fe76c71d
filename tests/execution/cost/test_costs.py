"""What orders cost in the book, and in which parts."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import QrjaxWarning
from qrjax.execution import (
    TWAP,
    VWAP,
    Algorithm,
    Passive,
)
from qrjax.experiment.checks import check_participation
from qrjax.experiment.estimates import mean_of
from qrjax.trading import NoRace
from tests.helpers import assert_agree, assert_within, compilations

VENUE = qrjax.Venue(maker_fee=-0.002, taker_fee=0.003, race=NoRace())
NAMES = ["twap", "vwap", "pov:20%", "almgren-chriss", "passive"]


@pytest.fixture(scope="module")
def surface(anchored):
    return dict(
        zip(NAMES, qrjax.costs(anchored, 6000, "3min", NAMES, 128, venue=VENUE), strict=True)
    )


@pytest.mark.slow
def test_the_parts_add_up(surface, anchored):
    for cost in surface.values():
        parts = sum(cost.paths[name] for name in ("spread", "impact", "timing", "fees"))
        np.testing.assert_allclose(parts, cost.paths["total"], atol=1e-9)
        assert sum(cost.parts_bps.values()).value == pytest.approx(cost.bps.value)
        assert cost.currency.value == pytest.approx(cost.bps.value * 1e-4 * 30.885 * 6000)
        assert not cost.paths["unfilled"].any()
        assert_within(cost.parts_bps["timing"], 0)
    assert surface["twap"].parts_bps["fees"].value == pytest.approx(0.3 * anchored.basis_points)


@pytest.mark.slow
def test_each_algorithm_does_what_it_is_for(surface, anchored):
    twap, _, _, urgent, passive = surface.values()
    # Its last burst of trades overshoots a small order, so the rate needs a large one to show.
    (pov,) = qrjax.costs(anchored, 60_000, "30min", "pov:20%", 128, venue=VENUE)
    assert pov.participation.value == pytest.approx(0.2, rel=0.05)
    assert urgent.deviation_bps < 0.9 * twap.deviation_bps
    assert passive.paths["passive"].mean() > 0.7 * 6000
    assert passive.parts_bps["spread"] < 0 < twap.parts_bps["spread"]
    saving = twap.versus(passive)
    assert saving.value > 3 * saving.stderr
    assert twap.paths["seconds"] == pytest.approx(162)


@pytest.mark.slow
def test_vwap_keeps_closer_to_the_markets_vwap(surface, anchored):
    algorithms = [TWAP(child_shares=100), VWAP(child_shares=100)]
    twap, vwap = (
        x.paths["against_vwap"] for x in qrjax.costs(anchored, 6000, "3min", algorithms, 1024)
    )
    gain = mean_of(np.abs(twap - twap.mean()) - np.abs(vwap - vwap.mean()))
    assert gain.value > 3 * gain.stderr


def test_risk_is_that_of_the_fair_price(surface, anchored):
    """Ten equal children: the first has no risk, and the last nine tenths of the time."""
    cost = surface["twap"]
    left = np.arange(1, 10) / 10
    deviation = (
        anchored.anchor.volatility * np.sqrt(18 / 3600 * left @ left) * anchored.basis_points
    )
    assert_within(cost.deviation_bps, deviation)
    raw = np.sort(cost.paths["total"]) * anchored.basis_points
    assert cost.shortfall_bps("75%").value == pytest.approx(raw[96:].mean())
    assert raw[120] <= cost.quantile_bps(0.95).value <= raw[121]


@pytest.mark.slow
def test_other_orders_compile_nothing(surface, anchored):
    with compilations() as names:
        sale = qrjax.costs(anchored, [6000, 50], "3min", paths=128, side="sell", venue=VENUE)
        qrjax.costs(anchored, 900, ["10s", "20s"], [VWAP(profile=[3, 1]), "pov"], 8)
    assert names == []
    assert_agree(sale[0].bps, surface["twap"].bps)


@pytest.mark.slow
def test_a_given_book_is_met_and_biases_no_mean(surface, anchored):
    market = anchored.starting_at({31.5: 90_000, 31.49: 100}, [(31.51, 300), ("31.53", "2k")])
    (sweep,) = qrjax.costs(market, 1000, "1s", TWAP(child_shares=1000), 16)
    assert sweep.paths["total"] == pytest.approx((300 * 0.5 + 700 * 2.5) / 1000)
    assert sweep.bps.value == pytest.approx(1.9 / 3150.5 * 1e4)
    (cost,) = qrjax.costs(market, 20, "4s", TWAP(child_shares=1), 2048)
    assert_within((cost.paths["noise"].mean(), cost.paths["noise"].std() / 2048**0.5), 0)


def test_an_order_that_the_venue_forbids_is_refused(anchored):
    with pytest.raises(
        qrjax.QrjaxError, match=r"1,000 shares cannot be done .* max_position of 500"
    ):
        qrjax.costs(anchored, 1000, "5s", paths=16, venue=qrjax.Venue(max_position=500))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* of all that would trade:qrjax.errors.QrjaxWarning")
def test_a_twap_costs_what_the_metaorder_study_finds(anchored):
    order = qrjax.Metaorder.twap(anchored, shares=30_000, duration=60)
    study = qrjax.impact(anchored, order, 256, observe=60, baseline=False)
    (cost,) = qrjax.costs(anchored, 30_000, 60, paths=256)
    assert_agree(cost.bps, study.cost_bps)


@pytest.mark.slow
def test_spread_and_vwap_equal_those_from_a_trace(anchored):
    algorithm = Passive(shown=900)
    (cost,) = qrjax.costs(anchored, 9000, 30, algorithm, 4, side="sell")
    venue = qrjax.Venue(race=NoRace(), max_position=9000)
    for path in range(4):
        log = qrjax.trace(
            anchored, algorithm.strategy(anchored, -9000, 30), 31, path, venue=venue
        ).to_frame()
        fills = log[log["what"] == "fill"]
        trades = log[(log["what"] == "trade") | (log["note"] == "taker")].loc[: fills.index[-1]]
        price, vwap = (np.average(x["price"], weights=x["shares"].abs()) for x in (fills, trades))
        mids = (log["bid_price"] + log["ask_price"]) / 2
        spread = (fills["shares"] * (fills["price"] - mids[fills.index])).sum() / 9000
        found = [cost.paths[name][path] for name in ("total", "against_vwap", "spread")]
        assert found == pytest.approx([mids[0] - price, vwap - price, spread])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* of all that would trade:qrjax.errors.QrjaxWarning")
def test_an_algorithm_of_ones_own(anchored):
    class AtOnce(qrjax.Strategy):
        shares: int
        wakes_on_events = False

        def update(self, state, view):
            return state, qrjax.Action(take=jnp.int32(self.shares))

    class Block(Algorithm):
        def strategy(self, market, shares, duration):
            return AtOnce(shares=shares)

    venue = dataclasses.replace(VENUE, latency=0)
    own, twap = qrjax.costs(
        anchored, 40_000, 5, [Block(), TWAP(child_shares=40_000)], 16, venue=venue
    )
    assert own.algorithm == "block"
    np.testing.assert_array_equal(own.paths["total"], twap.paths["total"])


@pytest.mark.parametrize(
    "study", [qrjax.costs, qrjax.schedule, lambda x, shares: qrjax.objective(x, shares=shares)]
)
def test_the_papers_model_prices_no_order(msft, study):
    with pytest.raises(qrjax.QrjaxError, match=r"paper's model.*not priced.*qrjax anchor"):
        study(msft, 60_000)


def test_money_follows_the_lot_and_ignores_the_sign_of_the_price(anchored, tmp_path):
    anchored.replace(lot=0.001, price=-501).save(tmp_path / "model")
    ((coins,), (shares,)) = (
        qrjax.costs(market, 3000, "20s", paths=16, side="sell")
        for market in (qrjax.load(tmp_path / "model"), anchored.replace(price=500))
    )
    np.testing.assert_allclose(coins.vwap_bps, shares.vwap_bps)
    np.testing.assert_allclose(coins.currency, 0.001 * shares.currency)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The clock of book.csv.gz:qrjax.errors.QrjaxWarning")
def test_a_fit_keeps_its_lot():
    folder = Path(__file__).parents[2] / "data" / "cases" / "lot-money"
    options = {"trades": folder / "trades.csv", "hours": "all", "tz": "UTC", "lot": 0.001}
    market = qrjax.fit(folder / "book.csv.gz", recipe="paper", **options)
    order = qrjax.Metaorder.twap(market, shares=1000, duration="20s")
    study = qrjax.impact(market, order, 64, observe="20s", baseline=False)
    assert study.cost_currency.value == pytest.approx(0.0055, rel=0.3)
    assert qrjax.simulate(market, "5s", 1, record="events").to_frame()["lot"].eq(0.001).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"algorithm": "pov:10"}, "between 0 and 1"),
        ({"algorithm": "twap:5"}, "no setting"),
        ({"algorithm": "iceberg"}, "one of twap"),
        ({"algorithm": VWAP}, "an instance"),
        ({"shares": -100}, "side="),
        ({"shares": "50,000,100,000"}, "50k,100k"),
        ({"venue": {"taker_fee": 0.003}}, "must be a qrjax.Venue"),
        ({"signal": 0.5}, "qrjax.Signal"),
    ],
)
def test_a_wrong_order_is_refused(anchored, arguments, cause):
    with pytest.raises(qrjax.QrjaxError, match=cause):
        qrjax.costs(anchored, **{"shares": 100} | arguments)


def test_an_order_beyond_what_was_measured_gets_a_warning(anchored):
    check_participation(anchored, 0.1 * anchored.volume_per_hour, 600)
    check_participation(anchored, 3000, 1)
    with pytest.warns(QrjaxWarning, match="67% of all that would trade"):
        check_participation(anchored, anchored.volume_per_hour / 3, 600)


@pytest.mark.slow
def test_the_vwap_of_a_real_day_is_that_days(anchored, real_data):
    folder = real_data / "msft-hour"
    names = ["time", "type", "id", "size", "price", "side"]
    messages = pd.read_csv(next(folder.glob("*message*")), names=names)
    trades = messages[(messages["type"] == 4) & messages["time"].between(36_000, 36_600)]
    vwap = np.average(trades["price"], weights=trades["size"]) / 100

    day = qrjax.follow(anchored, folder, hours="10:00-10:30")
    (cost,) = qrjax.costs(day, 50_000, "10min", paths=64)
    arrival = day.price + day.start_books[0, 0] / 2
    assert cost.vwap_bps.value == pytest.approx(
        (cost.ticks.value + arrival - vwap) * day.basis_points, abs=0.3
    )


@pytest.mark.slow
@pytest.mark.parametrize("hours", ["09:30-09:45", "10:00-10:15"])
def test_against_a_real_days_vwap_an_order_loses_little_besides_its_impact(
    anchored, real_data, hours
):
    day = qrjax.follow(anchored, real_data / "msft-hour", hours=hours)
    (free,) = qrjax.costs(day.with_law(y=0), 50_000, "10min", "twap", paths=64)
    (cost,) = qrjax.costs(day, 50_000, "10min", "twap", paths=64)
    assert 0 < free.vwap_bps.value < 2.4
    impact = float(day.law.steady_cost(50_000, 600)) * day.basis_points
    assert cost.vwap_bps.value - free.vwap_bps.value == pytest.approx(impact, rel=0.1)
