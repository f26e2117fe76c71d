"""Writing event tables to parquet and csv."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from qrjax._host.files import PathLike, atomic_path
from qrjax._host.inputs.zones import time_zone
from qrjax._host.workers import Threads, in_order
from qrjax.data.options import PRICE_UNIT, parse_tick
from qrjax.data.table import (
    COLUMNS,
    FORMAT_KEY,
    FORMAT_VERSION,
    MES_COLUMNS,
    event_table,
    with_units,
)
from qrjax.errors import QrjaxError
from qrjax.model.events import DEPTH, KINDS

Frames: TypeAlias = Iterable[pd.DataFrame] | pd.DataFrame

_CSV_CODECS = {".csv": None, ".csv.gz": "gzip", ".csv.zst": "zstd"}
_GROUP_ROWS = 1 << 18


def write_events(
    frames: Frames, path: PathLike, *, tick: float | None = None, mes: Sequence[int] | None = None
) -> None:
    """Write event tables to one file, which appears only once it is complete.

    Args:
        frames: One table, or several that hold whole days in order. They are read one at a time.
        path: Its name ends in .parquet, .csv, .csv.gz or .csv.zst.
        tick: In currency. It is stored, so that reading the file back needs no options.
        mes: The median event size at each of the four levels, in shares, stored likewise.
    """
    name = Path(path).name.lower()
    suffix = next((s for s in (".parquet", ".pq", *_CSV_CODECS) if name.endswith(s)), None)
    if suffix is None:
        raise QrjaxError(f"Cannot tell the format of {path}. End its name in .parquet or .csv.")
    if tick is not None:
        tick = parse_tick(tick) / PRICE_UNIT
    if mes is not None and (np.shape(mes) != (DEPTH,) or min(mes) < 1):
        raise QrjaxError(f"The MES {mes!r} is not usable. Give {DEPTH} positive numbers of shares.")

    with atomic_path(path) as scratch:
        tables = (_to_arrow(with_units(frame, tick, mes)) for frame in checked_tables(frames))
        first = next(tables, None)
        if first is None:
            first = _to_arrow(with_units(event_table(**dict.fromkeys(COLUMNS, ())), tick, mes))
        schema = first.schema.with_metadata({FORMAT_KEY: str(FORMAT_VERSION)})
        with (
            pa.output_stream(scratch, compression=_CSV_CODECS.get(suffix)) as sink,
            _writer(sink, schema, as_csv=suffix in _CSV_CODECS) as writer,
            Threads(1) as beside,  # one table is written while the next is made
        ):
            alike = (_cast(table, schema) for table in itertools.chain([first], tables))
            list(in_order(beside, writer.write_table, alike, _GROUP_ROWS, ahead=2))


def checked_tables(frames: Frames) -> Iterator[pd.DataFrame]:
    """Each of `frames`, once it is seen to have the event table's columns."""
    several = isinstance(frames, Iterable) and not isinstance(frames, pd.DataFrame)
    given: Iterable[pd.DataFrame] = frames if several else [frames]
    for frame in given:
        present = getattr(frame, "columns", ())
        if missing := [name for name in COLUMNS if name not in present]:
            raise QrjaxError(
                f"Cannot write a {type(frame).__name__} that lacks the columns {', '.join(missing)}"
                ". Give event tables, as read_events and the simulator return them."
            )
        kind = frame["kind"]
        if kind.dtype != "category" or tuple(kind.cat.categories) != KINDS:  # as read from csv
            if not kind.isin(KINDS).all():
                raise QrjaxError(f"Cannot write these events. Each kind must be one of {KINDS}.")
            frame = frame.assign(kind=pd.Categorical(kind.astype(str), KINDS))
        yield frame


def _to_arrow(frame: pd.DataFrame) -> pa.Table:
    names = [name for name in (*COLUMNS, "tick", *MES_COLUMNS, "lot", "tz") if name in frame]
    columns = {name: pa.array(frame[name]) for name in names}
    # Nothing is quoted in the csv, so no text but the kinds and a zone's name may reach it.
    for name in sorted(columns.keys() - {"kind", "tz"}):
        if not pa.types.is_primitive(columns[name].type):
            raise QrjaxError(f"Cannot write these events. The column {name} must hold numbers.")
    if "tz" in columns:
        zones = {name: time_zone(name) for name in frame["tz"].unique()}
        columns["tz"] = pa.array(frame["tz"].map(zones))
    return pa.table(columns)


def _cast(table: pa.Table, schema: pa.Schema) -> pa.Table:
    if table.column_names != schema.names:
        raise QrjaxError("The tables differ in their columns. Give tick and mes.")
    return table.cast(schema)


def _writer(
    sink: pa.NativeFile, schema: pa.Schema, *, as_csv: bool
) -> pq.ParquetWriter | pyarrow.csv.CSVWriter:
    if not as_csv:
        # Whole numbers are stored as differences, which is twice as quick as looking each one up.
        whole = [x.name for x in schema if pa.types.is_integer(x.type)]
        return pq.ParquetWriter(
            sink,
            schema,
            compression="zstd",
            write_page_checksum=True,
            use_dictionary=[name for name in schema.names if name not in whole],
            column_encoding=dict.fromkeys(whole, "DELTA_BINARY_PACKED"),
        )
    sink.write(f"{','.join(schema.names)}\n".encode())
    plain = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    return pyarrow.csv.CSVWriter(sink, schema, write_options=plain)
