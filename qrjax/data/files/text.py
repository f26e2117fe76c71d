"""Csv and json lines, as vendors deliver them and as people save them."""

import codecs
import csv
import functools
import io
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.json

from qrjax._host.workers import raise_if_stopped
from qrjax.data import limits
from qrjax.data.files.cells import CURRENCY_SIGN, Cells, Sheet, plain_name
from qrjax.data.tally import Damaged, Unreadable

_BLOCK_BYTES = 1 << 23
TITLE_LINES = 50
_NUMBER = re.compile(
    rf"\s*[-+]?{CURRENCY_SIGN}?[-+]?\d[\d.,]*(e[-+]?\d+)?\s*{CURRENCY_SIGN}?\s*", re.I
)
_CLOCK = re.compile(r"\d:\d\d:\d\d")
"""A time as text counts as a number: a trade has only two others."""
_NAME = re.compile(r"\s*([^\W\d][\w .()\[\]/-]{0,40})?")
_HEADER = re.compile(rb"[\w\"][ -~]*[,;\t|][\t -~]+\r?\n")
_TRAILER = re.compile(rb"^END\|.*\s*\Z", re.M)
"""The line with which a Daily TAQ file ends."""
_FILLER = b" \t,;|\"'"
UNKNOWN_FORMAT = (
    "is not market data that qrjax knows. It reads LOBSTER pairs, Databento MBP-10 and MBO, "
    "event tables, and price-level updates or snapshots (see docs/data.md)."
)


class _Block(NamedTuple):
    """Whole lines of UTF-8."""

    data: bytes
    first_line: int

    def lines(self) -> list[tuple[int, bytes]]:
        """The lines that hold something, with their numbers."""
        numbered = enumerate(self.data.split(b"\n"), self.first_line)
        return [(number, line) for number, line in numbered if line.strip(_FILLER)]

    def where(self, row: int) -> str:
        lines = self.lines()
        return f"line {lines[min(row, len(lines) - 1)][0]}"


def text_sheet(stream: io.BufferedReader) -> Sheet:
    blocks = _blocks(stream)
    first = next(blocks, _Block(b"", 1))
    if not first.data:
        raise Damaged("is empty. Download or write it again.")
    if (zero := first.data.find(b"\0", 0, 4096)) >= 0:
        if _HEADER.match(first.data):
            line = first.first_line + first.data.count(b"\n", 0, zero)
            raise Damaged(f"has a zero byte on line {line}. Download or write it again.")
        raise Unreadable(UNKNOWN_FORMAT)
    if first.data.lstrip().startswith(b"{"):
        return _json_sheet(first, blocks)
    return _csv_sheet(first, blocks)


def text_lines(stream: io.BufferedReader) -> Iterator[tuple[int, str]]:
    """The lines that hold something, decoded, with their numbers."""
    for block in _blocks(stream):
        yield from ((number, line.decode(errors="replace")) for number, line in block.lines())


def _blocks(stream: io.BufferedReader) -> Iterator[_Block]:
    encoding = _encoding(stream.peek(4)[:4])
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    rest, line = b"", 1
    while True:
        raise_if_stopped()
        raw = stream.read(_BLOCK_BYTES)
        plain = encoding == "utf-8-sig" and raw.isascii()
        data = rest + (raw if plain else decoder.decode(raw, not raw).encode())
        # A final carriage return may be half of a line ending, so it waits for the next block.
        cut = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1 if raw else len(data)
        data, rest = data[:cut], data[cut:]
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if len(rest) > limits.LINE_BYTES or _has_long_line(data):
            raise Unreadable(
                f"has a line longer than the limit of {limits.LINE_BYTES:,} bytes. Market data "
                "has one record to a line: check that this is the right file."
            )
        if data.strip(_FILLER + b"\n"):
            yield _Block(data, line)
        if not raw:
            return
        line += data.count(b"\n")


def _has_long_line(data: bytes) -> bool:
    start = 0
    while len(data) - start > limits.LINE_BYTES:
        if not (start := data.rfind(b"\n", start, start + limits.LINE_BYTES + 1) + 1):
            return True
    return False


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = tuple(byte == 0 for byte in head)
    unmarked = {(0, 1, 0, 1): "utf-16-le", (1, 0, 1, 0): "utf-16-be"}
    return next((name for key, name in unmarked.items() if key == zeros), "utf-8-sig")


