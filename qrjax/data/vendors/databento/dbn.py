"""Databento's binary encoding (DBN), versions 1 to 3.

Databento's decoder reads the metadata. The records have one fixed layout in every version, so
they are viewed as arrays, with no Python object for each.
"""

import datetime as dt
import io
import itertools
from collections.abc import Iterator

import databento_dbn
import numpy as np

from qrjax._host.workers import raise_if_stopped
from qrjax.data.events.feed import CHUNK_ROWS, EMPTY, LEVELS, BookSeries, queue_sizes
from qrjax.data.tally import Damaged, Unreadable
from qrjax.data.vendors.databento.batch import Names
from qrjax.data.vendors.databento.records import (
    ACTIONS,
    CMBP_1,
    MBO,
    MBP_1,
    MBP_10,
    SIDE_CODES,
    Records,
    by_date_and_id,
    consolidated,
    look_up,
    wrong_schema,
)

MAGIC = b"DBN"

_NEWEST_VERSION = 3
_METADATA_BYTES = 1 << 28
_SYMBOL_MAPPING = 0x16
_MAPPED_SYMBOL_AT = (38, 89)
"""Where that record has its symbol, in version 1 and since."""
_HEADER = [
    *[("length", "u1"), ("rtype", "u1"), ("publisher", "<u2"), ("instrument", "<u4")],
    ("ts_event", "<i8"),
]
_QUOTE = [("price", "<i8"), ("size", "<u4")]
_CAPTURE = [("ts_recv", "<i8"), ("ts_in_delta", "<i4"), ("sequence", "<u4")]
_LEVEL = np.dtype([("price", "<i8", 2), ("size", "<u4", 2), ("orders", "<u4", 2)])
_BY_PRICE = [
    *_HEADER,
    *_QUOTE,
    *[(name, "u1") for name in ("action", "side", "flags", "depth")],
    *_CAPTURE,
]
_FIELDS: dict[int, list] = {
    MBP_1: [*_BY_PRICE, ("levels", _LEVEL, (1,))],
    # Its sequence is reserved and 0, and its counts of orders are the venues of the best quotes.
    CMBP_1: [*_BY_PRICE, ("levels", _LEVEL, (1,))],
    MBP_10: [*_BY_PRICE, ("levels", _LEVEL, (10,))],
    MBO: [
        *_HEADER,
        ("order_id", "<i8"),
        *_QUOTE,
        *[(name, "u1") for name in ("flags", "channel", "action", "side")],
        *_CAPTURE,
    ],
}
_RECORD_TYPES = {"mbp-1": MBP_1, "cmbp-1": CMBP_1, "mbp-10": MBP_10, "mbo": MBO}


def read_dbn(stream: io.BufferedReader) -> Iterator[Records]:
    version, metadata = _metadata(stream)
    names = _names(metadata)
    if metadata.schema is None:
        batches = _mixed_batches(stream, version, metadata.ts_out, names)
    elif (rtype := _RECORD_TYPES.get(str(metadata.schema))) is not None:
        batches = _uniform_batches(stream, rtype, metadata.ts_out)
    else:
        raise wrong_schema(metadata.schema)
    first = next(batches, None)
    if first is None:
        return
    found = (_records(batch, names) for batch in itertools.chain([first], batches))
    yield from consolidated(found) if first["rtype"][0] == CMBP_1 else found


def _damaged(detail: object) -> Unreadable:
    return Damaged(f"is a damaged or truncated DBN file ({detail}). Download it again.")


def _metadata(stream: io.BufferedReader) -> tuple[int, databento_dbn.Metadata]:
    prefix = stream.read(8)
    length = int.from_bytes(prefix[4:], "little")
    if len(prefix) < 8 or length > _METADATA_BYTES or len(body := stream.read(length)) < length:
        raise _damaged("its metadata ends early")
    if prefix[3] > _NEWEST_VERSION:
        raise Unreadable(
            f"is DBN version {prefix[3]}, and versions up to {_NEWEST_VERSION} are known. "
            "Upgrade qrjax, or save the file as parquet or csv."
        )
    try:
        return prefix[3], databento_dbn.Metadata.decode(prefix + body)
    except (databento_dbn.DBNError, ValueError) as error:
        raise _damaged(error) from error


