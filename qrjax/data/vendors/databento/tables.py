"""Databento's records from csv, json lines, parquet or a data frame."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import databento_dbn
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from qrjax.data.events.feed import EMPTY, LEVELS, BookSeries, require_ladder
from qrjax.data.files.cells import LOST_DIGITS, Cells, Sheet, decimal_points
from qrjax.data.files.streams import File
from qrjax.data.hours import Hours
from qrjax.data.options import PRICE_UNIT
from qrjax.data.tally import SourceLog, Unreadable
from qrjax.data.times import EARLIEST, LATEST
from qrjax.data.vendors import values
from qrjax.data.vendors.databento import records
from qrjax.data.vendors.databento.batch import read_symbology
from qrjax.data.vendors.databento.records import Records, Symbology, level_columns, wrong_schema
from qrjax.data.vendors.salvage import after_holes, salvage

_REQUIRED = ("ts_event", "action", "side", "price", "size")
_OPTIONAL = ("flags", "publisher_id", "instrument_id", "symbol", "ts_recv", "sequence")
_ACTIONS = {chr(code).lower(): code for code in records.ACTIONS}
_SIDES = {letter.lower(): side for letter, side in records.SIDES.items()}
_SCHEMAS = (
    "trades mbp-1 ohlcv-1s ohlcv-1m ohlcv-1h ohlcv-1d definition imbalance statistics status "
    "cmbp-1 cbbo-1s cbbo-1m tcbbo bbo-1s bbo-1m"
)
"""The schemas that have fewer than two levels, and no orders."""

_SAMPLED_PRICES = 1_000
_RAW_FROM = 1e6
"""A typical price of this much is an integer in units of 1e-9, and not a decimal."""


def read_databento_table(
    sheet: Sheet, symbology: File | None, hours: Hours, log: SourceLog
) -> Iterator[Records]:
    """Read a table in batches. The `symbology` beside it serves if it has no column of symbols."""
    batches = _read_batches(sheet, symbology, hours, log)
    is_consolidated = "bid_pb_00" in sheet.names
    return records.consolidate(batches) if is_consolidated else batches


def _read_batches(
    sheet: Sheet, symbology: File | None, hours: Hours, log: SourceLog
) -> Iterator[Records]:
    levels = _levels(sheet)
    parser = _Parser(levels, symbology={})
    if symbology and "symbol" not in sheet.names:
        try:
            parser.symbology = read_symbology(symbology)
        except Unreadable as error:
            log.notes.append(f"has no symbols, and the {symbology.name} beside it {error}")
    if levels:
        required = [*_REQUIRED, *level_columns("px", levels), *level_columns("sz", levels)]
        batches = sheet.select(required, _OPTIONAL, "Databento MBP")
    else:
        batches = sheet.select([*_REQUIRED, "order_id"], _OPTIONAL, "Databento MBO")

    in_hole = False
    for cells in batches:
        batch, kept = salvage(parser.parse, cells, partial(_times, cells), hours, log)
        log.rows += int(np.count_nonzero(~kept))
        if batch is not None:
            if levels:  # no event may be made of the change across rows that were left out
                resets = np.where(after_holes(kept, in_hole), records.SNAPSHOT, 0)
                batch = batch._replace(flags=batch.flags | resets)
            yield batch
        in_hole = not kept[-1]


def _levels(sheet: Sheet) -> int:
    """How many levels to read on each side, which is 0 for MBO. Other schemas are refused."""
    levels = 0
    while levels < LEVELS and f"bid_px_{levels:02}" in sheet.names:
        levels += 1
    if levels > 1 or (levels == 0 and "order_id" in sheet.names):
        return levels
    schema = _schema_name(sheet)
    if levels == 1 and "action" in sheet.names and schema in ("mbp-1", "cmbp-1"):
        return levels
    raise wrong_schema(schema)


def _schema_name(sheet: Sheet) -> str:
    first = None
    if "rtype" in sheet.names:
        first = next(sheet.select(["rtype"], [], "Databento data"), None)
    if first is not None:
        rtype = first.integers("rtype")[0]
        for schema in _SCHEMAS.split():
            if int(databento_dbn.RType.from_schema(databento_dbn.Schema(schema))) == rtype:
                return schema
    return "mbp-1" if "bid_px_00" in sheet.names else "trades, or another with no book"


@dataclass
class _Parser:
    levels: int
    symbology: Symbology
    scale: int | None = None
    """What turns the table's prices into price units, once a price has shown it."""

    def parse(self, cells: Cells) -> Records:
        prices = self._prices(cells)
        batch = _records(cells, prices[0], self.symbology)
        if not self.levels:
            return batch._replace(order_id=cells.identifiers("order_id"))
        shape = (2, self.levels, len(cells))
        sizes = values.queues(cells, level_columns("sz", self.levels))
        book = BookSeries.from_quotes(prices[1:].reshape(shape), sizes.reshape(shape))
        require_ladder(book, cells.where)
        return batch._replace(book=book)

    def _prices(self, cells: Cells) -> Int[np.ndarray, "columns n"]:
        """Read the records' own prices and then those of the levels, in price units."""
        names = ["price", *level_columns("px", self.levels)]
        columns = [cells.floats(name) for name in names]
        if self.scale is None:
            self.scale = _scale(columns[0]) or _scale(np.concatenate(columns))
        prices = np.empty((len(names), len(cells)), np.int64)
        for n, name in enumerate(names):
            # An undefined price is NaN or 2^63 - 1, which may have been scaled too.
            units = np.rint(np.clip(columns[n], -EMPTY, EMPTY) * (self.scale or 1))
            cells.require(name, ~(units <= -EMPTY), "a price")
            prices[n] = np.fmin(units, EMPTY, out=units)
        return prices


