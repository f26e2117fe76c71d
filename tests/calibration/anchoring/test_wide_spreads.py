"""Fits to stocks whose spread is several ticks, against their own data."""

import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax.data import open_days

SPREADS = {"ACX": 1.23, "IDR": 2.12, "SLR": 3.18}
"""The means over time, in ticks."""


@pytest.mark.slow
@pytest.mark.parametrize(
    "symbol", ["IDR", *(pytest.param(x, marks=pytest.mark.long) for x in ("ACX", "SLR"))]
)
@pytest.mark.filterwarnings("ignore:The clock of:qrjax.QrjaxWarning")
def test_a_madrid_stock_keeps_its_spread_its_bursts_and_its_markouts(real_data, symbol):
    days = open_days(sorted((real_data / "madrid").glob(f"*_{symbol}_*")))
    market = qrjax.fit(days)
    recorded = qrjax.simulate(market, "1h", 256, record="1min").recorded
    spread = np.mean(recorded["ask_price"] - recorded["bid_price"])
    assert spread == pytest.approx(SPREADS[symbol], rel=0.05)

    lines = qrjax.validate(market, days, 40).statistics
    for name in ("trades_within_10ms", "activity_std_30s", "response_to_trade", "trade_sign_acf1"):
        assert lines[name].verdict != "differs", lines[name]
    wide = lines["trades_at_wide_spread"]
    assert wide.verdict != "differs", wide
    for name in ("front_markout", "back_markout"):
        line = lines[name]
        assert abs(line.simulated - line.real) < max(0.15, (line.high - line.low) / 2), line


def test_a_spread_of_many_ticks_is_refused_with_the_reason(wide):
    table = qrjax.simulate(wide, "2min", 1, record="events").to_frame()
    wider = pd.DataFrame(table).assign(ask_price=table["ask_price"] + 4)
    cause = r"The mean spread is \d\.\d ticks of 0.005, and a market holds up to 5"
    with pytest.warns(qrjax.QrjaxWarning), pytest.raises(qrjax.QrjaxError, match=cause):
        qrjax.fit(wider)
