"""A tear sheet's figures are those of the run's own records."""

import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax.trading import MarketMaker
from tests.studies.strategies.samples import VENUE, Busy


@pytest.mark.filterwarnings("ignore:These market orders.* lie outside the range")
def test_the_tear_sheet_equals_a_plain_reading_of_the_records(busy_run, msft):
    sheet = qrjax.judge(msft, Busy(), "60s", 16, venue=VENUE, horizons="1s,10s", seed=3)
    fills = busy_run.to_frame("fills")
    grid = busy_run.to_frame("grid")
    pnl = grid.pivot(index="time_s", columns="path", values="pnl")
    position = grid.pivot(index="time_s", columns="path", values="position")
    gains = pnl.iloc[::6].diff().dropna().to_numpy()
    expected = {
        "pnl": busy_run.pnl.value,
        "drawdown": (pnl.cummax() - pnl).max().mean(),
        "inventory": position.abs().to_numpy().mean(),
        "sharpe": gains.mean() / gains.std() * (252 * 6.5 * 600) ** 0.5,
    }
    assert {name: sheet.statistics[name].value for name in expected} == pytest.approx(
        expected, rel=1e-3
    )
    later = pd.merge(fills.assign(time_s=np.ceil(fills["time_ns"] * 1e-9 + 10)), grid)
    for role, own in later.groupby(later["passive"].map({True: "passive", False: "aggressive"})):
        edge = (own["shares"] * (own["mid"] - own["price"])).sum() / own["shares"].abs().sum()
        assert sheet.markouts[role][1].value == pytest.approx(edge)


def test_a_tear_sheet_names_like_strategies_and_no_thin_markout_sets_its_axis(msft):
    maker = MarketMaker(threshold=0.5)
    other = MarketMaker(threshold=0.9)
    sheet = qrjax.judge(msft, maker, "60s", 64, against=other, horizons=[1, 10, 30])
    sheet.paths["passive"][0, -1] = 40 * sheet.paths["passive_shares"][:, -1].sum()
    assert sheet.markouts["passive"][-1].value > 30
    table, *_, markouts = sheet.plot().axes
    headings = {x.get_text() for x in table.texts}
    assert {"MarketMaker\nthreshold=0.5", "MarketMaker\nthreshold=0.9"} <= headings
    low, high = markouts.get_ylim()
    assert -2 < low < sheet.markouts["passive"][0].value < high < 2
