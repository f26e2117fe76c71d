"""A cost's range, limit prices, and tables of orders."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import QrjaxError, QrjaxWarning
from qrjax.execution import uncertainty
from qrjax.execution.basket.order_table import read_orders
from qrjax.execution.cost.orders import limit_price
from tests.helpers import assert_agree

FIGURES = {"price": 27, "tick": 0.01, "daily_volume": 3e7, "daily_volatility": 0.016, "depth": 8000}


@pytest.fixture
def sure(anchored, monkeypatch):
    """A market of which nothing but Y is in doubt."""
    monkeypatch.setattr(uncertainty, "BOOK_ERRORS", {"fitted": 0.0})
    return anchored.replace(anchor=dataclasses.replace(anchored.anchor, volatility_stderr=None))


@pytest.mark.parametrize("algorithm", ["twap", pytest.param("passive", marks=pytest.mark.slow)])
def test_the_range_is_what_other_values_of_y_cost(sure, algorithm):
    low, cost, high = (
        qrjax.costs(sure.with_law(y), 60_000, "5min", algorithm, 64)[0] for y in (0.24, 0.5, 1.34)
    )
    assert high.bps.value > 1.5 * low.bps.value
    assert cost.range_bps == pytest.approx((low.bps.value, high.bps.value), rel=0.08)


@pytest.mark.slow
def test_the_range_of_a_metaorder_and_of_a_law_of_zero(sure):
    (cost,), (none,) = (qrjax.costs(x, 60_000, "5min", paths=64) for x in (sure, sure.with_law(0)))
    order = qrjax.Metaorder.twap(sure, shares=60_000, duration="5min")
    assert qrjax.impact(sure, order, 64, observe="5min").range_bps == pytest.approx(
        cost.range_bps, rel=0.08
    )
    assert none.range_bps.high == pytest.approx(cost.range_bps.high, rel=0.08)


def test_the_summary_leads_with_a_range_that_holds_the_fits_error(anchored):
    (cost,) = qrjax.costs(anchored, 60_000, "5min", paths=64)
    law, (low, high) = cost.law_ticks * anchored.basis_points, cost.range_bps
    # The published values of Y lie 0.26 below the default, and 0.84 above it.
    assert low < cost.bps.value - 0.3 * law < cost.bps.value + 0.9 * law < high
    assert repr(cost).splitlines()[1].split()[:4] == ["range", f"{low:.1f}", "to", f"{high:.1f}"]
    assert "one standard error of the simulation's noise" in repr(cost)
    assert (cost.row["low_bps"], cost.row["high_bps"]) == (low, high)


def test_a_fitted_y_has_its_own_interval(anchored, tmp_path):
    anchored.with_law(0.4, y_stderr=0.05).save(tmp_path / "fitted.qrjax")
    fitted = qrjax.load(tmp_path / "fitted.qrjax")
    assert fitted.anchor.y_range == pytest.approx((0.302, 0.498))
    assert fitted.with_law(0.1).anchor.y_range == (0.1, 1.34)


def test_an_order_beyond_what_was_measured_gets_a_warning(anchored):
    from qrjax.experiment.checks import check_participation

    check_participation(anchored, 0.1 * anchored.volume_per_hour, 600)
    check_participation(anchored, 3000, 1)
    with pytest.warns(QrjaxWarning, match="67% of all that would trade"):
        check_participation(anchored, anchored.volume_per_hour / 3, 600)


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
        filled, x = 1 - near.paths["unfilled"] / 30_000, near.paths
        assert 0.3 < near.completed.value < 0.9
        assert (
            (x["total"] - x["opportunity"]) <= 2 * filled + 1e-9
        ).all()  # a wide first spread adds half a tick
        assert near.filled_bps.value < 0 < near.opportunity_bps.value
        assert never.completed.value == 0
        assert_agree(never.ticks, free.ticks)
        assert near.versus(free).value > -3 * near.versus(free).stderr


def test_a_table_of_orders_is_read_as_a_desk_writes_it(tmp_path, anchored):
    anchored.save(tmp_path / "msft.qrjax")
    (tmp_path / "orders.csv").write_text(
        "Ticker;Side;Qty;Duration;Limit Price;Model;Price;Tick;ADV (m);Volatility (%);Depth\n"
        "XYZ;Sell;300k;1h30min;26,90;;27;0,01;30;1,6;8000\n"
        "MSFT;B;5000;;MKT;msft.qrjax;;;;;\n"
    )
    first, second = read_orders(tmp_path / "orders.csv")
    assert (first.symbol, first.shares, first.duration, first.limit) == (
        "XYZ",
        -300_000,
        5400,
        26.9,
    )
    assert vars(first.stated) == pytest.approx(FIGURES)
    assert (second.shares, second.duration, second.limit, second.stated) == (5000, None, None, None)
    assert second.model == str(tmp_path / "msft.qrjax")


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"daily_volatility": 1.6}, "row 1: daily_volatility 1.6 would be 160%"),
        ({"depth": None}, "row 1: .*lacks depth"),
        ({"model": "msft-2012"}, "both a model and a price"),
        ({"shares": 0}, "that order has no shares"),
        ({"start": "17:00"}, "row 1: The start '17:00' lies outside"),
        ({"algorithm": "iceberg"}, "row 1: algorithm must be one of"),
        ({"currency": "EUR"}, "one currency"),
    ],
)
def test_a_bad_row_is_named_before_any_order_runs(wrong, message, monkeypatch):
    monkeypatch.setattr("qrjax.execution.basket.study._side_by_side", None)
    order = FIGURES | {"shares": 1000, "currency": "USD"}
    with pytest.raises(QrjaxError, match=message):
        qrjax.basket(pd.DataFrame([order, order | wrong]))


def test_a_baskets_risk_has_the_stated_correlation():
    orders = {
        "symbol": ["A", "B", "C"],
        "shares": [20_000, 20_000, -20_000],
        "model": "msft-2012-anchored",
        "duration": "2min",
        "algorithm": "twap",
    }
    result = qrjax.basket(pd.DataFrame(orders), 0.5)
    own = np.array([np.std(x.paths["total"], ddof=1) * x.shares / 100 for x in result])
    assert abs(np.corrcoef([x.paths["total"] for x in result]) - np.eye(3)).max() < 4 / 64**0.5
    assert result.deviation_currency.value == pytest.approx(
        (own @ own / 2 + own.sum() ** 2 / 2) ** 0.5, rel=1e-4
    )
    assert result.total["cost_currency"] == pytest.approx(
        sum(x["cost_currency"] for x in result.rows)
    )
    assert result.total["low_bps"] < result.bps.value < result.total["high_bps"]
    assert result.value == pytest.approx(60_000 * 30.885)

    # Orders share no risk once the first has ended, and part of it while both are open.
    apart = dataclasses.replace(result, starts=(0.0, 200.0, 400.0))
    assert apart.deviation_currency.value == pytest.approx((own @ own) ** 0.5)
    time = np.arange(0, 200, 0.01)
    length = result[0].paths["seconds"].mean()
    first, second = ((time >= t) * np.maximum(t + length - time, 0) for t in (0, 40))
    overlap = dataclasses.replace(result, starts=(0.0, 40.0, 400.0))._overlaps()[0, 1]
    assert overlap == pytest.approx(first @ second / (first @ first), rel=1e-3)
