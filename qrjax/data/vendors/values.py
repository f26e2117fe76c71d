"""Prices and sizes, in the forms in which vendors write them."""

import zlib
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from qrjax.data.events.feed import EMPTY
from qrjax.data.files.cells import Cells
from qrjax.data.options import PRICE_UNIT, RESCALE, TOO_FINE
from qrjax.data.tally import Unreadable


def sequence(cells: Cells, name: str | None) -> Int[np.ndarray, " n"]:
    """Zeros if there are no such numbers, which only settle ties."""
    with suppress(Unreadable):
        if name:
            return cells.integers(name, missing=0)
    return np.zeros(len(cells), np.int64)


def marks(cells: Cells, name: str | None) -> Int[np.ndarray, " n"]:
    """A number that is the same where a column's cells are, and 0 where one is empty."""
    if not name:
        return np.zeros(len(cells), np.int64)
    with suppress(Unreadable):
        return cells.integers(name, missing=0)
    index, texts = cells.labels(name)
    return np.array([zlib.crc32(text.encode()) for text in texts], np.int64)[index]


def prices(cells: Cells, name: str, *, is_quote: bool = True) -> Int[np.ndarray, " n"]:
    """In price units, and `EMPTY` for an empty cell or a number that stands for none."""
    values = cells.floats(name)
    missing = ~(np.abs(values) < EMPTY // PRICE_UNIT)
    units = np.where(missing, 0, values) * PRICE_UNIT
    if (fine := np.abs(units - np.rint(units)) > 0.01 + 1e-7 * np.abs(units)).any() and is_quote:
        cells.refuse(name, int(fine.argmax()), f"which is {TOO_FINE}", RESCALE)
    return np.where(missing, EMPTY, np.rint(units).astype(int))


def sizes(
    cells: Cells, name: str, lot: float, needed: Bool[np.ndarray, " n"] | None = None
) -> Int[np.ndarray, " n"]:
    """In lots. An empty cell is none, but on a row on which a size is `needed`."""
    values: Float[np.ndarray, " n"] = cells.floats(name) / lot
    if needed is not None:
        cells.require(name, ~(np.isnan(values) & needed), "a size")
    if pa.types.is_string((column := cells.table[name]).type) and lot == 1:
        grouped = pc.match_substring_regex(column, r"^\s*[1-9]\d?\d?[.,]\d\d\d\s*$").fill_null(
            False
        )
        if pc.any(grouped).as_py() and pc.any(pc.utf8_is_digit(column)).as_py():
            cells.require(
                name, ~grouped.to_numpy(), "a size with no mark between thousands, or --lot,"
            )
    values = np.nan_to_num(values)
    cells.require(name, np.abs(values) < 1 << 40, "a size")
    if (broken := np.abs(values - np.rint(values)) > 1e-4).any():
        cells.refuse(
            name,
            int(broken.argmax()),
            f"which is no multiple of {lot:g}",
            "Give --lot the smallest step of a size, such as 0.001.",
        )
    return np.rint(values).astype(np.int64)