def _scale(prices: Float[np.ndarray, " n"]) -> int | None:
    """Work out what turns these prices into price units, if any of them can tell."""
    magnitudes = np.abs(prices)
    defined = magnitudes[(magnitudes > 0) & (magnitudes < EMPTY)]
    if not len(defined):
        return None
    return 1 if np.median(defined[:_SAMPLED_PRICES]) >= _RAW_FROM else PRICE_UNIT


def _utc_times(cells: Cells, name: str) -> Int[np.ndarray, " n"]:
    """Read times that Databento defines as UTC to the nanosecond. An empty cell is negative."""
    column = cells.column(name)
    present = column.drop_null()
    first = str(present[0]).strip() if len(present) else "0"
    if pa.types.is_timestamp(column.type):
        times = cells.cast(name, pa.timestamp("ns", column.type.tz), "a time")
    elif first.isdecimal():
        times = cells.cast(name, pa.uint64(), "a time in nanoseconds")
    elif re.match(r"\d{4}-", first):
        zone = "UTC" if re.search("[Z+-]", first[10:]) else None
        times = cells.cast(name, pa.timestamp("ns", zone), "an ISO time", decimal_points)
    else:
        problem = (
            "which is no nanosecond time: a spreadsheet or a conversion to floating point has "
            "rounded or reformatted it"
        )
        cells.refuse(name, pc.index(column.is_valid(), True).as_py(), problem, LOST_DIGITS)
    return times.view(pa.int64()).fill_null(-1).to_numpy()


def _times(cells: Cells) -> Int[np.ndarray, " n"]:
    time = _utc_times(cells, "ts_event")
    is_undefined = time <= 0
    is_plausible = (time >= EARLIEST) & (time <= LATEST)
    expected = "a time in nanoseconds since 1970, not rounded,"
    cells.require("ts_event", is_undefined | is_plausible, expected)
    return time


def _records(cells: Cells, price: Int[np.ndarray, " n"], symbology: Symbology) -> Records:
    def optional(name: str) -> Int[np.ndarray, " n"]:
        return cells.integers(name) if name in cells else np.zeros(len(cells), np.int64)

    time = _times(cells)
    # These two only serve checks, so one that was mangled is done without.
    sequence = np.zeros(len(cells), np.int64)
    with suppress(Unreadable):
        sequence = optional("sequence")
    received = time
    if "ts_recv" in cells:
        with suppress(Unreadable):
            received = _utc_times(cells, "ts_recv")

    instrument = optional("instrument_id")
    if "symbol" in cells:
        symbol, symbols = cells.labels("symbol")
    elif symbology:
        symbol, symbols = records.look_up_symbols(received, instrument, symbology)
    else:
        symbol = np.zeros(len(cells), np.int8)
        symbols = [""]

    action = cells.choices("action", _ACTIONS, "one of A, C, M, R, T, F and N")
    if "flags" in cells:
        flags = cells.integers("flags")
    else:  # only an execution is followed by more of its update
        is_execution = (action == records.TRADE) | (action == records.FILL)
        flags = np.where(is_execution, 0, records.LAST)
    return Records(
        time=time,
        received=received,
        sequence=sequence,
        publisher=optional("publisher_id"),
        instrument=instrument,
        symbol=symbol,
        action=action,
        side=cells.choices("side", _SIDES, "A, B or N"),
        price=price,
        size=cells.counts("size"),
        flags=flags,
        symbols=symbols,
    )
