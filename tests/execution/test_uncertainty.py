"""The range of a cost."""

import dataclasses

import pytest

import qrjax
from qrjax.execution import uncertainty


@pytest.fixture
def sure(anchored, monkeypatch):
    """A market of which nothing but Y is uncertain."""
    monkeypatch.setattr(uncertainty, "BOOK_ERRORS", {"fitted": 0.0})
    return anchored.replace(anchor=dataclasses.replace(anchored.anchor, volatility_stderr=None))


@pytest.mark.parametrize("algorithm", ["twap", pytest.param("passive", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:Y = 1.34 is more than the book:qrjax.errors.QrjaxWarning")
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
