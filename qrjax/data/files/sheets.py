"""Any tabular input as a `Sheet`, recognised from its content."""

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
from qrjax.data.events.feed import CHUNK_ROWS
from qrjax.data.files.cells import Cells, Sheet, plain_name
from qrjax.data.files.streams import File
from qrjax.data.files.text import text_sheet
from qrjax.data.tally import Damaged

_FIRST_ROWS = 1000
_FIRST_BYTES = 1 << 16


@contextmanager
def open_sheet(stream: io.BufferedReader) -> Iterator[Sheet]:
    if not stream.peek(4).startswith(b"PAR1"):
        yield text_sheet(stream)
    elif stream.seekable():
        yield _parquet_sheet(stream)
    else:
        with tempfile.TemporaryFile() as copy:
            with writing(temporary_files()):
                shutil.copyfileobj(stream, copy)
                copy.flush()
            yield _parquet_sheet(copy)


@contextmanager
def first_rows(item: File | pd.DataFrame) -> Iterator[Sheet]:
    """The start of a table, which is cheap to open however large the file."""
    if not isinstance(item, File):
        yield frame_sheet(item.iloc[:_FIRST_ROWS])
        return
    with item.open() as stream:
        if stream.peek(4).startswith(b"PAR1"):
            with open_sheet(stream) as sheet:
                yield sheet
        else:
            head = stream.read(_FIRST_BYTES) + stream.readline(_FIRST_BYTES)
            yield text_sheet(io.BufferedReader(io.BytesIO(head)))


def frame_sheet(frame: pd.DataFrame) -> Sheet:
    indexes = [name for name in frame.index.names if name is not None and name not in frame]
    names = [plain_name(name) for name in (*frame.columns, *indexes)]

    def column(rows: pd.DataFrame, position: int) -> pa.Array:
        if position < rows.shape[1]:
            values = rows.iloc[:, position]
        else:
            values = rows.index.get_level_values(indexes[position - rows.shape[1]])
        if values.dtype == object and isinstance(next(iter(values), None), datetime.datetime):
            values = values.map(str, na_action="ignore")  # or all would take the first one's zone
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # objects of mixed types
            return pa.array([str(value) for value in values])

    def read(wanted: Sequence[str]) -> Iterator[Cells]:
        for start in range(0, len(frame), CHUNK_ROWS):
            rows = frame.iloc[start : start + CHUNK_ROWS]
            table = pa.table({name: column(rows, names.index(name)) for name in wanted})
            yield Cells(table, functools.partial(_row_name, start))

    return Sheet(names, read)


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
        stored = [schema.names[names.index(name)] for name in wanted]
        start = 1
        with _parquet_errors():
            for batch in file.iter_batches(CHUNK_ROWS, columns=stored, use_threads=False):
                raise_if_stopped()
                table = pa.table(batch.select(stored).columns, names=wanted)
                table.validate(full=True)
                yield Cells(table, functools.partial(_row_name, start))
                start += len(batch)

    return Sheet(names, read, schema.metadata or {}, schema.names)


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
