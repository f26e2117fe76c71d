"""The total of a basket's orders, and its risk."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import QrjaxWarning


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


@pytest.mark.parametrize(("second_start", "overlaps"), [("09:30:10", True), ("09:30:20", False)])
def test_orders_in_one_symbol_at_one_time_get_a_warning(second_start, overlaps):
    order = {"symbol": "A", "model": "msft-2012-anchored", "shares": 600, "duration": 20}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        qrjax.basket(order | {"start": ["09:30", second_start]}, paths=32)
    assert any("orders in A trade at one time" in str(each.message) for each in caught) == overlaps


def test_an_orders_warning_names_its_symbol():
    orders = {"symbol": ["A", "B"], "shares": [600, 60_000], "duration": 20}
    with pytest.warns(QrjaxWarning, match="^B: 60,000 shares in 20 s"):
        qrjax.basket(orders | {"model": "msft-2012-anchored"}, paths=32)
