"""Users' text stays text in every csv that is written."""

import csv
from pathlib import Path

import pandas as pd
import pytest

import qrjax
from qrjax.cli.output import save_table
from qrjax.data import write_events
from qrjax.execution.basket.order_table import read_orders

SYMBOLS = ["=1+1", "@SUM(1)", "+A1", "-A1", "'=A1", "'t Hooft", 'A,"B"', "BRK-B"]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_no_cell_is_a_formula_and_each_reads_back(tmp_path, dtype):
    symbols = pd.Series(SYMBOLS, dtype=dtype)
    orders = {"symbol": symbols, "shares": -5, "model": "msft-2012-anchored", "=x_note": "-1.5"}
    save_table(pd.DataFrame(orders), tmp_path / "out.csv")

    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert not any(cell[0] in "=+-@" for cell in [*header, *(row[0] for row in rows)])
    assert {(row[1], row[3]) for row in rows} == {("-5", "-1.5")}
    assert [row.symbol for row in read_orders(tmp_path / "out.csv")] == SYMBOLS


@pytest.mark.parametrize(("column", "message"), [("tz", "time zone"), ("day", "must hold numbers")])
def test_an_event_table_takes_no_text(tmp_path, column, message):
    events = qrjax.read_events(Path(__file__).parents[2] / "release/format-1/events.parquet")
    with pytest.raises(qrjax.QrjaxError, match=message):
        write_events(events.assign(**{column: "=1+1"}), tmp_path / "events.csv")
    assert not list(tmp_path.iterdir())
