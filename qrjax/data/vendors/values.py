"""Prices and sizes, in the forms in which vendors write them."""

import zlib
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int, Int32

from qrjax.data.events.feed import EMPTY, queue_sizes
from qrjax.data.files.cells import Cells
from qrjax.data.options import PRICE_UNIT, RESCALE, TOO_FINE
from qrjax.data.tally import Unreadable


def sequence(cells: Cells, name: str | None) -> Int[np.ndarray, " n"]:
    """Read a feed's sequence numbers. They only settle ties, so zeros stand in for bad ones."""
    if name:
        with suppress(Unreadable):
            return cells.integers(name, missing=0)
    return np.zeros(len(cells), np.int64)


def marks(cells: Cells, name: str | None) -> Int[np.ndarray, " n"]:
    """Give equal cells of a column one number, and empty cells 0."""
    if not name:
        return np.zeros(len(cells), np.int64)
    with suppress(Unreadable):
        return cells.integers(name, missing=0)
    index, texts = cells.labels(name)
    return np.array([zlib.crc32(text.encode()) for text in texts], np.int64)[index]


def prices(cells: Cells, name: str, *, is_quote: bool = True) -> Int[np.ndarray, " n"]:
    """Read prices in price units, with `EMPTY` for an empty cell or a number that means none."""
    values = cells.floats(name)
    is_price = np.abs(values) < EMPTY // PRICE_UNIT
    units = np.where(is_price, values, 0) * PRICE_UNIT
    whole_units = np.rint(units)
    too_fine = np.abs(units - whole_units) > 0.01 + 1e-7 * np.abs(units)
    if is_quote and too_fine.any():  # a trade's price may be an average, with any digits
        cells.refuse(name, int(too_fine.argmax()), f"which is {TOO_FINE}", RESCALE)
    return np.where(is_price, whole_units.astype(int), EMPTY)


def sizes(
    cells: Cells, name: str, lot: float, needed: Bool[np.ndarray, " n"] | None = None
) -> Int[np.ndarray, " n"]:
    """Read sizes in lots. An empty cell is none, and is refused on a row where one is `needed`."""
    lots = cells.floats(name) / lot
    if needed is not None:
        cells.require(name, ~(np.isnan(lots) & needed), "a size")
    if lot == 1:
        _refuse_thousands_marks(cells, name)
    lots = np.nan_to_num(lots)
    cells.require(name, np.abs(lots) < 1 << 40, "a size")
    whole_lots = np.rint(lots)
    is_fraction = np.abs(lots - whole_lots) > 1e-4
    if is_fraction.any():
        cells.refuse(
            name,
            int(is_fraction.argmax()),
            f"which is no multiple of {lot:g}",
            "Give --lot the smallest step of a size, such as 0.001.",
        )
    return whole_lots.astype(np.int64)


def _refuse_thousands_marks(cells: Cells, name: str) -> None:
    """Among sizes that have no decimals, "1.000" is more likely a thousand than one."""
    column = cells.table[name]
    if not pa.types.is_string(column.type):
        return
    has_mark = pc.match_substring_regex(column, r"^\s*[1-9]\d?\d?[.,]\d\d\d\s*$").fill_null(False)
    if pc.any(has_mark).as_py() and pc.any(pc.utf8_is_digit(column)).as_py():
        expected = "a size with no mark between thousands, or --lot,"
        cells.require(name, ~has_mark.to_numpy(), expected)


def queues(cells: Cells, names: Sequence[str]) -> Int32[np.ndarray, "names n"]:
    """Read the shares at several levels of a book, each from a column of whole numbers."""
    shares = np.empty((len(names), len(cells)), np.int32)
    for n, name in enumerate(names):
        shares[n] = queue_sizes(cells.counts(name))
    return shares
