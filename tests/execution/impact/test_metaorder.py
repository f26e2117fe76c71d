import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import Metaorder, QrjaxError
from qrjax.execution.impact.curve import ImpactCurve
from qrjax.experiment.estimates import Estimate
from tests.helpers import assert_agree, assert_within


def test_a_twap_in_shares(msft):
    order = Metaorder.twap(msft, side="sell", shares=1000, child_shares=300, duration="1min")
    assert order.times.tolist() == [0, 15, 30, 45]
    assert order.shares.tolist() == [-300, -300, -300, -100]
    assert order.executed(np.array([0, 15, 16, 60])).tolist() == [0, 300, 600, 1000]


def test_the_default_is_the_papers_metaorder(msft):
    order = Metaorder.twap(msft)
    assert (order.duration, set(order.shares)) == (600, {600})
    assert order.shares.sum() == pytest.approx(0.1 * msft.volume_per_hour, abs=300)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time_s,shares\n30.5,-200\n0,100\n", "utf-8"),
        ("My order\r\n\r\nSHARES;Time (s)\r\n100;0\r\n-200;30,5\r\n;\r\n", "utf-16"),
        (",time,shares\n0,0,100.0\n1,30.5,-200\n", "utf-8-sig"),
        ("time_s\tshares\n0\t100\n30.5\t-200", "utf-8"),
    ],
)
def test_a_schedule_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "s.csv").write_bytes(text.encode(encoding))
    order = Metaorder.read(tmp_path / "s.csv")
    assert (order.times.tolist(), order.shares.tolist()) == ([0, 30.5], [100, -200])


def test_a_schedule_without_a_header_is_told_which_columns_to_name(tmp_path):
    (tmp_path / "s.csv").write_text("0\t100\n30.5\t-200")
    with pytest.raises(qrjax.QrjaxError, match="needs time_s, shares in its header"):
        Metaorder.read(tmp_path / "s.csv")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: Metaorder.twap(m, side="long"), "buy, sell"),
        (lambda m: Metaorder.twap(m, shares=10, volume_share=0.1), "not both"),
        (lambda m: Metaorder.twap(m, shares=10**12), "children, over the limit"),
        (lambda m: Metaorder.twap(m, duration="ten"), "90s, 10min or 1h"),
        (lambda m: Metaorder([0, np.nan], [1, 1]), "finite"),
        (lambda m: Metaorder([0], [0.5]), "whole shares"),
        (lambda m: Metaorder.read(pd.DataFrame({"time_s": [0], "shares": ["x"]})), "'x' in shares"),
        (lambda m: qrjax.impact(m, observe="1min"), "ends before the order"),
        (lambda m: Metaorder.twap(m, shares=-80_000), 'side="sell"'),
    ],
)
def test_nonsense_is_named(msft, make, message):
    with pytest.raises(QrjaxError, match=message):
        make(msft)


def test_one_share_costs_half_the_spread(msft):
    with pytest.warns(qrjax.QrjaxWarning, match="lie outside the range"):
        curve = qrjax.impact(msft, Metaorder([0], [-1]), 2048, baseline=False).curve
    assert_within(curve.cost, msft.start_books[:, 0].mean() / 2)
    assert curve.mean[0] == 0


@pytest.mark.slow
@pytest.mark.oldest
def test_sells_mirror_buys_and_blocks_change_nothing(msft):
    def curve(side, **options):
        order = Metaorder.twap(msft, side=side, shares=30_000, duration=60)
        return qrjax.impact(msft, order, 1024, baseline=False, **options).curve

    buy = curve("buy")
    sell = curve("sell", seed=1)
    regrouped = curve("buy", block_size=64)
    assert buy.has_clear_peak
    assert_agree(buy.peak, sell.peak)
    assert_agree(buy.cost, sell.cost)
    np.testing.assert_array_equal(buy.covariance, regrouped.covariance)
    assert buy.cost == regrouped.cost


def test_the_standard_error_is_the_scatter_between_seeds(msft):
    order = Metaorder.twap(msft, shares=6000, duration=10)
    curves = [qrjax.impact(msft, order, 256, baseline=False, seed=s).curve for s in range(40)]
    for name in ("peak", "cost"):
        values, errors = np.array([getattr(curve, name) for curve in curves]).T
        assert values.std(ddof=1) / errors.mean() == pytest.approx(1, abs=4 / np.sqrt(80))


def test_the_exponent_of_an_exact_power_law(msft):
    order = Metaorder.twap(msft, shares=60_000)
    times = np.linspace(0, 600, 21)
    curve = ImpactCurve(
        order, times, 3 * (times / 600) ** 0.6, 1e-6 * np.eye(21), Estimate(0, 0), 1, 1, 1
    )
    assert curve.exponent.value == pytest.approx(0.6, abs=1e-4)


@pytest.mark.slow
def test_feedback_bends_the_curve_and_reverts_it(msft):
    study = qrjax.impact(msft, paths=2048)
    assert_within(study.baseline.exponent, 1)
    assert_within(study.baseline.left, 1)
    assert study.curve.exponent.value < 1 - 4 * study.curve.exponent.stderr
    assert study.curve.left.value < 1 - 4 * study.curve.left.stderr
    assert study.curve.events == pytest.approx(2048 * msft.events_per_hour, rel=0.01)
    assert study.to_frame()["time_s"].tolist() == list(range(0, 3601, 30))


def test_too_much_feedback_is_flagged(msft):
    with pytest.warns(qrjax.QrjaxWarning, match="changes sign"):
        study = qrjax.impact(msft.with_impact(0.05), None, 256, observe="15min", baseline=False)
    assert np.isnan(study.curve.left.value)


def test_a_small_error_is_not_shown_as_zero():
    assert f"{Estimate(3.3712, 0.0031):.2f}" == "3.371 ± 0.003"
    assert f"{Estimate(1234.5, 0.02):,.2f}" == "1,234.50 ± 0.02"
