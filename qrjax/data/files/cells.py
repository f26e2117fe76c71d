"""Typed columns from cells however they were saved, with errors that name the cell."""

import bisect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from qrjax.data.tally import Damaged, Unreadable

LOST_DIGITS = "The lost digits cannot be restored, so use the vendor's original file."

_USUAL_FIX = "Correct it, or use the vendor's original file."
_NOT_UTF8 = 'The mark \ufffd stands for a sign that is not UTF-8, so save the file as "CSV UTF-8".'
_MISSING = pa.array(["", "nan", "na", "n/a", "#n/a", "null", "none", "<na>", "nat", "\\n"])
_TRUTH = {"true": 1, "t": 1, "1": 1, "yes": 1, "false": 0, "f": 0, "0": 0, "no": 0}
_CURRENCY_SIGN = r"^(-?)[$€£¥]\s*|\s*[$€£¥]$"
_WITH_EXPONENT = r"-?\d([.,]\d+)?[eE]\+?\d+"
_MOST_SHARES = 1 << 40

Repair = Callable[[pa.Array], pa.Array]
"""Rewrites text that pyarrow cannot cast as text that it can."""


def naming_the_encoding(message: str) -> str:
    """Add the cause to a message that quotes a sign from a code page, such as Windows' £ or µ."""
    if "\ufffd" in message and _NOT_UTF8 not in message:
        return f"{message} {_NOT_UTF8}"
    return message


@dataclass(frozen=True)
class Cells:
    """A batch of rows, whose columns are converted only when they are asked for."""

    table: pa.Table
    where: Callable[[int], str]
    """Says where a row is in its file, as in "line 22"."""
    decimal_comma: bool = False
    """Whether a comma in a number is its decimal mark."""

    def __len__(self) -> int:
        return self.table.num_rows

    def __contains__(self, name: str) -> bool:
        return name in self.table.column_names

    def refuse(self, name: str, row: int, problem: str, fix: str = _USUAL_FIX) -> NoReturn:
        """Raise an error that shows one cell and says where it is."""
        text = _text(self.table[name][int(row)])
        shown = repr(text[:60]) if text else "an empty cell"
        column = f"column {int(name) + 1}" if name.isdecimal() else name
        message = f"has {shown} in {column} on {self.where(int(row))}, {problem}. {fix}"
        message = naming_the_encoding(message)
        # A fault in the first row more likely shows a wrong kind of file than a damaged copy.
        if fix == _USUAL_FIX and row > 0:
            raise Damaged(message)
        raise Unreadable(message)

    def require(self, name: str, valid: Bool[np.ndarray, " n"], expected: str) -> None:
        """Refuse the first cell of this column that is not `valid`."""
        if not valid.all():
            self.refuse(name, int(valid.argmin()), f"where {expected} is expected")

    def integers(self, name: str, *, missing: int | None = None) -> Int[np.ndarray, " n"]:
        """Read whole numbers. An empty cell is refused unless `missing` stands in for it."""
        column = self.column(name)
        if column.type == pa.uint64():
            column = column.view(pa.int64())
        values = self.cast(name, pa.int64(), "a whole number", _plain_integers, column=column)
        if values.null_count:
            if missing is None:
                self.require(name, _numpy(values.is_valid()), "a whole number")
            values = values.fill_null(missing)
        return _numpy(values)

    def identifiers(self, name: str) -> Int[np.ndarray, " n"]:
        """Read unsigned 64-bit integers, wrapped into signed ones."""
        values = _try_cast(self.column(name), pa.uint64())
        if values is None or values.null_count:
            return self.integers(name)
        return _numpy(values).view(np.int64)

    def counts(self, name: str) -> Int[np.ndarray, " n"]:
        """Read numbers of shares. An empty cell is none."""
        values = self.integers(name, missing=0)
        unsigned = values.view(np.uint64)  # in which a negative number is too large
        self.require(name, unsigned < _MOST_SHARES, "a number of shares")
        return values

    def floats(self, name: str) -> Float[np.ndarray, " n"]:
        """Read numbers, which may have a currency sign. An empty cell is NaN."""
        column = self.column(name)
        if pa.types.is_integer(column.type):
            return _numpy(column).astype(float, copy=False)
        if column.type == pa.float32():  # by way of its shortest decimal, which is what was meant
            column = column.cast(pa.string())

        def repair(texts: pa.Array) -> pa.Array:
            bare = pc.replace_substring_regex(texts, _CURRENCY_SIGN, r"\1")
            return decimal_points(bare) if self.decimal_comma else bare

        return _numpy(self.cast(name, pa.float64(), "a number", repair, column=column))

    def labels(self, name: str) -> tuple[Int[np.ndarray, " n"], list[str]]:
        """Read text, as an index for each row and the list of texts that it points into."""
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
        """Read words in any letter case as their `codes`, and refuse any other word."""
        index, texts = self.labels(name)
        words = [text.lower() for text in texts]
        is_known = np.array([word in codes for word in words])
        self.require(name, is_known[index], expected)
        return np.array([codes.get(word, 0) for word in words], np.int8)[index]

    def booleans(self, name: str) -> Bool[np.ndarray, " n"]:
        return self.choices(name, _TRUTH, "true or false").astype(bool)

    def column(self, name: str) -> pa.Array:
        """Give the cells as they were stored, in one plain array."""
        column = self.table[name]
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column

    def take(self, rows: Int[np.ndarray, " m"]) -> "Cells":
        """Keep these rows, which still know where they are in the file."""
        return replace(self, table=self.table.take(rows), where=lambda n: self.where(int(rows[n])))

    def only(self, chosen: Bool[np.ndarray, " n"]) -> "Cells":
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def cast(
        self,
        name: str,
        target: pa.DataType,
        expected: str,
        repair: Repair | None = None,
        *,
        column: pa.Array | None = None,
    ) -> pa.Array:
        """Convert the cells, or a `column` made of them. A refusal says what was `expected`."""
        if column is None:
            column = self.column(name)
        values = _try_cast(column, target)
        is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
        if values is None and is_text:  # tidying is slow, so clean text goes without
            column = _tidy(column)
            if repair:
                column = repair(column)
            values = _try_cast(column, target)
        if values is not None:
            return values

        row = _first_failure(column, target)
        if target != pa.float64() and re.fullmatch(_WITH_EXPONENT, _text(column[row])):
            self.refuse(name, row, "which a spreadsheet has rounded", LOST_DIGITS)
        self.refuse(name, row, f"where {expected} is expected")


