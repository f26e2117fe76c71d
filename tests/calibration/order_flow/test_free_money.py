"""What takers gain, against an event table and against the audit's traders."""

import numpy as np
import pytest

import qrjax
from qrjax.calibration.building.donors import open_donor
from qrjax.calibration.order_flow import free_money, quickening
from qrjax.calibration.tuning.anchor_settings import with_anchor
from qrjax.data import open_days
from qrjax.experiment.estimates import ratio_of
from qrjax.experiment.experiment import Experiment
from qrjax.model.next_event.history import ODD
from qrjax.studies.audit.blocks import BlockTrader, check_block_trader
from qrjax.studies.audit.edges import measure_edges
from tests.helpers import assert_within


def test_a_block_gains_what_the_mid_then_does(anchored):
    deep = 2 * anchored.depth
    table = qrjax.simulate(anchored, "10min", 48, record="events").to_frame()
    gains, shares = [], []
    for _, path in table.groupby("day"):
        larger = np.where(path["ask_1"] > path["bid_1"], path["ask_1"], -path["bid_1"])
        is_chance = (path["ask_price"] - path["bid_price"] == 1) & (abs(larger) >= deep)
        block = is_chance * np.clip(larger, -2 * deep, 2 * deep)
        block *= np.sign(block).diff() != 0
        mid = (path["ask_price"] + path["bid_price"]) / 2
        move = (mid.shift(-300) - mid).dropna()
        gains.append((block * move).sum())
        shares.append(block[move.index].abs().sum())
    expected = ratio_of(np.array(gains), np.array(shares))
    assert expected.stderr < 0.1
    assert_within(expected, free_money.measure_takings(anchored, seed=0).takings.of_a_block)


def test_a_market_that_pays_little_is_left_alone(msft):
    assert quickening.Quickening().next_round(open_donor("idr-2025")) is None
    assert quickening.Quickening().next_round(msft) is None


def test_a_stored_market_of_fewer_inputs_is_quickened_too(anchored):
    assert len(anchored.order_flow.forecast) < len(ODD)
    trailing = with_anchor(anchored, volatility=4 * anchored.anchor.volatility, pull=1.0)
    before, after = (
        free_money.measure_takings(market, seed=1).takings.of_a_forecast
        for market in (trailing, quickening.Quickening().next_round(trailing))
    )
    assert after < 0.9 * before


def is_safe(market):
    """Say whether blocks make no money, and whether every forecaster makes under half a spread."""
    experiment = Experiment.of(with_anchor(market, session=None), 256, {})
    trader = BlockTrader(size=round(2 * market.depth), end=40_000)
    best_edge = max(edge.earned.value for edge in measure_edges(experiment, None))
    return check_block_trader(experiment, "blocks", trader).passed, best_edge < market.spread / 2


@pytest.mark.slow
def test_a_wide_built_market_gives_no_money_away(monkeypatch):
    def wide():
        return qrjax.build(
            price=30, tick=0.01, daily_volume="1.3M", daily_volatility="5%", depth=1200, spread=4
        )

    assert is_safe(wide()) == (True, True)
    monkeypatch.setattr(quickening, "ROUNDS", 0)
    with pytest.warns(qrjax.QrjaxWarning, match="price trails its order flow"):
        unguarded = wide()
    assert is_safe(unguarded) == (False, False)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("hours", ["09:00-13:00", "13:00-17:30"])
@pytest.mark.filterwarnings("ignore:The clock of:qrjax.QrjaxWarning")
def test_a_fit_to_half_a_day_of_a_wide_stock_gives_no_money_away(real_data, hours):
    days = open_days(sorted((real_data / "madrid").glob("*_SLR_*")), hours=hours)
    market = qrjax.fit(days)
    assert is_safe(market) == (True, True)
