"""The way in: from what the user has to a `Dataset`."""

import shutil
import tempfile
import weakref
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from qrjax._host.files import PathLike, cache_folder
from qrjax._host.inputs import arguments
from qrjax._host.upkeep import DAYS, Lease
from qrjax._host.workers import Scheduler, executor_for
from qrjax.data.blocks import HALVES
from qrjax.data.dataset import Dataset, in_blocks
from qrjax.data.files.sources import is_frame_pair
from qrjax.data.hours import NEW_YORK
from qrjax.data.options import PRICE_UNIT, Options
from qrjax.data.reading.assembly import assemble
from qrjax.data.reading.companions import books_and_trades
from qrjax.data.reading.parallel import ReadingJob
from qrjax.errors import QrjaxError

_THREADS = 4
"""At most this many days are in memory at once."""


def open_days(
    sources: Any,
    *,
    symbol: str | None = None,
    publisher: int | str | None = None,
    tick: float | str | None = None,
    tz: str = NEW_YORK,
    hours: str = "10:00-15:30",
    skip_damaged: bool = False,
    cache: bool | PathLike = True,
    scheduler: Scheduler = None,
    progress: bool = False,
    blocks: str | None = None,
    trades: Any = None,
    columns: Mapping[str, str | None] | str | None = None,
    lot: float | str | None = None,
) -> Dataset:
    """Read market data into days of events, which stay on disk until they are loaded.

    Args:
        sources: A path, folder, glob or zip; a DataFrame; a (messages, book) tuple of LOBSTER
            frames; or a list of those. A `Dataset` is returned as it is, but for `blocks`.
        symbol: Which symbol (or instrument id) to read, if there are several.
        publisher: Which venue to read, if there are several: by its name or Databento id.
        tick: The tick size, as in 0.01 or "1/64". By default it is inferred from the quotes.
        tz: The exchange's time zone.
        hours: The window in that zone, or "all". "18:00-17:00" is a session over midnight, and
            "09:30-11:30,13:00-15:00" one with a break.
        skip_damaged: Leave out a file that cannot be read, with a warning, and go on.
        cache: Where each day's events are kept: True for the user's cache folder, False for a
            temporary one that lasts as long as the dataset, or a folder.
        scheduler: A Dask scheduler's address or a client, to read the files in place of a few
            threads. Its workers must see the same files and cache folder.
        progress: Show a progress bar.
        blocks: "even" or "odd", to keep alternate 10-minute blocks of the window and hold the
            others out. Block 0 starts with the window. The tick and the MES are those of both.
        trades: The trades that go with another vendor's price-level updates or book snapshots, if
            they are in tables of their own. It takes what `sources` does.
        columns: That vendor's column for each role whose name is not a usual one, as in {"time":
            "ts", "bid_price": "bp{}"}, where {} stands for the level's number.
        lot: The size that counts as one share, if that vendor's sizes are fractions. Sizes are
            then in lots everywhere, and a market fitted to them keeps its money in currency.

    Returns:
        The days, with their tick, their MES and an account of every row.
    """
    if blocks is not None:
        blocks = arguments.choice("--blocks", blocks, HALVES)
    given = _flattened(sources)
    options = Options.parse(symbol, publisher, tick, tz, hours, columns, lot)
    if len(given) == 1 and isinstance(given[0], Dataset):
        _warn_of_idle_options(given[0], options)
        return in_blocks(given[0], blocks)
    held, notes = _blocks_held(given, blocks), list[str]()
    books = [_as_source(item) for item in given]
    named_trades = [] if trades is None else _flattened(trades)
    found, trade_tables = books_and_trades(books, named_trades, options.columns, notes)
    if not found and trade_tables:
        raise QrjaxError(
            'All the files are given as trades. Name only those, as in --trades "data/*trades*".'
        )
    if not found:
        raise QrjaxError("No market data was given. Name at least one file or folder.")

    scratch = _Scratch()
    root = _cache_root(cache, notes)
    lease = Lease(root.parent) if root and cache is True else None
    try:
        with executor_for(scheduler, _THREADS) as executor:
            root, remote = root or scratch.path, scheduler is not None
            job = ReadingJob(
                options, executor, remote, root, scratch.path, skip_damaged, progress, notes
            )
            reads = job.run(found, trade_tables)
        if not reads:
            raise QrjaxError("\n".join(["No file could be read.", *notes]))
        whole = assemble(reads, job.options, notes, root, (scratch, lease))
    except BaseException:
        if lease:  # a notebook keeps the traceback, and with it the lease
            lease.release()
        raise
    if lease:
        lease.hold(read.reading.folder for read in reads)

    dataset = in_blocks(replace(whole, blocks=held, _options=options), blocks)
    for note in dataset.notes:
        arguments.doubt(note)
    return dataset


def read_events(sources: Any, **options: Any) -> pd.DataFrame:
    """Read market data into one event table in memory.

    Args:
        sources: Files, folders, globs or frames, as `qrjax.data.open_days` takes them.
        **options: `symbol`, `hours`, `progress` and the rest of `qrjax.data.open_days`.

    Returns:
        One event table, with the columns `tick` and `mes_1` to `mes_4`.
    """
    return open_days(sources, **options).to_frame()


def _flattened(sources: Any) -> list[object]:
    single = isinstance(sources, str | bytes | dict | pd.DataFrame | pd.Series)
    if single or is_frame_pair(sources) or not hasattr(sources, "__iter__"):
        return [sources]
    if hasattr(sources, "read") or hasattr(sources, "shape"):  # an open file or an array
        return [sources]
    return [item for source in sources for item in _flattened(source)]


def _as_source(item: object) -> object:
    if not isinstance(item, Dataset):
        return item
    return item.to_frame().assign(symbol=item.symbol) if item.symbol else item.to_frame()


def _warn_of_idle_options(dataset: Dataset, options: Options) -> None:
    usual, then = Options.parse(None, None, None, NEW_YORK, "10:00-15:30"), dataset._options
    known = {"symbol": dataset.symbol, "lot": dataset.lot, "tick": round(dataset.tick * PRICE_UNIT)}
    for name in ("symbol", "publisher", "tick", "hours", "lot") if then else ():
        value = getattr(options, name)
        if value not in (getattr(usual, name), getattr(then, name), known.get(name)):
            arguments.doubt(
                f"A Dataset is used as it was opened, so `{name}` has no effect here. Give it to "
                "open_days with the files."
            )


def _blocks_held(given: list[object], wanted: str | None) -> str | None:
    """The blocks to which all of `given` were cut before, if they were."""
    held = {item.blocks if isinstance(item, Dataset) else None for item in given}
    if len(held) > 1 and wanted:
        raise QrjaxError(
            "Some of these datasets are already cut to even or odd blocks. Open them without "
            "blocks, and choose the blocks once for all."
        )
    return held.pop() if len(held) == 1 else None


class _Scratch:
    """A temporary folder that is removed with this object, though not with a copy of it."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="qrjax-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def _cache_root(cache: bool | PathLike, notes: list[str]) -> Path | None:
    if not cache:
        return None
    try:
        root = cache_folder() / DAYS if cache is True else Path(cache).expanduser()
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        notes.append(
            f"The cache cannot be written ({error}), so the files will be read again next time. "
            "Set QRJAX_CACHE to a writable folder."
        )
        return None
    return root.absolute()
