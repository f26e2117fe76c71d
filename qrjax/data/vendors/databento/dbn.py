"""Databento's binary encoding (DBN), versions 1 to 3.

Databento's library decodes the metadata and states the records' layouts, which are the same in
every version. The records are then viewed as arrays. Its `DBNDecoder` is not used for them, since
it makes a Python object of each and panics on one of the wrong length.
"""

import io
import itertools
from collections.abc import Iterator

import databento_dbn
import numpy as np
from jaxtyping import Shaped, UInt8

from qrjax._host.workers import raise_if_stopped
from qrjax.data.events.feed import EMPTY, LEVELS, BookSeries, queue_sizes
from qrjax.data.files.sheets import CHUNK_ROWS
from qrjax.data.tally import Damaged, Unreadable
from qrjax.data.vendors.databento import records
from qrjax.data.vendors.databento.records import Records, Symbology, Tenure, wrong_schema

MAGIC = b"DBN"

_NEWEST_VERSION = 3
_MOST_METADATA_BYTES = 1 << 28
_HEADER_BYTES = 16
_WORD_BYTES = 4
"""A record's first byte is its length in words, and the second is its type."""

_SYMBOL_MAPPING = 0x16
_RECORD_TYPES = {"mbp-1": 0x01, "mbp-10": 0x0A, "mbo": 0xA0, "cmbp-1": 0xB1}
_FIELDS = {
    _RECORD_TYPES["mbp-1"]: databento_dbn.MBP1Msg._dtypes,
    _RECORD_TYPES["mbp-10"]: databento_dbn.MBP10Msg._dtypes,
    _RECORD_TYPES["mbo"]: databento_dbn.MBOMsg._dtypes,
    _RECORD_TYPES["cmbp-1"]: databento_dbn.CMBP1Msg._dtypes,
}

RawRecords = Shaped[np.ndarray, " n"]
"""A structured array over the file's bytes, with Databento's names for its fields."""


def read_dbn(stream: io.BufferedReader) -> Iterator[Records]:
    """Read a DBN file in batches."""
    metadata = _read_metadata(stream)
    symbology = _symbology(metadata)
    schema = str(metadata.schema)
    if metadata.schema is None:
        batches = _live_batches(stream, metadata, symbology)
    elif schema in _RECORD_TYPES:
        batches = _uniform_batches(stream, _RECORD_TYPES[schema], metadata)
    else:
        raise wrong_schema(schema)
    first = next(batches, None)
    if first is None:
        return
    is_consolidated = first["rtype"][0] == _RECORD_TYPES["cmbp-1"]
    parsed = (_records(raw, symbology) for raw in itertools.chain([first], batches))
    yield from records.consolidate(parsed) if is_consolidated else parsed


def _damaged(detail: object) -> Damaged:
    return Damaged(f"is a damaged or truncated DBN file ({detail}). Download it again.")


def _read_metadata(stream: io.BufferedReader) -> databento_dbn.Metadata:
    prefix = stream.read(8)  # the magic, the version, and the length of the rest
    length = int.from_bytes(prefix[4:], "little")
    rest = stream.read(length) if length <= _MOST_METADATA_BYTES else b""
    if len(prefix) < 8 or len(rest) < length:
        raise _damaged("its metadata ends early")
    version = prefix[3]
    if version > _NEWEST_VERSION:
        raise Unreadable(
            f"is DBN version {version}, and versions up to {_NEWEST_VERSION} are known. "
            "Upgrade qrjax, or save the file as parquet or csv."
        )
    try:
        return databento_dbn.Metadata.decode(prefix + rest)
    except (databento_dbn.DBNError, ValueError) as error:
        raise _damaged(error) from error


def _symbology(metadata: databento_dbn.Metadata) -> Symbology:
    symbology: Symbology = {}
    for asked, intervals in metadata.mappings.items():
        for interval in intervals:
            start = interval["start_date"]
            end = interval["end_date"]
            records.add_mapping(symbology, asked, interval["symbol"], start, end)
    return symbology


def _layout(rtype: int, metadata: databento_dbn.Metadata) -> np.dtype:
    time_sent = [("ts_out", "u8")] if metadata.ts_out else []
    return np.dtype(_FIELDS[rtype] + time_sent)


