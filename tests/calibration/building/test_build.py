"""Markets from stated figures, and under stress. Figures are measured from whole paths."""

import numpy as np
import pytest

import qrjax
from qrjax import QrjaxError
from qrjax.calibration.building import build as building
from qrjax.calibration.building.donors import (
    Donor,
    donor_files,
    donors,
    nearest_donors,
    open_donor,
)
from qrjax.calibration.building.passive_loss import usual_passive_loss
from qrjax.calibration.building.stated import StatedFigures
from qrjax.calibration.building.units import scale_sizes
from qrjax.calibration.tuning.pilot_runs import Figures
from qrjax.execution.uncertainty import SPREAD_FACTOR
from qrjax.model.next_event.order_flow import WHOLE, size_row
from tests.helpers import assert_within

STOCK = {
    "price": 27,
    "tick": 0.01,
    "daily_volume": "30M",
    "daily_volatility": "1.6%",
    "depth": 8000,
}


def built(volatility, volume, depth, **more):
    daily = {"daily_volume": 6.5 * volume, "daily_volatility": volatility * 6.5**0.5 / 3000}
    return qrjax.build(price=30, tick=0.01, depth=depth, **daily, **more)


def shown(market, paths=512):
    """Measure σ, V and D. Queues vary widely, so they are sampled more often than the price."""
    step = 6000 * 3600 / market.events_per_hour
    run = qrjax.simulate(market, 4 * step, paths, record=step / 8, seed=5)
    grid = {name: np.reshape(x, (paths, -1)) for name, x in run.recorded.items()}
    variance = np.mean(np.diff(grid["mid"][:, ::8]) ** 2) * 3600 / step
    depth = (grid["bid_1"] + grid["ask_1"])[:, 8:].mean() / 2
    return np.array([variance**0.5, run.final["volume"].mean() * 900 / step, depth])


@pytest.mark.slow
@pytest.mark.parametrize(
    "figures",
    [
        (25.6, 2e6, 7700),
        (54, 2.4e6, 1400),
        (15, 7.9e6, 28_800),
        (1, 1.3e6, 231_000),
        (5, 6.4e6, 77_000),
        (9, 1e6, 5000),
        (40, 6e4, 40),
        (11.3, 8923, 39),
        (25, 4000, 6),
        (25, 2000, 2),
    ],
)
def test_a_built_market_has_its_figures(figures):
    market = built(*figures)
    np.testing.assert_allclose(shown(market), figures, rtol=0.1)
    np.testing.assert_allclose(Figures.of(market), figures, rtol=0.02)
    assert market.law.volume == pytest.approx(figures[1])
    assert "missed" not in market.provenance


@pytest.mark.slow
def test_a_day_of_23_hours_and_a_few_contracts_has_its_volume_and_depth():
    market = qrjax.build(
        price=100.1,
        tick=0.25,
        daily_volume=3000,
        daily_volatility="5%",
        depth=8,
        hours="18:00-17:00",
        profile="us",
    )
    assert market.price == 400
    run = qrjax.simulate(market.at_time("open"), "23h", 256, record=23 * 3600 / 104)
    assert run.final["volume"].mean() == pytest.approx(3000, rel=0.04)  # three errors
    queues = np.reshape(run.recorded["bid_1"] + run.recorded["ask_1"], (256, -1)) / 2
    by_period = queues[:, 1:].reshape(256, 13, 8).mean(axis=(0, 2))
    np.testing.assert_allclose(by_period, 8 * np.array(market.session.depth), rtol=0.1)


