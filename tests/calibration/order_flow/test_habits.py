"""The habits of trades, on events whose habits are known, and their tuning."""

import dataclasses

import numpy as np
import pytest
from scipy.special import logit

import qrjax
from qrjax.calibration.building.donors import open_donor
from qrjax.calibration.order_flow.habits import Habits, HabitTuning, habits_of, wanted_habits
from qrjax.data.table import columns_of
from qrjax.market.order_flow import TRADE_PAIR
from qrjax.model.events import ADD, TRADE
from qrjax.model.next_event.history import EVEN


@pytest.fixture(scope="module")
def market():
    return open_donor("itx-2025")


def rising_book(sides, shares):
    """Every other event is a trade, a minute after the last, and each raises the mid by a tick."""
    rows = np.arange(2 * len(sides))
    return {
        "time_ns": 30_000_000_000 * rows,
        "after_gap": rows == 0,
        "kind": np.where(rows % 2, TRADE, ADD),
        "side": np.repeat(sides, 2),
        "filled": np.repeat(shares, 2) * (rows % 2),
        "bid_price": rows,
        "ask_price": rows + np.where(rows % 4 == 1, 1, 3),
    }


def test_habits_have_their_plain_values(market):
    # Buys of 300 shares at one tick take turns with sales of 100 at three.
    events = rising_book(np.tile([1, -1], 1000), np.tile([300, 100], 1000))
    habits = habits_of(events, market.order_flow)
    assert habits.next_sign == -1
    assert habits.bursts == pytest.approx(logit(1 / 2001))
    assert habits.wide_spreads == pytest.approx(0)
    # Over 50 events the mid rises by 49 ticks before a buy, and by 51 before a sale.
    assert habits.chasing == pytest.approx((300 * 49 - 100 * 51) / 400 / 50**2, rel=0.01)


def test_a_wild_figure_of_the_data_is_followed_only_so_far(market):
    events = rising_book(np.tile([1, -1], 1000), np.tile([300, 100], 1000))
    real = habits_of(events, market.order_flow)
    untuned = real._replace(wide_spreads=1.0, chasing=2.0)
    wanted = wanted_habits(events, market.order_flow, untuned)
    assert wanted.wide_spreads == pytest.approx(200 / 2200)
    assert wanted.chasing == pytest.approx(1.85)


@pytest.mark.parametrize(("habit", "change"), [("wide_spreads", -0.6), ("chasing", 0.15)])
def test_tuning_moves_a_habit_toward_the_wanted_one(market, habit, change):
    def simulated(flow):
        tuned = dataclasses.replace(market, order_flow=flow)
        events = qrjax.simulate(tuned, "1h", 64, record="events").to_frame()
        return habits_of(columns_of(events), flow)

    before = simulated(market.order_flow)
    wanted = before._replace(**{habit: getattr(before, habit) + change})
    after = simulated(HabitTuning(wanted).step(market.order_flow, before, gain=1.0))
    assert 0.3 < (getattr(after, habit) - getattr(before, habit)) / change < 1.5


def test_tuning_settles_where_a_habit_moves_three_times_as_far_as_expected(market):
    def habits(flow):
        change = (flow.even - market.order_flow.even)[TRADE_PAIR, EVEN.index("spread over 1")]
        return Habits(next_sign=0, far_signs=0, bursts=0, wide_spreads=3 * change, chasing=0)

    flow = market.order_flow
    tuning = HabitTuning(habits(flow)._replace(wide_spreads=1))
    for _ in range(4):
        flow = tuning.step(flow, habits(flow), gain=1.0)
    assert habits(flow).wide_spreads == pytest.approx(1, abs=0.02)
