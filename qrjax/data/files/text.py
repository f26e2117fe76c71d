"""Csv and json lines, as vendors deliver them and as people save them.

Text is read in blocks of whole lines, so that memory stays bounded and a message can name a line.
pyarrow parses each block.
"""

import csv
import functools
import io
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.json

from qrjax._host.workers import raise_if_stopped
from qrjax.data import limits
from qrjax.data.files.cells import Cells, Sheet, plain_name
from qrjax.data.tally import Damaged, Unreadable

TITLE_LINES = 50
"""A table must begin within this many lines."""
DELIMITERS = ";\t|,"
"""The comma is tried last, since beside any of the others it is a decimal mark."""

_BLOCK_CHARACTERS = 1 << 23
_PREVIEW_CHARACTERS = 1 << 16
_BLANK = b" \t\n,;|\"'"
_NUMBER_OR_TIME = re.compile(r"\W{0,3}\d[\d.,]*(e[-+]?\d+)?\W{0,2}|.*\d:\d\d:\d\d.*", re.I)
_NAME = re.compile(r"([^\W\d][\w .()\[\]/-]{0,40})?")
_TAQ_TRAILER = re.compile(rb"^END\|.*\s*\Z", re.M)
_UNKNOWN_FORMAT = (
    "is not market data that qrjax knows. It reads LOBSTER pairs, Databento MBP-10 and MBO, "
    "event tables, and price-level updates or snapshots (see docs/data.md)."
)


class _Block(NamedTuple):
    """Whole lines of UTF-8, each of which ends in a line feed."""

    data: bytes
    first_line: int

    def lines(self) -> dict[int, bytes]:
        """The lines that hold something, by their number in the file."""
        numbered = enumerate(self.data.split(b"\n"), self.first_line)
        return {number: line for number, line in numbered if line.strip(_BLANK)}

    def where(self, row: int) -> str:
        numbers = list(self.lines())
        return f"line {numbers[min(row, len(numbers) - 1)]}"


class Row(NamedTuple):
    """One way to split a line."""

    line: int
    """Its position among the lines that were given."""
    delimiter: str
    fields: list[str]


def text_sheet(stream: io.BufferedReader, *, preview: bool = False) -> Sheet:
    """Open csv or json lines. A `preview` has small batches, so that its first is quick."""
    blocks = _blocks(stream, _PREVIEW_CHARACTERS if preview else _BLOCK_CHARACTERS)
    first = next(blocks, None)
    if first is None:
        raise Damaged("is empty. Download or write it again.")
    before, zero, _ = first.data[:4096].partition(b"\0")
    if zero and before.isascii() and b"\n" in before:
        line = first.first_line + before.count(b"\n")
        raise Damaged(f"has a zero byte on line {line}. Download or write it again.")
    if zero:
        raise Unreadable(_UNKNOWN_FORMAT)
    if first.data.lstrip().startswith(b"{"):
        return _json_sheet(first, blocks)
    return _csv_sheet(first, blocks)


def text_lines(stream: io.BufferedReader) -> Iterator[tuple[int, str]]:
    """Yield the number and the text of each line that holds something."""
    for block in _blocks(stream, _BLOCK_CHARACTERS):
        for number, line in block.lines().items():
            yield number, line.decode()


def split_fields(line: str, delimiter: str) -> list[str]:
    """Split one line of csv. A line that is not csv has no fields."""
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [field.strip() for field in fields]


def possible_rows(lines: Sequence[str]) -> Iterator[Row]:
    """Split each line on which a table may begin at each delimiter in turn."""
    for n, line in enumerate(lines[:TITLE_LINES]):
        for delimiter in DELIMITERS:
            yield Row(n, delimiter, split_fields(line, delimiter))