def test_a_book_too_thin_for_its_orders_is_refused():
    with pytest.raises(
        QrjaxError, match=r"depth 1.5 is under 2 shares.* smallest unit that trades"
    ):
        built(40, 1600, 1.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Y = .* is more than the book:qrjax.QrjaxWarning")
def test_a_profile_that_is_missed_says_so_or_is_refused(anchored):
    def with_lull(volume):
        return qrjax.stress(anchored, profile={"volume": [1, volume, 1, 1]})

    missed = with_lull(0.095)
    assert "the depth at 11:07" in missed.provenance["missed"]
    assert "missed" not in qrjax.stress(missed, profile="flat").provenance
    with pytest.raises(QrjaxError, match="No book has this profile's"):
        with_lull(0.03)


@pytest.mark.parametrize("factor", [0.0123, 0.0045, 0.0012])
def test_orders_of_a_few_shares_keep_their_mean_at_the_same_queue(anchored, factor):
    def mean_add(market, queue, least):
        flow = market.order_flow
        row = int(size_row(0, 0, queue, market.mes[0]))
        chances = flow.sizes.reshape(-1, flow.sizes.shape[-1])[row, :WHOLE]
        return chances @ np.maximum(flow.shares[0, :WHOLE], least)

    small = scale_sizes(anchored, factor)
    queues = np.geomspace(1000, 20_000, 60)
    found = [mean_add(small, factor * x, 1) for x in queues]
    expected = [factor * mean_add(anchored, x, 1 / factor) for x in queues]
    assert np.mean(found) == pytest.approx(np.mean(expected), rel=0.01)


@pytest.mark.slow
def test_a_built_market_says_what_it_borrowed_and_is_stored_whole(tmp_path):
    market = qrjax.build(**STOCK, profile="us", day_deviation="20%", name="XYZ")
    assert market.anchor.volatility == pytest.approx(27 * 0.016 / 0.01 / 6.5**0.5)
    assert "daily volatility 1.6%, depth 8,000" in market.provenance["stated"]
    assert "latency" in market.provenance["borrowed"]
    market.save(tmp_path / "xyz.qrjax")
    again = qrjax.load(tmp_path / "xyz.qrjax")
    assert (again.anchor, repr(again)) == (market.anchor, repr(market))
    assert (again.session.day_deviation, again.price) == (0.2, 2700)


@pytest.mark.slow
@pytest.mark.long
def test_a_built_market_passes_the_audit_across_its_day():
    audit = qrjax.audit(qrjax.build(**STOCK, profile="us"), 128)
    assert audit.passed, audit
    assert any("across the close and the next open" in x.name for x in audit.checks)
    assert any(x.name.endswith("from 09:30") for x in audit.checks)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["msft-2012-anchored", "intc-2015", "601825-2023", "tef-2025"])
def test_it_prices_as_the_fit_that_it_was_not_shown(name, monkeypatch):
    full = open_donor(name)
    monkeypatch.setattr(building, "donors", lambda: [x for x in donors() if x.name != name])
    wanted = Figures.of(full)
    hours = full.anchor.day / 3600
    price = (full.price + 0.5) * full.tick
    market = qrjax.build(
        price=price,
        tick=full.tick,
        daily_volume=hours * wanted.volume,
        daily_volatility=wanted.volatility * hours**0.5 * full.tick / price,
        depth=wanted.depth,
        spread=full.spread,
        hours=str(full.session) if full.session else None,
    )
    assert f"order flow from {name}" not in market.provenance["borrowed"]
    sizes = [round(x * wanted.volume) for x in (0.01, 0.1)]
    found, expected = (
        [x.ticks.value for x in qrjax.costs(m, sizes, "10min", "twap,passive")]
        for m in (market, full)
    )
    np.testing.assert_allclose(found, expected, rtol=0.2)


@pytest.mark.slow
def test_a_spread_that_is_wide_for_its_figures_builds_and_its_range_has_no_free_spread():
    market = qrjax.build(**STOCK | {"spread": 3})
    twap, passive = qrjax.costs(market, 46_000, "1h", "twap,passive", 64)
    assert market.spread == pytest.approx(3, rel=0.05)
    assert twap.ticks.value > 1.5
    assert passive.range_bps.high > twap.bps.value


