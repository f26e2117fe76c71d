"""The closing auction, and orders over several days, against closed forms."""

import numpy as np
import pytest

import qrjax
from qrjax import QrjaxError, QrjaxWarning
from qrjax.execution import TWAP, AlmgrenChriss
from qrjax.execution.algorithms import algorithm_of
from qrjax.experiment.experiment import Experiment
from qrjax.studies.audit import close
from tests.helpers import assert_within

DAY = 120
SHARES = 6000


@pytest.fixture(scope="module")
def short_days(anchored):
    """Days of two minutes, with a quarter of their volume in the auction and a volatile night."""
    return qrjax.stress(anchored, hours="10:00-10:02", close_share="25%", overnight=2)


def test_an_order_at_the_close_pays_the_laws_peak_and_no_spread(short_days):
    (cost,) = qrjax.costs(short_days, SHARES, "1min", "close", 256, side="sell")
    assert short_days.closing_volume == pytest.approx(short_days.volume_per_hour * DAY / 3600 / 3)
    peak = float(short_days.law.steady_peak(SHARES, DAY / 3))
    assert cost.ticks.value == pytest.approx(peak, rel=0.01)
    assert cost.parts_bps["spread"].value == 0
    assert (cost.paths["closed"] == SHARES).all()
    # It waits for the whole minute, and then has the mid's gap from the fair price too.
    deviation = cost.deviation_bps / short_days.basis_points
    assert_within(deviation, short_days.law.volatility / 60**0.5)
    assert (cost.row["start"], cost.row["close_share"]) == ("10:01", 0.25)
    assert "pay no spread" in repr(cost)


def test_an_order_at_the_close_waits_for_it_from_its_start(short_days):
    (cost,) = qrjax.costs(short_days.at_time("10:00:30"), SHARES, 10, "close", 8)
    assert cost.duration == 90
    assert (cost.paths["seconds"] == 90).all()


def test_a_vwap_keeps_the_auctions_share_only_if_it_lasts_until_the_close(short_days):
    shorter, whole_day = qrjax.costs(short_days, SHARES, [DAY - 5, DAY], "vwap", 64)
    assert not shorter.paths["closed"].any()
    assert (whole_day.paths["closed"] == SHARES / 4).all()
    assert not whole_day.paths["unfilled"].any()
    assert whole_day.parts_bps["spread"].value < 0.85 * shorter.parts_bps["spread"].value
    volume = whole_day.paths["volume"]
    expected = 4 * short_days.closing_volume + SHARES
    assert_within((volume.mean(), volume.std() / 8), expected)


def test_nights_add_their_risk_and_let_impact_decay(short_days):
    twap, at_closes = qrjax.costs(short_days, SHARES, "3d", [TWAP(child_shares=20), "close"], 512)
    assert (twap.days, twap.duration, twap.label) == (3, 3 * DAY, "buy 6,000 in 3 days by twap")
    assert twap.row["overnight"] == 2

    # After each of the two nights, two thirds and then one third of the order is left.
    day_variance = short_days.law.volatility**2 * DAY / 3600
    of_nights = 2**2 * (4 / 9 + 1 / 9)
    for cost, of_days in ((twap, 1), (at_closes, 1 + 4 / 9 + 1 / 9)):
        deviation = cost.deviation_bps / short_days.basis_points
        assert_within(deviation, (day_variance * (of_days + of_nights)) ** 0.5)

    # To the law, each night is 4 sessions without a trade, and each auction a third of one with.
    auction = np.linspace(0, DAY / 3, 101)
    starts = np.arange(3) * (DAY + DAY / 3 + 4 * DAY)
    times = np.add.outer(starts, (auction[1:] + auction[:-1]) / 2).ravel()
    impact = short_days.law.curve(times, np.full(300, SHARES / 300), at=starts + DAY / 3)
    assert at_closes.ticks.value == pytest.approx(float(impact.mean()), rel=0.01)


@pytest.mark.slow
def test_a_limit_holds_over_the_night_and_in_the_auction(short_days):
    limit = 30.9
    free = qrjax.costs(short_days, SHARES, "2d", "twap,close", 512)
    limited = qrjax.costs(short_days, SHARES, "2d", "twap,close", 512, limit=limit)
    room = (limit - 30.88) / short_days.tick
    for without, cost in zip(free, limited, strict=True):
        filled = 1 - cost.paths["unfilled"] / SHARES
        paid = (cost.paths["total"] - cost.paths["opportunity"])[filled > 0] / filled[filled > 0]
        assert 0.2 < filled.mean() < 0.9
        assert paid.max() <= room
        saving = without.versus(cost)
        assert saving.value < 3 * saving.stderr


def test_round_trips_through_the_close_lose_unless_it_has_no_impact(short_days, monkeypatch):
    experiment = Experiment.of(short_days, 64, {})
    checks = close.check_close(experiment)
    assert len(checks) == 6
    assert all(check.passed and check.value < 0 for check in checks)

    priced = close.price_placed

    def with_a_free_auction(*arguments):
        all_costs = priced(*arguments)
        for costs in all_costs:
            for cost in costs:
                cost.paths["total"] -= 10 * cost.paths["closed"].any()
        return all_costs

    monkeypatch.setattr(close, "price_placed", with_a_free_auction)
    assert not all(check.passed for check in close.check_close(experiment))


def test_an_order_that_swamps_the_auction_gets_a_warning(short_days):
    with pytest.warns(QrjaxWarning, match="50% of the closing auction"):
        qrjax.costs(short_days, round(short_days.closing_volume), 5, "close", 8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("10min", "close"), "no closing auction.*--close-share"),
        (("31d", "twap"), "within 30 days"),
        (("0d", "twap"), "above zero"),
    ],
)
def test_refusals(anchored, arguments, message):
    with pytest.raises(QrjaxError, match=message):
        qrjax.costs(anchored, SHARES, *arguments)


def test_is_names_almgren_chriss():
    assert algorithm_of("algorithm", "IS:0.01") == AlmgrenChriss(risk_aversion=0.01)
