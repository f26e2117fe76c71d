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
    BIASED,
    BIASES_KEY,
    COLUMNS,
    FORMAT_KEY,
    FORMAT_VERSION,
    MES_COLUMNS,
    event_table,
    unit_columns,
)
from qrjax.errors import QrjaxError
from qrjax.model.events import DEPTH, KINDS

Frames: TypeAlias = Iterable[pd.DataFrame] | pd.DataFrame

_PARQUET_SUFFIXES = (".parquet", ".pq")
_CSV_SUFFIXES = {".csv": None, ".csv.gz": "gzip", ".csv.zst": "zstd"}
"""The endings of a csv file's name, with the compression that each stands for."""
_STORED_COLUMNS = (*COLUMNS, "tick", *MES_COLUMNS, "lot", "tz", BIASED)
_GROUP_ROWS = 1 << 18


def write_events(
    frames: Frames,
    path: PathLike,
    *,
    tick: float | None = None,
    mes: Sequence[int] | None = None,
    biases: Sequence[str] = (),
) -> None:
    """Write event tables to one file, which appears only once it is complete.

    `read_events` and `fit` take the file as they take a vendor's:

        events = qrjax.simulate("msft-2012-anchored", "1min", 2, record="events").to_frame()
        write_events(events, "paths.parquet", tick=0.01)

    Args:
        frames: One table, or several that hold whole days in order. They are read one at a time.
        path: The file, whose name ends in .parquet, .csv, .csv.gz or .csv.zst.
        tick: The tick in currency. It is stored, so that reading the file back needs no options.
        mes: The median event size at each of the four levels, in shares, stored likewise.
        biases: The `Dataset.biases` of the data that the events come from. If there are any, the
            file gets the column `biased`, and `fit` refuses it. Parquet also keeps their text.
    """
    suffixes = (*_PARQUET_SUFFIXES, *_CSV_SUFFIXES)
    suffix = next((x for x in suffixes if Path(path).name.lower().endswith(x)), None)
    if suffix is None:
        raise QrjaxError(f"Cannot tell the format of {path}. End its name in .parquet or .csv.")
    if tick is not None:
        tick = parse_tick(tick) / PRICE_UNIT
    if mes is not None and (np.shape(mes) != (DEPTH,) or min(mes) < 1):
        raise QrjaxError(f"The MES {mes!r} is not usable. Give {DEPTH} positive numbers of shares.")

    constants = unit_columns(tick, mes)
    metadata = {FORMAT_KEY: str(FORMAT_VERSION)}
    if biases:
        constants[BIASED] = 1
        metadata[BIASES_KEY] = "\n".join(biases)

    with atomic_path(path) as scratch:
        tables = (_to_arrow(frame.assign(**constants)) for frame in checked_tables(frames))
        first = next(tables, None)
        if first is None:
            no_events = event_table(**dict.fromkeys(COLUMNS, ()))
            first = _to_arrow(no_events.assign(**constants))
        schema = first.schema.with_metadata(metadata)
        open_writer = _csv_writer if suffix in _CSV_SUFFIXES else _parquet_writer
        with (
            pa.output_stream(scratch, compression=_CSV_SUFFIXES.get(suffix)) as sink,
            open_writer(sink, schema) as writer,
            Threads(1) as beside,  # one table is written while the next is made
        ):
            alike = (_cast(table, schema) for table in itertools.chain([first], tables))
            list(in_order(beside, writer.write_table, alike, _GROUP_ROWS, ahead=2))


def checked_tables(frames: Frames) -> Iterator[pd.DataFrame]:
    """Yield each of `frames`, once it is seen to have the event table's columns."""
    are_several = isinstance(frames, Iterable) and not isinstance(frames, pd.DataFrame)
    given: Iterable[pd.DataFrame] = frames if are_several else [frames]
    for frame in given:
        present = getattr(frame, "columns", ())
        missing = [name for name in COLUMNS if name not in present]
        if missing:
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
    columns = {name: pa.array(frame[name]) for name in _STORED_COLUMNS if name in frame}
    # Nothing is quoted in the csv, so no text but the kinds and a zone's name may reach it.
    for name in sorted(columns.keys() - {"kind", "tz"}):
        if not pa.types.is_primitive(columns[name].type):
            raise QrjaxError(f"Cannot write these events. The column {name} must hold numbers.")
    if "tz" in columns:
        zones = {name: time_zone(name) for name in frame["tz"].unique()}
        columns["tz"] = pa.array(frame["tz"].map(zones))
    return pa.table(columns)


def _cast(table: pa.Table, schema: pa.Schema) -> pa.Table:
    differing = set(table.column_names) ^ set(schema.names)
    if BIASED in differing:
        raise QrjaxError(
            "Only some of these tables come from data that a fit refuses, as their column "
            f"{BIASED} says. Write those to a file of their own."
        )
    if differing:
        raise QrjaxError("The tables differ in their columns. Give tick and mes.")
    return table.cast(schema)


def _parquet_writer(sink: pa.NativeFile, schema: pa.Schema) -> pq.ParquetWriter:
    # Whole numbers are stored as differences, which is twice as quick as looking each one up.
    integers = [field.name for field in schema if pa.types.is_integer(field.type)]
    return pq.ParquetWriter(
        sink,
        schema,
        compression="zstd",
        write_page_checksum=True,
        use_dictionary=[name for name in schema.names if name not in integers],
        column_encoding=dict.fromkeys(integers, "DELTA_BINARY_PACKED"),
    )


def _csv_writer(sink: pa.NativeFile, schema: pa.Schema) -> pyarrow.csv.CSVWriter:
    sink.write(f"{','.join(schema.names)}\n".encode())  # pyarrow would put the names in quotes
    plain = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    return pyarrow.csv.CSVWriter(sink, schema, write_options=plain)
