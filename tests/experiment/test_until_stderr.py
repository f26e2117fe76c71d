"""Every study stops at the first stage that has the stated error."""

import numpy as np
import pandas as pd
import pytest

import qrjax

ORDER = (6000, "20s")


def test_costs_stop_at_the_first_stage_with_that_error_in_bps_or_as_a_share(anchored):
    before, there = (qrjax.costs(anchored, *ORDER, paths=n)[0] for n in (128, 256))
    wanted = (before.bps.stderr + there.bps.stderr) / 2
    for until in (wanted, f"{wanted:.9f}bps", f"{100 * wanted / there.bps.value}%"):
        (cost,) = qrjax.costs(anchored, *ORDER, paths=10**5, until_stderr=until, threads=3)
        np.testing.assert_array_equal(cost.paths["total"], there.paths["total"])


def test_every_order_must_have_it_and_too_few_paths_are_reported(anchored):
    costs = qrjax.costs(anchored, [600, 6000], "20s", paths=10**5, until_stderr="3%")
    assert all(x.bps.stderr <= 0.03 * x.bps.value for x in costs)
    with pytest.warns(
        qrjax.QrjaxWarning, match="After all 100 paths.*% of the mean, not yet 0.01%"
    ):
        qrjax.costs(anchored, *ORDER, paths=100, until_stderr="0.01%")


def test_a_checkpoint_resumes_to_the_same_stop(anchored, tmp_path):
    def run(paths, **options):
        return qrjax.costs(anchored, *ORDER, paths=paths, until_stderr="2%", **options)[0]

    with pytest.warns(qrjax.QrjaxWarning, match="After all 70 paths"):
        run(70, checkpoint=tmp_path)
    assert run(10**5, checkpoint=tmp_path).bps == run(10**5).bps


@pytest.mark.slow
@pytest.mark.filterwarnings("error:After all")  # the schedule's probes have no such aim
def test_a_schedule_and_a_tear_sheet_keep_their_pairs(anchored):
    best = qrjax.schedule(anchored, *ORDER, paths=10**5, until_stderr="3%")
    assert best.cost.bps.stderr <= 0.03 * best.cost.bps.value
    assert len(best.cost.paths["total"]) == len(best.twap.paths["total"]) < 10**4

    other = qrjax.trading.MarketMaker(threshold=0.3)
    wanted = qrjax.judge(anchored, "market-maker", 20, 64).pnl.stderr / 2
    sheet = qrjax.judge(anchored, "market-maker", 20, 10**5, against=other, until_stderr=wanted)
    assert sheet.pnl.stderr <= wanted
    assert 64 < len(sheet.final["pnl"]) == len(sheet.other.final["pnl"]) < 10**4


def test_impact_takes_ticks_or_a_share_of_its_peak(anchored):
    def curve(paths, **options):
        order = qrjax.Metaorder.twap(anchored, shares=6000, duration=20)
        return qrjax.impact(anchored, order, paths, observe=20, **options).curve

    there = curve(256)
    wanted = (curve(128).stderr.max() + there.stderr.max()) / 2
    for until in (wanted, f"{wanted:.9f} ticks", f"{100 * wanted / there.peak.value}%"):
        assert curve(10**5, until_stderr=until).paths == 256


@pytest.mark.slow
def test_on_a_real_day_the_error_is_that_of_the_impact_and_not_of_one_of_its_two_runs(anchored):
    seconds = np.arange(41.0)
    day = qrjax.follow(anchored, pd.Series(30 + 0.001 * seconds, seconds))
    order = qrjax.Metaorder.twap(day, shares=6000, duration=20)
    wanted = 0.9 * qrjax.impact(day, order, 1024).curve.stderr.max()
    curve = qrjax.impact(day, order, 10**5, until_stderr=wanted).curve
    assert curve.stderr.max() <= wanted
    assert curve.paths < 3000


@pytest.mark.slow
def test_each_of_several_traders_gets_the_error(anchored):
    traders = ["market-maker", "imbalance"]
    wanted = max(x.pnl.stderr for x in qrjax.trade(anchored, traders, 10, 64)) / 2
    runs = qrjax.trade(anchored, traders, 10, 10**5, until_stderr=wanted)
    assert all(x.pnl.stderr <= wanted and len(x.final["pnl"]) < 10**4 for x in runs)


@pytest.mark.parametrize("until", [0, "-1%", "soon", "1 tick"])
def test_what_is_no_error_is_named(anchored, until):
    with pytest.raises(qrjax.QrjaxError, match="until_stderr"):
        qrjax.costs(anchored, *ORDER, until_stderr=until)
