"""However a desk's system reports its fills, they add up to the orders that traded."""

import io

import numpy as np
import pandas as pd
import pytest

from qrjax import QrjaxError
from qrjax.calibration.impact.past_orders import read_past_orders
from tests.data.samples import CASES

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(rows are taken as fills|orders traded nothing):qrjax.QrjaxWarning"
)
FILLS = CASES / "desk-tables" / "fills"


def table(text):
    """Buys that arrived at 30.00 and lasted a minute, unless the text says otherwise."""
    frame = pd.read_csv(io.StringIO(text), sep=r"\s+", dtype=str, na_values=".")
    terms = {"Side": "1", "duration_s": 60, "arrival_price": 30}
    return frame.assign(**{name: x for name, x in terms.items() if name not in frame})


@pytest.mark.parametrize("name", ["fills", "reports", "fix_sides", "one_blank_id"])
def test_one_set_of_orders_in_four_layouts(anchored, name):
    whole = pd.read_csv(FILLS / "fix_sides.csv")
    ticks = (whole["fill_price"] - whole["arrival_price"]) * np.where(whole["side"] == 1, 100, -100)
    orders = np.array(read_past_orders(FILLS / f"{name}.csv", anchored))
    np.testing.assert_allclose(orders[:, :60], [whole["qty"], whole["duration_s"], ticks])
    np.testing.assert_allclose(orders[:, 60:].ravel(), [500, 5, 0.5] if "blank" in name else [])


LIFE = """OrderID ClOrdID ExecID ExecType OrdStatus OrderQty LastQty LastPx CumQty LeavesQty AvgPx
    A a1 e1 0 0 900   0     0   0 900     0
    A a1 e2 F 1 900 100 30.01 100 800 30.01
    A a2 e3 5 1 800   0     0 100 700 30.01
    A a2 e4 F 1 800 300 30.05 400 400 30.04
    A a2 e5 4 4 800   0     0 400   0 30.04
    B b1 e6 8 8 500   0     0   0   0     0"""


@pytest.mark.parametrize(
    "reports",
    [
        table(LIFE),
        table(LIFE)[::-1],
        table(LIFE).drop(columns="AvgPx"),
        table(LIFE).drop(columns=["LastQty", "LastPx"]),
        table(LIFE).drop(columns=["CumQty", "ExecType"]),
        table(LIFE).iloc[[0, 1, 1, 3, 3]].drop(columns="CumQty"),
        table(LIFE).iloc[[3]],
        table("""ClOrdID OrigClOrdID LastQty LastPx
            a1  . 100 30.01
            a2 a1   0     0
            a3 a2 300 30.05"""),
        table("""OrderID ExecID ExecRefID ExecType LastQty LastPx CumQty AvgPx
            A 1 . F 100 30.01 100 30.01
            A 2 . F 700 30.09 800 30.08
            A 3 2 H 700 30.09 100 30.01
            A 4 . F 200 30.50 300 30.34
            A 5 4 G 250 30.40 350 30.29
            A 6 5 G 300 30.05 400 30.04"""),
        table("""OrderID ExecID ExecRefID ExecTransType ExecType LastShares LastPx
            A 1 . 0 1 100 30.01
            A 2 . 0 1 700 30.09
            A 3 2 1 1 700 30.09
            A 4 . 0 1 200 30.50
            A 5 4 2 2 300 30.05
            A 0 . 3 2 300 30.05"""),
        table("""parent_id order_id Qty FilledQty AvgPx
            P a 500 100 30.01
            P b 500 300 30.05"""),
        table("""parent_id ClOrdID CumQty AvgPx
            P a 100 30.01
            P b  50 30.00
            P b 300 30.05"""),
        table("""order_id qty arrival_price fill_price ccy
            A 400 3000 3004 GBp"""),
    ],
)
def test_an_order_of_400_shares_at_four_ticks(anchored, reports):
    np.testing.assert_allclose(read_past_orders(reports, anchored), [[400], [60], [4]])


def test_ids_that_begin_anew_each_day(anchored):
    fills = table("""date id qty arrival_price fill_price
        20240304 1 100 30 30.01
        20240304 1 100 30 30.01
        20240305 1 500 31 31.02""")
    assert read_past_orders(fills, anchored).shares.tolist() == [200, 500]
    with pytest.raises(QrjaxError, match="add a column date"):
        read_past_orders(fills.drop(columns="date"), anchored)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ClOrdID OrderQty fill_price\nA 400 30\nA 400 30", "OrderQty would be counted twice"),
        ("id qty fill_price\nA 100 30\nA 100 30\n. 100 30", "empty cell in id .* another row's"),
        ("trade_id qty fill_price\nA 100 30\nA 100 30", "order_id for an order's"),
        ("LastQty LastPx\n100 30", "Add a column order_id"),
        ("id LastQty AvgPx\nA 100 30.01\nA 300 30.04", "the mean so far"),
        ("id CumQty fill_price\nA 100 30.01\nA 400 30.05", "one fill's"),
        ("id CumQty LastPx\nA 400 30.05", "both arrival_price and fill_price"),
        ("id LastQty LastPx CumQty\nA 300 30.05 400", "Give every fill"),
        ("id OrderQty LastQty LastPx\nA 400 300 30\nA 400 300 30", "less than that order's"),
        ("id OrderQty LeavesQty AvgPx\nA 400 100 30", "may not have traded"),
        ("id ExecType LastQty LastPx\nA F 100 30\nA H 100 30", "a fill that cannot be found"),
        ("id ExecID ExecRefID LastQty LastPx\nA 1 . 9 30\nA 2 1 9 30", "Give ExecType"),
        ("id ExecID LastQty LastPx\nA 1 100 30\nA 1 200 30", "of another size"),
        ("id status LastQty LastPx\nA Busted 100 30", "only the fills that stand"),
        ("id status LastQty LastPx\nA Cancelled 100 30", "may not stand"),
        ("id qty fill_price\nA 100 30\nA -100 30", "not that of its side"),
        ("id qty fill_price\n1.23457E+17 100 30", "lost its last digits"),
        ("id qty fill_price block_id\nA 100 30 7", "not understood.*: block_id"),
        ("id date qty fill_price\nA 20240304 9 30\nA 20240305 9 30", "on another date"),
    ],
)
def test_what_cannot_be_added_up_is_refused(anchored, text, message):
    with pytest.raises(QrjaxError, match=message):
        read_past_orders(table(text), anchored)


def test_fills_without_ids_are_told_from_orders_with_round_terms(anchored):
    with pytest.raises(QrjaxError, match="add a column order_id"):
        read_past_orders(pd.read_csv(FILLS / "fills.csv").drop(columns="order_id"), anchored)
    random = np.random.default_rng(0)
    orders = {
        "side": random.choice(["buy", "sell"], 2000),
        "shares": 1000,
        "duration_s": random.choice([300, 600], 2000),
        "arrival_price": 30 + random.integers(50, size=2000) / 100,
        "slippage_ticks": 1,
    }
    assert len(read_past_orders(orders, anchored).shares) == 2000