def _blocks(stream: io.BufferedReader, characters: int) -> Iterator[_Block]:
    # This tells UTF-8, 16 and 32 apart. A code page differs from UTF-8 only in accents and signs,
    # which are harmless in a title and refused in a number. Too few of them occur to tell which
    # code page it is: charset_normalizer takes a table with Windows' £ for Japanese.
    encoding = json.detect_encoding(stream.peek(4))
    first_line = 1
    with io.TextIOWrapper(stream, encoding, errors="replace") as text:
        while True:
            raise_if_stopped()
            data = (text.read(characters) + text.readline(limits.LINE_BYTES + 1)).encode()
            if not data:
                return
            if not data.endswith(b"\n"):
                data += b"\n"
            _refuse_long_lines(data)
            if data.lstrip(_BLANK):
                yield _Block(data, first_line)
            first_line += data.count(b"\n")


def _refuse_long_lines(data: bytes) -> None:
    start = 0
    while start < len(data):
        end = data.rfind(b"\n", start, start + limits.LINE_BYTES + 1)
        if end < 0:
            raise Unreadable(
                f"has a line longer than the limit of {limits.LINE_BYTES:,} bytes. Market data "
                "has one record to a line: check that this is the right file."
            )
        start = end + 1


class _Header(NamedTuple):
    delimiter: str
    names: list[str]
    lines: int
    """How many lines come before the data."""


def _csv_sheet(first: _Block, later: Iterator[_Block]) -> Sheet:
    lines = first.data.split(b"\n", TITLE_LINES)
    header = _find_header([line.decode() for line in lines[:TITLE_LINES]])
    body = _Block(b"\n".join(lines[header.lines :]), first.first_line + header.lines)

    def read(wanted: Sequence[str]) -> Iterator[Cells]:
        for block in itertools.chain([body], later):
            if b"END|" in block.data[-1000:]:
                block = block._replace(data=_TAQ_TRAILER.sub(b"", block.data))
            if block.data.lstrip(_BLANK):
                table = _parse_csv(block, header, wanted)
                yield Cells(table, block.where, decimal_comma=header.delimiter != ",")

    return Sheet(header.names, read)


def _find_header(lines: list[str]) -> _Header:
    """Every row of market data holds three numbers or times, and the header is above the first."""
    for row in possible_rows(lines):
        numbers = _numbers(row.fields)
        is_pandas_header = numbers == _positions(len(numbers))
        if len(numbers) >= 3 and not is_pandas_header:
            return _header_above(row, lines)

    # With no such row, a header on the first line still lets a reader say what is missing.
    if any('"ts_event":' in line for line in lines):
        raise Unreadable("is json, but not one record to each line. Save it as json lines.")
    if re.search(r"\b(ts_event|time_ns)\b", " ".join(lines), re.I):
        raise Damaged("has a header but no rows of data. Download or write it again.")
    delimiter = max(DELIMITERS, key=lines[0].count)
    names = split_fields(lines[0], delimiter)
    second = split_fields(lines[1], delimiter) or names
    if len(names) < 2 or len(second) != len(names) or not all(map(_NAME.fullmatch, names)):
        raise Unreadable(_UNKNOWN_FORMAT)
    return _Header(delimiter, [plain_name(name) for name in names], lines=1)


def _header_above(row: Row, lines: list[str]) -> _Header:
    """The header is the last line above the first `row` of data that names the most columns."""
    above = [split_fields(line, row.delimiter) for line in lines[: row.line]]
    filled = [set(fields) - {""} for fields in above]
    wide = [n for n, fields in enumerate(filled) if len(fields) > len(row.fields) / 2]
    ends_in_delimiter = not row.fields[-1]
    if wide:
        top = max(reversed(wide), key=lambda n: len(filled[n].difference(_numbers(above[n]))))
        names = [plain_name(name) for name in above[top]]
        start = top + 1
    else:
        names = _positions(len(row.fields) - 1 if ends_in_delimiter else len(row.fields))
        start = row.line
    if len(names) == len(row.fields) - 1:  # the nameless column is an empty last one, or an index
        names = [*names, ""] if ends_in_delimiter else ["", *names]
    return _Header(row.delimiter, names, lines=start)


