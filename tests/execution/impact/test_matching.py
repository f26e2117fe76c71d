import dataclasses

import pandas as pd
import pytest

import qrjax
from qrjax.execution.impact.target import square_root_target
from qrjax.market.session import Session


@pytest.mark.slow
def test_a_measured_curve_gives_back_the_m_that_made_it(msft):
    order = qrjax.Metaorder.twap(msft, shares=120_000, duration=60)
    made = qrjax.impact(msft.with_impact(0.012), order, 8192, observe=180, baseline=False, seed=9)
    match = qrjax.match_impact(msft, order, 2048, target=made.to_frame()[::6], absolute=True)
    low, high = match.intervals["m"]
    assert low < match.m < high < low + 0.002
    assert match.m == pytest.approx(0.012, abs=high - low)
    assert match.mse < 0.05
    assert not match.problems


@pytest.mark.slow
def test_the_kernel_can_be_matched_too(msft):
    order = qrjax.Metaorder.twap(msft, shares=120_000, duration=30)
    truth = msft.with_impact(0.035, tau=15)
    target = qrjax.impact(truth, order, 8192, observe=90, baseline=False, seed=9).to_frame()[::6]
    match = qrjax.match_impact(msft, order, 2048, target=target, absolute=True, free="m,tau")
    assert match.market.kernel.tau == pytest.approx(15, rel=0.3)
    assert match.m == pytest.approx(0.035, rel=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Y = .* is more than the book:qrjax.errors.QrjaxWarning")
def test_a_law_is_matched_at_the_markets_own_time_of_day(anchored):
    flat = dict.fromkeys(["volume", "depth", "sizes", "events"], (1.0, 1.0))
    session = Session(volatility=(1.3, 0.56), trades=(0.0, 0.0), **flat)
    shaped = anchored.replace(anchor=dataclasses.replace(anchored.anchor, session=session))
    market = shaped.at_time("09:35")
    order = qrjax.Metaorder.twap(market, shares=20_000, duration=60)
    made = qrjax.impact(market.with_law(0.8), order, 1024, observe=90, baseline=False, seed=9)
    target = made.to_frame()[["time_s", "impact_ticks"]][::6]
    match = qrjax.match_impact(market, order, 1024, target=target, absolute=True, free="y")
    assert match.parameters["y"] == pytest.approx(0.8, rel=0.05)


@pytest.mark.parametrize(("name", "paths"), [("msft-2012", 4096), ("pfe-like", 16_384)])
@pytest.mark.slow
def test_the_presets_follow_the_square_root_target(name, paths):
    """The full-size check, with little noise, is in benchmarks/calibration.py."""
    curve = qrjax.impact(name, paths=paths, baseline=False).curve
    distance = curve.mean / curve.peak.value - square_root_target(curve.times, 600)
    noise = (curve.stderr**2).mean() ** 0.5 / curve.peak.value
    assert (distance**2).mean() ** 0.5 < 0.06 + 2 * noise
    assert 0.15 - 2 * curve.left.stderr < curve.left.value < 0.35 + 2 * curve.left.stderr
    assert curve.exponent.value < 1 - 3 * curve.exponent.stderr


def test_every_study_warns_of_too_large_an_m(msft):
    assert msft.m_plus < msft.critical_m < 1.3 * msft.m_plus
    assert msft.replace(feedback_limit=None).critical_m == pytest.approx(msft.critical_m, rel=0.15)
    with pytest.warns(qrjax.QrjaxWarning, match="changes sign"):
        qrjax.simulate(msft.with_impact(0.036), 1, 16)


@pytest.mark.parametrize(
    ("times", "impact", "message"),
    [([0, 5, 10], [0, 1, 2], "must be seconds"), ([0, 900, 600], [0, 1, 2], "increase"),
     ([0, 600, 900], [0, -2, -1], "above zero")],
)  # fmt: skip
def test_a_target_that_makes_no_sense(msft, times, impact, message):
    with pytest.raises(qrjax.QrjaxError, match=message):
        qrjax.match_impact(msft, target=pd.DataFrame({"time": times, "impact": impact}))
