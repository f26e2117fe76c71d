"""The vendors' own files."""

import io
import itertools

import databento_dbn
import numpy as np
import pandas as pd
import pytest
import zstandard
from pandas.testing import assert_frame_equal

from qrjax.data.events import messages as shared_pass
from qrjax.data.events.feed import EMPTY, LEVELS
from qrjax.data.files.streams import File
from qrjax.data.vendors.databento.dbn import read_dbn
from qrjax.data.vendors.databento.orders import OrderBook
from qrjax.errors import QrjaxError
from qrjax.model.events import ADD, TRADE
from tests.data.samples import by_price, events, opened
from tests.reference import readers as reference


@pytest.fixture(scope="module")
def msft(real_data):
    return opened(real_data / "msft-hour", hours="all")


@pytest.fixture(scope="module")
def msft_frames(real_data):
    return [pd.read_csv(path, header=None) for path in sorted(real_data.glob("msft-hour/*"))]


@pytest.fixture
def mended_aapl(real_data, tmp_path):
    (original,) = real_data.glob("aapl-mbp10/*.csv")
    lines = original.read_text().splitlines()
    lines[21] = lines[21].replace(" ", "")
    (tmp_path / "aapl.csv").write_text("\n".join(lines))
    return tmp_path / "aapl.csv"


def test_the_counts_of_the_msft_hour(msft):
    table = msft.to_frame()
    modelled = (table["kind"] == "create") | (table["ask_price"] - table["bid_price"] == 1)
    assert (msft.mes, msft.tick, msft.symbol, msft.notes) == (
        (300, 200, 300, 200),
        0.01,
        "MSFT",
        (),
    )
    assert (msft.account.rows, msft.account.trades, modelled.sum()) == (133_175, 2_177, 57_082)
    assert abs(msft.account.events - 97_426) <= 1


def test_the_msft_hour_equals_the_plain_reference(msft, msft_frames):
    expected, mes = reference.lobster_events(*msft_frames)
    assert msft.to_frame()[reference.CHECKED].to_numpy().tolist() == expected
    assert msft.mes == mes


def test_the_msft_hour_as_mbp10_gives_the_same_events(msft, msft_frames):
    """An execution becomes a trade row with the book before it, and a last one a cancel row too."""
    messages, book = msft_frames
    seconds, code, _, size, price, direction = (messages[n] for n in range(6))
    midnight = pd.Timestamp("2012-06-21", tz="America/New_York").value
    rows = pd.DataFrame(
        {
            "ts_event": midnight + (seconds * 1e9).round().astype(int),
            "action": code.map({1: "A", 2: "C", 3: "C", 4: "C", 5: "T"}),
            "side": direction.map({1: "B", -1: "A"}).where(code != 5, "N"),
            "price": price / 1e4,
            "size": size,
            "flags": 130,
        }
    )
    fields = ("ask_px", "ask_sz", "bid_px", "bid_sz")
    book = book.set_axis([f"{field}_{n:02}" for n in range(10) for field in fields], axis=1)
    book = book.assign(**{name: book[name] / 1e4 for name in book if "px" in name})
    trades = rows.assign(action="T", side=direction.map({1: "A", -1: "B"}), flags=0)
    trades = trades.join(book.shift())[code == 4]
    mid_sweep = (code == 4) & (code.shift(-1) == 4) & (seconds == seconds.shift(-1))
    frame = pd.concat([trades, rows.join(book)[~mid_sweep]]).sort_index(kind="stable")
    assert_frame_equal(events(frame, hours="all"), msft.to_frame())


@pytest.mark.parametrize("symbol", ["TSLA", "NVDA", "AAPL"])
def test_four_encodings_give_identical_events(real_data, symbol):
    paths = sorted(real_data.glob("xnas-four-encodings/*"))
    first, *others = (events(path, symbol=symbol, hours="all") for path in paths)
    assert len(others) == 3
    for other in others:
        assert_frame_equal(other, first)
    for path in paths:
        with pytest.raises(QrjaxError, match="10 symbols: AAPL, AMGN, GILD, JPM, MSFT, NVDA"):
            opened(path)


def test_the_book_from_arl_orders_agrees_with_its_mbp10(real_data):
    """The third party's file has a row only where the ten levels change, and none for a fill.

    It also folds each execution into one trade row that shows the book after it.
    """
    mbo, mbp = (pd.read_csv(real_data / "arl-mbo-and-mbp10" / n) for n in ("mbo.csv", "mbp.csv"))
    built = by_price(mbo)
    levels = [name for name in built if "_px_" in name or "_sz_" in name]
    ours, theirs = (
        frame.groupby("sequence")[levels].nth(-1).set_axis(frame["sequence"].unique())
        for frame in (built, mbp)
    )
    assert len(theirs) > 3000
    assert_frame_equal(ours.loc[theirs.index], theirs, check_dtype=False)
    assert_frame_equal(events(mbo, hours="all"), events(built, hours="all"))
    with pytest.raises(QrjaxError, match="sides may be reversed"):
        opened(mbp, hours="all")


