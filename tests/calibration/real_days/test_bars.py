import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax.calibration.real_days.following import brownian_bridge


def bars(count, ticks, seed=5):
    closes = 30.5 + 0.01 * np.random.default_rng(seed).normal(0, ticks, count).cumsum()
    return pd.Series(closes, 60.0 * np.arange(count))


def test_a_bridge_meets_every_bar_and_is_a_random_walk_between_them():
    closes = bars(400, 3.3) / 0.01
    times, prices = brownian_bridge(closes.index.to_numpy(), closes.to_numpy())
    np.testing.assert_allclose(np.interp(closes.index, times, prices), closes)
    moves = np.diff(np.interp(np.arange(0, times[-1], 10), times, prices))
    assert moves.var() == pytest.approx(3.3**2 / 6, rel=0.15)
    assert abs(np.corrcoef(moves[1:], moves[:-1])[0, 1]) < 3 / len(moves) ** 0.5


@pytest.mark.slow
def test_the_mid_is_no_easier_to_forecast_as_a_bar_closes(anchored):
    """With each bar held until the next, the momentum at a close would be 0.78 higher."""
    closes = bars(240, 3.3)
    day = qrjax.follow(anchored, prices=closes)
    run = qrjax.simulate(day, closes.index[-1], 16, record="1s")
    mids = run.to_frame()["mid"].to_numpy().reshape(16, -1).mean(0)

    def momentum(second):
        at = second + 60 * np.arange(238)
        return np.corrcoef(mids[at] - mids[at - 15], mids[at + 2] - mids[at])[0, 1]

    assert momentum(60) == pytest.approx(momentum(30), abs=3 * (2 / 238) ** 0.5)


def test_a_day_far_wilder_than_the_market_is_refused_with_its_cure(anchored):
    with pytest.raises(qrjax.QrjaxError, match=r"stress\(market, volatility=[34]"):
        qrjax.follow(anchored, prices=bars(60, 13))


def test_bars_beside_a_forecast_must_say_which_price_stood_at_their_time(anchored):
    closes = bars(20, 3.3)
    table = pd.DataFrame({"time_s": closes.index, "open": closes.shift().bfill(), "close": closes})
    assert qrjax.follow(anchored, prices=table).day.duration == 19 * 60
    with pytest.raises(qrjax.QrjaxError, match="their starts or their ends"):
        qrjax.follow(anchored, prices=table, forecast=closes.diff())
