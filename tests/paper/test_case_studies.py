"""The paper's findings, small. benchmarks/case_studies.py runs them at full size."""

import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax.experiment.estimates import mean_of
from tests import drawn

# The paper's own strategies send orders of other sizes than its feedback was matched at.
other_sizes = pytest.mark.filterwarnings("ignore:These market orders.* lie outside the range")


def assert_above(a, b, errors=3):
    assert a[0] - b[0] > errors * np.hypot(a[1], b[1]), f"{a} is not clearly above {b}"


def test_predictiveness_is_drawn_with_feedback_and_without(msft):
    result = qrjax.predictiveness(msft, 30, 16)
    (ax,) = drawn.figure_of(result).axes
    labels = {False: "without feedback", True: "with feedback"}
    groups = result.to_frame().groupby("feedback")
    for (feedback, rows), band in zip(groups, drawn.bands(ax), strict=True):
        drawn.assert_line(drawn.line(ax, labels[feedback]), rows["horizon_s"], rows["mean_ticks"])
        np.testing.assert_allclose([band.low, band.high], [rows["low_ticks"], rows["high_ticks"]])


@pytest.mark.slow
def test_the_signal_predicts_and_less_so_with_feedback():
    result = qrjax.predictiveness("pfe-like", "15min", 1024, seed="0")
    last = result.to_frame().groupby("feedback").last()[["mean_ticks", "stderr_ticks"]].to_numpy()
    assert_above(last[0], last[1])
    assert_above(last[1], (0, 0))


@pytest.mark.slow
@other_sizes
def test_self_impact_costs_the_high_frequency_strategy():
    grid = {"self_impact": [0, 1], "max_inventory": [60], "threshold": [0.85]}
    without, within = qrjax.sweep("pfe-like", "imbalance", grid, "30min", 4096).accounts
    assert_above(mean_of(without["pnl"] - within["pnl"]), (0, 0))


@other_sizes
def test_the_exponential_clock_overstates_fill_rates():
    exponential, mixture = (
        qrjax.trade("pfe-like", "imbalance", "10min", 256, clock=clock).statistics["fill_rate"]
        for clock in ("exponential", "mixture")
    )
    assert_above(exponential, mixture)
    assert exponential.value == pytest.approx(1, abs=0.01)


def test_passive_fills_are_adversely_selected():
    run = qrjax.trade("pfe-like", "market-maker", "10min", 64, record=["fills", "1s"])
    fills, grid = run.to_frame("fills"), run.to_frame("grid")
    fills = fills[fills["passive"]].assign(time_s=np.ceil(fills["time_ns"] * 1e-9) + 10)
    fills = pd.merge(fills, grid, on=["path", "time_s"])
    moves = (np.sign(fills["shares"]) * (fills["mid"] - fills["mid_before"])).groupby(fills["path"])
    assert_above((0, 0), mean_of(moves.mean().to_numpy()))
