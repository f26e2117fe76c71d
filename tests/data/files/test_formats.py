"""Every way of storing the same market gives the same events, and every bad file a message."""

import bz2
import gzip
import lzma
import zipfile

import databento_dbn as dbn
import numpy as np
import pandas as pd
import pytest
import zstandard
from pandas.testing import assert_frame_equal

from qrjax.data import limits
from qrjax.data.files import text
from qrjax.errors import QrjaxError
from tests.data.samples import (
    dbn_bytes,
    events,
    lobster,
    market,
    opened,
    raw,
    transcoded,
    write_pair,
)


@pytest.fixture(scope="module", params=["mbp-10", "mbo"])
def day(request):
    frame = market(300, request.param)
    return frame, events(frame)


@pytest.fixture(scope="module")
def pair():
    frames = lobster(market(400, "mbo"))
    return frames, events(frames).assign(day=np.int32(20240304))


def written(path, data):
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return path


@pytest.mark.parametrize(("version", "live"), [(1, False), (2, False), (3, False), (3, True)])
def test_dbn(tmp_path, day, version, live):
    dataset = opened(written(tmp_path / "day", dbn_bytes(day[0], version, live)))
    assert_frame_equal(dataset.to_frame(), day[1])
    assert dataset.symbol == "SYN"


def test_a_live_recording_of_version_1_with_the_times_of_sending(tmp_path):
    frame = market(300, "mbo")
    kind = dbn.SType.RAW_SYMBOL
    metadata = dbn.Metadata(
        dataset="XNAS.ITCH",
        start=0,
        stype_in=kind,
        stype_out=kind,
        schema=None,
        ts_out=True,
        version=1,
    )
    mapping = bytes(dbn.SymbolMappingMsgV1(0, 7, 0, "ASKED", "SYN", 0, 0))
    size = dbn.MBOMsg.size_hint
    body = dbn_bytes(frame)[-size * len(frame) :]
    records = [mapping, *(body[n : n + size] for n in range(0, len(body), size))]
    # A record's first byte is its length in words, and the time of sending adds two.
    sent = [bytes([record[0] + 2]) + record[1:] + bytes(8) for record in records]
    dataset = opened(written(tmp_path / "day", b"".join([metadata.encode(), *sent])))
    assert_frame_equal(dataset.to_frame(), events(frame))
    assert dataset.symbol == "SYN"


@pytest.mark.parametrize("encoding", ["csv", "json"])
@pytest.mark.parametrize("pretty", [False, True])
def test_databento_text(tmp_path, day, encoding, pretty):
    path = transcoded(dbn_bytes(day[0]), tmp_path / "day", encoding, pretty)
    assert_frame_equal(events(path), day[1])


@pytest.mark.parametrize(
    "change",
    [
        raw,
        lambda frame: frame.set_index("ts_recv"),
        lambda frame: frame.set_index("ts_event"),
        lambda frame: frame.rename(columns=str.upper).iloc[:, ::-1],
        lambda frame: frame.astype({n: "float32" for n in frame if "px" in n or n == "price"}),
        lambda frame: frame.astype({"action": "category", "size": float}),
        lambda frame: frame.assign(ts_event=frame["ts_event"].dt.tz_convert("Asia/Tokyo")),
        lambda frame: frame.assign(ts_event=frame["ts_event"].dt.tz_localize(None)),
    ],
)
def test_frames_and_parquet(tmp_path, day, change):
    frame = change(day[0])
    frame.to_parquet(tmp_path / "day")
    assert_frame_equal(events(frame), day[1])
    assert_frame_equal(events(tmp_path / "day"), day[1])


def in_two_frames(data):
    return zstandard.compress(data[:999]) + zstandard.compress(data[999:])


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, in_two_frames])
def test_compression_is_recognised_and_its_truncation_named(tmp_path, day, compress):
    for data in (dbn_bytes(day[0]), day[0].to_parquet()):
        packed = compress(data)
        assert_frame_equal(events(written(tmp_path / "day.bin", packed)), day[1])
        with pytest.raises(QrjaxError, match=r"cut\.bin .*(truncated|cannot be opened)"):
            opened(written(tmp_path / "cut.bin", packed[:-9]))


def test_a_misleading_suffix_does_no_harm(tmp_path, day):
    data = dbn_bytes(day[0])
    assert_frame_equal(events(written(tmp_path / "unpacked.dbn.gz", data)), day[1])
    with zipfile.ZipFile(tmp_path / "batch.zip", "w") as archive:
        archive.writestr("day.dbn.zst", gzip.compress(data))
    assert_frame_equal(events(tmp_path / "batch.zip"), day[1])