def _csv_sheet(first: _Block, later: Iterator[_Block]) -> Sheet:
    """The first row with several numbers starts the data. A row as wide before it is the header."""
    lines = first.data.split(b"\n", TITLE_LINES)
    texts = [line.decode(errors="replace") for line in lines[:TITLE_LINES]]
    for start, text in enumerate(texts):  # noqa: B007
        delimiter = next((x for n in (3, 2) for x in ";\t|," if text.count(x) >= n), ",")
        row = _fields(text, delimiter)
        numbers = [field.strip() for field in row if _NUMBER.fullmatch(field)]
        counts_columns = numbers == [str(n) for n in range(len(numbers))]  # pandas' default header
        if len(numbers) + bool(_CLOCK.search(text)) >= 3 and not counts_columns:
            break
    else:
        if b'"ts_event":' in first.data:
            raise Unreadable("is json, but not one record to each line. Save it as json lines.")
        if {"ts_event", "time_ns"} & set(re.split(r"\W+", " ".join(texts).lower())):
            raise Damaged("has a header but no rows of data. Download or write it again.")
        # No row has three numbers. A header still lets a reader name the column that is wrong.
        delimiter = max(",;\t|", key=texts[0].count)
        header, start = _fields(texts[0], delimiter), 1
        row = _fields("".join(texts[1:2]), delimiter) or header
        if len(header) < 2 or len(row) != len(header) or not all(map(_NAME.fullmatch, header)):
            raise Unreadable(UNKNOWN_FORMAT)

    for number, text in enumerate(texts[:start], first.first_line):
        if text.count('"') % 2 and delimiter in text and re.search(r"\d", text):
            raise Unreadable(f"has a line break inside a cell on line {number}. Remove it.")
    above = [_fields(text, delimiter) for text in texts[:start]]
    while start > 1 and len(above[-2]) == len(above[-1]) == len(row):
        if not any(map(_NUMBER.fullmatch, above[-1])) and not _CLOCK.search(texts[start - 1]):
            break
        start, above = start - 1, above[:-1]  # a first row with a bad cell is no title
    names = _column_names(above, row)
    body = _Block(b"\n".join(lines[start:]), first.first_line + start)

    def read(wanted: Sequence[str]) -> Iterator[Cells]:
        for block in itertools.chain([body], later):
            if b"END|" in block.data[-1000:]:
                block = block._replace(data=_TRAILER.sub(b"", block.data))
            if block.data.strip():
                table = _parse_csv(block, delimiter, names, wanted)
                yield Cells(table, block.where, decimal_comma=delimiter != ",")

    return Sheet(names, read)


def _column_names(above: list[list[str]], row: list[str]) -> list[str]:
    """From the fullest row `above` the first `row` of data: the others are titles or units."""

    def fullness(fields: list[str]) -> int:
        return len({field for field in fields if field.strip("-= ")})

    header = max(reversed(above), key=fullness, default=[])
    if fullness(header) > len(row) / 2:
        names = [plain_name(name) for name in header]
    else:
        names = [str(n) for n in range(len(row) - (not row[-1].strip()))]
    if len(names) == len(row) - 1:  # an index, or a delimiter at the end, that has no header
        return ["", *names] if row[-1].strip() else [*names, ""]
    return names


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _parse_csv(block: _Block, delimiter: str, names: list[str], wanted: Sequence[str]) -> pa.Table:
    """The wanted columns as text, with one row for each of `block.lines()`."""
    parse = functools.partial(
        pyarrow.csv.read_csv,
        read_options=pyarrow.csv.ReadOptions(
            column_names=[name if name in wanted else f" {n}" for n, name in enumerate(names)],
            block_size=2 * limits.LINE_BYTES,
        ),
        parse_options=pyarrow.csv.ParseOptions(delimiter=delimiter),
        convert_options=pyarrow.csv.ConvertOptions(
            include_columns=wanted,
            column_types=dict.fromkeys(wanted, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    try:
        table = parse(pa.BufferReader(block.data))
        if not all(column.null_count for column in table.columns):  # so no row is blank
            return table
    except pa.ArrowInvalid:
        pass
    lines = block.lines()
    try:
        return parse(pa.BufferReader(b"\n".join(line for _, line in lines) + b"\n"))
    except pa.ArrowInvalid as error:
        for number, line in lines:
            if (found := len(_fields(line.decode(errors="replace"), delimiter))) != len(names):
                raise Damaged(
                    f"has {found} fields on line {number} where {len(names)} are expected, so it "
                    "is truncated or damaged. Download it again, or correct that line."
                ) from error
        raise Damaged(f"cannot be parsed as csv ({error}). Download it again.") from error


def _json_sheet(first: _Block, later: Iterator[_Block]) -> Sheet:
    head = _parse_json(first)

    def read(wanted: Sequence[str]) -> Iterator[Cells]:
        rest = ((block, _parse_json(block)) for block in later)
        for block, table in itertools.chain([(first, head)], rest):
            if missing := set(wanted) - set(table.column_names):
                raise Damaged(f"lacks {min(missing)} from {block.where(0)} on. Save it again.")
            yield Cells(table.select(wanted), block.where)

    spelt = {plain_name(name): name for name in _read_json(first).column_names}
    written = [spelt.get(name, name) for name in head.column_names]
    return Sheet(head.column_names, read, written=written)


def _read_json(block: _Block) -> pa.Table:
    options = pyarrow.json.ReadOptions(block_size=2 * limits.LINE_BYTES)
    return pyarrow.json.read_json(pa.BufferReader(block.data), options).flatten()


def _parse_json(block: _Block) -> pa.Table:
    """Databento nests its header and its levels. They come out under their csv names."""
    try:
        table = _read_json(block)
        columns = {plain_name(name).removeprefix("hd."): table[name] for name in table.column_names}
        if (levels := columns.pop("levels", None)) is not None:
            for n in range(pc.max(pc.list_value_length(levels)).as_py()):
                level = pa.Table.from_struct_array(pc.list_element(levels, n))
                columns |= {f"{name}_{n:02}": level[name] for name in level.column_names}
        return pa.table(columns)
    except (pa.ArrowException, TypeError) as error:
        for number, line in block.lines():
            try:
                json.loads(line)
            except (ValueError, RecursionError):
                raise Damaged(
                    f"has no whole json record on line {number}, so it is truncated, damaged or "
                    "not market data. Download it again as json lines."
                ) from error
        raise Unreadable(f"has json records that differ in layout ({error}).") from error