@pytest.mark.slow
@pytest.mark.parametrize("factors", [(2, 1, 1), (0.5, 2, 1), (1, 0.5, 1), (1, 1, 0.4), (2, 2, 0.5)])
@pytest.mark.filterwarnings("ignore:Y = .* is more than the book:qrjax.QrjaxWarning")
def test_a_stressed_market_has_its_factors(anchored, factors):
    market = qrjax.stress(
        anchored.with_law(0.3), **dict(zip(Figures._fields, factors, strict=True))
    )
    np.testing.assert_allclose(shown(market) / shown(anchored), factors, rtol=0.1)
    assert (market.law.y, market.price, market.latency) == (0.3, anchored.price, anchored.latency)
    assert market.law.volume == pytest.approx(factors[1] * anchored.volume_per_hour)


@pytest.mark.slow
def test_a_stress_that_no_book_of_that_spread_has_is_refused(anchored):
    with pytest.raises(QrjaxError, match=r"by 9, .* A real spread would widen"):
        qrjax.stress(anchored, volatility=3)
    with pytest.raises(QrjaxError, match="No book is so steady"):
        qrjax.stress(anchored, volume=20, depth=0.1)


@pytest.mark.slow
def test_tables_by_state_can_be_stressed(msft):
    market = qrjax.anchor(msft, 20)
    stressed = qrjax.stress(market, volume=1.5, depth=0.8)
    np.testing.assert_allclose(shown(stressed) / shown(market), (1, 1.5, 0.8), rtol=0.1)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"daily_volatility": 1.6}, r"daily_volatility 1.6 would be 160% a day.* 1\.6%"),
        ({"daily_volatility": "0.8"}, r"daily_volatility 0.8 would be 80%.* 0\.8%"),
        ({"daily_volatility": 0}, "daily_volatility must be above zero"),
        ({"daily_volatility": 0.15}, r"is 15% a day: if you meant 0\.15%"),
        ({"daily_volatility": "25%"}, r"a year's figure, a day's is about 1\.57%"),
        ({"spread": 0.02}, "spread 0.02 is under one tick. Give it in ticks"),
        ({"spread": 8}, "spread 8 is over the 5 ticks.* Give a coarser tick"),
        ({"spread": "4 bps"}, "spread '4 bps' is a share of the price. Give it in ticks"),
        ({"spread": 7.4}, "If it is in basis points, it is 2 ticks"),
        ({"price": 230, "daily_volume": "8M", "depth": 300}, "so fine a tick.* State the spread"),
        ({"spread": "wide"}, "spread must be a finite number"),
        ({"spread": 1, "depth": 400_000}, "No book with a spread of 1 has these figures"),
        ({"depth": 80}, "No book is as steady.* round lots"),
        ({"price": 0.005}, "price 0.005 is below the tick"),
        ({"tick": -0.01}, "tick must be above zero"),
        ({"tick": 1e-9}, "tick 1e-09 is too small"),
        ({"depth": -5}, "depth must be above zero"),
        ({"depth": np.nan}, "depth must be a number"),
        ({"daily_volume": 30}, "daily_volume 30 is less than the depth"),
        ({"profile": "asia"}, "profile must be"),
        ({"profile": {"volume": [1, 0, 1]}}, "'0' in volume .* not above zero"),
        ({"day_deviation": 25}, "day_deviation is"),
        ({"hours": "morning"}, "Cannot read the hours"),
    ],
)
def test_a_figure_that_makes_no_sense_is_named(wrong, message):
    with pytest.raises(QrjaxError, match=message):
        qrjax.build(**STOCK | wrong)


@pytest.mark.parametrize("volatility", ["1%", "1.5%", "2.5%"])
def test_a_spread_of_many_ticks_is_refused_with_a_cure_that_works(volatility):
    with pytest.raises(QrjaxError, match=r"spread is many ticks.* Give a coarser tick"):
        qrjax.build(price=500, tick=0.01, daily_volume="3M", daily_volatility=volatility, depth=200)
    assert StatedFigures.of(500, 0.2, "3M", volatility, 600).tick == 0.2


