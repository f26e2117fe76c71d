"""Files that a release has written open in every later one. Never change a stored file."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import qrjax
from qrjax.engine.running.block import BlockRunner

HERE = Path(__file__).parent
STORED = HERE / "format-1"


@pytest.mark.parametrize("name", ["events.parquet", "events.csv"])
def test_a_stored_event_table_opens(name):
    table = qrjax.read_events(STORED / name)
    assert (len(table), table["size"].sum(), table["time_ns"].max()) == (128, 40200, 9953610501)
    assert table.loc[0, ["tick", "mes_1", "mes_4"]].tolist() == [0.01, 200, 200]


def test_a_stored_model_opens_and_runs():
    market = qrjax.load(STORED / "model.qrjax")
    assert market.projection.features == (qrjax.model.TradeFlow(8),)
    assert (market.m_plus, market.m_minus, market.kernel.tau) == (0.03, 0.02, 20)
    assert (market.daily_profile, market.day_deviation) == ((1.25, 0.75), 0.1)
    assert market.provenance["events"] == 7130
    assert market.probabilities[30, 0] == pytest.approx(0.19551621)
    rate = qrjax.simulate(market, "10min", 256).events_per_hour
    assert rate.value == pytest.approx(market.events_per_hour, abs=4 * rate.stderr)


@pytest.mark.slow
def test_a_stored_anchored_model_opens_and_runs():
    market = qrjax.load(HERE / "format-2" / "model.qrjax")
    assert market.law[1:4] == pytest.approx((0.5, 0.25, 25.62644))
    assert market.law.steady_peak(1e5, 300) == pytest.approx(4.1539, rel=1e-4)
    assert market.order_flow.odd[4, 0] == pytest.approx(-0.5465713)
    rate = qrjax.simulate(market, "2min", 256).events_per_hour
    assert rate.value == pytest.approx(market.events_per_hour, abs=4 * rate.stderr)


def test_a_stored_order_flow_without_news_keeps_its_paths_and_its_checkpoint(tmp_path, starts):
    """The counts and the checkpoint are those of the release that wrote the model."""
    model, adds = HERE / "format-2" / "model.qrjax", [1574, 659, 219, 733, 1210, 317, 942, 533]
    assert np.sum(qrjax.simulate(model, 60, 8).final["add"] == adds) >= 6  # processors round apart
    shutil.copytree(HERE / "format-2" / "checkpoint", tmp_path / "checkpoint")
    starts.clear()
    final = qrjax.simulate(model, 60, 20, checkpoint=tmp_path / "checkpoint").final
    assert min(starts) == 8
    np.testing.assert_array_equal(final["add"][:8], adds)


def test_a_stored_order_flow_with_news_opens_and_runs():
    market = qrjax.load(HERE / "format-3" / "model.qrjax")
    assert market.anchor.pull == pytest.approx(3.045128)
    assert market.order_flow.news_even[4, 0] == pytest.approx(0.2174309)
    rate = qrjax.simulate(market, "2min", 256).events_per_hour
    assert rate.value == pytest.approx(market.events_per_hour, abs=4 * rate.stderr)


def test_the_checkpoint_of_a_stored_order_flow_with_news_resumes(tmp_path, starts):
    shutil.copytree(HERE / "format-3" / "checkpoint", tmp_path / "checkpoint")
    qrjax.simulate(HERE / "format-3" / "model.qrjax", 60, 20, checkpoint=tmp_path / "checkpoint")
    assert min(starts) == 8


def test_a_stored_checkpoint_that_is_named_by_what_it_holds_resumes(tmp_path, starts):
    shutil.copytree(HERE / "format-4" / "checkpoint", tmp_path / "checkpoint")
    model = HERE / "format-4" / "model.qrjax"
    qrjax.trade(model, "market-maker", 10, 20, checkpoint=tmp_path / "checkpoint")
    assert min(starts) == 8


def test_a_stored_law_with_its_own_half_lives_opens():
    market = qrjax.load(HERE / "format-4" / "model.qrjax")
    assert (market.law.y, market.law.half_lives[:2]) == (0.5, (300, 7200))
    assert market.law.steady_peak(1e5, 300) == pytest.approx(3.4896, rel=1e-4)


def test_a_stored_market_with_reactions_a_wide_spread_and_an_auction_opens_and_runs():
    market = qrjax.load(HERE / "format-4" / "built.qrjax")
    assert market.spread == pytest.approx(2.2, abs=1e-3)
    assert market.order_flow.leaps[4] == pytest.approx(0.12906356)
    assert (market.session.close_share, market.session.overnight) == (0.3, 0.7)
    adds = [591, 201, 137, 398, 306, 93, 107, 370]
    assert np.sum(qrjax.simulate(market, 600, 8).final["add"] == adds) >= 6


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_law_keeps_its_impact_and_has_its_y_restated(version, tmp_path):
    """Those formats defined Y by a tenth of an hour's volume in 10 minutes."""
    y = 0.7
    market = qrjax.load(HERE / f"format-{version}" / "model.qrjax")
    law = market.law
    peak = law.steady_peak(0.1 * law.volume, 600)
    assert peak == pytest.approx(y * law.volatility * 0.1**0.5, rel=1e-5)
    assert law.half_lives == (60, 600, 6000, 60_000)
    assert 0.6 * y < law.y < 0.85 * y
    market.save(tmp_path / "again.qrjax")
    assert qrjax.load(tmp_path / "again.qrjax").law == law


def test_the_stored_error_of_a_fitted_y_is_restated_with_it(tmp_path):
    stored = HERE / "format-2" / "model.qrjax"
    with zipfile.ZipFile(stored) as old, zipfile.ZipFile(tmp_path / "fitted.qrjax", "w") as new:
        header = json.loads(old.read("market.json"))
        header["anchor"]["basis"] = "fitted to 900 past orders (± 0.07, which costs leave out)"
        new.writestr("market.json", json.dumps(header))
        for name in set(old.namelist()) - {"market.json"}:
            new.writestr(name, old.read(name))
    anchor = qrjax.load(tmp_path / "fitted.qrjax").anchor
    assert anchor.y_range == pytest.approx((0.804 * anchor.y, 1.196 * anchor.y))
    assert anchor.basis == "fitted to 900 past orders"


@pytest.fixture
def starts(monkeypatch):
    """The first lane of each block that is run."""
    starts, run = [], BlockRunner.run
    monkeypatch.setattr(
        BlockRunner,
        "run",
        lambda self, lanes, *a: starts.append(lanes.start) or run(self, lanes, *a),
    )
    return starts


def test_a_stored_checkpoint_resumes(tmp_path, starts):
    shutil.copytree(STORED / "checkpoint", tmp_path / "checkpoint")
    with pytest.warns(qrjax.QrjaxWarning, match="first 8 paths .* earlier release"):
        final = qrjax.simulate(
            STORED / "model.qrjax", 60, 20, checkpoint=tmp_path / "checkpoint"
        ).final
    assert min(starts) == 8
    np.testing.assert_array_equal(final["add"][:8], [190, 145, 217, 113, 164, 112, 251, 148])
