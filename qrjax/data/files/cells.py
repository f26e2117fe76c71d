"""Typed columns from cells however they were saved, with errors that name the cell."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from qrjax.data.events.feed import queue_sizes
from qrjax.data.tally import Damaged, Unreadable

_MISSING = pa.array(["", "nan", "na", "n/a", "#n/a", "null", "none", "<na>", "nat", "\\n"])
_TRUTH = {"true": 1, "t": 1, "1": 1, "yes": 1, "false": 0, "f": 0, "0": 0, "no": 0}
_CAST_ERRORS = (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError)
CURRENCY_SIGN = "[$€£¥]"
_EXPONENT = r"-?\d([.,]\d+)?[eE]\+?\d+"
LOST_DIGITS = "The lost digits cannot be restored, so use the vendor's original file."
_FIX = "Correct it, or use the vendor's original file."

Repair = Callable[[pa.Array], pa.Array]


@dataclass(frozen=True)
class Cells:
    """A batch of rows."""

    table: pa.Table
    where: Callable[[int], str]
    """Where a row is in its file, as in "line 22"."""
    decimal_comma: bool = False

    def __len__(self) -> int:
        return self.table.num_rows

    def __contains__(self, name: str) -> bool:
        return name in self.table.column_names

    def refuse(self, name: str, row: int, problem: str, fix: str = _FIX) -> NoReturn:
        text = _text(self.table[name][int(row)])
        shown = repr(text[:60]) if text else "an empty cell"
        column = f"column {int(name) + 1}" if name.isdecimal() else name
        kind = Damaged if fix == _FIX and row else Unreadable  # a first row may show a wrong form
        raise kind(f"has {shown} in {column} on {self.where(int(row))}, {problem}. {fix}")

    def require(self, name: str, valid: Bool[np.ndarray, " n"], expected: str) -> None:
        if not valid.all():
            self.refuse(name, int(valid.argmin()), f"where {expected} is expected")

    def integers(self, name: str, *, missing: int | None = None) -> Int[np.ndarray, " n"]:
        column = self.column(name)
        if column.type == pa.uint64():
            column = column.view(pa.int64())
        values = self._cast(name, column, pa.int64(), "a whole number", _plain_integers)
        if values.null_count:
            if missing is None:
                self.require(name, _numpy(values.is_valid()), "a whole number")
            values = values.fill_null(missing)
        return _numpy(values)

    def identifiers(self, name: str) -> Int[np.ndarray, " n"]:
        """Unsigned 64-bit integers, wrapped into signed ones."""
        column = self.column(name)
        if (values := _try_cast(column, pa.uint64())) is not None and not values.null_count:
            return _numpy(values).view(np.int64)
        return self.integers(name)

    def counts(self, name: str) -> Int[np.ndarray, " n"]:
        """Numbers of shares. An empty cell is none."""
        values = self.integers(name, missing=0)
        self.require(name, values.view(np.uint64) < 1 << 40, "a number of shares")
        return values

    def queues(self, names: Sequence[str]) -> Int[np.ndarray, "names n"]:
        counts = np.empty((len(names), len(self)), np.int32)
        for row, name in zip(counts, names, strict=True):
            row[:] = queue_sizes(self.counts(name))
        return counts

    def floats(self, name: str) -> Float[np.ndarray, " n"]:
        """NaN where a cell is empty."""
        column = self.column(name)
        if pa.types.is_integer(column.type):
            return _numpy(column).astype(float, copy=False)
        if column.type == pa.float32():  # by way of its shortest decimal, which is what was meant
            column = column.cast(pa.string())

        def repair(texts: pa.Array) -> pa.Array:
            bare = pc.replace_substring_regex(
                texts, rf"^(-?){CURRENCY_SIGN}\s*|\s*{CURRENCY_SIGN}$", r"\1"
            )
            return decimal_points(bare) if self.decimal_comma else bare

        return _numpy(self._cast(name, column, pa.float64(), "a number", repair))

    def labels(self, name: str) -> tuple[Int[np.ndarray, " n"], list[str]]:
        """An index for each row into a list of texts."""
        column = self.table[name].combine_chunks()
        if pa.types.is_list(column.type) and not pa.types.is_nested(column.type.value_type):
            column = pc.binary_join(column.cast(pa.list_(pa.string())), ",")
        if pa.types.is_nested(column.type):
            self.refuse(name, 0, "where text is expected")
        if not pa.types.is_dictionary(column.type):
            column = column.dictionary_encode()
        texts = [_text(value).strip() for value in column.dictionary]
        index = _numpy(column.indices.cast(pa.int32()).fill_null(len(texts)))
        return index, [*texts, ""]

    def choices(self, name: str, codes: Mapping[str, int], expected: str) -> Int[np.ndarray, " n"]:
        """The code of each cell's text, in any letter case."""
        index, texts = self.labels(name)
        self.require(name, np.array([text.lower() in codes for text in texts])[index], expected)
        return np.array([codes.get(text.lower(), 0) for text in texts], np.int8)[index]

    def booleans(self, name: str) -> Bool[np.ndarray, " n"]:
        return self.choices(name, _TRUTH, "true or false").astype(bool)

    def column(self, name: str) -> pa.Array:
        column = self.table[name]
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column

    def take(self, rows: Int[np.ndarray, " m"]) -> "Cells":
        return replace(self, table=self.table.take(rows), where=lambda n: self.where(int(rows[n])))

    def only(self, chosen: Bool[np.ndarray, " n"]) -> "Cells":
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def cast(
        self, name: str, target: pa.DataType, expected: str, repair: Repair | None = None
    ) -> pa.Array:
        return self._cast(name, self.column(name), target, expected, repair)

    def _cast(
        self,
        name: str,
        column: pa.Array,
        target: pa.DataType,
        expected: str,
        repair: Repair | None = None,
    ) -> pa.Array:
        """Cast as it is, or else after trimming and a repair, or else name the bad cell."""
        if (values := _try_cast(column, target)) is not None:
            return values
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            column = pc.utf8_ltrim(pc.utf8_trim_whitespace(column.cast(pa.string())), "+")
            column = pc.if_else(pc.is_in(pc.utf8_lower(column), _MISSING), None, column)
            if repair:
                column = repair(column)
            if (values := _try_cast(column, target)) is not None:
                return values
        good, bad = 0, len(column)
        while bad - good > 1:
            middle = (good + bad) // 2
            fails = _try_cast(column[good:middle], target) is None
            good, bad = (good, middle) if fails else (middle, bad)
        if target != pa.float64() and re.fullmatch(_EXPONENT, _text(column[good])):
            self.refuse(name, good, "which a spreadsheet has rounded", LOST_DIGITS)
        self.refuse(name, good, f"where {expected} is expected")