@pytest.mark.parametrize(
    "figures",
    [
        pytest.param((4800, 0.25, "1.5M", "1%", 40), id="an index future"),
        pytest.param((4800, 0.25, "2.5M", "2.5%", 15), id="the same on a wild day"),
        pytest.param((110, "1/64", "1.5M", "0.4%", 2000), id="a bond future"),
        pytest.param((95, 0.005, "300k", "0.05%", 20_000), id="a short rate future"),
        pytest.param((75, 0.01, "300k", "2%", 12), id="an oil future"),
        pytest.param((500, 0.01, "50M", "0.8%", 800), id="an index fund"),
        pytest.param((4, 0.01, "10M", "2%", 100_000), id="a cheap stock"),
        pytest.param((10, 0.01, "200k", "2.5%", 1500), id="a stock that trades little"),
    ],
)
def test_an_ordinary_large_tick_asset_is_not_refused(figures):
    assert StatedFigures.of(*figures).depth == figures[-1]


def test_the_index_describes_every_donor():
    for donor, file in zip(donors(), donor_files(), strict=True):
        assert donor == Donor.of(open_donor(file.stem), donor.passive_loss)


@pytest.mark.parametrize("name", ["log-2025", "msft-2012-anchored"])
def test_the_index_has_what_a_passive_order_loses(name):
    (donor,) = [donor for donor in donors() if donor.name == name]
    shares = round(0.01 * donor.figures.volume)
    twap, passive = qrjax.costs(open_donor(name), shares, "1h", "twap,passive", 128, seed=3)
    assert_within(twap.ticks - passive.ticks, donor.spread - donor.passive_loss)


def test_the_usual_passive_loss_follows_a_power_law_and_a_donors_own_figures():
    def law(figures, spread):
        return 0.7 * figures.fragility**0.3 * spread**0.5

    lawful = [donor._replace(passive_loss=law(donor.figures, donor.spread)) for donor in donors()]
    wanted = Figures(volatility=30, volume=50_000, depth=500)
    assert usual_passive_loss(lawful, wanted, 4.5) == pytest.approx(law(wanted, 4.5))
    for donor in donors():
        found = usual_passive_loss(donors(), donor.figures, donor.spread)
        assert found == pytest.approx(donor.passive_loss, rel=0.02)


def test_an_estimated_spread_is_near_enough_that_of_every_donor():
    for donor in donors():
        volatility, volume, depth = donor.figures
        stated = StatedFigures(1000.0, 1.0, 6.5 * volume, 6.5**0.5 * volatility / 1000, depth)
        assert 1 / SPREAD_FACTOR < stated.mean_spread / donor.spread < SPREAD_FACTOR, donor.name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("figures", "spread"),
    [((17, 4.6e6, 8000), 1.0), ((20, 1e5, 400), 2.4), ((60, 2e5, 700), 5.0), ((30, 4000, 6), 3.0)],
)
def test_a_built_market_has_its_spread_and_a_small_order_pays_half(figures, spread):
    market = built(*figures, spread=spread)
    recorded = qrjax.simulate(market, "30min", 256, record="30s", seed=5).recorded
    assert np.mean(recorded["ask_price"] - recorded["bid_price"]) == pytest.approx(spread, rel=0.05)
    assert market.to_dict()["spread"] == pytest.approx(spread, rel=0.03)
    np.testing.assert_allclose(shown(market), figures, rtol=0.1)
    (cost,) = qrjax.costs(market, 5, "10min", "twap", 1024)
    paid = cost.parts_bps["spread"].value / market.basis_points
    assert paid == pytest.approx(spread / 2, rel=0.1)


@pytest.mark.slow
def test_without_a_spread_it_is_estimated_and_the_range_is_wider():
    figures = (20, 1e5, 700)
    guessed = built(*figures)
    stated = built(*figures, spread=guessed.spread)
    assert 1.5 < guessed.spread < 2
    wide, narrow = (qrjax.costs(market, 500, "10min", "twap") for market in (guessed, stated))
    assert "estimated spread" in str(wide)
    assert "estimated_spread" in wide.to_frame()
    assert "estimated spread" not in str(narrow)
    (wide,), (narrow,) = wide, narrow
    assert wide.range_bps.high - narrow.range_bps.high > 0.4 * guessed.basis_points
    assert narrow.range_bps.low - wide.range_bps.low > 0.2 * guessed.basis_points


