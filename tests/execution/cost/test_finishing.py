"""Not trading is never the cheap way out, and no order trades after the close."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax import QrjaxError
from qrjax.execution import TWAP
from qrjax.execution.cost.orders import limit_price
from qrjax.market.session import Session, normalised
from qrjax.trading import Race
from tests.helpers import assert_agree

SHAPE = {"volume": [2.0, 0.7, 0.6, 1.5], "volatility": [2.0, 0.8, 0.7, 0.9]}


def with_session(market, session):
    return market.replace(anchor=dataclasses.replace(market.anchor, session=session))


def priced(market, ticks, **options):
    limit = ticks and (market.price + ticks) * market.tick
    venue = qrjax.Venue(taker_fee=0.003)
    return qrjax.costs(market, 60_000, "5min", paths=128, limit=limit, venue=venue, **options)[0]


@pytest.mark.slow
def test_no_limit_makes_an_order_cheaper(anchored):
    free = priced(anchored, None)
    never, *partly, always = (priced(anchored, ticks) for ticks in (-200, -3, 1, 6, 200))
    assert (never.completed.value, always.completed.value) == (0, 1)
    assert_agree(never.bps, free.bps)
    assert never.parts_bps["fees"].value == pytest.approx(free.parts_bps["fees"].value)
    assert never.range_bps == pytest.approx(free.range_bps, rel=0.02)
    assert (always.filled_bps.value, always.opportunity_bps.value) == pytest.approx(
        (free.bps.value, 0)
    )
    for cost in partly:
        assert 0.05 < cost.completed.value < 0.95
        assert cost.bps.value > free.bps.value
        filled = cost.completed.value * cost.filled_bps.value
        assert filled + cost.opportunity_bps.value == pytest.approx(cost.bps.value)
        assert sum(cost.parts_bps.values()).value == pytest.approx(cost.bps.value)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* of all that would trade:qrjax.errors.QrjaxWarning")
def test_a_strategy_that_never_trades_crosses_the_spread_at_its_deadline(anchored):
    class Idle(qrjax.Strategy):
        wakes_on_events = False
        default_latency = 0.0

        def update(self, state, view):
            return state, qrjax.Action(take=jnp.int32(0))

    idle, block = qrjax.costs(anchored, 30_000, 30, [Idle(), TWAP(child_shares=30_000)], 256)
    assert idle.completed.value == 1
    assert idle.paths["seconds"] == pytest.approx(30, abs=0.01)
    assert_agree(idle.parts_bps["spread"] + idle.parts_bps["impact"], block.bps)


@pytest.mark.slow
def test_shares_that_lose_their_races_are_still_paid_for(anchored):
    slow = qrjax.Venue(latency="2s", race=Race())
    (lost,), (free,) = (qrjax.costs(anchored, 9000, 30, paths=128, venue=x) for x in (slow, None))
    assert lost.completed.value < 0.8
    assert lost.bps.value > free.bps.value - 3 * lost.bps.stderr
    assert "to finish it" in repr(lost)


@pytest.mark.slow
def test_participation_stops_at_the_close(anchored):
    market = with_session(anchored, Session()).at_time("15:58")
    (cost,) = qrjax.costs(market, 20_000, "2min", "pov", 128)
    assert 119 < cost.paths["seconds"].max() <= 120
    assert cost.completed.value == 1


@pytest.mark.parametrize(("start", "duration"), [("15:55", "10min"), ("average", "7h")])
def test_an_order_past_the_close_is_refused(anchored, start, duration):
    market = with_session(anchored, Session()).at_time(start)
    for study in (qrjax.costs, qrjax.schedule):
        with pytest.raises(QrjaxError, match=r"would go on after the close.* 09:30-16:00"):
            study(market, 1000, duration)


def test_a_start_needs_a_session(anchored):
    with pytest.raises(QrjaxError, match="has no session, so it cannot start at 09:30"):
        anchored.at_time("09:30")


def test_risk_changes_smoothly_with_the_length_of_a_run(anchored):
    market = with_session(anchored, normalised(SHAPE))
    left = np.linspace(1, 0, 200)

    def risk_over_flat(seconds):
        day = market.for_run(seconds).session
        variances = day.means(np.square(day.volatility), seconds, 200)
        return np.sqrt(variances @ left**2 / (left @ left))

    risks = np.array([risk_over_flat(hours * 3600) for hours in np.arange(1, 66) / 10])
    assert risks[0] == 1
    assert risks[-1] > 1.25
    assert np.abs(np.diff(risks)).max() < 0.03


def test_a_limit_is_never_worse_than_the_one_given(anchored):
    assert [limit_price(anchored, side, 30.905) for side in (1, -1)] == [3090, 3091]
    assert [limit_price(anchored, side, "$30.90") for side in (1, -1)] == [3090, 3090]
    assert [limit_price(anchored, side, "10bps") for side in (1, -1)] == [3091, 3086]
    with pytest.raises(QrjaxError, match="limit 3090 is far from the price"):
        limit_price(anchored, 1, 3090)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "sign"), [("buy", 1), ("sell", -1)])
def test_a_limit_order_trades_within_its_price_and_pays_for_the_rest(anchored, side, sign):
    def priced(ticks):
        limit = ticks and (anchored.price + 0.5 + sign * ticks) * anchored.tick
        return qrjax.costs(anchored, 30_000, "3min", "twap,passive", 128, side=side, limit=limit)

    for free, far, near, never in zip(*map(priced, (None, 500.5, 1.5, -500.5)), strict=True):
        np.testing.assert_array_equal(far.paths["total"], free.paths["total"])
        assert 0.3 < near.completed.value < 0.9
        filled = 1 - near.paths["unfilled"] / 30_000
        paid = near.paths["total"] - near.paths["opportunity"]
        assert (paid <= 2 * filled + 1e-9).all()  # a wide first spread adds half a tick
        assert near.filled_bps.value < 0 < near.opportunity_bps.value
        assert never.completed.value == 0
        assert_agree(never.ticks, free.ticks)
        assert near.versus(free).value > -3 * near.versus(free).stderr
