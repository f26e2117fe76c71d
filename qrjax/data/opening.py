"""The way in: from what the user has to a `Dataset`."""

import math
import shutil
import tempfile
import warnings
import weakref
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from qrjax._host import arguments
from qrjax._host.files import PathLike, cache_folder
from qrjax._host.progress import progress_bar
from qrjax._host.workers import Scheduler, executor_for
from qrjax.data.account import Unreadable
from qrjax.data.assembly import Read, assemble
from qrjax.data.blocks import HALVES
from qrjax.data.cache import CannotStore, Reading, read_cached
from qrjax.data.dataset import Dataset, in_blocks
from qrjax.data.files.sources import Source, find_sources, is_frame_pair
from qrjax.data.files.streams import File
from qrjax.data.hours import NEW_YORK
from qrjax.data.options import Options
from qrjax.errors import QrjaxError, QrjaxWarning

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
) -> Dataset:
    """Read market data into days of events, which stay on disk until they are loaded.

    Args:
        sources: A path, folder, glob or zip; a DataFrame; a (messages, book) tuple of LOBSTER
            frames; or a list of those. A `Dataset` is returned as it is, but for `blocks`.
        symbol: Which symbol (or instrument id) to read, if there are several.
        publisher: Which Databento publisher id to read, if there are several.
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
    """
    if blocks is not None:
        arguments.choice("--blocks", blocks, HALVES)
    given = _flattened(sources)
    if len(given) == 1 and isinstance(given[0], Dataset):
        return in_blocks(given[0], blocks)
    held = _blocks_held(given, blocks)
    options = Options.parse(symbol, publisher, tick, tz, hours)
    found = find_sources([item.to_frame() if isinstance(item, Dataset) else item for item in given])
    if not found:
        raise QrjaxError("No market data was given. Name at least one file or folder.")

    scratch = _Scratch()
    notes: list[str] = []
    root = _cache_root(cache, notes) or scratch.path
    with executor_for(scheduler, _THREADS) as executor:
        job = _Job(options, executor, root, scratch.path, skip_damaged, progress, notes)
        reads = job.on_one_grid(job.read(found))
    if not reads:
        raise QrjaxError("\n".join(["No file could be read.", *notes]))

    dataset = in_blocks(
        replace(assemble(reads, options, notes, root, scratch), blocks=held), blocks
    )
    for note in dataset.notes:
        warnings.warn(note, QrjaxWarning, stacklevel=2)
    return dataset


def read_events(sources: Any, **options: Any) -> pd.DataFrame:
    """Read market data into one event table in memory. The options are those of `open_days`."""
    return open_days(sources, **options).to_frame()


def _flattened(sources: Any) -> list[object]:
    single = isinstance(sources, str | bytes | dict | pd.DataFrame | pd.Series)
    if single or is_frame_pair(sources) or not hasattr(sources, "__iter__"):
        return [sources]
    if hasattr(sources, "read") or hasattr(sources, "shape"):  # an open file or an array
        return [sources]
    return [item for source in sources for item in _flattened(source)]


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
        root = cache_folder() / "days" if cache is True else Path(cache).expanduser()
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        notes.append(
            f"The cache cannot be written ({error}), so the files will be read again next time. "
            "Set QRJAX_CACHE to a writable folder."
        )
        return None
    return root.absolute()


@dataclass
class _Job:
    options: Options
    executor: Executor
    root: Path
    scratch: Path
    skip_damaged: bool
    progress: bool
    notes: list[str] = field(default_factory=list)

    def read(self, sources: list[Source], tick: int | None = None) -> list[Read]:
        """Files go to the executor. Frames are read here, and never kept beyond the dataset."""
        futures = {
            n: self.executor.submit(_read, source, self.options, self.root, self.scratch, tick)
            for n, source in enumerate(sources)
            if isinstance(source[0], File)
        }
        reads = []
        try:
            with progress_bar("Reading", len(sources), show=self.progress) as advance:
                for n, source in enumerate(sources):
                    if n in futures:
                        result = futures[n].result()
                    else:
                        result = _read(source, self.options, self.scratch, self.scratch, tick)
                    if isinstance(result, Reading):
                        reads.append(Read(source, result))
                    else:
                        self._fail(source, result, alone=len(sources) == 1)
                    advance(1)
        finally:
            for future in futures.values():
                future.cancel()
        return reads

    def on_one_grid(self, reads: list[Read]) -> list[Read]:
        """Read again the quiet files whose few quotes suggested a multiple of the tick."""
        logs = [read.reading.log for read in reads]
        ticks = {
            n: log.tick
            for n, log in enumerate(logs)
            if log.tick_is_inferred and log.tick and reads[n].reading.parts
        }
        tick = math.gcd(*ticks.values())
        again = [n for n in ticks if ticks[n] != tick]
        if not again:
            return reads
        settled = [read for n, read in enumerate(reads) if n not in again]
        return settled + self.read([reads[n].source for n in again], tick)

    def _fail(self, source: Source, error: QrjaxError, *, alone: bool) -> None:
        name = str(source[0]) if isinstance(source[0], File) else "The DataFrame"
        if not isinstance(error, Unreadable):
            raise QrjaxError(f"{name}: {error}") from None
        if not self.skip_damaged:
            way_out = "" if alone else " To go on without it, give --skip-damaged."
            raise QrjaxError(f"{name} {error}{way_out}") from None
        self.notes.append(f"Skipped: {name} {error}")


def _read(
    source: Source, options: Options, root: Path, spare: Path, tick: int | None
) -> Reading | QrjaxError:
    """One task. A refusal is returned, since a worker would log a raised one as a crash."""
    try:
        try:
            return read_cached(source, options, root, tick)
        except CannotStore:
            return read_cached(source, options, spare, tick)
    except QrjaxError as error:
        return type(error)(str(error))
    except OSError as error:
        return Unreadable(
            f"cannot be read: {error.strerror or error}. Check the file and the disk."
        )
