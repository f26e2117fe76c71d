"""Event tables as LOBSTER pairs, for the tools that read nothing else."""

import datetime as dt
import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from jaxtyping import Int

from qrjax._host.files import PathLike, atomic_path
from qrjax.data import limits
from qrjax.data.exchanges import may_close_early
from qrjax.data.hours import DAY, FIRST_DATE, HOUR, SECOND, date_of, day_name
from qrjax.data.options import USUAL_TICK, parse_tick, tick_name
from qrjax.data.table import BIASED, columns_of, split_days
from qrjax.data.vendors.lobster import PRICE_STEP
from qrjax.data.vendors.lobster_messages import EXPORTED_LEVELS, invent_orders
from qrjax.data.writing import Frames, checked_tables
from qrjax.errors import QrjaxError, warn

_FIRST_PATH_DATE = dt.date(2001, 1, 2)
_PATH_START = 10 * HOUR
_MILLISECOND = SECOND // 1000


def write_lobster(
    frames: Frames,
    folder: PathLike,
    *,
    ticker: str = "SIM",
    tick: float | None = None,
    from_empty: bool = False,
) -> list[Path]:
    """Write each day or path as a ten-level LOBSTER pair.

    Simulated paths start at 10:00 on successive weekdays. As in LOBSTER's own files, the first row
    shows the whole opening book, whose orders have no message.

        events = qrjax.simulate("msft-2012-anchored", "1min", 2, record="events").to_frame()
        write_lobster(events, "pairs/", ticker="MSFT")

    Args:
        frames: One event table, or several.
        folder: Where the files go.
        ticker: The start of each file's name.
        tick: The tick in currency. By default it is the table's own, or else 0.01.
        from_empty: Submit the opening book's orders too, so that every cancel and execution names
            an order of an earlier message. The first rows then have an empty side.

    Returns:
        The files written: each day's messages, then its book.
    """
    if not re.fullmatch(r"[\w.+-]+", str(ticker)) or "_" in str(ticker):
        raise QrjaxError(f"The ticker {ticker!r} cannot be part of a file name. Use letters only.")
    folder = Path(folder).expanduser()
    exports: Iterable[_Export] = _exports(frames, str(ticker), tick)
    if isinstance(frames, pd.DataFrame | Sequence):  # all at hand, so refuse before any is written
        exports = list(exports)
    written: list[Path] = []
    is_biased = False
    for export in exports:
        messages = folder / f"{export.stem}_message_{EXPORTED_LEVELS}.csv"
        book = folder / f"{export.stem}_orderbook_{EXPORTED_LEVELS}.csv"
        _write_pair(export, messages, book, from_empty=from_empty)
        written += [messages, book]
        is_biased |= BIASED in export.table and bool(export.table[BIASED].any())

    if is_biased:
        warn(
            "These events come from data that a fit refuses, and LOBSTER files have no place to "
            "say so. Do not fit a market to them."
        )
    older = set(folder.glob(f"{ticker}_*_message_{EXPORTED_LEVELS}.csv")) - set(written)
    if older:
        warn(
            f"{folder} also holds {len(older):,} older pairs, such as {min(older).name}, which "
            "would be read together with these. Remove them, or export to an empty folder."
        )
    return written


def check_export(paths: int, seconds: float, tick: float) -> None:
    """Refuse paths that LOBSTER files cannot hold, before any is simulated."""
    _check_path(paths - 1)
    if _PATH_START + seconds * SECOND > DAY:
        raise _over_midnight("A path of this duration")
    _price_step(tick)


class _Export(NamedTuple):
    """One day or path, which has been found fit for a pair."""

    table: pd.DataFrame
    """Its events, with times that count from midnight."""
    stem: str
    """What the names of both files start with."""
    start_ns: int
    price_step: int
    """A tick in LOBSTER's units of price."""


def _exports(frames: Frames, ticker: str, tick: float | None) -> Iterator[_Export]:
    stems: set[str] = set()
    for frame in checked_tables(frames):
        for table in split_days(frame):
            export = _export(table, ticker, tick)
            if export.stem in stems:
                day = day_name(int(table["day"].iloc[0]))
                raise QrjaxError(f"{day} comes twice. Give each day once and whole.")
            stems.add(export.stem)
            yield export


def _export(table: pd.DataFrame, ticker: str, tick: float | None) -> _Export:
    day = int(table["day"].iloc[0])
    time = table["time_ns"].to_numpy()
    if day >= FIRST_DATE:
        date = date_of(day)
        start = int(time[0])
    else:
        _check_path(day)
        date = _path_dates()[day]
        start = _PATH_START
        time = time + _PATH_START
    if time[0] < 0 or time[-1] >= DAY:
        raise _over_midnight(day_name(day))
    if tick is None and "tick" in table:
        tick = table["tick"].iloc[0]
    return _Export(
        table=table.assign(time_ns=time),
        stem=f"{ticker}_{date}_{start // _MILLISECOND}_{time[-1] // _MILLISECOND + 1}",
        start_ns=start,
        price_step=_price_step(tick),
    )


def _check_path(index: int) -> None:
    if not 0 <= index < limits.LOBSTER_PATHS:
        raise QrjaxError(
            f"Path {index:,} (counting from 0) is beyond the limit of {limits.LOBSTER_PATHS:,} "
            "paths for LOBSTER files. Simulate fewer paths, or write an event table."
        )


def _over_midnight(subject: str) -> QrjaxError:
    return QrjaxError(
        f"{subject} runs over midnight, and a LOBSTER file holds one date. "
        "Simulate at most 14 hours, or narrow --hours."
    )


@functools.cache
def _path_dates() -> list[dt.date]:
    """List the date of each path: the weekdays on which no reader would cut the session short."""
    dates = (_FIRST_PATH_DATE + dt.timedelta(days=n) for n in itertools.count())
    full_days = (date for date in dates if date.weekday() < 5 and not may_close_early(date))
    return list(itertools.islice(full_days, limits.LOBSTER_PATHS))


def _price_step(tick: float | None) -> int:
    """Give one tick in LOBSTER's units of price."""
    units = USUAL_TICK if tick is None else parse_tick(tick)
    if units % PRICE_STEP:
        raise QrjaxError(
            f"LOBSTER prices have four decimals, too few for a tick of {tick_name(units)}. "
            "Give a tick such as 0.01, or write an event table."
        )
    return units // PRICE_STEP


def _write_pair(export: _Export, messages: Path, book: Path, *, from_empty: bool) -> None:
    blocks = invent_orders(
        columns_of(export.table),
        start_ns=export.start_ns,
        price_step=export.price_step,
        from_empty=from_empty,
    )
    with (
        atomic_path(messages) as message_path,
        atomic_path(book) as book_path,
        message_path.open("wb") as message_file,
        book_path.open("wb") as book_file,
    ):
        for block in blocks:
            time_ns, *other_fields = block.messages.T
            _append_rows([_decimal_seconds(time_ns), *other_fields], message_file)
            _append_rows(list(block.books.T), book_file)


def _decimal_seconds(time_ns: Int[np.ndarray, " n"]) -> pa.Array:
    """Write times with nine decimals, without the rounding that floating point would bring."""
    seconds = pa.array(time_ns // SECOND).cast(pa.string())
    decimals = pc.utf8_lpad(pa.array(time_ns % SECOND).cast(pa.string()), 9, "0")
    return pc.binary_join_element_wise(seconds, decimals, ".")


def _append_rows(columns: list[np.ndarray | pa.Array], file: BinaryIO) -> None:
    plain = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    pyarrow.csv.write_csv(pa.table(columns, names=[""] * len(columns)), file, plain)
