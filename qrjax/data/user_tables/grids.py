"""A user's small table as rows of text, from any file or frame that market data may come in."""

import csv
import io
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from qrjax._host.inputs.spelling import reads_two_ways
from qrjax.data.files.cells import Sheet, plain_name
from qrjax.data.files.sheets import frame_sheet, open_sheet
from qrjax.data.files.sources import find_sources
from qrjax.data.files.streams import File
from qrjax.data.files.text import TITLE_LINES, text_lines
from qrjax.data.tally import Unreadable
from qrjax.data.user_tables.formulas import unguarded
from qrjax.errors import QrjaxError

MAX_ROWS, MAX_BYTES = 1_000_000, 256 << 20
_REMARK = re.compile(r"\s*(#+(\s|$)|```)")
"""Neither #1 nor a spreadsheet's #DIV/0! starts one."""

Score = Callable[[list[str]], int]
"""How many of the wanted columns a row names."""


class TextGrid(NamedTuple):
    header: list[str]
    """Empty if the file has none."""
    rows: list[list[str]]
    places: list[str]
    """Where each row is, as in "line 22"."""
    delimiter: str = ""
    """Empty for a frame or a typed file."""
    title: str = ""


def source_label(source: Any) -> str:
    return os.fsdecode(source) if isinstance(source, str | os.PathLike) else "The table"


def read_grid(source: Any, score: Score) -> TextGrid:
    """Raises `Unreadable`, whose text follows the `source_label`."""
    if not isinstance(source, str | os.PathLike):
        frame = _frame(source)
        return _typed_grid(frame_sheet(frame), [*frame.columns, *frame.index.names])
    try:
        with _file(source).open() as stream:
            if re.match(rb"PAR1|[\s\0\xbb-\xff]*\{", stream.peek(64)):
                with open_sheet(stream) as sheet:
                    return _typed_grid(sheet, sheet.written)
            return _text_grid(_lines(stream), score)
    except Unreadable as error:
        if "workbook" in str(error):
            raise Unreadable("is a workbook or a damaged zip. Save the sheet as csv.") from error
        raise


def _file(source: str | os.PathLike) -> File:
    if not (path := Path(source).expanduser()).is_file():
        if path.is_dir():
            raise Unreadable("is a folder. Give one file.")
        return File(path)
    with path.open("rb") as stream:
        if stream.read(2) != b"PK":
            return File(path)
    first, *others = (file for files in find_sources([path]) for file in files)
    if others:
        raise Unreadable("holds several files. Extract the one that is meant.")
    return first


def _frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(source)
        timed = isinstance(frame.index, pd.TimedeltaIndex | pd.DatetimeIndex)
        named = frame.index.name or any("time" in str(name).lower() for name in frame)
        return frame.rename_axis("time") if timed and not named else frame
    if hasattr(source, "to_pandas"):
        return source.to_pandas()
    records = isinstance(source, list) and all(isinstance(row, Mapping) for row in source)
    if not (isinstance(source, Mapping) or records):
        raise QrjaxError(
            f"A table is a file, a DataFrame or a dict of columns, not {source!r:.60}."
        )
    try:
        return pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise Unreadable(f"must have columns of one length ({error}).") from error


def _typed_grid(sheet: Sheet, headers: Sequence[object]) -> TextGrid:
    """The `headers` keep the letter case that the sheet's names have lost, as that of GBp."""
    rows: list[list[str]] = []
    places: list[str] = []
    names = [name for name in sheet.names if name]
    for cells in sheet.select(names, (), "a table"):
        if len(rows) + len(cells) > MAX_ROWS:
            raise _too_long()
        for n, row in enumerate(zip(*(_texts(cells.table[name]) for name in names), strict=True)):
            if any(row):
                rows.append(list(row))
                places.append(cells.where(n))
    written = {plain_name(header): str(header) for header in headers}
    return TextGrid([written.get(name, name) for name in names], rows, places)


def _texts(column: pa.ChunkedArray) -> list[str]:
    if column.type == pa.float32():  # by way of its shortest decimal, which is what was meant
        short = column.cast(pa.string()).cast(pa.float64()).to_pylist()
        return [
            ""
            if x is None
            else f"{x:.7e}"
            if abs(x) >= 1e9
            else f"{x}" + "e0" * reads_two_ways(f"{x}")
            for x in short
        ]
    texts = ["" if x is None else str(x).strip() for x in column.to_pylist()]
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        return [text + "e0" * reads_two_ways(text) for text in texts]  # 1.125 is no thousand here
    return texts


def _lines(stream: io.BufferedReader) -> list[tuple[int, str]]:
    lines, size = [], 0
    for number, line in text_lines(stream):
        if "\0" in (line := line.rstrip("\0\x1a")):
            raise Unreadable("is not text. Save it as csv or parquet.")
        lines.append((number, line.lstrip("\ufeff")))
        if (size := size + len(line)) > MAX_BYTES or len(lines) > MAX_ROWS + TITLE_LINES:
            raise _too_long()
    if lines and lines[0][1].lstrip().startswith("["):
        raise Unreadable("is json, but not one record to each line. Save it as csv or json lines.")
    return lines


def _too_long() -> Unreadable:
    return Unreadable(
        f"is over the limit of {MAX_ROWS:,} rows or {MAX_BYTES >> 20} MiB for a table."
    )


def _text_grid(lines: list[tuple[int, str]], score: Score) -> TextGrid:
    """The header is the row that names most of the wanted columns, and it sets the delimiter."""
    heads = [
        (score(fields), len(fields) > 1, -start, -rank, mark, fields)
        for start, (_, line) in enumerate(lines[:TITLE_LINES])
        for rank, mark in enumerate(",;\t| ")
        if (fields := _fields(line, mark))
    ]
    found, _, start, _, delimiter, header = max(heads, default=(0, 0, 0, 0, ",", []))
    if found:
        above, lines = lines[:-start], lines[1 - start :]
    else:
        above, header = [], []
        delimiter = next((x for x in ";\t|," if all(x in line for _, line in lines[:9])), " ")
    for number, line in above:
        if re.fullmatch(rf"[-\d.]+([{delimiter}] *[-\d.]+)+", line.strip()):
            raise Unreadable(f"has figures on line {number}, above its header. Keep one table.")
    lines = [(number, line) for number, line in lines if not _REMARK.match(line)]
    grid = TextGrid(header, [], [], delimiter, " ".join(line for _, line in above))
    reader = _reader([line for _, line in lines], delimiter)
    try:
        done = 0
        for fields in reader:
            place = f"line {lines[done][0]}"
            row = [unguarded(field.strip()) for field in fields]
            if reader.line_num > done + 1 and re.search(
                rf"\n\S+[{delimiter}]-?\d", "".join(fields)
            ):
                raise Unreadable(f"has a quotation mark on {place} that is not closed there.")
            done = reader.line_num
            if row != header and "".join(row).strip("-=: "):
                grid.rows.append(row)
                grid.places.append(place)
    except csv.Error as error:
        raise Unreadable(f"cannot be parsed as csv ({error}).") from error
    return grid


def _reader(lines: list[str], delimiter: str) -> Any:
    trimmed = (line.strip(" ") + "\n" for line in lines)
    return csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        return [field.strip() for field in next(_reader([line], delimiter), [])]
    except csv.Error:
        return []