@pytest.mark.slow
def test_a_spread_that_is_wide_for_its_figures_is_no_gift_to_passive_orders():
    market = built(20, 1e5, 250, spread=2.4)
    twap, passive = costs = qrjax.costs(market, 500, "30min", "twap,passive", 256)
    assert "other five figures suggest 1.2" in str(costs)
    assert passive.range_bps.high > twap.bps.value


@pytest.mark.slow
def test_a_wide_market_prices_a_passive_order_as_its_fit_does():
    full = open_donor("slr-2025")
    market = built(*Figures.of(full), spread=full.spread)
    assert "wide_spread" not in market.provenance
    shares = round(0.01 * full.volume_per_hour)
    (_, found), (twap, expected) = (
        qrjax.costs(x, shares, "1h", "twap,passive", 512) for x in (market, full)
    )
    assert found.ticks.value == pytest.approx(expected.ticks.value, abs=twap.ticks.value / 5)


@pytest.mark.slow
def test_a_donor_whose_passive_fills_would_lose_too_little_gives_way():
    wanted = Figures(volatility=36.3, volume=150_000, depth=2277)
    assert nearest_donors(donors(), wanted, 3.3)[0].name == "bkt-2025"
    market = built(*wanted, spread=3.3)
    assert "wide_spread" not in market.provenance
    twap, passive = qrjax.costs(market, 1500, "1h", "twap,passive", 512)
    loss = market.spread - (twap.ticks.value - passive.ticks.value)
    assert loss == pytest.approx(usual_passive_loss(donors(), wanted, 3.3), rel=0.08)


def test_a_spread_that_no_order_flow_keeps_is_named(monkeypatch):
    def out_of_reach(*_):
        raise QrjaxError("cannot give these figures")

    monkeypatch.setattr(building, "rescale", out_of_reach)
    figures = {"daily_volume": "6M", "daily_volatility": "1.4%", "depth": 2500, "spread": 2.2}
    with pytest.raises(QrjaxError, match=r"keeps a spread of 2.2 ticks.* suggest 1\.1"):
        qrjax.build(price=15, tick=0.005, hours="09:00-17:30", **figures)


@pytest.mark.slow
def test_y_is_lowered_to_what_a_deep_book_supports_and_is_not_borrowed():
    deep = built(12.4, 56_000, 1800, spread=1.8)
    assert 0.15 < deep.law.y <= deep.anchor.largest_y(deep) < 0.3
    assert "lowered from 0.5" in deep.anchor.caveat
    thin = built(40, 560_000, 700, spread=1.8)
    donor = open_donor(thin.provenance["borrowed"].split()[4].rstrip(","))
    assert donor.law.y < thin.law.y == 0.5
    assert thin.anchor.caveat == "Y = 0.5 is an assumption"


def test_what_cannot_be_stressed(msft, anchored):
    for market, change, message in [
        (msft, {"volume": 2}, "not anchored"),
        (anchored, {"depth": 8000}, "depth is a factor"),
        (anchored, {"volatility": "+50%"}, "volatility is a factor"),
        (anchored, {"volume": -1}, "volume must be above zero"),
    ]:
        with pytest.raises(QrjaxError, match=message):
            qrjax.stress(market, **change)
    assert qrjax.stress(anchored) is anchored


@pytest.mark.slow
@pytest.mark.parametrize("daily_volume", ["44M", "48M"])
def test_a_cheap_stock_moves_as_much_as_is_stated(daily_volume):
    """Its donor's trades have hardly any news to give up for a smaller passive loss."""
    market = qrjax.build(
        price=2.4, tick=0.01, daily_volume=daily_volume, daily_volatility="2%", depth=900_000
    )
    mids = qrjax.simulate(market, "2h", 1024, record="30min").recorded["mid"].reshape(1024, -1)
    stated = 0.02 * 240 * (0.5 / 6.5) ** 0.5
    assert np.diff(mids).std() == pytest.approx(stated, rel=0.08)