@dataclass(frozen=True)
class Sheet:
    """A table of any origin, of which only the wanted columns are ever parsed."""

    names: list[str]
    """The `plain_name` of each column. Those with no header are named by position from "0"."""
    read: Callable[[Sequence[str]], Iterator[Cells]]
    """Yields the batches of the columns that it is given."""
    metadata: Mapping[bytes, bytes] = field(default_factory=dict)
    """What a parquet file says about itself."""
    written: Sequence[str] = ()
    """The names as the source spells them, if it is parquet or json."""

    def select(
        self, required: Sequence[str], optional: Sequence[str], what: str
    ) -> Iterator[Cells]:
        """Read these columns in batches. `what` names the kind of table in a message."""
        missing = [name for name in required if name not in self.names]
        if missing:
            listed = ", ".join(missing[:8]) + (", ..." if len(missing) > 8 else "")
            raise Unreadable(f"looks like {what} but lacks {listed}. Save it with every column.")
        wanted = [*required, *(name for name in optional if name in self.names)]
        for name in wanted:
            if self.names.count(name) > 1:
                raise Unreadable(f"has more than one column named {name}. Keep one of them.")
        return (cells for cells in self.read(wanted) if len(cells))


def plain_name(name: object) -> str:
    """Spell a name in lower case, with _ for spaces and hyphens, but keep the sign in UTC-6."""
    text = str(name).strip(" \t\"'\ufeff#").lower()
    words = re.sub(r"(?<!utc|gmt)(?<!utc |gmt )-|-(?!\d)", " ", text).split()
    return "_".join(words)


def decimal_points(texts: pa.Array) -> pa.Array:
    return pc.replace_substring(texts, ",", ".")


def _text(cell: pa.Scalar) -> str:
    try:
        value = cell.as_py()
    except (OverflowError, ValueError, KeyError):
        return "?"
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def _tidy(texts: pa.Array) -> pa.Array:
    """Trim spaces and a plus sign, and empty the cells that say "n/a" or the like."""
    trimmed = pc.utf8_ltrim(pc.utf8_trim_whitespace(texts.cast(pa.string())), "+")
    is_missing = pc.is_in(pc.utf8_lower(trimmed), _MISSING)
    return pc.if_else(is_missing, None, trimmed)


def _plain_integers(texts: pa.Array) -> pa.Array:
    """Spell out "12.0" and "3e+05". "1.000" may be a thousand, and "8.1e+12" has lost digits."""
    has_small_exponent = pc.match_substring_regex(texts, r"^-?\d([.,]\d+)?[eE]\+?(0?\d|10)$")
    numbers = decimal_points(pc.if_else(has_small_exponent, texts, None)).cast(pa.float64())
    whole = _try_cast(numbers, pa.int64())
    if whole is not None:
        texts = pc.coalesce(whole.cast(pa.string()), texts)
    return pc.replace_substring_regex(texts, r"[.,]00?$", "")


def _try_cast(column: pa.Array, target: pa.DataType) -> pa.Array | None:
    try:
        column[:1].cast(target)  # a cast that fails on every row is slow
        return column.cast(target)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
        return None


def _first_failure(column: pa.Array, target: pa.DataType) -> int:
    """Find the first row that cannot be cast, which pyarrow's error does not name."""

    def fails_by(row: int) -> bool:
        return _try_cast(column[: row + 1], target) is None

    return bisect.bisect_left(range(len(column) - 1), True, key=fails_by)


def _numpy(column: pa.Array) -> np.ndarray:
    return column.to_numpy(zero_copy_only=False)