AS_SAVED = {
    "byte-order mark": lambda f: f.to_csv(index=False).encode("utf-8-sig"),
    "utf-16 with tabs": lambda f: f.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: f.to_csv(index=False).encode("utf-16-be"),
    "crlf": lambda f: f.to_csv(index=False, lineterminator="\r\n"),
    "cr": lambda f: f.to_csv(index=False, lineterminator="\r"),
    "decimal commas": lambda f: f.to_csv(index=False, sep=";", decimal=","),
    "upper case": lambda f: f.to_csv(index=False).upper(),
    "lower case": lambda f: f.to_csv(index=False).lower(),
    "column order": lambda f: f.iloc[:, ::-1].to_csv(index=False),
    "index": lambda f: f.to_csv(),
    "index with no header": lambda f: f.to_csv(index_label=False),
    "title": lambda f: "Book for März 2024,,,\n\n".encode("cp1252") + f.to_csv().encode(),
    "blank rows": lambda f: f.to_csv(index=False).replace("\n", "\n\n , \n", 40),
    "empty cells": lambda f: f.to_csv(index=False).replace(
        "\n", f"\n{',' * (f.shape[1] - 1)}\n", 5
    ),
    "quotes": lambda f: f.to_csv(index=False, quoting=1),
    "spaces": lambda f: f.to_csv(index=False).replace(",", ", "),
    "delimiter at the end": lambda f: f.assign(**{"": ""}).to_csv(index=False),
    "exponents": lambda f: f.to_csv(index=False).replace(",1000,", ",1e+03,"),
    "no last newline": lambda f: f.to_csv(index=False).rstrip(),
}


@pytest.mark.parametrize("form", AS_SAVED)
def test_csv_as_people_save_it(tmp_path, monkeypatch, pair, form):
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 20_001)
    for frame in (market(200), pair[1]):
        path = written(tmp_path / "saved.csv", AS_SAVED[form](frame))
        assert_frame_equal(events(path), events(frame))

    messages, book = pair[0]
    named = [
        messages.set_axis(["Time", "Type", "Order ID", "Size", "Price", "Direction"], axis=1),
        book.set_axis(
            [
                f"{s}_{f}_{n}"
                for n in range(1, 11)
                for s in ("ask", "bid")
                for f in ("price", "size")
            ],
            axis=1,
        ),
    ]
    for frame, path in zip(named, write_pair(tmp_path, pair[0]), strict=True):
        written(path, AS_SAVED[form](frame))
    assert_frame_equal(events(path), pair[1])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"suffix": ".csv.gz"},
        {"suffix": ".csv.zip"},
        {"header": True},
        {"index": True},
        {"header": True, "index": True},
        {"sep": ";", "decimal": ","},
    ],
)
def test_either_lobster_file_finds_the_other(tmp_path, pair, options):
    paths = write_pair(tmp_path, pair[0], **options)
    for sources in (*paths, paths, tmp_path, tmp_path / "SYN*"):
        dataset = opened(sources)
        assert_frame_equal(dataset.to_frame(), pair[1])
        assert (dataset.symbol, dataset.notes) == ("SYN", ())


def test_a_pair_with_a_delimiter_at_the_end(tmp_path, pair):
    for path in write_pair(tmp_path, pair[0]):
        path.write_text(path.read_text().replace("\n", ",\n"))
    assert_frame_equal(opened(tmp_path).to_frame(), pair[1])