def _names(metadata: databento_dbn.Metadata) -> Names:
    names: Names = {}
    for asked, intervals in metadata.mappings.items():
        for interval in intervals:
            resolved = interval["symbol"]
            instrument, symbol = (resolved, asked) if resolved.isdecimal() else (asked, resolved)
            if instrument.isdecimal():
                entry = (interval["start_date"], interval["end_date"], symbol)
                names.setdefault(int(instrument), []).append(entry)
    return names


def _layout(rtype: int, ts_out: bool) -> np.dtype:
    return np.dtype(_FIELDS[rtype] + [("ts_out", "<i8")] * ts_out)


def _uniform_batches(stream: io.BufferedReader, rtype: int, ts_out: bool) -> Iterator[np.ndarray]:
    layout = _layout(rtype, ts_out)
    while data := stream.read(CHUNK_ROWS * layout.itemsize):
        raise_if_stopped()
        yield _view(data, rtype, layout)


def _mixed_batches(
    stream: io.BufferedReader, version: int, ts_out: bool, names: Names
) -> Iterator[np.ndarray]:
    """A recording of a live session, whose symbols arrive among its records and go in `names`."""
    rtype, held = 0, []
    while head := stream.read(2):
        record = head + stream.read(max(4 * head[0] - 2, 0))
        if len(record) < max(4 * head[0], 16):
            raise _damaged("a record ends early")
        if head[1] == _SYMBOL_MAPPING:
            symbol = record[_MAPPED_SYMBOL_AT[version > 1] :].partition(b"\0")[0]
            entry = (dt.date.min, dt.date.max, symbol.decode(errors="replace"))
            names[int.from_bytes(record[4:8], "little")] = [entry]
        elif head[1] in _FIELDS and head[1] == (rtype := rtype or head[1]):
            held.append(record)
            if len(held) == CHUNK_ROWS:
                raise_if_stopped()
                yield _view(b"".join(held), rtype, _layout(rtype, ts_out))
                held = []
    if not rtype:
        raise wrong_schema("'mixed', with no mbp-1, mbp-10 or mbo record")
    if held:
        yield _view(b"".join(held), rtype, _layout(rtype, ts_out))


def _view(data: bytes, rtype: int, layout: np.dtype) -> np.ndarray:
    if len(data) % layout.itemsize:
        raise _damaged("a record ends early")
    batch = np.frombuffer(data, layout)
    sound = (batch["rtype"] == rtype) & (batch["length"] == layout.itemsize // 4)
    for field, letters in (("action", ACTIONS), ("side", SIDE_CODES)):
        sound &= np.isin(batch[field], list(letters), kind="table")
    if not sound.all():
        raise _damaged("a record is not of the file's schema")
    return batch


def _records(batch: np.ndarray, names: Names) -> Records:
    book = order_id = None
    if "order_id" in (batch.dtype.names or ()):
        order_id = batch["order_id"].copy()
    else:
        levels = batch["levels"][:, :LEVELS]
        prices = np.minimum(levels["price"].T, EMPTY, order="C")
        book = BookSeries.from_quotes(prices, queue_sizes(levels["size"].T))
        if book.disordered().any():
            raise _damaged("a record's levels are out of price order")
    instrument = batch["instrument"].astype(np.int64)
    symbol, symbols = look_up(by_date_and_id(batch["ts_recv"], instrument), names)
    return Records(
        time=batch["ts_event"].copy(),
        received=batch["ts_recv"].copy(),
        sequence=batch["sequence"].astype(np.int64),
        publisher=batch["publisher"].copy(),
        instrument=instrument,
        symbol=symbol,
        action=batch["action"].astype(np.int8),
        side=(batch["side"] == ord("A")).astype(np.int8) - (batch["side"] == ord("B")),
        price=np.minimum(batch["price"], EMPTY),
        size=batch["size"].astype(np.int64),
        flags=batch["flags"].copy(),
        symbols=symbols,
        book=book,
        order_id=order_id,
    )