@pytest.mark.parametrize("name", ["clx5-no-snapshot.mbo.dbn", "esm4-snapshot.mbo.dbn.zst"])
@pytest.mark.slow
@pytest.mark.oldest
def test_cme_books_equal_the_plain_ones_from_databentos_decoder(real_data, name):
    path = real_data / "cme-mbo" / name
    data = path.read_bytes()
    if path.suffix == ".zst":
        data = zstandard.ZstdDecompressor().stream_reader(io.BytesIO(data)).read()
    decoder = databento_dbn.DBNDecoder()
    decoder.write(data)
    decoded = decoder.decode()[1:]
    records = [(str(r.action), str(r.side), r.price, r.size, r.order_id) for r in decoded]
    with File(path).open() as stream:
        (batch,) = read_dbn(stream)
    built = reference.listed_books(OrderBook().apply(batch).after)
    assert built == list(reference.books_from_orders(records, LEVELS))

    dataset = opened(path, hours="all")
    assert (dataset.symbol, dataset.tick) in (("CLX5", 0.01), ("ESM4", 0.25))
    assert any("without a snapshot" in note for note in dataset.notes) == ("no-snapshot" in name)


def test_databentos_test_files_are_read_or_refused_by_schema(real_data):
    paths = sorted(real_data.glob("dbn-test-files/*/*"))
    assert len(paths) == 25
    for path in paths:
        schema = path.name.split(".")[1]
        if schema == "trades":
            with pytest.raises(QrjaxError, match=f"schema {schema},"):
                opened(path, hours="all")
            continue
        try:
            assert opened(path, hours="all").account.rows in (2, 4)
        except QrjaxError as error:  # so few rows may hold no two-sided book
            assert "2  rows read" in str(error) or "4  rows read" in str(error)


def test_aapl(real_data, mended_aapl):
    with pytest.raises(QrjaxError, match="in bid_px_02 on line 22"):
        opened(real_data / "aapl-mbp10", hours="all")
    dataset = opened(mended_aapl, hours="all")
    assert dataset.tick == 0.01
    assert len(dataset.notes) == 1
    assert "ticks of 0.01, and a market holds up to 5" in dataset.notes[0]
    rows = pd.read_csv(mended_aapl)
    table = dataset.to_frame()
    for aggressor, side in (("B", 1), ("A", -1)):
        reported = rows.loc[(rows["action"] == "T") & (rows["side"] == aggressor), "size"].sum()
        assert table.loc[table["side"] == side, "filled"].sum() == reported


@pytest.mark.parametrize(
    ("pattern", "symbol"),
    [
        ("msft-hour", None),
        ("msft-excerpt", None),
        ("aapl", None),
        ("arl-mbo-and-mbp10/mbo.csv", None),
        ("xnas-four-encodings/*.zst", "TSLA"),
        ("xnas-four-encodings/*.zst", "NVDA"),
        ("cme-mbo/cl*", None),
        ("cme-mbo/es*", None),
    ],
)
def test_the_changes_lead_to_the_vendors_next_book(
    real_data, mended_aapl, monkeypatch, pattern, symbol
):
    found = []
    find_changes = shared_pass.find_changes

    def spy(books, usable, prints, **options):
        found.append((books, usable, find_changes(books, usable, prints, **options)))
        return found[-1][-1]

    monkeypatch.setattr(shared_pass, "find_changes", spy)
    opened(mended_aapl if pattern == "aapl" else real_data / pattern, symbol=symbol, hours="all")

    checked = 0
    for books, usable, changes in found:
        rows = zip(*(column.tolist() for column in changes), strict=True)
        by_step = {step: list(group) for step, group in itertools.groupby(rows, lambda r: r[0])}
        prices, sizes = (array.transpose(2, 0, 1).tolist() for array in books)
        for step, (at, side) in itertools.product(np.flatnonzero(usable), enumerate((-1, 1))):
            book, after = (
                dict(zip(prices[n][at], sizes[n][at], strict=True)) for n in (step, step + 1)
            )
            in_view = min(max(book), max(after), EMPTY - 1)
            for _, kind, _, price, size in (c for c in by_step.get(step, ()) if c[2] == side):
                assert kind != TRADE or price == min(p for p in book if book[p])
                book[price] = book.get(price, 0) + (size if kind == ADD else -size)
                checked += 1
            book, after = ({p: b[p] for p in b if b[p] and p <= in_view} for b in (book, after))
            assert book == after
    assert checked > 100
