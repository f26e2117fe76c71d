"""Event tables as LOBSTER pairs, for the tools that read nothing else."""

import datetime as dt
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from qrjax._host.files import PathLike, atomic_path
from qrjax.data import limits
from qrjax.data.exchanges import may_close_early
from qrjax.data.hours import DAY, FIRST_DATE, SECOND, date_of, day_name
from qrjax.data.options import USUAL_TICK, parse_tick, tick_name
from qrjax.data.table import columns_of, split_days
from qrjax.data.vendors.lobster import PRICE_STEP
from qrjax.data.vendors.lobster_messages import LEVELS, replay
from qrjax.data.writing import Frames, checked_tables
from qrjax.errors import QrjaxError, warn

_FIRST_PATH_DATE = dt.date(2001, 1, 2)
_PATH_START = 10 * 3600 * SECOND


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

    Args:
        frames: One event table, or several.
        folder: Where the files go.
        ticker: The start of each file's name.
        tick: In currency; by default the table's own, or else 0.01.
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
    for export in exports:
        written += [folder / export.name.format(role) for role in ("message", "orderbook")]
        _write_pair(export, *written[-2:], from_empty=from_empty)
    if older := set(folder.glob(f"{ticker}_*_message_{LEVELS}.csv")) - set(written):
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
    table: pd.DataFrame
    name: str
    """Of both files, with a place for "message" or "orderbook"."""
    start: int
    step: int


def _exports(frames: Frames, ticker: str, tick: float | None) -> Iterator[_Export]:
    dates: list[dt.date] = []
    unused_dates = _full_weekdays()
    names: set[str] = set()
    for table in (day for frame in checked_tables(frames) for day in split_days(frame)):
        day = int(table["day"].iloc[0])
        dated = day >= FIRST_DATE
        if not dated:
            _check_path(day)
            dates += itertools.islice(unused_dates, max(day + 1 - len(dates), 0))
        time = table["time_ns"].to_numpy() + (0 if dated else _PATH_START)
        if time[0] < 0 or time[-1] >= DAY:
            raise _over_midnight(day_name(day))
        start = int(time[0]) if dated else _PATH_START
        stem = f"{ticker}_{date_of(day) if dated else dates[day]}"
        name = f"{stem}_{start // 10**6}_{time[-1] // 10**6 + 1}_{{}}_{LEVELS}.csv"
        if name in names:
            raise QrjaxError(f"{day_name(day)} comes twice. Give each day once and whole.")
        names.add(name)
        own_tick = table["tick"].iloc[0] if "tick" in table else None
        step = _price_step(own_tick if tick is None else tick)
        yield _Export(table.assign(time_ns=time), name, start, step)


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


def _full_weekdays() -> Iterator[dt.date]:
    dates = (_FIRST_PATH_DATE + dt.timedelta(days=n) for n in itertools.count())
    return (date for date in dates if date.weekday() < 5 and not may_close_early(date))


def _price_step(tick: float | None) -> int:
    """One tick in LOBSTER's price units."""
    units = USUAL_TICK if tick is None else parse_tick(tick)
    if units % PRICE_STEP:
        raise QrjaxError(
            f"LOBSTER prices have four decimals, too few for a tick of {tick_name(units)}. "
            "Give a tick such as 0.01, or write an event table."
        )
    return units // PRICE_STEP


def _write_pair(export: _Export, messages: Path, book: Path, *, from_empty: bool) -> None:
    plain = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    rows = replay(columns_of(export.table), export.start, export.step, from_empty=from_empty)
    with (
        atomic_path(messages) as message_path,
        atomic_path(book) as book_path,
        message_path.open("wb") as message_file,
        book_path.open("wb") as book_file,
    ):
        for message_rows, book_rows in rows:
            time, *others = np.array(message_rows).reshape(-1, 6).T
            seconds, fraction = (pa.array(n).cast(pa.string()) for n in np.divmod(time, SECOND))
            text = pc.binary_join_element_wise(seconds, pc.utf8_lpad(fraction, 9, "0"), ".")
            levels = list(np.array(book_rows).reshape(-1, 4 * LEVELS).T)
            for columns, file in (([text, *others], message_file), (levels, book_file)):
                pyarrow.csv.write_csv(pa.table(columns, names=[""] * len(columns)), file, plain)