def _numbers(fields: list[str]) -> list[str]:
    return [field for field in fields if _NUMBER_OR_TIME.fullmatch(field)]


def _positions(count: int) -> list[str]:
    return [str(n) for n in range(count)]


def _parse_csv(block: _Block, header: _Header, wanted: Sequence[str]) -> pa.Table:
    """Parse the wanted columns as text, with one row for each of `block.lines()`."""
    distinct_names = [name if name in wanted else f" {n}" for n, name in enumerate(header.names)]
    parse = functools.partial(
        pyarrow.csv.read_csv,
        read_options=pyarrow.csv.ReadOptions(
            column_names=distinct_names, block_size=2 * limits.LINE_BYTES
        ),
        parse_options=pyarrow.csv.ParseOptions(delimiter=header.delimiter),
        convert_options=pyarrow.csv.ConvertOptions(
            include_columns=wanted,
            column_types=dict.fromkeys(wanted, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    # Most blocks are clean, and splitting them into lines would cost as much as parsing them.
    with suppress(pa.ArrowInvalid):
        table = parse(pa.BufferReader(block.data))
        may_have_blank_rows = all(column.null_count for column in table.columns)
        may_have_lost_rows = b'"' in block.data and len(table) < block.data.count(b"\n")
        if not may_have_blank_rows and not may_have_lost_rows:
            return table

    lines = block.lines()
    with suppress(pa.ArrowInvalid):
        table = parse(pa.BufferReader(b"\n".join(lines.values()) + b"\n"))
        if len(table) == len(lines):
            return table
    raise _damaged_csv(lines, header)


def _damaged_csv(lines: dict[int, bytes], header: _Header) -> Damaged:
    fix = "Download it again, or correct that line."
    for number, line in lines.items():
        if line.count(b'"') % 2:
            return Damaged(
                f"has a line break inside a cell on line {number}, where a quotation mark is not "
                f"closed, or it is truncated there. {fix}"
            )
        fields = len(split_fields(line.decode(), header.delimiter))
        if fields != len(header.names):
            return Damaged(
                f"has {fields} fields on line {number} where {len(header.names)} are expected, "
                f"so it is truncated or damaged. {fix}"
            )
    return Damaged(f"cannot be parsed as csv after line {min(lines)}. Download it again.")


def _json_sheet(first: _Block, later: Iterator[_Block]) -> Sheet:
    first_table = _parse_json(first)

    def read(wanted: Sequence[str]) -> Iterator[Cells]:
        for block in itertools.chain([first], later):
            table = first_table if block is first else _parse_json(block)
            columns = {plain_name(name): table[name] for name in table.column_names}
            missing = set(wanted).difference(columns)
            if missing:
                raise Damaged(f"lacks {min(missing)} from {block.where(0)} on. Save it again.")
            yield Cells(pa.table(columns).select(wanted), block.where)

    written = first_table.column_names
    return Sheet([plain_name(name) for name in written], read, written=written)


def _parse_json(block: _Block) -> pa.Table:
    """Databento nests its header and its levels. They come out under their csv names."""
    options = pyarrow.json.ReadOptions(block_size=2 * limits.LINE_BYTES)
    try:
        table = pyarrow.json.read_json(pa.BufferReader(block.data), options).flatten()
        columns = {name.removeprefix("hd."): table[name] for name in table.column_names}
        if "levels" in columns:
            levels = columns.pop("levels")
            for n in range(pc.max(pc.list_value_length(levels)).as_py()):
                level = pa.Table.from_struct_array(pc.list_element(levels, n))
                columns |= {f"{name}_{n:02}": level[name] for name in level.column_names}
        return pa.table(columns)
    except (pa.ArrowException, TypeError) as error:
        for number, line in block.lines().items():
            try:
                json.loads(line)
            except (ValueError, RecursionError):
                raise Damaged(
                    f"has no whole json record on line {number}, so it is truncated, damaged or "
                    "not market data. Download it again as json lines."
                ) from error
        raise Unreadable(f"has json records that differ in layout ({error}).") from error
