"""A user's small table as rows of text, from any file or frame that market data may come in."""

import csv
import io
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from qrjax.data.files.cells import Sheet, plain_name
from qrjax.data.files.sheets import frame_sheet, open_sheet
from qrjax.data.files.sources import find_sources
from qrjax.data.files.streams import File
from qrjax.data.files.text import TITLE_LINES, possible_rows, text_lines
from qrjax.data.tally import Unreadable
from qrjax.data.user_tables.formulas import unescape_formula
from qrjax.errors import QrjaxError

MAX_ROWS = 1_000_000
MAX_BYTES = 256 << 20

_PARQUET_OR_JSON = re.compile(rb"PAR1|[\s\0\xbb-\xff]*\{")
_REMARK = re.compile(r"\s*(#+(\s|$)|```)")
"""Matches a line that is skipped. Neither #1 nor a spreadsheet's #DIV/0! starts one."""


class TextGrid(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    places: list[str]
    """Where each row is, as in "line 22"."""
    delimiter: str = ""
    """It is empty unless the source is csv."""
    title: str = ""
    """Any text above the header."""
    typed: frozenset[int] = frozenset()
    """The positions of the columns that the source stores as numbers with decimals."""

    def cells(self, position: int) -> list[str]:
        """Give one column. A row that is too short has an empty cell in it."""
        return [row[position] if position < len(row) else "" for row in self.rows]

    def describe(self, position: int, row: int, header: str) -> str:
        """Show a cell in a message, as in "'5%' in shares on line 3"."""
        text = self.cells(position)[row]
        shown = repr(text[:40]) if text else "an empty cell"
        return f"{shown} in {header} on {self.places[row]}"


def source_label(source: object) -> str:
    """Give the name by which messages call a table."""
    return os.fsdecode(source) if isinstance(source, str | os.PathLike) else "The table"


def read_grid(source: object, likeness: Callable[[list[str]], int]) -> TextGrid:
    """Read a file, a frame or a dict. The header of a csv file is its row of most `likeness`.

    The text of an `Unreadable` follows the table's name.
    """
    if not isinstance(source, str | os.PathLike):
        frame = _as_frame(source)
        return _typed_grid(frame_sheet(frame), [*frame.columns, *frame.index.names])
    try:
        with _one_file(Path(source).expanduser()).open() as stream:
            if _PARQUET_OR_JSON.match(stream.peek(64)):
                with open_sheet(stream) as sheet:
                    return _typed_grid(sheet, sheet.written)
            return _csv_grid(_read_lines(stream), likeness)
    except Unreadable as error:
        if "workbook" in str(error):  # its advice is for a vendor's file
            raise Unreadable("is a workbook or a damaged zip. Save the sheet as csv.") from error
        raise


def _one_file(path: Path) -> File:
    if path.is_dir():
        raise Unreadable("is a folder. Give one file.")
    if not path.is_file():  # a pipe can be read only once, and opening names a missing file
        return File(path)
    with path.open("rb") as stream:
        is_zip = stream.read(2) == b"PK"
    if not is_zip:
        return File(path)
    members = [file for source in find_sources([path]) for file in source]
    if len(members) > 1:
        raise Unreadable("holds several files. Extract the one that is meant.")
    return members[0]


def _too_long() -> Unreadable:
    return Unreadable(
        f"is over the limit of {MAX_ROWS:,} rows or {MAX_BYTES >> 20} MiB for a table."
    )


# Frames, parquet and json


def _as_frame(source: object) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(source)
        has_time_index = isinstance(frame.index, pd.TimedeltaIndex | pd.DatetimeIndex)
        has_time_column = any("time" in str(name).lower() for name in frame)
        if has_time_index and not frame.index.name and not has_time_column:
            return frame.rename_axis("time")
        return frame
    if hasattr(source, "to_pandas"):  # a table of Arrow or Polars
        return source.to_pandas()
    is_records = isinstance(source, list) and all(isinstance(row, Mapping) for row in source)
    if not isinstance(source, Mapping) and not is_records:
        raise QrjaxError(
            f"A table is a file, a DataFrame or a dict of columns, not {source!r:.60}."
        )
    try:
        return pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise Unreadable(f"must have columns of one length ({error}).") from error


def _typed_grid(sheet: Sheet, headers: Sequence[object]) -> TextGrid:
    """The `headers` keep the letter case that the sheet's names have lost, as that of GBp."""
    names = [name for name in sheet.names if name]
    rows: list[list[str]] = []
    places = []
    typed = set()
    for cells in sheet.select(names, (), "a table"):
        if len(rows) + len(cells) > MAX_ROWS:
            raise _too_long()
        columns = [cells.table[name] for name in names]
        for position, column in enumerate(columns):
            if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
                typed.add(position)
        for n, row in enumerate(zip(*map(_as_texts, columns), strict=True)):
            if any(row):
                rows.append(list(row))
                places.append(cells.where(n))
    as_written = {plain_name(header): str(header) for header in headers}
    header = [as_written.get(name, name) for name in names]
    return TextGrid(header, rows, places, typed=frozenset(typed))


def _as_texts(column: pa.ChunkedArray) -> list[str]:
    if column.type == pa.float32():  # by way of its shortest decimal, which is what was meant
        values = column.cast(pa.string()).cast(pa.float64()).to_pylist()
        return ["" if value is None else _show_float32(value) for value in values]
    return ["" if value is None else str(value).strip() for value in column.to_pylist()]


def _show_float32(value: float) -> str:
    """A large one keeps its exponent, by which a time that has lost its digits is refused."""
    return f"{value:.7e}" if abs(value) >= 1e9 else str(value)


# Csv


def _read_lines(stream: io.BufferedReader) -> dict[int, str]:
    """Give the lines that hold something, by their number in the file."""
    lines = {}
    size = 0
    for number, text in text_lines(stream):
        if "\0" in text:
            raise Unreadable("is not text. Save it as csv or parquet.")
        lines[number] = text
        size += len(text)
        if size > MAX_BYTES or len(lines) > MAX_ROWS + TITLE_LINES:
            raise _too_long()
    return lines


def _csv_grid(lines: dict[int, str], likeness: Callable[[list[str]], int]) -> TextGrid:
    """The header is the first row that names the most of the table's columns."""
    texts = list(lines.values())
    if not texts:
        raise Unreadable("is empty.")
    if texts[0].lstrip().startswith("["):
        raise Unreadable("is json, but not one record to each line. Save it as csv or json lines.")
    header = max(possible_rows(texts), key=lambda row: (likeness(row.fields), len(row.fields) > 1))
    title = " ".join(texts[: header.line])
    grid = TextGrid(header.fields, rows=[], places=[], delimiter=header.delimiter, title=title)
    if not likeness(header.fields):  # the caller says which columns it lacks
        first = max(possible_rows(texts[:1]), key=lambda row: len(row.fields))
        return grid._replace(header=first.fields)

    figures = re.compile(rf"[-\d.]+([{header.delimiter}] *[-\d.]+)+")
    for position, (number, text) in enumerate(lines.items()):
        if position < header.line and figures.fullmatch(text.strip()):
            raise Unreadable(f"has figures on line {number}, above its header. Keep one table.")
        if position > header.line and not _REMARK.match(text):
            grid.rows.append(_split_row(text, header.delimiter, number))
            grid.places.append(f"line {number}")
    return grid


def _split_row(text: str, delimiter: str, number: int) -> list[str]:
    reader = csv.reader([text.strip(" ")], delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        fields = next(reader, [])
    except csv.Error as error:
        raise Unreadable(
            f"has a cell on line {number} that is not closed there ({error}). Remove its line "
            "break or its stray quotation mark."
        ) from error
    return [unescape_formula(field.strip()) for field in fields]
