"""A frame, a parquet file or text as a `Sheet`, recognised from its content."""

import datetime
import functools
import io
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from qrjax._host.files import temporary_files, writing
from qrjax._host.workers import raise_if_stopped
from qrjax.data.files.cells import Cells, Sheet, plain_name
from qrjax.data.files.streams import File
from qrjax.data.files.text import text_sheet
from qrjax.data.tally import Damaged

CHUNK_ROWS = 1 << 17
"""How many rows are handled at a time."""

_PREVIEW_ROWS = 1000


@contextmanager
def open_sheet(stream: io.BufferedReader, *, preview: bool = False) -> Iterator[Sheet]:
    """Open parquet, csv or json lines. In a `preview`, the first batch is quick to read."""
    if not stream.peek(4).startswith(b"PAR1"):
        yield text_sheet(stream, preview=preview)
    elif stream.seekable():
        yield _parquet_sheet(stream)
    else:  # parquet is read from its end, so a compressed file must first be unpacked
        with tempfile.TemporaryFile() as copy:
            with writing(temporary_files()):
                shutil.copyfileobj(stream, copy)
                copy.flush()
            yield _parquet_sheet(copy)


@contextmanager
def first_rows(item: File | pd.DataFrame) -> Iterator[Sheet]:
    """Open a table for a look at its first batch, which is cheap however large the file."""
    if isinstance(item, File):
        with item.open() as stream, open_sheet(stream, preview=True) as sheet:
            yield sheet
    else:
        yield frame_sheet(item.iloc[:_PREVIEW_ROWS])


def frame_sheet(frame: pd.DataFrame) -> Sheet:
    """View a frame as a sheet, in which each named level of its index is a further column."""
    indexes = [name for name in frame.index.names if name is not None and name not in frame]
    names = [plain_name(name) for name in (*frame.columns, *indexes)]

    def column(rows: pd.DataFrame, name: str) -> pa.Array:
        position = names.index(name)
        if position < len(rows.columns):
            return _to_arrow(rows.iloc[:, position])
        return _to_arrow(rows.index.get_level_values(indexes[position - len(rows.columns)]))

    def read(wanted: Sequence[str]) -> Iterator[Cells]:
        for start in range(0, len(frame), CHUNK_ROWS):
            rows = frame.iloc[start : start + CHUNK_ROWS]
            table = pa.table({name: column(rows, name) for name in wanted})
            yield Cells(table, functools.partial(_row_name, start))

    return Sheet(names, read)


def _to_arrow(values: pd.Series | pd.Index) -> pa.Array:
    if values.dtype == object and isinstance(next(iter(values), None), datetime.datetime):
        values = values.map(str, na_action="ignore")  # or all would take the first one's zone
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # objects of mixed types
        return pa.array([str(value) for value in values])


def _parquet_sheet(stream: IO[bytes]) -> Sheet:
    with _parquet_errors():
        footer = pq.ParquetFile(stream)
        schema = footer.schema_arrow
        texts = [field.name for field in schema if field.type in (pa.string(), pa.large_string())]
        file = pq.ParquetFile(
            stream,
            metadata=footer.metadata,
            read_dictionary=texts,
            pre_buffer=False,
            page_checksum_verification=True,
        )
    names = [plain_name(name) for name in schema.names]

    def read(wanted: Sequence[str]) -> Iterator[Cells]:
        written = [schema.names[names.index(name)] for name in wanted]
        start = 1
        with _parquet_errors():
            for batch in file.iter_batches(CHUNK_ROWS, columns=written, use_threads=False):
                raise_if_stopped()
                table = pa.table(batch.select(written).columns, names=wanted)
                table.validate(full=True)  # a damaged page may decode to indexes out of bounds
                yield Cells(table, functools.partial(_row_name, start))
                start += len(batch)

    return Sheet(names, read, metadata=schema.metadata or {}, written=schema.names)


@contextmanager
def _parquet_errors() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise Damaged(
            f"is a damaged or truncated parquet file ({str(error).strip()[:120]}). "
            "Download or write it again."
        ) from error


def _row_name(start: int, row: int) -> str:
    return f"row {start + row}"
