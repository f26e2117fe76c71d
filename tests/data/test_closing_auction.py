"""Finding the closing auction's volume in each kind of feed."""

import numpy as np
import pandas as pd
import pytest

from qrjax.calibration.anchoring.intraday import with_close
from tests.data.samples import opened

TIMES = pd.date_range("2024-03-04 15:00", "2024-03-04 15:59:59", freq="1s")


def quotes():
    sizes = 1000 + 10 * (np.arange(len(TIMES)) % 7)
    return pd.DataFrame({"time": TIMES, "bid": 9.99, "bid_size": sizes, "ask": 10, "ask_size": 900})


def taq_trades(*rows):
    times, conditions, sizes = zip(*rows, strict=True)
    columns = {"date": 20240304, "time_m": times, "ex": "N", "tr_scond": conditions}
    return pd.DataFrame(columns | {"size": sizes, "price": 10.0, "tr_corr": 0})


def test_an_unmarked_auction_is_the_largest_group_of_prints_soon_after_the_close():
    prints = [("15:30:00", 10, 10), ("16:00:02", 10, 700), ("16:00:02", 10, 500)]
    prints += [("16:00:02", 10.01, 800), ("16:05:00", 10, 900), ("16:20:00", 10, 5000)]
    trades = pd.DataFrame(prints, columns=["time", "price", "size"])
    trades["time"] = pd.to_datetime("2024-03-04 " + trades["time"])
    assert opened(quotes(), trades=trades).closing_auctions == {20240304: (1200, 10)}
    assert opened(quotes(), trades=[trades, trades]).closing_auctions == {20240304: (1200, 10)}
    assert opened(quotes(), trades=trades[:1]).closing_auctions == {}


def test_the_official_close_does_not_count_the_auction_again():
    trades = taq_trades(("15:30:00", "@", 10), ("16:00:01", "6", 5000), ("16:00:01", "M", 5000))
    assert opened(quotes(), trades=trades).closing_auctions == {20240304: (5000, 10)}


def test_a_fit_takes_the_auctions_share_of_a_whole_day(anchored):
    whole_day = round(6.5 * anchored.volume_per_hour)
    for shares, share in ((whole_day // 3, 0.25), (100, 0)):
        trades = taq_trades(("15:30:00", "@", 10), ("16:00:01", "6", shares))
        market = with_close(anchored, opened(quotes(), trades=trades))
        assert market.closing_volume == pytest.approx(whole_day * share / (1 - share), rel=1e-3)


def test_madrids_auction_is_what_its_flags_say(real_data):
    (file,) = (real_data / "madrid").glob("TRD*_REP_*")
    trades = pd.read_csv(file, sep=";")
    flagged = trades["qty"][trades["mmt_flags"].str.startswith("1K")].sum()
    days = opened(real_data / "madrid" / "*_REP_*", hours="09:05-17:25")
    assert days.closing_auctions == {20251107: (flagged, 16.54)}
