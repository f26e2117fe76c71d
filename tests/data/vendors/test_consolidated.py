"""Databento's CMBP-1, which is read, and TBBO, which only looks like MBP-1."""

import databento_dbn as dbn
import pytest

from tests.data.samples import brief, dbn_bytes, events, market, refused, transcoded

CONSOLIDATED, NASDAQ, FINRA = 93, 81, 82


@pytest.mark.parametrize("encoding", ["dbn", "csv", "json"])
def test_cmbp1_is_one_book_without_the_prints_off_it(tmp_path, encoding):
    rows = [
        (0, CONSOLIDATED, "A", "B", 500, 500),
        (1, CONSOLIDATED, "A", "B", 200, 700),
        (2, NASDAQ, "T", "A", 300, 700),
        (2, CONSOLIDATED, "C", "B", 300, 400),
        (3, FINRA, "T", "N", 100, 400),
        (3, CONSOLIDATED, "C", "B", 100, 300),
        (4, NASDAQ, "T", "N", 50, 300),
        (4, CONSOLIDATED, "C", "B", 50, 250),
    ]
    kinds = {"stype_in": dbn.SType.RAW_SYMBOL, "stype_out": dbn.SType.INSTRUMENT_ID}
    data = dbn.Metadata(dataset="XNAS.BASIC", start=0, schema=dbn.Schema.CMBP_1, **kinds).encode()
    for second, publisher, action, side, size, bids in rows:
        time = (1_709_564_400 + second) * 10**9
        best = dbn.ConsolidatedBidAskPair(27 * 10**9, 2701 * 10**7, bids, 900, NASDAQ, NASDAQ)
        data += bytes(
            dbn.CMBP1Msg(
                rtype=dbn.RType.CMBP_1.value,
                publisher_id=publisher,
                instrument_id=7,
                ts_event=time,
                ts_recv=time,
                price=27 * 10**9,
                size=size,
                action=dbn.Action(action),
                side=dbn.Side(side),
                flags=0 if action == "T" else 128,
                levels=best,
            )
        )
    path = tmp_path / f"top.{encoding}"
    if encoding == "dbn":
        path.write_bytes(data)
    else:
        transcoded(data, path, encoding, pretty=True)
    assert brief(events(path)) == [
        ("add", -1, 1, 200),
        ("trade", -1, 1, 300),
        ("cancel", -1, 1, 100),
        ("trade", -1, 1, 50),
    ]


def test_tbbo_is_refused_as_a_table_too(tmp_path):
    trades = market(300).query("action == 'T'").filter(regex=r"^(?!.*_0[1-9]$)")
    refused(trades, "schema tbbo")
    refused(transcoded(dbn_bytes(trades), tmp_path / "a.csv", "csv", pretty=True), "schema tbbo")