def test_a_zipped_pair_with_a_seventh_column(tmp_path, pair):
    messages, book = pair[0]
    with zipfile.ZipFile(tmp_path / "sample.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("ReadMe.txt", "About the sample")
        for path in write_pair(tmp_path, (messages.assign(firm="null"), book)):
            archive.write(path, f"inner/{path.name}")
            archive.writestr(f"__MACOSX/._{path.name}", "\0")
    assert_frame_equal(events(tmp_path / "sample.zip"), pair[1])


def test_bad_lobster_pairs(tmp_path, pair):
    messages, book = pair[0]
    for frames, message in [
        ((messages, book.iloc[:-3]), "order book file is truncated"),
        ((messages, book.iloc[:, :10]), "4 for each level"),
        ((messages.iloc[1:], book.iloc[:-1]), "does not match its order book"),
        ((book, messages), "message file first"),
        ((messages, book / 1e4), "order book that has .* whole number"),
    ]:
        with pytest.raises(QrjaxError, match=message):
            opened(write_pair(tmp_path, frames))
    paths = write_pair(tmp_path, pair[0])
    paths[1].unlink()
    with pytest.raises(QrjaxError, match="half of a LOBSTER pair"):
        opened(paths[0])


def test_a_bad_cell_is_named_with_its_line(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 20_001)
    frame = market(200).astype({"ask_px_01": object})
    frame.loc[150, "ask_px_01"] = "3 0.02"
    path = written(tmp_path / "day.csv", "Title\n\n" + frame.to_csv().replace("\n99,", "\n\n99,"))
    with pytest.raises(QrjaxError, match=r"day\.csv has '3 0\.02' in ask_px_01 on line 155"):
        opened(path)


def test_a_row_of_units_is_not_passed_over(tmp_path):
    table = events(market(200))
    saved = table.to_csv(index=False).replace("\n", f"\n{','.join(['ms'] * table.shape[1])}\n", 1)
    with pytest.raises(QrjaxError, match=r"'ms'"):
        opened(written(tmp_path / "table.csv", saved))


def test_a_stray_quotation_mark_swallows_no_rows(tmp_path):
    table = events(market(200)).assign(note="fine")
    table.loc[[20, 30], "note"] = ["STRAYlate", "lateSTRAY"]
    path = written(tmp_path / "table.csv", table.to_csv(index=False).replace("STRAY", '"'))
    with pytest.raises(QrjaxError, match="line 22, where a quotation mark is not closed"):
        opened(path)


def test_times_that_a_spreadsheet_rounded(tmp_path, pair):
    frame = raw(market(300))
    for times in (
        frame["ts_event"].map("{:.5E}".format),
        "3/4/2024 15:00",
        frame["ts_event"] * 1.0,
    ):
        with pytest.raises(QrjaxError, match=r"spreadsheet .* rounded"):
            opened(written(tmp_path / "day.csv", frame.assign(ts_event=times).to_csv()))
    with pytest.raises(QrjaxError, match="in time_ns on line 2, which a spreadsheet has rounded"):
        opened(written(tmp_path / "table.csv", pair[1].assign(time_ns="3.6E+13").to_csv()))
    fifteen_digits = frame.assign(ts_event=frame["ts_event"] // 10**4 * 10**4)
    assert "rounded to 10,000 ns" in opened(fifteen_digits).notes[0]
    assert "spreadsheet" in opened(write_pair(tmp_path, pair[0], float_format="%.5f")).notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (gzip.compress(b""), "is empty"),
        (b"Dear reader,\nhello.\n", "not market data"),
        (b"date,open,high,low,close\n2024-01-02,1,2,1,2\n", "not market data"),
        (bytes(range(256)) * 9, "not market data"),
        (b'{"a": 1}\n', "not market data"),
        (b"7z\xbc\xaf\x27\x1c", "7z archive"),
        (b"\x50\x2a\x4d\x18\x04\0\0\0", "compressed by pzstd"),
        (b"time,price\n1,2\0\n", "zero byte on line 2"),
        (b"PAR1" + bytes(99), "truncated parquet"),
        (b"DBN\x09\0\0\0\0", "DBN version 9"),
        (b"ts_event,action,side,price,size\n", "no rows"),
        (b"ts_event,rtype,open,high,low\n1,33,2,3,4\n", "schema ohlcv-1m"),
        (b"1," * limits.LINE_BYTES, "longer than the limit"),
        (b"1,2,3\n" + b"1" * (limits.LINE_BYTES + 1) + b"\n1,2,3\n", "longer than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_kinds_of_file(tmp_path, content, message):
    with pytest.raises(QrjaxError, match=rf"wrong\.csv .*{message}"):
        opened(written(tmp_path / "wrong.csv", content))


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "EXPANSION_GRACE_BYTES", 1 << 20)
    bomb = zstandard.compress(market(99).to_csv().encode() + b"\n" * (1 << 28))
    monkeypatch.setattr(limits, "EXPANSION", 50)
    with pytest.raises(QrjaxError, match="expands beyond the limit"):
        opened(written(tmp_path / "bomb.zst", bomb))
    for name in ("DAY_EVENTS", "RESTING_ORDERS", "BURST_ROWS", "QUEUE_SHARES"):
        with monkeypatch.context() as patch, pytest.raises(QrjaxError, match="which is the limit"):
            patch.setattr(limits, name, 1)
            opened(market(300, "mbo"))


@pytest.mark.parametrize("encoding", ["dbn", "live", "csv", "json", "parquet", "events"])
def test_damage_anywhere_gives_no_other_exception(tmp_path, encoding):
    frame, path = market(110), tmp_path / "day"
    if encoding in ("csv", "json"):
        data = transcoded(dbn_bytes(frame), path, encoding, pretty=True).read_bytes()
    elif encoding == "events":
        data = events(frame).to_csv().encode()
    elif encoding == "parquet":
        data = frame.to_parquet()
    else:
        data = dbn_bytes(frame, live=encoding == "live")
    with pytest.raises(QrjaxError, match="truncated"):
        opened(written(path, data[:-30]))

    rng, refused = np.random.default_rng(0), 0
    for _ in range(30):
        damaged = np.frombuffer(data, np.uint8).copy()
        damaged[rng.integers(len(data), size=6)] = rng.integers(256, size=6)
        try:
            assert isinstance(events(written(path, damaged.tobytes())), pd.DataFrame)
        except QrjaxError:
            refused += 1
    assert refused
