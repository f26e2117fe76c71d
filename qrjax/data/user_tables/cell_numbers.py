"""The numbers in a small table's cells: their units, and whether 1,500 has a decimal mark."""

import functools
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal

from qrjax._host.inputs import spelling
from qrjax._host.inputs.spelling import Misspelt, folded, reads_two_ways, with_mark
from qrjax.data.user_tables.columns import AMOUNT, DURATION, PRICE, Column
from qrjax.data.user_tables.currencies import split_currency

_JOINED_DURATION = re.compile(r":|\d ?[a-df-zμ]+,? ?\d")
"""As 00:10:00 and 1h30min are."""


@dataclass
class NumberReader:
    """Reads the cells of one column. It raises `Misspelt`."""

    column: Column
    factor: float
    """Of the header's unit. A cell's own unit takes its place."""
    texts: list[str]
    delimiter: str
    table_marks: Callable[[], set[str]]
    """The `decimal_marks` of the whole table."""

    def __call__(self, cell: str) -> float:
        content = self.column.content
        text = folded(split_currency(cell)[0] if content in (PRICE, AMOUNT) else cell)
        if text in self.column.words:
            return self.column.words[text]
        if content is DURATION and _JOINED_DURATION.search(text):
            return spelling.read_seconds(text)
        if text.startswith("(") and text.endswith(")"):  # an accountant's minus
            text = f"-{text[1:-1]}"
        digits, unit = spelling.split_unit(text)
        factor = content.units.get(unit) if unit else self.factor
        if factor is None:
            raise Misspelt
        value = float(self._amount(digits, self._is_whole and not unit) * Decimal(str(factor)))
        if not math.isfinite(value):
            raise Misspelt
        if content.is_whole and value != round(value):
            raise Misspelt("has a fraction of a share.")
        return value

    @property
    def _is_whole(self) -> bool:
        return self.column.content.is_whole and self.factor == 1

    @functools.cached_property
    def _marks(self) -> set[str]:
        marks = decimal_marks(self.texts) or self.table_marks()
        # Shares printed with decimals have them in every row, so 1.000 beside 500 is unclear.
        written = [text for text in self.texts if text]
        is_uneven = any(0 < sum(mark in text for text in written) < len(written) for mark in marks)
        return {".", ","} if self._is_whole and is_uneven else marks

    def _amount(self, digits: str, is_whole: bool) -> Decimal:
        if reads_two_ways(digits):
            return self._as_other_cells_tell(digits, is_whole)
        for mark in ".,":
            value = with_mark(digits, mark)
            if value is not None:
                return value
        raise Misspelt

    def _as_other_cells_tell(self, digits: str, is_whole: bool) -> Decimal:
        mark = digits[-4]
        decimal = Decimal(digits.replace(",", "."))
        thousands = Decimal(digits.replace(mark, ""))
        if self._marks == {mark}:
            return decimal
        if self._marks == {","} and not is_whole:
            raise Misspelt("is among decimal commas. Save it without separators between thousands.")
        if len(self._marks) == 1:
            return thousands
        if not self._marks and self.delimiter != ";":
            if mark == "." and not is_whole:
                return decimal
            if mark == "," and (is_whole or self.delimiter in ("", ",")):
                return thousands
        raise Misspelt(
            f"may be {thousands} or {decimal.normalize():f}. Save the table without separators "
            "between thousands, and with other than three decimals."
        )


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some cell can only be read with."""
    found = (re.match(r"[\d.,]*\d(e0)?", text.lstrip("+-−($€£")) for text in set(texts))
    numbers = {number[0] for number in found if number}
    return {
        mark
        for digits in numbers
        for mark, other in (".,", ",.")
        if not digits.endswith("e0")
        and with_mark(digits, mark) is not None
        and with_mark(digits, other) is None
    }