@dataclass(frozen=True)
class Sheet:
    """A table of any origin, of which only the wanted columns are ever parsed."""

    names: list[str]
    """In lower case. Columns with no header are named by their position from "0"."""
    read: Callable[[Sequence[str]], Iterator[Cells]]
    metadata: Mapping[bytes, bytes] = field(default_factory=dict)
    written: Sequence[str] = ()
    """The names as the source spells them, where it is parquet or json."""

    def select(
        self, required: Sequence[str], optional: Sequence[str], what: str
    ) -> Iterator[Cells]:
        if missing := [name for name in required if name not in self.names]:
            listed = ", ".join(missing[:8]) + (", ..." if len(missing) > 8 else "")
            raise Unreadable(f"looks like {what} but lacks {listed}. Save it with every column.")
        wanted = [*required, *(name for name in optional if name in self.names)]
        if repeated := [name for name in wanted if self.names.count(name) > 1]:
            raise Unreadable(f"has more than one column named {repeated[0]}. Keep one of them.")
        return (cells for cells in self.read(wanted) if len(cells))


def plain_name(name: object) -> str:
    """In lower case, with _ for spaces and hyphens, but for the sign in UTC-6."""
    text = str(name).strip(" \t\"'\ufeff#").lower()
    return "_".join(re.sub(r"(?<!utc|gmt)(?<!utc |gmt )-|-(?!\d)", " ", text).split())


def _text(cell: pa.Scalar) -> str:
    try:
        value = cell.as_py()
    except (OverflowError, ValueError, KeyError):
        return "?"
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def decimal_points(texts: pa.Array) -> pa.Array:
    return pc.replace_substring(texts, ",", ".")


def _plain_integers(texts: pa.Array) -> pa.Array:
    """Spell out "12.0" and "3e+05". "1.000" may be a thousand, and "8.1e+12" has lost digits."""
    short = pc.match_substring_regex(texts, r"^-?\d([.,]\d+)?[eE]\+?(0?\d|10)$")
    numbers = decimal_points(pc.if_else(short, texts, None)).cast(pa.float64())
    if (whole := _try_cast(numbers, pa.int64())) is not None:
        texts = pc.coalesce(whole.cast(pa.string()), texts)
    return pc.replace_substring_regex(texts, r"[.,]00?$", "")


def _try_cast(column: pa.Array, target: pa.DataType) -> pa.Array | None:
    try:
        return column.cast(target)
    except _CAST_ERRORS:
        return None


def _numpy(column: pa.Array) -> np.ndarray:
    return column.to_numpy(zero_copy_only=False)
