"""Databento's records from csv, json lines, parquet or a data frame."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import databento_dbn
import numpy as np
from jaxtyping import Float, Int

from qrjax.data.events.feed import EMPTY, LEVELS, BookSeries, require_ladder
from qrjax.data.files.cells import Cells, Sheet
from qrjax.data.files.streams import File
from qrjax.data.hours import Hours
from qrjax.data.options import PRICE_UNIT
from qrjax.data.tally import SourceLog, Unreadable
from qrjax.data.times import EARLIEST, LATEST, utc_times
from qrjax.data.vendors.databento import records
from qrjax.data.vendors.databento.batch import Names, read_symbology
from qrjax.data.vendors.databento.records import Records, wrong_schema
from qrjax.data.vendors.salvage import after_holes, salvaged

_REQUIRED = ("ts_event", "action", "side", "price", "size")
_OPTIONAL = ("flags", "publisher_id", "instrument_id", "symbol", "ts_recv", "sequence")
_ACTIONS = {chr(code).lower(): code for code in records.ACTIONS}
_SIDES = {chr(code).lower(): side for side, code in enumerate(records.SIDE_CODES, -1)}
_SCHEMAS = "trades mbp-1 ohlcv-1s ohlcv-1m ohlcv-1h ohlcv-1d definition imbalance statistics status"
_SCHEMAS += " cmbp-1 cbbo-1s cbbo-1m tcbbo bbo-1s bbo-1m"

_SAMPLE = 1_000
_RAW_FROM = 1e6
"""A typical price of this much is an integer in units of 1e-9, and not a decimal."""


def read_databento_table(
    sheet: Sheet, symbology: File | None, hours: Hours, log: SourceLog
) -> Iterator[Records]:
    batches = _batches(sheet, symbology, hours, log)
    return records.consolidated(batches) if "bid_pb_00" in sheet.names else batches


def _batches(
    sheet: Sheet, symbology: File | None, hours: Hours, log: SourceLog
) -> Iterator[Records]:
    depth = next((n for n in range(LEVELS) if f"bid_px_{n:02}" not in sheet.names), LEVELS)
    if depth > 1 or (
        depth and "action" in sheet.names and _schema_name(sheet) in ("mbp-1", "cmbp-1")
    ):
        price_names, size_names = (
            [f"{side}_{field}_{level:02}" for side in ("bid", "ask") for level in range(depth)]
            for field in ("px", "sz")
        )
        required, what = [*_REQUIRED, *price_names, *size_names], "Databento MBP"
    elif "order_id" in sheet.names and "bid_px_00" not in sheet.names:
        price_names = size_names = []
        required, what = [*_REQUIRED, "order_id"], "Databento MBO"
    else:
        raise wrong_schema(_schema_name(sheet))

    names: Names = {}
    if symbology and "symbol" not in sheet.names:
        try:
            names = read_symbology(symbology)
        except Unreadable as error:
            log.notes.append(f"has no symbols, and the {symbology.name} beside it {error}")

    scale, in_hole = None, False

    def parse(cells: Cells) -> Records:
        nonlocal scale
        columns = {name: cells.floats(name) for name in ("price", *price_names)}
        scale = scale or _scale(columns["price"]) or _scale(np.concatenate([*columns.values()]))
        prices = np.empty((len(columns), len(cells)), np.int64)
        for row, (name, values) in zip(prices, columns.items(), strict=True):
            row[:] = _fixed_point(cells, name, values, scale or 1)
        batch = _records(cells, prices[0], names)
        if price_names:
            shape = (2, -1, len(cells))
            sizes = cells.queues(size_names)
            book = BookSeries.from_quotes(prices[1:].reshape(shape), sizes.reshape(shape))
            require_ladder(book, cells.where)
            return batch._replace(book=book)
        return batch._replace(order_id=cells.identifiers("order_id"))

    for cells in sheet.select(required, _OPTIONAL, what):
        batch, kept = salvaged(parse, cells, partial(_times, cells), hours, log)
        log.rows += int(np.count_nonzero(~kept))
        if batch is not None:
            resets = after_holes(kept, in_hole) * bool(price_names)
            yield batch._replace(flags=batch.flags | records.SNAPSHOT * resets)
        in_hole = not kept[-1]


def _times(cells: Cells) -> Int[np.ndarray, " n"]:
    time = utc_times(cells, "ts_event")
    plausible = (time <= 0) | ((time >= EARLIEST) & (time <= LATEST))
    cells.require("ts_event", plausible, "a time in nanoseconds since 1970, not rounded,")
    return time


def _records(cells: Cells, price: Int[np.ndarray, " n"], names: Names) -> Records:
    def optional(name: str, default: int) -> Int[np.ndarray, " n"]:
        return cells.integers(name) if name in cells else np.full(len(cells), default)

    time = _times(cells)
    received, sequence = time, np.zeros(len(cells), np.int64)
    with suppress(Unreadable):  # these only serve checks, so one that was mangled is done without
        sequence = optional("sequence", 0)
    with suppress(Unreadable):
        received = utc_times(cells, "ts_recv") if "ts_recv" in cells else time
    instrument = optional("instrument_id", 0)
    if "symbol" in cells:
        symbol, symbols = cells.labels("symbol")
    elif names:
        symbol, symbols = records.look_up(records.by_date_and_id(received, instrument), names)
    else:
        symbol, symbols = np.zeros(len(cells), np.int8), [""]
    action = cells.choices("action", _ACTIONS, "one of A, C, M, R, T, F and N")
    announces = (action == records.TRADE) | (action == records.FILL)
    return Records(
        time=time,
        received=received,
        sequence=sequence,
        publisher=optional("publisher_id", 0),
        instrument=instrument,
        symbol=symbol,
        action=action,
        side=cells.choices("side", _SIDES, "A, B or N"),
        price=price,
        size=cells.counts("size"),
        flags=cells.integers("flags") if "flags" in cells else records.LAST * ~announces,
        symbols=symbols,
    )


def _scale(prices: Float[np.ndarray, " n"]) -> int | None:
    """What turns these prices into price units, if any of them can tell."""
    magnitudes = np.abs(prices)
    telling = magnitudes[(magnitudes > 0) & (magnitudes < EMPTY)]
    if not len(telling):
        return None
    return 1 if np.median(telling[:_SAMPLE]) >= _RAW_FROM else PRICE_UNIT


def _fixed_point(
    cells: Cells, name: str, prices: Float[np.ndarray, " n"], scale: int
) -> Float[np.ndarray, " n"]:
    """Whole price units. An undefined price is NaN or 2^63 - 1, which may have been scaled too."""
    units = np.rint(np.clip(prices, -EMPTY, EMPTY) * scale)
    cells.require(name, ~(units <= -EMPTY), "a price")
    return np.fmin(units, EMPTY, out=units)


def _schema_name(sheet: Sheet) -> str:
    if "rtype" in sheet.names:
        for cells in sheet.select(["rtype"], [], "Databento data"):
            rtype = cells.integers("rtype")[0]
            for schema in _SCHEMAS.split():
                if int(databento_dbn.RType.from_schema(databento_dbn.Schema(schema))) == rtype:
                    return schema
            break
    return "mbp-1" if "bid_px_00" in sheet.names else "trades, or another with no book"
