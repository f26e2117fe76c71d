"""Costs and schedules in the book."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax.execution import TWAP, VWAP, Algorithm, Passive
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
    assert 3 * (saving := twap.versus(passive)).stderr < saving.value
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
    cost, left = surface["twap"], np.arange(1, 10) / 10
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shares", "seconds", "aversion"), [(500_000, 3600, 0), (40_000, 180, 0.02)]
)
def test_the_best_schedule_beats_twap_in_the_book(anchored, shares, seconds, aversion):
    best = qrjax.schedule(anchored, shares, seconds, aversion, 256)
    assert best.is_confirmed, best
    assert best.order.shares.sum() == shares
    risks, costs = np.array(
        [(x.cost.deviation_bps.value, x.cost.bps.value) for x in best.frontier]
    ).T
    assert risks[0] > 2 * risks[-1]
    assert costs[0] < costs[-1]
    assert costs == pytest.approx([x.law_cost_bps for x in best.frontier], rel=0.2)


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
def test_a_fit_keeps_its_lot():
    folder = Path(__file__).parents[1] / "data" / "cases" / "lot-money"
    options = {"trades": folder / "trades.csv", "hours": "all", "tz": "UTC", "lot": 0.001}
    market = qrjax.fit(folder / "book.csv.gz", recipe="paper", **options)
    order = qrjax.Metaorder.twap(market, shares=1000, duration="20s")
    study = qrjax.impact(market, order, 64, observe="20s", baseline=False)
    assert study.cost_currency.value == pytest.approx(0.0055, rel=0.3)
    assert qrjax.simulate(market, "5s", 1, record="events").to_frame()["lot"].eq(0.001).all()
