"""What the cells of a small table hold: labels, sides, and numbers with their units and marks."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from jaxtyping import Float64

from qrjax._host.inputs import spelling
from qrjax._host.inputs.spelling import Misspelt, normalise, read_digits, reads_two_ways
from qrjax.data.user_tables.columns import AMOUNT, DURATION, PRICE, Column
from qrjax.data.user_tables.currencies import split_currency

_MISSING = {"", "-", "nan", "n/a", "#n/a", "null", "none", "<na>"}
_FIX_SIDES = {"1": 1, "2": -1, "5": -1, "6": -1}
"""Buy, sell, sell short and sell short exempt. Desks give 0, 3 and 4 meanings of their own."""
_HAS_SEVERAL_TERMS = re.compile(r":|\d ?[a-df-zμ]+,? ?\d")
"""Finds durations such as 00:10:00 and 1h30min, but not 1e3."""


def read_labels(texts: list[str]) -> list[str]:
    """Read names, codes or ids in upper case, so that they compare. A missing one is empty."""
    labels = {}
    for text in set(texts):
        # A frame turns whole numbers into floats if one of them is missing.
        label = re.sub(r"^(-?\d+)\.0$", r"\1", normalise(text))
        labels[text] = "" if label in _MISSING else label.upper()
    return [labels[text] for text in texts]


def read_sides(texts: list[str]) -> Float64[np.ndarray, " rows"]:
    """Give +1 for each buy, −1 for each sale, and 0 for what is neither."""
    labels = read_labels(texts)
    codes = {} if "-1" in labels else _FIX_SIDES  # beside a -1, a 2 is not FIX's sale
    signs = {label: codes.get(label) or spelling.read_side(label) for label in set(labels)}
    return np.array([signs[label] for label in labels], float)


def is_missing_number(text: str) -> bool:
    """Tell whether a cell says that it has no number. Among labels, NA may be a ticker."""
    return text.lower() in _MISSING or text.lower() == "na"


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """Find the decimal marks that some cell must have, as 0,5 must have a comma."""
    marks = set()
    for text in set(texts):
        digits = re.match(r"[\d.,]*\d", text.lstrip("+-−($€£"))
        if digits:
            possible = {mark for mark in ".," if read_digits(digits[0], mark) is not None}
            if len(possible) == 1:
                marks |= possible
    return marks


@dataclass
class NumberReader:
    """Reads the numbers in one column. The table's other cells may tell what 1,500 means."""

    column: Column
    header_factor: float
    """The factor of the header's unit. A cell's own unit takes its place."""
    is_typed: bool
    """Whether the source stored them as numbers, so that any point is a decimal point."""
    delimiter: str
    table_marks: Callable[[], set[str]]
    """Gives the `decimal_marks` of the whole table, which are seldom needed."""

    def read(self, cell: str) -> float:
        """Read one cell, or raise `Misspelt`."""
        content = self.column.content
        if content in (PRICE, AMOUNT):
            cell = split_currency(cell).number
        text = normalise(cell)
        if text in self.column.words:
            return self.column.words[text]
        if content is DURATION and _HAS_SEVERAL_TERMS.search(text):
            return spelling.read_seconds(text)
        if text.startswith("(") and text.endswith(")"):  # an accountant's minus
            text = f"-{text[1:-1]}"

        digits, unit = spelling.split_unit(text)
        factor = content.units.get(unit) if unit else self.header_factor
        if factor is None:
            raise Misspelt
        number = self._read_digits(digits, is_whole=content.is_whole and factor == 1)
        value = float(number * Decimal(str(factor)))
        if not math.isfinite(value):
            raise Misspelt
        if content.is_whole and value != round(value):
            raise Misspelt("has a fraction of a share.")
        return value

    def _read_digits(self, digits: str, *, is_whole: bool) -> Decimal:
        if reads_two_ways(digits) and not self.is_typed:
            return self._read_as_others_tell(digits, is_whole=is_whole)
        for mark in ".,":
            value = read_digits(digits, mark)
            if value is not None:
                return value
        raise Misspelt

    def _read_as_others_tell(self, digits: str, *, is_whole: bool) -> Decimal:
        """Read 1.500 or 1,500 by the marks of the other cells, or else by the delimiter."""
        mark = "." if "." in digits else ","
        as_decimals = Decimal(digits.replace(",", "."))
        as_thousands = Decimal(digits.replace(mark, ""))
        marks = self.table_marks()
        # Semicolons are the delimiter of those who write decimal commas, and of some who do not.
        has_points = marks == {"."} or (not marks and self.delimiter != ";")
        if mark == "." and has_points and not is_whole:
            return as_decimals
        if mark == "," and has_points and (is_whole or marks or self.delimiter in ("", ",")):
            return as_thousands
        if marks == {","} and mark == "," and not is_whole:
            return as_decimals
        if marks == {","} and mark == "." and is_whole:
            return as_thousands
        raise Misspelt(
            f"may be {as_thousands} or {as_decimals.normalize():f}. Save the table without "
            "separators between thousands, and with other than three decimals."
        )