def _uniform_batches(
    stream: io.BufferedReader, rtype: int, metadata: databento_dbn.Metadata
) -> Iterator[RawRecords]:
    layout = _layout(rtype, metadata)
    while stream.peek(1):
        yield _view(stream.read(CHUNK_ROWS * layout.itemsize), rtype, layout)


def _live_batches(
    stream: io.BufferedReader, metadata: databento_dbn.Metadata, symbology: Symbology
) -> Iterator[RawRecords]:
    """A live session mixes types of record. Its symbols arrive among them and go in `symbology`."""
    rtype = None  # that of the first record of a book, after which other schemas are passed over
    held: list[bytes] = []
    for record in _each_record(stream):
        if rtype is None and record[1] in _FIELDS:
            rtype = record[1]
        if record[1] == _SYMBOL_MAPPING:
            instrument = int.from_bytes(record[4:8], "little")
            symbology[instrument] = [Tenure(_mapped_symbol(record))]
        elif record[1] == rtype:
            held.append(record)
            if len(held) == CHUNK_ROWS:
                yield _view(b"".join(held), rtype, _layout(rtype, metadata))
                held = []
    if rtype is None:
        raise wrong_schema("'mixed', with no mbp-1, mbp-10 or mbo record")
    if held:
        yield _view(b"".join(held), rtype, _layout(rtype, metadata))


def _mapped_symbol(record: bytes) -> str:
    is_version_1 = len(record) < databento_dbn.SymbolMappingMsg.size_hint
    start = 38 if is_version_1 else 89
    return record[start:].partition(b"\0")[0].decode(errors="replace")


def _each_record(stream: io.BufferedReader) -> Iterator[bytes]:
    while True:
        words = stream.read(1)
        if not words:
            return
        length = words[0] * _WORD_BYTES
        record = words + stream.read(max(length - 1, 0))
        if len(record) < max(length, _HEADER_BYTES):
            raise _damaged("a record ends early")
        yield record


def _view(data: bytes, rtype: int, layout: np.dtype) -> RawRecords:
    raise_if_stopped()
    if len(data) % layout.itemsize:
        raise _damaged("a record ends early")
    raw = np.frombuffer(data, layout)
    is_sound = (raw["rtype"] == rtype) & (raw["length"] == layout.itemsize // _WORD_BYTES)
    is_sound &= np.isin(_letters(raw, "action"), records.ACTIONS, kind="table")
    is_sound &= np.isin(_letters(raw, "side"), list(map(ord, records.SIDES)), kind="table")
    if not is_sound.all():
        raise _damaged("a record is not of the file's schema")
    return raw


def _letters(raw: RawRecords, name: str) -> UInt8[np.ndarray, " n"]:
    """View a field of one letter as its ASCII code."""
    return raw[name].view(np.uint8)


def _records(raw: RawRecords, symbology: Symbology) -> Records:
    fields = raw.dtype.names or ()
    received = raw["ts_recv"].astype(np.int64)
    instrument = raw["instrument_id"].astype(np.int64)
    symbol, symbols = records.look_up_symbols(received, instrument, symbology)
    side = _letters(raw, "side").copy()
    sequence = raw["sequence"] if "sequence" in fields else np.zeros(len(raw))  # CMBP-1 has none
    return Records(
        time=raw["ts_event"].astype(np.int64),
        received=received,
        sequence=sequence.astype(np.int64),
        publisher=raw["publisher_id"].copy(),
        instrument=instrument,
        symbol=symbol,
        action=_letters(raw, "action").astype(np.int8),
        side=(side == ord("A")).astype(np.int8) - (side == ord("B")),
        price=np.minimum(raw["price"], EMPTY),
        size=raw["size"].astype(np.int64),
        flags=raw["flags"].copy(),
        symbols=symbols,
        book=None if "order_id" in fields else _book(raw),
        order_id=raw["order_id"].astype(np.int64) if "order_id" in fields else None,
    )


def _book(raw: RawRecords) -> BookSeries:
    levels = LEVELS if "bid_px_01" in (raw.dtype.names or ()) else 1
    shape = (2, levels, len(raw))
    prices = np.array([raw[name] for name in records.level_columns("px", levels)])
    sizes = np.array([raw[name] for name in records.level_columns("sz", levels)])
    np.minimum(prices, EMPTY, out=prices)
    book = BookSeries.from_quotes(prices.reshape(shape), queue_sizes(sizes).reshape(shape))
    if book.disordered().any():
        raise _damaged("a record's levels are out of price order")
    return book
